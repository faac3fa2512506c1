//! Keeps up to a queue depth of operations in an engine, and counts those that finish.

use anyhow::{Result, bail, ensure};
use h2c_core::store::job::{Block, Job, Kind, Outcome};
use h2c_core::store::layout::{CHUNK_ENTRY_BYTES, RECORD_HEAD_BYTES};
use h2c_io::clock::now_ns;
use h2c_io::ssd::engine::{Backend, Engine};
use h2c_io::ssd::volume::VolumeLabel;
use h2c_mem::pool::{Buf, Pool};
use h2c_mem::region::Commit;
use h2c_wire::MAX_PACKET_BYTES;

use super::performance::Tally;
use super::{Operation, Scratch};

const STALL_NS: u64 = 30_000_000_000;

/// An operation, and what it counts as.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub operation: Operation,
    /// A write to a log sends the driver's image. A write to a slot is packed by the engine.
    pub is_on_log: bool,
    /// Where the record starts in what a read fetches.
    pub skew: u32,
    pub segments: u32,
    pub counted_bytes: u32,
}

impl From<Operation> for Request {
    fn from(operation: Operation) -> Self {
        Self { operation, is_on_log: false, skew: 0, segments: 1, counted_bytes: operation.bytes }
    }
}

/// The id that seeds the checksums of what is measured.
pub fn scratch_id(scratch: &Scratch) -> u64 {
    !scratch.label.id
}

/// Bytes that a drive cannot compress.
pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

pub struct Driver {
    engine: Engine,
    /// Idle jobs: reads, then writes.
    idle: [Vec<Box<Job>>; 2],
    /// By ticket: what it counts as, and when it began.
    started: Vec<Option<(Request, u64)>>,
    in_flight: Vec<Operation>,
    depth: usize,
    /// A replay's records overlap, so there a read that is not intact is no fault.
    pub checks_reads: bool,
    tally: Tally,
    since_ns: u64,
    moved_ns: u64,
    /// What each write to a log holds.
    image: Vec<u8>,
    idle_images: Vec<Block>,
    filler: Buf,
    packet: Buf,
    pool: Pool,
}

impl Driver {
    pub fn new(scratch: &Scratch, segment_chunks: u32, depth: usize) -> Result<Self> {
        let mut label = VolumeLabel { id: scratch_id(scratch), ..scratch.label };
        label.layout.segment_chunks = segment_chunks;
        // A record in a log may start anywhere in a sector.
        let read_bytes = label.layout.max_slot_bytes() + 4096;
        let mut idle = [Vec::new(), Vec::new()];
        for ticket in 0..2 * depth {
            let block = (ticket < depth).then(|| Block::new(read_bytes, Commit::Now, false)).transpose()?;
            let mut job = Job::new(segment_chunks, block);
            job.ticket = ticket as u32;
            idle[ticket / depth].push(job);
        }
        let mut pool = Pool::new(16 << 20, Commit::OnUse, false)?;
        let filler = pool.copy(&random_bytes(MAX_PACKET_BYTES)).expect("the pool is empty").freeze();
        Ok(Self {
            engine: Engine::new(&scratch.device, &label, Backend::Uring, depth, 2 * depth)?,
            idle,
            started: vec![None; 2 * depth],
            in_flight: Vec::with_capacity(depth),
            depth,
            checks_reads: true,
            tally: Tally::default(),
            since_ns: now_ns(),
            moved_ns: now_ns(),
            image: Vec::new(),
            idle_images: Vec::new(),
            packet: filler.clone(),
            filler,
            pool,
        })
    }

    pub fn io_uring_refusal(&self) -> Option<String> {
        self.engine.refusal.clone()
    }

    /// Sets what writes to a log hold, and makes `copies` of it now so that they need not be made while timing.
    pub fn set_image(&mut self, image: &[u8], copies: usize) -> Result<()> {
        self.image = image.to_vec();
        self.idle_images = (0..copies.min(self.depth)).map(|_| self.copy_image()).collect::<Result<_>>()?;
        Ok(())
    }

