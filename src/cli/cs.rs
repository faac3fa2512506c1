//! `h2c cs`.

use anyhow::{Context, Result};
use clap::builder::BoolishValueParser;
use h2c_tools::report::table::Table;
use h2c_wire::mgmt as codec;
use h2c_wire::mgmt::Parameters;
use h2c_wire::uri::Uri;
use serde_json::json;

use super::Manage;
use crate::config::Prefix;
use crate::mgmt::records;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manage: Manage,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the cache's settings and counters. This is the default.
    Info,
    /// Change the cache's settings until the router stops.
    Config {
        /// The most packets in DRAM. The limit in bytes still holds.
        #[arg(long, value_name = "PACKETS")]
        capacity: Option<u64>,
        /// Whether new Data is cached.
        #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
        admit: Option<bool>,
        /// Whether Interests are answered from the cache.
        #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
        serve: Option<bool>,
    },
    /// Erase everything under a prefix, from DRAM and SSD.
    Erase { prefix: Prefix },
}

pub fn run(Args { manage, command }: Args) -> Result<()> {
    let client = &mut manage.client()?;
    match command.unwrap_or(Command::Info) {
        Command::Info => {}
        Command::Config { capacity, admit, serve } => {
            let bits = |of: fn(Option<bool>) -> bool| {
                u64::from(of(admit)) * codec::CS_ADMIT + u64::from(of(serve)) * codec::CS_SERVE
            };
            let parameters = Parameters::default()
                .with(codec::FLAGS, bits(|flag| flag == Some(true)))
                .with(codec::MASK, bits(|flag| flag.is_some()));
            client.command("cs/config", &parameters.with(codec::CAPACITY, capacity))?;
        }
        Command::Erase { prefix } => {
            let count =
                client.command("cs/erase", &Parameters::named(&prefix.0))?.number(codec::COUNT).unwrap_or(0);
            let prefix = Uri(&prefix.0).to_string();
            let text = format!("erased {prefix}: {count} packets in DRAM, and any on SSD");
            return manage.print(&json!({ "prefix": prefix, "dram_packets": count }), text);
        }
    }
    let cache = records::cache(&client.dataset("cs/info")?).context("the router's cs/info is malformed")?;
    let switch = |on: bool| if on { "on" } else { "off" };
    let mut table = Table::new(&["CAPACITY", "ADMIT", "SERVE", "IN DRAM", "HITS", "MISSES"]);
    table.row(&[
        &cache.capacity_packets,
        &switch(cache.admit),
        &switch(cache.serve),
        &cache.dram_packets,
        &cache.hits,
        &cache.misses,
    ]);
    manage.print(&cache, table)
}
