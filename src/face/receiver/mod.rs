//! The receive role: it owns a set of links and ports, turns their frames into checked packets, and sends what
//! the workers return. The control thread makes links and frees them, so nothing here allocates.

mod transmit;

use std::collections::VecDeque;
use std::sync::Arc;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use super::address::Peer;
use super::congestion::Marker;
use super::reassembly::{Fragment, Reassembler};
use super::{Flow, Inbox, Link, Port, Wakeup};
use crate::counters::{Counter, Counters};
use crate::forward::MAX_BURST;
use crate::forward::faces::{Face, FaceId, FaceTable, Flags, Traffic};
use crate::forward::packet::{Kind, Packet};
use crate::mem::pool::{BufMut, Pool};
use crate::mem::slab::Slab;
use crate::mem::table::Table;
use crate::time::Time;
use crate::wire::data::Data;
use crate::wire::interest::Interest;
use crate::wire::lp;

/// The most ports of one receive role.
pub const MAX_PORTS: usize = 64;
const PORT_TOKEN: u64 = 1 << 32;

/// From the control thread.
pub enum Command {
    AddPort { port: Box<dyn Port>, accepts_strangers: bool },
    AttachLink(FaceId, Box<dyn Link>),
    AttachPeer { face: FaceId, port: usize, peer: Peer },
    Detach(FaceId),
}

/// To the control thread.
pub enum Event {
    /// A stranger has sent a valid packet, and now has a face.
    NewPeer {
        face: FaceId,
        receiver: u16,
        port: usize,
        peer: Peer,
    },
    Detached(FaceId, Option<Box<dyn Link>>),
}

#[derive(Default)]
enum Transport {
    #[default]
    Vacant,
    Link(Box<dyn Link>),
    Peer {
        port: usize,
        peer: Peer,
        mtu_read_at: Option<Time>,
    },
}

#[derive(Default)]
struct Attached {
    face: FaceId,
    transport: Transport,
    marker: Marker,
    next_sequence: u64,
    is_polled: bool,
    is_ready: bool,
    /// A device fetches large payloads itself, so the processor need not load them.
    is_zero_copy: bool,
    needs_flush: bool,
    awaits_writable: bool,
}

struct PortState {
    port: Box<dyn Port>,
    accepts_strangers: bool,
    is_polled: bool,
    is_ready: bool,
    needs_flush: bool,
    /// The last reading of its send queue, and when that was.
    queued: (usize, Time),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Link(u32),
    Port(usize),
}

pub struct Receiver {
    index: u16,
    attached: Slab<Attached>,
    /// By a face's place in the face table: its place in `attached`.
    places: Box<[u32]>,
    peers: Table,
    ports: Vec<PortState>,
    /// Sources that may have frames, served in turn. Polled ones never leave.
    ready: VecDeque<Source>,
    unflushed: Vec<Source>,
    polled: usize,
    frames: Vec<BufMut>,
    senders: Vec<Peer>,
    reassembler: Reassembler,
    /// For the control thread. Each face has at most two waiting.
    pub events: VecDeque<Event>,
    epoll: Arc<Epoll>,
    faces: Arc<FaceTable>,
    counters: Arc<Counters>,
    secret: u64,
    rng: fastrand::Rng,
}

fn count_packet(traffic: &Traffic, kind: Kind) {
    match kind {
        Kind::Interest => traffic.interests.add(1),
        Kind::Data => traffic.data.add(1),
        Kind::Nack => traffic.nacks.add(1),
    }
}

fn peer_hash(port: usize, peer: &Peer, secret: u64) -> u32 {
    peer.hash(secret.wrapping_add(port as u64))
}

