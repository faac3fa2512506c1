//! Groups requests for NDN and CCNx chunks into requests for segments. As in the router, a segment has had as many
//! requests as its most requested chunk, so one download counts once however its Interests are ordered.

use std::collections::HashMap;
use std::hash::BuildHasherDefault;

use h2c_wire::segment::{Chunk, Numbering};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::counts::Unhashed;
use super::values;

/// A segment is remembered for at least this many requests for other chunks.
pub const MEMORY: u64 = 1 << 17;

/// A segment's place in [`Generation::words`] holds these, and then the requests for each chunk.
const REQUESTS: usize = 0;
const BYTES: usize = 1;
const CHUNKS: usize = 2;

/// If `name` is a chunk's: the object number of its segment, and its place in that.
#[inline]
pub fn segment_of(name: &[u8], segment_chunks: u32) -> Option<(u64, usize)> {
    let (stem, last) = name.split_at(memchr::memrchr(b'/', name)? + 1);
    let (numbering, number) = match last {
        [b's', b'e', b'g', b'=', digits @ ..] | [b'c' | b'C', b'h', b'u', b'n', b'k', b'=', digits @ ..] => {
            (Numbering::Segment, values::whole(digits)?)
        }
        [b's', b'e', b'q', b'=', digits @ ..] => (Numbering::Sequence, values::whole(digits)?),
        [b'%', b'0', b'0', ..] | [b'5', b'0' | b'8', b'=', ..] => encoded_number(last)?,
        _ => return None,
    };
    let (stem, chunks) = (stem.strip_prefix(b"ndn:").unwrap_or(stem), u64::from(segment_chunks));
    let seed = ((number / chunks) << 3 | numbering as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Some((xxh3_64_with_seed(stem, seed), (number % chunks) as usize))
}

fn encoded_number(component: &[u8]) -> Option<(Numbering, u64)> {
    let chunk = Chunk::of(&h2c_wire::uri::parse(&format!("/{}", std::str::from_utf8(component).ok()?)).ok()?);
    (chunk.numbering != Numbering::None).then_some((chunk.numbering, chunk.number))
}

#[derive(Default)]
struct Generation {
    places: HashMap<u64, usize, BuildHasherDefault<Unhashed>>,
    words: Vec<u32>,
}

pub struct Downloads {
    segment_chunks: usize,
    young: Generation,
    old: Generation,
    /// Requests for chunks, in all.
    pub chunks: u64,
}

impl Downloads {
    pub fn new(segment_chunks: u32) -> Self {
        let (young, old) = Default::default();
        Self { segment_chunks: segment_chunks as usize, young, old, chunks: 0 }
    }

    /// Counts a request for a chunk, and tells whether it is also a new request for the segment.
    pub fn is_new_request(&mut self, segment: u64, chunk: usize, chunk_bytes: u64) -> bool {
        self.chunks += 1;
        if self.chunks.is_multiple_of(MEMORY) {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.places.clear();
            self.young.words.clear();
        }
        let (Generation { places, words }, len) = (&mut self.young, CHUNKS + self.segment_chunks);
        let at = *places.entry(segment).or_insert_with(|| {
            match self.old.places.get(&segment) {
                Some(&at) => words.extend_from_slice(&self.old.words[at..at + len]),
                None => words.resize(words.len() + len, 0),
            }
            words.len() - len
        });
        let words = &mut words[at..at + len];
        if words[CHUNKS + chunk] == 0 {
            words[BYTES] = words[BYTES].saturating_add(chunk_bytes.try_into().unwrap_or(u32::MAX));
        }
        if words[REQUESTS] == u32::MAX {
            for count in &mut words[CHUNKS..] {
                *count -= *count / 2;
            }
            words[REQUESTS] -= words[REQUESTS] / 2;
        }
        words[CHUNKS + chunk] += 1;
        let is_new = words[CHUNKS + chunk] > words[REQUESTS];
        words[REQUESTS] += u32::from(is_new);
        is_new
    }

    /// Of the segment's chunks that have been asked for.
    pub fn bytes(&self, segment: u64) -> u64 {
        let bytes =
            |generation: &Generation| Some(generation.words[generation.places.get(&segment)? + BYTES]);
        bytes(&self.young).or_else(|| bytes(&self.old)).unwrap_or(0).into()
    }
}
