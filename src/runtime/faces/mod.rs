//! The control thread's register of faces: it opens and closes them, and hands their links to the transceiver roles.

mod incoming;
mod interfaces;
mod joining;
mod kernel;
mod outgoing;
mod paths;
mod ports;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use anyhow::Result;
use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::Link;
use h2c_io::face::address::Remote;
use h2c_io::face::backlog::Budget;
use h2c_io::face::transceiver::{Command, Event};
use h2c_mem::time::Time;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use socket2::Socket;

use self::incoming::{Callers, Session};
use self::kernel::KernelPorts;
use self::outgoing::Dial;
use self::paths::Binding;
pub use self::ports::Ethernet;
use self::ports::{CardInfo, PortInfo};
use super::listen::transport::{Handshake, Listener, NewFace};
use super::shared::{Order, Shared};
use crate::config::Config;
use crate::mgmt::Notice;
use crate::mgmt::face_info::{FaceEvent, FaceInfo, Persistency};

/// While a host may open no more faces, its silent ones expire this much sooner, and over TCP too.
const CROWDED_IDLE_DIVISOR: u64 = 20;
const KEEP_ALIVE_MS: u64 = 10_000;

/// What a token in the control thread's epoll set stands for.
enum Watched {
    Listener(Listener),
    Handshake(Session, Box<dyn Handshake>),
    Dial(Dial),
    /// The control connection of a face on which we are the client.
    MemifServer(FaceId, Socket),
}

pub struct Faces {
    pub register: BTreeMap<FaceId, FaceInfo>,
    by_remote: HashMap<Remote, Vec<FaceId>>,
    pub notices: Vec<Notice>,
    ports: Vec<PortInfo>,
    bindings: BTreeMap<FaceId, Binding>,
    /// The last face whose path was looked at, and when to go on.
    next_path_check: (FaceId, Time),
    /// How many ports each transceiver role has.
    port_counts: Vec<usize>,
    cards: Vec<CardInfo>,
    kernel: KernelPorts,
    /// The faces that must be kept from looking idle, and when that is next due.
    kept_alive: (HashSet<FaceId>, Time),
    pub next_link_check: Time,
    watched: HashMap<u64, Watched>,
    joins: Vec<joining::Join>,
    callers: Callers,
    next_token: u64,
    /// Permanent faces that are down: when to try again, and the delay before that.
    redials: HashMap<FaceId, (Option<Time>, u64)>,
    /// Permanent faces to link-local addresses whose interface has gone.
    without_interface: HashSet<FaceId>,
    /// Listeners that ran out of descriptors rest until the next tick.
    resting: Vec<u64>,
    next_transceiver: usize,
    budget: Budget,
    /// As the router started.
    pub config: Config,
    epoll: Arc<Epoll>,
    shared: Arc<Shared>,
}

impl Faces {
    /// Tokens in `epoll` start at one.
    pub fn new(config: &Config, epoll: Arc<Epoll>, shared: Arc<Shared>) -> Self {
        let built_in = [
            (FaceId::MANAGEMENT, "internal://"),
            (FaceId::CONTENT_STORE, "contentstore://"),
            (FaceId::NULL, "null://"),
        ];
        let describe = |(id, uri): (FaceId, &str)| {
            let (remote_uri, local_uri, persistency) =
                (uri.to_owned(), uri.to_owned(), Persistency::Permanent);
            (
                id,
                FaceInfo {
                    id,
                    remote_uri,
                    local_uri,
                    remote: None,
                    persistency,
                    may_manage: false,
                    first_flags: Flags::LOCAL,
                },
            )
        };
        Self {
            register: built_in.map(describe).into(),
            by_remote: HashMap::new(),
            notices: Vec::new(),
            ports: Vec::new(),
            bindings: BTreeMap::new(),
            next_path_check: (FaceId(0), Time(0)),
            port_counts: vec![0; shared.transceivers.len()],
            cards: Vec::new(),
            kernel: KernelPorts::default(),
            kept_alive: Default::default(),
            next_link_check: Time(0),
            watched: HashMap::new(),
            joins: Vec::new(),
            callers: Callers::new(),
            next_token: 1,
            redials: HashMap::new(),
            without_interface: HashSet::new(),
            resting: Vec::new(),
            next_transceiver: 0,
            budget: Budget::new(config.limits.send_queue.0 as usize, config.limits.send_queues.0 as usize),
            config: config.clone(),
            epoll,
            shared,
        }
    }

    pub fn add_listener(&mut self, listener: Listener) -> Result<()> {
        let token = self.watch(&listener.socket, EpollFlags::EPOLLIN)?;
        self.watched.insert(token, Watched::Listener(listener));
        Ok(())
    }

