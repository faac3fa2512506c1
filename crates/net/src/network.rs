//! A network as plain data: nodes with roles and caches, and links that work alike in both directions.

use std::ops::{Index, IndexMut};

use anyhow::{Context, Result};

use crate::policy::Policy;

/// A node's place in [`Network::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

/// A link's place in [`Network::links`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u32);

macro_rules! index_by {
    ($id:ty, $list:ty) => {
        impl<T> Index<$id> for $list {
            type Output = T;

            #[inline]
            fn index(&self, id: $id) -> &T {
                &self[id.0 as usize]
            }
        }

        impl<T> IndexMut<$id> for $list {
            #[inline]
            fn index_mut(&mut self, id: $id) -> &mut T {
                &mut self[id.0 as usize]
            }
        }
    };
}
index_by!(NodeId, [T]);
index_by!(NodeId, Vec<T>);
index_by!(LinkId, [T]);
index_by!(LinkId, Vec<T>);

/// Every node passes requests on, and any may have a cache. The role says what else it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// Requests start here.
    Consumer,
    #[default]
    Router,
    /// It has the lasting copy of a share of the objects.
    Origin,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Position {
    /// In degrees.
    Earth {
        latitude: f64,
        longitude: f64,
    },
    Plane {
        x: f64,
        y: f64,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// Unique in its network. It comes from a user's file, so it may hold any character.
    pub name: String,
    /// For people to read, such as a city.
    pub label: Option<String>,
    pub role: Role,
    /// In objects. Under the `h2c` policy this is DRAM.
    pub cache: u64,
    /// In objects, for the `h2c` policy.
    pub ssd: u64,
    /// In place of the run's policy.
    pub policy: Option<Policy>,
    /// For hash-routing: each group of caches keeps a copy of its own.
    pub group: Option<u32>,
    /// A consumer's requests, in any unit that all consumers share.
    pub rate: Option<f64>,
    pub position: Option<Position>,
}

impl Node {
    /// The objects that it can hold in both tiers.
    pub fn capacity(&self) -> u64 {
        self.cache + self.ssd
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub ends: [NodeId; 2],
    /// One way.
    pub delay_ms: Option<f64>,
    /// Routes follow weights if the links have them, and otherwise delays.
    pub weight: Option<f64>,
    pub capacity_mbps: Option<f64>,
    pub buffer_packets: Option<u64>,
}

impl Link {
    pub fn between(a: NodeId, b: NodeId) -> Self {
        Self { ends: [a, b], delay_ms: None, weight: None, capacity_mbps: None, buffer_packets: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

impl Network {
    pub fn node_ids(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    pub fn link_ids(&self) -> impl ExactSizeIterator<Item = LinkId> + Clone + use<> {
        (0..self.links.len() as u32).map(LinkId)
    }

    pub fn with_role(&self, role: Role) -> Vec<NodeId> {
        self.node_ids().filter(|&node| self.nodes[node].role == role).collect()
    }

    /// The nodes that have a cache.
    pub fn caches(&self) -> Vec<NodeId> {
        self.node_ids().filter(|&node| self.nodes[node].cache > 0).collect()
    }

    pub fn find(&self, name: &str) -> Result<NodeId> {
        let found = self.node_ids().find(|&node| self.nodes[node].name == name);
        found.with_context(|| format!("the network has no node {name:?}"))
    }

    /// By node: each neighbour, with the link to it.
    pub fn neighbours(&self) -> Vec<Vec<(NodeId, LinkId)>> {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for link in self.link_ids() {
            let [a, b] = self.links[link].ends;
            neighbours[a].push((b, link));
            neighbours[b].push((a, link));
        }
        neighbours
    }

    /// For a message.
    pub fn link_name(&self, link: LinkId) -> String {
        let [a, b] = self.links[link].ends.map(|end| &self.nodes[end].name);
        format!("the link between {a:?} and {b:?}")
    }
}
