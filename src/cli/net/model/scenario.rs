//! The flags that `model` and `place` share: who asks for what, and the caches' policy.

use h2c_net::demand::Demand;
use h2c_net::model::Scenario;
use h2c_net::paths::Paths;
use h2c_net::policy::Policy;
use h2c_net::strategy::{Settings, Strategy};
use h2c_tools::plan::popularity::Law;

use crate::cli::workload::count;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The number of objects in the catalogue.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<1, { 1 << 50 }>)]
    objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    alpha: f64,
    /// The share of requests that are for new objects, never asked for again.
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    one_timers: f64,
    /// Of caches with none in the file: lru, q-lru[:CHANCE], fifo, random, perfect-lfu, or 2-lru[:NAMES] and so on.
    #[arg(long, default_value = "lru")]
    policy: Policy,
}

impl Args {
    pub fn scenario<'a>(&self, paths: &'a Paths, demand: &'a Demand, strategy: Strategy) -> Scenario<'a> {
        let law = Law { objects: self.objects, alpha: self.alpha, one_timers: self.one_timers };
        let lcp_chance = Settings::default().chance;
        Scenario { paths, demand, law, strategy, policy: self.policy, lcp_chance, edge_is_nearest: false }
    }
}
