//! The history file's part in a run: where it is, which stores it outdates, and what it records.
//!
//! A file that the settings name takes part in the drives' history like one more drive. The default file belongs to
//! whichever router has that Unix socket, which is only a guess at who the router is, so it counts nothing but erases.
//! Either kind judges only the stores that have run with it.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use h2c_io::ssd::device::Fault;
use h2c_io::ssd::history::History;
use h2c_io::ssd::history_file::{HistoryFile, Link, directory_of, name_for};
use h2c_io::ssd::volume::Volume;
use h2c_mem::time::Time;

use crate::config::Ssd;
use crate::runtime::listen::default_unix_paths;
use crate::runtime::mailbox::Doorbell;

/// How long a default file outlasts its stores' directories, if its socket's directory is still there.
const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 3600);

pub const MISSED_A_RUN: &str = "was away while Data may have been erased or replaced";

#[derive(Default)]
pub struct Host {
    file: Option<HistoryFile>,
    is_named: bool,
    /// The file has this run in it.
    is_recording: bool,
    /// The result of recording the run's first erase, and when that began.
    saving: Option<(mpsc::Receiver<std::io::Result<()>>, Time)>,
    new_directories: NewDirectories,
}

/// Made for the default file, deepest first. A start that is refused leaves none of them.
#[derive(Default)]
struct NewDirectories(Vec<PathBuf>);

impl Drop for NewDirectories {
    fn drop(&mut self) {
        for directory in &self.0 {
            let _ = std::fs::remove_dir(directory);
        }
    }
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

fn warn_unrecorded(error: &anyhow::Error) {
    tracing::warn!(
        "this run is in no history file, so what is erased in it can return from an SSD that is not in use now; set \
         ssd.history_file to a path that this user can write: {error:#}"
    );
}

impl Host {
    /// Fails only if the settings name a file that cannot be used.
    pub fn open(ssd: &Ssd, socket: &Path) -> Result<Self> {
        if let Some(path) = ssd.history_path() {
            let file = HistoryFile::open(&path).with_context(|| format!("ssd.history_file {path:?}"))?;
            return Ok(Self { file: Some(file), is_named: true, ..Self::default() });
        }
        if !ssd.has_default_history {
            return Ok(Self::default());
        }
        let mut new_directories = NewDirectories::default();
        let file =
            open_default(ssd, socket, &mut new_directories).inspect_err(warn_unrecorded).ok().flatten();
        Ok(Self { file, new_directories, ..Self::default() })
    }

    /// Whether the router has had a store there.
    pub fn knows(&self, drive: &Path) -> bool {
        self.file.as_ref().is_some_and(|file| file.drives.contains(&absolute(drive)))
    }

    /// Whether the store there will learn of this run's erases.
    pub fn records_for(&self, drive: &Path) -> bool {
        self.is_recording && self.knows(drive)
    }

    /// The file's id and history, if it takes part in the drives' history.
    pub fn member(&self) -> Option<(u64, &History)> {
        self.file.as_ref().filter(|_| self.is_named).map(|file| (file.id, &file.history))
    }

    /// Why the store must start empty, if the file knows of a reason.
    pub fn objection(&self, volume: &Volume) -> Option<String> {
        let file = self.file.as_ref()?;
        if let Some(link) = volume.links().iter().find(|link| link.id == file.id) {
            let is_behind = link.run < file.erased_run || volume.history().is_behind(&file.history);
            return is_behind.then(|| MISSED_A_RUN.into());
        }
        let is_lost = volume.links().iter().any(|link| link.place == file.place);
        is_lost.then(|| format!("may have missed an erase, since the history file {:?} was lost", file.path))
    }

    /// Says so if nothing can tell what the store at `path` has missed.
    pub fn warn_if_unknown(&self, volume: &Volume, path: &Path) {
        if let Some(file) = &self.file
            && !volume.links().iter().any(|link| link.id == file.id)
        {
            tracing::warn!(
                "SSD {path:?} is new to the history file {:?}, so it keeps its content; if Data was erased while it \
                 was elsewhere, erase that again",
                file.path
            );
        }
    }

    /// Records the run in the file, and then links each store to it, as of the store's next save.
    pub fn begin_run<'a>(&mut self, volumes: &mut [Volume], drives: impl Iterator<Item = &'a Path>) {
        let Some(file) = &mut self.file else { return };
        self.new_directories.0.clear();
        let mut next = HistoryFile { run: file.run + 1, ..file.clone() };
        for drive in drives {
            next.add_drive(absolute(drive));
        }
        match next.save().with_context(|| format!("cannot write {:?}", file.path)) {
            Ok(()) => (*file, self.is_recording) = (next, true),
            Err(error) => warn_unrecorded(&error),
        }
        let link = Link { place: file.place, id: file.id, run: file.run };
        for volume in volumes {
            volume.set_link(file.place, Some(link).filter(|link| link.run > 0));
        }
    }

