//! The counts of the segments that probation has turned away, so that one which returns goes on from there.

use super::names::Names;

pub struct History(Names<u8>);

impl History {
    pub fn new(names: usize) -> Self {
        Self(Names::new(names))
    }

    /// The segment was recalled as it entered DRAM, so it is not in the list.
    pub fn remember(&mut self, hash: u64, requests: u8) {
        self.0.insert(hash, requests);
    }

    pub fn recall(&mut self, hash: u64) -> u8 {
        self.0.take(hash).unwrap_or(0)
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}
