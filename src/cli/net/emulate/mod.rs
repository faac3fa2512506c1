//! `h2c net emulate`: simulates a plan, runs it on real routers with the same requests, and prints both results.

mod report;

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use h2c_net::deploy::{Content, Deployment, Requests};
use h2c_net::paths::Paths;
use h2c_net::strategy::Strategy;

use self::report::{Report, Run};
use super::cooperation::strategies;
use super::deploy::plan;
use crate::cli::progress::Live;
use crate::cli::workload::{self, Fault, count};
use crate::cli::{print, print_json};
use crate::emulate::{self, Isolation, Load};

/// They are kept in memory, to be simulated and sent for each strategy.
const MAX_REQUESTS: u64 = 20_000_000;
const DEFAULT_COUNT: u64 = 30_000;
const DEFAULT_WARM_UP: u64 = 10_000;
/// With delays, one request at a time would take hours.
const WINDOW_WITH_DELAYS: u64 = 16;

#[derive(clap::Args)]
#[command(
    mut_args(plan::hide_unused),
    after_help = "--strategy, --policy, --chance, --hybrid and --replicas take lists, such as --strategy lce,lcd. \
                  Each combination gets new routers."
)]
pub struct Args {
    #[command(flatten)]
    map: super::map::Args,
    /// How the caches cooperate.
    #[arg(long, value_delimiter = ',', default_value = "lce", value_parser = strategies())]
    strategy: Vec<Strategy>,
    /// The requests that fill the caches before any is counted [default: 10000, or a quarter of a trace or a scan]
    #[arg(long, value_name = "N", value_parser = count::<0, MAX_REQUESTS>)]
    warm_up: Option<u64>,
    /// The requests that are counted [default: 30000, or the rest of a trace or a scan]
    #[arg(long, value_name = "N", value_parser = count::<1, MAX_REQUESTS>)]
    count: Option<u64>,
    /// The most requests in flight. More are faster, but can pass each other [default: 1, or 16 with --latency]
    #[arg(long, value_name = "N", value_parser = count::<1, 64>)]
    window: Option<u64>,
    /// Give the links their delays, and measure latency. It needs the kernel's netem.
    #[arg(long)]
    latency: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plan: plan::Args,
    #[command(flatten)]
    workload: workload::Args,
}

pub fn run(args: Args) -> Result<()> {
    // Reading and planning start threads, so this comes first. But a mistake in the input is the better error.
    let isolation = Isolation::enter();
    let in_file = || format!("in {:?}", args.map.topology);
    let map = args.map.read()?;
    emulate::check_size(&map).with_context(in_file)?;
    let (demand, mut sites) = (args.map.demand(&map)?, args.plan.sites(&map)?);
    emulate::confine(&map, &mut sites)?;
    let content = Content::new(&demand, &sites, args.plan.objects()?)?;
    let cases = args.plan.cases(&args.strategy, &map, true)?;
    let paths = cases.iter().map(|case| Paths::new(&case.network)).collect::<Result<Vec<_>>>();
    let paths = paths.with_context(in_file)?;
    let deployments =
        cases.iter().zip(&paths).map(|(case, paths)| Deployment::new(paths, &sites, case.choices));
    let deployments = deployments.collect::<Result<Vec<_>>>().with_context(in_file)?;
    deployments.iter().try_for_each(emulate::check_memory)?;
    let (objects, warm_up) = args.requests()?;

    let isolation = isolation?;
    let latency_note = args.latency_note(&isolation);
    let has_delays = latency_note.is_none();
    let window = args.window.unwrap_or(if has_delays { WINDOW_WITH_DELAYS } else { 1 }) as usize;
    let seed = args.workload.seed();
    let requests = Requests { demand: &demand, content: &content, objects: &objects, warm_up, seed };
    let load = Load { requests, window, has_delays };
    let (live, began, mut runs) = (Live::new(None), Instant::now(), Vec::new());
    for (case, deployment) in cases.iter().zip(&deployments) {
        let (predicted, title) = (deployment.predict(&load.requests)?, report::title(&case.cooperation));
        let progress = |ended| {
            live.update(began.elapsed().as_secs_f64(), || {
                format!("{title}: {ended} of {} requests", objects.len())
            })
        };
        let measured =
            emulate::run(&isolation, deployment, &load, progress).context(format!("under {title}"))?;
        runs.push(Run::new(&case.cooperation, deployment, &load, measured, &predicted));
    }
    drop(live);
    let (warm_up, requests) = (warm_up as u64, (objects.len() - warm_up) as u64);
    let report = Report { nodes: map.nodes.len(), warm_up, requests, window, latency_note, runs };
    if args.json { print_json(&report) } else { print(report.text()) }?;
    ensure!(report.runs.iter().all(|run| run.losses.wrong == 0), "some Data had the wrong content");
    Ok(())
}

impl Args {
    /// The objects that are asked for, and how many of them are the warm-up.
    fn requests(&self) -> Result<(Vec<u64>, usize)> {
        let has_end = self.workload.has_end();
        let warm_up = self.warm_up.or((!has_end).then_some(DEFAULT_WARM_UP));
        let count = self.count.or((!has_end).then_some(DEFAULT_COUNT));
        let wanted = warm_up.zip(count).map_or(u64::MAX, |(warm_up, count)| warm_up + count);
        let fault = Fault::default();
        let objects = self.workload.repeatable_objects(&fault)?.take(wanted.min(MAX_REQUESTS + 1) as usize);
        let mut objects: Vec<_> = objects.collect();
        fault.check()?;
        self.workload.traces.report();
        let length = objects.len() as u64;
        ensure!(
            length <= MAX_REQUESTS,
            "an emulation sends at most {MAX_REQUESTS} requests; give a --warm-up and a --count that add up to no more"
        );
        let warm_up = warm_up.unwrap_or(length / 4);
        ensure!(
            length > warm_up,
            "there are {length} requests, so the warm-up of {warm_up} leaves none to count"
        );
        objects.truncate(count.map_or(length, |count| warm_up + count) as usize);
        Ok((objects, warm_up as usize))
    }

    /// Why latency will not be measured, if it will not.
    fn latency_note(&self, isolation: &Isolation) -> Option<String> {
        if !self.latency {
            return Some("the links have no delays without --latency".into());
        }
        let note = format!("{:#}", emulate::check_delays(isolation).err()?);
        eprintln!("warning: latency will not be measured: {note}");
        Some(note.trim_end_matches('.').into())
    }
}
