//! What lets a CanBePrefix Interest on one worker meet Data that belongs to another.
//!
//! All workers share a counting filter of the prefixes that are pending. Data's own worker probes it with each
//! prefix of the name, and offers the Data to the workers that may be waiting. A worker whose Interest was
//! answered then keeps an alias from the prefix to the full name, so the next such Interest can hit.

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use h2c_mem::pool::{Buf, CLASS_SLACK_BYTES, Pool};
use h2c_mem::region::{Commit, reserved};
use h2c_mem::table::Table;

const FILTER_COUNTS: usize = 1 << 18;
const ALIAS_BYTES: usize = 192;

pub struct PendingPrefixes {
    total: AtomicU32,
    /// By length in bytes, modulo 256, so that most prefixes of a name need no hashing.
    lengths: [AtomicU32; 256],
    hashes: Box<[AtomicU32]>,
}

impl Default for PendingPrefixes {
    fn default() -> Self {
        let hashes = (0..FILTER_COUNTS).map(|_| 0.into()).collect();
        Self { total: 0.into(), lengths: std::array::from_fn(|_| 0.into()), hashes }
    }
}

impl PendingPrefixes {
    fn counts(&self, hash: u64, len: u16) -> [&AtomicU32; 3] {
        [&self.hashes[hash as usize % FILTER_COUNTS], &self.lengths[usize::from(len) % 256], &self.total]
    }

    pub fn insert(&self, hash: u64, len: u16) {
        for count in &self.counts(hash, len) {
            let _ = count.fetch_add(1, AcqRel);
        }
    }

    pub fn remove(&self, hash: u64, len: u16) {
        for count in &self.counts(hash, len) {
            let _ = count.fetch_sub(1, AcqRel);
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.total.load(Acquire) == 0
    }

    #[inline]
    pub fn may_have_length(&self, len: usize) -> bool {
        self.lengths[len % 256].load(Acquire) > 0
    }

    #[inline]
    pub fn may_have(&self, hash: u64) -> bool {
        self.hashes[hash as usize % FILTER_COUNTS].load(Acquire) > 0
    }
}

/// For each prefix, the name of the Data that last answered it. The oldest alias makes way for a new one.
pub struct Aliases {
    table: Table,
    ring: Vec<(u64, Option<Buf>)>,
    next: usize,
    limit: usize,
    pool: Pool,
}

impl Aliases {
    pub fn new(limit: usize) -> io::Result<Self> {
        let pool = Pool::new(limit * ALIAS_BYTES + CLASS_SLACK_BYTES, Commit::OnUse, false)?;
        Ok(Self { table: Table::new(limit, false), ring: reserved(limit, false), next: 0, limit, pool })
    }

    fn find(&self, hash: u64) -> Option<usize> {
        self.table.find(hash as u32, |id| self.ring[id as usize].0 == hash).map(|id| id as usize)
    }

    pub fn get(&self, hash: u64, prefix: &[u8]) -> Option<&Buf> {
        self.ring[self.find(hash)?].1.as_ref().filter(|name| name.starts_with(prefix))
    }

    pub fn insert(&mut self, hash: u64, name: &[u8]) {
        let id = self.find(hash).unwrap_or_else(|| {
            let id = self.next;
            self.next = (id + 1) % self.limit;
            match self.ring.get_mut(id) {
                Some((old, _)) => self.table.remove(std::mem::replace(old, hash) as u32, id as u32),
                None => self.ring.push((hash, None)),
            }
            self.table.insert(hash as u32, id as u32, |id| self.ring[id as usize].0 as u32);
            id
        });
        self.ring[id].1 = None;
        self.ring[id].1 = self.pool.copy(name).map(|buf| buf.freeze());
    }
}
