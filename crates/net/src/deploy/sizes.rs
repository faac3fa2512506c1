//! From a cache's size in objects to a router's settings in packets and bytes.

use anyhow::{Context, Result, ensure};
use h2c_core::store::layout::{Layout, record_bytes};
use h2c_core::store::log::notes::{HEAD_BYTES, NAMED_BYTES, RECORD_ALIGN};
use h2c_io::ssd::label::{LogPlan, VolumeLabel};
use h2c_io::units::{Size, within};
use h2c_mem::pool::Pool;
use h2c_tools::tune::sweep::PACKET_OVERHEAD_BYTES;

/// The router's default `cache.segment_chunks`.
pub const SEGMENT_CHUNKS: u32 = 8;
/// DRAM has room for packets whose name and signature take this much, so that the count of packets is what limits it.
const MOST_OVERHEAD_BYTES: usize = 600;
/// The least `cache.dram` that a router takes.
pub const LEAST_DRAM_BYTES: u64 = 64 << 10;
const MOST_BYTES: u64 = 1 << 50;
/// A record's note is written twice, with the record and in its region's summary. It has a name of about 30 bytes.
const NOTES_BYTES: u64 = 2 * (NAMED_BYTES as u64 + 30);
/// The default `ssd.write_size`.
const WRITE_BYTES: u64 = 1 << 20;
const BLOCK_BYTES: u32 = 4096;

/// How an object is cut into Data packets. All objects are alike.
#[derive(Clone, Copy, Debug)]
pub struct Objects {
    pub bytes: u64,
    /// The content of each packet but the last, which may have less.
    pub chunk_bytes: u64,
}

impl Objects {
    pub fn new(bytes: Size, chunk_bytes: Size) -> Result<Self> {
        within("--object-size", bytes, Size(1)..=Size(1 << 40))?;
        within("--chunk-size", chunk_bytes, Size(1)..=Size(8192))?;
        Ok(Self { bytes: bytes.0, chunk_bytes: chunk_bytes.0.min(bytes.0) })
    }

    pub fn chunks(self) -> u64 {
        self.bytes.div_ceil(self.chunk_bytes)
    }

    pub fn segments(self) -> u64 {
        self.chunks().div_ceil(SEGMENT_CHUNKS.into())
    }

    /// The length of the Data packet of one chunk, with a usual name and signature.
    pub fn packet_bytes(self, chunk: u64) -> usize {
        (self.bytes - chunk * self.chunk_bytes).min(self.chunk_bytes) as usize + PACKET_OVERHEAD_BYTES
    }

    /// What one object takes in DRAM, if each packet is `more` bytes longer than usual.
    fn footprint(self, more: usize) -> u64 {
        let (last, of) =
            (self.chunks() - 1, |chunk| Pool::footprint_of(self.packet_bytes(chunk) + more) as u64);
        last * of(0) + of(last)
    }

    /// The `cache.dram` for so many objects, and for the one that is arriving.
    pub fn dram_bytes(self, count: u64) -> Result<u64> {
        let each = self.footprint(MOST_OVERHEAD_BYTES - PACKET_OVERHEAD_BYTES);
        let bytes = count.saturating_add(1).saturating_mul(each);
        ensure!(bytes <= MOST_BYTES, "{count} objects of {} are more than any DRAM", Size(self.bytes));
        Ok(bytes.next_multiple_of(1024).max(LEAST_DRAM_BYTES))
    }

    /// The `cluster.front_cache` for so many objects. Half an object more keeps rounding from costing a whole one.
    pub fn front_share(self, count: u64, dram_bytes: u64) -> f64 {
        if count == 0 { 0.0 } else { (count as f64 + 0.5) * self.footprint(0) as f64 / dram_bytes as f64 }
    }

    /// What one object takes in a log.
    fn stored_bytes(self) -> u64 {
        let of = |segment: u64| {
            let first = segment * u64::from(SEGMENT_CHUNKS);
            let chunks = first..self.chunks().min(first + u64::from(SEGMENT_CHUNKS));
            let record = record_bytes(chunks.map(|chunk| self.packet_bytes(chunk))) as u64;
            record.next_multiple_of(RECORD_ALIGN.into()) + NOTES_BYTES
        };
        (self.segments() - 1) * of(0) + of(self.segments() - 1)
    }

    /// How many objects a full log holds on average. The region that is being written is half empty.
    fn held_by(self, layout: &Layout) -> f64 {
        let (region, block) = (u64::from(layout.zone_bytes), u64::from(BLOCK_BYTES));
        let padding = (region.div_ceil(WRITE_BYTES) + 1) * (block / 2 + 2 * HEAD_BYTES as u64) + block;
        let segment_bytes = self.stored_bytes() as f64 / self.segments() as f64;
        let per_region = ((region - padding) as f64 / segment_bytes).floor();
        (layout.zones() as f64 - 0.5) * per_region / self.segments() as f64
    }

    /// The size of an SSD store that holds so many objects, as nearly as its regions allow.
    pub fn ssd_bytes(self, count: u64) -> Result<u64> {
        let plan = LogPlan {
            sector_bytes: 512,
            block_bytes: BLOCK_BYTES,
            segment_chunks: SEGMENT_CHUNKS,
            workers: 1,
            spare_percent: 0,
        };
        let held = |blocks: u64| {
            let label = VolumeLabel::plan_log(blocks * u64::from(BLOCK_BYTES), plan, 0);
            label.ok().map(|label| self.held_by(&label.layout))
        };
        let too_many = || format!("{count} objects of {} are more than any SSD", Size(self.bytes));
        let content = count.checked_mul(self.stored_bytes()).filter(|&bytes| bytes <= MOST_BYTES / 8);
        let enough = 2 * content.with_context(too_many)? + (8 << 20);
        let (mut low, mut high) = (0, enough / u64::from(BLOCK_BYTES));
        while low + 1 < high {
            let middle = low.midpoint(high);
            if held(middle).is_some_and(|held| held >= count as f64) { high = middle } else { low = middle }
        }
        let found = held(high).with_context(too_many)?;
        ensure!(
            held(low).is_some() || found <= count as f64 * 1.05,
            "its ssd is {count} objects, but the smallest store holds {found:.0} of {}; raise one or the other",
            Size(self.bytes)
        );
        Ok(high * u64::from(BLOCK_BYTES))
    }
}
