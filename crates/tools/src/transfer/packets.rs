//! Interests and their answers in either format. A name's own encoding tells which.

use std::borrow::Cow;

use h2c_io::clock::unix_ms;
use h2c_wire::ccnx::{self, Fields, key, tlv_header};
use h2c_wire::data::{
    CONTENT_TYPE, DIGEST_SHA256, META_INFO, SIGNATURE_INFO, SIGNATURE_TYPE, SIGNATURE_VALUE,
};
use h2c_wire::name::SEGMENT;
use h2c_wire::tlv::{self, Reader, Writer};
use h2c_wire::{CcnxKind, CcnxPacket, Data, DataBuilder, InterestBuilder, Span};

const MAX_NAME_BYTES: usize = 2800;
const HOP_LIMIT: u8 = 64;
/// NDN's ContentType for a producer's word that there is no such content.
const APPLICATION_NACK: u64 = 3;
const HASH_RESTRICTION: u16 = 3;
const SHA_256: u16 = 1;
/// Where a CCNx object gives the number of the last chunk, as in Cefore.
const END_CHUNK: u16 = 8;
const VALIDATION_ALGORITHM: u16 = 3;
const VALIDATION_PAYLOAD: u16 = 4;
const CRC32C: u16 = 2;

fn field(kind: u16, value: &[u8]) -> Vec<u8> {
    [&tlv_header(kind, value.len()), value].concat()
}

fn ccnx_name(name: &[u8]) -> Vec<u8> {
    field(ccnx::NAME, &key::to_wire(name).unwrap_or_default())
}

fn ccnx_packet(kind: u8, hop_limit: u8, headers: &[u8], rest: &[u8]) -> Vec<u8> {
    let header_len = ccnx::FIXED_BYTES + headers.len();
    [&ccnx::fixed_header(kind, header_len + rest.len(), hop_limit, header_len), headers, rest].concat()
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Request<'a> {
    pub name: &'a [u8],
    /// CCNx has neither of these.
    pub can_be_prefix: bool,
    pub must_be_fresh: bool,
    /// For CCNx only.
    pub object_hash: Option<[u8; 32]>,
}

impl Request<'_> {
    /// Refuses a name that no Interest can carry.
    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(self.name.len() <= MAX_NAME_BYTES, "the name is too long");
        anyhow::ensure!(!matches!(self.name, [] | key::ROOT), "the name needs at least one component");
        anyhow::ensure!(
            !key::is_key(self.name) || key::to_wire(self.name).is_some(),
            "a hash is not a name to ask for"
        );
        Ok(())
    }

    /// Each has a new nonce.
    pub fn encode(&self, lifetime_ms: u64) -> Vec<u8> {
        let Self { name, can_be_prefix, must_be_fresh, object_hash } = *self;
        if !key::is_key(name) {
            let (nonce, lifetime_ms) = (Some(fastrand::u32(..)), Some(lifetime_ms));
            return InterestBuilder {
                name,
                can_be_prefix,
                must_be_fresh,
                nonce,
                lifetime_ms,
                ..Default::default()
            }
            .build();
        }
        let mut message = ccnx_name(name);
        message
            .extend(object_hash.into_iter().flat_map(|hash| field(HASH_RESTRICTION, &field(SHA_256, &hash))));
        let lifetime = field(ccnx::LIFETIME, &(lifetime_ms.min(u16::MAX.into()) as u16).to_be_bytes());
        ccnx_packet(ccnx::INTEREST, HOP_LIMIT, &lifetime, &field(ccnx::INTEREST_MESSAGE, &message))
    }
}

/// A Data packet with a SHA-256 digest, or a CCNx object with a CRC32C. A cache keeps such an object for `fresh_ms`, or
/// with `None` for ever.
pub fn encode_data(name: &[u8], content: &[u8], last_chunk: Option<u64>, fresh_ms: Option<u64>) -> Vec<u8> {
    if !key::is_key(name) {
        let mut last = Vec::new();
        let final_block = last_chunk.map(|number| last.put_number(SEGMENT, number)).map(|()| &last[..]);
        return DataBuilder { name, content, final_block, freshness_ms: fresh_ms, content_type: None }
            .build();
    }
    let last =
        last_chunk.map(|number| field(END_CHUNK, &number.to_be_bytes()[8 - ccnx::number_len(number)..]));
    let message = [ccnx_name(name), last.unwrap_or_default(), field(ccnx::PAYLOAD, content)].concat();
    let mut rest =
        [field(ccnx::OBJECT_MESSAGE, &message), field(VALIDATION_ALGORITHM, &field(CRC32C, &[]))].concat();
    rest.extend(field(VALIDATION_PAYLOAD, &crc32c::crc32c(&rest).to_be_bytes()));
    let cache_time = fresh_ms.map(|ms| field(ccnx::CACHE_TIME, &(unix_ms() + ms).to_be_bytes()));
    ccnx_packet(ccnx::OBJECT, 0, &cache_time.unwrap_or_default(), &rest)
}

