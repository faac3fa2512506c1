//! What a link's peer has not made room for yet. Each queue has a limit, and all of them share a budget.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use h2c_core::faces::origin::{Origin, Shares};
use h2c_mem::region::{Commit, Region};

/// A queue grows in these steps. The first is its own, outside the budget.
const STEP_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Budget {
    each_bytes: usize,
    left_bytes: Arc<AtomicUsize>,
    /// In steps.
    shares: Arc<Shares>,
    origin: Origin,
}

impl Budget {
    pub fn new(each_bytes: usize, total_bytes: usize) -> Self {
        Self {
            each_bytes,
            left_bytes: Arc::new(total_bytes.into()),
            shares: Arc::new(Shares::new(1)),
            origin: Origin::default(),
        }
    }

    /// The same budget, for a queue that counts against the share of that host.
    pub fn of(&self, origin: Origin) -> Self {
        Self { origin, ..self.clone() }
    }

    /// Takes a step for a queue that has `granted` bytes. No queue, and no host, may hold more than is left, so
    /// stuck peers cannot take it all.
    fn take_step(&self, granted: usize) -> bool {
        let take = |left: usize| {
            (granted <= left && self.shares.allows(self.origin, left / STEP_BYTES)).then(|| left - STEP_BYTES)
        };
        let is_taken = self.left_bytes.fetch_update(Relaxed, Relaxed, take).is_ok();
        self.shares.charge(self.origin, is_taken.into());
        is_taken
    }

    fn give_back(&self, bytes: usize) {
        self.shares.refund(self.origin, (bytes / STEP_BYTES) as u32);
        self.left_bytes.fetch_add(bytes, Relaxed);
    }
}

pub struct Backlog {
    memory: Region,
    queued: Range<usize>,
    /// How much of `memory` may be used.
    granted: usize,
    budget: Budget,
}

impl Backlog {
    pub fn new(budget: &Budget) -> io::Result<Self> {
        // Twice the limit, so that moving the bytes to the front is rare enough to be cheap.
        let memory = Region::new((2 * budget.each_bytes).next_multiple_of(STEP_BYTES), Commit::OnUse, false)?;
        Ok(Self { memory, queued: 0..0, granted: STEP_BYTES, budget: budget.clone() })
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.memory[self.queued.clone()]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queued.is_empty()
    }

    /// Adds all of `parts`, or none and returns false. An empty queue always has room for one frame.
    pub fn push(&mut self, parts: &[&[u8]]) -> bool {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if self.queued.len() + len > self.budget.each_bytes {
            return false;
        }
        if self.queued.end + len > self.granted && self.queued.start >= self.queued.len() {
            self.memory.copy_within(self.queued.clone(), 0);
            self.queued = 0..self.queued.len();
        }
        if self.queued.end + len > self.granted {
            if self.granted == self.memory.len() || !self.budget.take_step(self.granted) {
                return false;
            }
            self.granted += STEP_BYTES;
        }
        for part in parts {
            self.memory[self.queued.end..][..part.len()].copy_from_slice(part);
            self.queued.end += part.len();
        }
        true
    }

    /// A queue that empties gives its memory back.
    pub fn consume(&mut self, len: usize) {
        self.queued.start += len;
        if self.queued.is_empty() {
            self.queued = 0..0;
            if self.granted > STEP_BYTES {
                self.memory.forget(STEP_BYTES..self.granted);
                self.budget.give_back(std::mem::replace(&mut self.granted, STEP_BYTES) - STEP_BYTES);
            }
        }
    }

    pub fn clear(&mut self) {
        self.consume(self.queued.len());
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(queue: &mut Backlog) -> usize {
        std::iter::repeat_with(|| queue.push(&[&[0; 4096]])).take_while(|&pushed| pushed).count() * 4096
    }

    #[test]
    fn stuck_queues_stay_within_the_budget_and_leave_room_for_others() {
        let budget = Budget::new(1 << 20, 4 << 20);
        let mut queues: Vec<_> = (0..100).map(|_| Backlog::new(&budget).unwrap()).collect();
        let held: Vec<_> = queues.iter_mut().map(fill).collect();
        assert_eq!((held[0], held[99]), (1 << 20, STEP_BYTES));
        assert!(held[4] > 2 * STEP_BYTES && held.iter().sum::<usize>() <= (4 << 20) + 100 * STEP_BYTES);
        drop(queues);
        assert_eq!(budget.left_bytes.load(Relaxed), 4 << 20);
    }

    #[test]
    fn one_hosts_stuck_queues_leave_half_of_the_budget() {
        let budget = Budget::new(1 << 20, 4 << 20);
        let queue = |host: u8| Backlog::new(&budget.of(Origin::of([192, 0, 2, host].into()))).unwrap();
        let mut stuck: Vec<_> = (0..100).map(|_| queue(1)).collect();
        assert_eq!(stuck.iter_mut().map(fill).sum::<usize>(), (2 << 20) + 100 * STEP_BYTES);
        assert_eq!(fill(&mut queue(2)), 1 << 20);
        drop(stuck);
        assert_eq!(fill(&mut queue(1)), 1 << 20);
    }

    #[test]
    fn bytes_come_out_as_they_went_in() {
        let (mut queue, mut model, mut rng) =
            (Backlog::new(&Budget::new(200_000, 1 << 20)).unwrap(), Vec::new(), fastrand::Rng::with_seed(1));
        for step in 0..20_000 {
            let frame = vec![rng.u8(..); rng.usize(1..9000)];
            assert_eq!(queue.push(&[&frame[..1], &frame[1..]]), model.len() + frame.len() <= 200_000);
            model.extend(
                Some(frame).filter(|frame| model.len() + frame.len() <= 200_000).into_iter().flatten(),
            );
            let taken = rng.usize(..=model.len().min(if step / 500 % 2 == 0 { 7000 } else { 11_000 }));
            assert!(queue.bytes()[..taken] == model[..taken]);
            queue.consume(model.drain(..taken).len());
        }
    }
}