    fn copy_image(&self) -> Result<Block> {
        let mut block = Block::new(self.image.len(), Commit::OnUse, false)?;
        block[..self.image.len()].copy_from_slice(&self.image);
        Ok(block)
    }

    pub fn has_room(&self) -> bool {
        self.in_flight.len() < self.depth
    }

    pub fn in_flight(&self) -> &[Operation] {
        &self.in_flight
    }

    /// Its latency counts from `began_ns`.
    pub fn start(&mut self, request: Request, began_ns: u64) -> Result<()> {
        let Operation { is_write, offset, bytes } = request.operation;
        let mut job = self.idle[usize::from(is_write)].pop().expect("the caller checked for room");
        (job.offset, job.len, job.skew, job.is_on_log) = (offset, bytes, request.skew, request.is_on_log);
        if is_write && request.is_on_log {
            job.block = Some(self.idle_images.pop().map_or_else(|| self.copy_image(), Ok)?);
        } else if is_write {
            self.add_chunks(&mut job);
        } else if job.block.as_ref().is_some_and(|block| block.len() < bytes as usize) {
            job.block = Some(Block::new(bytes as usize, Commit::OnUse, false)?);
        }
        self.started[job.ticket as usize] = Some((request, began_ns));
        if self.in_flight.is_empty() {
            self.moved_ns = now_ns();
        }
        self.in_flight.push(request.operation);
        self.engine.push(job);
        Ok(())
    }

    /// Gives a write as many packets as fill its slot.
    fn add_chunks(&mut self, job: &mut Job) {
        let body = job.len as usize - RECORD_HEAD_BYTES;
        let count = job.chunks.capacity().min(body / (CHUNK_ENTRY_BYTES + 64));
        let len = (body / count - CHUNK_ENTRY_BYTES).min(MAX_PACKET_BYTES);
        if self.packet.len() != len {
            self.packet =
                self.pool.copy(&self.filler[..len]).expect("each write in flight holds one packet").freeze();
        }
        job.chunks.extend(std::iter::repeat_n(self.packet.clone(), count));
    }

    pub fn poll(&mut self) -> Result<()> {
        let mut failure = None;
        self.engine.poll(|mut job| {
            match job.outcome {
                Outcome::Failed(errno) => {
                    failure = Some(std::io::Error::from_raw_os_error(errno).to_string())
                }
                Outcome::Corrupt if self.checks_reads => {
                    failure = Some("it gave back other bytes than were written".into())
                }
                Outcome::Corrupt | Outcome::Done => {}
            }
            let (request, began_ns) = self.started[job.ticket as usize].take().expect("it was started");
            let is_write = job.kind == Kind::Write;
            self.moved_ns = now_ns();
            let latency_ns = self.moved_ns.saturating_sub(began_ns);
            self.tally.count(is_write, request.segments, request.counted_bytes, latency_ns);
            if let Some(at) = self.in_flight.iter().position(|&operation| operation == request.operation) {
                self.in_flight.swap_remove(at);
            }
            if is_write && request.is_on_log {
                self.idle_images.extend(job.block.take());
            }
            job.chunks.clear();
            self.idle[usize::from(is_write)].push(job);
        });
        if let Some(failure) = failure {
            bail!("the drive failed: {failure}");
        }
        ensure!(self.in_flight.is_empty() || now_ns() - self.moved_ns < STALL_NS, "the drive has stalled");
        Ok(())
    }

    /// Waits for what is in flight, and returns everything since the last call.
    pub fn finish(&mut self) -> Result<Tally> {
        while !self.in_flight.is_empty() {
            self.poll()?;
        }
        self.tally.elapsed_ns = now_ns() - self.since_ns;
        let tally = std::mem::take(&mut self.tally);
        self.since_ns = now_ns();
        Ok(tally)
    }
}
