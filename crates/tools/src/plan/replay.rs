//! Runs one stream of requests through many caches. Each core reads the stream once, for its share of them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use h2c_core::admission::{Policy, PolicyConfig};
use h2c_core::sim::{self, DrySsd, Served};
use h2c_core::store::BYTES_PER_SEGMENT;
use h2c_core::store::layout::{Layout, LayoutKind};
use h2c_core::store::log::notes::STRIPES;
use h2c_core::store::log::smallest_mean_record;
use h2c_io::ssd::label::LogPlan;
use h2c_io::ssd::volume::VolumeLabel;
use h2c_io::units::Size;
use h2c_wire::segment::Sharding;

use super::baselines::{Fate, Fifo, belady};
use super::segments::{Request, Segments, Shape, Sized};

const BATCH: usize = 4096;
const PREFETCH_AHEAD: usize = 8;
/// Each core holds at most so many caches at once, and reads the stream again for the rest.
const CACHES_PER_PASS: usize = 16;
const MAX_SEGMENTS: u64 = 1 << 31;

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
    Belady,
}

/// What the router does not do, to compare with what it does.
#[derive(Clone, Copy, Debug, Default)]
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

#[derive(Clone, Debug)]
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

/// Indices reserve their address space at the start, and the kernel refuses more than it could ever back.
fn check_room(entries: u64, bytes_each: u64, what: &str) -> Result<()> {
    let fits =
        entries < MAX_SEGMENTS && Vec::<u8>::new().try_reserve_exact((entries * bytes_each) as usize).is_ok();
    ensure!(
        fits,
        "this machine cannot index {what} that large; scale the sizes and the workload down, or use `h2c plan model`"
    );
    Ok(())
}

enum Engine {
    Router(Vec<sim::Cache>, Sharding),
    Fifo(Fifo),
    /// Each request's hash and size, its bytes, and where the warm-up ended.
    Belady(Vec<(u64, u32)>, Vec<u32>, usize),
}

struct Run<'a> {
    cache: &'a Cache,
    engine: Engine,
    counts: Counts,
}

impl Cache {
    /// A baseline has one tier of both sizes, which counts as SSD if there is any.
    fn combined(&self) -> Result<Capacity> {
        Ok(match (self.dram, self.ssd) {
            (dram, ssd) if ssd.amount() == 0 => dram,
            (Capacity::Items(dram), Capacity::Items(ssd)) => Capacity::Items(dram + ssd),
            (Capacity::Bytes(dram), Capacity::Bytes(ssd)) => Capacity::Bytes(dram + ssd),
            _ => anyhow::bail!("lru, fifo and belady need both sizes in items, or both in bytes"),
        })
    }

    /// How a drive is laid out, if the SSD's size is in bytes.
    fn drive_layout(&self, shape: &Shape) -> Result<Option<Layout>> {
        let Capacity::Bytes(bytes @ 1..) = self.ssd else { return Ok(None) };
        let (sector_bytes, segment_chunks, workers) = (512, shape.segment_chunks, self.workers);
        let label = match self.layout {
            LayoutKind::Slots => VolumeLabel::plan(bytes, sector_bytes, segment_chunks, workers, 0),
            LayoutKind::Log => {
                let plan =
                    LogPlan { sector_bytes, block_bytes: 4096, segment_chunks, workers, spare_percent: 0 };
                VolumeLabel::plan_log(bytes, plan, 0)
            }
        };
        Ok(Some(label?.layout))
    }

