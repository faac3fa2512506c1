//! Where a missed Interest goes: best-route, multicast and random, each as NFD 24.07 does it.

use super::faces::{FaceId, Flags};
use super::interest::claim_of;
use super::nack::Cause;
use super::packet::Packet;
use super::pit::{EntryId, Stored, Upstream};
use super::routes::NextHops;
use super::{Context, Egress, Forwarder, send};
use crate::counters::Counter;
use crate::time::Time;
use crate::wire::lp::{LinkFields, NackReason, Token};
use crate::wire::name::{LOCALHOP, LOCALHOST, MANAGEMENT};

/// A retransmission within this time of the last is not forwarded. The time doubles with each that is.
const FIRST_SUPPRESSION_MS: u16 = 10;
const MAX_SUPPRESSION_MS: u16 = 250;
const NO_ROUTE: (Counter, NackReason) = (Counter::NoRoute, NackReason::NoRoute);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    #[default]
    BestRoute,
    Multicast,
    Random,
    /// Best-route, by way of the cluster member that owns the segment.
    HashRouting,
}

impl Strategy {
    pub const ALL: [Self; 4] = [Self::BestRoute, Self::Multicast, Self::Random, Self::HashRouting];

    /// Its name and version under `/localhost/nfd/strategy`.
    pub fn label(self) -> (&'static str, u64) {
        match self {
            Self::BestRoute => ("best-route", 5),
            Self::Multicast => ("multicast", 5),
            Self::Random => ("random", 1),
            Self::HashRouting => ("hash-routing", 1),
        }
    }

    pub(super) fn sends_nacks(self) -> bool {
        self != Self::Multicast
    }
}

/// An Interest on its way upstream.
#[derive(Clone, Copy)]
pub(super) struct Outgoing<'a> {
    pub entry: EntryId,
    pub stored: &'a Stored,
    pub from: FaceId,
    pub congestion_mark: u8,
}

fn doubled(suppression_ms: u16) -> u16 {
    (suppression_ms.max(FIRST_SUPPRESSION_MS) * 2).min(MAX_SUPPRESSION_MS)
}

impl Outgoing<'_> {
    /// A CCNx Interest that gets this far must be forwarded.
    fn is_suppressed(&self, sent_at: Time, suppression_ms: u16, now: Time) -> bool {
        !self.stored.interest.is_ccnx
            && now.ms_since(sent_at) < suppression_ms.max(FIRST_SUPPRESSION_MS).into()
    }
}

impl Forwarder {
    /// The entry already has the Interest as a downstream.
    #[inline]
    pub(super) fn forward<E: Egress>(
        &mut self,
        entry: EntryId,
        stored: &Stored,
        packet: &Packet,
        cx: &mut Context<'_, E>,
    ) {
        let interest =
            Outgoing { entry, stored, from: packet.face, congestion_mark: packet.fields.congestion_mark };
        if packet.fields.next_hop_face != 0 {
            let face = FaceId(packet.fields.next_hop_face);
            if stored.name().starts_with(LOCALHOST) && !self.is_local(face) {
                return self.counters.bump(Counter::Scope);
            }
            return self.send_upstream(interest, face, 0, cx);
        }
        if stored.name().starts_with(MANAGEMENT) {
            return self.ask_management(interest, cx);
        }
        self.apply_strategy(interest, &packet.fields, cx);
    }

    /// No route or strategy can divert these. Each face gets a reply of its own, so none waits for another's.
    #[cold]
    fn ask_management<E: Egress>(&mut self, interest: Outgoing<'_>, cx: &mut Context<'_, E>) {
        let is_repeat = self.pit.downstreams(interest.entry).nth(1).is_none()
            && self.has_pending_upstream(interest.entry, cx.now);
        if !is_repeat || self.may_retransmit(interest, cx.now) {
            self.send_upstream(interest, FaceId::MANAGEMENT, 0, cx);
        }
    }

