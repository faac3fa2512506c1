//! The policies that overwrite one place in an array: FIFO, random, CLOCK and CLIMB.

use super::Replacement;
use super::slots::Slots;

pub enum Rule {
    Fifo,
    Random(fastrand::Rng),
    /// By slot: whether it has had a hit since the hand passed.
    Clock(Vec<bool>),
    Climb,
}

pub struct Array {
    slots: Slots,
    capacity: usize,
    hand: usize,
    rule: Rule,
}

impl Array {
    pub fn new(capacity: usize, rule: Rule) -> Self {
        Self { slots: Slots::default(), capacity, hand: 0, rule }
    }

    fn victim(&mut self) -> usize {
        loop {
            let slot = self.hand;
            self.hand = if slot + 1 == self.capacity { 0 } else { slot + 1 };
            match &mut self.rule {
                Rule::Fifo => return slot,
                Rule::Random(rng) => return rng.usize(..self.capacity),
                Rule::Climb => return self.capacity - 1,
                Rule::Clock(hits) if hits[slot] => hits[slot] = false,
                Rule::Clock(_) => return slot,
            }
        }
    }
}

impl Replacement for Array {
    fn holds(&self, object: u64) -> bool {
        self.slots.find(object).is_some()
    }

    fn ask(&mut self, object: u64, _now: u64) -> bool {
        let Some(slot) = self.slots.find(object) else { return false };
        match &mut self.rule {
            Rule::Clock(hits) => hits[slot as usize] = true,
            Rule::Climb if slot > 0 => self.slots.swap(slot, slot - 1),
            _ => {}
        }
        true
    }

    fn keep(&mut self, object: u64, _now: u64) {
        if self.slots.len() == self.capacity {
            let slot = self.victim() as u32;
            self.slots.replace(slot, object);
            return;
        }
        self.slots.push(object);
        if let Rule::Clock(hits) = &mut self.rule {
            hits.push(false);
        }
    }
}
