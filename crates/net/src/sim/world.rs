//! The caches of a simulated network, and the count of what requests did there.

use anyhow::{Result, ensure};

use super::hash_routing::front_sizes;
use super::outcome::{Outcome, Tally};
use super::{Request, Scenario};
use crate::demand::mix;
use crate::network::{LinkId, NodeId};
use crate::paths::{Paths, Tree};
use crate::policy::Policy;
use crate::store::{Arrivals, Store};

/// The most objects that the caches of a run can come to hold. An LRU cache takes about 40 bytes for each.
pub const MAX_OBJECTS_HELD: u64 = 200_000_000;

pub struct World<'a> {
    pub paths: &'a Paths<'a>,
    pub rng: fastrand::Rng,
    /// The number of requests before this one.
    pub now: u64,
    warm_up: u64,
    /// By node.
    stores: Vec<Option<Store>>,
    /// The parts of hybrid hash-routing's caches that hold passing objects. Empty under any other strategy.
    fronts: Vec<Option<Store>>,
    tally: Tally,
    /// Of this request and its Data.
    hops: u32,
}

impl<'a> World<'a> {
    pub fn new(scenario: &Scenario<'a>, futures: &mut [Arrivals]) -> Result<Self> {
        let Scenario { paths, warm_up, .. } = *scenario;
        let network = paths.network;
        check_memory(scenario)?;
        let mut rng = fastrand::Rng::with_seed(mix(!scenario.seed));
        let front_sizes = front_sizes(scenario)?;
        let size = |objects: u64| objects.min(MAX_OBJECTS_HELD) as u32;
        let (mut stores, mut fronts) = (Vec::new(), Vec::new());
        for (id, node) in network.node_ids().zip(&network.nodes) {
            ensure!(
                node.cache > 0 || node.ssd == 0,
                "the node {:?} has an ssd, so it needs a cache",
                node.name
            );
            let front = front_sizes.get(id.0 as usize).copied().unwrap_or(0);
            let (cache, future) = (size(node.cache - front), std::mem::take(&mut futures[id]));
            let policy = scenario.policy_of(id);
            stores.push((cache > 0).then(|| Store::new(policy, cache, size(node.ssd), rng.u64(..), future)));
            if !front_sizes.is_empty() {
                fronts.push((front > 0).then(|| Store::new(Policy::Lru, size(front), 0, 0, Arrivals::new())));
            }
        }
        Ok(Self { paths, rng, now: 0, warm_up, stores, fronts, tally: Tally::new(network), hops: 0 })
    }

    #[inline]
    pub fn begin(&mut self) {
        if self.now == self.warm_up {
            self.tally = Tally::new(self.paths.network);
        }
        self.hops = 0;
    }

    #[inline]
    pub fn end(&mut self, request: Request<'_>) {
        self.now += 1;
        self.tally.end_request(self.hops, request.to_origin.steps[request.consumer].hops);
    }

    pub fn outcome(&self) -> Result<Outcome> {
        let (now, warm_up) = (self.now, self.warm_up);
        ensure!(now > warm_up, "there are {now} requests, so the warm-up of {warm_up} leaves none to count");
        Ok(self.tally.outcome(self.paths.network))
    }

    /// Gives each MIN cache the requests that reached it. True if all had been given just those.
    pub fn correct_futures(&mut self, futures: &mut [Arrivals]) -> bool {
        let mut were_right = true;
        for (store, future) in self.stores.iter_mut().zip(futures) {
            if let Some((seen, was_right)) = store.as_mut().and_then(Store::corrected_future) {
                *future = seen;
                were_right &= was_right;
            }
        }
        were_right
    }

    pub fn history_bytes(&self) -> usize {
        self.stores.iter().flatten().map(Store::history_bytes).sum()
    }

    #[inline]
    pub fn has_cache(&self, node: NodeId) -> bool {
        self.stores[node].is_some()
    }

    /// What an oracle sees.
    pub fn holds(&self, node: NodeId, object: u64) -> bool {
        self.stores[node].as_ref().is_some_and(|store| store.holds(object))
    }

    /// True if the node's cache answers, which ends the search.
    #[inline(always)]
    pub fn ask(&mut self, node: NodeId, object: u64) -> bool {
        let Some(store) = &mut self.stores[node] else { return false };
        self.tally.count_lookup(node, store.ask(object, self.now))
    }

    pub fn ask_front(&mut self, node: NodeId, object: u64) -> bool {
        let Some(front) = &mut self.fronts[node] else { return false };
        self.tally.count_lookup(node, front.ask(object, self.now))
    }

    #[inline]
    pub fn ask_origin(&mut self, origin: NodeId) {
        self.tally.count_origin(origin);
    }

    /// For a node that this request has missed at, once.
    #[inline(always)]
    pub fn keep(&mut self, node: NodeId, object: u64) {
        if let Some(store) = &mut self.stores[node] {
            store.keep(object, self.now);
        }
    }

    /// For any node.
    pub fn offer(&mut self, node: NodeId, object: u64) {
        if let Some(store) = &mut self.stores[node] {
            store.offer(object, self.now);
        }
    }

    pub fn offer_front(&mut self, node: NodeId, object: u64) {
        if let Some(Some(front)) = self.fronts.get_mut(node.0 as usize) {
            front.offer(object, self.now);
        }
    }

    /// The consumer waits while its request or its Data crosses so many links.
    #[inline]
    pub fn wait(&mut self, hops: u32, delay_ms: f64) {
        self.hops += hops;
        self.tally.latency_ms += delay_ms;
    }

    /// The same for `times` crossings between `low` and `high`, which lies on its way to the root.
    #[inline]
    pub fn wait_between(&mut self, tree: &Tree, low: NodeId, high: NodeId, times: u32) {
        let (low, high) = (tree.steps[low], tree.steps[high]);
        self.wait(times * (low.hops - high.hops), f64::from(times) * (low.delay_ms - high.delay_ms));
    }

    #[inline]
    pub fn load_link(&mut self, link: LinkId, from: NodeId, to: NodeId) {
        self.tally.count_data(link, from, to);
    }

    /// Data comes down from `high` to `low`.
    #[inline]
    pub fn load_between(&mut self, tree: &Tree, mut low: NodeId, high: NodeId) {
        while low != high {
            let step = tree.steps[low];
            self.load_link(step.link, step.next, low);
            low = step.next;
        }
    }

    /// A request goes up from `low` to `high`, and its Data comes down the same way.
    #[inline]
    pub fn round_trip(&mut self, tree: &Tree, low: NodeId, high: NodeId) {
        self.wait_between(tree, low, high, 2);
        self.load_between(tree, low, high);
    }
}

fn check_memory(scenario: &Scenario<'_>) -> Result<()> {
    let network = scenario.paths.network;
    let requests = scenario.warm_up.saturating_add(scenario.count);
    // A cache holds no more objects than there were requests, but the router's tables are made whole at the start.
    let most = |node: NodeId| match (scenario.policy_of(node), network.nodes[node].capacity()) {
        (Policy::H2c, capacity) => capacity,
        (Policy::KLru { stages, names }, capacity) => {
            capacity.min(requests) + u64::from(stages - 1) * ((capacity as f64 * names) as u64).min(requests)
        }
        (_, capacity) => capacity.min(requests),
    };
    let held = network.node_ids().map(most).fold(0, u64::saturating_add);
    ensure!(
        held <= MAX_OBJECTS_HELD,
        "the caches could come to hold {held} objects, and the limit is {MAX_OBJECTS_HELD}; `h2c net graft` scales \
         such a network down"
    );
    Ok(())
}
