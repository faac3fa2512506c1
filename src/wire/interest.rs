//! The NDN 0.3 Interest.

use sha2::{Digest, Sha256};

use super::name::{self, DIGEST_BYTES, Name};
use super::tlv::{self, Element, Reader, Writer};
use super::{MAX_PACKET_BYTES, Malformed, Span, ccnx};

pub const NONCE: u32 = 10;
pub const LIFETIME: u32 = 12;
const MUST_BE_FRESH: u32 = 18;
const FORWARDING_HINT: u32 = 30;
/// The wrapper around each hint name in packets from before 2022.
const DELEGATION: u32 = 31;
const CAN_BE_PREFIX: u32 = 33;
const HOP_LIMIT: u32 = 34;
pub const PARAMETERS: u32 = 36;

pub const DEFAULT_LIFETIME_MS: u32 = 4000;
const NONCE_ELEMENT_BYTES: usize = 6;

/// The fields of a checked Interest of either format. Spans and offsets refer to its buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interest {
    pub name: Name,
    pub nonce: Option<u32>,
    pub lifetime_ms: u32,
    /// The whole ForwardingHint element; empty if there is none.
    hint: Span,
    /// Where the Nonce element is, or would go.
    nonce_at: u16,
    /// Where the HopLimit's value is; zero if there is none.
    hop_limit_at: u16,
    pub can_be_prefix: bool,
    pub must_be_fresh: bool,
    /// It has an implicit digest, or CCNx restrictions.
    has_digest: bool,
    pub is_ccnx: bool,
}

impl Interest {
    /// Only a name, with every other field absent.
    #[inline]
    pub fn named(name: Name) -> Self {
        Self { name, ..Self::default() }
    }

    /// A CCNx Interest, known by its key. The cache never answers one with an object whose time has passed.
    #[inline(always)]
    pub fn ccnx(key: Name, lifetime_ms: Option<u64>, is_restricted: bool) -> Self {
        let lifetime_ms = lifetime_ms.map_or(DEFAULT_LIFETIME_MS, |ms| ms.try_into().unwrap_or(u32::MAX));
        let hop_limit_at = ccnx::HOP_LIMIT_AT as u16;
        Self {
            lifetime_ms,
            hop_limit_at,
            must_be_fresh: true,
            has_digest: is_restricted,
            is_ccnx: true,
            ..Self::named(key)
        }
    }

