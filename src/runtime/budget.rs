//! The memory that a configuration takes.

use super::roles::TRANSIT_POOL_BYTES;
use crate::config::{Config, DpdkPort};
use crate::store::StoreConfig;

#[derive(Debug, serde::Serialize)]
pub struct Item {
    pub purpose: &'static str,
    pub bytes: u64,
    /// Otherwise this is the most, and it is taken as it is used.
    pub is_taken_at_start: bool,
}

/// The workers' pools, which go on hugetlb pages if there are enough.
pub fn pool_bytes(config: &Config) -> u64 {
    config.cache.dram.0
        + u64::from(config.threads.workers) * StoreConfig::pool_bytes(0, !config.ssd.drives.is_empty()) as u64
}

/// What DPDK takes for some of the ports. For cards it must be hugetlb pages.
pub fn dpdk_bytes(config: &Config, is_counted: impl Fn(&DpdkPort) -> bool) -> u64 {
    let ports = config.dpdk.ports.iter().filter(|port| is_counted(port));
    ports
        .map(|port| {
            port.memory_bytes(<[u16; 2]>::from(config.threads.users_of(port)).iter().sum::<u16>().into())
        })
        .sum()
}

/// `ssd_bytes` is the size of all drives together. The indices are for chunks of 4 KiB.
pub fn memory(config: &Config, ssd_bytes: u64) -> Vec<Item> {
    let (limits, dram, chunks) =
        (&config.limits, config.cache.dram.0, u64::from(config.cache.segment_chunks));
    let receivers = if config.threads.is_inline() { 0 } else { config.threads.readers() };
    let items = [
        ("DRAM cache", dram, true),
        ("packets passing through the workers", pool_bytes(config) - dram, true),
        ("DPDK's buffers", dpdk_bytes(config, |_| true), true),
        ("DRAM index, for 4 KiB chunks", dram / 4096 / chunks * (44 + 9 * chunks), false),
        ("SSD index, for 4 KiB chunks", ssd_bytes / 4096 / chunks * 29, false),
        (
            "the admission policy's names",
            (config.cache.names(ssd_bytes).iter().sum::<usize>() * config.cache.admission.bytes_per_name())
                as u64,
            false,
        ),
        (
            "packets passing through the receive roles",
            u64::from(receivers) * TRANSIT_POOL_BYTES as u64,
            false,
        ),
        ("send queues and reassembly", limits.send_queues.0 + limits.reassembly.0, false),
    ];
    let tables =
        limits.tables().map(|(setting, entries, bytes_each)| (setting, (entries * bytes_each) as u64, false));
    let items = items.into_iter().chain(tables).filter(|item| item.1 > 0);
    items.map(|(purpose, bytes, is_taken_at_start)| Item { purpose, bytes, is_taken_at_start }).collect()
}
