//! The slot layout's reads and writes.

use std::io;
use std::sync::Arc;

use h2c_mem::list::NIL;
use h2c_mem::pool::Buf;

use super::background::{Recovery, Sweep};
use super::{Place, SlotId, Slots, ZoneId};
use crate::counters::{Counter, Counters};
use crate::store::drive::Drive;
use crate::store::flash::jobs::{Jobs, Lane};
use crate::store::flash::{FlashConfig, Source, Tier, WRITE_JOBS};
use crate::store::job::{Head, Job, Kind, Outcome};
use crate::store::layout::record_bytes;
use crate::store::log::notes::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Idle,
    Fetch,
    Sweep,
    Store,
    Wipe,
    Probe(ZoneId),
    Scan(SlotId),
}

/// What a ticket is being used for.
pub(super) struct Task {
    purpose: Purpose,
    /// The chunks being written, so that they still hit.
    held: Vec<Buf>,
    epoch: u64,
    /// The sweep cannot finish before this job does.
    pub blocks_sweep: bool,
}

/// The background work on one drive.
pub(super) struct Upkeep {
    pub wipes_in_flight: usize,
    pub recovery: Recovery,
    pub sweep: Sweep,
}

pub struct SlotTier {
    pub(super) jobs: Jobs,
    pub(super) slots: Slots,
    pub(super) upkeep: Vec<Upkeep>,
    pub(super) tasks: Vec<Task>,
    /// The slot that each ticket holds, apart from the tasks so that it is quick to search.
    ticket_slots: Vec<u32>,
}

impl SlotTier {
    pub fn new(config: FlashConfig, secret: u64, counters: Arc<Counters>) -> io::Result<Self> {
        let owned = |drive: &Drive| config.sharding.stripes_of(config.worker, drive.layout.stripes);
        let slots = Slots::new(config.drives.iter().map(|(drive, _)| (drive.clone(), owned(drive))), secret);
        let jobs = Jobs::new(config, WRITE_JOBS, counters)?;
        let upkeep = |(index, lane): (usize, &Lane)| Upkeep {
            wipes_in_flight: 0,
            recovery: Recovery::new(
                if lane.drive.blank { 0..0 } else { slots.zones_of(index) },
                jobs.config.queue_depth,
            ),
            sweep: Sweep::default(),
        };
        let task = |job: &Job| Task {
            purpose: Purpose::Idle,
            held: Vec::with_capacity(job.chunks.capacity()),
            epoch: 0,
            blocks_sweep: false,
        };
        Ok(Self {
            upkeep: jobs.lanes.iter().enumerate().map(upkeep).collect(),
            tasks: jobs.tickets.iter().filter_map(|ticket| ticket.job.as_deref()).map(task).collect(),
            ticket_slots: vec![NIL; jobs.tickets.len()],
            slots,
            jobs,
        })
    }

    #[inline]
    fn is_out(&self, slot: SlotId) -> bool {
        self.jobs.lanes[self.slots.drive_of(slot)].drive.fault().is_some()
    }

