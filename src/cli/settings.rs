//! The router's flags, which `h2c run`, `h2c config check` and `h2c doctor` share.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use h2c_core::admission::Policy;
use h2c_core::cluster::data_path::DataPath;
use h2c_io::units::Size;

use crate::config::cluster::{Host, Member};
use crate::config::file::INSTALLED;
use crate::config::{
    Address, Config, Drive, LogFormat, LogLevel, MetricsAddress, OnPath, Poll, Route, Text, WebSocketAddress,
};

/// The flags that override the config file.
#[derive(Clone, clap::Args)]
pub struct Settings {
    /// A TOML file of settings, or NFD's nfd.conf. Flags override it.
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
    /// An address for WebSocket clients, such as browsers, as in 0.0.0.0:9696. May be repeated.
    #[arg(long, value_name = "ADDR")]
    websocket: Vec<WebSocketAddress>,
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
    /// How a new store places segments: log or slots [default: log, or slots with --r-min or an --admission
    /// other than frequency]
    #[arg(long, value_name = "LAYOUT")]
    ssd_layout: Option<h2c_core::store::layout::LayoutKind>,
    /// For probation, history and k-lru: the requests that a segment needs in DRAM to go to SSD [default: 2]
    #[arg(long, value_name = "N")]
    r_min: Option<u32>,
    /// Which segments are cached, and which go on to SSD [default: frequency, or probation with --r-min]
    #[arg(long, value_name = "POLICY", value_parser = policies())]
    admission: Option<Policy>,
    /// How many segments' names the policy remembers; for k-lru, in each stage [default: what the SSD holds; for
    /// frequency, four times that; for k-lru, one stage of what DRAM holds]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    admission_names: Vec<usize>,
    /// Which of the routers on Data's way back cache it [default: lce]
    #[arg(long, value_name = "RULE")]
    on_path: Option<OnPath>,
    /// For lcp: the chance that a segment is cached, from 0 to 1 [default: 0.2]
    #[arg(long, value_name = "CHANCE")]
    on_path_chance: Option<f64>,
    /// What a thread does when it has no work [default: adaptive]
    #[arg(long, value_name = "MODE")]
    poll: Option<Poll>,
    /// A static route, added to those in the file. May be repeated.
    #[arg(long, value_name = "PREFIX=udp://HOST:PORT", value_parser = parse_route)]
    route: Vec<Route>,
    /// A router to pool the cache with, or a DNS name of several. Repeat it, with the same list on all of them.
    #[arg(long, value_name = "udp://HOST:PORT")]
    member: Vec<Host>,
    /// Which way Data comes when the member that owns it misses [default: symmetric]
    #[arg(long, value_name = "WAY", value_parser = data_paths())]
    data_path: Option<DataPath>,
    /// The share of DRAM for hot content that other members own, such as 0.1 [default: 0]
    #[arg(long, value_name = "SHARE")]
    front_cache: Option<f64>,
    /// Serve a status page at http://ADDR/ and Prometheus metrics at /metrics, such as 127.0.0.1:9363.
    #[arg(long, value_name = "ADDR")]
    metrics: Option<MetricsAddress>,
    /// The least severe messages to log [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LogLevel>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

fn parse_route(text: &str) -> Result<Route, String> {
    text.parse().map_err(|error| format!("{error:#}"))
}

fn data_paths() -> impl TypedValueParser<Value = DataPath> {
    PossibleValuesParser::new([
        PossibleValue::new("symmetric").help("Through the owner, which caches it"),
        PossibleValue::new("asymmetric").help("By this router's own routes, with no copy for the owner"),
        PossibleValue::new("multicast").help("By this router's own routes, with a copy for the owner"),
    ])
    .try_map(|name| toml::Value::String(name).try_into::<DataPath>())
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
        if !self.websocket.is_empty() {
            listen.websocket = self.websocket.iter().copied().map(Text).collect();
        }
        // NFD's file gives the cache's one size in packets.
        config.cache.max_packets.take_if(|_| self.dram.is_some() && config.nfd_warnings.is_some());
        config.threads.workers = self.workers.unwrap_or(config.threads.workers);
        config.threads.poll = self.poll.unwrap_or(config.threads.poll);
        config.cache.dram = self.dram.unwrap_or(config.cache.dram);
        config.cache.r_min = self.r_min.unwrap_or(config.cache.r_min);
        config.cache.admission = self.admission.unwrap_or(config.cache.admission);
        config.note_named_policy(self.r_min.is_some(), self.admission.is_some());
        // The file's chance goes with the file's rule.
        config.cache.on_path_chance.take_if(|_| self.on_path.is_some_and(|rule| rule != OnPath::Lcp));
        config.cache.on_path = self.on_path.unwrap_or(config.cache.on_path);
        config.cache.on_path_chance = self.on_path_chance.or(config.cache.on_path_chance);
        config.ssd.has_default_history = true;
        config.ssd.layout = self.ssd_layout.or(config.ssd.layout);
        if !self.admission_names.is_empty() {
            config.cache.admission_names = self.admission_names.clone();
        }
        config.metrics.listen = self.metrics.map(Text).or(config.metrics.listen);
        config.log.level = self.log_level.unwrap_or(config.log.level);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        config.routes.extend_from_slice(&self.route);
        config.cluster.front_cache = self.front_cache.unwrap_or(config.cluster.front_cache);
        config.cluster.data_path = self.data_path.unwrap_or(config.cluster.data_path);
        if !self.member.is_empty() {
            config.cluster.on_path_to.clear();
            let member = |host: &Host| Member { address: Text(host.clone()), weight: None, group: None };
            config.cluster.members = self.member.iter().map(member).collect();
        }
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
        config.check().map(|()| config)
    }
}

/// Settings to examine rather than run.
#[derive(clap::Args)]
pub struct Examined {
    /// The config file [default: /etc/h2c/h2c.toml, if it exists]
    #[arg(value_name = "FILE", conflicts_with = "config")]
    file: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Print JSON.
    #[arg(long)]
    pub json: bool,
}

impl Examined {
    /// The checked settings, and the file that they came from.
    pub fn load(&self) -> Result<(Config, Option<PathBuf>)> {
        let installed = Path::new(INSTALLED).exists().then(|| INSTALLED.into());
        let file = self.file.clone().or(self.settings.config.clone()).or(installed);
        Ok((Settings { config: file.clone(), ..self.settings.clone() }.load()?, file))
    }
}

/// Reads the name of an admission policy, and lists them all in the help.
pub fn policies() -> impl TypedValueParser<Value = Policy> {
    PossibleValuesParser::new(
        crate::known::policies().map(|policy| PossibleValue::new(policy.name()).help(policy.summary())),
    )
    .map(|name| crate::known::policies().find(|policy| policy.name() == name).unwrap_or_default())
}
