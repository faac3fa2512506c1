//! When a segment enters DRAM, when it leaves, and whether it then goes to SSD. The router's store and the planner's
//! both decide here; they differ only in what a segment holds and in how they reach a drive.

use super::Key;
use super::dram::{Dram, Held, MapId};
use super::log::notes;
use crate::admission::counts::Counts;
use crate::admission::{Admission, Candidate, SsdView};

#[derive(Clone, Copy)]
pub struct Limits {
    pub segments: usize,
    pub bytes: usize,
    /// The part of the bytes that other members' segments may keep when DRAM is full.
    pub front_bytes: usize,
}

pub struct Rules {
    admission: Box<dyn Admission>,
    counts_up_to: u8,
    filters_dram: bool,
    pub limits: Limits,
}

impl Rules {
    pub fn new(admission: Box<dyn Admission>, limits: Limits) -> Self {
        Self {
            counts_up_to: admission.counts_up_to(),
            filters_dram: admission.filters_dram(),
            admission,
            limits,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.admission.memory_bytes()
    }

    pub fn filters_dram(&self) -> bool {
        self.filters_dram
    }

    /// Notes a request for a chunk, whether it hit or was fetched. True if its segment may enter DRAM.
    #[inline(always)]
    pub fn note_request(&mut self, key: Key) -> bool {
        !self.filters_dram || self.admission.on_request(key.hash, key.index)
    }

    /// Counts a request for a chunk that is in DRAM, and moves its segment to the head.
    #[inline(always)]
    pub fn count<C: Held>(&self, dram: &mut Dram<C>, id: MapId, index: u8) {
        dram.request(id, index, self.counts_up_to);
    }

    /// For a segment that is about to enter DRAM: the count that it starts with, and what must be evicted first.
    #[inline]
    pub fn prepare_entry<C: Held>(&mut self, dram: &Dram<C>, hash: u64) -> (u8, Option<MapId>) {
        let is_full = dram.segments() >= self.limits.segments;
        (self.admission.on_entering(hash), dram.oldest(self.limits.front_bytes).filter(|_| is_full))
    }

    /// The next to evict, if DRAM is over its bytes or `is_crowded` for another reason. The newest segment stays,
    /// since Interests may be waiting for it.
    #[inline(always)]
    pub fn victim<C: Held>(&self, dram: &Dram<C>, is_crowded: bool) -> Option<MapId> {
        let must_evict = (is_crowded || dram.bytes() > self.limits.bytes) && dram.segments() > 1;
        must_evict.then(|| dram.oldest(self.limits.front_bytes)).flatten()
    }

    /// Whether a segment would go to SSD if it left DRAM now.
    pub fn would_admit(&self, candidate: &Candidate<'_>) -> bool {
        self.admission.admits(candidate)
    }

    /// Whether a segment that is leaving DRAM goes to SSD.
    #[inline]
    pub fn admits(&mut self, candidate: &Candidate<'_>) -> bool {
        let is_admitted = self.admission.admits(candidate);
        if is_admitted {
            self.admission.on_admitted(candidate);
        } else {
            self.admission.on_rejected(candidate);
        }
        is_admitted
    }

    /// Whether a record that a log is about to reclaim is written again.
    #[inline]
    pub fn keeps(&mut self, key: notes::Key) -> bool {
        self.admission.keeps(key.0)
    }

    #[inline]
    pub fn prefetch(&self, key: notes::Key) {
        self.admission.prefetch(key.0);
    }

    pub fn take_counts(&mut self) -> Option<Counts> {
        self.admission.take_counts()
    }
}

pub fn candidate<'a, C: Held>(
    dram: &Dram<C>,
    id: MapId,
    ssd: &'a dyn SsdView,
    is_being_saved: bool,
) -> Candidate<'a> {
    Candidate { segment: dram.hash(id), requests: dram.requests(id), is_being_saved, ssd }
}
