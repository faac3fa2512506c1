//! Makes room in DRAM, and moves to SSD what the policy admits.

use h2c_wire::segment::Segment;

use super::dram::Map;
use super::prefix_index::Tier;
use super::{HEADROOM_BYTES, MapId, Store};
use crate::counters::Counter;

/// The most segments evicted in one step, so that no packet waits long behind a shrinking cache.
pub(super) const EVICTIONS_PER_STEP: usize = 64;

/// What becomes of a segment that is leaving DRAM, if the policy admits it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Demotion {
    Drop,
    /// Unless SSD has all of it.
    Write,
    WriteAgain,
}

impl Store {
    pub(super) fn create_map(&mut self, hash: u64) -> MapId {
        let (earlier, victim) = self.rules.prepare_entry(&self.dram, hash);
        if let Some(victim) = victim {
            self.evict(victim);
        }
        self.dram.create(hash, earlier)
    }

    /// Evicts until the store is within its limits. True if it evicted any.
    #[inline]
    pub(super) fn make_room(&mut self) -> bool {
        for evicted in 0..EVICTIONS_PER_STEP {
            let is_crowded = self.dram.chunk_count() > self.max_chunks
                || (self.pool.unused_bytes() < HEADROOM_BYTES / 2
                    && self.dram.bytes() <= self.config.capacity_bytes
                    && !self.compact());
            let victim = if self.max_chunks == 0 {
                self.dram.oldest(0)
            } else {
                self.rules.victim(&self.dram, is_crowded)
            };
            let Some(victim) = victim else { return evicted > 0 };
            self.evict(victim);
        }
        true
    }

    fn evict(&mut self, id: MapId) {
        self.counters.bump(Counter::Evictions);
        if let Err(reason) = self.demote(id, Demotion::Write) {
            self.counters.bump(reason);
        }
        self.dram.remove(id, &mut self.pool);
    }

    /// Applies the admission policy to a segment that is leaving DRAM.
    pub(super) fn demote(&mut self, id: MapId, demotion: Demotion) -> Result<(), Counter> {
        let Some(flash) = &mut self.flash else { return Ok(()) };
        let &mut Map { dirty, merged, is_front, .. } = self.dram.map(id);
        let public_hash = || {
            let first = self.dram.chunks(id).next().expect("a map holds a chunk");
            Segment::of(first.name(), self.config.segment_chunks).public_hash()
        };
        let admitted = demotion != Demotion::Drop
            && !is_front
            && self.rules.admits(&self.dram, id, &|| flash.contains(public_hash()));
        if !admitted && (merged || !dirty) {
            return Err(Counter::Rejected);
        }
        let public_hash = public_hash();
        if dirty && !merged {
            flash.discard(public_hash);
        }
        match admitted {
            false => Err(Counter::Rejected),
            true if dirty || demotion == Demotion::WriteAgain || !flash.contains(public_hash) => {
                flash.write(public_hash, self.dram.chunks(id))?;
                self.index_segment(id, Tier::Ssd);
                Ok(())
            }
            true => Ok(()),
        }
    }
}
