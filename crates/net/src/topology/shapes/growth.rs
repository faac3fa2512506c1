//! Random graphs that grow, with well-linked nodes gaining links fastest. Each starts as a line of m + 1 nodes.

use anyhow::{Result, ensure};
use fastrand::Rng;
use hashbrown::HashSet;

use super::routers;
use crate::network::Network;
use crate::topology::MAX_LINKS;

/// While the graph is small, every pair may have its link already. A step then gives up after so many draws.
const TRIES: usize = 100;

struct Growth<'a> {
    rng: &'a mut Rng,
    /// A node is preferred in proportion to its degree plus this.
    bias: f64,
    links: Vec<[u32; 2]>,
    /// Each with its lower end first.
    pairs: HashSet<(u32, u32)>,
    /// By node: its places in `links`.
    links_at: Vec<Vec<usize>>,
}

impl Growth<'_> {
    fn any(&mut self) -> u32 {
        self.rng.u32(..self.links_at.len() as u32)
    }

    /// Takes constant time, since an end of a random link is a node chosen by degree.
    fn preferred(&mut self) -> u32 {
        let (ends, extra) = (2.0 * self.links.len() as f64, self.bias * self.links_at.len() as f64);
        if self.rng.f64() * (ends + extra) > ends {
            return self.any();
        }
        loop {
            let node = self.links[self.rng.usize(..self.links.len())][usize::from(self.rng.bool())];
            let degree = self.links_at[node as usize].len() as f64;
            if self.rng.f64() * degree < degree + self.bias {
                return node;
            }
        }
    }

    /// False if the link is a loop, or is there already.
    fn claim(&mut self, a: u32, b: u32) -> bool {
        a != b && self.pairs.insert((a.min(b), a.max(b)))
    }

    fn join(&mut self, a: u32, b: u32) -> bool {
        let is_new = self.claim(a, b);
        if is_new {
            for end in [a, b] {
                self.links_at[end as usize].push(self.links.len());
            }
            self.links.push([a, b]);
        }
        is_new
    }

    fn add_node(&mut self, m: u32) {
        let mut others = Vec::new();
        while others.len() < m as usize {
            let other = self.preferred();
            if !others.contains(&other) {
                others.push(other);
            }
        }
        let node = self.links_at.len() as u32;
        self.links_at.push(Vec::new());
        for other in others {
            self.join(other, node);
        }
    }

    /// Moves the far end of one of any node's links to a preferred node.
    fn try_move(&mut self) -> bool {
        let (node, new) = (self.any(), self.preferred());
        let Some(&link) = self.rng.choice(&self.links_at[node as usize]) else { return false };
        if !self.claim(node, new) {
            return false;
        }
        let [a, b] = std::mem::replace(&mut self.links[link], [node, new]);
        self.pairs.remove(&(a.min(b), a.max(b)));
        self.links_at[if a == node { b } else { a } as usize].retain(|&other| other != link);
        self.links_at[new as usize].push(link);
        true
    }
}

/// A kind of step that adds no node: its chance, and one try at one of its m links.
type Step = (f64, fn(&mut Growth) -> bool);

fn grow(nodes: u32, m: u32, bias: f64, steps: &[Step], rng: &mut Rng) -> Result<Network> {
    ensure!(nodes > m, "the nodes must be more than m, which is {m}");
    let node_chance = 1.0 - steps.iter().map(|step| step.0).sum::<f64>();
    ensure!(node_chance > 0.0, "the chances must add up to less than 1, or no step adds a node");
    ensure!(
        f64::from(nodes * m) / node_chance <= MAX_LINKS as f64,
        "the shape would add or move more than {MAX_LINKS} links, which is the limit"
    );
    let links_at = vec![Vec::new(); m as usize + 1];
    let mut growth = Growth { rng, bias, links: Vec::new(), pairs: HashSet::new(), links_at };
    for at in 0..m {
        growth.join(at, at + 1);
    }
    while growth.links_at.len() < nodes as usize {
        let mut draw = growth.rng.f64();
        let step = steps.iter().find(|step| {
            draw -= step.0;
            draw < 0.0
        });
        match step {
            Some((_, try_link)) => (0..m).for_each(|_| _ = (0..TRIES).any(|_| try_link(&mut growth))),
            None => growth.add_node(m),
        }
    }
    Ok(routers(nodes, growth.links.iter().map(|&[a, b]| (a, b))))
}

pub fn barabasi_albert(nodes: u32, m: u32, rng: &mut Rng) -> Result<Network> {
    grow(nodes, m, 0.0, &[], rng)
}

/// Preference is for degree + 1, so that a node which has lost its links can gain one.
pub fn extended(nodes: u32, m: u32, add_chance: f64, move_chance: f64, rng: &mut Rng) -> Result<Network> {
    let try_add = |growth: &mut Growth| {
        let (a, b) = (growth.any(), growth.preferred());
        growth.join(a, b)
    };
    grow(nodes, m, 1.0, &[(add_chance, try_add), (move_chance, |growth| growth.try_move())], rng)
}

/// Generalised linear preference.
pub fn glp(nodes: u32, m: u32, add_chance: f64, beta: f64, rng: &mut Rng) -> Result<Network> {
    let try_add = |growth: &mut Growth| {
        let (a, b) = (growth.preferred(), growth.preferred());
        growth.join(a, b)
    };
    grow(nodes, m, -beta, &[(add_chance, try_add)], rng)
}
