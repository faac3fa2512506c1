//! Opens the drives at a start: which can be used, and which were away while their content became outdated.
//!
//! A wrong setting or another owner's data stops the start, before anything is written. A drive that is missing
//! or broken does not: the router runs without it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use h2c_core::store::FlashConfig;
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::device::{Access, Device, Fault, Wanted};
use h2c_io::ssd::engine::{Engine, Options};
use h2c_io::ssd::history::History;
use h2c_io::ssd::history_file::{HistoryFile, directory_of};
use h2c_io::ssd::volume::{Volume, VolumeLabel};
use h2c_io::units::Size;

use crate::config::{Config, Drive};
use crate::mgmt::status::DriveStatus;
use crate::runtime::budget::drive_buffer_bytes;

/// A slot's index is 32 bits, and a slot has at least 4 KiB on drives of this order.
const MAX_SSD_BYTES_PER_WORKER: u64 = 7 << 40;

/// A drive that is locked and checked, but not yet written to.
struct Chosen {
    /// Its place in the configuration.
    place: usize,
    device: Device,
    store: (VolumeLabel, bool),
}

#[derive(Default)]
pub struct Choice {
    drives: Vec<Chosen>,
    /// For each drive of the configuration.
    statuses: Vec<DriveStatus>,
    history_file: Option<HistoryFile>,
}

/// The drives of a run that has been recorded on each of them.
pub struct Opened {
    pub volumes: Vec<Volume>,
    /// For each volume, its place in the configuration and its device.
    pub(super) devices: Vec<(usize, Device)>,
    /// For each drive of the configuration.
    pub(super) statuses: Vec<DriveStatus>,
    /// As if nothing changes in this run.
    pub(super) history: History,
    pub(super) history_file: Option<HistoryFile>,
}

fn about(path: &Path) -> String {
    format!("ssd.drive (--ssd, --ssd-size) {path:?}")
}

fn leave_out(status: &mut DriveStatus, error: &anyhow::Error) {
    tracing::error!("SSD {:?} is out of use until the next start: {error:#}", status.path);
    (status.state, status.fault) = ("out".into(), Some(format!("{error:#}")));
}

impl Choice {
    /// Locks and checks every drive.
    pub fn choose(&mut self, config: &Config) -> Result<()> {
        if let Some(path) = config.ssd.history_path() {
            let file = HistoryFile::open(&path).with_context(|| format!("ssd.history_file {path:?}"))?;
            self.history_file = Some(file);
        }
        let mut faults = Vec::new();
        for (place, drive) in config.ssd.drives.iter().enumerate() {
            self.statuses
                .push(DriveStatus { path: drive.path.display().to_string(), ..DriveStatus::default() });
            match choose_one(config, place, drive) {
                Ok(chosen) => self.drives.push(chosen),
                Err(error) if error.is::<Fault>() => faults.push((place, error)),
                Err(error) => return Err(error.context(about(&drive.path))),
            }
        }
        for (place, error) in faults {
            let path = &config.ssd.drives[place].path;
            // Beside a drive that works, this is a file system that did not mount. Alone, it is more likely a slip.
            if self.drives.is_empty() && !path.starts_with("/dev") && !directory_of(path).exists() {
                return Err(error.context(about(path)));
            }
            leave_out(&mut self.statuses[place], &error);
        }
        if self.settle_layout(config)? != Some(LayoutKind::Slots) {
            return Ok(());
        }
        let slot_units = |Chosen { store: (label, _), .. }: &Chosen| {
            label.total_bytes / u64::from(label.layout.min_slot_bytes) * 4096
        };
        let needed = self.drives.iter().map(slot_units).sum::<u64>().div_ceil(MAX_SSD_BYTES_PER_WORKER);
        let workers = config.threads.workers;
        ensure!(
            needed <= workers.into(),
            "this much SSD (--ssd-size) needs at least {needed} workers (--workers), not {workers}"
        );
        Ok(())
    }

    /// Gives new stores the layout of those that are there, since a worker has one index for all its drives.
    fn settle_layout(&mut self, config: &Config) -> Result<Option<LayoutKind>> {
        let kind_of = |drive: &Chosen| drive.store.0.layout.kind();
        // A store that has only been formatted holds nothing, so it can be made again.
        let is_used = |drive: &Chosen| {
            drive.store.1
                && !Volume::read_state(&drive.device, &drive.store.0).is_ok_and(|state| state.is_unused)
        };
        let Some(first) = self.drives.iter().min_by_key(|drive| (!is_used(drive), !drive.store.1)) else {
            return Ok(None);
        };
        let (kind, first_path, exists) = (kind_of(first), first.device.path.clone(), first.store.1);
        for drive in self.drives.iter_mut().filter(|drive| kind_of(drive) != kind) {
            let path = &drive.device.path;
            ensure!(
                !is_used(drive),
                "SSD {first_path:?} has the {} layout and {path:?} has {}, but a router's drives must all have one; \
                 copy one with `h2c ssd convert`, or empty it with `h2c ssd format --layout {0}`",
                kind.name(),
                kind_of(drive).name()
            );
            let wanted = Wanted { layout: kind, ..config.wanted(Some(Size(drive.store.0.total_bytes))) };
            drive.store = (drive.device.plan(wanted).with_context(|| about(path))?, false);
        }
        if kind == LayoutKind::Slots && config.ssd.layout.is_none() {
            let (cause, remedy) = match exists {
                true => ("as it was made", "`h2c ssd convert` copies it into a log"),
                false => {
                    ("since r_min or a policy is named", "--ssd-layout log (ssd.layout) chooses the log")
                }
            };
            tracing::warn!(
                "the SSD has the slots layout, {cause}, and so lacks the log's low wear, quick restarts, saving of hot \
                 content and prefix lookup after a restart; {remedy}"
            );
        }
        Ok(Some(kind))
    }

