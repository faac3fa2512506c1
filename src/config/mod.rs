//! The router's settings: the TOML file, with flags laid over it, checked before anything starts.

mod check;
pub mod cluster;
mod dpdk;
pub mod file;
mod listen;
pub mod nfd;
mod on_path;
mod routing;
pub mod security;
mod selection;
mod ssd;
mod text;

use h2c_core::admission::Policy;
use h2c_core::store::prefix_index::PrefixIndexSize;
use h2c_io::face::card::DpdkPort;
use h2c_io::units::{Period, Size};
use serde::Deserialize;

pub use self::check::check_admission_names;
pub use self::dpdk::Dpdk;
pub use self::file::from_toml;
pub use self::listen::{Links, Listen, Multicast, is_kernel_interface};
pub use self::on_path::OnPath;
pub use self::routing::{Face, Route, StrategyChoice};
pub use self::selection::{Interfaces, Subnets};
pub use self::ssd::{Drive, Ssd};
pub use self::text::{Address, Mode, Network, Prefix, Text, Via};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: Listen,
    pub multicast: Multicast,
    pub links: Links,
    pub rib: security::Rib,
    /// Without any, every local face may use every module.
    #[serde(rename = "authorize")]
    pub authorizations: Option<Vec<security::Authorization>>,
    pub threads: Threads,
    pub cache: Cache,
    pub ssd: Ssd,
    pub limits: Limits,
    pub forwarding: Forwarding,
    pub ccnx: Ccnx,
    pub cluster: cluster::Cluster,
    pub log: Log,
    pub metrics: Metrics,
    #[serde(rename = "face")]
    pub faces: Vec<Face>,
    #[serde(rename = "route")]
    pub routes: Vec<Route>,
    #[serde(rename = "strategy")]
    pub strategies: Vec<StrategyChoice>,
    pub dpdk: Dpdk,
    /// For a file in NFD's format, what it asks for that has no equivalent.
    #[serde(skip)]
    pub nfd_warnings: Option<Vec<String>>,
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
    /// No receive threads: each worker reads its own queue of every DPDK port.
    Direct,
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

impl Threads {
    /// The one worker shares its thread with the receive role, and packets skip the rings.
    pub fn is_inline(&self) -> bool {
        self.layout != Layout::Split && (self.workers, self.receivers) == (1, 1)
    }

    /// How many threads receive.
    pub fn readers(&self) -> u32 {
        if self.layout == Layout::Direct { self.workers } else { self.receivers }
    }

    /// How many threads read `port`, and how many others send on it.
    pub fn users_of(&self, port: &DpdkPort) -> (u16, u16) {
        match self.layout {
            Layout::Direct => (self.workers as u16, 0),
            _ => (port.queues, if self.is_inline() { 0 } else { self.workers as u16 }),
        }
    }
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
    #[serde(deserialize_with = "crate::known::policy_by_name")]
    pub admission: Policy,
    #[serde(skip)]
    pub is_admission_named: bool,
    pub admission_names: Vec<usize>,
    pub on_path: OnPath,
    pub on_path_chance: Option<f64>,
    pub huge_pages: bool,
    /// Whether all of `dram` is taken at the start.
    pub reserve: bool,
    pub max_packets: Option<u64>,
    /// Follows the sizes of DRAM and SSD unless given.
    pub prefix_index: Option<Size>,
}

impl Cache {
    pub fn prefix_index_size(&self, ssd_bytes: u64) -> PrefixIndexSize {
        let default = PrefixIndexSize::for_cache(self.dram.0, ssd_bytes);
        self.prefix_index.map_or(default, |size| default.scaled_to(size.0))
    }

    /// The length of each of the admission policy's lists, over all workers. Defaults are for chunks of 4 KiB.
    pub fn names(&self, ssd_bytes: u64) -> Vec<usize> {
        let segments = |bytes: u64| (bytes / 4096 / u64::from(self.segment_chunks)) as usize;
        self.admission.names(&self.admission_names, segments(self.dram.0), segments(ssd_bytes))
    }

