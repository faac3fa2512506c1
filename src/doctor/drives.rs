//! io_uring, and each drive's store, permissions and sectors.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use h2c_io::ssd::device::{Access, Device, Doubt, Fault};
use h2c_io::ssd::engine::Backend;
use h2c_io::ssd::history_file::HistoryFile;
use h2c_tools::report::shell_word;
use nix::unistd::{AccessFlags, access};

use super::Checks;
use crate::config::Drive;

impl Checks<'_> {
    pub(super) fn drives(&mut self) {
        let ssd = &self.config.ssd;
        match io_uring::IoUring::new(8) {
            Ok(_) => self.ok("io_uring", "it is allowed"),
            Err(_) if ssd.drives.is_empty() || ssd.backend == Backend::Blocking => {
                self.ok("io_uring", "it is refused, but not wanted")
            }
            Err(error) => self.advise(
                "io_uring",
                format!("it is refused ({error}), so each drive will do one operation at a time"),
                "sudo sysctl kernel.io_uring_disabled=0, or allow it in the container's seccomp profile",
            ),
        }
        for drive in &ssd.drives {
            self.drive(drive);
        }
        if let Some(path) = ssd.history_path()
            && let Err(error) = HistoryFile::open(&path)
        {
            self.problem("drive", format!("{path:?}: {error:#}"), "check ssd.history_file");
        }
    }

    fn drive(&mut self, Drive { path, size }: &Drive) {
        let word = shell_word(&path.to_string_lossy());
        let directory = path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."));
        let is_new = !path.exists() && !directory.starts_with("/dev");
        let made = self.service.map(|service| service.own_directories()).unwrap_or_default();
        if is_new && made.iter().any(|made| made == directory) {
            return self.ok("drive", format!("{path:?} will be created"));
        }
        if let Err(error) =
            access(if is_new { directory } else { path }, AccessFlags::R_OK | AccessFlags::W_OK)
        {
            let remedy = match error {
                nix::errno::Errno::EACCES if path.starts_with("/dev") => {
                    format!("{} {word} gives it to the user h2c", self.machine.script("scripts/grant-drive"))
                }
                _ => "check ssd.drive.path and its permissions".into(),
            };
            return self.problem(
                "drive",
                format!("this user cannot write {path:?}: {}", error.desc()),
                remedy,
            );
        }
        if is_new {
            return self.ok("drive", format!("{path:?} will be created"));
        }
        let wanted = self.config.wanted(*size);
        let device = match Device::open(path, Access::Read) {
            Ok(device) => device,
            Err(error) => {
                return self.problem("drive", format!("{path:?}: {error:#}"), "check ssd.drive.path");
            }
        };
        let stored_sector_bytes = match device.choose(wanted) {
            Ok((label, exists)) => {
                self.ok(
                    "drive",
                    format!(
                        "{path:?} {}",
                        if exists { "holds a store that fits the settings" } else { "is blank" }
                    ),
                );
                label.layout.sector_bytes
            }
            Err(error) => {
                let effect = match (error.is::<Fault>(), error.is::<Doubt>()) {
                    (true, _) => "will run without it",
                    (_, true) => "will run without it if another drive works",
                    _ => "will not start",
                };
                let remedy = match device.own_label() {
                    Ok(_) if !error.is::<Doubt>() => {
                        format!("if it is the right drive: h2c ssd format {word}")
                    }
                    _ => format!("see what it holds, and whose that is: wipefs --no-act {word}"),
                };
                self.problem("drive", format!("{path:?}: {error:#}. A router {effect}"), remedy);
                device.sector_bytes
            }
        };
        let (sector_bytes, subject) = (device.sector_bytes, "sector size");
        if !device.is_direct {
            self.advise(
                subject,
                format!("{path:?} refuses O_DIRECT, so it will be read through the page cache"),
                "use a block device, ext4 or XFS",
            );
        } else if stored_sector_bytes < sector_bytes {
            let text = format!(
                "the store on {path:?} was made for sectors of {stored_sector_bytes} bytes, not {sector_bytes}, so O_DIRECT is off"
            );
            self.advise(subject, text, format!("h2c ssd format {word}, which empties it"));
        } else {
            self.ok(subject, format!("{path:?} has sectors of {sector_bytes} bytes"));
        }
        let number =
            path.metadata().map_or(0, |metadata| if device.is_block_device { metadata.rdev() } else { 0 });
        if self.machine.number(format!(
            "sys/dev/block/{}:{}/queue/rotational",
            libc::major(number),
            libc::minor(number)
        )) == Some(1)
        {
            self.advise(
                "drive",
                format!("{path:?} says that it is a spinning disk"),
                "use an SSD; `h2c ssd tune` measures one",
            );
        }
    }
}
