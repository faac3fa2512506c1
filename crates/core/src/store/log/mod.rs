//! The log layout: records are appended to regions in large writes, and the oldest region is reclaimed whole.
//!
//! Each drive's log stands alone. When a record is outdated, or its segment is written to another drive, a tombstone goes
//! to the drive that holds it. `notes.rs` draws the format.

mod index;
pub(crate) mod keep;
pub mod notes;
mod recovery;
pub mod regions;
mod sweep;
mod walk;
mod writer;

use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use h2c_mem::pool::Buf;
use h2c_wire::segment::{Chunk, MAX_SEGMENT_CHUNKS};

use self::index::{EntryId, Extent, Index, State};
use self::keep::Keep;
use self::notes::{Key, Stripes};
use self::recovery::{Probe, Recovery};
use self::regions::Regions;
use self::sweep::Sweep;
use self::walk::Walk;
use self::writer::{Barrier, Writer};
use super::flash::jobs::Jobs;
use super::flash::{FlashConfig, Source, Tier};
use super::job::{Head, Job, Kind, Outcome};
use super::layout::{Layout, record_bytes};
use crate::counters::{Counter, Counters};

/// How many entries of void regions are forgotten in one step.
const TRIM_STEP: usize = 256;

pub const INDEX_BYTES_PER_SEGMENT: u64 = Index::BYTES_PER_SEGMENT;

/// The most that one worker's batches and summaries take for one drive.
pub fn buffer_bytes(write_bytes: usize) -> usize {
    Writer::memory_bytes(write_bytes) + Walk::MEMORY_BYTES
}

/// With smaller records than this, the index is full before the drive. It bounds the address space that is reserved.
pub fn smallest_mean_record(layout: &Layout) -> u64 {
    (layout.data_bytes() >> 26).next_power_of_two().clamp(256, 4096)
}

/// What a read's ticket is being used for, unless it is the walk's.
#[derive(Clone, Copy)]
enum Task {
    None,
    Fetch { id: EntryId, key: Key, extent: Extent },
    Probe(Probe),
}

/// This worker's part in one drive's log.
struct Log {
    regions: Arc<Regions>,
    writer: Writer,
    walk: Walk,
    recovery: Recovery,
    sweep: Sweep,
    keep: Keep,
    /// Passed once a drive that is back has the tombstones that it missed.
    catching_up: Option<Barrier>,
}

pub struct LogTier {
    jobs: Jobs,
    index: Index,
    logs: Vec<Log>,
    tasks: Vec<Task>,
    stripes: Stripes,
    /// The drive that took the last record.
    filling: usize,
}

impl LogTier {
    pub fn new(config: FlashConfig, secret: u64, counters: Arc<Counters>) -> io::Result<Self> {
        let owned = config.sharding.stripes_of(config.worker, notes::STRIPES);
        let stripes = Stripes { first: owned.start as u8, last: (owned.end - 1) as u8 };
        let mut jobs = Jobs::new(config, 1, counters)?;
        let (mut logs, mut max_entries) = (Vec::new(), 0);
        let mut seeds = fastrand::Rng::with_seed(
            secret ^ jobs.config.unix_ms_at_zero.rotate_left(20) ^ u64::from(owned.start),
        );
        for drive in 0..jobs.lanes.len() {
            let (lane, layout) = (&jobs.lanes[drive], jobs.lanes[drive].drive.layout);
            let regions =
                lane.drive.regions.clone().ok_or(io::Error::other("the drives have different layouts"))?;
            // Workers share a log unevenly, and recovery needs room for a whole summary.
            max_entries += (lane.share_bytes / smallest_mean_record(&layout)) as usize / 4 * 5
                + 2 * notes::max_summary_bytes(&layout) / notes::SAME_OBJECT_BYTES;
            logs.push(Log {
                recovery: Recovery::new(&jobs, drive, &regions),
                walk: Walk::new(drive, layout, regions.clone(), stripes)?,
                writer: Writer::new(&mut jobs, drive, regions.clone(), stripes, seeds.u64(..))?,
                sweep: Sweep::default(),
                keep: Keep::default(),
                catching_up: None,
                regions,
            });
        }
        let (index, tasks) =
            (Index::new(max_entries, logs.len(), secret), vec![Task::None; jobs.tickets.len()]);
        Ok(Self { jobs, index, logs, tasks, stripes, filling: 0 })
    }