    /// What the first of those lists may grow to.
    pub fn most_names(&self, names: &[usize]) -> usize {
        names.first().map_or(0, |&names| self.admission.most_names(&self.admission_names, names))
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            dram: Size(128 << 20),
            segment_chunks: 8,
            r_min: 2,
            admission: Policy::default(),
            is_admission_named: false,
            admission_names: Vec::new(),
            on_path: OnPath::default(),
            on_path_chance: None,
            huge_pages: true,
            reserve: true,
            max_packets: None,
            prefix_index: None,
        }
    }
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
    pub measurements: usize,
    pub faces: usize,
    pub idle_timeout: Period,
    pub routes: usize,
    pub reassembly: Size,
    pub send_queue: Size,
    pub send_queues: Size,
    /// For the frames of reliable and paced faces, in each receive role.
    pub link_queues: Size,
    /// The regions of all memif clients.
    pub memif: Size,
}

impl Limits {
    /// Each table's setting, its most entries, and about how many bytes one takes.
    pub fn tables(&self) -> [(&'static str, usize, usize); 5] {
        [
            ("limits.pit", self.pit, h2c_core::forward::PIT_BYTES_PER_UNIT),
            ("limits.routes", self.routes, 500),
            ("limits.aliases", self.aliases, 250),
            ("limits.measurements", self.measurements, h2c_core::strategy::Measurements::BYTES_EACH),
            ("limits.dead_nonces", self.dead_nonces, 16),
        ]
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            pit: 1 << 20,
            pit_per_face: None,
            lifetime: Period::seconds(3600),
            dead_nonces: 1 << 20,
            aliases: 1 << 18,
            measurements: 1 << 14,
            faces: 4096,
            idle_timeout: Period::seconds(600),
            routes: 1 << 21,
            reassembly: Size(8 << 20),
            send_queue: Size(8 << 20),
            send_queues: Size(256 << 20),
            link_queues: Size(32 << 20),
            memif: Size(2 << 30),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Forwarding {
    pub regions: Vec<Text<Prefix>>,
    pub accept_data_from: h2c_core::forward::DataSources,
    pub unsolicited_data: h2c_core::forward::UnsolicitedData,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ccnx {
    pub chunk_type: u16,
}

impl Default for Ccnx {
    fn default() -> Self {
        Self { chunk_type: h2c_wire::ccnx::DEFAULT_CHUNK_TYPE }
    }
}

pub type MetricsAddress = Address<9696>;
pub type WebSocketAddress = Address<9696>;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub listen: Option<Text<MetricsAddress>>,
    /// On the status page. By default, only if it is on loopback.
    pub show_names: Option<bool>,
}

impl Config {
    /// The tables in which `new` differs, and that a reload cannot change.
    pub fn needs_restart_for(&self, new: &Self) -> Vec<&'static str> {
        let fixed = |config: &Self| {
            let Self {
                listen,
                multicast,
                links,
                threads,
                cache,
                ssd,
                limits,
                forwarding,
                ccnx,
                cluster,
                log,
                metrics,
                dpdk,
                faces: _,
                routes: _,
                strategies: _,
                rib: _,
                authorizations: _,
                nfd_warnings: _,
            } = config;
            let tables: [(_, &dyn std::fmt::Debug); 13] = [
                ("listen", listen),
                ("multicast", multicast),
                ("links", links),
                ("threads", threads),
                ("cache", cache),
                ("ssd", ssd),
                ("limits", limits),
                ("forwarding", forwarding),
                ("ccnx", ccnx),
                ("cluster.front_cache", &cluster.front_cache),
                ("log.format", &log.format),
                ("metrics", metrics),
                ("dpdk", dpdk),
            ];
            tables.map(|(name, table)| (name, format!("{table:?}")))
        };
        fixed(self)
            .into_iter()
            .zip(fixed(new))
            .filter(|(old, new)| old != new)
            .map(|(old, _)| old.0)
            .collect()
    }
}
