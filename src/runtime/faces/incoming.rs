//! Faces that peers open: Unix, TCP and memif connections.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use h2c_core::counters::Counter;
use h2c_core::faces::origin::Origin;
use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::address::Remote;
use h2c_io::face::memif::handshake::{Server, Step};
use h2c_io::face::memif::{Charge, MemifLink};
use h2c_io::face::stream::StreamLink;
use h2c_mem::time::Time;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use socket2::Socket;

use super::{CROWDED_IDLE_DIVISOR, Faces, NewFace, Watched};
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::caller::Caller;
use crate::runtime::listen::descriptors::{PER_MEMIF, Room};
use crate::runtime::listen::{Kind, Listener};

const HANDSHAKE_MS: u64 = 10_000;
const ACCEPTS_PER_EVENT: usize = 64;

pub struct MemifSession {
    server: Server,
    caller: Caller,
    local_uri: String,
    face: Option<FaceId>,
    deadline: Time,
}

impl MemifSession {
    pub fn is_overdue(&self, now: Time) -> bool {
        self.face.is_none() && self.deadline <= now
    }

    pub fn had_full_interrupt(&self) -> bool {
        self.server.drain_full_interrupt()
    }

    /// Tells the client, if this is the session of `face`.
    pub fn close_if_of(&self, face: FaceId) -> bool {
        let is_ours = self.face == Some(face);
        if is_ours {
            self.server.disconnect("the face was closed");
        }
        is_ours
    }
}

fn local_face(socket: &Socket, local_uri: &str, flags: Flags) -> NewFace {
    let remote_uri = format!("fd://{}", socket.as_raw_fd());
    NewFace {
        flags: flags | Flags::LOCAL,
        remote_uri,
        local_uri: local_uri.into(),
        remote: None,
        persistency: Persistency::OnDemand,
    }
}

/// `socket` is bound, and perhaps not yet connected to `remote`.
pub(super) fn tcp_face(
    socket: Option<&Socket>,
    remote: std::net::SocketAddr,
    persistency: Persistency,
) -> NewFace {
    let unbound: std::net::SocketAddr =
        if remote.is_ipv4() { ([0; 4], 0).into() } else { ([0u16; 8], 0).into() };
    let local = socket.and_then(|socket| socket.local_addr().ok()?.as_socket());
    let is_local = remote.ip().is_loopback() && local.is_none_or(|local| local.ip().is_loopback());
    NewFace {
        flags: Flags::CONGESTION_MARKING.with(Flags::LOCAL, is_local),
        remote_uri: Remote::Tcp(remote).to_string(),
        local_uri: Remote::Tcp(local.unwrap_or(unbound)).to_string(),
        remote: Some(Remote::Tcp(remote)),
        persistency,
    }
}

