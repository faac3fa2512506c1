//! Two toy kinds of face join a running router through [`super::transport`] alone.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::Flags;
use h2c_core::faces::origin::Origin;
use h2c_io::clock;
use h2c_io::face::address::{Mac, Peer, Remote};
use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use h2c_io::face::{Flow, Frame, Inbox, Port, Wakeup};
use h2c_io::units::Size;
use h2c_wire::lp::LinkPacket;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent};
use socket2::Socket;

use super::tcp;
use super::transport::{Handshake, Listener, NewFace, OpenPort, Step, Transport};
use crate::config::{Config, Limits};
use crate::mgmt::face_info::Persistency;
use crate::runtime::Router;
use crate::runtime::faces::Faces;

const PATIENCE: Duration = Duration::from_secs(30);
const GREETING: &[u8] = b"hello";
/// For `/a`, which has no route.
const INTEREST: &[u8] = &[5, 11, 7, 3, 8, 1, b'a', 10, 4, 1, 2, 3, 4];

/// Like WebSocket, it upgrades a TCP connection after a greeting.
struct Greeted;

impl Transport for Greeted {
    fn describe(&self, _: &Socket, peer: Option<SocketAddr>, uri: &str) -> Result<NewFace> {
        let peer = peer.context("it has no address")?;
        Ok(NewFace {
            flags: Flags::default(),
            remote_uri: format!("toy://{peer}"),
            local_uri: uri.into(),
            remote: None,
            host: Some(Origin::of(peer.ip())),
            persistency: Persistency::OnDemand,
            is_kept_alive: false,
        })
    }

    fn start(&self, socket: Socket, _: &Limits, _: &Budget) -> Result<Step> {
        socket.set_nonblocking(true)?;
        Ok(Step::Waiting(Box::new(Greeting { socket, heard: 0 })))
    }
}

struct Greeting {
    socket: Socket,
    heard: usize,
}

impl Handshake for Greeting {
    fn socket(&self) -> &Socket {
        &self.socket
    }

    fn step(mut self: Box<Self>, budget: &Budget) -> Result<Step> {
        let mut byte = [0];
        self.socket.read_exact(&mut byte)?;
        ensure!(byte[0] == GREETING[self.heard], "that is no greeting");
        self.heard += 1;
        if self.heard < GREETING.len() {
            return Ok(Step::Waiting(self));
        }
        Ok(Step::Connected(Box::new(StreamLink::new(self.socket, budget)?), None))
    }
}

/// Like a packet socket, it has a MAC address before each frame.
struct Wire(UnixDatagram);

impl Port for Wire {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Socket(self.0.as_fd())
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let mut bytes = [0; 1500];
        let Ok(len) = self.0.recv(&mut bytes) else { return Flow::Done };
        let (&mac, frame) = bytes[..len].split_first_chunk().unwrap();
        inbox.add(frame.len()).unwrap().copy_from_slice(frame);
        inbox.peers.push(Peer::Ether(Mac(mac)));
        Flow::More
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, _: &Counters) {
        let Peer::Ether(mac) = to else { panic!("it carries only Ethernet") };
        self.0.send(&[&mac.0, frame.header, frame.payload()].concat()).unwrap();
    }

    fn flush(&mut self, _: &Counters) -> Flow {
        Flow::Done
    }

    fn mtu(&self, _: &Peer) -> usize {
        1400
    }

    fn queued_bytes(&self) -> usize {
        0
    }
}

/// The test stands in for the control thread, with a register of its own, before the router's real data path.
struct Rig {
    faces: Faces,
    epoll: Arc<Epoll>,
    router: Router,
    _directory: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        let (directory, mut config) = (tempfile::tempdir().unwrap(), Config::default());
        config.listen.unix = Some(directory.path().join("unix"));
        (config.threads.workers, config.threads.pin) = (1, false);
        (config.cache.dram, config.cache.huge_pages) = (Size(2 << 20), false);
        let router = Router::start(&config).unwrap();
        let epoll = Arc::new(Epoll::new(EpollCreateFlags::empty()).unwrap());
        let faces = Faces::new(&config, epoll.clone(), router.shared.clone());
        Self { faces, epoll, router, _directory: directory }
    }

    fn serve_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let (mut events, deadline) = ([EpollEvent::empty()], Instant::now() + PATIENCE);
        while !is_done(self) {
            assert!(Instant::now() < deadline);
            if self.epoll.wait(&mut events, 10u8) == Ok(1) {
                self.faces.on_event(events[0].data(), clock::now());
            }
        }
    }
}

fn assert_is_nack(frame: &[u8]) {
    let frame = LinkPacket::parse(frame).unwrap();
    assert!(frame.nack().is_some());
    assert_eq!(frame.payload(), INTEREST);
}

#[test]
fn a_new_kind_of_listener_gets_faces_once_its_handshake_is_done() {
    let (mut rig, socket) = (Rig::new(), tcp::listen(([127, 0, 0, 1], 0).into()).unwrap());
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    let listener = Listener { socket, uri: "toy://here".into(), group: None, transport: Box::new(Greeted) };
    rig.faces.add_listener(listener).unwrap();
    assert_eq!(rig.faces.channels(), ["toy://here"]);
    let [mut rude, mut polite] = [(); 2].map(|()| TcpStream::connect(address).unwrap());
    let built_in = rig.faces.register.len();

    rude.write_all(b"hey").unwrap();
    rig.serve_until(|rig| rig.router.shared.counters.get(Counter::BadHandshake) == 1);
    assert_eq!(rig.faces.register.len(), built_in);

    polite.write_all(&[GREETING, INTEREST].concat()).unwrap();
    rig.serve_until(|rig| rig.faces.register.len() > built_in);
    let face = rig.faces.register.values().next_back().unwrap().clone();
    assert_eq!(face.remote_uri, format!("toy://{}", polite.local_addr().unwrap()));
    assert!(!face.may_manage);
    polite.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut reply = [0; 100];
    let len = polite.read(&mut reply).unwrap();
    assert_is_nack(&reply[..len]);

    rig.faces.destroy(face.id);
    assert_eq!(polite.read(&mut reply).unwrap(), 0);
}

#[test]
fn a_new_kind_of_port_carries_the_faces_that_name_it() {
    let (mut rig, (ours, theirs)) = (Rig::new(), UnixDatagram::pair().unwrap());
    ours.set_nonblocking(true).unwrap();
    let port = OpenPort { port: Box::new(Wire(ours)), uri: "dev://toy".into(), udp: None };
    rig.faces.add_port(port);
    let mac = Mac([2, 0, 0, 0, 0, 1]);
    let mut open =
        |uri| rig.faces.open_outgoing(Remote::Ether(mac), Some(uri), Persistency::Persistent, clock::now());
    assert!(open("dev://other").is_err());
    let face = open("dev://toy").unwrap();
    assert_eq!(rig.faces.find(Remote::Ether(mac), Some("dev://toy")), Some(face));
    rig.serve_until(|rig| rig.router.shared.faces.details(face).link_mtu.get() == 1400);

    theirs.send(&[&mac.0, INTEREST].concat()).unwrap();
    theirs.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut reply = [0; 100];
    let len = theirs.recv(&mut reply).unwrap();
    assert_eq!(reply[..6], mac.0);
    assert_is_nack(&reply[6..len]);
}
