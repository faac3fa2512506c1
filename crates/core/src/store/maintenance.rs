//! What the store does between packets, a bounded step at a time: erasing, shrinking and SSD housekeeping.

use std::sync::Arc;

use h2c_mem::time::Time;
use h2c_wire::MAX_FRAME_BYTES;
use h2c_wire::name::is_under;

use super::drive::Erasures;
use super::{MapId, Store, TicketId};
use crate::counters::Counter;

const ERASE_STEP_SEGMENTS: u32 = 128;

pub struct Erase {
    prefix: Arc<[u8]>,
    next_map: u32,
    limit: usize,
    erased: usize,
}

impl Store {
    /// Limits the number of chunks in DRAM, beside the limit in bytes.
    pub fn set_max_chunks(&mut self, max_chunks: usize) {
        self.max_chunks = max_chunks;
    }

    /// Starts to erase up to `limit` chunks under `prefix` from DRAM. `erasures` has each drive's log, with the
    /// prefix already in it. One erase runs at a time.
    pub fn begin_erase(&mut self, prefix: Arc<[u8]>, limit: usize, erasures: &[Arc<Erasures>]) {
        if let Some(flash) = &mut self.flash {
            flash.set_erasures(erasures);
        }
        self.erase = Some(Erase { prefix, next_map: 0, limit, erased: 0 });
    }

    /// Only between erases, since new records are exempt from these at once.
    pub fn set_erasures(&mut self, erasures: &[Arc<Erasures>]) {
        if let Some(flash) = &mut self.flash {
            flash.set_erasures(erasures);
            flash.advance_epoch();
        }
    }

    /// Whether any Data has arrived, which may have replaced some on a drive that is away.
    pub fn has_had_data(&self) -> bool {
        self.has_had_data
    }

    #[inline]
    pub fn is_erasing(&self) -> bool {
        self.erase.is_some()
    }

    /// The number of chunks erased, once the erase is complete.
    pub fn step_erase(&mut self) -> Option<usize> {
        let mut erase = self.erase.take()?;
        let end = self.dram.id_limit().min(erase.next_map + ERASE_STEP_SEGMENTS);
        for id in (erase.next_map..end).map(MapId) {
            for index in 0..self.config.segment_chunks as u8 {
                let matches =
                    self.dram.chunk(id, index).is_some_and(|chunk| is_under(chunk.name(), &erase.prefix));
                if matches && erase.erased < erase.limit {
                    self.remove_chunk(id, index);
                    erase.erased += 1;
                }
            }
        }
        if end < self.dram.id_limit() && erase.erased < erase.limit {
            self.erase = Some(Erase { next_map: end, ..erase });
            return None;
        }
        if let Some(flash) = &mut self.flash {
            flash.advance_epoch();
        }
        Some(erase.erased)
    }

    /// Pages run short below the capacity when scattered survivors of an earlier mix of sizes hold them. This moves
    /// the survivors out of one page. False if that freed none.
    #[cold]
    pub(super) fn compact(&mut self) -> bool {
        let (before, mut name) = (self.pool.unused_bytes(), [0; MAX_FRAME_BYTES]);
        for address in self.pool.sparse_page().into_iter().flatten() {
            let name = self.pool.copy_name(address, &mut name);
            let key = self.key_of(name);
            let Some(id) = self.dram.find(key.hash) else { continue };
            let chunk = self.dram.chunk(id, key.index).filter(|chunk| chunk.address() == address);
            if let Some(moved) = chunk.and_then(|chunk| self.pool.copy_labelled(chunk, chunk.label())) {
                self.dram.set_chunk(id, key.index, Some(moved), &mut self.pool);
            }
        }
        self.pool.unused_bytes() > before
    }

    /// One step of background work. True if there was any.
    #[inline]
    pub fn work(&mut self) -> bool {
        self.pool.reclaim();
        self.make_room()
            | self.save_hot()
            | self
                .flash
                .as_mut()
                .is_some_and(|flash| flash.work(self.stopping, &mut |key| self.rules.keeps(key)))
    }

    /// Call every few tens of milliseconds. `overdue` gets each read that Interests should stop waiting for.
    pub fn tick(&mut self, now: Time, overdue: impl FnMut(TicketId)) {
        if let Some(flash) = &mut self.flash {
            flash.jobs_mut().tick(now, overdue);
        }
        if let Some(saver) = &mut self.saver {
            saver.tick(now, self.counters.get(Counter::Evictions), self.dram.segments());
        }
    }

    pub fn publish_gauges(&self) {
        self.counters.set(Counter::DramChunks, self.dram.chunk_count());
        self.counters.set(Counter::DramSegments, self.dram.segments());
        self.counters.set(Counter::DramBytes, self.dram.bytes());
        self.counters.set(Counter::AdmissionBytes, self.rules.memory_bytes());
        self.counters.set(Counter::FrontBytes, self.dram.front_bytes());
        if let Some(flash) = &self.flash {
            flash.publish_gauges();
        }
    }

    pub fn has_jobs_out(&self) -> bool {
        let is_saving = self.saver.as_ref().is_some_and(|saver| saver.is_under_way());
        self.flash.as_ref().is_some_and(|flash| flash.has_jobs_out() || (is_saving && flash.has_time()))
    }
}
