//! The arguments that `deploy` and `emulate` share, so that the same ones give the same configs.

use std::path::PathBuf;

use anyhow::{Context, Result};
use h2c_io::units::Size;
use h2c_net::deploy::{self, Choices, Objects, Site, sites};
use h2c_net::network::Network;
use h2c_net::policy::Policy;
use h2c_net::strategy::{Settings, Strategy};

use crate::cli::net::cooperation::{self, Cooperation};
use crate::config::file::decode;

/// The shared flags that tune only strategies which routers cannot run, or that routers leave no choice in.
const NOT_FOR_ROUTERS: [&str; 6] = ["over_ip", "ego", "trail", "direct_return", "load_window", "load_lag"];

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// A TOML file with each node's address, each origin's prefix and each drive [default: those that `h2c net deploy
    /// --print-sites` shows]
    #[arg(long, value_name = "FILE")]
    pub sites: Option<PathBuf>,
    /// The size of an object. A plan counts its caches in objects.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    object_size: Size,
    /// The content in each Data packet.
    #[arg(long, value_name = "SIZE", default_value = "4KiB")]
    chunk_size: Size,
    #[command(flatten)]
    cooperation: cooperation::Args,
}

/// For `mut_args`.
pub fn hide_unused(flag: clap::Arg) -> clap::Arg {
    let is_unused = NOT_FOR_ROUTERS.contains(&flag.get_id().as_str());
    match flag.get_id().as_str() {
        "policy" => flag.help(
            "For caches with no policy in the file: lru, q-lru[:CHANCE], 2-lru[:NAMES] to 5-lru, or h2c. Under lru, a \
             node with an ssd runs h2c",
        ),
        _ if is_unused => flag.hide(true),
        _ => flag,
    }
}

/// One way to run the plan.
pub struct Case {
    pub cooperation: Cooperation,
    /// With its groups.
    pub network: Network,
    pub choices: Choices,
}

impl Args {
    pub fn objects(&self) -> Result<Objects> {
        Objects::new(self.object_size, self.chunk_size)
    }

    pub fn sites(&self, network: &Network) -> Result<Vec<Site>> {
        let Some(path) = &self.sites else { return sites::defaults(network) };
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
        decode(&bytes).and_then(|text| sites::parse(network, &text)).with_context(|| format!("in {path:?}"))
    }

    /// One for each strategy and each choice from the flags' lists.
    pub fn cases(&self, strategies: &[Strategy], map: &Network, shares_machine: bool) -> Result<Vec<Case>> {
        strategies.iter().copied().try_for_each(deploy::check_strategy)?;
        let (objects, all) = (self.objects()?, self.cooperation.each(strategies)?);
        let plain_drives: Vec<_> = map
            .node_ids()
            .filter(|&node| map.nodes[node].ssd > 0 && map.nodes[node].policy.is_none())
            .collect();
        if !plain_drives.is_empty() && all.iter().any(|one| one.policy == Policy::Lru) {
            eprintln!(
                "h2c: the nodes that have an ssd run the policy h2c in place of lru, as a router's two tiers do"
            );
        }
        let case = |cooperation: Cooperation| {
            let (Cooperation { strategy, policy, settings, .. }, mut network) = (cooperation, map.clone());
            cooperation.group(&mut network)?;
            for &node in plain_drives.iter().filter(|_| policy == Policy::Lru) {
                network.nodes[node].policy = Some(Policy::H2c);
            }
            let settings = Settings { is_over_ip: strategy.is_hash_routing(), ..settings };
            Ok(Case {
                cooperation,
                network,
                choices: Choices { strategy, settings, policy, objects, shares_machine },
            })
        };
        all.into_iter().map(case).collect()
    }
}
