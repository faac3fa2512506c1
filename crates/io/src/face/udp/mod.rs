//! A UDP socket shared by many faces: `recvmmsg` in, `sendmmsg` out, straight from the cache's buffers.
//!
//! Runs of equal frames to one peer go as a single segmented send, and the kernel joins those that arrive. Frames are cut to the path MTU; if that has
//! shrunk since it was last read, the kernel fragments them, so nothing is lost and no face closes.
//!
//! An ICMP error about one peer also fails the socket's next call, whoever that is for. So a failed send is tried
//! again, and is held against its own peer only when the error queue does not explain it.

#[allow(unsafe_code)]
pub mod batch;
pub mod multicast;
pub mod path;

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::AsFd;

use arrayvec::ArrayVec;
use h2c_core::counters::{Counter, Counters};
use h2c_mem::pool::Buf;
use h2c_wire::lp::Header;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use self::batch::{BATCH, Message, ReceiveBatch, SEND_FRAMES, SendBatch, run_len};
use super::address::Peer;
use super::{Fault, Flow, Frame, Inbox, Port, Wakeup};

pub const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// How often one datagram is tried while errors about others keep arriving.
const MAX_ATTEMPTS: usize = 32;

/// Faults that the receive role has not taken yet. One that finds no room recurs with its peer's next datagram.
#[derive(Default)]
struct Faults(ArrayVec<(Peer, Fault), { 2 * BATCH }>);

impl Faults {
    fn add(&mut self, peer: Peer, fault: Fault) {
        if self.0.last() != Some(&(peer, fault)) {
            let _ = self.0.try_push((peer, fault));
        }
    }

    /// True if the socket's error queue held anything.
    fn read(&mut self, socket: &Socket, counters: &Counters) -> bool {
        let mut found = false;
        for (remote, fault) in std::iter::from_fn(|| batch::take_error(socket.as_fd())).take(BATCH) {
            found = true;
            if let Some(fault) = fault {
                counters.add(Counter::Unreachable, matches!(fault, Fault::Unreachable(_)).into());
                self.add(Peer::udp(remote), fault);
            }
        }
        found
    }
}

/// Whether a send failed for want of a way to its peer, rather than for a passing shortage.
fn is_unreachable(code: i32) -> bool {
    use libc::{EACCES, EADDRNOTAVAIL, EHOSTUNREACH, EINVAL, ENETDOWN, ENETUNREACH, ENODEV, EPERM};
    matches!(code, ENETUNREACH | EHOSTUNREACH | ENETDOWN | ENODEV | EADDRNOTAVAIL | EINVAL | EACCES | EPERM)
}

