//! The cache-line hash table behind the store, the PIT and the FIB.
//!
//! It maps a 32-bit hash to indices into the owner's own array. A bucket is one cache line of ten 16-bit tags
//! and ten indices, with overflow chained. Tags collide, so the owner confirms every candidate.
//!
//! The table grows by linear hashing, one bucket split at a time, inside address space reserved at start. So it
//! never pauses to rehash, never allocates, and takes about 12 bytes for each entry that it has held at once.

use super::list::NIL;
use super::prefetch;
use super::region::reserved;

const WAYS: usize = 10;
const ENTRIES_PER_BUCKET: usize = 6;

/// Entries fill a chain from the front: only its last bucket has empty ways, whose tags are zero.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Bucket {
    tags: [u16; WAYS],
    values: [u32; WAYS],
    next: u32,
}

impl Bucket {
    const EMPTY: Self = Self { tags: [0; WAYS], values: [0; WAYS], next: NIL };

    /// A bit for each way that holds `tag`.
    #[inline(always)]
    fn ways_with(&self, tag: u16) -> u32 {
        #[cfg(target_arch = "x86_64")]
        #[allow(unsafe_code)]
        // SAFETY: every x86-64 has SSE2, and both loads lie within this aligned 64-byte bucket.
        unsafe {
            use std::arch::x86_64::*;
            let (line, tag) = (std::ptr::from_ref(self).cast::<__m128i>(), _mm_set1_epi16(tag as i16));
            let (low, high) = (_mm_cmpeq_epi16(*line, tag), _mm_cmpeq_epi16(*line.add(1), tag));
            _mm_movemask_epi8(_mm_packs_epi16(low, high)) as u32 & ((1 << WAYS) - 1)
        }
        #[cfg(not(target_arch = "x86_64"))]
        (0..WAYS).fold(0, |ways, way| ways | u32::from(self.tags[way] == tag) << way)
    }

    #[inline]
    fn len(&self) -> usize {
        (self.ways_with(0) | 1 << WAYS).trailing_zeros() as usize
    }
}

/// A bucket: the first of a chain, or an overflow one.
#[derive(Clone, Copy, PartialEq)]
enum At {
    Home(usize),
    Overflow(u32),
}

pub struct Table {
    homes: Vec<Bucket>,
    overflow: Vec<Bucket>,
    free_overflow: u32,
    /// One less than the smallest power of two that covers `homes`.
    mask: usize,
    len: usize,
}

#[inline(always)]
fn tag_of(hash: u32) -> u16 {
    ((hash >> 16) as u16).max(1)
}

