//! Where caches go, and how large they are, for a budget of objects.

mod edge;
mod groups;
mod hashed;
mod medians;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail, ensure};
use rayon::prelude::*;

pub use self::groups::groups;
use crate::model::{Prediction, Scenario, predict};
use crate::network::{Network, NodeId};
use crate::paths::Paths;
use crate::policy::Policy;
use crate::strategy::Strategy;

#[derive(Clone, Debug)]
pub struct Goal {
    /// In objects, for all the caches together.
    pub budget: u64,
    /// The nodes that may get a cache, in rising order.
    pub candidates: Vec<NodeId>,
    /// Hash-routing: the groups that each keep a copy.
    pub replicas: usize,
    /// Exactly so many caches, of equal size in each group.
    pub sites: Option<usize>,
    /// The largest share of all requests that one cache can take.
    pub max_load: Option<f64>,
    pub max_cache: Option<u64>,
}

#[derive(Debug)]
pub struct Plan {
    /// The map with the chosen caches, and no others.
    pub network: Network,
    pub prediction: Prediction,
    pub method: &'static str,
    /// Whether no other choice of sites is better by the method's own measure.
    pub is_exact: bool,
    /// What the user might not expect.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy)]
struct Site {
    /// A place in the candidates.
    candidate: usize,
    size: u64,
    group: Option<u32>,
}

/// `total` in `count` parts that differ by at most one, the larger first.
fn equal_parts(total: u64, count: usize) -> impl Iterator<Item = u64> {
    let count = count as u64;
    (0..count).map(move |at| total / count + u64::from(at < total % count))
}

impl Goal {
    /// The fewest caches that can hold `budget` and take a `share` of all requests.
    fn fewest_sites(&self, budget: u64, share: f64) -> usize {
        let for_load = self.max_load.map_or(1, |most| (share / most - 1e-9).ceil() as usize);
        let for_room = self.max_cache.map_or(1, |most| budget.div_ceil(most) as usize);
        for_load.max(for_room).max(1)
    }

    fn check(&self) -> Result<()> {
        let (budget, candidates) = (self.budget, self.candidates.len());
        ensure!(budget > 0 && self.max_cache != Some(0), "--budget and --max-cache must be at least 1");
        ensure!(candidates > 0, "no node may get a cache; --candidates says which may");
        let fewest = self.fewest_sites(budget, 1.0);
        let sites = self.sites.unwrap_or(fewest.max(self.replicas));
        ensure!(sites >= fewest, "the limits on each cache need {fewest} sites, and --sites is {sites}");
        ensure!(sites >= self.replicas, "{} replicas need as many sites, not {sites}", self.replicas);
        ensure!(sites <= candidates, "{sites} sites are needed, but only {candidates} nodes may get a cache");
        ensure!(sites as u64 <= budget, "a budget of {budget} objects cannot fill {sites} sites");
        Ok(())
    }

    /// By candidate: the delay from each of `nodes`.
    fn delays_ms(&self, paths: &Paths, nodes: &[NodeId]) -> Vec<Vec<f64>> {
        let delays_to = |&candidate: &NodeId| {
            let steps = paths.search(candidate).steps;
            nodes.iter().map(|&node| steps[node].delay_ms).collect()
        };
        self.candidates.par_iter().map(delays_to).collect()
    }

    fn plan(
        &self,
        scenario: &Scenario,
        sites: &[Site],
        method: &'static str,
        is_exact: bool,
    ) -> Result<Plan> {
        let mut network = scenario.paths.network.clone();
        for node in &mut network.nodes {
            (node.cache, node.ssd, node.group, node.policy) = (0, 0, None, None);
        }
        for site in sites {
            let node = &mut network.nodes[self.candidates[site.candidate]];
            (node.cache, node.group) = (site.size, site.group);
            node.policy = Some(scenario.policy).filter(|&policy| policy != Policy::default());
        }
        let paths = Paths::new(&network)?;
        let prediction = predict(&Scenario { paths: &paths, edge_is_nearest: true, ..*scenario })?;
        Ok(Plan { network, prediction, method, is_exact, notes: Vec::new() })
    }
}

/// The scenario's own caches are ignored.
pub fn place(scenario: &Scenario, goal: &Goal) -> Result<Plan> {
    goal.check()?;
    scenario.paths.check_size(goal.candidates.len() + scenario.demand.origins.len(), "placement")?;
    let mut plan = match scenario.strategy {
        Strategy::HashSymmetric | Strategy::HashMulticast => hashed::place(scenario, goal)?,
        Strategy::Edge => edge::place(scenario, goal)?,
        other => bail!("placement is for hash-symmetric, hash-multicast and edge, and not for {other}"),
    };
    let replaced = scenario.paths.network.caches().len();
    if replaced > 0 {
        plan.notes.push(format!("The plan replaces the map's own caches ({replaced}) and their policies."));
    }
    Ok(plan)
}
