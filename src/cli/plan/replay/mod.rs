//! `h2c plan replay`.

mod page;

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;
use h2c_io::units::Size;
use h2c_tools::plan::replay::{Cache, Capacity, Counts, Experiments, Replay, Rule};
use h2c_tools::report::memory::Memory;
use h2c_tools::report::table::Table;
use serde::Serialize;

use super::{Content, Output, Progress, Source, count, percent, share};
use crate::config::check_admission_names;

const MAX_RUNS: usize = 10_000;
/// The first name of each is the one that is shown.
const BASELINES: [(&str, Rule); 7] = [
    ("lru", Rule::Lru),
    ("fifo", Rule::Fifo),
    ("s3-fifo", Rule::S3Fifo),
    ("s3fifo", Rule::S3Fifo),
    ("arc", Rule::Arc),
    ("sieve", Rule::Sieve),
    ("belady", Rule::Belady),
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum OnSsdHit {
    Copy,
    Move,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum InsertInto {
    Dram,
    Ssd,
}

/// Any flag marked LIST takes values with commas between them, and every combination is run.
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("dram_size").required(true).args(["dram", "dram_items"])))]
pub struct Args {
    /// The size of DRAM in segments. An object is one segment unless --object-size says otherwise.
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<1, { 1 << 40 }>)]
    dram_items: Vec<u64>,
    /// The size of the SSD in segments [default: none]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = count::<0, { 1 << 40 }>)]
    ssd_items: Vec<u64>,
    /// The size of DRAM in bytes, such as 1GiB,4GiB.
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    dram: Vec<Size>,
    /// The size of the SSD in bytes.
    #[arg(
        long,
        visible_alias = "ssd",
        value_name = "LIST",
        value_delimiter = ',',
        conflicts_with = "ssd_items"
    )]
    ssd_size: Vec<Size>,
    /// How the SSD places segments: log or slots [default: log, or slots for the four policies after frequency]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ssd_layout: Vec<LayoutKind>,
    /// For probation, history and k-lru: the requests that a segment needs to be written to SSD [default: 2]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..))]
    r_min: Vec<u8>,
    /// frequency, probation, history, second-hit or k-lru; or lru, fifo, s3-fifo, arc, sieve or belady, as one cache of
    /// both sizes together [default: frequency, or probation with --r-min]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = rule)]
    admission: Vec<Rule>,
    /// How many names the policy remembers; for k-lru, in each stage [default: what the SSD holds; for frequency, four
    /// times that; for k-lru, one stage of what DRAM holds]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, { 1 << 40 }>)]
    admission_names: Vec<u64>,
    /// The number of workers that share the cache out.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1", value_parser = clap::value_parser!(u32).range(1..=256))]
    workers: Vec<u32>,
    /// Whether an SSD hit leaves its copy there, as it does in the router.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "copy")]
    on_ssd_hit: Vec<OnSsdHit>,
    /// Where a miss is stored. The router uses DRAM.
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "dram")]
    insert: Vec<InsertInto>,
    /// The share of the requests, from the start, that fills the cache and is not counted.
    #[arg(long, visible_alias = "warmup", value_name = "SHARE", default_value = "0", value_parser = share)]
    warm_up: f64,
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

fn rule(text: &str) -> Result<Rule, &'static str> {
    let baseline =
        BASELINES.iter().find(|baseline| baseline.0.eq_ignore_ascii_case(text)).map(|baseline| baseline.1);
    let found = crate::known::policies()
        .find(|policy| policy.name().eq_ignore_ascii_case(text))
        .map(Rule::Router)
        .or(baseline);
    found.ok_or(
        "choose frequency, probation, history, second-hit, k-lru, lru, fifo, s3-fifo, arc, sieve or belady",
    )
}

/// This is also JSON, so fields are never renamed.
#[derive(Serialize)]
struct Row {
    admission: &'static str,
    r_min: Option<u8>,
    ssd_layout: Option<LayoutKind>,
    #[serde(skip)]
    layout_if_any_ssd: Option<LayoutKind>,
    dram_items: Option<u64>,
    dram_bytes: Option<u64>,
    ssd_items: Option<u64>,
    ssd_bytes: Option<u64>,
    workers: u32,
    on_ssd_hit: &'static str,
    insert: &'static str,
    #[serde(flatten)]
    counts: Counts,
    hit_ratio: f64,
    byte_hit_ratio: f64,
}

#[derive(Serialize)]
struct Report<'a> {
    /// When there is only one.
    #[serde(flatten)]
    only: Option<&'a Row>,
    runs: &'a [Row],
    seconds: f64,
    peak_memory_bytes: Option<u64>,
}

