//! The calls for packet sockets that no safe crate has.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::face::address::Mac;

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// A socket for whole frames of one type on one interface.
pub fn open(interface: u32, ether_type: [u8; 2]) -> io::Result<Socket> {
    // With no protocol it hears nothing until it is bound.
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: u16::from_ne_bytes(ether_type),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the address is live, and has the size given.
    check(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    })?;
    Ok(socket)
}

/// Has the interface pass up the group's frames for as long as the socket is open.
pub fn join(socket: &Socket, interface: u32, Mac([a, b, c, d, e, f]): Mac) -> io::Result<()> {
    let request = libc::packet_mreq {
        mr_ifindex: interface as i32,
        mr_type: libc::PACKET_MR_MULTICAST as u16,
        mr_alen: 6,
        mr_address: [a, b, c, d, e, f, 0, 0],
    };
    let (level, name, len) = (libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, size_of_val(&request) as u32);
    // SAFETY: the request is live, and has the size given.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const request).cast(), len) })
}
