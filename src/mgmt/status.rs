//! The router's state, as `h2c status --json` prints it. Fields may be added, but never renamed or removed.

use std::collections::BTreeMap;

use h2c_core::counters::{Counter, Group};
use h2c_io::face::PortStatus;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_ms: u64,
    pub threads: Vec<ThreadStatus>,
    /// The share of all requests so far that the cache answered. Absent before the first.
    pub hit_ratio: Option<f64>,
    pub faces: u64,
    pub routes: u64,
    pub dram_capacity_bytes: u64,
    /// `hugetlb`, `transparent` or `small`.
    pub dram_pages: String,
    pub drives: Vec<DriveStatus>,
    pub ports: Vec<PortStatus>,
    /// The members of this router's group in its cluster.
    pub members: Vec<MemberStatus>,
    /// The latest reload was refused, so the file and the router differ.
    pub is_config_refused: bool,
    /// The tables of the file, as of the latest reload, whose changes wait for a restart.
    pub needs_restart: Vec<String>,
    #[serde(flatten)]
    pub totals: Totals,
    pub workers: Vec<Totals>,
    /// The receive roles and the control thread.
    pub others: Totals,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ThreadStatus {
    pub roles: Vec<String>,
    /// Absent if the thread is not pinned.
    pub core: Option<usize>,
    /// Time spent working, rather than polling in vain or sleeping.
    pub busy_us: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DriveStatus {
    pub path: String,
    pub size_bytes: u64,
    /// `recovering`, `ready` or `out`.
    pub state: String,
    /// Why it is out.
    pub fault: Option<String>,
    /// The store that the router had there was gone at this start, so it made an empty one.
    pub store_was_lost: bool,
    pub io_uring: bool,
    pub direct_io: bool,
    /// Whether completions are polled for.
    pub polled: bool,
    /// The buffers that are registered with io_uring so far.
    pub pinned_bytes: u64,
    /// Erased prefixes whose records are hidden but not yet wiped.
    pub pending_erases: u64,
    /// Every operation since the start, with those of recovery.
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
    pub errors: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberStatus {
    pub address: String,
    pub weight: f64,
    pub group: Option<String>,
    pub is_self: bool,
    pub is_up: bool,
    /// It has another list of members, or another segment size, so it chooses other owners.
    pub disagrees: bool,
    /// Of all segments, as this router deals them now.
    pub share: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub counters: BTreeMap<String, u64>,
    pub drops: BTreeMap<String, u64>,
    pub gauges: BTreeMap<String, u64>,
}

impl Totals {
    pub fn new(value_of: impl Fn(Counter) -> u64) -> Self {
        let group = |group: Group| {
            let members = Counter::ALL.iter().filter(|counter| counter.group() == group);
            members.map(|&counter| (counter.name().to_owned(), value_of(counter))).collect()
        };
        Self { counters: group(Group::Events), drops: group(Group::Drops), gauges: group(Group::Gauges) }
    }

    /// The requests that were DRAM hits, SSD hits and misses.
    pub fn served(&self) -> [u64; 3] {
        [Counter::DramHits, Counter::SsdHits, Counter::Misses].map(|counter| self.get(counter))
    }

    pub fn get(&self, counter: Counter) -> u64 {
        let group = match counter.group() {
            Group::Events => &self.counters,
            Group::Drops => &self.drops,
            Group::Gauges => &self.gauges,
        };
        group.get(counter.name()).copied().unwrap_or(0)
    }
}

impl Status {
    pub fn get(&self, counter: Counter) -> u64 {
        self.totals.get(counter)
    }

    pub fn hits(&self) -> u64 {
        self.get(Counter::DramHits) + self.get(Counter::SsdHits)
    }
}
