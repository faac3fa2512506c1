use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::network::Position;
use crate::paths::Paths;
use crate::topology::{degrees, pieces};

/// Checks too that no link repeats or loops.
fn make(text: &str, seed: u64) -> Network {
    let network = text.parse::<Shape>().unwrap().make(seed).unwrap();
    let pairs = network.links.iter().map(|link| link.ends).filter(|[a, b]| a != b);
    let pairs: BTreeSet<_> = pairs.map(|[a, b]| (a.min(b), a.max(b))).collect();
    assert_eq!(pairs.len(), network.links.len(), "{text}");
    network
}

/// Each degree, with the number of nodes that have it.
fn census(network: &Network) -> Vec<(usize, usize)> {
    let mut counts = BTreeMap::new();
    degrees(network).into_iter().for_each(|degree| *counts.entry(degree).or_default() += 1);
    counts.into_iter().collect()
}

#[test]
fn fixed_shapes_have_their_degrees_and_diameters() {
    for (text, degrees, diameter) in [
        ("line:1", &[(0, 1)][..], 0),
        ("line:5", &[(1, 2), (2, 3)], 4),
        ("ring:7", &[(2, 7)], 3),
        ("star:5", &[(1, 5), (5, 1)], 2),
        ("mesh:6", &[(5, 6)], 1),
        ("torus:3,6", &[(4, 18)], 4),
        ("dumbbell:3,4", &[(1, 6), (2, 2), (4, 2)], 5),
        ("tree:4", &[(1, 8), (2, 1), (3, 6)], 6),
        ("tree:k=3,levels=3", &[(1, 9), (3, 1), (4, 3)], 4),
        ("two-tier:2,3,4", &[(1, 12), (3, 2), (6, 3)], 4),
        ("three-tier:2,3,4,6", &[(1, 72), (3, 2), (6, 3), (7, 12)], 6),
        ("fat-tree:6", &[(1, 54), (6, 45)], 6),
        ("bcube:4,2", &[(3, 64), (4, 48)], 6),
        ("erdos-renyi:9,1", &[(8, 9)], 1),
    ] {
        let mut network = make(text, 0);
        network.links.iter_mut().for_each(|link| link.delay_ms = Some(1.0));
        let paths = Paths::new(&network).unwrap();
        let longest = network.node_ids().flat_map(|root| &paths.to(root).steps).map(|step| step.hops).max();
        assert_eq!((&census(&network)[..], longest), (degrees, Some(diameter)), "{text}");
    }
}

#[test]
fn a_seed_fixes_a_random_graph() {
    for text in ["erdos-renyi:50,0.1", "waxman:50", "barabasi-albert:50", "extended-ba:50", "glp:50"] {
        assert_eq!(make(text, 1), make(text, 1));
        assert_ne!(make(text, 1).links, make(text, 2).links);
    }
}

fn assert_near(found: usize, expected: f64, share: f64) {
    assert!((found as f64 / expected - 1.0).abs() < share, "{found} is not near {expected}");
}

#[test]
fn pairs_are_linked_with_their_chances() {
    assert_near(make("erdos-renyi:1e4,0.001", 1).links.len(), 49_995.0, 0.02);
    assert!(make("erdos-renyi:100,0", 1).links.is_empty());

    let network = make("waxman:800,0.5,0.2", 1);
    let point = |node: NodeId| match network.nodes[node].position {
        Some(Position::Plane { x, y }) => (x, y),
        _ => panic!("no position"),
    };
    let km = |[a, b]: [NodeId; 2]| (point(a).0 - point(b).0).hypot(point(a).1 - point(b).1);
    let all: Vec<_> = (0..800).flat_map(|a| (0..a).map(move |b| [NodeId(a), NodeId(b)])).map(km).collect();
    let longest = all.iter().copied().fold(0.0, f64::max);
    for range in [0.0..300.0, 300.0..1500.0] {
        let chances =
            all.iter().filter(|km| range.contains(*km)).map(|km| 0.5 * (-km / (0.2 * longest)).exp());
        let links = network.links.iter().filter(|link| range.contains(&km(link.ends)));
        assert_near(links.count(), chances.sum(), 0.025);
    }
}

/// With preference for degree + c, the share of nodes that keep their first degree m is (2m + c) / (2m + c + m(m + c)).
#[test]
fn growing_graphs_follow_their_preference() {
    for (text, bias) in [
        ("barabasi-albert:4e4", 0.0),
        ("extended-ba:4e4,p=0,q=0", 1.0),
        ("glp:4e4,p=0,beta=0.9", -0.9),
        ("glp:4e4,p=0,beta=-8", 8.0),
    ] {
        let network = make(text, 1);
        assert_eq!((network.links.len(), pieces::pieces(&network).len()), (2 + 2 * 39_997, 1));
        let least = degrees(&network).into_iter().filter(|&degree| degree == 2).count();
        assert_near(least, 4e4 * (4.0 + bias) / (4.0 + bias + 2.0 * (2.0 + bias)), 0.02);
    }
}

#[test]
fn steps_add_and_move_links_with_their_chances() {
    assert_near(make("glp:1e4,p=0.5", 1).links.len(), 4e4, 0.03);
    let moved = make("extended-ba:1e4,p=0.25,q=0.25", 1);
    assert_near(moved.links.len(), 3e4, 0.03);
    assert!(census(&moved)[0].0 < 2, "only a move can leave a node with fewer than m links");
    assert_eq!(make("glp:6,p=0.999", 1).nodes.len(), 6);
}

#[test]
fn a_wrong_or_absurd_shape_is_refused() {
    for (text, message) in [
        ("cube:3", "there are line, ring"),
        ("tree", "levels is missing; the shape is written as tree:LEVELS,k=2"),
        ("tree:3,depth=2", "no setting \"depth\""),
        ("tree:3,levels=2", "given twice"),
        ("ring:2", "from 3 to"),
        ("ring:3,3", "too many"),
        ("fat-tree:5", "even"),
        ("tree:1e6,1e6", "limit"),
        ("mesh:1e4", "limit"),
        ("torus:1e6,1e6", "limit"),
        ("bcube:1e6,1e6", "limit"),
        ("three-tier:1e6,1e6,1e6,1e6", "limit"),
        ("erdos-renyi:1e6,0.5", "limit"),
        ("waxman:1e6", "limit"),
        ("glp:1e3,p=0.99999", "limit"),
        ("extended-ba:100,p=0.5,q=0.5", "less than 1"),
        ("barabasi-albert:3,3", "more than m"),
    ] {
        let error = text.parse::<Shape>().and_then(|shape| shape.make(0)).unwrap_err().to_string();
        assert!(error.contains(message), "{text}: {error}");
    }
}
