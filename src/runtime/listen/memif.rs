//! The memif server's socket, and each client's control connection.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::Result;
use h2c_core::faces::Flags;
use h2c_io::face::backlog::Budget;
use h2c_io::face::memif::handshake::{self, Server};
use h2c_io::face::memif::{self, Charge, MemifLink};
use nix::unistd::Gid;
use socket2::{Socket, Type};

use super::BACKLOG;
use super::descriptors::PER_MEMIF;
use super::socket_file::{SocketFile, check_length};
use super::transport::{Handshake, Listener, NewFace, Step, Transport};
use crate::config::{Limits, Mode};

struct Memif {
    /// An abstract socket has none.
    file: Option<SocketFile>,
    /// The size of its clients' regions.
    mapped_bytes: Arc<AtomicU64>,
}

impl Transport for Memif {
    fn describe(&self, socket: &Socket, _: Option<SocketAddr>, uri: &str) -> Result<NewFace> {
        Ok(NewFace::of_process(socket, uri, Flags::default()))
    }

    fn start(&self, socket: Socket, limits: &Limits, _: &Budget) -> Result<Step> {
        let mut server = Server::greet(socket)?;
        server.charge = Some(Charge::new(self.mapped_bytes.clone(), limits.memif.0));
        Ok(Step::Waiting(Box::new(server)))
    }

    fn descriptors(&self) -> usize {
        PER_MEMIF
    }
}

impl Handshake for Server {
    fn socket(&self) -> &Socket {
        &self.socket
    }

    fn step(mut self: Box<Self>, budget: &Budget) -> Result<Step> {
        Ok(match Server::step(&mut self)? {
            handshake::Step::Waiting => Step::Waiting(self),
            handshake::Step::Connected(channel) => match MemifLink::new(channel, budget) {
                Ok(link) => Step::Connected(Box::new(link), Some(self)),
                Err(_) => {
                    self.disconnect("the router has too many faces");
                    Step::Closed
                }
            },
            handshake::Step::Closed => Step::Closed,
        })
    }

    fn say_goodbye(&self, reason: &str) {
        self.disconnect(reason);
    }

    fn is_misbehaving(&self) -> bool {
        self.drain_full_interrupt()
    }
}

/// `@name` is in the abstract namespace.
pub fn open(path: &Path, mode: Mode, group: Option<Gid>) -> Result<Listener> {
    let (socket, file) = if path.as_os_str().as_encoded_bytes().starts_with(b"@") {
        check_length(path)?;
        let socket = memif::listen(path)?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        (socket, None)
    } else {
        let (socket, file) = SocketFile::listen(path, Type::SEQPACKET, mode, group)?;
        (socket, Some(file))
    };
    let memif = Memif { file, mapped_bytes: Arc::default() };
    let uri = format!("memif://{}", memif.file.as_ref().map_or(path, SocketFile::path).display());
    Ok(Listener { socket, uri, group, transport: Box::new(memif) })
}
