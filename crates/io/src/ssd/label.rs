//! The first 4 KiB of a store, which say what it is. Only growing a store writes them again. Numbers are little-endian.
//!
//! ```text
//! magic "H2C-SSD\n" | format version u32 | sector bytes u32 | id u64 | total bytes u64 | first zone offset u64 |
//! smallest slot u32 | zone bytes u32 | zones per stripe u32 | stripes u32 | chunks per segment u32 | zero u32 |
//! checksum u64 of the 64 bytes before it
//! ```
//!
//! Version 1 has slots. Version 2 has a log, whose regions are its zones. It has the number of regions in place of the
//! zones per stripe, and { block size in 4 KiB u16, spare percent u8, zero u8 } in place of the zero.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use h2c_core::store::layout::{Layout, LogShape};
use h2c_core::store::log::notes::{MAX_REGION_BYTES, min_region_bytes};
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64;

use super::device::{Doubt, Fault};
use super::record::Fields;
use super::state::STATE_BYTES;
use crate::units::Size;

pub const FORMAT_VERSION: u32 = 2;
pub const MAGIC: &[u8; 8] = b"H2C-SSD\n";
pub const LABEL_BYTES: usize = 4096;
const LABEL_FIELD_BYTES: usize = 64;
pub(super) const BITMAP_AT: u64 = (LABEL_BYTES + 2 * STATE_BYTES) as u64;
pub const MAX_STRIPES: u32 = 256;
const MIN_ZONES_PER_STRIPE: u64 = 3;
/// Each write is padded to a block, so a larger optimal size would waste much of a region.
pub const MAX_BLOCK_BYTES: u32 = 256 << 10;
/// A log's front is this many times its bitmap. The rest has room for all of the policy's counts.
const FRONT_BITMAPS: u64 = 21;
const MAX_REGIONS: u64 = 1 << 26;

/// What a new log is made from, besides its size.
#[derive(Clone, Copy, Debug)]
pub struct LogPlan {
    pub sector_bytes: u32,
    /// What the drive would like its writes aligned to.
    pub block_bytes: u32,
    pub segment_chunks: u32,
    pub workers: u32,
    pub spare_percent: u8,
}

fn bitmap_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 32768).max(1).next_multiple_of(4096)
}

