//! Counts a trace's objects in bounded memory.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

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

/// Adaptive sampling: when the set is full, it keeps only the objects whose hash has one more zero bit.
#[derive(Default)]
pub struct Objects {
    sample: HashSet<u64, BuildHasherDefault<Unhashed>>,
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
        let hash = mix(object);
        if hash & self.zero_bits == 0 && self.sample.insert(hash) {
            let most = if self.is_estimate() { MOST_SAMPLED } else { MOST_EXACT };
            if self.sample.len() > most {
                self.thin();
            }
        }
    }

    #[cold]
    fn thin(&mut self) {
        while self.sample.len() > MOST_SAMPLED {
            self.zero_bits = self.zero_bits << 1 | 1 << 20;
            self.sample = self.sample.iter().copied().filter(|hash| hash & self.zero_bits == 0).collect();
        }
    }

    pub fn is_estimate(&self) -> bool {
        self.zero_bits != 0
    }

    pub fn count(&self) -> u64 {
        (self.sample.len() as u64) << self.zero_bits.count_ones()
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
        assert_eq!((objects.count(), objects.is_estimate()), (MOST_EXACT as u64, false));
        for object in 0..2_000_000 {
            objects.add(object);
        }
        assert!(objects.is_estimate() && objects.count().abs_diff(2_000_000) < 40_000, "{}", objects.count());
        assert!(objects.sample.len() <= MOST_SAMPLED);
    }
}
