//! The generator's link to a forwarder, over the router's own transports.

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use h2c_core::counters::Counters;
use h2c_core::faces::FaceId;
use h2c_core::forward::MAX_BURST;
use h2c_core::reassembly::Reassembler;
use h2c_io::clock;
use h2c_io::face::address::Peer;
use h2c_io::face::backlog::Budget;
use h2c_io::face::memif::handshake::Shape;
use h2c_io::face::memif::{Channel, handshake};
use h2c_io::face::stream::StreamLink;
use h2c_io::face::udp::UdpPort;
use h2c_io::face::{Flow, Frame, Inbox, Link, Port, Wakeup, memif};
use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, LinkPacket};
use h2c_wire::mgmt::{Parameters, Response};
use h2c_wire::segment::Sharding;
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_FRAME_BYTES, ccnx, tlv};
use nix::poll::{PollFd, PollFlags, ppoll};
use socket2::Socket;

use super::crowd::Crowd;
use super::endpoint::Endpoint;
use crate::traffic::commands::{accepted, command_interest};

/// A 4 KiB chunk fits one buffer, and an odd number of cache lines spreads the buffers over the cache's sets.
pub const MEMIF_SHAPE: Shape = Shape { log2_slots: 9, buffer_bytes: 71 * 64 };
const SEND_QUEUE_BYTES: usize = 16 << 20;
/// Room for a link header with nothing but the generator's PIT token.
const USUAL_HEADER_BYTES: usize = 18;

/// A received packet.
pub struct Received<'a> {
    /// At least as much of the packet as was asked for.
    pub bytes: &'a [u8],
    pub len: usize,
    pub fields: &'a LinkFields,
    /// Known if the transport has several peers.
    pub sender: Option<&'a Peer>,
}

struct Steering {
    sharding: Sharding,
    chunk_type: u16,
}

impl Steering {
    fn worker_of(&self, interest: &[u8]) -> Option<usize> {
        if !ccnx::is_ccnx(interest) {
            let interest = Interest::parse(interest).ok()?;
            return Some(self.sharding.worker_of(interest.key(), interest.chunk()));
        }
        let frame = arrayvec::ArrayVec::<u8, 1024>::try_from(interest).ok()?;
        match ccnx::add_key(frame, self.chunk_type, |_| None) {
            Ok(ccnx::Keyed::Interest(interest)) => {
                Some(self.sharding.worker_of(interest.key(), interest.chunk()))
            }
            _ => None,
        }
    }
}

