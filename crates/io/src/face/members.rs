//! Who sent each frame that came to a group's address. They share one face, but each numbers its own fragments.

use arrayvec::ArrayVec;
use h2c_core::forward::MAX_BURST;

use super::address::Peer;

/// For one burst: where each such frame is in memory, and a hash of its sender.
#[derive(Default)]
pub struct Members(ArrayVec<(usize, u64), MAX_BURST>);

impl Members {
    pub fn note(&mut self, frame: &[u8], sender: Peer) {
        let _ = self.0.try_push((frame.as_ptr().addr(), sender.hash(0)));
    }

    /// What to add to the frame's sequence number to keep it apart from other senders'.
    pub fn offset_of(&self, frame: &[u8]) -> u64 {
        self.0.iter().find(|noted| noted.0 == frame.as_ptr().addr()).map_or(0, |noted| noted.1)
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.0.clear();
    }
}
