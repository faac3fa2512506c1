//! CCNx 1.0 packets (RFC 8609).
//!
//! ```text
//! 0 version 1 | 1 type | 2 length u16 | 4 hop limit | 5 return code | 6 flags | 7 header length
//! 8 hop-by-hop TLVs | message TLV | validation TLVs
//! ```
//!
//! Inside the router a packet's buffer also holds its [`key`], after the packet's own bytes.

pub mod key;
mod keyed;
mod marks;
mod plain;
#[cfg(any(test, feature = "testing"))]
pub mod samples;
#[cfg(test)]
mod tests;
pub mod uri;
mod view;

use sha2::{Digest, Sha256};

pub use self::keyed::{Keyed, Refusal, add_key, add_plain_key};
#[doc(hidden)]
pub use self::marks::take_mark;
pub use self::view::{Kind, Packet};
use super::lp::{LinkFields, NackReason};
use super::{Malformed, Span};

/// The first byte. No NDN packet starts with it.
pub const VERSION: u8 = 1;
pub const FIXED_BYTES: usize = 8;
pub const HOP_LIMIT_AT: usize = 4;
/// Between a cluster's members, this reserved byte of an object is [`CACHED`] if it comes from a cache.
pub const CACHED_AT: usize = 5;
pub const CACHED: u8 = 0x80;
pub const INTEREST: u8 = 0;
pub const OBJECT: u8 = 1;
pub const RETURN: u8 = 2;

pub const LIFETIME: u16 = 1;
pub const CACHE_TIME: u16 = 2;
pub const INTEREST_MESSAGE: u16 = 1;
pub const OBJECT_MESSAGE: u16 = 2;
const VALIDATION_ALGORITHM: u16 = 3;
pub const NAME: u16 = 0;
pub const PAYLOAD: u16 = 1;
const KEY_ID_RESTRICTION: u16 = 2;
const HASH_RESTRICTION: u16 = 3;
const EXPIRY_TIME: u16 = 6;
const KEY_ID: u16 = 9;
/// A vendor's own fields, after its enterprise number.
const VENDOR: u16 = 0x0fff;
/// NICT's number, and the field with which Cefore begins a symbolic Interest's.
pub const SYMBOLIC: [u8; 5] = [0x00, 0xc9, 0x6c, 0, 1];
pub const NAME_SEGMENT: u16 = 1;
/// The name segment of a chunk number in Cefore.
pub const DEFAULT_CHUNK_TYPE: u16 = 5;
pub const PAD: u16 = 0x0ffe;
/// The type and length in front of a SHA-256 hash.
const SHA_256: [u8; 4] = [0, 1, 0, 32];

/// By return code, from one.
const REASONS: [NackReason; 9] = {
    use NackReason::*;
    [
        NoRoute,
        HopLimit,
        NoResources,
        PathError,
        Prohibited,
        Congestion,
        MtuTooLarge,
        UnsupportedHash,
        Malformed,
    ]
};

#[inline(always)]
pub fn is_ccnx(frame: &[u8]) -> bool {
    frame.first() == Some(&VERSION)
}

/// What its fixed header gives as the length of the packet that starts `frame`.
#[inline(always)]
pub fn stated_len(frame: &[u8]) -> Option<usize> {
    match *frame {
        [VERSION, _, high, low, ..] => Some(u16::from_be_bytes([high, low]).into()),
        _ => None,
    }
}

/// The bytes that go on the wire, of a buffer that holds a checked packet of either format.
#[inline(always)]
pub fn wire_len(buffer: &[u8]) -> usize {
    stated_len(buffer).unwrap_or(buffer.len())
}

/// The fixed header to send in place of a packet's own: an Interest has one hop less, unless it is returned.
pub fn outgoing_header(packet: &[u8], fields: &LinkFields) -> [u8; FIXED_BYTES] {
    let mut header = *packet.first_chunk().expect("the packet was checked");
    match fields.nack {
        Some(reason) => {
            let code = |reason| REASONS.iter().position(|&known| known == reason);
            (header[1], header[5]) =
                (RETURN, 1 + code(reason).or(code(NackReason::PathError)).unwrap_or(0) as u8);
        }
        None if header[1] == INTEREST => header[HOP_LIMIT_AT] = header[HOP_LIMIT_AT].saturating_sub(1),
        None if fields.cached.is_some() => header[CACHED_AT] = CACHED,
        None => {}
    }
    marks::put_mark(&mut header, fields.tag);
    header
}

