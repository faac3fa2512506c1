//! Where a worker's packets leave it.

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::lp::LinkFields;

use crate::cluster::cached;
use crate::counters::{Counter, Counters};
use crate::faces::{Face, FaceId, FaceTable, Flags};
use crate::packet::Kind;

pub trait Links {
    fn send(&mut self, face: Face, fields: &LinkFields, packet: &Buf);
    /// `packet` will probably be sent to `face` next.
    fn prepare(&self, _face: FaceId, _packet: &Buf) {}
}

/// A packet about to be sent.
#[derive(Clone, Copy)]
pub(crate) struct Departure<'a> {
    pub to: FaceId,
    /// Where it came from, for a face that has asked to know.
    pub from: FaceId,
    pub kind: Kind,
    pub fields: &'a LinkFields,
    pub packet: &'a Buf,
}

impl Departure<'_> {
    #[inline(always)]
    pub fn send(self, faces: &FaceTable, counters: &Counters, links: &mut (impl Links + ?Sized), now: Time) {
        let Some(face) = faces.get(self.to) else { return counters.bump(Counter::FaceGone) };
        counters.bump(match self.kind {
            Kind::Interest => Counter::InterestsOut,
            Kind::Data => Counter::DataOut,
            Kind::Nack => Counter::NacksOut,
        });
        let annotated;
        let fields = if face.flags.has(ANNOTATED) {
            annotated = annotate(self.fields, face, self.from, self.packet, now);
            &annotated
        } else {
            self.fields
        };
        links.send(face, fields, self.packet);
    }

    /// Shows the packet to the control thread. That is not forwarding, so it is not counted.
    pub fn notify(self, faces: &FaceTable, links: &mut (impl Links + ?Sized), now: Time) {
        if let Some(face) = faces.get(self.to) {
            links.send(face, &annotate(self.fields, face, self.from, self.packet, now), self.packet);
        }
    }
}

/// The faces that [`annotate`] tells more.
pub(crate) const ANNOTATED: Flags = Flags::LOCAL_FIELDS.or(Flags::MEMBER);

#[inline(never)]
pub(crate) fn annotate(fields: &LinkFields, to: Face, from: FaceId, packet: &Buf, now: Time) -> LinkFields {
    let mut fields = *fields;
    if to.flags.has(Flags::LOCAL_FIELDS) {
        fields.incoming_face = from.0;
    }
    if to.flags.has(Flags::MEMBER) && from == FaceId::CONTENT_STORE {
        fields.cached = cached::mark(packet, now);
    } else if to.flags.has(Flags::MEMBER) && from == FaceId::default() && fields.nack.is_some() {
        fields.cached = Some(cached::OWN_REFUSAL);
    }
    fields
}
