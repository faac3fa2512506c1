//! Measures a drive through the router's own I/O engine: a sweep of settings, or a replay of recorded operations.

pub mod recording;
pub mod report;
pub mod sweep;

use std::path::Path;

use anyhow::{Result, bail, ensure};
use h2c_core::store::job::{Block, Job, Kind, Outcome};
use h2c_core::store::layout::{CHUNK_ENTRY_BYTES, RECORD_HEAD_BYTES};
use h2c_io::clock::now_ns;
use h2c_io::ssd::device::{Access, Device, Wanted};
use h2c_io::ssd::engine::{Backend, Engine};
use h2c_io::ssd::survey::survey;
use h2c_io::ssd::volume::VolumeLabel;
use h2c_mem::pool::{Buf, Pool};
use h2c_mem::region::Commit;
use h2c_wire::MAX_PACKET_BYTES;
use hdrhistogram::Histogram;

/// Told the share of the work that is done, and what it is. An error from it ends the work.
pub type Progress<'a> = &'a dyn Fn(f64, &str) -> Result<()>;

/// How much of a drive is measured unless a size is given.
const DEFAULT_SPAN_BYTES: u64 = 1 << 30;
const STALL_NS: u64 = 30_000_000_000;

/// A drive that may be written to: missing, blank, or an empty store. It is an empty store from then on, and what
/// is written has another id, so no router will take it for content. A file that we created is removed again.
pub struct Scratch {
    pub device: Device,
    pub label: VolumeLabel,
    /// The bytes from the first zone on that are used.
    pub span_bytes: u64,
}

impl Scratch {
    pub fn open(path: &Path, size: Option<u64>) -> Result<Self> {
        let mut device = Device::open(path, Access::Write)?;
        let prepared = Self::prepare(&mut device, size).inspect_err(|_| device.abandon())?;
        Ok(Self {
            device,
            label: prepared,
            span_bytes: prepared.layout.data_bytes().min(size.unwrap_or(DEFAULT_SPAN_BYTES)),
        })
    }

    fn prepare(device: &mut Device, size: Option<u64>) -> Result<VolumeLabel> {
        if let Some(label) = device.own_label()? {
            let is_empty = survey(device, 1 << 16, |_| Ok(()))?.zones_in_use == 0;
            ensure!(
                is_empty,
                "measuring would overwrite the cache there; empty it first with `h2c ssd format`"
            );
            device.reserve(label.total_bytes)?;
            return Ok(label);
        }
        let wanted = Wanted { size: size.filter(|_| device.len == 0), segment_chunks: 8, workers: 1 };
        Ok(device.mount(device.choose(wanted)?, 1)?.label)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.device.abandon();
    }
}

/// One read or write of a whole record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    pub is_write: bool,
    pub offset: u64,
    pub bytes: u32,
}

/// What a run of operations came to. This is also a row of the CSV and JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Performance {
    pub operations_per_second: f64,
    pub read_gbps: f64,
    pub write_gbps: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

impl Performance {
    pub fn gbps(&self) -> f64 {
        self.read_gbps + self.write_gbps
    }
}

/// Keeps up to a queue depth of operations in an engine.
struct Driver {
    engine: Engine,
    /// Idle jobs: reads, then writes.
    idle: [Vec<Box<Job>>; 2],
    /// By ticket: when it began.
    began_ns: Vec<u64>,
    /// The offsets in flight.
    busy: Vec<u64>,
    depth: usize,
    /// A replay's records overlap, so there a read that is not intact is no fault.
    checks_reads: bool,
    bytes: [u64; 2],
    latency_ns: Histogram<u64>,
    since_ns: u64,
    moved_ns: u64,
    /// Random, so that the drive cannot compress it.
    filler: Buf,
    packet: Buf,
    pool: Pool,
}

