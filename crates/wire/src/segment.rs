//! How names group into segments, and the two hashes of a segment.
//!
//! The *public* hash picks the worker and the SSD stripe. It is stored on disk, so it must never change.
//! The *secret* hash places a segment in a worker's tables, where peers must not be able to aim collisions.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::name::{GENERIC, SEGMENT, SEQUENCE};
use super::tlv::{self, Reader};

/// The most chunks in a segment.
pub const MAX_SEGMENT_CHUNKS: u32 = 64;

/// How a name numbers its chunk. The values are part of the public hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Numbering {
    /// The name is a segment of one.
    #[default]
    None = 0,
    Segment = 1,
    Sequence = 2,
    /// The older convention: a generic component of a zero byte and the number.
    Marker = 3,
}

/// A name split into a stem and a chunk number. Only shortest encodings count as numbers, so no two names
/// share a stem, a numbering and a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chunk {
    pub number: u64,
    pub stem_len: u16,
    pub numbering: Numbering,
}

impl Chunk {
    /// Splits a checked name.
    pub fn of(name: &[u8]) -> Self {
        let last_at = || Reader::new(name).last().map_or(0, |last| last.start);
        Self::of_plain(name).unwrap_or_else(|| Self::with_last_component(name, last_at()))
    }

    /// Checks and splits the usual name, quickly. `None` unless its components have one-byte headers and none is a
    /// digest.
    #[inline(always)]
    pub(super) fn of_plain(name: &[u8]) -> Option<Self> {
        // Two slices of one length spare the loop its bounds checks.
        let (kinds, lens) = (name.split_last()?.1, &name[1..]);
        let (mut last_at, mut next_at) = (0, 0);
        while next_at < kinds.len() {
            // A longer header of length would overrun a short name.
            if kinds[next_at].wrapping_sub(3) >= 250 || (name.len() >= 255 && lens[next_at] >= 253) {
                return None;
            }
            (last_at, next_at) = (next_at, next_at + 2 + usize::from(lens[next_at]));
        }
        (next_at == name.len()).then(|| Self::with_last_component(name, last_at))
    }

    /// Splits a checked name whose last component starts at `last_at`.
    #[inline(always)]
    pub fn with_last_component(name: &[u8], last_at: usize) -> Self {
        let (stem_len, numbering) = (last_at as u16, Numbering::Segment);
        match name[last_at..] {
            [kind, 1, only] if u32::from(kind) == SEGMENT => {
                Self { number: only.into(), stem_len, numbering }
            }
            [kind, 2, high @ 1..=255, low] if u32::from(kind) == SEGMENT => {
                Self { number: u16::from_be_bytes([high, low]).into(), stem_len, numbering }
            }
            _ => Self::with_any_last_component(name, last_at),
        }
    }

    #[inline(never)]
    fn with_any_last_component(name: &[u8], last_at: usize) -> Self {
        let (numbering, digits) = match &name[last_at..] {
            [kind, _, digits @ ..] if u32::from(*kind) == SEGMENT => (Numbering::Segment, digits),
            [kind, _, digits @ ..] if u32::from(*kind) == SEQUENCE => (Numbering::Sequence, digits),
            [kind, _, 0, digits @ ..] if u32::from(*kind) == GENERIC => (Numbering::Marker, digits),
            _ => (Numbering::None, &[][..]),
        };
        match tlv::number(digits).filter(|&number| tlv::number_len(number) == digits.len()) {
            Some(number) => Self { number, stem_len: last_at as u16, numbering },
            None => Self { number: 0, stem_len: name.len() as u16, numbering: Numbering::None },
        }
    }
}

/// The segment that a name belongs to, and the name's place in it.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    stem: &'a [u8],
    /// The segment's number and the numbering, as one hash seed.
    seed: u64,
    pub index: u8,
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn new(name: &'a [u8], chunk: Chunk, segment_chunks: u32) -> Self {
        let chunks = u64::from(segment_chunks);
        let (number, index) = if chunks.is_power_of_two() {
            (chunk.number >> chunks.trailing_zeros(), chunk.number & (chunks - 1))
        } else {
            (chunk.number / chunks, chunk.number % chunks)
        };
        Self {
            stem: &name[..chunk.stem_len.into()],
            seed: number << 3 | chunk.numbering as u64,
            index: index as u8,
        }
    }

    pub fn of(name: &'a [u8], segment_chunks: u32) -> Self {
        Self::new(name, Chunk::of(name), segment_chunks)
    }

    #[inline]
    pub fn public_hash(&self) -> u64 {
        self.secret_hash(0)
    }

    #[inline]
    pub fn secret_hash(&self, secret: u64) -> u64 {
        // Short inputs meet the seed by addition, so small differences in it are spread out first.
        xxh3_64_with_seed(self.stem, self.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ secret)
    }
}

/// Deals segments to workers. The top bits of the public hash pick a stripe, and each worker owns a run of
/// whole stripes, so an SSD store keeps its content when the number of workers changes.
#[derive(Clone, Copy, Debug)]
pub struct Sharding {
    pub workers: u32,
    /// A power of two, at least `workers`: the fewest stripes of any drive.
    pub stripes: u32,
    pub segment_chunks: u32,
}

impl Sharding {
    /// The stripe count of a router without drives.
    pub const FINEST: u32 = 1 << 16;

    #[inline]
    pub fn worker_of_hash(&self, public_hash: u64) -> usize {
        ((stripe_of(public_hash, self.stripes) * self.workers) >> self.stripes.trailing_zeros()) as usize
    }

    #[inline]
    pub fn worker_of(&self, name: &[u8], chunk: Chunk) -> usize {
        if self.workers == 1 {
            return 0;
        }
        self.worker_of_hash(Segment::new(name, chunk, self.segment_chunks).public_hash())
    }

    /// The stripes that `worker` owns on a drive with `stripes` of them.
    pub fn stripes_of(&self, worker: usize, stripes: u32) -> std::ops::Range<u32> {
        let first = |worker: u32| (worker * self.stripes).div_ceil(self.workers) * (stripes / self.stripes);
        first(worker as u32)..first(worker as u32 + 1)
    }
}

#[inline]
pub fn stripe_of(public_hash: u64, stripes: u32) -> u32 {
    (((public_hash >> 48) * u64::from(stripes)) >> 16) as u32
}