impl Row {
    fn new(cache: &Cache, counts: Counts) -> Self {
        let items = |size| if let Capacity::Items(items) = size { Some(items) } else { None };
        let bytes = |size| if let Capacity::Bytes(bytes) = size { Some(bytes) } else { None };
        let (admission, r_min) = match cache.rule {
            Rule::Router(policy) => {
                (policy.name(), Some(cache.r_min).filter(|_| policy != Policy::Frequency))
            }
            rule => {
                (BASELINES.iter().find(|baseline| baseline.1 == rule).map_or("", |baseline| baseline.0), None)
            }
        };
        Self {
            admission,
            r_min,
            ssd_layout: (matches!(cache.rule, Rule::Router(_)) && cache.ssd.amount() > 0)
                .then_some(cache.layout),
            layout_if_any_ssd: matches!(cache.rule, Rule::Router(_)).then_some(cache.layout),
            dram_items: items(cache.dram),
            dram_bytes: bytes(cache.dram),
            ssd_items: items(cache.ssd),
            ssd_bytes: bytes(cache.ssd),
            workers: cache.workers,
            on_ssd_hit: if cache.experiments.moves_on_ssd_hit { "move" } else { "copy" },
            insert: if cache.experiments.inserts_to_ssd { "ssd" } else { "dram" },
            counts,
            hit_ratio: counts.hit_ratio(),
            byte_hit_ratio: counts.byte_hit_ratio(),
        }
    }

    fn policy(&self) -> String {
        self.policy_with(self.ssd_layout)
    }

