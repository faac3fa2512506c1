//! What a kind of face gives the control thread, which knows nothing else about it.
//!
//! One with a connection for each face gives a [`Listener`], and with it a [`Transport`]. One whose peers share a socket
//! or a device gives an [`OpenPort`].

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use anyhow::Result;
use h2c_core::faces::Flags;
use h2c_core::faces::origin::Origin;
use h2c_io::face::address::Remote;
use h2c_io::face::backlog::Budget;
use h2c_io::face::{Link, Port};
use nix::unistd::Gid;
use socket2::Socket;

use crate::config::Limits;
use crate::mgmt::face_info::Persistency;

pub struct Listener {
    /// Listening, and not blocking.
    pub socket: Socket,
    pub uri: String,
    /// Processes of this group count as the router's operators.
    pub group: Option<Gid>,
    pub transport: Box<dyn Transport>,
}

/// Turns a listener's connections into links. Nothing here may block.
pub trait Transport: Send {
    /// The face that a connection to the listener at `uri` will get.
    fn describe(&self, socket: &Socket, peer: Option<SocketAddr>, uri: &str) -> Result<NewFace>;
    /// The link's send queue draws on `budget`.
    fn start(&self, socket: Socket, limits: &Limits, budget: &Budget) -> Result<Step>;
    /// How many descriptors one face holds.
    fn descriptors(&self) -> usize {
        1
    }
}

/// How far a connection has come.
pub enum Step {
    Waiting(Box<dyn Handshake>),
    /// A handshake that stays is still stepped, and closes with the face.
    Connected(Box<dyn Link>, Option<Box<dyn Handshake>>),
    /// The handshake has also found out more about the face than [`Transport::describe`] could.
    Upgraded(Box<dyn Link>, NewFace),
    /// The peer has left in good order.
    Closed,
}

/// What is said on a connection before it carries packets, or beside them. Nothing here may block.
pub trait Handshake: Send {
    fn socket(&self) -> &Socket;
    /// Called when the socket is readable. An error closes the connection, and counts as `bad_handshake`.
    fn step(self: Box<Self>, budget: &Budget) -> Result<Step>;
    /// Tells the peer why the router is closing the connection, if the protocol can.
    fn say_goodbye(&self, _reason: &str) {}
    /// Asked about ten times a second. True ends it as an error does.
    fn is_misbehaving(&self) -> bool {
        false
    }
}

pub struct OpenPort {
    pub port: Box<dyn Port>,
    /// Such as `udp4://192.0.2.1:6363` or `dev://eth0`.
    pub uri: String,
    /// Absent for Ethernet.
    pub udp: Option<SocketAddr>,
}

/// A face about to be opened.
pub struct NewFace {
    /// A face with [`Flags::LOCAL`] may manage the router, unless it has a `host` and `listen.tcp_management` is off.
    pub flags: Flags,
    pub remote_uri: String,
    pub local_uri: String,
    /// Set if `faces/create` could have made it.
    pub remote: Option<Remote>,
    /// The peer's address, if it came over a network or loopback.
    pub host: Option<Origin>,
    pub persistency: Persistency,
    /// Its link gets [`Link::keep_alive`].
    pub is_kept_alive: bool,
}

impl NewFace {
    /// For a process that has connected to a Unix socket of any type.
    pub fn of_process(socket: &Socket, local_uri: &str, flags: Flags) -> Self {
        Self {
            flags: flags | Flags::LOCAL,
            remote_uri: format!("fd://{}", socket.as_raw_fd()),
            local_uri: local_uri.into(),
            remote: None,
            host: None,
            persistency: Persistency::OnDemand,
            is_kept_alive: false,
        }
    }

    pub fn to(remote: Remote, local_uri: String, flags: Flags, persistency: Persistency) -> Self {
        let (remote_uri, host) = (remote.to_string(), Some(remote.origin()));
        Self { flags, remote_uri, local_uri, remote: Some(remote), host, persistency, is_kept_alive: false }
    }

    /// Whose share of the limits it counts against.
    pub fn origin(&self) -> Origin {
        self.host.filter(|_| !self.flags.has(Flags::LOCAL)).unwrap_or_default()
    }
}
