//! The pipeline of an Interest that DRAM cannot answer: SSD, aliases and the prefix index, then loops, the PIT and the strategy.

use h2c_mem::pool::{Buf, BufMut};
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, Tag};
use h2c_wire::name::{MANAGEMENT, REMOTE_MANAGEMENT};

use super::hit::Answer;
use super::parking::Resume;
use super::search::Search;
use super::{Context, Forwarder, Relay, Sender, name_hash};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::links::Departure;
use crate::packet::{Kind, Request};
use crate::pit::{Claim, Downstream, EntryId};
use crate::protocol;
use crate::store::Key;
use crate::strategy::Verdict;

impl Forwarder {
    #[inline(never)]
    pub(super) fn on_uncached(&mut self, request: &Request, key: Key, answer: Answer, cx: &mut Context<'_>) {
        if let Answer::Reading(ticket) = answer
            && self.park(ticket, request, Resume::Name)
        {
            return;
        }
        let interest = &request.packet;
        let target = match interest.name_beside_hash() {
            _ if !self.serves => None,
            _ if protocol::is_subscription(interest) => return self.on_miss(request, key, cx),
            // No nameless object has that hash, but the object of that name may.
            Some(name) => self.pit.pool.copy(name).map(BufMut::freeze),
            None if interest.matches_longer_names() => {
                self.aliases.get(name_hash(key), interest.key()).cloned()
            }
            None => None,
        };
        match target {
            Some(target) => {
                _ = self.relay(
                    self.worker_of(&target),
                    Relay::Follow { request: request.clone(), target },
                    cx,
                )
            }
            None if interest.matches_longer_names() => self.search(request, Search::START, true, cx),
            None => self.on_miss(request, key, cx),
        }
    }

    /// Runs on the worker that owns `target`.
    pub(super) fn follow_alias(
        &mut self,
        request: Request,
        target: Buf,
        may_wait: bool,
        cx: &mut Context<'_>,
    ) {
        match self.answer_from_store(&request, &target, self.store.key_of(&target), None, may_wait, cx) {
            Answer::Sent => {}
            Answer::Reading(ticket) if self.park(ticket, &request, Resume::Alias(target)) => {}
            _ if request.packet.matches_longer_names() => self.search(&request, Search::START, true, cx),
            _ => self.return_as_miss(&request, cx),
        }
    }

    #[inline(always)]
    pub(super) fn is_dead(&self, request: &Request, key: Key, now: Time) -> bool {
        request.packet.nonce().is_some_and(|nonce| self.dead_nonces.contains(name_hash(key), nonce, now))
    }

    #[inline(never)]
    pub(super) fn on_miss(&mut self, request: &Request, key: Key, cx: &mut Context<'_>) {
        let Request { face, fields, packet: interest } = request;
        if self.env.is_notice(interest) {
            return self.pass_notice(interest.buffer(), *face, FaceId::MANAGEMENT, cx);
        }
        let choice = cx.routes.strategy(interest.name().as_bytes());
        let (mut upgraded, mut is_counted) = (None, true);
        if fields.tag != Tag::None && self.faces.has(*face, Flags::MEMBER) {
            // What we hold of a segment, or may yet find on a drive, must be completed and kept fresh, whichever way its Data comes.
            let wants_copy = fields.tag == Tag::Lookup
                && (self.store.holds_segment(key, interest.key()) || self.store.is_recovering());
            upgraded = wants_copy.then_some(LinkFields { tag: Tag::LookupWithCopy, ..*fields });
            // An Interest of ours that its owner sends back has been counted already.
            is_counted = fields.tag != Tag::Missed;
        }
        let fields = upgraded.as_ref().unwrap_or(fields);

        let (found, is_dead) =
            (self.pit.find_same(name_hash(key), interest), self.is_dead(request, key, cx.now));
        let verdict = match found {
            Some(id) => {
                let is_loop = is_dead || self.pit.is_looping(id, interest, *face, &self.faces);
                choice
                    .strategy()
                    .judge(&self.pending(id, choice, Sender { face: *face, interest, fields }, cx), is_loop)
            }
            None if is_dead => Verdict::Loop,
            None => Verdict::New,
        };
        if verdict == Verdict::Loop {
            return self.refuse(request, Counter::Loop, cx);
        }

        let joins = verdict == Verdict::New
            && found.is_some_and(|id| {
                protocol::joins_unasked(interest, *face, (&self.pit, id), &self.faces, cx.now)
            });
        let (id, stored) = match self.add_to_pit(request, name_hash(key), found, cx.now) {
            Ok(added) => added,
            Err(reason) => return self.refuse(request, reason, cx),
        };
        let is_for_management = stored.key().starts_with(MANAGEMENT);
        self.counters.add(
            Counter::Misses,
            (is_counted && !is_for_management && !stored.key().starts_with(REMOTE_MANAGEMENT)).into(),
        );

        let mut pending = self.pending(id, choice, Sender { face: *face, interest: &stored, fields }, cx);
        pending.has_returned = verdict == Verdict::Returned;
        if joins {
            self.counters.bump(Counter::Aggregated);
        } else if fields.next_hop_face != 0 {
            pending.steer(FaceId(fields.next_hop_face));
        } else if is_for_management {
            pending.ask_management();
        } else {
            choice.strategy().on_interest(&mut pending);
            if choice.wants_new_next_hops() {
                self.pit.watch(id);
            }
        }
        if let Some(newest) = self.pit.newest_downstream(id) {
            newest.interest.buffer().drop_twin(stored.into_inner());
        }
        // News that a face has closed can overtake its last Interests: in a ring, behind an SSD read, or relayed.
        if self.faces.get(*face).is_none() {
            self.pit.take_downstream(id, *face);
        }
        self.give_up_if_unwanted(id, cx.now);
    }

