//! A received packet, checked and ready for its worker.

pub mod ccnx;

use h2c_mem::pool::{Buf, BufMut, Label, Pool};
use h2c_mem::time::Time;
use h2c_wire::data::Data;
use h2c_wire::interest::{Interest, PlainInterest};
use h2c_wire::lp::{Cached, LinkFields, Tag, Token, split_token};
use h2c_wire::name::LOCALHOST;
use h2c_wire::segment::{Chunk, Sharding};
use h2c_wire::{Span, tlv};

use crate::counters::Counter;
use crate::faces::{Face, FaceId, Flags};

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
        use h2c_wire::ccnx;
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

/// A packet, with the face that it came from and its link fields.
#[derive(Clone, Debug)]
#[repr(C)]
pub struct Incoming<T> {
    pub face: FaceId,
    pub fields: LinkFields,
    pub packet: T,
}

pub type Request = Incoming<Interest<Buf>>;

/// Data of either format, in a buffer that is labelled with its name.
#[derive(Debug)]
pub struct Content {
    pub buf: Buf,
    pub chunk: Chunk,
}

#[derive(Debug)]
#[repr(u8)]
pub enum Packet {
    Interest(Request),
    Data(Incoming<Content>),
    Nack(Request),
}

/// `most_ms` is the longest that it may stay fresh.
#[inline(always)]
fn label(data: Data<&[u8]>, most_ms: u64, now: Time) -> (Label, Chunk) {
    let (chunk, fresh_until) = (data.chunk(), now.after_ms(data.freshness_ms().min(most_ms)));
    (Label { name: data.into_named().1, fresh_until }, chunk)
}

#[inline(never)]
fn plain_label(packet: &[u8], face: Face, now: Time) -> Option<(Label, Chunk)> {
    let data = Data::parse_plain(packet).ok().filter(|data| is_in_scope(data.name().as_bytes(), face))?;
    Some(label(data, u64::MAX, now))
}

/// Knowing that the vector will not grow lets the compiler write each field straight into it.
#[inline(always)]
fn push_in_place(packets: &mut Vec<Packet>, make: impl FnOnce() -> Packet) {
    assert!(packets.len() < packets.capacity(), "there is room for a burst");
    packets.push(make());
}

/// The Data and the announcement in a buffer that is tagged [`Tag::Announced`].
pub fn split_announced(both: &[u8]) -> (&[u8], &[u8]) {
    both.split_at(tlv::Reader::new(both).next().map_or(both.len(), |data| data.end()))
}

#[inline(always)]
fn is_in_scope(name: &[u8], face: Face) -> bool {
    face.flags.has(Flags::LOCAL) || !name.starts_with(LOCALHOST)
}

impl Packet {
    /// Checks a whole NDN packet from `face`, and applies the rules that need no table.
    pub fn decode(buf: BufMut, fields: &LinkFields, face: Face, now: Time) -> Result<Self, Counter> {
        let (kind, fields) = (Kind::of(&buf, fields), *fields);
        let request = |buf: BufMut| {
            Interest::parse(buf.freeze()).map(|packet| Request { face: face.id, fields, packet })
        };
        let packet = match kind {
            Kind::Interest => Self::Interest(request(buf)?),
            Kind::Nack => Self::Nack(request(buf)?),
            Kind::Data => {
                let (label, chunk) =
                    label(Data::parse(&buf[..])?, fields.cached.map_or(u64::MAX, Cached::fresh_ms), now);
                let packet = Content { buf: buf.freeze_labelled(label), chunk };
                Self::Data(Incoming { face: face.id, fields, packet })
            }
        };
        if (fields.tag == Tag::NoCache && kind != Kind::Data)
            || (fields.next_hop_face != 0 && kind != Kind::Interest)
        {
            return Err(Counter::BadLinkHeader);
        }
        if fields.next_hop_face != 0 && !face.flags.has(Flags::LOCAL_FIELDS) {
            return Err(Counter::LocalFieldsOff);
        }
        match &packet {
            Self::Interest(request) if request.packet.hop_limit() == Some(0) => Err(Counter::HopLimit),
            _ if !is_in_scope(packet.key().0, face) => Err(Counter::Scope),
            _ => Ok(packet),
        }
    }

