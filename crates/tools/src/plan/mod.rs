//! The planner: what a cache would do, by replaying requests or from a model of them.

mod baselines;
pub mod che;
pub mod curve;
pub mod distance;
pub mod drive;
pub mod fit;
pub mod held;
pub mod imbalance;
pub mod memory;
pub mod popularity;
pub mod replay;
pub mod segments;
pub mod sizing;
pub mod wear;

#[cfg(test)]
mod tests;

/// The least of a function with one dip between two bounds, by golden sections.
fn lowest(mut low: f64, mut high: f64, value: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..60 {
        let step = (high - low) * 0.381_966;
        if value(low + step) <= value(high - step) { high -= step } else { low += step }
    }
    (low + high) / 2.0
}
