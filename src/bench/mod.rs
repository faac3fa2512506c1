//! Benchmarks: the real router, in this process, driven by the generator from another core.

mod bare;
pub mod hits;
mod rig;
pub mod tour;

use anyhow::Result;

/// Told how far a benchmark has got. An error from it ends the benchmark.
pub type Progress<'a> = &'a dyn Fn(&dyn Fn() -> String) -> Result<()>;

/// The middle and the extremes of a set of measurements.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    /// There must be at least one value.
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            median: (values[last / 2] + values[last.div_ceil(2)]) / 2.0,
            min: values[0],
            max: values[last],
        }
    }
}
