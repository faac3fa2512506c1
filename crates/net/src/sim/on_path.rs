//! The strategies whose requests go straight to the origin, and differ in which caches keep the Data.

use anyhow::{Result, ensure};

use super::groups::nearest_caches;
use super::world::World;
use super::{Request, Routing, Scenario};
use crate::centrality::{Betweenness, ego_betweenness};
use crate::network::NodeId;
use crate::strategy::{Strategy, prob_cache_chance};

pub struct OnPath {
    strategy: Strategy,
    chance: f64,
    /// By node, for CL4M. The short floats make values equal that differ only by rounding.
    centrality: Vec<f32>,
    /// The caches that this request has missed at, from the consumer's end.
    missed: Vec<NodeId>,
}

impl OnPath {
    pub fn new(&Scenario { paths, strategy, settings, .. }: &Scenario<'_>) -> Result<Self> {
        ensure!((0.0..=1.0).contains(&settings.chance), "--chance must be from 0 to 1");
        let centrality = match strategy {
            Strategy::Cl4m if settings.is_ego => ego_betweenness(paths.network)?,
            Strategy::Cl4m => {
                paths.check_size(paths.network.nodes.len(), "cl4m without --ego")?;
                Betweenness::of(paths.network).nodes
            }
            _ => Vec::new(),
        };
        let centrality = centrality.into_iter().map(|value| value as f32).collect();
        Ok(Self { strategy, chance: settings.chance, centrality, missed: Vec::new() })
    }

    /// The node that answers.
    #[inline]
    fn search(
        &mut self,
        world: &mut World<'_>,
        Request { consumer, object, to_origin }: Request<'_>,
    ) -> NodeId {
        let most_caches = match self.strategy {
            Strategy::None => 0,
            Strategy::Edge => 1,
            _ => usize::MAX,
        };
        self.missed.clear();
        let mut node = consumer;
        while node != to_origin.root {
            if world.has_cache(node) && self.missed.len() < most_caches {
                if world.ask(node, object) {
                    return node;
                }
                self.missed.push(node);
            }
            let step = &to_origin.steps[node];
            world.load_link(step.link, step.next, node);
            node = step.next;
        }
        world.ask_origin(node);
        node
    }

    #[inline]
    fn leave_copies(&self, world: &mut World<'_>, object: u64) {
        let missed = &self.missed[..];
        let Some(&last) = missed.last() else { return };
        match self.strategy {
            Strategy::Lcd => world.keep(last, object),
            Strategy::RandomChoice => {
                let node = missed[world.rng.usize(..missed.len())];
                world.keep(node, object);
            }
            Strategy::Cl4m => {
                // Of equal ones, the nearest to the consumer.
                let higher =
                    |a: NodeId, b: NodeId| if self.centrality[b] > self.centrality[a] { b } else { a };
                world.keep(missed.iter().copied().fold(missed[0], higher), object);
            }
            Strategy::Lcp => {
                for &node in missed {
                    if world.rng.f64() < self.chance {
                        world.keep(node, object);
                    }
                }
            }
            Strategy::ProbCache => {
                let mut room = 0.0;
                for (before, &node) in missed.iter().enumerate() {
                    let own = world.paths.network.nodes[node].capacity() as f64;
                    room += own;
                    if world.rng.f64() < prob_cache_chance(own, room, before, missed.len()) {
                        world.keep(node, object);
                    }
                }
            }
            _ => missed.iter().for_each(|&node| world.keep(node, object)),
        }
    }
}

impl Routing for OnPath {
    fn fetch(&mut self, world: &mut World<'_>, request: Request<'_>) {
        let server = self.search(world, request);
        world.wait_between(request.to_origin, request.consumer, server, 2);
        self.leave_copies(world, request.object);
    }
}

/// Edge caching for a network with few caches: by consumer, the cache that it goes to first.
pub struct NearestEdge(Vec<NodeId>);

impl NearestEdge {
    pub fn new(scenario: &Scenario<'_>) -> Result<Self> {
        Ok(Self(nearest_caches(scenario.paths, "--edge nearest")?))
    }
}

impl Routing for NearestEdge {
    fn fetch(&mut self, world: &mut World<'_>, Request { consumer, object, to_origin }: Request<'_>) {
        let cache = self.0[consumer];
        world.round_trip(world.paths.to(cache), consumer, cache);
        if !world.ask(cache, object) {
            world.ask_origin(to_origin.root);
            world.round_trip(to_origin, cache, to_origin.root);
            world.keep(cache, object);
        }
    }
}