    fn stores(&self, shape: &Shape) -> Result<Engine> {
        let Rule::Router(policy) = self.rule else {
            let rule = Rule::Router(Policy::Probation);
            return Self {
                dram: self.combined()?,
                ssd: Capacity::Items(0),
                rule,
                workers: 1,
                ..self.clone()
            }
            .stores(shape);
        };
        let layout = self.drive_layout(shape)?;
        let stripes = layout.map_or(Sharding::FINEST, |layout| layout.stripes);
        let sharding = Sharding { workers: self.workers, stripes, segment_chunks: shape.segment_chunks };
        let dram_segments = self.dram.segments(shape.mean(|segment| segment.weight.dram_bytes));
        let names = policy.names(
            &self.names,
            dram_segments,
            self.ssd.segments(shape.mean(|segment| segment.weight.record_bytes)),
        );
        let smallest = if shape.object_bytes.is_some() {
            shape.mean(|segment| segment.weight.dram_bytes) / 2.0
        } else {
            0.0
        };
        let max_segments = self.dram.segments(smallest.max(BYTES_PER_SEGMENT as f64)) as u64;
        let smallest_record = |layout: &Layout| match layout.kind() {
            LayoutKind::Log => smallest_mean_record(layout),
            LayoutKind::Slots => layout.min_slot_bytes.into(),
        };
        let slots = layout.map_or(self.ssd.amount(), |layout| layout.data_bytes() / smallest_record(&layout));
        check_room(max_segments / u64::from(self.workers), 32, "a DRAM")?;
        check_room(
            slots / u64::from(self.workers),
            if self.layout == LayoutKind::Log { 20 } else { 12 },
            "an SSD",
        )?;
        let most_names = names.first().map_or(0, |&names| policy.most_names(&self.names, names));
        let name_bytes = if policy == Policy::Frequency { policy.bytes_per_name() as u64 } else { 32 };
        names.iter().try_for_each(|&count| check_room(count as u64, name_bytes, "a list of names"))?;
        let store = |worker: usize| {
            let owned = sharding.stripes_of(worker, stripes);
            let below = |total: u64, stripe: u32| {
                (u128::from(total) * u128::from(stripe) / u128::from(stripes)) as u64
            };
            let share = |total: u64| (below(total, owned.end) - below(total, owned.start)).max(1) as usize;
            let ssd = match layout {
                Some(layout) => Some(DrySsd::new(layout, owned.clone(), self.workers)),
                None => (slots > 0).then(|| DrySsd::of_segments(self.layout, share(slots) as u32)),
            };
            let names: Vec<_> =
                names.iter().map(|&count| if count == 0 { 0 } else { share(count as u64) }).collect();
            let bytes = if let Capacity::Bytes(bytes) = self.dram { share(bytes) } else { usize::MAX };
            let admission = policy.make(PolicyConfig {
                r_min: self.r_min,
                names: &names,
                most_names: if layout.is_some() { share(most_names as u64) } else { 0 },
                stripes: owned.start * STRIPES / stripes..(owned.end * STRIPES).div_ceil(stripes),
                secret: 0,
                saved: None,
            });
            sim::Cache::with_limits(share(max_segments), bytes, ssd, admission)
        };
        Ok(Engine::Router((0..self.workers as usize).map(store).collect(), sharding))
    }
}

impl<'a> Run<'a> {
    fn new(cache: &'a Cache, shape: &Shape) -> Result<Self> {
        let engine = match cache.rule {
            Rule::Router(_) | Rule::Lru => cache.stores(shape)?,
            Rule::Fifo => Engine::Fifo(Fifo::new(cache.combined()?.amount())),
            Rule::Belady => cache.combined().map(|_| Engine::Belady(Vec::new(), Vec::new(), 0))?,
        };
        Ok(Self { cache, engine, counts: Counts::default() })
    }

    fn feed(&mut self, batch: &[Request]) {
        let in_items = matches!(self.cache.dram, Capacity::Items(_));
        let size = |request: &Request| if in_items { 1 } else { request.weight.dram_bytes };
        match &mut self.engine {
            Engine::Router(stores, sharding) => {
                for (at, request) in batch.iter().enumerate() {
                    if let Some(ahead) = batch.get(at + PREFETCH_AHEAD) {
                        stores[sharding.worker_of_hash(ahead.hash)].prefetch(ahead.hash);
                    }
                    let served = stores[sharding.worker_of_hash(request.hash)].request_sized(
                        request.hash,
                        request.weight,
                        |cache, served| self.cache.experiments.apply(cache, served, request),
                    );
                    self.counts.add(served, request.bytes);
                }
            }
            Engine::Fifo(fifo) => {
                for request in batch {
                    let is_hit = fifo.request(request.hash, size(request));
                    self.counts.add(if is_hit { Served::Dram } else { Served::Missed }, request.bytes);
                }
            }
            Engine::Belady(requests, bytes, _) => {
                requests.extend(batch.iter().map(|request| (request.hash, size(request))));
                bytes.extend(batch.iter().map(|request| request.bytes));
            }
        }
    }

