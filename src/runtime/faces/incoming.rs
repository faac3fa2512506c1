//! Faces that peers open: Unix, TCP and memif connections.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::epoll::{EpollEvent, EpollFlags};
use socket2::Socket;

use super::{Faces, NewFace, Watched};
use crate::counters::Counter;
use crate::face::address::Remote;
use crate::face::memif::MemifLink;
use crate::face::memif::handshake::{Server, Step};
use crate::face::stream::StreamLink;
use crate::forward::faces::{FaceId, Flags};
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::{Kind, Listener};
use crate::time::Time;

const HANDSHAKE_MS: u64 = 10_000;
const ACCEPTS_PER_EVENT: usize = 64;

pub struct MemifSession {
    server: Server,
    local_uri: String,
    face: Option<FaceId>,
    deadline: Time,
}

impl MemifSession {
    pub fn is_overdue(&self, now: Time) -> bool {
        self.face.is_none() && self.deadline <= now
    }

    pub fn was_jammed(&self) -> bool {
        self.server.clear_jam()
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
    pub(super) fn accept(&mut self, token: u64, listener: Listener, now: Time) {
        for _ in 0..ACCEPTS_PER_EVENT {
            match listener.socket.accept() {
                Ok((socket, peer)) => {
                    if let Err(error) = self.admit(&listener, socket, peer.as_socket(), now) {
                        tracing::debug!("a connection to {} failed as it opened: {error:#}", listener.uri);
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
    }

    pub(super) fn wake_listeners(&mut self) {
        for token in self.resting.drain(..) {
            if let Some(Watched::Listener(listener)) = self.watched.get(&token) {
                let _ = self.epoll.modify(&listener.socket, &mut EpollEvent::new(EpollFlags::EPOLLIN, token));
            }
        }
    }

    fn admit(
        &mut self,
        listener: &Listener,
        socket: Socket,
        peer: Option<std::net::SocketAddr>,
        now: Time,
    ) -> Result<()> {
        let face = match (listener.kind, peer) {
            (Kind::Memif, _) if self.watched.len() > self.shared.faces.places() => {
                self.shared.counters.bump(Counter::FaceLimit);
                return Ok(());
            }
            (Kind::Memif, _) => {
                let server = Server::greet(socket)?;
                let token = self.watch(&server.socket, EpollFlags::EPOLLIN)?;
                let session = MemifSession {
                    server,
                    local_uri: listener.uri.clone(),
                    face: None,
                    deadline: now.after_ms(HANDSHAKE_MS),
                };
                self.watched.insert(token, Watched::Memif(session));
                return Ok(());
            }
            (Kind::Tcp, Some(peer)) => tcp_face(Some(&socket), peer, Persistency::OnDemand),
            (Kind::Tcp, None) => anyhow::bail!("it has no address"),
            (Kind::Unix, _) => local_face(&socket, &listener.uri, Flags::CONGESTION_MARKING),
        };
        let link = StreamLink::new(socket, &self.budget.of(face.origin()))?;
        self.open_link(face, Box::new(link), now);
        Ok(())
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
        session.face.into_iter().for_each(|face| self.destroy(face));
    }
}
