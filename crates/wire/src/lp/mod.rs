//! NDNLPv2: the link header around a packet, and fragments. This file reads them.

mod outgoing;

use std::num::NonZeroU32;

use arrayvec::ArrayVec;

pub use self::outgoing::{Envelope, Outline, TokenHeader, ack_frame_len, acks_within, put_ack_frame};
use super::tlv::{self, Element, Reader};
use super::{MAX_FRAME_BYTES, Malformed, Span};

const FRAGMENT: u32 = 80;
const SEQUENCE: u32 = 81;
const FRAG_INDEX: u32 = 82;
const FRAG_COUNT: u32 = 83;
const PIT_TOKEN: u32 = 98;
const NACK: u32 = 800;
const NACK_REASON: u32 = 801;
const INCOMING_FACE_ID: u32 = 812;
const NEXT_HOP_FACE_ID: u32 = 816;
const CACHE_POLICY: u32 = 820;
const CACHE_POLICY_TYPE: u32 = 821;
const CONGESTION_MARK: u32 = 832;
const ACK: u32 = 836;
const TX_SEQUENCE: u32 = 840;
const NON_DISCOVERY: u32 = 844;
const ANNOUNCEMENT: u32 = 848;
/// These two are ours, from the range that a receiver may skip.
const COOPERATION: u32 = 952;
const CACHED: u32 = 956;
/// What the values of [`COOPERATION`] stand for, from one. Any other is skipped.
const COOPERATION_TAGS: [Tag; 4] = [Tag::PassedCache, Tag::Lookup, Tag::LookupWithCopy, Tag::Missed];
const NO_CACHE: u64 = 1;

/// The most fragments in one packet, as in NFD.
pub const MAX_FRAGMENTS: usize = 400;
const MAX_TOKEN_BYTES: usize = 32;

/// An encoded link header: everything in a frame before the packet's own bytes.
pub type Header = ArrayVec<u8, 128>;

/// A downstream's PIT token. Empty means none.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[repr(C)]
pub struct Token {
    /// Those beyond `len` are arbitrary.
    bytes: [u8; MAX_TOKEN_BYTES],
    len: u8,
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Token {
    #[inline]
    pub fn new(value: &[u8]) -> Option<Self> {
        let mut token = Self { len: value.len() as u8, ..Self::default() };
        token.bytes.get_mut(..value.len())?.copy_from_slice(value);
        (!value.is_empty()).then_some(token)
    }

    /// The one that [`split_token`] found, or none if the span is empty.
    #[inline(always)]
    pub fn within(frame: &[u8], span: Span) -> Self {
        // A copy of fixed length needs no call.
        let bytes = match frame.get(span.at.into()..).and_then(<[u8]>::first_chunk) {
            Some(&bytes) => bytes,
            None => Self::new(span.of(frame)).unwrap_or_default().bytes,
        };
        Self { len: span.len as u8, bytes }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

/// Reads the usual link header, a PIT token and nothing else, quickly. Returns where the token and the packet are.
#[inline(always)]
pub fn split_token(frame: &[u8]) -> Option<(Span, Span)> {
    let (fields, _padding) = tlv::split_plain(frame, tlv::LP_PACKET)?;
    let (token, rest) = tlv::split_plain(fields, PIT_TOKEN)?;
    let (payload, []) = tlv::split_plain(rest, FRAGMENT)? else { return None };
    ((1..=MAX_TOKEN_BYTES).contains(&token.len()) && frame.len() <= MAX_FRAME_BYTES)
        .then(|| (Span::of_part(frame, token), Span::of_part(frame, payload)))
}

/// Why an Interest was refused, by an NDN Nack or a CCNx Interest Return. They are ordered from the least severe
/// to the most, as NFD ranks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum NackReason {
    /// A queue or a table on the way is full.
    Congestion = 50,
    /// Its nonce has been seen before, so it is probably in a loop. NDN only.
    Duplicate = 100,
    /// There is no next hop.
    NoRoute = 150,
    /// A table on the way is full. CCNx only, like all that follow but the last.
    NoResources,
    /// A link on the way failed.
    PathError,
    /// It has no hops left.
    HopLimit,
    /// It does not fit a link.
    MtuTooLarge,
    /// A policy forbids it.
    Prohibited,
    /// It restricts the object by an unknown kind of hash.
    UnsupportedHash,
    /// It is badly encoded.
    Malformed,
    /// No reason was given, or an unknown one.
    Unspecified = 255,
}

/// Tells another member of a cluster that Data comes from a cache, and how long it stays fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cached(NonZeroU32);

impl Cached {
    pub const STALE: Self = Self(NonZeroU32::MIN);

    pub fn new(fresh_ms: u64) -> Self {
        Self(NonZeroU32::MIN.saturating_add(fresh_ms.try_into().unwrap_or(u32::MAX)))
    }

    pub fn fresh_ms(self) -> u64 {
        u64::from(self.0.get()) - 1
    }
}

/// What a packet is marked as. No packet needs two of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tag {
    #[default]
    None,
    /// An Interest that follows a route, so that self-learning must not flood it.
    NonDiscovery,
    /// An Interest for a cluster's owner, whose sender will fetch the Data itself after a miss.
    Lookup,
    /// The same, but it will then give the owner a copy.
    LookupWithCopy,
    /// The owner's reply to a lookup that has missed: a Nack, or the Interest itself to ask for a copy.
    Missed,
    /// Data that has passed a cache since it was served, so that leave-copy-down keeps no other copy.
    PassedCache,
    /// Data that must not be cached.
    NoCache,
    /// Inside the router: Data with a prefix announcement after it in its buffer.
    Announced,
    /// To the control thread: a flooded Interest that has been answered.
    Discovered,
    /// To the control thread: Data to send on with a prefix announcement.
    Unannounced,
}

/// What a frame says to its link rather than of its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal<'a> {
    /// It stays the same when the frame is sent again.
    Sequence(u64),
    /// The peer has received the frame that we sent with this number.
    Ack(u64),
    /// The peer wants this number acknowledged.
    TxSequence(u64),
    /// A Data packet that announces a prefix.
    Announcement(&'a [u8]),
}

/// The link fields that travel with a whole packet. Zero means absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkFields {
    pub incoming_face: u32,
    pub next_hop_face: u32,
    pub cached: Option<Cached>,
    pub token: Token,
    pub nack: Option<NackReason>,
    pub congestion_mark: u8,
    pub tag: Tag,
}

