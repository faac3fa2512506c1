//! Refuses settings that cannot work, naming the setting and what would.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use h2c_core::admission::{MAX_NAMES, MAX_STAGES, Policy};
use h2c_core::fib::MAX_DEPTH;
use h2c_core::forward::MAX_BURST;
use h2c_core::store::StoreConfig;
use h2c_io::face::card::MAX_DIRECT_WORKERS;
use h2c_io::units::{Size, within};
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;
use h2c_wire::uri::Uri;
use h2c_wire::{ccnx, name};

use super::{Config, Layout, Limits};

const MIN_DRAM_PER_WORKER: u64 = 64 << 10;

pub fn check_admission_names(policy: Policy, names: &[usize]) -> Result<()> {
    const SETTING: &str = "cache.admission_names (--admission-names)";
    let most = match policy {
        Policy::Probation | Policy::Own(_) => 0,
        Policy::Frequency | Policy::History | Policy::SecondHit => 1,
        Policy::KLru => MAX_STAGES,
    };
    ensure!(
        names.len() <= most,
        "{SETTING} has {} number(s), but the policy {} takes {most} at most",
        names.len(),
        policy.name()
    );
    names.iter().try_for_each(|&count| within(SETTING, count, 1..=MAX_NAMES))
}

impl Config {
    /// The checks that hold whatever the machine is doing.
    pub fn check(&self) -> Result<()> {
        self.check_threads()?;
        self.check_cache()?;
        self.check_limits()?;
        self.cluster.check()?;
        self.check_faces()?;
        self.check_security()?;
        self.check_ports()
    }

    /// Whether the memory is free now.
    pub fn check_memory(&self) -> Result<()> {
        let (dram, workers, limits) = (self.cache.dram, u64::from(self.threads.workers), &self.limits);
        let overhead = workers * StoreConfig::pool_bytes(0, !self.ssd.drives.is_empty()) as u64;
        if let Some((ordinary, hugetlb)) = available_memory() {
            // A worker's pool is wholly on hugetlb pages, or not at all.
            let each = (dram.0.saturating_add(overhead) / workers).div_ceil(2 << 20).saturating_mul(2 << 20);
            let available = ordinary + if self.cache.huge_pages { hugetlb / each * each } else { 0 };
            ensure!(
                dram.0.saturating_add(overhead) <= available,
                "cache.dram (--dram) is {dram}, but with {workers} worker(s) this machine has room for {:#}",
                Size(available.saturating_sub(overhead))
            );
        }
        self.check_prefix_index(0)?;
        let names_bytes =
            (self.cache.admission_names.iter().sum::<usize>() * self.cache.admission.bytes_per_name()) as u64;
        ensure!(
            available_memory().is_none_or(|(bytes, _)| names_bytes <= bytes),
            "cache.admission_names (--admission-names) would take {:#}, which this machine does not have",
            Size(names_bytes)
        );
        // Address space for these is reserved at start, and the kernel refuses more than it could ever back.
        for ((setting, entries, bytes_each), (_, default, _)) in
            limits.tables().into_iter().zip(Limits::default().tables())
        {
            let most = available_memory()
                .map_or(usize::MAX, |(bytes, _)| (bytes as usize / bytes_each).max(default));
            ensure!(entries <= most, "{setting} is {entries}, but this machine has memory for {most}");
        }
        Ok(())
    }

    /// Whether the prefix index fits beside the DRAM cache, with drives of `ssd_bytes` in all.
    pub fn check_prefix_index(&self, ssd_bytes: u64) -> Result<()> {
        let Some((ordinary, hugetlb)) = available_memory() else { return Ok(()) };
        let hugetlb = if self.cache.huge_pages { hugetlb } else { 0 };
        let room = ordinary.saturating_sub(self.cache.dram.0.saturating_sub(hugetlb));
        let bytes = self.cache.prefix_index_size(ssd_bytes).bytes();
        ensure!(
            bytes <= room,
            "cache.prefix_index would take {:#}, but beside cache.dram (--dram) this machine has room for {:#}",
            Size(bytes),
            Size(room)
        );
        Ok(())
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
        if threads.layout == Layout::Direct {
            within(
                "with threads.layout = \"direct\", threads.workers (--workers)",
                threads.workers,
                1..=MAX_DIRECT_WORKERS,
            )?;
            ensure!(
                threads.receivers == 1,
                "threads.layout = \"direct\" has no receive threads, so leave threads.receivers out"
            );
        }
        Ok(())
    }

