//! The command line. Each subcommand parses, calls and prints.

mod bench;
mod capture;
mod config;
mod cs;
mod doctor;
mod face;
mod generate;
mod get;
mod log;
mod manual;
mod net;
mod peek;
mod ping;
mod plan;
mod progress;
mod put;
mod route;
mod run;
mod settings;
mod ssd;
mod status;
mod strategy;
mod top;
mod tune;
mod workload;

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use h2c_io::ssd::device::{Access, Device};
use h2c_tools::traffic::endpoint::Endpoint;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::mgmt::client::Client;
use crate::runtime::listen::default_unix_paths;
use crate::trust::signer::Signer;

/// An NDN and CCNx content router whose cache spans DRAM and SSD.
#[derive(Parser)]
#[command(name = "h2c", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router.
    Run(run::Args),
    /// Publish a file or a folder under a name, until stopped.
    Put(put::Args),
    /// Fetch a file by its name.
    Get(get::Args),
    /// Fetch one packet by its name.
    Peek(peek::Args),
    /// Measure the round trip to a producer.
    Ping(ping::Args),
    /// Show a running router's state and counters.
    Status(status::Args),
    /// Watch a running router's rates and load.
    Top(top::Args),
    /// Write a face's packets to a pcap file.
    Capture(capture::Args),
    /// Check a config file, import NFD's, or print an example.
    #[command(subcommand)]
    Config(config::Command),
    /// Say what this machine lacks for a configuration. Changes nothing.
    Doctor(settings::Examined),
    /// List, create and destroy faces.
    Face(face::Args),
    /// List, add and remove routes.
    Route(route::Args),
    /// List and choose the strategies of prefixes.
    Strategy(strategy::Args),
    /// Inspect, configure and erase the cache.
    Cs(cs::Args),
    /// Prepare, check and tune SSDs.
    #[command(subcommand)]
    Ssd(ssd::Command),
    /// Generate traffic.
    #[command(subcommand)]
    Gen(generate::Command),
    /// Work out what a cache of some size would do, from a trace or a model.
    #[command(subcommand)]
    Plan(plan::Command),
    /// Plan a network of caches, and run the plan on real routers.
    #[command(subcommand)]
    Net(net::Command),
    /// Measure the router on this machine.
    Bench(bench::Args),
    /// Print a shell's completion script.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory.
    Manual { directory: PathBuf },
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Status(args) => status::run(&args),
        Command::Put(args) => put::run(&args),
        Command::Get(args) => get::run(&args),
        Command::Peek(args) => peek::run(&args),
        Command::Ping(args) => ping::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Capture(args) => capture::run(&args),
        Command::Config(command) => config::run(&command),
        Command::Doctor(args) => doctor::run(&args),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { directory } => manual::write_pages(&directory),
        Command::Face(args) => face::run(args),
        Command::Route(args) => route::run(args),
        Command::Strategy(args) => strategy::run(args),
        Command::Cs(args) => cs::run(args),
        Command::Ssd(command) => ssd::run(command),
        Command::Gen(command) => generate::run(command),
        Command::Plan(command) => plan::run(command),
        Command::Net(command) => net::run(command),
        Command::Bench(args) => bench::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has had enough.
        Err(error)
            if error.chain().count() == 1
                && error
                    .downcast_ref::<std::io::Error>()
                    .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            log::fail(&error);
            ExitCode::FAILURE
        }
    }
}

/// Which router to talk to.
#[derive(clap::Args)]
struct Connect {
    /// The router: a socket path, unix://PATH or tcp://HOST:PORT; for traffic also udp://HOST:PORT, memif://PATH or
    /// dpdk://DEVICE [default: $NDN_CLIENT_TRANSPORT, or where `h2c run` listens]
    #[arg(long, visible_alias = "unix", value_name = "URI", global = true)]
    connect: Option<Endpoint>,
}

impl Connect {
    fn endpoint(&self) -> Result<Endpoint> {
        match (&self.connect, std::env::var("NDN_CLIENT_TRANSPORT")) {
            (Some(endpoint), _) => Ok(endpoint.clone()),
            (None, Ok(text)) if !text.is_empty() => text.parse().context("in NDN_CLIENT_TRANSPORT"),
            (None, _) => {
                // This user's own router first: it is there only because the other path was taken.
                let [nfd, own] = default_unix_paths().map(Endpoint::Unix);
                Ok(if own.connect_stream().is_ok() { own } else { nfd })
            }
        }
    }
}

