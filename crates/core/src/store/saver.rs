//! Writes what is staying in DRAM to the log while the drives have time, so that a crash does not lose the most
//! popular content.

use h2c_mem::region::reserved;
use h2c_mem::time::Time;

use super::eviction::View;
use super::prefix_index::Medium;
use super::tiers::candidate;
use super::{MapId, Store};
use crate::admission::SsdView;
use crate::counters::Counter;

/// A pass over DRAM starts at most this often, and a segment is written at the second that finds it unsaved. By then
/// its chunks have mostly arrived.
const PASS_MS: u64 = 1000;
/// However small, a segment uses about this much of a region, whose summary has only so much room for names.
const LEAST_LOG_BYTES: usize = 2048;
const TURNOVER_STEPS: u16 = 8;
const STEP_MAPS: u32 = 64;
/// Limits the work that passes take from forwarding.
const MAPS_PER_TICK: u32 = 4096;

/// What the passes have seen of the segment in one map.
#[derive(Clone, Copy, Default)]
struct Seen {
    tag: u16,
    /// The saver's `turnover` when it was first seen.
    since: u16,
    /// Each one doubles the wait for the next, so that Data that keeps changing does not wear the drive.
    writes: u8,
    passes_unsaved: u8,
}

pub struct Saver {
    seen: Vec<Seen>,
    /// The next map of the pass that is under way.
    cursor: Option<u32>,
    next_pass: Time,
    allowance: u32,
    /// How often DRAM's content has been replaced, in [`TURNOVER_STEPS`] for each time. It wraps.
    turnover: u16,
    /// The evictions that are not in `turnover` yet, and all of them as of the last pass.
    uncounted_evictions: u64,
    evictions: u64,
    /// There was none between the last two passes.
    is_quiet: bool,
}

impl Saver {
    pub fn new(max_segments: usize) -> Self {
        Self {
            seen: reserved(max_segments + 1, false),
            cursor: None,
            next_pass: Time(0),
            allowance: 0,
            turnover: 0,
            uncounted_evictions: 0,
            evictions: 0,
            is_quiet: false,
        }
    }

    /// `evictions` is the count so far, and `segments` are in DRAM now.
    pub fn tick(&mut self, now: Time, evictions: u64, segments: usize) {
        self.allowance = MAPS_PER_TICK;
        if self.cursor.is_none() && now >= self.next_pass {
            (self.cursor, self.next_pass) = (Some(0), now.after_ms(PASS_MS));
            let new = evictions - std::mem::replace(&mut self.evictions, evictions);
            let (uncounted, per_step) =
                (self.uncounted_evictions + new, segments as u64 / u64::from(TURNOVER_STEPS) + 1);
            // One pass adds no more than it takes to count as staying, so that this wraps seldom.
            let steps = (uncounted / per_step).min((2 * TURNOVER_STEPS + 1).into());
            (self.turnover, self.uncounted_evictions) =
                (self.turnover.wrapping_add(steps as u16), uncounted % per_step);
            self.is_quiet = new == 0;
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.cursor.is_some()
    }
}

impl Store {
    /// One step of a pass. True if it did anything.
    #[inline]
    pub(super) fn save_hot(&mut self) -> bool {
        let Some(Saver { cursor: Some(cursor), allowance: 1.., .. }) = self.saver else { return false };
        !self.stopping && self.erase.is_none() && self.save_from(cursor)
    }

    fn save_from(&mut self, cursor: u32) -> bool {
        let end = self.dram.id_limit().min(cursor + STEP_MAPS);
        let mut next = cursor;
        while next < end && self.flash.as_ref().is_some_and(|flash| flash.has_time()) {
            self.save(MapId(next));
            next += 1;
        }
        let saver = self.saver.as_mut().expect("a pass is under way");
        saver.allowance = saver.allowance.saturating_sub(STEP_MAPS.min(next - cursor));
        saver.cursor = Some(next).filter(|&next| next < self.dram.id_limit());
        next > cursor
    }

    fn save(&mut self, id: MapId) {
        let (Some(saver), Some(flash)) = (&mut self.saver, &mut self.flash) else { return };
        if saver.seen.len() == id.0 as usize {
            saver.seen.push(Seen::default());
        }
        let (seen, tag) = (&mut saver.seen[id.0 as usize], (self.dram.hash(id) >> 48) as u16);
        if seen.tag != tag {
            *seen = Seen { tag, since: saver.turnover, ..Seen::default() };
        }
        let map = self.dram.map(id);
        let (dirty, may_write) = (map.dirty, map.merged && !map.is_front);
        // If DRAM is nearly as large as the log, putting back what the log reclaims would never end.
        let restores = (self.dram.bytes().max(self.dram.segments() * LEAST_LOG_BYTES) as u64)
            < flash.jobs().capacity_bytes() / 2;
        if self.dram.chunks(id).next().is_none() || !may_write || !(dirty || restores) {
            return;
        }
        let is_staying = saver.is_quiet || saver.turnover.wrapping_sub(seen.since) > 2 * TURNOVER_STEPS;
        let view = View::new(&self.dram, id, flash);
        if !self.rules.would_admit(&candidate(&self.dram, id, &view, is_staying))
            || (!dirty && view.has_copy())
        {
            return;
        }
        let public_hash = view.public_hash();
        seen.passes_unsaved = seen.passes_unsaved.saturating_add(1);
        if seen.passes_unsaved > 1 << seen.writes && flash.write(public_hash, self.dram.chunks(id)).is_ok() {
            *seen = Seen { writes: (seen.writes + 1).min(7), passes_unsaved: 0, ..*seen };
            self.dram.map(id).dirty = false;
            self.counters.bump(Counter::SsdSaved);
            self.index_segment(id, Medium::Ssd);
        }
    }
}
