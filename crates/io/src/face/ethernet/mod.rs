//! NDN and CCNx straight over Ethernet, on an interface that the kernel keeps. It needs CAP_NET_RAW.

#[allow(unsafe_code)]
mod socket;

#[cfg(feature = "dpdk")]
pub(super) use self::socket::open as open_socket;

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use arrayvec::ArrayVec;
use h2c_core::counters::{Counter, Counters};
use h2c_mem::pool::Buf;
use h2c_wire::tlv::Writer;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::Socket;

use super::address::{CCNX_ETHER_TYPE, ETHER_TYPE, Mac, Peer, ether_type_of};
use super::interface::Interface;
use super::udp::batch::{BATCH, Message, ReceiveBatch, SendBatch, unsent_bytes};
use super::udp::enlarge_buffers;
use super::{Flow, Frame, Inbox, Port, Wakeup};

const HEADER_BYTES: usize = 14;
/// NFD drops a shorter frame, and a virtual link does not pad.
const MIN_FRAME_BYTES: usize = 60;

struct Queued {
    peer: Peer,
    /// The Ethernet header and the link header, or all of a frame that had to be padded.
    head: ArrayVec<u8, { HEADER_BYTES + 128 }>,
    packet: Buf,
    range: Range<usize>,
}

pub struct EthernetPort {
    /// One for each type of frame. Either can send both.
    sockets: [Socket; 2],
    /// Readable when either is.
    both: Epoll,
    index: u32,
    mac: Mac,
    mtu: usize,
    group: Option<Mac>,
    incoming: Box<ReceiveBatch>,
    outgoing: Box<SendBatch>,
    queue: Vec<Queued>,
}

impl EthernetPort {
    /// It keeps the address and the MTU that the interface has now.
    pub fn open(interface: &Interface, group: Option<Mac>) -> io::Result<Self> {
        let mac = interface.mac.ok_or_else(|| io::Error::other("it is not an Ethernet interface"))?;
        let sockets =
            [socket::open(interface.index, ETHER_TYPE)?, socket::open(interface.index, CCNX_ETHER_TYPE)?];
        let both = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for socket in &sockets {
            enlarge_buffers(socket)?;
            both.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        }
        if let Some(group) = group {
            socket::join(&sockets[0], interface.index, group)?;
        }
        let (incoming, outgoing, queue) = (ReceiveBatch::new(), SendBatch::new(), Vec::with_capacity(BATCH));
        Ok(Self {
            sockets,
            both,
            index: interface.index,
            mac,
            mtu: interface.mtu,
            group,
            incoming,
            outgoing,
            queue,
        })
    }
}

impl Port for EthernetPort {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Socket(self.both.0.as_fd())
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let mut flow = Flow::Done;
        // They take turns at going first.
        self.sockets.reverse();
        for socket in &self.sockets {
            let wanted = inbox.room().min(BATCH);
            if wanted == 0 {
                break;
            }
            let count = self.incoming.receive_frames(socket.as_fd(), wanted, |source, frame| {
                let Some(([to @ .., _, _, _, _, _, _, _, _], payload)) =
                    frame.split_first_chunk::<HEADER_BYTES>()
                else {
                    return inbox.counters.bump(Counter::BadFrame);
                };
                let (to, from) = (Mac(*to), Mac(std::array::from_fn(|at| frame[6 + at])));
                // The socket also sees the frames of the interface's VLANs.
                let is_here =
                    source.sll_ifindex == self.index as i32 && source.sll_pkttype != libc::PACKET_OTHERHOST;
                if !is_here || from.is_group() || (to != self.mac && Some(to) != self.group) {
                    inbox.counters.bump(Counter::ForeignFrame);
                } else if let Some(buf) = inbox.add(payload.len()) {
                    buf.copy_from_slice(payload);
                    inbox.note_sender(Peer::Ether(from), to.is_group().then_some(Peer::Ether(to)));
                }
            });
            if count == wanted {
                flow = Flow::More;
            }
        }
        flow
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        let Peer::Ether(mac) = to else { return counters.bump(Counter::SendError) };
        if self.queue.len() == BATCH {
            self.flush(counters);
        }
        let (mut head, mut range) = (ArrayVec::new(), frame.range.clone());
        for part in [&mac.0[..], &self.mac.0, &ether_type_of(frame.packet), frame.header] {
            head.put(part);
        }
        if head.len() + range.len() < MIN_FRAME_BYTES {
            head.put(&frame.packet[std::mem::take(&mut range)]);
            head.put(&[0; MIN_FRAME_BYTES][head.len()..]);
        }
        self.queue.push(Queued { peer: *to, head, packet: frame.packet.clone(), range });
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        let mut rest = &self.queue[..];
        while !rest.is_empty() {
            let messages = rest.iter().map(|frame| Message {
                peer: &frame.peer,
                segment_bytes: None,
                parts: [&frame.head[..], &frame.packet[frame.range.clone()]].into_iter(),
            });
            let done = self.outgoing.send(self.sockets[0].as_fd(), messages).unwrap_or_else(|error| {
                let is_full = matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS));
                counters.bump(if is_full { Counter::SendQueueFull } else { Counter::SendError });
                1
            });
            rest = &rest[done..];
        }
        self.queue.clear();
        Flow::Done
    }

    fn mtu(&self, _: &Peer) -> usize {
        self.mtu
    }

    fn queued_bytes(&self) -> usize {
        self.sockets.iter().map(|socket| unsent_bytes(socket.as_fd())).sum()
    }

    fn opens_group_on_demand(&self) -> bool {
        false
    }
}
