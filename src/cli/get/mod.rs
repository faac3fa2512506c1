//! `h2c get`.

pub(super) mod output;

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use h2c_io::units::{Period, Size};
use h2c_tools::report::number;
use h2c_tools::traffic::connection::Connection;
use h2c_tools::transfer::client::{Client, accept};
use h2c_tools::transfer::discovery::{Discovery, Found, discover, renew_latest, version_of};
use h2c_tools::transfer::download::{Progress, download};
use h2c_wire::uri::Uri;

use self::output::Output;
use super::progress::Download;
use super::{Connect, Interrupt};
use crate::config::Prefix;

#[derive(clap::Args)]
pub struct Args {
    /// Such as /videos/film or ccnx:/videos/film. Unless it ends with a version, the newest is fetched.
    name: Prefix,
    /// The file to write, or - for standard output [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Give up when the next chunk takes this long.
    #[arg(long, value_name = "TIME", default_value = "15s")]
    timeout: Period,
    /// Show no progress and no summary.
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    connect: Connect,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.timeout.ms() >= 100, "--timeout must be at least 100ms");
    let (connection, mut output) =
        (Connection::open(&args.connect.endpoint()?)?, Output::open(args.output.as_deref())?);
    let interrupt = output.is_partial_file().then(Interrupt::catch_with_hangup).transpose()?;
    let is_interrupted = || interrupt.as_ref().is_some_and(Interrupt::has_come);
    let mut client = Client::new(connection, &is_interrupted);
    let Discovery { found, fallback, has_latest } = discover(&mut client, &args.name.0, args.timeout.0)?;
    let name = match &found {
        Found::Chunks(name) => name.clone(),
        Found::Packet(answer) => answer.name().into(),
    };
    match (fallback, version_of(&name)) {
        (None, _) => {}
        (Some(why), Some(_)) => eprintln!("{why}; taking {}, the newest version in the cache", Uri(&name)),
        (Some(why), None) => eprintln!("{why}; taking {} as it was found", Uri(&name)),
    }
    let (began, bar) = (Instant::now(), (!args.quiet).then(Download::new));
    let report = |progress: &Progress| {
        // The chunks so far are the best guess at the size of the rest.
        let all_bytes =
            progress.all_chunks.map(|all| all.saturating_mul(progress.bytes / progress.chunks.max(1)));
        bar.iter().for_each(|bar| bar.update(progress.bytes, all_bytes));
    };
    let Progress { bytes, chunks, retransmissions, unchecked, .. } = match found {
        Found::Chunks(name) => download(&mut client, &name, args.timeout.0, &mut output, report)?,
        Found::Packet(answer) => {
            let (unchecked, bytes) = (accept(&answer)?, answer.content().len() as u64);
            output.write_all(answer.content())?;
            Progress { bytes, chunks: 1, unchecked, ..Progress::default() }
        }
    };
    output.finish()?;
    let seconds = began.elapsed().as_secs_f64();
    if has_latest {
        // The file is whole, whatever becomes of this.
        let _ = renew_latest(&mut client, &name);
    }
    drop(bar);
    if !args.quiet {
        let checks = match unchecked {
            0 => "all checked".into(),
            _ => format!("{unchecked} not checked, since they carry no plain digest"),
        };
        eprintln!(
            "got {}: {:#} in {} s, {:#}/s",
            Uri(&name),
            Size(bytes),
            number(seconds),
            Size((bytes as f64 / seconds) as u64)
        );
        eprintln!("chunks: {chunks}, {checks}; Interests sent again: {retransmissions}");
    }
    Ok(())
}
