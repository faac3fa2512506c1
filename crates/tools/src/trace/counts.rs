//! Counts a trace's objects in bounded memory.

use std::hash::Hasher;

/// Up to this many objects, the count is exact.
const MOST_EXACT: usize = 400_000;
/// Beyond that, between half this many and this many are kept, for a standard error of at most 0.6%.
const MOST_SAMPLED: usize = 56_000;

/// For keys that are hashes already.
#[derive(Default)]
pub struct Unhashed(u64);

impl Hasher for Unhashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are u64")
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

/// No two numbers give the same result.
#[inline]
pub fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    word ^ word >> 32
}

/// A hash waits for so many more while its place is fetched from memory.
const WAITING: usize = 16;

/// A set of hashes that can be prefetched, which the standard one cannot. That one took a seventh of a replay's time.
struct HashSet {
    /// A power of two of them. Zero is a free one.
    places: Vec<u64>,
    len: usize,
}

impl Default for HashSet {
    fn default() -> Self {
        Self { places: vec![0; 1024], len: 0 }
    }
}

impl HashSet {
    #[inline]
    fn home(&self, hash: u64) -> usize {
        hash as usize & (self.places.len() - 1)
    }

    /// Where the hash is, or where it would go.
    #[inline]
    fn place(&self, hash: u64) -> usize {
        let mut at = self.home(hash);
        while self.places[at] != hash && self.places[at] != 0 {
            at = self.home(at as u64 + 1);
        }
        at
    }

    #[inline]
    fn insert(&mut self, hash: u64) {
        let at = self.place(hash);
        self.len += usize::from(std::mem::replace(&mut self.places[at], hash) != hash);
        if self.len * 5 > self.places.len() * 4 {
            *self = self.filtered(self.places.len() * 2, |_| true);
        }
    }

    #[cold]
    fn filtered(&self, places: usize, keeps: impl Fn(u64) -> bool) -> Self {
        let mut set = Self { places: vec![0; places], len: 0 };
        for &hash in self.places.iter().filter(|&&hash| hash != 0 && keeps(hash)) {
            set.insert(hash);
        }
        set
    }
}

/// Adaptive sampling: when the set is full, it keeps only the objects whose hash has one more zero bit.
#[derive(Default)]
pub struct Objects {
    sample: HashSet,
    waiting: [u64; WAITING],
    next_waiting: usize,
    /// These start above the bits that place a hash in the set.
    zero_bits: u64,
    /// Boyer and Moore's vote. The object has at least `lead` requests.
    leader: u64,
    pub lead: u64,
}

impl Objects {
    #[inline]
    pub fn add(&mut self, object: u64) {
        if self.lead == 0 {
            self.leader = object;
        }
        self.lead = if object == self.leader { self.lead + 1 } else { self.lead - 1 };
        let hash = mix(!object).max(1);
        if hash & self.zero_bits == 0 {
            h2c_mem::prefetch(&raw const self.sample.places[self.sample.home(hash)]);
            self.wait(hash);
        }
    }

    /// Adds the hash that has waited longest, and puts this one in its place.
    #[inline]
    fn wait(&mut self, hash: u64) {
        self.next_waiting = (self.next_waiting + 1) % WAITING;
        let hash = std::mem::replace(&mut self.waiting[self.next_waiting], hash);
        if hash != 0 && hash & self.zero_bits == 0 {
            self.sample.insert(hash);
            if self.sample.len > if self.zero_bits == 0 { MOST_EXACT } else { MOST_SAMPLED } {
                self.thin();
            }
        }
    }

    #[cold]
    fn thin(&mut self) {
        while self.sample.len > MOST_SAMPLED {
            self.zero_bits = self.zero_bits << 1 | 1 << 20;
            let places = self.sample.len.next_power_of_two().max(1 << 17);
            self.sample = self.sample.filtered(places, |hash| hash & self.zero_bits == 0);
        }
    }

    /// The number of objects so far, and whether it is an estimate.
    pub fn count(&mut self) -> (u64, bool) {
        for _ in 0..WAITING {
            self.wait(0);
        }
        ((self.sample.len as u64) << self.zero_bits.count_ones(), self.zero_bits != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_objects_are_counted_exactly_and_many_closely() {
        let mut objects = Objects::default();
        for object in (0..MOST_EXACT as u64).chain(0..1000) {
            objects.add(object);
        }
        assert_eq!(objects.count(), (MOST_EXACT as u64, false));
        for object in 0..2_000_000 {
            objects.add(object);
        }
        let (count, is_estimate) = objects.count();
        assert!(is_estimate && count.abs_diff(2_000_000) < 40_000, "{count}");
        assert!(objects.sample.len <= MOST_SAMPLED);
    }
}
