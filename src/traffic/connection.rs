//! The generator's link to a forwarder, over the router's own transports.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, ppoll};
use socket2::Socket;

use super::endpoint::Endpoint;
use crate::counters::Counters;
use crate::face::address::Peer;
use crate::face::backlog::Budget;
use crate::face::memif::handshake::{self, Shape};
use crate::face::memif::{self, Channel};
use crate::face::reassembly::{Fragment, Reassembler};
use crate::face::stream::StreamLink;
use crate::face::udp::UdpPort;
use crate::face::{Flow, Frame, Inbox, Link, Port, Wakeup};
use crate::forward::MAX_BURST;
use crate::forward::faces::FaceId;
use crate::mem::pool::{BufMut, Pool};
use crate::mem::region::Commit;
use crate::mgmt::client::{accepted, command_interest};
use crate::mgmt::codec::{Parameters, Response};
use crate::time::Time;
use crate::wire::MAX_FRAME_BYTES;
use crate::wire::data::Data;
use crate::wire::lp::{self, LinkFields};
use crate::wire::tlv::{self, Writer};

/// A 4 KiB chunk fits one buffer, and an odd number of cache lines spreads the buffers over the cache's sets.
pub const MEMIF_SHAPE: Shape = Shape { log2_slots: 9, buffer_bytes: 67 * 64 };
const SEND_QUEUE_BYTES: usize = 16 << 20;

/// A received packet.
pub struct Received<'a> {
    /// At least as much of the packet as was asked for.
    pub bytes: &'a [u8],
    pub len: usize,
    pub fields: &'a LinkFields,
}

enum Transport {
    Stream(StreamLink),
    Port { port: Box<dyn Port>, peer: Peer, mtu: usize, next_sequence: u64 },
}

/// A transport that works with buffers.
struct Buffered {
    transport: Transport,
    frames: Vec<BufMut>,
    senders: Vec<Peer>,
    reassembler: Reassembler,
    counters: Counters,
    pool: Pool,
}

enum Inner {
    /// Used directly, so that only the start of a packet need be copied.
    Memif {
        channel: Channel,
        socket: Socket,
        scratch: Box<[u8]>,
    },
    Buffered(Box<Buffered>),
}

pub struct Connection(Inner);

impl Connection {
    pub fn open(endpoint: &Endpoint) -> Result<Self> {
        match endpoint {
            Endpoint::Memif(path) => Self::memif(path, MEMIF_SHAPE),
            Endpoint::Unix(_) | Endpoint::Tcp(_) => Self::buffered(Transport::Stream(StreamLink::new(
                endpoint.connect_stream()?,
                &Budget::new(SEND_QUEUE_BYTES, usize::MAX),
            )?)),
            Endpoint::Udp(remote) => {
                let any = if remote.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
                let local = (if remote.ip().is_loopback() { remote.ip() } else { any }, 0);
                Self::over_port(Box::new(UdpPort::bind(local.into())?), Peer::udp(*remote))
            }
            #[cfg(feature = "dpdk")]
            Endpoint::Dpdk(port, peer) => {
                let mut ports = crate::face::dpdk::open(std::slice::from_ref(port), &[])?;
                Self::over_port(Box::new(ports.remove(0)), Peer::Ether(*peer))
            }
            #[cfg(not(feature = "dpdk"))]
            Endpoint::Dpdk(_, peer) => {
                bail!("sending to {peer} needs a build with DPDK: cargo build --release --features dpdk")
            }
        }
    }

    pub fn memif(path: &std::path::Path, shape: Shape) -> Result<Self> {
        let socket = memif::connect(path).with_context(|| {
            format!("cannot connect to the memif socket {path:?}; is the router running?")
        })?;
        let channel = handshake::join(&socket, shape)?;
        Ok(Self(Inner::Memif { channel, socket, scratch: vec![0; MAX_FRAME_BYTES].into() }))
    }

    pub fn over_port(port: Box<dyn Port>, peer: Peer) -> Result<Self> {
        Self::buffered(Transport::Port { mtu: port.mtu(&peer), port, peer, next_sequence: fastrand::u64(..) })
    }

    fn buffered(transport: Transport) -> Result<Self> {
        Ok(Self(Inner::Buffered(Box::new(Buffered {
            transport,
            frames: Vec::with_capacity(MAX_BURST),
            senders: Vec::with_capacity(MAX_BURST),
            reassembler: Reassembler::new(16 << 20),
            counters: Counters::default(),
            pool: Pool::new(16 << 20, Commit::OnUse, false)?,
        }))))
    }

    /// Queues one packet, given in parts. False if there is no room for it now.
    #[inline]
    pub fn send(&mut self, fields: &LinkFields, [a, b, c]: [&[u8]; 3]) -> bool {
        let len = a.len() + b.len() + c.len();
        let header = fields.header(None, len);
        match &mut self.0 {
            Inner::Memif { channel, .. } => channel.send([&header, a, b, c]).is_ok(),
            Inner::Buffered(buffered) => buffered.send(fields, &header, [a, b, c]),
        }
    }

    #[inline]
    pub fn flush(&mut self) {
        match &mut self.0 {
            Inner::Memif { channel, .. } => channel.flush(),
            Inner::Buffered(buffered) => match &mut buffered.transport {
                Transport::Stream(link) => _ = link.flush(&buffered.counters),
                Transport::Port { port, .. } => _ = port.flush(&buffered.counters),
            },
        }
    }

