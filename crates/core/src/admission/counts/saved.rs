//! Counts as bytes, to be kept through a restart. Numbers are little-endian.
//!
//! ```text
//! part     seed u64 | sections
//! section  stripe u16 | doublings u16 | the stripe's buckets before growth u32 | entries u32 | entries
//! entry    tag u16 | level i16, in the bucket that has been reached; or zero u16 | buckets to move on by u16
//! ```

use std::ops::Range;

use super::{Counts, Entry, LEVELS, Level, MAX_DOUBLINGS, WAYS};

const SEED_BYTES: usize = 8;
const SECTION_HEAD_BYTES: usize = 12;
const ENTRY_BYTES: usize = 4;

/// The parts that were saved together, as far as they could be read.
#[derive(Clone, Debug, Default)]
pub struct Saved(Vec<Vec<u8>>);

impl Saved {
    /// A part from another run has another seed, and is of no use.
    pub fn add(&mut self, part: Vec<u8>) {
        if part.first_chunk().is_some_and(|&seed| self.seed().is_none_or(|ours| ours.to_le_bytes() == seed)) {
            self.0.push(part);
        }
    }

    pub fn seed(&self) -> Option<u64> {
        self.0.first()?.first_chunk().copied().map(u64::from_le_bytes)
    }

    fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        self.0.iter().flat_map(|part| {
            let mut rest = &part[SEED_BYTES..];
            std::iter::from_fn(move || Section::take(&mut rest))
        })
    }
}

struct Section<'a> {
    stripe: u32,
    doublings: u32,
    buckets: u64,
    entries: &'a [[u8; ENTRY_BYTES]],
}

impl<'a> Section<'a> {
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (head, rest) = bytes.split_first_chunk::<SECTION_HEAD_BYTES>()?;
        let [first, buckets, entries] = [0, 1, 2].map(|at| u32::from_le_bytes(head.as_chunks().0[at]));
        let (entries, rest) = rest.split_at_checked(entries as usize * ENTRY_BYTES)?;
        *bytes = rest;
        let (stripe, doublings) = (first & 0xffff, (first >> 16).min(MAX_DOUBLINGS));
        Some(Self { stripe, doublings, buckets: buckets.into(), entries: entries.as_chunks().0 })
    }
}

/// The counts of `stripes` in at most `room_bytes`. If not all fit, the highest are kept.
pub fn save(tables: &[Counts], stripes: Range<u32>, room_bytes: usize) -> Vec<u8> {
    let sections = || {
        let of_stripe = |stripe| Some((tables.iter().find(|table| table.stripes.contains(&stripe))?, stripe));
        stripes.clone().filter_map(of_stripe)
    };
    // A bucket needs one more entry to reach it, which is charged to its highest.
    let mut bytes_by_level = vec![0; LEVELS.len()];
    let mut fixed_bytes = SEED_BYTES;
    for (table, stripe) in sections() {
        fixed_bytes += SECTION_HEAD_BYTES + table.buckets_per_stripe / usize::from(u16::MAX) * ENTRY_BYTES;
        for bucket in 0..table.buckets_per_stripe {
            let levels = table.entries_of(stripe, bucket).map(|entry| table.level(entry));
            let highest = levels.inspect(|level| bytes_by_level[level.index()] += ENTRY_BYTES).max();
            bytes_by_level[highest.unwrap_or(Level::ZERO).index()] += ENTRY_BYTES;
        }
    }
    let (Some(first), Some(mut room_bytes)) = (tables.first(), room_bytes.checked_sub(fixed_bytes)) else {
        return Vec::new();
    };
    // Every count above `lowest` fits. Those at it get the room that is left.
    let mut lowest = Level(LEVELS.end - 1);
    while lowest > Level::ZERO && bytes_by_level[lowest.index()] <= room_bytes {
        room_bytes -= bytes_by_level[lowest.index()];
        lowest.0 -= 1;
    }
    let mut is_kept = |level: Level| {
        let has_room_left = level == lowest && level > Level::ZERO && room_bytes >= 2 * ENTRY_BYTES;
        room_bytes -= if has_room_left { 2 * ENTRY_BYTES } else { 0 };
        level > lowest || has_room_left
    };
    let mut out = first.seed.to_le_bytes().to_vec();
    for (table, stripe) in sections() {
        table.save_stripe(stripe, &mut is_kept, &mut out);
    }
    out
}

impl Counts {
    /// Those of one bucket, and of all that have grown out of it.
    fn entries_of(&self, stripe: u32, bucket: usize) -> impl Iterator<Item = Entry> {
        let first = (stripe - self.stripes.start) as usize * self.buckets_per_stripe + bucket;
        self.buckets[first..].iter().step_by(self.first_len()).flat_map(|bucket| bucket.0)
    }

    fn save_stripe(&self, stripe: u32, is_kept: &mut impl FnMut(Level) -> bool, out: &mut Vec<u8>) {
        let doublings = (self.buckets.len() as f64 / self.first_len() as f64).log2().round() as u32;
        let head = [stripe | doublings << 16, self.buckets_per_stripe as u32, 0];
        out.extend(head.map(u32::to_le_bytes).as_flattened());
        let (start, mut reached) = (out.len(), 0);
        for bucket in 0..self.buckets_per_stripe {
            for entry in self.entries_of(stripe, bucket).filter(|&entry| is_kept(self.level(entry))) {
                while reached < bucket {
                    let step = (bucket - reached).min(u16::MAX.into());
                    out.extend([0, step as u16].map(u16::to_le_bytes).as_flattened());
                    reached += step;
                }
                out.extend([entry.tag, self.level(entry).0 as u16].map(u16::to_le_bytes).as_flattened());
            }
        }
        let entries = ((out.len() - start) / ENTRY_BYTES) as u32;
        out[start - 4..start].copy_from_slice(&entries.to_le_bytes());
    }

    /// Takes in the saved counts of its own stripes. The table may have had another size.
    pub fn restore(&mut self, saved: &Saved) {
        let (stripes, ours) = (self.stripes.clone(), self.buckets_per_stripe as u64);
        for section in saved.sections().filter(|section| stripes.contains(&section.stripe)) {
            let names = (section.buckets.max(ours) as usize * stripes.len() * WAYS) << section.doublings;
            while self.grow_towards(names) {}
            let (first, mut bucket) = ((section.stripe - stripes.start) as usize * ours as usize, 0);
            for &[a, b, c, d] in section.entries {
                let (tag, level) = (u16::from_le_bytes([a, b]), i16::from_le_bytes([c, d]));
                if tag == 0 {
                    bucket += u64::from(level as u16);
                } else if bucket < section.buckets && LEVELS.contains(&level) {
                    // The key's hash is not known, so it goes into each bucket that it may now have.
                    for at in bucket * ours / section.buckets..((bucket + 1) * ours).div_ceil(section.buckets)
                    {
                        self.set_if_higher(first + at as usize, tag, Level(level));
                    }
                }
            }
        }
    }

    fn set_if_higher(&mut self, first: usize, tag: u16, level: Level) {
        if self.buckets[self.bucket_of(first, tag)].0.iter().any(|&entry| self.level(entry) < level) {
            self.set(first, tag, level);
        }
    }
}
