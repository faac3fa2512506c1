//! How unevenly hashing spreads requests over workers or members.

use super::popularity::{Popularity, integral};

impl Popularity {
    /// The standard deviation of a shard's load over its mean, when each item's `segments` are hashed apart.
    pub fn imbalance(&self, shards: f64, segments: f64) -> f64 {
        let load = self.sum(|_, rate| rate).max(f64::MIN_POSITIVE);
        ((shards - 1.0) * self.sum(|_, rate| rate * rate) / segments).sqrt() / load
    }
}

/// The share of a Zipf catalogue that an ideal front cache should hold, to leave the least imbalance behind it.
pub fn best_front_share(alpha: f64) -> f64 {
    let imbalance = |share: f64| integral(share, 1.0, 2.0 * alpha).sqrt() / integral(share, 1.0, alpha);
    super::lowest(1e-12, 0.99, imbalance)
}
