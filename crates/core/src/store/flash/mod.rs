//! A worker's SSD tier: it turns reads, writes and wipes into jobs for the I/O role, and takes them back.
//!
//! It never waits. When a drive falls behind, writes are dropped once their backlog is full, and reads become
//! misses once theirs is.

mod background;
mod budget;
mod health;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use h2c_mem::list::NIL;
use h2c_mem::pool::Buf;
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::segment::Sharding;

use self::background::{Recovery, Sweep};
use self::budget::Budget;
use self::health::Health;
use super::drive::{Drive, Erasures};
use super::job::{Block, Head, Job, Kind, Outcome};
use super::layout::record_bytes;
use super::slots::{Place, SlotId, Slots, ZoneId};
use crate::counters::{Counter, Counters};

/// The buffers that evicted segments may hold while they wait for their write.
pub const WRITE_BACKLOG_BYTES: usize = 8 << 20;
const WRITE_JOBS: usize = 256;
/// A read that takes longer lets its Interests go upstream.
const READ_PATIENCE_MS: u64 = 1000;

/// Names a job from when it is issued until it comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TicketId(pub u32);

#[derive(Clone)]
pub struct FlashConfig {
    pub worker: usize,
    pub sharding: Sharding,
    pub drives: Vec<(Arc<Drive>, Arc<Erasures>)>,
    pub queue_depth: usize,
    /// For each drive, over all workers.
    pub write_bytes_per_day: Option<u64>,
    pub stall_timeout_ms: u64,
    /// The size of a log's writes.
    pub write_bytes: usize,
    /// The wall clock when the router's own read zero.
    pub unix_ms_at_zero: u64,
    pub on_object: Option<OnObject>,
}

/// Called as a log is recovered, oldest first, with the name of a chunk of each object and when that goes stale.
pub type OnObject = Arc<dyn Fn(&[u8], Time) + Send + Sync>;

impl FlashConfig {
    /// One worker's jobs for one drive: the most that its rings must hold.
    pub fn jobs_per_drive(queue_depth: usize) -> usize {
        Self::read_jobs(queue_depth) + WRITE_JOBS
    }

    /// The most memory that one drive's reads and writes in flight take.
    pub fn buffer_bytes(queue_depth: usize, workers: usize, segment_chunks: u32) -> usize {
        let record = record_bytes(std::iter::repeat_n(MAX_PACKET_BYTES, segment_chunks as usize));
        (workers * Self::read_jobs(queue_depth) + queue_depth) * (record + record / 32).next_multiple_of(4096)
    }

