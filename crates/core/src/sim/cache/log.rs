//! One worker's share of a log, with no drive behind it: a queue of records that is reclaimed a region at a time.

use std::collections::VecDeque;

use h2c_mem::slab::Slab;
use h2c_mem::table::Table;

use super::Weight;
use crate::store::layout::Layout;
use crate::store::log::keep::regions_ahead;
use crate::store::log::notes::{HEAD_BYTES, NAMED_BYTES, RECORD_ALIGN, max_summary_bytes};
use crate::store::log::smallest_mean_record;

/// A record's note, with a name of about the length that the planner's packets have.
const NOTE_BYTES: u64 = NAMED_BYTES as u64 + 30;
/// The default `ssd.write_size`. Each write has a head, and is padded to a block.
const WRITE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
struct Record {
    hash: u64,
    bytes: u32,
    /// It was removed, or has been written again.
    is_gone: bool,
}

pub struct DryLog {
    table: Table,
    records: Slab<Record>,
    /// Oldest first.
    queue: VecDeque<u32>,
    /// How many of the queue's records each region has. The last is open.
    regions: VecDeque<u32>,
    max_regions: usize,
    /// The room in a region for records with their notes, and what is left of it in the open one.
    region_bytes: u64,
    free_bytes: u64,
    records_per_region: u32,
    /// How many regions ahead of a reclaim the policy is asked. With none, it is asked at the reclaim.
    ahead: usize,
    /// The oldest regions, and their records, that it has been asked about.
    asked: (usize, usize),
    has_reclaimed: bool,
    /// What the policy keeps, until it is written again.
    kept: VecDeque<(u64, u32)>,
}

impl DryLog {
    /// The share of one of `workers`, which owns `stripes` of the layout's.
    pub fn new(layout: Layout, stripes: u32, workers: u32) -> Self {
        let (log, zone_bytes) = (layout.log.expect("the layout is a log"), u64::from(layout.zone_bytes));
        let share = f64::from(stripes) / f64::from(layout.stripes);
        let regions = (f64::from(log.regions) * share).round().max(1.0);
        let padding = u64::from(log.block_bytes) / 2 + 2 * HEAD_BYTES as u64;
        let usable =
            zone_bytes - (zone_bytes.div_ceil(WRITE_BYTES) + 1) * padding - u64::from(log.block_bytes);
        let region_bytes = (usable as f64 * f64::from(log.regions) * share / regions) as u64;
        // The summary limits the smallest records, and so does the index.
        let records = (max_summary_bytes(&layout) as u64 / NOTE_BYTES)
            .min(region_bytes / smallest_mean_record(&layout) * 5 / 4);
        let ahead = (f64::from(regions_ahead(log.regions, workers)) * share).round() as usize;
        Self::with_regions(regions as usize, region_bytes, records.max(1) as u32, ahead)
    }

    /// Exactly so many segments, whatever their size, reclaimed one at a time.
    pub fn of_segments(count: u32) -> Self {
        Self::with_regions(count as usize, u64::MAX, 1, 0)
    }

    fn with_regions(max_regions: usize, region_bytes: u64, records_per_region: u32, ahead: usize) -> Self {
        let most = (max_regions * records_per_region as usize).min(1 << 31);
        Self {
            table: Table::new(most, false),
            records: Slab::new(most, false),
            queue: VecDeque::new(),
            regions: VecDeque::new(),
            max_regions,
            region_bytes,
            free_bytes: 0,
            records_per_region,
            ahead,
            asked: (0, 0),
            has_reclaimed: false,
            kept: VecDeque::new(),
        }
    }

    pub fn segments(&self) -> usize {
        self.table.len()
    }

    #[inline]
    fn find(&self, hash: u64) -> Option<u32> {
        self.table.find(hash as u32, |id| self.records[id].hash == hash)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.table.prefetch(hash as u32);
    }

    #[inline(always)]
    pub fn prefetch_record(&self, hash: u64) {
        if let Some(id) = self.table.find(hash as u32, |_| true) {
            h2c_mem::prefetch(self.records.places().as_ptr().wrapping_add(id as usize));
        }
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        self.find(hash).is_some()
    }

    fn stored_bytes(record_bytes: u32) -> u64 {
        u64::from(record_bytes.next_multiple_of(RECORD_ALIGN)) + 2 * NOTE_BYTES
    }

    fn fits_open_region(&self, record_bytes: u32) -> bool {
        self.regions.back().is_some_and(|&records| records < self.records_per_region)
            && Self::stored_bytes(record_bytes) <= self.free_bytes
    }

    #[inline]
    pub fn has_room(&self, weight: Weight) -> bool {
        !self.has_reclaimed
            && (self.regions.len() < self.max_regions || self.fits_open_region(weight.record_bytes))
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(id) = self.find(hash) {
            self.forget(id);
        }
    }

    fn forget(&mut self, id: u32) {
        if !std::mem::replace(&mut self.records[id].is_gone, true) {
            self.table.remove(self.records[id].hash as u32, id);
        }
    }

    /// Returns how many records that `keeps` chose were written again to make way, and their bytes.
    pub fn write(&mut self, hash: u64, weight: Weight, keeps: &mut impl FnMut(u64) -> bool) -> (u64, u64) {
        let (mut next, mut again) = (Some((hash, weight.record_bytes)), (0, 0));
        while let Some((hash, bytes)) = next {
            if !self.fits_open_region(bytes) {
                self.open_region(keeps);
            }
            let id = self
                .records
                .insert(Record { hash, bytes, is_gone: false })
                .expect("regions limit the records");
            self.table.insert(hash as u32, id, |id| self.records[id].hash as u32);
            self.queue.push_back(id);
            *self.regions.back_mut().expect("one is open") += 1;
            self.free_bytes = self.free_bytes.saturating_sub(Self::stored_bytes(bytes));
            next = self.kept.pop_front().inspect(|kept| again = (again.0 + 1, again.1 + u64::from(kept.1)));
        }
        again
    }

    fn open_region(&mut self, keeps: &mut impl FnMut(u64) -> bool) {
        let empty = self.max_regions - self.regions.len();
        while self.asked.0 < self.regions.len() && empty + self.asked.0 <= self.ahead {
            let end = self.asked.1 + self.regions[self.asked.0] as usize;
            for at in self.asked.1..end {
                let (id, Record { hash, bytes, is_gone }) = (self.queue[at], self.records[self.queue[at]]);
                if !is_gone && keeps(hash) {
                    self.forget(id);
                    self.kept.push_back((hash, bytes));
                }
            }
            self.asked = (self.asked.0 + 1, end);
        }
        if empty == 0 {
            let records = self.regions.pop_front().expect("a log has a region") as usize;
            for _ in 0..records {
                let id = self.queue.pop_front().expect("it was counted");
                self.forget(id);
                self.records.remove(id);
            }
            (self.asked, self.has_reclaimed) = ((self.asked.0 - 1, self.asked.1 - records), true);
        }
        self.regions.push_back(0);
        self.free_bytes = self.region_bytes;
    }
}
