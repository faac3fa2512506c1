//! Faces: the transports, behind two burst interfaces, and the receive role that drives them.
//!
//! A [`Link`] joins two parties: a stream or a memif. A [`Port`] is shared by many peers, each with a face of its
//! own: a UDP socket or an Ethernet device. Neither ever blocks, and neither keeps a cache buffer for a slow peer.

pub mod address;
pub mod backlog;
pub mod capture;
pub mod card;
mod congestion;
#[cfg(feature = "dpdk")]
#[allow(unsafe_code)]
pub mod dpdk;
pub mod memif;
#[cfg(feature = "dpdk")]
mod net;
pub mod stream;
pub mod transceiver;
pub mod udp;

use std::ops::Range;
use std::os::fd::BorrowedFd;

use h2c_core::counters::{Counter, Counters};
use h2c_mem::pool::{Buf, BufMut, Pool};

use self::address::Peer;

/// Below this, a copy costs less than having a device fetch the payload separately.
const MIN_ATTACHED_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Nothing is left to receive, or to send.
    Done,
    More,
    Closed,
}

/// Received frames, each in a buffer of its own.
pub struct Inbox<'a> {
    pub pool: &'a mut Pool,
    pub counters: &'a Counters,
    pub frames: &'a mut Vec<BufMut>,
    /// A port adds each frame's sender.
    pub peers: &'a mut Vec<Peer>,
    pub limit: usize,
}

impl Inbox<'_> {
    #[inline]
    pub fn room(&self) -> usize {
        self.limit - self.frames.len()
    }

    /// Adds a frame of `len` bytes for the caller to fill, or counts why it cannot.
    #[inline(always)]
    pub fn add(&mut self, len: usize) -> Option<&mut [u8]> {
        let buf = (len <= h2c_wire::MAX_FRAME_BYTES).then(|| self.pool.alloc(len));
        match buf {
            Some(Some(buf)) => {
                self.frames.push(buf);
                return self.frames.last_mut().map(|buf| &mut buf[..]);
            }
            Some(None) => self.counters.bump(Counter::NoBuffer),
            None => self.counters.bump(Counter::TooLarge),
        }
        None
    }
}

/// A frame to send: a fresh link header in front of bytes that may be shared with the cache.
#[derive(Clone)]
pub struct Frame<'a> {
    pub header: &'a [u8],
    pub packet: &'a Buf,
    pub range: Range<usize>,
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn new(header: &'a [u8], packet: &'a Buf) -> Self {
        Self { header, packet, range: 0..packet.len() }
    }

    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        &self.packet[self.range.clone()]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.header.len() + self.range.len()
    }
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
    #[cfg_attr(not(feature = "dpdk"), allow(dead_code))]
    None,
    /// It only sends.
    #[cfg_attr(not(feature = "dpdk"), allow(dead_code))]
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
}

pub trait Port: Send {
    fn wakeup(&self) -> Wakeup<'_>;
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
    /// Whether a frame over the MTU still gets there.
    fn makes_ip_fragments(&self) -> bool {
        false
    }
    /// Whether the processor, rather than a device, will read the payload of a large frame.
    fn copies(&self, _to: &Peer) -> bool {
        true
    }
}

/// An Ethernet device, as the control thread sees it. Its queues are [`Port`]s.
pub trait Card: Send + Sync {
    /// Offers, once, the memory that frames will be sent from. A device must map it to avoid a copy.
    fn share_memory(&self, pools: &[Range<usize>]);
    /// Looks at the link, and tells whether it is up.
    fn check_link(&self) -> bool;
    fn status(&self) -> PortStatus;
}

/// Part of `h2c status --json`, so fields are never renamed. The counts are the device's own.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct PortStatus {
    pub name: String,
    pub driver: String,
    pub mac: String,
    pub mtu: u16,
    pub numa_node: Option<u32>,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub offloads: Vec<String>,
    pub is_up: bool,
    pub speed_mbps: Option<u32>,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    /// Frames lost for want of a slot or a buffer.
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub tx_errors: u64,
}

/// What does not change while it runs.
impl std::fmt::Display for PortStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { driver, mac, mtu, rx_queues, tx_queues, offloads, .. } = self;
        let offloads = if offloads.is_empty() { "none".into() } else { offloads.join(", ") };
        write!(
            f,
            "{driver}, {mac}, MTU {mtu}, {rx_queues} receive and {tx_queues} transmit queues, offloads: {offloads}"
        )
    }
}