impl Faces {
    pub(super) fn accept(&mut self, token: u64, mut listener: Listener, now: Time) {
        let (mut room, mut has_refused) = (self.room(&listener), false);
        for _ in 0..ACCEPTS_PER_EVENT {
            match listener.socket.accept() {
                Ok((socket, peer)) => {
                    match self.admit(&mut listener, socket, peer.as_socket(), room.as_mut(), now) {
                        Ok(had_room) => has_refused |= !had_room,
                        Err(error) => {
                            tracing::debug!("a connection to {} failed as it opened: {error:#}", listener.uri)
                        }
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => {
                    self.shared.counters.bump(Counter::FaceLimit);
                    let _ =
                        self.epoll.modify(&listener.socket, &mut EpollEvent::new(EpollFlags::empty(), token));
                    self.resting.push(token);
                    break;
                }
            }
        }
        if listener.callers.len() > 2 * self.register.len() {
            listener.callers.retain(|face, _| self.register.contains_key(face));
        }
        self.watched.insert(token, Watched::Listener(listener));
        if let Some(room) = room.filter(|_| has_refused) {
            self.expire_crowding(&room, now);
        }
    }

    fn listeners(&self) -> impl Iterator<Item = &Listener> {
        self.watched.values().filter_map(|watched| match watched {
            Watched::Listener(listener) => Some(listener),
            _ => None,
        })
    }

    /// `None` while there are plenty of descriptors. `accepting` is not among the watched.
    fn room(&self, accepting: &Listener) -> Option<Room> {
        let mut room = Room::if_scarce(self.register.len() + self.watched.len())?;
        for (face, &caller) in self.listeners().chain([accepting]).flat_map(|listener| &listener.callers) {
            if self.register.contains_key(face) {
                room.charge(caller, 1, 0);
            }
        }
        for watched in self.watched.values() {
            if let Watched::Memif(session) = watched {
                room.charge(
                    session.caller,
                    PER_MEMIF,
                    if session.face.is_some() { 0 } else { PER_MEMIF - 1 },
                );
            }
        }
        Some(room)
    }

    /// Closes the silent connections of remote hosts that may have no more descriptors.
    fn expire_crowding(&mut self, room: &Room, now: Time) {
        let patience_ms = self.config.limits.idle_timeout.ms() / CROWDED_IDLE_DIVISOR;
        let is_silent = |face: &FaceId| {
            self.register.get(face).is_some_and(|info| {
                info.persistency == Persistency::OnDemand
                    && !info.first_flags.has(Flags::LOCAL)
                    && now.ms_since(self.shared.faces.last_received(*face)) >= patience_ms
            })
        };
        let callers = self.listeners().flat_map(|listener| &listener.callers);
        let crowding = callers.filter(|&(face, &caller)| is_silent(face) && !room.allows(caller, 1));
        for face in crowding.map(|(&face, _)| face).collect::<Vec<_>>() {
            self.destroy(face);
        }
    }

    /// For a face that may manage.
    pub fn may_capture(&self, face: FaceId) -> bool {
        let is_operators = |watched: &Watched| match watched {
            Watched::Listener(listener) => {
                listener.callers.get(&face).is_some_and(|caller| caller.is_operator())
            }
            Watched::Memif(session) => session.face == Some(face) && session.caller.is_operator(),
            _ => false,
        };
        self.config.listen.capture_by_anyone || self.watched.values().any(is_operators)
    }

    pub(super) fn wake_listeners(&mut self) {
        for token in self.resting.drain(..) {
            if let Some(Watched::Listener(listener)) = self.watched.get(&token) {
                let _ = self.epoll.modify(&listener.socket, &mut EpollEvent::new(EpollFlags::EPOLLIN, token));
            }
        }
    }

    /// False if there were no descriptors to spare for it.
    fn admit(
        &mut self,
        listener: &mut Listener,
        socket: Socket,
        peer: Option<std::net::SocketAddr>,
        room: Option<&mut Room>,
        now: Time,
    ) -> Result<bool> {
        let caller = match listener.kind {
            Kind::Tcp => Caller::Host(Origin::of(peer.context("it has no address")?.ip())),
            Kind::Unix | Kind::Memif => Caller::of_local(&socket, listener.group)?,
        };
        if let Some(room) = room {
            let count = if listener.kind == Kind::Memif { PER_MEMIF } else { 1 };
            if !room.allows(caller, count) {
                self.shared.counters.bump(Counter::FaceLimit);
                return Ok(false);
            }
            room.charge(caller, count, count);
        }
        let face = match (listener.kind, peer) {
            (Kind::Memif, _) if self.watched.len() > self.shared.faces.places() => {
                self.shared.counters.bump(Counter::FaceLimit);
                return Ok(true);
            }
            (Kind::Memif, _) => {
                let mut server = Server::greet(socket)?;
                server.charge = Some(Charge::new(listener.mapped_bytes.clone(), self.config.limits.memif.0));
                let token = self.watch(&server.socket, EpollFlags::EPOLLIN)?;
                let session = MemifSession {
                    server,
                    caller,
                    local_uri: listener.uri.clone(),
                    face: None,
                    deadline: now.after_ms(HANDSHAKE_MS),
                };
                self.watched.insert(token, Watched::Memif(session));
                return Ok(true);
            }
            (Kind::Tcp, Some(peer)) => tcp_face(Some(&socket), peer, Persistency::OnDemand),
            _ => local_face(&socket, &listener.uri, Flags::CONGESTION_MARKING),
        };
        let link = StreamLink::new(socket, &self.budget.of(face.origin()))?;
        if let Some(face) = self.open_link(face, Box::new(link), now) {
            listener.callers.insert(face, caller);
        }
        Ok(true)
    }

    pub(super) fn step_memif(&mut self, token: u64, mut session: MemifSession, now: Time) {
        match session.server.step() {
            Ok(Step::Waiting) => {}
            Ok(Step::Connected(channel)) => {
                let face = local_face(&session.server.socket, &session.local_uri, Flags::default());
                let link = MemifLink::new(channel, &self.budget).ok();
                session.face = link.and_then(|link| self.open_link(face, Box::new(link), now));
                if session.face.is_none() {
                    return session.server.disconnect("the router has too many faces");
                }
            }
            Ok(Step::Closed) => return self.end_memif(&session, false),
            Err(error) => {
                tracing::debug!("a memif client was refused: {error:#}");
                return self.end_memif(&session, true);
            }
        }
        self.watched.insert(token, Watched::Memif(session));
    }

    pub(super) fn end_memif(&mut self, session: &MemifSession, is_at_fault: bool) {
        self.shared.counters.add(Counter::BadHandshake, is_at_fault.into());
        if let Some(face) = session.face {
            self.destroy(face);
        }
    }
}
