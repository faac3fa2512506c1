//! The sweep of settings, and the choice among its points.
//!
//! Each setup gets a trial of its own: discard the span, precondition it, wait for a steady state, and only then
//! measure each queue depth and mix.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use h2c_core::store::layout::LayoutKind;
use h2c_io::clock::now_ns;
use h2c_io::ssd::wear::Wear;
use h2c_io::units::Size;

use super::driver::Driver;
use super::pattern::{self, Pattern};
use super::performance::{Performance, Spread, Tally};
use super::steady::is_steady;
use super::{Progress, Scratch};

/// What a name and a signature add to a chunk's content.
pub const PACKET_OVERHEAD_BYTES: usize = 100;
/// A setting within this share of the best throughput is as good as the best.
pub const GOOD_ENOUGH: f64 = 0.85;
const PRECONDITION_DEPTH: usize = 32;
const REPORT_EVERY_NS: u64 = 100_000_000;

/// Each list is ascending, and not empty.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub layouts: Vec<LayoutKind>,
    pub write_sizes: Vec<u32>,
    pub spare_percents: Vec<u8>,
    pub segment_chunks: Vec<u32>,
    pub queue_depths: Vec<usize>,
    pub read_percents: Vec<u8>,
    pub chunk_bytes: usize,
    /// How many write to a log at once.
    pub workers: usize,
    /// How often the span is written before anything is timed. At least once.
    pub precondition_passes: u32,
    /// The most rounds to wait for a steady state. Zero skips the test.
    pub max_rounds: usize,
    pub round_time: Duration,
    pub repeats: usize,
    pub time_each: Duration,
}

/// The settings that decide what lies where on the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Setup {
    pub layout: LayoutKind,
    /// Only a log has one.
    pub write_bytes: Option<u32>,
    pub spare_percent: u8,
    pub segment_chunks: u32,
}

impl Setup {
    /// Names all but N.
    pub fn store_name(&self) -> String {
        let writes = self.write_bytes.map(|bytes| format!(", {} writes", Size(bytes.into())));
        format!("{}{}, {}% spare", self.layout.name(), writes.unwrap_or_default(), self.spare_percent)
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}, N = {}", self.store_name(), self.segment_chunks)
    }
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Point {
    #[serde(flatten)]
    pub setup: Setup,
    pub queue_depth: usize,
    pub read_percent: u8,
    pub segment_bytes: u32,
    /// Of all repeats together.
    #[serde(flatten)]
    pub performance: Performance,
    /// Without heads, names, signatures and padding, so it compares fairly across layouts and values of N.
    pub content_gbps: f64,
    #[serde(flatten)]
    pub spread: Spread,
    /// `None` if that was not tested.
    pub steady: Option<bool>,
}

/// How the drive took one setup.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub setup: Setup,
    pub discarded: bool,
    pub rounds_gbps: Vec<f64>,
    pub steady: Option<bool>,
    /// By the drive's own counters, while the points were measured.
    pub write_amplification: Option<f64>,
}

impl Sweep {
    pub(super) fn packet_bytes(&self) -> usize {
        self.chunk_bytes + PACKET_OVERHEAD_BYTES
    }

    pub(super) fn deepest(&self) -> usize {
        self.queue_depths[self.queue_depths.len() - 1]
    }

    fn setups(&self) -> Vec<Setup> {
        let mut setups = Vec::new();
        for &layout in &self.layouts {
            let write_sizes = match layout {
                LayoutKind::Log => self.write_sizes.iter().copied().map(Some).collect(),
                LayoutKind::Slots => vec![None],
            };
            for write_bytes in write_sizes {
                for &spare_percent in &self.spare_percents {
                    for &segment_chunks in &self.segment_chunks {
                        setups.push(Setup { layout, write_bytes, spare_percent, segment_chunks });
                    }
                }
            }
        }
        setups
    }

    pub fn run(&self, scratch: &Scratch, progress: Progress<'_>) -> Result<(Vec<Trial>, Vec<Point>)> {
        let setups = self.setups();
        // A span that is too small for the last setup should not cost the hours before it.
        for &setup in &setups {
            pattern::of(scratch, self, setup)?;
        }
        let (mut trials, mut points) = (Vec::new(), Vec::new());
        for &setup in &setups {
            let done = trials.len() as f64;
            let progress = |share: f64, doing: &str| {
                progress((done + share) / setups.len() as f64, &format!("{setup}: {doing}"))
            };
            let pattern = pattern::of(scratch, self, setup)?;
            let mut runner = Runner { sweep: self, scratch, setup, pattern, progress: &progress };
            let span = scratch.span_at()..scratch.span_at() + scratch.span_bytes;
            let discarded = scratch.device.discard(span).context("the drive failed to discard")?;
            runner.precondition()?;
            let rounds_gbps = runner.await_steady_state()?;
            let steady = (self.max_rounds > 0).then(|| is_steady(&rounds_gbps));
            let before = Wear::read(&scratch.device).ok();
            points.extend(runner.measure_points(steady)?);
            let write_amplification =
                before.and_then(|before| Wear::read(&scratch.device).ok()?.amplification_since(&before));
            trials.push(Trial { setup, discarded, rounds_gbps, steady, write_amplification });
        }
        Ok((trials, points))
    }
}

