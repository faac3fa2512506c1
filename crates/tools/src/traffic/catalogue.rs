//! The generator's names and content. A chunk is `PREFIX/<object, 8 bytes>/seg=<chunk>`, with more components in real
//! packets. Its content follows from its name, so a consumer can check every byte without having seen it before.

use anyhow::{Context, Result, bail, ensure};
use arrayvec::ArrayVec;
use h2c_wire::data::{CONTENT, Data, FINAL_BLOCK_ID, FRESHNESS_PERIOD, META_INFO, SIGNATURE_INFO};
use h2c_wire::data::{SIGNATURE_TYPE, SIGNATURE_VALUE};
use h2c_wire::interest::{HOP_LIMIT, LIFETIME, MUST_BE_FRESH, NONCE};
use h2c_wire::lp::{LinkFields, Token};
use h2c_wire::name::{GENERIC, SEGMENT, VERSION};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_PACKET_BYTES, ccnx, tlv};

use super::ccnx::{ChunkName, validation};

pub const MAX_PREFIX_BYTES: usize = 128;
/// Everything in a Data before its content.
pub type Head = ArrayVec<u8, { MAX_PREFIX_BYTES + 160 }>;
/// The null signature, type 200.
const NULL_SIGNATURE: &[u8] = &[22, 3, 27, 1, 200, 23, 0];
/// What a real name has between its prefix and its object. With a prefix of two components, that makes eight.
const PATH: &[u8] = b"\x08\x0eexample-videos\x08\x12documentaries-2026\x08\x111920x1080-h264-5m";
/// A time in milliseconds, as versions usually are.
const VERSION_NUMBER: u64 = 1_767_225_600_000;
/// As long as ECDSA's. It signs nothing, so that signing does not limit the producer.
pub(super) const SIGNATURE: [u8; 71] = [0x5a; 71];
const KEY_NAME: &[u8] = b"\x08\x03h2c\x08\x08producer\x08\x03KEY\x08\x08\x9f\x11\x52\xc0\x07\xe3\x48\x6d";
/// Content is a window on a pattern, at one of this many offsets.
const OFFSETS: usize = 1 << 15;
const FRESHNESS_MS: u64 = 3_600_000;

/// What the packets carry besides a name and content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Packets {
    /// As little as a forwarder accepts.
    #[default]
    Short,
    /// What applications send: a long name with a version, a PIT token, MustBeFresh, a hop limit and a signature.
    Real,
}

