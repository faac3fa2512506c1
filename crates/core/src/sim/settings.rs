//! What simulated routers and links are like.

use std::time::Duration;

use super::Router;
use crate::store::StoreConfig;

/// How a simulated router is made.
#[derive(Clone)]
pub struct RouterSettings {
    cache_bytes: usize,
    workers: u32,
}

impl Default for RouterSettings {
    fn default() -> Self {
        Self::new()
    }
}

impl RouterSettings {
    /// One worker, and a cache of 1 MiB.
    pub fn new() -> Self {
        Self { cache_bytes: 1 << 20, workers: 1 }
    }

    /// Sets the size of its DRAM cache. With zero it caches nothing.
    #[must_use]
    pub fn cache_bytes(self, cache_bytes: usize) -> Self {
        Self { cache_bytes, ..self }
    }

    /// Spreads its cache and PIT over so many workers.
    ///
    /// # Panics
    /// Unless that is from 1 to 256.
    #[must_use]
    pub fn workers(self, workers: u32) -> Self {
        assert!((1..=256).contains(&workers), "a router has from 1 to 256 workers, not {workers}");
        Self { workers, ..self }
    }

    pub(super) fn build(&self, seed: u64) -> Router {
        Router::new(self.workers, |config| {
            let share = self.cache_bytes / self.workers as usize;
            config.store = StoreConfig::new(share, config.sharding.segment_chunks, seed);
            config.max_lifetime_ms = 3_600_000;
        })
    }
}

/// A link between two simulated routers. It has no limit on its rate or on the size of a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub(super) delay: Duration,
    loss: f64,
}

impl Link {
    /// A link that takes `delay` each way, to the microsecond, and loses nothing.
    pub fn new(delay: Duration) -> Self {
        Self { delay, loss: 0.0 }
    }

    /// Sets the chance that a frame is lost. With 1.0 the link is cut, and its routers are not told.
    ///
    /// # Panics
    /// Unless that is from 0 to 1.
    #[must_use]
    pub fn loss(self, loss: f64) -> Self {
        assert!((0.0..=1.0).contains(&loss), "a chance is from 0 to 1, not {loss}");
        Self { loss, ..self }
    }

    pub(super) fn loses(self, rng: &mut fastrand::Rng) -> bool {
        self.loss > 0.0 && rng.f64() < self.loss
    }
}
