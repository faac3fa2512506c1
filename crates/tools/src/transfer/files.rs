//! The files that a publisher serves, and their versions. A version's bytes never change: a file that does gets a new one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use h2c_io::clock::unix_ms;
use h2c_wire::uri::Uri;

use super::names::{Part, join};

/// When so many files have versions, the half that has been idle longest are forgotten, and get new ones if asked for.
const MOST_VERSIONS: usize = 50_000;
/// File systems note times this coarsely, so a second write so soon after a first could go unseen.
const SETTLING_MS: u64 = 20;

/// What changes whenever a file does.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp([i64; 7]);

impl Stamp {
    fn of(file: &Metadata) -> Self {
        let (device, inode, len) = (file.dev() as i64, file.ino() as i64, file.len() as i64);
        Self([device, inode, len, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()])
    }
}

#[derive(Clone, Copy)]
struct Known {
    version: u64,
    stamp: Stamp,
    used_ms: u64,
}

/// One version, open for reading.
pub struct Object {
    pub version: u64,
    pub len: u64,
    path: PathBuf,
    file: File,
    /// Absent for a copy of our own.
    stamp: Option<Stamp>,
}

impl Object {
    /// Fails if the file has changed, since the bytes may then be another version's.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let read = self.file.read_exact_at(out, offset);
        match self.stamp {
            Some(stamp) if stamp != Stamp::of(&self.file.metadata()?) => Err(has_changed()),
            _ => read,
        }
    }
}

fn has_changed() -> io::Error {
    io::Error::other("it has changed since that version")
}

/// A file without a name, on a disk if there is one, since /tmp is often in memory.
pub fn spool() -> io::Result<File> {
    let on_disk = std::env::var_os("TMPDIR").is_none().then(|| tempfile::tempfile_in("/var/tmp").ok());
    on_disk.flatten().map_or_else(tempfile::tempfile, Ok)
}

pub struct Files {
    /// `None` for a copy, which is always the open one.
    root: Option<PathBuf>,
    /// It was one at the start. A folder that takes a file's place is not served.
    is_folder: bool,
    versions: HashMap<PathBuf, Known>,
    open: Option<Object>,
    newest: u64,
    /// The one version that a single file may have.
    fixed: Option<u64>,
}

impl Files {
    pub fn at(root: PathBuf, is_folder: bool, fixed: Option<u64>) -> Self {
        Self { root: Some(root), is_folder, versions: HashMap::new(), open: None, newest: 0, fixed }
    }

    pub fn of_copy(file: File, fixed: Option<u64>) -> io::Result<Self> {
        let (version, len) = (fixed.unwrap_or_else(unix_ms), file.metadata()?.len());
        let open = Some(Object { version, len, path: PathBuf::new(), file, stamp: None });
        Ok(Self { root: None, is_folder: false, versions: HashMap::new(), open, newest: version, fixed })
    }

    /// The file with these names under the root: that `version` of it, or else the newest.
    pub fn open(&mut self, names: &[&[u8]], version: Option<u64>) -> io::Result<&Object> {
        let is_plain =
            |name: &&[u8]| !matches!(name, [] | [b'.', ..]) && !name.contains(&b'/') && !name.contains(&0);
        let path: PathBuf = names.iter().map(|name| OsStr::from_bytes(name)).collect();
        let is_wanted =
            |object: &Object| object.path == path && version.is_none_or(|version| version == object.version);
        if !names.iter().all(is_plain) || !(self.is_folder || names.is_empty()) {
            return Err(io::ErrorKind::NotFound.into());
        }
        if let Some(root) =
            self.root.clone().filter(|_| version.is_none() || !self.open.as_ref().is_some_and(is_wanted))
        {
            self.open = Some(self.reopen(&root, &path, version.is_none())?);
        }
        self.open.as_ref().filter(|object| is_wanted(object)).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn reopen(&mut self, root: &Path, path: &Path, may_be_new: bool) -> io::Result<Object> {
        let root = &root.canonicalize()?;
        let real = if path.as_os_str().is_empty() { root.into() } else { root.join(path).canonicalize()? };
        let is_hidden = |within: &Path| within.iter().any(|name| name.as_bytes().starts_with(b"."));
        if real.strip_prefix(root).map_or(true, is_hidden)
            || !real.metadata().is_ok_and(|found| found.is_file() || (found.is_dir() && self.is_folder))
        {
            return Err(io::ErrorKind::NotFound.into());
        }
        let file =
            File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(&real)?;
        let metadata = file.metadata()?;
        let (stamp, known) = (Stamp::of(&metadata), self.versions.get(path).copied());
        let version = match (known, self.fixed) {
            (Some(known), _) if known.stamp == stamp => known.version,
            (None, Some(fixed)) => fixed,
            (_, None) if may_be_new => self.new_version(&metadata),
            (Some(_), _) => return Err(has_changed()),
            (None, _) => return Err(io::ErrorKind::NotFound.into()),
        };
        if self.versions.len() >= MOST_VERSIONS {
            let mut times: Vec<_> = self.versions.values().map(|known| known.used_ms).collect();
            let median = *times.select_nth_unstable(MOST_VERSIONS / 2).1;
            self.versions.retain(|_, known| known.used_ms > median);
        }
        self.versions.insert(path.into(), Known { version, stamp, used_ms: unix_ms() });
        if metadata.is_file() {
            return Ok(Object { version, len: metadata.len(), path: path.into(), file, stamp: Some(stamp) });
        }
        let listing = list(&real)?;
        if stamp != Stamp::of(&file.metadata()?) {
            return Err(has_changed());
        }
        Ok(Object { version, len: listing.metadata()?.len(), path: path.into(), file: listing, stamp: None })
    }

    /// The time, since no earlier run can have used that for other bytes.
    fn new_version(&mut self, file: &Metadata) -> u64 {
        let changed_ms = (file.ctime() * 1000 + file.ctime_nsec() / 1_000_000) as u64;
        if unix_ms().abs_diff(changed_ms) < SETTLING_MS {
            std::thread::sleep(Duration::from_millis(SETTLING_MS));
        }
        self.newest = unix_ms().max(self.newest + 1);
        self.newest
    }
}

/// A line for each entry, as it is written in a name. A folder's ends with a slash.
fn list(folder: &Path) -> io::Result<File> {
    let mut lines = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let (entry, slash) = entry.and_then(|entry| Ok((entry.file_name(), entry.file_type()?.is_dir())))?;
        if !entry.as_bytes().starts_with(b".") {
            let name = Uri(&join(&[], &[Part::Generic(entry.as_bytes())])).to_string();
            lines.push(format!("{}{}\n", &name[1..], if slash { "/" } else { "" }));
        }
    }
    lines.sort_unstable();
    let mut out = BufWriter::new(spool()?);
    lines.iter().try_for_each(|line| out.write_all(line.as_bytes()))?;
    out.into_inner().map_err(io::Error::from)
}