    fn is_in_use(&self, drive: usize) -> bool {
        self.logs[drive].recovery.is_over() && self.jobs.lanes[drive].drive.fault().is_none()
    }

    fn is_void(&self, id: EntryId) -> bool {
        self.index.extent(id).seq < self.logs[self.index.drive(id)].regions.floor()
    }

    /// The segment's entry, or why it has none that can be read.
    #[inline]
    fn find(&self, key: Key) -> Result<EntryId, Source> {
        let mut entries = self.index.find(key).filter(|&id| !self.is_void(id));
        let id = entries.next().ok_or(Source::Absent)?;
        // A crash can leave a segment on two drives, and nothing tells which is newer.
        if entries.next().is_some() || !self.is_in_use(self.index.drive(id)) {
            Err(Source::Out)
        } else {
            Ok(id)
        }
    }

    /// Forgets some entries of void regions. True if there were any.
    #[inline]
    fn trim(&mut self, drive: usize) -> bool {
        let log = &self.logs[drive];
        let limit = log.regions.floor().min(log.writer.oldest_unwritten().unwrap_or(u64::MAX));
        for done in 0..TRIM_STEP {
            if self.index.oldest_seq(drive).is_none_or(|seq| seq >= limit) {
                return done > 0;
            }
            let was_cached = self.index.pop(drive) && log.recovery.is_over();
            self.jobs.counters.add(Counter::SsdEvictions, was_cached.into());
        }
        true
    }

    /// The index fills before the drives do if the records are tiny. The oldest regions are then given up early.
    fn make_room_for(&mut self, entries: usize) -> bool {
        while !self.index.has_room_for(entries) {
            let fullness = |&drive: &usize| {
                self.index.pages_on(drive) as u64 * (1 << 24)
                    / (self.jobs.lanes[drive].share_bytes >> 12).max(1)
            };
            let Some(drive) = (0..self.logs.len()).max_by_key(fullness) else { return false };
            let Some(oldest) = self.index.oldest_seq(drive) else { return false };
            self.logs[drive].regions.void_through(oldest);
            if !self.trim(drive) {
                return false;
            }
        }
        true
    }

    /// One batch is filled at a time, so that the backlog is not spread thinly over the drives.
    fn drive_for(&self, bytes: usize) -> Result<usize, Counter> {
        let lanes = &self.jobs.lanes;
        if self.is_in_use(self.filling)
            && lanes[self.filling].can_pay(bytes)
            && self.logs[self.filling].writer.is_filling(bytes)
        {
            return Ok(self.filling);
        }
        let in_use = (0..self.logs.len()).filter(|&drive| self.is_in_use(drive));
        let mut ready = in_use.clone().filter(|&drive| self.logs[drive].writer.can_gather()).peekable();
        ready.peek().ok_or(Counter::SsdWriteBusy)?;
        let is_full = |drive: usize| self.logs[drive].writer.is_full(bytes);
        let paying = ready.filter(|&drive| lanes[drive].can_pay(bytes));
        let drive = paying
            .min_by(|&a, &b| is_full(a).cmp(&is_full(b)).then(lanes[a].wear.total_cmp(&lanes[b].wear)))
            .ok_or(Counter::SsdWriteBudget)?;
        // A drive with room that is only behind with its writes is no reason to evict from another.
        let must_wait = is_full(drive)
            && in_use.clone().any(|other| !is_full(other) && !self.logs[other].writer.can_gather());
        if must_wait { Err(Counter::SsdWriteBusy) } else { Ok(drive) }
    }

