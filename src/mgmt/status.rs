//! The router's state, as `h2c status --json` prints it. Fields may be added, but never renamed or removed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::counters::{Counter, Group};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_ms: u64,
    pub threads: Vec<ThreadStatus>,
    pub faces: u64,
    pub routes: u64,
    pub dram_capacity_bytes: u64,
    /// `hugetlb`, `transparent` or `small`.
    pub dram_pages: String,
    pub drives: Vec<DriveStatus>,
    #[serde(flatten)]
    pub totals: Totals,
    pub workers: Vec<Totals>,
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
    pub io_uring: bool,
    pub direct_io: bool,
    /// Erased prefixes whose records are hidden but not yet wiped.
    pub pending_erases: u64,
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
}

impl Status {
    pub fn get(&self, counter: Counter) -> u64 {
        let group = match counter.group() {
            Group::Events => &self.totals.counters,
            Group::Drops => &self.totals.drops,
            Group::Gauges => &self.totals.gauges,
        };
        group.get(counter.name()).copied().unwrap_or(0)
    }

    pub fn hits(&self) -> u64 {
        self.get(Counter::DramHits) + self.get(Counter::SsdHits)
    }
}