    fn read_jobs(queue_depth: usize) -> usize {
        (4 * queue_depth).max(64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    Idle,
    Fetch,
    Sweep,
    Store,
    Wipe,
    Probe(ZoneId),
    Scan(SlotId),
}

struct Ticket {
    /// Present while the ticket is idle.
    job: Option<Box<Job>>,
    drive: usize,
    purpose: Purpose,
    /// The secret hash of the segment that Interests are waiting for.
    wanted: Option<u64>,
    /// The chunks being written, so that they still hit.
    held: Vec<Buf>,
    epoch: u64,
    age_ms: u64,
    /// The drive's returns when the job was issued.
    returns: u64,
    /// The sweep cannot finish before this job does.
    blocks_sweep: bool,
}

/// This worker's traffic with one drive.
struct Lane {
    drive: Arc<Drive>,
    erasures: Arc<Erasures>,
    /// The epoch that new records carry. It lags while an erase is still clearing DRAM.
    write_epoch: u64,
    idle_reads: Vec<u32>,
    idle_writes: Vec<u32>,
    /// Bytes written as a share of the drive's size. Among drives with room, or else all, the lowest takes the next write.
    wear: f64,
    budget: Option<Budget>,
    health: Health,
    wipes_in_flight: usize,
    is_slow: bool,
    recovery: Recovery,
    sweep: Sweep,
}

/// Where a segment can be had.
pub enum Source {
    Absent,
    /// Its chunks are still in memory, waiting to be written.
    Queued(TicketId),
    Reading(TicketId),
    /// It is on a drive that has no room for another read.
    Unreachable,
    /// It is on a drive that is out, and may come back.
    Out,
}

pub struct Flash {
    slots: Slots,
    lanes: Vec<Lane>,
    tickets: Vec<Ticket>,
    /// The slot that each ticket holds, apart from the tickets so that it is quick to search.
    ticket_slots: Vec<u32>,
    outbox: VecDeque<Box<Job>>,
    jobs_out: usize,
    backlog_bytes: usize,
    config: FlashConfig,
    last_tick: Time,
    counters: Arc<Counters>,
}

impl Flash {
    pub fn new(config: FlashConfig, secret: u64, counters: Arc<Counters>) -> io::Result<Self> {
        let owned = |drive: &Drive| config.sharding.stripes_of(config.worker, drive.layout.stripes);
        let slots = Slots::new(config.drives.iter().map(|(drive, _)| (drive.clone(), owned(drive))), secret);
        let (mut lanes, mut tickets) = (Vec::new(), Vec::new());
        for (index, (drive, erasures)) in config.drives.iter().enumerate() {
            let (layout, reads) = (drive.layout, FlashConfig::read_jobs(config.queue_depth));
            let first = tickets.len() as u32;
            for number in 0..reads + WRITE_JOBS {
                let block =
                    (number < reads).then(|| Block::new(layout.max_slot_bytes(), Commit::OnUse, false));
                let mut job = Job::new(layout.segment_chunks, block.transpose()?);
                (job.worker, job.drive, job.ticket) =
                    (config.worker as u16, index as u16, tickets.len() as u32);
                tickets.push(Ticket {
                    held: Vec::with_capacity(job.chunks.capacity()),
                    job: Some(job),
                    drive: index,
                    purpose: Purpose::Idle,
                    wanted: None,
                    epoch: 0,
                    age_ms: 0,
                    returns: 0,
                    blocks_sweep: false,
                });
            }
            let share = owned(drive).len() as f64 / f64::from(layout.stripes);
            lanes.push(Lane {
                drive: drive.clone(),
                erasures: erasures.clone(),
                write_epoch: erasures.epoch,
                idle_reads: (first..first + reads as u32).rev().collect(),
                idle_writes: (first + reads as u32..tickets.len() as u32).rev().collect(),
                wear: 0.0,
                budget: config.write_bytes_per_day.map(|bytes| Budget::new(bytes as f64 * share, &layout)),
                health: Health::default(),
                wipes_in_flight: 0,
                is_slow: false,
                recovery: Recovery::new(
                    if drive.blank { 0..0 } else { slots.zones_of(index) },
                    config.queue_depth,
                ),
                sweep: Sweep::default(),
            });
        }
        Ok(Self {
            slots,
            lanes,
            ticket_slots: vec![NIL; tickets.len()],
            outbox: VecDeque::with_capacity(tickets.len()),
            tickets,
            jobs_out: 0,
            backlog_bytes: 0,
            config,
            last_tick: Time(0),
            counters,
        })
    }

    pub fn ticket_count(&self) -> usize {
        self.tickets.len()
    }

    #[inline]
    pub fn next_job(&mut self) -> Option<Box<Job>> {
        self.outbox.pop_front()
    }

    pub fn contains(&self, public_hash: u64) -> bool {
        self.slots.find(public_hash).is_some_and(|slot| !self.is_out(slot))
    }

    #[inline]
    fn is_out(&self, slot: SlotId) -> bool {
        self.lanes[self.slots.drive_of(slot)].drive.fault().is_some()
    }

    pub fn discard(&mut self, public_hash: u64) {
        if let Some(slot) = self.slots.find(public_hash) {
            self.slots.discard(slot);
        }
    }

    /// Notes that Data has arrived for a segment, which outdates any copy that recovery has yet to find.
    #[inline]
    pub fn supersede_unscanned(&self, public_hash: u64) {
        for (index, lane) in self.lanes.iter().enumerate() {
            if !lane.recovery.is_done && !self.slots.is_scanned(index, public_hash) {
                lane.drive.superseded.insert(public_hash);
            }
        }
    }

    /// Starts to bring a segment back, unless that is under way, and moves it to the head of its queue.
    pub fn fetch(&mut self, public_hash: u64, secret_hash: u64) -> Source {
        let Some(slot) = self.slots.find(public_hash) else { return Source::Absent };
        if self.is_out(slot) {
            return Source::Out;
        }
        let id = if self.slots.is_busy(slot) {
            self.ticket_slots.iter().position(|&held| held == slot.0).expect("a busy slot has a ticket")
                as u32
        } else {
            let place = self.slots.place(slot);
            let lane = &mut self.lanes[place.drive];
            let Some(id) = (!lane.is_slow).then(|| lane.idle_reads.pop()).flatten() else {
                return Source::Unreachable;
            };
            self.slots.hold(slot);
            self.issue(id, Purpose::Fetch, Some(slot), place, place.head.slot_bytes);
            id
        };
        let ticket = &mut self.tickets[id as usize];
        if ticket.purpose == Purpose::Store {
            self.slots.touch(slot);
            return Source::Queued(TicketId(id));
        }
        if ticket.age_ms >= READ_PATIENCE_MS {
            return Source::Unreachable;
        }
        if ticket.wanted.is_none() {
            ticket.wanted = Some(secret_hash);
            self.slots.touch(slot);
        }
        Source::Reading(TicketId(id))
    }

    /// The chunks of a queued write that have not been erased since.
    pub fn queued(&self, id: TicketId) -> impl Iterator<Item = &Buf> {
        let ticket = &self.tickets[id.0 as usize];
        let erasures = &self.lanes[ticket.drive].erasures;
        ticket.held.iter().filter(|chunk| !erasures.covers(chunk.name(), ticket.epoch))
    }

    /// Whether a chunk that `job` read has been erased since it was written.
    pub fn is_erased(&self, job: &Job, name: &[u8]) -> bool {
        self.lanes[usize::from(job.drive)].erasures.covers(name, job.head.epoch)
    }

    /// Queues a segment for writing, or gives the reason why not.
    pub fn write<'a>(
        &mut self,
        public_hash: u64,
        chunks: impl Iterator<Item = &'a Buf> + Clone,
    ) -> Result<(), Counter> {
        let bytes = record_bytes(chunks.clone().map(|chunk| chunk.len()));
        let footprint: usize = chunks.clone().map(Buf::footprint).sum();
        if self.backlog_bytes + footprint > WRITE_BACKLOG_BYTES {
            return Err(Counter::SsdWriteBusy);
        }
        let slot = self.slot_for(public_hash, bytes)?;
        let mut place = self.slots.place(slot);
        let lane = &mut self.lanes[place.drive];
        (place.head.public_hash, place.head.epoch) = (public_hash, lane.write_epoch);
        lane.wear += f64::from(place.head.slot_bytes) / lane.drive.layout.data_bytes() as f64;
        // The record's own sectors are enough, but a full slot can join the next in one vectored write.
        let len = match (bytes as u32).next_multiple_of(lane.drive.layout.sector_bytes) {
            needed if needed < place.head.slot_bytes - place.head.slot_bytes / 16 => needed,
            _ => place.head.slot_bytes,
        };
        if let Some(budget) = &mut lane.budget {
            budget.spend(len);
        }
        let id = lane.idle_writes.pop().expect("the drive was chosen for having one");
        self.backlog_bytes += footprint;
        self.tickets[id as usize].held.extend(chunks.clone().cloned());
        self.issue(id, Purpose::Store, Some(slot), place, len).chunks.extend(chunks.cloned());
        Ok(())
    }

    fn slot_for(&mut self, public_hash: u64, bytes: usize) -> Result<SlotId, Counter> {
        let is_ready = |index: usize, lane: &Lane| {
            lane.drive.fault().is_none()
                && !lane.idle_writes.is_empty()
                && self.slots.is_scanned(index, public_hash)
        };
        let can_pay = |lane: &Lane| lane.budget.as_ref().is_none_or(|budget| budget.allows(bytes));
        let mut ready =
            self.lanes.iter().enumerate().filter(|&(index, lane)| is_ready(index, lane)).peekable();
        ready.peek().ok_or(Counter::SsdWriteBusy)?;
        let is_full = |index: usize| self.lanes.len() > 1 && !self.slots.has_room(index, public_hash, bytes);
        let paying =
            ready.filter(|(_, lane)| can_pay(lane)).map(|(index, lane)| (is_full(index), lane.wear, index));
        let (must_evict, _, drive) =
            paying.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).ok_or(Counter::SsdWriteBudget)?;
        // A drive with room that is only behind with its writes is no reason to evict from another.
        let is_behind = |(index, lane): (usize, &Lane)| {
            lane.idle_writes.is_empty() && lane.drive.fault().is_none() && !is_full(index)
        };
        let must_wait = must_evict && self.lanes.iter().enumerate().any(is_behind);
        let present = self.slots.find(public_hash).filter(|&slot| {
            let index = self.slots.place(slot).drive;
            is_ready(index, &self.lanes[index]) && can_pay(&self.lanes[index])
        });
        let slot = present.and_then(|slot| self.slots.reuse(slot, public_hash, bytes));
        let slot =
            slot.or_else(|| if must_wait { None } else { self.slots.allocate(drive, public_hash, bytes) });
        self.counters.add(Counter::SsdEvictions, std::mem::take(&mut self.slots.evictions));
        slot.ok_or(Counter::SsdWriteBusy)
    }

