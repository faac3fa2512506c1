//! The tour: one router core with both tiers, under Zipf traffic, for twenty seconds.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::Progress;
use super::rig::{self, OPTIONS, PREFIX, Rig};
use crate::counters::Counter;
use crate::traffic::Run;
use crate::traffic::catalogue::Catalogue;
use crate::traffic::consumer::{Consumer, Options};
use crate::traffic::workload::{self, Downloads};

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

pub fn run(duration: Duration, directory: Option<&Path>, progress: Progress<'_>) -> Result<Tour> {
    let (rig, catalogue) = (Rig::new(directory)?, Catalogue::new(PREFIX, CHUNK_BYTES)?);
    let router = rig.start(rig.config(DRAM_BYTES), Some(SSD_BYTES))?;
    let downloads = |objects| Downloads::new(objects, OBJECT_CHUNKS, 32);
    let mut producer = rig.producer(&catalogue)?;
    let mut consumer =
        Consumer::new(rig.memif()?, catalogue, downloads(workload::zipf(OBJECTS, ALPHA, 1)), OPTIONS);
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
        consumer.restart(downloads, Options { verify: true, ..OPTIONS });
        rig::run(
            &mut consumer,
            Some(&mut producer),
            Some(duration.mul_f64(warm_up)),
            "warming up",
            progress,
        )?;
        consumer.restart(None, OPTIONS);
        let before = served();
        let run =
            rig::run(&mut consumer, Some(&mut producer), Some(duration.mul_f64(measured)), name, progress)?;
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
