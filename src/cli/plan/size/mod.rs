//! `h2c plan size`.

mod evaluate;
mod report;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;
use h2c_io::units::{Period, Size};
use h2c_tools::plan::drive::Bandwidth;
use h2c_tools::plan::sizing::{Design, Goal, MIB};

use self::report::Report;
use super::{Content, Output, Source, share};

/// K-LRU loses on bursty traffic, so it is tried only when it is named.
const COMPARED: [Policy; 4] = [Policy::Frequency, Policy::Probation, Policy::History, Policy::SecondHit];

#[derive(clap::Args)]
pub struct Args {
    /// The Data that consumers ask for, such as 20Gbps.
    #[arg(long, value_name = "RATE", value_parser = gbps)]
    line_rate: f64,
    /// The share of those bytes that the cache should serve, such as 0.7.
    #[arg(long, visible_alias = "target", value_name = "SHARE", value_parser = share)]
    hit_ratio: f64,
    /// The price of a gigabyte of DRAM, in any currency.
    #[arg(long, value_name = "PRICE", value_parser = positive)]
    dram_price: f64,
    /// The price of a gigabyte of SSD.
    #[arg(long, value_name = "PRICE", value_parser = positive)]
    ssd_price: f64,
    /// The CSV or JSON that `h2c ssd tune` wrote for one drive. Without it, bandwidth is no limit.
    #[arg(long, value_name = "FILE")]
    tune: Option<PathBuf>,
    /// How many such drives share the SSD cache.
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    drives: u32,
    /// The drive writes per day that the drives are rated for, over five years.
    #[arg(long, value_name = "N", default_value = "1", value_parser = positive)]
    rated_dwpd: f64,
    /// The most drive writes per day to allow, counted in the flash [default: any]
    #[arg(long, value_name = "N", value_parser = positive)]
    max_dwpd: Option<f64>,
    /// The bytes that your drives write to flash for each byte written to slots [default: a model's, about 6]
    #[arg(long, value_name = "N", value_parser = positive)]
    slot_amplification: Option<f64>,
    /// The admission policies to compare. Any but probation is replayed rather than modelled [default: all but k-lru;
    /// probation with --r-min, or for a Zipf or uniform workload]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = crate::cli::settings::policies())]
    admission: Vec<Policy>,
    /// The layouts to compare: log, slots or both [default: both, but slots with --r-min, and for probation, history,
    /// second-hit or k-lru when named]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ssd_layout: Vec<LayoutKind>,
    /// Try only this R_min [default: search for the best]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    r_min: Option<u8>,
    /// The most DRAM to consider.
    #[arg(long, value_name = "SIZE", default_value = "1TiB")]
    max_dram: Size,
    /// The most SSD to consider, over all drives.
    #[arg(long, value_name = "SIZE", default_value = "1024TiB")]
    max_ssd: Size,
    /// For a workload that is modelled: how long after an empty start the hit ratio must be reached.
    #[arg(long, value_name = "TIME", default_value = "1day")]
    fill_time: Period,
    /// For a workload that is replayed: the share of it that fills the cache and is not counted.
    #[arg(long, visible_alias = "warmup", value_name = "SHARE", default_value = "0.25", value_parser = share)]
    warm_up: f64,
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    source: Source,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().ok().filter(|value| (1e-9..1e12).contains(value)).ok_or("it must be a number above 0")
}

fn gbps(text: &str) -> Result<f64, String> {
    match text.contains(char::is_alphabetic) {
        true => text.parse().map(|rate: h2c_io::units::BitRate| rate.0 / 1e9),
        false => Ok(positive(text)?),
    }
}

impl Args {
    fn designs(&self, has_model: bool) -> Vec<Design> {
        let is_named = !self.admission.is_empty() || self.r_min.is_some();
        let policies = match &self.admission[..] {
            [] if is_named || has_model => &[Policy::Probation],
            [] => &COMPARED[..],
            named => named,
        };
        let mut designs = Vec::new();
        for &admission in policies {
            let layouts = match &self.ssd_layout[..] {
                [] if is_named && admission.implies_slots() => &[LayoutKind::Slots],
                [] => &[LayoutKind::Log, LayoutKind::Slots][..],
                named => named,
            };
            for &ssd_layout in layouts {
                let design = Design { admission, ssd_layout };
                if !designs.contains(&design) {
                    designs.push(design);
                }
            }
        }
        designs
    }
}

pub fn run(mut args: Args) -> Result<()> {
    args.source.settle();
    args.source.check(&args.output, args.tune.as_deref())?;
    ensure!(args.max_dram.0 >= MIB, "--max-dram must be at least 1MiB");
    ensure!(args.warm_up < 1.0, "--warm-up must leave some requests to count");
    ensure!(
        args.slot_amplification.is_none_or(|times| times >= 1.0),
        "--slot-amplification must be at least 1"
    );
    ensure!(
        args.r_min.is_none()
            || args.admission.is_empty()
            || args.admission.iter().any(|policy| policy.uses_r_min()),
        "--r-min is for probation, history and k-lru"
    );
    args.source.keep_pipes()?;
    let shape = args.source.shape(&args.content, true)?;
    let is_probation = args.admission.iter().all(|&policy| policy == Policy::Probation);
    let modelled = args.source.workload.law().zip(shape.object_bytes).filter(|_| is_probation);
    let load = |path: &PathBuf| {
        Bandwidth::load(path, args.content.segment_chunks).with_context(|| format!("in --tune {path:?}"))
    };
    // The same bound as replay has.
    for most in [&mut args.max_dram, &mut args.max_ssd] {
        most.0 = most.0.min(1 << 50);
    }
    let goal = Goal {
        hit_ratio: args.hit_ratio,
        line_gbps: args.line_rate,
        dram_price: args.dram_price,
        ssd_price: args.ssd_price,
        max_dram_bytes: args.max_dram.0,
        max_ssd_bytes: args.max_ssd.0,
        drives: args.drives,
        segment_chunks: shape.segment_chunks,
        max_writes_per_day: args.max_dwpd.unwrap_or(f64::MAX),
        bandwidth: args.tune.as_ref().map(load).transpose()?,
        designs: args.designs(modelled.is_some()),
        r_min: args.r_min,
    };
    let found = match modelled {
        Some((law, object_bytes)) => evaluate::by_model(&args, &goal, shape, law, object_bytes)?,
        None => evaluate::by_replay(&args, &goal, shape)?,
    };
    let report = Report::new(&args, &goal, shape, &found);
    let page = || report.page(&args, &goal, &found.tried);
    args.source.give(&args.output, &report, report.text(&args, &goal), page)
}
