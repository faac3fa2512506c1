//! The flags that give nodes their roles and caches.

use anyhow::{Result, ensure};
use h2c_net::network::{Network, NodeId, Role};
use h2c_net::policy::Policy;
use h2c_net::topology::caches::{self, Spread};
use h2c_net::topology::select::select;
use h2c_net::topology::{MAX_CACHE, Notes, roles};

use super::links::delay_ms;
use crate::cli::workload::count;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Roles and caches")]
pub struct Args {
    /// Make these nodes plain routers, before other roles are given.
    #[arg(long, value_name = "NODES")]
    routers: Vec<String>,
    /// Make these nodes origins, which have the objects.
    #[arg(long, value_name = "NODES")]
    origins: Vec<String>,
    /// Make these nodes consumers, which ask for objects.
    #[arg(long, value_name = "NODES")]
    consumers: Vec<String>,
    /// Link a new origin to each of these nodes.
    #[arg(long, value_name = "NODES")]
    add_origins: Vec<String>,
    /// Link a new consumer to each of these nodes.
    #[arg(long, value_name = "NODES")]
    add_consumers: Vec<String>,
    /// The delay of a new origin's link.
    #[arg(long, value_name = "MS", default_value = "1", value_parser = delay_ms, requires = "add_origins")]
    external_delay: f64,
    /// The delay of a new consumer's link.
    #[arg(long, value_name = "MS", default_value = "1", value_parser = delay_ms, requires = "add_consumers")]
    access_delay: f64,
    /// The size of each cache.
    #[arg(long, value_name = "OBJECTS", value_parser = count::<0, MAX_CACHE>)]
    cache: Option<u64>,
    /// The size of all caches together.
    #[arg(long, value_name = "OBJECTS", value_parser = count::<1, MAX_CACHE>, conflicts_with = "cache")]
    cache_total: Option<u64>,
    /// How to share that total: even, degree or betweenness [default: even]
    #[arg(long, value_name = "BY", requires = "cache_total", conflicts_with = "cache")]
    spread: Option<Spread>,
    /// The size of each cache's SSD, for the h2c policy.
    #[arg(long, value_name = "OBJECTS", value_parser = count::<0, MAX_CACHE>)]
    ssd: Option<u64>,
    /// Each cache's policy, in place of the one that a run names.
    #[arg(long)]
    policy: Option<Policy>,
    /// The nodes that --cache, --cache-total, --ssd and --policy are for [default: routers]
    #[arg(long, value_name = "NODES")]
    cache_at: Vec<String>,
}

impl Args {
    pub fn apply(&self, network: &mut Network, seed: u64, notes: &mut Notes) -> Result<()> {
        for (choices, flag, role) in [
            (&self.routers, "--routers", Role::Router),
            (&self.origins, "--origins", Role::Origin),
            (&self.consumers, "--consumers", Role::Consumer),
        ] {
            let nodes = select(network, choices, flag, seed)?;
            roles::assign(network, &nodes, role, notes);
        }
        // All three choose before any node is added, which would change the degrees.
        let origin_sites = select(network, &self.add_origins, "--add-origins", seed)?;
        let consumer_sites = select(network, &self.add_consumers, "--add-consumers", seed)?;
        let cache_sites = match self.cache_at[..] {
            [] => network.with_role(Role::Router),
            _ => select(network, &self.cache_at, "--cache-at", seed)?,
        };
        roles::attach(network, &origin_sites, Role::Origin, self.external_delay)?;
        roles::attach(network, &consumer_sites, Role::Consumer, self.access_delay)?;
        self.set_caches(network, &cache_sites, notes)
    }

    fn set_caches(&self, network: &mut Network, sites: &[NodeId], notes: &mut Notes) -> Result<()> {
        if self.cache.or(self.cache_total).or(self.ssd).is_none() && self.policy.is_none() {
            ensure!(self.cache_at.is_empty(), "--cache-at needs --cache, --cache-total, --ssd or --policy");
            return Ok(());
        }
        ensure!(!sites.is_empty(), "no router is left to have a cache; --cache-at can choose other nodes");
        if let Some(total) = self.cache_total {
            caches::spread(network, sites, total, self.spread.unwrap_or_default(), notes)?;
        }
        for &site in sites {
            let node = &mut network.nodes[site];
            node.cache = self.cache.unwrap_or(node.cache);
            if node.cache == 0 {
                (node.ssd, node.policy) = (0, None);
            } else {
                (node.ssd, node.policy) = (self.ssd.unwrap_or(node.ssd), self.policy.or(node.policy));
            }
        }
        let has_cache = sites.iter().any(|&site| network.nodes[site].cache > 0);
        ensure!(
            has_cache || (self.ssd.is_none() && self.policy.is_none()),
            "--ssd and --policy are for nodes with a cache, and none of these has one; --cache gives them one"
        );
        Ok(())
    }
}
