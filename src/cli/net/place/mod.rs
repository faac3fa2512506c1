//! `h2c net place`: sites and sizes for a budget.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_net::model::Prediction;
use h2c_net::network::Role;
use h2c_net::paths::Paths;
use h2c_net::place::{Goal, place};
use h2c_net::strategy::Strategy;
use h2c_net::topology::export::Target;
use h2c_net::topology::graphml;

use super::model::{scenario, text};
use crate::cli::workload::count;
use crate::cli::{check_output, print, print_json};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Candidates {
    /// The nodes with the role router.
    Routers,
    /// The nodes that have a cache in the file.
    Caches,
    /// Routers and consumers.
    All,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    map: super::map::Args,
    /// The objects that all the caches hold together.
    #[arg(long, value_name = "OBJECTS", value_parser = count::<1, { 1 << 50 }>)]
    budget: u64,
    /// hash-symmetric, hash-multicast, or edge for the p-median baseline.
    #[arg(long, value_name = "NAME", default_value = "hash-symmetric")]
    strategy: Strategy,
    /// Exactly so many caches.
    #[arg(long, value_name = "P", value_parser = count::<1, 1_000_000>, conflicts_with_all = ["peak_rate", "node_rate"])]
    sites: Option<u64>,
    /// The network's requests a second at its peak. With --node-rate, it sets the number of caches.
    #[arg(long, value_name = "RATE", requires = "node_rate")]
    peak_rate: Option<f64>,
    /// The requests a second that one cache can answer.
    #[arg(long, value_name = "RATE", requires = "peak_rate")]
    node_rate: Option<f64>,
    /// The most objects in one cache.
    #[arg(long, value_name = "OBJECTS", value_parser = count::<1, { 1 << 50 }>)]
    max_cache: Option<u64>,
    /// For hash-routing: split the network into so many groups, each with its own copy of what is cached.
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = count::<1, 1_000_000>)]
    replicas: u64,
    /// The nodes that may get a cache.
    #[arg(long, default_value = "routers")]
    candidates: Candidates,
    #[command(flatten)]
    scenario: scenario::Args,
    /// Write the plan here, as GraphML for `run`, `model` and `deploy`.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Report<'a> {
    method: &'a str,
    exact: bool,
    #[serde(flatten)]
    prediction: &'a Prediction,
    /// The flags with which `run` and `model` follow the plan.
    flags: &'a str,
    notes: &'a [String],
}

pub fn run(args: Args) -> Result<()> {
    for rate in [args.peak_rate, args.node_rate].into_iter().flatten() {
        ensure!(rate > 0.0 && rate.is_finite(), "--peak-rate and --node-rate must be finite and above 0");
    }
    if let Some(path) = &args.output {
        ensure!(
            matches!(Target::of_extension(path), None | Some(Target::Graphml)),
            "a plan is GraphML, which the name {path:?} does not say; `h2c net topology` converts it"
        );
        check_output(path)?;
    }
    let network = args.map.read()?;
    let demand = args.map.demand(&network)?;
    let paths = Paths::new(&network).with_context(|| format!("in {:?}", args.map.topology))?;
    let goal = Goal {
        budget: args.budget,
        candidates: match args.candidates {
            Candidates::Routers => network.with_role(Role::Router),
            Candidates::Caches => network.caches(),
            Candidates::All => {
                network.node_ids().filter(|&at| network.nodes[at].role != Role::Origin).collect()
            }
        },
        replicas: args.replicas as usize,
        sites: args.sites.map(|sites| sites as usize),
        max_load: args.node_rate.zip(args.peak_rate).map(|(node, peak)| node / peak),
        max_cache: args.max_cache,
    };
    let plan = place(&args.scenario.scenario(&paths, &demand, args.strategy), &goal)?;
    if let Some(path) = &args.output {
        std::fs::write(path, graphml::write(&plan.network))
            .with_context(|| format!("cannot write {path:?}"))?;
    }
    let edge = if args.strategy == Strategy::Edge { " --edge nearest" } else { "" };
    let flags = &format!("--strategy {}{edge}", args.strategy);
    let (method, prediction, notes) = (plan.method, &plan.prediction, &plan.notes);
    if args.json {
        return print_json(&Report { method, exact: plan.is_exact, prediction, flags, notes });
    }
    let mut more = vec![("Placement", method), ("Run it with", flags)];
    more.extend(notes.iter().map(|note| ("Note", &**note)));
    print(text::prediction(prediction, &more))
}
