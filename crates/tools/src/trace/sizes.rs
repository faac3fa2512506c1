//! Gives an object one size while the sizes logged for it vary a little, and finds the bytes of a range request.

use std::ops::Range;

use super::counts::mix;
use super::values;

const SETS: usize = 1 << 19;
const WAYS: usize = 4;
const SIZE_BITS: u32 = 41;

/// The sizes of the last two million objects or so. Each entry is a tag above a size, and the latest comes first.
#[derive(Default)]
pub struct KnownSizes {
    sets: Vec<[u64; WAYS]>,
    /// How often a whole object came with a size far from its last.
    pub changes: u64,
}

impl KnownSizes {
    /// The object's size, given that `bytes` is about all of it, or with `is_part` that it has at least so many.
    #[inline]
    pub fn settle(&mut self, object: u64, bytes: u64, is_part: bool) -> u64 {
        let mut has_changed = false;
        let size = self.update(object, |known| {
            let is_same = known > 0 && if is_part { bytes <= known } else { values::are_close(known, bytes) };
            if is_same {
                return known;
            }
            has_changed = known > 0 && !is_part;
            bytes
        });
        self.changes += u64::from(has_changed);
        size
    }

    /// Zero if it is not known.
    pub fn get(&mut self, object: u64) -> u64 {
        self.update(object, |known| known)
    }

    #[inline]
    fn update(&mut self, object: u64, new_size: impl FnOnce(u64) -> u64) -> u64 {
        if self.sets.is_empty() {
            self.sets = vec![[0; WAYS]; SETS];
        }
        let hash = mix(object);
        let (set, tag) = (&mut self.sets[hash as usize % SETS], hash >> SIZE_BITS);
        let way = set.iter().position(|entry| entry >> SIZE_BITS == tag);
        let size = new_size(way.map_or(0, |way| set[way] % (1 << SIZE_BITS)));
        set.copy_within(..way.unwrap_or(WAYS - 1), 1);
        set[0] = tag << SIZE_BITS | size.min((1 << SIZE_BITS) - 1);
        size
    }
}

/// Such as `bytes=0-99` and `bytes 0-99/500`, but not the size in `bytes=99`.
pub fn is_range_header(text: &[u8]) -> bool {
    text.get(..5).is_some_and(|unit| unit.eq_ignore_ascii_case(b"bytes")) && range(text, b"").is_some()
}

/// The bytes asked for, from two numbers or from a header such as `bytes=0-99`. An open range ends at `u64::MAX`.
pub fn range(start: &[u8], end: &[u8]) -> Option<Range<u64>> {
    let (first, last) = match start.get(..5).filter(|unit| unit.eq_ignore_ascii_case(b"bytes")) {
        Some(_) => {
            let (first, rest) = values::leading_number(start.get(6..)?)?;
            (first, values::leading_number(rest.strip_prefix(b"-")?).map(|(last, _)| last))
        }
        None => (values::whole(start)?, values::whole(end)),
    };
    let end = last.filter(|&last| last >= first).map_or(u64::MAX, |last| last.saturating_add(1));
    (first < 1 << 40).then_some(first..end)
}