/// The part of `bytes` that is not kept spare.
pub fn in_use(bytes: u64, spare_percent: u8) -> u64 {
    (u128::from(bytes) * u128::from(100 - spare_percent.min(100)) / 100) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeLabel {
    /// Random and secret. It seeds every checksum, so nothing from an earlier format is accepted.
    pub id: u64,
    pub total_bytes: u64,
    pub layout: Layout,
}

impl VolumeLabel {
    /// Divides `size` bytes into slots' zones so that `workers` can share them, as can most other numbers of workers.
    pub fn plan(size: u64, sector_bytes: u32, segment_chunks: u32, workers: u32, id: u64) -> Result<Self> {
        let total_bytes = size / 4096 * 4096;
        let mut layout = Layout {
            sector_bytes,
            // Larger drives get larger smallest slots, to bound the address space that the index reserves.
            min_slot_bytes: (total_bytes >> 26).next_power_of_two().clamp(sector_bytes.into(), 4096) as u32,
            zone_bytes: 0,
            zones_per_stripe: 0,
            stripes: 0,
            segment_chunks,
            first_zone_at: BITMAP_AT + bitmap_bytes(total_bytes),
            log: None,
        };
        let smallest_zone = (layout.max_slot_bytes() as u64).next_power_of_two().max(256 << 10);
        let zone_bytes = match total_bytes >> 20 {
            0..512 => smallest_zone,
            512..65536 => smallest_zone * 4,
            _ => smallest_zone * 16,
        };
        let zones = total_bytes.saturating_sub(layout.first_zone_at) / zone_bytes;
        let fewest = u64::from(workers.next_power_of_two());
        ensure!(workers <= MAX_STRIPES, "an SSD store serves at most {MAX_STRIPES} workers, not {workers}");
        ensure!(
            zones >= fewest * MIN_ZONES_PER_STRIPE,
            "{} is too small for an SSD store with {workers} worker(s); give it at least {}",
            Size(size),
            Size((fewest * MIN_ZONES_PER_STRIPE * zone_bytes + (1 << 20)).next_multiple_of(1 << 20)),
        );
        // More stripes divide more evenly among workers, but each needs zones enough for a mix of sizes.
        let with_zones = |each: u64| 1 << (zones / each).max(1).ilog2();
        let even = if workers.is_power_of_two() { 8 } else { 4 * fewest };
        let stripes = with_zones(62).max(even.min(with_zones(7))).max(fewest).min(MAX_STRIPES.into());
        (layout.zone_bytes, layout.stripes) = (zone_bytes as u32, stripes as u32);
        layout.zones_per_stripe = (zones / stripes) as u32;
        Ok(Self { id, total_bytes, layout })
    }

    /// Divides `size` bytes into a log's regions.
    pub fn plan_log(size: u64, plan: LogPlan, id: u64) -> Result<Self> {
        let LogPlan { sector_bytes, segment_chunks, workers, spare_percent, .. } = plan;
        ensure!(workers <= MAX_STRIPES, "an SSD store serves at most {MAX_STRIPES} workers, not {workers}");
        let (total_bytes, fewest) =
            (size / 4096 * 4096, u64::from(workers.next_power_of_two()) * MIN_ZONES_PER_STRIPE);
        // Larger regions are recovered with fewer reads, but each worker leaves one half empty.
        let largest = if total_bytes < 16 << 30 { 4 << 20 } else { MAX_REGION_BYTES.into() };
        let target = (in_use(total_bytes, spare_percent) / fewest.max(32)).min(largest);
        let block_bytes = Some(plan.block_bytes)
            .filter(|&bytes| u64::from(bytes) <= target / 32 && bytes <= MAX_BLOCK_BYTES);
        let block_bytes =
            block_bytes.filter(|&bytes| bytes > 0 && bytes.is_multiple_of(4096)).unwrap_or(4096);
        let mut layout = Layout {
            sector_bytes,
            min_slot_bytes: sector_bytes,
            zone_bytes: 0,
            zones_per_stripe: 0,
            stripes: 0,
            segment_chunks,
            first_zone_at: (BITMAP_AT + FRONT_BITMAPS * bitmap_bytes(total_bytes))
                .next_multiple_of(block_bytes.into()),
            log: Some(LogShape { regions: 0, block_bytes, spare_percent }),
        };
        let smallest =
            u64::from(min_region_bytes(&layout, block_bytes).max(256 << 10).next_multiple_of(block_bytes));
        let room = in_use(total_bytes.saturating_sub(layout.first_zone_at), spare_percent);
        let least = (fewest * smallest * 100).div_ceil((100 - spare_percent.min(99)).into());
        ensure!(
            room >= fewest * smallest,
            "{} is too small for an SSD store with {workers} worker(s); give it at least {}",
            Size(size),
            Size((least + least / 1024 + (1 << 20)).next_multiple_of(1 << 20)),
        );
        let regions = room.div_ceil(target.max(smallest)).min(room / smallest);
        layout.zone_bytes = (room / regions) as u32 / block_bytes * block_bytes;
        Self { id, total_bytes, layout }.resized(total_bytes)
    }

    /// The same log with as many regions as fit in `size` bytes.
    pub fn resized(mut self, size: u64) -> Result<Self> {
        let Some(log) = &mut self.layout.log else {
            bail!("only a log can grow; `h2c ssd convert` copies this store into one")
        };
        self.total_bytes = size / 4096 * 4096;
        let room = in_use(self.total_bytes.saturating_sub(self.layout.first_zone_at), log.spare_percent);
        let regions = room / u64::from(self.layout.zone_bytes);
        ensure!(
            regions <= MAX_REGIONS,
            "the store's regions are too small for {}; format it with that size",
            Size(size)
        );
        log.regions = regions as u32;
        self.layout.stripes = (1 << regions.max(1).ilog2()).min(MAX_STRIPES);
        self.layout.zones_per_stripe = log.regions / self.layout.stripes;
        Ok(self)
    }

    pub fn format_version(&self) -> u32 {
        if self.layout.log.is_some() { 2 } else { 1 }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let layout = &self.layout;
        let mut out = MAGIC.to_vec();
        for field in &[self.format_version(), layout.sector_bytes] {
            out.put(&field.to_le_bytes());
        }
        for field in &[self.id, self.total_bytes, layout.first_zone_at] {
            out.put(&field.to_le_bytes());
        }
        let (zones, of_log) = match layout.log {
            Some(log) => (log.regions, (log.block_bytes / 4096) | u32::from(log.spare_percent) << 16),
            None => (layout.zones_per_stripe, 0),
        };
        for field in
            [layout.min_slot_bytes, layout.zone_bytes, zones, layout.stripes, layout.segment_chunks, of_log]
        {
            out.put(&field.to_le_bytes());
        }
        out.put(&xxh3_64(&out).to_le_bytes());
        out.resize(LABEL_BYTES, 0);
        out
    }

    /// `None` if the bytes are not from an H2C store at all.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(rest) = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() >= LABEL_BYTES) else {
            return Ok(None);
        };
        let mut fields = Fields(rest);
        let version = fields.u32();
        let is_intact = Fields(&bytes[LABEL_FIELD_BYTES..]).u64() == xxh3_64(&bytes[..LABEL_FIELD_BYTES]);
        ensure!(
            is_intact || version <= FORMAT_VERSION,
            Doubt(format!(
                "the store's label is damaged, unless it has format version {version}, from a newer H2C; `h2c ssd \
                 format --force` makes an empty store in its place"
            ))
        );
        ensure!(
            version <= FORMAT_VERSION,
            "the store has format version {version}, from a newer H2C; this one reads up to version \
             {FORMAT_VERSION} and has left it untouched"
        );
        // Partitioning leaves the start of the first sector alone, so a label can outlive its store.
        if bytes[LABEL_FIELD_BYTES + 8..LABEL_BYTES].iter().any(|&byte| byte != 0) {
            return Ok(None);
        }
        let (sector_bytes, id, total_bytes, first_zone_at) =
            (fields.u32(), fields.u64(), fields.u64(), fields.u64());
        let mut layout = Layout {
            sector_bytes,
            first_zone_at,
            log: None,
            min_slot_bytes: fields.u32(),
            zone_bytes: fields.u32(),
            zones_per_stripe: fields.u32(),
            stripes: fields.u32(),
            segment_chunks: fields.u32(),
        };
        if version == 2 {
            let (regions, block_bytes) = (layout.zones_per_stripe, u32::from(fields.u16()) * 4096);
            layout.log = Some(LogShape { regions, block_bytes, spare_percent: fields.u8() });
            layout.zones_per_stripe = regions / layout.stripes.max(1);
        }
        let label = Self { id, total_bytes, layout };
        if !is_intact || !label.is_sound() {
            bail!(Fault(
                "the store's label is damaged; `h2c ssd format --force` makes an empty store in its place"
            ));
        }
        Ok(Some(label))
    }

    pub fn is_sound(&self) -> bool {
        let layout = &self.layout;
        let is_power_in = |n: u32, low: u32, high: u32| n.is_power_of_two() && (low..=high).contains(&n);
        is_power_in(layout.sector_bytes, 512, 4096)
            && is_power_in(layout.min_slot_bytes, layout.sector_bytes, 4096)
            && is_power_in(layout.stripes, 1, MAX_STRIPES)
            && (1..=MAX_SEGMENT_CHUNKS).contains(&layout.segment_chunks)
            && layout.log.map_or_else(
                || is_power_in(layout.zone_bytes, layout.max_slot_bytes() as u32, 16 << 20),
                |log| self.is_sound_log(log),
            )
            && layout.zones_per_stripe > 0
            && layout.first_zone_at > BITMAP_AT
            && layout.first_zone_at.is_multiple_of(4096)
            && self
                .total_bytes
                .checked_sub(layout.first_zone_at)
                .is_some_and(|room| room >= layout.data_bytes())
    }

    fn is_sound_log(&self, log: LogShape) -> bool {
        let layout = &self.layout;
        (4096..=MAX_BLOCK_BYTES).contains(&log.block_bytes)
            && (min_region_bytes(layout, log.block_bytes)..=MAX_REGION_BYTES).contains(&layout.zone_bytes)
            && layout.zone_bytes.is_multiple_of(log.block_bytes)
            && u64::from(log.regions) <= MAX_REGIONS
            && log.spare_percent < 100
    }

    pub(super) fn bitmap_bytes(&self) -> usize {
        let front = self.layout.first_zone_at - BITMAP_AT;
        (if self.layout.log.is_some() { (front / FRONT_BITMAPS / 4096).max(1) * 4096 } else { front })
            as usize
    }

    /// Where the policy's counts are kept. With slots that is the bitmap's place, while it has no other use.
    pub(super) fn counts_place(&self) -> Range<u64> {
        let bitmap_bytes = if self.layout.log.is_some() { self.bitmap_bytes() as u64 } else { 0 };
        BITMAP_AT + bitmap_bytes..self.layout.first_zone_at
    }
}
