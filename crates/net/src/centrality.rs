//! Betweenness: how many of the paths with the fewest hops cross each node and link. Brandes' algorithm.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::network::{Link, LinkId, Network, NodeId};

/// Sources are summed in runs of this many, so that the result does not depend on the number of threads.
const SOURCES_AT_ONCE: usize = 256;
/// A few seconds' work.
const MAX_EGO_STEPS: u64 = 500_000_000;

/// Each unordered pair of nodes counts once, shared equally among its shortest paths.
pub struct Betweenness {
    pub nodes: Vec<f64>,
    pub links: Vec<f64>,
}

impl Betweenness {
    /// Takes time in proportion to nodes times links.
    pub fn of(network: &Network) -> Self {
        let (neighbours, sources) = (network.neighbours(), network.node_ids().collect::<Vec<_>>());
        let zero = || Self { nodes: vec![0.0; network.nodes.len()], links: vec![0.0; network.links.len()] };
        let part = |sources: &[NodeId]| {
            let mut part = zero();
            sources.iter().for_each(|&source| part.add_source(&neighbours, source));
            part
        };
        let mut total = zero();
        for part in sources.par_chunks(SOURCES_AT_ONCE).map(part).collect::<Vec<_>>() {
            let sums = total.nodes.iter_mut().chain(&mut total.links);
            sums.zip(part.nodes.iter().chain(&part.links)).for_each(|(sum, part)| *sum += part / 2.0);
        }
        total
    }

    fn add_source(&mut self, neighbours: &[Vec<(NodeId, LinkId)>], source: NodeId) {
        let count = neighbours.len();
        let (mut hops, mut paths, mut beyond) = (vec![u32::MAX; count], vec![0.0; count], vec![0.0; count]);
        (hops[source], paths[source]) = (0, 1.0);
        let (mut order, mut at) = (vec![source], 0);
        while let Some(&node) = order.get(at) {
            at += 1;
            for &(other, _) in &neighbours[node] {
                if hops[other] == u32::MAX {
                    hops[other] = hops[node] + 1;
                    order.push(other);
                }
                if hops[other] == hops[node] + 1 {
                    paths[other] += paths[node];
                }
            }
        }
        for &node in order[1..].iter().rev() {
            for &(before, link) in neighbours[node].iter().filter(|next| hops[next.0] + 1 == hops[node]) {
                let share: f64 = paths[before] / paths[node] * (1.0 + beyond[node]);
                beyond[before] += share;
                self.links[link] += share;
            }
            self.nodes[node] += beyond[node];
        }
    }
}

/// By node: its betweenness in the graph of itself and its neighbours.
pub fn ego_betweenness(network: &Network) -> Result<Vec<f64>> {
    let sets: Vec<BTreeSet<_>> =
        network.neighbours().iter().map(|list| list.iter().map(|next| next.0).collect()).collect();
    let shared_at_most = |link: &Link| sets[link.ends[0]].len().min(sets[link.ends[1]].len()) as u64;
    ensure!(
        network.links.iter().map(|link| shared_at_most(link).pow(2)).sum::<u64>() <= MAX_EGO_STEPS,
        "the network is too dense for --ego"
    );
    Ok(sets.iter().map(|ego| of_ego(&sets, ego)).collect())
}

/// Two neighbours that are not joined have one path through the ego, and one through each other node that they share.
fn of_ego(sets: &[BTreeSet<NodeId>], ego: &BTreeSet<NodeId>) -> f64 {
    let members: Vec<_> = ego.iter().copied().collect();
    let place = |node: &NodeId| members.partition_point(|other| other < node);
    let joined: Vec<Vec<_>> =
        members.iter().map(|&node| sets[node].intersection(ego).map(place).collect()).collect();
    let (mut sum, mut other_paths) = (0.0, vec![0u32; members.len()]);
    for (a, own) in joined.iter().enumerate() {
        let two_hops_away = || own.iter().flat_map(|&between| &joined[between]);
        two_hops_away().for_each(|&b| other_paths[b] += 1);
        own.iter().chain([&a]).for_each(|&b| other_paths[b] = 0);
        sum += (members.len() - 1 - own.len()) as f64;
        for &b in two_hops_away() {
            let others = f64::from(std::mem::take(&mut other_paths[b]));
            sum -= others / (1.0 + others);
        }
    }
    sum / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    #[test]
    fn a_square_with_a_tail_has_the_counted_values() {
        let links = [("a", "b", 1.0), ("b", "c", 9.0), ("c", "d", 1.0), ("d", "a", 1.0), ("a", "e", 1.0)];
        let found = Betweenness::of(&from_links(&links, 0));
        assert_eq!(found.nodes, [3.5, 1.0, 0.5, 1.0, 0.0]);
        assert_eq!(found.links, [3.5, 2.5, 2.5, 3.5, 4.0]);
    }

    #[test]
    fn an_ego_shares_the_paths_between_its_neighbours() {
        let links = [
            ("a", "b", 1.0),
            ("a", "c", 1.0),
            ("a", "d", 1.0),
            ("b", "c", 1.0),
            ("c", "d", 1.0),
            ("a", "e", 1.0),
        ];
        assert_eq!(ego_betweenness(&from_links(&links, 0)).unwrap(), [3.5, 0.0, 0.5, 0.0, 0.0]);
    }
}