    /// The most regions that are opened on a drive if every worker writes `bytes`.
    fn regions_for(&self, drive: usize, bytes: u64) -> u64 {
        let share = bytes as f64 / self.jobs.capacity_bytes().max(1) as f64;
        (share * f64::from(self.logs[drive].regions.count())) as u64
            + u64::from(self.jobs.config.sharding.workers)
    }

    /// The ticket of a read of a record that is on its drive, which is started unless it is under way.
    fn read(&mut self, id: EntryId, key: Key) -> Option<u32> {
        if self.index.state(id) != State::Reading {
            return self.start_read(id, key);
        }
        let ours = (id, key, self.index.extent(id));
        let reads_it =
            |task: &Task| matches!(*task, Task::Fetch { id, key, extent } if (id, key, extent) == ours);
        self.tasks.iter().position(reads_it).map(|ticket| ticket as u32)
    }

    fn start_read(&mut self, id: EntryId, key: Key) -> Option<u32> {
        let (drive, extent, at) = (self.index.drive(id), self.index.extent(id), self.index.at(id));
        let (region, layout) =
            (self.logs[drive].regions.find(extent.seq)?, self.jobs.lanes[drive].drive.layout);
        let ticket = self.jobs.lanes[drive].take_read()?;
        let end = self.index.next_at(id, extent.seq).unwrap_or(region.end);
        let end = end.clamp(at + 1, at + layout.max_record_bytes() as u32).min(layout.zone_bytes);
        let skew = at % layout.sector_bytes;
        let offset = layout.zone_at(region.position.into()) + u64::from(at - skew);
        let len = (end - at + skew).next_multiple_of(layout.sector_bytes);
        self.jobs.issue(ticket, Kind::Read, offset, len, Head::default()).skew = skew;
        self.tasks[ticket as usize] = Task::Fetch { id, key, extent };
        self.index.set_state(id, State::Reading);
        Some(ticket)
    }

    fn finish_read(&mut self, job: &mut Job, id: EntryId, key: Key, extent: Extent) -> Option<u64> {
        let is_kept = std::mem::take(&mut self.jobs.tickets[job.ticket as usize].is_kept);
        self.logs[usize::from(job.drive)].keep.reads -= usize::from(is_kept);
        // Otherwise it was replaced during the read, or its region was reclaimed.
        let is_current = self.index.still_has(job.drive.into(), id, key)
            && self.index.state(id) == State::Reading
            && self.index.extent(id) == extent
            && !self.is_void(id);
        if !is_current {
            return None;
        }
        if job.outcome == Outcome::Done
            && (job.head.generation, Key::of(job.head.public_hash)) != (extent.generation, key)
        {
            job.outcome = Outcome::Corrupt;
        }
        self.jobs.counters.add(Counter::SsdCorrupt, (job.outcome == Outcome::Corrupt).into());
        let is_intact = job.outcome == Outcome::Done;
        let is_whole = is_intact && !self.jobs.has_erased(job);
        self.index.set_state(id, if is_whole { State::Stored } else { State::Outdated });
        self.jobs.tickets[job.ticket as usize].is_kept = is_kept && is_whole;
        if is_intact { self.jobs.deliver(job) } else { None }
    }

    fn work_on(&mut self, drive: usize, stopping: bool) -> bool {
        let log = &mut self.logs[drive];
        if self.jobs.lanes[drive].drive.fault().is_some() {
            log.writer.drop_queued(&mut self.jobs, &mut self.index);
            return false;
        }
        // Until recovery is over, the bitmap of superseded segments stands in for tombstones.
        if self.jobs.is_catching_up(drive)
            && (!log.recovery.is_over() || log.writer.flush(&self.index, &mut log.catching_up))
        {
            self.jobs.report_caught_up(drive);
        }
        let mut progressed = match log.recovery {
            _ if stopping => false,
            Recovery::Done => self.sweep(drive),
            _ => self.recover(drive),
        };
        if self.logs[drive].recovery.is_over() {
            progressed |=
                self.trim(drive) | self.logs[drive].writer.work(&mut self.jobs, &mut self.index, stopping);
        }
        progressed
    }
}