/// The steps of one trial.
struct Runner<'a> {
    sweep: &'a Sweep,
    scratch: &'a Scratch,
    setup: Setup,
    pattern: Box<dyn Pattern>,
    progress: Progress<'a>,
}

impl Runner<'_> {
    fn driver(&self, depth: usize) -> Result<Driver> {
        let mut driver = Driver::new(self.scratch, self.setup.segment_chunks, depth)?;
        self.pattern.equip(&mut driver)?;
        Ok(driver)
    }

    fn precondition(&mut self) -> Result<()> {
        let mut driver = self.driver(PRECONDITION_DEPTH)?;
        let total = self.pattern.writes_per_pass() * u64::from(self.sweep.precondition_passes);
        let (mut done, mut next_report) = (0, 0);
        while done < total {
            if now_ns() >= next_report {
                next_report = now_ns() + REPORT_EVERY_NS;
                (self.progress)(0.0, &format!("preconditioning, {}%", done * 100 / total))?;
            }
            while done < total
                && driver.has_room()
                && let Some(write) = self.pattern.next_write(driver.in_flight())
            {
                driver.start(write, 0)?;
                done += 1;
            }
            driver.poll()?;
        }
        driver.finish()?;
        // A file system may still have to record which blocks were written.
        self.scratch.device.file.sync_data().context("the drive failed")
    }

    /// Runs the heaviest load of the sweep in rounds, and returns the throughput of each.
    fn await_steady_state(&mut self) -> Result<Vec<f64>> {
        let (sweep, mut rounds) = (self.sweep, Vec::new());
        let mut driver = self.driver(sweep.deepest())?;
        while rounds.len() < sweep.max_rounds && !is_steady(&rounds) {
            let doing = format!("awaiting a steady state, round {}", rounds.len() + 1);
            let tally = self.measure(&mut driver, sweep.read_percents[0], sweep.round_time, 0.0, &doing)?;
            rounds.push(tally.performance().gbps());
        }
        Ok(rounds)
    }

    /// Each repeat goes through all the points, so that a drift shows as spread and favours none of them.
    fn measure_points(&mut self, steady: Option<bool>) -> Result<Vec<Point>> {
        let (sweep, mixes) = (self.sweep, self.sweep.read_percents.len());
        let count = sweep.queue_depths.len() * mixes;
        let mut totals: Vec<(Tally, Vec<f64>)> = (0..count).map(|_| Default::default()).collect();
        let mut done = 0.0;
        for repeat in 1..=sweep.repeats {
            for (&depth, totals) in sweep.queue_depths.iter().zip(totals.chunks_mut(mixes)) {
                let mut driver = self.driver(depth)?;
                for (&read_percent, (total, gbps)) in sweep.read_percents.iter().zip(totals) {
                    let doing = format!("Q = {depth}, {read_percent}% reads, repeat {repeat}");
                    let share = done / (count * sweep.repeats) as f64;
                    let tally = self.measure(&mut driver, read_percent, sweep.time_each, share, &doing)?;
                    gbps.push(tally.performance().gbps());
                    total.add(&tally);
                    done += 1.0;
                }
            }
        }
        let content_bits = f64::from(self.setup.segment_chunks) * sweep.chunk_bytes as f64 * 8.0;
        let point = |(index, (total, gbps)): (usize, &(Tally, Vec<f64>))| {
            let performance = total.performance();
            Point {
                setup: self.setup,
                queue_depth: sweep.queue_depths[index / mixes],
                read_percent: sweep.read_percents[index % mixes],
                segment_bytes: self.pattern.segment_bytes(),
                performance,
                content_gbps: performance.operations_per_second * content_bits / 1e9,
                spread: Spread::of(gbps),
                steady,
            }
        };
        Ok(totals.iter().enumerate().map(point).collect())
    }

    /// Each write is followed by the reads that keep the mix. A run ends only after those, so its mix is true however
    /// few of a log's large writes fit into `time`.
    fn measure(
        &mut self,
        driver: &mut Driver,
        read_percent: u8,
        time: Duration,
        share: f64,
        doing: &str,
    ) -> Result<Tally> {
        let (reads, writes) = (u64::from(read_percent), 100 - u64::from(read_percent));
        let (mut segments_read, mut segments_written, mut next_report) = (0, 0, 0);
        driver.finish()?;
        let began = now_ns();
        loop {
            if now_ns() >= next_report {
                next_report = now_ns() + REPORT_EVERY_NS;
                (self.progress)(share, doing)?;
            }
            while driver.has_room() {
                let now = now_ns();
                let owes_reads = segments_read * writes < segments_written * reads;
                let has_begun = segments_read + segments_written > 0;
                if has_begun && u128::from(now - began) >= time.as_nanos() && (!owes_reads || writes == 0) {
                    return driver.finish();
                }
                let (request, count) = match owes_reads || writes == 0 {
                    true => (self.pattern.next_read(driver.in_flight()), &mut segments_read),
                    false => (self.pattern.next_write(driver.in_flight()), &mut segments_written),
                };
                let Some(request) = request else { break };
                *count += u64::from(request.segments);
                driver.start(request, now)?;
            }
            driver.poll()?;
        }
    }
}

