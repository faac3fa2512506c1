//! A queue of objects from the newest to the oldest, which is LRU and a part of several other policies.

use super::slots::Slots;

#[derive(Clone, Copy)]
struct Neighbours {
    newer: u32,
    older: u32,
}

/// The slots form a ring in which the oldest follows the newest. So replacing the oldest changes no link.
pub struct Lru {
    slots: Slots,
    ring: Vec<Neighbours>,
    newest: u32,
    capacity: usize,
}

impl Lru {
    pub fn new(capacity: usize) -> Self {
        Self { slots: Slots::default(), ring: Vec::new(), newest: 0, capacity: capacity.max(1) }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn holds(&self, object: u64) -> bool {
        self.slots.find(object).is_some()
    }

    /// Makes the object the newest, if it is here.
    #[inline(always)]
    pub fn touch(&mut self, object: u64) -> bool {
        let Some(slot) = self.slots.find(object) else { return false };
        if slot != self.newest {
            self.unlink(slot);
            self.link_as_newest(slot);
        }
        true
    }

    /// Takes an object that is not here, and gives the one that made room for it.
    #[inline(always)]
    pub fn insert(&mut self, object: u64) -> Option<u64> {
        if self.len() < self.capacity {
            self.grow(object);
            return None;
        }
        self.newest = self.oldest();
        Some(self.slots.replace(self.newest, object))
    }

    pub fn remove(&mut self, object: u64) -> bool {
        self.slots.find(object).map(|slot| self.remove_slot(slot)).is_some()
    }

    pub fn remove_oldest(&mut self) -> Option<u64> {
        (self.len() > 0).then(|| self.remove_slot(self.oldest()))
    }

    #[inline]
    fn oldest(&self) -> u32 {
        self.ring[self.newest as usize].newer
    }

    #[cold]
    fn grow(&mut self, object: u64) {
        let slot = self.slots.push(object);
        self.ring.push(Neighbours { newer: slot, older: slot });
        self.link_as_newest(slot);
    }

    fn remove_slot(&mut self, slot: u32) -> u64 {
        if slot == self.newest {
            self.newest = self.ring[slot as usize].older;
        }
        self.unlink(slot);
        let last = self.ring.len() as u32 - 1;
        if slot != last {
            // The last slot's object moves into the gap. It is its own neighbour if it is alone.
            let renamed = |other: u32| if other == last { slot } else { other };
            let Neighbours { newer, older } = self.ring[last as usize];
            self.link(slot, Neighbours { newer: renamed(newer), older: renamed(older) });
            self.newest = renamed(self.newest);
        }
        self.ring.pop();
        self.slots.swap_remove(slot)
    }

    #[inline]
    fn unlink(&mut self, slot: u32) {
        let Neighbours { newer, older } = self.ring[slot as usize];
        self.ring[newer as usize].older = older;
        self.ring[older as usize].newer = newer;
    }

    #[inline]
    fn link(&mut self, slot: u32, neighbours: Neighbours) {
        self.ring[slot as usize] = neighbours;
        self.ring[neighbours.newer as usize].older = slot;
        self.ring[neighbours.older as usize].newer = slot;
    }

    #[inline]
    fn link_as_newest(&mut self, slot: u32) {
        self.link(slot, Neighbours { newer: self.oldest(), older: self.newest });
        self.newest = slot;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_does_what_a_plain_list_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for capacity in [1, 2, 3, 9] {
            let (mut lru, mut oldest_first) = (Lru::new(capacity), Vec::new());
            for _ in 0..20_000 {
                let object = rng.u64(..12);
                let place = oldest_first.iter().position(|&other| other == object);
                match (rng.u8(..8), place) {
                    (0, _) => {
                        let oldest = (!oldest_first.is_empty()).then(|| oldest_first.remove(0));
                        assert_eq!(lru.remove_oldest(), oldest);
                    }
                    (1, _) => {
                        assert_eq!(lru.remove(object), place.map(|at| oldest_first.remove(at)).is_some())
                    }
                    (_, Some(at)) => {
                        oldest_first[at..].rotate_left(1);
                        assert!(lru.touch(object));
                    }
                    (_, None) => {
                        let oldest = (oldest_first.len() == capacity).then(|| oldest_first.remove(0));
                        oldest_first.push(object);
                        assert_eq!((lru.touch(object), lru.insert(object)), (false, oldest));
                    }
                }
            }
        }
    }
}
