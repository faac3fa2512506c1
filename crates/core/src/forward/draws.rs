//! Leave-copy-probabilistically draws once for each download of a segment. A draw for each chunk would leave holes, and
//! would admit a segment of eight chunks far more often than a segment of one.
//!
//! A segment that wins is found in the cache by its other chunks, so only those that have lost are remembered. One that
//! is displaced from this table in mid-download gets an extra draw.

use crate::store::Key;

/// Many times the segments that a worker is fetching at any moment.
const PLACES: usize = 1 << 14;
/// How many overlapping downloads are told apart. It is also the most draws that a chunk can forgo because only others
/// of its segment were asked for.
const MAX_OWED: u8 = 8;

pub(super) struct Draws {
    chance: f64,
    segment_chunks: usize,
    /// The secret hash of the segment in each place.
    losers: Box<[u64]>,
    /// For each chunk of each place, how many of the downloads that lost have yet to bring it.
    owed: Box<[u8]>,
}

impl Draws {
    pub fn new(chance: f64, segment_chunks: u32) -> Self {
        let segment_chunks = segment_chunks as usize;
        Self {
            chance,
            segment_chunks,
            losers: vec![0; PLACES].into(),
            owed: vec![0; PLACES * segment_chunks].into(),
        }
    }

    pub fn memory_bytes(segment_chunks: u32) -> usize {
        PLACES * (size_of::<u64>() + segment_chunks as usize)
    }

    /// Whether an arriving chunk brings its segment, which is not cached, into the cache.
    pub fn wins(&mut self, key: Key, rng: &mut fastrand::Rng) -> bool {
        let (place, index) = (key.hash as usize % PLACES, usize::from(key.index));
        let owed = &mut self.owed[place * self.segment_chunks..][..self.segment_chunks];
        if std::mem::replace(&mut self.losers[place], key.hash) != key.hash {
            owed.fill(0);
        }
        if owed[index] > 0 {
            owed[index] -= 1;
            return false;
        }
        let wins = rng.f64() < self.chance;
        for count in owed.iter_mut() {
            *count = if wins { 0 } else { MAX_OWED.min(*count + 1) };
        }
        owed[index] = 0;
        wins
    }
}
