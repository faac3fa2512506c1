//! Where to look for cached Data under a prefix. All workers share it, and none takes a lock.
//!
//! It holds only hints: the hashes of a segment, and how long that may stay fresh. The segment's worker checks each
//! against what it holds, so a hint that is outdated, or was read while it changed, can cost a miss but never gives
//! wrong Data. DRAM and SSD have a table each, so that Data which only passes through DRAM displaces no hint to SSD.

mod hashes;
mod table;

use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::segment::{Chunk, Numbering, Segment};

use self::table::{Entry, Record};
pub(crate) use self::table::{Hint, Place, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Dram,
    Ssd,
}

/// The memory for each tier's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixIndexSize {
    pub dram_bytes: u64,
    pub ssd_bytes: u64,
}

impl PrefixIndexSize {
    /// The default for a cache of these sizes.
    pub fn for_cache(dram_bytes: u64, ssd_bytes: u64) -> Self {
        Self {
            dram_bytes: (dram_bytes / 64 + (dram_bytes / 16).min(4 << 20)).max(1 << 20),
            ssd_bytes: if ssd_bytes == 0 { 0 } else { ssd_bytes / 4096 + (8 << 20) },
        }
    }

    /// Another total, in the same proportions.
    pub fn scaled_to(self, bytes: u64) -> Self {
        let dram_bytes = (u128::from(bytes) * u128::from(self.dram_bytes) / u128::from(self.bytes())) as u64;
        Self { dram_bytes, ssd_bytes: bytes - dram_bytes }
    }

    pub fn bytes(self) -> u64 {
        self.dram_bytes + self.ssd_bytes
    }
}

pub struct PrefixIndex {
    tables: [Table; 2],
    secret: u64,
    segment_chunks: u32,
}

impl PrefixIndex {
    /// `secret` and `segment_chunks` are those of the stores.
    pub fn new(size: PrefixIndexSize, secret: u64, segment_chunks: u32, huge_pages: bool) -> Self {
        let tables =
            [size.dram_bytes, size.ssd_bytes].map(|bytes| Table::new(bytes as usize, secret, huge_pages));
        Self { tables, secret, segment_chunks }
    }

    pub(crate) fn table(&self, tier: Tier) -> &Table {
        &self.tables[tier as usize]
    }

    /// Notes that the chunk of this name is on SSD.
    pub fn add_from_ssd(&self, name: &[u8], fresh_until: Time) {
        let chunk = Chunk::of(name);
        let secret_hash = Segment::new(name, chunk, self.segment_chunks).secret_hash(self.secret);
        self.add(Tier::Ssd, name, chunk, secret_hash, fresh_until);
    }

    #[inline(always)]
    fn entry<'a>(&self, name: &'a [u8], chunk: Chunk, secret_hash: u64, fresh_until: Time) -> Entry<'a> {
        let segment = Segment::new(name, chunk, self.segment_chunks);
        Entry::new(segment, secret_hash, chunk.number - u64::from(segment.index), fresh_until)
    }

    pub(crate) fn add(&self, tier: Tier, name: &[u8], chunk: Chunk, secret_hash: u64, fresh_until: Time) {
        let (table, entry) = (self.table(tier), &self.entry(name, chunk, secret_hash, fresh_until));
        match (chunk.numbering, tier) {
            _ if ccnx::key::is_key(name) => {}
            (Numbering::None, Tier::Dram) => table.add_name(name, entry),
            (Numbering::None, Tier::Ssd) => _ = table.add_object::<1>(name, entry),
            _ => _ = table.add_object::<3>(&name[..chunk.stem_len.into()], entry),
        }
    }

    /// [`Self::add`] for a chunk that has arrived in DRAM. True if that took a new record.
    #[inline(always)]
    pub(crate) fn add_arrival(
        &self,
        recent: &mut RecentRecords,
        name: &[u8],
        chunk: Chunk,
        secret_hash: u64,
        fresh_until: Time,
    ) -> bool {
        let (table, entry) = (self.table(Tier::Dram), &self.entry(name, chunk, secret_hash, fresh_until));
        let (hash, record) = &mut recent.0[secret_hash as usize % RECENT_RECORDS];
        if (*hash == secret_hash && table.add_to::<3>(*record, entry)) || ccnx::key::is_key(name) {
            return false;
        }
        if chunk.numbering == Numbering::None {
            // A second record costs less than looking for the first, and DRAM's records are soon replaced.
            table.add_name(name, entry);
            return true;
        }
        let added = table.add_object::<3>(&name[..chunk.stem_len.into()], entry);
        (*hash, *record) = (secret_hash, added.record);
        added.is_new
    }
}

const RECENT_RECORDS: usize = 4096;

/// The records of the segments that one worker is filling, by secret hash, so that only their first chunks need hashing.
pub(crate) struct RecentRecords(Box<[(u64, Record); RECENT_RECORDS]>);

impl Default for RecentRecords {
    fn default() -> Self {
        Self(Box::new([Default::default(); RECENT_RECORDS]))
    }
}
