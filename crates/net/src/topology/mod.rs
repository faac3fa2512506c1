//! Reading, making, completing and writing maps.

mod draft;
pub mod graphml;
mod notes;
pub mod pieces;
mod text;

use std::path::Path;

use anyhow::{Context, Result};

pub use self::notes::Notes;
use crate::network::Network;

pub const MAX_NODES: u64 = 1_000_000;
pub const MAX_LINKS: u64 = 5_000_000;
/// The largest cache, in objects. All of a network's caches still add up within 64 bits.
pub const MAX_CACHE: u64 = 1_000_000_000_000;

/// A connected network from a file. What had to be merged or dropped is told on stderr.
pub fn read(path: &Path) -> Result<Network> {
    let mut notes = Notes::default();
    let network = text::load(path).and_then(|text| graphml::parse(&text, &mut notes));
    let network = network.with_context(|| format!("in {path:?}"))?;
    pieces::check_connected(&network).with_context(|| format!("in {path:?}"))?;
    notes.print();
    Ok(network)
}
