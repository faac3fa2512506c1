//! Symmetric hash-routing: a miss goes to the member that owns its segment, and only the owner keeps the Data.
//!
//! The owner may ask us back, because the origin lies behind us or because it has no route. The entry is then
//! *released*: it stops waiting for the owner and follows the FIB, so the two never wait for each other.

use super::faces::{FaceId, Flags};
use super::packet::Packet;
use super::pit::{EntryId, Stored};
use super::routes::{Hop, NextHops, Role};
use super::strategy::Outgoing;
use super::{Context, Egress, Forwarder};
use crate::counters::Counter;
use crate::mem::pool::Buf;
use crate::time::Time;
use crate::wire::ccnx;
use crate::wire::lp::{Cached, LinkFields, NackReason, Token};
use crate::wire::name::{LOCALHOP, LOCALHOST};
use crate::wire::segment::Segment;

/// The PIT token that tells the owner that the producer is an application of ours, which its routes may not know.
const ASK_US_BACK: &[u8] = b"H2C<";
/// An Interest with fewer hops left is not sent on a detour.
const DETOUR_HOPS: u8 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Leg {
    #[default]
    Direct,
    Redirected(FaceId),
    Released,
}

/// Whether an entry's Data is cached here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keep {
    No,
    InFrontCache,
    #[default]
    Yes,
}

/// What tells a member that `data` comes from our cache, so that it gives it only to Interests that a cache may answer.
pub(super) fn cache_mark(data: &Buf, now: Time) -> Option<Cached> {
    // For CCNx that matters only to an Interest with a KeyId restriction.
    let matters =
        !ccnx::is_ccnx(data) || ccnx::Message::parse(data).is_ok_and(|object| object.key_id.is_some());
    matters.then(|| Cached::new(data.label().fresh_until.ms_since(now)))
}

impl Forwarder {
    pub(super) fn owns(&self, name: &[u8]) -> bool {
        self.owners.of(Segment::of(name, self.sharding.segment_chunks).public_hash()).is_none()
    }

