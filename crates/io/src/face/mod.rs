//! Faces: the transports, behind two burst interfaces, and the transceiver role that drives them.
//!
//! A [`Link`] joins two parties: a stream, a WebSocket or a memif. A [`Port`] is shared by many peers, each with a face of its
//! own: a UDP socket or an Ethernet device. Neither ever blocks, and neither keeps a cache buffer for a slow peer.

pub mod address;
pub mod backlog;
pub mod capture;
pub mod card;
mod congestion;
mod device;
#[cfg(feature = "dpdk")]
#[allow(unsafe_code)]
pub mod dpdk;
pub mod ethernet;
pub mod interface;
pub mod lookup;
mod members;
pub mod memif;
#[cfg(feature = "dpdk")]
mod net;
pub mod stream;
pub mod transceiver;
pub mod udp;
pub mod websocket;

use std::os::fd::BorrowedFd;

use h2c_core::counters::{Counter, Counters};

use self::address::Peer;
pub use self::device::{Card, PortStatus};
pub use self::members::Members;
pub use self::transceiver::receive::Inbox;
pub use self::transceiver::transmit::Frame;
#[cfg(feature = "dpdk")]
use self::transceiver::transmit::MIN_ATTACHED_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Nothing is left to receive, or to send.
    Done,
    More,
    Closed,
}

/// What a port has learnt about the way to one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// With the system's error number.
    Unreachable(i32),
    /// The address that the peer was answered from is no longer this host's.
    SourceGone,
    MtuShrank,
}

/// How a transport says that it has frames.
pub enum Wakeup<'a> {
    /// The descriptor is readable.
    Socket(BorrowedFd<'a>),
    /// It is polled, and signals the descriptor only while asked to.
    Interrupt(BorrowedFd<'a>),
    /// It can only be polled.
    None,
    /// It only sends.
    Never,
}

pub trait Link: Send {
    fn wakeup(&self) -> Wakeup<'_>;
    /// Asks the peer to signal, or to stop.
    fn set_interrupts(&mut self, _on: bool) {}
    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow;
    /// The frame may wait for [`Self::flush`].
    fn send(&mut self, frame: Frame<'_>) -> Result<(), Counter>;
    fn flush(&mut self, counters: &Counters) -> Flow;
    /// What the peer has not made room for yet.
    fn queued_bytes(&self) -> usize;
    /// What the kernel has taken, and still holds back. May make a system call.
    fn kernel_bytes(&self) -> usize {
        0
    }
    /// Called every few seconds if its face asks for that, and followed by [`Self::flush`].
    fn keep_alive(&mut self, _counters: &Counters) {}
}

pub trait Port: Send {
    fn wakeup(&self) -> Wakeup<'_>;
    /// Asks the device to signal, or to stop.
    fn set_interrupts(&mut self, _on: bool) {}
    /// For a polled port: whether the next frame is now sure to wake its thread.
    fn will_signal(&self) -> bool {
        false
    }
    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow;
    /// The frame may wait for [`Self::flush`].
    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters);
    fn flush(&mut self, counters: &Counters) -> Flow;
    /// The largest frame that reaches `peer` whole. May make system calls.
    fn mtu(&self, peer: &Peer) -> usize;
    /// What is waiting to leave, for all peers. May make a system call.
    fn queued_bytes(&self) -> usize;
    /// Call when its descriptor signals an error.
    fn read_errors(&mut self, _counters: &Counters) {}
    /// Faults come from [`Self::flush`] and [`Self::read_errors`].
    fn next_fault(&mut self) -> Option<(Peer, Fault)> {
        None
    }
    /// Whether a frame to a group's address makes a face for the group, as a stranger's does for itself.
    fn opens_group_on_demand(&self) -> bool {
        true
    }
    /// Whether a frame over the MTU still gets there.
    fn makes_ip_fragments(&self) -> bool {
        false
    }
    /// Whether the processor, rather than a device, will read the payload of a large frame.
    fn copies(&self, _to: &Peer) -> bool {
        true
    }
}

/// Stands in for a port whose interface is missing.
pub struct AbsentPort;

impl Port for AbsentPort {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Never
    }

    fn receive(&mut self, _: &mut Inbox<'_>) -> Flow {
        Flow::Done
    }

    fn send(&mut self, _: &Peer, _: Frame<'_>, counters: &Counters) {
        counters.bump(Counter::FaceGone);
    }

    fn flush(&mut self, _: &Counters) -> Flow {
        Flow::Done
    }

    fn mtu(&self, _: &Peer) -> usize {
        h2c_wire::MAX_PACKET_BYTES
    }

    fn queued_bytes(&self) -> usize {
        0
    }
}
