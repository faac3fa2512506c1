//! Where to look for cached Data under a prefix. All workers share it, and none takes a lock.
//!
//! It holds only hints: the hashes of a segment, and how long that may stay fresh. The segment's worker checks each
//! against what it holds, so a hint that is outdated, or was read while it changed, can cost a miss but never gives
//! wrong Data. DRAM and SSD have a table each, so that Data which only passes through DRAM displaces no hint to SSD.

mod hashes;
mod table;
#[cfg(test)]
mod tests;

use arrayvec::ArrayVec;
use h2c_mem::time::Time;
use h2c_wire::segment::{Chunk, Numbering, Segment};

use self::table::{Added, Entry, Record};
pub(crate) use self::table::{Hint, Place, Table};
use crate::protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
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

    pub(crate) fn table(&self, tier: Medium) -> &Table {
        &self.tables[tier as usize]
    }

    /// Notes that the chunks of these names are on SSD, and when each goes stale.
    pub fn add_all_from_ssd(&self, chunks: &[(&[u8], Time)]) {
        for group in chunks.chunks(PREFETCHED_OBJECTS) {
            let mut splits = ArrayVec::<_, PREFETCHED_OBJECTS>::new();
            for (name, _) in group {
                let chunk = Chunk::of(name);
                self.table(Medium::Ssd).prefetch(&name[..chunk.stem_len.into()]);
                splits.push(chunk);
            }
            for (&(name, fresh_until), &chunk) in group.iter().zip(&splits) {
                let secret_hash = Segment::new(name, chunk, self.segment_chunks).secret_hash(self.secret);
                self.add(Medium::Ssd, name, chunk, secret_hash, fresh_until);
            }
        }
    }

    #[inline(always)]
    fn entry(&self, name: &[u8], chunk: Chunk, secret_hash: u64, fresh_until: Time) -> Entry {
        let segment = Segment::new(name, chunk, self.segment_chunks);
        Entry::new(secret_hash, segment.public_hash(), chunk.number - u64::from(segment.index), fresh_until)
    }

    pub(crate) fn add(&self, tier: Medium, name: &[u8], chunk: Chunk, secret_hash: u64, fresh_until: Time) {
        match (chunk.numbering, tier) {
            _ if !protocol::answers_prefixes(name) => {}
            (Numbering::None, Medium::Dram) => self.add_name(name, secret_hash, fresh_until),
            (Numbering::None, Medium::Ssd) => {
                self.table(tier).add_object::<1>(name, self.entry(name, chunk, secret_hash, fresh_until));
            }
            _ => _ = self.add_numbered(tier, name, chunk, secret_hash, fresh_until),
        }
    }

    /// For a name in DRAM without a chunk number. A second record costs less than looking for the first, and DRAM's
    /// records are soon replaced.
    #[inline(never)]
    fn add_name(&self, name: &[u8], secret_hash: u64, fresh_until: Time) {
        let chunk = Chunk { number: 0, stem_len: name.len() as u16, numbering: Numbering::None };
        self.table(Medium::Dram).add_name(name, self.entry(name, chunk, secret_hash, fresh_until));
    }

    #[inline(never)]
    fn add_numbered(
        &self,
        tier: Medium,
        name: &[u8],
        chunk: Chunk,
        secret_hash: u64,
        fresh_until: Time,
    ) -> Added {
        let entry = self.entry(name, chunk, secret_hash, fresh_until);
        self.table(tier).add_object::<3>(&name[..chunk.stem_len.into()], entry)
    }

    #[inline(always)]
    pub(crate) fn prefetch_arrival(&self, recent: &RecentRecords, secret_hash: u64) {
        self.table(Medium::Dram).prefetch_record(recent.0[RecentRecords::slot(secret_hash)].1);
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
        let (hash, record) = &mut recent.0[RecentRecords::slot(secret_hash)];
        if (*hash == secret_hash && self.table(Medium::Dram).renew(*record, secret_hash, fresh_until))
            || !protocol::answers_prefixes(name)
        {
            return false;
        }
        if chunk.numbering == Numbering::None {
            self.add_name(name, secret_hash, fresh_until);
            return true;
        }
        let added = self.add_numbered(Medium::Dram, name, chunk, secret_hash, fresh_until);
        (*hash, *record) = (secret_hash, added.record);
        added.is_new
    }
}

/// How many objects' heads are on their way from memory at once during recovery.
const PREFETCHED_OBJECTS: usize = 32;
const RECENT_RECORDS: usize = 16384;

/// The records of the segments that one worker is filling, by secret hash, so that only their first chunks need hashing.
pub(crate) struct RecentRecords(Box<[(u64, Record)]>);

impl RecentRecords {
    #[inline(always)]
    fn slot(secret_hash: u64) -> usize {
        secret_hash as usize % RECENT_RECORDS
    }

    #[inline(always)]
    pub fn prefetch(&self, secret_hash: u64) {
        h2c_mem::prefetch(&self.0[Self::slot(secret_hash)]);
    }
}

impl Default for RecentRecords {
    fn default() -> Self {
        Self(vec![Default::default(); RECENT_RECORDS].into())
    }
}
