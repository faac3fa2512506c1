//! Opens the drives at a start: which can be used, and which were away while their content became outdated.
//!
//! A wrong setting or another owner's data stops the start, before anything is written. A drive that is missing
//! or broken does not: the router runs without it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use h2c_core::store::FlashConfig;
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::device::{Access, Device, Doubt, Fault, Wanted};
use h2c_io::ssd::engine::{Engine, Options};
use h2c_io::ssd::history::History;
use h2c_io::ssd::history_file::directory_of;
use h2c_io::ssd::volume::{Volume, VolumeLabel};
use h2c_io::units::Size;

use super::host::{Host, MISSED_A_RUN};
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
    standing: Standing,
}

/// A worker has one index for all its drives, so they take the layout of the first with the highest standing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Blank,
    /// It holds nothing, so it can be made again.
    Formatted,
    Used,
}

impl Standing {
    fn of(device: &Device, label: &VolumeLabel) -> Self {
        match Volume::read_state(device, label) {
            Ok(state) if state.is_unused => Self::Formatted,
            _ => Self::Used,
        }
    }

    fn leader<T>(drives: impl Iterator<Item = (Self, T)>) -> Option<T> {
        drives.min_by_key(|drive| std::cmp::Reverse(drive.0)).map(|drive| drive.1)
    }
}

/// The layout that a start would settle on. This only reads.
pub fn expected_layout(config: &Config) -> LayoutKind {
    let store = |drive: &Drive| {
        let device = Device::open(&drive.path, Access::Read).ok()?;
        let label = device.whole_label().ok()?;
        Some((Standing::of(&device, &label), label.layout.kind()))
    };
    Standing::leader(config.ssd.drives.iter().filter_map(store)).unwrap_or(config.ssd.new_layout())
}

#[derive(Default)]
pub struct Choice {
    drives: Vec<Chosen>,
    /// For each drive of the configuration.
    statuses: Vec<DriveStatus>,
    /// What the drives that are left out know of earlier runs.
    salvaged: History,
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
    pub(super) host: Host,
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
        let mut faults = Vec::new();
        for (place, drive) in config.ssd.drives.iter().enumerate() {
            self.statuses
                .push(DriveStatus { path: drive.path.display().to_string(), ..DriveStatus::default() });
            match self.choose_one(config, place, drive) {
                Ok(chosen) => self.drives.push(chosen),
                Err(error) if error.is::<Fault>() || error.is::<Doubt>() => faults.push((place, error)),
                Err(error) => return Err(error.context(about(&drive.path))),
            }
        }
        for (place, error) in faults {
            let path = &config.ssd.drives[place].path;
            // Beside a drive that works, this is a broken store or a file system that did not mount. Alone, it is more
            // likely a slip.
            let is_astray = !path.starts_with("/dev") && !directory_of(path).exists();
            if self.drives.is_empty() && (is_astray || error.is::<Doubt>()) {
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

    fn choose_one(&mut self, config: &Config, place: usize, drive: &Drive) -> Result<Chosen> {
        let device = Device::open(&drive.path, Access::Write).inspect_err(|_| {
            // A file system that has turned read-only can still be read.
            if let Ok(device) = Device::open(&drive.path, Access::Read) {
                self.salvaged.merge(&device.salvage_history().unwrap_or_default());
            }
        })?;
        let store = device.choose(config.wanted(drive.size)).inspect_err(|_| {
            self.salvaged.merge(&device.salvage_history().unwrap_or_default());
            device.abandon();
        })?;
        let standing = if store.1 { Standing::of(&device, &store.0) } else { Standing::Blank };
        if let Some(log) = store.0.layout.log.filter(|log| log.regions < 3 * config.threads.workers) {
            tracing::warn!(
                "SSD {:?} has only {} regions for {} workers, which each keep one open, so it will hold much less \
                 than its size; use a larger store or fewer workers",
                drive.path,
                log.regions,
                config.threads.workers
            );
        }
        Ok(Chosen { place, device, store, standing })
    }

    /// Gives the drives that hold nothing the layout of the others.
    fn settle_layout(&mut self, config: &Config) -> Result<Option<LayoutKind>> {
        let kind_of = |drive: &Chosen| drive.store.0.layout.kind();
        let Some(first) = Standing::leader(self.drives.iter().map(|drive| (drive.standing, drive))) else {
            return Ok(None);
        };
        let (kind, first_path, exists) = (kind_of(first), first.device.path.clone(), first.store.1);
        for drive in self.drives.iter_mut().filter(|drive| kind_of(drive) != kind) {
            let path = &drive.device.path;
            ensure!(
                drive.standing != Standing::Used,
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

    /// Opens or makes each store, and records the run on it. `socket` is the router's Unix socket.
    pub fn open(&mut self, config: &Config, socket: &Path) -> Result<Opened> {
        let mut opened = Opened {
            volumes: Vec::new(),
            devices: Vec::new(),
            statuses: std::mem::take(&mut self.statuses),
            history: std::mem::take(&mut self.salvaged),
            host: Host::open(&config.ssd, socket)?,
        };
        for Chosen { place, device, store, standing } in &mut self.drives {
            let status = &mut opened.statuses[*place];
            match device.mount(*store, config.threads.workers as usize) {
                Ok(volume) => {
                    status.store_was_lost = *standing == Standing::Blank && opened.host.knows(&device.path);
                    if status.store_was_lost {
                        tracing::error!("SSD {:?} has lost its store, so an empty one was made", device.path);
                    }
                    opened.volumes.push(volume);
                    opened.devices.push((*place, device.clone()));
                }
                Err(error) if error.is::<Fault>() => {
                    opened.history.merge(&device.salvage_history().unwrap_or_default());
                    leave_out(status, &error);
                }
                Err(error) => return Err(error.context(about(&device.path))),
            }
        }
        opened.void_outdated();
        let paths = opened.devices.iter().map(|(_, device)| device.path.as_path());
        opened.host.begin_run(&mut opened.volumes, paths);
        while !opened.record_run() {}
        Ok(opened)
    }
}

impl Opened {
    fn void_outdated(&mut self) {
        for volume in &self.volumes {
            self.history.merge(volume.history());
        }
        let stores = self.volumes.iter_mut().zip(&self.devices);
        for (volume, (_, device)) in stores.filter(|(volume, _)| !volume.is_unused()) {
            let missed = volume.history().is_behind(&self.history).then(|| MISSED_A_RUN.into());
            match missed.or_else(|| self.host.objection(volume)) {
                Some(reason) => {
                    volume.void();
                    tracing::warn!("SSD {:?} {reason}, so it starts empty", device.path);
                }
                None => self.host.warn_if_unknown(volume, &device.path),
            }
        }
        if let Some((_, history)) = self.host.member() {
            self.history.merge(history);
        }
    }

    /// False if a drive failed and has been left out, so that the rest must record another run.
    fn record_run(&mut self) -> bool {
        let ids = self.volumes.iter().map(|volume| volume.label.id);
        self.history.begin_run(ids.chain(self.host.member().map(|(id, _)| id)));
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
        self.host.record_history(&with_changes);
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
                    registered_bytes: ssd
                        .register_buffers
                        .then(|| drive_buffer_bytes(config, volume.label.layout.kind())),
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