    /// The Unix socket is first.
    pub fn channels(&self) -> Vec<String> {
        let listeners = self.watched.iter().filter_map(|(token, watched)| match watched {
            Watched::Listener(listener) => Some((token, listener.uri.clone())),
            _ => None,
        });
        let listeners = listeners.collect::<BTreeMap<_, _>>().into_values();
        listeners
            .chain(self.ports.iter().filter(|port| port.is_channel).map(|port| port.uri.clone()))
            .collect()
    }

    /// `local_uri` may also name a DPDK port, for any of its channels.
    pub fn find(&self, remote: Remote, local_uri: Option<&str>) -> Option<FaceId> {
        let mut faces = self.by_remote.get(&remote)?.iter().copied();
        let Some(uri) = local_uri else { return faces.next() };
        let port = self.choose_port(remote, Some(uri));
        faces.find(|face| match self.bindings.get(face) {
            Some(binding) => port == Some(binding.port),
            None => self.register[face].local_uri == port.map_or(uri, |at| &self.ports[at].uri),
        })
    }

    pub fn would_be_local(&self, remote: Remote) -> bool {
        matches!(remote, Remote::Tcp(address) if self.config.listen.local_subnets.contains(address.ip()))
    }

    fn watch(&mut self, socket: &Socket, flags: EpollFlags) -> nix::Result<u64> {
        self.next_token += 1;
        self.epoll.add(socket, EpollEvent::new(flags, self.next_token)).map(|()| self.next_token)
    }

    fn pick_transceiver(&mut self) -> u16 {
        self.next_transceiver += 1;
        ((self.next_transceiver - 1) % self.shared.readers) as u16
    }

    fn command(&self, transceiver: u16, command: Command) {
        self.shared.post(&self.shared.transceivers[usize::from(transceiver)].commands, command);
    }

    /// `None` at the limit on faces.
    fn open(&mut self, face: NewFace, transceiver: u16, now: Time) -> Option<FaceId> {
        let table = &self.shared.faces;
        let origin = face.origin();
        let opened = if face.persistency == Persistency::OnDemand && !face.flags.has(Flags::LOCAL) {
            table.open_on_demand(face.flags, transceiver, origin)
        } else {
            table.open(face.flags, transceiver, origin)
        };
        let Some(id) = opened else {
            self.shared.counters.bump(Counter::FaceLimit);
            return None;
        };
        table.usage(transceiver, id).last_received_ms.set(now.0);
        self.enrol(id, face);
        Some(id)
    }

    fn enrol(&mut self, id: FaceId, face: NewFace) {
        let NewFace { flags, remote_uri, local_uri, remote, host, persistency, is_kept_alive } = face;
        self.kept_alive.0.extend(is_kept_alive.then_some(id));
        let may_manage = flags.has(Flags::LOCAL) && (host.is_none() || self.config.listen.tcp_management);
        let info =
            FaceInfo { id, remote_uri, local_uri, remote, persistency, may_manage, first_flags: flags };
        tracing::debug!("face {} opened: {}", id.0, info.remote_uri);
        if let Some(remote) = remote {
            self.by_remote.entry(remote).or_default().push(id);
        }
        self.notices.push(Notice::Face(FaceEvent::Created, info.clone()));
        self.register.insert(id, info);
    }

    fn open_link(&mut self, face: NewFace, link: Box<dyn Link>, now: Time) -> Option<FaceId> {
        let transceiver = self.pick_transceiver();
        let id = self.open(face, transceiver, now)?;
        self.command(transceiver, Command::AttachLink(id, link));
        Some(id)
    }

    pub fn on_report(&mut self, event: Event, now: Time) {
        match event {
            Event::NewPeer { face, receiver, port, peer } => self.on_stranger(face, (receiver, port), peer),
            Event::Path { face, peer, error } => self.on_path(face, peer, error),
            Event::Replaced(port) => drop(port),
            Event::Detached(face, link) => match self.register.get(&face) {
                Some(info) if info.persistency == Persistency::Permanent && link.is_some() => {
                    self.go_down(face, now)
                }
                _ => self.destroy(face),
            },
        }
    }

    pub fn on_event(&mut self, token: u64, now: Time) {
        match self.watched.remove(&token) {
            Some(Watched::Listener(listener)) => self.accept(token, listener, now),
            Some(Watched::Handshake(session, handshake)) => self.step_handshake(session, handshake, now),
            Some(Watched::Dial(dial)) => self.finish_dial(dial, None, now),
            Some(Watched::MemifServer(face, socket)) => {
                let _ = self.epoll.delete(socket);
                self.on_server_leaving(face);
            }
            None => {}
        }
    }