/// A fragment's place in its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub sequence: u64,
    pub index: u16,
    pub count: u16,
}

/// A checked NDN frame, as it comes from a link: an NDNLPv2 packet, or a bare Interest or Data. What it carries is
/// not checked yet.
#[derive(Clone, Copy, Debug)]
pub struct LinkPacket<B> {
    bytes: B,
    layout: Layout,
}

impl<B: AsRef<[u8]>> LinkPacket<B> {
    /// Checks the frame that starts `bytes`. Anything after it, such as Ethernet padding, is ignored.
    #[inline(always)]
    pub fn parse(bytes: B) -> Result<Self, Malformed> {
        Ok(Self { layout: Layout::parse(bytes.as_ref())?, bytes })
    }

    /// The Interest or Data, or a fragment of one. Empty in an idle frame.
    #[inline(always)]
    pub fn payload(&self) -> &[u8] {
        self.layout.payload.of(self.bytes.as_ref())
    }

    /// The length of the frame, which is where the next one starts in a stream.
    pub fn frame_len(&self) -> usize {
        Reader::new(self.bytes.as_ref()).next().map_or(0, |frame| frame.end())
    }

    /// Whether the payload is only a piece of a packet.
    pub fn is_fragment(&self) -> bool {
        self.layout.piece.is_some()
    }

    /// Why the Interest in it was refused, if it is a Nack.
    pub fn nack(&self) -> Option<NackReason> {
        self.layout.fields.nack
    }

    /// The bytes that an answer must repeat, if there are any.
    pub fn pit_token(&self) -> Option<&[u8]> {
        Some(self.layout.fields.token.as_bytes()).filter(|token| !token.is_empty())
    }

    /// Whether a router on its way had a long queue.
    pub fn is_congestion_marked(&self) -> bool {
        self.layout.fields.congestion_mark != 0
    }
}

/// For the router.
#[doc(hidden)]
impl<B> LinkPacket<B> {
    #[inline(always)]
    pub fn fields(&self) -> &LinkFields {
        &self.layout.fields
    }

    #[inline(always)]
    pub fn piece(&self) -> Option<Piece> {
        self.layout.piece
    }

    /// Makes its fragment's number differ from that of another sender on the same face.
    pub fn offset_sequence(&mut self, offset: u64) {
        if let Some(piece) = &mut self.layout.piece {
            piece.sequence = piece.sequence.wrapping_add(offset);
        }
    }

    /// The bytes, and where the payload is in them, for a buffer that can hide the rest.
    #[inline(always)]
    pub fn into_payload(self) -> (B, Span) {
        (self.bytes, self.layout.payload)
    }
}

#[doc(hidden)]
impl<B: AsRef<[u8]>> LinkPacket<B> {
    /// Whether it has any [`Signal`] but a sequence number.
    #[inline(always)]
    pub fn has_signals(&self) -> bool {
        self.layout.has_signals
    }

