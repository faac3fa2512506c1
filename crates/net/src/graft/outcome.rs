//! The figures of the last cycle, at full scale.

use h2c_tools::report::number;
use serde::Serialize;

use super::slice::Cycle;
use super::steady::Reading;
use super::tally::Sample;
use super::{Binning, Scenario};
use crate::network::Network;

const BIAS: &str = "Requests are independent, and timers stand in for eviction. Merged objects share one rate, which \
    can move hit ratios either way: by about 0.1 point at most with 100 bins in the smallest cache, and 1.5 with 10. \
    Each origin has an equal share of the objects at every popularity.";
/// An error from merging that is above either of these is worth a warning: in the hit ratio, and as a share of it.
const LARGEST_QUIET_MERGING: [f64; 2] = [0.0025, 0.05];
/// An occupancy that is further than this from its cache's size is worth one too.
const LARGEST_QUIET_ERROR: f64 = 0.05;

#[derive(Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// The share of requests that any cache answers.
    pub hit_ratio: f64,
    /// The mean round trip.
    pub latency_ms: f64,
    /// The plain mean over `nodes`, however many requests each had.
    pub mean_node_hit_ratio: f64,
    /// The share of requests that reach an origin.
    pub origin_load: f64,
    pub objects: u64,
    pub alpha: f64,
    pub strategy: &'static str,
    pub binning: Binning,
    pub scale: u64,
    /// The measured requests at full scale.
    pub count: f64,
    /// Those that stood for them.
    pub simulated: u64,
    pub slices: usize,
    pub seed: u64,
    pub cycles: u32,
    /// The mean, over timers, of the gap between occupancy and size, as a share of the size.
    pub occupancy_error: f64,
    /// What merging adds to the hit ratio of a lone LRU cache of the smallest size, by Che's approximation.
    pub merging_error: f64,
    /// The caches that requests reach.
    pub nodes: Vec<NodeOutcome>,
    pub origins: Vec<OriginOutcome>,
    pub bias: &'static str,
    pub warnings: Vec<String>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct NodeOutcome {
    pub name: String,
    pub cache: u64,
    pub policy: String,
    /// The share of all requests that it sees.
    pub load: f64,
    /// Of those. None if it saw none.
    pub hit_ratio: Option<f64>,
    /// The mean number of objects that it holds.
    pub occupancy: f64,
    /// In requests to the whole network. None if the strategy never leaves a copy here.
    pub timer_requests: Option<f64>,
    pub is_steady: bool,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct OriginOutcome {
    pub name: String,
    /// The share of all requests that it answers.
    pub load: f64,
}

/// Requests in a tick, simulated or not.
struct Flows {
    requests: Vec<f64>,
    hits: Vec<f64>,
    served: Vec<f64>,
    delay_ms: f64,
}

impl Flows {
    fn new(cycle: &Cycle, total: &Sample) -> Self {
        let (layout, weight) = (cycle.layout, cycle.requests.rate / total.simulated() as f64);
        let rates = |counts: &[u64]| counts.iter().map(|&count| count as f64 * weight).collect();
        let mut flows = Self {
            requests: rates(&total.requests),
            hits: rates(&total.hits),
            served: rates(&total.served),
            delay_ms: total.delay_ms * weight,
        };
        // The requests that were skipped are for the hottest items, and end at the first cache that they meet.
        for (origin, routes) in layout.routes.iter().enumerate() {
            for (consumer, share) in layout.consumers() {
                let rate = cycle.requests.skipped_rate * share / layout.routes.len() as f64;
                flows.delay_ms += rate * routes.tree.steps[consumer].delay_ms;
                if let Some(cache) = routes.first(consumer) {
                    flows.requests[cache] += rate;
                    flows.hits[cache] += rate;
                    flows.delay_ms -= rate * routes.tree.steps[layout.caches[cache].node].delay_ms;
                } else {
                    flows.served[origin] += rate;
                }
            }
        }
        flows
    }
}

/// How the last cycle went.
pub(super) struct Last<'a> {
    pub cycle: &'a Cycle<'a>,
    pub total: Sample,
    pub reading: Reading,
    pub scale: u64,
    pub count: f64,
    pub cycles: u32,
}

