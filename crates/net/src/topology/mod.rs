//! Reading, making, completing and writing maps.
//!
//! A network that is read or made here has at most one link between two nodes, and none from a node to itself.

pub mod caches;
pub mod capacities;
mod draft;
pub mod export;
pub mod graphml;
pub mod import;
pub mod links;
mod notes;
pub mod pieces;
pub mod roles;
pub mod select;
pub mod shapes;
pub mod summary;
mod text;
pub mod traffic;

use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use self::notes::Notes;
pub use self::text::{megabits, milliseconds};
use crate::demand::mix;
use crate::network::Network;

pub const MAX_NODES: u64 = 1_000_000;
pub const MAX_LINKS: u64 = 5_000_000;
/// The largest cache, in objects. All of a network's caches still add up within 64 bits.
pub const MAX_CACHE: u64 = 1_000_000_000_000;
/// The most nodes times links, for work that searches the network from every node.
const MAX_SEARCH_STEPS: u64 = 1_000_000_000;

/// A connected network from a file in any format. What had to be merged or dropped is told on stderr.
pub fn read(path: &Path) -> Result<Network> {
    let mut notes = Notes::default();
    let network = import::load(path, None, &mut notes)?;
    pieces::check_connected(&network).with_context(|| format!("in {path:?}"))?;
    notes.print();
    Ok(network)
}

/// Each use of chance has draws of its own, so that a flag for one does not change the others.
fn rng_for(purpose: &str, seed: u64) -> fastrand::Rng {
    fastrand::Rng::with_seed(mix(seed ^ xxhash_rust::xxh3::xxh3_64(purpose.as_bytes())))
}

fn check_searches(network: &Network, what: &str) -> Result<()> {
    let (nodes, links) = (network.nodes.len() as u64, network.links.len() as u64);
    ensure!(
        nodes * links <= MAX_SEARCH_STEPS,
        "{what} is too slow for {nodes} nodes and {links} links; nodes times links may be {MAX_SEARCH_STEPS}"
    );
    Ok(())
}

/// By node.
fn degrees(network: &Network) -> Vec<usize> {
    let mut degrees = vec![0; network.nodes.len()];
    for end in network.links.iter().flat_map(|link| link.ends) {
        degrees[end] += 1;
    }
    degrees
}
