//! The NDN 0.3 Data packet. Signatures are carried, not verified.

use sha2::{Digest, Sha256};

use super::interest::open;
use super::name::Name;
use super::tlv::{self, Element, Writer};
use super::{MAX_PACKET_BYTES, Malformed, Span, ccnx};

pub const META_INFO: u32 = 20;
pub const CONTENT: u32 = 21;
pub const SIGNATURE_INFO: u32 = 22;
pub const SIGNATURE_VALUE: u32 = 23;
const CONTENT_TYPE: u32 = 24;
pub const FRESHNESS_PERIOD: u32 = 25;
const FINAL_BLOCK_ID: u32 = 26;
pub const SIGNATURE_TYPE: u32 = 27;
pub const DIGEST_SHA256: u64 = 0;

/// The fields of a checked Data. Spans refer to its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Data {
    pub name: Name,
    pub freshness_ms: u64,
    pub content: Span,
    /// The name component in FinalBlockId.
    pub final_block: Span,
}

impl Data {
    /// `packet` must be exactly one Data element.
    #[inline(always)]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        match Self::parse_plain(packet) {
            Some(data) => Ok(data),
            None => Self::parse_any(packet),
        }
    }

    /// The usual Data, quickly: a plain name, every field present and in order, and no unknown one.
    #[inline(always)]
    pub fn parse_plain(packet: &[u8]) -> Option<Self> {
        let fields = plain_value(packet, tlv::DATA, 0)?;
        if fields.end != packet.len() || packet.len() > MAX_PACKET_BYTES {
            return None;
        }
        let name = plain_value(packet, tlv::NAME, fields.start)?;
        let meta_info = plain_value(packet, META_INFO, name.end)?;
        let content = plain_value(packet, CONTENT, meta_info.end)?;
        let signature_info = plain_value(packet, SIGNATURE_INFO, content.end)?;
        if plain_value(packet, SIGNATURE_VALUE, signature_info.end)?.end != packet.len() {
            return None;
        }
        let mut data = Self {
            name: Name::parse_plain(packet, name.start, name.end)?,
            content: Span::new(content.start, content.end),
            ..Self::default()
        };
        let mut at = meta_info.start;
        if let Some(kind) = plain_value(packet, CONTENT_TYPE, at) {
            (_, at) = (tlv::number(packet.get(kind.clone())?)?, kind.end);
        }
        if let Some(period) = plain_value(packet, FRESHNESS_PERIOD, at) {
            (data.freshness_ms, at) = (tlv::number(packet.get(period.clone())?)?, period.end);
        }
        if let Some(block) = plain_value(packet, FINAL_BLOCK_ID, at) {
            (data.final_block, at) = (Span::new(block.start, block.end), block.end);
        }
        (at == meta_info.end).then_some(data)
    }

    #[inline(never)]
    pub(crate) fn parse_any(packet: &[u8]) -> Result<Self, Malformed> {
        let mut fields = open(packet, tlv::DATA)?;
        let (name, _) = Name::parse(&fields.read()?, false)?;
        let mut data = Self { name, ..Self::default() };
        let mut last_kind = 0;
        while !fields.is_empty() {
            let field = fields.read()?;
            match field.kind {
                // The type numbers of these fields rise in the order that the format requires.
                META_INFO..=SIGNATURE_VALUE if field.kind <= last_kind => return Err(Malformed::Field),
                META_INFO => data.read_meta_info(&field)?,
                CONTENT => data.content = field.span(),
                SIGNATURE_INFO => {}
                SIGNATURE_VALUE if last_kind == SIGNATURE_INFO => {}
                SIGNATURE_VALUE => return Err(Malformed::Field),
                _ if field.is_critical() => return Err(Malformed::UnknownCriticalField),
                _ => continue,
            }
            last_kind = field.kind;
        }
        if last_kind == SIGNATURE_VALUE { Ok(data) } else { Err(Malformed::Field) }
    }

    fn read_meta_info(&mut self, meta_info: &Element<'_>) -> Result<(), Malformed> {
        let mut fields = meta_info.children();
        while !fields.is_empty() {
            let field = fields.read()?;
            match field.kind {
                CONTENT_TYPE => _ = field.number()?,
                FRESHNESS_PERIOD => self.freshness_ms = field.number()?,
                FINAL_BLOCK_ID => self.final_block = field.span(),
                // Applications put fields of their own here, of any type.
                _ => {}
            }
        }
        Ok(())
    }
}

/// Where the value of the element at `at` would be, if it has this type and a header of two or four bytes.
#[inline(always)]
fn plain_value(packet: &[u8], kind: u32, at: usize) -> Option<std::ops::Range<usize>> {
    match *packet.get(at..)? {
        [first, len @ 0..253, ..] if first == kind as u8 => Some(at + 2..at + 2 + usize::from(len)),
        [first, 253, high, low, ..] if first == kind as u8 => {
            Some(at + 4..at + 4 + usize::from(u16::from_be_bytes([high, low])))
        }
        _ => None,
    }
}

/// Whether Data of either format meets what [`super::interest::Interest::digest`] gave.
pub fn has_digest(packet: &[u8], digest: &[u8]) -> bool {
    if ccnx::is_ccnx(packet) {
        ccnx::key::meets(packet, digest)
    } else {
        Sha256::digest(packet)[..] == *digest
    }
}

/// The same for a cache, which may answer a KeyId restriction only if it verifies signatures. This one does not.
pub fn may_serve(packet: &[u8], digest: &[u8]) -> bool {
    !(ccnx::is_ccnx(packet) && ccnx::key::restricts_key_id(digest)) && has_digest(packet, digest)
}

/// A Data to encode, signed with a SHA-256 digest.
#[derive(Clone, Debug, Default)]
pub struct DataBuilder<'a> {
    pub name: &'a [u8],
    pub content_type: Option<u64>,
    pub freshness_ms: Option<u64>,
    /// An encoded name component.
    pub final_block: Option<&'a [u8]>,
    pub content: &'a [u8],
}

impl DataBuilder<'_> {
    pub fn build(&self) -> Vec<u8> {
        tlv::nested(tlv::DATA, |out| {
            out.put_element(tlv::NAME, self.name);
            out.put(&tlv::nested(META_INFO, |out| {
                if let Some(kind) = self.content_type {
                    out.put_number(CONTENT_TYPE, kind);
                }
                if let Some(ms) = self.freshness_ms {
                    out.put_number(FRESHNESS_PERIOD, ms);
                }
                if let Some(component) = self.final_block {
                    out.put_element(FINAL_BLOCK_ID, component);
                }
            }));
            out.put_element(CONTENT, self.content);
            out.put(&tlv::nested(SIGNATURE_INFO, |out| out.put_number(SIGNATURE_TYPE, DIGEST_SHA256)));
            let digest = Sha256::digest(&out);
            out.put_element(SIGNATURE_VALUE, &digest);
        })
    }
}
