//! SSD work that no packet waits for: wiping outdated records, recovery after a start, and the sweep that
//! follows an erase. Each uses only part of a drive's jobs, so forwarding goes on beside it.

use std::ops::Range;
use std::sync::Arc;

use super::{Flash, Purpose};
use crate::counters::Counter;
use crate::store::drive::Erasures;
use crate::store::job::{Head, Job, MAX_SCAN_SLOTS, Outcome};
use crate::store::slots::{Place, SlotId, ZoneId};

const MAX_WIPES: usize = 32;
const MAX_SWEEP_READS: usize = 4;
/// How many slots the sweep looks at in one step.
const SWEEP_STEP: usize = 256;
/// Slots up to this size are scanned in runs. For larger ones, one sector each is less work.
const RUN_SLOT_BYTES: u32 = 12 << 10;

pub struct Recovery {
    unprobed: Range<u32>,
    /// The next slot to scan in each zone that has been probed.
    cursors: Vec<SlotId>,
    in_flight: usize,
    /// Every zone is scanned, and the outdated records among them are wiped.
    pub is_done: bool,
}

impl Recovery {
    pub fn new(zones: Range<u32>, queue_depth: usize) -> Self {
        Self { unprobed: zones, cursors: Vec::with_capacity(queue_depth + 1), in_flight: 0, is_done: false }
    }
}

#[derive(Default)]
pub struct Sweep {
    /// The epoch being swept for, and the next slot to look at. No cursor once it has passed the last.
    running: Option<(u64, Option<u32>)>,
    done_epoch: u64,
    /// Jobs in flight that must finish before the sweep does.
    pub blockers: usize,
}

impl Flash {
    /// Issues what background work there is room for. While `stopping`, only wipes. True if it did any.
    pub fn work(&mut self, stopping: bool) -> bool {
        let mut progressed = false;
        for drive in 0..self.lanes.len() {
            if self.lanes[drive].drive.fault().is_none() {
                self.follow_return(drive);
                progressed |= self.wipe(drive);
                if !stopping {
                    progressed |= if self.lanes[drive].recovery.is_done {
                        self.sweep(drive)
                    } else {
                        self.recover(drive)
                    };
                }
            }
        }
        progressed
    }

    /// From now on, reads leave out what has been erased.
    pub fn set_erasures(&mut self, erasures: &[Arc<Erasures>]) {
        self.lanes.iter_mut().zip(erasures).for_each(|(lane, erasures)| lane.erasures = erasures.clone());
    }

    /// DRAM holds nothing erased any more, so new records are exempt and the sweep can start.
    pub fn advance_epoch(&mut self) {
        for lane in &mut self.lanes {
            lane.write_epoch = lane.erasures.epoch;
        }
    }

    fn wipe(&mut self, drive: usize) -> bool {
        let mut issued = false;
        while self.slots.has_stale(drive) && self.lanes[drive].wipes_in_flight < MAX_WIPES {
            let lane = &mut self.lanes[drive];
            let Some(id) = lane.idle_writes.pop() else { break };
            let (slot, len) =
                (self.slots.take_stale(drive).expect("checked above"), lane.drive.layout.sector_bytes);
            lane.wipes_in_flight += 1;
            if let Some(budget) = &mut lane.budget {
                budget.spend(len);
            }
            self.issue(id, Purpose::Wipe, Some(slot), self.slots.place(slot), len);
            issued = true;
        }
        issued
    }

    pub(super) fn has_wipes(&self, drive: usize) -> bool {
        self.slots.has_stale(drive) || self.lanes[drive].wipes_in_flight > 0
    }

    fn recover(&mut self, drive: usize) -> bool {
        let layout = self.lanes[drive].drive.layout;
        let mut issued = false;
        while self.lanes[drive].recovery.in_flight < self.config.queue_depth {
            let lane = &mut self.lanes[drive];
            let Some(&id) = lane.idle_reads.last() else { break };
            if let Some(first) = lane.recovery.cursors.pop() {
                let place = self.slots.place(first);
                let slot_bytes = place.head.slot_bytes;
                let block_bytes =
                    self.tickets[id as usize].job.iter().flat_map(|job| &job.block).map(|b| b.len());
                let fit = block_bytes.sum::<usize>() / slot_bytes as usize;
                let most = if slot_bytes <= RUN_SLOT_BYTES { fit.min(MAX_SCAN_SLOTS) } else { 1 };
                let mut run = std::iter::successors(Some(first), |&slot| self.slots.next_in_zone(slot));
                let count = run.by_ref().take(most).count() as u32;
                lane.recovery.cursors.extend(run.next());
                self.issue(
                    id,
                    Purpose::Scan(first),
                    None,
                    place,
                    (count - 1) * slot_bytes + layout.sector_bytes,
                );
            } else if let Some(zone) = lane.recovery.unprobed.next().map(ZoneId) {
                let head = Head { slot_bytes: layout.sector_bytes, ..Head::default() };
                let place = Place { drive, offset: self.slots.zone_place(zone).1, head };
                self.issue(id, Purpose::Probe(zone), None, place, layout.sector_bytes);
            } else {
                break;
            }
            self.lanes[drive].idle_reads.pop();
            self.lanes[drive].recovery.in_flight += 1;
            issued = true;
        }
        let recovery = &self.lanes[drive].recovery;
        if recovery.in_flight == 0
            && recovery.cursors.is_empty()
            && recovery.unprobed.is_empty()
            && !self.has_wipes(drive)
        {
            self.lanes[drive].recovery.is_done = true;
            self.lanes[drive].drive.worker_recovered();
            return true;
        }
        issued
    }