    fn slot_for(&mut self, public_hash: u64, bytes: usize) -> Result<SlotId, Counter> {
        let is_ready = |index: usize, lane: &Lane| {
            lane.drive.fault().is_none()
                && !lane.idle_writes.is_empty()
                && self.slots.is_scanned(index, public_hash)
        };
        let can_pay = |lane: &Lane| lane.can_pay(bytes);
        let mut ready =
            self.jobs.lanes.iter().enumerate().filter(|&(index, lane)| is_ready(index, lane)).peekable();
        ready.peek().ok_or(Counter::SsdWriteBusy)?;
        let is_full =
            |index: usize| self.jobs.lanes.len() > 1 && !self.slots.has_room(index, public_hash, bytes);
        let paying =
            ready.filter(|(_, lane)| can_pay(lane)).map(|(index, lane)| (is_full(index), lane.wear, index));
        let (must_evict, _, drive) =
            paying.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).ok_or(Counter::SsdWriteBudget)?;
        // A drive with room that is only behind with its writes is no reason to evict from another.
        let is_behind = |(index, lane): (usize, &Lane)| {
            lane.idle_writes.is_empty() && lane.drive.fault().is_none() && !is_full(index)
        };
        let must_wait = must_evict && self.jobs.lanes.iter().enumerate().any(is_behind);
        let present = self.slots.find(public_hash).filter(|&slot| {
            let index = self.slots.place(slot).drive;
            is_ready(index, &self.jobs.lanes[index]) && can_pay(&self.jobs.lanes[index])
        });
        let slot = present.and_then(|slot| self.slots.reuse(slot, public_hash, bytes));
        let slot =
            slot.or_else(|| if must_wait { None } else { self.slots.allocate(drive, public_hash, bytes) });
        self.jobs.counters.add(Counter::SsdEvictions, std::mem::take(&mut self.slots.evictions));
        slot.ok_or(Counter::SsdWriteBusy)
    }

    pub(super) fn issue(
        &mut self,
        id: u32,
        purpose: Purpose,
        held: Option<SlotId>,
        place: Place,
        len: u32,
    ) -> &mut Job {
        let task = &mut self.tasks[id as usize];
        (task.purpose, task.epoch) = (purpose, place.head.epoch);
        self.ticket_slots[id as usize] = held.map_or(NIL, |slot| slot.0);
        let kind = match purpose {
            Purpose::Store | Purpose::Wipe => Kind::Write,
            Purpose::Probe(_) | Purpose::Scan(_) => Kind::Scan,
            Purpose::Fetch | Purpose::Sweep | Purpose::Idle => Kind::Read,
        };
        self.jobs.issue(id, kind, place.offset, len, place.head)
    }

    fn finish_read(&mut self, job: &mut Job, slot: SlotId) -> Option<u64> {
        let identity = |head: Head| (head.generation, head.version, head.public_hash as u32);
        if job.outcome == Outcome::Done && identity(job.head) != identity(self.slots.place(slot).head) {
            job.outcome = Outcome::Corrupt;
        }
        if job.outcome == Outcome::Corrupt {
            self.jobs.counters.bump(Counter::SsdCorrupt);
        }
        // A slot discarded during the read holds Data that has been replaced.
        let usable = job.outcome == Outcome::Done && self.slots.is_live(slot);
        if !usable || self.jobs.has_erased(job) {
            self.slots.discard(slot);
        }
        self.slots.release(slot);
        if usable { self.jobs.deliver(job) } else { None }
    }
}

impl Tier for SlotTier {
    fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    fn jobs_mut(&mut self) -> &mut Jobs {
        &mut self.jobs
    }

    fn contains(&self, public_hash: u64) -> bool {
        self.slots.find(public_hash).is_some_and(|slot| !self.is_out(slot))
    }

    fn discard(&mut self, public_hash: u64) {
        if let Some(slot) = self.slots.find(public_hash) {
            self.slots.discard(slot);
        }
    }

    fn supersede_unscanned(&self, public_hash: u64) {
        for (index, upkeep) in self.upkeep.iter().enumerate() {
            if !upkeep.recovery.is_done && !self.slots.is_scanned(index, public_hash) {
                self.jobs.lanes[index].drive.superseded.insert(public_hash);
            }
        }
    }

    /// Also moves the segment to the head of its queue.
    fn fetch(&mut self, public_hash: u64, secret_hash: u64) -> Source {
        let Some(slot) = self.slots.find(public_hash) else { return Source::Absent };
        if self.is_out(slot) {
            return Source::Out;
        }
        let id = if self.slots.is_busy(slot) {
            self.ticket_slots.iter().position(|&held| held == slot.0).expect("a busy slot has a ticket")
                as u32
        } else {
            let place = self.slots.place(slot);
            let Some(id) = self.jobs.lanes[place.drive].take_read() else { return Source::Unreachable };
            self.slots.hold(slot);
            self.issue(id, Purpose::Fetch, Some(slot), place, place.head.slot_bytes);
            id
        };
        if self.tasks[id as usize].purpose == Purpose::Store {
            self.slots.touch(slot);
            return Source::Queued(id);
        }
        let is_first = self.jobs.tickets[id as usize].wanted.is_none();
        let source = self.jobs.wait_for(id, secret_hash);
        if is_first && matches!(source, Source::Reading(_)) {
            self.slots.touch(slot);
        }
        source
    }

    fn held(&self, number: u32) -> (&[Buf], usize, u64) {
        let task = &self.tasks[number as usize];
        (&task.held, self.jobs.tickets[number as usize].drive, task.epoch)
    }

