//! The sweep of segment size, queue depth and read/write mix, and the settings that follow from it.

use std::time::Duration;

use anyhow::{Result, ensure};
use h2c_core::store::layout::{Layout, record_bytes};
use h2c_io::clock::now_ns;
use h2c_io::units::Size;

use super::{Driver, Operation, Performance, Progress, Scratch};

/// What a name and a signature add to a chunk's content.
pub const PACKET_OVERHEAD_BYTES: usize = 100;
/// A setting within this share of the best throughput is as good as the best.
pub const GOOD_ENOUGH: f64 = 0.85;

/// Each list is ascending, and not empty.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub segment_chunks: Vec<u32>,
    pub queue_depths: Vec<usize>,
    pub read_percents: Vec<u8>,
    pub chunk_bytes: usize,
    pub time_each: Duration,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Point {
    pub segment_chunks: u32,
    pub queue_depth: usize,
    pub read_percent: u8,
    pub segment_bytes: u32,
    #[serde(flatten)]
    pub performance: Performance,
}

impl Sweep {
    /// `progress` is told of each part of the work, which takes about as long as any other.
    pub fn run(&self, scratch: &Scratch, progress: Progress<'_>) -> Result<Vec<Point>> {
        let (mut points, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
        let total = (self.segment_chunks.len() * self.queue_depths.len() * self.read_percents.len()) as f64;
        for &segment_chunks in &self.segment_chunks {
            let layout = Layout { segment_chunks, ..scratch.label.layout };
            let needed = record_bytes(std::iter::repeat_n(
                self.chunk_bytes + PACKET_OVERHEAD_BYTES,
                segment_chunks as usize,
            ));
            let bytes = layout
                .slot_sizes()
                .into_iter()
                .find(|&size| size as usize >= needed)
                .expect("the largest slot holds any segment");
            let (slots, deepest) = (
                scratch.span_bytes / u64::from(bytes),
                self.queue_depths[self.queue_depths.len() - 1] as u64,
            );
            ensure!(
                slots >= deepest,
                "N = {segment_chunks} at Q = {deepest} needs a --size of {:#} or more",
                Size(deepest * u64::from(bytes) * 5 / 4 + (2 << 20))
            );
            let offset_of = |slot: u64| layout.first_zone_at + slot * u64::from(bytes);
            let report = |done: usize| {
                progress(
                    points.len() as f64 / total,
                    &format!("N = {segment_chunks}: filling, {}%", done as u64 * 100 / slots),
                )
            };
            Driver::new(scratch, segment_chunks, 32, true)?
                .fill((0..slots).map(|slot| (offset_of(slot), bytes)), report)?;
            for &queue_depth in &self.queue_depths {
                let mut driver = Driver::new(scratch, segment_chunks, queue_depth, true)?;
                for &read_percent in &self.read_percents {
                    let doing = format!("N = {segment_chunks}, Q = {queue_depth}, {read_percent}% reads");
                    driver.finish()?;
                    let (began, mut next_report) = (now_ns(), 0);
                    while let Some(now) =
                        Some(now_ns()).filter(|now| u128::from(now - began) < self.time_each.as_nanos())
                    {
                        if now >= next_report {
                            next_report = now + 100_000_000;
                            progress(points.len() as f64 / total, &doing)?;
                        }
                        while driver.has_room() {
                            let offset = offset_of(rng.u64(..slots));
                            // The router, too, never has two operations on one slot.
                            if !driver.busy.contains(&offset) {
                                driver.start(
                                    Operation { is_write: rng.u8(..100) >= read_percent, offset, bytes },
                                    now,
                                );
                            }
                        }
                        driver.poll()?;
                    }
                    points.push(Point {
                        segment_chunks,
                        queue_depth,
                        read_percent,
                        segment_bytes: bytes,
                        performance: driver.finish()?,
                    });
                }
            }
        }
        Ok(points)
    }
}

/// The point to run at. A cache mostly reads, so it is taken from the mix nearest to 70% reads. Smaller segments
/// waste less on partial downloads, and shallower queues answer sooner, so it is the smallest N and then the
/// smallest Q that is good enough, among those within `max_p99_us`. `None` if none is within it.
pub fn recommend(points: &[Point], max_p99_us: f64) -> Option<Point> {
    let mix = points.iter().map(|point| point.read_percent).min_by_key(|percent| percent.abs_diff(70))?;
    let allowed =
        || points.iter().filter(|point| point.read_percent == mix && point.performance.p99_us <= max_p99_us);
    let best = allowed().map(|point| point.performance.gbps()).reduce(f64::max)?;
    allowed()
        .filter(|point| point.performance.gbps() >= GOOD_ENOUGH * best)
        .min_by_key(|point| (point.segment_chunks, point.queue_depth))
        .copied()
}

#[cfg(test)]
mod tests {
    use super::*;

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
        let points = measured.map(|(segment_chunks, queue_depth, read_percent, read_gbps, p99_us)| Point {
            segment_chunks,
            queue_depth,
            read_percent,
            segment_bytes: 0,
            performance: Performance { read_gbps, p99_us, ..Default::default() },
        });
        let chosen = |limit| recommend(&points, limit).map(|point| (point.segment_chunks, point.queue_depth));
        assert_eq!(
            [f64::MAX, 600.0, 100.0, 10.0].map(chosen),
            [Some((8, 16)), Some((4, 64)), Some((8, 4)), None]
        );
    }
}
