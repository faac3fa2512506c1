//! Refuses settings that cannot work, naming the setting and what would.

use std::fmt::Display;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};

use super::size::Size;
use super::{Config, Layout, Limits};
use crate::face::address::Remote;
use crate::forward::MAX_BURST;
use crate::forward::routes::MAX_DEPTH;
use crate::store::StoreConfig;
use crate::wire::name;
use crate::wire::segment::MAX_SEGMENT_CHUNKS;
use crate::wire::uri::Uri;

const MIN_DRAM_PER_WORKER: u64 = 64 << 10;

fn within<T: PartialOrd + Display>(setting: &str, value: T, range: RangeInclusive<T>) -> Result<()> {
    ensure!(
        range.contains(&value),
        "{setting} is {value}, but must be from {} to {}",
        range.start(),
        range.end()
    );
    Ok(())
}

impl Config {
    pub fn check(&self) -> Result<()> {
        self.check_threads()?;
        self.check_cache()?;
        self.check_limits()?;
        self.check_faces()
    }

    fn check_threads(&self) -> Result<()> {
        let threads = &self.threads;
        within("threads.workers (--workers)", threads.workers, 1..=256)?;
        within("threads.receivers", threads.receivers, 1..=64)?;
        within("threads.burst", threads.burst, 1..=MAX_BURST)?;
        within("threads.prefetch", threads.prefetch, 0..=MAX_BURST)?;
        ensure!(
            threads.layout != Layout::Shared || (threads.workers, threads.receivers) == (1, 1),
            "threads.layout = \"shared\" needs one worker and one receiver; use \"auto\" or \"split\" for more"
        );
        Ok(())
    }

    fn check_cache(&self) -> Result<()> {
        let (dram, workers) = (self.cache.dram, u64::from(self.threads.workers));
        let least = Size(MIN_DRAM_PER_WORKER * workers);
        ensure!(
            dram >= least,
            "cache.dram (--dram) is {dram}, but {workers} worker(s) need at least {least}"
        );
        let overhead = workers * StoreConfig::pool_bytes(0, !self.ssd.drives.is_empty()) as u64;
        if let Some(available) = available_memory(self.cache.huge_pages) {
            ensure!(
                dram.0.saturating_add(overhead) <= available,
                "cache.dram (--dram) is {dram}, but with {workers} worker(s) this machine has room for {:#}",
                Size(available.saturating_sub(overhead))
            );
        }
        within("cache.segment_chunks", self.cache.segment_chunks, 1..=MAX_SEGMENT_CHUNKS)?;
        within("cache.r_min (--r-min)", self.cache.r_min, 1..=255)?;
        within("ssd.queue_depth", self.ssd.queue_depth, 1..=1024)?;
        within("the number of drives", self.ssd.drives.len(), 0..=64)?;
        within("ssd.stall_timeout, in milliseconds,", self.ssd.stall_timeout.ms(), 1000..=3_600_000)
    }

    fn check_limits(&self) -> Result<()> {
        let limits = &self.limits;
        within("limits.pit", limits.pit, 64..=1 << 28)?;
        within("limits.pit_per_face", limits.pit_per_face.unwrap_or(1), 1..=limits.pit)?;
        within("limits.lifetime, in milliseconds,", limits.lifetime.ms(), 1..=u32::MAX.into())?;
        within("limits.dead_nonces", limits.dead_nonces, 1024..=1 << 28)?;
        within("limits.aliases", limits.aliases, 256..=1 << 26)?;
        within("limits.faces", limits.faces, 4..=1 << 20)?;
        within("limits.idle_timeout, in milliseconds,", limits.idle_timeout.ms(), 100..=u32::MAX.into())?;
        within("limits.routes", limits.routes, (self.routes.len() + 1)..=1 << 26)?;
        // Address space for these is reserved at start, and the kernel refuses more than it could ever back.
        let defaults = Limits::default();
        let tables = [
            ("limits.pit", limits.pit, defaults.pit, 500),
            ("limits.routes", limits.routes, defaults.routes, 500),
            ("limits.aliases", limits.aliases, defaults.aliases, 250),
            ("limits.dead_nonces", limits.dead_nonces, defaults.dead_nonces, 16),
        ];
        for (setting, entries, default, bytes_each) in tables {
            let most = available_memory(false)
                .map_or(usize::MAX, |bytes| (bytes as usize / bytes_each).max(default));
            ensure!(entries <= most, "{setting} is {entries}, but this machine has memory for {most}");
        }
        within("limits.send_queues", limits.send_queues, limits.send_queue..=Size(1 << 40))?;
        within("limits.reassembly", limits.reassembly, Size(64 << 10)..=Size(256 << 20))?;
        within("limits.send_queue", limits.send_queue, Size(16 << 10)..=Size(1 << 30))
    }

    fn check_faces(&self) -> Result<()> {
        let prefixes = self
            .routes
            .iter()
            .map(|route| &route.prefix)
            .chain(self.strategies.iter().map(|choice| &choice.prefix));
        for prefix in prefixes.map(|prefix| &prefix.0.0) {
            ensure!(
                name::depth(prefix) <= MAX_DEPTH,
                "the prefix {} has more than {MAX_DEPTH} components",
                Uri(prefix)
            );
        }
        ensure!(
            cfg!(feature = "dpdk") || self.dpdk.ports.is_empty(),
            "dpdk.port needs a build with DPDK: cargo build --release --features dpdk"
        );
        let udp_listeners = self.listen.udp.as_ref().map_or(0, Vec::len);
        within("the number of UDP listeners and DPDK ports", udp_listeners + self.dpdk.ports.len(), 0..=60)?;
        for port in &self.dpdk.ports {
            within("dpdk.port.mtu", port.mtu, 256..=9600)?;
        }
        for route in &self.routes {
            let has_port = self
                .dpdk
                .ports
                .iter()
                .any(|port| route.port.as_ref().is_none_or(|name| *name == port.name()));
            match route.via.0.0 {
                via @ Remote::Ether(_) => {
                    ensure!(has_port, "the route via {via} needs a [[dpdk.port]] of the name it gives")
                }
                via => ensure!(
                    route.port.is_none(),
                    "the route via {via} cannot have a port: that is for ether:// routes"
                ),
            }
        }
        Ok(())
    }
}

/// What the cache could take without swapping, within the control group's limit.
fn available_memory(with_hugetlb: bool) -> Option<u64> {
    let meminfo = std::fs::read_to_string("/proc/meminfo").ok()?;
    let field = |key: &str| {
        meminfo
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let hugetlb_kib =
        field("HugePages_Free:").zip(field("Hugepagesize:")).map_or(0, |(pages, kib)| pages * kib);
    let cgroup = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit_file = format!(
        "/sys/fs/cgroup{}/memory.max",
        cgroup.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/")
    );
    let limit = std::fs::read_to_string(limit_file).ok().and_then(|text| text.trim().parse().ok());
    Some(
        (field("MemAvailable:")? * 1024).min(limit.unwrap_or(u64::MAX))
            + if with_hugetlb { hugetlb_kib * 1024 } else { 0 },
    )
}