/// The flags of every management command.
#[derive(clap::Args)]
struct Manage {
    #[command(flatten)]
    connect: Connect,
    /// Print JSON.
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    signing: Signing,
}

#[derive(clap::Args)]
struct Signing {
    /// Sign commands as this certificate, for a router that checks who may manage it.
    #[arg(long, value_name = "FILE", global = true)]
    certificate: Option<PathBuf>,
    /// The certificate's private key [default: where ndnsec keeps it]
    #[arg(long, value_name = "FILE", global = true, requires = "certificate")]
    key: Option<PathBuf>,
}

impl Signing {
    fn signer(&self) -> Result<Option<Signer>> {
        self.certificate.as_ref().map(|file| Signer::load(file, self.key.as_deref())).transpose()
    }
}

impl Manage {
    fn client(&self) -> Result<Client> {
        let mut client = Client::new(self.connect.endpoint()?.connect_stream()?)?;
        client.signer = self.signing.signer()?;
        Ok(client)
    }

    /// Prints `value` if JSON was asked for, and `text` if not.
    fn print(&self, value: &impl serde::Serialize, text: impl Display) -> Result<()> {
        if self.json { print_json(value) } else { print(text) }
    }
}

fn print(text: impl Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}

/// The terminal's width, or 80 columns for a file or a pipe.
fn columns() -> usize {
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stdout());
    let size = is_terminal.then(ratatui::crossterm::terminal::size).and_then(Result::ok);
    size.map(|size| usize::from(size.0)).filter(|&columns| columns > 0).unwrap_or(80)
}

/// Checks, before the work, that its results can go to `path`, and that no drive or store is there.
fn check_output(path: &Path) -> Result<()> {
    let existing = path.metadata().ok().map(|metadata| metadata.file_type());
    ensure!(
        !existing.is_some_and(|kind| kind.is_block_device() || kind.is_dir()),
        "{path:?} is not a file to write results to"
    );
    let is_store =
        || Device::open(path, Access::Read).is_ok_and(|device| !matches!(device.label(), Ok(None)));
    ensure!(!is_store(), "{path:?} holds an SSD store, so results cannot go there");
    File::options().append(true).create(true).open(path).with_context(|| format!("cannot write {path:?}"))?;
    if existing.is_none() {
        std::fs::remove_file(path)?;
    }
    Ok(())
}

/// Refuses an output that is one of the inputs, by whatever path.
fn check_not_input<'a>(output: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let is_input =
        identity(output).is_some_and(|own| inputs.into_iter().any(|input| identity(input) == Some(own)));
    ensure!(!is_input, "{output:?} is an input, so results cannot go there");
    Ok(())
}

/// Turns SIGINT and SIGTERM into something to ask about, so that a command can finish in good order.
struct Interrupt(SignalFd, std::sync::atomic::AtomicBool);

impl Interrupt {
    /// Call before any thread starts.
    fn catch() -> Result<Self> {
        Self::of(SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]))
    }

    /// SIGHUP too, unless it is being ignored, as under `nohup`: a blocked signal would arrive even then.
    fn catch_with_hangup() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        match ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()) {
            Some(mask) if mask & 1 << (Signal::SIGHUP as u32 - 1) == 0 => {
                Self::of(SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]))
            }
            _ => Self::catch(),
        }
    }

    fn of(signals: SigSet) -> Result<Self> {
        signals.thread_block()?;
        Ok(Self(
            SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?,
            false.into(),
        ))
    }

    /// Sleeps, but not through an interrupt. False if one has come.
    fn sleep(&self, time: std::time::Duration) -> bool {
        use nix::poll::{PollFd, PollFlags, ppoll};
        let _ = ppoll(
            &mut [PollFd::new(std::os::fd::AsFd::as_fd(&self.0), PollFlags::POLLIN)],
            Some(time.into()),
            None,
        );
        !self.has_come()
    }

    fn has_come(&self) -> bool {
        let arrived = matches!(self.0.read_signal(), Ok(Some(_)));
        self.1.fetch_or(arrived, std::sync::atomic::Ordering::Relaxed) || arrived
    }
}
