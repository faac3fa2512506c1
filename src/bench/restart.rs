//! What a store holds, what survives `kill -9`, and what recovery costs, at several sizes.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::ssd::device::{Access, Device};
use h2c_io::ssd::survey::survey;
use h2c_io::units::Size;
use h2c_tools::traffic;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::workload::Downloads;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, PREFIX, Rig};
use crate::mgmt::status::Status;

/// Few enough objects to fit the write backlog, so that none is dropped.
const BATCH_OBJECTS: u64 = 96;
const MIB: f64 = (1 << 20) as f64;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restart {
    stores: Vec<Store>,
    survivors: Option<Target>,
    packet_share: Option<Target>,
    index_bytes: Option<Target>,
}

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Store {
    size: Size,
    chunk_size: Size,
}

fn in_order(objects: Range<u64>) -> Downloads {
    rig::whole(Box::new(objects))
}

/// Fetches `objects` no faster than the drive takes them, and waits for the last write.
fn fill(rig: &Rig<'_>, child: &mut Child, catalogue: &Catalogue, objects: Range<u64>) -> Result<Status> {
    let (mut producer, mut consumer) =
        (rig::producer(&child.memif, catalogue)?, rig::consumer(&child.memif, catalogue, in_order(0..0))?);
    for first in objects.clone().step_by(BATCH_OBJECTS as usize) {
        consumer.restart(Some(in_order(first..objects.end.min(first + BATCH_OBJECTS))), rig::OPTIONS);
        rig.run(&mut consumer, Some(&mut producer), None, "filling the store")?;
        child.await_status(|status| status.get(Counter::SsdJobs) < BATCH_OBJECTS)?;
    }
    child.await_status(|status| status.get(Counter::SsdJobs) == 0)
}

impl Restart {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(
            self.stores.iter().all(|store| store.size.0 >= 32 << 20),
            "each store must have at least 32MiB"
        );
        let rig = Rig::new(setting)?;
        Ok(self.stores.iter().map(|store| self.measure(&rig, store)).collect::<Result<Vec<_>>>()?.concat())
    }

    fn measure(&self, rig: &Rig<'_>, Store { size, chunk_size }: &Store) -> Result<Vec<Figure>> {
        let (file, catalogue) = (rig.new_file()?, Catalogue::new(PREFIX, chunk_size.0)?);
        let start = || {
            let flags: [&dyn AsRef<_>; _] =
                [&"--dram=4MiB", &"--r-min=1", &"--ssd", &file.path(), &format!("--ssd-size={size}")];
            let mut child = Child::start(rig, Child::this_program()?, &flags)?;
            child.await_status(|status| status.drives[0].state != "recovering").map(|status| (child, status))
        };
        let (mut child, _) = start()?;
        let fit = size.0 / chunk_size.0 / u64::from(OBJECT_CHUNKS);
        let status = fill(rig, &mut child, &catalogue, 0..fit / 2)?;
        ensure!(
            status.get(Counter::SsdWriteBusy) + status.get(Counter::SsdEvictions) == 0,
            "segments were dropped while filling"
        );
        // Segments leave DRAM in the order that they came, so these are the first so many objects.
        let written = status.get(Counter::SsdWrites);

        let mut producer = rig::producer(&child.memif, &catalogue)?;
        let mut consumer = rig::consumer(&child.memif, &catalogue, in_order(fit / 2..fit))?;
        while consumer.tally.data < fit {
            consumer.step(h2c_io::clock::now_ns())?;
            producer.step()?;
        }
        let written_under_load = child.status()?.get(Counter::SsdWrites) - written;
        drop(child);
        let (mut child, _) = start()?;
        rig.report("reading it back")?;
        let surviving_share = |objects: Range<u64>, written: u64| {
            let tally = traffic::drive(
                &mut rig::consumer(&child.memif, &catalogue, in_order(objects))?,
                None,
                None,
                |_, _| true,
            )?
            .tally;
            ensure!(tally.wrong == 0, "{} Data were wrong after the restart", tally.wrong);
            // A few more writes may have completed between the count and the kill.
            Ok((tally.data as f64 / (written.max(1) * u64::from(OBJECT_CHUNKS)) as f64).min(1.0))
        };
        let (earlier, latest) =
            (surviving_share(0..written, written)?, surviving_share(written..fit, written_under_load)?);
        fill(rig, &mut child, &catalogue, fit..fit + fit * 2 / 3)?;
        drop(child);
        let mut restarts = Vec::new();
        for _ in 0..3 {
            rig.report("recovering")?;
            let began = Instant::now();
            let (child, status) = start()?;
            restarts.push((status, began.elapsed().as_secs_f64() * 1e3, child.memory_bytes()? as f64 / MIB));
        }
        let full = survey(&Device::open(file.path(), Access::Read)?, u64::MAX, |_| rig.report("verifying"))?;
        let (status, label) = (&restarts[0].0, |what: &str| format!("{size} of {chunk_size} chunks: {what}"));
        let index_bytes = status.get(Counter::SsdIndexBytes) as f64;
        Ok(vec![
            Figure::single(label("hits after kill -9"), "share", earlier).against(self.survivors),
            Figure::single(label("the same, of those written just before it"), "share", latest)
                .against(self.survivors),
            Figure::single(
                label("packet bytes when full"),
                "share",
                full.packet_bytes as f64 / size.0 as f64,
            )
            .against(self.packet_share),
            Figure::single(
                label("index for each segment"),
                "bytes",
                index_bytes / status.get(Counter::SsdSegments) as f64,
            )
            .against(self.index_bytes),
            Figure::single(label("index"), "MiB", index_bytes / MIB),
            Figure::new(label("the whole process"), "MiB", restarts.iter().map(|restart| restart.2)),
            Figure::new(label("start to recovered"), "ms", restarts.iter().map(|restart| restart.1)),
        ])
    }
}
