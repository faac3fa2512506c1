//! Runs one stream of requests through many caches. Each core reads the stream once, for its share of them.

mod run;
mod stores;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result};
use h2c_core::admission::Policy;
use h2c_core::sim::{self, Served};
use h2c_core::store::layout::LayoutKind;

use self::run::Run;
use super::memory::{self, TooLarge};
use super::segments::{Request, Segments, Shape, Sized};

const BATCH: usize = 4096;
/// Each core holds at most so many caches at once, and reads the stream again for the rest.
const CACHES_PER_PASS: usize = 16;
/// Memory is looked at after so many batches have gone through a cache.
const BATCHES_PER_POLL: u64 = 16;
/// The allocator reserves much address space for each thread, and each may have a decompressor.
const THREAD_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capacity {
    Items(u64),
    Bytes(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Router(Policy),
    Lru,
    Fifo,
    S3Fifo,
    Arc,
    Sieve,
    Belady,
}

/// What the router does not do, to compare with what it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Experiments {
    pub moves_on_ssd_hit: bool,
    pub inserts_to_ssd: bool,
}

impl Experiments {
    /// Acts on a segment that is about to enter DRAM, and tells whether it still does.
    #[inline(always)]
    fn apply(self, cache: &mut sim::Cache, served: Served, request: &Request) -> bool {
        if served == Served::Ssd && self.moves_on_ssd_hit {
            cache.remove_from_ssd(request.hash);
        }
        !(served == Served::Missed && self.inserts_to_ssd && cache.write(request.hash, request.weight))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cache {
    pub dram: Capacity,
    pub ssd: Capacity,
    pub rule: Rule,
    pub layout: LayoutKind,
    pub r_min: u8,
    pub names: Vec<usize>,
    pub workers: u32,
    pub experiments: Experiments,
}

/// What happened after the warm-up. This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Counts {
    pub requests: u64,
    pub dram_hits: u64,
    pub ssd_hits: u64,
    pub ssd_writes: u64,
    /// The writes with which a log kept a segment through a reclaim.
    pub ssd_rewrites: u64,
    pub request_bytes: u64,
    pub dram_hit_bytes: u64,
    pub ssd_hit_bytes: u64,
    pub ssd_write_bytes: u64,
    pub admission_bytes: u64,
}

impl Counts {
    #[inline(always)]
    fn add(&mut self, served: Served, bytes: u32) {
        let (in_dram, on_ssd, bytes) =
            (u64::from(served == Served::Dram), u64::from(served == Served::Ssd), u64::from(bytes));
        (self.requests, self.dram_hits, self.ssd_hits) =
            (self.requests + 1, self.dram_hits + in_dram, self.ssd_hits + on_ssd);
        self.request_bytes += bytes;
        self.dram_hit_bytes += in_dram * bytes;
        self.ssd_hit_bytes += on_ssd * bytes;
    }

    pub fn hit_ratio(&self) -> f64 {
        (self.dram_hits + self.ssd_hits) as f64 / self.requests as f64
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        (self.dram_hit_bytes + self.ssd_hit_bytes) as f64 / self.request_bytes as f64
    }
}

impl Capacity {
    pub fn amount(self) -> u64 {
        let (Self::Items(amount) | Self::Bytes(amount)) = self;
        amount
    }

    fn segments(self, bytes_each: f64) -> usize {
        if let Self::Bytes(bytes) = self {
            (bytes as f64 / bytes_each) as usize
        } else {
            self.amount() as usize
        }
    }
}

impl Cache {
    /// A baseline has one tier of both sizes, which counts as SSD if there is any.
    fn combined(&self) -> Result<Capacity> {
        Ok(match (self.dram, self.ssd) {
            (dram, ssd) if ssd.amount() == 0 => dram,
            (Capacity::Items(dram), Capacity::Items(ssd)) => Capacity::Items(dram + ssd),
            (Capacity::Bytes(dram), Capacity::Bytes(ssd)) => Capacity::Bytes(dram + ssd),
            _ => anyhow::bail!("a baseline such as lru needs both sizes in items, or both in bytes"),
        })
    }
}

pub struct Replay<'a> {
    /// Gives the same requests each time.
    pub open: &'a (dyn Fn() -> Result<Sized> + Sync),
    /// A pipe cannot be opened again.
    pub can_reopen: bool,
    pub shape: Shape,
    /// The objects at the start that are not counted.
    pub warm_up: u64,
}

