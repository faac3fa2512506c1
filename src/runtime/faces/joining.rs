//! Faces on which the router is a memif client. A server may be slow to answer, so each attempt has a thread.

use std::path::Path;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::address::Remote;
use h2c_io::face::memif::handshake::{Shape, join_interface};
use h2c_io::face::memif::{self, Channel, MemifLink, ServerAddress};
use h2c_io::face::transceiver::Command;
use h2c_mem::time::Time;
use nix::sys::epoll::EpollFlags;
use socket2::Socket;

use super::outgoing::{Purpose, too_many};
use super::{Faces, Watched};
use crate::mgmt::Notice;
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::transport::NewFace;

/// Any packet fits one buffer, for servers that cannot chain them.
const SHAPE: Shape = Shape { log2_slots: 10, buffer_bytes: 9216 };
const MAX_JOINS: usize = 64;

pub struct Join {
    server: &'static ServerAddress,
    purpose: Purpose,
    thread: JoinHandle<Result<(Socket, Channel)>>,
}

/// The server is a forwarder as often as an application, so the face is not local.
pub(super) fn face(server: &'static ServerAddress, persistency: Persistency) -> NewFace {
    NewFace::to(Remote::Memif(server), "memif://".into(), Flags::default(), persistency)
}

impl Faces {
    pub(super) fn join(&mut self, server: &'static ServerAddress, purpose: Purpose, now: Time) {
        if self.joins.len() == MAX_JOINS {
            return self.dial_failed(purpose, &"too many memif servers have yet to answer", now);
        }
        let connect = move || {
            let socket = memif::connect(Path::new(&server.path))?;
            join_interface(&socket, server.id, SHAPE).map(|channel| (socket, channel))
        };
        match std::thread::Builder::new().name("h2c-memif".into()).spawn(connect) {
            Ok(thread) => self.joins.push(Join { server, purpose, thread }),
            Err(error) => self.dial_failed(purpose, &error, now),
        }
    }

    pub(super) fn finish_joins(&mut self, now: Time) {
        let finished: Vec<_> = self.joins.extract_if(.., |join| join.thread.is_finished()).collect();
        for Join { server, purpose, thread } in finished {
            if matches!(purpose, Purpose::Reconnect(id) if !self.register.contains_key(&id)) {
                continue;
            }
            let joined = thread.join().unwrap_or_else(|_| Err(anyhow!("its thread died"))).and_then(
                |(socket, channel)| {
                    let link = Box::new(MemifLink::new(channel, &self.budget)?);
                    Ok((self.watch(&socket, EpollFlags::EPOLLIN)?, socket, link))
                },
            );
            let (token, socket, link) = match joined {
                Ok(joined) => joined,
                Err(error) => {
                    self.dial_failed(purpose, &format!("{error:#}"), now);
                    continue;
                }
            };
            let id = match purpose {
                Purpose::Create(request, persistency) => {
                    // Two commands may have asked for the same face at once.
                    let twin = self.find(Remote::Memif(server), None);
                    let new = twin
                        .is_none()
                        .then(|| self.open_link(face(server, persistency), link, now))
                        .flatten();
                    self.notices.push(Notice::Created(*request, twin.or(new).ok_or_else(too_many)));
                    new
                }
                Purpose::Reconnect(id) => Some(id).inspect(|&id| self.reconnect(id, link)),
            };
            self.watched.extend(id.map(|id| (token, Watched::MemifServer(id, socket))));
        }
    }

    /// Once connected, a server says nothing but goodbye.
    pub(super) fn on_server_leaving(&mut self, id: FaceId) {
        if let Some(face) = self.shared.faces.get(id) {
            self.command(face.transceiver, Command::Detach(id));
        }
    }
}