    /// [`Self::decode`] for the usual frame: a plain packet, bare or with a PIT token. It builds it in its place at the end
    /// of `packets`, which must have room. Any other frame is given back.
    #[inline(always)]
    pub fn decode_plain(
        mut buf: BufMut,
        face: Face,
        now: Time,
        packets: &mut Vec<Self>,
    ) -> Result<Kind, BufMut> {
        let frame = &buf[..];
        let (token, payload) = split_token(frame).unwrap_or((Span::default(), Span::new(0, frame.len())));
        let (bytes, fields) =
            (payload.of(frame), || LinkFields { token: Token::within(frame, token), ..LinkFields::NONE });
        let mut plain = PlainInterest::default();
        if bytes.first() == Some(&(tlv::INTEREST as u8)) && plain.read(bytes) {
            let interest = plain.held_by(bytes);
            if interest.hop_limit() == Some(0) || !is_in_scope(interest.key(), face) {
                return Err(buf);
            }
            let fields = fields();
            buf.narrow(payload);
            push_in_place(packets, || {
                Self::Interest(Incoming { face: face.id, fields, packet: plain.held_by(buf.freeze()) })
            });
            return Ok(Kind::Interest);
        }
        let is_data = bytes.first() == Some(&(tlv::DATA as u8));
        let Some((label, chunk)) = is_data.then(|| plain_label(bytes, face, now)).flatten() else {
            return Err(buf);
        };
        let fields = fields();
        buf.narrow(payload);
        let packet = Content { buf: buf.freeze_labelled(label), chunk };
        push_in_place(packets, || Self::Data(Incoming { face: face.id, fields, packet }));
        Ok(Kind::Data)
    }

    /// Puts a prefix announcement after Data in a new buffer, for [`Tag::Announced`]. Without room it is left out.
    #[cold]
    pub fn attach_announcement(&mut self, announcement: &[u8], pool: &mut Pool) {
        if let Self::Data(Incoming { fields: LinkFields { tag: tag @ Tag::None, .. }, packet, .. }) = self
            && let Some(mut both) = pool.alloc(packet.buf.len() + announcement.len())
        {
            let (data, rest) = both.split_at_mut(packet.buf.len());
            data.copy_from_slice(&packet.buf);
            rest.copy_from_slice(announcement);
            (packet.buf, *tag) = (both.freeze_labelled(packet.buf.label()), Tag::Announced);
        }
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        match self {
            Self::Interest(_) => Kind::Interest,
            Self::Data(_) => Kind::Data,
            Self::Nack(_) => Kind::Nack,
        }
    }

    #[inline(always)]
    pub fn face(&self) -> FaceId {
        match self {
            Self::Interest(request) | Self::Nack(request) => request.face,
            Self::Data(data) => data.face,
        }
    }

    /// What the tables know it by, and how that splits into a stem and a number.
    #[inline(always)]
    pub fn key(&self) -> (&[u8], Chunk) {
        match self {
            Self::Interest(request) | Self::Nack(request) => (request.packet.key(), request.packet.chunk()),
            Self::Data(data) => (data.packet.buf.name(), data.packet.chunk),
        }
    }

    #[inline(always)]
    pub fn into_buf(self) -> Buf {
        match self {
            Self::Interest(request) | Self::Nack(request) => request.packet.into_inner(),
            Self::Data(data) => data.packet.buf,
        }
    }

    #[inline]
    pub fn worker(&self, sharding: &Sharding) -> usize {
        let (key, chunk) = self.key();
        sharding.worker_of(key, chunk)
    }
}
