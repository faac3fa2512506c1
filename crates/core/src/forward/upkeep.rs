//! What the forwarder does between packets, a bounded step at a time: expiry, timers, and reviewing the PIT after faces,
//! routes or members change.

use std::collections::VecDeque;

use h2c_mem::time::Time;

use super::{Context, Egress, Forwarder};
use crate::counters::Counter;
use crate::faces::FaceId;
use crate::pit::{Due, EntryId};

const ENTRIES_PER_STEP: usize = 128;

/// The faces that have closed and may still have Interests in the PIT. Each place of the face table is here once.
pub struct ClosedFaces {
    queue: VecDeque<FaceId>,
    is_queued: Box<[bool]>,
}

impl ClosedFaces {
    pub fn new(places: usize) -> Self {
        Self { queue: VecDeque::with_capacity(places), is_queued: vec![false; places].into() }
    }
}

impl Forwarder {
    /// One step of background work. True if there was any.
    #[inline]
    pub fn work<E: Egress>(&mut self, cx: &mut Context<'_, E>) -> bool {
        self.pit.pool.reclaim();
        let (expiring, reviewing) =
            (self.pit.is_expiry_due(cx.now), self.unreviewed > 0 || !self.closed_faces.queue.is_empty());
        if expiring {
            self.expire(&mut cx.erased());
        }
        if reviewing {
            self.clear_closed_faces(cx.now);
            self.review_some(&mut cx.erased());
        }
        self.store.work() || reviewing || (expiring && self.pit.is_expiry_due(cx.now))
    }

    /// Call every few tens of milliseconds.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        self.store.tick(cx.now, |ticket| self.parking.overdue.push(ticket));
        while let Some(ticket) = self.parking.overdue.pop() {
            self.resume(ticket, cx);
        }
    }

    /// The longest that its thread may sleep, if anything here depends on the time.
    pub fn patience_ms(&self) -> Option<u16> {
        match self.pit.has_timers() {
            true => Some(1),
            false => (self.pit.len() > 0 || self.store.has_jobs_out()).then_some(25),
        }
    }

    pub(crate) fn pending_entries(&self) -> usize {
        self.pit.len()
    }

    /// Whether an empty PIT has left no trace.
    pub(crate) fn awaits_nothing(&self) -> bool {
        self.pit.watched_count() == 0 && !self.pit.has_timers() && self.pending_prefixes.is_empty()
    }

    pub fn publish_gauges(&mut self) {
        self.pit.pool.reclaim();
        self.store.pool().reclaim();
        self.counters.set(Counter::PitEntries, self.pit.len());
        self.counters.set(Counter::Buffers, self.pit.pool.live() + self.store.pool().live());
        self.store.publish_gauges();
    }

    pub fn face_closed(&mut self, face: FaceId) {
        if !std::mem::replace(&mut self.closed_faces.is_queued[self.faces.place(face)], true) {
            self.closed_faces.queue.push_back(face);
        }
    }

    /// A route was added, a face came up, or a cluster's members changed.
    pub fn next_hops_changed(&mut self) {
        self.unreviewed = self.pit.watched_count();
    }

    #[inline(never)]
    fn expire(&mut self, cx: &mut Context<'_>) {
        for _ in 0..ENTRIES_PER_STEP {
            if !self.pit.is_expiry_due(cx.now) {
                break;
            }
            match self.pit.step_expiry(cx.now) {
                Some(Due::Timer(id)) => {
                    self.tell_strategy(id, cx, |strategy, pending| strategy.on_timer(pending));
                    self.give_up_if_unwanted(id, cx.now);
                }
                Some(Due::Expiry(id)) => {
                    if self.pit.entry(id).wants_outcome {
                        self.tell_strategy(id, cx, |strategy, pending| strategy.on_expiry(pending));
                    }
                    self.give_up(id, cx.now);
                }
                None => {}
            }
        }
    }

    /// A closed face's Interests are older than those of any face that has since taken its place.
    #[cold]
    fn clear_closed_faces(&mut self, now: Time) {
        for _ in 0..ENTRIES_PER_STEP {
            let Some(&closed) = self.closed_faces.queue.front() else { return };
            match self.pit.oldest_in_place_of(closed) {
                Some((id, face)) if self.faces.get(face).is_none() => {
                    self.pit.take_downstream(id, face);
                    self.give_up_if_unwanted(id, now);
                }
                _ => {
                    self.closed_faces.queue.pop_front();
                    self.closed_faces.is_queued[self.faces.place(closed)] = false;
                }
            }
        }
    }

    /// The watched entries take turns, so a change during a review extends it rather than restarting it.
    #[cold]
    fn review_some(&mut self, cx: &mut Context<'_>) {
        let mut work = 0;
        while self.unreviewed > 0 && work < ENTRIES_PER_STEP {
            self.unreviewed -= 1;
            let Some(id) = self.pit.next_watched() else { return self.unreviewed = 0 };
            work += self.pit.downstreams(id).count();
            self.pit.remove_upstreams(id, |upstream| self.faces.get(upstream.face).is_none());
            self.tell_strategy(id, cx, |strategy, pending| strategy.review(pending));
            self.give_up_if_unwanted(id, cx.now);
        }
    }

    /// An entry goes with its last downstream.
    #[inline(always)]
    pub(super) fn give_up_if_unwanted(&mut self, id: EntryId, now: Time) {
        if self.pit.is_unwanted(id) {
            self.give_up(id, now);
        }
    }

    #[inline(never)]
    fn give_up(&mut self, id: EntryId, now: Time) {
        self.counters.bump(Counter::Unsatisfied);
        self.retire(id, true, now);
    }

    /// Removes an entry. If its Interests `can_loop`, their nonces are remembered.
    #[inline]
    pub(super) fn retire(&mut self, id: EntryId, can_loop: bool, now: Time) {
        let entry = self.pit.entry(id);
        let hash = entry.hash;
        if let Some(len) = entry.prefix_len {
            self.pending_prefixes.remove(hash, len);
        }
        if can_loop {
            for upstream in self.pit.upstreams(id) {
                self.dead_nonces.insert(hash, upstream.nonce, now);
            }
        }
        self.pit.remove(id);
    }
}
