//! The transceiver role: it owns a set of links and ports, turns their frames into checked packets, and sends what
//! the workers return. The control thread makes links and frees them, so nothing here allocates.
//!
//! This file holds its state and obeys the control thread. Packets pass through `receive` and `transmit`, and on
//! reliable or paced faces through `signals` and `queued` as well.

mod paths;
mod peers;
mod queued;
pub(super) mod receive;
mod signals;
pub(super) mod transmit;

use std::collections::VecDeque;
use std::sync::Arc;

use h2c_core::counters::Counters;
use h2c_core::faces::{FaceId, FaceTable};
use h2c_core::forward::MAX_BURST;
use h2c_core::reassembly::Reassembler;
use h2c_core::reliability::{Outbox, Queue};
use h2c_mem::pool::BufMut;
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_mem::time::Time;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use self::signals::Heard;
use self::transmit::{KernelQueue, Slack};
use super::address::Peer;
use super::capture::Tap;
use super::congestion::Marker;
use super::{Link, Members, Port, Wakeup};

/// The most ports of one transceiver role.
pub const MAX_PORTS: usize = 1024;
const PORT_TOKEN: u64 = 1 << 32;

/// From the control thread.
pub enum Command {
    /// Every queue of one device gets the same secret.
    AddPort {
        port: Box<dyn Port>,
        accepts_strangers: bool,
        secret: u64,
    },
    /// Its faces stay.
    ReplacePort {
        index: usize,
        port: Box<dyn Port>,
        accepts_strangers: bool,
    },
    AttachLink(FaceId, Box<dyn Link>),
    AttachPeer {
        face: FaceId,
        port: usize,
        peer: Peer,
    },
    /// A face that its peer opened now counts as one of ours.
    Keep(FaceId),
    KeepAlive(FaceId),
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
    /// Closing it may take a while.
    Replaced(Box<dyn Port>),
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
        standing: Standing,
    },
}

/// Why a peer has a face, which decides what the face takes from it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// We opened it. It takes what the peer sends to any of our addresses.
    Chosen,
    /// The peer turned up. It has a face for each address that it asks, so each reply leaves from the right one.
    Stranger,
    /// It may be a chosen peer's other address, on a port that takes no strangers. It can answer, but not ask.
    RepliesOnly,
}

#[derive(Default)]
struct Attached {
    face: FaceId,
    transport: Transport,
    marker: Marker,
    kernel_queue: KernelQueue,
    slack: Slack,
    /// Not yet reported.
    error: Option<i32>,
    has_changed: bool,
    next_sequence: u64,
    queue: Queue,
    is_queuing: bool,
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
    /// The chosen peers of ports that take no strangers, by their subnet and port.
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
    members: Members,
    reassembler: Reassembler,
    heard: Heard,
    /// The faces that have frames in the outbox, and when they were last looked at.
    queuing: Vec<u32>,
    queues_served_at: Time,
    /// Ports that have faults to take.
    flushed_ports: Vec<usize>,
    /// For the control thread. Each face has at most two waiting, and changes of path add one for each place.
    pub events: VecDeque<Event>,
    epoll: Arc<Epoll>,
    faces: Arc<FaceTable>,
    counters: Arc<Counters>,
    tap: Tap,
    /// The type of a CCNx name segment that holds a chunk number.
    pub chunk_type: u16,
    rng: fastrand::Rng,
    /// It outlives the ports, which may hold its buffers.
    outbox: Outbox,
}