    /// Passes up to `limit` packets to `each`, with at least their first `wanted` bytes. Returns the frames read.
    #[inline]
    pub fn receive(
        &mut self,
        limit: usize,
        wanted: usize,
        mut each: impl FnMut(Received<'_>),
    ) -> Result<usize> {
        let (channel, scratch) = match &mut self.0 {
            Inner::Memif { channel, scratch, .. } => (channel, scratch),
            Inner::Buffered(buffered) => return buffered.receive(limit, &mut each),
        };
        let bare = LinkFields::default();
        let count = channel.receive(limit, |frame| {
            let Some(frame) = frame.filter(|frame| (1..=MAX_FRAME_BYTES).contains(&frame.len())) else {
                return;
            };
            let (len, start) = (frame.len(), &mut scratch[..frame.len().min(wanted)]);
            frame.copy_to(start);
            if start[0] != tlv::LP_PACKET as u8 {
                return each(Received { bytes: start, len, fields: &bare });
            }
            frame.copy_to(&mut scratch[..len]);
            if let Ok(lp::Frame { fields, payload, piece: None }) = lp::Frame::parse(&scratch[..len]) {
                each(Received { bytes: payload.of(scratch), len: payload.len.into(), fields: &fields });
            }
        });
        count.context("the forwarder has corrupted the memif ring")
    }

    /// Waits for packets, for no longer than `patience`. A polled transport only pauses for a moment.
    pub fn wait(&mut self, patience: Duration) -> Result<()> {
        let (wakeup, has_backlog) = match &self.0 {
            Inner::Memif { socket, .. } => (Wakeup::Interrupt(socket.as_fd()), false),
            Inner::Buffered(buffered) => match &buffered.transport {
                Transport::Stream(link) => (link.wakeup(), link.queued_bytes() > 0),
                Transport::Port { port, .. } => (port.wakeup(), false),
            },
        };
        let (pause, events) = (patience.min(Duration::from_micros(50)), PollFlags::POLLIN);
        let watch = |fd, events, patience: Duration| {
            ppoll(&mut [PollFd::new(fd, events)], Some(patience.into()), None).unwrap_or(0)
        };
        match wakeup {
            Wakeup::Socket(fd) => {
                _ = watch(fd, if has_backlog { events | PollFlags::POLLOUT } else { events }, patience)
            }
            // The control socket has news only when the connection ends.
            Wakeup::Interrupt(control) => {
                ensure!(watch(control, events, pause) == 0, "the forwarder closed the connection")
            }
            Wakeup::None => std::thread::sleep(pause),
        }
        Ok(())
    }

    /// Asks the forwarder for Interests under `prefix`.
    pub fn register(&mut self, prefix: &[u8]) -> Result<()> {
        self.send(
            &LinkFields::default(),
            [&command_interest("rib/register", &Parameters::named(prefix)), &[], &[]],
        );
        let (deadline, mut response) = (Instant::now() + Duration::from_secs(10), None);
        while response.is_none() {
            ensure!(Instant::now() < deadline, "the forwarder did not answer rib/register");
            self.flush();
            let read = |packet: Received<'_>| {
                Response::decode(Data::parse(packet.bytes).ok()?.content.of(packet.bytes))
            };
            if self.receive(1, MAX_FRAME_BYTES, |packet| response = read(packet))? == 0 {
                self.wait(Duration::from_millis(10))?;
            }
        }
        response.map(accepted).transpose().map(drop)
    }
}

impl Buffered {
    fn send(&mut self, fields: &LinkFields, header: &[u8], parts: [&[u8]; 3]) -> bool {
        let Some(mut buf) = self.pool.alloc(parts.iter().map(|part| part.len()).sum()) else { return false };
        let mut out = &mut buf[..];
        parts.iter().for_each(|part| out.put(part));
        let packet = &buf.freeze();
        let frame = Frame::new(header, packet);
        match &mut self.transport {
            Transport::Stream(link) => return link.send(frame).is_ok(),
            Transport::Port { port, peer, mtu, .. } if frame.len() <= *mtu => {
                port.send(peer, frame, &self.counters)
            }
            Transport::Port { port, peer, mtu, next_sequence } => {
                for (header, range) in
                    fields.fragments(packet.len(), *mtu, *next_sequence).into_iter().flatten()
                {
                    port.send(peer, Frame { header: &header, packet, range }, &self.counters);
                    *next_sequence = next_sequence.wrapping_add(1);
                }
            }
        }
        true
    }

    fn receive(&mut self, limit: usize, each: &mut dyn FnMut(Received<'_>)) -> Result<usize> {
        let Self { transport, frames, senders, reassembler, counters, pool } = self;
        pool.reclaim();
        let mut inbox = Inbox { pool, counters, frames, peers: senders, limit: limit.min(MAX_BURST) };
        let flow = match transport {
            Transport::Stream(link) => link.receive(&mut inbox),
            Transport::Port { port, .. } => port.receive(&mut inbox),
        };
        if flow == Flow::Closed {
            bail!("the forwarder closed the connection");
        }
        let count = frames.len();
        for buf in frames.drain(..) {
            let Ok(lp::Frame { fields, payload, piece }) = lp::Frame::parse(&buf) else { continue };
            let payload = payload.of(&buf);
            match piece {
                _ if payload.is_empty() => {}
                None => each(Received { bytes: payload, len: payload.len(), fields: &fields }),
                Some(piece) => {
                    let (fragment, now) =
                        (Fragment { face: FaceId::FIRST, piece, fields: &fields, payload }, Time::now());
                    reassembler.expire(now, counters);
                    if let Ok(Some((whole, fields))) = reassembler.add(fragment, now, pool, counters) {
                        each(Received { bytes: &whole, len: whole.len(), fields: &fields });
                    }
                }
            }
        }
        senders.clear();
        Ok(count)
    }
}
