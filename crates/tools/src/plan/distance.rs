//! How far a trace is from the model: both are asked for the hit ratios of the same caches.
//!
//! A good fit of Zipf's law says little of this, since the fit ignores the order of requests and a cache lives by it.

use anyhow::Result;
use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;

use super::fit::Fit;
use super::popularity::{Law, Popularity};
use super::replay::{Cache, Capacity, Experiments, Replay, Rule};
use super::segments::{Shape, Sized};

const WARM_UP: f64 = 0.25;
/// DRAM and SSD, in thousandths of the catalogue.
const SIZES: [(u64, u64); 5] = [(10, 0), (100, 0), (1, 10), (1, 100), (10, 100)];
/// A wider gap between hit ratios is more than chance and a short trace explain.
pub const CLOSE: f64 = 0.03;

/// One cache under probation, on slots. This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Comparison {
    pub dram_items: u64,
    pub ssd_items: u64,
    pub r_min: Option<u8>,
    pub replay_hit_ratio: f64,
    /// Over the same stretch after an empty start.
    pub model_hit_ratio: f64,
    /// In a cache that has had for ever to fill.
    pub long_run_hit_ratio: f64,
}

/// This is also JSON, so fields are never renamed.
#[derive(Debug, serde::Serialize)]
pub struct Distance {
    pub is_close_to_model: bool,
    /// The widest gap between replay's hit ratio and the model's, over the same stretch and in the long run.
    pub model_error: f64,
    pub long_run_error: f64,
    /// For some sizes, the model gains hits from a higher R_min where replay loses them.
    pub ranks_r_min_backwards: bool,
    pub comparisons: Vec<Comparison>,
}

impl Distance {
    /// `open` gives the requests that `fit` was made from.
    pub fn measure(
        fit: &Fit,
        open: &(dyn Fn() -> Result<Sized> + Sync),
        progress: &dyn Fn(u64),
    ) -> Result<Self> {
        let objects = fit.objects as u64;
        let mut sizes = SIZES
            .map(|(dram, ssd)| ((objects * dram).div_ceil(1000), (objects * ssd).div_ceil(1000)))
            .to_vec();
        sizes.dedup();
        let cache = |(dram, ssd), r_min| Cache {
            dram: Capacity::Items(dram),
            ssd: Capacity::Items(ssd),
            rule: Rule::Router(Policy::Probation),
            layout: LayoutKind::Slots,
            r_min,
            names: Vec::new(),
            workers: 1,
            experiments: Experiments::default(),
        };
        let r_mins = |ssd| 1..=if ssd > 0 { 3 } else { 1 };
        let caches: Vec<_> =
            sizes.iter().flat_map(|&size| r_mins(size.1).map(move |r_min| cache(size, r_min))).collect();
        let shape = Shape { chunk_bytes: 1, segment_chunks: 1, object_bytes: Some(1) };
        let replay = Replay { open, can_reopen: true, shape, warm_up: (fit.requests * WARM_UP) as u64 };
        let model = Popularity::new(Law { objects, alpha: fit.alpha, one_timers: 0.0 });
        let mut comparisons = Vec::new();
        for (cache, counts) in caches.iter().zip(replay.run(&caches, progress)?) {
            let (dram_items, ssd_items) = (cache.dram.amount(), cache.ssd.amount());
            let after = |requests: f64| {
                let [dram_hits, ssd_hits, _] =
                    model.probation_after(requests, dram_items as f64, ssd_items as f64, cache.r_min);
                (dram_hits + ssd_hits).min(1.0)
            };
            let middles_of_thirds = [1.0, 3.0, 5.0].map(|sixths| WARM_UP + (1.0 - WARM_UP) * sixths / 6.0);
            comparisons.push(Comparison {
                dram_items,
                ssd_items,
                r_min: (ssd_items > 0).then_some(cache.r_min),
                replay_hit_ratio: counts.hit_ratio(),
                model_hit_ratio: middles_of_thirds
                    .map(|share| after(share * fit.requests))
                    .iter()
                    .sum::<f64>()
                    / 3.0,
                long_run_hit_ratio: after(f64::MAX),
            });
        }
        let widest = |ratio: fn(&Comparison) -> f64| {
            comparisons.iter().map(|each| (ratio(each) - each.replay_hit_ratio).abs()).fold(0.0, f64::max)
        };
        let is_backwards = |pair: &[Comparison]| {
            pair[0].r_min.is_some_and(|r_min| pair[1].r_min == Some(r_min + 1))
                && pair[1].long_run_hit_ratio > pair[0].long_run_hit_ratio
                && pair[1].replay_hit_ratio < pair[0].replay_hit_ratio - 0.01
        };
        let model_error = widest(|each| each.model_hit_ratio);
        Ok(Self {
            is_close_to_model: model_error <= CLOSE,
            model_error,
            long_run_error: widest(|each| each.long_run_hit_ratio),
            ranks_r_min_backwards: comparisons.windows(2).any(is_backwards),
            comparisons,
        })
    }
}
