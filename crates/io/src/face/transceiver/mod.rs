//! The receive role: it owns a set of links and ports, turns their frames into checked packets, and sends what
//! the workers return. The control thread makes links and frees them, so nothing here allocates.

mod decode;
mod paths;
mod transmit;

use std::collections::VecDeque;
use std::sync::Arc;

use h2c_core::counters::Counters;
use h2c_core::faces::{FaceId, FaceTable, Traffic};
use h2c_core::forward::MAX_BURST;
use h2c_core::packet::{Kind, Packet};
use h2c_core::reassembly::Reassembler;
use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_mem::time::Time;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use super::address::Peer;
use super::capture::Tap;
use super::congestion::{KernelQueue, Marker};
use super::{Flow, Inbox, Link, Port, Wakeup};

/// The most ports of one receive role.
pub const MAX_PORTS: usize = 64;
const PORT_TOKEN: u64 = 1 << 32;

/// From the control thread.
pub enum Command {
    /// Every queue of one device gets the same secret.
    AddPort {
        port: Box<dyn Port>,
        accepts_strangers: bool,
        secret: u64,
    },
    AttachLink(FaceId, Box<dyn Link>),
    AttachPeer {
        face: FaceId,
        port: usize,
        peer: Peer,
    },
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
    /// A peer is now answered from another address, or cannot be reached, with the system's error number.
    Path {
        face: FaceId,
        peer: Peer,
        error: Option<i32>,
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
    kernel_queue: KernelQueue,
    /// Not yet reported.
    error: Option<i32>,
    has_changed: bool,
    next_sequence: u64,
    is_polled: bool,
    is_ready: bool,
    /// A device fetches large payloads itself, so the processor need not load them.
    is_zero_copy: bool,
    needs_flush: bool,
    awaits_writable: bool,
}

impl Attached {
    /// A UDP peer's port of ours, and the hash of its own subnet and port.
    fn subnet(&self) -> Option<(usize, u32)> {
        let Transport::Peer { port, peer, .. } = &self.transport else { return None };
        Some((*port, peer.remote().origin().subnet_and_port()?))
    }
}

struct PortState {
    port: Box<dyn Port>,
    accepts_strangers: bool,
    secret: u64,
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

pub struct Transceiver {
    index: u16,
    attached: Slab<Attached>,
    /// By a face's place in the face table: its place in `attached`.
    places: Box<[u32]>,
    peers: Table,
    /// The peers of ports that take no strangers, by their subnet and port.
    subnets: Table,
    ports: Vec<PortState>,
    /// Sources that may have frames, served in turn. Polled ones never leave.
    ready: VecDeque<Source>,
    unflushed: Vec<Source>,
    /// Peers whose path the control thread has yet to hear of.
    changed: Vec<u32>,
    next_report: Time,
    polled: usize,
    frames: Vec<BufMut>,
    senders: Vec<Peer>,
    reassembler: Reassembler,
    /// For the control thread. Each face has at most two waiting, and changes of path add one for each place.
    pub events: VecDeque<Event>,
    epoll: Arc<Epoll>,
    faces: Arc<FaceTable>,
    counters: Arc<Counters>,
    tap: Tap,
    /// The type of a CCNx name segment that holds a chunk number.
    pub chunk_type: u16,
    rng: fastrand::Rng,
}

fn count_packet(traffic: &Traffic, kind: Kind) {
    match kind {
        Kind::Interest => traffic.interests.add(1),
        Kind::Data => traffic.data.add(1),
        Kind::Nack => traffic.nacks.add(1),
    }
}

impl Transceiver {
    /// Its descriptors join `epoll`, with tokens below 2^33.
    pub fn new(
        index: u16,
        epoll: Arc<Epoll>,
        faces: Arc<FaceTable>,
        counters: Arc<Counters>,
        reassembly_bytes: usize,
        tap: Tap,
    ) -> Self {
        let places = faces.places();
        Self {
            index,
            attached: Slab::new(places, false),
            places: vec![0; places].into(),
            peers: Table::new(places, false),
            subnets: Table::new(places, false),
            ports: Vec::with_capacity(MAX_PORTS),
            ready: VecDeque::with_capacity(places + MAX_PORTS),
            unflushed: Vec::with_capacity(places + MAX_PORTS),
            changed: Vec::with_capacity(places),
            next_report: Time(0),
            polled: 0,
            frames: Vec::with_capacity(MAX_BURST),
            senders: Vec::with_capacity(MAX_BURST),
            reassembler: Reassembler::new(reassembly_bytes),
            events: VecDeque::with_capacity(3 * places),
            epoll,
            faces,
            counters,
            tap,
            chunk_type: h2c_wire::ccnx::DEFAULT_CHUNK_TYPE,
            rng: fastrand::Rng::with_seed(h2c_mem::secret()),
        }
    }

    #[inline(always)]
    fn find(&self, face: FaceId) -> Option<u32> {
        let id = self.places[self.faces.place(face)];
        self.attached.places().get(id as usize).filter(|attached| attached.face == face).map(|_| id)
    }

