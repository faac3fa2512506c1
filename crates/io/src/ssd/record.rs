//! One segment as it lies in a slot or in a log. Numbers are little-endian.
//!
//! ```text
//!  0  head checksum u64     of bytes 8..64, seeded with the store's id
//!  8  body checksum u64     of the body, seeded likewise
//! 16  public hash u64
//! 24  erase epoch u64
//! 32  written at u64        Unix milliseconds
//! 40  slot bytes u32 | generation u32 | body bytes u32
//! 52  chunks u8 | version u8 | 10 bytes of zero
//! 64  body: for each chunk { fresh until u64, packet bytes u16, name offset u16, name bytes u16, zero u16 },
//!           then the packets, back to back
//! ```
//!
//! On a log, slot bytes and version are zero. A record with no chunks marks a wiped slot. The id is secret, so content cannot pass for a head.

use h2c_core::store::job::{Found, Head, Job, Kind, Outcome};
use h2c_core::store::layout::{CHUNK_ENTRY_BYTES, RECORD_HEAD_BYTES};
use h2c_mem::pool::{Buf, Label};
use h2c_mem::time::Time;
use h2c_wire::Span;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::Clocks;

/// Reads little-endian numbers in sequence. The caller has checked the length.
pub struct Fields<'a>(pub &'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().expect("the caller checked the length");
        self.0 = rest;
        *field
    }

    pub fn u8(&mut self) -> u8 {
        self.take::<1>()[0]
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.take())
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.take())
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_le_bytes(self.take())
    }
}

/// A checked head, with the fields that only this module needs.
struct Sealed {
    head: Head,
    body_checksum: u64,
    body_bytes: usize,
    written_at_ms: u64,
}

/// Encodes a write job into its block, or about `most_bytes` more of it. True once all of it is there.
pub fn pack(job: &mut Job, most_bytes: usize, id: u64, clocks: Clocks) -> bool {
    let block = &mut job.block.as_mut().expect("a write has its block by now")[..job.len as usize];
    if !job.is_on_log {
        encode(job.head, &job.chunks, block, id, clocks);
        return true;
    }
    let mut done_bytes = 0;
    while let Some(record) = job.records.get(job.packed.0).filter(|_| done_bytes < most_bytes) {
        let end = job.records.get(job.packed.0 + 1).map_or(job.len, |next| next.at);
        let chunks = &job.chunks[job.packed.1..][..record.chunks.into()];
        let head = Head { public_hash: record.public_hash, ..job.head };
        encode(head, chunks, &mut block[record.at as usize..end as usize], id, clocks);
        done_bytes += (end - record.at) as usize;
        job.packed = (job.packed.0 + 1, job.packed.1 + chunks.len());
    }
    job.packed.0 == job.records.len()
}

/// Fills `block` with one record and then zeroes.
pub fn encode(about: Head, chunks: &[Buf], block: &mut [u8], id: u64, clocks: Clocks) {
    let (head, body) = block.split_at_mut(RECORD_HEAD_BYTES);
    let mut out = &mut body[..];
    for chunk in chunks {
        let label = chunk.label();
        let fresh_until = match label.fresh_until.ms_since(clocks.now) {
            0 => 0,
            left_ms => clocks.unix_ms.saturating_add(left_ms),
        };
        out.put(&fresh_until.to_le_bytes());
        for field in &[chunk.len() as u16, label.name.at, label.name.len, 0] {
            out.put(&field.to_le_bytes());
        }
    }
    for chunk in chunks {
        out.put(chunk);
    }
    out.fill(0);
    let padding = out.len();
    let body = &body[..body.len() - padding];

    let mut out = &mut head[8..];
    for field in [body_checksum(body, id), about.public_hash, about.epoch, clocks.unix_ms] {
        out.put(&field.to_le_bytes());
    }
    for field in [about.slot_bytes, about.generation, body.len() as u32] {
        out.put(&field.to_le_bytes());
    }
    out.put(&[chunks.len() as u8, about.version]);
    out.fill(0);
    let checksum = xxh3_64_with_seed(&head[8..], id);
    head[..8].copy_from_slice(&checksum.to_le_bytes());
}

/// Decodes what a successful read or scan left in the job's block.
pub fn unpack(job: &mut Job, id: u64, clocks: Clocks) {
    let block = &job.block.as_ref().expect("reads have a block")[..job.len as usize];
    match job.kind {
        Kind::Scan if job.is_on_log => {}
        Kind::Scan => {
            job.heads.clear();
            job.heads.extend(block.chunks(job.head.slot_bytes as usize).map(|slot| read_head(slot, id)));
        }
        _ => match read(&block[job.skew as usize..], id, clocks, &mut job.found) {
            Some(head) if head.chunks > 0 => {
                job.head = head;
                for found in &mut job.found {
                    found.at += job.skew;
                }
            }
            _ => job.outcome = Outcome::Corrupt,
        },
    }
}

/// XXH3 like the head's, from a crate that chooses its vector instructions at run time.
fn body_checksum(body: &[u8], id: u64) -> u64 {
    twox_hash::XxHash3_64::oneshot_with_seed(id, body)
}

pub fn read_head(slot: &[u8], id: u64) -> Option<Head> {
    unseal(slot, id).map(|sealed| sealed.head)
}

/// In Unix milliseconds.
pub fn written_at_ms(slot: &[u8], id: u64) -> Option<u64> {
    unseal(slot, id).map(|sealed| sealed.written_at_ms)
}

fn unseal(slot: &[u8], id: u64) -> Option<Sealed> {
    let mut fields = Fields(slot.get(..RECORD_HEAD_BYTES)?);
    if fields.u64() != xxh3_64_with_seed(fields.0, id) {
        return None;
    }
    let (body_checksum, public_hash, epoch, written_at_ms) =
        (fields.u64(), fields.u64(), fields.u64(), fields.u64());
    let (slot_bytes, generation, body_bytes) = (fields.u32(), fields.u32(), fields.u32() as usize);
    let head = Head { slot_bytes, generation, chunks: fields.u8(), version: fields.u8(), public_hash, epoch };
    Some(Sealed { head, body_checksum, body_bytes, written_at_ms })
}

/// Checks a whole record and lists its chunks in `found`, without growing it.
pub fn read(slot: &[u8], id: u64, clocks: Clocks, found: &mut Vec<Found>) -> Option<Head> {
    found.clear();
    let sealed = unseal(slot, id)?;
    let body = slot[RECORD_HEAD_BYTES..].get(..sealed.body_bytes)?;
    let count = usize::from(sealed.head.chunks);
    if count > found.capacity() || body_checksum(body, id) != sealed.body_checksum {
        return None;
    }
    let mut at = count * CHUNK_ENTRY_BYTES;
    for mut entry in body.get(..at)?.chunks(CHUNK_ENTRY_BYTES).map(Fields) {
        let (deadline_ms, len) = (entry.u64(), entry.u16());
        let name = Span { at: entry.u16(), len: entry.u16() };
        body.get(at..at + usize::from(len))?.get(name.range())?;
        let fresh_until = match deadline_ms.saturating_sub(clocks.unix_ms) {
            // A wall clock that has gone back since the write cannot tell how old the Data is.
            left_ms if left_ms == 0 || clocks.unix_ms < sealed.written_at_ms => Time(0),
            left_ms => clocks.now.after_ms(left_ms),
        };
        found.push(Found { at: (RECORD_HEAD_BYTES + at) as u32, len, label: Label { name, fresh_until } });
        at += usize::from(len);
    }
    Some(sealed.head)
}