    /// Does nothing for a face that is gone or built in.
    pub fn destroy(&mut self, id: FaceId) {
        let Some(face) = self.shared.faces.get(id).filter(|_| id >= FaceId::FIRST) else { return };
        let Some(info) = self.register.remove(&id) else { return };
        // The transceiver role hears first, so that it has let go before the face's place can be reused.
        let is_on_card = info.is_datagram() && !self.cards.is_empty();
        let transceivers = (0..self.shared.transceivers.len() as u16)
            .filter(|&transceiver| is_on_card || transceiver == face.transceiver);
        transceivers.for_each(|transceiver| self.command(transceiver, Command::Detach(id)));
        self.shared.faces.close(id);
        self.shared.order_all(|_| Order::FaceClosed(id));
        if let Some(remote) = info.remote {
            self.forget_remote(id, remote);
        }
        self.without_interface.remove(&id);
        self.redials.remove(&id);
        self.bindings.remove(&id);
        self.callers.remove(&id);
        self.kept_alive.0.remove(&id);
        self.watched.retain(|_, watched| match watched {
            Watched::Listener(_) => true,
            Watched::Handshake(session, handshake) if session.face() == Some(id) => {
                handshake.say_goodbye("the face was closed");
                false
            }
            Watched::Handshake(..) => true,
            Watched::Dial(dial) => !dial.is_for(id),
            Watched::MemifServer(face, _) => *face != id,
        });
        tracing::debug!("face {} closed: {}", id.0, info.remote_uri);
        self.notices.push(Notice::Face(FaceEvent::Destroyed, info));
    }

    fn forget_remote(&mut self, id: FaceId, remote: Remote) {
        let faces = self.by_remote.entry(remote).or_default();
        faces.retain(|&other| other != id);
        if faces.is_empty() {
            self.by_remote.remove(&remote);
        }
    }

    fn set_down(&mut self, id: FaceId, is_down: bool) {
        self.shared.faces.set_flag(id, Flags::DOWN, is_down);
        if !is_down {
            self.shared.order_all(|_| Order::RouteAdded);
        }
        let event = if is_down { FaceEvent::Down } else { FaceEvent::Up };
        self.notices.push(Notice::Face(event, self.register[&id].clone()));
    }

    pub fn set_persistency(&mut self, id: FaceId, persistency: Persistency) {
        let (Some(info), Some(face)) = (self.register.get_mut(&id), self.shared.faces.get(id)) else {
            return;
        };
        let old = std::mem::replace(&mut info.persistency, persistency);
        if old == Persistency::OnDemand && persistency != old {
            self.command(face.transceiver, Command::Keep(id));
        }
    }

    /// Call about ten times a second.
    pub fn tick(&mut self, now: Time) {
        self.wake_listeners();
        let is_overdue = |watched: &Watched| match watched {
            Watched::Listener(_) | Watched::MemifServer(..) => false,
            Watched::Handshake(session, handshake) => session.is_overdue(now) || handshake.is_misbehaving(),
            Watched::Dial(dial) => dial.deadline <= now,
        };
        for (_, watched) in self.watched.extract_if(|_, watched| is_overdue(watched)).collect::<Vec<_>>() {
            match watched {
                Watched::Dial(dial) => self.finish_dial(dial, Some(std::io::ErrorKind::TimedOut.into()), now),
                Watched::Handshake(session, _) => self.end_session(&session, true),
                Watched::Listener(_) | Watched::MemifServer(..) => {}
            }
        }
        self.finish_joins(now);
        self.redial(now);
        self.check_paths(now);
        self.follow_kernel_ports(now);
        if now >= self.kept_alive.1 {
            self.kept_alive.1 = now.after_ms(KEEP_ALIVE_MS);
            for face in self.kept_alive.0.iter().filter_map(|&face| self.shared.faces.get(face)) {
                self.command(face.transceiver, Command::KeepAlive(face.id));
            }
        }
        let (table, timeout_ms) = (&self.shared.faces, self.config.limits.idle_timeout.ms());
        let is_idle = |info: &&FaceInfo| {
            if info.persistency != Persistency::OnDemand || info.first_flags.has(Flags::LOCAL) {
                return false;
            }
            let silent_ms = now.ms_since(table.last_received(info.id));
            (silent_ms >= timeout_ms && info.is_datagram())
                || (silent_ms >= timeout_ms / CROWDED_IDLE_DIVISOR
                    && !table.has_room_for(table.origin(info.id)))
        };
        let idle: Vec<FaceId> = self.register.values().filter(is_idle).map(|info| info.id).collect();
        for face in idle {
            self.destroy(face);
        }
    }
}
