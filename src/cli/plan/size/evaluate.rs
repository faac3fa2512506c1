//! Gives the search its hit ratios and writes, from the model or from replay.

use anyhow::{Result, ensure};
use h2c_core::store::BYTES_PER_SEGMENT;
use h2c_core::store::layout::LayoutKind;
use h2c_tools::plan::curve::Distances;
use h2c_tools::plan::held::Held;
use h2c_tools::plan::popularity::{Law, Popularity};
use h2c_tools::plan::replay::{Cache, Capacity, Counts, Experiments, Replay, Rule};
use h2c_tools::plan::segments::{Segments, Shape};
use h2c_tools::plan::sizing::{Choice, Goal, MIB, Shares, Sizes};
use h2c_tools::plan::wear;

use super::super::Progress;
use super::Args;

/// A segment takes a little more room than its record, and a store has some sectors of its own.
const SLACK: f64 = 1.02;
/// What a log adds to each record.
const NOTE_BYTES: u32 = 128;
/// Enough to know the size of the catalogue within a percent.
const SAMPLED_SEGMENTS: u64 = 1 << 17;

pub struct Found {
    pub tried: Vec<Choice>,
    /// The room that all the replayed segments take. None for the model.
    pub catalogue_bytes: Option<u64>,
}

fn amplification(args: &Args, layout: LayoutKind, record_bytes: f64) -> f64 {
    let given = args.slot_amplification.filter(|_| layout == LayoutKind::Slots);
    given.unwrap_or_else(|| wear::amplification(layout, record_bytes))
}

pub fn by_model(args: &Args, goal: &Goal, shape: Shape, law: Law, object_bytes: u64) -> Result<Found> {
    args.source.open(false).map(drop)?;
    let (model, segments, progress) =
        (Popularity::new(law), shape.parts(object_bytes).0 as f64, Progress::new());
    let in_dram = shape.mean(|segment| segment.weight.dram_bytes).max(BYTES_PER_SEGMENT as f64);
    let sent = shape.mean(|segment| segment.bytes);
    let requests = args.fill_time.0.as_secs_f64() * args.line_rate * 1e9 / 8.0 / segments / sent;
    let mut done = 0;
    let mut shares = |sizes: &Sizes| {
        done += 1;
        progress.show(|| format!("{done} sizes tried"));
        let layout = sizes.design.ssd_layout;
        let on_ssd = SLACK
            * shape.mean(|segment| match layout {
                LayoutKind::Slots => segment.weight.record_bytes.next_multiple_of(512),
                LayoutKind::Log => segment.weight.record_bytes + NOTE_BYTES,
            });
        let (dram, ssd) =
            (sizes.dram_bytes as f64 / in_dram / segments, sizes.ssd_bytes as f64 / on_ssd / segments);
        let [dram_hits, ssd_hits, writes] = match layout {
            LayoutKind::Slots => model.probation_after(requests, dram, ssd, sizes.r_min),
            LayoutKind::Log => model.probation_on_log_after(requests, dram, ssd, sizes.r_min),
        };
        let amplification = amplification(args, layout, on_ssd / SLACK);
        Shares { dram_hits, ssd_hits, ssd_writes: writes * on_ssd / sent, amplification }
    };
    Ok(Found {
        tried: goal.search(&mut |all| Ok(all.iter().map(&mut shares).collect()))?,
        catalogue_bytes: None,
    })
}

/// The room that all the segments take in DRAM.
fn catalogue_bytes(mut segments: Segments) -> Result<u64> {
    let (mut distances, mut batch) =
        (Distances::new(&[], &[], Some(SAMPLED_SEGMENTS)), Vec::with_capacity(4096));
    loop {
        segments.fill(&mut batch, u64::MAX);
        if batch.is_empty() {
            return Ok(distances.finish().bytes);
        }
        batch.iter().try_for_each(|request| distances.request(request, false))?;
    }
}

pub fn by_replay(args: &Args, goal: &Goal, shape: Shape) -> Result<Found> {
    let (source, with_sizes) = (&args.source, shape.object_bytes.is_none());
    let mut held = Held::default();
    let total = source.read(with_sizes, |object, bytes| held.push(object, bytes))?;
    let (open, progress) = (held.or_else(|| source.open(with_sizes)), Progress::new());
    let catalogue_bytes = catalogue_bytes(Segments::new(open()?, shape))?;
    let replay =
        Replay { open: &open, can_reopen: true, shape, warm_up: (total as f64 * args.warm_up) as u64 };

    // A tier of this size never evicts, even if slots of many sizes waste much of it. So a larger SSD, which endurance may
    // call for, has the same hits and writes and need not be indexed.
    let (ample_dram, ample_ssd) = (catalogue_bytes / 2 * 3 + 16 * MIB, 3 * catalogue_bytes + 1024 * MIB);
    let cache = |sizes: &Sizes| Cache {
        dram: Capacity::Bytes(sizes.dram_bytes),
        ssd: Capacity::Bytes(sizes.ssd_bytes.min(ample_ssd + 256 * MIB * u64::from(sizes.workers - 1))),
        rule: Rule::Router(sizes.design.admission),
        layout: sizes.design.ssd_layout,
        r_min: sizes.r_min,
        names: Vec::new(),
        workers: sizes.workers,
        experiments: Experiments::default(),
    };
    let mut known: Vec<(Cache, Counts)> = Vec::new();
    let goal = Goal { max_dram_bytes: goal.max_dram_bytes.min(ample_dram), ..goal.clone() };
    let tried = goal.search(&mut |all| {
        let mut new = Vec::new();
        for cache in all.iter().map(cache) {
            if !new.contains(&cache) && !known.iter().any(|known| known.0 == cache) {
                new.push(cache);
            }
        }
        let counts = replay.run(&new, &|seen| {
            progress.show(|| {
                format!("{} caches tried, and {}% of {} more", known.len(), 100 * seen / total, new.len())
            })
        })?;
        source.fault.check()?;
        known.extend(new.into_iter().zip(counts));
        let shares = |sizes: &Sizes| {
            let wanted = cache(sizes);
            let counts = known.iter().find(|known| known.0 == wanted).expect("it was replayed").1;
            ensure!(counts.requests > 0, "{} has no requests after the warm-up", source.title());
            let [dram_hits, ssd_hits, ssd_writes] =
                [counts.dram_hit_bytes, counts.ssd_hit_bytes, counts.ssd_write_bytes]
                    .map(|bytes| bytes as f64 / counts.request_bytes as f64);
            let record_bytes = match counts.ssd_writes {
                0 => shape.mean(|segment| segment.weight.record_bytes),
                writes => counts.ssd_write_bytes as f64 / writes as f64,
            };
            let amplification = amplification(args, sizes.design.ssd_layout, record_bytes);
            Ok(Shares { dram_hits, ssd_hits, ssd_writes, amplification })
        };
        all.iter().map(shares).collect()
    })?;
    Ok(Found { tried, catalogue_bytes: Some(catalogue_bytes) })
}
