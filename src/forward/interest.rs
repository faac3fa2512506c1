//! The Interest pipeline.

use super::faces::{FaceId, FaceTable, Flags};
use super::hash_routing::Leg;
use super::packet::Packet;
use super::pit::{Claim, Downstream, EntryId, Stored};
use super::strategy::Outgoing;
use super::{Context, Egress, Forwarder, Relay, name_hash, send};
use crate::cluster::probe;
use crate::counters::Counter;
use crate::mem::pool::{Buf, BufMut};
use crate::store::{Key, Lookup, MapId, Query, TicketId};
use crate::time::Time;
use crate::wire::MAX_PACKET_BYTES;
use crate::wire::interest::Interest;
use crate::wire::lp::{LinkFields, NackReason};
use crate::wire::name::MANAGEMENT;

enum Cached {
    Answered,
    Reading(TicketId),
    Absent,
}

#[inline]
pub(super) fn claim_of(faces: &FaceTable, face: FaceId, name: &[u8]) -> Claim {
    match faces.get(face).is_some_and(|face| face.flags.has(Flags::LOCAL)) {
        true if name.starts_with(MANAGEMENT) => Claim::Management,
        true => Claim::Local,
        false => Claim::Remote(faces.origin(face)),
    }
}

impl Forwarder {
    /// `map` is a guess at where its Data is.
    #[inline(always)]
    pub(super) fn on_interest<E: Egress>(
        &mut self,
        packet: &Packet,
        key: Key,
        map: Option<MapId>,
        may_wait: bool,
        cx: &mut Context<'_, E>,
    ) {
        // Other looped Interests are harmless if the cache answers them, so only a miss checks those.
        if packet.interest.must_be_fresh && self.is_dead(packet, name_hash(key), cx.now) {
            return self.refuse(packet, Counter::Loop, cx);
        }
        match self.answer_from_store(packet, packet.name(), key, map, may_wait, cx) {
            Cached::Answered => {}
            cached => self.on_uncached(packet, key, cached, cx),
        }
    }

    #[inline(never)]
    fn on_uncached<E: Egress>(&mut self, packet: &Packet, key: Key, cached: Cached, cx: &mut Context<'_, E>) {
        if let Cached::Reading(ticket) = cached
            && self.park(ticket, packet, None)
        {
            return;
        }
        let target = match packet.interest.name_beside_hash(&packet.buf) {
            _ if !self.serves => None,
            // No nameless object has that hash, but the object of that name may.
            Some(name) => self.pit.pool.copy(name).map(BufMut::freeze),
            None if packet.interest.matches_longer_names() => {
                self.aliases.get(name_hash(key), packet.name()).cloned()
            }
            None => None,
        };
        match target {
            Some(target) => {
                _ = self.relay(self.worker_of(&target), Relay::Follow { packet: packet.share(), target }, cx)
            }
            None => self.on_miss(packet, key, cx),
        }
    }

    /// Runs on the worker that owns `target`.
    pub(super) fn follow_alias<E: Egress>(
        &mut self,
        packet: Packet,
        target: Buf,
        may_wait: bool,
        cx: &mut Context<'_, E>,
    ) {
        match self.answer_from_store(&packet, &target, self.store.key_of(&target), None, may_wait, cx) {
            Cached::Answered => {}
            Cached::Reading(ticket) if self.park(ticket, &packet, Some(target)) => {}
            _ => _ = self.relay(packet.worker(&self.sharding), Relay::Missed(packet), cx),
        }
    }

    #[inline(always)]
    fn answer_from_store<E: Egress>(
        &mut self,
        packet: &Packet,
        name: &[u8],
        key: Key,
        map: Option<MapId>,
        may_wait: bool,
        cx: &mut Context<'_, E>,
    ) -> Cached {
        if !self.serves {
            return Cached::Absent;
        }
        let (must_be_fresh, digest) = (packet.interest.must_be_fresh, packet.interest.digest(&packet.buf));
        match self.store.lookup_near(map, &Query { name, key, must_be_fresh, digest, may_wait }, cx.now) {
            Lookup::Hit(data) => {
                let echo;
                let fields = if packet.fields.token.as_bytes().is_empty() {
                    &LinkFields::NONE
                } else {
                    echo = LinkFields { token: packet.fields.token, ..LinkFields::NONE };
                    &echo
                };
                send(&self.faces, &self.counters, packet.face, FaceId::CONTENT_STORE, fields, data, cx);
                Cached::Answered
            }
            Lookup::Reading(ticket) => Cached::Reading(ticket),
            Lookup::Miss => Cached::Absent,
        }
    }

    #[inline]
    fn is_dead(&self, packet: &Packet, hash: u64, now: Time) -> bool {
        packet.interest.nonce.is_some_and(|nonce| self.dead_nonces.contains(hash, nonce, now))
    }

