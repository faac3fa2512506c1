//! The strategies that know where every copy is: the nearest replica, and the least loaded. The origin counts as a
//! copy. Every cache on the way back keeps the Data.

use std::collections::VecDeque;

use anyhow::Result;
use hashbrown::HashMap;

use super::world::World;
use super::{Request, Routing, Scenario};
use crate::network::NodeId;
use crate::strategy::Strategy;

/// How many requests each node answered in a window of time that ended a while ago.
struct Loads {
    /// Who answered, latest first, back to the window's start.
    servers: VecDeque<NodeId>,
    by_node: Vec<u64>,
    window: usize,
    lag: usize,
}

impl Loads {
    fn note(&mut self, server: NodeId) {
        self.servers.push_front(server);
        if let Some(&entering) = self.servers.get(self.lag) {
            self.by_node[entering] += 1;
        }
        if let Some(leaving) = self.servers.remove(self.lag + self.window) {
            self.by_node[leaving] -= 1;
        }
    }
}

pub struct Oracle {
    /// By object: the caches that took it. Some may have evicted it since, so each is checked before it is used.
    holders: HashMap<u64, Vec<NodeId>>,
    /// When `holders` has so many objects, those that no cache has any more are forgotten.
    sweep_at: usize,
    loads: Option<Loads>,
}

impl Oracle {
    pub fn new(&Scenario { paths, strategy, settings, .. }: &Scenario<'_>) -> Result<Self> {
        paths.prepare(&paths.network.caches(), strategy.name())?;
        let loads = (strategy == Strategy::LeastLoaded).then(|| Loads {
            servers: VecDeque::new(),
            by_node: vec![0; paths.network.nodes.len()],
            window: settings.window as usize,
            lag: settings.lag as usize,
        });
        Ok(Self { holders: HashMap::new(), sweep_at: 0, loads })
    }

    /// The best cache that has the object, unless the origin is better.
    fn choose(
        &mut self,
        world: &World<'_>,
        Request { consumer, object, to_origin }: Request<'_>,
    ) -> Option<NodeId> {
        let cost = |node: NodeId| {
            let step = world.paths.to(node).steps[consumer];
            (self.loads.as_ref().map_or(0, |loads| loads.by_node[node]), step.delay_ms.to_bits(), step.hops)
        };
        let holders = self.holders.get_mut(&object)?;
        loop {
            let (at, &best) = holders.iter().enumerate().min_by_key(|&(_, &node)| (cost(node), node))?;
            if world.holds(best, object) {
                return (cost(best) < cost(to_origin.root)).then_some(best);
            }
            holders.swap_remove(at);
        }
    }

    fn sweep(&mut self, world: &World<'_>) {
        self.holders.retain(|&object, holders| {
            holders.retain(|&node| world.holds(node, object));
            !holders.is_empty()
        });
        self.sweep_at = 2 * self.holders.len() + 1024;
    }
}

impl Routing for Oracle {
    fn fetch(&mut self, world: &mut World<'_>, request: Request<'_>) {
        let Request { consumer, object, to_origin } = request;
        let server =
            self.choose(world, request).filter(|&cache| world.ask(cache, object)).unwrap_or_else(|| {
                world.ask_origin(to_origin.root);
                to_origin.root
            });
        let tree = world.paths.to(server);
        world.round_trip(tree, consumer, server);
        let holders = self.holders.entry(object).or_default();
        for node in tree.path(consumer).take_while(|&node| node != server) {
            // A cache that is passed and lacks the object has had a miss, though the oracle knew that it would.
            if world.has_cache(node) && !world.holds(node, object) {
                world.ask(node, object);
                world.keep(node, object);
                if !holders.contains(&node) {
                    holders.push(node);
                }
            }
        }
        if let Some(loads) = &mut self.loads {
            loads.note(server);
        }
        if self.holders.len() >= self.sweep_at {
            self.sweep(world);
        }
    }
}
