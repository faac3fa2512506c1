//! The flags that set the caches' policy and tune their strategy. Some take lists, which `h2c net run` compares.

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use h2c_net::network::Network;
use h2c_net::paths::Paths;
use h2c_net::policy::Policy;
use h2c_net::strategy::{STRATEGIES, Settings, Strategy};

use crate::cli::workload::count;

const MAX_WINDOW: u64 = 10_000_000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Edge {
    /// The first cache on the way to the origin.
    First,
    /// The consumer's nearest cache, even if it is out of the way.
    Nearest,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Policy and strategy")]
pub struct Args {
    /// For caches with no policy in the file: lru, fifo, random, clock, climb, q-lru[:CHANCE], slru[:SEGMENTS],
    /// lru-k[:K], 2q, perfect-lfu, in-cache-lfu, min, 2-lru[:NAMES], 3-lru and so on, or h2c [default: lru, or h2c with an ssd]
    #[arg(long, value_delimiter = ',')]
    policy: Vec<Policy>,
    /// For lcp: the chance that a cache keeps a copy [default: 0.2]
    #[arg(long, value_name = "Q", value_delimiter = ',')]
    chance: Vec<f64>,
    /// For hash-routing: the share of each cache that keeps passing objects which it does not own.
    #[arg(long, value_name = "SHARE", value_delimiter = ',')]
    hybrid: Vec<f64>,
    /// For hash-routing: split the caches into K groups of near ones, each with its own copy [default: the file's]
    #[arg(long, value_name = "K", value_delimiter = ',', value_parser = count::<1, 1_000_000>)]
    replicas: Vec<u64>,
    /// For hash-routing: as between real members, IP carries the packets, so caches on the way see none of them.
    #[arg(long)]
    over_ip: bool,
    /// For edge: which cache is asked [default: first]
    #[arg(long, value_name = "CACHE")]
    edge: Option<Edge>,
    /// For cl4m: count only the paths among a cache's neighbours.
    #[arg(long)]
    ego: bool,
    /// For breadcrumbs: how long a trail lasts, in requests to the whole network [default: 1000]
    #[arg(long, value_name = "N", value_parser = count::<1, { 1 << 50 }>)]
    trail: Option<u64>,
    /// For breadcrumbs: Data takes the shortest path, and not the way that the request came.
    #[arg(long)]
    direct_return: bool,
    /// For least-loaded: load is counted over so many requests [default: 1000]
    #[arg(long, value_name = "N", value_parser = count::<1, MAX_WINDOW>)]
    load_window: Option<u64>,
    /// For least-loaded: that count is so many requests old [default: 0]
    #[arg(long, value_name = "N", value_parser = count::<0, MAX_WINDOW>)]
    load_lag: Option<u64>,
}

/// One choice from each list.
#[derive(Clone, Copy)]
pub struct Cooperation {
    pub strategy: Strategy,
    pub policy: Policy,
    pub settings: Settings,
    pub replicas: Option<u64>,
}

/// Reads a strategy's name, and lists them all in the help.
pub fn strategies() -> impl TypedValueParser<Value = Strategy> {
    PossibleValuesParser::new(STRATEGIES.map(|(_, name, help)| PossibleValue::new(name).help(help)))
        .map(|name| name.parse().expect("the parser takes no other"))
}

/// A copy of each of `items` for each of `values`. With no values they stay as they are.
pub fn vary<T: Copy, V: Copy>(items: Vec<T>, values: &[V], set: impl Fn(&mut T, V)) -> Vec<T> {
    let with = |mut item: T, value: V| {
        set(&mut item, value);
        item
    };
    let varied = items.iter().flat_map(|&item| values.iter().map(move |&value| (item, value)));
    if values.is_empty() { items } else { varied.map(|(item, value)| with(item, value)).collect() }
}

impl Args {
    /// Each strategy with every choice from the lists that bear on it.
    pub fn each(&self, strategies: &[Strategy]) -> Result<Vec<Cooperation>> {
        self.check(strategies)?;
        let default = Settings::default();
        let settings = Settings {
            is_ego: self.ego,
            edge_is_nearest: self.edge == Some(Edge::Nearest),
            is_over_ip: self.over_ip,
            trail: self.trail.unwrap_or(default.trail),
            is_direct_return: self.direct_return,
            window: self.load_window.unwrap_or(default.window),
            lag: self.load_lag.unwrap_or(default.lag),
            ..default
        };
        let of = |&strategy: &Strategy| {
            let mut all = vec![Cooperation { strategy, policy: Policy::Lru, settings, replicas: None }];
            if strategy != Strategy::None {
                all = vary(all, &self.policy, |one, policy| one.policy = policy);
            }
            if strategy == Strategy::Lcp {
                all = vary(all, &self.chance, |one, chance| one.settings.chance = chance);
            }
            if strategy.is_hash_routing() {
                all = vary(all, &self.replicas, |one, replicas| one.replicas = Some(replicas));
                all = vary(all, &self.hybrid, |one, hybrid| one.settings.hybrid = hybrid);
            }
            all
        };
        Ok(strategies.iter().flat_map(of).collect())
    }

    /// Gives each node with an SSD the policy that can use it, unless the flag or the map names another.
    pub fn default_to_two_tiers(&self, map: &mut Network) {
        for node in map.nodes.iter_mut().filter(|node| self.policy.is_empty() && node.ssd > 0) {
            node.policy.get_or_insert(Policy::H2c);
        }
    }

    fn check(&self, strategies: &[Strategy]) -> Result<()> {
        for (flag, is_given, strategy) in [
            ("--chance", !self.chance.is_empty(), "lcp"),
            ("--hybrid", !self.hybrid.is_empty(), "hash-"),
            ("--replicas", !self.replicas.is_empty(), "hash-"),
            ("--over-ip", self.over_ip, "hash-"),
            ("--edge", self.edge.is_some(), "edge"),
            ("--ego", self.ego, "cl4m"),
            ("--trail", self.trail.is_some(), "breadcrumbs"),
            ("--direct-return", self.direct_return, "breadcrumbs"),
            ("--load-window", self.load_window.is_some(), "least-loaded"),
            ("--load-lag", self.load_lag.is_some(), "least-loaded"),
        ] {
            let is_used = strategies.iter().any(|given| given.name().starts_with(strategy));
            let strategy = if strategy == "hash-" { "hash-routing" } else { strategy };
            ensure!(is_used || !is_given, "{flag} is for {strategy}, which --strategy does not name");
        }
        ensure!(
            self.chance.iter().all(|chance| (0.0..=1.0).contains(chance)),
            "--chance must be from 0 to 1"
        );
        ensure!(
            self.hybrid.iter().all(|share| (0.0..1.0).contains(share)),
            "--hybrid must be from 0 to under 1"
        );
        Ok(())
    }
}

impl Cooperation {
    /// Gives the caches their groups, if replicas were asked for.
    pub fn group(&self, network: &mut Network) -> Result<()> {
        let Some(replicas) = self.replicas else { return Ok(()) };
        let caches = network.caches();
        let groups = h2c_net::place::groups(&Paths::new(network)?, &caches, replicas as usize)?;
        caches.into_iter().zip(groups).for_each(|(cache, group)| network.nodes[cache].group = Some(group));
        Ok(())
    }
}
