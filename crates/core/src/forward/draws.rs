//! Leave-copy-probabilistically draws once for each download of a segment. A draw for each chunk would leave holes, and
//! would admit a segment of eight chunks far more often than a segment of one.
//!
//! A segment that wins is usually found in the cache by its other chunks. So a win is remembered only if the admission
//! policy may yet keep the segment out of DRAM. One that is displaced from this table in mid-download gets an extra draw.

use crate::store::Key;

/// Many times the segments that a worker is fetching at any moment.
const PLACES: usize = 1 << 14;
/// How many overlapping downloads are told apart. It is also the most draws that a chunk can forgo because only others
/// of its segment were asked for.
const MAX_OWED: u8 = 8;
/// Set in a chunk's count while a download that won has yet to bring it.
const WON: u8 = 0x80;

pub(super) struct Draws {
    chance: f64,
    segment_chunks: usize,
    /// The secret hash of the segment in each place.
    segments: Box<[u64]>,
    /// For each chunk of each place, how many of the downloads that lost have yet to bring it.
    owed: Box<[u8]>,
}

impl Draws {
    pub fn new(chance: f64, segment_chunks: u32) -> Self {
        let segment_chunks = segment_chunks as usize;
        Self {
            chance,
            segment_chunks,
            segments: vec![0; PLACES].into(),
            owed: vec![0; PLACES * segment_chunks].into(),
        }
    }

    pub fn memory_bytes(segment_chunks: u32) -> usize {
        PLACES * (size_of::<u64>() + segment_chunks as usize)
    }

    /// The segment is in the cache, so that its next download after it leaves gets a draw of its own.
    pub fn forget(&mut self, key: Key) {
        let segment = &mut self.segments[key.hash as usize % PLACES];
        if *segment == key.hash {
            *segment = !key.hash;
        }
    }

    /// Whether an arriving chunk, whose segment is not cached, is offered to the cache.
    pub fn wins(&mut self, key: Key, may_be_kept_out: bool, rng: &mut fastrand::Rng) -> bool {
        let (place, index) = (key.hash as usize % PLACES, usize::from(key.index));
        let owed = &mut self.owed[place * self.segment_chunks..][..self.segment_chunks];
        if std::mem::replace(&mut self.segments[place], key.hash) != key.hash {
            owed.fill(0);
        }
        if owed[index] > 0 {
            let has_won = owed[index] & WON != 0;
            owed[index] -= if has_won { WON } else { 1 };
            return has_won;
        }
        let wins = rng.f64() < self.chance;
        for count in owed.iter_mut() {
            *count = match wins {
                true if may_be_kept_out => WON,
                true => 0,
                false => *count & WON | MAX_OWED.min((*count & !WON) + 1),
            };
        }
        owed[index] = 0;
        wins
    }
}