impl std::str::FromStr for Packets {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "short" => Ok(Self::Short),
            "real" => Ok(Self::Real),
            _ => bail!("it must be short or real"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChunkId {
    pub object: u64,
    pub chunk: u32,
}

impl ChunkId {
    #[inline]
    pub fn hash(self) -> u32 {
        let product = u128::from(self.object ^ u64::from(self.chunk) << 40 ^ 0x5851_f42d_4c95_7f2d)
            * 0x9e37_79b9_7f4a_7c15;
        (((product >> 64) as u64 ^ product as u64).wrapping_mul(0x2545_f491_4f6c_dd1d) >> 32) as u32
    }
}

#[derive(Clone)]
pub struct Catalogue {
    /// What a name has on the wire before the object's number.
    stem: Vec<u8>,
    /// The component between the object and the chunk, if there is one.
    version: Vec<u8>,
    meta_info: Vec<u8>,
    /// What follows the content.
    signature: Vec<u8>,
    prefix: Vec<u8>,
    packets: Packets,
    /// Set if the prefix is a CCNx one.
    pub ccnx_chunk_type: Option<u16>,
    pub chunk_bytes: usize,
    pattern: std::sync::Arc<[u8]>,
}

fn meta_info(packets: Packets) -> Vec<u8> {
    tlv::nested(META_INFO, |out| {
        out.put_number(FRESHNESS_PERIOD, FRESHNESS_MS);
        if packets == Packets::Real {
            // The producer answers for any chunk.
            out.put(&tlv::nested(FINAL_BLOCK_ID, |out| out.put_number(SEGMENT, u32::MAX.into())));
        }
    })
}

fn signature() -> Vec<u8> {
    const ECDSA: u64 = 3;
    const KEY_LOCATOR: u32 = 28;
    let mut signature = tlv::nested(SIGNATURE_INFO, |out| {
        out.put_number(SIGNATURE_TYPE, ECDSA);
        out.put(&tlv::nested(KEY_LOCATOR, |out| out.put_element(tlv::NAME, KEY_NAME)));
    });
    signature.put_element(SIGNATURE_VALUE, &SIGNATURE);
    signature
}

impl Catalogue {
    pub fn new(prefix: &[u8], chunk_bytes: u64, packets: Packets) -> Result<Self> {
        let (is_ccnx, is_real) = (ccnx::key::is_key(prefix), packets == Packets::Real);
        let encode = |name: &[u8]| match is_ccnx {
            true => ccnx::key::to_wire(name).context("the prefix must be a name"),
            false => Ok(name.to_vec()),
        };
        let prefix_bytes = encode(prefix)?.len();
        ensure!(
            prefix_bytes <= MAX_PREFIX_BYTES,
            "the prefix must encode to at most {MAX_PREFIX_BYTES} bytes"
        );
        let number_header = |ndn_type: u32| match is_ccnx {
            true => ccnx::tlv_header(ccnx::NAME_SEGMENT, 8).to_vec(),
            false => vec![ndn_type as u8, 8],
        };
        let (path, version, signature) = match packets {
            Packets::Short => (&[][..], Vec::new(), if is_ccnx { Vec::new() } else { NULL_SIGNATURE.into() }),
            Packets::Real => (
                PATH,
                [&number_header(VERSION)[..], &VERSION_NUMBER.to_be_bytes()].concat(),
                if is_ccnx { validation() } else { signature() },
            ),
        };
        // A router keeps a CCNx packet with its key, which counts towards the limit.
        let most = (MAX_PACKET_BYTES
            - prefix_bytes
            - if is_ccnx { 76 + prefix.len() } else { 48 }
            - if is_real { 2 * (PATH.len() + 16) + signature.len() } else { 0 }) as u64;
        ensure!(
            (1..=most).contains(&chunk_bytes),
            "the chunk size is {chunk_bytes} bytes, but must be from 1 to {most}"
        );
        let words = (0..(OFFSETS + MAX_PACKET_BYTES) as u64 / 8)
            .map(|word| xxhash_rust::xxh3::xxh3_64(&word.to_le_bytes()));
        Ok(Self {
            stem: [encode(&[prefix, path].concat())?, number_header(GENERIC)].concat(),
            version,
            meta_info: meta_info(packets),
            signature,
            prefix: prefix.into(),
            packets,
            ccnx_chunk_type: is_ccnx.then_some(ccnx::DEFAULT_CHUNK_TYPE),
            chunk_bytes: chunk_bytes as usize,
            pattern: words.flat_map(u64::to_le_bytes).collect(),
        })
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The NDN name that all of an object's chunks lie under.
    pub fn object_name(&self, object: u64) -> Vec<u8> {
        [&self.stem[..], &object.to_be_bytes()].concat()
    }

    #[inline]
    fn ccnx_name(&self, id: ChunkId, chunk_type: u16) -> ChunkName<'_> {
        ChunkName { stem: &self.stem, version: &self.version, id, chunk_type }
    }

    #[inline]
    fn name_len(&self, id: ChunkId) -> usize {
        self.stem.len() + 8 + self.version.len() + 2 + tlv::number_len(id.chunk.into())
    }

    #[inline]
    fn put_name(&self, out: &mut Head, id: ChunkId) {
        out.put(&[tlv::NAME as u8, self.name_len(id) as u8]);
        out.put(&self.stem);
        out.put(&id.object.to_be_bytes());
        out.put(&self.version);
        match u8::try_from(id.chunk) {
            Ok(small) => out.put(&[SEGMENT as u8, 1, small]),
            Err(_) => out.put_number(SEGMENT, id.chunk.into()),
        }
    }

    /// The link fields of an Interest, which its answer repeats.
    #[inline]
    pub fn link_fields(&self, id: ChunkId) -> LinkFields {
        let has_token = self.packets == Packets::Real && self.ccnx_chunk_type.is_none();
        let token = (id.object.rotate_left(24) ^ u64::from(id.chunk)).to_be_bytes();
        LinkFields { token: Token::new(&token).filter(|_| has_token).unwrap_or_default(), ..LinkFields::NONE }
    }

    /// Replaces what `out` holds.
    #[inline]
    pub fn write_interest(&self, out: &mut Head, id: ChunkId, nonce: u32, lifetime_ms: u16) {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            return self.ccnx_name(id, chunk_type).write_interest(out, lifetime_ms);
        }
        let ([a, b, c, d], [high, low]) = (nonce.to_be_bytes(), lifetime_ms.to_be_bytes());
        let (is_real, fields) =
            (self.packets == Packets::Real, [NONCE as u8, 4, a, b, c, d, LIFETIME as u8, 2, high, low]);
        out.clear();
        out.put(&[tlv::INTEREST as u8, (self.name_len(id) + if is_real { 17 } else { 12 }) as u8]);
        self.put_name(out, id);
        if is_real {
            out.put(&[MUST_BE_FRESH as u8, 0]);
            out.put(&fields);
            out.put(&[HOP_LIMIT as u8, 1, 64]);
        } else {
            out.put(&fields);
        }
    }

    /// An Interest with its link header. It allocates.
    pub fn interest_frame(&self, id: ChunkId, nonce: u32, lifetime_ms: u16) -> Vec<u8> {
        let mut interest = Head::new();
        self.write_interest(&mut interest, id, nonce, lifetime_ms);
        [&self.link_fields(id).header(None, interest.len())[..], &interest].concat()
    }

    /// A Data in three parts, the first of which is written to `head`.
    #[inline]
    pub fn data<'a>(&'a self, head: &'a mut Head, id: ChunkId) -> [&'a [u8]; 3] {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            self.ccnx_name(id, chunk_type).write_object_head(head, self.chunk_bytes, self.signature.len());
            return [head, self.content(id), &self.signature];
        }
        let rest = self.meta_info.len() + tlv::element_len(CONTENT, self.chunk_bytes) + self.signature.len();
        head.clear();
        head.put_header(tlv::DATA, 2 + self.name_len(id) + rest);
        self.put_name(head, id);
        head.put(&self.meta_info);
        head.put_header(CONTENT, self.chunk_bytes);
        [head, self.content(id), &self.signature]
    }

    /// The length of each of an object's first 256 Data.
    pub fn data_bytes(&self) -> usize {
        self.data(&mut Head::new(), ChunkId::default()).iter().map(|part| part.len()).sum()
    }

    #[inline]
    fn content(&self, id: ChunkId) -> &[u8] {
        &self.pattern[id.hash() as usize % OFFSETS..][..self.chunk_bytes]
    }

    /// The chunk that an Interest or a Data names. The start of the packet is enough.
    #[inline]
    pub fn identify(&self, packet: &[u8]) -> Option<ChunkId> {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            return ChunkName::identify(packet, &self.stem, &self.version, chunk_type);
        }
        let (_, _, name_at) = tlv::header(packet, 0)?;
        let (_, len, at) = tlv::header(packet, name_at)?;
        let (object, last) =
            packet.get(at..)?.get(..len as usize)?.strip_prefix(&self.stem[..])?.split_first_chunk()?;
        match last.strip_prefix(&self.version[..])? {
            [kind, len, digits @ ..] if u32::from(*kind) == SEGMENT && usize::from(*len) == digits.len() => {
                Some(ChunkId {
                    object: u64::from_be_bytes(*object),
                    chunk: tlv::number(digits)?.try_into().ok()?,
                })
            }
            _ => None,
        }
    }

    /// How much of a packet [`Self::identify`] needs.
    pub fn name_bytes(&self) -> usize {
        self.stem.len() + self.version.len() + if self.ccnx_chunk_type.is_some() { 44 } else { 20 }
    }

    pub fn is_right(&self, packet: &[u8], id: ChunkId) -> bool {
        match self.ccnx_chunk_type {
            Some(_) => ccnx::Packet::parse(packet).is_ok_and(|object| object.payload() == self.content(id)),
            None => Data::parse(packet).is_ok_and(|data| data.content() == self.content(id)),
        }
    }
}