/// The point to run at. A cache mostly reads, so it is taken from the mix nearest to 70% reads. Among the points
/// within `max_p99_us` that are good enough, it prefers a log, which wears the drive less; then the least spare
/// space; smaller segments, which waste less on partial downloads; a shallower queue, which answers sooner; and
/// smaller writes, which take less memory. `None` if no point is within the limit.
pub fn recommend(points: &[Point], max_p99_us: f64) -> Option<Point> {
    let mix = points.iter().map(|point| point.read_percent).min_by_key(|percent| percent.abs_diff(70))?;
    let allowed =
        || points.iter().filter(|point| point.read_percent == mix && point.performance.p99_us <= max_p99_us);
    let best = allowed().map(|point| point.content_gbps).reduce(f64::max)?;
    allowed()
        .filter(|point| point.content_gbps >= GOOD_ENOUGH * best)
        .min_by_key(|Point { setup, queue_depth, .. }| {
            let is_slots = setup.layout == LayoutKind::Slots;
            (is_slots, setup.spare_percent, setup.segment_chunks, *queue_depth, setup.write_bytes)
        })
        .copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(write_bytes: Option<u32>, spare_percent: u8, segment_chunks: u32, content_gbps: f64) -> Point {
        let layout = if write_bytes.is_some() { LayoutKind::Log } else { LayoutKind::Slots };
        Point {
            setup: Setup { layout, write_bytes, spare_percent, segment_chunks },
            queue_depth: 1,
            read_percent: 70,
            segment_bytes: 0,
            performance: Performance::default(),
            content_gbps,
            spread: Spread::default(),
            steady: None,
        }
    }

    #[test]
    fn the_smallest_settings_near_the_best_are_recommended() {
        let measured = [
            (4, 64, 70, 8.0, 500.0),
            (8, 4, 70, 5.0, 90.0),
            (8, 16, 70, 9.0, 400.0),
            (8, 64, 70, 9.5, 1500.0),
            (16, 16, 70, 10.0, 900.0),
            (1, 1, 100, 99.0, 1.0),
        ];
        let points = measured.map(|(segment_chunks, queue_depth, read_percent, gbps, p99_us)| Point {
            queue_depth,
            read_percent,
            performance: Performance { p99_us, ..Default::default() },
            ..point(None, 0, segment_chunks, gbps)
        });
        let chosen =
            |limit| recommend(&points, limit).map(|point| (point.setup.segment_chunks, point.queue_depth));
        assert_eq!(
            [f64::MAX, 600.0, 100.0, 10.0].map(chosen),
            [Some((8, 16)), Some((4, 64)), Some((8, 4)), None]
        );
    }

    #[test]
    fn slots_spare_space_and_large_writes_must_earn_their_place() {
        let plain = point(Some(1 << 20), 0, 8, 9.0);
        for other in
            [point(None, 0, 4, 0.0), point(Some(1 << 20), 20, 4, 0.0), point(Some(4 << 20), 0, 8, 0.0)]
        {
            let chosen =
                |content_gbps| recommend(&[Point { content_gbps, ..other }, plain], f64::MAX).unwrap().setup;
            assert_eq!([10.0, 11.0].map(chosen), [plain.setup, other.setup]);
        }
    }
}
