//! The settings of listeners and ports, and which next hops they can reach.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use h2c_core::faces::Defaults;
use h2c_io::face::address::{Mac, Remote, is_interface_name};
use h2c_io::face::card::device_name;
use h2c_io::units::{BitRate, within};
use h2c_wire::MAX_PACKET_BYTES;
use serde::Deserialize;

use super::{Address, Config, Interfaces, Mode, Subnets, Text, WebSocketAddress};

/// The port of NDN's multicast groups.
type GroupAddress = Address<56363>;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    pub unix: Option<PathBuf>,
    pub unix_mode: Text<Mode>,
    pub memif: Option<PathBuf>,
    pub memif_mode: Text<Mode>,
    /// The group of both sockets.
    pub unix_group: Option<String>,
    pub udp: Option<Vec<Text<Address>>>,
    pub tcp: Option<Vec<Text<Address>>>,
    pub websocket: Vec<Text<WebSocketAddress>>,
    /// Where any peer may open an Ethernet face.
    pub ethernet: Interfaces,
    /// A TCP face is local if both of its ends are in these.
    pub local_subnets: Subnets,
    /// Whether the same holds for a WebSocket face that came through no proxy.
    pub local_websockets: bool,
    /// Their word is taken for a WebSocket client's address.
    pub proxies: Subnets,
    pub tcp_management: bool,
    /// Whether every face that may manage may also capture.
    pub capture_by_anyone: bool,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            unix: None,
            unix_mode: Text(Mode(0o666)),
            memif: None,
            memif_mode: Text(Mode(0o660)),
            unix_group: None,
            udp: None,
            tcp: None,
            websocket: Vec::new(),
            ethernet: Interfaces::default(),
            local_subnets: Subnets::loopback(),
            local_websockets: false,
            proxies: Subnets::loopback(),
            tcp_management: true,
            capture_by_anyone: false,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Multicast {
    pub udp: Interfaces,
    pub udp_groups: Vec<Text<GroupAddress>>,
    pub udp_ad_hoc: bool,
    pub ethernet: Interfaces,
    pub ethernet_group: Text<Mac>,
    pub ethernet_ad_hoc: bool,
}

impl Default for Multicast {
    fn default() -> Self {
        Self {
            udp: Interfaces::default(),
            udp_groups: ["224.0.23.170", "ff02::1234"]
                .map(|group| Text(group.parse().expect("it is an address")))
                .into(),
            udp_ad_hoc: false,
            ethernet: Interfaces::default(),
            ethernet_group: Text(Mac::NDN_GROUP),
            ethernet_ad_hoc: false,
        }
    }
}

/// What a face has unless it is told otherwise.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Links {
    pub udp_mtu: u64,
    pub udp_rate: Option<BitRate>,
    pub congestion_marking: bool,
}

impl Default for Links {
    fn default() -> Self {
        Self { udp_mtu: MAX_PACKET_BYTES as u64, udp_rate: None, congestion_marking: true }
    }
}

impl Links {
    pub fn defaults(&self) -> Defaults {
        let udp_rate = self.udp_rate.map_or(0, BitRate::bytes_per_second);
        Defaults { udp_mtu: self.udp_mtu, udp_rate, marks_congestion: self.congestion_marking }
    }
}

/// A DPDK device is a PCI address or starts with its class.
pub fn is_kernel_interface(name: &str) -> bool {
    is_interface_name(name) && !name.starts_with("net_")
}

impl Config {
    pub(super) fn check_ports(&self) -> Result<()> {
        within("links.udp_mtu", self.links.udp_mtu, 64..=MAX_PACKET_BYTES as u64)?;
        for group in self.multicast.udp_groups.iter().map(|group| group.0.0) {
            ensure!(
                group.ip().is_multicast() && group.port() != 0,
                "multicast.udp_groups has {group}, which is not a multicast address and port"
            );
        }
        let group = self.multicast.ethernet_group.0;
        ensure!(group.is_group(), "multicast.ethernet_group is {group}, which is not a multicast address");
        let udp_listeners = self.listen.udp.as_ref().map_or(0, Vec::len);
        within("the number of UDP listeners and DPDK ports", udp_listeners + self.dpdk.ports.len(), 0..=60)?;
        let faces = self.faces.iter().map(|face| ("face to", &face.remote.0, &face.port));
        for (what, remote, name) in
            faces.chain(self.routes.iter().map(|route| ("route via", &route.via.0, &route.port)))
        {
            let mut ports = self
                .dpdk
                .ports
                .iter()
                .filter(|port| name.as_ref().is_none_or(|name| device_name(name) == port.name()));
            match remote.remote {
                Ok(Remote::Ether(_)) => ensure!(
                    ports.next().is_some() || name.as_deref().is_some_and(is_kernel_interface),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives, or an interface, as in port = \"eth0\""
                ),
                _ if name.is_none() => {}
                Err(_) if remote.text.starts_with("udp") => ensure!(
                    ports.next().is_some(),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives"
                ),
                Ok(Remote::Udp(to)) => ensure!(
                    ports.any(|port| port.address_like(to.ip()).is_some()),
                    "the {what} {remote} needs a [[dpdk.port]] of the name it gives, with an address of that family"
                ),
                Ok(Remote::Tcp(_) | Remote::Memif(_)) | Err(_) => {
                    anyhow::bail!("the {what} {remote} cannot have a port: DPDK ports carry no TCP or memif")
                }
            }
        }
        Ok(())
    }
}
