//! The generator's names and content. A chunk is `PREFIX/<object, 8 bytes>/seg=<chunk>`, and its content follows
//! from its name, so a consumer can check every byte without having seen it before.

use anyhow::{Context, Result, ensure};
use arrayvec::ArrayVec;
use h2c_wire::data::{CONTENT, Data, FRESHNESS_PERIOD, META_INFO};
use h2c_wire::interest::{LIFETIME, NONCE};
use h2c_wire::name::{GENERIC, SEGMENT};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_PACKET_BYTES, ccnx, tlv};

use super::ccnx::ChunkName;

pub const MAX_PREFIX_BYTES: usize = 128;
/// Everything in a Data before its content.
pub type Head = ArrayVec<u8, { MAX_PREFIX_BYTES + 64 }>;
/// The null signature, type 200, so that signing does not limit the producer.
const TAIL: &[u8] = &[22, 3, 27, 1, 200, 23, 0];
/// Content is a window on a pattern, at one of this many offsets.
const OFFSETS: usize = 1 << 15;
const FRESHNESS_MS: u64 = 3_600_000;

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
    /// The prefix as it is on the wire, and the header of the object component.
    stem: Vec<u8>,
    prefix: Vec<u8>,
    /// Set if the prefix is a CCNx one.
    pub ccnx_chunk_type: Option<u16>,
    pub chunk_bytes: usize,
    pattern: std::sync::Arc<[u8]>,
}

impl Catalogue {
    pub fn new(prefix: &[u8], chunk_bytes: u64) -> Result<Self> {
        let is_ccnx = ccnx::key::is_key(prefix);
        let (encoded, object_header) = match is_ccnx {
            true => (
                ccnx::key::to_wire(prefix).context("the prefix must be a name")?,
                &ccnx::tlv_header(ccnx::NAME_SEGMENT, 8)[..],
            ),
            false => (prefix.to_vec(), &[GENERIC as u8, 8][..]),
        };
        ensure!(
            encoded.len() <= MAX_PREFIX_BYTES,
            "the prefix must encode to at most {MAX_PREFIX_BYTES} bytes"
        );
        // A router keeps a CCNx packet with its key, which counts towards the limit.
        let most = (MAX_PACKET_BYTES - encoded.len() - if is_ccnx { 76 + prefix.len() } else { 48 }) as u64;
        ensure!(
            (1..=most).contains(&chunk_bytes),
            "the chunk size is {chunk_bytes} bytes, but must be from 1 to {most}"
        );
        let words = (0..(OFFSETS + MAX_PACKET_BYTES) as u64 / 8)
            .map(|word| xxhash_rust::xxh3::xxh3_64(&word.to_le_bytes()));
        let pattern = words.flat_map(u64::to_le_bytes).collect();
        Ok(Self {
            stem: [&encoded, object_header].concat(),
            prefix: prefix.into(),
            ccnx_chunk_type: is_ccnx.then_some(ccnx::DEFAULT_CHUNK_TYPE),
            chunk_bytes: chunk_bytes as usize,
            pattern,
        })
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    #[inline]
    fn ccnx_name(&self, id: ChunkId, chunk_type: u16) -> ChunkName<'_> {
        ChunkName { stem: &self.stem, id, chunk_type }
    }

    #[inline]
    fn name_len(&self, id: ChunkId) -> usize {
        self.stem.len() + 8 + 2 + tlv::number_len(id.chunk.into())
    }

    #[inline]
    fn put_name(&self, out: &mut Head, id: ChunkId) {
        out.put(&[tlv::NAME as u8, self.name_len(id) as u8]);
        out.put(&self.stem);
        out.put(&id.object.to_be_bytes());
        match u8::try_from(id.chunk) {
            Ok(small) => out.put(&[SEGMENT as u8, 1, small]),
            Err(_) => out.put_number(SEGMENT, id.chunk.into()),
        }
    }

    /// Replaces what `out` holds.
    #[inline]
    pub fn write_interest(&self, out: &mut Head, id: ChunkId, nonce: u32, lifetime_ms: u16) {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            return self.ccnx_name(id, chunk_type).write_interest(out, lifetime_ms);
        }
        let ([a, b, c, d], [high, low]) = (nonce.to_be_bytes(), lifetime_ms.to_be_bytes());
        out.clear();
        out.put(&[tlv::INTEREST as u8, (self.name_len(id) + 12) as u8]);
        self.put_name(out, id);
        out.put(&[NONCE as u8, 4, a, b, c, d, LIFETIME as u8, 2, high, low]);
    }

    /// A Data in three parts, the first of which is written to `head`.
    #[inline]
    pub fn data<'a>(&'a self, head: &'a mut Head, id: ChunkId) -> [&'a [u8]; 3] {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            self.ccnx_name(id, chunk_type).write_object_head(head, self.chunk_bytes);
            return [head, self.content(id), &[]];
        }
        let meta_len = tlv::element_len(FRESHNESS_PERIOD, tlv::number_len(FRESHNESS_MS));
        head.clear();
        head.put_header(
            tlv::DATA,
            2 + self.name_len(id) + 2 + meta_len + tlv::element_len(CONTENT, self.chunk_bytes) + TAIL.len(),
        );
        self.put_name(head, id);
        head.put_header(META_INFO, meta_len);
        head.put_number(FRESHNESS_PERIOD, FRESHNESS_MS);
        head.put_header(CONTENT, self.chunk_bytes);
        [head, self.content(id), TAIL]
    }

    #[inline]
    fn content(&self, id: ChunkId) -> &[u8] {
        &self.pattern[id.hash() as usize % OFFSETS..][..self.chunk_bytes]
    }

    /// The chunk that an Interest or a Data names. The start of the packet is enough.
    #[inline]
    pub fn identify(&self, packet: &[u8]) -> Option<ChunkId> {
        if let Some(chunk_type) = self.ccnx_chunk_type {
            return ChunkName::identify(packet, &self.stem, chunk_type);
        }
        let (_, _, name_at) = tlv::header(packet, 0)?;
        let (_, len, at) = tlv::header(packet, name_at)?;
        let (object, last) =
            packet.get(at..)?.get(..len as usize)?.strip_prefix(&self.stem[..])?.split_first_chunk()?;
        match last {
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
        self.stem.len() + if self.ccnx_chunk_type.is_some() { 44 } else { 20 }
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
        for (prefix, bytes) in [(&b"\x08\x01a"[..], 1), (b"", 4096), (&longest, 8624)] {
            let catalogue = Catalogue::new(prefix, bytes).unwrap();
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
                let last_content_byte = data.len() - TAIL.len() - 1;
                data[last_content_byte] ^= 1;
                assert!(!catalogue.is_right(&data, id));
            }
        }
    }
}
