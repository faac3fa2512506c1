//! The NDN 0.3 Interest.

use std::time::Duration;

use sha2::{Digest, Sha256};

pub use super::builders::InterestBuilder;
use super::name::{self, DIGEST_BYTES, Location};
use super::segment::Chunk;
use super::tlv::{self, Element, Reader, Writer};
use super::{Buffer, MAX_PACKET_BYTES, Malformed, Name, Span, ccnx};

pub const NONCE: u32 = 10;
pub const LIFETIME: u32 = 12;
pub const MUST_BE_FRESH: u32 = 18;
pub(super) const FORWARDING_HINT: u32 = 30;
/// The wrapper around each hint name in packets from before 2022.
const DELEGATION: u32 = 31;
pub(super) const CAN_BE_PREFIX: u32 = 33;
pub const HOP_LIMIT: u32 = 34;
pub const PARAMETERS: u32 = 36;

pub const DEFAULT_LIFETIME_MS: u32 = 4000;
const NONCE_ELEMENT_BYTES: usize = 6;

/// A checked NDN Interest. It holds its bytes, as a slice, a vector or anything else that gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest<B> {
    bytes: B,
    fields: Fields,
}

/// Spans and offsets refer to the Interest's bytes. Inside the router it may be CCNx's, with its key after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Fields {
    name: Location,
    nonce: Option<u32>,
    lifetime_ms: u32,
    /// The whole ForwardingHint element; empty if there is none.
    hint: Span,
    /// Where the Nonce element is, or would go.
    nonce_at: u16,
    /// Where the HopLimit's value is; zero if there is none.
    hop_limit_at: u16,
    can_be_prefix: bool,
    must_be_fresh: bool,
    /// It has an implicit digest, or CCNx restrictions.
    has_digest: bool,
    is_ccnx: bool,
}

impl Fields {
    /// Reads the usual Interest into the default, quickly: one with a nonce, and no digest, hint, parameters or unknown
    /// field. Each field is stored as it is found, since too few registers could hold them all.
    #[inline(always)]
    fn read_plain(&mut self, packet: &[u8]) -> Option<()> {
        const PREFIX: u8 = CAN_BE_PREFIX as u8;
        const FRESH: u8 = MUST_BE_FRESH as u8;
        const HOPS: u8 = HOP_LIMIT as u8;
        const LIFE: u8 = LIFETIME as u8;
        let (fields, []) = tlv::split_plain(packet, tlv::INTEREST)? else { return None };
        let (name, mut rest) =
            tlv::split_plain(fields, tlv::NAME).filter(|_| packet.len() <= MAX_PACKET_BYTES)?;
        self.name.span = Span::of_part(packet, name);
        if let [PREFIX, 0, after @ ..] = rest {
            (self.can_be_prefix, rest) = (true, after);
        }
        if let [FRESH, 0, after @ ..] = rest {
            (self.must_be_fresh, rest) = (true, after);
        }
        self.nonce_at = (packet.len() - rest.len()) as u16;
        let (&[a, b, c, d], rest) = rest.strip_prefix(&[NONCE as u8, 4])?.split_first_chunk()?;
        self.nonce = Some(u32::from_be_bytes([a, b, c, d]));
        let (lifetime_ms, rest) = match *rest {
            [LIFE, 2, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
            [LIFE, 1, only, ref rest @ ..] => (only.into(), rest),
            [LIFE, 4, a, b, c, d, ref rest @ ..] => (u32::from_be_bytes([a, b, c, d]), rest),
            _ => (DEFAULT_LIFETIME_MS, rest),
        };
        self.lifetime_ms = lifetime_ms;
        match rest {
            [HOPS, 1, _] => self.hop_limit_at = packet.len() as u16 - 1,
            [] => {}
            _ => return None,
        }
        self.name.chunk = Chunk::of_plain(name)?;
        Some(())
    }

    #[inline(never)]
    fn parse_any(packet: &[u8]) -> Result<Self, Malformed> {
        let mut fields = open(packet, tlv::INTEREST)?;
        let name_element = fields.read()?;
        let (name, digests) = Location::parse(&name_element, true)?;
        if name_element.value().is_empty() {
            return Err(Malformed::Name);
        }
        let mut interest = Self {
            name,
            lifetime_ms: DEFAULT_LIFETIME_MS,
            nonce_at: name_element.end() as u16,
            has_digest: digests.ends_with_implicit,
            ..Self::default()
        };
        let mut parameters_at = None;
        let mut last_rank = 0;
        while !fields.is_empty() {
            let field = fields.read()?;
            let rank = match field.kind {
                CAN_BE_PREFIX => 1,
                MUST_BE_FRESH => 2,
                FORWARDING_HINT => 3,
                NONCE => 4,
                LIFETIME => 5,
                HOP_LIMIT => 6,
                PARAMETERS => 7,
                _ if field.is_critical() => return Err(Malformed::UnknownCriticalField),
                _ => continue,
            };
            if rank <= last_rank {
                if field.is_critical() {
                    return Err(Malformed::Field);
                }
                continue;
            }
            last_rank = rank;
            if rank < 4 {
                interest.nonce_at = field.end() as u16;
            }
            match (field.kind, field.value()) {
                (CAN_BE_PREFIX, []) => interest.can_be_prefix = true,
                (MUST_BE_FRESH, []) => interest.must_be_fresh = true,
                (FORWARDING_HINT, _) => interest.hint = check_hint(&field)?,
                (NONCE, &[a, b, c, d]) => interest.nonce = Some(u32::from_be_bytes([a, b, c, d])),
                (LIFETIME, _) => interest.lifetime_ms = field.number()?.try_into().unwrap_or(u32::MAX),
                (HOP_LIMIT, [_]) => interest.hop_limit_at = field.value_at as u16,
                (PARAMETERS, _) => parameters_at = Some(field.start),
                _ => return Err(Malformed::Field),
            }
        }
        match (parameters_at, digests.parameters_count) {
            (None, 0) => Ok(interest),
            (Some(at), 1) if Sha256::digest(&packet[at..])[..] == *digests.parameters.of(packet) => {
                Ok(interest)
            }
            _ => Err(Malformed::ParametersDigest),
        }
    }
}

impl<B: AsRef<[u8]>> Interest<B> {
    /// Checks `bytes`, which must be exactly one Interest with no link header.
    #[inline(always)]
    pub fn parse(bytes: B) -> Result<Self, Malformed> {
        Self::parse_plain(bytes).or_else(Self::parse_any)
    }

