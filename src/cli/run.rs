//! `h2c run`.

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{SigSet, Signal};

use crate::config::size::Size;
use crate::config::{Address, Config, Drive, Poll, Route, Text};
use crate::runtime::Router;

/// The flags that override the config file.
#[derive(clap::Args)]
pub struct Settings {
    /// A TOML file of settings. Flags override it.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The Unix socket for applications [default: NFD's path if it is free, else one for this user]
    #[arg(long, value_name = "PATH")]
    unix: Option<PathBuf>,
    /// A UDP address to listen on, such as 0.0.0.0:6363. May be repeated. [default: loopback, if no listener is given]
    #[arg(long, value_name = "ADDR")]
    udp: Vec<Address>,
    /// A TCP address to listen on. May be repeated. [default: loopback, if no listener is given]
    #[arg(long, value_name = "ADDR")]
    tcp: Vec<Address>,
    /// The socket for memif clients, or @NAME for an abstract one.
    #[arg(long, value_name = "PATH")]
    memif: Option<PathBuf>,
    /// The number of workers, each with its own share of the cache [default: 1]
    #[arg(long, value_name = "N")]
    workers: Option<u32>,
    /// The size of the DRAM cache, such as 16GiB [default: 128MiB]
    #[arg(long, value_name = "SIZE")]
    dram: Option<Size>,
    /// A file or block device for the SSD cache. A missing file is created. May be repeated.
    #[arg(long, value_name = "PATH")]
    ssd: Vec<PathBuf>,
    /// The size of every SSD, or of each in turn [default: all of it, or 1GiB for a new file]
    #[arg(long, value_name = "SIZE")]
    ssd_size: Vec<Size>,
    /// The requests that a segment needs while in DRAM to be written to SSD [default: 2]
    #[arg(long, value_name = "N")]
    r_min: Option<u32>,
    /// What a thread does when it has no work [default: adaptive]
    #[arg(long, value_name = "MODE")]
    poll: Option<Poll>,
    /// A static route, added to those in the file. May be repeated.
    #[arg(long, value_name = "PREFIX=udp://HOST:PORT", value_parser = parse_route)]
    route: Vec<Route>,
}

fn parse_route(text: &str) -> Result<Route, String> {
    text.parse().map_err(|error| format!("{error:#}"))
}

impl Settings {
    pub fn load(&self) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let addresses =
            |given: &[Address]| (!given.is_empty()).then(|| given.iter().copied().map(Text).collect());
        let listen = &mut config.listen;
        listen.unix = self.unix.clone().or(listen.unix.take());
        listen.memif = self.memif.clone().or(listen.memif.take());
        listen.udp = addresses(&self.udp).or(listen.udp.take());
        listen.tcp = addresses(&self.tcp).or(listen.tcp.take());
        config.threads.workers = self.workers.unwrap_or(config.threads.workers);
        config.threads.poll = self.poll.unwrap_or(config.threads.poll);
        config.cache.dram = self.dram.unwrap_or(config.cache.dram);
        config.cache.r_min = self.r_min.unwrap_or(config.cache.r_min);
        config.routes.extend_from_slice(&self.route);
        let drives = &mut config.ssd.drives;
        if !self.ssd.is_empty() {
            *drives = self.ssd.iter().map(|path| Drive { path: path.clone(), size: None }).collect();
        }
        ensure!(self.ssd_size.is_empty() || !drives.is_empty(), "--ssd-size needs --ssd PATH");
        ensure!(
            self.ssd_size.len() <= 1 || self.ssd_size.len() == drives.len(),
            "give --ssd-size once, or once for each --ssd"
        );
        drives
            .iter_mut()
            .zip(self.ssd_size.iter().cycle())
            .for_each(|(drive, &size)| drive.size = Some(size));
        Ok(config)
    }
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.settings.load()?;
    super::start_logging(tracing::Level::INFO);
    // Blocked before any thread starts, so that only the one below receives them.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let router = Router::start(&config)?;
    let shared = router.shared.clone();
    std::thread::spawn(move || {
        let mut first = None;
        while let Ok(signal) = signals.wait() {
            match first.map(|first: Instant| first.elapsed()) {
                None => tracing::info!("stopping on {signal}"),
                // Supervisors often signal both a process and its group.
                Some(since) if since < Duration::from_secs(1) => continue,
                Some(_) => tracing::info!("a second {signal}: what is still in DRAM will not be saved"),
            }
            first.get_or_insert_with(Instant::now);
            shared.request_stop();
        }
    });
    announce(&router);
    router.wait()
}

fn announce(router: &Router) {
    let status = &router.status;
    tracing::info!("DRAM cache: {} on {} pages", Size(status.dram_capacity_bytes), status.dram_pages);
    for drive in &status.drives {
        tracing::info!("SSD cache: {:#} on {:?}, {}", Size(drive.size_bytes), drive.path, drive.state);
    }
    for thread in &status.threads {
        let place = thread.core.map_or("unpinned".into(), |core| format!("on core {core}"));
        tracing::info!("thread {place}: {}", thread.roles.join(", "));
    }
    router.channels.iter().for_each(|uri| tracing::info!("listening on {}", uri.escape_debug()));
    // A closed standard output is no reason to stop routing.
    let _ = writeln!(std::io::stdout(), "export NDN_CLIENT_TRANSPORT={}", shell_word(&router.channels[0]));
}

/// Quotes text that a shell would not take as it is.
fn shell_word(text: &str) -> String {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/:._-+@".contains(&byte));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