    #[inline(always)]
    pub fn has(&self, face: FaceId) -> bool {
        self.find(face).is_some()
    }

    pub fn command(&mut self, command: Command) {
        match command {
            Command::AddPort { port, accepts_strangers, secret } => {
                let source = Source::Port(self.ports.len());
                let receives = !matches!(port.wakeup(), Wakeup::Never);
                let is_polled = self.watch(port.wakeup(), source);
                let queued = (0, Time(0));
                self.ports.push(PortState {
                    port,
                    accepts_strangers,
                    secret,
                    is_polled,
                    is_ready: false,
                    needs_flush: false,
                    queued,
                });
                if receives {
                    self.mark_ready(source);
                }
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
                    let other = self.attached[id].face;
                    if other == face {
                        return;
                    }
                    self.detach(id);
                    self.events.push_back(Event::Detached(other, None));
                }
                self.attach_peer(face, port, peer);
            }
            Command::Detach(face) => {
                if let Some(id) = self.find(face) {
                    self.detach(id);
                }
            }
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
            Wakeup::Never => true,
        };
        self.polled += usize::from(!is_watched);
        !is_watched
    }

    fn attach(&mut self, face: FaceId, transport: Transport) -> u32 {
        // A closed face can linger here if we joined it late. Its place is needed now.
        let (place, old) = (self.faces.place(face), self.places[self.faces.place(face)]);
        if self.attached.places().get(old as usize).is_some_and(|old| {
            matches!(old.transport, Transport::Peer { .. }) && self.faces.place(old.face) == place
        }) {
            self.detach(old);
        }
        // Sequence numbers start at random, so a peer cannot confuse them with those from before a restart.
        let next_sequence = self.rng.u64(..);
        let attached = Attached { face, transport, next_sequence, ..Attached::default() };
        let id = self.attached.insert(attached).expect("there is a place for every face");
        self.places[place] = id;
        id
    }

    fn attach_peer(&mut self, face: FaceId, port: usize, peer: Peer) {
        let id = self.attach(face, Transport::Peer { port, peer, mtu_read_at: None });
        self.attached[id].is_zero_copy = !self.ports[port].port.copies(&peer);
        self.faces.details(face).link_mtu.set(self.ports[port].port.mtu(&peer) as u64);
        let hash_of = |id: u32| match &self.attached[id].transport {
            Transport::Peer { port, peer, .. } => peer.hash(self.ports[*port].secret) as u32,
            _ => unreachable!("only peers are in this table"),
        };
        self.peers.insert(hash_of(id), id, hash_of);
        if !self.ports[port].accepts_strangers {
            let subnet_of = |id: u32| self.attached[id].subnet().map_or(0, |(_, subnet)| subnet);
            self.subnets.insert(subnet_of(id), id, subnet_of);
        }
    }

    /// A port that takes no strangers still hears a next hop that answers from another of its addresses.
    fn may_be_a_known_host(&self, port: usize, stranger: &Peer) -> bool {
        let Some(subnet) = stranger.remote().origin().subnet_and_port() else { return false };
        self.subnets.find(subnet, |id| self.attached[id].subnet() == Some((port, subnet))).is_some()
    }

    fn find_peer(&self, from_port: usize, sender: &Peer) -> Option<u32> {
        self.peers.find(sender.hash(self.ports[from_port].secret) as u32, |id| {
            matches!(&self.attached[id].transport, Transport::Peer { port, peer, .. } if *port == from_port && peer.is_same(sender))
        })
    }

    fn detach(&mut self, id: u32) {
        let attached = self.attached.remove(id);
        self.polled -= usize::from(attached.is_polled);
        if attached.has_changed {
            self.changed.retain(|&other| other != id);
        }
        if attached.is_ready {
            self.ready.retain(|&source| source != Source::Link(id));
        }
        self.unflushed.retain(|&source| source != Source::Link(id));
        match attached.transport {
            Transport::Link(mut link) => {
                link.flush(&self.counters);
                if let Wakeup::Socket(fd) | Wakeup::Interrupt(fd) = link.wakeup() {
                    let _ = self.epoll.delete(fd);
                }
                self.events.push_back(Event::Detached(attached.face, Some(link)));
            }
            Transport::Peer { port, peer, .. } => {
                self.peers.remove(peer.hash(self.ports[port].secret) as u32, id);
                if !self.ports[port].accepts_strangers {
                    self.subnets.remove(peer.remote().origin().subnet_and_port().unwrap_or(0), id);
                }
            }
            Transport::Vacant => {}
        }
    }

    pub fn on_event(&mut self, event: &EpollEvent) {
        let source = match event.data() {
            token if token & PORT_TOKEN != 0 => Source::Port(token as u32 as usize),
            token => Source::Link(token as u32),
        };
        if let Source::Port(index) = source
            && event.events().contains(EpollFlags::EPOLLERR)
        {
            self.ports[index].port.read_errors(&self.counters);
            self.take_faults(index);
        }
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
        (self.polls() || !self.reassembler.is_empty() || !self.changed.is_empty() || !self.events.is_empty())
            .then_some(20)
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
        self.report_changes(now);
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
}
