//! One cache, as requests go through it.

use anyhow::Result;
use h2c_core::sim::Served;

use super::stores::Stores;
use super::{Cache, Capacity, Counts, Rule};
use crate::plan::baselines::{AdaptiveReplacement, Baseline, Fate, Fifo, S3Fifo, Sieve, belady};
use crate::plan::memory;
use crate::plan::segments::{Request, Shape};

const PREFETCH_AHEAD: usize = 6;

enum Engine {
    Router(Stores),
    Baseline(Box<dyn Baseline>),
    /// Each request's hash and size, its bytes, and where the warm-up ended.
    Belady(Vec<(u64, u32)>, Vec<u32>, usize),
}

pub struct Run<'a> {
    cache: &'a Cache,
    engine: Engine,
    counts: Counts,
}

impl Counts {
    /// A baseline's hits are counted as DRAM's and what it stores as writes, until it ends.
    #[inline]
    fn add_fate(&mut self, fate: Fate, bytes: u32) {
        self.add(if fate == Fate::Hit { Served::Dram } else { Served::Missed }, bytes);
        let is_stored = u64::from(fate == Fate::Stored);
        self.ssd_writes += is_stored;
        self.ssd_write_bytes += is_stored * u64::from(bytes);
    }
}

impl<'a> Run<'a> {
    pub fn new(cache: &'a Cache, shape: &Shape) -> Result<Self> {
        let capacity = || cache.combined().map(Capacity::amount);
        let engine = match cache.rule {
            Rule::Router(_) | Rule::Lru => Engine::Router(cache.stores(shape)?),
            Rule::Fifo => Engine::Baseline(Box::new(Fifo::new(capacity()?))),
            Rule::S3Fifo => Engine::Baseline(Box::new(S3Fifo::new(capacity()?))),
            Rule::Arc => Engine::Baseline(Box::new(AdaptiveReplacement::new(capacity()?))),
            Rule::Sieve => Engine::Baseline(Box::new(Sieve::new(capacity()?))),
            Rule::Belady => capacity().map(|_| Engine::Belady(Vec::new(), Vec::new(), 0))?,
        };
        Ok(Self { cache, engine, counts: Counts::default() })
    }

    pub fn feed(&mut self, batch: &[Request]) -> Result<()> {
        let in_items = matches!(self.cache.dram, Capacity::Items(_));
        let size = |request: &Request| if in_items { 1 } else { request.weight.dram_bytes };
        match &mut self.engine {
            Engine::Router(Stores { caches: stores, sharding, .. }) => {
                for (at, request) in batch.iter().enumerate() {
                    if let Some(ahead) = batch.get(at + 2 * PREFETCH_AHEAD) {
                        stores[sharding.worker_of_hash(ahead.hash)].prefetch_buckets(ahead.hash);
                    }
                    if let Some(ahead) = batch.get(at + PREFETCH_AHEAD) {
                        stores[sharding.worker_of_hash(ahead.hash)].prefetch_entry(ahead.hash);
                    }
                    let served = stores[sharding.worker_of_hash(request.hash)].request_sized(
                        request.hash,
                        request.weight,
                        |cache, served| self.cache.experiments.apply(cache, served, request),
                    );
                    self.counts.add(served, request.bytes);
                }
            }
            Engine::Baseline(baseline) => {
                baseline.reserve(batch.len())?;
                for request in batch {
                    self.counts.add_fate(baseline.request(request.hash, size(request)), request.bytes);
                }
            }
            Engine::Belady(requests, bytes, _) => {
                memory::reserve(requests, batch.len())?;
                memory::reserve(bytes, batch.len())?;
                requests.extend(batch.iter().map(|request| (request.hash, size(request))));
                bytes.extend(batch.iter().map(|request| request.bytes));
            }
        }
        Ok(())
    }

    pub fn end_warm_up(&mut self) {
        self.counts = Counts::default();
        match &mut self.engine {
            Engine::Router(stores) => {
                for store in &mut stores.caches {
                    store.take_writes();
                }
            }
            Engine::Baseline(_) => {}
            Engine::Belady(requests, _, warm_up) => *warm_up = requests.len(),
        }
    }

    pub fn finish(self) -> Result<Counts> {
        let (mut counts, cache) = (self.counts, self.cache);
        match self.engine {
            Engine::Router(_) if cache.rule == Rule::Lru => {
                counts.ssd_writes = counts.requests - counts.dram_hits;
                counts.ssd_write_bytes = counts.request_bytes - counts.dram_hit_bytes;
            }
            Engine::Router(stores) => {
                for mut store in stores.caches {
                    let writes = store.take_writes();
                    counts.ssd_writes += writes.segments;
                    counts.ssd_rewrites += writes.rewrites;
                    counts.ssd_write_bytes += writes.bytes;
                    counts.admission_bytes += store.admission_bytes() as u64;
                }
            }
            Engine::Baseline(_) => {}
            Engine::Belady(requests, bytes, warm_up) => {
                belady(&requests, cache.combined()?.amount(), |at, fate| {
                    if at >= warm_up {
                        counts.add_fate(fate, bytes[at]);
                    }
                })?
            }
        }
        Ok(match cache.rule {
            Rule::Router(_) => counts,
            _ if cache.ssd.amount() == 0 => Counts { ssd_writes: 0, ssd_write_bytes: 0, ..counts },
            _ => Counts {
                dram_hits: 0,
                dram_hit_bytes: 0,
                ssd_hits: counts.dram_hits,
                ssd_hit_bytes: counts.dram_hit_bytes,
                ..counts
            },
        })
    }
}
