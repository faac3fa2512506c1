//! What a log says of its own records. Numbers are little-endian.
//!
//! ```text
//! region   batch | batch | ... | gap | summary: the piece of each batch again | footer
//! batch    piece | records, each at a multiple of 16 bytes | zeroes, up to a whole block
//! piece    head | notes
//!
//! head, and footer:
//!  0  head checksum u64     of bytes 8..64, seeded with the store's id
//!  8  notes checksum u64
//! 16  the region's sequence number u64
//! 24  floor u64             regions with a lower number are void
//! 32  erase epoch u64
//! 40  generation u32        random for each run that writes to the region, and repeated in each record
//! 44  generation u32 of the batch before, or zero
//! 48  the batch's offset in the region u32 | its bytes u32 | the bytes of its notes u32
//! 60  first stripe u8 | last stripe u8, of 256 | flags u8: 1 the region's last batch, 2 a footer | zero u8
//!
//! note:    u64 { key: 40 bits | the record's offset after the piece, in 16 bytes: 20 bits | kind: 4 bits }
//!   kind 0   a tombstone, which hides every earlier record with that key
//!   kind 1   a record, then { fresh until u64, object name bytes u16, name bytes u16, name } of its first chunk
//!   kind 2   another record of an object, then the offset u16 in the piece of the note that names the object
//! ```
//!
//! A footer has the first batch's generation, the end of the last batch as its offset, and the summary as its notes,
//! whose pieces have their own checksums. Of two records with one key, the later counts.

use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::layout::Layout;

pub const HEAD_BYTES: usize = 64;
pub const RECORD_ALIGN: u32 = 16;
pub const TOMBSTONE_BYTES: usize = 8;
pub const SAME_OBJECT_BYTES: usize = 10;
/// Without the name.
pub const NAMED_BYTES: usize = 20;
/// Offsets within a piece have 16 bits.
pub const MAX_PIECE_BYTES: usize = 64 << 10;
/// A record's offset has 20 bits.
pub const MAX_REGION_BYTES: u32 = RECORD_ALIGN << 20;
pub const STRIPES: u32 = 256;
const LAST: u8 = 1;
const FOOTER: u8 = 2;

/// The bits of a segment's public hash that a log keeps: its stripe, and 32 more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

impl Key {
    pub const BITS: u32 = 40;

    #[inline]
    pub fn of(public_hash: u64) -> Self {
        Self(public_hash >> 56 << 32 | public_hash & 0xffff_ffff)
    }

    pub fn stripe(self) -> u8 {
        (self.0 >> 32) as u8
    }
}

/// The stripes of the worker that wrote a region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stripes {
    pub first: u8,
    pub last: u8,
}

