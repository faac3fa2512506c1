//! S3-FIFO (Yang and others, SOSP 2023): a small queue that new segments must prove themselves in, a main queue, and the
//! names of those that failed. As in its authors' simulator, the main queue takes new segments until the cache is first full.

use super::queues::Queues;
use super::{Baseline, Fate};

const SMALL: usize = 0;
const MAIN: usize = 1;
const GHOST: usize = 2;
/// The hits in the small queue that earn a place in the main one.
const HITS_TO_STAY: u8 = 2;
const MAX_HITS: u8 = 3;

pub struct S3Fifo {
    queues: Queues,
    capacity: u64,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        Self { queues: Queues::default(), capacity, has_evicted: false }
    }

    fn small_capacity(&self) -> u64 {
        self.capacity / 10
    }

    fn evict_from_small(&mut self) {
        while let Some(id) = self.queues.oldest(SMALL) {
            if self.queues.entry(id).hits >= HITS_TO_STAY {
                self.queues.move_to(MAIN, id);
                continue;
            }
            self.queues.move_to(GHOST, id);
            while self.queues.size(GHOST) > self.capacity * 9 / 10 {
                self.queues.remove_oldest(GHOST);
            }
            return;
        }
    }

    fn evict_from_main(&mut self) {
        while let Some(id) = self.queues.oldest(MAIN) {
            let Some(hits) = self.queues.entry(id).hits.checked_sub(1) else { return self.queues.remove(id) };
            self.queues.move_to(MAIN, id);
            self.queues.entry(id).hits = hits;
        }
    }
}

impl Baseline for S3Fifo {
    fn reserve(&mut self, requests: usize) -> anyhow::Result<()> {
        self.queues.reserve(requests)
    }

    fn request(&mut self, hash: u64, size: u32) -> Fate {
        let found = self.queues.find(hash);
        match found {
            Some((id, GHOST)) => self.queues.remove(id),
            Some((id, _)) => {
                let entry = self.queues.entry(id);
                entry.hits = MAX_HITS.min(entry.hits + 1);
                return Fate::Hit;
            }
            None => {}
        }
        let Some(room) = self.capacity.checked_sub(size.into()) else { return Fate::PassedBy };
        while self.queues.size(SMALL) + self.queues.size(MAIN) > room {
            self.has_evicted = true;
            let is_main_over = self.queues.size(MAIN) > self.capacity - self.small_capacity();
            if is_main_over || self.queues.size(SMALL) == 0 {
                self.evict_from_main();
            } else {
                self.evict_from_small();
            }
        }
        let is_filling = !self.has_evicted && self.queues.size(SMALL) >= self.small_capacity();
        self.queues.insert(if found.is_some() || is_filling { MAIN } else { SMALL }, hash, size);
        Fate::Stored
    }
}
