//! Where to look for cached Data under a prefix. All workers share it, and none takes a lock.
//!
//! It holds only hints: the hashes of a segment, and how long that may stay fresh. The segment's worker checks each
//! against what it holds, so a hint that is outdated, or was read while it changed, can cost a miss but never gives
//! wrong Data. DRAM and SSD have a table each, so that Data which only passes through DRAM displaces no hint to SSD.

mod hashes;
mod table;

use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::segment::{Chunk, Segment};

use self::table::Entry;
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

    /// True if that took a new record.
    #[inline(always)]
    pub(crate) fn add(
        &self,
        tier: Tier,
        name: &[u8],
        chunk: Chunk,
        secret_hash: u64,
        fresh_until: Time,
    ) -> bool {
        if ccnx::key::is_key(name) {
            return false;
        }
        let segment = Segment::new(name, chunk, self.segment_chunks);
        let entry = Entry::new(segment, secret_hash, chunk.number - u64::from(segment.index), fresh_until);
        let (table, stem) = (self.table(tier), &name[..chunk.stem_len.into()]);
        match tier {
            _ if stem.len() < name.len() => table.add_object::<3>(stem, &entry),
            // A second record costs less than looking for the first, and DRAM's records are soon replaced.
            Tier::Dram => table.add_name(name, &entry),
            Tier::Ssd => table.add_object::<1>(name, &entry),
        }
    }
}
