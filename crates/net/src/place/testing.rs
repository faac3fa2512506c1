//! Seeded networks, and every choice of sites in them.

use crate::network::Network;
use crate::testing::from_links;

/// A random tree of routers with half as many links again, a consumer on most routers, and two origins.
pub fn random_network(routers: usize, seed: u64) -> Network {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut links = Vec::new();
    for at in (1..routers).chain((2..routers).step_by(2)) {
        links.push((format!("r{}", rng.usize(..at)), format!("r{at}"), 1.0 + 9.0 * rng.f64()));
    }
    for at in (0..routers).filter(|at| at % 4 != 1) {
        links.push((format!("c{at}"), format!("r{at}"), 1.0));
    }
    for at in 0..2 {
        links.push((format!("o{at}"), format!("r{}", rng.usize(..routers)), 20.0));
    }
    from_links(&links, 1)
}

/// Each way to take `count` of the numbers below `all`.
pub fn subsets(all: usize, count: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << all).filter(move |mask| mask.count_ones() as usize == count);
    masks.map(move |mask| (0..all).filter(|at| mask >> at & 1 == 1).collect())
}