impl Table {
    /// The owner keeps the table within `limit` entries.
    pub fn new(limit: usize, huge: bool) -> Self {
        let mut homes = reserved(limit / ENTRIES_PER_BUCKET + 2, huge);
        homes.push(Bucket::EMPTY);
        Self { homes, overflow: reserved(limit / WAYS + 2, huge), free_overflow: NIL, mask: 0, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory_bytes(&self) -> usize {
        (self.homes.len() + self.overflow.len()) * size_of::<Bucket>()
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        let index = hash as usize & self.mask;
        if index < self.homes.len() { index } else { index & (self.mask >> 1) }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        prefetch(self.homes.as_ptr().wrapping_add(self.home(hash)));
    }

    /// The first entry that may have `hash` and that `accept` confirms.
    #[inline(always)]
    pub fn find(&self, hash: u32, mut accept: impl FnMut(u32) -> bool) -> Option<u32> {
        let mut bucket = &self.homes[self.home(hash)];
        loop {
            let mut ways = bucket.ways_with(tag_of(hash));
            while ways != 0 {
                let value = bucket.values[ways.trailing_zeros() as usize];
                if accept(value) {
                    return Some(value);
                }
                ways &= ways - 1;
            }
            bucket = self.overflow.get(bucket.next as usize)?;
        }
    }

    /// `hash_of` gives the hash of any entry, this one included, for when a bucket splits.
    #[inline]
    pub fn insert(&mut self, hash: u32, value: u32, hash_of: impl Fn(u32) -> u32) {
        self.append(hash, value);
        self.len += 1;
        if self.len > self.homes.len() * ENTRIES_PER_BUCKET {
            self.split(hash_of);
        }
    }

    /// The entry must be present.
    #[inline(always)]
    pub fn remove(&mut self, hash: u32, value: u32) {
        self.len -= 1;
        let home = self.home(hash);
        let bucket = &mut self.homes[home];
        let way = bucket.ways_with(tag_of(hash)).trailing_zeros() as usize;
        if bucket.next != NIL || bucket.values.get(way) != Some(&value) {
            return self.remove_from_chain(hash, value);
        }
        let last = bucket.len() - 1;
        (bucket.tags[way], bucket.values[way]) = (bucket.tags[last], bucket.values[last]);
        bucket.tags[last] = 0;
    }

    #[inline(never)]
    fn remove_from_chain(&mut self, hash: u32, value: u32) {
        let (mut at, mut before, mut hole) = (At::Home(self.home(hash)), None, None);
        loop {
            let bucket = self.bucket(at);
            let mut ways = bucket.ways_with(tag_of(hash));
            while ways != 0 && hole.is_none() {
                let way = ways.trailing_zeros() as usize;
                hole = (bucket.values[way] == value).then_some((at, way));
                ways &= ways - 1;
            }
            if bucket.next == NIL {
                break;
            }
            (at, before) = (At::Overflow(bucket.next), Some(at));
        }
        let (hole, way) = hole.expect("the owner removes only what it inserted");
        let last = self.bucket(at);
        let last_way = last.len() - 1;
        let moved = (last.tags[last_way], last.values[last_way]);
        let target = self.bucket(hole);
        (target.tags[way], target.values[way]) = moved;
        self.bucket(at).tags[last_way] = 0;
        if let (0, At::Overflow(emptied), Some(before)) = (last_way, at, before) {
            self.bucket(before).next = NIL;
            self.release(emptied);
        }
    }

    #[inline(always)]
    fn bucket(&mut self, at: At) -> &mut Bucket {
        match at {
            At::Home(index) => &mut self.homes[index],
            At::Overflow(index) => &mut self.overflow[index as usize],
        }
    }

    #[inline]
    fn append(&mut self, hash: u32, value: u32) {
        let mut at = At::Home(self.home(hash));
        loop {
            let bucket = self.bucket(at);
            let way = bucket.len();
            if way < WAYS {
                (bucket.tags[way], bucket.values[way]) = (tag_of(hash), value);
                return;
            }
            let mut next = bucket.next;
            if next == NIL {
                next = self.take_overflow();
                self.bucket(at).next = next;
            }
            at = At::Overflow(next);
        }
    }

    fn take_overflow(&mut self) -> u32 {
        let index = self.free_overflow;
        match self.overflow.get_mut(index as usize) {
            Some(bucket) => {
                self.free_overflow = std::mem::replace(bucket, Bucket::EMPTY).next;
                index
            }
            None => {
                self.overflow.push(Bucket::EMPTY);
                self.overflow.len() as u32 - 1
            }
        }
    }

    fn release(&mut self, index: u32) {
        self.overflow[index as usize].next = std::mem::replace(&mut self.free_overflow, index);
    }

    #[cold]
    fn split(&mut self, hash_of: impl Fn(u32) -> u32) {
        let added = self.homes.len();
        if added > self.mask {
            self.mask = self.mask * 2 + 1;
        }
        self.homes.push(Bucket::EMPTY);
        let mut bucket = std::mem::replace(&mut self.homes[added & (self.mask >> 1)], Bucket::EMPTY);
        loop {
            for &value in &bucket.values[..bucket.len()] {
                self.append(hash_of(value), value);
            }
            let next = bucket.next;
            let Some(&following) = self.overflow.get(next as usize) else { return };
            bucket = following;
            self.release(next);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_exactly_what_was_inserted_even_when_hashes_collide() {
        for mask in [u32::MAX, 0x0001_0003, 0] {
            let mut rng = fastrand::Rng::with_seed(mask.into());
            let hashes: Vec<u32> = (0..2000).map(|_| rng.u32(..) & mask).collect();
            let mut present = vec![false; hashes.len()];
            let mut table = Table::new(hashes.len(), false);
            let reserved = (table.homes.capacity(), table.overflow.capacity());
            for step in 0..50_000 {
                let id = rng.usize(..hashes.len());
                let found = table.find(hashes[id], |value| value as usize == id);
                assert_eq!(found.is_some(), present[id]);
                if !present[id] {
                    table.insert(hashes[id], id as u32, |value| hashes[value as usize]);
                    present[id] = true;
                } else if step > 25_000 {
                    table.remove(hashes[id], id as u32);
                    present[id] = false;
                }
            }
            assert_eq!(table.len(), present.iter().filter(|&&present| present).count());
            assert_eq!((table.homes.capacity(), table.overflow.capacity()), reserved);
        }
    }
}
