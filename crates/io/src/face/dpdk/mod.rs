//! DPDK poll-mode ports, which carry NDN over Ethernet and over UDP.
//!
//! A device is shared by several threads, each with a transmit queue and perhaps receive queues of its own.

mod device;
mod eal;
mod interface;
mod mbuf;
mod queue;
mod raw;
mod steering;
mod sys;

use std::sync::Arc;

use anyhow::{Context, Result};

pub use self::device::Device;
pub use self::queue::Queue;
pub use self::raw::RawQueue;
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
}

impl Wanted {
    pub const ONE: Self = Self { receivers: 1, senders: 0, is_direct: false };
}

/// Starts DPDK and opens the ports. It can be called once in a process.
pub fn open(
    ports: &[DpdkPort],
    eal_arguments: &[String],
    wanted: impl Fn(&DpdkPort) -> Wanted,
) -> Result<Vec<(Arc<Device>, Vec<Queue>)>> {
    let threads = ports.iter().map(&wanted).map(|wanted| wanted.receivers + wanted.senders).max();
    eal::init(ports, eal_arguments, threads.unwrap_or(1).into())?;
    ports.iter().map(|port| open_port(port, wanted(port))).collect()
}

/// DPDK must have started with this device. The queues that receive come first.
pub fn open_port(config: &DpdkPort, wanted: Wanted) -> Result<(Arc<Device>, Vec<Queue>)> {
    let device = Device::start(config, wanted).with_context(|| format!("DPDK port {:?}", config.device))?;
    let (queues, device) = (device.queues, Arc::new(device));
    let identity = Identity {
        mac: device.mac(),
        mtu: config.mtu.into(),
        vlan: config.vlan,
        addresses: config.addresses.clone(),
        gateways: config.gateways.clone(),
        udp_ports: config.udp_port
            ..=config.udp_port + if wanted.is_direct { wanted.receivers - 1 } else { 0 },
        follows_kernel: device.is_software,
        offloads_checksums: device.offloads_checksums,
    };
    let stacks = Stack::for_queues(&identity, (queues.receivers + queues.senders).into());
    let queue = |(index, stack): (u16, Stack)| {
        let rx = (index..queues.rx).step_by(queues.receivers.into()).filter(|_| index < queues.receivers);
        Queue::new(RawQueue::new(device.clone(), rx.collect(), index), stack)
    };
    let queues = (0..).zip(stacks).map(queue).collect();
    Ok((device, queues))
}