/// The name in an Interest or an answer, and whether it is an answer.
pub fn name_of(packet: &[u8]) -> Option<(Cow<'_, [u8]>, bool)> {
    if ccnx::is_ccnx(packet) {
        let packet = CcnxPacket::parse(packet).ok()?;
        return Some((
            packet.name()?.as_name().as_bytes().to_vec().into(),
            packet.kind() == CcnxKind::ContentObject,
        ));
    }
    let outer = Reader::new(packet).next()?;
    Some((outer.children().get(tlv::NAME)?.value().into(), outer.kind == tlv::DATA))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrity {
    Intact,
    Damaged,
    /// It is signed with a key, or not at all.
    Unchecked,
}

/// A Data packet or a CCNx object.
#[derive(Clone, Debug)]
pub struct Answer {
    pub bytes: Vec<u8>,
    content: Span,
    pub last_chunk: Option<u64>,
    /// Its producer says that there is no such content.
    pub is_denial: bool,
}

/// The fields within `span`, up to any that is cut short.
fn ccnx_fields(packet: &[u8], span: Span) -> impl Iterator<Item = (u16, Span)> {
    let mut fields = Fields::within(packet, span);
    std::iter::from_fn(move || fields.read().ok().flatten())
}

fn after_headers(object: &[u8]) -> Span {
    Span::new(object[7].into(), object.len())
}

impl Answer {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        if ccnx::is_ccnx(packet) {
            let object =
                CcnxPacket::parse(packet).ok().filter(|object| object.kind() == CcnxKind::ContentObject)?;
            let bytes = object.as_bytes();
            let (_, message) = ccnx_fields(bytes, after_headers(bytes)).next()?;
            let find = |kind| ccnx_fields(bytes, message).find(|field| field.0 == kind).map(|field| field.1);
            let last_chunk = find(END_CHUNK).and_then(|span| ccnx::number(span.of(bytes)));
            let content = find(ccnx::PAYLOAD).unwrap_or_default();
            return Some(Self { bytes: bytes.into(), content, last_chunk, is_denial: false });
        }
        let (data, fields) = (Data::parse(packet).ok()?, Reader::new(packet).next()?.children());
        let kind = fields.clone().get(META_INFO).and_then(|meta_info| meta_info.children().get(CONTENT_TYPE));
        Some(Self {
            bytes: packet.into(),
            content: fields.get(h2c_wire::data::CONTENT).map(|content| content.span()).unwrap_or_default(),
            last_chunk: data
                .final_block()
                .filter(|last| last.kind == SEGMENT)
                .and_then(|last| tlv::number(last.value)),
            is_denial: kind.is_some_and(|kind| kind.number() == Ok(APPLICATION_NACK)),
        })
    }

    /// Empty for a nameless object.
    pub fn name(&self) -> Cow<'_, [u8]> {
        name_of(&self.bytes).unwrap_or_default().0
    }

    pub fn content(&self) -> &[u8] {
        self.content.of(&self.bytes)
    }

    /// What an NDN packet's plain digest covers, and that digest.
    fn digested(&self) -> Option<(&[u8], &[u8])> {
        let outer = Reader::new(&self.bytes).next().filter(|outer| outer.kind == tlv::DATA)?;
        let (info, value) = (outer.children().get(SIGNATURE_INFO)?, outer.children().get(SIGNATURE_VALUE)?);
        (info.children().get(SIGNATURE_TYPE)?.number() == Ok(DIGEST_SHA256))
            .then(|| (&self.bytes[outer.value_at..info.end()], value.value()))
    }

    /// `None` unless it is a CCNx object that has a CRC32C.
    fn has_right_crc(&self) -> Option<bool> {
        let (bytes, all) =
            ccnx::is_ccnx(&self.bytes).then(|| (&self.bytes[..], after_headers(&self.bytes)))?;
        let find = |kind| ccnx_fields(bytes, all).find(|field| field.0 == kind).map(|field| field.1);
        let algorithm = find(VALIDATION_ALGORITHM)?;
        let sum = || crc32c::crc32c(&bytes[all.at.into()..algorithm.end()]).to_be_bytes();
        (ccnx_fields(bytes, algorithm).next()?.0 == CRC32C)
            .then(|| find(VALIDATION_PAYLOAD).is_some_and(|value| *value.of(bytes) == sum()))
    }
}

/// Hashing many packets side by side, in the lanes of a vector, is much faster than one after another.
pub fn check(answers: &[Answer]) -> Vec<Integrity> {
    let digested: Vec<_> = answers.iter().map(Answer::digested).collect();
    let messages: Vec<_> = digested.iter().flatten().map(|&(message, _)| message).collect();
    let mut digests = vec![[0; 32]; messages.len()];
    tape_sha256::hash_many(&messages, &mut digests);
    let mut digests = digests.iter();
    let judge = |(answer, digested): (&Answer, Option<(_, &[u8])>)| {
        let is_right = digested.map(|(_, given)| digests.next().is_some_and(|digest| digest == given));
        match is_right.or_else(|| answer.has_right_crc()) {
            Some(true) => Integrity::Intact,
            Some(false) => Integrity::Damaged,
            None => Integrity::Unchecked,
        }
    };
    answers.iter().zip(digested).map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_reads_back_and_no_changed_byte_passes_as_intact() {
        for name in ["/a/v=1/seg=300", "ccnx:/a/chunk=300"].map(|text| h2c_wire::uri::parse(text).unwrap()) {
            let packet = encode_data(&name, b"content", Some(70_000), None);
            let answer = Answer::parse(&packet).unwrap();
            assert_eq!(
                (&answer.name()[..], answer.content(), answer.last_chunk),
                (&name[..], &b"content"[..], Some(70_000))
            );
            assert_eq!(check(&[answer]), [Integrity::Intact]);
            for at in if key::is_key(&name) { ccnx::FIXED_BYTES } else { 0 }..packet.len() {
                let mut changed = packet.clone();
                changed[at] ^= 1;
                assert_ne!(
                    Answer::parse(&changed).map(|answer| check(&[answer])[0]),
                    Some(Integrity::Intact),
                    "byte {at}"
                );
            }
            let request = Request { name: &name, ..Default::default() }.encode(100);
            assert_eq!(name_of(&request), Some((name[..].into(), false)));
        }
    }
}