    fn issue(&mut self, id: u32, purpose: Purpose, held: Option<SlotId>, place: Place, len: u32) -> &mut Job {
        let ticket = &mut self.tickets[id as usize];
        let mut job = ticket.job.take().expect("an idle ticket has its job");
        (ticket.purpose, ticket.wanted, ticket.epoch, ticket.age_ms) = (purpose, None, place.head.epoch, 0);
        ticket.returns = self.lanes[ticket.drive].drive.returns();
        self.ticket_slots[id as usize] = held.map_or(NIL, |slot| slot.0);
        job.kind = match purpose {
            Purpose::Store | Purpose::Wipe => Kind::Write,
            Purpose::Probe(_) | Purpose::Scan(_) => Kind::Scan,
            Purpose::Fetch | Purpose::Sweep | Purpose::Idle => Kind::Read,
        };
        (job.offset, job.len, job.head, job.outcome) = (place.offset, len, place.head, Outcome::Done);
        self.jobs_out += 1;
        self.outbox.push_back(job);
        self.outbox.back_mut().expect("just pushed")
    }

    /// Takes in a finished job. If it read a segment that Interests want, returns that segment's secret hash,
    /// and the job's chunks are good until [`Self::recycle`].
    pub fn finish(&mut self, job: &mut Job) -> Option<u64> {
        self.note_health(job);
        let ticket = &mut self.tickets[job.ticket as usize];
        let slot = SlotId(std::mem::replace(&mut self.ticket_slots[job.ticket as usize], NIL));
        let (wanted, succeeded) = (ticket.wanted, job.outcome == Outcome::Done);
        match ticket.purpose {
            Purpose::Store => {
                self.backlog_bytes -= ticket.held.drain(..).map(|chunk| chunk.footprint()).sum::<usize>();
                if succeeded {
                    self.counters.bump(Counter::SsdWrites);
                    self.counters.add(Counter::SsdWriteBytes, job.len as usize);
                } else {
                    self.slots.discard(slot);
                }
                self.slots.release(slot);
            }
            Purpose::Wipe => {
                self.lanes[usize::from(job.drive)].wipes_in_flight -= 1;
                if succeeded { self.slots.wiped(slot) } else { self.slots.release(slot) }
            }
            Purpose::Fetch | Purpose::Sweep => return self.finish_read(job, slot, wanted),
            Purpose::Probe(zone) => self.finish_probe(job, zone),
            Purpose::Scan(first) => self.finish_scan(job, first),
            Purpose::Idle => unreachable!("only issued jobs come back"),
        }
        None
    }

