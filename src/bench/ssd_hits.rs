//! SSD hits against `fio` on the same file, and what a saturated SSD does to the latency of DRAM hits.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::admission::Policy;
use h2c_core::counters::Counter;
use h2c_core::store::layout::LayoutKind;
use h2c_io::clock::now_ns;
use h2c_io::units::Size;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Consumer, Options, Pace};
use h2c_tools::traffic::workload;

use super::Setting;
use super::figures::{Figure, Target};
use super::rig::{self, OBJECT_CHUNKS, OPTIONS, Rig, whole};
use crate::config::{Drive, Poll};
use crate::runtime::Router;

const ROUNDS: u32 = 9;
const HOT_OBJECTS: u64 = 16;
/// Enough that reads from SSD do not push a hot object out between two requests for it.
const DRAM_BYTES: u64 = 64 << 20;
/// Twice the segments that the drive's queue holds, so that it never runs dry. Nothing in this scenario spins, as
/// `fio` does not: on a small virtual machine that takes the processor from the host's own disk thread.
const SATURATING: Options = Options { pace: Pace::Window(512), spins: false, ..OPTIONS };

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SsdHits {
    size: Size,
    bandwidth: Option<Target>,
    latency: Option<Target>,
}

/// Gbps of random reads.
fn fio(path: &Path, read_bytes: u64, depth: usize, core: usize, time: Duration) -> Result<f64> {
    let mut command = Command::new("fio");
    command.args([
        "--name=h2c",
        "--readonly",
        "--rw=randread",
        "--ioengine=io_uring",
        "--direct=1",
        "--time_based",
        "--output-format=json",
    ]);
    command.args([
        "--norandommap",
        "--randrepeat=0",
        "--gtod_reduce=1",
        "--iodepth_batch_submit=0",
        "--iodepth_batch_complete_min=1",
    ]);
    command.args([
        format!("--bs={read_bytes}"),
        format!("--iodepth={depth}"),
        format!("--iodepth_batch_complete_max={depth}"),
    ]);
    command.args([format!("--cpus_allowed={core}"), format!("--runtime={}ms", time.as_millis())]);
    let output =
        command.arg(format!("--filename={}", path.display().to_string().replace(':', "\\:"))).output();
    let output =
        output.context("cannot run fio, which this scenario needs (on Debian: apt-get install fio)")?;
    let result = serde_json::from_slice::<serde_json::Value>(&output.stdout)
        .ok()
        .and_then(|json| json["jobs"][0]["read"]["bw_bytes"].as_f64());
    Ok(8e-9
        * result.filter(|_| output.status.success()).with_context(|| {
            format!(
                "fio failed: {}",
                String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default()
            )
        })?)
}

/// The p99 of `hot` in microseconds, while `cold` keeps the drive busy if it is given.
fn p99_beside(
    hot: &mut Consumer,
    options: Options,
    mut cold: Option<&mut Consumer>,
    time: Duration,
) -> Result<f64> {
    hot.restart(None, options);
    if let Some(cold) = &mut cold {
        cold.restart(None, SATURATING);
    }
    let began = Instant::now();
    while !hot.is_done() || cold.as_ref().is_some_and(|cold| !cold.is_done()) {
        let (is_over, mut progressed) = (began.elapsed() > time, false);
        for consumer in std::iter::once(&mut *hot).chain(cold.as_deref_mut()) {
            consumer.remaining = if is_over { 0 } else { u64::MAX };
            progressed |= consumer.step(now_ns())?;
            let tally = &consumer.tally;
            ensure!(
                tally.failures() == 0,
                "{} requests were refused and {} timed out",
                tally.nacks,
                tally.timeouts
            );
        }
        let now = now_ns();
        let patience = Duration::from_nanos(hot.next_due_ns(now).saturating_sub(now).min(1_000_000));
        match cold.as_deref_mut() {
            _ if progressed => {}
            Some(cold) => Connection::wait([&mut hot.connection, &mut cold.connection], patience)?,
            None => Connection::wait([&mut hot.connection], patience)?,
        }
    }
    Ok(hot.tally.latency_us(0.99))
}

