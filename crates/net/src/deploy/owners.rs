//! Which member owns an object, worked out by the routers' own code.

use h2c_core::cluster::owners::{Winners, slot_of};
use h2c_io::face::address::Remote;

use super::Deployment;
use crate::network::NodeId;

/// For each group, its members as a router orders them, and the winner of each slot.
pub struct Owners(Vec<(Vec<NodeId>, Winners)>);

impl Owners {
    pub fn new(deployment: &Deployment<'_>) -> Self {
        let address = |node: NodeId| deployment.sites[node].address;
        let of_group = |members: &Vec<(NodeId, f64)>| {
            let (mut members, mut winners) = (members.clone(), Winners::default());
            members.sort_by_key(|&(node, _)| address(node));
            let listed =
                members.iter().map(|&(node, weight)| (Remote::Udp(address(node)).to_string(), weight));
            winners.change_to(listed.collect());
            (members.into_iter().map(|(node, _)| node).collect(), winners)
        };
        Self(deployment.groups.iter().map(of_group).collect())
    }

    pub fn of(&self, group: usize, public_hash: u64) -> NodeId {
        let (members, winners) = &self.0[group];
        members[winners.of(slot_of(public_hash)).expect("a group has a member")]
    }
}
