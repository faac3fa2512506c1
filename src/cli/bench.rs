//! `h2c bench`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::progress::Live;
use super::table::Table;
use super::{Interrupt, print, print_json};
use crate::bench::tour::{self, Tour};
use crate::bench::{Spread, hits};
use crate::config::size::{Period, Size};

#[derive(clap::Args)]
pub struct Args {
    /// What to measure [default: a tour of both cache tiers]
    #[arg(value_parser = ["dram-hits"])]
    scenario: Option<String>,
    /// How long to measure for.
    #[arg(long, value_name = "TIME", default_value = "20s")]
    duration: Period,
    /// The content that a scenario draws from.
    #[arg(long, value_name = "SIZE", default_value = "2GiB")]
    working_set: Size,
    /// Where to put the SSD file [default: $TMPDIR or /var/tmp]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    /// Print the result as JSON.
    #[arg(long)]
    json: bool,
}

const ROUNDS: u32 = 25;

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.duration.0 >= Duration::from_millis(100), "--duration must be at least 100ms");
    super::start_logging(tracing::Level::WARN);
    if cfg!(debug_assertions) {
        tracing::warn!("this is a debug build, so the figures mean little; build with --release");
    }
    let (interrupt, bar, began) = (Interrupt::catch()?, Live::new(Some(args.duration.0)), Instant::now());
    let progress = |message: &dyn Fn() -> String| {
        bar.update(began.elapsed().as_secs_f64(), message);
        ensure!(!interrupt.has_come(), "interrupted");
        Ok(())
    };
    if args.scenario.is_none() {
        let tour = tour::run(args.duration.0, args.dir.as_deref(), &progress)?;
        drop(bar);
        return print_tour(&tour, args.json);
    }
    let result = hits::run(args.working_set.0, ROUNDS as usize, args.duration.0 / (2 * ROUNDS), &progress)?;
    drop(bar);
    let mut table = Table::new(&["", "MEDIAN", "MIN", "MAX"]);
    for (label, Spread { median, min, max }) in
        [("router, Gbps", result.router_gbps), ("bare, Gbps", result.bare_gbps), ("ratio", result.ratio)]
    {
        table.row(&[
            &label,
            &format_args!("{median:.2}"),
            &format_args!("{min:.2}"),
            &format_args!("{max:.2}"),
        ]);
    }
    if args.json { print_json(&result) } else { print(table) }
}

fn print_tour(tour: &Tour, as_json: bool) -> Result<()> {
    let mut table = Table::new(&["", "GBPS", "DATA/S", "P50 US", "P99 US", "DRAM", "SSD", "MISS"]);
    let mut phases = Vec::new();
    for tour::Phase { name, run, split } in &tour.phases {
        let (gbps, rate, [p50, p99]) = (
            run.gbps(),
            run.packets_per_second(),
            [0.5, 0.99].map(|quantile| run.tally.latency_us(quantile)),
        );
        let [dram, ssd, miss] = split.map(|share| format!("{:.1}%", share * 100.0));
        table.row(&[
            name,
            &format_args!("{gbps:.1}"),
            &rate.round(),
            &p50.round(),
            &p99.round(),
            &dram,
            &ssd,
            &miss,
        ]);
        phases.push(json!({
            "name": name, "gbps": gbps, "packets_per_second": rate, "latency_us": { "p50": p50, "p99": p99 },
            "split": { "dram": split[0], "ssd": split[1], "miss": split[2] },
        }));
    }
    if as_json {
        return print_json(
            &json!({ "phases": phases, "dram_pages": tour.dram_pages, "io_uring": tour.uses_io_uring }),
        );
    }
    print(format_args!(
        "One router core over memif: {} of DRAM on {} pages, and {} of SSD through {}.\n\
         {} objects of {} in {} chunks, Zipf {}.\n\n{table}",
        Size(tour::DRAM_BYTES),
        tour.dram_pages,
        Size(tour::SSD_BYTES),
        if tour.uses_io_uring { "io_uring" } else { "ordinary vectored I/O" },
        tour::OBJECTS,
        Size(tour::CHUNK_BYTES * u64::from(tour::OBJECT_CHUNKS)),
        Size(tour::CHUNK_BYTES),
        tour::ALPHA,
    ))
}
