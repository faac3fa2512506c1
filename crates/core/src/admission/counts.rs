//! A count for each of many segments, in four bytes each. All counts fade together, with no pass over them.
//!
//! An entry is a 16-bit tag and a *score*: the time of its last change plus the logarithm of its count then. Time is
//! in steps, and a count halves in [`STEPS_PER_HALVING`] of them. A bucket has four entries, and the lowest gives way.
//!
//! Each stripe has buckets of its own, so the counts can be dealt to another number of workers. The table grows one
//! bucket at a time, by moving out the entries that have one more bit of their tag set.

mod saved;

use std::hint::select_unpredictable;
use std::ops::Range;

use h2c_mem::region::reserved;

pub use self::saved::{Saved, save};
use crate::store::log::notes::Key;

pub const STEPS_PER_HALVING: f64 = 64.0;
const WAYS: usize = 4;
/// Beyond these, a count is as good as zero, and as high as it goes.
const LEVELS: Range<i16> = -384..512;
/// Each doubling takes a bit from the tags.
const MAX_DOUBLINGS: u32 = 6;

/// The logarithm of a count, in steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(i16);

impl Level {
    const ZERO: Self = Self(LEVELS.start);

    pub fn of(count: f64) -> Self {
        Self(((count.log2() * STEPS_PER_HALVING).round() as i16).clamp(LEVELS.start, LEVELS.end - 1))
    }

    fn count(self) -> f64 {
        if self == Self::ZERO { 0.0 } else { (f64::from(self.0) / STEPS_PER_HALVING).exp2() }
    }

    fn index(self) -> usize {
        (self.0 - LEVELS.start) as usize
    }
}

/// A tag of zero marks a free entry.
#[derive(Clone, Copy, Default)]
struct Entry {
    tag: u16,
    score: u16,
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Bucket([Entry; WAYS]);

pub struct Counts {
    buckets: Vec<Bucket>,
    max_buckets: usize,
    /// Before any growth.
    buckets_per_stripe: usize,
    /// The whole doublings so far.
    doublings: u32,
    stripes: Range<u32>,
    seed: u64,
    /// In steps. It wraps, like the scores.
    now: u16,
    /// By level: its count, and the level of that count plus one.
    by_level: Box<[(f32, Level)]>,
}

impl Counts {
    pub const BYTES_PER_NAME: usize = size_of::<Entry>();

    /// The most that a table of `names` may grow to. It bounds the address space that is reserved.
    pub fn most_names(names: usize) -> usize {
        (names << MAX_DOUBLINGS).min((names * 8).max(1 << 26))
    }

    /// For the keys of `stripes`, of 256. It has room for `names`, and can grow to `most_names`.
    pub fn new(names: usize, most_names: usize, stripes: Range<u32>, seed: u64) -> Self {
        let buckets_per_stripe = names.div_ceil(WAYS * stripes.len()).max(1);
        let len = buckets_per_stripe * stripes.len();
        let max_buckets = (most_names / WAYS).clamp(len, len << MAX_DOUBLINGS);
        let mut buckets = reserved(max_buckets, true);
        buckets.resize(len, Bucket::default());
        let describe = |level: Level| (level.count() as f32, Level::of(level.count() + 1.0));
        let by_level = LEVELS.map(Level).map(describe).collect();
        Self { buckets, max_buckets, buckets_per_stripe, doublings: 0, stripes, seed, now: 0, by_level }
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&self.buckets[..])
    }

    fn first_len(&self) -> usize {
        self.buckets_per_stripe * self.stripes.len()
    }

    /// A key's bucket before any growth, and its tag. Peers can choose keys, so both depend on the seed.
    #[inline]
    fn locate(&self, key: u64) -> (usize, u16) {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&key.to_le_bytes(), self.seed);
        let stripe = u32::from(Key(key).stripe()).clamp(self.stripes.start, self.stripes.end - 1);
        let in_stripe = ((hash >> 32) * self.buckets_per_stripe as u64) >> 32;
        let first = (stripe - self.stripes.start) as usize * self.buckets_per_stripe + in_stripe as usize;
        (first, (hash as u16).max(1))
    }

    #[inline]
    fn bucket_of(&self, first: usize, tag: u16) -> usize {
        let after = |doublings: u32| first + self.first_len() * (usize::from(tag) & ((1 << doublings) - 1));
        Some(after(self.doublings + 1)).filter(|&at| at < self.buckets.len()).unwrap_or(after(self.doublings))
    }

    /// A score so old that the time has wrapped past it looks too high, and counts as zero too.
    #[inline]
    fn level(&self, entry: Entry) -> Level {
        let level = entry.score.wrapping_sub(self.now) as i16;
        select_unpredictable((entry.tag != 0) & LEVELS.contains(&level), Level(level), Level::ZERO)
    }

    #[inline]
    fn level_at(&self, first: usize, tag: u16) -> Level {
        // Which entry it is cannot be predicted, so this has no branch.
        let level = |entry: Entry| select_unpredictable(entry.tag == tag, self.level(entry), Level::ZERO);
        self.buckets[self.bucket_of(first, tag)].0.map(level).into_iter().fold(Level::ZERO, Level::max)
    }

    #[inline]
    pub fn prefetch(&self, key: u64) {
        let (first, tag) = self.locate(key);
        h2c_mem::prefetch(&raw const self.buckets[self.bucket_of(first, tag)]);
    }

    #[inline]
    pub fn count(&self, key: u64) -> f32 {
        let (first, tag) = self.locate(key);
        self.by_level[self.level_at(first, tag).index()].0
    }

    #[inline]
    pub fn add_one(&mut self, key: u64) {
        let (first, tag) = self.locate(key);
        self.set(first, tag, self.by_level[self.level_at(first, tag).index()].1);
    }

    #[inline]
    fn set(&mut self, first: usize, tag: u16, level: Level) {
        let at = self.bucket_of(first, tag);
        // Its own entry ranks first, and then the lowest. The way is in the last two bits.
        let rank = |(way, entry): (usize, Entry)| {
            select_unpredictable(entry.tag == tag, 0, self.level(entry).index() + 1) * WAYS + way
        };
        let way = self.buckets[at].0.into_iter().enumerate().map(rank).fold(usize::MAX, usize::min) % WAYS;
        self.buckets[at].0[way] = Entry { tag, score: self.now.wrapping_add_signed(level.0) };
    }

    pub fn advance(&mut self, steps: u16) {
        self.now = self.now.wrapping_add(steps);
    }

    /// Adds one bucket, if it has room for fewer than `names` and may grow. True if it did.
    #[inline]
    pub fn grow_towards(&mut self, names: usize) -> bool {
        let len = self.buckets.len();
        if len * WAYS >= names || len == self.max_buckets {
            return false;
        }
        let (bit, round_len) = (1 << self.doublings, self.first_len() << self.doublings);
        let mut moved = Bucket::default();
        for (old, new) in self.buckets[len - round_len].0.iter_mut().zip(&mut moved.0) {
            if old.tag & bit != 0 {
                *new = std::mem::take(old);
            }
        }
        self.buckets.push(moved);
        self.doublings += u32::from(len + 1 == 2 * round_len);
        true
    }
}

#[cfg(test)]
mod tests;
