//! The network as ModelGraft sees it: the caches that requests reach, each as lists with timers, and the routes.
//!
//! Whatever cannot be put in those terms is refused here.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::Scenario;
use crate::centrality::Betweenness;
use crate::demand::Demand;
use crate::network::NodeId;
use crate::paths::{Paths, Tree};
use crate::policy::Policy;
use crate::strategy::Strategy;

const POLICIES: &str = "lru, fifo, random, q-lru and 2-lru (or 3-lru and so on)";
const STRATEGIES: &str = "lce, lcd, lcp, edge, random-choice, cl4m and prob-cache";

/// How a list's timer runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Expiry {
    /// It restarts at each hit, as for LRU.
    Restarts,
    /// It runs from insertion, as for FIFO.
    Fixed,
    /// It runs from insertion, for a time that is drawn from an exponential law.
    Random,
}

/// What has one timer: a cache's data, or one of k-LRU's lists of names.
pub(super) struct List {
    /// A place in [`Layout::caches`].
    pub cache: usize,
    /// In objects, at full scale.
    pub size: f64,
    pub expiry: Expiry,
}

pub(super) struct Cache {
    pub node: NodeId,
    pub policy: Policy,
    /// Places in [`Layout::lists`]. The last has the data.
    pub lists: Range<usize>,
    /// That it keeps what the strategy offers.
    pub chance: f64,
    /// For CL4M. The short float makes values equal that differ only by rounding.
    pub betweenness: f32,
    /// Of all requests, those that would reach it if no cache had anything.
    pub share: f64,
    /// Of the catalogue, the part that it may be offered.
    pub catalogue_share: f64,
}

/// The ways to one origin.
pub(super) struct Routes<'a> {
    pub tree: &'a Tree,
    /// By node: the first cache from there on, which may be its own.
    first: Vec<Option<u32>>,
}

impl Routes<'_> {
    #[inline]
    pub fn first(&self, from: NodeId) -> Option<usize> {
        self.first[from].map(|cache| cache as usize)
    }
}

pub(super) struct Layout<'a> {
    pub demand: &'a Demand,
    pub strategy: Strategy,
    pub caches: Vec<Cache>,
    pub lists: Vec<List>,
    /// In the order of the demand's origins.
    pub routes: Vec<Routes<'a>>,
}

/// What the routes bring to a node.
#[derive(Clone, Copy, Default)]
struct Use {
    share: f64,
    /// The origins whose objects it may be offered, and the last that was counted.
    origins: u32,
    last_origin: Option<NodeId>,
}

impl<'a> Layout<'a> {
    pub fn new(paths: &'a Paths, demand: &'a Demand, scenario: &Scenario) -> Result<Self> {
        let (network, strategy) = (paths.network, scenario.strategy);
        check(strategy)?;
        paths.prepare(&demand.origins, "ModelGraft")?;
        let betweenness = match strategy {
            Strategy::Cl4m => {
                paths.check_size(network.nodes.len(), "cl4m")?;
                Betweenness::of(network).nodes.into_iter().map(|value| value as f32).collect()
            }
            _ => vec![0.0; network.nodes.len()],
        };
        let uses = uses(paths, demand, strategy, &betweenness);
        let mut layout = Self { demand, strategy, caches: vec![], lists: vec![], routes: vec![] };
        let mut places = vec![None; network.nodes.len()];
        for node in network.node_ids().filter(|&node| uses[node].share > 0.0) {
            let (own, place) = (&network.nodes[node], layout.caches.len());
            ensure!(
                own.ssd == 0,
                "the node {:?} has an ssd, and a timer cannot stand in for two tiers",
                own.name
            );
            let policy = own.policy.unwrap_or(scenario.policy);
            let catalogue_share = f64::from(uses[node].origins) / demand.origins.len() as f64;
            let lists = lists(policy, place, own.cache, scenario.objects as f64 * catalogue_share)
                .with_context(|| format!("at the node {:?}", own.name))?;
            let own_chance = if let Policy::QLru(chance) = policy { chance } else { 1.0 };
            layout.caches.push(Cache {
                node,
                policy,
                lists: layout.lists.len()..layout.lists.len() + lists.len(),
                chance: own_chance * if strategy == Strategy::Lcp { scenario.chance } else { 1.0 },
                betweenness: betweenness[node],
                share: uses[node].share,
                catalogue_share,
            });
            layout.lists.extend(lists);
            places[node] = Some(place as u32);
        }
        ensure!(!layout.caches.is_empty(), "no cache lies on the way from a consumer to an origin");
        for tree in demand.origins.iter().map(|&origin| paths.to(origin)) {
            let mut first = vec![None; places.len()];
            for node in tree.farthest_first().into_iter().rev().skip(1) {
                first[node] = places[node].or(first[tree.steps[node].next]);
            }
            layout.routes.push(Routes { tree, first });
        }
        Ok(layout)
    }

