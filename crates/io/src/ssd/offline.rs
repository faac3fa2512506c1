//! Runs one store's recovery, reads and writes on the calling thread, for the tools that check or copy it.

use std::io;
use std::sync::Arc;

use anyhow::{Result, bail};
use h2c_core::store::FlashConfig;
use h2c_core::store::drive::Drive;
use h2c_core::store::job::{Job, Kind, Outcome};
use h2c_core::store::offline::Offline;
use h2c_mem::pool::Label;
use nix::poll::{PollFd, PollFlags, poll};

use super::device::Device;
use super::engine::{Backend, Engine};
use super::volume::Volume;
use crate::clock::Clocks;

/// Gets a read of a record, and its chunks unless they are corrupt or erased.
pub type Visit<'a> = dyn FnMut(&Job, &[(&[u8], Label)]) -> Result<()> + 'a;

pub struct Driver {
    /// First, so that its jobs are dropped before the buffers that they hold.
    engine: Engine,
    pub store: Offline,
    drive: Arc<Drive>,
    /// Otherwise writes only seem to succeed, as those that recovery makes.
    may_write: bool,
}

impl Driver {
    /// Recovers the store. `progress` is called now and then, and may end it with an error.
    pub fn open(
        device: &Device,
        volume: &Volume,
        may_write: bool,
        progress: &dyn Fn() -> Result<()>,
    ) -> Result<Self> {
        let (drive, depth) = (volume.drive.clone(), Offline::QUEUE_DEPTH);
        let device = &device.for_sectors_of(drive.layout.sector_bytes)?;
        let mut driver = Self {
            engine: Engine::new(
                device,
                &volume.label,
                Backend::Uring,
                depth,
                FlashConfig::jobs_per_drive(depth),
            )?,
            store: Offline::new(
                drive.clone(),
                volume.erasures(),
                h2c_mem::secret(),
                Clocks::read().unix_ms_at_zero(),
            )?,
            drive,
            may_write,
        };
        while driver.drive.is_recovering() {
            progress()?;
            let progressed = driver.store.work(false);
            driver.move_jobs(!progressed, &mut |_, _| Ok(()))?;
        }
        Ok(driver)
    }

    /// Starts the jobs that are due, and takes back those that are done. Any error from the drive ends the work.
    pub fn move_jobs(&mut self, may_wait: bool, visit: &mut Visit<'_>) -> Result<()> {
        let mut done = Vec::new();
        while let Some(job) = self.store.next_job() {
            if job.kind == Kind::Write && !self.may_write { done.push(job) } else { self.engine.push(job) }
        }
        if !self.engine.poll(|job| done.push(job)) && done.is_empty() && may_wait && !self.engine.is_idle() {
            let _ = poll(&mut [PollFd::new(self.engine.waker(), PollFlags::POLLIN)], 1u8);
        }
        let mut result = Ok(());
        for job in done {
            if let Outcome::Failed(errno) = job.outcome {
                let verb = if job.kind == Kind::Write { "write" } else { "read" };
                bail!("cannot {verb} at byte {}: {}", job.offset, io::Error::from_raw_os_error(errno));
            }
            self.store.complete(job, |job, chunks| {
                if result.is_ok() {
                    result = visit(job, chunks);
                }
            });
        }
        result
    }

    /// Reads every `step`th record. `progress` gets the share done.
    pub fn read_all(
        &mut self,
        step: usize,
        progress: &dyn Fn(f64) -> Result<()>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let limit = self.store.record_limit();
        for number in (0..limit).step_by(step) {
            while !self.store.fetch(number) {
                progress(f64::from(number) / f64::from(limit))?;
                self.move_jobs(true, visit)?;
            }
        }
        while self.store.jobs_out() > 0 {
            self.move_jobs(true, visit)?;
        }
        Ok(())
    }
}

impl Drop for Driver {
    /// The kernel may still be filling the blocks of jobs in flight.
    fn drop(&mut self) {
        while !self.engine.is_idle() {
            self.engine.poll(drop);
        }
    }
}
