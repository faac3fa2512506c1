//! Faces that peers open by connecting to a listener, whatever its transport.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;

use anyhow::Result;
use h2c_core::counters::Counter;
use h2c_core::faces::origin::Origin;
use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::backlog::Budget;
use h2c_mem::time::Time;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use socket2::Socket;

use super::{CROWDED_IDLE_DIVISOR, Faces, Watched};
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::caller::Caller;
use crate::runtime::listen::descriptors::Room;
use crate::runtime::listen::transport::{Handshake, Listener, NewFace, Step};

const HANDSHAKE_MS: u64 = 10_000;
const ACCEPTS_PER_EVENT: usize = 64;

/// A connection that has been accepted.
pub struct Session {
    caller: Caller,
    descriptors: usize,
    budget: Budget,
    stage: Stage,
}

enum Stage {
    Opening { face: NewFace, deadline: Time },
    Open(FaceId),
}

impl Session {
    pub fn is_overdue(&self, now: Time) -> bool {
        matches!(self.stage, Stage::Opening { deadline, .. } if deadline <= now)
    }

    pub fn face(&self) -> Option<FaceId> {
        if let Stage::Open(face) = self.stage { Some(face) } else { None }
    }
}

/// Who opened each face that came from a listener, and how many descriptors it holds.
pub type Callers = HashMap<FaceId, (Caller, usize)>;

impl Faces {
    pub(super) fn accept(&mut self, token: u64, listener: Listener, now: Time) {
        let (mut room, mut has_refused) = (self.room(), false);
        for _ in 0..ACCEPTS_PER_EVENT {
            match listener.socket.accept() {
                Ok((socket, peer)) => {
                    match self.admit(&listener, socket, peer.as_socket(), room.as_mut(), now) {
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
        self.watched.insert(token, Watched::Listener(listener));
        if let Some(room) = room.filter(|_| has_refused) {
            self.expire_crowding(&room, now);
        }
    }

    /// `None` while there are plenty of descriptors.
    fn room(&self) -> Option<Room> {
        let mut room = Room::if_scarce(self.register.len() + self.watched.len())?;
        for &(caller, descriptors) in self.callers.values() {
            room.charge(caller, descriptors, 0);
        }
        for watched in self.watched.values() {
            if let Watched::Handshake(session, _) = watched
                && session.face().is_none()
            {
                room.charge(session.caller, session.descriptors, session.descriptors - 1);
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
        let crowding =
            self.callers.iter().filter(|&(face, &(caller, _))| is_silent(face) && !room.allows(caller, 1));
        for face in crowding.map(|(&face, _)| face).collect::<Vec<_>>() {
            self.destroy(face);
        }
    }

    /// For a face that may manage.
    pub fn may_capture(&self, face: FaceId) -> bool {
        self.config.listen.capture_by_anyone
            || self.callers.get(&face).is_some_and(|(caller, _)| caller.is_operator())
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
        listener: &Listener,
        socket: Socket,
        peer: Option<SocketAddr>,
        room: Option<&mut Room>,
        now: Time,
    ) -> Result<bool> {
        let caller = match peer {
            Some(peer) => Caller::Host(Origin::of(peer.ip())),
            None => Caller::of_local(&socket, listener.group)?,
        };
        let descriptors = listener.transport.descriptors();
        if let Some(room) = room {
            if !room.allows(caller, descriptors) {
                self.shared.counters.bump(Counter::FaceLimit);
                return Ok(false);
            }
            room.charge(caller, descriptors, descriptors);
        }
        let face = listener.transport.describe(&socket, peer, &listener.uri)?;
        let budget = self.budget.of(face.origin());
        let step = listener.transport.start(socket, &self.config.limits, &budget)?;
        if matches!(step, Step::Waiting(_)) && self.watched.len() > self.shared.faces.places() {
            self.shared.counters.bump(Counter::FaceLimit);
        } else {
            let stage = Stage::Opening { face, deadline: now.after_ms(HANDSHAKE_MS) };
            self.advance(Session { caller, descriptors, budget, stage }, step, now);
        }
        Ok(true)
    }

    pub(super) fn step_handshake(&mut self, session: Session, handshake: Box<dyn Handshake>, now: Time) {
        // The socket may become the link's, and then only its transceiver role may watch it.
        let _ = self.epoll.delete(handshake.socket());
        match handshake.step(&session.budget) {
            Ok(step) => self.advance(session, step, now),
            Err(error) => {
                // Strangers fail all day on a public port, but a local client's failure is the operator's to mend.
                match &session.stage {
                    Stage::Opening { face, .. } if face.host.is_none() => {
                        tracing::warn!("a client's handshake at {} failed: {error:#}", face.local_uri)
                    }
                    _ => tracing::debug!("a client's handshake failed: {error:#}"),
                }
                self.end_session(&session, true);
            }
        }
    }

    fn advance(&mut self, mut session: Session, step: Step, now: Time) {
        let handshake = match step {
            Step::Waiting(handshake) => handshake,
            Step::Upgraded(link, face) => {
                session.stage = Stage::Opening { face, deadline: now };
                return self.advance(session, Step::Connected(link, None), now);
            }
            Step::Connected(link, handshake) => {
                let Stage::Opening { face, .. } = session.stage else {
                    return self.end_session(&session, true);
                };
                let Some(face) = self.open_link(face, link, now) else {
                    if let Some(handshake) = handshake {
                        handshake.say_goodbye("the router has too many faces");
                    }
                    return;
                };
                self.callers.insert(face, (session.caller, session.descriptors));
                session.stage = Stage::Open(face);
                let Some(handshake) = handshake else { return };
                handshake
            }
            Step::Closed => return self.end_session(&session, false),
        };
        match self.watch(handshake.socket(), EpollFlags::EPOLLIN) {
            Ok(token) => _ = self.watched.insert(token, Watched::Handshake(session, handshake)),
            Err(_) => {
                self.shared.counters.bump(Counter::FaceLimit);
                self.end_session(&session, false);
            }
        }
    }

    pub(super) fn end_session(&mut self, session: &Session, is_at_fault: bool) {
        self.shared.counters.add(Counter::BadHandshake, is_at_fault.into());
        if let Some(face) = session.face() {
            self.destroy(face);
        }
    }
}
