//! One simulated cache of equal objects, under any [`Policy`].
//!
//! A request and its Data are separate steps, since the network's strategy decides who may keep the Data. Except
//! under the `h2c` policy, memory grows as the cache fills.

mod array;
mod lru;
mod queues;
mod ranked;
mod slots;
#[cfg(test)]
mod tests;
mod two_tiers;

use self::array::Array;
use self::lru::Lru;
use self::queues::{KLru, QLru, Slru, TwoQ};
pub use self::ranked::Arrivals;
use self::ranked::{Ranked, Rule};
use self::two_tiers::TwoTiers;
use crate::policy::Policy;

/// The methods are those of [`Store`].
pub trait Replacement {
    fn holds(&self, object: u64) -> bool;

    fn ask(&mut self, object: u64, now: u64) -> bool;

    fn keep(&mut self, object: u64, now: u64);

    fn history_bytes(&self) -> usize {
        0
    }

    fn corrected_future(&mut self) -> Option<(Arrivals, bool)> {
        None
    }
}

/// LRU is the usual policy, and is spared the indirect call.
pub enum Store {
    Lru(Lru),
    Other(Box<dyn Replacement>),
}

impl Store {
    /// `cache` is at least one. All policies but `h2c` take the two tiers as one. Only MIN reads `future`.
    pub fn new(policy: Policy, cache: u32, ssd: u32, seed: u64, future: Arrivals) -> Self {
        let (capacity, rng) = (cache as usize + ssd as usize, fastrand::Rng::with_seed(seed));
        Self::Other(match policy {
            Policy::Lru => return Self::Lru(Lru::new(capacity)),
            Policy::Fifo => Box::new(Array::new(capacity, array::Rule::Fifo)),
            Policy::Random => Box::new(Array::new(capacity, array::Rule::Random(rng))),
            Policy::Clock => Box::new(Array::new(capacity, array::Rule::Clock(Vec::new()))),
            Policy::Climb => Box::new(Array::new(capacity, array::Rule::Climb)),
            Policy::QLru(chance) => Box::new(QLru { lru: Lru::new(capacity), chance, rng }),
            Policy::Slru(segments) => Box::new(Slru::new(capacity, segments.into())),
            Policy::TwoQ => Box::new(TwoQ::new(capacity)),
            Policy::KLru { stages, names } => Box::new(KLru::new(capacity, stages, names)),
            Policy::LruK(k) => Box::new(Ranked::new(capacity, Rule::LruK(k.into(), Default::default()))),
            Policy::PerfectLfu => Box::new(Ranked::new(capacity, Rule::PerfectLfu(Default::default()))),
            Policy::InCacheLfu => Box::new(Ranked::new(capacity, Rule::InCacheLfu)),
            Policy::Min => Box::new(Ranked::new(capacity, Rule::Min { future, seen: Vec::new() })),
            Policy::H2c => Box::new(TwoTiers::new(cache as usize, ssd, seed)),
        })
    }

    /// Changes nothing.
    pub fn holds(&self, object: u64) -> bool {
        match self {
            Self::Lru(lru) => lru.holds(object),
            Self::Other(other) => other.holds(object),
        }
    }

    /// A request. True for a hit.
    #[inline(always)]
    pub fn ask(&mut self, object: u64, now: u64) -> bool {
        match self {
            Self::Lru(lru) => lru.touch(object),
            Self::Other(other) => other.ask(object, now),
        }
    }

    /// The Data of the latest request, which missed. The policy may refuse it.
    #[inline(always)]
    pub fn keep(&mut self, object: u64, now: u64) {
        match self {
            Self::Lru(lru) => _ = lru.insert(object),
            Self::Other(other) => other.keep(object, now),
        }
    }

    /// Data that this cache may not have been asked for. If it lacks the object, that counts as a request too.
    pub fn offer(&mut self, object: u64, now: u64) {
        if !self.holds(object) {
            self.ask(object, now);
            self.keep(object, now);
        }
    }

    /// Roughly the memory that grows with the requests, and not with the cache.
    pub fn history_bytes(&self) -> usize {
        match self {
            Self::Lru(_) => 0,
            Self::Other(other) => other.history_bytes(),
        }
    }

    /// For MIN, after a run: the requests that really came, and whether they were those that it was promised.
    pub fn corrected_future(&mut self) -> Option<(Arrivals, bool)> {
        match self {
            Self::Lru(_) => None,
            Self::Other(other) => other.corrected_future(),
        }
    }
}
