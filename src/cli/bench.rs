//! `h2c bench`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use h2c_io::units::{Period, Size};
use h2c_tools::report::html::Page;
use h2c_tools::report::machine;
use h2c_tools::report::table::Table;
use h2c_tools::traffic::endpoint::Endpoint;
use serde_json::json;

use super::progress::Live;
use super::{Interrupt, print, print_json};
use crate::bench::forwarders::Forwarder;
use crate::bench::scenario::{BUILT_IN, Scenario};
use crate::bench::tour::Tour;
use crate::bench::{Setting, forwarders, tour};
use crate::config::Address;

#[derive(clap::Args)]
pub struct Args {
    /// Built-in scenarios, or scenario files [default: a tour of both cache tiers]
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<String>,
    /// Measure a forwarder that is already running, through this socket. May be repeated.
    #[arg(long, value_name = "SOCKET", visible_alias = "connect", conflicts_with = "scenarios")]
    forwarder: Vec<Endpoint>,
    /// The process id of each --forwarder.
    #[arg(long, requires = "forwarder")]
    pid: Vec<u32>,
    /// The UDP address of each --forwarder, to measure that too.
    #[arg(long, value_name = "ADDR", requires = "forwarder")]
    udp: Vec<Address>,
    /// List the built-in scenarios.
    #[arg(long, exclusive = true)]
    list: bool,
    /// How long to measure for. Setting a scenario up takes more.
    #[arg(long, value_name = "TIME", default_value = "20s")]
    duration: Period,
    /// Where to put SSD files [default: $TMPDIR or /var/tmp]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    /// Print the results as JSON.
    #[arg(long)]
    json: bool,
    /// Also write the scenarios' results as a page with plots.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    if args.list {
        let mut table = Table::new(&[]);
        BUILT_IN.iter().try_for_each(|(name, _)| {
            Scenario::load(name).map(|scenario| table.row(&[name, &scenario.description]))
        })?;
        return print(table);
    }
    ensure!(args.duration.0 >= Duration::from_millis(100), "--duration must be at least 100ms");
    let scenarios = args.scenarios.iter().map(|name| Scenario::load(name)).collect::<Result<Vec<_>>>()?;
    args.html.iter().try_for_each(|path| super::check_output(path))?;
    let page_file = args.html.as_ref().and_then(|path| path.canonicalize().ok());
    ensure!(
        page_file.is_none()
            || args.scenarios.iter().all(|name| std::fs::canonicalize(name).ok() != page_file),
        "--html would overwrite a scenario"
    );
    super::log::Logger::warnings_only();
    if cfg!(debug_assertions) {
        tracing::warn!("this is a debug build, so the figures mean little; build with --release");
    }
    let interrupt = Interrupt::catch()?;
    ensure!(args.pid.len() == args.forwarder.len(), "give one --pid for each --forwarder");
    ensure!(
        args.udp.is_empty() || args.udp.len() == args.forwarder.len(),
        "give one --udp for each --forwarder, or none"
    );
    let forwarder = |at: usize| Forwarder {
        endpoint: args.forwarder[at].clone(),
        pid: args.pid[at],
        udp: args.udp.get(at).map(|udp| udp.0),
    };
    let forwarders: Vec<_> = (0..args.forwarder.len()).map(forwarder).collect();
    if scenarios.is_empty() && forwarders.is_empty() {
        ensure!(args.html.is_none(), "--html needs a scenario; `h2c bench --list` shows them");
        return print_tour(&measure(args, &interrupt, Some(args.duration.0), tour::run)?, args.json);
    }
    let (mut page, mut all, mut outcome) = (Page::new("H2C benchmark"), Vec::new(), Ok(()));
    page.paragraph(&format!(
        "{}. A bar is the median of the rounds, and its whisker the middle half.",
        machine()
    ));
    for scenario in scenarios.iter().map(Some).chain((!forwarders.is_empty()).then_some(None)) {
        let findings = measure(args, &interrupt, None, |setting| {
            scenario.map_or_else(|| forwarders::run(&forwarders, setting), |scenario| scenario.run(setting))
        });
        let findings = match findings {
            Ok(findings) => findings,
            Err(error) if all.is_empty() => return Err(error),
            // What has been measured is still reported.
            Err(error) => {
                outcome = Err(error);
                break;
            }
        };
        if !args.json {
            print(format_args!(
                "{}: {}\n\n{}\n",
                findings.scenario,
                findings.description.replace(char::is_control, " "),
                findings.table()
            ))?;
        }
        findings.add_to(&mut page)?;
        all.push(findings);
    }
    args.html.iter().try_for_each(|path| page.save(path))?;
    if args.json {
        print_json(&json!({ "machine": machine(), "scenarios": all }))?
    } else {
        print(machine())?
    }
    outcome
}

/// Runs a benchmark with live progress. `total` is how long it will take, if that is known.
fn measure<T>(
    args: &Args,
    interrupt: &Interrupt,
    total: Option<Duration>,
    run: impl FnOnce(&Setting<'_>) -> Result<T>,
) -> Result<T> {
    let (bar, began) = (Live::new(total), Instant::now());
    let progress = |message: &dyn Fn() -> String| {
        bar.update(began.elapsed().as_secs_f64(), message);
        ensure!(!interrupt.has_come(), "interrupted");
        Ok(())
    };
    run(&Setting { duration: args.duration.0, directory: args.dir.clone(), progress: &progress })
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
            &json!({ "phases": phases, "dram_pages": tour.dram_pages, "io_uring": tour.uses_io_uring, "machine": machine() }),
        );
    }
    print(format_args!(
        "One router core over memif: {} of DRAM on {} pages, and {} of SSD through {}.\n\
         {} objects of {} in {} chunks, Zipf {}, with real packets.\n\n{table}\n\n{}",
        Size(tour::DRAM_BYTES),
        tour.dram_pages,
        Size(tour::SSD_BYTES),
        if tour.uses_io_uring { "io_uring" } else { "ordinary vectored I/O" },
        tour::OBJECTS,
        Size(tour::CHUNK_BYTES * u64::from(tour::OBJECT_CHUNKS)),
        Size(tour::CHUNK_BYTES),
        tour::ALPHA,
        machine(),
    ))
}
