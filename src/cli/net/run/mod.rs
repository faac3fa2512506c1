//! `h2c net run`: simulates each case that the flags' lists make, several times if asked, and prints the figures.

mod cases;
mod output;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use h2c_net::demand::Demand;
use h2c_net::network::Network;
use h2c_net::paths::Paths;
use h2c_net::ranks::Ranks;
use h2c_net::sim::{Outcome, Scenario, simulate};
use h2c_net::strategy::Strategy;
use h2c_net::summary::Summary;

use self::cases::{Case, Catalogues};
use self::output::Row;
use super::cooperation::{self, strategies};
use crate::cli::progress::Live;
use crate::cli::workload::{self, Fault, count};
use crate::cli::{check_not_input, check_output, print, print_json};

const DEFAULT_COUNT: u64 = 1_000_000;
const REPEATS_OF_LISTS: u64 = 5;
/// The default warm-up has so many requests for each object that the caches hold.
const WARM_UP_PER_OBJECT: f64 = 20.0;
const MAX_DEFAULT_WARM_UP: u64 = 100_000_000;
/// Every run's count of every node and link is kept, at about 20 bytes each.
const MAX_COUNTS: u64 = 50_000_000;

#[derive(clap::Args)]
#[command(
    after_help = "--strategy, --policy, --cache, --skew, --objects, --alpha, --chance, --hybrid and --replicas \
                        take lists, such as --strategy lce,lcd --alpha 0.6,0.8. Every combination is run."
)]
pub struct Args {
    /// The network: GraphML with roles, caches and delays, as `h2c net topology` writes it.
    topology: PathBuf,
    /// How the caches cooperate.
    #[arg(long, value_delimiter = ',', default_value = "lce", value_parser = strategies())]
    strategy: Vec<Strategy>,
    /// The size of each cache, in objects, in place of the file's. If no node has a cache, every router gets one.
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = count::<1, { 1 << 50 }>)]
    cache: Vec<u64>,
    /// Spatial skew: the k-th consumer in the file asks in proportion to 1/k^SKEW.
    #[arg(long, value_delimiter = ',', default_value = "0")]
    skew: Vec<f64>,
    /// The requests that fill the caches before any is counted [default: 20 for each object that they hold, or more
    /// if they store by chance, and at least a third of --count; for a trace or a scan, its first quarter]
    #[arg(long, value_name = "N", value_parser = count::<0, { 1 << 50 }>)]
    warm_up: Option<u64>,
    /// The requests that are counted [default: 1000000, or the rest of a trace or a scan]
    #[arg(long, value_name = "N", value_parser = count::<1, { 1 << 50 }>)]
    count: Option<u64>,
    /// Run each case with so many seeds, and give 95% confidence intervals [default: 1, or 5 with a list]
    #[arg(long, value_name = "N", value_parser = count::<1, 10_000>)]
    repeats: Option<u64>,
    /// Also print each cache's and origin's figures.
    #[arg(long)]
    nodes: bool,
    /// Print JSON: an object for one case, and a list of them for several.
    #[arg(long)]
    json: bool,
    /// Write a page that draws the network and compares the cases.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    cooperation: cooperation::Args,
    #[command(flatten)]
    workload: workload::Args<Catalogues>,
}

