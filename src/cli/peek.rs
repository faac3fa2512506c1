//! `h2c peek`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use h2c_io::units::Period;
use h2c_tools::report::number;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::transfer::client::{Client, Outcome, accept, describe};
use h2c_tools::transfer::packets::Request;
use h2c_wire::ccnx::key;
use h2c_wire::uri::Uri;

use super::get::output::Output;
use super::{Connect, Interrupt};
use crate::config::Prefix;

#[derive(clap::Args)]
pub struct Args {
    /// Such as /videos/film/v=1/seg=0.
    name: Prefix,
    /// Accept a packet with a longer name (CanBePrefix).
    #[arg(long, short = 'P')]
    prefix: bool,
    /// Accept no stale packet from a cache (MustBeFresh).
    #[arg(long, short)]
    fresh: bool,
    /// Write the whole packet, rather than its content, and check nothing.
    #[arg(long)]
    raw: bool,
    /// The file to write, or - for standard output [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How long to wait.
    #[arg(long, value_name = "TIME", default_value = "4s")]
    timeout: Period,
    #[command(flatten)]
    connect: Connect,
}

pub fn run(args: &Args) -> Result<()> {
    let name = &args.name.0;
    ensure!(!(args.prefix && key::is_key(name)), "CCNx matches only whole names, so it has no --prefix");
    let request = Request { name, can_be_prefix: args.prefix, must_be_fresh: args.fresh, object_hash: None };
    let (connection, mut output) =
        (Connection::open(&args.connect.endpoint()?)?, Output::open(args.output.as_deref())?);
    let interrupt = output.is_partial_file().then(Interrupt::catch_with_hangup).transpose()?;
    let (is_interrupted, began) = (|| interrupt.as_ref().is_some_and(Interrupt::has_come), Instant::now());
    let hint = if args.prefix || key::is_key(name) {
        ""
    } else {
        "; unless that is a packet's whole name, add --prefix"
    };
    let answer = match Client::new(connection, &is_interrupted).ask(&request, args.timeout.0, false)? {
        Outcome::Answer(answer) => answer,
        Outcome::Refusal(reason) => {
            bail!("the Interest for {} was refused ({}){hint}", Uri(name), describe(reason))
        }
        Outcome::Silence => bail!("no answer for {} in {:?}{hint}", Uri(name), args.timeout.0),
    };
    let (ms, last) =
        (began.elapsed().as_secs_f64() * 1e3, answer.last_chunk.map(|last| format!(", last chunk {last}")));
    eprintln!(
        "{}: {} bytes of content in {} ms{}",
        Uri(&answer.name()),
        answer.content().len(),
        number(ms),
        last.unwrap_or_default()
    );
    output.write_all(if args.raw { &answer.bytes } else { accept(&answer).map(|_| answer.content())? })?;
    output.finish()
}