/// Writes over the whole file, so that `fio` meets no hole, and returns the objects that are surely on SSD.
fn fill(rig: &Rig<'_>, router: &Router, catalogue: &Catalogue, size: Size) -> Result<std::ops::Range<u64>> {
    let (memif, fit) = (rig::endpoint(router, "memif")?, size.0 / 4096 / u64::from(OBJECT_CHUNKS));
    let (mut producer, mut consumer) =
        (rig::producer(&memif, catalogue)?, rig::consumer(&memif, catalogue, whole(Box::new(0..0)))?);
    let end = (fit + fit / 8).next_multiple_of(64);
    // The hot objects come again, and then others that push the rest out of DRAM no faster than the drive writes.
    let others = end..end + DRAM_BYTES / 4096 / u64::from(OBJECT_CHUNKS);
    for first in (0..end).step_by(64).chain([0]).chain(others.step_by(64)) {
        consumer.restart(Some(whole(Box::new(first..first + 64))), OPTIONS);
        rig.run(&mut consumer, Some(&mut producer), None, "filling the store")?;
        let has_room = || router.shared.refresh_threads() && router.shared.total(Counter::SsdJobs) < 128;
        ensure!(
            router.shared.wait_until(Instant::now() + Duration::from_secs(30), has_room),
            "the drive has stalled"
        );
    }
    Ok(end - fit * 2 / 3..end)
}

impl SsdHits {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(self.size.0 >= 512 << 20, "size must be at least 512MiB");
        let (rig, catalogue) = (Rig::new(setting)?, rig::catalogue(4096)?);
        let (file, mut config) = (rig.new_file()?, rig.config(DRAM_BYTES));
        config.ssd.drives.push(Drive { path: file.path().into(), size: Some(self.size) });
        (config.cache.admission, config.ssd.layout) = (Policy::Probation, Some(LayoutKind::Log));
        (config.cache.r_min, config.ssd.stop_timeout.0, config.threads.poll) =
            (1, Duration::ZERO, Poll::Sleep);
        let router = rig.start(&config)?;
        let (stored, memif) = (fill(&rig, &router, &catalogue, self.size)?, rig::endpoint(&router, "memif")?);
        let mut cold = rig::consumer(
            &memif,
            &catalogue,
            whole(Box::new(workload::uniform(stored.end - stored.start, 1).map(move |n| stored.start + n))),
        )?;
        let mut hot = rig::consumer(&memif, &catalogue, rig::downloads(workload::uniform(HOT_OBJECTS, 2)))?;
        let (total, time) = (|counter| router.shared.total(counter), setting.duration / ROUNDS / 6);
        rig.run(&mut cold, None, Some(time), "checking SSD hits")?;

        let paces =
            [("window of 256", OPTIONS), ("10,000 a second", Options { pace: Pace::Rate(1e4), ..OPTIONS })];
        let (mut ours, mut theirs, mut p99s) =
            (Vec::new(), Vec::new(), [(); 2].map(|()| [Vec::new(), Vec::new()]));
        for _ in 0..ROUNDS {
            cold.restart(None, SATURATING);
            let before = total(Counter::SsdHitBytes);
            let seconds = rig.run(&mut cold, None, Some(time), "SSD hits")?.seconds;
            ours.push((total(Counter::SsdHitBytes) - before) as f64 * 8e-9 / seconds);
            // The log's records are not aligned, but fio's reads must be.
            let read_bytes = (total(Counter::SsdReadBytes) / total(Counter::SsdReads)).next_multiple_of(4096);
            theirs.push(fio(file.path(), read_bytes, config.ssd.queue_depth, rig.subject_core(), time)?);
            for ((_, options), [idle, saturated]) in paces.iter().zip(&mut p99s) {
                p99_beside(&mut hot, OPTIONS, None, time / 20)?;
                idle.push(p99_beside(&mut hot, *options, None, time)?);
                saturated.push(p99_beside(&mut hot, *options, Some(&mut cold), time)?);
            }
        }
        let mut figures = vec![
            Figure::new("SSD hits over memif", "Gbps", ours.clone()),
            Figure::new("fio", "Gbps", theirs.clone()),
            Figure::ratio("SSD hits / fio", ours, theirs).against(self.bandwidth),
        ];
        for ((pace, _), [idle, saturated]) in paces.into_iter().zip(p99s) {
            figures.extend([
                Figure::new(format!("DRAM hit p99, {pace}, SSD idle"), "us", idle.clone()),
                Figure::new(format!("DRAM hit p99, {pace}, SSD saturated"), "us", saturated.clone()),
                Figure::ratio(format!("saturated / idle, {pace}"), saturated, idle).against(self.latency),
            ]);
        }
        Ok(figures)
    }
}