    #[inline(always)]
    pub(super) fn apply_strategy<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        fields: &LinkFields,
        cx: &mut Context<'_, E>,
    ) {
        let stored = interest.stored;
        let strategy = cx.routes.strategy(stored.interest.routed_name(&stored.buf));
        if strategy == Strategy::HashRouting {
            return self.hash_route(interest, fields, cx);
        }
        let mut hops = NextHops::new();
        let why = self.eligible_hops(interest, &mut hops, cx);
        match strategy {
            _ if hops.is_empty() && stored.interest.is_ccnx => self.reject(interest, why, cx),
            Strategy::BestRoute | Strategy::HashRouting => self.best_route(interest, &hops, cx),
            Strategy::Multicast => self.multicast(interest, &hops, cx),
            Strategy::Random if hops.is_empty() => self.reject(interest, NO_ROUTE, cx),
            Strategy::Random => {
                let face = hops[self.rng.usize(..hops.len())].face;
                self.send_upstream(interest, face, 0, cx);
            }
        }
    }

    /// The next hops that are up, in scope, and not where the Interest came from. Returns what to tell its
    /// sender if there are none.
    #[inline]
    pub(super) fn eligible_hops<E>(
        &self,
        interest: Outgoing<'_>,
        hops: &mut NextHops,
        cx: &Context<'_, E>,
    ) -> (Counter, NackReason) {
        let Stored { buf, interest: fields } = interest.stored;
        let name = fields.routed_name(buf);
        // A hint must not lead a remote peer to what it could not ask for by name.
        let is_in_scope = |hint: &&[u8]| !hint.starts_with(LOCALHOST) || self.is_local(interest.from);
        let mut hints =
            fields.has_hint().then(|| fields.hints(buf)).into_iter().flatten().filter(is_in_scope);
        cx.routes.next_hops(hints.next().unwrap_or(name), hops);
        while let Some(hint) = hops.is_empty().then(|| hints.next()).flatten() {
            cx.routes.next_hops(hint, hops);
        }
        let stays_local =
            name.starts_with(LOCALHOST) || (name.starts_with(LOCALHOP) && !self.is_local(interest.from));
        hops.retain(|hop| {
            let is_usable =
                |flags: Flags| !flags.has(Flags::DOWN) && (!stays_local || flags.has(Flags::LOCAL));
            hop.face != interest.from && self.faces.get(hop.face).is_some_and(|face| is_usable(face.flags))
        });
        if fields.is_ccnx { self.keep_reachable(interest.stored, hops) } else { NO_ROUTE }
    }

    #[inline]
    pub(super) fn best_route<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        hops: &NextHops,
        cx: &mut Context<'_, E>,
    ) {
        let id = interest.entry;
        if !self.has_pending_upstream(id, cx.now) {
            return match hops.first() {
                Some(hop) => self.send_upstream(interest, hop.face, 0, cx),
                None => self.reject(interest, NO_ROUTE, cx),
            };
        }
        if !self.may_retransmit(interest, cx.now) {
            return;
        }
        // The cheapest hop not yet tried, or else the one tried longest ago.
        let tried_at =
            |face| self.pit.upstream(id, face).filter(|up| up.expiry > cx.now).map(|up| up.sent_at);
        match hops.iter().map(|hop| hop.face).min_by_key(|&face| tried_at(face)) {
            Some(face) => self.send_upstream(interest, face, 0, cx),
            None => self.counters.bump(Counter::Aggregated),
        }
    }

    /// Counts an Interest that comes too soon after the last as aggregated.
    pub(super) fn may_retransmit(&mut self, interest: Outgoing<'_>, now: Time) -> bool {
        let last_sent =
            self.pit.upstreams(interest.entry).map(|upstream| upstream.sent_at).max().unwrap_or_default();
        let suppression_ms = &mut self.pit.entry(interest.entry).suppression_ms;
        if interest.is_suppressed(last_sent, *suppression_ms, now) {
            self.counters.bump(Counter::Aggregated);
            return false;
        }
        *suppression_ms = doubled(*suppression_ms);
        true
    }

    fn multicast<E: Egress>(&mut self, interest: Outgoing<'_>, hops: &NextHops, cx: &mut Context<'_, E>) {
        self.pit.entry(interest.entry).is_multicast = true;
        self.pit.watch(interest.entry);
        let mut sent = false;
        for hop in hops {
            let suppression_ms = match self.pit.upstream(interest.entry, hop.face) {
                Some(upstream)
                    if interest.is_suppressed(upstream.sent_at, upstream.suppression_ms, cx.now) =>
                {
                    continue;
                }
                Some(upstream) => doubled(upstream.suppression_ms),
                None => 0,
            };
            self.send_upstream(interest, hop.face, suppression_ms, cx);
            sent = true;
        }
        if !sent {
            self.counters.bump(if hops.is_empty() { Counter::NoRoute } else { Counter::Aggregated });
        }
    }

    #[inline]
    pub(super) fn has_pending_upstream(&self, id: EntryId, now: Time) -> bool {
        self.pit.upstreams(id).any(|upstream| self.may_answer(upstream, now))
    }

    #[inline]
    pub(super) fn may_answer(&self, upstream: &Upstream, now: Time) -> bool {
        let is_up = || self.faces.get(upstream.face).is_some_and(|face| !face.flags.has(Flags::DOWN));
        upstream.nack.is_none() && upstream.expiry >= now && is_up()
    }

    #[inline]
    pub(super) fn send_upstream<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        face: FaceId,
        suppression_ms: u16,
        cx: &mut Context<'_, E>,
    ) {
        self.send_with_token(interest, face, suppression_ms, Token::default(), cx);
    }

    #[inline(always)]
    pub(super) fn send_with_token<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        face: FaceId,
        suppression_ms: u16,
        token: Token,
        cx: &mut Context<'_, E>,
    ) {
        let Outgoing { entry, stored, from, congestion_mark } = interest;

        let hop_limit = stored.interest.hop_limit(&stored.buf);
        if hop_limit == Some(0) && !self.is_local(face) {
            return self.counters.bump(Counter::HopLimit);
        }
        let (nonce, expiry) = (stored.nonce(), self.expiry_of(stored, cx.now));
        let upstream = Upstream {
            face,
            nonce,
            sent_at: cx.now,
            expiry,
            nack: None,
            suppression_ms,
            hop_limit: hop_limit.unwrap_or(0),
        };
        if let Err(reason) =
            self.pit.set_upstream(entry, upstream, || claim_of(&self.faces, from, stored.name()))
        {
            return self.counters.bump(reason);
        }
        // Management must know who is asking.
        let incoming_face = if face == FaceId::MANAGEMENT { from.0 } else { 0 };
        let fields = LinkFields { token, congestion_mark, incoming_face, ..LinkFields::default() };
        send(&self.faces, &self.counters, face, from, &fields, &stored.buf, cx);
    }

    #[cold]
    pub(super) fn reject<E: Egress>(
        &mut self,
        interest: Outgoing<'_>,
        (counter, reason): (Counter, NackReason),
        cx: &mut Context<'_, E>,
    ) {
        self.counters.bump(counter);
        self.nack_downstreams(interest.entry, Some(interest.from), reason, Cause::default(), cx);
    }
}
