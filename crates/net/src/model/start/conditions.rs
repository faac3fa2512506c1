//! Rosensweig's sufficient conditions for a network of caches to forget its starting state, and their premises.

use serde::Serialize;

use super::Given;
use crate::model::Scenario;
use crate::network::NodeId;
use crate::policy::Policy;

#[derive(Debug, Serialize)]
pub struct Check {
    pub statement: &'static str,
    pub holds: bool,
    /// The first thing that breaks it.
    pub exception: Option<String>,
}

impl Check {
    fn new(statement: &'static str, exception: Option<String>) -> Self {
        Self { statement, holds: exception.is_none(), exception }
    }
}

fn forgets_alone(policy: Policy, size: u64, objects: u64) -> bool {
    match policy {
        Policy::Lru | Policy::QLru(_) | Policy::Random | Policy::Climb => true,
        // With one object left out, that object always comes next, so the objects go round in their first order.
        Policy::Fifo => size == 1 || objects - 1 != size,
        _ => false,
    }
}

/// By node: whether one of `consumers` has it as the first cache on the way to `origin`.
fn first_caches(scenario: &Scenario, origin: NodeId, consumers: impl Iterator<Item = NodeId>) -> Vec<bool> {
    let (nodes, tree) = (&scenario.paths.network.nodes, scenario.paths.to(origin));
    let mut is_reached = vec![false; nodes.len()];
    consumers.for_each(|consumer| is_reached[consumer] = true);
    for node in tree.farthest_first() {
        if is_reached[node] && nodes[node].cache == 0 {
            is_reached[tree.steps[node].next] = true;
        }
    }
    is_reached[origin] = false;
    is_reached
}

fn starved_cache(scenario: &Scenario, given: &Given, caches: &[NodeId]) -> Option<String> {
    let (nodes, demand) = (&scenario.paths.network.nodes, scenario.demand);
    let starved = |is_first: Vec<bool>| caches.iter().find(|&&at| !is_first[at]).map(|&at| &nodes[at].name);
    if given.rates.is_empty() {
        return demand.origins.iter().find_map(|&origin| {
            let asking = demand.consumers.iter().zip(&demand.shares).filter(|consumer| *consumer.1 > 0.0);
            let name = starved(first_caches(scenario, origin, asking.map(|consumer| *consumer.0)))?;
            Some(format!("no consumer asks {name:?} first for the objects of {:?}", nodes[origin].name))
        });
    }
    (0..given.objects(scenario)).find_map(|object| {
        let asking = given.rates.iter().filter(|rates| rates.1[object as usize] > 0.0).map(|rates| rates.0);
        let name = starved(first_caches(scenario, given.origin_of(scenario, object), asking))?;
        Some(format!("no consumer asks {name:?} first for object {}", object + 1))
    })
}

/// The premises, and the conditions.
pub fn check(scenario: &Scenario, given: &Given) -> (Vec<Check>, Vec<Check>) {
    let (network, objects) = (scenario.paths.network, given.objects(scenario));
    let caches = network.caches();
    let exception = |is_fine: &dyn Fn(Policy, u64) -> bool| {
        caches.iter().map(|&cache| &network.nodes[cache]).find_map(|node| {
            let (name, size, policy) = (&node.name, node.cache, node.policy.unwrap_or(scenario.policy));
            (!is_fine(policy, size))
                .then(|| format!("{name:?} has {policy} and holds {size} of the {objects} objects"))
        })
    };
    let origins = scenario.demand.origins.len();
    let premises = vec![
        Check::new("Consumers ask every cache for every object", starved_cache(scenario, given, &caches)),
        Check::new(
            "Each cache alone is known to forget its start",
            exception(&|policy, size| forgets_alone(policy, size, objects)),
        ),
    ];
    let conditions = vec![
        Check::new("The routes form one tree", (origins > 1).then(|| format!("there are {origins} origins"))),
        Check::new(
            "Every cache stores a miss only by chance",
            exception(&|policy, _| scenario.chance() < 1.0 || matches!(policy, Policy::QLru(..1.0))),
        ),
        Check::new(
            "Any object held could be the next evicted",
            exception(&|policy, size| match policy {
                Policy::Lru | Policy::QLru(_) | Policy::Random | Policy::Climb => true,
                _ => size == 1,
            }),
        ),
    ];
    (premises, conditions)
}