    /// Removes the files that were created for a start that failed.
    pub fn abandon(&self) {
        for drive in &self.drives {
            drive.device.abandon();
        }
    }

    /// Opens or makes each store, and records the run on it.
    pub fn open(&mut self, workers: usize) -> Result<Opened> {
        let mut opened = Opened {
            volumes: Vec::new(),
            devices: Vec::new(),
            statuses: std::mem::take(&mut self.statuses),
            history: History::default(),
            history_file: self.history_file.take(),
        };
        for Chosen { place, device, store } in &mut self.drives {
            match device.mount(*store, workers) {
                Ok(volume) => {
                    opened.volumes.push(volume);
                    opened.devices.push((*place, device.clone()));
                }
                Err(error) if error.is::<Fault>() => leave_out(&mut opened.statuses[*place], &error),
                Err(error) => return Err(error.context(about(&device.path))),
            }
        }
        opened.void_outdated();
        while !opened.record_run() {}
        Ok(opened)
    }
}

fn choose_one(config: &Config, place: usize, drive: &Drive) -> Result<Chosen> {
    let wanted = config.wanted(drive.size);
    let device = Device::open(&drive.path, Access::Write)?;
    let store = device.choose(wanted).inspect_err(|_| device.abandon())?;
    Ok(Chosen { place, device, store })
}

impl Opened {
    fn void_outdated(&mut self) {
        let in_file = self.history_file.iter().map(|file| &file.history);
        for history in in_file.chain(self.volumes.iter().map(Volume::history)) {
            self.history.merge(history);
        }
        for (volume, (_, device)) in self.volumes.iter_mut().zip(&self.devices) {
            if volume.void_if_behind(&self.history) {
                tracing::warn!(
                    "SSD {:?} was away while Data may have been erased or replaced, so it starts empty",
                    device.path
                );
            }
        }
    }

    /// False if a drive or the history file failed and has been left out, so that the rest must record another run.
    fn record_run(&mut self) -> bool {
        let ids = self.volumes.iter().map(|volume| volume.label.id);
        self.history.begin_run(ids.chain(self.history_file.as_ref().map(|file| file.id)));
        // Every drive knows of the run before any says that it matters, so a crash in between outdates none.
        let with_changes = self.history.with_changes();
        for history in [&self.history, &with_changes] {
            for index in 0..self.volumes.len() {
                if let Err(error) = self.volumes[index].record_history(history) {
                    let (place, _) = self.devices.remove(index);
                    self.volumes.remove(index);
                    let error = anyhow::Error::new(error).context("cannot write the store's state");
                    leave_out(&mut self.statuses[place], &error);
                    return false;
                }
            }
        }
        if let Some(file) = &mut self.history_file
            && let Err(error) = file.save(&with_changes)
        {
            tracing::error!(
                "cannot write ssd.history_file {:?}, so it will miss this run: {error}",
                file.path
            );
            self.history_file = None;
        }
        true
    }

    /// `ssd.threads_per_drive` for each volume in turn.
    pub fn engines(&mut self, config: &Config) -> Result<Vec<Engine>> {
        let ssd = &config.ssd;
        let workers = (config.threads.workers as usize).div_ceil(ssd.threads_per_drive);
        let mut engines = Vec::new();
        for (volume, (place, device)) in self.volumes.iter().zip(&self.devices) {
            let engine = |thread| {
                let options = Options {
                    backend: ssd.backend,
                    depth: ssd.depth_of(thread),
                    max_jobs: workers * FlashConfig::jobs_per_drive(ssd.queue_depth),
                    polled: ssd.polled,
                    register_file: ssd.register_files,
                    registered_bytes: ssd.register_buffers.then(|| drive_buffer_bytes(config)),
                };
                Engine::with_options(device, &volume.label, options).with_context(|| about(&device.path))
            };
            let ours = (0..ssd.threads_per_drive).map(engine).collect::<Result<Vec<_>>>()?;
            let path = &device.path;
            if let Some(why) = ours.iter().find_map(|engine| engine.refusal.as_ref()) {
                tracing::warn!("SSD {path:?}: {why}, so it uses ordinary vectored I/O on threads of its own");
            }
            if let Some(why) = ours.iter().find_map(|engine| engine.polling_refusal.as_ref()) {
                tracing::warn!("SSD {path:?} cannot be polled (ssd.polled), so it uses interrupts: {why}");
            }
            if let Some(why) = ours.iter().find_map(|engine| engine.registration_refusal.as_ref()) {
                tracing::info!("SSD {path:?} takes a little more CPU time, because {why}");
            }
            let status = &mut self.statuses[*place];
            status.size_bytes = volume.label.total_bytes;
            (status.io_uring, status.direct_io) = (ours.iter().all(Engine::uses_io_uring), device.is_direct);
            status.polled = ours.iter().all(Engine::is_polled);
            engines.extend(ours);
        }
        Ok(engines)
    }
}
