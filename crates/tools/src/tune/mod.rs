//! Measures a drive through the router's own I/O engine: a sweep of settings, or a replay of recorded operations.

mod driver;
mod page;
mod pattern;
pub mod performance;
pub mod recording;
pub mod report;
pub mod steady;
pub mod sweep;

use std::path::Path;

use anyhow::{Result, ensure};
use h2c_io::ssd::device::{Access, Device, FOREIGN, Wanted};
use h2c_io::ssd::survey::survey;
use h2c_io::ssd::volume::VolumeLabel;

use self::driver::Driver;

/// Told the share of the work that is done, and what it is. An error from it ends the work.
pub type Progress<'a> = &'a dyn Fn(f64, &str) -> Result<()>;

/// How much of a drive is measured unless a size is given.
const DEFAULT_SPAN_BYTES: u64 = 1 << 30;

/// A drive that may be written to: missing, blank, or an empty store. It is an empty store from then on, and what
/// is written has another id, so no router will take it for content. A file that we created is removed again.
pub struct Scratch {
    pub device: Device,
    pub label: VolumeLabel,
    /// The bytes from the first zone on that are used.
    pub span_bytes: u64,
}

impl Scratch {
    pub fn open(path: &Path, size: Option<u64>, progress: Progress<'_>) -> Result<Self> {
        let mut device = Device::open(path, Access::Write)?;
        let prepared = Self::prepare(&mut device, size, progress).inspect_err(|_| device.abandon())?;
        Ok(Self {
            device,
            label: prepared,
            span_bytes: prepared.layout.data_bytes().min(size.unwrap_or(DEFAULT_SPAN_BYTES)),
        })
    }

    fn prepare(device: &mut Device, size: Option<u64>, progress: Progress<'_>) -> Result<VolumeLabel> {
        if let Some(label) = device.own_label()? {
            let is_empty = survey(device, 1 << 16, |_| Ok(()))?.zones_in_use == 0;
            ensure!(
                is_empty,
                "measuring would overwrite the cache there; empty it first with `h2c ssd format`"
            );
            device.reserve(label.total_bytes)?;
            return Ok(label);
        }
        let wanted = Wanted { size: size.filter(|_| device.len == 0), ..Wanted::default() };
        let label = device.plan(wanted)?;
        // All of it is read, however little is measured, since the label will give all of it to H2C.
        let is_blank = device.is_blank_with(|share| progress(share, "checking that it is blank"))?;
        ensure!(is_blank, "{FOREIGN}");
        Ok(device.mount((label, false), 1)?.label)
    }

    /// Where the span starts on the drive.
    fn span_at(&self) -> u64 {
        self.label.layout.first_zone_at
    }

    /// Why the engine cannot use io_uring here.
    pub fn io_uring_refusal(&self) -> Result<Option<String>> {
        Ok(Driver::new(self, 1, 1)?.io_uring_refusal())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.device.abandon();
    }
}

/// One read or write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    pub is_write: bool,
    pub offset: u64,
    pub bytes: u32,
}
