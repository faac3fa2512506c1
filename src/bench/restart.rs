//! What a store holds, what survives `kill -9`, and what recovery costs, at several sizes.

use std::ops::Range;
use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_core::counters::Counter;
use h2c_core::store::layout::LayoutKind;
use h2c_io::ssd::device::{Access, Device, Wanted};
use h2c_io::ssd::survey::survey;
use h2c_io::units::Size;
use h2c_tools::traffic;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::workload::Downloads;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, Rig};
use crate::mgmt::status::Status;

/// Few enough objects to fit the write backlog, so that none is dropped.
const BATCH_OBJECTS: u64 = 64;
/// Roughly, a packet's share of a record's own fields.
const RECORD_OVERHEAD_BYTES: u64 = 50;
const MIB: f64 = (1 << 20) as f64;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restart {
    stores: Vec<Store>,
    survivors: Option<Target>,
    packet_share: Option<Target>,
    index_bytes: Option<Target>,
    recovery_reads: Option<Target>,
    share_read: Option<Target>,
    recovery_rate: Option<Target>,
}

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Store {
    size: Size,
    chunk_size: Size,
    /// The log, unless this says otherwise. The targets are not applied to slots.
    layout: Option<LayoutKind>,
    sector_size: Option<u32>,
}

pub fn in_order(objects: Range<u64>) -> Downloads {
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

    fn measure(
        &self,
        rig: &Rig<'_>,
        Store { size, chunk_size, layout, sector_size }: &Store,
    ) -> Result<Vec<Figure>> {
        let (file, catalogue) = (rig.new_file()?, rig::catalogue(chunk_size.0)?);
        let layout = layout.unwrap_or(LayoutKind::Log);
        let mut device = Device::open(file.path(), Access::Write)?;
        device.sector_bytes = device.sector_bytes.max(sector_size.unwrap_or(0));
        device.format(Wanted { size: Some(size.0), layout, ..Wanted::default() }, false)?;
        let sector_bytes = device.sector_bytes;
        drop(device);
        let start = || {
            let flags: [&dyn AsRef<_>; _] = [&"--dram=4MiB", &"--r-min=1", &"--ssd", &file.path()];
            let mut child = Child::start(rig, Child::this_program()?, &flags)?;
            let status = child.await_status(|status| status.drives[0].state != "recovering")?;
            anyhow::Ok((child, status))
        };
        let (mut child, _) = start()?;
        let fit = size.0 / (catalogue.data_bytes() as u64 + RECORD_OVERHEAD_BYTES) / u64::from(OBJECT_CHUNKS);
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
        fill(rig, &mut child, &catalogue, fit..fit + fit * 3 / 4)?;
        drop(child);
        let (mut restarts, mut erase_bytes) = (Vec::new(), 0);
        for _ in 0..3 {
            rig.report("recovering")?;
            let began = Instant::now();
            let (mut child, status) = start()?;
            let (seconds, memory) = (began.elapsed().as_secs_f64(), child.memory_bytes()? as f64 / MIB);
            child.erase(b"\x08\x07nothing")?;
            let swept = child.await_status(|status| status.drives[0].pending_erases == 0)?;
            erase_bytes = erase_bytes.max(swept.drives[0].read_bytes - status.drives[0].read_bytes);
            restarts.push((swept, seconds * 1e3, memory, status.drives[0].clone()));
        }
        let full = survey(&Device::open(file.path(), Access::Read)?, u64::MAX, |_| rig.report("verifying"))?;
        let (status, recovery) = (&restarts[0].0, &restarts[0].3);
        let sectors = sector_size.map_or(String::new(), |_| format!(" on {sector_bytes}-byte sectors"));
        let label = |what: &str| format!("{size} {} of {chunk_size} chunks{sectors}: {what}", layout.name());
        let (index_bytes, segments) =
            (status.get(Counter::SsdIndexBytes) as f64, status.get(Counter::SsdSegments) as f64);
        let of_log = |target: Option<Target>| target.filter(|_| layout == LayoutKind::Log);
        let share =
            |what: &str, bytes: u64| Figure::single(label(what), "share", bytes as f64 / size.0 as f64);
        let rates = restarts.iter().map(|restart| segments / restart.1 / 1e3);
        Ok(vec![
            Figure::single(label("hits after kill -9"), "share", earlier).against(self.survivors),
            Figure::single(label("the same, of those written just before it"), "share", latest)
                .against(self.survivors),
            share("packet bytes when full", full.packet_bytes).against(of_log(self.packet_share)),
            Figure::single(label("index for each segment"), "bytes", index_bytes / segments)
                .against(of_log(self.index_bytes)),
            Figure::single(label("index"), "MiB", index_bytes / MIB),
            Figure::new(label("the whole process"), "MiB", restarts.iter().map(|restart| restart.2)),
            Figure::new(label("start to recovered"), "ms", restarts.iter().map(|restart| restart.1)),
            // In a small store, this is mostly the time that the process takes to start.
            Figure::new(label("segments indexed in that time"), "million/s", rates)
                .against(of_log(self.recovery_rate).filter(|_| segments >= 1e6)),
            Figure::single(
                label("recovery's reads for each segment"),
                "reads",
                recovery.reads as f64 / segments,
            )
            .against(of_log(self.recovery_reads)),
            share("read by recovery", recovery.read_bytes).against(of_log(self.share_read)),
            share("read by an erase that matches nothing", erase_bytes).against(of_log(self.share_read)),
        ])
    }
}
