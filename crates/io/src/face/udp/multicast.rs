//! One UDP multicast group on one interface.

use std::io;
use std::net::SocketAddr;

use h2c_core::counters::Counters;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::UdpPort;
use crate::face::address::Peer;
use crate::face::interface::Interface;
use crate::face::{Flow, Frame, Inbox, Port, Wakeup};

pub struct MulticastPort {
    port: UdpPort,
    /// As its face knows it, with no zone.
    group: SocketAddr,
}

impl MulticastPort {
    pub fn open(interface: &Interface, group: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
        // Each interface has a socket at this address, and so may another forwarder.
        socket.set_reuse_address(true)?;
        socket.bind_device(Some(interface.name.as_bytes()))?;
        match group {
            SocketAddr::V4(group) => {
                socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(interface.index))?;
                socket.set_multicast_loop_v4(false)?;
            }
            SocketAddr::V6(group) => {
                socket.join_multicast_v6(group.ip(), interface.index)?;
                socket.set_multicast_loop_v6(false)?;
            }
        }
        Ok(Self { port: UdpPort::bind_socket(socket, group)?, group })
    }
}

impl Port for MulticastPort {
    fn wakeup(&self) -> Wakeup<'_> {
        self.port.wakeup()
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let first = inbox.frames.len();
        let flow = self.port.receive(inbox);
        for (frame, sender) in inbox.frames.iter().zip(inbox.peers.iter_mut()).skip(first) {
            inbox.members.note(frame, std::mem::replace(sender, Peer::udp(self.group)));
        }
        flow
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        self.port.send(to, frame, counters);
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        self.port.flush(counters)
    }

    /// NFD drops link fragments on its UDP multicast faces, so a large packet is left to IP's.
    fn mtu(&self, _: &Peer) -> usize {
        h2c_wire::MAX_PACKET_BYTES
    }

    fn queued_bytes(&self) -> usize {
        self.port.queued_bytes()
    }

    fn makes_ip_fragments(&self) -> bool {
        true
    }
}