impl Tier for LogTier {
    fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    fn jobs_mut(&mut self) -> &mut Jobs {
        &mut self.jobs
    }

    fn contains(&self, public_hash: u64) -> bool {
        self.find(Key::of(public_hash)).is_ok()
    }

    fn discard(&mut self, public_hash: u64) {
        while let Some(id) = { self.index.find(Key::of(public_hash)).next() } {
            self.index.set_state(id, State::Outdated);
        }
    }

    fn supersede_unscanned(&self, public_hash: u64) {
        for (log, lane) in self.logs.iter().zip(&self.jobs.lanes) {
            if !log.recovery.is_over() {
                lane.drive.superseded.insert(Key::of(public_hash).0);
            }
        }
    }

    fn fetch(&mut self, public_hash: u64, secret_hash: u64) -> Source {
        let key = Key::of(public_hash);
        let id = match self.find(key) {
            Ok(id) => id,
            Err(source) => return source,
        };
        if self.index.state(id) == State::Buffered {
            return Source::Queued(id.0);
        }
        self.read(id, key).map_or(Source::Unreachable, |ticket| self.jobs.wait_for(ticket, secret_hash))
    }

    fn held(&self, number: u32) -> (&[Buf], usize, u64) {
        let drive = self.index.drive(EntryId(number));
        let (chunks, epoch) = self.logs[drive].writer.held(EntryId(number));
        (chunks, drive, epoch)
    }

    fn write_chunks(&mut self, public_hash: u64, chunks: &[&Buf]) -> Result<(), Counter> {
        // An erase goes by the one name in a record's note, and two objects' hashes can collide in DRAM.
        fn object(chunk: &Buf) -> &[u8] {
            &chunk.name()[..Chunk::of(chunk.name()).stem_len.into()]
        }
        let first = object(chunks[0]);
        let chunks: ArrayVec<&Buf, { MAX_SEGMENT_CHUNKS as usize }> =
            chunks.iter().copied().filter(|chunk| object(chunk) == first).collect();
        let drive = self.drive_for(record_bytes(chunks.iter().map(|chunk| chunk.len())))?;
        if !self.make_room_for(1) {
            return Err(Counter::SsdWriteBusy);
        }
        if let Some(other) = self.logs.get_mut(self.filling).filter(|_| self.filling != drive) {
            other.writer.hurry_records();
        }
        self.filling = drive;
        self.logs[drive].keep.has_written = true;
        let writer = &mut self.logs[drive].writer;
        let new = writer
            .add_record(&mut self.jobs, &mut self.index, public_hash, &chunks)
            .ok_or(Counter::SsdWriteBusy)?;
        while let Some(older) = { self.index.find(Key::of(public_hash)).find(|&id| id != new) } {
            self.index.set_state(older, State::Outdated);
        }
        Ok(())
    }

    fn finish(&mut self, job: &mut Job) -> Option<u64> {
        self.jobs.note_health(job);
        let log = &mut self.logs[usize::from(job.drive)];
        match std::mem::replace(&mut self.tasks[job.ticket as usize], Task::None) {
            Task::Fetch { id, key, extent } => return self.finish_read(job, id, key, extent),
            Task::Probe(probe) => self.finish_probe(job, probe),
            Task::None if job.kind == Kind::Write => log.writer.finish(&mut self.jobs, &mut self.index, job),
            Task::None => log.walk.finish(job),
        }
        None
    }

    fn work(&mut self, stopping: bool, keeps: &mut dyn FnMut(Key) -> bool) -> bool {
        let mut progressed = false;
        for drive in 0..self.logs.len() {
            progressed |= self.work_on(drive, stopping) | (!stopping && self.keep_wanted(drive, keeps));
        }
        progressed
    }

