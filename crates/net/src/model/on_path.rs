//! a-NET, by Rosensweig, Kurose and Towsley: each cache is modelled alone, as if the misses that reach it from other
//! caches were independent requests.

use anyhow::Result;

use super::cache::Cache;
use super::catalogue::Catalogue;
use super::flows::Traffic;
use super::{Prediction, Scenario};
use crate::strategy::Strategy;

const CHAINED: &str = "a-NET takes each cache's misses as independent requests. Real misses repeat less, so it \
    predicts too many hits at caches behind other caches, and too low a latency. It errs least where many \
    neighbours feed a cache.";
pub const ALONE: &str = "Each cache sees only consumers' requests, so the only error is that of Che's \
    approximation, which can exceed a point for caches of a few objects.";
const EXACT: &str = "None, except that objects past the 1,000th are shared evenly among the origins.";

pub fn predict(scenario: &Scenario) -> Result<Prediction> {
    let &Scenario { paths, demand, strategy, .. } = scenario;
    let nodes = if strategy == Strategy::None { Vec::new() } else { paths.network.caches() };
    let cache = |&node| {
        let node = &paths.network.nodes[node];
        Cache::new(node, scenario.policy, node.cache as f64, scenario.chance())
    };
    let caches: Vec<_> = nodes.iter().map(cache).collect::<Result<_>>()?;
    let traffic = Traffic {
        paths,
        demand,
        catalogue: &Catalogue::new(scenario.law, demand)?,
        caches: &nodes,
        asks_first_only: strategy == Strategy::Edge,
        span: 1.0,
        burst: 0.0,
    };
    let flows = traffic.settle(|at, requests, before| caches[at].fit(requests, before))?;
    let (model, bias) = match strategy {
        Strategy::None => ("shortest paths", EXACT),
        Strategy::Edge => ("Che's approximation", ALONE),
        _ => ("a-NET", CHAINED),
    };
    Ok(Prediction::new(scenario, model, bias.into(), &nodes, &flows))
}