impl Receiver {
    /// Its descriptors join `epoll`, with tokens below 2^33.
    pub fn new(
        index: u16,
        epoll: Arc<Epoll>,
        faces: Arc<FaceTable>,
        counters: Arc<Counters>,
        reassembly_bytes: usize,
    ) -> Self {
        let places = faces.places();
        Self {
            index,
            attached: Slab::new(places, false),
            places: vec![0; places].into(),
            peers: Table::new(places, false),
            ports: Vec::with_capacity(MAX_PORTS),
            ready: VecDeque::with_capacity(places + MAX_PORTS),
            unflushed: Vec::with_capacity(places + MAX_PORTS),
            polled: 0,
            frames: Vec::with_capacity(MAX_BURST),
            senders: Vec::with_capacity(MAX_BURST),
            reassembler: Reassembler::new(reassembly_bytes),
            events: VecDeque::with_capacity(2 * places),
            epoll,
            faces,
            counters,
            secret: crate::mem::secret(),
            rng: fastrand::Rng::with_seed(crate::mem::secret()),
        }
    }

    #[inline(always)]
    fn find(&self, face: FaceId) -> Option<u32> {
        let id = self.places[self.faces.place(face)];
        self.attached.places().get(id as usize).filter(|attached| attached.face == face).map(|_| id)
    }

    pub fn command(&mut self, command: Command) {
        match command {
            Command::AddPort { port, accepts_strangers } => {
                let source = Source::Port(self.ports.len());
                let is_polled = self.watch(port.wakeup(), source);
                let queued = (0, Time(0));
                self.ports.push(PortState {
                    port,
                    accepts_strangers,
                    is_polled,
                    is_ready: false,
                    needs_flush: false,
                    queued,
                });
                self.mark_ready(source);
            }
            Command::AttachLink(face, link) => {
                let id = self.attach(face, Transport::Vacant);
                self.attached[id].is_polled = self.watch(link.wakeup(), Source::Link(id));
                self.attached[id].transport = Transport::Link(link);
                self.mark_ready(Source::Link(id));
            }
            Command::AttachPeer { face, port, peer } => {
                // The peer may have turned up by itself while the command was on its way.
                if let Some(id) = self.find_peer(port, &peer) {
                    self.detach(id);
                }
                self.attach_peer(face, port, peer);
            }
            Command::Detach(face) => self.find(face).into_iter().for_each(|id| self.detach(id)),
        }
    }

