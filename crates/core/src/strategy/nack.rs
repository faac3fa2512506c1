//! Nacks, as a strategy gets them and passes them on.

use h2c_wire::lp::{LinkFields, NackReason};

use super::Pending;
use crate::faces::{FaceId, Flags};
use crate::links::Departure;
use crate::packet::{Kind, Request};
use crate::protocol;

/// A next hop's refusal: an NDN Nack or a CCNx Interest Return.
pub struct Nack<'a> {
    pub(crate) from: FaceId,
    pub(crate) received: &'a Request,
}

impl Nack<'_> {
    /// The next hop that refused.
    pub fn face(&self) -> FaceId {
        self.from
    }

    /// Why it did.
    pub fn reason(&self) -> NackReason {
        self.received.fields.nack.unwrap_or(NackReason::Unspecified)
    }
}

impl Pending<'_> {
    /// Once no next hop can answer, gives every waiting face the least severe of their reasons, as NFD does.
    pub fn pass_on(&mut self, nack: &Nack<'_>) {
        let reason = self.sent().filter_map(|sent| sent.nack).min().unwrap_or(NackReason::Unspecified);
        let mut hopes = self.sent().filter(|sent| sent.may_answer).map(|sent| sent.face);
        let (first, second) = (hopes.next(), hopes.next());
        drop(hopes);
        match (first, second) {
            (None, _) if self.retry_for_blameless(nack) => {}
            (None, _) => self.nack_all(reason, Some(nack)),
            // If the last hope is also waiting for us, neither would ever answer.
            (Some(last), None) => self.nack_one(last, reason, Some(nack)),
            _ => {}
        }
    }

    /// Where a refusal is the fault of some senders' own Interests, passes it to those alone, and forwards another's.
    /// False if it concerns them all.
    fn retry_for_blameless(&mut self, nack: &Nack<'_>) -> bool {
        let is_blamed = |sent: &_| protocol::shares_refusal(sent, &nack.received.packet, nack.reason());
        let first =
            |blamed: bool| self.pit.downstreams(self.id).find(|one| is_blamed(&one.interest) == blamed);
        let (Some(_), Some(blameless)) = (first(true), first(false)) else { return false };
        let (sender, interest, mut cursor) =
            (blameless.face, blameless.interest.clone(), self.pit.cursor(self.id));
        while let Some(one) = self.pit.next_downstream(&mut cursor) {
            if is_blamed(&one.interest) {
                self.nack_one(one.face, nack.reason(), None);
            }
        }
        self.choice.strategy().on_interest(&mut self.as_sent_by(sender, &interest));
        true
    }

    pub(super) fn nack_all(&mut self, reason: NackReason, cause: Option<&Nack<'_>>) {
        while let Some(face) = self.pit.newest_downstream(self.id).map(|waiting| waiting.face) {
            self.nack_one(face, reason, cause);
        }
    }

    /// Does nothing if `face` is not waiting.
    pub(super) fn nack_one(&mut self, face: FaceId, reason: NackReason, cause: Option<&Nack<'_>>) {
        let Some(waiting) = self.pit.take_downstream(self.id, face) else { return };
        if waiting.expiry >= self.now && !self.env.faces.has(face, Flags::MULTI_ACCESS) {
            let (from, congestion_mark) =
                cause.map(|nack| (nack.from, nack.received.fields.congestion_mark)).unwrap_or_default();
            let fields =
                &LinkFields { token: waiting.token, congestion_mark, nack: Some(reason), ..LinkFields::NONE };
            let departure =
                Departure { to: face, from, kind: Kind::Nack, fields, packet: waiting.interest.buffer() };
            departure.send(&self.env.faces, &self.env.counters, self.links, self.now);
        }
    }

    /// Stops waiting, and tells nobody.
    pub(super) fn abandon(&mut self) {
        while let Some(face) = self.pit.newest_downstream(self.id).map(|waiting| waiting.face) {
            self.pit.take_downstream(self.id, face);
        }
    }
}