#[cfg(test)]
mod tests {
    use h2c_wire::interest::Interest;

    use super::*;

    #[test]
    fn packets_are_valid_and_a_changed_byte_is_noticed() {
        let longest = [&[8, 126][..], &[b'p'; 126]].concat();
        let cases =
            [(&b"\x08\x01a"[..], 1), (b"", 4096), (&longest, 8624)].map(|case| (case, Packets::Short));
        let real = [(&b""[..], 1), (&longest, 8300)].map(|case| (case, Packets::Real));
        for ((prefix, bytes), packets) in cases.into_iter().chain(real) {
            let catalogue = Catalogue::new(prefix, bytes, packets).unwrap();
            for id in [ChunkId { object: 0, chunk: 0 }, ChunkId { object: u64::MAX, chunk: u32::MAX }] {
                let mut head = Head::new();
                catalogue.write_interest(&mut head, id, 7, 300);
                let interest = Interest::parse(&head).unwrap();
                assert_eq!(
                    (interest.nonce(), interest.lifetime_ms(), catalogue.identify(&head)),
                    (Some(7), 300, Some(id))
                );
                let mut data = catalogue.data(&mut head, id).concat();
                assert_eq!(catalogue.identify(&data[..catalogue.name_bytes().min(data.len())]), Some(id));
                assert!(catalogue.is_right(&data, id));
                let last_content_byte = data.len() - catalogue.signature.len() - 1;
                data[last_content_byte] ^= 1;
                assert!(!catalogue.is_right(&data, id));
            }
        }
    }

