//! The flow-level simulator. One step is a whole fetch: there are no packets or queues, and the next request finds
//! this one's Data in place.
//!
//! A strategy is a `Routing`. It moves each request through the `World`, which has the caches and keeps the count.

mod breadcrumbs;
mod groups;
mod hash_routing;
mod on_path;
mod oracle;
mod outcome;
#[cfg(test)]
mod tests;
mod world;

use anyhow::{Result, ensure};

use self::breadcrumbs::Breadcrumbs;
pub use self::groups::{Groups, nearest_caches};
use self::hash_routing::HashRouting;
pub use self::hash_routing::front_objects;
use self::on_path::{NearestEdge, OnPath};
use self::oracle::Oracle;
pub use self::outcome::{NodeOutcome, Outcome};
use self::world::World;
use crate::demand::Demand;
use crate::network::NodeId;
use crate::paths::{Paths, Tree};
use crate::policy::Policy;
use crate::store::Arrivals;
use crate::strategy::{Settings, Strategy};

/// MIN needs all the requests in memory.
pub const MAX_MIN_REQUESTS: usize = 20_000_000;
const MAX_MIN_PASSES: usize = 16;
/// Requests are drawn so many at a time, so that the processor can work on several draws at once.
const BATCH: usize = 256;
/// Some policies remember every object, and trails can last as long. That memory is checked every so many requests.
const MAX_HISTORY_BYTES: usize = 2 << 30;
const CHECK_EVERY: u64 = 64 * BATCH as u64;

/// From a group and an object, the cache that owns it.
pub type Owner<'a> = &'a (dyn Fn(usize, u64) -> NodeId + Sync);

#[derive(Clone, Copy)]
pub struct Scenario<'a> {
    pub paths: &'a Paths<'a>,
    pub demand: &'a Demand,
    pub strategy: Strategy,
    pub settings: Settings,
    /// For the nodes that have none of their own.
    pub policy: Policy,
    /// The requests that come first and are not counted.
    pub warm_up: u64,
    /// The most that are counted.
    pub count: u64,
    pub seed: u64,
    /// In place of the simulator's own hash, which depends on the seed.
    pub owner: Option<Owner<'a>>,
}

impl Scenario<'_> {
    fn policy_of(&self, node: NodeId) -> Policy {
        self.paths.network.nodes[node].policy.unwrap_or(self.policy)
    }
}

#[derive(Clone, Copy)]
struct Request<'a> {
    consumer: NodeId,
    object: u64,
    /// Its root is the object's origin.
    to_origin: &'a Tree,
}

trait Routing {
    /// Takes the request to a copy, and the Data back.
    fn fetch(&mut self, world: &mut World<'_>, request: Request<'_>);

    /// The memory that grows with the requests.
    fn history_bytes(&self) -> usize {
        0
    }
}

/// Caches start empty. The requests are those that [`Demand::requests`] makes of `objects` with the seed.
pub fn simulate(scenario: &Scenario<'_>, objects: impl Iterator<Item = u64>) -> Result<Outcome> {
    let Scenario { paths, demand, .. } = *scenario;
    paths.prepare(&demand.origins, "routing to the origins")?;
    let total = scenario.warm_up.saturating_add(scenario.count) as usize;
    let mut requests = demand.requests(objects, scenario.seed).take(total);
    let mut futures = vec![Arrivals::new(); paths.network.nodes.len()];
    if !paths.network.caches().iter().any(|&node| scenario.policy_of(node) == Policy::Min) {
        return run(scenario, &mut requests, &mut futures)?.outcome();
    }
    // What reaches a cache depends on the caches before it, so each pass takes the one before as its future.
    let requests: Vec<_> = requests.take(MAX_MIN_REQUESTS + 1).collect();
    ensure!(requests.len() <= MAX_MIN_REQUESTS, "the policy min takes at most {MAX_MIN_REQUESTS} requests");
    let mut passes = 0;
    loop {
        let mut world = run(scenario, &mut requests.iter().copied(), &mut futures)?;
        let is_exact = world.correct_futures(&mut futures);
        passes += 1;
        if is_exact || passes == MAX_MIN_PASSES {
            return Ok(Outcome { is_min_inexact: !is_exact, ..world.outcome()? });
        }
    }
}

fn run<'a>(
    scenario: &Scenario<'a>,
    requests: &mut impl Iterator<Item = (NodeId, u64)>,
    futures: &mut [Arrivals],
) -> Result<World<'a>> {
    let mut world = World::new(scenario, futures)?;
    let mut routing: Box<dyn Routing> = match scenario.strategy {
        strategy if strategy.is_hash_routing() => Box::new(HashRouting::new(scenario)?),
        Strategy::Edge if scenario.settings.edge_is_nearest => Box::new(NearestEdge::new(scenario)?),
        Strategy::NearestReplica | Strategy::LeastLoaded => Box::new(Oracle::new(scenario)?),
        Strategy::Breadcrumbs => Box::new(Breadcrumbs::new(scenario)?),
        _ => Box::new(OnPath::new(scenario)?),
    };
    let trees: Vec<_> = scenario.demand.origins.iter().map(|&origin| scenario.paths.to(origin)).collect();
    let mut batch = Vec::with_capacity(BATCH);
    loop {
        batch.extend(requests.by_ref().take(BATCH));
        let is_last = batch.len() < BATCH;
        for (consumer, object) in batch.drain(..) {
            let request =
                Request { consumer, object, to_origin: trees[scenario.demand.origin_index(object)] };
            world.begin();
            routing.fetch(&mut world, request);
            world.end(request);
        }
        if is_last {
            return Ok(world);
        }
        ensure!(
            !world.now.is_multiple_of(CHECK_EVERY)
                || world.history_bytes() + routing.history_bytes() <= MAX_HISTORY_BYTES,
            "after {} requests, what the policies or trails remember is over the limit of {} GiB",
            world.now,
            MAX_HISTORY_BYTES >> 30
        );
    }
}
