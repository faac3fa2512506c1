//! The memory that clients ask the router to map. A region counts whole, since any page of it can be made resident.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};

/// The largest page that Linux uses without being asked.
const PAGE_BYTES: u64 = 64 << 10;

/// One client's part of a total that all of them share. Dropping it gives that part back.
pub struct Charge {
    total: Arc<AtomicU64>,
    limit: u64,
    bytes: u64,
}

impl Charge {
    pub fn new(total: Arc<AtomicU64>, limit: u64) -> Self {
        Self { total, limit, bytes: 0 }
    }

    /// No client may hold more than it leaves. Only one thread adds.
    pub(super) fn add(&mut self, bytes: u64) -> Result<()> {
        let bytes = bytes.next_multiple_of(PAGE_BYTES);
        let left = self.limit.saturating_sub(self.total.load(Relaxed) + bytes);
        ensure!(self.bytes + bytes <= left, "the regions are too large for what is left of limits.memif");
        self.total.fetch_add(bytes, Relaxed);
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}
