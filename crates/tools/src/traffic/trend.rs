//! Tells a queue that grows during a trial from a latency that is only long, mixed or noisy.
//!
//! A server that is offered 1% more than it can take makes each request wait 10 ms longer than the one that was due a
//! second earlier. So the trial is cut into slices, by when each request was due, and each of several quantiles of
//! latency is followed from slice to slice. It must keep rising: one step, as when hits turn into misses, is no queue.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::consumer::latency_histogram;

const SLICES: usize = 32;
/// The requests that queue may be any share of all, and faster or slower than the rest.
const QUANTILES: [f64; 9] = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.995, 1.0];
/// Fewer slices than this rise in a row by chance too often.
const LEAST_SLICES: usize = 6;
/// In standard deviations. It is high because one false alarm sends a search far below the true rate.
const CONFIDENCE: f64 = 4.0;

/// The latencies of a run, by when their requests were due. The default keeps none.
#[derive(Clone, Debug, Default)]
pub struct Trend {
    slice_ns: u64,
    slices: Vec<Histogram<u64>>,
}

impl Trend {
    pub fn over(duration: Duration) -> Self {
        let slice_ns = (duration.as_nanos() / SLICES as u128).clamp(1, u64::MAX.into()) as u64;
        Self { slice_ns, slices: vec![latency_histogram(); SLICES] }
    }

    /// `due_ns` counts from the start of the run.
    #[inline]
    pub fn record(&mut self, due_ns: u64, latency_ns: u64) {
        if let Some(slice) = due_ns.checked_div(self.slice_ns) {
            self.slices[(slice as usize).min(SLICES - 1)].saturating_record(latency_ns);
        }
    }

    pub fn add(&mut self, other: &Self) {
        if self.slices.is_empty() {
            return self.clone_from(other);
        }
        for (ours, theirs) in self.slices.iter_mut().zip(&other.slices) {
            *ours += theirs;
        }
    }

    /// The seconds of latency that each second of the run surely added. This is also the share by which the rate
    /// exceeded what the queue's server can take.
    pub fn growth(&self) -> f64 {
        // A queue may be full by the middle of the run, or only begin there.
        let (early, late) = self.slices.split_at(self.slices.len() / 2);
        let mut growth = 0.0_f64;
        for slices in [&self.slices[..], early, late] {
            for quantile in QUANTILES {
                let point = |(at, slice): (usize, &Histogram<u64>)| {
                    (at as f64 * self.slice_ns as f64, slice.value_at_quantile(quantile) as f64)
                };
                let answered = slices.iter().enumerate().filter(|(_, slice)| !slice.is_empty());
                growth = growth.max(least_slope(&answered.map(point).collect::<Vec<_>>()));
            }
        }
        growth
    }
}

/// The lower confidence limit of the Theil-Sen slope, which a few stray points cannot move.
fn least_slope(points: &[(f64, f64)]) -> f64 {
    if points.len() < LEAST_SLICES {
        return 0.0;
    }
    let mut slopes = Vec::new();
    for (at, from) in points.iter().enumerate() {
        slopes.extend(points[at + 1..].iter().map(|to| (to.1 - from.1) / (to.0 - from.0)));
    }
    slopes.sort_by(f64::total_cmp);
    let count = points.len() as f64;
    let deviation = (count * (count - 1.0) * (2.0 * count + 5.0) / 18.0).sqrt();
    slopes[((slopes.len() as f64 - CONFIDENCE * deviation) / 2.0).max(0.0) as usize]
}
