//! Hash-routing: a request goes to the one cache of its group that owns the object, and from there to the origin.

use anyhow::{Result, ensure};

use super::groups::Groups;
use super::world::World;
use super::{Owner, Request, Routing, Scenario};
use crate::demand::{mix, pick};
use crate::network::NodeId;
use crate::paths::Tree;
use crate::strategy::Strategy;

/// Gives each cache of a group a share of the objects in proportion to its capacity.
struct Owners<'a> {
    groups: Groups,
    /// By group, unless its caches are equal: the running sums of their capacities.
    bounds: Vec<Option<Vec<u64>>>,
    salt: u64,
    given: Option<Owner<'a>>,
}

impl Owners<'_> {
    #[inline]
    fn owner(&self, group: usize, object: u64) -> NodeId {
        if let Some(given) = self.given {
            return given(group, object);
        }
        // Groups hash apart, so that the owners of a hot object are not all the first of their groups.
        let (members, hash) = (&self.groups.members[group], mix(mix(object) ^ self.salt ^ group as u64));
        members[match &self.bounds[group] {
            None => pick(hash, members.len()),
            Some(bounds) => {
                let place = pick(hash, bounds[bounds.len() - 1] as usize) as u64;
                bounds.partition_point(|&bound| bound <= place)
            }
        }]
    }
}

/// The part of a cache that hybrid hash-routing gives to passing objects. Room for one that it owns is always left.
pub fn front_objects(cache: u64, hybrid: f64) -> u64 {
    ((cache as f64 * hybrid).round() as u64).min(cache.saturating_sub(1))
}

/// That part by node, or nothing if the scenario is not hybrid.
pub fn front_sizes(&Scenario { paths, demand, strategy, settings, .. }: &Scenario<'_>) -> Result<Vec<u64>> {
    if !strategy.is_hash_routing() || settings.hybrid == 0.0 {
        return Ok(Vec::new());
    }
    ensure!((0.0..1.0).contains(&settings.hybrid), "--hybrid must be from 0 to under 1");
    let sizes: Vec<_> =
        paths.network.nodes.iter().map(|node| front_objects(node.cache, settings.hybrid)).collect();
    if !settings.is_over_ip {
        return Ok(sizes);
    }
    // A real member that redirects nothing fills that room with what it owns.
    let (groups, mut used) = (Groups::new(paths)?, vec![0; sizes.len()]);
    for (&consumer, &share) in demand.consumers.iter().zip(&demand.shares) {
        if share > 0.0 && groups.members[groups.of[consumer]].len() > 1 {
            used[groups.ingress[consumer]] = sizes[groups.ingress[consumer]];
        }
    }
    Ok(used)
}

pub struct HashRouting<'a> {
    owners: Owners<'a>,
    strategy: Strategy,
    is_hybrid: bool,
    is_over_ip: bool,
    /// The front caches that this request has missed at.
    missed: Vec<NodeId>,
}

impl<'a> HashRouting<'a> {
    pub fn new(&Scenario { paths, strategy, settings, seed, owner, .. }: &Scenario<'a>) -> Result<Self> {
        let groups = Groups::new(paths)?;
        let bounds = |members: &Vec<NodeId>| {
            let mut sums: Vec<_> = members.iter().map(|&node| paths.network.nodes[node].capacity()).collect();
            let are_equal = sums.iter().all(|&capacity| capacity == sums[0]);
            (1..sums.len()).for_each(|at| sums[at] = sums[at].saturating_add(sums[at - 1]));
            (!are_equal).then_some(sums)
        };
        let bounds = groups.members.iter().map(bounds).collect();
        Ok(Self {
            owners: Owners { groups, bounds, salt: mix(seed), given: owner },
            strategy,
            is_hybrid: settings.hybrid > 0.0,
            is_over_ip: settings.is_over_ip,
            missed: Vec::new(),
        })
    }

    /// The first front cache that answers on the way from `from` to the root, but for the owner's.
    fn search_fronts(
        &mut self,
        world: &mut World<'_>,
        tree: &Tree,
        from: NodeId,
        (object, owner): (u64, NodeId),
    ) -> Option<NodeId> {
        if !self.is_hybrid {
            return None;
        }
        let seen = if self.is_over_ip { 1 } else { usize::MAX };
        for node in tree.path(from).take(seen).take_while(|&node| node != tree.root) {
            if node != owner && !self.missed.contains(&node) {
                if world.ask_front(node, object) {
                    return Some(node);
                }
                self.missed.push(node);
            }
        }
        None
    }

