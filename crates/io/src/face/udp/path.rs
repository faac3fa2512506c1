//! What the kernel's addresses and routes say about the way to a peer. Nothing here sends a packet.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use ipnet::IpNet;

use crate::face::interface;

pub struct Path {
    /// With port 0.
    pub source: SocketAddr,
    /// The largest datagram that goes whole.
    pub mtu: usize,
}

/// The address of no host in particular, in the family of `like`.
pub fn any_address(like: SocketAddr) -> SocketAddr {
    if like.is_ipv4() { ([0u8; 4], 0).into() } else { ([0u16; 8], 0).into() }
}

pub fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port);
    address
}

/// The largest datagram to `remote` on a path with this MTU, or on one whose MTU is unknown.
pub fn datagram_bytes(remote: SocketAddr, mtu: Option<usize>) -> usize {
    let (headers, fallback) = if remote.is_ipv4() { (28, 1500) } else { (48, 1280) };
    mtu.unwrap_or(fallback).saturating_sub(headers)
}

/// From `source`, or from the address that the kernel would choose. Fails if there is no route.
pub fn find(source: Option<SocketAddr>, remote: SocketAddr) -> io::Result<Path> {
    let probe = UdpSocket::bind(source.map_or(any_address(remote), |source| with_port(source, 0)))?;
    probe.connect(remote)?;
    let mtu = datagram_bytes(remote, super::batch::path_mtu(probe.as_fd(), remote));
    Ok(Path { source: with_port(probe.local_addr()?, 0), mtu })
}

pub fn is_own(address: SocketAddr) -> bool {
    UdpSocket::bind(with_port(address, 0)).is_ok()
}

/// This host's addresses, each with its prefix length.
pub fn own_networks() -> Vec<IpNet> {
    interface::addresses().iter().filter_map(|own| IpNet::with_netmask(own.ip, own.netmask?).ok()).collect()
}