impl Outcome {
    pub(super) fn new(network: &Network, scenario: &Scenario, last: &Last) -> Self {
        let (layout, fills, flows) =
            (last.cycle.layout, &last.reading.fills, Flows::new(last.cycle, &last.total));
        let mut nodes = vec![];
        for (at, cache) in layout.caches.iter().enumerate() {
            let (node, data) = (&network.nodes[cache.node], cache.lists.clone().next_back());
            nodes.push(NodeOutcome {
                name: node.name.clone(),
                cache: node.cache,
                policy: cache.policy.to_string(),
                load: flows.requests[at],
                hit_ratio: (flows.requests[at] > 0.0).then(|| flows.hits[at] / flows.requests[at]),
                occupancy: data.map_or(0.0, |list| fills[list].ratio * node.cache as f64),
                timer_requests: data.map(|list| last.cycle.timers[list] * last.scale as f64),
                is_steady: last.reading.is_steady[at],
            });
        }
        let ratios: Vec<_> = nodes.iter().filter_map(|node| node.hit_ratio).collect();
        let sizes = layout.lists.iter().map(|list| list.size / layout.caches[list.cache].catalogue_share);
        let [plain, merged] = last.cycle.requests.catalogue.lru_hit_ratios(sizes.fold(f64::MAX, f64::min));
        let origins = layout.demand.origins.iter().zip(&flows.served);
        Self {
            hit_ratio: flows.hits.iter().sum(),
            latency_ms: 2.0 * flows.delay_ms,
            mean_node_hit_ratio: ratios.iter().sum::<f64>() / ratios.len().max(1) as f64,
            origin_load: flows.served.iter().sum(),
            objects: scenario.objects,
            alpha: scenario.alpha,
            strategy: scenario.strategy.name(),
            binning: scenario.binning,
            scale: last.scale,
            count: last.count,
            simulated: last.total.simulated(),
            slices: scenario.slices,
            seed: scenario.seed,
            cycles: last.cycles,
            occupancy_error: fills.iter().map(|fill| (fill.ratio - 1.0).abs()).sum::<f64>()
                / fills.len() as f64,
            merging_error: merged - plain,
            nodes,
            origins: origins
                .map(|(&node, &load)| OriginOutcome { name: network.nodes[node].name.clone(), load })
                .collect(),
            bias: BIAS,
            warnings: merging_warning(plain, merged, last.scale)
                .into_iter()
                .chain(occupancy_warning(network, last))
                .collect(),
        }
    }
}

fn merging_warning(plain: f64, merged: f64, scale: u64) -> Option<String> {
    let [most, most_share] = LARGEST_QUIET_MERGING;
    ((merged - plain).abs() > most.min(most_share * plain)).then(|| {
        let [plain, merged] = [plain, merged].map(|ratio| number(100.0 * ratio));
        let remedy = if scale > 1 { "A lower --scale" } else { "`h2c net run`" };
        format!(
            "Merging turns a lone LRU cache's hit ratio from {plain}% into {merged}%. {remedy} is closer."
        )
    })
}

fn occupancy_warning(network: &Network, last: &Last) -> Option<String> {
    let layout = last.cycle.layout;
    let errors = layout.lists.iter().zip(last.reading.fills.iter().map(|fill| (fill.ratio - 1.0).abs()));
    let (list, error) = errors.max_by(|a, b| a.1.total_cmp(&b.1))?;
    (error > LARGEST_QUIET_ERROR).then(|| {
        format!(
            "The occupancy at {:?} is {:.0}% from its size, so the figures are rough; raise --count.",
            network.nodes[layout.caches[list.cache].node].name,
            100.0 * error
        )
    })
}
