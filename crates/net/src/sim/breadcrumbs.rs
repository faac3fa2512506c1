//! Rosensweig and Kurose's Breadcrumbs. Each node notes where it last sent an object, and a request that misses
//! there follows such notes towards the copy. Every cache on the way back keeps the Data.
//!
//! A request follows one trail at most. If that ends without the object, the trail is erased, and the request goes to
//! the origin from where it is.

use anyhow::Result;
use hashbrown::HashMap;

use super::world::World;
use super::{Request, Routing, Scenario};
use crate::network::{LinkId, NodeId, Role};

#[derive(Clone, Copy)]
struct Hop {
    from: NodeId,
    link: LinkId,
    to: NodeId,
}

struct Crumb {
    /// Where the object went.
    hop: Hop,
    /// When the object or a request for it last passed.
    time: u64,
}

pub struct Breadcrumbs {
    crumbs: HashMap<(NodeId, u64), Crumb>,
    /// When there are so many crumbs, the expired ones are forgotten.
    sweep_at: usize,
    lifetime: u64,
    is_direct_return: bool,
    /// This request's way so far.
    hops: Vec<Hop>,
}

impl Breadcrumbs {
    pub fn new(&Scenario { paths, settings, .. }: &Scenario<'_>) -> Result<Self> {
        if settings.is_direct_return {
            paths.prepare(&paths.network.caches(), "--direct-return")?;
        }
        Ok(Self {
            crumbs: HashMap::new(),
            sweep_at: 0,
            lifetime: settings.trail,
            is_direct_return: settings.is_direct_return,
            hops: Vec::new(),
        })
    }

    fn has_left(&self, node: NodeId) -> bool {
        self.hops.iter().any(|hop| hop.from == node)
    }

    /// The next hop of a live trail, unless the request has been there.
    fn follow(&mut self, node: NodeId, object: u64, now: u64) -> Option<Hop> {
        let crumb = self.crumbs.get_mut(&(node, object)).filter(|crumb| now - crumb.time <= self.lifetime)?;
        crumb.time = now;
        Some(crumb.hop).filter(|hop| !self.has_left(hop.to))
    }

    /// The node that answers.
    fn search(
        &mut self,
        world: &mut World<'_>,
        Request { consumer, object, to_origin }: Request<'_>,
    ) -> NodeId {
        // Where in `hops` the trail began.
        let (mut node, mut trail, mut may_follow) = (consumer, None, true);
        self.hops.clear();
        while node != to_origin.root {
            if !self.has_left(node) && world.ask(node, object) {
                return node;
            }
            let followed = if may_follow { self.follow(node, object, world.now) } else { None };
            if followed.is_some() {
                trail.get_or_insert(self.hops.len());
            } else if let Some(began) = trail.take() {
                self.hops[began..].iter().for_each(|hop| _ = self.crumbs.remove(&(hop.from, object)));
                may_follow = false;
            }
            let step = to_origin.steps[node];
            let hop = followed.unwrap_or(Hop { from: node, link: step.link, to: step.next });
            world.wait(1, world.paths.delays_ms[hop.link]);
            self.hops.push(hop);
            node = hop.to;
        }
        world.ask_origin(node);
        node
    }
}

impl Routing for Breadcrumbs {
    fn history_bytes(&self) -> usize {
        self.crumbs.allocation_size()
    }

    fn fetch(&mut self, world: &mut World<'_>, request: Request<'_>) {
        let (server, object) = (self.search(world, request), request.object);
        // A cache hears of a request once: one that it missed needs only the Data.
        let missed: Vec<_> = self.hops.iter().map(|hop| hop.from).collect();
        if self.is_direct_return {
            let tree = world.paths.to(server);
            let hop = |from: NodeId| Hop { from, link: tree.steps[from].link, to: tree.steps[from].next };
            self.hops = tree.path(request.consumer).take_while(|&node| node != server).map(hop).collect();
        }
        let mut reached = Vec::new();
        for &Hop { from: below, link, to: above } in self.hops.iter().rev() {
            world.wait(1, world.paths.delays_ms[link]);
            world.load_link(link, above, below);
            if !reached.contains(&below) {
                if missed.contains(&below) {
                    world.keep(below, object)
                } else {
                    world.offer(below, object)
                }
                reached.push(below);
            }
            // A trail to a consumer with no cache would lead nowhere.
            if world.has_cache(below) || world.paths.network.nodes[below].role != Role::Consumer {
                let crumb = Crumb { hop: Hop { from: above, link, to: below }, time: world.now };
                self.crumbs.insert((above, object), crumb);
            }
        }
        if self.crumbs.len() >= self.sweep_at {
            self.crumbs.retain(|_, crumb| world.now - crumb.time <= self.lifetime);
            self.sweep_at = 2 * self.crumbs.len() + 1024;
        }
    }
}
