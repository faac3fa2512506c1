//! DPDK poll-mode ports, which carry NDN over Ethernet and over UDP.
//!
//! A device is shared by several threads, each with a transmit queue and perhaps receive queues of its own.

mod device;
mod driver;
mod eal;
mod gate;
mod interface;
mod lane;
mod mapping;
mod mbuf;
mod queue;
mod raw;
mod recovery;
mod running;
mod sockets;
mod spreading;
mod steering;
mod sys;
mod xdp;

use std::sync::Arc;

use anyhow::{Context, Result};

pub use self::device::Device;
pub use self::queue::Queue;
pub use self::raw::RawQueue;
use self::xdp::Filter;
use super::net::{Identity, Stack};
use crate::face::card::DpdkPort;

/// The threads that would like queues on a port. A device with too few serves the first of them.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub receivers: u16,
    /// Threads that only send.
    pub senders: u16,
    /// The receivers are the workers, and each has a UDP port.
    pub is_direct: bool,
    /// The receivers sleep when they are idle, and so want interrupts.
    pub sleeps: bool,
}

impl Wanted {
    pub const ONE: Self = Self { receivers: 1, senders: 0, is_direct: false, sleeps: false };
}

/// Starts DPDK and opens the ports. It can be called once in a process.
pub fn open(
    ports: &[DpdkPort],
    eal_arguments: &[String],
    wanted: impl Fn(&DpdkPort) -> Wanted,
) -> Result<Vec<(Arc<Device>, Vec<Queue>)>> {
    let threads = ports.iter().map(&wanted).map(|wanted| wanted.receivers + wanted.senders).max();
    let with_ports = |port: &DpdkPort| {
        let wanted = wanted(port);
        DpdkPort { udp_ports: if wanted.is_direct { wanted.receivers } else { 1 }, ..port.clone() }
    };
    let ports: Vec<_> = ports.iter().map(with_ports).collect();
    let filters = ports.iter().map(|port| Filter::new(port, &ports)).collect::<Result<Vec<_>>>()?;
    eal::init(&ports, &filters, eal_arguments, threads.unwrap_or(1).into())?;
    ports.iter().zip(filters).map(|(port, filter)| start(port, wanted(port), filter)).collect()
}

/// DPDK must have started with this device. The queues that receive come first.
pub fn open_port(config: &DpdkPort, wanted: Wanted) -> Result<(Arc<Device>, Vec<Queue>)> {
    start(config, wanted, None)
}

fn start(config: &DpdkPort, wanted: Wanted, filter: Option<Filter>) -> Result<(Arc<Device>, Vec<Queue>)> {
    let device =
        Device::start(config, wanted, filter).with_context(|| format!("DPDK port {:?}", config.device))?;
    let identity = Identity {
        mac: device.mac(),
        mtu: config.mtu.into(),
        vlan: config.vlan,
        addresses: config.addresses.clone(),
        gateways: config.gateways.clone(),
        udp_ports: config.udp_port..=config.udp_port + config.udp_ports - 1,
        tunnels: config.tunnels.clone(),
        follows_kernel: !config.is_pci(),
        offloads_checksums: device.plan.can.tx_checksums,
    };
    let stacks = Stack::for_queues(&identity, device.lanes.len());
    let queue = |(index, stack): (u16, Stack)| Queue::new(RawQueue::new(device.clone(), index), stack);
    let queues = (0..).zip(stacks).map(queue).collect();
    Ok((device, queues))
}