    /// The whole packet.
    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes.as_ref()[..ccnx::wire_len(self.bytes.as_ref())]
    }

    /// Gives the bytes back.
    #[inline(always)]
    pub fn into_inner(self) -> B {
        self.bytes
    }

    /// The name, without an implicit digest at its end.
    #[inline(always)]
    pub fn name(&self) -> Name<'_> {
        Name::from_checked(self.name_beside_hash().unwrap_or_else(|| self.key()))
    }

    /// The SHA-256 that the whole Data must have, if the name ends with one.
    pub fn implicit_digest(&self) -> Option<&[u8]> {
        self.digest().filter(|_| !self.is_ccnx())
    }

    /// Whether Data with a longer name may answer.
    #[inline(always)]
    pub fn can_be_prefix(&self) -> bool {
        self.fields.can_be_prefix
    }

    /// Whether a cache may answer only with Data that is still fresh.
    #[inline(always)]
    pub fn must_be_fresh(&self) -> bool {
        self.fields.must_be_fresh
    }

    /// The random number by which routers notice a loop.
    #[inline(always)]
    pub fn nonce(&self) -> Option<u32> {
        self.fields.nonce
    }

    /// How long its sender waits: four seconds if it does not say.
    pub fn lifetime(&self) -> Duration {
        Duration::from_millis(self.lifetime_ms())
    }

    /// How many more hops it may travel, if that is limited.
    #[inline]
    pub fn hop_limit(&self) -> Option<u8> {
        (self.fields.hop_limit_at != 0).then(|| self.bytes.as_ref()[usize::from(self.fields.hop_limit_at)])
    }

    /// The names in its ForwardingHint.
    pub fn hints(&self) -> impl Iterator<Item = Name<'_>> {
        Reader::new(self.fields.hint.of(self.bytes.as_ref()))
            .flat_map(|hint| hint.children())
            .filter_map(|child| hint_name(&child))
            .map(|name| Name::from_checked(name.value()))
    }

    /// The value of its ApplicationParameters.
    pub fn parameters(&self) -> Option<&[u8]> {
        let fields = open(self.bytes.as_ref(), tlv::INTEREST).ok()?;
        fields.get(PARAMETERS).map(|parameters| parameters.value())
    }
}