    fn policy_with(&self, layout: Option<LayoutKind>) -> String {
        let extras = [
            self.r_min.map(|r_min| format!("R_min {r_min}")),
            layout.map(|layout| layout.name().into()),
            (self.workers > 1).then(|| format!("{} workers", self.workers)),
            (self.on_ssd_hit == "move").then(|| "move".into()),
            (self.insert == "ssd").then(|| "insert to SSD".into()),
        ];
        std::iter::once(self.admission.into())
            .chain(extras.into_iter().flatten())
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn sizes(&self) -> [String; 2] {
        let text = |items: Option<u64>, bytes: Option<u64>| {
            bytes.map_or(items.unwrap_or(0).to_string(), |bytes| format!("{:#}", Size(bytes)))
        };
        [text(self.dram_items, self.dram_bytes), text(self.ssd_items, self.ssd_bytes)]
    }
}

impl Args {
    fn caches(&self) -> Result<Vec<Cache>> {
        let sizes = |items: &[u64], bytes: &[Size]| -> Vec<_> {
            items
                .iter()
                .map(|&items| Capacity::Items(items))
                .chain(bytes.iter().map(|size| Capacity::Bytes(size.0)))
                .collect()
        };
        ensure!(
            self.dram
                .iter()
                .all(|size| self.workers.iter().all(|&workers| size.0 >= u64::from(workers) << 16)),
            "--dram is in bytes, and must be at least 64KiB for each worker; or use --dram-items"
        );
        ensure!(
            self.dram.iter().chain(&self.ssd_size).all(|size| size.0 <= 1 << 50),
            "a size can be at most 1024TiB"
        );
        let names: Vec<_> = self.admission_names.iter().map(|&names| names as usize).collect();
        let remembers = |rule: &Rule| {
            if let Rule::Router(policy) = *rule {
                Some(policy).filter(|&policy| policy != Policy::Probation)
            } else {
                None
            }
        };
        let unnamed =
            [Rule::Router(if self.r_min.is_empty() { Policy::default() } else { Policy::Probation })];
        let rules = if self.admission.is_empty() { &unnamed[..] } else { &self.admission };
        let policies: Vec<_> = rules.iter().filter_map(remembers).collect();
        let checked = if policies.is_empty() { &[Policy::Probation][..] } else { &policies };
        checked.iter().try_for_each(|&policy| check_admission_names(policy, &names))?;
        let none = Capacity::Items(0);
        let mut caches = vec![Cache {
            dram: none,
            ssd: none,
            rule: Rule::Lru,
            layout: LayoutKind::Log,
            r_min: 2,
            names,
            workers: 1,
            experiments: Experiments::default(),
        }];
        let (any, is_router) = (|_: Rule| true, |rule| matches!(rule, Rule::Router(_)));
        let has_r_min = |rule| matches!(rule, Rule::Router(policy) if policy.uses_r_min());
        vary(&mut caches, &sizes(&self.dram_items, &self.dram), any, |cache, size| cache.dram = size)?;
        vary(&mut caches, &sizes(&self.ssd_items, &self.ssd_size), any, |cache, size| cache.ssd = size)?;
        vary(&mut caches, rules, any, |cache, rule| {
            let has_slots = matches!(rule, Rule::Router(policy) if policy.implies_slots());
            (cache.rule, cache.layout) = (rule, if has_slots { LayoutKind::Slots } else { LayoutKind::Log });
        })?;
        vary(&mut caches, &self.ssd_layout, is_router, |cache, layout| cache.layout = layout)?;
        vary(&mut caches, &self.r_min, has_r_min, |cache, r_min| cache.r_min = r_min)?;
        vary(&mut caches, &self.workers, is_router, |cache, workers| cache.workers = workers)?;
        vary(&mut caches, &self.on_ssd_hit, is_router, |cache, hit| {
            cache.experiments.moves_on_ssd_hit = hit == OnSsdHit::Move
        })?;
        vary(&mut caches, &self.insert, is_router, |cache, tier| {
            cache.experiments.inserts_to_ssd = tier == InsertInto::Ssd
        })?;
        let is_shared_out = |cache: &Cache| {
            [cache.dram, cache.ssd]
                .iter()
                .all(|size| size.amount() == 0 || size.amount() >= cache.workers.into())
        };
        ensure!(
            caches.iter().all(is_shared_out),
            "each of the --workers needs at least one item of each tier"
        );
        Ok(caches)
    }
}

/// Makes a cache for each value, out of every cache that the setting `applies` to.
fn vary<T: Copy>(
    caches: &mut Vec<Cache>,
    values: &[T],
    applies: impl Fn(Rule) -> bool,
    set: impl Fn(&mut Cache, T),
) -> Result<()> {
    for mut cache in std::mem::take(caches) {
        if values.is_empty() || !applies(cache.rule) {
            caches.push(cache);
            continue;
        }
        for &value in values {
            set(&mut cache, value);
            caches.push(cache.clone());
        }
        ensure!(caches.len() <= MAX_RUNS, "the lists make more than {MAX_RUNS} runs");
    }
    Ok(())
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    let (began, caches) = (Instant::now(), args.caches()?);
    args.source.check(&args.output, None)?;
    ensure!(args.warm_up < 1.0, "--warm-up must leave some requests to count");
    if args.warm_up > 0.0 {
        args.source.keep_pipes()?;
    }
    let shape = args.source.shape(&args.content, !args.dram.is_empty() || !args.ssd_size.is_empty())?;
    let source = &args.source;
    let total = match source.count.filter(|_| !source.workload.has_end()) {
        None if args.warm_up > 0.0 => Some(source.read(shape.object_bytes.is_none(), |_, _| {})?),
        known => known,
    };
    let (open, progress) = (|| source.open(shape.object_bytes.is_none()), Progress::new());
    let warm_up = (total.unwrap_or(0) as f64 * args.warm_up) as u64;
    let of_total = total.map(|total| format!(" of {total}")).unwrap_or_default();
    let replay = Replay { open: &open, can_reopen: source.can_reopen(), shape, warm_up };
    let counts =
        replay.run(&caches, &|seen| progress.show(|| format!("{seen}{of_total} requests replayed")))?;
    drop(progress);
    source.fault.check()?;
    ensure!(counts[0].requests > 0, "{} has no requests", source.title());

    let rows: Vec<_> = caches.iter().zip(counts).map(|(cache, counts)| Row::new(cache, counts)).collect();
    let mut table = Table::new(&[
        "DRAM",
        "SSD",
        "POLICY",
        "REQUESTS",
        "DRAM HITS",
        "SSD HITS",
        "SSD WRITES",
        "HIT RATIO",
        "BY BYTES",
        "NAMES",
    ]);
    for row in &rows {
        let ([dram, ssd], counts) = (row.sizes(), &row.counts);
        let names = format!("{:#}", Size(counts.admission_bytes));
        let ratios = [row.hit_ratio, row.byte_hit_ratio].map(percent);
        table.row(&[
            &dram,
            &ssd,
            &row.policy(),
            &counts.requests,
            &counts.dram_hits,
            &counts.ssd_hits,
            &counts.ssd_writes,
            &ratios[0],
            &ratios[1],
            &names,
        ]);
    }
    let report = Report {
        only: rows.first().filter(|_| rows.len() == 1),
        runs: &rows,
        seconds: began.elapsed().as_secs_f64(),
        peak_memory_bytes: Memory::of_this_process().ok().and_then(|memory| memory.peak_bytes),
    };
    source.give(&args.output, &report, &table, || page::page(&args, &rows, &table))
}
