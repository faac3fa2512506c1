//! One drive's records without a router around them, for the tools that check or copy a store. It recovers and writes
//! as a worker does, so the tools see what a router would.

use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use h2c_mem::pool::{Buf, Label, Pool};
use h2c_mem::region::Commit;
use h2c_wire::segment::{MAX_SEGMENT_CHUNKS, Sharding};

use super::drive::{Drive, Erasures};
use super::flash::{Flash, Source};
use super::job::{Job, Kind};
use super::{FlashConfig, StoreConfig};
use crate::counters::{Counter, Counters};

pub struct Offline {
    flash: Flash,
    pub counters: Arc<Counters>,
    /// Last, so that it is dropped after the buffers in the other fields.
    pool: Pool,
}

impl Offline {
    pub const QUEUE_DEPTH: usize = 32;

    pub fn new(
        drive: Arc<Drive>,
        erasures: Arc<Erasures>,
        secret: u64,
        unix_ms_at_zero: u64,
    ) -> io::Result<Self> {
        let config = FlashConfig {
            worker: 0,
            sharding: Sharding { workers: 1, stripes: 1, segment_chunks: drive.layout.segment_chunks },
            drives: vec![(drive, erasures)],
            queue_depth: Self::QUEUE_DEPTH,
            write_bytes_per_day: None,
            stall_timeout_ms: u64::MAX,
            write_bytes: 1 << 20,
            unix_ms_at_zero,
            on_object: None,
        };
        let counters = Arc::<Counters>::default();
        let pool = Pool::new(StoreConfig::pool_bytes(0, true), Commit::OnUse, false)?;
        Ok(Self { flash: Flash::new(config, secret, counters.clone())?, counters, pool })
    }

    /// A step of recovery or of writing. While `stopping`, what is gathered is written at once.
    pub fn work(&mut self, stopping: bool) -> bool {
        self.flash.work(stopping, &mut |_| false)
    }

    pub fn next_job(&mut self) -> Option<Box<Job>> {
        self.flash.next_job()
    }

    /// Takes a job back. `visit` gets each read of a record, with those of its chunks that are not erased.
    pub fn complete(&mut self, mut job: Box<Job>, visit: impl FnOnce(&Job, &[(&[u8], Label)])) {
        let is_wanted = self.flash.jobs().tickets[job.ticket as usize].wanted.is_some();
        let is_intact = self.flash.finish(&mut job).is_some();
        if is_wanted && job.kind == Kind::Read {
            let is_kept = |(packet, label): &(&[u8], Label)| {
                is_intact && !self.flash.is_erased(&job, label.name.of(packet))
            };
            let kept: ArrayVec<_, { MAX_SEGMENT_CHUNKS as usize }> = job.packets().filter(is_kept).collect();
            visit(&job, &kept);
        }
        self.flash.recycle(job);
    }

    pub fn jobs_out(&self) -> usize {
        self.flash.jobs().out
    }

    pub fn is_settled(&self) -> bool {
        self.flash.is_settled(0)
    }

    pub fn segments(&self) -> usize {
        self.flash.segments()
    }

    /// One more than the highest number that a record has. Not every number is in use.
    pub fn record_limit(&self) -> u32 {
        self.flash.record_limit()
    }

    /// Starts to read a record, if there is one. False if it must be asked for again once a job is back.
    pub fn fetch(&mut self, number: u32) -> bool {
        !matches!(self.flash.fetch_record(number), Source::Unreachable)
    }

    /// Queues a segment. False if it must be offered again once a job is back.
    pub fn write(&mut self, public_hash: u64, packets: &[(&[u8], Label)]) -> bool {
        self.pool.reclaim();
        let chunks: Option<ArrayVec<Buf, { MAX_SEGMENT_CHUNKS as usize }>> =
            packets.iter().map(|&(packet, label)| self.pool.copy_labelled(packet, label)).collect();
        chunks
            .is_some_and(|chunks| self.flash.write(public_hash, chunks.iter()) != Err(Counter::SsdWriteBusy))
    }
}