    /// `packet` must be exactly one Interest element.
    #[inline(always)]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        match Self::parse_plain(packet) {
            Some(interest) => Ok(interest),
            None => Self::parse_any(packet),
        }
    }

    /// The usual Interest, quickly: under 255 bytes, with no digest, hint, parameters or unknown field.
    #[inline(always)]
    pub fn parse_plain(packet: &[u8]) -> Option<Self> {
        let &[kind, len @ 0..253, name_kind, name_len @ 1..253, ..] = packet else { return None };
        if (kind.into(), name_kind.into(), 2 + usize::from(len)) != (tlv::INTEREST, tlv::NAME, packet.len()) {
            return None;
        }
        let name = Name::parse_plain(packet, 4, 4 + usize::from(name_len))?;
        let mut rest = &packet[name.span.end()..];
        let can_be_prefix = take::<0>(&mut rest, CAN_BE_PREFIX).is_some();
        let must_be_fresh = take::<0>(&mut rest, MUST_BE_FRESH).is_some();
        let nonce_at = (packet.len() - rest.len()) as u16;
        let nonce = take(&mut rest, NONCE).map(u32::from_be_bytes);
        let lifetime_ms =
            take(&mut rest, LIFETIME).map_or(DEFAULT_LIFETIME_MS, |ms| u16::from_be_bytes(ms).into());
        let hop_limit_at = take::<1>(&mut rest, HOP_LIMIT).map_or(0, |_| packet.len() as u16 - 1);
        let fields = Self {
            nonce,
            lifetime_ms,
            nonce_at,
            hop_limit_at,
            can_be_prefix,
            must_be_fresh,
            ..Self::named(name)
        };
        rest.is_empty().then_some(fields)
    }

    #[inline(never)]
    pub(crate) fn parse_any(packet: &[u8]) -> Result<Self, Malformed> {
        let mut fields = open(packet, tlv::INTEREST)?;
        let name_element = fields.read()?;
        let (name, digests) = Name::parse(&name_element, true)?;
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

    /// What the Data must meet besides the name: an implicit digest, or CCNx restrictions.
    #[inline]
    pub fn digest<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        let rest = || &packet[self.name.span.end()..];
        self.has_digest.then(|| if self.is_ccnx { rest() } else { &rest()[2..][..DIGEST_BYTES] })
    }

    /// The key of its name, if it is a CCNx Interest that is known by a hash.
    #[inline]
    pub fn name_beside_hash<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        self.digest(packet).filter(|_| self.is_ccnx).and_then(ccnx::key::name_in)
    }

    /// The name that picks its route and its strategy.
    #[inline]
    pub fn routed_name<'a>(&self, packet: &'a [u8]) -> &'a [u8] {
        self.name_beside_hash(packet).unwrap_or_else(|| self.name.span.of(packet))
    }

    /// Whether Data that the tables know by another name, and so on another worker, can answer.
    #[inline]
    pub fn awaits_other_names(&self, packet: &[u8]) -> bool {
        self.matches_longer_names() || self.name_beside_hash(packet).is_some()
    }

    /// Whether Data with a longer name can answer. Nothing follows an implicit digest.
    #[inline]
    pub fn matches_longer_names(&self) -> bool {
        self.can_be_prefix && !self.has_digest
    }

    #[inline]
    pub fn hop_limit(&self, packet: &[u8]) -> Option<u8> {
        (self.hop_limit_at != 0).then(|| packet[usize::from(self.hop_limit_at)])
    }

    #[inline]
    pub fn has_hint(&self) -> bool {
        !self.hint.is_empty()
    }

    /// The names in the ForwardingHint.
    pub fn hints<'a>(&self, packet: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Reader::new(self.hint.of(packet))
            .flat_map(|hint| hint.children())
            .filter_map(|child| hint_name(&child))
            .map(|name| name.value())
    }

    /// The size of what [`Self::write_forwarded`] writes.
    #[inline]
    pub fn forwarded_len(&self, packet: &[u8], drop_hint: bool) -> usize {
        if self.nonce.is_some() && !drop_hint {
            return packet.len();
        }
        tlv::element_len(tlv::INTEREST, self.forwarded_value(packet, drop_hint).1)
    }

    /// Writes the Interest as it goes upstream: one hop used, `nonce` added if it had none, and the hint
    /// removed if asked.
    #[inline]
    pub fn write_forwarded(&self, packet: &[u8], nonce: u32, drop_hint: bool, out: &mut [u8]) {
        if self.nonce.is_some() && !drop_hint {
            out.copy_from_slice(packet);
        } else {
            let (value_at, len) = self.forwarded_value(packet, drop_hint);
            let nonce_at = usize::from(self.nonce_at);
            let mut out = &mut out[..];
            out.put_header(tlv::INTEREST, len);
            out.put(&packet[value_at..if drop_hint { self.hint.at.into() } else { nonce_at }]);
            if self.nonce.is_none() {
                out.put_element(NONCE, &nonce.to_be_bytes());
            }
            out.put(&packet[nonce_at..]);
        }
        if let Some(hops) = self.hop_limit(packet) {
            // Every edit comes before the HopLimit, so its distance from the end is unchanged.
            let at = out.len() - (packet.len() - usize::from(self.hop_limit_at));
            out[at] = hops.saturating_sub(1);
        }
    }

    /// Changes the nonce in `packet`, if it has one, and returns its fields as they then are.
    pub fn replace_nonce(&self, packet: &mut [u8], nonce: u32) -> Self {
        let value_at = self.nonce.and(tlv::header(packet, self.nonce_at.into())).map(|(_, _, at)| at);
        value_at.iter().for_each(|&at| packet[at..at + 4].copy_from_slice(&nonce.to_be_bytes()));
        Self { nonce: value_at.map(|_| nonce), ..*self }
    }

    /// Where the Interest's value starts, and its length once edited.
    fn forwarded_value(&self, packet: &[u8], drop_hint: bool) -> (usize, usize) {
        let value_at = tlv::header(packet, 0).map_or(0, |(_, _, at)| at);
        let added = if self.nonce.is_none() { NONCE_ELEMENT_BYTES } else { 0 };
        let removed = if drop_hint { usize::from(self.hint.len) } else { 0 };
        (value_at, packet.len() - value_at + added - removed)
    }
}

/// Takes the first of `fields` off, if it has this type and a value of `N` bytes.
#[inline(always)]
fn take<const N: usize>(fields: &mut &[u8], kind: u32) -> Option<[u8; N]> {
    let (value, rest) = fields.strip_prefix(&[kind as u8, N as u8])?.split_first_chunk()?;
    *fields = rest;
    Some(*value)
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

/// An Interest to encode.
#[derive(Clone, Debug, Default)]
pub struct InterestBuilder<'a> {
    pub name: &'a [u8],
    pub can_be_prefix: bool,
    pub must_be_fresh: bool,
    pub hints: &'a [&'a [u8]],
    pub nonce: Option<u32>,
    pub lifetime_ms: Option<u64>,
    pub hop_limit: Option<u8>,
    /// Encoded elements from ApplicationParameters on. The name must already hold their digest.
    pub tail: &'a [u8],
}

impl InterestBuilder<'_> {
    pub fn build(&self) -> Vec<u8> {
        tlv::nested(tlv::INTEREST, |out| {
            out.put_element(tlv::NAME, self.name);
            if self.can_be_prefix {
                out.put_header(CAN_BE_PREFIX, 0);
            }
            if self.must_be_fresh {
                out.put_header(MUST_BE_FRESH, 0);
            }
            if !self.hints.is_empty() {
                out.put(&tlv::nested(FORWARDING_HINT, |out| {
                    self.hints.iter().for_each(|hint| out.put_element(tlv::NAME, hint));
                }));
            }
            if let Some(nonce) = self.nonce {
                out.put_element(NONCE, &nonce.to_be_bytes());
            }
            if let Some(ms) = self.lifetime_ms {
                out.put_number(LIFETIME, ms);
            }
            if let Some(hops) = self.hop_limit {
                out.put_element(HOP_LIMIT, &[hops]);
            }
            out.put(self.tail);
        })
    }
}
