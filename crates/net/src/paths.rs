//! Shortest paths, kept as one tree for each destination that is asked for.
//!
//! A request follows the tree of where it is going, and Data returns the way that the request came.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail, ensure};
use rayon::prelude::*;

use crate::network::{LinkId, Network, NodeId};

/// The most pairs of a node and a destination that a command may work on. Their trees take 600 MB.
pub const MAX_PAIRS: u64 = 25_000_000;
/// So that the sums of delays and of weights stay finite.
const MAX_COST: f64 = 1e15;

/// A node's first step towards a tree's root, and its whole way there.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// At the root, the root, and `link` then means nothing.
    pub next: NodeId,
    pub link: LinkId,
    pub hops: u32,
    /// One way.
    pub delay_ms: f64,
}

pub struct Tree {
    pub root: NodeId,
    /// By node.
    pub steps: Vec<Step>,
}

impl Tree {
    /// The nodes from `from` to the root, both included.
    #[inline]
    pub fn path(&self, from: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        std::iter::successors(Some(from), |&node| (node != self.root).then(|| self.steps[node].next))
    }

    /// Every node, each before the one that it sends to.
    pub fn farthest_first(&self) -> Vec<NodeId> {
        let mut nodes: Vec<_> = (0..self.steps.len() as u32).map(NodeId).collect();
        nodes.sort_by_key(|&node| Reverse(self.steps[node].hops));
        nodes
    }
}

/// The routes of a connected network whose links all have delays.
pub struct Paths<'a> {
    pub network: &'a Network,
    pub neighbours: Vec<Vec<(NodeId, LinkId)>>,
    /// By link.
    pub delays_ms: Vec<f64>,
    costs: Vec<f64>,
    trees: Arc<[OnceLock<Tree>]>,
}

impl<'a> Paths<'a> {
    pub fn new(network: &'a Network) -> Result<Self> {
        ensure!(!network.nodes.is_empty(), "the network has no nodes");
        let delay = |link: LinkId| {
            network.links[link].delay_ms.with_context(|| {
                format!("{} has no delay_ms; `h2c net topology --delay` sets it", network.link_name(link))
            })
        };
        let delays_ms: Vec<_> = network.link_ids().map(delay).collect::<Result<_>>()?;
        let has_weights = network.links.iter().any(|link| link.weight.is_some());
        let cost = |link: LinkId| match network.links[link].weight {
            Some(weight) => Ok(weight),
            None if has_weights => bail!("{} has no weight, but other links do", network.link_name(link)),
            None => Ok(delays_ms[link]),
        };
        let costs: Vec<f64> = network.link_ids().map(cost).collect::<Result<_>>()?;
        let is_sound =
            |link: LinkId| [costs[link], delays_ms[link]].iter().all(|x| (0.0..=MAX_COST).contains(x));
        if let Some(link) = network.link_ids().find(|&link| !is_sound(link)) {
            bail!("{} has a delay or a weight that is not from 0 to {MAX_COST:e}", network.link_name(link));
        }
        let trees = network.nodes.iter().map(|_| OnceLock::new()).collect();
        let paths = Self { network, neighbours: network.neighbours(), delays_ms, costs, trees };
        let steps = paths.search(NodeId(0)).steps;
        if let Some(lost) = network.node_ids().find(|&node| steps[node].hops == u32::MAX) {
            let [first, lost] = [NodeId(0), lost].map(|node| &network.nodes[node].name);
            bail!("the network is not connected: no path joins {first:?} and {lost:?}");
        }
        Ok(paths)
    }

