//! The policies that are made of LRU queues: q-LRU, SLRU, 2Q and k-LRU.

use super::Replacement;
use super::lru::Lru;

pub struct QLru {
    pub lru: Lru,
    pub chance: f64,
    pub rng: fastrand::Rng,
}

impl Replacement for QLru {
    fn holds(&self, object: u64) -> bool {
        self.lru.holds(object)
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        self.lru.touch(object)
    }

    fn keep(&mut self, object: u64, _now: u64) {
        if self.rng.f64() < self.chance {
            self.lru.insert(object);
        }
    }
}

/// Its segments, from the one that objects enter.
pub struct Slru(Vec<Lru>);

impl Slru {
    pub fn new(capacity: usize, segments: usize) -> Self {
        let segments = segments.min(capacity);
        Self(
            (0..segments)
                .map(|at| Lru::new(capacity / segments + usize::from(at < capacity % segments)))
                .collect(),
        )
    }
}

impl Replacement for Slru {
    fn holds(&self, object: u64) -> bool {
        self.0.iter().any(|segment| segment.holds(object))
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        let Some(at) = self.0.iter_mut().position(|segment| segment.touch(object)) else { return false };
        if let [own, above, ..] = &mut self.0[at..] {
            own.remove(object);
            if let Some(overflow) = above.insert(object) {
                own.insert(overflow);
            }
        }
        true
    }

    fn keep(&mut self, object: u64, _now: u64) {
        self.0[0].insert(object);
    }
}

/// New objects wait in a FIFO of a quarter of the cache, and a second request moves them to the main LRU. The FIFO
/// remembers the names of what left it, half a cache's worth.
pub struct TwoQ {
    new: Lru,
    names: Lru,
    main: Lru,
    capacity: usize,
}

impl TwoQ {
    pub fn new(capacity: usize) -> Self {
        Self { new: Lru::new(capacity), names: Lru::new(capacity / 2), main: Lru::new(capacity), capacity }
    }
}

impl Replacement for TwoQ {
    fn holds(&self, object: u64) -> bool {
        self.main.holds(object) || self.new.holds(object)
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        if self.new.remove(object) {
            self.main.insert(object);
        }
        self.main.touch(object)
    }

    fn keep(&mut self, object: u64, _now: u64) {
        let is_known = self.names.remove(object);
        if self.new.len() + self.main.len() == self.capacity {
            if self.new.len() <= self.capacity / 4 {
                self.main.remove_oldest();
            } else if let Some(oldest) = self.new.remove_oldest() {
                self.names.insert(oldest);
            }
        }
        if is_known { &mut self.main } else { &mut self.new }.insert(object);
    }
}

/// An object enters a stage only if the stage before held its name when it was asked for.
pub struct KLru {
    names: Vec<Lru>,
    data: Lru,
    /// The verdict on the latest request, which its Data obeys.
    is_cacheable: bool,
}

impl KLru {
    pub fn new(capacity: usize, stages: u8, names: f64) -> Self {
        let names = (1..stages).map(|_| Lru::new((capacity as f64 * names).round() as usize)).collect();
        Self { names, data: Lru::new(capacity), is_cacheable: false }
    }
}

impl Replacement for KLru {
    fn holds(&self, object: u64) -> bool {
        self.data.holds(object)
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        self.is_cacheable = true;
        for stage in &mut self.names {
            let was_held = stage.touch(object);
            if !was_held && self.is_cacheable {
                stage.insert(object);
            }
            self.is_cacheable = was_held;
        }
        self.data.touch(object)
    }

    fn keep(&mut self, object: u64, _now: u64) {
        if self.is_cacheable {
            self.data.insert(object);
        }
    }
}
