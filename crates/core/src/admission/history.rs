//! Probation that remembers the counts of the segments it has turned away, so that one which returns goes on from there.

use super::names::Names;
use super::{Admission, Candidate};

pub struct History {
    r_min: u8,
    counts: Names<u8>,
}

impl History {
    pub fn new(r_min: u8, names: usize) -> Self {
        Self { r_min, counts: Names::new(names) }
    }
}

impl Admission for History {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        candidate.requests >= self.r_min
    }

    /// The segment's count was taken as it entered DRAM, so it is not in the list.
    fn on_rejected(&mut self, candidate: &Candidate<'_>) {
        if !candidate.is_on_ssd() {
            self.counts.insert(candidate.segment, candidate.requests);
        }
    }

    fn on_entering(&mut self, segment: u64) -> u8 {
        self.counts.take(segment).unwrap_or(0)
    }

    fn counts_up_to(&self) -> u8 {
        self.r_min
    }

    fn memory_bytes(&self) -> usize {
        self.counts.memory_bytes()
    }
}
