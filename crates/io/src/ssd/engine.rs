//! The I/O role's work for one drive: pack, submit in batches of up to Q segments, collect and check.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;

use h2c_core::store::job::{Block, Job, Kind, Outcome};
use h2c_mem::region::Commit;

use super::device::Device;
use super::queue::{Queue, Run};
use super::record;
use super::volume::VolumeLabel;
use crate::clock::Clocks;

/// Packing a segment takes microseconds that a worker on the same thread would spend waiting.
const PACKS_PER_POLL: usize = 8;
/// The same limit for the records of a log's write.
const PACK_BYTES_PER_POLL: usize = 128 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// io_uring where it and O_DIRECT are allowed.
    #[default]
    Uring,
    /// `preadv` and `pwritev`, on a thread of their own.
    Blocking,
}

pub struct Engine {
    queue: Queue,
    id: u64,
    depth: usize,
    reads: VecDeque<Box<Job>>,
    writes: VecDeque<Box<Job>>,
    /// Lent to writes while they are in flight.
    blocks: Vec<Block>,
    reads_in_flight: usize,
    writes_in_flight: usize,
    /// Why io_uring is not in use, if it was asked for.
    pub refusal: Option<String>,
}

impl Engine {
    /// `max_jobs` is the most that callers will have outstanding.
    pub fn new(
        device: &Device,
        label: &VolumeLabel,
        backend: Backend,
        depth: usize,
        max_jobs: usize,
    ) -> io::Result<Self> {
        let uring = (backend == Backend::Uring).then(|| match device.is_direct {
            true => Queue::uring(device, depth).map_err(|error| format!("io_uring is refused: {error}")),
            false => Err("O_DIRECT is refused".to_owned()),
        });
        let refusal = uring.as_ref().and_then(|queue| queue.as_ref().err().cloned());
        let block_bytes = label.layout.max_slot_bytes();
        Ok(Self {
            queue: uring.and_then(Result::ok).unwrap_or_else(|| Queue::blocking(device, depth)),
            id: label.id,
            depth,
            reads: VecDeque::with_capacity(max_jobs),
            writes: VecDeque::with_capacity(max_jobs),
            blocks: (0..depth)
                .map(|_| Block::new(block_bytes, Commit::OnUse, false))
                .collect::<io::Result<_>>()?,
            reads_in_flight: 0,
            writes_in_flight: 0,
            refusal,
        })
    }

    /// Readable when [`Self::poll`] has completions to collect. An engine without one blocks in `poll`, so it
    /// must not share a thread with a worker.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.queue.fd()
    }

    #[inline]
    pub fn push(&mut self, job: Box<Job>) {
        if job.kind == Kind::Write { &mut self.writes } else { &mut self.reads }.push_back(job);
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.reads_in_flight + self.writes_in_flight + self.reads.len() + self.writes.len() == 0
    }

    /// Passes finished jobs to `done` and starts waiting ones. True if it did either.
    #[inline]
    pub fn poll(&mut self, done: impl FnMut(Box<Job>)) -> bool {
        !self.is_idle() && self.collect(done) | self.start()
    }

    fn collect(&mut self, mut done: impl FnMut(Box<Job>)) -> bool {
        let mut clocks = None;
        let mut collected = 0;
        while let Some(run) = (collected < PACKS_PER_POLL).then(|| self.queue.collect()).flatten() {
            for mut job in run {
                if job.kind == Kind::Write {
                    self.blocks.extend(job.block.take_if(|_| !job.is_on_log));
                    self.writes_in_flight -= 1;
                } else {
                    if job.outcome == Outcome::Done {
                        record::unpack(&mut job, self.id, *clocks.get_or_insert_with(Clocks::read));
                    }
                    self.reads_in_flight -= 1;
                }
                collected += 1;
                done(job);
            }
        }
        collected > 0
    }

    /// Reads go first, but writes keep a quarter of the depth so that they cannot starve.
    fn start(&mut self) -> bool {
        let room = self.depth - self.reads_in_flight - self.writes_in_flight;
        let kept =
            self.depth.div_ceil(4).saturating_sub(self.writes_in_flight).min(self.writes.len()).min(room);
        let reads = self.reads.len().min(room - kept);
        let due = self.writes.len().min(room - reads).min(PACKS_PER_POLL);
        let mut writes = 0;
        if due > 0 {
            let clocks = Clocks::read();
            for job in self.writes.range_mut(..due) {
                if !job.is_on_log {
                    job.block = Some(self.blocks.pop().expect("there is one for each write in flight"));
                }
                if !record::pack(job, PACK_BYTES_PER_POLL, self.id, clocks) {
                    break;
                }
                writes += 1;
            }
        }
        start_runs(&mut self.queue, self.reads.drain(..reads));
        start_runs(&mut self.queue, self.writes.drain(..writes));
        self.reads_in_flight += reads;
        self.writes_in_flight += writes;
        self.queue.submit();
        reads + due > 0
    }
}

/// Joins jobs that lie back to back into single vectored operations.
fn start_runs(queue: &mut Queue, jobs: impl Iterator<Item = Box<Job>>) {
    let mut run = Run::new();
    for job in jobs {
        if run.is_full() || run.last().is_some_and(|last| last.offset + u64::from(last.len) != job.offset) {
            queue.start(std::mem::take(&mut run));
        }
        run.push(job);
    }
    if !run.is_empty() {
        queue.start(run);
    }
}
