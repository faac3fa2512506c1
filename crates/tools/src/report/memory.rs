//! The kernel's account of a process's memory.

use anyhow::{Context, Result};

pub struct Memory {
    /// Resident now, hugetlb pages included.
    pub resident_bytes: u64,
    /// The most that has been resident. The kernel leaves hugetlb pages out of this.
    pub peak_bytes: Option<u64>,
}

impl Memory {
    pub fn of(pid: u32) -> Result<Self> {
        Self::read(&format!("/proc/{pid}/status"))
    }

    pub fn of_this_process() -> Result<Self> {
        Self::read("/proc/self/status")
    }

    fn read(path: &str) -> Result<Self> {
        let status = std::fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
        let bytes = |key: &str| {
            let kib = status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
            Some(1024 * kib?.parse::<u64>().ok()?)
        };
        let resident = bytes("VmRSS:").with_context(|| format!("{path} gives no resident memory"))?;
        Ok(Self {
            resident_bytes: resident + bytes("HugetlbPages:").unwrap_or(0),
            peak_bytes: bytes("VmHWM:"),
        })
    }
}
