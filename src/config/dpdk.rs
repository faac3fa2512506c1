//! The `[dpdk]` table.

use std::net::IpAddr;

use h2c_io::face::address::Mac;
use h2c_io::face::card::{DpdkPort, Tunnel};
use serde::{Deserialize, Deserializer};

use super::{Network, Text};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dpdk {
    #[serde(rename = "port", deserialize_with = "ports")]
    pub ports: Vec<DpdkPort>,
    pub eal_args: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Port {
    device: String,
    mtu: Option<u16>,
    queues: Option<u16>,
    vlan: Option<u16>,
    addresses: Vec<Text<Network>>,
    gateways: Vec<IpAddr>,
    udp_port: Option<u16>,
    offloads: Option<bool>,
    interrupts: Option<bool>,
    xdp_filter: Option<bool>,
    vxlan: Vec<Vxlan>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Vxlan {
    remote: IpAddr,
    vni: u32,
    inner_remote: Text<Mac>,
    inner_local: Option<Text<Mac>>,
}

impl From<Vxlan> for Tunnel {
    fn from(Vxlan { remote, vni, inner_remote, inner_local }: Vxlan) -> Self {
        Self { remote, vni, inner_remote: inner_remote.0, inner_local: inner_local.map(|mac| mac.0) }
    }
}

fn ports<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<DpdkPort>, D::Error> {
    let with_defaults = |port: Port| {
        let defaults = DpdkPort::new(port.device);
        DpdkPort {
            mtu: port.mtu.unwrap_or(defaults.mtu),
            queues: port.queues.unwrap_or(defaults.queues),
            vlan: port.vlan,
            addresses: port.addresses.iter().map(|address| address.0.0).collect(),
            gateways: port.gateways,
            udp_port: port.udp_port.unwrap_or(defaults.udp_port),
            offloads: port.offloads.unwrap_or(defaults.offloads),
            interrupts: port.interrupts.unwrap_or(defaults.interrupts),
            xdp_filter: port.xdp_filter.unwrap_or(defaults.xdp_filter),
            tunnels: port.vxlan.into_iter().map(Into::into).collect(),
            ..defaults
        }
    };
    Ok(Vec::deserialize(deserializer)?.into_iter().map(with_defaults).collect())
}
