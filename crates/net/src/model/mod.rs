//! Answers without simulating: hit ratios and latency, the worst case, and whether the starting state can matter.
//!
//! Requests are independent and follow Zipf's law, and Data arrives at once. Every answer carries its known bias.

pub(crate) mod assigned;
#[cfg(test)]
mod bias_tests;
pub mod bound;
pub(crate) mod cache;
pub(crate) mod catalogue;
mod flows;
mod on_path;
pub mod start;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail, ensure};
use h2c_tools::plan::popularity::Law;
use serde::Serialize;

use self::flows::Flows;
use crate::demand::Demand;
use crate::network::NodeId;
use crate::paths::Paths;
use crate::policy::Policy;
use crate::strategy::Strategy;

#[derive(Clone, Copy)]
pub struct Scenario<'a> {
    pub paths: &'a Paths<'a>,
    pub demand: &'a Demand,
    pub law: Law,
    pub strategy: Strategy,
    /// For the caches that have none of their own.
    pub policy: Policy,
    /// `lcp`: the chance that a cache keeps a copy.
    pub lcp_chance: f64,
    /// `edge`: a consumer asks its nearest cache, and not the first on its way.
    pub edge_is_nearest: bool,
}

impl Scenario<'_> {
    /// The chance that the strategy offers a cache the Data that it missed.
    fn chance(&self) -> f64 {
        if self.strategy == Strategy::Lcp { self.lcp_chance } else { 1.0 }
    }

    fn check(&self) -> Result<()> {
        ensure!((1e-9..=1.0).contains(&self.chance()), "--chance must be from 1e-9 to 1");
        if let Some(node) = self.paths.network.nodes.iter().find(|node| node.ssd > 0) {
            bail!(
                "the node {:?} has an ssd, and two tiers have no model; `h2c net run` simulates them",
                node.name
            );
        }
        catalogue::check_law(self.law)
    }
}

/// Loads and requests are shares of all the consumers' requests.
#[derive(Debug, Serialize)]
pub struct Prediction {
    pub model: &'static str,
    pub strategy: &'static str,
    pub hit_ratio: f64,
    /// The mean round trip.
    pub latency_ms: f64,
    pub origin_load: f64,
    /// Over the caches that get requests.
    pub mean_node_hit_ratio: Option<f64>,
    pub caches: Vec<CacheLoad>,
    pub origins: Vec<OriginLoad>,
    pub bias: String,
}

#[derive(Debug, Serialize)]
pub struct CacheLoad {
    pub name: String,
    pub size: u64,
    pub group: Option<u32>,
    pub requests: f64,
    /// Of its own requests, if it gets any.
    pub hit_ratio: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct OriginLoad {
    pub name: String,
    pub load: f64,
}

impl Prediction {
    fn new(scenario: &Scenario, model: &'static str, bias: String, caches: &[NodeId], flows: &Flows) -> Self {
        let nodes = &scenario.paths.network.nodes;
        let cache = |at: usize| {
            let (node, requests) = (&nodes[caches[at]], flows.requests[at]);
            // Behind a cache that holds everything, only rounding errors arrive.
            let hit_ratio = (requests > 1e-30).then(|| (1.0 - flows.misses[at] / requests).max(0.0));
            CacheLoad { name: node.name.clone(), size: node.cache, group: node.group, requests, hit_ratio }
        };
        let caches: Vec<_> = (0..caches.len()).map(cache).collect();
        let ratios: Vec<_> = caches.iter().filter_map(|cache| cache.hit_ratio).collect();
        let origin = |(&node, &load): (&NodeId, &f64)| OriginLoad { name: nodes[node].name.clone(), load };
        let hits =
            caches.iter().fold(0.0, |sum, cache| sum + cache.requests * cache.hit_ratio.unwrap_or(0.0));
        Self {
            model,
            strategy: scenario.strategy.name(),
            hit_ratio: hits.min(1.0),
            latency_ms: flows.waiting_ms,
            origin_load: flows.origin_loads.iter().sum::<f64>().min(1.0),
            mean_node_hit_ratio: (!ratios.is_empty())
                .then(|| ratios.iter().sum::<f64>() / ratios.len() as f64),
            caches,
            origins: scenario.demand.origins.iter().zip(&flows.origin_loads).map(origin).collect(),
            bias,
        }
    }
}

/// The long-run hit ratios and latency.
pub fn predict(scenario: &Scenario) -> Result<Prediction> {
    scenario.check()?;
    match scenario.strategy {
        Strategy::Edge if scenario.edge_is_nearest => assigned::predict(scenario),
        Strategy::HashSymmetric | Strategy::HashMulticast => assigned::predict(scenario),
        Strategy::None | Strategy::Lce | Strategy::Lcp | Strategy::Edge => on_path::predict(scenario),
        other => bail!(
            "{other} has no model; there are models of none, lce, lcp, edge, hash-symmetric and hash-multicast, \
             and `h2c net run` simulates any strategy"
        ),
    }
}
