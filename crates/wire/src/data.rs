//! The NDN 0.3 Data packet. Signatures are carried, not verified.

use std::time::Duration;

use sha2::{Digest, Sha256};

pub use super::builders::DataBuilder;
use super::interest::open;
use super::name::Location;
use super::segment::Chunk;
use super::tlv::{self, Element, split_plain};
use super::{Component, MAX_PACKET_BYTES, Malformed, Name, Span, ccnx};

pub const META_INFO: u32 = 20;
pub const CONTENT: u32 = 21;
pub const SIGNATURE_INFO: u32 = 22;
pub const SIGNATURE_VALUE: u32 = 23;
pub const CONTENT_TYPE: u32 = 24;
pub const FRESHNESS_PERIOD: u32 = 25;
pub const FINAL_BLOCK_ID: u32 = 26;
pub const SIGNATURE_TYPE: u32 = 27;
pub const DIGEST_SHA256: u64 = 0;

/// A checked NDN Data packet. It holds its bytes, as a slice, a vector or anything else that gives them. Its
/// signature is not verified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data<B> {
    bytes: B,
    fields: Fields,
}

impl<B: AsRef<[u8]>> Data<B> {
    /// Checks `bytes`, which must be exactly one Data packet with no link header.
    #[inline(always)]
    pub fn parse(bytes: B) -> Result<Self, Malformed> {
        Self::parse_plain(bytes).or_else(Self::parse_any)
    }

    /// The whole packet.
    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.as_ref()
    }

    /// Gives the bytes back.
    pub fn into_inner(self) -> B {
        self.bytes
    }

    /// Its name.
    #[inline(always)]
    pub fn name(&self) -> Name<'_> {
        Name::from_checked(self.fields.name.span.of(self.as_bytes()))
    }

    /// What it carries.
    #[inline]
    pub fn content(&self) -> &[u8] {
        self.fields.content.of(self.as_bytes())
    }

    /// How long a cache may give it to Interests that have MustBeFresh: zero if it does not say.
    pub fn freshness_period(&self) -> Duration {
        Duration::from_millis(self.freshness_ms())
    }

    /// The last name component of the object's last chunk, if it says.
    pub fn final_block(&self) -> Option<Component<'_>> {
        Name::from_checked(self.final_block_bytes()).components().next()
    }
}

/// For the router.
#[doc(hidden)]
impl<B: AsRef<[u8]>> Data<B> {
    /// [`Self::parse`] for the usual Data, quickly. Any other bytes are given back.
    #[inline(always)]
    pub fn parse_plain(bytes: B) -> Result<Self, B> {
        match Fields::parse_plain(bytes.as_ref()) {
            Some(fields) => Ok(Self { bytes, fields }),
            None => Err(bytes),
        }
    }

    /// [`Self::parse`] without the quick way.
    #[inline(always)]
    pub fn parse_any(bytes: B) -> Result<Self, Malformed> {
        Ok(Self { fields: Fields::parse_any(bytes.as_ref())?, bytes })
    }

    #[inline(always)]
    pub fn freshness_ms(&self) -> u64 {
        self.fields.freshness_ms
    }

    #[inline(always)]
    pub fn chunk(&self) -> Chunk {
        self.fields.name.chunk
    }

    pub fn final_block_bytes(&self) -> &[u8] {
        self.fields.final_block.of(self.as_bytes())
    }

    /// The bytes, and where the name is in them, for a buffer that remembers that itself.
    #[inline(always)]
    pub fn into_named(self) -> (B, Span) {
        (self.bytes, self.fields.name.span)
    }
}

/// Spans refer to the Data's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Fields {
    name: Location,
    freshness_ms: u64,
    content: Span,
    /// The name component in FinalBlockId.
    final_block: Span,
}

impl Fields {
    /// The usual Data, quickly: a plain name, content and a signature, and no unknown field.
    #[inline(always)]
    fn parse_plain(packet: &[u8]) -> Option<Self> {
        let (fields, []) = split_plain(packet, tlv::DATA)? else { return None };
        let (name, rest) = split_plain(fields, tlv::NAME).filter(|_| packet.len() <= MAX_PACKET_BYTES)?;
        let (mut meta_info, rest) = split_plain(rest, META_INFO).unwrap_or((&[], rest));
        let (content, rest) = split_plain(rest, CONTENT)?;
        let (_, []) = split_plain(split_plain(rest, SIGNATURE_INFO)?.1, SIGNATURE_VALUE)? else {
            return None;
        };
        let mut data = Self { content: Span::of_part(packet, content), ..Self::default() };
        if let Some((kind, rest)) = split_plain(meta_info, CONTENT_TYPE) {
            (_, meta_info) = (tlv::number(kind)?, rest);
        }
        if let Some((period, rest)) = split_plain(meta_info, FRESHNESS_PERIOD) {
            (data.freshness_ms, meta_info) = (tlv::number(period)?, rest);
        }
        if let Some((block, rest)) = split_plain(meta_info, FINAL_BLOCK_ID) {
            (data.final_block, meta_info) = (Span::of_part(packet, block), rest);
        }
        data.name = Location { span: Span::of_part(packet, name), chunk: Chunk::of_plain(name)? };
        meta_info.is_empty().then_some(data)
    }

    #[inline(never)]
    fn parse_any(packet: &[u8]) -> Result<Self, Malformed> {
        let mut fields = open(packet, tlv::DATA)?;
        let (name, _) = Location::parse(&fields.read()?, false)?;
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
