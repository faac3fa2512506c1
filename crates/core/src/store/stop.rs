//! Saves DRAM at a clean stop. The most recently used segments go first, since time may run out.

use super::eviction::{Demotion, EVICTIONS_PER_STEP, View};
use super::flash::Flash;
use super::tiers::candidate;
use super::{MapId, Store};
use crate::admission::SsdView;
use crate::admission::counts::Counts;
use crate::counters::Counter;

#[derive(Clone, Copy)]
pub struct Stop {
    /// What may still be written. Any more, and the coldest segments would push out the hottest.
    room_bytes: u64,
    /// Whether the writes will push out old copies, which may be those of hotter segments.
    reclaims: bool,
}

impl Store {
    /// One step of a clean stop: with `save`, segments that the policy admits are written. True once nothing is left
    /// to write or wipe.
    pub fn step_stop(&mut self, save: bool) -> bool {
        let Some(flash) = &self.flash else { return true };
        // Reads in flight settle which SSD copies are outdated, and writes need their backlog to drain.
        if !std::mem::replace(&mut self.stopping, true) || (save && !flash.is_quiet()) {
            return false;
        }
        let mut stop = self.stop.unwrap_or_else(|| self.plan_stop(flash));
        for done in 0..if save { 2 * EVICTIONS_PER_STEP } else { usize::MAX } {
            let (Some(id), Some(flash)) = (self.dram.newest(), &self.flash) else { break };
            let bytes = flash.segment_bytes(self.dram.chunks(id));
            let demotion = if !save || stop.room_bytes == 0 {
                Demotion::Drop
            } else if stop.reclaims && flash.is_doomed(self.public_hash_of(id), stop.room_bytes) {
                Demotion::WriteAgain
            } else {
                Demotion::Write
            };
            let demoted = self.demote(id, demotion);
            if demoted == Err(Counter::SsdWriteBusy) && done > 0 {
                break;
            }
            if demoted != Err(Counter::Rejected) {
                stop.room_bytes = stop.room_bytes.saturating_sub(bytes);
            }
            self.dram.remove(id, &mut self.pool);
        }
        self.stop = Some(stop);
        self.dram.newest().is_none() && self.flash.as_ref().is_some_and(|flash| flash.is_quiet())
    }

    fn plan_stop(&self, flash: &Flash) -> Stop {
        let (mut all_bytes, mut unsaved_bytes) = (0, 0);
        for id in (0..self.dram.id_limit()).map(MapId).filter(|&id| self.dram.chunks(id).next().is_some()) {
            let view = View::new(&self.dram, id, flash);
            let bytes = flash.segment_bytes(self.dram.chunks(id));
            all_bytes += bytes;
            if self.rules.would_admit(&candidate(&self.dram, id, &view, true))
                && (self.dram.is_dirty(id) || !view.has_copy())
            {
                unsaved_bytes += bytes;
            }
        }
        Stop { room_bytes: all_bytes.min(flash.lap_bytes()), reclaims: flash.dooms_any(unsaved_bytes) }
    }

    /// What the policy has learnt, once the store has stopped.
    pub fn take_counts(&mut self) -> Option<Counts> {
        self.rules.take_counts()
    }

    /// Whether a stop has left nothing outdated on `drive`.
    pub fn is_settled(&self, drive: usize) -> bool {
        self.dram.newest().is_none() && self.flash.as_ref().is_some_and(|flash| flash.is_settled(drive))
    }
}
