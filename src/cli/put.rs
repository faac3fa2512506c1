//! `h2c put`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_io::units::{Period, Size};
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::transfer::publisher::{Publisher, Settings};
use h2c_wire::mgmt::Parameters;
use h2c_wire::uri::Uri;

use super::{Connect, Interrupt, Signing};
use crate::config::Prefix;
use crate::mgmt::client::command;

#[derive(clap::Args)]
pub struct Args {
    /// Such as /videos/film or ccnx:/videos/film. A folder's files get names under it.
    name: Prefix,
    /// A file, a folder, or - for standard input.
    path: PathBuf,
    /// The content in each packet.
    #[arg(long, value_name = "SIZE", default_value = "8000")]
    chunk_size: Size,
    /// How long a cache may give a chunk to NDN consumers that ask for fresh Data. It keeps the chunk after that too.
    #[arg(long, value_name = "TIME", default_value = "10s")]
    freshness: Period,
    #[command(flatten)]
    connect: Connect,
    #[command(flatten)]
    signing: Signing,
}

pub fn run(args: &Args) -> Result<()> {
    let (endpoint, signer) = (args.connect.endpoint()?, args.signing.signer()?);
    ensure!(
        !matches!(endpoint, Endpoint::Udp(_) | Endpoint::Dpdk(..)),
        "a router takes no registration from {endpoint}; run `h2c put` beside a router, and give the others a route to that"
    );
    let mut connection = Connection::open(&endpoint)?;
    let settings = Settings { chunk_bytes: args.chunk_size.0 as usize, fresh_ms: args.freshness.ms() };
    let mut publisher = match args.path.as_os_str() == "-" {
        true => Publisher::of_stream(&args.name.0, std::io::stdin().lock(), settings),
        false => Publisher::of_path(&args.name.0, &args.path, settings),
    }?;
    let (prefix, (versioned, bytes)) = (Uri(publisher.prefix()).to_string(), publisher.newest()?);
    let registration = command(signer.as_ref(), "rib/register", &Parameters::named(publisher.prefix()));
    connection
        .send_command("rib/register", &registration)
        .with_context(|| format!("cannot register {prefix}"))?;
    let interrupt = Interrupt::catch_with_hangup()?;
    match args.path.is_dir() {
        true => eprintln!("serving the files in {:?} under {prefix}, until Ctrl-C", args.path),
        false => eprintln!("serving {} ({:#}), until Ctrl-C", Uri(&versioned), Size(bytes)),
    }
    publisher.serve(&mut connection, || !interrupt.has_come(), |warning| eprintln!("{warning}"))?;
    // After a hangup there may be no terminal to write to.
    let _ = writeln!(std::io::stderr(), "answered {} Interests", publisher.answered);
    Ok(())
}