    pub fn signals(&self) -> impl Iterator<Item = Signal<'_>> {
        let headers = Reader::new(self.bytes.as_ref()).take(self.has_signals().into());
        headers.flat_map(|frame| frame.children()).filter_map(|header| {
            let number = || header.value().try_into().ok().map(u64::from_be_bytes);
            match header.kind {
                SEQUENCE => number().map(Signal::Sequence),
                ACK => number().map(Signal::Ack),
                TX_SEQUENCE => number().map(Signal::TxSequence),
                ANNOUNCEMENT => Some(Signal::Announcement(header.value())),
                _ => None,
            }
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Layout {
    fields: LinkFields,
    payload: Span,
    piece: Option<Piece>,
    has_signals: bool,
}

impl Layout {
    #[inline(always)]
    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        if let Some((token, payload)) = split_token(bytes) {
            let token = Token::within(bytes, token);
            return Ok(Self { fields: LinkFields { token, ..LinkFields::NONE }, payload, ..Self::default() });
        }
        let outer = Reader::new(bytes).read()?;
        if outer.end() > MAX_FRAME_BYTES {
            return Err(Malformed::TooLarge);
        }
        match outer.kind {
            tlv::INTEREST | tlv::DATA => Ok(Self { payload: Span::new(0, outer.end()), ..Self::default() }),
            tlv::LP_PACKET => Self::parse_headers(outer.children()),
            _ => Err(Malformed::UnknownPacket),
        }
    }

    #[inline(never)]
    fn parse_headers(mut headers: Reader<'_>) -> Result<Self, Malformed> {
        let mut frame = Self::default();
        let (mut sequence, mut index, mut count) = (None, 0, 1);
        let mut seen = ArrayVec::<u32, 9>::new();
        while !headers.is_empty() {
            let header = headers.read()?;
            let number = || header.number().map_err(|_| Malformed::LinkHeader);
            let fields = &mut frame.fields;
            match header.kind {
                FRAGMENT if headers.is_empty() => {
                    frame.payload = header.span();
                    break;
                }
                SEQUENCE => sequence = Some(number()?),
                FRAG_INDEX => index = number()?,
                FRAG_COUNT => count = number()?,
                PIT_TOKEN => fields.token = Token::new(header.value()).ok_or(Malformed::LinkHeader)?,
                NACK => fields.nack = Some(nack_reason(&header)?),
                INCOMING_FACE_ID => fields.incoming_face = number()?.try_into().unwrap_or(u32::MAX),
                NEXT_HOP_FACE_ID => fields.next_hop_face = number()?.clamp(0, u32::MAX.into()) as u32,
                CACHE_POLICY => match header.children().get(CACHE_POLICY_TYPE).map(|kind| kind.number()) {
                    Some(Ok(NO_CACHE)) => fields.tag = Tag::NoCache,
                    _ => return Err(Malformed::LinkHeader),
                },
                CONGESTION_MARK => fields.congestion_mark = number()?.try_into().unwrap_or(u8::MAX),
                CACHED => {
                    fields.cached = number().ok().map(Cached::new);
                    continue;
                }
                COOPERATION => {
                    let known = (1..).zip(COOPERATION_TAGS).find(|&(value, _)| number() == Ok(value));
                    fields.tag = known.map_or(fields.tag, |(_, tag)| fields.tag.max(tag));
                    continue;
                }
                NON_DISCOVERY => {
                    fields.tag = fields.tag.max(Tag::NonDiscovery);
                    continue;
                }
                ACK | TX_SEQUENCE | ANNOUNCEMENT => {
                    frame.has_signals = true;
                    continue;
                }
                // The protocol lets a receiver skip these.
                kind @ 800..=959 if kind & 3 == 0 => continue,
                _ => return Err(Malformed::LinkHeader),
            }
            if seen.contains(&header.kind) {
                return Err(Malformed::LinkHeader);
            }
            seen.push(header.kind);
        }
        if index >= count || count > MAX_FRAGMENTS as u64 {
            return Err(Malformed::Fragment);
        }
        if count > 1 {
            let sequence = sequence.ok_or(Malformed::Fragment)?;
            frame.piece = Some(Piece { sequence, index: index as u16, count: count as u16 });
        }
        Ok(frame)
    }
}

fn nack_reason(nack: &Element<'_>) -> Result<NackReason, Malformed> {
    let reason = nack.children().get(NACK_REASON).map(|reason| reason.number());
    Ok(match reason.transpose().map_err(|_| Malformed::LinkHeader)? {
        Some(50) => NackReason::Congestion,
        Some(100) => NackReason::Duplicate,
        Some(150) => NackReason::NoRoute,
        _ => NackReason::Unspecified,
    })
}

impl LinkFields {
    pub const NONE: Self = Self {
        incoming_face: 0,
        next_hop_face: 0,
        cached: None,
        token: Token { len: 0, bytes: [0; MAX_TOKEN_BYTES] },
        nack: None,
        congestion_mark: 0,
        tag: Tag::None,
    };

    /// Whether the packet can go bare.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.token.is_empty() && self.has_only_token()
    }

    /// Whether it has no field, or only a PIT token.
    #[inline(always)]
    pub fn has_only_token(&self) -> bool {
        let bytes = self.nack.map_or(0, |reason| reason as u8) | self.congestion_mark | self.tag as u8;
        u32::from(bytes)
            | self.cached.map_or(0, |cached| cached.0.get())
            | self.incoming_face
            | self.next_hop_face
            == 0
    }
}
