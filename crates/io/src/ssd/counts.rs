//! Keeps the admission policy's counts in the front of the stores, from a clean stop to the next start. They are only
//! advice, so any that are missing, old or damaged cost a few hits and nothing else.
//!
//! ```text
//! checksum u64 of what follows, seeded with the store's id | bytes u64 | a part, as `counts/saved.rs` draws it
//! ```

use std::io;
use std::ops::Range;
use std::sync::Arc;

use h2c_core::admission::counts::{self, Counts};
use h2c_core::store::log::notes::STRIPES;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::record::Fields;
use super::volume::{Disk, VolumeLabel};

const HEAD_BYTES: usize = 16;
/// Bounds the time and the memory that a start and a stop spend on one drive's counts.
const MOST_BYTES: u64 = 128 << 20;

/// One drive's part of the workers' counts.
#[derive(Clone)]
pub struct Part {
    tables: Arc<[Counts]>,
    stripes: Range<u32>,
}

impl Part {
    /// Deals the stripes out to the stores, in proportion to their room.
    pub fn deal(tables: Vec<Counts>, labels: &[VolumeLabel]) -> Vec<Self> {
        let tables = Arc::<[Counts]>::from(tables);
        let total = labels.iter().map(room_bytes).sum::<usize>().max(1);
        let mut so_far = 0;
        let part = |label| {
            let start = so_far;
            so_far += room_bytes(label);
            let [start, end] = [start, so_far].map(|bytes| (bytes * STRIPES as usize / total) as u32);
            Self { tables: tables.clone(), stripes: start..end }
        };
        labels.iter().map(part).collect()
    }
}

fn room_bytes(label: &VolumeLabel) -> usize {
    let place = label.counts_place();
    (place.end - place.start).min(MOST_BYTES) as usize
}

/// The most memory that the counts of `drives` stores take on their way, with `total_bytes` in all.
pub fn memory_bytes(total_bytes: u64, drives: usize) -> u64 {
    // Each has a plain copy and an aligned one.
    2 * (total_bytes / 1600 + (80 << 10) * drives as u64).min(MOST_BYTES * drives as u64)
}

pub(super) fn write(disk: &dyn Disk, label: &VolumeLabel, part: &Part) -> io::Result<()> {
    let Some(room_bytes) = room_bytes(label).checked_sub(HEAD_BYTES).filter(|_| !part.tables.is_empty())
    else {
        return Ok(());
    };
    let mut bytes = counts::save(&part.tables, part.stripes.clone(), room_bytes);
    let head = [0, bytes.len() as u64].map(u64::to_le_bytes);
    bytes.splice(..0, head.into_iter().flatten());
    let checksum = xxh3_64_with_seed(&bytes[8..], label.id);
    bytes[..8].copy_from_slice(&checksum.to_le_bytes());
    bytes.resize(bytes.len().next_multiple_of(4096), 0);
    disk.write(label.counts_place().start, &bytes)?;
    disk.sync()
}

pub(super) fn read(disk: &dyn Disk, label: &VolumeLabel) -> Option<Vec<u8>> {
    let (at, room_bytes) = (label.counts_place().start, room_bytes(label).checked_sub(HEAD_BYTES)?);
    let first = disk.read(at, 4096).ok()?;
    let mut head = Fields(&first);
    let (checksum, len) = (head.u64(), head.u64());
    let end = HEAD_BYTES + usize::try_from(len).ok().filter(|&len| len <= room_bytes)?;
    let mut bytes = disk.read(at, end.next_multiple_of(4096)).ok()?;
    bytes.truncate(end);
    let is_intact = xxh3_64_with_seed(&bytes[8..], label.id) == checksum;
    bytes.drain(..HEAD_BYTES);
    is_intact.then_some(bytes)
}