    fn finish_read(&mut self, job: &mut Job, slot: SlotId, wanted: Option<u64>) -> Option<u64> {
        let identity = |head: Head| (head.generation, head.version, head.public_hash as u32);
        if job.outcome == Outcome::Done && identity(job.head) != identity(self.slots.place(slot).head) {
            job.outcome = Outcome::Corrupt;
        }
        if job.outcome == Outcome::Corrupt {
            self.counters.bump(Counter::SsdCorrupt);
        }
        // A slot discarded during the read holds Data that has been replaced.
        let usable = job.outcome == Outcome::Done && self.slots.is_live(slot);
        if !usable || job.packets().any(|(packet, label)| self.is_erased(job, label.name.of(packet))) {
            self.slots.discard(slot);
        }
        self.slots.release(slot);
        let wanted = wanted.filter(|_| usable)?;
        self.counters.bump(Counter::SsdReads);
        self.counters.add(Counter::SsdReadBytes, job.len as usize);
        Some(wanted)
    }

    pub fn recycle(&mut self, mut job: Box<Job>) {
        job.chunks.clear();
        let lane = &mut self.lanes[usize::from(job.drive)];
        if job.kind == Kind::Write { &mut lane.idle_writes } else { &mut lane.idle_reads }.push(job.ticket);
        let ticket = &mut self.tickets[job.ticket as usize];
        if std::mem::take(&mut ticket.blocks_sweep) {
            lane.sweep.blockers -= 1;
        }
        (ticket.purpose, ticket.job) = (Purpose::Idle, Some(job));
        self.jobs_out -= 1;
    }

