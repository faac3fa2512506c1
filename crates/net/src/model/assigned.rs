//! Strategies that send each request to one cache, and a miss from there to the origin: hash-routing, by the model of
//! Saino, Psaras and Pavlou, and edge caching at the nearest cache, where each cache is a group of its own.
//!
//! A cache that owns a share of its group's objects, with the same share of the group's room, hits as often as one
//! cache of the group's whole size.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};

use super::cache::{Cache, Fitted};
use super::catalogue::Catalogue;
use super::flows::Flows;
use super::{Prediction, Scenario, on_path};
use crate::network::NodeId;
use crate::sim::{Groups, nearest_caches};
use crate::strategy::Strategy;

const HASHED: &str = "This is the mean over all hash functions. Under any one, the caches that own the most popular \
    objects get more requests and hits than the rest, which moves the latency either way, and more so with a higher \
    alpha. Caches of a few objects hit less than predicted.";
const REPLICAS: &str = " Copies that a group keeps of Data on its way to another group are not counted.";

/// By origin: the share of requests that are for its objects and miss in `cache`.
pub fn misses_by_origin(cache: Cache, catalogue: &Catalogue) -> Vec<f64> {
    let fitted = cache.fit(&catalogue.classes, &Fitted::Empty);
    let misses = |origin| catalogue.sum(origin, |class, rate| rate * fitted.miss(class, rate));
    (0..catalogue.by_origin.len()).map(misses).collect()
}

#[derive(Default)]
struct Group {
    /// Places in the caches.
    caches: Vec<usize>,
    /// With their shares of all requests.
    consumers: Vec<(NodeId, f64)>,
}

fn groups(scenario: &Scenario, caches: &[NodeId]) -> Result<Vec<Group>> {
    let &Scenario { paths, demand, strategy, .. } = scenario;
    let numbers = match strategy {
        Strategy::Edge => {
            nearest_caches(paths, "--edge nearest")?.iter().map(|cache| cache.0 as usize).collect()
        }
        _ => Groups::new(paths)?.of,
    };
    let mut groups = BTreeMap::<usize, Group>::new();
    for (at, &cache) in caches.iter().enumerate() {
        groups.entry(numbers[cache]).or_default().caches.push(at);
    }
    for (&consumer, &share) in demand.consumers.iter().zip(&demand.shares) {
        groups.entry(numbers[consumer]).or_default().consumers.push((consumer, share));
    }
    Ok(groups.into_values().collect())
}

pub fn predict(scenario: &Scenario) -> Result<Prediction> {
    let &Scenario { paths, demand, strategy, .. } = scenario;
    let (nodes, caches) = (&paths.network.nodes, paths.network.caches());
    ensure!(!caches.is_empty(), "{strategy} needs a node with a cache; `h2c net place` chooses some");
    paths.prepare(&[&caches[..], &demand.origins].concat(), "the model")?;
    let (catalogue, groups) = (Catalogue::new(scenario.law, demand)?, groups(scenario, &caches)?);
    let zeros = vec![0.0; caches.len()];
    let origin_loads = vec![0.0; demand.origins.len()];
    let mut flows = Flows { requests: zeros.clone(), misses: zeros, origin_loads, waiting_ms: 0.0 };
    let mut known = HashMap::new();
    for group in &groups {
        let size: f64 = group.caches.iter().map(|&at| nodes[caches[at]].cache as f64).sum();
        let asking: f64 = group.consumers.iter().map(|consumer| consumer.1).sum();
        let delay_to = |node: NodeId| -> f64 {
            group.consumers.iter().map(|&(consumer, share)| share * paths.delay_ms(consumer, node)).sum()
        };
        let from_origins_ms: Vec<_> = demand.origins.iter().map(|&origin| delay_to(origin)).collect();
        for &at in &group.caches {
            let (node, to_cache_ms) = (&nodes[caches[at]], delay_to(caches[at]));
            let cache = Cache::new(node, scenario.policy, size, 1.0)?;
            let misses = known
                .entry((node.policy.map(|policy| policy.to_string()), size.to_bits()))
                .or_insert_with(|| misses_by_origin(cache, &catalogue));
            let owned = node.cache as f64 / size;
            flows.requests[at] = owned * asking;
            flows.waiting_ms += owned * 2.0 * to_cache_ms;
            for (origin, &missed) in misses.iter().enumerate() {
                let onward_ms = asking * paths.delay_ms(caches[at], demand.origins[origin]);
                // Under multicast the Data goes straight to the consumer, which saves the way back from the cache.
                let is_direct = strategy == Strategy::HashMulticast;
                let back_ms = if is_direct { from_origins_ms[origin] - to_cache_ms } else { onward_ms };
                flows.waiting_ms += owned * missed * (onward_ms + back_ms);
                flows.misses[at] += owned * missed * asking;
                flows.origin_loads[origin] += owned * missed * asking;
            }
        }
    }
    let (model, bias) = match strategy {
        Strategy::Edge => ("Che's approximation", on_path::ALONE.to_owned()),
        _ => ("hash-routing formula", [HASHED, if groups.len() > 1 { REPLICAS } else { "" }].concat()),
    };
    Ok(Prediction::new(scenario, model, bias, &caches, &flows))
}
