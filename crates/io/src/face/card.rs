//! The settings of an Ethernet device that DPDK drives.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use ipnet::IpNet;

use super::address::{DEFAULT_PORT, Mac};
use crate::units::within;

/// RSS tables have at least this many entries.
pub const MAX_DIRECT_WORKERS: u32 = 64;
pub const VXLAN_PORT: u16 = 4789;
/// The kernel drivers that give DPDK a card with no IOMMU.
pub const UIO_DRIVERS: [&str; 2] = ["uio_pci_generic", "igb_uio"];
const MAX_TUNNELS: usize = 64;

/// A VXLAN tunnel to one peer, which then is an Ethernet peer of the port.
#[derive(Clone, Copy, Debug)]
pub struct Tunnel {
    pub remote: IpAddr,
    pub vni: u32,
    pub inner_remote: Mac,
    /// The port's own address by default.
    pub inner_local: Option<Mac>,
}

#[derive(Clone, Debug)]
pub struct DpdkPort {
    /// A PCI address or a virtual device, with any driver arguments after a comma.
    pub device: String,
    pub mtu: u16,
    /// How many receive roles read it.
    pub queues: u16,
    pub vlan: Option<u16>,
    pub addresses: Vec<IpNet>,
    pub gateways: Vec<IpAddr>,
    pub udp_port: u16,
    /// How many from `udp_port` on it listens to. Direct mode has one for each worker.
    pub udp_ports: u16,
    pub offloads: bool,
    pub interrupts: bool,
    pub xdp_filter: bool,
    pub tunnels: Vec<Tunnel>,
}

/// DPDK's name for a device, however it is written.
pub fn device_name(device: &str) -> String {
    let name = device.split(',').next().unwrap_or_default();
    match name.matches(':').count() {
        0 => name.into(),
        1 => format!("0000:{}", name.to_lowercase()),
        _ => name.to_lowercase(),
    }
}

impl DpdkPort {
    pub fn new(device: String) -> Self {
        Self {
            device,
            mtu: 1500,
            queues: 1,
            vlan: None,
            addresses: Vec::new(),
            gateways: Vec::new(),
            udp_port: DEFAULT_PORT,
            udp_ports: 1,
            offloads: true,
            interrupts: true,
            xdp_filter: true,
            tunnels: Vec::new(),
        }
    }

    pub fn is_pci(&self) -> bool {
        self.name().contains(':')
    }

    pub fn is_xdp(&self) -> bool {
        self.device.starts_with("net_af_xdp")
    }

    pub fn name(&self) -> String {
        device_name(&self.device)
    }

    /// One of the driver's arguments.
    pub fn argument(&self, key: &str) -> Option<&str> {
        self.device.split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    /// Its address in the family of `other`.
    pub fn address_like(&self, other: IpAddr) -> Option<IpNet> {
        self.addresses.iter().copied().find(|ours| ours.addr().is_ipv4() == other.is_ipv4())
    }

    /// The most that DPDK takes for it when `threads` have queues on it. `ffi/pools.c` makes the pools.
    pub fn memory_bytes(&self, threads: usize) -> u64 {
        let given = ["qpairs", "queue_count"].iter().find_map(|key| self.argument(key)?.parse::<u8>().ok());
        // Virtual devices use small pages, and a small buffer never spans two of those.
        let (room, piece) =
            if self.is_pci() { (u64::from(self.mtu).max(2048) + 1024, 2560) } else { (10240, 4096) };
        (16 << 20) + threads.max(given.unwrap_or(0).into()) as u64 * (4096 * (room + 768) + 8192 * piece)
    }

    pub fn check(&self) -> Result<()> {
        within("dpdk.port.mtu", self.mtu, 256..=9600)?;
        within("dpdk.port.vlan", self.vlan.unwrap_or(1), 1..=4094)?;
        within("dpdk.port.udp_port", self.udp_port, 1..=u16::MAX - MAX_DIRECT_WORKERS as u16)?;
        for (at, network) in self.addresses.iter().enumerate() {
            let address = network.addr();
            let is_edge = address.is_ipv4()
                && network.prefix_len() < 31
                && [network.network(), network.broadcast()].contains(&address);
            ensure!(
                !(is_edge || address.is_unspecified() || address.is_multicast() || address.is_loopback()),
                "dpdk.port.addresses has {network}, which is not the address of one host"
            );
            ensure!(
                address.is_ipv4() || self.mtu >= 1280,
                "dpdk.port.mtu is {}, but IPv6 needs 1280",
                self.mtu
            );
            ensure!(
                self.addresses[..at].iter().all(|other| other.addr().is_ipv4() != address.is_ipv4()),
                "dpdk.port.addresses can have one IPv4 address and one IPv6 address, so not {network} too"
            );
        }
        for (at, &gateway) in self.gateways.iter().enumerate() {
            let is_link_local = matches!(gateway, IpAddr::V6(gateway) if gateway.is_unicast_link_local());
            ensure!(
                self.address_like(gateway)
                    .is_some_and(|ours| ours.addr() != gateway && (is_link_local || ours.contains(&gateway))),
                "dpdk.port.gateways has {gateway}, which is not another host on a subnet in dpdk.port.addresses"
            );
            ensure!(
                self.gateways[..at].iter().all(|other| other.is_ipv4() != gateway.is_ipv4()),
                "dpdk.port.gateways can have one of each family, so not {gateway} too"
            );
        }
        self.check_tunnels()
    }

    fn check_tunnels(&self) -> Result<()> {
        within("the number of a port's [[dpdk.port.vxlan]] tables", self.tunnels.len(), 0..=MAX_TUNNELS)?;
        for (at, &Tunnel { remote, vni, inner_remote, inner_local }) in self.tunnels.iter().enumerate() {
            within("dpdk.port.vxlan.vni", vni, 0..=0xff_ffff)?;
            ensure!(
                self.address_like(remote).is_some() && !remote.is_multicast() && !remote.is_unspecified(),
                "dpdk.port.vxlan.remote is {remote}, which must be one host, in a family that dpdk.port.addresses has"
            );
            ensure!(
                self.addresses.iter().all(|ours| ours.addr() != remote) && inner_local != Some(inner_remote),
                "the tunnel to {remote} has the same address at both ends"
            );
            ensure!(
                self.udp_port != VXLAN_PORT,
                "dpdk.port.udp_port is {VXLAN_PORT}, which its tunnels need"
            );
            ensure!(
                !inner_remote.is_group() && !inner_local.is_some_and(Mac::is_group),
                "the tunnel to {remote} has a multicast address inside it"
            );
            ensure!(
                self.tunnels[..at].iter().all(|other| other.inner_remote != inner_remote),
                "dpdk.port.vxlan.inner_remote names a tunnel's face, so two tunnels cannot both have {inner_remote}"
            );
        }
        Ok(())
    }
}
