//! A UDP socket shared by many faces: `recvmmsg` in, `sendmmsg` out, straight from the cache's buffers.
//!
//! Runs of equal frames to one peer go as a single segmented send. Frames are cut to the path MTU; if that has
//! shrunk since it was last read, the kernel fragments them, so nothing is lost and no face closes.

#[allow(unsafe_code)]
pub mod batch;

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use self::batch::{BATCH, Message, ReceiveBatch, SendBatch};
use super::address::Peer;
use super::{Flow, Frame, Inbox, Port, Wakeup};
use crate::counters::{Counter, Counters};
use crate::mem::pool::Buf;
use crate::wire::lp::Header;

pub const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// A segmented send must fit in one IP packet's length field.
const MAX_RUN_BYTES: usize = 65_000;

struct Queued {
    peer: Peer,
    header: Header,
    packet: Buf,
    range: Range<usize>,
}

impl Queued {
    fn len(&self) -> usize {
        self.header.len() + self.range.len()
    }
}

pub struct UdpPort {
    socket: Socket,
    incoming: Box<ReceiveBatch>,
    outgoing: Box<SendBatch>,
    queue: Vec<Queued>,
    can_segment: bool,
}

impl UdpPort {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if address.ip().is_unspecified() {
            match address {
                SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
                SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
            }
        }
        // Only a privileged process may exceed the system's limits.
        if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
        }
        let can_segment = setsockopt(&socket, sockopt::UdpGsoSegment, &0).is_ok();
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(Self {
            socket,
            incoming: ReceiveBatch::new(),
            outgoing: SendBatch::new(),
            queue: Vec::with_capacity(BATCH),
            can_segment,
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("not an IP socket"))
    }
}

/// How many frames from the start of `queue` can go as one segmented send.
fn run_len(queue: &[Queued]) -> usize {
    let size = queue[0].len();
    let fits = |pair: &[Queued]| {
        pair[0].len() == size && pair[1].len() <= size && pair[0].peer.is_same(&pair[1].peer)
    };
    (1 + queue.windows(2).take_while(|pair| fits(pair)).count()).min(MAX_RUN_BYTES / size)
}

impl Port for UdpPort {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Socket(self.socket.as_fd())
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let wanted = inbox.room().min(BATCH);
        let count = self.incoming.receive(self.socket.as_fd(), wanted, |peer, datagram| {
            if let Some(buf) = inbox.add(datagram.len()) {
                buf.copy_from_slice(datagram);
                inbox.peers.push(peer);
            }
        });
        if count == wanted { Flow::More } else { Flow::Done }
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        if self.queue.len() == BATCH {
            self.flush(counters);
        }
        let header = frame.header.try_into().expect("it was a `Header`");
        self.queue.push(Queued { peer: *to, header, packet: frame.packet.clone(), range: frame.range });
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        let (mut rest, mut segment) = (&self.queue[..], self.can_segment);
        while !rest.is_empty() {
            let mut unsent = rest;
            let runs = std::iter::from_fn(|| {
                let len = (!unsent.is_empty()).then(|| if segment { run_len(unsent) } else { 1 })?;
                unsent.split_off(..len)
            });
            let runs: arrayvec::ArrayVec<&[Queued], BATCH> = runs.collect();
            let messages = runs.iter().map(|run| Message {
                peer: &run[0].peer,
                segment_bytes: (run.len() > 1).then(|| run[0].len() as u16),
                parts: run.iter().flat_map(|frame| [&frame.header[..], &frame.packet[frame.range.clone()]]),
            });
            let done = match self.outgoing.send(self.socket.as_fd(), messages) {
                Ok(sent) => runs[..sent].iter().map(|run| run.len()).sum(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    counters.add(Counter::SendQueueFull, rest.len());
                    rest.len()
                }
                Err(error) if runs[0].len() > 1 => {
                    // EIO means that the device cannot do it. Other errors may be this path's alone.
                    self.can_segment &= error.raw_os_error() != Some(libc::EIO);
                    segment = false;
                    0
                }
                Err(_) => {
                    counters.bump(Counter::SendError);
                    1
                }
            };
            rest = &rest[done..];
        }
        self.queue.clear();
        Flow::Done
    }

    fn mtu(&self, peer: &Peer) -> usize {
        let Peer::Udp { remote, .. } = peer else { return 0 };
        let (headers, fallback) = if remote.is_ipv4() { (28, 1500) } else { (48, 1280) };
        batch::path_mtu(*remote).unwrap_or(fallback).saturating_sub(headers)
    }

    fn makes_ip_fragments(&self) -> bool {
        true
    }

    fn queued_bytes(&self) -> usize {
        batch::unsent_bytes(self.socket.as_fd())
    }
}
