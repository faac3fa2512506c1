//! Betweenness: how many of the paths with the fewest hops cross each node and link. Brandes' algorithm.

use rayon::prelude::*;

use crate::network::{LinkId, Network, NodeId};

/// Sources are summed in runs of this many, so that the result does not depend on the number of threads.
const SOURCES_AT_ONCE: usize = 256;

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
}