/// Consecutive TLVs in a packet.
#[derive(Clone)]
pub struct Fields<'a> {
    /// Everything up to the end of the last.
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Fields<'a> {
    #[inline(always)]
    pub fn within(packet: &'a [u8], span: Span) -> Self {
        Self { bytes: &packet[..span.end()], at: span.at.into() }
    }

    /// A type and its value, or `None` at the end.
    #[inline(always)]
    pub fn read(&mut self) -> Result<Option<(u16, Span)>, Malformed> {
        match self.bytes[self.at..] {
            [] => Ok(None),
            [a, b, c, d, ref rest @ ..] if usize::from(u16::from_be_bytes([c, d])) <= rest.len() => {
                let value = Span { at: self.at as u16 + 4, len: u16::from_be_bytes([c, d]) };
                self.at = value.end();
                Ok(Some((u16::from_be_bytes([a, b]), value)))
            }
            _ => Err(Malformed::Truncated),
        }
    }
}

#[inline(always)]
pub fn tlv_header(kind: u16, len: usize) -> [u8; 4] {
    (u32::from(kind) << 16 | len as u32).to_be_bytes()
}

#[inline(always)]
pub fn fixed_header(kind: u8, len: usize, hop_limit: u8, header_len: usize) -> [u8; FIXED_BYTES] {
    let [high, low] = (len as u16).to_be_bytes();
    [VERSION, kind, high, low, hop_limit, 0, 0, header_len as u8]
}

