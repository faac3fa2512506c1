//! The kernel's network interfaces, as they are now.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;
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

/// One of the kernel's IP addresses.
#[derive(Clone, Debug)]
pub struct Address {
    /// Its interface's name, or a label such as `eth0:1`.
    pub label: String,
    pub ip: IpAddr,
    pub netmask: Option<IpAddr>,
}

/// The kernel lists one of these for each interface, and one for each address.
struct Entry {
    label: String,
    flags: InterfaceFlags,
    mac: Option<Mac>,
    ip: Option<IpAddr>,
    netmask: Option<IpAddr>,
}

fn entries() -> io::Result<impl Iterator<Item = Entry>> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    let mac = |address: SockaddrStorage| {
        address.as_link_addr().filter(|link| link.hatype() == libc::ARPHRD_ETHER)?.addr().map(Mac)
    };
    Ok(nix::ifaddrs::getifaddrs()?.map(move |entry| Entry {
        label: entry.interface_name,
        flags: entry.flags,
        mac: entry.address.and_then(mac),
        ip: entry.address.and_then(ip),
        netmask: entry.netmask.and_then(ip),
    }))
}

/// Those of every interface, or none if the kernel will not say.
pub fn addresses() -> Vec<Address> {
    let address = |Entry { label, ip, netmask, .. }| Some(Address { label, ip: ip?, netmask });
    entries().into_iter().flatten().filter_map(address).collect()
}

/// By name.
pub fn all() -> io::Result<BTreeMap<String, Interface>> {
    let (entries, probe) = (entries()?, Socket::new(Domain::UNIX, Type::DGRAM, None)?);
    let mut found = BTreeMap::<String, Interface>::new();
    for entry in entries {
        // An address may have a label, as in eth0:1.
        let name = entry.label.split(':').next().unwrap_or_default();
        let interface = found.entry(name.into()).or_insert_with(|| Interface {
            name: name.into(),
            index: nix::net::if_::if_nametoindex(name).unwrap_or(0),
            mtu: mtu_of(name, &probe).unwrap_or(1500),
            is_up: entry.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING),
            has_multicast: entry.flags.contains(InterfaceFlags::IFF_MULTICAST)
                && !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK),
            ..Interface::default()
        });
        interface.mac = entry.mac.or(interface.mac);
        interface.addresses.extend(entry.ip);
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
