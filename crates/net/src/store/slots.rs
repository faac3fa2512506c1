//! Objects in numbered slots with no gaps, found by a hash table. The policies order the slots.

use hashbrown::HashTable;

use crate::demand::mix;

#[derive(Default)]
pub struct Slots {
    objects: Vec<u64>,
    table: HashTable<u32>,
}

impl Slots {
    pub fn len(&self) -> usize {
        self.objects.len()
    }

    #[inline]
    pub fn find(&self, object: u64) -> Option<u32> {
        self.table.find(mix(object), |&slot| self.objects[slot as usize] == object).copied()
    }

    /// Takes an object that is not here, and gives its slot.
    pub fn push(&mut self, object: u64) -> u32 {
        let slot = self.objects.len() as u32;
        self.objects.push(object);
        // In a sparse table a removal leaves no tombstone, so constant eviction never makes it rehash.
        self.table.reserve(self.table.len() * 2, |&slot| mix(self.objects[slot as usize]));
        self.index(slot);
        slot
    }

    /// Takes an object that is not here, and gives the one that had the slot.
    #[inline]
    pub fn replace(&mut self, slot: u32, object: u64) -> u64 {
        self.unindex(slot);
        let old = std::mem::replace(&mut self.objects[slot as usize], object);
        self.index(slot);
        old
    }

    /// The slots must differ.
    pub fn swap(&mut self, a: u32, b: u32) {
        [a, b].into_iter().for_each(|slot| self.unindex(slot));
        self.objects.swap(a as usize, b as usize);
        [a, b].into_iter().for_each(|slot| self.index(slot));
    }

    /// The object in the last slot moves to this one.
    pub fn swap_remove(&mut self, slot: u32) -> u64 {
        let last = self.objects.len() as u32 - 1;
        self.unindex(last);
        let moved = self.objects.pop().expect("a slot is in use");
        if slot == last { moved } else { self.replace(slot, moved) }
    }

    #[inline]
    fn index(&mut self, slot: u32) {
        let hash = |slot: &u32| mix(self.objects[*slot as usize]);
        self.table.insert_unique(hash(&slot), slot, hash);
    }

    #[inline]
    fn unindex(&mut self, slot: u32) {
        let entry = self.table.find_entry(mix(self.objects[slot as usize]), |&other| other == slot);
        entry.expect("every slot is in the table").remove();
    }
}
