//! `h2c config`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use h2c_io::ssd::device::{Access, DEFAULT_FILE_BYTES, Device};
use h2c_io::units::Size;
use h2c_tools::report::table::Table;
use serde_json::json;

use super::settings::Examined;
use super::{print, print_json};
use crate::config::file::{self, EXAMPLE};
use crate::config::{Config, Drive, nfd};
use crate::mgmt::Security;
use crate::runtime::drives::open::expected_layout;
use crate::runtime::{budget, plan};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check the settings, and print the threads and memory that they would take. Starts nothing.
    Check(Box<Examined>),
    /// Print NFD's config file as TOML, with a warning for each setting that has no equivalent.
    Import {
        #[arg(default_value = "/etc/ndn/nfd.conf")]
        file: PathBuf,
    },
    /// Print every setting, commented out, with its default.
    Example,
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Check(args) => check(args),
        Command::Import { file } => import(file),
        Command::Example => print(EXAMPLE.trim_end()),
    }
}

fn import(path: &Path) -> Result<()> {
    let text = file::read(path)?;
    ensure!(nfd::is_nfd_format(path, &text), "{path:?} is not in the format of nfd.conf");
    let imported = nfd::import(&text, &file::directory_of(path)?);
    let checked = imported.and_then(|imported| Config::parse(&imported.toml)?.check().map(|()| imported));
    let imported = checked.with_context(|| format!("in the config file {path:?}"))?;
    for warning in &imported.warnings {
        eprintln!("warning: {warning}");
        print(format_args!("# {warning}"))?;
    }
    print(imported.toml.trim_end())
}

fn check(args: &Examined) -> Result<()> {
    let (config, file) = args.load()?;
    for warning in config.nfd_warnings.iter().flatten().chain(&Security::load(&config)?.warnings) {
        eprintln!("warning: {warning}");
    }
    for (hop, why) in config.unresolved_hops() {
        eprintln!("warning: the next hop {hop} has no address, so its routes will wait until it has: {why}");
    }
    let threads = plan::expected(&config)?;
    let ssd_bytes = config.ssd.drives.iter().map(drive_bytes).sum();
    let memory = budget::memory(&config, ssd_bytes, expected_layout(&config));
    let total = |at_start: bool| {
        memory.iter().filter(|item| item.is_taken_at_start || !at_start).map(|item| item.bytes).sum::<u64>()
    };
    if args.json {
        let threads: Vec<_> =
            threads.iter().map(|thread| json!({ "roles": thread.roles(), "core": thread.core })).collect();
        let file = file.map(|file| file.display().to_string());
        return print_json(
            &json!({ "file": file, "threads": threads, "memory": memory, "bytes_at_start": total(true), "bytes_at_most": total(false) }),
        );
    }
    let mut cores = Table::new(&["THREAD", "CORE"]);
    for thread in &threads {
        cores.row(&[
            &thread.roles().join(", "),
            &thread.core.map_or("unpinned".into(), |core| core.to_string()),
        ]);
    }
    let mut bytes = Table::new(&["MEMORY", "SIZE", "TAKEN"]);
    for item in &memory {
        let when = if item.is_taken_at_start { "at the start" } else { "as it is used" };
        bytes.row(&[&item.purpose, &format_args!("{:#}", Size(item.bytes)), &when]);
    }
    let subject = file.map_or("These settings are".into(), |file| format!("{file:?} is"));
    print(format_args!(
        "{subject} valid.\n\n{cores}\n\n{bytes}\n\n{:#} at the start, and {:#} with every table at its limit.{}",
        Size(total(true)),
        Size(total(false)),
        shortage(&config)
    ))
}

fn drive_bytes(drive: &Drive) -> u64 {
    let present = || Device::open(&drive.path, Access::Read).map_or(DEFAULT_FILE_BYTES, |device| device.len);
    drive.size.map_or_else(present, |size| size.0)
}

/// Not an error, since a router that is running holds the memory that it is checked against.
fn shortage(config: &Config) -> String {
    config
        .check_memory()
        .err()
        .map(|error| format!("\nIt could not start beside what is running now: {error}."))
        .unwrap_or_default()
}
