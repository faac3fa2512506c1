//! What both layouts keep of a worker's traffic with its drives: the jobs, and each drive's wear and health.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use h2c_mem::pool::Buf;
use h2c_mem::region::Commit;
use h2c_mem::time::Time;

use super::budget::Budget;
use super::health::Health;
use super::{FlashConfig, Source, TicketId};
use crate::counters::{Counter, Counters};
use crate::store::drive::{Drive, Erasures};
use crate::store::job::{Block, Head, Job, Kind, Outcome};

/// A read that takes longer lets its Interests go upstream.
pub(super) const READ_PATIENCE_MS: u64 = 1000;

pub struct Ticket {
    /// Present while the ticket is idle.
    pub job: Option<Box<Job>>,
    pub drive: usize,
    /// The secret hash of the segment that Interests are waiting for.
    pub wanted: Option<u64>,
    /// The record that it reads is to be written again.
    pub is_kept: bool,
    pub(super) age_ms: u64,
    /// The drive's returns when the job was issued.
    pub(super) returns: u64,
}

/// This worker's traffic with one drive.
pub struct Lane {
    pub drive: Arc<Drive>,
    pub erasures: Arc<Erasures>,
    /// The epoch that new records carry. It lags while an erase is still clearing DRAM.
    pub write_epoch: u64,
    pub idle_reads: Vec<u32>,
    pub idle_writes: Vec<u32>,
    /// The part of the drive that goes with this worker's stripes.
    pub share_bytes: u64,
    /// Bytes written as a share of the drive's size. Among drives with room, or else all, the lowest takes the next write.
    pub wear: f64,
    pub(super) budget: Option<Budget>,
    pub(super) health: Health,
    pub(super) is_slow: bool,
}

impl Lane {
    pub fn can_pay(&self, bytes: usize) -> bool {
        self.budget.as_ref().is_none_or(|budget| budget.allows(bytes))
    }

    /// Whether it can afford writes that may never be read, and still have credit for those that will.
    pub fn has_credit_to_spare(&self) -> bool {
        self.budget.as_ref().is_none_or(Budget::is_ample)
    }

    pub fn pay(&mut self, bytes: u32) {
        if let Some(budget) = &mut self.budget {
            budget.spend(bytes);
        }
    }

    pub fn add_wear(&mut self, bytes: u32) {
        self.wear += f64::from(bytes) / self.drive.layout.data_bytes() as f64;
    }

    /// A ticket for a read that Interests will wait for.
    pub fn take_read(&mut self) -> Option<u32> {
        if self.is_slow { None } else { self.idle_reads.pop() }
    }
}

pub struct Jobs {
    pub lanes: Vec<Lane>,
    pub tickets: Vec<Ticket>,
    pub(super) outbox: VecDeque<Box<Job>>,
    /// How many have been issued and are not back.
    pub out: usize,
    pub(super) backlog_bytes: usize,
    pub config: FlashConfig,
    pub last_tick: Time,
    pub counters: Arc<Counters>,
}

impl Jobs {
    /// With `writes` write jobs for each drive.
    pub fn new(config: FlashConfig, writes: usize, counters: Arc<Counters>) -> io::Result<Self> {
        let (mut lanes, mut tickets) = (Vec::new(), Vec::new());
        for (index, (drive, erasures)) in config.drives.iter().enumerate() {
            let (layout, reads) = (drive.layout, FlashConfig::read_jobs(config.queue_depth));
            let (first, read_bytes) = (tickets.len() as u32, layout.max_read_bytes());
            for number in 0..reads + writes {
                let block = (number < reads).then(|| Block::new(read_bytes, Commit::OnUse, false));
                let mut job = Job::new(layout.segment_chunks, block.transpose()?);
                (job.worker, job.drive, job.ticket) =
                    (config.worker as u16, index as u16, tickets.len() as u32);
                job.is_on_log = layout.log.is_some();
                tickets.push(Ticket {
                    job: Some(job),
                    drive: index,
                    wanted: None,
                    is_kept: false,
                    age_ms: 0,
                    returns: 0,
                });
            }
            let stripes = config.sharding.stripes_of(config.worker, layout.stripes).len();
            let share = stripes as f64 / f64::from(layout.stripes);
            lanes.push(Lane {
                drive: drive.clone(),
                erasures: erasures.clone(),
                write_epoch: erasures.epoch,
                idle_reads: (first..first + reads as u32).rev().collect(),
                idle_writes: (first + reads as u32..tickets.len() as u32).rev().collect(),
                share_bytes: layout.data_bytes() / u64::from(layout.stripes) * stripes as u64,
                wear: 0.0,
                budget: config.write_bytes_per_day.map(|bytes| Budget::new(bytes as f64 * share, &layout)),
                health: Health::default(),
                is_slow: false,
            });
        }
        let outbox = VecDeque::with_capacity(tickets.len());
        Ok(Self { lanes, tickets, outbox, out: 0, backlog_bytes: 0, config, last_tick: Time(0), counters })
    }