    fn end_warm_up(&mut self) {
        self.counts = Counts::default();
        match &mut self.engine {
            Engine::Router(stores, _) => {
                for store in stores {
                    store.take_writes();
                }
            }
            Engine::Fifo(_) => {}
            Engine::Belady(requests, _, warm_up) => *warm_up = requests.len(),
        }
    }

    fn finish(self) -> Result<Counts> {
        let (mut counts, cache) = (self.counts, self.cache);
        let mut stored = (counts.requests - counts.dram_hits, counts.request_bytes - counts.dram_hit_bytes);
        match self.engine {
            Engine::Router(stores, _) => {
                for mut store in stores {
                    let writes = store.take_writes();
                    counts.ssd_writes += writes.segments;
                    counts.ssd_rewrites += writes.rewrites;
                    counts.ssd_write_bytes += writes.bytes;
                    counts.admission_bytes += store.admission_bytes() as u64;
                }
            }
            Engine::Fifo(_) => {}
            Engine::Belady(requests, bytes, warm_up) => {
                belady(&requests, cache.combined()?.amount(), |at, fate| {
                    if at >= warm_up {
                        counts.add(if fate == Fate::Hit { Served::Dram } else { Served::Missed }, bytes[at]);
                        let is_stored = u64::from(fate == Fate::Stored);
                        stored = (stored.0 + is_stored, stored.1 + is_stored * u64::from(bytes[at]));
                    }
                })
            }
        }
        if !matches!(cache.rule, Rule::Router(_)) && cache.ssd.amount() > 0 {
            (counts.ssd_hits, counts.ssd_hit_bytes) =
                (std::mem::take(&mut counts.dram_hits), std::mem::take(&mut counts.dram_hit_bytes));
            (counts.ssd_writes, counts.ssd_write_bytes) = stored;
        }
        Ok(counts)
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

impl Replay<'_> {
    /// `progress` is told now and then how many objects the mean cache has seen.
    pub fn run(&self, caches: &[Cache], progress: &dyn Fn(u64)) -> Result<Vec<Counts>> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(caches.len());
        let (threads, per_pass) = if self.can_reopen { (cores, CACHES_PER_PASS) } else { (1, usize::MAX) };
        let (seen, waiter) = (AtomicU64::new(0), std::thread::current());
        let work = |thread: usize| {
            let ours: Vec<_> = caches.iter().skip(thread).step_by(threads).collect();
            let passes: Result<Vec<_>> =
                ours.chunks(per_pass).map(|caches| self.pass(caches, &seen)).collect();
            waiter.unpark();
            passes.map(|passes| passes.concat())
        };
        let shares: Vec<Vec<Counts>> = std::thread::scope(|scope| {
            let running: Vec<_> = (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
            while !running.iter().all(|thread| thread.is_finished()) {
                std::thread::park_timeout(Duration::from_millis(5));
                progress(seen.load(Relaxed) / caches.len() as u64);
            }
            running
                .into_iter()
                .map(|thread| thread.join().ok().context("a replay failed")?)
                .collect::<Result<_>>()
        })?;
        Ok((0..caches.len()).map(|at| shares[at % threads][at / threads]).collect())
    }

    fn pass(&self, caches: &[&Cache], seen: &AtomicU64) -> Result<Vec<Counts>> {
        let start = |cache| Run::new(cache, &self.shape);
        let mut runs = caches.iter().copied().map(start).collect::<Result<Vec<_>>>()?;
        let (mut segments, mut batch) =
            (Segments::new((self.open)()?, self.shape), Vec::with_capacity(BATCH));
        let keeps_all = caches.iter().filter(|cache| cache.rule == Rule::Belady).count() as u64;
        let mut requests = 0;
        for limit in [self.warm_up, u64::MAX] {
            runs.iter_mut().for_each(Run::end_warm_up);
            loop {
                let before = segments.objects_read;
                segments.fill(&mut batch, limit);
                for run in &mut runs {
                    run.feed(&batch);
                }
                seen.fetch_add((segments.objects_read - before) * caches.len() as u64, Relaxed);
                requests += batch.len() as u64;
                ensure!(
                    requests * keeps_all < 1 << 28,
                    "belady must hold every request, and these need over {}",
                    Size(7 << 30)
                );
                if batch.len() < BATCH {
                    break;
                }
            }
        }
        runs.into_iter().map(Run::finish).collect()
    }
}