    /// The same routes, and the same trees, for a copy of the network that differs only in what its nodes hold.
    pub fn for_copy<'b>(&self, network: &'b Network) -> Paths<'b> {
        assert!(network.links == self.network.links && network.nodes.len() == self.trees.len());
        let (neighbours, trees) = (self.neighbours.clone(), self.trees.clone());
        Paths { network, neighbours, delays_ms: self.delays_ms.clone(), costs: self.costs.clone(), trees }
    }

    /// Refuses work that needs a path from every node to more `destinations` than [`MAX_PAIRS`] allows.
    pub fn check_size(&self, destinations: usize, what: &str) -> Result<()> {
        let nodes = self.network.nodes.len();
        ensure!(
            nodes as u64 * destinations as u64 <= MAX_PAIRS,
            "{what} needs paths from {nodes} nodes to {destinations} others, and the limit is {MAX_PAIRS} pairs"
        );
        Ok(())
    }

    /// Finds the trees of `roots` on all cores, if [`Self::check_size`] allows.
    pub fn prepare(&self, roots: &[NodeId], what: &str) -> Result<()> {
        self.check_size(roots.len(), what)?;
        roots.par_iter().for_each(|&root| _ = self.to(root));
        Ok(())
    }

    /// Found at the first call, and then kept.
    #[inline]
    pub fn to(&self, root: NodeId) -> &Tree {
        self.trees[..][root].get_or_init(|| self.search(root))
    }

    /// One way.
    #[inline]
    pub fn delay_ms(&self, from: NodeId, to: NodeId) -> f64 {
        self.to(to).steps[from].delay_ms
    }

    /// A tree that is not kept. Of paths that cost the same it takes one with the fewest hops, always the same one.
    pub fn search(&self, root: NodeId) -> Tree {
        let count = self.network.nodes.len();
        let mut steps = vec![Step { next: root, link: LinkId(0), hops: u32::MAX, delay_ms: 0.0 }; count];
        // Numbers that are not negative have the order of their bits.
        let mut costs = vec![f64::INFINITY.to_bits(); count];
        (steps[root].hops, costs[root]) = (0, 0);
        let mut queue = BinaryHeap::from([Reverse((0, 0, root))]);
        while let Some(Reverse((cost, hops, node))) = queue.pop() {
            if (cost, hops) != (costs[node], steps[node].hops) {
                continue;
            }
            for &(other, link) in &self.neighbours[node] {
                let (cost, hops) = ((f64::from_bits(cost) + self.costs[link]).to_bits(), hops + 1);
                if (cost, hops) < (costs[other], steps[other].hops) {
                    let delay_ms = steps[node].delay_ms + self.delays_ms[link];
                    (costs[other], steps[other]) = (cost, Step { next: node, link, hops, delay_ms });
                    queue.push(Reverse((cost, hops, other)));
                }
            }
        }
        Tree { root, steps }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    fn route(network: &Network, from: &str, to: &str) -> (Vec<String>, f64) {
        let (paths, [from, to]) =
            (Paths::new(network).unwrap(), [from, to].map(|name| network.find(name).unwrap()));
        (
            paths.to(to).path(from).map(|node| network.nodes[node].name.clone()).collect(),
            paths.delay_ms(from, to),
        )
    }

    fn refusal(network: &Network) -> String {
        Paths::new(network).err().unwrap().to_string()
    }

    #[test]
    fn routes_follow_weights_where_there_are_some_and_else_delays() {
        let mut network = from_links(&[("a", "b", 1.0), ("b", "c", 1.0), ("a", "c", 5.0)], 0);
        assert_eq!(route(&network, "a", "c"), (["a", "b", "c"].map(String::from).to_vec(), 2.0));
        network.links[0].weight = Some(1.0);
        assert!(refusal(&network).contains(r#"between "b" and "c" has no weight"#));
        network.links.iter_mut().for_each(|link| link.weight = Some(1.0));
        assert_eq!(route(&network, "a", "c"), (["a", "c"].map(String::from).to_vec(), 5.0));
    }

    #[test]
    fn a_network_that_cannot_be_routed_is_refused_with_the_place() {
        let mut network = from_links(&[("a", "b", 1.0), ("c", "d", 1.0)], 0);
        assert!(refusal(&network).contains(r#"no path joins "a" and "c""#));
        network.links[1].delay_ms = None;
        assert!(refusal(&network).contains(r#"between "c" and "d" has no delay_ms"#));
    }
}