    /// The cache that is asked when `cache` misses.
    #[inline]
    pub fn next(&self, routes: &Routes, cache: usize) -> Option<usize> {
        if self.strategy == Strategy::Edge {
            return None;
        }
        routes.first(routes.tree.steps[self.caches[cache].node].next)
    }

    /// The consumers that ask at all, with their shares.
    pub fn consumers(&self) -> impl Iterator<Item = (NodeId, f64)> {
        asking(self.demand)
    }

    /// For each origin, each cache that some requests meet first, with their share of that origin's requests.
    pub fn entries(&self) -> impl Iterator<Item = (usize, f64)> {
        self.routes.iter().flat_map(|routes| {
            let mut shares = vec![0.0; self.caches.len()];
            for (consumer, share) in self.consumers() {
                if let Some(cache) = routes.first(consumer) {
                    shares[cache] += share;
                }
            }
            shares.into_iter().enumerate().filter(|entry| entry.1 > 0.0)
        })
    }
}

fn asking(demand: &Demand) -> impl Iterator<Item = (NodeId, f64)> {
    demand.consumers.iter().copied().zip(demand.shares.iter().copied()).filter(|consumer| consumer.1 > 0.0)
}

fn check(strategy: Strategy) -> Result<()> {
    let reason = match strategy {
        Strategy::None => "it uses no cache, so the catalogue's size makes no difference",
        Strategy::LeastLoaded => {
            "one object's requests steer another's, so objects cannot be simulated apart"
        }
        Strategy::NearestReplica
        | Strategy::Breadcrumbs
        | Strategy::HashSymmetric
        | Strategy::HashAsymmetric
        | Strategy::HashMulticast => "its requests leave the way to the origin",
        _ => return Ok(()),
    };
    bail!("only `h2c net run` simulates the strategy {strategy}: {reason}. This command has {STRATEGIES}")
}

/// By node. A node without a cache has none.
fn uses(paths: &Paths, demand: &Demand, strategy: Strategy, betweenness: &[f32]) -> Vec<Use> {
    let mut uses = vec![Use::default(); betweenness.len()];
    let most_asked = if strategy == Strategy::Edge { 1 } else { usize::MAX };
    for &origin in &demand.origins {
        for (consumer, share) in asking(demand) {
            let has_cache = |&node: &NodeId| node != origin && paths.network.nodes[node].cache > 0;
            let mut most_central = f32::MIN;
            for node in paths.to(origin).path(consumer).filter(has_cache).take(most_asked) {
                let used = &mut uses[node];
                used.share += share / demand.origins.len() as f64;
                let may_keep = strategy != Strategy::Cl4m || betweenness[node] > most_central;
                if may_keep && used.last_origin.replace(origin) != Some(origin) {
                    used.origins += 1;
                }
                most_central = most_central.max(betweenness[node]);
            }
        }
    }
    uses
}

/// A cache that is `offered` no objects stays empty, and has no list.
fn lists(policy: Policy, cache: usize, size: u64, offered: f64) -> Result<Vec<List>> {
    let list = |size: f64, expiry| List { cache, size, expiry };
    let size = size as f64;
    let lists = match policy {
        Policy::Lru | Policy::QLru(_) => vec![list(size, Expiry::Restarts)],
        Policy::Fifo => vec![list(size, Expiry::Fixed)],
        Policy::Random => vec![list(size, Expiry::Random)],
        Policy::KLru { stages, names } => {
            let sizes = (1..stages).map(|_| (size * names).round()).chain([size]);
            sizes.map(|size| list(size, Expiry::Restarts)).collect()
        }
        _ => bail!("a timer can stand in for {POLICIES}, but not for {policy}; `h2c net run` simulates it"),
    };
    if offered == 0.0 {
        return Ok(vec![]);
    }
    if let Some(list) = lists.iter().find(|list| list.size >= offered) {
        bail!(
            "there is room for {} objects or names, and only {offered:.0} pass, so no timer can fill it; \
             `h2c net run` simulates that",
            list.size
        );
    }
    Ok(lists)
}
