//! The arguments that name a network and say who asks in it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use h2c_net::demand::Demand;
use h2c_net::network::Network;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The network: GraphML with roles, caches and delays, as `h2c net topology` writes it.
    pub topology: PathBuf,
    /// Spatial skew: the k-th consumer in the file asks in proportion to 1/k^SKEW.
    #[arg(long, default_value_t = 0.0)]
    pub skew: f64,
}

impl Args {
    pub fn read(&self) -> Result<Network> {
        h2c_net::topology::read(&self.topology)
    }

    pub fn demand(&self, network: &Network) -> Result<Demand> {
        Demand::new(network, self.skew).with_context(|| format!("in {:?}", self.topology))
    }
}
