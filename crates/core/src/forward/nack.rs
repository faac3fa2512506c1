//! The Nack pipeline: it must match an Interest that we sent, and the strategy then decides.

use h2c_wire::lp::Tag;

use super::{Context, Forwarder, name_hash};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::packet::Request;
use crate::pit::EntryId;
use crate::store::Key;
use crate::strategy::Nack;

impl Forwarder {
    #[inline(never)]
    pub(super) fn on_nack(&mut self, received: &Request, key: Key, cx: &mut Context<'_>) {
        self.counters.bump(Counter::NacksIn);
        let Some((id, from)) = self.record_nack(received, key) else {
            return self.counters.bump(Counter::UnmatchedNack);
        };
        self.tell_strategy(id, cx, |strategy, pending| strategy.on_nack(pending, &Nack { from, received }));
        self.give_up_if_unwanted(id, cx.now);
    }

    /// Notes the refusal with the upstream that it is from.
    fn record_nack(&mut self, nack: &Request, key: Key) -> Option<(EntryId, FaceId)> {
        let id = self.pit.find_same(name_hash(key), &nack.packet)?;
        // A report of a miss answers a lookup. A late one must not pass for the refusal of a next hop in its subnet.
        let face = match nack.fields.tag {
            Tag::Missed => Some(nack.face).filter(|&face| self.faces.has(face, Flags::MEMBER)),
            _ => self.asked_face(id, nack.face),
        };
        let face = face.filter(|&face| !self.faces.has(face, Flags::MULTI_ACCESS))?;
        let sent = self
            .pit
            .upstream_mut(id, face)
            .filter(|sent| sent.takes_any_nack || Some(sent.nonce) == nack.packet.nonce())?;
        sent.nack = nack.fields.nack;
        Some((id, face))
    }
}
