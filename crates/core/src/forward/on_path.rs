//! Which of the caches on Data's way back keep a copy. `docs/admission.md` describes the rules.
//!
//! Leave-copy-down marks the Data that must *not* be kept. So what comes from a hit, a producer or another kind of
//! forwarder needs no mark, and a hit does no more work.

use h2c_mem::pool::Buf;

use super::Forwarder;
use super::data::Arrival;
use super::draws::Draws;
use crate::cluster::cached::Marks;
use crate::counters::Counter;
use crate::store::Key;
use crate::strategy::Keep;

/// Which of the Data that answers its misses a router caches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum OnPath {
    #[default]
    Everywhere,
    /// Only if it is the first cache below whoever served the Data.
    Down,
    /// Each segment with this chance, from 0 to 1.
    Chance(f64),
}

impl OnPath {
    /// What it takes in each worker.
    pub fn memory_bytes(self, segment_chunks: u32) -> usize {
        if let Self::Chance(_) = self { Draws::memory_bytes(segment_chunks) } else { 0 }
    }
}

/// An [`OnPath`] that leaves some Data out, with what it must remember.
pub(super) enum Filter {
    Down,
    Chance(Box<Draws>),
}

impl Filter {
    pub fn new(rule: OnPath, segment_chunks: u32) -> Option<Self> {
        match rule {
            OnPath::Everywhere => None,
            OnPath::Down => Some(Self::Down),
            OnPath::Chance(chance) => Some(Self::Chance(Box::new(Draws::new(chance, segment_chunks)))),
        }
    }
}

impl Forwarder {
    /// Whether the filter lets Data into the cache. A segment that is there already is always completed or refreshed.
    #[inline(never)]
    pub(super) fn passes_filter(&mut self, key: Key, data: &Buf, marks: Marks) -> bool {
        let is_held = || self.store.holds_segment(key, data.name());
        let (passes, refusal) = match &mut self.filter {
            None => return true,
            Some(Filter::Down) => (!marks.has_passed_cache || is_held(), Counter::KeptAbove),
            Some(Filter::Chance(draws)) => (is_held() || draws.wins(key, &mut self.rng), Counter::NotDrawn),
        };
        self.counters.add(refusal, (!passes).into());
        passes
    }

    /// Data as it goes on downstream. A router that would not serve it again is no cache for it, and nor is a front cache.
    #[inline(always)]
    pub(super) fn leaving(&self, mut arrival: Arrival, keep: Keep) -> Arrival {
        if let Some(Filter::Down) = self.filter {
            arrival.marks.has_passed_cache |=
                keep == Keep::Yes && self.admits && self.serves && self.store.has_capacity();
        }
        arrival
    }
}
