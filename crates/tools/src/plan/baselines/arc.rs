//! ARC (Megiddo and Modha, FAST 2003): an LRU queue of segments seen once and one of those seen again. Each has the
//! names that it evicted behind it, and a request for such a name moves the border between the two.
//!
//! The paper's pages are equal. Here a queue's length is the sum of its sizes, and the border moves in steps of the
//! requested segment's size, so equal sizes give the paper's result in any unit.

use super::queues::Queues;
use super::{Baseline, Fate};

/// The paper's T1, T2, B1 and B2.
const ONCE: usize = 0;
const AGAIN: usize = 1;
const ONCE_GHOST: usize = 2;
const AGAIN_GHOST: usize = 3;

pub struct AdaptiveReplacement {
    queues: Queues,
    capacity: u64,
    /// The paper's p: the size that [`ONCE`] should have.
    target: f64,
}

impl AdaptiveReplacement {
    pub fn new(capacity: u64) -> Self {
        Self { queues: Queues::default(), capacity, target: 0.0 }
    }

    fn size(&self, queues: &[usize]) -> u64 {
        queues.iter().map(|&queue| self.queues.size(queue)).sum()
    }

    fn adapt(&mut self, ghost: usize, size: u32) {
        let (other, sign) = if ghost == ONCE_GHOST { (AGAIN_GHOST, 1.0) } else { (ONCE_GHOST, -1.0) };
        let steps = (self.queues.size(other) as f64 / self.queues.size(ghost) as f64).max(1.0);
        self.target = (self.target + sign * steps * f64::from(size)).clamp(0.0, self.capacity as f64);
    }

    /// Evicts until no more than `room` is held.
    fn replace(&mut self, room: u64, favours_again: bool) {
        while self.size(&[ONCE, AGAIN]) > room {
            let once = self.queues.size(ONCE) as f64;
            let is_over = once > self.target || (once == self.target && favours_again);
            match (self.queues.oldest(ONCE), self.queues.oldest(AGAIN)) {
                (Some(id), again) if is_over || again.is_none() => self.queues.move_to(ONCE_GHOST, id),
                (_, again) => self.queues.move_to(AGAIN_GHOST, again.expect("something is held")),
            }
        }
    }
}

impl Baseline for AdaptiveReplacement {
    fn reserve(&mut self, requests: usize) -> anyhow::Result<()> {
        self.queues.reserve(requests)
    }

    fn request(&mut self, hash: u64, size: u32) -> Fate {
        let found = self.queues.find(hash);
        if let Some((id, ONCE | AGAIN)) = found {
            self.queues.move_to(AGAIN, id);
            return Fate::Hit;
        }
        let Some(room) = self.capacity.checked_sub(size.into()) else { return Fate::PassedBy };
        if let Some((id, ghost)) = found {
            self.adapt(ghost, size);
            self.queues.remove(id);
            self.replace(room, ghost == AGAIN_GHOST);
            self.queues.insert(AGAIN, hash, size);
            return Fate::Stored;
        }
        while self.size(&[ONCE, ONCE_GHOST]) > room {
            if !self.queues.remove_oldest(ONCE_GHOST) {
                self.queues.remove_oldest(ONCE);
            }
        }
        while self.size(&[ONCE, AGAIN, ONCE_GHOST, AGAIN_GHOST]) > self.capacity + room
            && self.queues.remove_oldest(AGAIN_GHOST)
        {}
        self.replace(room, false);
        self.queues.insert(ONCE, hash, size);
        Fate::Stored
    }
}
