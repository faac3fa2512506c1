//! A received packet, checked and ready for its worker.

use super::faces::{Face, FaceId, Flags};
use crate::counters::Counter;
use crate::mem::pool::{Buf, BufMut, Label};
use crate::time::Time;
use crate::wire::data::Data;
use crate::wire::interest::Interest;
use crate::wire::lp::LinkFields;
use crate::wire::name::{LOCALHOST, Name};
use crate::wire::segment::Sharding;
use crate::wire::tlv;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Interest,
    Data,
    Nack,
}

impl Kind {
    /// The kind of a checked packet that goes with `fields`.
    #[inline]
    pub fn of(packet: &[u8], fields: &LinkFields) -> Self {
        match fields.nack {
            Some(_) => Self::Nack,
            None if packet.first() == Some(&(tlv::INTEREST as u8)) => Self::Interest,
            None => Self::Data,
        }
    }
}

#[derive(Debug)]
pub struct Packet {
    /// The packet without its link header. Data is labelled.
    pub buf: Buf,
    /// For Data, only the name is set.
    pub interest: Interest,
    pub fields: LinkFields,
    pub face: FaceId,
    pub kind: Kind,
}

impl Packet {
    /// Checks a whole packet from `face`, and applies the rules that need no table.
    #[inline(always)]
    pub fn decode(mut buf: BufMut, fields: &LinkFields, face: Face, now: Time) -> Result<Self, Counter> {
        let kind = Kind::of(&buf, fields);
        let interest = if kind == Kind::Data {
            let data = Data::parse(&buf)?;
            buf.set_label(Label { name: data.name.span, fresh_until: now.after_ms(data.freshness_ms) });
            Interest::named(data.name)
        } else {
            Interest::parse(&buf)?
        };
        if (fields.no_cache && kind != Kind::Data) || (fields.next_hop_face != 0 && kind != Kind::Interest) {
            return Err(Counter::BadLinkHeader);
        }
        if fields.next_hop_face != 0 && !face.flags.has(Flags::LOCAL_FIELDS) {
            return Err(Counter::LocalFieldsOff);
        }
        if kind == Kind::Interest && interest.hop_limit(&buf) == Some(0) {
            return Err(Counter::HopLimit);
        }
        if !face.flags.has(Flags::LOCAL) && interest.name.span.of(&buf).starts_with(LOCALHOST) {
            return Err(Counter::Scope);
        }
        Ok(Self { buf: buf.freeze(), interest, fields: *fields, face: face.id, kind })
    }

    #[inline(always)]
    pub fn name(&self) -> &[u8] {
        self.interest.name.span.of(&self.buf)
    }

    #[inline(always)]
    pub fn parsed_name(&self) -> Name {
        self.interest.name
    }

    #[inline]
    pub fn worker(&self, sharding: &Sharding) -> usize {
        sharding.worker_of(self.name(), self.interest.name.chunk)
    }
}
