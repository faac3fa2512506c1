//! Random graphs that decide on each pair of nodes alone.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{check_size, routers};
use crate::network::{Network, Position};
use crate::topology::MAX_LINKS;

/// The most pairs that a Waxman graph may try.
const MAX_TRIES: f64 = 1e9;

type Point = (f64, f64);

fn pair_count(nodes: u32) -> f64 {
    f64::from(nodes) * f64::from(nodes - 1) / 2.0
}

/// Each pair with this chance. It draws the gaps between them, so its time follows the pairs that it gives.
fn some_pairs(nodes: u32, chance: f64, mut rng: Rng) -> impl Iterator<Item = (u32, u32)> {
    let (mut low, mut high, log_miss) = (0_u64, 1_u64, (-chance).ln_1p());
    std::iter::from_fn(move || {
        low = low.saturating_add(((1.0 - rng.f64()).ln() / log_miss) as u64);
        while low >= high && high < nodes.into() {
            low -= high;
            high += 1;
        }
        (chance > 0.0 && high < nodes.into()).then(|| {
            low += 1;
            (low as u32 - 1, high as u32)
        })
    })
}

pub fn erdos_renyi(nodes: u32, chance: f64, rng: &mut Rng) -> Result<Network> {
    check_size(nodes.into(), pair_count(nodes) * chance)?;
    Ok(routers(nodes, some_pairs(nodes, chance, rng.fork())))
}

fn distance(a: Point, b: Point) -> f64 {
    ((a.0 - b.0).powi(2) + (a.1 - b.1).powi(2)).sqrt()
}

/// The longest distance between points in the unit square.
fn diameter(points: &[Point]) -> f64 {
    let farthest = |from: Point| points.iter().map(|&to| distance(from, to)).fold(0.0, f64::max);
    // No point is farther from another than from the farthest corner, so only those near corners can be an end.
    let reach = |&(x, y): &Point| distance((0.0, 0.0), (x.max(1.0 - x), y.max(1.0 - y)));
    let mut ends = points.to_vec();
    ends.sort_by(|a, b| reach(b).total_cmp(&reach(a)));
    ends.iter().fold(0.0, |most, end| if reach(end) > most { farthest(*end).max(most) } else { most })
}

/// Nodes lie in a square of side `km`. A pair is linked with chance alpha * exp(-distance / (beta * the longest)).
pub fn waxman(nodes: u32, alpha: f64, beta: f64, km: f64, rng: &mut Rng) -> Result<Network> {
    ensure!(
        pair_count(nodes) * alpha <= MAX_TRIES,
        "a Waxman graph tries alpha times all pairs of nodes, and the limit is {MAX_TRIES} tries"
    );
    let points: Vec<Point> = (0..nodes).map(|_| (rng.f64(), rng.f64())).collect();
    let scale = beta * diameter(&points);
    let pairs = some_pairs(nodes, alpha, rng.fork())
        .filter(|&(a, b)| rng.f64() < (-distance(points[a as usize], points[b as usize]) / scale).exp());
    let pairs: Vec<_> = pairs.take(MAX_LINKS as usize + 1).collect();
    check_size(nodes.into(), pairs.len() as f64)?;
    let mut network = routers(nodes, pairs);
    for (node, (x, y)) in network.nodes.iter_mut().zip(points) {
        node.position = Some(Position::Plane { x: x * km, y: y * km });
    }
    Ok(network)
}
