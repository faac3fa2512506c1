//! Objects in numbered slots with no gaps, found by a hash table. The policies order the slots.
//!
//! Most requests replace an object in several caches, and with `hashbrown` that took over half of a run's time. Here
//! each bucket has a chain that is linked both ways, so a replacement needs no search and no branch.

/// Small tables are sparser, which makes the end of a lookup easier to predict.
const SMALL_TABLE: usize = 1 << 15;
const FIBONACCI: u64 = 0x9e37_79b9_7f4a_7c15;

/// An entry's number is one more than its slot. Entry 0 ends every chain, and links to nothing.
pub struct Slots {
    /// By entry.
    objects: Vec<u64>,
    /// The first entry of each bucket, and then by entry, the next one.
    links: Vec<u32>,
    /// By entry: the place in `links` that leads to it.
    back: Vec<u32>,
    bucket_bits: u32,
}

impl Default for Slots {
    fn default() -> Self {
        Self { objects: vec![0], links: vec![0; 3], back: vec![0], bucket_bits: 1 }
    }
}

impl Slots {
    #[inline]
    pub fn len(&self) -> usize {
        self.objects.len() - 1
    }

    #[inline]
    pub fn find(&self, object: u64) -> Option<u32> {
        let mut entry = self.links[self.bucket(object)] as usize;
        loop {
            if self.objects[entry] == object {
                return (entry as u32).checked_sub(1);
            }
            entry = self.links[self.link_after(entry)] as usize;
            if entry == 0 {
                return None;
            }
        }
    }

    /// Takes an object that is not here, and gives its slot.
    pub fn push(&mut self, object: u64) -> u32 {
        let entry = self.objects.len();
        self.objects.push(object);
        self.back.push(0);
        self.links.push(0);
        let buckets = (entry * 2).max((entry * 8).min(SMALL_TABLE)).next_power_of_two();
        if buckets > 1 << self.bucket_bits {
            (self.bucket_bits, self.links) = (buckets.ilog2(), vec![0; buckets + entry + 1]);
            (1..entry).for_each(|earlier| self.link(earlier));
        }
        self.link(entry);
        entry as u32 - 1
    }

    /// Takes an object that is not here, and gives the one that had the slot.
    #[inline]
    pub fn replace(&mut self, slot: u32, object: u64) -> u64 {
        let entry = slot as usize + 1;
        self.unlink(entry);
        let old = std::mem::replace(&mut self.objects[entry], object);
        self.link(entry);
        old
    }

    /// The slots must differ.
    pub fn swap(&mut self, a: u32, b: u32) {
        let entries = [a, b].map(|slot| slot as usize + 1);
        entries.into_iter().for_each(|entry| self.unlink(entry));
        self.objects.swap(entries[0], entries[1]);
        entries.into_iter().for_each(|entry| self.link(entry));
    }

    /// The object in the last slot moves to this one.
    pub fn swap_remove(&mut self, slot: u32) -> u64 {
        self.unlink(self.len());
        self.links.pop();
        self.back.pop();
        let moved = self.objects.pop().expect("a slot is in use");
        if slot as usize == self.len() { moved } else { self.replace(slot, moved) }
    }

    #[inline]
    fn bucket(&self, object: u64) -> usize {
        ((object ^ object >> 32).wrapping_mul(FIBONACCI) >> (64 - self.bucket_bits)) as usize
    }

    #[inline]
    fn link_after(&self, entry: usize) -> usize {
        (1 << self.bucket_bits) + entry
    }

    #[inline]
    fn link(&mut self, entry: usize) {
        let (bucket, after) = (self.bucket(self.objects[entry]), self.link_after(entry));
        let first = std::mem::replace(&mut self.links[bucket], entry as u32);
        self.links[after] = first;
        self.back[first as usize] = after as u32;
        self.back[entry] = bucket as u32;
    }

    #[inline]
    fn unlink(&mut self, entry: usize) {
        let (before, next) = (self.back[entry], self.links[self.link_after(entry)]);
        self.links[before as usize] = next;
        self.back[next as usize] = before;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_plain_list_has_even_in_long_chains() {
        let (mut slots, mut list, mut rng) = (Slots::default(), Vec::new(), fastrand::Rng::with_seed(1));
        // These share a bucket in any table of up to 512.
        let crowded = (1..).filter(|&object: &u64| object.wrapping_mul(FIBONACCI) >> 55 == 0);
        let objects: Vec<_> = [0, u64::MAX].into_iter().chain(crowded.take(20)).chain(1..20).collect();
        for _ in 0..20_000 {
            let (object, slot) = (objects[rng.usize(..objects.len())], rng.usize(..list.len().max(1)));
            match list.iter().position(|&other| other == object) {
                None if list.is_empty() || rng.bool() => {
                    assert_eq!(slots.push(object) as usize, list.len());
                    list.push(object);
                }
                None => {
                    assert_eq!(slots.replace(slot as u32, object), std::mem::replace(&mut list[slot], object))
                }
                Some(own) if own != slot && rng.bool() => {
                    slots.swap(own as u32, slot as u32);
                    list.swap(own, slot);
                }
                Some(own) => assert_eq!(slots.swap_remove(own as u32), list.swap_remove(own)),
            }
            for &object in &objects {
                assert_eq!(
                    slots.find(object).map(|slot| slot as usize),
                    list.iter().position(|&other| other == object)
                );
            }
        }
    }
}
