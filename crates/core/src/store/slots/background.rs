//! The slot layout's work that no packet waits for: wiping outdated records, recovery after a start, and the sweep that
//! follows an erase. Each uses only part of a drive's jobs, so forwarding goes on beside it.

use std::ops::Range;

use super::tier::{Purpose, SlotTier};
use super::{Place, SlotId, ZoneId};
use crate::counters::Counter;
use crate::store::job::{Head, Job, MAX_SCAN_SLOTS, Outcome};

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

impl SlotTier {
    /// While `stopping`, only wipes. True if it did anything.
    pub(super) fn work_on(&mut self, drive: usize, stopping: bool) -> bool {
        if self.jobs.is_catching_up(drive) && !self.has_wipes(drive) {
            self.jobs.report_caught_up(drive);
        }
        self.wipe(drive)
            | match self.upkeep[drive].recovery.is_done {
                _ if stopping => false,
                true => self.sweep(drive),
                false => self.recover(drive),
            }
    }

    fn wipe(&mut self, drive: usize) -> bool {
        let mut issued = false;
        while self.slots.has_stale(drive) && self.upkeep[drive].wipes_in_flight < MAX_WIPES {
            let (lane, upkeep) = (&mut self.jobs.lanes[drive], &mut self.upkeep[drive]);
            let Some(id) = lane.idle_writes.pop() else { break };
            let (slot, len) =
                (self.slots.take_stale(drive).expect("checked above"), lane.drive.layout.sector_bytes);
            upkeep.wipes_in_flight += 1;
            lane.pay(len);
            self.issue(id, Purpose::Wipe, Some(slot), self.slots.place(slot), len);
            issued = true;
        }
        issued
    }

    fn has_wipes(&self, drive: usize) -> bool {
        self.slots.has_stale(drive) || self.upkeep[drive].wipes_in_flight > 0
    }

    fn recover(&mut self, drive: usize) -> bool {
        let layout = self.jobs.lanes[drive].drive.layout;
        let mut issued = false;
        while self.upkeep[drive].recovery.in_flight < self.jobs.config.queue_depth {
            let (lane, upkeep) = (&mut self.jobs.lanes[drive], &mut self.upkeep[drive]);
            let Some(&id) = lane.idle_reads.last() else { break };
            if let Some(first) = upkeep.recovery.cursors.pop() {
                let place = self.slots.place(first);
                let slot_bytes = place.head.slot_bytes;
                let block_bytes =
                    self.jobs.tickets[id as usize].job.iter().flat_map(|job| &job.block).map(|b| b.len());
                let fit = block_bytes.sum::<usize>() / slot_bytes as usize;
                let most = if slot_bytes <= RUN_SLOT_BYTES { fit.min(MAX_SCAN_SLOTS) } else { 1 };
                let mut run = std::iter::successors(Some(first), |&slot| self.slots.next_in_zone(slot));
                let count = run.by_ref().take(most).count() as u32;
                upkeep.recovery.cursors.extend(run.next());
                self.issue(
                    id,
                    Purpose::Scan(first),
                    None,
                    place,
                    (count - 1) * slot_bytes + layout.sector_bytes,
                );
            } else if let Some(zone) = upkeep.recovery.unprobed.next().map(ZoneId) {
                let head = Head { slot_bytes: layout.sector_bytes, ..Head::default() };
                let place = Place { drive, offset: self.slots.zone_place(zone).1, head };
                self.issue(id, Purpose::Probe(zone), None, place, layout.sector_bytes);
            } else {
                break;
            }
            self.jobs.lanes[drive].idle_reads.pop();
            self.upkeep[drive].recovery.in_flight += 1;
            issued = true;
        }
        let recovery = &self.upkeep[drive].recovery;
        if recovery.in_flight == 0
            && recovery.cursors.is_empty()
            && recovery.unprobed.is_empty()
            && !self.has_wipes(drive)
        {
            self.upkeep[drive].recovery.is_done = true;
            self.jobs.lanes[drive].drive.worker_recovered();
            return true;
        }
        issued
    }