enum Transport {
    Stream(StreamLink),
    Crowd(Crowd),
    Port { port: Box<dyn Port>, peer: Peer, mtu: usize, next_sequence: u64, steering: Option<Steering> },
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
        ethernet: Vec<u8>,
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
            Endpoint::Dpdk(..) => Ok(Self::open_many(endpoint, 1)?.remove(0)),
        }
    }

    /// So many Unix or TCP connections, used as one.
    pub fn crowd(endpoint: &Endpoint, count: usize) -> Result<Self> {
        Self::buffered(Transport::Crowd(Crowd::connect(endpoint, count)?))
    }

    pub fn memif(path: &std::path::Path, shape: Shape) -> Result<Self> {
        let socket = memif::connect(path).with_context(|| {
            format!("cannot connect to the memif socket {path:?}; is the router running?")
        })?;
        let channel = handshake::join(&socket, shape)?;
        Ok(Self(Inner::Memif {
            channel,
            socket,
            scratch: vec![0; MAX_FRAME_BYTES + 64].into(),
            ethernet: Vec::new(),
        }))
    }

    /// To a DPDK port on `net_memif`, which expects Ethernet headers.
    #[cfg(feature = "dpdk")]
    pub fn memif_with_ethernet(path: &std::path::Path) -> Result<Self> {
        use h2c_io::face::address::{ETHER_TYPE, Mac};
        let mut connection = Self::memif(path, MEMIF_SHAPE)?;
        if let Inner::Memif { ethernet, .. } = &mut connection.0 {
            *ethernet = [&Mac::NDN_GROUP.0[..], &[2, 0, 0, 0, 0, 1], &ETHER_TYPE].concat();
        }
        Ok(connection)
    }

    /// One connection for each thread. With DPDK, each needs a device of its own.
    pub fn open_many(endpoint: &Endpoint, count: usize) -> Result<Vec<Self>> {
        let Endpoint::Dpdk(ports, peer) = endpoint else {
            return (0..count).map(|_| Self::open(endpoint)).collect();
        };
        ensure!(
            ports.len() == count,
            "{count} thread(s) need as many DPDK devices, joined by +, but there are {}",
            ports.len()
        );
        #[cfg(feature = "dpdk")]
        return h2c_io::face::dpdk::open(ports, &[], |_| h2c_io::face::dpdk::Wanted::ONE)?
            .into_iter()
            .map(|(_, mut queues)| Self::over_port(Box::new(queues.remove(0)), *peer))
            .collect();
        #[cfg(not(feature = "dpdk"))]
        bail!("sending to {} needs a build with DPDK: cargo build --release --features dpdk", peer.remote())
    }

    /// UDP sockets on consecutive ports, with no peer until [`Self::send_to`] names one, and the address of the first.
    pub fn listen(address: SocketAddr, count: usize) -> Result<(Vec<Self>, SocketAddr)> {
        let (mut connections, mut first) = (Vec::new(), address);
        for offset in 0..count as u16 {
            let address = SocketAddr::new(
                first.ip(),
                first.port().checked_add(offset).context("there are not that many ports")?,
            );
            let port = UdpPort::bind(address).with_context(|| format!("cannot listen on {address}"))?;
            first = if offset == 0 { port.address()? } else { first };
            connections.push(Self::over_port(Box::new(port), Peer::udp(address))?);
        }
        Ok((connections, first))
    }

    /// Sends each packet to the peer's port plus the number of the worker that owns its segment.
    pub fn steer(&mut self, sharding: Sharding, chunk_type: u16) -> Result<()> {
        if let Inner::Buffered(buffered) = &mut self.0
            && let Transport::Port { peer: Peer::Udp { remote, .. }, steering, .. } = &mut buffered.transport
        {
            ensure!(
                u32::from(remote.port()) + sharding.workers <= 1 << 16,
                "there are not that many ports after {remote}"
            );
            *steering = Some(Steering { sharding, chunk_type });
            return Ok(());
        }
        bail!("--direct needs a UDP peer")
    }

    fn over_port(port: Box<dyn Port>, peer: Peer) -> Result<Self> {
        Self::buffered(Transport::Port {
            mtu: port.mtu(&peer),
            port,
            peer,
            next_sequence: fastrand::u64(..),
            steering: None,
        })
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
            Inner::Memif { channel, ethernet, .. } => channel.send([ethernet, &header, a, b, c]).is_ok(),
            Inner::Buffered(buffered) => buffered.send(fields, &header, [a, b, c]),
        }
    }

    #[inline]
    pub fn flush(&mut self) {
        match &mut self.0 {
            Inner::Memif { channel, .. } => channel.flush(),
            Inner::Buffered(buffered) => match &mut buffered.transport {
                Transport::Stream(link) => _ = link.flush(&buffered.counters),
                Transport::Crowd(crowd) => crowd.flush(&buffered.counters),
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
        let (channel, scratch, skip) = match &mut self.0 {
            Inner::Memif { channel, scratch, ethernet, .. } => (channel, scratch, ethernet.len()),
            Inner::Buffered(buffered) => return buffered.receive(limit, &mut each),
        };
        let bare = LinkFields::default();
        let count = channel.receive(limit, |frame| {
            let Some(frame) =
                frame.filter(|frame| (skip + 1..=skip + MAX_FRAME_BYTES).contains(&frame.len()))
            else {
                return;
            };
            let (len, start) =
                (frame.len(), &mut scratch[..frame.len().min(skip + USUAL_HEADER_BYTES + wanted)]);
            frame.copy_to(start);
            // A forwarder may have added hop-by-hop headers in front of the name.
            if matches!(start[skip..], [ccnx::VERSION, _, _, _, _, _, _, 21..=255, ..]) {
                frame.copy_to(&mut scratch[..len]);
                return each(Received {
                    bytes: &scratch[skip..len],
                    len: len - skip,
                    fields: &bare,
                    sender: None,
                });
            }
            if start[skip] != tlv::LP_PACKET as u8 {
                return each(Received {
                    bytes: &start[skip..],
                    len: len - skip,
                    fields: &bare,
                    sender: None,
                });
            }
            // Only the link header is read here, so it does not matter what lies beyond the copy.
            let is_usual =
                |frame: LinkPacket<&[u8]>| usize::from(frame.into_payload().1.at) <= USUAL_HEADER_BYTES;
            if !LinkPacket::parse(&scratch[skip..len]).is_ok_and(is_usual) {
                frame.copy_to(&mut scratch[..len]);
            }
            if let Ok(frame) = LinkPacket::parse(&scratch[skip..len])
                && !frame.is_fragment()
            {
                let bytes = frame.payload();
                each(Received { bytes, len: bytes.len(), fields: frame.fields(), sender: None });
            }
        });
        count.context("the forwarder has corrupted the memif ring")
    }

    /// Waits until one of `connections` may have packets, for no longer than `patience`.
    pub fn wait<const N: usize>(mut connections: [&mut Self; N], mut patience: Duration) -> Result<()> {
        for connection in &mut connections {
            if let Inner::Memif { channel, .. } = &mut connection.0 {
                // A peer that does not fence can miss our request to be woken.
                patience =
                    patience.min(Duration::from_millis(if channel.prepare_to_sleep() { 1 } else { 0 }));
            }
        }
        let (mut fds, mut controls) = (Vec::new(), Vec::new());
        for connection in &connections {
            let (wakeup, has_backlog) = match &connection.0 {
                Inner::Memif { channel, socket, .. } => {
                    controls.push(fds.len());
                    fds.push(PollFd::new(socket.as_fd(), PollFlags::POLLIN));
                    (Wakeup::Interrupt(channel.interrupt()), false)
                }
                Inner::Buffered(buffered) => match &buffered.transport {
                    Transport::Stream(link) => (link.wakeup(), link.queued_bytes() > 0),
                    Transport::Crowd(crowd) => (crowd.wakeup(), false),
                    Transport::Port { port, .. } => (port.wakeup(), false),
                },
            };
            let events = if has_backlog { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
            match wakeup {
                Wakeup::Socket(fd) | Wakeup::Interrupt(fd) => fds.push(PollFd::new(fd, events)),
                Wakeup::None | Wakeup::Never => patience = patience.min(Duration::from_micros(50)),
            }
        }
        let _ = ppoll(&mut fds, Some(patience.into()), None);
        // A memif's control socket has news only when the connection ends.
        ensure!(
            controls.iter().all(|&at| fds[at].any() != Some(true)),
            "the forwarder closed the connection"
        );
        for connection in connections {
            if let Inner::Memif { channel, .. } = &mut connection.0 {
                channel.set_interrupts(false);
            }
        }
        Ok(())
    }

    /// Asks the forwarder for Interests under `prefix`.
    pub fn register(&mut self, prefix: &[u8]) -> Result<()> {
        self.command("rib/register", &Parameters::named(prefix))
    }

    /// Sends a management command, and waits for it to be accepted.
    pub fn command(&mut self, topic: &str, parameters: &Parameters) -> Result<()> {
        self.send_command(topic, &command_interest(topic, parameters))
    }

    /// The same, for one that is encoded already.
    pub fn send_command(&mut self, topic: &str, interest: &[u8]) -> Result<()> {
        self.send(&LinkFields::default(), [interest, &[], &[]]);
        let (deadline, mut response) = (Instant::now() + Duration::from_secs(10), None);
        while response.is_none() {
            ensure!(Instant::now() < deadline, "the forwarder did not answer {topic}");
            self.flush();
            let read = |packet: Received<'_>| Response::decode(Data::parse(packet.bytes).ok()?.content());
            if self.receive(1, MAX_FRAME_BYTES, |packet| response = read(packet))? == 0 {
                Self::wait([&mut *self], Duration::from_millis(10))?;
            }
        }
        response.map(accepted).transpose().map(drop)
    }

    /// From now on, sends to `to`, if the transport has several peers.
    pub fn send_to(&mut self, to: &Peer) {
        if let Inner::Buffered(buffered) = &mut self.0
            && let Transport::Port { port, peer, mtu, .. } = &mut buffered.transport
            && !peer.is_same(to)
        {
            (*peer, *mtu) = (*to, port.mtu(to));
        }
    }
}

impl Buffered {
    fn send(&mut self, fields: &LinkFields, header: &[u8], parts: [&[u8]; 3]) -> bool {
        let Some(mut buf) = self.pool.alloc(parts.iter().map(|part| part.len()).sum()) else { return false };
        let mut out = &mut buf[..];
        for part in &parts {
            out.put(part);
        }
        let packet = &buf.freeze();
        let frame = Frame::new(header, packet);
        let (port, mut peer, mtu, next_sequence, steering) = match &mut self.transport {
            Transport::Stream(link) => return link.send(frame).is_ok(),
            Transport::Crowd(crowd) => return crowd.send(frame),
            Transport::Port { port, peer, mtu, next_sequence, steering } => {
                (port, *peer, *mtu, next_sequence, steering)
            }
        };
        if let (Some(steering), Peer::Udp { remote, .. }) = (steering, &mut peer) {
            remote.set_port(remote.port() + steering.worker_of(packet).unwrap_or(0) as u16);
        }
        if frame.len() <= mtu || (ccnx::is_ccnx(packet) && port.makes_ip_fragments()) {
            port.send(&peer, frame, &self.counters);
            return true;
        }
        if ccnx::is_ccnx(packet) {
            // It is lost, as on any link that it does not fit.
            return true;
        }
        for (header, range) in fields.fragments(packet.len(), mtu, *next_sequence).into_iter().flatten() {
            port.send(&peer, Frame { header: &header, packet, range }, &self.counters);
            *next_sequence = next_sequence.wrapping_add(1);
        }
        true
    }

    fn receive(&mut self, limit: usize, each: &mut dyn FnMut(Received<'_>)) -> Result<usize> {
        let Self { transport, frames, senders, reassembler, counters, pool } = self;
        pool.reclaim();
        let members = &mut Default::default();
        let mut inbox =
            Inbox { pool, counters, frames, members, peers: senders, limit: limit.min(MAX_BURST) };
        let flow = match transport {
            Transport::Stream(link) => link.receive(&mut inbox),
            Transport::Crowd(crowd) => crowd.receive(&mut inbox),
            Transport::Port { port, .. } => port.receive(&mut inbox),
        };
        if flow == Flow::Closed {
            bail!("the forwarder closed the connection");
        }
        let count = frames.len();
        for (at, buf) in frames.drain(..).enumerate() {
            let sender = senders.get(at);
            if let Some(packet) = ccnx::stated_len(&buf).and_then(|len| buf.get(..len)) {
                each(Received { bytes: packet, len: packet.len(), fields: &LinkFields::NONE, sender });
                continue;
            }
            let Ok(frame) = LinkPacket::parse(buf) else { continue };
            let now = if frame.is_fragment() { clock::now() } else { Time(0) };
            reassembler.expire(now, counters);
            let whole =
                reassembler.packet_in(frame, (FaceId::FIRST, Default::default()), now, pool, counters);
            if let Ok(Some((whole, fields))) = whole {
                each(Received { bytes: &whole, len: whole.len(), fields: &fields, sender });
            }
        }
        senders.clear();
        Ok(count)
    }
}
