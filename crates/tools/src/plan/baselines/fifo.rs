//! First in, first out.

use super::queues::Queues;
use super::{Baseline, Fate};

pub struct Fifo {
    queues: Queues,
    capacity: u64,
}

impl Fifo {
    pub fn new(capacity: u64) -> Self {
        Self { queues: Queues::default(), capacity }
    }
}

impl Baseline for Fifo {
    fn reserve(&mut self, requests: usize) -> anyhow::Result<()> {
        self.queues.reserve(requests)
    }

    fn request(&mut self, hash: u64, size: u32) -> Fate {
        if self.queues.find(hash).is_some() {
            return Fate::Hit;
        }
        self.queues.insert(0, hash, size);
        while self.queues.size(0) > self.capacity {
            self.queues.remove_oldest(0);
        }
        Fate::Stored
    }
}
