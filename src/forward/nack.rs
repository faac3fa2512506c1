//! The Nack pipeline.

use super::faces::FaceId;
use super::hash_routing::Leg;
use super::packet::Packet;
use super::pit::{EntryId, Pit};
use super::{Context, Egress, Forwarder, name_hash, send};
use crate::counters::Counter;
use crate::store::Key;
use crate::wire::lp::{LinkFields, NackReason};

/// Where a Nack came from, and its congestion mark.
#[derive(Clone, Copy, Default)]
pub(super) struct Cause {
    from: FaceId,
    congestion_mark: u8,
}

impl Forwarder {
    #[inline(never)]
    pub(super) fn on_nack<E: Egress>(&mut self, packet: &Packet, key: Key, cx: &mut Context<'_, E>) {
        self.counters.bump(Counter::NacksIn);
        let found = self.pit.find_same(name_hash(key), &packet.interest, &packet.buf);
        let asked = found.and_then(|id| Some((id, self.asked_face(id, packet.face)?)));
        let Some((id, face)) = asked else { return self.counters.bump(Counter::UnmatchedNack) };
        // Our own routes may do better than the owner's, whichever nonce it refused. Congestion is for the consumer to
        // hear of.
        if self.pit.entry(id).leg == Leg::Redirected(packet.face)
            && packet.fields.nack != Some(NackReason::Congestion)
        {
            return self.fall_back(id, packet.face, packet.fields.nack, cx);
        }
        let is_shared = self.is_multi_access(face);
        match self.pit.upstream_mut(id, face) {
            Some(sent)
                if !is_shared && (packet.interest.is_ccnx || Some(sent.nonce) == packet.interest.nonce) =>
            {
                sent.nack = packet.fields.nack;
            }
            _ => return self.counters.bump(Counter::UnmatchedNack),
        }
        if !packet.interest.is_ccnx && !cx.routes.strategy(packet.name()).sends_nacks() {
            if !self.has_pending_upstream(id, cx.now) {
                self.give_up(id, cx.now);
            }
            return;
        }
        let least_severe = self.pit.upstreams(id).filter_map(|upstream| upstream.nack).min();
        let mut waiting = self.pit.upstreams(id).filter(|up| self.may_answer(up, cx.now)).map(|up| up.face);
        let only = match (waiting.next(), waiting.next()) {
            (None, _) => None,
            // If the last hope is also waiting for us, neither would ever answer.
            (Some(last), None) => Some(last),
            _ => return,
        };
        drop(waiting);
        if only.is_none() && packet.interest.is_ccnx && self.return_to_senders(id, packet, cx) {
            return;
        }
        let cause = Cause { from: packet.face, congestion_mark: packet.fields.congestion_mark };
        self.nack_downstreams(id, only, least_severe.unwrap_or(NackReason::Unspecified), cause, cx);
    }

    /// Nacks every downstream, or `only` one. The entry goes with its last downstream.
    pub(super) fn nack_downstreams<E: Egress>(
        &mut self,
        id: EntryId,
        only: Option<FaceId>,
        reason: NackReason,
        cause: Cause,
        cx: &mut Context<'_, E>,
    ) {
        let next = |pit: &Pit| only.or_else(|| Some(pit.downstreams(id).next()?.face));
        while let Some(downstream) = next(&self.pit).and_then(|face| self.pit.take_downstream(id, face)) {
            if downstream.expiry >= cx.now && !self.is_multi_access(downstream.face) {
                let (token, congestion_mark) = (downstream.token, cause.congestion_mark);
                let fields =
                    LinkFields { token, congestion_mark, nack: Some(reason), ..LinkFields::default() };
                send(
                    &self.faces,
                    &self.counters,
                    downstream.face,
                    cause.from,
                    &fields,
                    &downstream.stored.buf,
                    cx,
                );
            }
        }
        if self.pit.downstreams(id).next().is_none() {
            self.give_up(id, cx.now);
        }
    }
}
