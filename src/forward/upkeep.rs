//! What the forwarder does between packets, a bounded step at a time: expiry, and reviewing the PIT after faces,
//! routes or members change.

use std::collections::VecDeque;

use super::faces::{FaceId, Flags};
use super::hash_routing::Leg;
use super::pit::EntryId;
use super::routes::NextHops;
use super::strategy::Outgoing;
use super::{Context, Egress, Forwarder};
use crate::counters::Counter;
use crate::time::Time;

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
            self.expire(cx.now);
        }
        if reviewing {
            self.clear_closed_faces(cx.now);
            self.review_some(cx);
        }
        self.store.work() || reviewing || (expiring && self.pit.is_expiry_due(cx.now))
    }

    /// Call every few tens of milliseconds while [`Self::has_timers`].
    pub fn tick<E: Egress>(&mut self, cx: &mut Context<'_, E>) {
        self.store.tick(cx.now, |ticket| self.parking.overdue.push(ticket));
        while let Some(ticket) = self.parking.overdue.pop() {
            self.resume(ticket, cx);
        }
    }

    pub fn has_timers(&self) -> bool {
        self.pit.len() > 0 || self.store.has_jobs_out()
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

    fn expire(&mut self, now: Time) {
        for _ in 0..ENTRIES_PER_STEP {
            if !self.pit.is_expiry_due(now) {
                break;
            }
            if let Some(id) = self.pit.step_expiry(now) {
                self.give_up(id, now);
            }
        }
    }

    /// A closed face's Interests are older than those of any face that has since taken its place.
    #[cold]
    fn clear_closed_faces(&mut self, now: Time) {
        for _ in 0..ENTRIES_PER_STEP {
            let Some(&closed) = self.closed_faces.queue.front() else { return };
            match self.pit.oldest_in_place_of(closed) {
                Some((id, face)) if self.faces.get(face).is_none() => self.drop_downstream(id, face, now),
                _ => {
                    self.closed_faces.queue.pop_front();
                    self.closed_faces.is_queued[self.faces.place(closed)] = false;
                }
            }
        }
    }

    /// The entry goes with its last downstream.
    pub(super) fn drop_downstream(&mut self, id: EntryId, face: FaceId, now: Time) {
        if self.pit.take_downstream(id, face).is_some() && self.pit.downstreams(id).next().is_none() {
            self.give_up(id, now);
        }
    }

    /// The watched entries take turns, so a change during a review extends it rather than restarting it.
    #[cold]
    fn review_some<E: Egress>(&mut self, cx: &mut Context<'_, E>) {
        let mut work = 0;
        while self.unreviewed > 0 && work < ENTRIES_PER_STEP {
            self.unreviewed -= 1;
            work += self.pit.next_watched().map_or(1, |id| self.review_entry(id, cx));
        }
    }

    /// Returns how many downstreams it looked at.
    fn review_entry<E: Egress>(&mut self, id: EntryId, cx: &mut Context<'_, E>) -> usize {
        self.pit.remove_upstreams(id, |upstream| self.faces.get(upstream.face).is_none());
        if let Leg::Redirected(owner) = self.pit.entry(id).leg {
            if !self.has_flag(owner, Flags::ANSWERS) {
                self.fall_back(id, owner, None, cx);
            }
            return 1;
        }
        // Scope, hints and hop limits differ between senders, and none is sent its own Interest.
        let (is_multicast, mut cursor, mut senders) =
            (self.pit.entry(id).is_multicast, self.pit.cursor(id), 1);
        while let Some(sender) = self.pit.next_downstream(&mut cursor).filter(|_| is_multicast) {
            senders += 1;
            if sender.expiry < cx.now || self.faces.get(sender.face).is_none() {
                continue;
            }
            let (from, stored, mut hops) = (sender.face, sender.stored.clone(), NextHops::new());
            let interest = Outgoing { entry: id, stored: &stored, from, congestion_mark: 0 };
            self.eligible_hops(interest, &mut hops, cx);
            for hop in &hops {
                if self.pit.upstream(id, hop.face).is_none() {
                    self.send_upstream(interest, hop.face, 0, cx);
                }
            }
        }
        senders
    }

    pub(super) fn give_up(&mut self, id: EntryId, now: Time) {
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
            self.pit.upstreams(id).for_each(|upstream| self.dead_nonces.insert(hash, upstream.nonce, now));
        }
        self.pit.remove(id);
    }
}