impl Transceiver {
    /// Its descriptors join `epoll`, with tokens below 2^33.
    pub fn new(
        index: u16,
        epoll: Arc<Epoll>,
        faces: Arc<FaceTable>,
        counters: Arc<Counters>,
        (reassembler, outbox): (Reassembler, Outbox),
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
            members: Members::default(),
            reassembler,
            heard: Heard::new(),
            queuing: Vec::with_capacity(places),
            queues_served_at: Time(0),
            flushed_ports: Vec::with_capacity(MAX_PORTS),
            outbox,
            events: VecDeque::with_capacity(3 * places + MAX_PORTS),
            epoll,
            faces,
            counters,
            tap,
            chunk_type: h2c_wire::ccnx::DEFAULT_CHUNK_TYPE,
            rng: fastrand::Rng::with_seed(h2c_mem::secret()),
        }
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
            Command::ReplacePort { index, port, accepts_strangers } => {
                let old = std::mem::replace(&mut self.ports[index].port, port);
                if let Wakeup::Socket(fd) = old.wakeup() {
                    let _ = self.epoll.delete(fd);
                }
                if let Wakeup::Socket(fd) = self.ports[index].port.wakeup() {
                    let _ =
                        self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, PORT_TOKEN | index as u64));
                }
                self.ports[index].accepts_strangers = accepts_strangers;
                self.events.push_back(Event::Replaced(old));
            }
            Command::KeepAlive(face) => {
                if let Some(id) = self.find(face)
                    && let Transport::Link(link) = &mut self.attached[id].transport
                {
                    link.keep_alive(&self.counters);
                    self.mark_unflushed(Source::Link(id));
                }
            }
            Command::AttachLink(face, link) => {
                let id = self.attach(face, Transport::Vacant);
                self.attached[id].is_polled = self.watch(link.wakeup(), Source::Link(id));
                self.attached[id].transport = Transport::Link(link);
                self.mark_ready(Source::Link(id));
            }
            Command::AttachPeer { face, port, peer } => self.attach_chosen_peer(face, port, peer),
            Command::Keep(face) => {
                if let Some(id) = self.find(face) {
                    self.keep_peer(id);
                }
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
        let (next_sequence, queue) = (self.rng.u64(..), Queue::new(self.rng.u32(..)));
        let attached = Attached { face, transport, next_sequence, queue, ..Attached::default() };
        let id = self.attached.insert(attached).expect("there is a place for every face");
        self.places[place] = id;
        id
    }

    fn detach(&mut self, id: u32) {
        let mut attached = self.attached.remove(id);
        if attached.is_queuing {
            self.outbox.clear(&mut attached.queue);
            self.queuing.retain(|&other| other != id);
        }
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
            Transport::Peer { port, peer, standing, .. } => {
                self.peers.remove(peer.hash(self.ports[port].secret) as u32, id);
                if let Some(subnet) = peer.subnet()
                    && !self.ports[port].accepts_strangers
                    && standing == Standing::Chosen
                {
                    self.subnets.remove(subnet, id);
                }
            }
            Transport::Vacant => {}
        }
    }

    /// The longest that the thread may sleep, if this role limits it.
    pub fn patience_ms(&self) -> Option<u16> {
        if !self.unflushed.is_empty()
            || !self.queuing.is_empty()
            || self.heard.owes_acks()
            || self.ports.iter().any(|state| state.is_polled && !state.port.will_signal())
        {
            return Some(1);
        }
        // DPDK's memif driver has no fence between sending and checking for a sleeper, so it can miss one.
        (self.polls() || !self.reassembler.is_empty() || !self.changed.is_empty() || !self.events.is_empty())
            .then_some(20)
    }

    pub fn set_interrupts(&mut self, on: bool) {
        for &source in self.ready.iter().take(if self.polls() { usize::MAX } else { 0 }) {
            match source {
                Source::Link(id) => {
                    if let Transport::Link(link) = &mut self.attached[id].transport {
                        link.set_interrupts(on);
                    }
                }
                Source::Port(index) => self.ports[index].port.set_interrupts(on),
            }
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.reassembler.expire(now, &self.counters);
        self.report_changes(now);
        if self.heard.are_acks_due(now) {
            self.send_acks();
            self.flush();
        }
        if !self.queuing.is_empty() {
            self.serve_queues(now);
        }
    }
}
