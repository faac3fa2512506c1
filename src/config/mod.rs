//! The router's settings: the TOML file, with flags laid over it, checked before anything starts.

mod check;
pub mod size;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;

use self::size::{Period, Size};
use crate::face::address::{DEFAULT_PORT, Remote};
use crate::forward::strategy::Strategy;
use crate::ssd::engine::Backend;
use crate::wire::uri;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: Listen,
    pub threads: Threads,
    pub cache: Cache,
    pub ssd: Ssd,
    pub limits: Limits,
    pub forwarding: Forwarding,
    #[serde(rename = "route")]
    pub routes: Vec<Route>,
    #[serde(rename = "strategy")]
    pub strategies: Vec<StrategyChoice>,
    pub dpdk: Dpdk,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    pub unix: Option<PathBuf>,
    pub unix_mode: Text<Mode>,
    pub memif: Option<PathBuf>,
    pub memif_mode: Text<Mode>,
    /// The group of both sockets.
    pub unix_group: Option<String>,
    pub udp: Option<Vec<Text<Address>>>,
    pub tcp: Option<Vec<Text<Address>>>,
    pub tcp_management: bool,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            unix: None,
            unix_mode: Text(Mode(0o666)),
            memif: None,
            memif_mode: Text(Mode(0o660)),
            unix_group: None,
            udp: None,
            tcp: None,
            tcp_management: true,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, serde::Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Poll {
    /// Block whenever there is no work.
    Sleep,
    /// Keep polling for a moment after the last packet, then block.
    #[default]
    Adaptive,
    /// Never block.
    Busy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// One worker shares its thread with the receive role, and on fewer than four cores with SSD I/O too.
    #[default]
    Auto,
    /// Every role on one thread.
    Shared,
    /// Every role on its own thread.
    Split,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Threads {
    pub workers: u32,
    pub receivers: u32,
    pub layout: Layout,
    pub poll: Poll,
    pub pin: bool,
    pub cores: Vec<usize>,
    pub burst: usize,
    pub prefetch: usize,
}

impl Default for Threads {
    fn default() -> Self {
        Self {
            workers: 1,
            receivers: 1,
            layout: Layout::Auto,
            poll: Poll::Adaptive,
            pin: true,
            cores: Vec::new(),
            burst: 64,
            prefetch: 1,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub dram: Size,
    pub segment_chunks: u32,
    pub r_min: u32,
    pub huge_pages: bool,
}

impl Default for Cache {
    fn default() -> Self {
        Self { dram: Size(128 << 20), segment_chunks: 8, r_min: 2, huge_pages: true }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ssd {
    #[serde(rename = "drive")]
    pub drives: Vec<Drive>,
    pub queue_depth: usize,
    pub backend: Backend,
    pub write_budget_per_day: Option<Size>,
    pub stall_timeout: Period,
    pub stop_timeout: Period,
}

impl Default for Ssd {
    fn default() -> Self {
        Self {
            drives: Vec::new(),
            queue_depth: 32,
            backend: Backend::Uring,
            write_budget_per_day: None,
            stall_timeout: Period::seconds(15),
            stop_timeout: Period::seconds(10),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drive {
    pub path: PathBuf,
    pub size: Option<Size>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub pit: usize,
    /// A quarter of `pit` unless given.
    pub pit_per_face: Option<usize>,
    pub lifetime: Period,
    pub dead_nonces: usize,
    pub aliases: usize,
    pub faces: usize,
    pub idle_timeout: Period,
    pub routes: usize,
    pub reassembly: Size,
    pub send_queue: Size,
    pub send_queues: Size,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            pit: 1 << 20,
            pit_per_face: None,
            lifetime: Period::seconds(3600),
            dead_nonces: 1 << 20,
            aliases: 1 << 18,
            faces: 4096,
            idle_timeout: Period::seconds(600),
            routes: 1 << 21,
            reassembly: Size(8 << 20),
            send_queue: Size(8 << 20),
            send_queues: Size(256 << 20),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Forwarding {
    pub regions: Vec<Text<Prefix>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub prefix: Text<Prefix>,
    pub via: Text<Via>,
    /// For Ethernet, the DPDK port. The first one unless given.
    pub port: Option<String>,
    #[serde(default)]
    pub cost: u64,
}

/// Reads `PREFIX=udp://HOST:PORT`.
impl FromStr for Route {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (prefix, via) = text
            .rsplit_once('=')
            .filter(|(_, via)| via.contains("://"))
            .context("expected PREFIX=udp://HOST:PORT")?;
        Ok(Self { prefix: Text(prefix.parse()?), via: Text(via.parse()?), port: None, cost: 0 })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StrategyChoice {
    pub prefix: Text<Prefix>,
    pub name: Text<Strategy>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dpdk {
    #[serde(rename = "port")]
    pub ports: Vec<DpdkPort>,
    pub eal_args: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DpdkPort {
    /// A PCI address or a virtual device, with any driver arguments after a comma.
    pub device: String,
    #[serde(default = "DpdkPort::default_mtu")]
    pub mtu: u16,
}

impl DpdkPort {
    pub fn default_mtu() -> u16 {
        1500
    }

    #[cfg(feature = "dpdk")]
    pub fn is_pci(&self) -> bool {
        self.device.split(',').next().is_some_and(|name| name.contains(':'))
    }

    /// DPDK's name for it.
    pub fn name(&self) -> String {
        let name = self.device.split(',').next().unwrap_or_default();
        match name.matches(':').count() {
            0 => name.into(),
            1 => format!("0000:{}", name.to_lowercase()),
            _ => name.to_lowercase(),
        }
    }
}

/// A setting that is a string in the file.
#[derive(Clone, Debug)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err = anyhow::Error>> Deserialize<'de> for Text<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .trim()
            .parse()
            .map(Self)
            .map_err(|error| serde::de::Error::custom(format!("{error:#}")))
    }
}

/// An encoded name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix(pub Vec<u8>);

impl FromStr for Prefix {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        uri::parse(text).map(Self)
    }
}

/// A next hop, with its host name looked up.
#[derive(Clone, Copy, Debug)]
pub struct Via(pub Remote);

impl FromStr for Via {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Remote::resolve(text).map(Self)
    }
}

/// An address to listen on.
#[derive(Clone, Copy, Debug)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let numeric =
            text.strip_prefix("localhost").map_or(text.to_owned(), |port| format!("127.0.0.1{port}"));
        let bare = || numeric.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
        let address = numeric.parse().or_else(|_| bare());
        address
            .map(Self)
            .map_err(|_| anyhow!("{text:?} is not an address such as 127.0.0.1:6363 or [::]:6363"))
    }
}

/// Permission bits.
#[derive(Clone, Copy, Debug)]
pub struct Mode(pub u32);

impl FromStr for Mode {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let bits = u32::from_str_radix(text, 8).ok().filter(|&bits| bits <= 0o777);
        bits.map(Self).with_context(|| format!("{text:?} is not an octal mode such as \"0660\""))
    }
}

impl FromStr for Strategy {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|strategy| strategy.label().0 == text);
        found.with_context(|| format!("{text:?} is not a strategy: choose best-route, multicast or random"))
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read the config file {path:?}"))?;
        from_toml(&bytes).with_context(|| format!("in the config file {path:?}"))
    }
}

pub fn from_toml<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(toml::from_str(&decode(bytes)?)?)
}

/// Text from UTF-8, or from UTF-16 with a byte-order mark, as Windows editors save it.
fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |units: &[u8], read: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = units.as_chunks().0.iter().map(|&unit| read(unit)).collect();
        String::from_utf16(&units).context("it is not valid UTF-16")
    };
    match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, text @ ..] | text => {
            std::str::from_utf8(text).map(str::to_owned).map_err(|error| {
                let line = 1 + text[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
                anyhow!("line {line} is not UTF-8; save the file as UTF-8")
            })
        }
    }
}