    #[test]
    fn real_packets_have_what_applications_send() {
        let (prefix, id) = (b"\x08\x03h2c\x08\x05bench", ChunkId { object: 5, chunk: 3 });
        let catalogue = Catalogue::new(prefix, 100, Packets::Real).unwrap();
        let frame = h2c_wire::LinkPacket::parse(catalogue.interest_frame(id, 7, 300)).unwrap();
        let interest = Interest::parse(frame.payload()).unwrap();
        assert_eq!((interest.name().components().count(), interest.name().as_bytes().len()), (8, 90));
        assert!(interest.name().to_string().ends_with("/v=1767225600000/seg=3"));
        assert_eq!(
            (frame.pit_token().map(<[u8]>::len), interest.must_be_fresh(), interest.hop_limit()),
            (Some(8), true, Some(64))
        );
        let data = Data::parse(catalogue.data(&mut Head::new(), id).concat()).unwrap();
        assert!(data.name() == interest.name() && data.final_block().is_some());
        assert!(data.as_bytes().ends_with(&[KEY_NAME, &[23, 71], &SIGNATURE].concat()));

        let catalogue = Catalogue::new(&[ccnx::key::ROOT, prefix].concat(), 100, Packets::Real).unwrap();
        let object = catalogue.data(&mut Head::new(), id).concat();
        assert!(ccnx::Packet::parse(&object).unwrap().key_id().is_some() && catalogue.is_right(&object, id));
        for packet in [object, catalogue.interest_frame(id, 7, 300)] {
            assert_eq!(catalogue.identify(&packet[..catalogue.name_bytes().min(packet.len())]), Some(id));
        }
    }
}