    #[inline(always)]
    fn add_to_pit(
        &mut self,
        request: &Request,
        hash: u64,
        found: Option<EntryId>,
        now: Time,
    ) -> Result<(EntryId, Interest<Buf>), Counter> {
        let (face, interest) = (request.face, &request.packet);
        let claim = Claim::of(face, interest.key(), &self.faces);
        if found.is_none() && interest.digest().is_some() {
            self.pit.check_digests(hash, interest.key(), face, claim)?;
        }
        let stored = protocol::copy_for_pit(interest, &self.regions, &mut self.rng, &mut self.pit.pool)?;
        self.pit.check_room(found, face, stored.buffer().len(), claim)?;
        let (expiry, token) = (self.env.expiry_of(&stored, now), request.fields.token);
        let downstream = Downstream { face, origin: claim.origin(), interest: stored.clone(), expiry, token };
        if let Some(id) = found {
            self.pit.set_downstream(id, downstream);
            return Ok((id, stored));
        }
        let prefix_len = stored.awaits_other_names().then(|| stored.key().len() as u16);
        if let Some(len) = prefix_len {
            self.pending_prefixes.insert(hash, len);
        }
        let id = self.pit.insert(hash, prefix_len, downstream, now);
        Ok((id, stored))
    }

    /// Counts why an Interest goes no further, and tells its sender if that can help.
    #[cold]
    pub(super) fn refuse(&mut self, request: &Request, why: Counter, cx: &mut Context<'_>) {
        self.counters.bump(why);
        let sends_nacks = cx.routes.strategy(request.packet.key()).sends_nacks();
        let nack = protocol::refusal(&request.packet, why, sends_nacks);
        if nack.is_some() && !self.faces.has(request.face, Flags::MULTI_ACCESS) {
            let (fields, packet) = (
                &LinkFields { token: request.fields.token, nack, ..LinkFields::NONE },
                request.packet.buffer(),
            );
            let departure =
                Departure { to: request.face, from: FaceId::default(), kind: Kind::Nack, fields, packet };
            departure.send(&self.faces, &self.counters, cx.out, cx.now);
        }
    }

    /// Passes on an Interest that awaits no Data, to or from the control thread. It needs no PIT entry.
    #[cold]
    pub fn pass_notice(&self, notice: &Buf, from: FaceId, to: FaceId, cx: &mut Context<'_>) {
        let incoming_face = if to == FaceId::MANAGEMENT { from.0 } else { 0 };
        if let Some(face) = self.faces.get(to) {
            cx.out.send(face, &LinkFields { incoming_face, ..LinkFields::NONE }, notice);
        }
    }
}
