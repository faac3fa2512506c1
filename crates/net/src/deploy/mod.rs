//! Router configs for a plan. Every node gets a router, whether or not it has a cache.
//!
//! A router looks in its cache for every Interest that it forwards. So where a strategy has a request pass a cache by,
//! the route names a router that is further on, and IP carries the request there.

mod cache;
mod content;
mod prediction;
pub mod sites;
mod sizes;
#[cfg(test)]
mod tests;
mod text;

use anyhow::{Context, Result, bail, ensure};

pub use self::cache::Cache;
pub use self::content::Content;
pub use self::prediction::Requests;
pub use self::sites::Site;
pub use self::sizes::Objects;
pub use self::text::file_names;
use crate::network::{Network, NodeId, Role};
use crate::paths::Paths;
use crate::policy::Policy;
use crate::sim::Groups;
use crate::strategy::{Settings, Strategy};

/// A router's limits on a group, and on a member's weight.
const MAX_MEMBERS: usize = 256;
const WEIGHTS: [f64; 2] = [0.001, 1e6];

/// What a plan's file leaves open.
#[derive(Clone, Copy, Debug)]
pub struct Choices {
    pub strategy: Strategy,
    pub settings: Settings,
    /// For the nodes that have none of their own.
    pub policy: Policy,
    pub objects: Objects,
    /// Many routers will run on one machine, so each must sleep when idle, and take memory only as it fills.
    pub shares_machine: bool,
}

#[derive(Clone, Debug)]
pub struct Router {
    pub cache: Cache,
    /// Each origin but itself, with the node that it sends that origin's Interests to.
    pub routes: Vec<(NodeId, NodeId)>,
    /// For a member of a cluster, a place among the deployment's groups.
    pub group: Option<usize>,
}

pub struct Deployment<'a> {
    pub paths: &'a Paths<'a>,
    /// By node, as are `routers`.
    pub sites: &'a [Site],
    pub routers: Vec<Router>,
    pub choices: Choices,
    /// Hash-routing's, in the simulator's order: each member with its weight.
    groups: Vec<Vec<(NodeId, f64)>>,
}

/// Refuses a strategy that real routers cannot run, with the reason.
pub fn check_strategy(strategy: Strategy) -> Result<()> {
    match strategy.simulated_only() {
        Some(reason) => bail!("{strategy} is simulated only, by `h2c net run`: {reason}"),
        None => Ok(()),
    }
}

impl<'a> Deployment<'a> {
    pub fn new(paths: &'a Paths<'a>, sites: &'a [Site], choices: Choices) -> Result<Self> {
        let (network, strategy) = (paths.network, choices.strategy);
        check_strategy(strategy)?;
        let origins = network.with_role(Role::Origin);
        ensure!(!origins.is_empty(), "no node has the role origin; `h2c net topology` assigns roles");
        paths.prepare(&origins, "routing to the origins")?;
        let has_detours =
            strategy.is_hash_routing() || (strategy == Strategy::Edge && choices.settings.edge_is_nearest);
        if let Some(&origin) = origins.iter().find(|&&origin| has_detours && network.nodes[origin].cache > 0)
        {
            bail!(
                "the origin {:?} has a cache, which every miss would be looked up in again; put the cache on a \
                 router beside it",
                network.nodes[origin].name
            );
        }
        let groups = has_detours.then(|| Groups::new(paths)).transpose()?;
        let router = |id: NodeId| {
            let node = &network.nodes[id];
            ensure!(node.cache > 0 || node.ssd == 0, "it has an ssd, so it needs a cache");
            // A request that reaches its origin has missed, so a cache there has no part in a plan.
            let has_cache = node.cache > 0 && strategy != Strategy::None && node.role != Role::Origin;
            let next = |origin: NodeId| match &groups {
                _ if has_cache && (has_detours || strategy == Strategy::Edge) => origin,
                Some(groups) => groups.ingress[id],
                None => paths.to(origin).steps[id].next,
            };
            let others = origins.iter().filter(|&&origin| origin != id);
            Ok(Router {
                cache: if has_cache { Cache::new(node, &choices)? } else { Cache::none() },
                routes: others.map(|&origin| (origin, next(origin))).collect(),
                group: groups
                    .as_ref()
                    .filter(|_| has_cache && strategy.is_hash_routing())
                    .map(|all| all.of[id]),
            })
        };
        let routers = network
            .node_ids()
            .map(|id| router(id).with_context(|| format!("at {:?}", network.nodes[id].name)));
        let routers = routers.collect::<Result<_>>()?;
        let members =
            groups.filter(|_| strategy.is_hash_routing()).map_or(Vec::new(), |groups| groups.members);
        let groups = members.iter().map(|members| weighted(network, members)).collect::<Result<_>>()?;
        Ok(Self { paths, sites, routers, choices, groups })
    }

    pub fn network(&self) -> &'a Network {
        self.paths.network
    }
}

/// A weight is a capacity in objects, unless those are too large to be weights.
fn weighted(network: &Network, members: &[NodeId]) -> Result<Vec<(NodeId, f64)>> {
    ensure!(
        members.len() <= MAX_MEMBERS,
        "a group has {} caches, and routers allow {MAX_MEMBERS}; divide it with --replicas",
        members.len()
    );
    let ([least, most], capacity) = (WEIGHTS, |&node: &NodeId| network.nodes[node].capacity() as f64);
    let scale = (most / members.iter().map(capacity).fold(0.0, f64::max)).min(1.0);
    Ok(members.iter().map(|node| (*node, (capacity(node) * scale).clamp(least, most))).collect())
}