    /// Data comes down from `high` to `low`, and the caches that it reaches take what they may.
    #[inline]
    fn send_data(
        &self,
        world: &mut World<'_>,
        tree: &Tree,
        [low, high]: [NodeId; 2],
        (object, owner): (u64, NodeId),
    ) {
        world.load_between(tree, low, high);
        if self.is_over_ip || !(self.is_hybrid || self.owners.groups.members.len() > 1) {
            return;
        }
        for node in tree.path(low).take_while(|&node| node != high).filter(|&node| node != owner) {
            if self.owners.owner(self.owners.groups.of[node], object) == node {
                world.offer(node, object);
            } else {
                world.offer_front(node, object);
            }
        }
    }

    /// The owner has missed. Takes the request on, and the Data back to `start`.
    fn fetch_beyond(&mut self, world: &mut World<'_>, request: Request<'_>, start: NodeId, to_owner: &Tree) {
        let (to_origin, owner) = (request.to_origin, to_owner.root);
        let wanted = (request.object, owner);
        let front = self.search_fronts(world, to_origin, owner, wanted);
        let server = front.unwrap_or(to_origin.root);
        if front.is_none() {
            world.ask_origin(server);
        }
        let to_server = front.map_or(to_origin, |front| world.paths.to(front));
        if self.strategy == Strategy::HashSymmetric || to_server.path(start).any(|node| node == owner) {
            world.wait_between(to_origin, owner, server, 2);
            self.send_data(world, to_origin, [owner, server], wanted);
            world.keep(owner, request.object);
            world.wait_between(to_owner, start, owner, 1);
            return self.send_data(world, to_owner, [start, owner], wanted);
        }
        if self.is_over_ip {
            return self.fetch_from_ingress(world, request, start, to_owner);
        }
        world.wait_between(to_origin, owner, server, 1);
        world.wait_between(to_server, start, server, 1);
        self.send_data(world, to_server, [start, server], wanted);
        if self.strategy == Strategy::HashMulticast {
            self.send_data(world, to_server, [owner, fork(to_server, start, owner)], wanted);
            world.keep(owner, request.object);
        }
    }

    /// Real Data only retraces a request's path. So the owner tells the ingress that it has missed, and the ingress
    /// fetches, and sends any copy.
    fn fetch_from_ingress(
        &self,
        world: &mut World<'_>,
        request: Request<'_>,
        ingress: NodeId,
        to_owner: &Tree,
    ) {
        let owner = to_owner.root;
        world.wait_between(to_owner, ingress, owner, 1);
        world.round_trip(request.to_origin, ingress, request.to_origin.root);
        if self.strategy == Strategy::HashMulticast {
            world.load_between(world.paths.to(ingress), owner, ingress);
            world.keep(owner, request.object);
        }
    }
}

/// The first node that the paths from `a` and `b` share.
fn fork(tree: &Tree, mut a: NodeId, mut b: NodeId) -> NodeId {
    while a != b {
        let farther = if tree.steps[a].hops > tree.steps[b].hops { &mut a } else { &mut b };
        *farther = tree.steps[*farther].next;
    }
    a
}

impl Routing for HashRouting<'_> {
    fn fetch(&mut self, world: &mut World<'_>, request: Request<'_>) {
        let Request { consumer, object, .. } = request;
        let owner = self.owners.owner(self.owners.groups.of[consumer], object);
        let start = if self.is_over_ip { self.owners.groups.ingress[consumer] } else { consumer };
        if start != consumer {
            world.round_trip(world.paths.to(start), consumer, start);
        }
        let to_owner = world.paths.to(owner);
        self.missed.clear();
        let front = self.search_fronts(world, to_owner, start, (object, owner));
        if let Some(server) = front.or_else(|| world.ask(owner, object).then_some(owner)) {
            world.wait_between(to_owner, start, server, 2);
            self.send_data(world, to_owner, [start, server], (object, owner));
        } else {
            world.wait_between(to_owner, start, owner, 1);
            self.fetch_beyond(world, request, start, to_owner);
        }
        if self.is_over_ip && start != owner {
            world.offer_front(start, object);
        }
    }
}
