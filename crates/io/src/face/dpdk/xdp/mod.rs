//! The XDP filter of an AF_XDP port, which takes NDN and CCNx and leaves all else to the kernel.

mod object;
mod program;

use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use nix::sys::memfd::{MFdFlags, memfd_create};
use socket2::{SockFilter, Socket};

use super::sys;
use crate::face::card::DpdkPort;
use crate::face::interface;
use crate::face::net::ARP;

/// Each of these gives the driver a program of the operator's, or shares the interface with other sockets.
const OWN_ARRANGEMENTS: [&str; 4] = ["xdp_prog", "start_queue", "use_cni", "use_pinned_map"];

pub struct Filter {
    /// The driver loads it by its path.
    program: File,
    /// While a router holds this name, the program on the interface is not one that a crash has left.
    _claim: UnixDatagram,
    /// Those of the port's addresses that the kernel has too.
    shared: Vec<IpAddr>,
}

/// Copies of the ARP and ICMP frames that go to the kernel, from which the port learns its neighbours.
pub struct Overheard {
    socket: Socket,
    shared: Vec<IpAddr>,
}

impl Filter {
    /// `None` if the port is to take every frame. `ports` are all of the router's.
    pub fn new(port: &DpdkPort, ports: &[DpdkPort]) -> Result<Option<Self>> {
        let name = port.argument("iface").filter(|_| port.is_xdp() && port.xdp_filter);
        // The driver reports a missing interface.
        let Some((name, Ok(index))) = name.map(|name| (name, if_nametoindex(name))) else { return Ok(None) };
        let is_arranged = |other: &DpdkPort| {
            other.argument("iface") == Some(name)
                && OWN_ARRANGEMENTS.iter().any(|key| other.argument(key).is_some())
        };
        let claim = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("h2c-xdp-{name}"))?).ok();
        let label = CString::new(program::NAME)?;
        // SAFETY: the name is terminated.
        let is_clear = || unsafe { sys::h2c_xdp_clear(index as i32, label.as_ptr()) };
        let Some(claim) = claim.filter(|_| is_clear() && !ports.iter().any(is_arranged)) else {
            tracing::warn!(
                "{name:?} has another XDP program or socket, so DPDK port {:?} has no filter, and may take the kernel's traffic",
                port.name()
            );
            return Ok(None);
        };
        let of_kernel = interface::addresses();
        let kernel_has = |ip: &IpAddr| of_kernel.iter().any(|address| address.ip == *ip);
        let shared: Vec<_> = port.addresses.iter().map(|own| own.addr()).filter(kernel_has).collect();
        let mut program = File::from(memfd_create(program::NAME, MFdFlags::MFD_CLOEXEC)?);
        program.write_all(&object::wrap(&program::build(port, &shared))?)?;
        Ok(Some(Self { program, _claim: claim, shared }))
    }

    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.program.as_raw_fd())
    }

    pub fn overhear(&self, port: &DpdkPort) -> Result<Overheard> {
        use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
        let step = |code: u32, value: u32| SockFilter::new(code as u16, 0, 0, value);
        let test = |value: u32, yes: u8, no: u8| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, yes, no, value);
        let filter = [
            // The kernel has taken any tag off by now. With none, this reads zero.
            step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG) as u32),
            step(BPF_ALU | BPF_AND, 0xfff),
            test(port.vlan.unwrap_or(0).into(), 0, 9),
            step(BPF_LD | BPF_H | BPF_ABS, 12),
            test(u16::from_be_bytes(ARP).into(), 6, 0),
            test(libc::ETH_P_IP as u32, 0, 2),
            step(BPF_LD | BPF_B | BPF_ABS, 23),
            test(libc::IPPROTO_ICMP as u32, 3, 4),
            test(libc::ETH_P_IPV6 as u32, 0, 3),
            step(BPF_LD | BPF_B | BPF_ABS, 20),
            test(libc::IPPROTO_ICMPV6 as u32, 0, 1),
            step(BPF_RET, u32::MAX),
            step(BPF_RET, 0),
        ];
        let open = || {
            let index = if_nametoindex(port.argument("iface").unwrap_or_default())?;
            let socket = crate::face::ethernet::open_socket(index, (libc::ETH_P_ALL as u16).to_be_bytes())?;
            socket.attach_filter(&filter).map(|()| socket)
        };
        let socket = open().context("cannot open the packet socket that hears its neighbours")?;
        Ok(Overheard { socket, shared: self.shared.clone() })
    }
}

impl Overheard {
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// The length of the next frame, and whether to answer it. The kernel answers for its own addresses.
    pub fn next(&self, out: &mut [u8]) -> Option<(usize, bool)> {
        let len = (&self.socket).read(out).ok().filter(|&len| len > 0)?;
        let is_ipv6 = out[12..14] == (libc::ETH_P_IPV6 as u16).to_be_bytes();
        Some((len, self.shared.iter().all(|own| own.is_ipv6() != is_ipv6)))
    }
}
