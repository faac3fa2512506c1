//! A worker's SSD tier, whichever layout its drives have: it turns reads and writes into jobs for the I/O role, and
//! takes them back.
//!
//! It never waits. When a drive falls behind, writes are dropped once their backlog is full, and reads become
//! misses once theirs is.

mod budget;
mod health;
pub(super) mod jobs;

use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::segment::{MAX_SEGMENT_CHUNKS, Sharding};

use self::jobs::Jobs;
use super::drive::{Drive, Erasures};
use super::job::Job;
use super::layout::record_bytes;
use super::log::{LogTier, notes};
use super::slots::tier::SlotTier;
use crate::counters::{Counter, Counters};

/// The buffers that evicted segments may hold while they wait for their write.
pub const WRITE_BACKLOG_BYTES: usize = 8 << 20;
pub(super) const WRITE_JOBS: usize = 256;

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
/// It gets many objects at once, so that it can overlap their waits for memory.
pub type OnObject = Arc<dyn Fn(&[(&[u8], Time)]) + Send + Sync>;

impl FlashConfig {
    /// One worker's jobs for one drive: the most that its rings must hold.
    pub fn jobs_per_drive(queue_depth: usize) -> usize {
        Self::read_jobs(queue_depth) + WRITE_JOBS
    }

    /// The most memory that one drive's reads and writes in flight take.
    pub fn buffer_bytes(queue_depth: usize, workers: usize, segment_chunks: u32) -> usize {
        let record = record_bytes(std::iter::repeat_n(MAX_PACKET_BYTES, segment_chunks as usize));
        (workers * Self::read_jobs(queue_depth) + queue_depth)
            * (record + record / 32 + 4096).next_multiple_of(4096)
    }

    pub(super) fn read_jobs(queue_depth: usize) -> usize {
        (4 * queue_depth).max(64)
    }
}

/// Where a segment can be had.
pub enum Source {
    Absent,
    /// Its chunks are still in memory, waiting to be written. The number is for [`Flash::queued`].
    Queued(u32),
    Reading(TicketId),
    /// It is on a drive that has no room for another read.
    Unreachable,
    /// It is on a drive that is out or recovering.
    Out,
}

/// What a layout does. Segments are named by their public hash.
pub trait Tier: Send {
    fn jobs(&self) -> &Jobs;

    fn jobs_mut(&mut self) -> &mut Jobs;

    fn contains(&self, public_hash: u64) -> bool;

    /// Forgets a segment, now and after a restart.
    fn discard(&mut self, public_hash: u64);

    /// Notes that Data has arrived for a segment, which outdates any copy that recovery has yet to find.
    fn supersede_unscanned(&self, public_hash: u64);

    /// Starts to bring a segment back, unless that is under way.
    fn fetch(&mut self, public_hash: u64, secret_hash: u64) -> Source;

    /// The chunks of a queued write, with its drive and erase epoch.
    fn held(&self, number: u32) -> (&[Buf], usize, u64);

    /// Queues a segment for writing, or gives the reason why not.
    fn write_chunks(&mut self, public_hash: u64, chunks: &[&Buf]) -> Result<(), Counter>;

    /// Takes in a finished job. If it read a segment that Interests want, returns that segment's secret hash,
    /// and the job's chunks are good until [`Self::recycle`].
    fn finish(&mut self, job: &mut Job) -> Option<u64>;

    fn recycle(&mut self, job: Box<Job>) {
        self.jobs_mut().recycle(job);
    }

    /// Issues what background work there is room for. While `stopping`, only writes. True if it did any.
    ///
    /// A log asks `keeps` of each record that it will soon reclaim, and reads those that are to be written again.
    fn work(&mut self, stopping: bool, keeps: &mut dyn FnMut(notes::Key) -> bool) -> bool;

    /// Whether a record of `bytes` could be written with nothing evicted, and with plenty of the budget left.
    fn has_room(&self, public_hash: u64, bytes: usize) -> bool;

    /// Whether it has work that a job's return or a tick will move on.
    fn has_jobs_out(&self) -> bool {
        self.jobs().out > 0
    }

    /// Whether it would take a segment that is staying in DRAM, at no cost to other reads and writes.
    fn has_time(&self) -> bool {
        false
    }

    /// Whether `drive` has no job in flight, and will not hold outdated Data if the router stops now.
    fn is_settled(&self, drive: usize) -> bool;

    /// The most room that a record of `bytes` takes on a drive, if its first chunk's name has `name_bytes`.
    fn stored_bytes(&self, bytes: usize, name_bytes: usize) -> u64;

