//! A network while its file is read. Files have links that repeat, loop or go one way, and a [`Network`] has none.

use anyhow::{Context, Result, ensure};
use hashbrown::HashMap;

use super::text::quoted;
use super::{MAX_LINKS, MAX_NODES, Notes};
use crate::network::{Link, Network, Node, NodeId, Position};

/// What a file's link stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Both,
    /// From its first end to its second.
    One,
}

#[derive(Default)]
pub struct Draft {
    pub nodes: Vec<Node>,
    ids: HashMap<String, NodeId>,
    links: Vec<(Link, Way)>,
}

impl Draft {
    pub fn add_node(&mut self, node: Node) -> Result<NodeId> {
        ensure!((self.nodes.len() as u64) < MAX_NODES, "a map may have at most {MAX_NODES} nodes");
        ensure!(!node.name.is_empty(), "a node has no name");
        let is_unwritable = |c: char| c.is_control() && !matches!(c, '\t' | '\n' | '\r');
        ensure!(
            !node.name.contains(is_unwritable),
            "the name {} has a control character",
            quoted(&node.name)
        );
        let id = NodeId(self.nodes.len() as u32);
        let is_new = self.ids.insert(node.name.clone(), id).is_none();
        ensure!(is_new, "there is already a node {}", quoted(&node.name));
        self.nodes.push(node);
        Ok(id)
    }

    pub fn add_named(&mut self, name: &str, position: Option<Position>) -> Result<NodeId> {
        self.add_node(Node { name: name.into(), position, ..Node::default() })
    }

    /// For a format that has no list of nodes.
    pub fn find_or_add(&mut self, name: &str) -> Result<NodeId> {
        self.ids.get(name).copied().map_or_else(|| self.add_named(name, None), Ok)
    }

    /// A link with no attributes yet, between nodes that the file must have listed.
    pub fn link(&self, a: &str, b: &str) -> Result<Link> {
        Ok(Link::between(self.listed(a)?, self.listed(b)?))
    }

    /// Checks the counts that a file states, which shows whether it was cut short.
    pub fn check_counts(&self, nodes: Option<u64>, links: Option<u64>) -> Result<()> {
        for (what, stated, found) in [("nodes", nodes, self.nodes.len()), ("links", links, self.links.len())]
        {
            if let Some(stated) = stated {
                ensure!(stated == found as u64, "its header promises {stated} {what}, but it has {found}");
            }
        }
        Ok(())
    }

    /// A node that the file must have listed.
    pub fn listed(&self, name: &str) -> Result<NodeId> {
        let id = self.ids.get(name).copied();
        id.with_context(|| format!("a link ends at {}, which is not among the nodes", quoted(name)))
    }

    pub fn add_link(&mut self, link: Link, way: Way) -> Result<()> {
        // Each direction may be listed.
        ensure!((self.links.len() as u64) < 2 * MAX_LINKS, "a map may have at most {MAX_LINKS} links");
        self.links.push((link, way));
        Ok(())
    }

    /// Leaves one link for each pair of neighbours, in the order of the file.
    pub fn finish(self, notes: &mut Notes) -> Result<Network> {
        let nodes = self.nodes;
        ensure!(!nodes.is_empty(), "it has no nodes");
        let place = |[a, b]: [NodeId; 2]| format!("{} to {}", quoted(&nodes[a].name), quoted(&nodes[b].name));
        let mut pairs: Vec<Pair> = Vec::new();
        let mut places = HashMap::new();
        for (link, way) in self.links {
            let [a, b] = link.ends;
            if a == b {
                notes.count("dropped each link from a node to itself", || quoted(&nodes[a].name));
                continue;
            }
            let at = *places.entry((a.min(b), a.max(b))).or_insert(pairs.len());
            let Some(pair) = pairs.get_mut(at) else {
                pairs.push(Pair { forth: link, back: None, way });
                continue;
            };
            let is_back = (way, pair.way) == (Way::One, Way::One) && link.ends != pair.forth.ends;
            let kept = match &mut pair.back {
                None if is_back => {
                    pair.back = Some(link);
                    continue;
                }
                Some(back) if is_back => back,
                _ => &mut pair.forth,
            };
            notes
                .count("merged parallel links, keeping the shortest and adding capacities", || place([a, b]));
            *kept = side_by_side(kept, &link);
        }
        ensure!(pairs.len() as u64 <= MAX_LINKS, "a map may have at most {MAX_LINKS} links");
        let join = |Pair { forth, back, way }| match back {
            Some(back) => {
                let both = there_and_back(&forth, &back);
                if both != forth {
                    notes.count("took the mean where a link's two directions differ", || place(forth.ends));
                }
                both
            }
            None => {
                if way == Way::One {
                    notes.count("made one-way links work both ways", || place(forth.ends));
                }
                forth
            }
        };
        let links = pairs.into_iter().map(join).collect();
        Ok(Network { nodes, links })
    }
}

struct Pair {
    forth: Link,
    back: Option<Link>,
    way: Way,
}

fn combine<T: Copy>(a: Option<T>, b: Option<T>, both: impl Fn(T, T) -> T) -> Option<T> {
    a.zip(b).map(|(a, b)| both(a, b)).or(a).or(b)
}

/// The weight and the delay are those of the link that routing would choose.
fn side_by_side(a: &Link, b: &Link) -> Link {
    let cost = |link: &Link| [link.weight, link.delay_ms].map(|cost| cost.unwrap_or(f64::INFINITY));
    let (best, other) = if cost(b) < cost(a) { (b, a) } else { (a, b) };
    Link {
        ends: a.ends,
        delay_ms: best.delay_ms.or(other.delay_ms),
        weight: best.weight.or(other.weight),
        capacity_mbps: combine(a.capacity_mbps, b.capacity_mbps, |a, b| a + b),
        buffer_packets: combine(a.buffer_packets, b.buffer_packets, u64::saturating_add),
    }
}

/// The mean keeps a round trip's delay.
fn there_and_back(a: &Link, b: &Link) -> Link {
    Link {
        ends: a.ends,
        delay_ms: combine(a.delay_ms, b.delay_ms, f64::midpoint),
        weight: combine(a.weight, b.weight, f64::midpoint),
        capacity_mbps: combine(a.capacity_mbps, b.capacity_mbps, f64::midpoint),
        buffer_packets: combine(a.buffer_packets, b.buffer_packets, u64::midpoint),
    }
}
