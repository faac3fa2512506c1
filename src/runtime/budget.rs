//! The memory that a configuration takes.

use h2c_core::admission::Policy;
use h2c_core::rib::{NAME_COPIES, STRATEGY_BYTES, route_name_bytes};
use h2c_core::routes::MAX_STRATEGY_CHOICES;
use h2c_core::store::layout::LayoutKind;
use h2c_core::store::{FlashConfig, StoreConfig, log};
use h2c_io::face::card::DpdkPort;
use h2c_io::face::udp::batch::JOINING_BYTES;
use h2c_io::ssd::counts;
use h2c_io::ssd::engine::Engine;
use h2c_io::ssd::volume::bitmap_memory_bytes;

use super::captures;
use super::roles::TRANSIT_POOL_BYTES;
use crate::config::Config;
use crate::mgmt::snapshot_bytes;

/// Code, and the control thread's own tables and queues.
const PROGRAM_BYTES: usize = 24 << 20;
/// A stack, rings, and tables that are rounded up to huge pages.
const THREAD_BYTES: usize = 8 << 20;
/// A stack, and rings.
const IO_THREAD_BYTES: usize = 2 << 20;
/// A stream's receive buffer, the first step of its send queue, and its entries in tables.
const FACE_BYTES: usize = 140 << 10;
/// Without its prefix.
const STRATEGY_CHOICE_BYTES: usize = 256;
/// What a dataset says of a route, besides its prefix.
const LISTED_ROUTE_BYTES: usize = 64;
/// The control thread's pool.
const REPLY_BYTES: usize = 64 << 20;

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

/// The blocks of all drives. Each is taken whole, and locked, when it is first used and registered with io_uring.
pub fn drive_buffer_bytes(config: &Config, layout: LayoutKind) -> usize {
    let (ssd, workers) = (&config.ssd, config.threads.workers as usize);
    let of_layout = match layout {
        LayoutKind::Log => workers * log::buffer_bytes(ssd.write_size.0 as usize),
        LayoutKind::Slots => 0,
    };
    ssd.drives.len()
        * (FlashConfig::buffer_bytes(ssd.queue_depth, workers, config.cache.segment_chunks) + of_layout)
}

/// Any drive may turn out to need blocking calls.
fn drive_thread_bytes(config: &Config) -> usize {
    let ssd = &config.ssd;
    let thread_bytes = |thread| IO_THREAD_BYTES + Engine::blocking_bytes(ssd.depth_of(thread));
    ssd.drives.len() * (0..ssd.threads_per_drive).map(thread_bytes).sum::<usize>()
}

/// What faces and management can be made to take.
fn for_peers(config: &Config) -> [(&'static str, u64, bool); 8] {
    let (limits, threads) = (&config.limits, &config.threads);
    let names = route_name_bytes(limits.routes);
    // The newest dataset is made before older ones are dropped.
    let largest_dataset = (names + limits.routes * LISTED_ROUTE_BYTES).max(STRATEGY_BYTES);
    let items = [
        (
            "the program and its threads",
            PROGRAM_BYTES + (threads.workers + threads.receivers) as usize * THREAD_BYTES,
        ),
        ("limits.faces", limits.faces * FACE_BYTES),
        // Loopback's two unless others are named, and one of each family for faces that we open.
        ("UDP sockets' receive slots", (config.listen.udp.as_ref().map_or(2, Vec::len) + 2) * JOINING_BYTES),
        ("limits.memif", if config.listen.memif.is_some() { limits.memif.0 as usize } else { 0 }),
        ("the routes' prefixes", NAME_COPIES * names),
        ("strategy choices", MAX_STRATEGY_CHOICES * STRATEGY_CHOICE_BYTES + STRATEGY_BYTES),
        ("management's datasets and replies", snapshot_bytes(limits.routes) + largest_dataset + REPLY_BYTES),
        ("captures", captures::MOST_BYTES),
    ];
    items.map(|(purpose, bytes)| (purpose, bytes as u64, false))
}

/// `ssd_bytes` is the size of all drives together. The indices are for chunks of 4 KiB.
pub fn memory(config: &Config, ssd_bytes: u64, layout: LayoutKind) -> Vec<Item> {
    let (limits, dram, chunks) =
        (&config.limits, config.cache.dram.0, u64::from(config.cache.segment_chunks));
    let receivers = if config.threads.is_inline() { 0 } else { config.threads.readers() };
    let drives = config.ssd.drives.len();
    let has_log = drives > 0 && layout == LayoutKind::Log;
    let saves_counts = config.cache.admission == Policy::Frequency;
    let draws_bytes = config.cache.on_path_rule().memory_bytes(config.cache.segment_chunks) as u64;
    let index_bytes = if has_log { log::INDEX_BYTES_PER_SEGMENT } else { 29 };
    let items = [
        ("DRAM cache", dram, config.cache.reserve),
        ("packets passing through the workers", pool_bytes(config) - dram, config.cache.reserve),
        ("cache.prefix_index", config.cache.prefix_index_size(ssd_bytes).bytes(), true),
        ("DPDK's buffers", dpdk_bytes(config, |_| true), true),
        ("DRAM index, for 4 KiB chunks", dram / 4096 / chunks * (44 + 9 * chunks), false),
        ("SSD index, for 4 KiB chunks", ssd_bytes / 4096 / chunks * index_bytes, false),
        ("saving hot content", if has_log { dram / 4096 / chunks * 6 } else { 0 }, false),
        ("the drives' bitmaps", bitmap_memory_bytes(ssd_bytes, drives), false),
        ("the drives' reads and writes in flight", drive_buffer_bytes(config, layout) as u64, false),
        ("the drives' threads", drive_thread_bytes(config) as u64, false),
        (
            "the admission policy's names",
            (config.cache.names(ssd_bytes).iter().sum::<usize>() * config.cache.admission.bytes_per_name())
                as u64,
            false,
        ),
        ("the draws of lcp", draws_bytes * u64::from(config.threads.workers), false),
        (
            "the policy's counts at a start or a stop",
            if saves_counts { counts::memory_bytes(ssd_bytes, drives) } else { 0 },
            false,
        ),
        (
            "packets passing through the receive roles",
            u64::from(receivers) * TRANSIT_POOL_BYTES as u64,
            false,
        ),
        ("send queues and reassembly", limits.send_queues.0 + limits.reassembly.0, false),
        ("limits.link_queues", u64::from(config.threads.readers()) * limits.link_queues.0 * 9 / 8, false),
    ];
    let tables =
        limits.tables().map(|(setting, entries, bytes_each)| (setting, (entries * bytes_each) as u64, false));
    let items = items.into_iter().chain(tables).chain(for_peers(config)).filter(|item| item.1 > 0);
    items.map(|(purpose, bytes, is_taken_at_start)| Item { purpose, bytes, is_taken_at_start }).collect()
}