    /// How much of this worker's share can be written in a row before the first of it may be evicted.
    fn lap_bytes(&self) -> u64 {
        self.jobs().capacity_bytes() / 8 * 7
    }

    /// Whether the segment's copy may be evicted, however popular it is, if every worker writes `bytes` more.
    fn is_doomed(&self, _public_hash: u64, _bytes: u64) -> bool {
        false
    }

    /// Whether that may happen to any copy.
    fn dooms_any(&self, _bytes: u64) -> bool {
        false
    }

    /// Reads and writes that are queued or in flight.
    fn pending(&self) -> usize {
        self.jobs().out
    }

    /// One more than the highest number that a record in the index has.
    fn record_limit(&self) -> u32;

    /// Starts to read the record with this number, for a tool that goes through them all.
    fn fetch_record(&mut self, number: u32) -> Source;

    fn segments(&self) -> usize;

    fn index_bytes(&self) -> usize;
}

pub struct Flash(Box<dyn Tier>);

impl std::ops::Deref for Flash {
    type Target = dyn Tier;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl std::ops::DerefMut for Flash {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.0
    }
}

impl Flash {
    /// All the drives have one layout.
    pub fn new(config: FlashConfig, secret: u64, counters: Arc<Counters>) -> io::Result<Self> {
        Ok(Self(match config.drives.iter().any(|(drive, _)| drive.layout.log.is_some()) {
            true => Box::new(LogTier::new(config, secret, counters)?),
            false => Box::new(SlotTier::new(config, secret, counters)?),
        }))
    }

    pub fn ticket_count(&self) -> usize {
        self.jobs().tickets.len()
    }

    #[inline]
    pub fn next_job(&mut self) -> Option<Box<Job>> {
        self.jobs_mut().outbox.pop_front()
    }

    /// The chunks of a queued write that have not been erased since.
    pub fn queued(&self, number: u32) -> impl Iterator<Item = &Buf> {
        let (chunks, drive, epoch) = self.held(number);
        let erasures = &self.jobs().lanes[drive].erasures;
        chunks.iter().filter(move |chunk| !erasures.covers(chunk.name(), epoch))
    }

    /// Whether a finished job read a record, whole and current, that is to be written again.
    pub fn is_kept(&self, job: &Job) -> bool {
        self.jobs().tickets[job.ticket as usize].is_kept
    }

    /// Whether a chunk that `job` read has been erased since it was written.
    pub fn is_erased(&self, job: &Job, name: &[u8]) -> bool {
        self.jobs().is_erased(job, name)
    }

    /// Queues a segment for writing, or gives the reason why not.
    pub fn write<'a>(
        &mut self,
        public_hash: u64,
        chunks: impl Iterator<Item = &'a Buf>,
    ) -> Result<(), Counter> {
        let chunks: ArrayVec<&Buf, { MAX_SEGMENT_CHUNKS as usize }> = chunks.collect();
        let footprint: usize = chunks.iter().map(|chunk| chunk.footprint()).sum();
        if self.jobs().backlog_bytes + footprint > WRITE_BACKLOG_BYTES {
            return Err(Counter::SsdWriteBusy);
        }
        self.write_chunks(public_hash, &chunks)
    }

    /// From now on, reads leave out what has been erased.
    pub fn set_erasures(&mut self, erasures: &[Arc<Erasures>]) {
        for (lane, erasures) in self.jobs_mut().lanes.iter_mut().zip(erasures) {
            lane.erasures = erasures.clone();
        }
    }

    /// DRAM holds nothing erased any more, so new records are exempt and the sweep can start.
    pub fn advance_epoch(&mut self) {
        for lane in &mut self.jobs_mut().lanes {
            lane.write_epoch = lane.erasures.epoch;
        }
    }

    pub fn publish_gauges(&self) {
        let jobs = self.jobs();
        jobs.counters.set(Counter::SsdSegments, self.segments());
        jobs.counters.set(Counter::SsdIndexBytes, self.index_bytes());
        jobs.counters.set(Counter::SsdJobs, self.pending());
    }

    /// The room that a segment takes on a drive.
    pub fn segment_bytes<'a>(&self, chunks: impl Iterator<Item = &'a Buf> + Clone) -> u64 {
        let name_bytes = chunks.clone().next().map_or(0, |first| first.name().len());
        self.stored_bytes(record_bytes(chunks.map(|chunk| chunk.len())), name_bytes)
    }

    /// Whether every drive still in use is settled.
    pub fn is_quiet(&self) -> bool {
        let mut lanes = self.jobs().lanes.iter().enumerate();
        lanes.all(|(drive, lane)| lane.drive.fault().is_some() || self.is_settled(drive))
    }
}