    fn write_chunks(&mut self, public_hash: u64, chunks: &[&Buf]) -> Result<(), Counter> {
        let bytes = record_bytes(chunks.iter().map(|chunk| chunk.len()));
        let slot = self.slot_for(public_hash, bytes)?;
        let mut place = self.slots.place(slot);
        let lane = &mut self.jobs.lanes[place.drive];
        (place.head.public_hash, place.head.epoch) = (public_hash, lane.write_epoch);
        lane.add_wear(place.head.slot_bytes);
        // The record's own sectors are enough, but a full slot can join the next in one vectored write.
        let len = match (bytes as u32).next_multiple_of(lane.drive.layout.sector_bytes) {
            needed if needed < place.head.slot_bytes - place.head.slot_bytes / 16 => needed,
            _ => place.head.slot_bytes,
        };
        lane.pay(len);
        let id = lane.idle_writes.pop().expect("the drive was chosen for having one");
        self.jobs.hold(&mut self.tasks[id as usize].held, chunks);
        self.issue(id, Purpose::Store, Some(slot), place, len).chunks.extend(chunks.iter().copied().cloned());
        Ok(())
    }

    fn finish(&mut self, job: &mut Job) -> Option<u64> {
        self.jobs.note_health(job);
        let task = &mut self.tasks[job.ticket as usize];
        let slot = SlotId(std::mem::replace(&mut self.ticket_slots[job.ticket as usize], NIL));
        let succeeded = job.outcome == Outcome::Done;
        match task.purpose {
            Purpose::Store => {
                self.jobs.release(&mut task.held);
                if succeeded {
                    self.jobs.counters.bump(Counter::SsdWrites);
                    self.jobs.counters.add(Counter::SsdWriteBytes, job.len as usize);
                } else {
                    self.slots.discard(slot);
                }
                self.slots.release(slot);
            }
            Purpose::Wipe => {
                self.upkeep[usize::from(job.drive)].wipes_in_flight -= 1;
                if succeeded { self.slots.wiped(slot) } else { self.slots.release(slot) }
            }
            Purpose::Fetch | Purpose::Sweep => return self.finish_read(job, slot),
            Purpose::Probe(zone) => self.finish_probe(job, zone),
            Purpose::Scan(first) => self.finish_scan(job, first),
            Purpose::Idle => unreachable!("only issued jobs come back"),
        }
        None
    }

    fn recycle(&mut self, job: Box<Job>) {
        let task = &mut self.tasks[job.ticket as usize];
        task.purpose = Purpose::Idle;
        if std::mem::take(&mut task.blocks_sweep) {
            self.upkeep[usize::from(job.drive)].sweep.blockers -= 1;
        }
        self.jobs.recycle(job);
    }

    fn work(&mut self, stopping: bool, _keeps: &mut dyn FnMut(Key) -> bool) -> bool {
        let mut progressed = false;
        for drive in 0..self.upkeep.len() {
            if self.jobs.lanes[drive].drive.fault().is_none() {
                progressed |= self.work_on(drive, stopping);
            }
        }
        progressed
    }

    fn is_settled(&self, drive: usize) -> bool {
        !self.slots.has_stale(drive) && self.jobs.is_idle(drive)
    }

    fn stored_bytes(&self, bytes: usize, _name_bytes: usize) -> u64 {
        self.slots.slot_bytes(bytes).into()
    }

    fn record_limit(&self) -> u32 {
        self.slots.id_limit()
    }

    fn fetch_record(&mut self, number: u32) -> Source {
        let slot = SlotId(number);
        if !self.slots.is_live(slot) {
            return Source::Absent;
        }
        let place = self.slots.place(slot);
        let lane = &mut self.jobs.lanes[place.drive];
        let Some(id) = (!self.slots.is_busy(slot)).then(|| lane.take_read()).flatten() else {
            return Source::Unreachable;
        };
        self.slots.hold(slot);
        self.issue(id, Purpose::Fetch, Some(slot), place, place.head.slot_bytes);
        self.jobs.wait_for(id, 0)
    }

    fn has_room(&self, public_hash: u64, bytes: usize) -> bool {
        self.jobs.lanes.iter().enumerate().any(|(drive, lane)| {
            lane.drive.fault().is_none()
                && lane.has_credit_to_spare()
                && self.slots.has_room(drive, public_hash, bytes)
        })
    }

    fn segments(&self) -> usize {
        self.slots.len()
    }

    fn index_bytes(&self) -> usize {
        self.slots.memory_bytes()
    }
}