    /// Gives a named file the drives' history.
    pub fn record_history(&mut self, history: &History) {
        if let Some(file) = self.file.as_mut().filter(|file| file.history != *history)
            && self.is_named
            && self.is_recording
        {
            file.history = history.clone();
            if let Err(error) = file.save() {
                self.give_up(error);
            }
        }
    }

    /// Starts to record that this run has an erase. A named file has said so from the start.
    pub fn record_erase(&mut self, bell: Arc<Doorbell>, now: Time) {
        let is_due = self.is_recording && !self.is_named;
        let Some(file) = self.file.as_mut().filter(|file| is_due && file.erased_run < file.run) else {
            return;
        };
        file.erased_run = file.run;
        let (file, (outbox, result)) = (file.clone(), mpsc::channel());
        let save = move || {
            let _ = outbox.send(file.save());
            bell.wake();
        };
        match std::thread::Builder::new().name("h2c-history".into()).spawn(save) {
            Ok(_) => self.saving = Some((result, now)),
            Err(error) => self.give_up(error),
        }
    }

    /// Whether an erase must still wait for the file.
    pub fn is_saving(&mut self, now: Time, timeout_ms: u64) -> bool {
        let Some((result, since)) = &self.saving else { return false };
        match result.try_recv() {
            Ok(Ok(())) => {}
            Ok(Err(error)) => self.give_up(error),
            Err(_) if now.ms_since(*since) <= timeout_ms => return true,
            Err(_) => self.give_up(std::io::ErrorKind::TimedOut.into()),
        }
        self.saving = None;
        false
    }

    fn give_up(&mut self, error: std::io::Error) {
        if let Some(file) = &self.file {
            warn_unrecorded(&anyhow::Error::new(error).context(format!("cannot write {:?}", file.path)));
        }
        self.is_recording = false;
    }
}

/// `None` for a router that has never had a drive, and so has nothing to record.
fn open_default(ssd: &Ssd, socket: &Path, made: &mut NewDirectories) -> Result<Option<HistoryFile>> {
    let has_drives = !ssd.drives.is_empty();
    let directory = match Ssd::default_history_directory() {
        None if !has_drives => return Ok(None),
        directory => directory.context("neither XDG_STATE_HOME nor HOME is set")?,
    };
    let socket = socket.canonicalize().unwrap_or_else(|_| socket.into());
    let path = directory.join(name_for(&socket));
    remove_abandoned(&directory, ssd);
    if !has_drives && !path.exists() {
        return Ok(None);
    }
    made.0.extend(directory.ancestors().take_while(|directory| !directory.exists()).map(PathBuf::from));
    let created = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory);
    created.with_context(|| format!("cannot create {directory:?}"))?;
    let file = match HistoryFile::open(&path) {
        Err(error) if error.is::<Fault>() => {
            tracing::warn!("the history file {path:?} is damaged, so it is made anew");
            HistoryFile::new(&path)
        }
        file => file,
    };
    Ok(Some(HistoryFile { socket, ..file.with_context(|| format!("cannot read {path:?}"))? }))
}

/// Removes the files of routers that ran in directories that have since been removed, as tests and trials do.
fn remove_abandoned(directory: &Path, ssd: &Ssd) {
    let has_no_directory = |path: &Path| directory_of(path).try_exists().is_ok_and(|exists| !exists);
    let is_ours_now = |path: &Path| ssd.drives.iter().any(|drive| drive.path == path);
    for entry in std::fs::read_dir(directory).into_iter().flatten().flatten() {
        let Ok(file) = HistoryFile::open(&entry.path()) else { continue };
        let age = entry.metadata().and_then(|metadata| metadata.modified()).map(|time| time.elapsed());
        let has_left = (has_no_directory(&file.socket) && !default_unix_paths().contains(&file.socket))
            || (age.is_ok_and(|age| age.is_ok_and(|age| age > KEPT_FOR)) && !file.socket.exists());
        let is_gone = |drive: &PathBuf| match drive.starts_with("/dev") && !drive.starts_with("/dev/shm") {
            true => is_ours_now(drive),
            false => has_no_directory(drive),
        };
        if has_left && file.drives.iter().all(is_gone) {
            let _ = std::fs::remove_file(&file.path);
        }
    }
}
