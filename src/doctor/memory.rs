//! Free memory, huge pages and the limits on locked memory and open files.

use h2c_io::face::card::DpdkPort;
use h2c_io::units::Size;

use super::Checks;
use crate::runtime::budget::{dpdk_bytes, pool_bytes};
use crate::runtime::listen::descriptors;

const PAGE_BYTES: u64 = 2 << 20;
const PAGES: &str = "hugepages/hugepages-2048kB";
const CAP_IPC_LOCK: u32 = 14;

impl Checks<'_> {
    pub(super) fn memory(&mut self) {
        match self.config.check_memory() {
            Ok(()) => {
                self.ok("memory", format!("there is room for a DRAM cache of {}", self.config.cache.dram))
            }
            Err(error) => self.problem(
                "memory",
                error.to_string(),
                "lower it, unless a router that is running holds the memory",
            ),
        }
        let mut nodes: Vec<_> =
            self.config.dpdk.ports.iter().filter_map(|port| self.machine.node_of(port)).collect();
        self.huge_pages(nodes.first().copied(), self.config.cache.huge_pages);
        // The threads, and so the cache, belong beside the first card. Each other card needs pages of its own node.
        let first = nodes.first().copied();
        nodes.retain(|&node| Some(node) != first);
        nodes.dedup();
        for node in nodes {
            self.huge_pages(Some(node), false);
        }
        self.memlock();
    }

    /// The router raises its soft limit to the hard one, so only that matters.
    pub(super) fn open_files(&mut self) {
        let limits = self.machine.text("proc/self/limits").unwrap_or_default();
        let hard =
            limits.lines().find_map(|line| line.strip_prefix("Max open files")?.split_whitespace().nth(1));
        let Some(limit) = hard.and_then(|limit| limit.parse().ok()) else { return };
        match descriptors::shortage(self.config, limit) {
            Some(shortage) => self.advise("open files", shortage, descriptors::remedy(self.config)),
            None => self.ok("open files", format!("the limit of {limit} is enough for limits.faces")),
        }
    }

    fn huge_pages(&mut self, node: Option<u64>, with_cache: bool) {
        let (machine, config) = (self.machine, self.config);
        let for_cards = dpdk_bytes(config, |port| {
            port.is_pci() && machine.node_of(port).is_none_or(|ours| Some(ours) == node)
        });
        // Each worker's pool is rounded up to a page.
        let for_cache =
            if with_cache { pool_bytes(config) + u64::from(config.threads.workers) * PAGE_BYTES } else { 0 };
        let wanted = Size((for_cards + for_cache).next_multiple_of(64 << 20));
        let bytes = |place: &str, count: &str| {
            Size(machine.number(format!("{place}/{PAGES}/{count}")).unwrap_or(0) * PAGE_BYTES)
        };
        let place = node.map_or("sys/kernel/mm".into(), |node| format!("sys/devices/system/node/node{node}"));
        let (reserved, free) = (bytes(&place, "nr_hugepages"), bytes(&place, "free_hugepages"));
        let (whose, flag) = node
            .map(|node| (format!(" on the card's NUMA node, {node}"), format!(" --node {node}")))
            .unwrap_or_default();
        let reserve = format!("{} {wanted}{flag}", machine.script("hugepages/reserve"));
        let state = format!("{reserved:#} of 2MiB pages are reserved{whose}");
        let is_transparent = machine
            .text("sys/kernel/mm/transparent_hugepage/enabled")
            .is_some_and(|modes| !modes.contains("[never]"));
        if reserved.0 < for_cards {
            self.problem(
                "huge pages",
                format!("{state}; DPDK needs {:#}, and {wanted} with the cache", Size(for_cards)),
                reserve,
            );
        } else if wanted.0 == 0 {
            self.ok("huge pages", "none are wanted");
        } else if reserved.0 >= for_cards + for_cache {
            self.ok("huge pages", format!("{state}, and {free:#} are free; the router takes up to {wanted}"));
        } else if is_transparent {
            self.advise(
                "huge pages",
                format!("{state}, so the cache will use transparent ones, which the kernel may not find"),
                reserve,
            );
        } else {
            self.advise(
                "huge pages",
                format!("{state} and transparent ones are off, so the cache will use small pages"),
                reserve,
            );
        }
    }

    /// A card reads the cache directly, and AF_XDP's buffers are pinned too.
    fn memlock(&mut self) {
        let (config, ports) = (self.config, &self.config.dpdk.ports);
        let for_cards = if ports.iter().any(|port| port.is_pci()) {
            pool_bytes(config) + dpdk_bytes(config, DpdkPort::is_pci)
        } else {
            0
        };
        let for_xdp = if ports.iter().any(|port| port.name().starts_with("net_af_xdp")) {
            dpdk_bytes(config, |port| !port.is_pci())
        } else {
            0
        };
        let limit =
            self.machine.field("proc/self/limits", "Max locked memory").and_then(|limit| limit.parse().ok());
        match (Size(for_cards + for_xdp), limit.filter(|_| !self.machine.has_capability(CAP_IPC_LOCK))) {
            (Size(0), _) => self.ok("memlock", "nothing needs locked memory"),
            (wanted, Some(limit)) if limit < wanted.0 => self.advise(
                "memlock",
                format!("this shell may lock {:#}, and DPDK needs {wanted:#}", Size(limit)),
                "start it with h2c.service, which has no limit, or after `ulimit -l unlimited`",
            ),
            (wanted, _) => self.ok("memlock", format!("the {wanted:#} that DPDK needs can be locked")),
        }
    }
}
