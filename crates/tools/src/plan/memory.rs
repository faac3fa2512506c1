//! Keeps the planner within the memory that it may have, so that it refuses work before the kernel ends it.
//!
//! Tables that grow in one step ask first, with [`take`]. Those that fill little by little are watched, with [`poll`].

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use h2c_io::units::Size;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

/// For buffers and output, and for what is taken between two polls.
const MARGIN_BYTES: u64 = 16 << 20;
/// The limits are read again each time the process has grown or shrunk by this many pages.
const POLL_PAGES: u64 = 256;

/// The address space and the resident memory of every live [`Promise`].
static PROMISED_BYTES: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

#[derive(Debug)]
pub struct TooLarge(pub(super) String);

impl std::fmt::Display for TooLarge {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "this is too large for memory: {}. Take fewer requests with --count, or smaller sizes; \
             `h2c plan curve` and `h2c plan model` work at any size",
            self.0
        )
    }
}

impl std::error::Error for TooLarge {}

#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    pub address_bytes: u64,
    /// The part that is written to at once.
    pub resident_bytes: u64,
}

impl Need {
    pub fn resident(bytes: u64) -> Self {
        Self { address_bytes: bytes, resident_bytes: bytes }
    }

    pub fn address(bytes: u64) -> Self {
        Self { address_bytes: bytes, resident_bytes: 0 }
    }
}

#[derive(Debug, PartialEq)]
struct Limit {
    name: &'static str,
    total_bytes: u64,
    free_bytes: u64,
    is_of_addresses: bool,
}

impl Limit {
    fn new(name: &'static str, total_bytes: u64, used_bytes: u64, is_of_addresses: bool) -> Self {
        Self { name, total_bytes, free_bytes: total_bytes.saturating_sub(used_bytes), is_of_addresses }
    }

    fn usable_bytes(&self) -> u64 {
        self.free_bytes.saturating_sub(MARGIN_BYTES + self.total_bytes / 64)
    }
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

/// The number after the word that starts a line.
fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next() == Some(key)).then(|| words.next()?.parse().ok()).flatten()
    })
}

/// Those of each control group that `membership` names and of all above it, in either version of the interface.
fn group_limits(root: &Path, membership: &str, own_bytes: u64) -> Vec<Limit> {
    let mut limits = Vec::new();
    for line in membership.lines() {
        let (mount, [limit, usage, prefix], group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", ["memory.max", "memory.current", ""], group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("memory", ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_"], group)
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let folder = root.join(mount).join(group);
            let number = |file: &str| read(folder.join(file)).trim().parse::<u64>().ok();
            let Some(total) = number(limit).filter(|&bytes| bytes < 1 << 60) else { continue };
            // The kernel gives up cached files before it ends a process.
            let stat = read(folder.join("memory.stat"));
            let files = ["active_file", "inactive_file"].map(|key| field(&stat, &format!("{prefix}{key}")));
            let used = number(usage).unwrap_or(0).saturating_sub(files.into_iter().flatten().sum());
            limits.push(Limit::new("the control group's limit", total, used.max(own_bytes), false));
        }
    }
    limits
}

fn limits() -> Vec<Limit> {
    let (status, machine) = (read("/proc/self/status"), read("/proc/meminfo"));
    let own = |key| 1024 * field(&status, key).unwrap_or(0);
    let mut limits = group_limits(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup"), own("RssAnon:"));
    if let Some((total, free)) = field(&machine, "MemTotal:").zip(field(&machine, "MemAvailable:")) {
        limits.push(Limit::new(
            "this machine's memory",
            1024 * total,
            1024 * total.saturating_sub(free),
            false,
        ));
    }
    for (name, resource, key) in
        [("`ulimit -v`", Resource::RLIMIT_AS, "VmSize:"), ("`ulimit -d`", Resource::RLIMIT_DATA, "VmData:")]
    {
        if let Some((total, _)) = getrlimit(resource).ok().filter(|limit| limit.0 != RLIM_INFINITY) {
            limits.push(Limit::new(name, total, own(key), true));
        }
    }
    if read("/proc/sys/vm/overcommit_memory").trim() == "2"
        && let Some((total, used)) = field(&machine, "CommitLimit:").zip(field(&machine, "Committed_AS:"))
    {
        limits.push(Limit::new("the kernel's commit limit", 1024 * total, 1024 * used, true));
    }
    for limit in &mut limits {
        let promised = PROMISED_BYTES[usize::from(!limit.is_of_addresses)].load(Relaxed);
        limit.free_bytes = limit.free_bytes.saturating_sub(promised);
    }
    limits
}

/// How much more can be taken under every limit.
pub fn free_bytes() -> u64 {
    limits().iter().map(Limit::usable_bytes).min().unwrap_or(u64::MAX)
}

fn check(need: Need) -> Result<()> {
    for limit in limits() {
        let bytes = if limit.is_of_addresses { need.address_bytes } else { need.resident_bytes };
        if bytes >= limit.usable_bytes() {
            let (name, total, left) = (limit.name, Size(limit.total_bytes), Size(limit.usable_bytes()));
            let cause = match bytes {
                0 => format!("{name} of {total:#} is used up"),
                _ => format!("it needs {:#} more, and {name} of {total:#} leaves {left:#}", Size(bytes)),
            };
            return Err(TooLarge(cause).into());
        }
    }
    Ok(())
}

/// Runs `allocate` if there is room, and lets no other thread count on the same room meanwhile.
pub fn take<T>(need: Need, allocate: impl FnOnce() -> Result<T>) -> Result<T> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    check(need)?;
    allocate()
}

