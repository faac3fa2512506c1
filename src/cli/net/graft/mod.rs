//! `h2c net graft`.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use h2c_net::graft::{self, Binning, MAX_OBJECTS, Outcome, Scenario};
use h2c_net::policy::Policy;
use h2c_net::ranks::Ranks;
use h2c_net::strategy::{Settings, Strategy};
use h2c_tools::report::number;
use h2c_tools::report::table::Table;

use crate::cli::progress::Live;
use crate::cli::workload::count;
use crate::cli::{percent, print, print_json};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    map: super::map::Args,
    /// The number of objects in the catalogue, such as 1e9.
    #[arg(long, value_name = "N", value_parser = count::<1, MAX_OBJECTS>)]
    objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    alpha: f64,
    /// Which caches keep a copy: lce, lcd, lcp, edge, random-choice, cl4m or prob-cache.
    #[arg(long, value_name = "NAME", default_value = "lce")]
    strategy: Strategy,
    /// For lcp: the chance that a cache keeps a copy [default: 0.2]
    #[arg(long, value_name = "Q")]
    chance: Option<f64>,
    /// For nodes that name no policy: lru, fifo, random, q-lru:CHANCE, or 2-lru:NAMES (or 3-lru and so on).
    #[arg(long, value_name = "NAME", default_value = "lru")]
    policy: Policy,
    /// Give each slice a share of the requests (post), or of the catalogue (pre).
    #[arg(long, default_value = "post", value_parser = binning())]
    binning: Binning,
    /// The objects that are merged into one [default: a hundredth of the smallest cache, or less with many origins]
    #[arg(long, value_name = "DELTA", value_parser = count::<1, MAX_OBJECTS>)]
    scale: Option<u64>,
    /// The requests to measure, at full scale [default: enough to simulate 1.5e8]
    #[arg(long, value_name = "R")]
    count: Option<f64>,
    /// The parts that the work is cut into, and so the most cores that it can use.
    #[arg(long, value_name = "N", default_value = "16", value_parser = count::<1, 4096>)]
    slices: u64,
    /// The threads of each process. They do not change the answer [default: one for each core]
    #[arg(long, value_name = "P", value_parser = count::<1, 4096>)]
    workers: Option<u64>,
    /// The same seed and slices give the same answer.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

fn binning() -> impl TypedValueParser<Value = Binning> {
    PossibleValuesParser::new(["post", "pre"])
        .map(|name| if name == "pre" { Binning::Pre } else { Binning::Post })
}

pub fn run(args: Args) -> Result<()> {
    ensure!(args.chance.is_none() || args.strategy == Strategy::Lcp, "--chance is for `--strategy lcp`");
    let scenario = Scenario {
        objects: args.objects,
        alpha: args.alpha,
        strategy: args.strategy,
        chance: args.chance.unwrap_or(Settings::default().chance),
        policy: args.policy,
        binning: args.binning,
        scale: args.scale,
        count: args.count,
        slices: args.slices as usize,
        seed: args.seed,
    };
    let (ranks, network) =
        (Ranks::start()?.with_threads(args.workers.map(|n| n as usize))?, args.map.read()?);
    let demand = args.map.demand(&network)?;
    let (live, began) = (ranks.is_first().then(|| Live::new(None)), Instant::now());
    let mut outcome = graft::simulate(&network, &demand, &scenario, &ranks, |cycle, requests| {
        if let Some(live) = &live {
            let message = || format!("cycle {cycle}, of {requests:.1e} simulated requests");
            live.update(began.elapsed().as_secs_f64(), message);
        }
    })?;
    drop(live);
    outcome.warnings.extend(demand.tilt(args.objects, args.alpha).map(|(origin, share)| {
        format!(
            "the origins share the requests equally here, but `h2c net run` gives {:?} {:.0}% of them, as the hottest \
             objects fall, so its figures will differ",
            network.nodes[origin].name,
            100.0 * share
        )
    }));
    match (ranks.is_first(), args.json) {
        (false, _) => Ok(()),
        (true, true) => print_json(&outcome),
        (true, false) => print(text(&outcome)),
    }
}

fn text(outcome: &Outcome) -> String {
    let mut figures = Table::new(&["FIGURE", "VALUE"]);
    for (label, value) in [
        ("hit ratio, end to end", percent(outcome.hit_ratio)),
        ("mean of the caches' hit ratios", percent(outcome.mean_node_hit_ratio)),
        ("mean round trip", format!("{} ms", number(outcome.latency_ms))),
        ("origin load", percent(outcome.origin_load)),
        ("--scale", outcome.scale.to_string()),
        ("--count", format!("{:e}", outcome.count)),
        ("requests simulated for that", outcome.simulated.to_string()),
        ("cycles", outcome.cycles.to_string()),
        ("error from merging, for one cache", format!("{:+.2} points", 100.0 * outcome.merging_error)),
        ("mean error in occupancy", percent(outcome.occupancy_error)),
    ] {
        figures.row(&[&label, &value]);
    }
    let mut nodes = Table::new(&["CACHE", "SIZE", "POLICY", "LOAD", "HIT RATIO", "OCCUPANCY", "TIMER"]);
    for node in &outcome.nodes {
        nodes.row(&[
            &node.name,
            &node.cache,
            &node.policy,
            &percent(node.load),
            &node.hit_ratio.map_or("-".into(), percent),
            &node.occupancy.round(),
            &node.timer_requests.map_or("-".into(), |timer| format!("{timer:.2e}")),
        ]);
    }
    let mut origins = Table::new(&["ORIGIN", "LOAD"]);
    outcome.origins.iter().for_each(|origin| origins.row(&[&origin.name, &percent(origin.load)]));
    let warnings: String = outcome.warnings.iter().map(|warning| format!("\nWarning: {warning}")).collect();
    format!("{figures}\n\n{nodes}\n\n{origins}\n\nKnown bias: {}{warnings}", outcome.bias)
}
