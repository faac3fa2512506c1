//! SIEVE (Zhang and others, NSDI 2024): one queue, and a hand that moves from old to new, sparing what was hit.

use super::queues::Queues;
use super::{Baseline, Fate};

pub struct Sieve {
    queues: Queues,
    capacity: u64,
    hand: Option<u32>,
}

impl Sieve {
    pub fn new(capacity: u64) -> Self {
        Self { queues: Queues::default(), capacity, hand: None }
    }
}

impl Baseline for Sieve {
    fn reserve(&mut self, requests: usize) -> anyhow::Result<()> {
        self.queues.reserve(requests)
    }

    fn request(&mut self, hash: u64, size: u32) -> Fate {
        if let Some((id, _)) = self.queues.find(hash) {
            self.queues.entry(id).hits = 1;
            return Fate::Hit;
        }
        let Some(room) = self.capacity.checked_sub(size.into()) else { return Fate::PassedBy };
        while self.queues.size(0) > room
            && let Some(id) = self.hand.or(self.queues.oldest(0))
        {
            self.hand = self.queues.newer(id);
            if std::mem::take(&mut self.queues.entry(id).hits) == 0 {
                self.queues.remove(id);
            }
        }
        self.queues.insert(0, hash, size);
        Fate::Stored
    }
}
