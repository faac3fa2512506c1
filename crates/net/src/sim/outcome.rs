//! The count of a run, and the figures that come of it.

use crate::network::{LinkId, Network, NodeId};

/// The misses so far are noted after every so many requests, to compare the halves of a run of any length.
const MARK_EVERY: u64 = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct NodeOutcome {
    /// Those that its cache was asked.
    pub requests: u64,
    pub hits: u64,
    /// Those that it answered as an origin.
    pub origin_requests: u64,
}

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Outcome {
    /// Those that were counted.
    pub requests: u64,
    /// The share that any cache answered. The origins answered the rest.
    pub hit_ratio: f64,
    /// The mean round trip.
    pub latency_ms: f64,
    /// The mean of a fetch's hops over those of a round trip to its origin.
    pub stretch: f64,
    /// By node.
    pub nodes: Vec<NodeOutcome>,
    /// By link: the objects that went to its first end, and to its second.
    pub links: Vec<[u64; 2]>,
    /// The second half's hit ratio less the first's, in a run that is long enough to tell.
    pub drift: Option<f64>,
    /// The policy MIN was promised other requests than those that came, so it is no longer a bound.
    pub is_min_inexact: bool,
}

impl Outcome {
    /// The share of requests that reached an origin.
    pub fn origin_load(&self) -> f64 {
        self.nodes.iter().map(|node| node.origin_requests).sum::<u64>() as f64 / self.requests as f64
    }

    /// The objects that crossed it, either way, for each request.
    pub fn link_load(&self, link: LinkId) -> f64 {
        (self.links[link][0] + self.links[link][1]) as f64 / self.requests as f64
    }

    /// Adds those of another run on the same network.
    pub fn add_counts(&mut self, other: &Self) {
        self.requests += other.requests;
        self.is_min_inexact |= other.is_min_inexact;
        for (node, other) in self.nodes.iter_mut().zip(&other.nodes) {
            node.requests += other.requests;
            node.hits += other.hits;
            node.origin_requests += other.origin_requests;
        }
        let links = self.links.as_flattened_mut().iter_mut();
        links.zip(other.links.as_flattened()).for_each(|(link, other)| *link += other);
    }

    /// Over the caches that were asked, with each counting the same.
    pub fn mean_node_hit_ratio(&self) -> f64 {
        let asked = self.nodes.iter().filter(|node| node.requests > 0);
        let ratios: Vec<_> = asked.map(|node| node.hits as f64 / node.requests as f64).collect();
        ratios.iter().fold(0.0, |sum, ratio| sum + ratio) / ratios.len().max(1) as f64
    }
}

pub struct Tally {
    requests: u64,
    misses: u64,
    marks: Vec<u64>,
    pub latency_ms: f64,
    stretch: f64,
    nodes: Vec<NodeOutcome>,
    /// By link: the objects that went to its end of lower number, and to the other.
    links: Vec<[u64; 2]>,
}

impl Tally {
    #[cold]
    pub fn new(network: &Network) -> Self {
        Self {
            requests: 0,
            misses: 0,
            marks: vec![0],
            latency_ms: 0.0,
            stretch: 0.0,
            nodes: vec![NodeOutcome::default(); network.nodes.len()],
            links: vec![[0; 2]; network.links.len()],
        }
    }

    #[inline]
    pub fn count_lookup(&mut self, node: NodeId, is_hit: bool) -> bool {
        let node = &mut self.nodes[node];
        node.requests += 1;
        node.hits += u64::from(is_hit);
        is_hit
    }

    #[inline]
    pub fn count_origin(&mut self, origin: NodeId) {
        self.nodes[origin].origin_requests += 1;
        self.misses += 1;
    }

    #[inline]
    pub fn count_data(&mut self, link: LinkId, from: NodeId, to: NodeId) {
        self.links[link][usize::from(to > from)] += 1;
    }

    /// A consumer is never an origin, so `hops_to_origin` is not zero.
    #[inline]
    pub fn end_request(&mut self, hops: u32, hops_to_origin: u32) {
        self.stretch += f64::from(hops) / f64::from(2 * hops_to_origin);
        self.requests += 1;
        if self.requests.is_multiple_of(MARK_EVERY) {
            self.marks.push(self.misses);
        }
    }

    pub fn outcome(&self, network: &Network) -> Outcome {
        let requests = self.requests as f64;
        let half = (self.marks.len() - 1) / 2;
        let fewer_misses = 2.0 * self.marks[half] as f64 - self.marks[2 * half] as f64;
        let by_end = |link: LinkId| {
            let [a, b] = network.links[link].ends;
            [a > b, b > a].map(|is_higher| self.links[link][usize::from(is_higher)])
        };
        Outcome {
            requests: self.requests,
            hit_ratio: (self.requests - self.misses) as f64 / requests,
            latency_ms: self.latency_ms / requests,
            stretch: self.stretch / requests,
            nodes: self.nodes.clone(),
            links: network.link_ids().map(by_end).collect(),
            drift: (half > 0).then(|| fewer_misses / (half as u64 * MARK_EVERY) as f64),
            is_min_inexact: false,
        }
    }
}
