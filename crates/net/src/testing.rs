//! Small networks for tests.

use crate::network::{Link, Network, Node, NodeId, Role};

/// From links with their delays. A name that starts with `c` is a consumer's, and one with `o` an origin's. Every
/// other node is a router with a cache of `cache` objects.
pub fn from_links(links: &[(impl AsRef<str>, impl AsRef<str>, f64)], cache: u64) -> Network {
    let mut network = Network::default();
    for (a, b, delay_ms) in links {
        let ends = [a.as_ref(), b.as_ref()].map(|name| {
            network.find(name).unwrap_or_else(|_| {
                let (role, cache) = match name.as_bytes()[0] {
                    b'c' => (Role::Consumer, 0),
                    b'o' => (Role::Origin, 0),
                    _ => (Role::Router, cache),
                };
                network.nodes.push(Node { name: name.into(), role, cache, ..Node::default() });
                NodeId(network.nodes.len() as u32 - 1)
            })
        });
        network.links.push(Link { delay_ms: Some(*delay_ms), ..Link::between(ends[0], ends[1]) });
    }
    network
}

/// A binary tree of routers, `r1` at its root, with the origin above it and a consumer under each leaf.
pub fn tree(levels: u32, cache: u64) -> Network {
    let routers = (2..1 << levels).map(|at| (format!("r{at}"), format!("r{}", at / 2), 1.0));
    let consumers = (1 << (levels - 1)..1 << levels).map(|at| (format!("c{at}"), format!("r{at}"), 1.0));
    let origin = ("r1".to_owned(), "o".to_owned(), 1.0);
    from_links(&[origin].into_iter().chain(routers).chain(consumers).collect::<Vec<_>>(), cache)
}
