//! The tour: one router core with both tiers, under Zipf traffic, for twenty seconds.

use anyhow::Result;
use h2c_core::counters::Counter;
use h2c_tools::traffic::workload::Downloads;
use h2c_tools::traffic::{Run, workload};

use super::Setting;
use super::rig::{self, OPTIONS, Rig, VERIFYING};

pub const DRAM_BYTES: u64 = 256 << 20;
pub const SSD_BYTES: u64 = 1 << 30;
pub const OBJECTS: u64 = 8192;
pub const OBJECT_CHUNKS: u32 = 64;
pub const CHUNK_BYTES: u64 = 4096;
pub const ALPHA: f64 = 0.99;

pub struct Phase {
    pub name: &'static str,
    pub run: Run,
    /// The shares of requests served from DRAM, from SSD and by the producer.
    pub split: [f64; 3],
}

pub struct Tour {
    pub phases: Vec<Phase>,
    pub dram_pages: String,
    pub uses_io_uring: bool,
}

pub fn run(setting: &Setting<'_>) -> Result<Tour> {
    let (rig, catalogue) = (Rig::new(setting)?, rig::catalogue(CHUNK_BYTES)?);
    let router = rig.start_with_ssd(rig.config(DRAM_BYTES), SSD_BYTES)?;
    let (memif, downloads) =
        (rig::endpoint(&router, "memif")?, |objects| Downloads::new(objects, OBJECT_CHUNKS, 32));
    let mut producer = rig::producer(&memif, &catalogue)?;
    let mut consumer = rig::consumer(&memif, &catalogue, downloads(workload::zipf(OBJECTS, ALPHA, 1)))?;
    let served =
        || [Counter::DramHits, Counter::SsdHits, Counter::Misses].map(|counter| router.shared.total(counter));
    let hot_objects = DRAM_BYTES / CHUNK_BYTES / u64::from(OBJECT_CHUNKS) * 3 / 4;
    // Each phase has a warm-up that checks every byte and is not measured.
    let plan = [
        ("Zipf over both tiers", None, 0.3, 0.45),
        ("DRAM hits only", Some(downloads(workload::uniform(hot_objects, 2))), 0.05, 0.2),
    ];
    let mut phases = Vec::new();
    for (name, downloads, warm_up, measured) in plan {
        consumer.restart(downloads, VERIFYING);
        rig.run(&mut consumer, Some(&mut producer), Some(setting.duration.mul_f64(warm_up)), "warming up")?;
        consumer.restart(None, OPTIONS);
        let before = served();
        let run =
            rig.run(&mut consumer, Some(&mut producer), Some(setting.duration.mul_f64(measured)), name)?;
        let after = served();
        phases.push(Phase {
            name,
            split: std::array::from_fn(|at| (after[at] - before[at]) as f64 / run.tally.data.max(1) as f64),
            run,
        });
    }
    let tour = Tour {
        phases,
        dram_pages: router.status.dram_pages.clone(),
        uses_io_uring: router.status.drives[0].io_uring,
    };
    router.stop().map(|()| tour)
}
