//! What the simulator expects of a deployment, once it is told the choices that real routers make for themselves.

use anyhow::Result;
use h2c_core::cluster::owners::{Winners, slot_of};
use h2c_io::face::address::Remote;

use super::{Choices, Content, Deployment};
use crate::demand::Demand;
use crate::network::NodeId;
use crate::sim::{Outcome, Scenario, simulate};

/// The requests of an emulation.
pub struct Requests<'a> {
    pub demand: &'a Demand,
    pub content: &'a Content,
    /// Those that warm the caches, and then those that are measured.
    pub objects: &'a [u64],
    pub warm_up: usize,
    pub seed: u64,
}

/// One group's members as a router orders them, and the winner of each slot by the router's own code.
struct Owners(Vec<NodeId>, Winners);

impl Deployment<'_> {
    pub fn predict(
        &self,
        &Requests { demand, content, objects, warm_up, seed }: &Requests<'_>,
    ) -> Result<Outcome> {
        let owners: Vec<_> = self.groups.iter().map(|members| self.owners(members.clone())).collect();
        let owner = |group: usize, object| {
            let (Owners(members, winners), hash) =
                (&owners[group], content.public_hash(demand.origin_index(object), object));
            members[winners.of(slot_of(hash)).expect("a group has a member")]
        };
        let Choices { strategy, settings, policy, .. } = self.choices;
        let scenario = Scenario {
            paths: self.paths,
            demand,
            strategy,
            settings,
            policy,
            warm_up: warm_up as u64,
            count: (objects.len() - warm_up) as u64,
            seed,
            owner: Some(&owner),
        };
        simulate(&scenario, objects.iter().copied())
    }

    fn owners(&self, mut members: Vec<(NodeId, f64)>) -> Owners {
        let (address, mut winners) = (|node: NodeId| self.sites[node].address, Winners::default());
        members.sort_by_key(|&(node, _)| address(node));
        let listed = members.iter().map(|&(node, weight)| (Remote::Udp(address(node)).to_string(), weight));
        winners.change_to(listed.collect());
        Owners(members.into_iter().map(|(node, _)| node).collect(), winners)
    }
}
