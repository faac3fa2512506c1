//! Where each node is drawn: at its own position if the map has those, and otherwise so that distances on the page
//! follow hops.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use crate::network::{LinkId, Network, NodeId, Position};

/// The layout's time and memory grow with the square of this.
pub const MAX_NODES: usize = 2000;
const ROUNDS: i32 = 25;
/// A leaf stands this far from its neighbour, as a share of the drawing's longer side.
const LEAF_DISTANCE: f64 = 0.05;
/// The directions from a node in which its name is written.
const NAME_ANGLES: [f64; 3] = [-0.38 * TAU, -0.25 * TAU, -0.12 * TAU];

type Point = [f64; 2];
type Neighbours = [Vec<(NodeId, LinkId)>];

/// By node. The longer side runs from about 0 to 1, and y runs down.
pub fn places(network: &Network) -> Option<Vec<Point>> {
    if network.nodes.len() > MAX_NODES {
        return None;
    }
    let neighbours = network.neighbours();
    // Consumers and origins that hang from a router would crowd the rest, so they are put beside it afterwards.
    let parent = |node: NodeId| match neighbours[node][..] {
        [(parent, _)] if network.nodes[node].cache == 0 && neighbours[parent].len() > 1 => Some(parent),
        _ => None,
    };
    let core: Vec<_> = network.node_ids().filter(|&node| parent(node).is_none()).collect();
    let mut points = from_positions(network, &core).unwrap_or_else(|| from_hops(&neighbours, &core));
    fit(&mut points);
    let mut places = vec![[0.0; 2]; network.nodes.len()];
    core.iter().zip(points).for_each(|(&node, point)| places[node] = point);
    let distance = LEAF_DISTANCE.min(0.25 / (core.len() as f64).sqrt());
    for &node in &core {
        let (leaves, others): (Vec<_>, Vec<_>) =
            neighbours[node].iter().map(|next| next.0).partition(|&other| parent(other).is_some());
        let [x, y] = places[node];
        let angle_to = |&other: &NodeId| (places[other][1] - y).atan2(places[other][0] - x);
        let mut taken: Vec<_> = others.iter().map(angle_to).chain(NAME_ANGLES).collect();
        for leaf in leaves {
            let angle = middle_of_widest_gap(&mut taken);
            taken.push(angle);
            places[leaf] = [x + distance * angle.cos(), y + distance * angle.sin()];
        }
    }
    Some(places)
}

fn middle_of_widest_gap(angles: &mut [f64]) -> f64 {
    angles.iter_mut().for_each(|angle| *angle = angle.rem_euclid(TAU));
    angles.sort_by(f64::total_cmp);
    let gaps = angles.windows(2).map(|pair| (pair[0], pair[1]));
    let last_gap = (angles[angles.len() - 1], angles[0] + TAU);
    let (from, to) =
        gaps.fold(last_gap, |widest, gap| if gap.1 - gap.0 > widest.1 - widest.0 { gap } else { widest });
    (from + to) / 2.0
}

fn from_positions(network: &Network, core: &[NodeId]) -> Option<Vec<Point>> {
    let positions: Vec<_> = core.iter().map(|&node| network.nodes[node].position).collect::<Option<_>>()?;
    let point = |position: &Position| match (*position, positions[0]) {
        // Meridians are as far apart as they are at the first node.
        (Position::Earth { latitude, longitude }, Position::Earth { latitude: first, .. }) => {
            Some([longitude * first.to_radians().cos().max(0.3), -latitude])
        }
        (Position::Plane { x, y }, Position::Plane { .. }) => Some([x, -y]),
        _ => None,
    };
    let points: Vec<_> = positions.iter().map(point).collect::<Option<_>>()?;
    points.iter().any(|point| *point != points[0]).then_some(points)
}

fn hops_from(neighbours: &Neighbours, from: NodeId) -> Vec<u32> {
    let (mut hops, mut queue) = (vec![u32::MAX; neighbours.len()], VecDeque::from([from]));
    hops[from] = 0;
    while let Some(node) = queue.pop_front() {
        for &(other, _) in &neighbours[node] {
            if hops[other] == u32::MAX {
                hops[other] = hops[node] + 1;
                queue.push_back(other);
            }
        }
    }
    hops
}

/// Zheng, Pawar and Goodman's method: each pair in turn moves towards its right distance, by ever smaller steps.
fn from_hops(neighbours: &Neighbours, core: &[NodeId]) -> Vec<Point> {
    let (mut rng, mut pairs) = (fastrand::Rng::with_seed(1), Vec::new());
    for (a, &node) in core.iter().enumerate() {
        let hops = hops_from(neighbours, node);
        pairs.extend((0..a).map(|b| (a as u16, b as u16, hops[core[b]] as f32)));
    }
    rng.shuffle(&mut pairs);
    let mut points: Vec<Point> = core.iter().map(|_| [rng.f64(), rng.f64()]).collect();
    let first_step = f64::from(pairs.iter().fold(1.0, |most, pair| pair.2.max(most))).powi(2);
    for round in 0..ROUNDS {
        let step = first_step * (0.05 / first_step).powf(f64::from(round) / f64::from(ROUNDS - 1));
        for &(a, b, hops) in &pairs {
            let (a, b, hops) = (usize::from(a), usize::from(b), f64::from(hops));
            let apart = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            let length = (apart[0] * apart[0] + apart[1] * apart[1]).sqrt().max(1e-9);
            let pull = (step / (hops * hops)).min(1.0) * (length - hops) / (2.0 * length);
            for axis in [0, 1] {
                points[a][axis] -= pull * apart[axis];
                points[b][axis] += pull * apart[axis];
            }
        }
    }
    points
}

fn fit(points: &mut [Point]) {
    let [(left, right), (top, bottom)] = [0, 1].map(|axis| {
        let values = points.iter().map(|point| point[axis]);
        (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max))
    });
    let side = (right - left).max(bottom - top).max(f64::MIN_POSITIVE);
    points.iter_mut().for_each(|point| *point = [(point[0] - left) / side, (point[1] - top) / side]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::from_links;

    #[test]
    fn a_ring_is_drawn_round_unless_its_nodes_have_positions() {
        let mut links: Vec<_> =
            (0..12).map(|at| (format!("r{at}"), format!("r{}", (at + 1) % 12), 1.0)).collect();
        links.push(("c".into(), "r0".into(), 1.0));
        let mut network = from_links(&links, 1);
        let radius = |point: &Point| (point[0] - 0.5).hypot(point[1] - 0.5);
        let ring = places(&network).unwrap();
        assert!(ring[..12].iter().all(|point| (radius(point) - 0.5).abs() < 0.05), "{ring:?}");
        assert!(((ring[12][0] - ring[0][0]).hypot(ring[12][1] - ring[0][1]) - LEAF_DISTANCE).abs() < 1e-9);

        for (node, at) in network.nodes.iter_mut().zip(0..12) {
            node.position =
                Some(Position::Earth { latitude: f64::from(at), longitude: 5.5 * f64::from(at % 2) });
        }
        let map = places(&network).unwrap();
        assert_eq!([map[0], map[11]], [[0.0, 1.0], [0.5, 0.0]]);
    }
}