    pub(super) fn finish_probe(&mut self, job: &Job, zone: ZoneId) {
        let first = self.slots.zone_probed(zone, scanned(job).next().expect("a scan covers a slot"));
        let recovery = &mut self.lanes[usize::from(job.drive)].recovery;
        recovery.cursors.extend(first);
        recovery.in_flight -= 1;
    }

    pub(super) fn finish_scan(&mut self, job: &Job, first: SlotId) {
        let mut next = Some(first);
        let void_epoch = self.lanes[usize::from(job.drive)].erasures.void_epoch();
        let is_void = |head: &Head| head.chunks > 0 && head.epoch < void_epoch;
        for head in scanned(job) {
            // Wiped like an unreadable slot, so that it cannot pass for the twin of a good record on another drive.
            let head =
                head.and_then(|head| if head.as_ref().is_some_and(is_void) { Err(()) } else { Ok(head) });
            let slot = next.expect("a scan stays within its zone");
            self.counters.add(Counter::SsdRecovered, self.slots.slot_scanned(slot, head).into());
            next = self.slots.next_in_zone(slot);
        }
        self.lanes[usize::from(job.drive)].recovery.in_flight -= 1;
    }

    /// Reads every live record. Finishing a read discards the record if it holds anything erased.
    fn sweep(&mut self, drive: usize) -> bool {
        let lane = &mut self.lanes[drive];
        match lane.sweep.running {
            None if lane.sweep.done_epoch < lane.write_epoch => {
                let first = (!lane.erasures.prefixes.is_empty()).then_some(0);
                lane.sweep.running = Some((lane.write_epoch, first));
                true
            }
            None => false,
            Some((epoch, Some(cursor))) => {
                let next = self.sweep_from(drive, cursor);
                self.lanes[drive].sweep.running = Some((epoch, next));
                next != Some(cursor)
            }
            Some((epoch, None)) => {
                let finished = lane.sweep.blockers == 0 && !self.has_wipes(drive);
                if finished {
                    self.lanes[drive].sweep = Sweep { done_epoch: epoch, ..Sweep::default() };
                    self.lanes[drive].drive.worker_swept(self.config.worker, epoch);
                }
                finished
            }
        }
    }

    fn sweep_from(&mut self, drive: usize, cursor: u32) -> Option<u32> {
        let end = self.slots.id_limit().min(cursor + SWEEP_STEP as u32);
        for slot in (cursor..end).map(SlotId) {
            if !self.slots.is_live(slot) || self.slots.place(slot).drive != drive {
                continue;
            }
            let lane = &mut self.lanes[drive];
            if self.slots.is_busy(slot) || lane.sweep.blockers >= MAX_SWEEP_READS {
                return Some(slot.0);
            }
            let Some(id) = lane.idle_reads.pop() else { return Some(slot.0) };
            lane.sweep.blockers += 1;
            self.tickets[id as usize].blocks_sweep = true;
            self.slots.hold(slot);
            let place = self.slots.place(slot);
            self.issue(id, Purpose::Sweep, Some(slot), place, place.head.slot_bytes);
        }
        if end < self.slots.id_limit() {
            return Some(end);
        }
        // A write in flight may be replacing a record, or a whole zone, that the cursor never saw.
        for ticket in self.tickets.iter_mut().filter(|ticket| ticket.drive == drive && ticket.job.is_none()) {
            self.lanes[drive].sweep.blockers +=
                usize::from(!std::mem::replace(&mut ticket.blocks_sweep, true));
        }
        None
    }
}

/// The head of each slot that a scan covered, or an error for each if the read failed.
fn scanned(job: &Job) -> impl Iterator<Item = Result<Option<Head>, ()>> {
    let count = job.len.div_ceil(job.head.slot_bytes) as usize;
    (0..count).map(|index| if job.outcome == Outcome::Done { Ok(job.heads[index]) } else { Err(()) })
}
