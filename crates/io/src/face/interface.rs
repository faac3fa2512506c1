//! The kernel's network interfaces, as they are now.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::net::if_::InterfaceFlags;
use socket2::{Domain, Socket, Type};

use super::address::Mac;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    /// An interface that is made anew gets another.
    pub index: u32,
    /// Absent unless it is Ethernet.
    pub mac: Option<Mac>,
    pub mtu: usize,
    /// It is enabled, and has a carrier.
    pub is_up: bool,
    /// Never set for loopback.
    pub has_multicast: bool,
    pub addresses: Vec<IpAddr>,
}

/// By name.
pub fn all() -> io::Result<BTreeMap<String, Interface>> {
    let (entries, probe) = (nix::ifaddrs::getifaddrs()?, Socket::new(Domain::UNIX, Type::DGRAM, None)?);
    let mut found = BTreeMap::<String, Interface>::new();
    for entry in entries {
        // An address may have a label, as in eth0:1.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let interface = found.entry(name.into()).or_insert_with(|| Interface {
            name: name.into(),
            index: nix::net::if_::if_nametoindex(name).unwrap_or(0),
            mtu: mtu_of(name, &probe).unwrap_or(1500),
            is_up: entry.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING),
            has_multicast: entry.flags.contains(InterfaceFlags::IFF_MULTICAST)
                && !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK),
            ..Interface::default()
        });
        let Some(address) = entry.address else { continue };
        if let Some(link) = address.as_link_addr().filter(|link| link.hatype() == libc::ARPHRD_ETHER) {
            interface.mac = link.addr().map(Mac);
        }
        interface.addresses.extend(address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip())));
        interface.addresses.extend(address.as_sockaddr_in6().map(|v6| IpAddr::from(v6.ip())));
    }
    found.retain(|_, interface| interface.index != 0);
    Ok(found)
}

/// `/sys` may belong to another network namespace, so this asks a socket.
#[allow(unsafe_code)]
fn mtu_of(name: &str, socket: &Socket) -> Option<usize> {
    // SAFETY: this is a C structure, for which zeroes are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the call reads the name, and fills in the field that is then read.
    unsafe {
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request) == 0)
            .then_some(request.ifr_ifru.ifru_mtu as usize)
    }
}
