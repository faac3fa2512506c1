//! `h2c net deploy`: writes each router's config for a plan.

mod files;
pub mod plan;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use h2c_io::units::Size;
use h2c_net::deploy::{Deployment, sites};
use h2c_net::network::Role;
use h2c_net::paths::Paths;
use h2c_net::strategy::Strategy;
use h2c_tools::report::table::Table;
use h2c_wire::uri::Uri;
use serde_json::json;

use super::cooperation::strategies;
use crate::cli::{print, print_json};

#[derive(clap::Args)]
#[command(mut_args(plan::hide_unused))]
pub struct Args {
    /// The plan: GraphML with roles, caches and delays, as `h2c net topology` and `h2c net place` write it.
    #[arg(value_name = "PLAN")]
    topology: PathBuf,
    /// How the caches cooperate.
    #[arg(long, default_value = "lce", value_parser = strategies())]
    strategy: Strategy,
    /// The directory for the files, one for each node.
    #[arg(short, long, value_name = "DIR", required_unless_present = "print_sites")]
    output: Option<PathBuf>,
    /// Replace files of the same names.
    #[arg(long)]
    force: bool,
    /// Print the nodes' addresses, prefixes and drives, to edit and give to --sites. Writes no configs.
    #[arg(long, conflicts_with_all = ["output", "json"])]
    print_sites: bool,
    /// For many routers on one machine, as in `h2c net emulate`: they sleep when idle, and reserve no memory.
    #[arg(long)]
    shared_machine: bool,
    /// Print the list of routers as JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plan: plan::Args,
}

pub fn run(args: Args) -> Result<()> {
    let map = h2c_net::topology::read(&args.topology)?;
    let sites = args.plan.sites(&map)?;
    let Some(directory) = &args.output else { return print(sites::to_toml(&map, &sites).trim_end()) };
    let [case] = &args.plan.cases(&[args.strategy], &map, args.shared_machine)?[..] else {
        bail!("a deployment has one --policy, --chance, --hybrid and --replicas, and not a list")
    };
    let in_file = || format!("in {:?}", args.topology);
    let paths = Paths::new(&case.network).with_context(in_file)?;
    let deployment = Deployment::new(&paths, &sites, case.choices).with_context(in_file)?;
    let files = files::write(&deployment, directory, args.force)?;
    if args.plan.sites.is_none() {
        eprintln!(
            "h2c: the addresses and prefixes are made up; --print-sites shows them, and --sites gives yours"
        );
    }
    for origin in map.nodes.iter().filter(|node| node.role == Role::Origin && node.cache > 0) {
        eprintln!("warning: {:?} is an origin, so its cache is left out, as in a simulation", origin.name);
    }

    let (mut table, mut list) =
        (Table::new(&["NODE", "ADDRESS", "DRAM", "SSD", "FILE", "PREFIX"]), Vec::new());
    for node in map.node_ids() {
        let (name, site, cache) = (&map.nodes[node].name, &sites[node], &deployment.routers[node].cache);
        let (file, prefix) =
            (files[node].display(), site.prefix.as_ref().map(|prefix| Uri(prefix).to_string()));
        let dram_bytes = if cache.objects > 0 { cache.dram_bytes } else { 0 };
        let [dram, ssd] = [dram_bytes, cache.ssd_bytes]
            .map(|bytes| if bytes > 0 { format!("{:#}", Size(bytes)) } else { "-".into() });
        table.row(&[name, &site.address, &dram, &ssd, &file, &prefix.as_deref().unwrap_or_default()]);
        list.push(json!({
            "node": name, "address": site.address, "prefix": prefix, "file": file.to_string(),
            "dram_bytes": dram_bytes, "ssd_bytes": cache.ssd_bytes,
        }));
    }
    if args.json { print_json(&list) } else { print(table) }
}
