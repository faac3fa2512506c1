//! What the forwarder does between packets, a bounded step at a time: expiry, and reviewing the PIT after faces,
//! routes or members change.

use super::faces::{FaceId, Flags};
use super::hash_routing::Leg;
use super::pit::EntryId;
use super::routes::NextHops;
use super::strategy::Outgoing;
use super::{Context, Egress, Forwarder};
use crate::counters::Counter;
use crate::time::Time;

const ENTRIES_PER_STEP: usize = 128;

impl Forwarder {
    /// One step of background work. True if there was any.
    #[inline]
    pub fn work<E: Egress>(&mut self, cx: &mut Context<'_, E>) -> bool {
        self.pit.pool.reclaim();
        let (expiring, reviewing) = (self.pit.is_expiry_due(cx.now), self.review.1 > 0);
        if expiring {
            self.expire(cx.now);
        }
        if reviewing {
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
        if self.pit.has_interests_from(face) {
            self.review.1 = self.pit.id_limit();
        }
    }

    pub fn route_added(&mut self) {
        if self.multicast_entries > 0 {
            self.review.1 = self.pit.id_limit();
        }
    }

    pub fn members_changed(&mut self) {
        self.review.1 = self.pit.id_limit();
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

    /// The cursor goes round and round, so a change during a review extends it rather than restarting it.
    #[cold]
    fn review_some<E: Egress>(&mut self, cx: &mut Context<'_, E>) {
        for _ in 0..self.review.1.min(ENTRIES_PER_STEP as u32) {
            let id = EntryId(self.review.0 % self.pit.id_limit());
            self.review = (id.0 + 1, self.review.1 - 1);
            if self.pit.downstreams(id).next().is_some() {
                self.review_entry(id, cx);
            }
        }
    }

    fn review_entry<E: Egress>(&mut self, id: EntryId, cx: &mut Context<'_, E>) {
        while self.pit.take_downstream(id, |downstream| self.faces.get(downstream.face).is_none()).is_some() {
        }
        while self.pit.remove_upstream(id, |upstream| self.faces.get(upstream.face).is_none()) {}
        let Some((from, stored)) =
            self.pit.downstreams(id).next().map(|first| (first.face, first.stored.clone()))
        else {
            return self.give_up(id, cx.now);
        };
        if let Leg::Redirected(owner) = self.pit.entry(id).leg
            && !self.has_flag(owner, Flags::ANSWERS)
        {
            self.fall_back(id, owner, None, cx);
        } else if self.pit.entry(id).is_multicast {
            let interest = Outgoing { entry: id, stored: &stored, from, congestion_mark: 0 };
            let mut hops = NextHops::new();
            self.eligible_hops(interest, &mut hops, cx);
            for hop in &hops {
                if self.pit.upstream(id, hop.face).is_none() {
                    self.send_upstream(interest, hop.face, 0, cx);
                }
            }
        }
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
        self.multicast_entries -= usize::from(entry.is_multicast);
        if let Some(len) = entry.prefix_len {
            self.pending_prefixes.remove(hash, len);
        }
        if can_loop {
            self.pit.upstreams(id).for_each(|upstream| self.dead_nonces.insert(hash, upstream.nonce, now));
        }
        self.pit.remove(id);
    }
}
