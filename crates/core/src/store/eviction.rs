//! Makes room in DRAM, and moves to SSD what the policy admits.

use std::cell::OnceCell;

use arrayvec::ArrayVec;
use h2c_mem::pool::Buf;
use h2c_wire::segment::{MAX_SEGMENT_CHUNKS, Segment};

use super::dram::{Dram, Map};
use super::flash::Flash;
use super::job::Job;
use super::layout::record_bytes;
use super::prefix_index::Medium;
use super::tiers::candidate;
use super::{HEADROOM_BYTES, MapId, Store};
use crate::admission::SsdView;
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

/// What DRAM has too much of.
enum Excess {
    Chunks,
    /// So few of the pool's pages are unused that arriving packets may find no buffer.
    Pages,
    Bytes,
}

/// The SSD tier as a segment in DRAM finds it.
pub(super) struct View<'a> {
    dram: &'a Dram,
    id: MapId,
    flash: &'a Flash,
    public_hash: OnceCell<u64>,
}

impl<'a> View<'a> {
    pub fn new(dram: &'a Dram, id: MapId, flash: &'a Flash) -> Self {
        Self { dram, id, flash, public_hash: OnceCell::new() }
    }
}

impl SsdView for View<'_> {
    fn public_hash(&self) -> u64 {
        *self.public_hash.get_or_init(|| {
            let first = self.dram.chunks(self.id).next().expect("a map holds a chunk");
            Segment::of(first.name(), self.flash.jobs().config.sharding.segment_chunks).public_hash()
        })
    }

    fn has_copy(&self) -> bool {
        self.flash.contains(self.public_hash())
    }

    fn has_room(&self) -> bool {
        let bytes = record_bytes(self.dram.chunks(self.id).map(|chunk| chunk.len()));
        self.flash.has_room(self.public_hash(), bytes)
    }

    fn segments(&self) -> usize {
        self.flash.segments()
    }
}

impl Store {
    pub(super) fn create_map(&mut self, hash: u64) -> MapId {
        let (earlier, victim) = self.rules.prepare_entry(&self.dram, hash);
        if let Some(victim) = victim {
            self.evict(victim);
        }
        self.dram.create(hash, earlier)
    }

    /// The limit that the store is over, if any. Of several, it is the first in [`Excess`].
    #[inline(always)]
    fn excess(&self) -> Option<Excess> {
        if self.dram.chunk_count() > self.max_chunks {
            Some(Excess::Chunks)
        } else if self.pool.unused_bytes() < HEADROOM_BYTES / 2 {
            Some(Excess::Pages)
        } else if self.dram.bytes() > self.rules.limits.bytes {
            Some(Excess::Bytes)
        } else {
            None
        }
    }

    /// Evicts until the store is within its limits. True if it evicted any.
    #[inline(always)]
    pub(super) fn make_room(&mut self) -> bool {
        self.excess().is_some() && self.evict_some()
    }

    #[inline(never)]
    fn evict_some(&mut self) -> bool {
        for evicted in 0..EVICTIONS_PER_STEP {
            let is_crowded = match self.excess() {
                Some(Excess::Chunks) => true,
                Some(Excess::Pages) => self.dram.bytes() <= self.config.capacity_bytes && !self.compact(),
                // The rules, which the planner shares, see to the bytes.
                Some(Excess::Bytes) | None => false,
            };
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

    /// Writes a record that `job` has read to the head of the log, without its entering DRAM.
    pub(super) fn write_again(&mut self, job: &Job) -> Result<(), Counter> {
        let chunks: Option<ArrayVec<Buf, { MAX_SEGMENT_CHUNKS as usize }>> =
            job.packets().map(|(packet, label)| self.pool.copy_labelled(packet, label)).collect();
        let chunks = chunks.filter(|chunks| !chunks.is_empty()).ok_or(Counter::NoBuffer)?;
        self.flash
            .as_mut()
            .expect("jobs come from the SSD tier")
            .write(job.head.public_hash, chunks.iter())?;
        self.index_chunks(self.key_of(chunks[0].name()).hash, chunks.iter(), Medium::Ssd);
        Ok(())
    }

    /// Applies the admission policy to a segment that is leaving DRAM.
    pub(super) fn demote(&mut self, id: MapId, demotion: Demotion) -> Result<(), Counter> {
        let Some(flash) = &mut self.flash else { return Ok(()) };
        let &mut Map { dirty, merged, is_front, .. } = self.dram.map(id);
        let view = View::new(&self.dram, id, flash);
        let admitted = demotion != Demotion::Drop
            && !is_front
            && self.rules.admits(&candidate(&self.dram, id, &view, self.stopping));
        if !admitted && (merged || !dirty) {
            return Err(Counter::Rejected);
        }
        let public_hash = view.public_hash();
        if dirty && !merged {
            flash.discard(public_hash);
        }
        match admitted {
            false => Err(Counter::Rejected),
            true if dirty || demotion == Demotion::WriteAgain || !flash.contains(public_hash) => {
                flash.write(public_hash, self.dram.chunks(id))?;
                self.index_segment(id, Medium::Ssd);
                Ok(())
            }
            true => Ok(()),
        }
    }
}
