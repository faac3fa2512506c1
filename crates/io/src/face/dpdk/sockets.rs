//! The kernel sockets behind `net_af_xdp` and `net_af_packet`. The drivers neither wait on them nor report all that
//! the kernel drops, and give no way to reach them.

use std::collections::BTreeSet;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};

use super::sys::Stats;

/// `N` is the length of the structure, in words of type `T`.
fn option<T: Copy + Default, const N: usize>(fd: RawFd, level: i32, name: i32) -> Option<[T; N]> {
    let (mut value, mut len) = ([T::default(); N], size_of::<[T; N]>() as u32);
    // SAFETY: the kernel writes no more than `len` bytes, and `T` is always an integer.
    (unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &raw mut len) } == 0)
        .then_some(value)
}

fn domain(fd: RawFd) -> Option<i32> {
    option(fd, libc::SOL_SOCKET, libc::SO_DOMAIN).map(|[domain]| domain)
}

fn all() -> impl Iterator<Item = RawFd> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// Only DPDK opens these, and only under the control lock.
pub fn xdp() -> BTreeSet<RawFd> {
    all().filter(|&fd| domain(fd) == Some(libc::AF_XDP)).collect()
}

/// Those with a ring, which none of our own has.
pub fn packet(interface: u32) -> BTreeSet<RawFd> {
    let is_bound = |fd| {
        // SAFETY: zeroes are a valid address, and the kernel writes no more than `len` bytes of it.
        unsafe {
            let (mut address, mut len) =
                (std::mem::zeroed::<libc::sockaddr_ll>(), size_of::<libc::sockaddr_ll>() as u32);
            libc::getsockname(fd, (&raw mut address).cast(), &raw mut len) == 0
                && address.sll_ifindex as u32 == interface
        }
    };
    let has_ring = |fd| {
        option(fd, libc::SOL_PACKET, libc::PACKET_VERSION).is_some_and(|[version]: [i32; 1]| version > 0)
    };
    all().filter(|&fd| domain(fd) == Some(libc::AF_PACKET) && has_ring(fd) && is_bound(fd)).collect()
}

/// Copies of a started port's sockets. Drop them before it closes.
#[derive(Default)]
pub struct Sockets {
    pub fds: Vec<OwnedFd>,
    /// A packet socket forgets its count as it gives it.
    dropped: u64,
}

impl Sockets {
    /// Call with the control lock, which keeps them open.
    pub fn of(fds: impl Iterator<Item = RawFd>) -> Self {
        // SAFETY: as above.
        let copy = |fd| unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned().ok();
        Self { fds: fds.map(copy).collect::<Option<_>>().unwrap_or_default(), dropped: 0 }
    }

    pub fn add_losses(&mut self, stats: &mut Stats) {
        for fd in self.fds.iter().map(std::os::fd::AsRawFd::as_raw_fd) {
            if domain(fd) == Some(libc::AF_PACKET) {
                let [_, dropped]: [u32; 2] =
                    option(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default();
                self.dropped += u64::from(dropped);
            } else if let Some([_, bad_in, bad_out, ring_full, _, _]) =
                option::<u64, 6>(fd, libc::SOL_XDP, libc::XDP_STATISTICS)
            {
                // The driver has counted the first.
                stats.rx_missed += ring_full;
                stats.rx_errors += bad_in;
                stats.tx_errors += bad_out;
            }
        }
        stats.rx_missed += self.dropped;
    }
}
