//! The name by which the router's tables know a CCNx packet.
//!
//! A key is encoded as an NDN name is, so the FIB, PIT, store and drives need no second format. Its first
//! component is one that no NDN packet may have, so the two name spaces cannot meet. Keys are on disk, and their
//! hash picks a cluster's member, so this encoding never changes.
//!
//! ```text
//! key            = 01 00, then each segment, or else 0b 20 and the SHA-256 of the object
//! name segment   = a generic component with its value
//! chunk number   = 09 02 and its type, then an NDN segment number
//! other segment  = 09 02 and its type, then a generic component with its value
//! ```
//!
//! An Interest that restricts the object's hash, and a nameless object, are known by that hash, since it is all
//! that they share. After a restricted Interest's key come its *restrictions*, as NDN elements.

use super::{Fields, Message, NAME_SEGMENT, OBJECT, number, number_len, object_hash, tlv_header};
use crate::name::{GENERIC, SEGMENT};
use crate::tlv::{Measure, Reader, Writer};
use crate::{Span, tlv};

/// `ccnx:/`. To NDN it is an implicit digest of no bytes.
pub const ROOT: &[u8] = &[1, 0];
pub(crate) const SEGMENT_TYPE: u32 = 9;
const HASH: u32 = 11;
const KEY_ID: u32 = 13;
pub const HASH_KEY_BYTES: usize = 36;

#[inline(always)]
pub fn is_key(name: &[u8]) -> bool {
    name.starts_with(ROOT)
}

pub fn of_hash(hash: &[u8; 32]) -> [u8; HASH_KEY_BYTES] {
    let mut key = [0; HASH_KEY_BYTES];
    let mut out = &mut key[..];
    out.put(ROOT);
    out.put_element(HASH, hash);
    key
}

/// Only the shortest encoding counts as a number, so no two names share a key.
#[inline(always)]
pub fn put_segment(out: &mut impl Writer, kind: u16, value: &[u8], chunk_type: u16) {
    if kind != NAME_SEGMENT {
        let [high, low] = kind.to_be_bytes();
        out.put(&[SEGMENT_TYPE as u8, 2, high, low]);
    }
    match (kind == chunk_type)
        .then(|| number(value))
        .flatten()
        .filter(|&chunk| number_len(chunk) == value.len())
    {
        Some(small @ ..=0xff) => out.put(&[SEGMENT as u8, 1, small as u8]),
        Some(chunk) => out.put_number(SEGMENT, chunk),
        None => out.put_element(GENERIC, value),
    }
}

#[inline(always)]
pub(super) fn put_name(out: &mut impl Writer, packet: &[u8], name: Span, chunk_type: u16) {
    out.put(ROOT);
    let mut segments = Fields::within(packet, name);
    while let Ok(Some((kind, value))) = segments.read() {
        put_segment(out, kind, value.of(packet), chunk_type);
    }
}

/// What goes after a checked packet in its buffer.
pub(super) struct Trailer {
    message: Message,
    hash: Option<[u8; 32]>,
    chunk_type: u16,
    name_key_len: usize,
}

impl Trailer {
    /// `wanted_hash` is an Interest's.
    #[inline(always)]
    pub fn new(packet: &[u8], message: Message, wanted_hash: Option<&[u8; 32]>, chunk_type: u16) -> Self {
        let mut measure = Measure(0);
        put_name(&mut measure, packet, message.name, chunk_type);
        let hash = if message.name.is_empty() { Some(object_hash(packet)) } else { wanted_hash.copied() };
        Self { message, hash, chunk_type, name_key_len: measure.0 }
    }

    #[inline(always)]
    pub fn key_len(&self) -> usize {
        if self.hash.is_some() { HASH_KEY_BYTES } else { self.name_key_len }
    }

    #[inline(always)]
    pub fn len(&self, packet: &[u8]) -> usize {
        let mut measure = Measure(self.key_len());
        self.put_restrictions(&mut measure, packet);
        measure.0
    }