    #[inline(never)]
    pub(super) fn hash_route<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        fields: &LinkFields,
        cx: &mut Context<'_, E>,
    ) {
        let Outgoing { entry: id, stored, from, .. } = interest;
        let is_scoped = stored.name().starts_with(LOCALHOST) || stored.name().starts_with(LOCALHOP);
        let segment = Segment::new(stored.name(), stored.interest.name.chunk, self.sharding.segment_chunks);
        let owner = self.owners.of(segment.public_hash());
        let is_new = self.pit.upstreams(id).next().is_none();
        let mut hops = NextHops::new();
        let why = self.eligible_hops(interest, &mut hops, cx);
        let asks_back = fields.token.as_bytes() == ASK_US_BACK && self.has_flag(from, Flags::MEMBER);
        let may_supply = owner.is_none() && self.has_flag(from, Flags::LISTED);
        match (self.pit.entry(id).leg, owner) {
            _ if is_scoped => {}
            // We will not ask it back, and a Nack sends it to its producer.
            _ if asks_back && !(may_supply && (is_new || self.pit.upstream(id, from).is_some())) => {
                return self.reject(interest, (Counter::NoRoute, NackReason::NoRoute), cx);
            }
            (Leg::Released, _) if self.has_flag(from, Flags::MEMBER) => {
                self.spare_consumer(interest, &mut hops)
            }
            (Leg::Redirected(owner), _) => {
                // One from another router may be on its way from the owner to the origin. Only the owner can tell.
                let is_ours = self.is_local(from) && !stored.interest.is_ccnx;
                if !is_ours || self.may_retransmit(interest, cx.now) {
                    self.send_to_owner(interest, owner, &hops, cx);
                }
                return;
            }
            (Leg::Direct, Some(owner)) if is_new => {
                let has_hops = stored.interest.hop_limit(&stored.buf).is_none_or(|left| left >= DETOUR_HOPS);
                let redirects = has_hops && !self.has_flag(from, Flags::MEMBER);
                let entry = self.pit.entry(id);
                entry.keep =
                    if redirects && self.store.has_front_cache() { Keep::InFrontCache } else { Keep::No };
                if redirects {
                    entry.leg = Leg::Redirected(owner);
                    self.pit.watch(id);
                    self.counters.bump(Counter::Redirected);
                    return self.send_to_owner(interest, owner, &hops, cx);
                }
            }
            (Leg::Direct, None) if may_supply => {
                hops.clear();
                if !asks_back {
                    self.eligible_hops(Outgoing { from: FaceId::default(), ..interest }, &mut hops, cx);
                }
                if hops.is_empty() {
                    hops.push(Hop { cost: 0, face: from, role: Role::Own });
                }
            }
            _ => {}
        }
        if hops.is_empty() && stored.interest.is_ccnx {
            self.reject(interest, why, cx)
        } else {
            self.best_route(interest, &hops, cx)
        }
    }

    fn send_to_owner<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        owner: FaceId,
        hops: &NextHops,
        cx: &mut Context<'_, E>,
    ) {
        let has_producer =
            hops.first().is_some_and(|hop| self.is_local(hop.face)) && !interest.stored.interest.is_ccnx;
        let token = Token::new(ASK_US_BACK).filter(|_| has_producer).unwrap_or_default();
        self.send_with_token(interest, owner, 0, token, cx);
    }

    /// Whether an Interest that meets an entry is one that we redirected, come back on its way to the origin.
    #[inline]
    pub(super) fn has_come_back(&mut self, id: EntryId, packet: &Packet) -> bool {
        match self.pit.entry(id).leg {
            Leg::Direct => false,
            Leg::Redirected(_) => self.has_flag(packet.face, Flags::MEMBER) || self.is_looping(id, packet),
            Leg::Released => self.has_flag(packet.face, Flags::MEMBER),
        }
    }

    #[cold]
    pub(super) fn release<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        owner: FaceId,
        cx: &mut Context<'_, E>,
    ) {
        let mut hops = NextHops::new();
        let why = self.eligible_hops(interest, &mut hops, cx);
        self.spare_consumer(interest, &mut hops);
        if hops.is_empty() && interest.from != owner {
            return self.reject(interest, why, cx);
        }
        self.pit.remove_upstreams(interest.entry, |upstream| upstream.face == owner);
        self.follow_fib(interest, &hops, why, cx);
    }

    /// An Interest that has come back must not go to the consumer that it first came from.
    fn spare_consumer(&self, interest: Outgoing<'_>, hops: &mut NextHops) {
        let mut faces = self.pit.oldest_downstreams(interest.entry).map(|downstream| downstream.face);
        let first = faces.find(|&face| !self.has_flag(face, Flags::MEMBER));
        hops.retain(|hop| Some(hop.face) != first);
    }

    /// CCNx has no nonce, so an Interest with two hops fewer than we sent is taken for ours, where a mistake costs only
    /// a fetch: at the router that redirected it, and at its owner.
    #[cold]
    pub(super) fn may_be_our_ccnx(&mut self, id: EntryId, packet: &Packet) -> bool {
        let (entry, hops) = (self.pit.entry(id), packet.interest.hop_limit(&packet.buf).unwrap_or(0));
        let (is_redirected, is_owned) = (matches!(entry.leg, Leg::Redirected(_)), entry.keep == Keep::Yes);
        (is_redirected || (is_owned && self.has_flag(packet.face, Flags::MEMBER)))
            && self
                .pit
                .upstreams(id)
                .any(|sent| sent.face != packet.face && sent.hop_limit.saturating_sub(hops) >= 2)
    }

    /// Goes on without the owner, which has fallen silent or has `refused`. The origin may have seen the nonce
    /// already, so the Interest gets a new one.
    #[cold]
    pub(super) fn fall_back<E: Egress>(
        &mut self,
        id: EntryId,
        owner: FaceId,
        refused: Option<NackReason>,
        cx: &mut Context<'_, E>,
    ) {
        let latest = self.pit.downstreams(id).max_by_key(|downstream| downstream.expiry);
        let Some((from, stored)) = latest.map(|downstream| (downstream.face, downstream.stored.clone()))
        else {
            return;
        };
        let renewed = self.pit.pool.copy(&stored.buf).map(|mut buf| Stored {
            interest: stored.interest.replace_nonce(&mut buf, self.rng.u32(..)),
            buf: buf.freeze(),
        });
        let interest =
            Outgoing { entry: id, stored: renewed.as_ref().unwrap_or(&stored), from, congestion_mark: 0 };
        let mut hops = NextHops::new();
        let (counter, reason) = self.eligible_hops(interest, &mut hops, cx);
        hops.retain(|hop| refused.is_none() || hop.face != owner);
        self.pit.remove_upstreams(id, |upstream| upstream.face == owner);
        self.counters.bump(Counter::FellBack);
        self.follow_fib(interest, &hops, (counter, refused.unwrap_or(reason)), cx);
    }

    fn follow_fib<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        hops: &NextHops,
        (counter, reason): (Counter, NackReason),
        cx: &mut Context<'_, E>,
    ) {
        self.pit.entry(interest.entry).leg = Leg::Released;
        let is_silent = |face| self.has_flag(face, Flags::LISTED) && !self.has_flag(face, Flags::ANSWERS);
        if let Some(hop) = hops.iter().min_by_key(|hop| is_silent(hop.face)) {
            return self.send_upstream(interest, hop.face, 0, cx);
        }
        self.counters.bump(counter);
        self.nack_downstreams(interest.entry, None, reason, Default::default(), cx);
    }

    /// Sends a probe, or passes one that has arrived `from` a member to the control thread.
    #[cold]
    pub fn pass_probe<E: Egress>(&self, probe: &Buf, from: FaceId, to: FaceId, cx: &mut Context<'_, E>) {
        let incoming_face = if to == FaceId::MANAGEMENT { from.0 } else { 0 };
        if let Some(face) = self.faces.get(to) {
            cx.out.send(face, &LinkFields { incoming_face, ..LinkFields::NONE }, probe);
        }
    }
}