/// For the router.
#[doc(hidden)]
impl<B: AsRef<[u8]>> Interest<B> {
    /// [`Self::parse`] for the usual Interest, quickly. Any other bytes are given back.
    #[inline(always)]
    pub fn parse_plain(bytes: B) -> Result<Self, B> {
        let mut fields = Fields::default();
        match fields.read_plain(bytes.as_ref()) {
            Some(()) => Ok(Self { bytes, fields }),
            None => Err(bytes),
        }
    }

    /// [`Self::parse`] without the quick way.
    #[inline(always)]
    pub fn parse_any(bytes: B) -> Result<Self, Malformed> {
        Ok(Self { fields: Fields::parse_any(bytes.as_ref())?, bytes })
    }

    /// A CCNx Interest, known by its key. The cache never answers one with an object whose time has passed. A
    /// symbolic one counts as a prefix of its chunks' names.
    #[inline(always)]
    pub(super) fn ccnx(bytes: B, name: Location, lifetime_ms: Option<u64>, is_symbolic: bool) -> Self {
        let fields = Fields {
            name,
            lifetime_ms: lifetime_ms.map_or(DEFAULT_LIFETIME_MS, |ms| ms.try_into().unwrap_or(u32::MAX)),
            hop_limit_at: ccnx::HOP_LIMIT_AT as u16,
            can_be_prefix: is_symbolic,
            must_be_fresh: true,
            has_digest: name.span.end() < bytes.as_ref().len(),
            is_ccnx: true,
            ..Fields::default()
        };
        Self { bytes, fields }
    }

    #[inline(always)]
    pub fn buffer(&self) -> &B {
        &self.bytes
    }

    #[inline(always)]
    pub fn borrowed(&self) -> Interest<&[u8]> {
        Interest { bytes: self.bytes.as_ref(), fields: self.fields }
    }

    /// The same bytes in another kind of holder.
    #[inline(always)]
    pub fn convert<C: From<B>>(self) -> Interest<C> {
        Interest { bytes: self.bytes.into(), fields: self.fields }
    }

    /// A copy, in what `allocate` gives for its length.
    #[inline]
    pub fn copy<C: Buffer>(&self, allocate: impl FnOnce(usize) -> Option<C>) -> Option<Interest<C>> {
        let mut bytes = allocate(self.bytes.as_ref().len())?;
        bytes.as_mut().copy_from_slice(self.bytes.as_ref());
        Some(Interest { bytes, fields: self.fields })
    }

    #[inline(always)]
    pub fn is_ccnx(&self) -> bool {
        self.fields.is_ccnx
    }

