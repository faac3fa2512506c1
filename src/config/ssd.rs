//! The settings of the drives.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::device::Wanted;
use h2c_io::ssd::engine::Backend;
use h2c_io::units::{Period, Size, within};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ssd {
    #[serde(rename = "drive")]
    pub drives: Vec<Drive>,
    pub layout: Option<LayoutKind>,
    /// The file or the flags name `r_min` or one of the paper's policies, which implies its layout.
    #[serde(skip)]
    pub names_slot_policy: bool,
    pub write_size: Size,
    pub spare_percent: Option<u8>,
    pub queue_depth: usize,
    pub backend: Backend,
    pub threads_per_drive: usize,
    pub polled: bool,
    pub register_buffers: bool,
    pub register_files: bool,
    pub write_budget_per_day: Option<Size>,
    pub stall_timeout: Period,
    pub stop_timeout: Period,
    pub history_file: Option<PathBuf>,
    /// Unset for the routers that benchmarks and tests start inside themselves.
    #[serde(skip)]
    pub has_default_history: bool,
}

impl Default for Ssd {
    fn default() -> Self {
        Self {
            drives: Vec::new(),
            layout: None,
            names_slot_policy: false,
            write_size: Size(1 << 20),
            spare_percent: None,
            queue_depth: 32,
            backend: Backend::Uring,
            threads_per_drive: 1,
            polled: false,
            register_buffers: true,
            // With it, `umount` fails for a moment after the router has been killed.
            register_files: false,
            write_budget_per_day: None,
            // Linux gives an NVMe command 30 seconds, then its abort as long, and only then resets the drive.
            stall_timeout: Period::seconds(75),
            stop_timeout: Period::seconds(10),
            history_file: None,
            has_default_history: false,
        }
    }
}

impl Ssd {
    /// The layout of a new store, unless another drive has one already.
    pub fn new_layout(&self) -> LayoutKind {
        self.layout.unwrap_or(if self.names_slot_policy { LayoutKind::Slots } else { LayoutKind::Log })
    }

    pub(super) fn check_io(&self, workers: u32) -> Result<()> {
        let threads = self.threads_per_drive;
        within("ssd.threads_per_drive", threads, 1..=64)?;
        ensure!(
            threads <= workers as usize,
            "ssd.threads_per_drive is {threads}, but each worker uses only one thread of a drive, and there are \
             {workers} worker(s) (--workers)"
        );
        ensure!(
            threads <= self.queue_depth,
            "ssd.threads_per_drive is {threads}, but they share ssd.queue_depth, which is only {}",
            self.queue_depth
        );
        ensure!(
            !self.polled || self.backend == Backend::Uring,
            "ssd.polled needs io_uring, but ssd.backend is \"blocking\""
        );
        Ok(())
    }

    /// One thread's share of a drive's queue depth.
    pub fn depth_of(&self, thread: usize) -> usize {
        (self.queue_depth + self.threads_per_drive - 1 - thread) / self.threads_per_drive
    }

    /// The setting, or else a file in the directory that systemd gives H2C's own service.
    pub fn history_path(&self) -> Option<PathBuf> {
        let directory = std::env::var_os("STATE_DIRECTORY").map(PathBuf::from);
        let default = directory.filter(|path| path.ends_with("h2c") && path.is_dir());
        self.history_file.clone().or(default.map(|path| path.join("ssd-history")))
    }

    /// Where routers without a [`Self::history_path`] keep their files.
    pub fn default_history_directory() -> Option<PathBuf> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let state = variable("XDG_STATE_HOME").or_else(|| match nix::unistd::geteuid().is_root() {
            true => Some("/var/lib".into()),
            false => variable("HOME").map(|home| home.join(".local/state")),
        });
        state.map(|state| state.join("h2c/history"))
    }
}

impl super::Config {
    /// What a router with these settings asks of a drive.
    pub fn wanted(&self, size: Option<Size>) -> Wanted {
        Wanted {
            size: size.map(|size| size.0),
            segment_chunks: self.cache.segment_chunks,
            workers: self.threads.workers,
            layout: self.ssd.new_layout(),
            needs_layout: self.ssd.layout.is_some(),
            spare_percent: self.ssd.spare_percent,
        }
    }

    /// Call when a setting has named `r_min`, or `admission`. R_min by itself means probation.
    pub fn note_named_policy(&mut self, names_r_min: bool, names_admission: bool) {
        self.cache.is_admission_named |= names_admission;
        if names_r_min && !self.cache.is_admission_named {
            self.cache.admission = Policy::Probation;
        }
        if names_r_min || names_admission {
            self.ssd.names_slot_policy = self.cache.admission.implies_slots();
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drive {
    pub path: PathBuf,
    pub size: Option<Size>,
}
