//! One-tier caches to compare with. Plain LRU needs nothing here: it is the router's DRAM with no SSD.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

pub struct Fifo {
    held: HashSet<u64>,
    queue: VecDeque<(u64, u32)>,
    room: i64,
}

impl Fifo {
    pub fn new(capacity: u64) -> Self {
        Self { held: HashSet::new(), queue: VecDeque::new(), room: capacity as i64 }
    }

    /// True for a hit.
    pub fn request(&mut self, hash: u64, size: u32) -> bool {
        if !self.held.insert(hash) {
            return true;
        }
        self.queue.push_back((hash, size));
        self.room -= i64::from(size);
        while let Some((oldest, size)) = (self.room < 0).then(|| self.queue.pop_front()).flatten() {
            self.held.remove(&oldest);
            self.room += i64::from(size);
        }
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Hit,
    Stored,
    /// It is needed later than anything held.
    PassedBy,
}

/// Belady's rule: evict what is needed furthest ahead, even if that is the newcomer. It is the optimum when sizes
/// are equal. Each request is a hash and a size.
pub fn belady(requests: &[(u64, u32)], capacity: u64, mut report: impl FnMut(usize, Fate)) {
    let (mut seen_at, mut next) = (HashMap::new(), vec![None; requests.len()]);
    for (at, request) in requests.iter().enumerate().rev() {
        next[at] = seen_at.insert(request.0, at).and_then(std::num::NonZero::new);
    }
    // What is held is known by when it is next needed.
    let (mut held, mut used) = (BTreeSet::new(), 0);
    let size = |at: usize| u64::from(requests[at].1);
    for (at, next) in next.into_iter().map(|next| next.map(usize::from)).enumerate() {
        let is_hit = held.remove(&at);
        used = used + next.map_or(0, size) - if is_hit { size(at) } else { 0 };
        held.extend(next);
        while let Some(furthest) = (used > capacity).then(|| held.pop_last()).flatten() {
            used -= size(furthest);
        }
        let is_stored = next.is_some_and(|next| held.contains(&next));
        report(
            at,
            if is_hit {
                Fate::Hit
            } else if is_stored {
                Fate::Stored
            } else {
                Fate::PassedBy
            },
        );
    }
}
