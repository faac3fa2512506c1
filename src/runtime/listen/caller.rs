//! Who is at the other end of a connection, as the kernel tells it.

use std::io;
use std::os::fd::AsRawFd;

use h2c_core::faces::origin::Origin;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Gid, Uid};
use socket2::Socket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Over TCP, which does not tell the user, even on loopback.
    Host(Origin),
    Process {
        pid: i32,
        /// It is root, the router's user, or in `listen.unix_group`.
        is_operator: bool,
    },
}

impl Caller {
    /// The process that connected `socket`, with the identity that it had then.
    pub fn of_local(socket: &Socket, group: Option<Gid>) -> io::Result<Self> {
        let peer = getsockopt(socket, sockopt::PeerCredentials)?;
        let user = Uid::from_raw(peer.uid());
        let is_in =
            |group: Gid| peer.gid() == group.as_raw() || other_groups(socket).contains(&group.as_raw());
        let is_operator = user.is_root() || user == Uid::effective() || group.is_some_and(is_in);
        Ok(Self::Process { pid: peer.pid(), is_operator })
    }

    pub fn is_operator(self) -> bool {
        matches!(self, Self::Process { is_operator: true, .. })
    }
}

/// The peer's supplementary groups, or none if the kernel will not tell.
fn other_groups(socket: &Socket) -> Vec<libc::gid_t> {
    let mut groups = Vec::<libc::gid_t>::new();
    // The first call fails, unless there are none, and gives the size.
    for _ in 0..2 {
        let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
        let (fd, start) = (socket.as_raw_fd(), groups.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `bytes` bytes, which `groups` has.
        let result =
            unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, start, &raw mut bytes) };
        groups.resize(bytes as usize / size_of::<libc::gid_t>(), libc::gid_t::MAX);
        if result == 0 {
            return groups;
        }
    }
    Vec::new()
}
