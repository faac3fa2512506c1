//! Reads a cycle's samples: whether each cache had settled, and how full each list was.

use super::layout::Layout;
use super::tally::{SAMPLES, Tally};

/// Samples whose standard deviation is at most this share of their mean are steady: ModelGraft's eps_cv.
const STEADY_VARIATION: f64 = 0.01;
/// So are those that spread at most this many times as widely as neighbours differ, since that is noise and not a
/// trend. Ten samples of pure noise fail less than once in a hundred times, and a straight line gives 4.3.
const STEADY_SPREAD: f64 = 1.7;

struct Series(Vec<f64>);

impl Series {
    fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    fn deviation(&self) -> f64 {
        let mean = self.mean();
        (self.0.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (self.0.len() - 1) as f64).sqrt()
    }

    /// The standard deviation without any trend, by von Neumann's successive differences.
    fn noise(&self) -> f64 {
        let squares: f64 = self.0.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        (squares / 2.0 / (self.0.len() - 1) as f64).sqrt()
    }

    fn is_steady(&self) -> bool {
        self.0.len() > SAMPLES / 2
            && self.deviation() <= (STEADY_VARIATION * self.mean()).max(STEADY_SPREAD * self.noise())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Fill {
    /// The mean occupancy over the size, which the right timer makes one.
    pub ratio: f64,
    /// Its standard error.
    pub noise: f64,
}

impl Fill {
    /// The part of the error that noise does not explain.
    pub fn clear_error(self) -> f64 {
        ((self.ratio - 1.0).abs() - 2.0 * self.noise).max(0.0)
    }
}

pub(super) struct Reading {
    /// By cache.
    pub is_steady: Vec<bool>,
    /// By list.
    pub fills: Vec<Fill>,
}

impl Reading {
    pub fn new(layout: &Layout, tally: &Tally, ticks: f64, scale: u64) -> Self {
        let (mut is_steady, mut fills) = (vec![], vec![]);
        for cache in 0..layout.caches.len() {
            let asked = tally.0.iter().filter(|sample| sample.requests[cache] > 0);
            let ratios = asked.map(|sample| sample.hits[cache] as f64 / sample.requests[cache] as f64);
            is_steady.push(Series(ratios.collect()).is_steady());
        }
        // The hottest items settle the hit ratio long before a cache has filled, so occupancy is tested too.
        for (at, list) in layout.lists.iter().enumerate() {
            let full = list.size / scale as f64 * ticks / SAMPLES as f64;
            let ratios = Series(tally.0.iter().map(|sample| sample.granted[at] / full).collect());
            is_steady[list.cache] &= ratios.is_steady();
            fills.push(Fill { ratio: ratios.mean(), noise: ratios.noise() / (SAMPLES as f64).sqrt() });
        }
        Self { is_steady, fills }
    }

    pub fn steady_share(&self) -> f64 {
        self.is_steady.iter().filter(|&&is_steady| is_steady).count() as f64 / self.is_steady.len() as f64
    }

    /// Whether the lists' mean error is within `tolerance`, and no list's is far beyond it.
    pub fn fits(&self, tolerance: f64) -> bool {
        let errors = || self.fills.iter().map(|fill| fill.clear_error());
        errors().sum::<f64>() <= tolerance * self.fills.len() as f64
            && errors().all(|error| error <= 4.0 * tolerance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_is_steady_and_a_smaller_trend_is_not() {
        let series = |value: fn(f64) -> f64| Series((0..10).map(f64::from).map(value).collect());
        assert!(series(|at| 1.0 + 0.2 * (2.0 * at).sin()).is_steady());
        assert!(series(|at| 1.0 + 0.001 * at).is_steady());
        assert!(!series(|at| 1.0 + 0.01 * at).is_steady());
        assert!(!Series(vec![1.0; 3]).is_steady());
    }
}