/// What the threads of a replay share.
#[derive(Default)]
struct Tally {
    /// Objects, summed over the caches.
    seen: AtomicU64,
    has_failed: AtomicBool,
}

impl Replay<'_> {
    /// `progress` is told now and then how many objects the mean cache has seen. If memory runs short, it starts again with
    /// fewer caches at once, and fails only if one alone is too large.
    pub fn run(&self, caches: &[Cache], progress: &dyn Fn(u64)) -> Result<Vec<Counts>> {
        if caches.is_empty() {
            return Ok(Vec::new());
        }
        if !self.can_reopen {
            return self.run_on(1, caches.len(), caches, progress).map_err(|error| match caches.len() {
                2.. if error.is::<TooLarge>() => {
                    error.context("from a pipe, every cache runs at once; give a file")
                }
                _ => error,
            });
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut threads = cores.min(caches.len()).min((memory::free_bytes() / THREAD_BYTES).max(1) as usize);
        let mut per_pass = CACHES_PER_PASS.min(caches.len().div_ceil(threads));
        loop {
            match self.run_on(threads, per_pass, caches, progress) {
                Err(error) if error.is::<TooLarge>() && per_pass > 1 => per_pass = per_pass.div_ceil(4),
                Err(error) if error.is::<TooLarge>() && threads > 1 => threads = threads.div_ceil(4),
                result => return result,
            }
        }
    }

    fn run_on(
        &self,
        threads: usize,
        per_pass: usize,
        caches: &[Cache],
        progress: &dyn Fn(u64),
    ) -> Result<Vec<Counts>> {
        let (tally, waiter) = (Tally::default(), std::thread::current());
        let work = |thread: usize| {
            let ours: Vec<_> = caches.iter().skip(thread).step_by(threads).collect();
            let passes: Result<Vec<_>> =
                ours.chunks(per_pass).map(|caches| self.pass(caches, &tally)).collect();
            tally.has_failed.fetch_or(passes.is_err(), Relaxed);
            waiter.unpark();
            passes.map(|passes| passes.concat())
        };
        let shares: Vec<Vec<Counts>> = std::thread::scope(|scope| {
            let start = |thread| std::thread::Builder::new().spawn_scoped(scope, move || work(thread));
            let running = (0..threads).map(start).collect::<Result<Vec<_>, _>>().map_err(|error| {
                tally.has_failed.store(true, Relaxed);
                TooLarge(format!("a thread could not start: {error}"))
            })?;
            while !running.iter().all(|thread| thread.is_finished()) {
                std::thread::park_timeout(Duration::from_millis(5));
                progress(tally.seen.load(Relaxed) / caches.len() as u64);
            }
            running
                .into_iter()
                .map(|thread| thread.join().ok().context("a replay failed")?)
                .collect::<Result<_>>()
        })?;
        Ok((0..caches.len()).map(|at| shares[at % threads][at / threads]).collect())
    }

    /// Gives nothing once another thread has failed, whose error is then the result.
    fn pass(&self, caches: &[&Cache], tally: &Tally) -> Result<Vec<Counts>> {
        if tally.has_failed.load(Relaxed) {
            return Ok(Vec::new());
        }
        let (mut segments, mut batch) =
            (Segments::new((self.open)()?, self.shape), Vec::with_capacity(BATCH));
        let start = |cache| Run::new(cache, &self.shape);
        let mut runs = caches.iter().copied().map(start).collect::<Result<Vec<_>>>()?;
        let mut fed = 0u64;
        for limit in [self.warm_up, u64::MAX] {
            runs.iter_mut().for_each(Run::end_warm_up);
            loop {
                let before = segments.objects_read;
                segments.fill(&mut batch, limit);
                for run in &mut runs {
                    run.feed(&batch)?;
                    fed += 1;
                    if fed.is_multiple_of(BATCHES_PER_POLL) {
                        memory::poll()?;
                    }
                }
                tally.seen.fetch_add((segments.objects_read - before) * caches.len() as u64, Relaxed);
                if tally.has_failed.load(Relaxed) {
                    return Ok(Vec::new());
                }
                if batch.len() < BATCH {
                    break;
                }
            }
        }
        runs.into_iter().map(Run::finish).collect()
    }
}