    pub fn publish_gauges(&self) {
        self.counters.set(Counter::SsdSegments, self.slots.len());
        self.counters.set(Counter::SsdIndexBytes, self.slots.memory_bytes());
        self.counters.set(Counter::SsdJobs, self.jobs_out);
    }

    /// The room that a segment takes on a drive.
    pub fn slot_bytes<'a>(&self, chunks: impl Iterator<Item = &'a Buf>) -> u64 {
        self.slots.slot_bytes(record_bytes(chunks.map(|chunk| chunk.len()))).into()
    }

    /// This worker's share of the drives in use.
    pub fn capacity_bytes(&self) -> u64 {
        let share = |(index, lane): (usize, &Lane)| {
            self.slots.zones_of(index).len() as u64 * u64::from(lane.drive.layout.zone_bytes)
        };
        self.lanes.iter().enumerate().filter(|(_, lane)| lane.drive.fault().is_none()).map(share).sum()
    }

    pub fn has_jobs_out(&self) -> bool {
        self.jobs_out > 0
    }

    /// Whether `drive` has no job in flight and no wipe to come.
    pub fn is_settled(&self, drive: usize) -> bool {
        !self.slots.has_stale(drive)
            && self.tickets.iter().all(|ticket| ticket.drive != drive || ticket.job.is_some())
    }

    /// Whether every drive still in use is settled.
    pub fn is_quiet(&self) -> bool {
        (0..self.lanes.len()).all(|drive| self.lanes[drive].drive.fault().is_some() || self.is_settled(drive))
    }
}
