//! `h2c net model`: hit ratios and latency, the worst case, or whether the starting state can matter.

pub(super) mod scenario;
pub(super) mod text;

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use h2c_net::model::bound::{Span, worst_case};
use h2c_net::model::start::{self, Given};
use h2c_net::model::{Scenario, predict};
use h2c_net::network::{Network, NodeId};
use h2c_net::paths::Paths;
use h2c_net::strategy::Strategy;

use crate::cli::workload::count;
use crate::cli::{print, print_json};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Edge {
    /// The first cache on the way to the origin.
    First,
    /// The consumer's nearest cache, even if it is not on the way.
    Nearest,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    map: super::map::Args,
    /// One of none, lce, lcp, edge, hash-symmetric and hash-multicast.
    #[arg(long, value_name = "NAME", default_value = "lce")]
    strategy: Strategy,
    /// For lcp: the chance that a cache keeps a copy [default: 0.2]
    #[arg(long)]
    chance: Option<f64>,
    /// For edge: the cache that a consumer asks [default: first]
    #[arg(long)]
    edge: Option<Edge>,
    #[command(flatten)]
    scenario: scenario::Args,
    /// Print JSON.
    #[arg(long)]
    json: bool,

    /// Bound the misses of LRU caches, whatever the order of the requests.
    #[arg(long, help_heading = "Worst case", conflicts_with_all = ["start_state", "start", "rates", "home"])]
    worst_case: bool,
    /// Bound any stretch of so many requests, from any contents, and not the long run.
    #[arg(long, help_heading = "Worst case", value_name = "N", requires = "worst_case")]
    #[arg(value_parser = count::<1, { 1 << 50 }>)]
    span: Option<u64>,
    /// In that stretch, a consumer may ask for each object so many times more than its share [default: 0]
    #[arg(long, help_heading = "Worst case", value_name = "N", requires = "span")]
    burst: Option<f64>,

    /// Say whether the caches' first contents can change the long run. Each flag below implies this one.
    #[arg(long, help_heading = "Starting state", conflicts_with = "span")]
    start_state: bool,
    /// A cache's first objects, the newest first, as in r1=2,1. Objects count from 1. Other caches start empty.
    #[arg(long, help_heading = "Starting state", value_name = "CACHE=OBJECTS", conflicts_with = "span")]
    start: Vec<String>,
    /// A consumer's rate for each object, in place of Zipf's law, as in c1=0.5,0.3,0.2. Give it for every consumer.
    #[arg(long, help_heading = "Starting state", value_name = "CONSUMER=RATES")]
    #[arg(conflicts_with_all = ["objects", "alpha", "skew", "span"])]
    rates: Vec<String>,
    /// An origin's objects, as in o1=1,2. A hash gives the others their origins.
    #[arg(long, help_heading = "Starting state", value_name = "ORIGIN=OBJECTS", conflicts_with = "span")]
    home: Vec<String>,
}

/// Reads each `NODE=1,2,3`. A name may itself have `=` in it.
fn by_node<T: FromStr>(network: &Network, flag: &str, texts: &[String]) -> Result<Vec<(NodeId, Vec<T>)>> {
    let read = |text: &str| {
        let (name, list) =
            text.rsplit_once('=').context("it must be a node's name, = and a list of numbers")?;
        let number = |word: &str| word.trim().parse().ok().with_context(|| format!("cannot read {word:?}"));
        anyhow::Ok((network.find(name)?, list.split_terminator(',').map(number).collect::<Result<_>>()?))
    };
    texts.iter().map(|text| read(text).with_context(|| format!("in {flag} {text:?}"))).collect()
}

pub fn run(args: Args) -> Result<()> {
    ensure!(args.chance.is_none() || args.strategy == Strategy::Lcp, "--chance is for --strategy lcp");
    ensure!(args.edge.is_none() || args.strategy == Strategy::Edge, "--edge is for --strategy edge");
    let network = args.map.read()?;
    let demand = args.map.demand(&network)?;
    let paths = Paths::new(&network).with_context(|| format!("in {:?}", args.map.topology))?;
    let scenario = args.scenario.scenario(&paths, &demand, args.strategy);
    let scenario = Scenario {
        lcp_chance: args.chance.unwrap_or(scenario.lcp_chance),
        edge_is_nearest: args.edge == Some(Edge::Nearest),
        ..scenario
    };
    if args.worst_case {
        let span = args.span.map(|requests| Span { requests, burst: args.burst.unwrap_or(0.0) });
        let bound = worst_case(&scenario, span)?;
        if args.json { print_json(&bound) } else { print(text::bound(&bound)) }
    } else if args.start_state || [&args.start, &args.rates, &args.home].iter().any(|list| !list.is_empty()) {
        let given = Given {
            contents: by_node(&network, "--start", &args.start)?,
            rates: by_node(&network, "--rates", &args.rates)?,
            homes: by_node(&network, "--home", &args.home)?,
        };
        let answer = start::answer(&scenario, &given)?;
        if args.json { print_json(&answer) } else { print(text::start(&answer)) }
    } else {
        let prediction = predict(&scenario)?;
        if args.json { print_json(&prediction) } else { print(text::prediction(&prediction, &[])) }
    }
}
