//! The files under `/proc`, `/sys` and `/dev` that describe a machine.

use std::path::{Path, PathBuf};

use h2c_io::face::card::DpdkPort;

/// Where the package puts `hugepages/` and `scripts/`.
const SHARE: &str = "usr/share/h2c";

pub struct Machine {
    pub root: PathBuf,
}

/// Reads the kernel's way of writing a set, such as `0-3,8`.
pub fn numbers(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    list.split(',').filter_map(range).flatten().collect()
}

impl Machine {
    pub fn this() -> Self {
        Self { root: "/".into() }
    }

    pub fn text(&self, path: impl AsRef<Path>) -> Option<String> {
        std::fs::read_to_string(self.root.join(path)).ok().map(|text| text.trim().into())
    }

    pub fn number(&self, path: impl AsRef<Path>) -> Option<u64> {
        self.text(path)?.parse().ok()
    }

    /// The first word after `key`, on the line that starts with it.
    pub fn field(&self, path: &str, key: &str) -> Option<String> {
        self.text(path)?
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next())
            .map(Into::into)
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.root.join(path).exists()
    }

    /// The last part of where a link leads.
    pub fn link(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(self.root.join(path).read_link().ok()?.file_name()?.to_string_lossy().into())
    }

    pub fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = self.root.join(path).read_dir().into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    pub fn has_capability(&self, number: u32) -> bool {
        let held =
            self.field("proc/self/status", "CapEff:").and_then(|bits| u64::from_str_radix(&bits, 16).ok());
        held.is_some_and(|bits| bits >> number & 1 == 1)
    }

    pub fn cores_of(&self, node: u64) -> Vec<usize> {
        numbers(&self.text(format!("sys/devices/system/node/node{node}/cpulist")).unwrap_or_default())
    }

    /// Empty on a machine with only one.
    pub fn nodes(&self) -> Vec<u64> {
        let nodes = numbers(&self.text("sys/devices/system/node/online").unwrap_or_default());
        nodes.iter().filter(|_| nodes.len() > 1).map(|&node| node as u64).collect()
    }

    pub fn node_of(&self, port: &DpdkPort) -> Option<u64> {
        let device = match port.argument("iface") {
            Some(interface) => format!("sys/class/net/{interface}/device"),
            None => format!("sys/bus/pci/devices/{}", port.name()),
        };
        self.number(device + "/numa_node").filter(|_| !self.nodes().is_empty())
    }

    /// How to run one of the set-up scripts: from the package, or else from the source.
    pub fn script(&self, path: &str) -> String {
        if self.has(SHARE) { format!("sudo /{SHARE}/{path}") } else { format!("sudo {path}") }
    }
}
