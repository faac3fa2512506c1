//! Copies what a router would serve from one store into a new one. The first is only read.

use anyhow::{Context, Result, ensure};
use h2c_core::counters::Counter;
use h2c_core::store::job::Outcome;

use super::device::Device;
use super::offline::Driver;
use super::volume::{Volume, VolumeLabel};

/// This is also the command's JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Copied {
    /// In the new store.
    pub segments: u64,
    /// Left out, since they failed their checksum.
    pub corrupt_segments: u64,
    /// Copied, and then pushed out by later ones.
    pub segments_without_room: u64,
}

/// The label of a store that is fit to be copied. It stays locked against routers while `from` is open.
pub fn source_label(from: &Device) -> Result<VolumeLabel> {
    ensure!(from.file.try_lock_shared().is_ok(), "it is in use by another H2C process");
    from.whole_label()
}

/// `to` holds an empty store. `progress` gets the share done.
pub fn convert(from: &Device, to: &mut Device, progress: &dyn Fn(f64) -> Result<()>) -> Result<Copied> {
    let source = Volume::open(Box::new(from.clone()), source_label(from)?, 1)?;
    let label = to.whole_label()?;
    let mut target = to.mount((label, true), 1)?;
    // The copy has missed whatever the original has, and no more.
    for link in source.links() {
        target.set_link(link.place, Some(*link));
    }
    target.record_history(source.history())?;
    let mut reader = Driver::open(from, &source, false, &|| progress(0.0))?;
    let mut writer = Driver::open(to, &target, true, &|| progress(0.0))?;
    let (mut copied, mut written) = (Copied::default(), 0);
    reader.read_all(1, progress, &mut |job, chunks| {
        copied.corrupt_segments += u64::from(job.outcome == Outcome::Corrupt);
        while !chunks.is_empty() && !writer.store.write(job.head.public_hash, chunks) {
            writer.store.work(true);
            writer.move_jobs(true, &mut |_, _| Ok(()))?;
        }
        written += u64::from(!chunks.is_empty());
        writer.store.work(false);
        writer.move_jobs(false, &mut |_, _| Ok(()))
    })?;
    while writer.store.work(true) || !writer.store.is_settled() {
        writer.move_jobs(true, &mut |_, _| Ok(()))?;
    }
    target.accept_signatures(&to.signatures());
    target.close(true).context("cannot write the new store's state")?;
    copied.segments = writer.store.segments() as u64;
    copied.segments_without_room = writer.store.counters.get(Counter::SsdEvictions).min(written);
    Ok(copied)
}