impl Driver {
    fn new(scratch: &Scratch, segment_chunks: u32, depth: usize, checks_reads: bool) -> Result<Self> {
        let mut label = VolumeLabel { id: !scratch.label.id, ..scratch.label };
        label.layout.segment_chunks = segment_chunks;
        let mut idle = [Vec::new(), Vec::new()];
        for ticket in 0..2 * depth {
            let block = (ticket < depth)
                .then(|| Block::new(label.layout.max_slot_bytes(), Commit::Now, false))
                .transpose()?;
            let mut job = Job::new(segment_chunks, block);
            job.ticket = ticket as u32;
            idle[ticket / depth].push(job);
        }
        let mut pool = Pool::new(16 << 20, Commit::OnUse, false)?;
        let random: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(MAX_PACKET_BYTES).collect();
        let filler = pool.copy(&random).expect("the pool is empty").freeze();
        Ok(Self {
            engine: Engine::new(&scratch.device, &label, Backend::Uring, depth, 2 * depth)?,
            idle,
            began_ns: vec![0; 2 * depth],
            busy: Vec::new(),
            depth,
            checks_reads,
            bytes: [0; 2],
            latency_ns: Histogram::new_with_bounds(1, 1 << 40, 2)?,
            since_ns: now_ns(),
            moved_ns: now_ns(),
            packet: filler.clone(),
            filler,
            pool,
        })
    }

    fn has_room(&self) -> bool {
        self.busy.len() < self.depth
    }

    /// Its latency counts from `began_ns`.
    fn start(&mut self, operation: Operation, began_ns: u64) {
        let mut job = self.idle[usize::from(operation.is_write)].pop().expect("the caller checked for room");
        (job.offset, job.len) = (operation.offset, operation.bytes);
        if operation.is_write {
            let (body, count) = (operation.bytes as usize - RECORD_HEAD_BYTES, job.chunks.capacity());
            let count = count.min(body / (CHUNK_ENTRY_BYTES + 64));
            let len = (body / count - CHUNK_ENTRY_BYTES).min(MAX_PACKET_BYTES);
            if self.packet.len() != len {
                self.packet = self
                    .pool
                    .copy(&self.filler[..len])
                    .expect("each write in flight holds one packet")
                    .freeze();
            }
            job.chunks.extend(std::iter::repeat_n(self.packet.clone(), count));
        }
        self.began_ns[job.ticket as usize] = began_ns;
        if self.busy.is_empty() {
            self.moved_ns = now_ns();
        }
        self.busy.push(operation.offset);
        self.engine.push(job);
    }

    fn poll(&mut self) -> Result<()> {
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
            let is_write = usize::from(job.kind == Kind::Write);
            self.moved_ns = now_ns();
            self.latency_ns
                .saturating_record(self.moved_ns.saturating_sub(self.began_ns[job.ticket as usize]));
            self.bytes[is_write] += u64::from(job.len);
            self.busy.iter().position(|&offset| offset == job.offset).map(|at| self.busy.swap_remove(at));
            job.chunks.clear();
            self.idle[is_write].push(job);
        });
        if let Some(failure) = failure {
            bail!("the drive failed: {failure}");
        }
        ensure!(self.busy.is_empty() || now_ns() - self.moved_ns < STALL_NS, "the drive has stalled");
        Ok(())
    }

    /// Writes records, so that later reads reach the medium. `report` gets how many are done.
    fn fill(
        &mut self,
        places: impl Iterator<Item = (u64, u32)>,
        report: impl Fn(usize) -> Result<()>,
    ) -> Result<()> {
        for (done, (offset, bytes)) in places.enumerate() {
            while !self.has_room() {
                self.poll()?;
            }
            self.start(Operation { is_write: true, offset, bytes }, 0);
            if done % 256 == 0 {
                report(done)?;
            }
        }
        self.finish().map(drop)
    }

    /// Waits for what is in flight, and sums up everything since the last call.
    fn finish(&mut self) -> Result<Performance> {
        while !self.busy.is_empty() {
            self.poll()?;
        }
        let elapsed_ns = (now_ns() - std::mem::replace(&mut self.since_ns, now_ns())).max(1) as f64;
        let [read_gbps, write_gbps] =
            std::mem::take(&mut self.bytes).map(|bytes| bytes as f64 * 8.0 / elapsed_ns);
        let [p50_us, p99_us] =
            [0.5, 0.99].map(|quantile| self.latency_ns.value_at_quantile(quantile) as f64 / 1000.0);
        let operations_per_second = self.latency_ns.len() as f64 * 1e9 / elapsed_ns;
        self.latency_ns.reset();
        Ok(Performance { operations_per_second, read_gbps, write_gbps, p50_us, p99_us })
    }
}