    pub(super) fn on_miss<E: Egress>(&mut self, packet: &Packet, key: Key, cx: &mut Context<'_, E>) {
        if self.owners.is_in_use() && probe::is_probe(packet.name(), packet.buf.len()) {
            return self.pass_probe(&packet.buf, packet.face, FaceId::MANAGEMENT, cx);
        }
        let found = self.pit.find_same(name_hash(key), &packet.interest, &packet.buf);
        let is_back = found.is_some_and(|id| self.has_come_back(id, packet));
        let waits = packet.interest.is_ccnx && found.is_some_and(|id| self.may_aggregate(id, packet, cx.now));
        let is_loop = !is_back
            && (self.is_dead(packet, name_hash(key), cx.now)
                || found.is_some_and(|id| self.is_looping(id, packet)));
        if is_loop {
            return self.refuse(packet, Counter::Loop, cx);
        }
        match self.add_to_pit(packet, name_hash(key), found, cx.now) {
            Ok((entry, stored)) => {
                self.counters.bump(Counter::Misses);
                match is_back.then(|| self.pit.entry(entry).leg) {
                    Some(Leg::Redirected(owner)) => self.release(
                        Outgoing { entry, stored: &stored, from: packet.face, congestion_mark: 0 },
                        owner,
                        cx,
                    ),
                    _ if waits => self.counters.bump(Counter::Aggregated),
                    _ => self.forward(entry, &stored, packet, cx),
                }
                self.pit.pool.release(stored.buf);
                // News that a face has closed can overtake its last Interests.
                if self.faces.get(packet.face).is_none() {
                    self.drop_downstream(entry, packet.face, cx.now);
                }
            }
            Err(reason) => self.refuse(packet, reason, cx),
        }
    }

    #[inline(always)]
    fn add_to_pit(
        &mut self,
        packet: &Packet,
        hash: u64,
        found: Option<EntryId>,
        now: Time,
    ) -> Result<(EntryId, Stored), Counter> {
        let claim = claim_of(&self.faces, packet.face, packet.name());
        if found.is_none() && packet.interest.digest(&packet.buf).is_some() {
            self.pit.check_digests(hash, packet.name(), packet.face, claim)?;
        }
        let stored = self.prepare(packet)?;
        self.pit.check_room(found, packet.face, stored.buf.len(), claim)?;
        let expiry = self.expiry_of(&stored, now);
        let id = found.unwrap_or_else(|| {
            let prefix_len =
                stored.interest.awaits_other_names(&stored.buf).then_some(stored.interest.name.span.len);
            prefix_len.into_iter().for_each(|len| self.pending_prefixes.insert(hash, len));
            self.pit.insert(hash, &stored.interest, prefix_len, expiry, now)
        });
        let downstream = Downstream {
            face: packet.face,
            origin: claim.origin(),
            stored: stored.clone(),
            expiry,
            token: packet.fields.token,
        };
        self.pit.set_downstream(id, downstream);
        Ok((id, stored))
    }

    #[inline]
    pub(super) fn expiry_of(&self, stored: &Stored, now: Time) -> Time {
        now.after_ms(self.max_lifetime_ms.min(stored.interest.lifetime_ms.into()))
    }

    /// A nonce that the entry knows is a loop, unless the same point-to-point face is repeating itself.
    pub(super) fn is_looping(&mut self, id: EntryId, packet: &Packet) -> bool {
        let Some(nonce) = packet.interest.nonce else {
            return packet.interest.is_ccnx && self.may_be_our_ccnx(id, packet);
        };
        let is_repeat = self.pit.downstream(id, packet.face).is_some_and(|last| last.stored.nonce() == nonce)
            && !self.is_multi_access(packet.face);
        !is_repeat && self.pit.knows_nonce(id, nonce)
    }

    #[inline]
    pub(super) fn is_local(&self, face: FaceId) -> bool {
        self.has_flag(face, Flags::LOCAL)
    }

    #[inline]
    pub(super) fn has_flag(&self, face: FaceId, flag: Flags) -> bool {
        self.faces.get(face).is_some_and(|face| face.flags.has(flag))
    }

    pub(super) fn is_multi_access(&self, face: FaceId) -> bool {
        self.has_flag(face, Flags::MULTI_ACCESS)
    }

    /// Copies the Interest into the PIT's pool, as it will go upstream. A CCNx one is kept as it came, in case it is
    /// returned, and loses its hop as it is sent.
    #[inline(always)]
    fn prepare(&mut self, packet: &Packet) -> Result<Stored, Counter> {
        let interest = &packet.interest;
        if interest.is_ccnx {
            return Ok(Stored {
                interest: *interest,
                buf: self.pit.pool.copy(&packet.buf).ok_or(Counter::NoBuffer)?.freeze(),
            });
        }
        let has_arrived = |hint: &[u8]| self.regions.iter().any(|region| region.starts_with(hint));
        let drop_hint = interest.has_hint() && interest.hints(&packet.buf).any(has_arrived);
        let len = interest.forwarded_len(&packet.buf, drop_hint);
        if len > MAX_PACKET_BYTES {
            return Err(Counter::TooLarge);
        }
        let mut buf: BufMut = self.pit.pool.alloc(len).ok_or(Counter::NoBuffer)?;
        interest.write_forwarded(
            &packet.buf,
            interest.nonce.unwrap_or_else(|| self.rng.u32(..)),
            drop_hint,
            &mut buf,
        );
        let is_edited = drop_hint || interest.nonce.is_none();
        Ok(Stored { interest: if is_edited { Interest::parse(&buf)? } else { *interest }, buf: buf.freeze() })
    }

    /// Counts why an Interest goes no further, and tells its sender if that can help.
    #[cold]
    fn refuse<E: Egress>(&mut self, packet: &Packet, why: Counter, cx: &mut Context<'_, E>) {
        self.counters.bump(why);
        let reason = match why {
            _ if packet.interest.is_ccnx => NackReason::NoResources,
            Counter::Loop if !cx.routes.strategy(packet.name()).sends_nacks() => return,
            Counter::Loop => NackReason::Duplicate,
            Counter::PitFull | Counter::PitFaceQuota | Counter::NoBuffer => NackReason::Congestion,
            _ => return,
        };
        if !self.is_multi_access(packet.face) {
            let fields =
                LinkFields { token: packet.fields.token, nack: Some(reason), ..LinkFields::default() };
            send(&self.faces, &self.counters, packet.face, FaceId::default(), &fields, &packet.buf, cx);
        }
    }
}
