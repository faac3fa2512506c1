//! Gives a map its consumers and origins, from its own nodes or as new ones.

use anyhow::{Result, ensure};
use hashbrown::HashSet;

use super::text::{quoted, role_name};
use super::{MAX_NODES, Notes};
use crate::network::{Link, Network, Node, NodeId, Role};

pub fn assign(network: &mut Network, nodes: &[NodeId], role: Role, notes: &mut Notes) {
    for &node in nodes {
        let node = &mut network.nodes[node];
        if ![Role::Router, role].contains(&node.role) {
            let what = format!("changed the role from {} to {}", role_name(node.role), role_name(role));
            notes.count(&what, || quoted(&node.name));
        }
        node.role = role;
    }
}

/// Links a new node to each of `sites`. Beside `r1`, a consumer is named `c-r1` and an origin `o-r1`.
pub fn attach(network: &mut Network, sites: &[NodeId], role: Role, delay_ms: f64) -> Result<()> {
    ensure!(
        (network.nodes.len() + sites.len()) as u64 <= MAX_NODES,
        "a map may have at most {MAX_NODES} nodes"
    );
    let names: HashSet<_> = network.nodes.iter().map(|node| node.name.clone()).collect();
    // Routing needs a weight on all links or on none. No route has a choice about this link, so any weight will do.
    let weight = network.links.iter().any(|link| link.weight.is_some()).then_some(1.0);
    for &site in sites {
        let name = format!("{}-{}", &role_name(role)[..1], network.nodes[site].name);
        ensure!(
            !names.contains(&name),
            "cannot add the {} {}: the map has it already",
            role_name(role),
            quoted(&name)
        );
        let link = Link::between(site, NodeId(network.nodes.len() as u32));
        network.links.push(Link { delay_ms: Some(delay_ms), weight, ..link });
        network.nodes.push(Node { name, role, position: network.nodes[site].position, ..Node::default() });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paths::Paths;
    use crate::testing::from_links;

    #[test]
    fn a_weighted_map_can_be_routed_to_a_new_origin_which_is_added_only_once() {
        let mut network = from_links(&[("a", "b", 2.0)], 0);
        network.links[0].weight = Some(5.0);
        attach(&mut network, &[NodeId(1)], Role::Origin, 34.0).unwrap();
        let origin = network.find("o-b").unwrap();
        assert_eq!(network.with_role(Role::Origin), [origin]);
        assert_eq!(Paths::new(&network).unwrap().delay_ms(NodeId(0), origin), 36.0);
        assert!(attach(&mut network, &[NodeId(1)], Role::Origin, 1.0).is_err());
    }
}
