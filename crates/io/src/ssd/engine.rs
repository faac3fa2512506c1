//! The I/O role's work for one drive: pack, submit in batches of up to Q segments, collect and check.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;

use h2c_core::store::job::{Block, Job, Kind, Outcome};
use h2c_mem::region::Commit;
use nix::errno::Errno;

use super::device::Device;
use super::mask::Mask;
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
    /// `preadv` and `pwritev`, on threads of their own.
    Blocking,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub backend: Backend,
    /// The most jobs in flight.
    pub depth: usize,
    /// The most jobs that callers will have outstanding.
    pub max_jobs: usize,
    /// Poll the drive for completions, where it allows that.
    pub polled: bool,
    /// Register the drive with io_uring. After a kill, the kernel then keeps it open for a moment.
    pub register_file: bool,
    /// Register each block with io_uring, if the process may lock this much, which is all the blocks of all its
    /// engines. A block is then known by its address, so the caller must not free one and bring another: the drive
    /// would use the old pages.
    pub registered_bytes: Option<usize>,
}

pub struct Engine {
    queue: Queue,
    id: u64,
    mask: Mask,
    depth: usize,
    /// The most jobs that one poll finishes.
    pub collects_per_poll: usize,
    reads: VecDeque<Box<Job>>,
    writes: VecDeque<Box<Job>>,
    /// Lent to writes while they are in flight.
    blocks: Vec<Block>,
    reads_in_flight: usize,
    writes_in_flight: usize,
    /// Why io_uring is not in use, if it was asked for.
    pub refusal: Option<String>,
    /// Why io_uring takes interrupts, if polling was asked for.
    pub polling_refusal: Option<String>,
    /// What io_uring did not register, and why.
    pub registration_refusal: Option<String>,
}

impl Engine {
    /// An engine that neither polls nor registers, and so takes any block.
    pub fn new(
        device: &Device,
        label: &VolumeLabel,
        backend: Backend,
        depth: usize,
        max_jobs: usize,
    ) -> io::Result<Self> {
        Self::with_options(
            device,
            label,
            Options { backend, depth, max_jobs, polled: false, register_file: false, registered_bytes: None },
        )
    }

    pub fn with_options(device: &Device, label: &VolumeLabel, options: Options) -> io::Result<Self> {
        let Options { backend, depth, max_jobs, polled, register_file, registered_bytes } = options;
        let mut polling_refusal = None;
        let uring = (backend == Backend::Uring).then(|| {
            if !device.is_direct {
                return Err("O_DIRECT is refused".to_owned());
            }
            match polled.then(|| Queue::polled(device, depth)) {
                Some(Ok(queue)) => return Ok(queue),
                other => polling_refusal = other.and_then(Result::err),
            }
            Queue::uring(device, depth).map_err(|error| format!("io_uring is refused: {error}"))
        });
        let refusal = uring.as_ref().and_then(|queue| queue.as_ref().err().cloned());
        let mut queue = match uring {
            Some(Ok(queue)) => queue,
            _ => Queue::blocking(device, depth)?,
        };
        let file = register_file.then(|| queue.register_file());
        let buffers = registered_bytes.map(|bytes| queue.register_buffers(max_jobs + depth, bytes));
        let refused: Vec<_> = [file, buffers].into_iter().flatten().filter_map(Result::err).collect();
        let registration_refusal = (!refused.is_empty()).then(|| refused.join(", and "));
        let block_bytes = label.layout.max_slot_bytes();
        Ok(Self {
            queue,
            id: label.id,
            mask: Mask::new(label, device.len),
            depth,
            collects_per_poll: PACKS_PER_POLL,
            reads: VecDeque::with_capacity(max_jobs),
            writes: VecDeque::with_capacity(max_jobs),
            blocks: (0..depth)
                .map(|_| Block::new(block_bytes, Commit::OnUse, false))
                .collect::<io::Result<_>>()?,
            reads_in_flight: 0,
            writes_in_flight: 0,
            polling_refusal: polling_refusal.filter(|_| refusal.is_none()),
            registration_refusal,
            refusal,
        })
    }

    /// The most memory that an engine takes for threads, if it has to use blocking calls.
    pub fn blocking_bytes(depth: usize) -> usize {
        Queue::blocking_bytes(depth)
    }

    pub fn uses_io_uring(&self) -> bool {
        self.queue.uses_io_uring()
    }

    pub fn is_polled(&self) -> bool {
        self.queue.is_polled()
    }

    /// The bytes of the blocks registered so far, and why there will be no more, if one was refused.
    #[inline]
    pub fn pinned(&self) -> (usize, Option<Errno>) {
        self.queue.pinned()
    }

    /// Readable when [`Self::poll`] has completions to collect, unless [`Self::must_spin`].
    pub fn waker(&self) -> BorrowedFd<'_> {
        self.queue.fd()
    }

    /// Nothing will announce the completions that are due, so the caller must not sleep.
    #[inline]
    pub fn must_spin(&self) -> bool {
        self.queue.is_polled() && !self.is_idle()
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
        if self.is_idle() {
            return false;
        }
        // A call to the kernel costs much the same for one job as for several. So while finished jobs keep this thread
        // busy, new ones wait until a good part of the queue is free.
        let collected = self.collect(done);
        let is_busy = collected >= self.collects_per_poll
            && 4 * (self.reads_in_flight + self.writes_in_flight) > 3 * self.depth;
        (!is_busy && self.start()) || collected > 0
    }

    fn collect(&mut self, mut done: impl FnMut(Box<Job>)) -> usize {
        let mut clocks = None;
        let mut collected = 0;
        while let Some(run) = (collected < self.collects_per_poll).then(|| self.queue.collect()).flatten() {
            for mut job in run {
                if job.kind == Kind::Write {
                    self.blocks.extend(job.block.take_if(|_| !job.is_on_log));
                    self.writes_in_flight -= 1;
                } else {
                    if job.outcome == Outcome::Done {
                        self.mask.remove(job.offset, bytes_of(&mut job));
                        record::unpack(&mut job, self.id, *clocks.get_or_insert_with(Clocks::read));
                    }
                    self.reads_in_flight -= 1;
                }
                collected += 1;
                done(job);
            }
        }
        collected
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
                self.mask.apply(job.offset, bytes_of(job));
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

fn bytes_of(job: &mut Job) -> &mut [u8] {
    &mut job.block.as_mut().expect("it has its block by now")[..job.len as usize]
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
