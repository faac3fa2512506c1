//! Finds the name in an NDN or CCNx frame. The start of an NDN Interest is enough, since a capture may hold only
//! that: its length may be limited, and IP and NDNLPv2 both make fragments.

use h2c_wire::interest::NONCE;
use h2c_wire::{MAX_FRAME_BYTES, NameBuf, ccnx, name, tlv};

use crate::trace::record::Cause;

const FRAGMENT: u32 = 80;
const FRAGMENT_INDEX: u32 = 82;
const NACK: u32 = 800;

pub const OTHER_TRAFFIC: Cause = Cause::Other("other traffic");
const DATA: Cause = Cause::Other("Data");
const NACKS: Cause = Cause::Other("Nacks");
const MALFORMED: Cause = Cause::PARTIAL_PACKET;
/// So many bytes are enough for [`len`].
pub const HEAD_BYTES: usize = 12;

pub enum Frame<'a> {
    Ndn { name: &'a [u8], nonce: Option<&'a [u8]> },
    Ccnx { name: NameBuf, hop_limit: u8 },
    Other(Cause),
}

/// An element's type, as much of its value as there is, and whether that is all.
type Element<'a> = (u32, &'a [u8], bool);

fn elements(mut bytes: &[u8]) -> impl Iterator<Item = Element<'_>> {
    std::iter::from_fn(move || {
        let (kind, len, at) = tlv::header(bytes, 0)?;
        let value;
        (value, bytes) = bytes[at..].split_at(len.min((bytes.len() - at) as u64) as usize);
        Some((kind.try_into().ok()?, value, value.len() as u64 == len))
    })
}

/// The length of the frame that `bytes` start with, if they look like the start of one.
pub fn len(bytes: &[u8]) -> Option<usize> {
    if let Some(len) = ccnx::stated_len(bytes) {
        let &[_, ..=ccnx::RETURN, _, _, _, _, _, header_len, ..] = bytes else { return None };
        return (ccnx::FIXED_BYTES..len).contains(&header_len.into()).then_some(len);
    }
    let (kind, len, at) = tlv::header(bytes, 0)?;
    let is_frame = match (u32::try_from(kind).ok()?, bytes.get(at).map(|&first| u32::from(first))) {
        (tlv::INTEREST | tlv::DATA, first) => first == Some(tlv::NAME),
        (tlv::LP_PACKET, first) => len == 0 || matches!(first, Some(80..=100 | 253)),
        _ => false,
    };
    (is_frame && len <= MAX_FRAME_BYTES as u64).then(|| at + len as usize)
}

pub fn decode(bytes: &[u8]) -> Frame<'_> {
    if ccnx::is_ccnx(bytes) {
        return decode_ccnx(bytes);
    }
    let Some((tlv::LP_PACKET, fields, is_whole)) = elements(bytes).next() else { return decode_ndn(bytes) };
    for (kind, value, _) in elements(fields) {
        match kind {
            NACK => return Frame::Other(NACKS),
            FRAGMENT_INDEX if tlv::number(value) != Some(0) => {
                return Frame::Other(Cause::Other("later fragments"));
            }
            FRAGMENT => return decode_ndn(value),
            _ => {}
        }
    }
    Frame::Other(if is_whole { OTHER_TRAFFIC } else { MALFORMED })
}

fn decode_ndn(bytes: &[u8]) -> Frame<'_> {
    let mut fields = match elements(bytes).next() {
        Some((tlv::INTEREST, fields, _)) => elements(fields),
        Some((tlv::DATA, ..)) => return Frame::Other(DATA),
        _ => return Frame::Other(MALFORMED),
    };
    match fields.next() {
        Some((tlv::NAME, name, true)) if name.len() < MAX_FRAME_BYTES && name::is_well_formed(name) => {
            let nonce = fields.find(|&(kind, _, is_whole)| kind == NONCE && is_whole).map(|nonce| nonce.1);
            // The router stores the Data under its name without the digest.
            let digest = tlv::Reader::new(name).last().filter(|last| last.kind == name::IMPLICIT_DIGEST);
            Frame::Ndn { name: &name[..digest.map_or(name.len(), |digest| digest.start)], nonce }
        }
        _ => Frame::Other(MALFORMED),
    }
}

fn decode_ccnx(bytes: &[u8]) -> Frame<'_> {
    let interest = || {
        let packet = ccnx::Packet::parse(bytes).ok()?;
        Some(Frame::Ccnx { name: packet.name()?, hop_limit: packet.hop_limit() })
    };
    match bytes.get(1) {
        Some(&ccnx::OBJECT) => Frame::Other(DATA),
        Some(&ccnx::RETURN) => Frame::Other(NACKS),
        _ => interest().unwrap_or(Frame::Other(MALFORMED)),
    }
}