    #[inline(always)]
    pub fn write(&self, mut out: &mut [u8], packet: &[u8]) {
        match &self.hash {
            Some(hash) => out.put(&of_hash(hash)),
            None => put_name(&mut out, packet, self.message.name, self.chunk_type),
        }
        self.put_restrictions(&mut out, packet);
    }

    #[inline(always)]
    fn put_restrictions(&self, out: &mut impl Writer, packet: &[u8]) {
        if self.message.kind == OBJECT {
            return;
        }
        if let Some(hash) = &self.hash {
            out.put_element(HASH, hash);
            out.put_header(tlv::NAME, self.name_key_len);
            put_name(out, packet, self.message.name, self.chunk_type);
        }
        if let Some(key_id) = self.message.key_id {
            out.put_element(KEY_ID, key_id.of(packet));
        }
    }
}

/// The key of the name, among the restrictions of an Interest that is known by its hash.
#[cold]
pub fn name_in(restrictions: &[u8]) -> Option<&[u8]> {
    Reader::new(restrictions).get(tlv::NAME).map(|name| name.value())
}

pub fn restricts_key_id(restrictions: &[u8]) -> bool {
    Reader::new(restrictions).get(KEY_ID).is_some()
}

/// Whether an object, with its key after it, meets an Interest's restrictions.
pub fn meets(object: &[u8], restrictions: &[u8]) -> bool {
    let Ok(message) = Message::parse(object) else { return false };
    let (key, is_nameless) = (&object[message.len.into()..], message.name.is_empty());
    Reader::new(restrictions).all(|restriction| match (restriction.kind, restriction.value()) {
        (HASH, hash) if is_nameless => key.ends_with(hash),
        (HASH, hash) => object_hash(object) == hash,
        (tlv::NAME, name) => is_nameless || key == name,
        (_, key_id) => message.key_id.is_some_and(|theirs| theirs.of(object) == key_id),
    })
}

/// One segment of a key.
#[derive(Debug, PartialEq, Eq)]
pub enum Segment<'a> {
    Bytes(u16, &'a [u8]),
    Chunk(u16, u64),
    Hash(&'a [u8]),
}

/// `None` if these bytes are not a key, or a prefix of one that ends with a whole segment.
pub fn segments(key: &[u8]) -> Option<Vec<Segment<'_>>> {
    let (mut components, mut segments) = (Reader::new(key.strip_prefix(ROOT)?), Vec::new());
    while !components.is_empty() {
        let mut read = || components.read().ok().filter(tlv::Element::has_shortest_header);
        let first = read()?;
        segments.push(match (first.kind, first.value()) {
            (GENERIC, value) => Segment::Bytes(NAME_SEGMENT, value),
            (HASH, hash) if hash.len() == 32 && key.len() == HASH_KEY_BYTES => Segment::Hash(hash),
            (SEGMENT_TYPE, &[high, low]) => {
                let (kind, second) =
                    (Some(u16::from_be_bytes([high, low])).filter(|&kind| kind != NAME_SEGMENT)?, read()?);
                match second.kind {
                    GENERIC => Segment::Bytes(kind, second.value()),
                    SEGMENT => Segment::Chunk(
                        kind,
                        second
                            .number()
                            .ok()
                            .filter(|&chunk| tlv::number_len(chunk) == second.value().len())?,
                    ),
                    _ => return None,
                }
            }
            _ => return None,
        });
    }
    Some(segments)
}

/// The name's segments as they are on the wire. `None` for the key of a hash.
pub fn to_wire(key: &[u8]) -> Option<Vec<u8>> {
    let encode = |kind: u16, value: &[u8]| Some([&tlv_header(kind, value.len()), value].concat());
    let segments = segments(key)?.into_iter().map(|segment| match segment {
        Segment::Bytes(kind, value) => encode(kind, value),
        Segment::Chunk(kind, chunk) => encode(kind, &chunk.to_be_bytes()[8 - number_len(chunk)..]),
        Segment::Hash(_) => None,
    });
    segments.collect::<Option<Vec<_>>>().map(|segments| segments.concat())
}