    pub fn issue(&mut self, id: u32, kind: Kind, offset: u64, len: u32, head: Head) -> &mut Job {
        let ticket = &mut self.tickets[id as usize];
        let mut job = ticket.job.take().expect("an idle ticket has its job");
        (ticket.wanted, ticket.age_ms, ticket.returns) = (None, 0, self.lanes[ticket.drive].drive.returns());
        ticket.is_kept = false;
        (job.kind, job.offset, job.len, job.head, job.outcome) = (kind, offset, len, head, Outcome::Done);
        self.out += 1;
        self.outbox.push_back(job);
        self.outbox.back_mut().expect("just pushed")
    }

    /// Has Interests wait for a read that is in flight, unless it is overdue.
    pub fn wait_for(&mut self, id: u32, secret_hash: u64) -> Source {
        let ticket = &mut self.tickets[id as usize];
        if ticket.age_ms >= READ_PATIENCE_MS {
            return Source::Unreachable;
        }
        ticket.wanted.get_or_insert(secret_hash);
        Source::Reading(TicketId(id))
    }

    /// Counts a good read, if Interests wanted it, and returns its segment's secret hash.
    pub fn deliver(&self, job: &Job) -> Option<u64> {
        let wanted = self.tickets[job.ticket as usize].wanted?;
        self.counters.bump(Counter::SsdReads);
        self.counters.add(Counter::SsdReadBytes, job.len as usize);
        Some(wanted)
    }

    pub fn recycle(&mut self, mut job: Box<Job>) {
        job.chunks.clear();
        let (lane, id) = (&mut self.lanes[usize::from(job.drive)], job.ticket);
        if job.kind == Kind::Write { &mut lane.idle_writes } else { &mut lane.idle_reads }.push(id);
        self.tickets[id as usize].job = Some(job);
        self.out -= 1;
    }

    /// Keeps chunks in `held` until they are written, and counts them in the backlog.
    pub fn hold(&mut self, held: &mut Vec<Buf>, chunks: &[&Buf]) {
        self.backlog_bytes += chunks.iter().map(|chunk| chunk.footprint()).sum::<usize>();
        held.extend(chunks.iter().copied().cloned());
    }

    pub fn release(&mut self, held: &mut Vec<Buf>) {
        self.backlog_bytes -= held.drain(..).map(|chunk| chunk.footprint()).sum::<usize>();
    }

    pub fn is_erased(&self, job: &Job, name: &[u8]) -> bool {
        self.lanes[usize::from(job.drive)].erasures.covers(name, job.head.epoch)
    }

    /// Whether any chunk that `job` read has been erased since it was written.
    pub fn has_erased(&self, job: &Job) -> bool {
        job.packets().any(|(packet, label)| self.is_erased(job, label.name.of(packet)))
    }

    /// This worker's share of the drives in use.
    pub fn capacity_bytes(&self) -> u64 {
        self.lanes.iter().filter(|lane| lane.drive.fault().is_none()).map(|lane| lane.share_bytes).sum()
    }

    pub fn is_idle(&self, drive: usize) -> bool {
        self.tickets.iter().all(|ticket| ticket.drive != drive || ticket.job.is_some())
    }
}