/// Room that is kept free, while this lives, for something that will take it without asking.
pub struct Promise([u64; 2]);

pub fn promise(need: Need) -> Result<Promise> {
    let bytes = [need.address_bytes, need.resident_bytes];
    take(need, || {
        for (promised, bytes) in PROMISED_BYTES.iter().zip(bytes) {
            promised.fetch_add(bytes, Relaxed);
        }
        Ok(Promise(bytes))
    })
}

impl Drop for Promise {
    fn drop(&mut self) {
        for (promised, bytes) in PROMISED_BYTES.iter().zip(self.0) {
            promised.fetch_sub(bytes, Relaxed);
        }
    }
}

/// Fails if memory has nearly run out. It takes some microseconds, so call it every few megabytes of growth.
pub fn poll() -> Result<()> {
    static CHECKED_PAGES: AtomicU64 = AtomicU64::new(0);
    let statm = read("/proc/self/statm");
    let pages = statm.split(' ').take(2).filter_map(|pages| pages.parse::<u64>().ok()).sum::<u64>();
    if pages.abs_diff(CHECKED_PAGES.load(Relaxed)) >= POLL_PAGES {
        check(Need::default())?;
        CHECKED_PAGES.store(pages, Relaxed);
    }
    Ok(())
}

fn refused(bytes: u64) -> anyhow::Error {
    TooLarge(format!("the kernel refused {:#}", Size(bytes))).into()
}

/// Makes room for `more` items. Their pages are taken as they are written, so the caller must still [`poll`].
#[inline]
pub fn reserve<T>(items: &mut Vec<T>, more: usize) -> Result<()> {
    if items.capacity() - items.len() >= more {
        return Ok(());
    }
    let more = more.max(items.len() / 2);
    let bytes = (more * size_of::<T>()) as u64;
    take(Need::address(bytes), || items.try_reserve_exact(more).map_err(|_| refused(bytes)))
}

pub fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>> {
    let (mut items, bytes) = (Vec::new(), (len * size_of::<T>()) as u64);
    take(Need::resident(bytes), || {
        items.try_reserve_exact(len).map_err(|_| refused(bytes))?;
        items.resize(len, value);
        Ok(items)
    })
}

/// Far quicker than the standard hasher, whose defence against chosen keys a user's own trace does not need.
#[derive(Default)]
pub struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.write_u64(byte.into());
        }
    }

    #[inline]
    fn write_u64(&mut self, key: u64) {
        let product = u128::from(self.0 ^ key) * 0x9e37_79b9_7f4a_7c15;
        self.0 = (product >> 64) as u64 ^ product as u64;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

pub type KeyMap<V> = HashMap<u64, V, BuildHasherDefault<KeyHasher>>;

/// Makes room for `more` keys.
#[inline]
pub fn reserve_keys<V>(map: &mut KeyMap<V>, more: usize) -> Result<()> {
    if map.capacity() - map.len() >= more {
        return Ok(());
    }
    // A table is at most seven eighths full, has a byte beside each entry, and at least doubles when it grows.
    let buckets = ((map.len() + more) * 8 / 7 + 1).next_power_of_two();
    let buckets = if map.len() + more > buckets / 16 * 9 { 2 * buckets } else { buckets };
    let bytes = (buckets * (size_of::<(u64, V)>() + 1)) as u64;
    take(Need::resident(bytes), || map.try_reserve(more).map_err(|_| refused(bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_control_group_above_counts_and_cached_files_do_not() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "900\n"),
            ("a/memory.stat", "anon 400\nactive_file 200\ninactive_file 300\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/c/memory.limit_in_bytes", "500\n"),
            ("memory/c/memory.usage_in_bytes", "300\n"),
            ("memory/c/memory.stat", "inactive_file 1\ntotal_inactive_file 100\n"),
        ] {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let free = |membership, own_bytes| -> Vec<u64> {
            group_limits(root.path(), membership, own_bytes).iter().map(|limit| limit.free_bytes).collect()
        };
        assert_eq!(free("0::/a/b\n", 0), [600]);
        assert_eq!(free("5:cpu:/a\n4:memory:/c/hidden\n0::/\n", 0), [300]);
        assert_eq!(free("4:memory:/c\n", 450), [50]);
    }

    #[test]
    fn what_no_machine_has_is_refused() {
        assert!(filled(1 << 55, 0u8).unwrap_err().is::<TooLarge>());
        assert!(reserve(&mut vec![0u8], 1 << 60).unwrap_err().is::<TooLarge>());
        assert!(reserve_keys(&mut KeyMap::<u8>::default(), 1 << 50).unwrap_err().is::<TooLarge>());
    }
}
