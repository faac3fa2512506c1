//! Hash-routing's groups of caches. Each group keeps its own copy of an object.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use crate::network::NodeId;
use crate::paths::Paths;

/// By node: the cache at the least delay, and of equal ones the first.
pub fn nearest_caches(paths: &Paths<'_>, what: &str) -> Result<Vec<NodeId>> {
    let caches = paths.network.caches();
    ensure!(!caches.is_empty(), "{what} needs a cache, and no node has one");
    paths.prepare(&caches, what)?;
    let mut nearest = vec![(f64::INFINITY, caches[0]); paths.network.nodes.len()];
    for &cache in &caches {
        for (best, step) in nearest.iter_mut().zip(&paths.to(cache).steps) {
            // A link may have no delay, and a cache is still its own nearest.
            if step.delay_ms < best.0 || step.hops == 0 {
                *best = (step.delay_ms, cache);
            }
        }
    }
    Ok(nearest.into_iter().map(|best| best.1).collect())
}

pub struct Groups {
    /// The caches of each group, in the order of the nodes' `group` numbers. There is one group if they have none.
    pub members: Vec<Vec<NodeId>>,
    /// By node: its nearest cache, where its requests enter a group.
    pub ingress: Vec<NodeId>,
    /// By node: the place in `members` of its ingress's group.
    pub of: Vec<usize>,
}

impl Groups {
    pub fn new(paths: &Paths<'_>) -> Result<Self> {
        let (nodes, ingress) = (&paths.network.nodes, nearest_caches(paths, "hash-routing")?);
        let mut by_number = BTreeMap::<_, Vec<_>>::new();
        for cache in paths.network.caches() {
            by_number.entry(nodes[cache].group).or_default().push(cache);
        }
        if let Some(ungrouped) = by_number.get(&None).filter(|_| by_number.len() > 1) {
            bail!("the cache of {:?} has no group, but others do", nodes[ungrouped[0]].name);
        }
        let numbers: Vec<_> = by_number.keys().copied().collect();
        let of = ingress.iter().map(|&cache| numbers.partition_point(|&number| number < nodes[cache].group));
        Ok(Self { of: of.collect(), members: by_number.into_values().collect(), ingress })
    }
}