/// An unsigned number of one to eight bytes.
#[inline(always)]
pub fn number(value: &[u8]) -> Option<u64> {
    (1..=8)
        .contains(&value.len())
        .then(|| value.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// The fewest bytes that hold `number`.
#[inline(always)]
pub fn number_len(number: u64) -> usize {
    8 - (number | 1).leading_zeros() as usize / 8
}

/// Where the fields of a checked packet are. What is not named here is carried unread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Message {
    pub kind: u8,
    pub len: u16,
    /// Empty in a nameless object.
    pub name: Span,
    pub payload: Span,
    /// An Interest's restriction, or what an object's validation says. It is a hash with its own TLV header.
    pub key_id: Option<Span>,
    /// An Interest's restriction, with the hash's TLV header.
    pub hash: Option<Span>,
    pub lifetime_ms: Option<u64>,
    /// The earlier of an object's ExpiryTime and Recommended Cache Time.
    pub keep_until_unix_ms: Option<u64>,
    /// Why an Interest was returned.
    pub reason: Option<NackReason>,
    /// An Interest of Cefore's for every chunk of a name, for as long as it lives.
    pub is_symbolic: bool,
}

/// A second copy of a field could mean one thing to us and another to the next reader.
#[inline(always)]
fn set_once<T>(field: &mut Option<T>, value: Option<T>) -> Result<(), Malformed> {
    (value.is_some() && std::mem::replace(field, value).is_none()).then_some(()).ok_or(Malformed::Field)
}

impl Message {
    /// Bytes after the packet, such as Ethernet padding, are ignored.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Result<Self, Malformed> {
        let packet = stated_len(frame).and_then(|len| frame.get(..len)).ok_or(Malformed::Truncated)?;
        let &[_, kind, _, _, _, code, _, header_len, ..] = packet else { return Err(Malformed::Truncated) };
        if kind > RETURN {
            return Err(Malformed::UnknownPacket);
        }
        if !(FIXED_BYTES..=packet.len()).contains(&header_len.into()) || (kind == RETURN && code == 0) {
            return Err(Malformed::Field);
        }
        let reason = (kind == RETURN)
            .then(|| REASONS.get(usize::from(code) - 1).copied().unwrap_or(NackReason::Unspecified));
        let mut message = Self { kind, len: packet.len() as u16, reason, ..Self::default() };

        let mut headers = Fields::within(packet, Span::new(FIXED_BYTES, header_len.into()));
        while let Some((field, value)) = headers.read()? {
            match (field, kind) {
                (LIFETIME, INTEREST | RETURN) => {
                    set_once(&mut message.lifetime_ms, number(value.of(packet)))?
                }
                (CACHE_TIME, OBJECT) => message.keep_no_later_than(value.of(packet))?,
                _ => {}
            }
        }
        let mut top = Fields::within(packet, Span::new(header_len.into(), packet.len()));
        let expected = if kind == OBJECT { OBJECT_MESSAGE } else { INTEREST_MESSAGE };
        let (_, body) = top.read()?.filter(|first| first.0 == expected).ok_or(Malformed::Field)?;
        message.read_body(packet, body)?;
        while let Some((field, value)) = top.read()? {
            match field {
                INTEREST_MESSAGE | OBJECT_MESSAGE => return Err(Malformed::Field),
                VALIDATION_ALGORITHM if kind == OBJECT => message.read_validation(packet, value)?,
                _ => {}
            }
        }
        Ok(message)
    }

    #[inline(always)]
    fn read_body(&mut self, packet: &[u8], body: Span) -> Result<(), Malformed> {
        let mut fields = Fields::within(packet, body);
        while let Some((field, value)) = fields.read()? {
            match (field, self.kind) {
                (NAME, _) if value.at == body.at + 4 && is_name(packet, value) => self.name = value,
                (NAME, _) => return Err(Malformed::Name),
                (PAYLOAD, _) => self.payload = value,
                (KEY_ID_RESTRICTION, INTEREST | RETURN) => set_once(&mut self.key_id, Some(value))?,
                (HASH_RESTRICTION, INTEREST | RETURN) => set_once(&mut self.hash, Some(value))?,
                (EXPIRY_TIME, OBJECT) => self.keep_no_later_than(value.of(packet))?,
                (VENDOR, INTEREST | RETURN) => self.is_symbolic |= value.of(packet).starts_with(&SYMBOLIC),
                _ => {}
            }
        }
        if self.name.is_empty() && self.kind != OBJECT { Err(Malformed::Name) } else { Ok(()) }
    }

    fn read_validation(&mut self, packet: &[u8], algorithm: Span) -> Result<(), Malformed> {
        let Some((_, details)) = Fields::within(packet, algorithm).read()? else { return Ok(()) };
        // An algorithm that we do not know may hold anything, and then has no KeyId for us.
        let mut fields = Fields::within(packet, details);
        while let Ok(Some((field, value))) = fields.read() {
            if field == KEY_ID {
                set_once(&mut self.key_id, Some(value))?;
            }
        }
        Ok(())
    }

    fn keep_no_later_than(&mut self, time: &[u8]) -> Result<(), Malformed> {
        self.keep_until_unix_ms =
            Some(number(time).ok_or(Malformed::Field)?.min(self.keep_until_unix_ms.unwrap_or(u64::MAX)));
        Ok(())
    }

    /// The hash that an Interest asks for. `Err` if it is not one that we can compute.
    #[inline(always)]
    pub fn wanted_hash<'a>(&self, packet: &'a [u8]) -> Result<Option<&'a [u8; 32]>, NackReason> {
        let read = |hash: Span| hash.of(packet).strip_prefix(&SHA_256)?.try_into().ok();
        self.hash.map(|hash| read(hash).ok_or(NackReason::UnsupportedHash)).transpose()
    }
}

/// Whole segments, none of them padding, and the first not empty.
#[inline(always)]
fn is_name(packet: &[u8], name: Span) -> bool {
    let mut segments = Fields::within(packet, name);
    let mut next = segments.read().ok().flatten().filter(|first| !first.1.is_empty()).map(Some);
    while let Some(Some((kind, _))) = next {
        next = segments.read().ok().filter(|_| kind != PAD);
    }
    next.is_some()
}

/// The hash of a checked Content Object, which leaves out the headers that change from hop to hop.
pub fn object_hash(buffer: &[u8]) -> [u8; 32] {
    Sha256::digest(&buffer[buffer[7].into()..wire_len(buffer)]).into()
}