/// Only a privileged process may exceed the system's limits.
pub fn enlarge_buffers(socket: &Socket) -> io::Result<()> {
    if setsockopt(socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    if setsockopt(socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    Ok(())
}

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
    faults: Faults,
}

impl UdpPort {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Self::bind_socket(Socket::new(Domain::for_address(address), Type::DGRAM, None)?, address)
    }

    fn bind_socket(socket: Socket, address: SocketAddr) -> io::Result<Self> {
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if address.ip().is_unspecified() {
            match address {
                SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
                SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
            }
        }
        enlarge_buffers(&socket)?;
        let can_segment = setsockopt(&socket, sockopt::UdpGsoSegment, &0).is_ok();
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(Self {
            incoming: ReceiveBatch::joining(&socket),
            socket,
            outgoing: SendBatch::new(),
            queue: Vec::with_capacity(SEND_FRAMES),
            can_segment,
            faults: Faults::default(),
        })
    }

    /// Asks for ICMP errors. The owner must then call [`Port::read_errors`] whenever the socket signals one.
    pub fn report_errors(&self) -> io::Result<()> {
        match self.address()? {
            SocketAddr::V4(_) => Ok(setsockopt(&self.socket, sockopt::Ipv4RecvErr, &true)?),
            SocketAddr::V6(_) => Ok(setsockopt(&self.socket, sockopt::Ipv6RecvErr, &true)?),
        }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("not an IP socket"))
    }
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
        if self.queue.len() == SEND_FRAMES {
            self.flush(counters);
        }
        let header = frame.header.try_into().expect("it was a `Header`");
        self.queue.push(Queued { peer: *to, header, packet: frame.packet.clone(), range: frame.range });
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        let (mut rest, mut segment) = (&self.queue[..], self.can_segment);
        // About the first of `rest`.
        let (mut attempts, mut unexplained, mut drops_source) = (0, 0, false);
        while !rest.is_empty() {
            let first = rest[0].peer;
            let from_anywhere = if let Peer::Udp { remote, .. } = first { Peer::udp(remote) } else { first };
            let mut unsent = rest;
            let runs = std::iter::from_fn(|| {
                let frames = unsent.iter().map(|frame| (&frame.peer, frame.len()));
                let len = (!unsent.is_empty()).then(|| if segment { run_len(frames) } else { 1 })?;
                unsent.split_off(..len)
            });
            let runs: ArrayVec<&[Queued], BATCH> = runs.take(BATCH).collect();
            let messages = runs.iter().map(|run| Message {
                peer: if drops_source && run[0].peer == first { &from_anywhere } else { &run[0].peer },
                segment_bytes: (run.len() > 1).then(|| run[0].len() as u16),
                parts: run.iter().flat_map(|frame| [&frame.header[..], &frame.packet[frame.range.clone()]]),
            });
            let outcome = self.outgoing.send(self.socket.as_fd(), messages);
            let done = match outcome.map_err(|error| error.raw_os_error().unwrap_or(0)) {
                Ok(sent) => {
                    if drops_source {
                        self.faults.add(first, Fault::SourceGone);
                    }
                    runs[..sent].iter().map(|run| run.len()).sum()
                }
                Err(libc::EAGAIN) => {
                    counters.add(Counter::SendQueueFull, rest.len());
                    rest.len()
                }
                // The queue of this peer's interface is full.
                Err(libc::ENOBUFS) => {
                    counters.add(Counter::SendQueueFull, runs[0].len());
                    runs[0].len()
                }
                Err(code) => {
                    attempts += 1;
                    unexplained += usize::from(!self.faults.read(&self.socket, counters));
                    // The kernel queues a report before it sets the error, so one can outlive its report.
                    if unexplained < 2 && attempts < MAX_ATTEMPTS {
                        continue;
                    }
                    if runs[0].len() > 1 {
                        // EIO means that the device cannot do it. Other errors may be this path's alone.
                        self.can_segment &= code != libc::EIO;
                        segment = false;
                        0
                    } else if is_unreachable(code) && first != from_anywhere && !drops_source {
                        (attempts, unexplained, drops_source) = (0, 0, true);
                        continue;
                    } else {
                        counters.bump(Counter::SendError);
                        if is_unreachable(code) && unexplained >= 2 {
                            self.faults.add(first, Fault::Unreachable(code));
                        }
                        1
                    }
                }
            };
            (attempts, unexplained, drops_source) = (0, 0, false);
            rest = &rest[done..];
        }
        self.queue.clear();
        Flow::Done
    }

    fn mtu(&self, peer: &Peer) -> usize {
        let Peer::Udp { remote, local } = *peer else { return 0 };
        let bound = || self.address().ok().filter(|bound| !bound.ip().is_unspecified());
        let found = path::find(local.or_else(bound), remote).or_else(|_| path::find(None, remote));
        found.map_or(path::datagram_bytes(remote, None), |path| path.mtu)
    }

    fn read_errors(&mut self, counters: &Counters) {
        if !self.faults.read(&self.socket, counters) {
            // An error whose report found no room would be signalled for ever.
            let _ = self.socket.take_error();
        }
    }

    fn next_fault(&mut self) -> Option<(Peer, Fault)> {
        self.faults.0.pop()
    }

    fn makes_ip_fragments(&self) -> bool {
        true
    }

    fn queued_bytes(&self) -> usize {
        batch::unsent_bytes(self.socket.as_fd())
    }
}