pub fn run(mut args: Args) -> Result<()> {
    let ranks = Ranks::start()?;
    args.workload.traces.keep_pipes()?;
    let cases = cases::of(&args)?;
    let mut map = h2c_net::topology::read(&args.topology)?;
    args.cooperation.default_to_two_tiers(&mut map);
    let repeats = args.repeats.unwrap_or(if cases.len() > 1 { REPEATS_OF_LISTS } else { 1 }) as usize;
    let (runs, places) = (cases.len() * repeats, map.nodes.len() + map.links.len());
    ensure!(
        runs as u64 * places as u64 <= MAX_COUNTS,
        "{runs} runs on {places} nodes and links are too many: the product can be at most {MAX_COUNTS}"
    );
    if let Some(path) = args.html.as_ref().filter(|_| ranks.is_first()) {
        check_output(path)?;
        check_not_input(path, args.workload.traces.files.iter().chain([&args.topology]))?;
    }
    let in_file = || format!("in {:?}", args.topology);
    let (networks, network_of) = cases::networks(&map, &cases).with_context(in_file)?;
    let routes = Paths::new(&map).with_context(in_file)?;
    let paths: Vec<_> = networks.iter().map(|network| routes.for_copy(network)).collect();
    let length = args.trace_length(&cases[0])?;
    let spans: Vec<_> =
        cases.iter().zip(&network_of).map(|(case, &at)| args.span(case, &networks[at], length)).collect();

    let progress = Progress::new(runs, ranks.is_first());
    let outcomes = ranks.map(runs, |run| {
        let (at, seed) = (run / repeats, args.workload.seed().wrapping_add((run % repeats) as u64));
        let outcome = args.simulate(&cases[at], &paths[network_of[at]], spans[at], seed);
        progress.count();
        outcome
    })?;
    drop(progress);
    if !ranks.is_first() {
        return Ok(());
    }
    let row = |(at, outcomes): (usize, &[Outcome])| {
        let network = &networks[network_of[at]];
        Row {
            case: cases[at],
            network,
            warm_up: spans[at].0,
            repeats,
            summary: Summary::of(network, outcomes),
        }
    };
    let rows: Vec<_> = outcomes.chunks(repeats).enumerate().map(row).collect();
    args.workload.traces.report();
    if let Some(path) = &args.html {
        output::page(&args, &rows)?.save(path)?;
    }
    if args.json { print_json(&output::json(&args, &rows)) } else { print(output::text(&args, &rows)) }
}

impl Args {
    /// Counted only if the default warm-up needs it.
    fn trace_length(&self, case: &Case) -> Result<Option<u64>> {
        if !self.workload.traces.is_given() || self.warm_up.is_some() {
            return Ok(None);
        }
        let fault = Fault::default();
        let length = self.workload.objects_of(case.catalogue, self.workload.seed(), &fault)?.count();
        fault.check().map(|()| Some(length as u64))
    }

    /// The warm-up, and the most requests to count.
    fn span(&self, case: &Case, network: &Network, trace_length: Option<u64>) -> (u64, u64) {
        if self.workload.has_end() {
            let length = trace_length.unwrap_or(case.catalogue.objects);
            return (self.warm_up.unwrap_or(length / 4), self.count.unwrap_or(u64::MAX));
        }
        let count = self.count.unwrap_or(DEFAULT_COUNT);
        let room: f64 =
            network.nodes.iter().map(|node| node.capacity() as f64 / case.chance_to_keep(node)).sum();
        let filling = ((room * WARM_UP_PER_OBJECT) as u64).min(MAX_DEFAULT_WARM_UP);
        (self.warm_up.unwrap_or(filling.max(count / 3)), count)
    }

    fn simulate(
        &self,
        case: &Case,
        paths: &Paths<'_>,
        (warm_up, count): (u64, u64),
        seed: u64,
    ) -> Result<Outcome> {
        let demand =
            &Demand::new(paths.network, case.skew).with_context(|| format!("in {:?}", self.topology))?;
        let cooperation::Cooperation { strategy, policy, settings, .. } = case.cooperation;
        let scenario =
            Scenario { paths, demand, strategy, settings, policy, warm_up, count, seed, owner: None };
        let fault = Fault::default();
        let outcome = simulate(&scenario, self.workload.objects_of(case.catalogue, seed, &fault)?);
        fault.check().and(outcome)
    }
}

/// Counts the runs that this process has finished.
struct Progress {
    shown: Option<Mutex<(Live, usize)>>,
    began: Instant,
    runs: usize,
}

impl Progress {
    fn new(runs: usize, is_shown: bool) -> Self {
        let shown = (is_shown && runs > 1).then(|| Mutex::new((Live::new(None), 0)));
        Self { shown, began: Instant::now(), runs }
    }

    fn count(&self) {
        if let Some(Ok(mut shown)) = self.shown.as_ref().map(Mutex::lock) {
            shown.1 += 1;
            shown
                .0
                .update(self.began.elapsed().as_secs_f64(), || format!("{} of {} runs", shown.1, self.runs));
        }
    }
}