impl Stripes {
    pub fn contains(self, key: Key) -> bool {
        (self.first..=self.last).contains(&key.stripe())
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

/// With its footer. The smallest records need a quarter of their region, but every worker has buffers of this size.
pub fn max_summary_bytes(layout: &Layout) -> usize {
    (layout.zone_bytes as usize / 4).clamp(16 << 10, 1 << 20) / 4096 * 4096
}

/// The smallest region that has room for any record.
pub fn min_region_bytes(layout: &Layout, block_bytes: u32) -> u32 {
    let piece = 3 * HEAD_BYTES + NAMED_BYTES + MAX_PACKET_BYTES;
    let in_blocks = |bytes: usize| (bytes as u32).next_multiple_of(block_bytes);
    in_blocks(piece + layout.max_record_bytes()) + block_bytes + in_blocks(piece)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BatchHead {
    pub seq: u64,
    pub floor: u64,
    pub epoch: u64,
    pub generation: u32,
    pub previous: u32,
    pub at: u32,
    pub bytes: u32,
    pub notes_bytes: u32,
    pub stripes: Stripes,
    pub is_last: bool,
    pub is_footer: bool,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Records are seeded with the id itself, so that neither passes for the other.
fn checksum(bytes: &[u8], id: u64) -> [u8; 8] {
    xxh3_64_with_seed(bytes, !id).to_le_bytes()
}

impl BatchHead {
    /// Fills in the start of `piece`, whose notes are in place.
    pub fn encode(&self, piece: &mut [u8], id: u64) {
        let (head, notes) = piece.split_at_mut(HEAD_BYTES);
        let mut out = &mut head[8..];
        out.put(&checksum(notes, id));
        for field in [self.seq, self.floor, self.epoch] {
            out.put(&field.to_le_bytes());
        }
        for field in [self.generation, self.previous, self.at, self.bytes, self.notes_bytes] {
            out.put(&field.to_le_bytes());
        }
        let flags = if self.is_last { LAST } else { 0 } | if self.is_footer { FOOTER } else { 0 };
        out.put(&[self.stripes.first, self.stripes.last, flags, 0]);
        let sum = checksum(&head[8..], id);
        head[..8].copy_from_slice(&sum);
    }

    pub fn decode(bytes: &[u8], id: u64) -> Option<Self> {
        let head = bytes.get(..HEAD_BYTES).filter(|head| head[..8] == checksum(&head[8..], id))?;
        let (long, short) =
            (|at| number(head, at).map(u64::from_le_bytes), |at| number(head, at).map(u32::from_le_bytes));
        Some(Self {
            seq: long(16).filter(|&seq| seq < 1 << 56)?,
            floor: long(24).filter(|&floor| floor < 1 << 56)?,
            epoch: long(32)?,
            generation: short(40)?,
            previous: short(44)?,
            at: short(48).filter(|&at| at <= MAX_REGION_BYTES)?,
            bytes: short(52).filter(|&bytes| bytes <= MAX_REGION_BYTES)?,
            notes_bytes: short(56).filter(|&bytes| bytes <= MAX_REGION_BYTES)?,
            stripes: Stripes { first: head[60], last: head[61] },
            is_last: head[62] & LAST != 0,
            is_footer: head[62] & FOOTER != 0,
        })
    }

    pub fn piece_bytes(&self) -> usize {
        HEAD_BYTES + self.notes_bytes as usize
    }
}

/// How far a region's batches have been followed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Chain {
    pub seq: u64,
    pub end: u32,
    pub generation: u32,
    pub is_complete: bool,
}

impl Chain {
    pub fn new(seq: u64) -> Self {
        Self { seq, ..Self::default() }
    }

    /// The head at the start of `bytes`, if it is that of the next batch.
    pub fn next_head(&self, bytes: &[u8], id: u64) -> Option<BatchHead> {
        BatchHead::decode(bytes, id).filter(|head| {
            (head.seq, head.at, head.previous) == (self.seq, self.end, self.generation)
                && !(head.is_footer || self.is_complete)
                && head.piece_bytes() <= MAX_PIECE_BYTES.min(head.bytes as usize)
        })
    }

    /// Moves past the piece at the start of `bytes`, if it is intact and that of the next batch.
    pub fn follow<'a>(&mut self, bytes: &'a [u8], id: u64) -> Option<Piece<'a>> {
        let head = self.next_head(bytes, id)?;
        let bytes = bytes
            .get(..head.piece_bytes())
            .filter(|bytes| bytes[8..16] == checksum(&bytes[HEAD_BYTES..], id))?;
        (self.end, self.generation, self.is_complete) = (head.at + head.bytes, head.generation, head.is_last);
        Some(Piece { head, bytes })
    }

    /// Each piece of a summary, as far as it is intact.
    pub fn follow_all<'a>(&mut self, mut summary: &'a [u8], id: u64, mut visit: impl FnMut(Piece<'a>)) {
        while let Some(piece) = self.follow(summary, id) {
            summary = &summary[piece.bytes.len()..];
            visit(piece);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Piece<'a> {
    pub head: BatchHead,
    pub bytes: &'a [u8],
}

pub struct Note<'a> {
    pub key: Key,
    /// `None` for a tombstone.
    pub record: Option<Noted<'a>>,
}

pub struct Noted<'a> {
    /// Within the region.
    pub at: u32,
    /// The name of its chunks without their numbers.
    pub object: &'a [u8],
    /// For the object's first record in the batch: a chunk's name, and when it goes stale, in Unix milliseconds.
    pub chunk: Option<(&'a [u8], u64)>,
}

/// The object name, chunk name and deadline in the kind 1 note at `at`.
pub fn named(piece: &[u8], at: usize) -> Option<(&[u8], &[u8], u64)> {
    let len = |at| number(piece, at).map(|len| usize::from(u16::from_le_bytes(len)));
    let name = piece.get(at + NAMED_BYTES..)?.get(..len(at + 18)?)?;
    Some((name.get(..len(at + 16)?)?, name, u64::from_le_bytes(number(piece, at + 8)?)))
}

impl<'a> Piece<'a> {
    pub fn notes(self) -> impl Iterator<Item = Note<'a>> {
        let records_at = self.head.at + (self.bytes.len() as u32).next_multiple_of(RECORD_ALIGN);
        let mut next = HEAD_BYTES;
        std::iter::from_fn(move || {
            let word = u64::from_le_bytes(number(self.bytes, next)?);
            let key = Key(word & ((1 << Key::BITS) - 1));
            let at = records_at + ((word >> Key::BITS) as u32 & 0xf_ffff) * RECORD_ALIGN;
            let (record, len) = match word >> 60 {
                0 => (None, TOMBSTONE_BYTES),
                1 => {
                    let (object, name, fresh_until_ms) = named(self.bytes, next)?;
                    (
                        Some(Noted { at, object, chunk: Some((name, fresh_until_ms)) }),
                        NAMED_BYTES + name.len(),
                    )
                }
                _ => {
                    let earlier = u16::from_le_bytes(number(self.bytes, next + 8)?);
                    let object = named(self.bytes, earlier.into())?.0;
                    (Some(Noted { at, object, chunk: None }), SAME_OBJECT_BYTES)
                }
            };
            next += len;
            Some(Note { key, record })
        })
    }
}

fn put_word(piece: &mut Vec<u8>, key: Key, offset: u32, kind: u64) {
    piece.put(&(key.0 | u64::from(offset / RECORD_ALIGN) << Key::BITS | kind << 60).to_le_bytes());
}

pub fn put_tombstone(piece: &mut Vec<u8>, key: Key) {
    put_word(piece, key, 0, 0);
}

pub fn put_named(
    piece: &mut Vec<u8>,
    key: Key,
    offset: u32,
    object_len: usize,
    name: &[u8],
    fresh_until_ms: u64,
) {
    put_word(piece, key, offset, 1);
    piece.put(&fresh_until_ms.to_le_bytes());
    piece.put(&(object_len as u16).to_le_bytes());
    piece.put(&(name.len() as u16).to_le_bytes());
    piece.put(name);
}

pub fn put_same_object(piece: &mut Vec<u8>, key: Key, offset: u32, named_at: u16) {
    put_word(piece, key, offset, 2);
    piece.put(&named_at.to_le_bytes());
}