    /// True if the source must be polled.
    fn watch(&mut self, wakeup: Wakeup<'_>, source: Source) -> bool {
        let token = match source {
            Source::Link(id) => id.into(),
            Source::Port(index) => PORT_TOKEN | index as u64,
        };
        let is_watched = match wakeup {
            Wakeup::Socket(fd) => self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token)).is_ok(),
            Wakeup::Interrupt(fd) => {
                let _ = self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, token));
                false
            }
            Wakeup::None => false,
        };
        self.polled += usize::from(!is_watched);
        !is_watched
    }

    fn attach(&mut self, face: FaceId, transport: Transport) -> u32 {
        // Sequence numbers start at random, so a peer cannot confuse them with those from before a restart.
        let next_sequence = self.rng.u64(..);
        let attached = Attached { face, transport, next_sequence, ..Attached::default() };
        let id = self.attached.insert(attached).expect("there is a place for every face");
        self.places[self.faces.place(face)] = id;
        id
    }

    fn attach_peer(&mut self, face: FaceId, port: usize, peer: Peer) {
        let id = self.attach(face, Transport::Peer { port, peer, mtu_read_at: None });
        self.attached[id].is_zero_copy = !self.ports[port].port.copies();
        self.faces.details(face).link_mtu.set(self.ports[port].port.mtu(&peer) as u64);
        let hash_of = |id: u32| match &self.attached[id].transport {
            Transport::Peer { port, peer, .. } => peer_hash(*port, peer, self.secret),
            _ => unreachable!("only peers are in this table"),
        };
        self.peers.insert(hash_of(id), id, hash_of);
    }

    fn find_peer(&self, from_port: usize, sender: &Peer) -> Option<u32> {
        self.peers.find(peer_hash(from_port, sender, self.secret), |id| {
            matches!(&self.attached[id].transport, Transport::Peer { port, peer, .. } if *port == from_port && peer.is_same(sender))
        })
    }

    fn detach(&mut self, id: u32) {
        let attached = self.attached.remove(id);
        self.polled -= usize::from(attached.is_polled);
        if attached.is_ready {
            self.ready.retain(|&source| source != Source::Link(id));
        }
        self.unflushed.retain(|&source| source != Source::Link(id));
        let link = match attached.transport {
            Transport::Link(mut link) => {
                link.flush(&self.counters);
                if let Wakeup::Socket(fd) | Wakeup::Interrupt(fd) = link.wakeup() {
                    let _ = self.epoll.delete(fd);
                }
                Some(link)
            }
            Transport::Peer { port, peer, .. } => {
                self.peers.remove(peer_hash(port, &peer, self.secret), id);
                None
            }
            Transport::Vacant => None,
        };
        self.events.push_back(Event::Detached(attached.face, link));
    }

    pub fn on_event(&mut self, event: &EpollEvent) {
        let source = match event.data() {
            token if token & PORT_TOKEN != 0 => Source::Port(token as u32 as usize),
            token => Source::Link(token as u32),
        };
        if event.events().contains(EpollFlags::EPOLLOUT) {
            self.mark_unflushed(source);
        }
        if event.events() != EpollFlags::EPOLLOUT {
            self.mark_ready(source);
        }
    }

    fn mark_ready(&mut self, source: Source) {
        let is_ready = match source {
            Source::Link(id) => &mut self.attached[id].is_ready,
            Source::Port(index) => &mut self.ports[index].is_ready,
        };
        if !std::mem::replace(is_ready, true) {
            self.ready.push_back(source);
        }
    }

    /// Whether any source is polled rather than watched.
    #[inline]
    pub fn polls(&self) -> bool {
        self.polled > 0
    }

    /// The longest that the thread may sleep, if this role limits it.
    pub fn patience_ms(&self) -> Option<u16> {
        if !self.unflushed.is_empty() || self.ports.iter().any(|port| port.is_polled) {
            return Some(1);
        }
        // DPDK's memif driver has no fence between sending and checking for a sleeper, so it can miss one.
        (self.polls() || !self.reassembler.is_empty()).then_some(20)
    }

    pub fn set_interrupts(&mut self, on: bool) {
        for &source in self.ready.iter().take(if self.polls() { usize::MAX } else { 0 }) {
            if let Source::Link(id) = source
                && let Transport::Link(link) = &mut self.attached[id].transport
            {
                link.set_interrupts(on);
            }
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.reassembler.expire(now, &self.counters);
    }

    /// Fills `packets`, up to `limit`, from each ready source in turn. True if any frame arrived.
    #[inline]
    pub fn receive(&mut self, pool: &mut Pool, packets: &mut Vec<Packet>, limit: usize, now: Time) -> bool {
        let mut progressed = false;
        for _ in 0..self.ready.len() {
            let Some(source) = (packets.len() < limit).then(|| self.ready.pop_front()).flatten() else {
                break;
            };
            let (frames, peers) = (&mut self.frames, &mut self.senders);
            let mut inbox =
                Inbox { pool, counters: &self.counters, frames, peers, limit: limit - packets.len() };
            let (flow, is_polled, is_ready) = match source {
                Source::Link(id) => {
                    let Attached { transport: Transport::Link(link), is_polled, is_ready, .. } =
                        &mut self.attached[id]
                    else {
                        unreachable!("only attached links are ready")
                    };
                    (link.receive(&mut inbox), *is_polled, is_ready)
                }
                Source::Port(index) => {
                    let state = &mut self.ports[index];
                    (state.port.receive(&mut inbox), state.is_polled, &mut state.is_ready)
                }
            };
            *is_ready = flow == Flow::More || is_polled;
            if *is_ready {
                self.ready.push_back(source);
            }
            progressed |= flow != Flow::Done || !self.frames.is_empty();
            if !self.frames.is_empty() {
                self.decode_frames(source, pool, packets, now);
            }
            if let (Flow::Closed, Source::Link(id)) = (flow, source) {
                self.detach(id);
            }
        }
        progressed
    }

    #[inline]
    fn decode_frames(&mut self, source: Source, pool: &mut Pool, packets: &mut Vec<Packet>, now: Time) {
        let mut frames = std::mem::take(&mut self.frames);
        let mut face = match source {
            Source::Link(id) => self.faces.get(self.attached[id].face).ok_or(Counter::FaceGone),
            Source::Port(_) => Err(Counter::FaceGone),
        };
        for (at, frame) in frames.drain(..).enumerate() {
            if let Source::Port(port) = source
                && (at == 0 || face.is_err() || !self.senders[at].is_same(&self.senders[at - 1]))
            {
                face = self.face_of(port, self.senders[at], &frame);
            }
            let decoded = face.and_then(|face| {
                let decoded = self.decode(frame, face, pool, packets, now);
                decoded.inspect_err(|_| self.faces.details(face.id).drops.add(1))
            });
            if let Err(reason) = decoded {
                self.counters.bump(reason);
            }
        }
        self.frames = frames;
        self.senders.clear();
    }

    /// The sender's face. A stranger gets one only for a frame that parses.
    fn face_of(&mut self, port: usize, peer: Peer, frame: &[u8]) -> Result<Face, Counter> {
        if let Some(id) = self.find_peer(port, &peer) {
            return self.faces.get(self.attached[id].face).ok_or(Counter::FaceGone);
        }
        if !self.ports[port].accepts_strangers {
            return Err(Counter::UnknownPeer);
        }
        match lp::Frame::parse(frame)? {
            lp::Frame { payload, .. } if payload.is_empty() => return Err(Counter::UnknownPeer),
            lp::Frame { piece: Some(_), .. } => {}
            lp::Frame { payload, fields, .. } => match Kind::of(payload.of(frame), &fields) {
                Kind::Data => _ = Data::parse(payload.of(frame))?,
                Kind::Interest | Kind::Nack => _ = Interest::parse(payload.of(frame))?,
            },
        }
        let flags = Flags::CONGESTION_MARKING.with(Flags::MULTI_ACCESS, peer.is_group());
        let face =
            self.faces.open(flags, self.index, self.faces.local_reserve()).ok_or(Counter::FaceLimit)?;
        self.attach_peer(face, port, peer);
        self.events.push_back(Event::NewPeer { face, receiver: self.index, port, peer });
        Ok(Face { id: face, flags, receiver: self.index })
    }

    #[inline(always)]
    fn decode(
        &mut self,
        buf: BufMut,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let details = self.faces.details(face.id);
        details.received.bytes.add(buf.len() as u64);
        details.last_received_ms.set(now.0);
        let other = match Packet::decode_plain(buf, face, now, packets) {
            Ok(kind) => {
                count_packet(&details.received, kind);
                return Ok(());
            }
            Err(other) => other,
        };
        self.decode_any(other, face, pool, packets, now)
    }

    #[inline(never)]
    fn decode_any(
        &mut self,
        mut buf: BufMut,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let lp::Frame { mut fields, payload, piece } = lp::Frame::parse(&buf)?;
        match piece {
            _ if payload.is_empty() => return Ok(()),
            None => buf.narrow(payload),
            Some(piece) => {
                let fragment = Fragment { face: face.id, piece, fields: &fields, payload: payload.of(&buf) };
                let Some(whole) = self.reassembler.add(fragment, now, pool, &self.counters)? else {
                    return Ok(());
                };
                (buf, fields) = whole;
            }
        }
        let packet = Packet::decode(buf, &fields, face, now)?;
        count_packet(&self.faces.details(face.id).received, packet.kind);
        packets.push(packet);
        Ok(())
    }
}
