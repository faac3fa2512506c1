//! Faces that the router opens, and the reconnection of permanent ones.

use std::io;
use std::net::SocketAddr;

use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::Link;
use h2c_io::face::address::{Peer, Remote};
use h2c_io::face::stream::StreamLink;
use h2c_io::face::transceiver::Command;
use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;
use nix::sys::epoll::EpollFlags;
use socket2::{Domain, Socket, Type};

use super::{Faces, Watched, joining};
use crate::mgmt::face_info::Persistency;
use crate::mgmt::{Notice, Request};
use crate::runtime::listen::tcp;

const CONNECT_MS: u64 = 4000;
const FIRST_REDIAL_MS: u64 = 100;
const MAX_REDIAL_MS: u64 = 5000;

/// A TCP connection in the making.
pub struct Dial {
    socket: Socket,
    address: SocketAddr,
    pub deadline: Time,
    purpose: Purpose,
}

pub(super) enum Purpose {
    Create(Box<Request>, Persistency),
    Reconnect(FaceId),
}

impl Dial {
    pub fn is_for(&self, face: FaceId) -> bool {
        matches!(self.purpose, Purpose::Reconnect(ours) if ours == face)
    }
}

pub(super) fn too_many() -> Response {
    Response::error(503, "The limit on faces is reached (limits.faces)")
}

impl Faces {
    /// Ends in a [`Notice::Created`].
    pub fn create(&mut self, remote: Remote, persistency: Persistency, request: Request, now: Time) {
        let created = match remote {
            Remote::Tcp(_) if self.watched.len() > self.shared.faces.places() => Err(too_many()),
            Remote::Tcp(address) => {
                return self.dial(address, Purpose::Create(Box::new(request), persistency), now);
            }
            Remote::Memif(server) => {
                return self.join(server, Purpose::Create(Box::new(request), persistency), now);
            }
            _ => self
                .check_route(remote, request.local_uri())
                .and_then(|()| self.open_outgoing(remote, request.local_uri(), persistency, now)),
        };
        self.notices.push(Notice::Created(request, created));
    }

    /// Opens a face at once. A TCP or memif one starts down, and connects in the background.
    pub fn open_outgoing(
        &mut self,
        remote: Remote,
        local_uri: Option<&str>,
        persistency: Persistency,
        now: Time,
    ) -> Result<FaceId, Response> {
        let face = match remote {
            Remote::Udp(address) => return self.open_peer(Peer::udp(address), local_uri, persistency, now),
            Remote::Ether(mac) => return self.open_peer(Peer::Ether(mac), local_uri, persistency, now),
            Remote::Tcp(address) => tcp::face(None, address, persistency, &self.config.listen.local_subnets),
            Remote::Memif(server) => joining::face(server, persistency),
        };
        let transceiver = self.pick_transceiver();
        let id = self.open(face, transceiver, now).ok_or_else(too_many)?;
        self.shared.faces.set_flag(id, Flags::DOWN, true);
        self.redials.insert(id, (Some(now), 0));
        Ok(id)
    }

    fn dial(&mut self, address: SocketAddr, purpose: Purpose, now: Time) {
        let started =
            Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None).and_then(|socket| {
                match socket.connect(&address.into()) {
                    Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
                    _ => Ok((self.watch(&socket, EpollFlags::EPOLLOUT)?, socket)),
                }
            });
        match started {
            Ok((token, socket)) => {
                self.watched.insert(
                    token,
                    Watched::Dial(Dial { socket, address, deadline: now.after_ms(CONNECT_MS), purpose }),
                );
            }
            Err(error) => self.dial_failed(purpose, &error, now),
        }
    }

    pub(super) fn finish_dial(&mut self, dial: Dial, failure: Option<io::Error>, now: Time) {
        let Dial { socket, address, purpose, .. } = dial;
        let _ = self.epoll.delete(&socket);
        // Dialling a closed port of this machine can, by chance, connect a socket to itself.
        let is_self = socket.local_addr().is_ok_and(|local| local.as_socket() == Some(address));
        let failure = failure
            .or(socket.take_error().unwrap_or_else(Some))
            .or(is_self.then(|| io::ErrorKind::ConnectionRefused.into()));
        let persistency =
            if let Purpose::Create(_, persistency) = purpose { persistency } else { Persistency::Permanent };
        let face = tcp::face(Some(&socket), address, persistency, &self.config.listen.local_subnets);
        let link = match failure.map_or_else(|| StreamLink::new(socket, &self.budget), Err) {
            Ok(link) => Box::new(link),
            Err(error) => return self.dial_failed(purpose, &error, now),
        };
        match purpose {
            Purpose::Create(request, _) => {
                // Two commands may have asked for the same face at once.
                let created =
                    self.find(Remote::Tcp(address), None).or_else(|| self.open_link(face, link, now));
                self.notices.push(Notice::Created(*request, created.ok_or_else(too_many)));
            }
            Purpose::Reconnect(id) => {
                self.register.entry(id).and_modify(|info| info.local_uri = face.local_uri);
                self.reconnect(id, link);
            }
        }
    }

    pub(super) fn reconnect(&mut self, id: FaceId, link: Box<dyn Link>) {
        let (Some(open), Some(info)) = (self.shared.faces.get(id), self.register.get(&id)) else { return };
        tracing::info!("face {} is up: {}", id.0, info.remote_uri);
        self.redials.remove(&id);
        self.command(open.transceiver, Command::AttachLink(id, link));
        self.set_down(id, false);
    }

    pub(super) fn dial_failed(&mut self, purpose: Purpose, error: &dyn std::fmt::Display, now: Time) {
        match purpose {
            Purpose::Create(request, _) => {
                self.notices.push(Notice::Created(
                    *request,
                    Err(Response::error(504, format!("Cannot connect: {error}"))),
                ));
            }
            Purpose::Reconnect(id) => {
                let (at, delay_ms) = self.redials.entry(id).or_default();
                if *delay_ms == 0 {
                    tracing::warn!("face {} cannot connect, and will keep trying: {error}", id.0);
                }
                *delay_ms = (*delay_ms * 2).clamp(FIRST_REDIAL_MS, MAX_REDIAL_MS);
                *at = Some(now.after_ms(*delay_ms));
            }
        }
    }

    pub(super) fn go_down(&mut self, id: FaceId, now: Time) {
        let info = &self.register[&id];
        tracing::warn!("face {} is down, and will reconnect: {}", id.0, info.remote_uri);
        self.set_down(id, true);
        self.redials.insert(id, (Some(now.after_ms(5 * FIRST_REDIAL_MS)), FIRST_REDIAL_MS));
    }

    pub(super) fn redial(&mut self, now: Time) {
        let due =
            self.redials.iter_mut().filter_map(|(&id, (at, _))| at.take_if(|at| *at <= now).map(|_| id));
        for id in due.collect::<Vec<_>>() {
            match &self.register[&id] {
                info if info.persistency != Persistency::Permanent => self.destroy(id),
                info => match info.remote {
                    Some(Remote::Tcp(address)) => self.dial(address, Purpose::Reconnect(id), now),
                    Some(Remote::Memif(server)) => self.join(server, Purpose::Reconnect(id), now),
                    _ => {}
                },
            }
        }
    }
}