    fn check_cache(&self) -> Result<()> {
        let (dram, workers) = (self.cache.dram, u64::from(self.threads.workers));
        let least = Size(MIN_DRAM_PER_WORKER * workers);
        ensure!(
            dram >= least,
            "cache.dram (--dram) is {dram}, but {workers} worker(s) need at least {least}"
        );
        within("cache.segment_chunks", self.cache.segment_chunks, 1..=MAX_SEGMENT_CHUNKS)?;
        within("cache.r_min (--r-min)", self.cache.r_min, 1..=255)?;
        check_admission_names(self.cache.admission, &self.cache.admission_names)?;
        self.cache.check_on_path()?;
        if let Some(size) = self.cache.prefix_index.filter(|size| size.0 > 0) {
            within("cache.prefix_index, unless it is 0,", size, Size(64 << 10)..=Size(1 << 40))?;
        }
        within("ccnx.chunk_type", self.ccnx.chunk_type, 2..=u16::MAX)?;
        within("ssd.queue_depth", self.ssd.queue_depth, 1..=1024)?;
        within("ssd.spare_percent", self.ssd.spare_percent.unwrap_or(0), 0..=90)?;
        let write_bytes = self.ssd.write_size.0;
        ensure!(
            (64 << 10..=4 << 20).contains(&write_bytes) && write_bytes.is_multiple_of(4096),
            "ssd.write_size must be a multiple of 4KiB from 64KiB to 4MiB, not {}",
            self.ssd.write_size
        );
        self.ssd.check_io(self.threads.workers)?;
        let mut paths = HashSet::new();
        for path in self.ssd.drives.iter().map(|drive| &drive.path) {
            ensure!(
                paths.insert(path.canonicalize().unwrap_or(path.clone())),
                "ssd.drive (--ssd) {path:?} is given twice"
            );
        }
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
        within("limits.send_queues", limits.send_queues, limits.send_queue..=Size(1 << 40))?;
        within("limits.link_queues", limits.link_queues, Size(256 << 10)..=Size(16 << 30))?;
        within("limits.reassembly", limits.reassembly, Size(64 << 10)..=Size(256 << 20))?;
        within("limits.send_queue", limits.send_queue, Size(16 << 10)..=Size(1 << 30))
    }

    fn check_faces(&self) -> Result<()> {
        let prefixes = self
            .routes
            .iter()
            .map(|route| &route.prefix)
            .chain(self.strategies.iter().map(|choice| &choice.prefix))
            .chain(self.cluster.on_path_to.values().flatten());
        for prefix in prefixes.map(|prefix| &prefix.0.0) {
            ccnx::uri::check_chunks(prefix, self.ccnx.chunk_type)
                .with_context(|| format!("in the prefix {}", Uri(prefix)))?;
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
        for (at, port) in self.dpdk.ports.iter().enumerate() {
            ensure!(
                port.name().contains([':', '_']),
                "dpdk.port.device is {:?}, but must be a PCI address or a driver, such as net_af_xdp0,iface=eth1",
                port.device
            );
            ensure!(
                self.dpdk.ports[..at].iter().all(|other| other.name() != port.name()),
                "dpdk.port.device {:?} is given twice",
                port.name()
            );
            within(
                "dpdk.port.queues, which needs as many threads.receivers,",
                port.queues.into(),
                1..=self.threads.receivers,
            )?;
            port.check()?;
        }
        self.faces
            .iter()
            .filter_map(|face| face.mtu)
            .try_for_each(|mtu| within("face.mtu", mtu, 64..=65535))?;
        let count = self.next_hops().map(ToString::to_string).collect::<HashSet<_>>().len();
        ensure!(
            count <= self.limits.faces,
            "limits.faces is {}, but the faces and routes need {count}",
            self.limits.faces
        );
        Ok(())
    }
}

/// What the cache could take without swapping, within the control group's limit, and the free hugetlb pages.
fn available_memory() -> Option<(u64, u64)> {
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
    Some(((field("MemAvailable:")? * 1024).min(limit.unwrap_or(u64::MAX)), hugetlb_kib * 1024))
}
