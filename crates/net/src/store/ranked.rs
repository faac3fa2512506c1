//! The policies that evict the object of lowest rank: the two LFUs, LRU/k and Belady's MIN.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::Replacement;

/// The second number settles ties.
type Rank = (u64, u64);

/// The requests that reach one cache, each with its time.
pub type Arrivals = Vec<(u64, u64)>;

pub enum Rule {
    InCacheLfu,
    /// The count of every object ever asked for.
    PerfectLfu(HashMap<u64, u64>),
    /// The latest k times of every object ever asked for, oldest first, each one more than it was.
    LruK(usize, HashMap<u64, Vec<u64>>),
    /// `future` has each request's object and then its time, in order. `seen` collects the next pass's future.
    Min {
        future: Arrivals,
        seen: Arrivals,
    },
}

pub struct Ranked {
    ranks: HashMap<u64, Rank>,
    order: BTreeSet<(Rank, u64)>,
    capacity: usize,
    rule: Rule,
    /// Of the object that was asked for last.
    latest: Rank,
}

impl Ranked {
    pub fn new(capacity: usize, rule: Rule) -> Self {
        Self { ranks: HashMap::new(), order: BTreeSet::new(), capacity, rule, latest: (0, 0) }
    }

    fn note_request(&mut self, object: u64, now: u64) -> Rank {
        let first = match &mut self.rule {
            Rule::InCacheLfu => self.ranks.get(&object).map_or(1, |rank| rank.0 + 1),
            Rule::PerfectLfu(counts) => *counts.entry(object).and_modify(|count| *count += 1).or_insert(1),
            Rule::LruK(k, times) => {
                let times = times.entry(object).or_insert_with(|| vec![0; *k]);
                times[0] = now + 1;
                times.rotate_left(1);
                times[0]
            }
            Rule::Min { future, seen } => {
                seen.push((object, now));
                let next = future.get(future.partition_point(|&request| request <= (object, now)));
                next.filter(|next| next.0 == object).map_or(0, |next| u64::MAX - next.1)
            }
        };
        (first, now)
    }

    fn set_rank(&mut self, object: u64, rank: Rank) {
        if let Some(old) = self.ranks.insert(object, rank) {
            self.order.remove(&(old, object));
        }
        self.order.insert((rank, object));
    }
}

impl Replacement for Ranked {
    fn holds(&self, object: u64) -> bool {
        self.ranks.contains_key(&object)
    }

    fn ask(&mut self, object: u64, now: u64) -> bool {
        self.latest = self.note_request(object, now);
        let is_held = self.holds(object);
        if is_held {
            self.set_rank(object, self.latest);
        }
        is_held
    }

    fn keep(&mut self, object: u64, _now: u64) {
        if let Some(&(lowest, victim)) = self.order.first().filter(|_| self.ranks.len() == self.capacity) {
            if matches!(self.rule, Rule::PerfectLfu(_) | Rule::Min { .. }) && self.latest.0 <= lowest.0 {
                return;
            }
            self.order.pop_first();
            self.ranks.remove(&victim);
        }
        self.set_rank(object, self.latest);
    }

    fn history_bytes(&self) -> usize {
        match &self.rule {
            Rule::InCacheLfu => 0,
            Rule::PerfectLfu(counts) => counts.allocation_size(),
            Rule::LruK(k, times) => times.allocation_size() + times.len() * (k + 2) * size_of::<u64>(),
            // This pass's requests will be kept beside the next one's.
            Rule::Min { seen, .. } => 2 * size_of_val(&seen[..]),
        }
    }

    fn corrected_future(&mut self) -> Option<(Arrivals, bool)> {
        let Rule::Min { future, seen } = &mut self.rule else { return None };
        seen.sort_unstable();
        let was_right = seen == future;
        Some((std::mem::take(seen), was_right))
    }
}
