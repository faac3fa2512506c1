//! What the systemd unit lets the router write.

use std::path::{Path, PathBuf};

use super::{Checks, Machine};
use crate::config::Config;

const UNITS: [&str; 3] = ["etc/systemd/system", "lib/systemd/system", "usr/lib/systemd/system"];
/// The unit gives the service its own, or none.
const HIDDEN: [(&str, &[&str]); 2] =
    [("PrivateTmp", &["/tmp", "/var/tmp"]), ("ProtectHome", &["/home", "/root", "/run/user"])];

/// The unit's settings, and then those of its drop-ins.
pub struct Service(Vec<(String, String)>);

impl Service {
    /// The installed service, if `file` is the one that it runs with.
    pub fn running(machine: &Machine, file: &Path) -> Option<Self> {
        let unit = UNITS.iter().find_map(|directory| machine.text(format!("{directory}/h2c.service")))?;
        let directory = format!("{}/h2c.service.d", UNITS[0]);
        let names = machine.list(&directory).into_iter().filter(|name| name.ends_with(".conf"));
        let texts: Vec<_> = std::iter::once(unit)
            .chain(names.filter_map(|name| machine.text(format!("{directory}/{name}"))))
            .collect();
        let settings = texts.iter().flat_map(|text| text.lines()).filter_map(|line| line.split_once('='));
        let service = Self(settings.map(|(key, value)| (key.trim().into(), value.trim().into())).collect());
        let file = std::path::absolute(file).ok()?;
        let runs_it =
            service.words("ExecStart").any(|word| Path::new(word.trim_start_matches("--config=")) == file);
        runs_it.then_some(service)
    }

    fn last(&self, key: &str) -> &str {
        self.0.iter().rfind(|setting| setting.0 == key).map_or("", |setting| &setting.1)
    }

    fn is_on(&self, key: &str) -> bool {
        !["", "no", "false", "off", "0"].contains(&self.last(key))
    }

    /// A list, which an empty value starts again.
    fn words<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let values = self.0.iter().rev().filter(move |setting| setting.0 == key).map(|setting| &setting.1);
        values.take_while(|value| !value.is_empty()).flat_map(|value| value.split_whitespace())
    }

    /// Makes relative paths start where the service does.
    pub fn resolve(&self, config: &mut Config) {
        let start = Path::new("/").join(self.last("WorkingDirectory").trim_start_matches('-'));
        let drives = config.ssd.drives.iter_mut().map(|drive| &mut drive.path);
        for path in drives.chain(&mut config.ssd.history_file) {
            *path = start.join(&*path);
        }
    }

    /// systemd makes these, and gives them to the service's user, as it starts.
    pub fn own_directories(&self) -> Vec<PathBuf> {
        let kinds =
            [("StateDirectory", "/var/lib"), ("CacheDirectory", "/var/cache"), ("RuntimeDirectory", "/run")];
        kinds
            .into_iter()
            .flat_map(|(key, top)| self.words(key).map(move |name| Path::new(top).join(name)))
            .collect()
    }

    /// Why it cannot write there, and the setting that would let it.
    fn obstacle(&self, path: &Path) -> Option<(&'static str, String)> {
        // A new store is not there yet, though its directory is.
        let in_directory = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        let path = path.canonicalize().ok().or_else(in_directory).unwrap_or_else(|| path.into());
        let directory = path.parent()?;
        let hiding =
            HIDDEN.iter().find(|(key, tops)| self.is_on(key) && tops.iter().any(|top| path.starts_with(top)));
        if let Some((key, _)) = hiding {
            return Some((
                "is hidden from the service",
                format!("{key}=no and ReadWritePaths={directory:?}"),
            ));
        }
        let granted = self
            .words("ReadWritePaths")
            .map(|word| word.trim_matches('"').trim_start_matches(['-', '+']).into());
        let mut writable = granted.chain(self.own_directories()).chain(["/dev".into()]);
        (self.last("ProtectSystem") == "strict" && !writable.any(|top: PathBuf| path.starts_with(top)))
            .then(|| ("is read-only to the service", format!("ReadWritePaths={directory:?}")))
    }
}

impl Checks<'_> {
    pub(super) fn service(&mut self) {
        let (Some(service), Config { ssd, listen, .. }) = (self.service, self.config) else { return };
        let sockets = [&listen.unix, &listen.memif].into_iter().flatten().filter(|path| path.is_absolute());
        let paths = ssd.drives.iter().map(|drive| &drive.path).chain(&ssd.history_file).chain(sockets);
        let obstacles: Vec<_> = paths.filter_map(|path| Some((path, service.obstacle(path)?))).collect();
        if obstacles.is_empty() {
            self.ok("service", "its unit lets it write every file that the settings name");
        }
        for (path, (why, setting)) in obstacles {
            let remedy = format!("sudo systemctl edit h2c, and under [Service] add {setting}");
            self.problem("service", format!("{path:?} {why}"), remedy);
        }
    }
}
