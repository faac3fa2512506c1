//! The catalogue's packets in CCNx. A chunk is `PREFIX/<object, 8 bytes>/chunk=<chunk>`.

use h2c_wire::ccnx::*;
use h2c_wire::tlv::Writer;

use super::catalogue::{ChunkId, Head, SIGNATURE};

const HOP_LIMIT: u8 = 64;
/// The year 2100. Some forwarders keep only objects that have a Recommended Cache Time.
const CACHE_UNTIL_UNIX_MS: u64 = 4_102_444_800_000;

/// What follows the message of a real object: an algorithm with a KeyId, and a signature.
pub fn validation() -> Vec<u8> {
    const ALGORITHM: u16 = 3;
    const SIGNATURE_BYTES: u16 = 4;
    const SECP_256K1: u16 = 6;
    const KEY_ID: u16 = 9;
    const SHA_256: u16 = 1;
    let wrap = |value: Vec<u8>, kind: u16| [&tlv_header(kind, value.len())[..], &value].concat();
    let algorithm = [SHA_256, KEY_ID, SECP_256K1, ALGORITHM].into_iter().fold(vec![0x4b; 32], wrap);
    [algorithm, wrap(SIGNATURE.into(), SIGNATURE_BYTES)].concat()
}

pub struct ChunkName<'a> {
    /// The prefix, and the header of the object's segment.
    pub stem: &'a [u8],
    /// The segment between the object and the chunk, if there is one.
    pub version: &'a [u8],
    pub id: ChunkId,
    pub chunk_type: u16,
}

impl ChunkName<'_> {
    /// Replaces what `out` holds with a packet up to the end of its name. `rest` more bytes of message will follow,
    /// and then `after` the message.
    #[inline(always)]
    fn begin<const N: usize>(
        &self,
        out: &mut Head,
        kind: u8,
        (header, value): (u16, [u8; N]),
        rest: usize,
        after: usize,
    ) {
        let chunk_len = number_len(self.id.chunk.into());
        let (header_len, name_len) =
            (FIXED_BYTES + 4 + N, self.stem.len() + 8 + self.version.len() + 4 + chunk_len);
        let (hop_limit, message) =
            if kind == INTEREST { (HOP_LIMIT, INTEREST_MESSAGE) } else { (0, OBJECT_MESSAGE) };
        out.clear();
        out.put(&fixed_header(kind, header_len + 8 + name_len + rest + after, hop_limit, header_len));
        out.put(&tlv_header(header, N));
        out.put(&value);
        out.put([tlv_header(message, 4 + name_len + rest), tlv_header(NAME, name_len)].as_flattened());
        out.put(self.stem);
        out.put(&self.id.object.to_be_bytes());
        out.put(self.version);
        out.put(&tlv_header(self.chunk_type, chunk_len));
        match u8::try_from(self.id.chunk) {
            Ok(small) => out.push(small),
            Err(_) => out.put(&self.id.chunk.to_be_bytes()[4 - chunk_len..]),
        }
    }

    #[inline]
    pub fn write_interest(&self, out: &mut Head, lifetime_ms: u16) {
        self.begin(out, INTEREST, (LIFETIME, lifetime_ms.to_be_bytes()), 0, 0);
    }

    /// Everything before the content.
    #[inline]
    pub fn write_object_head(&self, out: &mut Head, content_bytes: usize, validation_bytes: usize) {
        self.begin(
            out,
            OBJECT,
            (CACHE_TIME, CACHE_UNTIL_UNIX_MS.to_be_bytes()),
            4 + content_bytes,
            validation_bytes,
        );
        out.put(&tlv_header(PAYLOAD, content_bytes));
    }

    /// The start of the packet is enough.
    #[inline]
    pub fn identify(packet: &[u8], stem: &[u8], version: &[u8], chunk_type: u16) -> Option<ChunkId> {
        let &[_, _, _, _, 0, 0, high, low, ref rest @ ..] = packet.get(usize::from(*packet.get(7)?)..)?
        else {
            return None;
        };
        let name = rest.get(..u16::from_be_bytes([high, low]).into()).filter(|_| is_ccnx(packet))?;
        let (object, last) = name.strip_prefix(stem)?.split_first_chunk()?;
        let last = last.strip_prefix(version)?;
        let digits = last.strip_prefix(&tlv_header(chunk_type, last.len().checked_sub(4)?))?;
        Some(ChunkId { object: u64::from_be_bytes(*object), chunk: number(digits)?.try_into().ok()? })
    }
}