    fn has_jobs_out(&self) -> bool {
        let is_busy = |(drive, log): (usize, &Log)| {
            let has_work = !log.writer.is_idle() || self.index.has_outdated(drive) || log.sweep.is_running();
            (has_work || !matches!(log.recovery, Recovery::Done))
                && self.jobs.lanes[drive].drive.fault().is_none()
        };
        self.jobs.out > 0 || self.logs.iter().enumerate().any(is_busy)
    }

    fn has_time(&self) -> bool {
        let mut in_use = (0..self.logs.len()).filter(|&drive| self.is_in_use(drive)).peekable();
        in_use.peek().is_some()
            && self.jobs.out <= self.jobs.config.queue_depth / 4
            && in_use.all(|drive| !self.logs[drive].writer.is_behind())
    }

    fn is_settled(&self, drive: usize) -> bool {
        let log = &self.logs[drive];
        self.jobs.is_idle(drive)
            && log.writer.is_idle()
            && !(log.recovery.is_over() && self.index.has_outdated(drive))
    }

    fn stored_bytes(&self, bytes: usize, name_bytes: usize) -> u64 {
        let note_bytes = notes::NAMED_BYTES + name_bytes;
        let layouts = self.jobs.lanes.iter().map(|lane| &lane.drive.layout);
        // A region is closed when its summary is full, however little else it holds.
        let by_summary =
            layouts.map(|layout| note_bytes * layout.zone_bytes as usize / notes::max_summary_bytes(layout));
        let bytes = by_summary.fold(bytes + 2 * note_bytes, usize::max);
        (bytes + bytes / 16) as u64
    }

    /// A worker's last region on each drive is only partly filled.
    fn lap_bytes(&self) -> u64 {
        let lanes = self.jobs.lanes.iter().filter(|lane| lane.drive.fault().is_none());
        let lap = |share: u64, region: u64| share - (share / 8).max(region).min(share / 2);
        lanes.map(|lane| lap(lane.share_bytes, lane.drive.layout.zone_bytes.into())).sum()
    }

    fn is_doomed(&self, public_hash: u64, bytes: u64) -> bool {
        self.find(Key::of(public_hash)).is_ok_and(|id| {
            let drive = self.index.drive(id);
            self.logs[drive].regions.until_reclaimed(self.index.extent(id).seq)
                < self.regions_for(drive, bytes)
        })
    }

    fn dooms_any(&self, bytes: u64) -> bool {
        let lacks_room =
            |(drive, log): (usize, &Log)| log.regions.empty_count() < self.regions_for(drive, bytes);
        bytes > 0 && self.logs.iter().enumerate().any(lacks_room)
    }

    fn pending(&self) -> usize {
        let waiting =
            |drive: usize| self.logs[drive].writer.waiting() + usize::from(self.index.has_outdated(drive));
        self.jobs.out
            + (0..self.logs.len()).filter(|&drive| self.is_in_use(drive)).map(waiting).sum::<usize>()
    }

    fn record_limit(&self) -> u32 {
        self.index.id_limit()
    }

    fn fetch_record(&mut self, number: u32) -> Source {
        let id = EntryId(number);
        if self.index.state(id) != State::Stored || self.is_void(id) {
            return Source::Absent;
        }
        self.start_read(id, self.index.key(id))
            .map_or(Source::Unreachable, |ticket| self.jobs.wait_for(ticket, 0))
    }

    fn has_room(&self, _public_hash: u64, bytes: usize) -> bool {
        self.logs.iter().enumerate().any(|(drive, log)| {
            let is_first_lap =
                log.regions.has_empty() || (log.regions.floor() == 1 && !log.writer.is_full(bytes));
            (is_first_lap || self.index.is_mostly_gone(drive))
                && self.is_in_use(drive)
                && self.jobs.lanes[drive].has_credit_to_spare()
        })
    }

    fn segments(&self) -> usize {
        self.index.len()
    }

    fn index_bytes(&self) -> usize {
        let regions: usize =
            self.logs.iter().map(|log| log.regions.count() as usize * Regions::BYTES_EACH).sum();
        self.index.memory_bytes() + regions / self.jobs.config.sharding.workers as usize
    }
}
