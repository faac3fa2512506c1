//! A received packet, checked and ready for its worker.

use super::faces::{Face, FaceId, Flags};
use crate::counters::Counter;
use crate::mem::pool::{Buf, BufMut, Label};
use crate::time::Time;
use crate::wire::data::Data;
use crate::wire::interest::Interest;
use crate::wire::lp::{Cached, LinkFields};
use crate::wire::name::{LOCALHOST, Name};
use crate::wire::segment::Sharding;
use crate::wire::{ccnx, tlv};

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
        const NDN_DATA: u8 = tlv::DATA as u8;
        const NDN_INTEREST: u8 = tlv::INTEREST as u8;
        match (fields.nack, packet) {
            (Some(_), _) => Self::Nack,
            (_, [NDN_DATA, ..]) => Self::Data,
            (_, [NDN_INTEREST, ..] | [ccnx::VERSION, ccnx::INTEREST, ..]) => Self::Interest,
            (_, [ccnx::VERSION, ccnx::RETURN, ..]) => Self::Nack,
            _ => Self::Data,
        }
    }
}

#[derive(Debug)]
pub struct Packet {
    /// The packet without its link header, and with its key if it is CCNx. Data is labelled.
    pub buf: Buf,
    /// For Data, only the name is set.
    pub interest: Interest,
    pub fields: LinkFields,
    pub face: FaceId,
    pub kind: Kind,
}

/// Labels a Data's buffer, and returns its name.
#[inline(always)]
fn label(data: &Data, buf: &mut BufMut, now: Time) -> Interest {
    buf.set_label(Label { name: data.name.span, fresh_until: now.after_ms(data.freshness_ms) });
    Interest::named(data.name)
}

#[inline(always)]
fn may_enter(packet: &[u8], interest: &Interest, kind: Kind, face: Face) -> Result<(), Counter> {
    if kind == Kind::Interest && interest.hop_limit(packet) == Some(0) {
        return Err(Counter::HopLimit);
    }
    if !face.flags.has(Flags::LOCAL) && interest.name.span.of(packet).starts_with(LOCALHOST) {
        return Err(Counter::Scope);
    }
    Ok(())
}

impl Packet {
    /// Checks a whole NDN packet from `face`, and applies the rules that need no table.
    pub fn decode(mut buf: BufMut, fields: &LinkFields, face: Face, now: Time) -> Result<Self, Counter> {
        let kind = Kind::of(&buf, fields);
        let interest = match kind {
            Kind::Data => {
                let mut data = Data::parse(&buf)?;
                data.freshness_ms = data.freshness_ms.min(fields.cached.map_or(u64::MAX, Cached::fresh_ms));
                label(&data, &mut buf, now)
            }
            Kind::Interest | Kind::Nack => Interest::parse(&buf)?,
        };
        if (fields.no_cache && kind != Kind::Data) || (fields.next_hop_face != 0 && kind != Kind::Interest) {
            return Err(Counter::BadLinkHeader);
        }
        if fields.next_hop_face != 0 && !face.flags.has(Flags::LOCAL_FIELDS) {
            return Err(Counter::LocalFieldsOff);
        }
        may_enter(&buf, &interest, kind, face)?;
        Ok(Self { buf: buf.freeze(), interest, fields: *fields, face: face.id, kind })
    }

    /// [`Self::decode`] for the usual frame, a bare and plain packet, which it builds in its place at the end of
    /// `packets`. Any other frame is given back.
    #[inline(always)]
    pub fn decode_plain(
        mut buf: BufMut,
        face: Face,
        now: Time,
        packets: &mut Vec<Self>,
    ) -> Result<Kind, BufMut> {
        if let Some(interest) = Interest::parse_plain(&buf) {
            return Self::push_bare(buf, interest, Kind::Interest, face, packets);
        }
        let Some(data) = Data::parse_plain(&buf) else { return Err(buf) };
        let name = label(&data, &mut buf, now);
        Self::push_bare(buf, name, Kind::Data, face, packets)
    }

    #[inline(always)]
    fn push_bare(
        buf: BufMut,
        interest: Interest,
        kind: Kind,
        face: Face,
        packets: &mut Vec<Self>,
    ) -> Result<Kind, BufMut> {
        // Knowing that the vector will not grow lets the compiler write each field straight into it.
        if may_enter(&buf, &interest, kind, face).is_err() || packets.len() == packets.capacity() {
            return Err(buf);
        }
        packets.push(Self { buf: buf.freeze(), interest, fields: LinkFields::NONE, face: face.id, kind });
        Ok(kind)
    }

    /// Another handle on the same packet, to outlive its burst.
    pub fn share(&self) -> Self {
        Self { buf: self.buf.clone(), ..*self }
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