    pub(super) fn finish_probe(&mut self, job: &Job, zone: ZoneId) {
        let first = self.slots.zone_probed(zone, scanned(job).next().expect("a scan covers a slot"));
        let recovery = &mut self.upkeep[usize::from(job.drive)].recovery;
        recovery.cursors.extend(first);
        recovery.in_flight -= 1;
    }

    pub(super) fn finish_scan(&mut self, job: &Job, first: SlotId) {
        let mut next = Some(first);
        let void_epoch = self.jobs.lanes[usize::from(job.drive)].erasures.void_epoch();
        let is_void = |head: &Head| head.chunks > 0 && head.epoch < void_epoch;
        for head in scanned(job) {
            // Wiped like an unreadable slot, so that it cannot pass for the twin of a good record on another drive.
            let head =
                head.and_then(|head| if head.as_ref().is_some_and(is_void) { Err(()) } else { Ok(head) });
            let slot = next.expect("a scan stays within its zone");
            self.jobs.counters.add(Counter::SsdRecovered, self.slots.slot_scanned(slot, head).into());
            next = self.slots.next_in_zone(slot);
        }
        self.upkeep[usize::from(job.drive)].recovery.in_flight -= 1;
    }

    /// Reads every live record. Finishing a read discards the record if it holds anything erased.
    fn sweep(&mut self, drive: usize) -> bool {
        let (lane, upkeep) = (&mut self.jobs.lanes[drive], &mut self.upkeep[drive]);
        match upkeep.sweep.running {
            None if upkeep.sweep.done_epoch < lane.write_epoch => {
                let first = (!lane.erasures.prefixes.is_empty()).then_some(0);
                upkeep.sweep.running = Some((lane.write_epoch, first));
                true
            }
            None => false,
            Some((epoch, Some(cursor))) => {
                let next = self.sweep_from(drive, cursor);
                self.upkeep[drive].sweep.running = Some((epoch, next));
                next != Some(cursor)
            }
            Some((epoch, None)) => {
                let finished = upkeep.sweep.blockers == 0 && !self.has_wipes(drive);
                if finished {
                    self.upkeep[drive].sweep = Sweep { done_epoch: epoch, ..Sweep::default() };
                    self.jobs.lanes[drive].drive.worker_swept(self.jobs.config.worker, epoch);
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
            let (lane, upkeep) = (&mut self.jobs.lanes[drive], &mut self.upkeep[drive]);
            if self.slots.is_busy(slot) || upkeep.sweep.blockers >= MAX_SWEEP_READS {
                return Some(slot.0);
            }
            let Some(id) = lane.idle_reads.pop() else { return Some(slot.0) };
            upkeep.sweep.blockers += 1;
            self.tasks[id as usize].blocks_sweep = true;
            self.slots.hold(slot);
            let place = self.slots.place(slot);
            self.issue(id, Purpose::Sweep, Some(slot), place, place.head.slot_bytes);
        }
        if end < self.slots.id_limit() {
            return Some(end);
        }
        // A write in flight may be replacing a record, or a whole zone, that the cursor never saw.
        for (ticket, task) in self.jobs.tickets.iter().zip(&mut self.tasks) {
            if ticket.drive == drive
                && ticket.job.is_none()
                && !std::mem::replace(&mut task.blocks_sweep, true)
            {
                self.upkeep[drive].sweep.blockers += 1;
            }
        }
        None
    }
}

/// The head of each slot that a scan covered, or an error for each if the read failed.
fn scanned(job: &Job) -> impl Iterator<Item = Result<Option<Head>, ()>> {
    let count = job.len.div_ceil(job.head.slot_bytes) as usize;
    (0..count).map(|index| if job.outcome == Outcome::Done { Ok(job.heads[index]) } else { Err(()) })
}