    /// What the tables know it by: its name, or the key of a CCNx hash restriction.
    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        self.fields.name.span.of(self.bytes.as_ref())
    }

    /// How its key splits into a stem and a number.
    #[inline(always)]
    pub fn chunk(&self) -> Chunk {
        self.fields.name.chunk
    }

    #[inline(always)]
    pub fn lifetime_ms(&self) -> u64 {
        self.fields.lifetime_ms.into()
    }

    /// What the Data must meet besides the name: an implicit digest, or CCNx restrictions.
    #[inline]
    pub fn digest(&self) -> Option<&[u8]> {
        let rest = || &self.bytes.as_ref()[self.fields.name.span.end()..];
        self.fields.has_digest.then(|| if self.is_ccnx() { rest() } else { &rest()[2..][..DIGEST_BYTES] })
    }

    /// The key of its name, if it is a CCNx Interest that is known by a hash.
    #[inline(always)]
    pub fn name_beside_hash(&self) -> Option<&[u8]> {
        if self.fields.has_digest && self.is_ccnx() { ccnx::key::name_in(self.digest()?) } else { None }
    }

    /// Whether Data that the tables know by another name, and so on another worker, can answer.
    #[inline]
    pub fn awaits_other_names(&self) -> bool {
        self.matches_longer_names() || self.name_beside_hash().is_some()
    }

    /// Whether it asks by its name alone.
    #[inline(always)]
    pub fn is_exact(&self) -> bool {
        !self.fields.can_be_prefix && !self.fields.has_digest
    }

    /// Whether Data with a longer name can answer. Nothing follows an implicit digest.
    #[inline]
    pub fn matches_longer_names(&self) -> bool {
        self.fields.can_be_prefix && !self.fields.has_digest
    }

    #[inline]
    pub fn has_hint(&self) -> bool {
        !self.fields.hint.is_empty()
    }

    /// An NDN Interest as it goes upstream: one hop used, a nonce added if it had none, and the hint removed if
    /// asked. `Ok(None)` if `allocate` gives nothing.
    #[inline(always)]
    pub fn forwarded<C: Buffer>(
        &self,
        drop_hint: bool,
        nonce: impl FnOnce() -> u32,
        allocate: impl FnOnce(usize) -> Option<C>,
    ) -> Result<Option<Interest<C>>, Malformed> {
        let mut copy = match self.fields.nonce {
            Some(_) if !drop_hint => self.copy(allocate),
            _ => self.edited(drop_hint && self.has_hint(), nonce(), allocate)?,
        };
        if let Some(Interest { bytes, fields: Fields { hop_limit_at: at @ 1.., .. } }) = &mut copy {
            let hops = &mut bytes.as_mut()[usize::from(*at)];
            *hops = hops.saturating_sub(1);
        }
        Ok(copy)
    }

    #[inline(never)]
    fn edited<C: Buffer>(
        &self,
        drop_hint: bool,
        nonce: u32,
        allocate: impl FnOnce(usize) -> Option<C>,
    ) -> Result<Option<Interest<C>>, Malformed> {
        let (packet, Fields { hint, nonce_at, .. }) = (self.bytes.as_ref(), self.fields);
        let value_at = tlv::header(packet, 0).map_or(0, |(_, _, at)| at);
        let before = &packet[value_at..if drop_hint { hint.at } else { nonce_at }.into()];
        let after = &packet[nonce_at.into()..];
        let len = before.len() + after.len() + if self.nonce().is_none() { NONCE_ELEMENT_BYTES } else { 0 };
        let Some(mut bytes) = allocate(tlv::element_len(tlv::INTEREST, len)) else { return Ok(None) };
        let mut out = bytes.as_mut();
        out.put_header(tlv::INTEREST, len);
        out.put(before);
        if self.nonce().is_none() {
            out.put_element(NONCE, &nonce.to_be_bytes());
        }
        out.put(after);
        Interest::parse(bytes).map(Some)
    }

    /// Changes the nonce, if it has one.
    pub fn replace_nonce(&mut self, nonce: u32)
    where
        B: Buffer,
    {
        let header = tlv::header(self.bytes.as_ref(), self.fields.nonce_at.into());
        if let (Some(old), Some((_, _, at))) = (&mut self.fields.nonce, header) {
            self.bytes.as_mut()[at..at + 4].copy_from_slice(&nonce.to_be_bytes());
            *old = nonce;
        }
    }
}

/// For the router, which checks a packet where it lies, and only then hides the link header around it.
#[doc(hidden)]
#[derive(Default)]
pub struct PlainInterest(Fields);

impl PlainInterest {
    /// False unless `packet` is the usual Interest. Call it once.
    #[inline(never)]
    pub fn read(&mut self, packet: &[u8]) -> bool {
        self.0.read_plain(packet).is_some()
    }

    /// `bytes` must give the packet that was read.
    #[inline(always)]
    pub fn held_by<B>(&self, bytes: B) -> Interest<B> {
        Interest { bytes, fields: self.0 }
    }
}

/// The fields of `packet`, which must be exactly one element of type `kind`.
#[inline(always)]
pub(super) fn open(packet: &[u8], kind: u32) -> Result<Reader<'_>, Malformed> {
    if packet.len() > MAX_PACKET_BYTES {
        return Err(Malformed::TooLarge);
    }
    let outer = Reader::new(packet).read()?;
    if outer.kind != kind {
        return Err(Malformed::UnknownPacket);
    }
    if outer.end() != packet.len() {
        return Err(Malformed::Field);
    }
    Ok(outer.children())
}

fn check_hint(hint: &Element<'_>) -> Result<Span, Malformed> {
    let mut children = hint.children();
    while !children.is_empty() {
        let child = children.read()?;
        match hint_name(&child) {
            Some(found) if !name::is_well_formed(found.value()) => return Err(Malformed::Name),
            None if child.is_critical() => return Err(Malformed::UnknownCriticalField),
            _ => {}
        }
    }
    Ok(Span::new(hint.start, hint.end()))
}

fn hint_name<'a>(child: &Element<'a>) -> Option<Element<'a>> {
    match child.kind {
        tlv::NAME => Some(*child),
        DELEGATION => child.children().get(tlv::NAME),
        _ => None,
    }
}
