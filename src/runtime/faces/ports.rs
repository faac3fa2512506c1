//! Ports, which many faces share: UDP sockets, and DPDK devices with their queues and link state.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::address::{Peer, Remote};
use h2c_io::face::card::DpdkPort;
use h2c_io::face::transceiver::Command;
use h2c_io::face::udp::path;
use h2c_io::face::{Card, Port, PortStatus};
use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;

use super::Faces;
use super::kernel::KernelPort;
use super::outgoing::too_many;
use super::paths::{Binding, Chooser, local_address};
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::transport::{NewFace, OpenPort};
use crate::runtime::listen::udp;

/// How often links are looked at: while all are up, and while one is down.
const LINK_CHECK_MS: (u64, u64) = (100, 10);

/// A transceiver role, and a port's place there.
type Place = (u16, usize);

/// A socket, or one of a device's addresses.
pub(super) struct PortInfo {
    pub uri: String,
    /// It gives a face to any peer that turns up.
    pub is_channel: bool,
    /// The first one receives.
    pub queues: Vec<Place>,
    /// Absent for Ethernet.
    pub udp: Option<SocketAddr>,
    pub card: Option<usize>,
    pub kernel: Option<KernelPort>,
}

pub(super) struct CardInfo {
    card: Arc<dyn Card>,
    config: DpdkPort,
    is_up: bool,
    readers: usize,
}

/// A device that has started.
pub struct Ethernet {
    pub config: DpdkPort,
    pub card: Arc<dyn Card>,
    pub queues: Vec<Box<dyn Port>>,
    /// How many of the queues, from the first, receive.
    pub readers: usize,
}

fn device_uri(config: &DpdkPort) -> String {
    format!("dev://{}", config.name())
}

impl PortInfo {
    fn carries(&self, remote: Remote) -> bool {
        match (remote, self.udp) {
            _ if self.kernel.as_ref().is_some_and(|port| !port.is_ethernet()) => false,
            (Remote::Udp(to), Some(from)) => to.is_ipv4() == from.is_ipv4(),
            (remote, udp) => matches!((remote, udp), (Remote::Ether(_), None)),
        }
    }

    fn face(&self, peer: &Peer, persistency: Persistency) -> NewFace {
        let local_uri = match *peer {
            Peer::Udp { remote, local } => self.local_uri(remote, local),
            Peer::Ether(_) => self.uri.clone(),
        };
        let flags = Flags::CONGESTION_MARKING.with(Flags::MULTI_ACCESS, peer.is_group());
        NewFace::to(peer.remote(), local_uri, flags, persistency)
    }
}

impl Faces {
    fn hand_over(
        &mut self,
        transceiver: u16,
        port: Box<dyn Port>,
        accepts_strangers: bool,
        secret: u64,
    ) -> Place {
        self.command(transceiver, Command::AddPort { port, accepts_strangers, secret });
        let count = &mut self.port_counts[usize::from(transceiver)];
        (transceiver, std::mem::replace(count, *count + 1))
    }

    pub fn add_port(&mut self, port: OpenPort) {
        let transceiver = self.pick_transceiver();
        self.add_port_to(transceiver, port, true);
    }

    /// Returns its place in `ports`.
    pub(super) fn add_port_to(
        &mut self,
        transceiver: u16,
        OpenPort { port, uri, udp }: OpenPort,
        is_channel: bool,
    ) -> usize {
        let queues = vec![self.hand_over(transceiver, port, is_channel, h2c_mem::secret())];
        self.ports.push(PortInfo { uri, is_channel, queues, udp, card: None, kernel: None });
        self.ports.len() - 1
    }

    pub fn add_card(&mut self, Ethernet { config, card, queues, readers }: Ethernet) {
        let (secret, mut places) = (h2c_mem::secret(), Vec::new());
        // Where every reader is a worker, a queue's number must be its worker's.
        let is_direct = self.shared.transceivers.len() == self.shared.readers;
        for (at, queue) in queues.into_iter().enumerate() {
            let transceiver = match at.checked_sub(readers) {
                _ if is_direct => at as u16,
                Some(worker) => (self.shared.readers + worker) as u16,
                None => self.pick_transceiver(),
            };
            places.push(self.hand_over(transceiver, queue, true, secret));
        }
        let addresses =
            config.addresses.iter().map(|address| Some(SocketAddr::new(address.addr(), config.udp_port)));
        for udp in std::iter::once(None).chain(addresses) {
            let uri = udp.map_or_else(|| device_uri(&config), |address| Remote::Udp(address).to_string());
            self.ports.push(PortInfo {
                uri,
                is_channel: true,
                queues: places.clone(),
                udp,
                card: Some(self.cards.len()),
                kernel: None,
            });
        }
        self.cards.push(CardInfo { card, config, is_up: true, readers });
    }

    /// The listening port that datagrams for `address` reach, if they reach this router.
    pub fn port_at(&self, address: SocketAddr) -> Option<String> {
        // Connecting sends nothing. The kernel then gives a local address itself as the source.
        let is_local = |any: SocketAddr| {
            let socket = UdpSocket::bind((any.ip(), 0))
                .and_then(|socket| socket.connect(address).and(socket.local_addr()));
            address.ip().is_loopback() || socket.is_ok_and(|source| source.ip() == address.ip())
        };
        let is_reached = |own: SocketAddr| {
            own == address
                || (own.ip().is_unspecified()
                    && (own.port(), own.is_ipv4()) == (address.port(), address.is_ipv4())
                    && is_local(own))
        };
        self.ports
            .iter()
            .find(|port| port.is_channel && port.udp.is_some_and(is_reached))
            .map(|port| port.uri.clone())
    }

    pub fn check_reliability(&self, face: FaceId) -> Result<(), &'static str> {
        let Some(info) = self.register.get(&face).filter(|_| face >= FaceId::FIRST) else {
            return Err("That face is built in");
        };
        let is_spread = |port: &PortInfo| {
            port.uri == info.local_uri && port.card.is_some_and(|card| self.cards[card].readers > 1)
        };
        match info.first_flags.has(Flags::MULTI_ACCESS) {
            true => Err("A multicast face cannot be reliable"),
            false if self.ports.iter().any(is_spread) => {
                Err("A face on a port with several receive queues cannot be reliable")
            }
            false => Ok(()),
        }
    }

    pub fn card_status(&self) -> Vec<PortStatus> {
        self.cards.iter().map(|info| info.card.status()).collect()
    }

    /// Strategies pass over the faces of a link that is down.
    pub fn check_links(&mut self, now: Time) {
        for at in 0..self.cards.len() {
            let (is_up, info) = (self.cards[at].card.check_link(), &mut self.cards[at]);
            if std::mem::replace(&mut info.is_up, is_up) == is_up {
                continue;
            }
            match is_up {
                true => tracing::info!("the link of DPDK port {:?} is up", info.config.name()),
                false => tracing::warn!("the link of DPDK port {:?} is down", info.config.name()),
            }
            let is_on_it = |uri: &str| self.ports.iter().any(|port| port.card == Some(at) && port.uri == uri);
            let faces = self.register.values().filter(|face| face.is_datagram() && is_on_it(&face.local_uri));
            for face in faces.map(|face| face.id).collect::<Vec<_>>() {
                self.set_down(face, !is_up);
            }
        }
        let wait_ms =
            if self.cards.iter().all(|info| info.is_up) { LINK_CHECK_MS.0 } else { LINK_CHECK_MS.1 };
        self.next_link_check = now.after_ms(if self.cards.is_empty() { u64::MAX } else { wait_ms });
    }

    /// Gives every queue of the port the face.
    pub(super) fn attach(&self, face: FaceId, port: &PortInfo, peer: Peer) {
        if port.card.is_some_and(|card| !self.cards[card].is_up)
            || port.kernel.as_ref().is_some_and(|port| !port.is_up)
        {
            self.shared.faces.set_flag(face, Flags::DOWN, true);
        }
        if let (Some(card), Peer::Ether(mac)) = (port.card, peer) {
            self.cards[card].card.add_peer(mac);
        }
        for &(transceiver, port) in &port.queues {
            self.command(transceiver, Command::AttachPeer { face, port, peer });
        }
    }

    pub(super) fn on_stranger(&mut self, face: FaceId, place: Place, peer: Peer) {
        let at =
            self.ports.iter().position(|port| port.queues.contains(&place) && port.carries(peer.remote()));
        // Its interface has just gone.
        let Some(at) = at else {
            self.command(place.0, Command::Detach(face));
            return self.shared.faces.close(face);
        };
        // A face that the operator made for it at the same moment stays, and this one is about to be closed.
        let is_only = self.find(peer.remote(), Some(&self.ports[at].uri)).is_none();
        self.enrol(face, self.ports[at].face(&peer, Persistency::OnDemand));
        self.bind(face, at, peer, Chooser::Peer);
        if is_only && self.ports[at].card.is_some() {
            self.attach(face, &self.ports[at], peer);
        }
    }

    fn bind(&mut self, face: FaceId, port: usize, peer: Peer, chooser: Chooser) {
        if let (Peer::Udp { local, .. }, None) = (peer, self.ports[port].card) {
            self.bindings.insert(face, Binding { port, source: local, chooser });
        }
    }

    /// Refuses a peer that the kernel would have to reach, and has no route to.
    pub(super) fn check_route(&self, remote: Remote, local_uri: Option<&str>) -> Result<(), Response> {
        let Remote::Udp(to) = remote else { return Ok(()) };
        let source = match self.choose_port(remote, local_uri).map(|at| &self.ports[at]) {
            Some(port) if port.card.is_some() => return Ok(()),
            None if local_uri.is_some() => return Ok(()),
            port => local_uri.and_then(local_address).or(port.and_then(PortInfo::socket)),
        };
        path::find(source, to)
            .map(drop)
            .map_err(|error| Response::error(504, format!("Cannot reach {remote}: {error}")))
    }

    pub(super) fn open_peer(
        &mut self,
        mut peer: Peer,
        local_uri: Option<&str>,
        persistency: Persistency,
        now: Time,
    ) -> Result<FaceId, Response> {
        let at = match (self.choose_port(peer.remote(), local_uri), peer, local_uri) {
            (Some(at), ..) => at,
            (None, Peer::Udp { remote, .. }, None) => {
                let transceiver = self.pick_transceiver();
                self.open_socket_for(remote, transceiver)?
            }
            (None, Peer::Ether(_), Some(uri)) if uri.starts_with("dev://") => {
                self.open_ethernet_port(&uri["dev://".len()..], persistency == Persistency::Permanent)?
            }
            (None, Peer::Ether(_), _) => {
                return Err(Response::error(406, "An Ethernet face needs a LocalUri such as dev://eth0"));
            }
            _ => return Err(Response::error(406, "No channel can reach that address")),
        };
        if self.ports[at].kernel.is_some() && peer.is_group() {
            return Err(Response::error(406, "Cannot create multicast faces; see the [multicast] settings"));
        }
        let port = &self.ports[at];
        if let Peer::Udp { local, .. } = &mut peer
            && port.socket().is_some_and(|own| own.ip().is_unspecified())
        {
            let named = local_uri.and_then(local_address).filter(|named| !named.ip().is_unspecified());
            *local = named.map(|named| path::with_port(named, 0));
        }
        let face = self.open(port.face(&peer, persistency), port.queues[0].0, now).ok_or_else(too_many)?;
        self.attach(face, &self.ports[at], peer);
        self.bind(face, at, peer, if local_uri.is_some() { Chooser::Operator } else { Chooser::Router });
        Ok(face)
    }

    /// The port named, or else the first of: a DPDK port on the subnet of `remote`, one with a gateway, and a socket.
    pub(super) fn choose_port(&self, remote: Remote, local_uri: Option<&str>) -> Option<usize> {
        let named = local_uri.and_then(local_address);
        let rank = |port: &PortInfo| {
            let card = port.card.map(|card| &self.cards[card].config);
            let is_named = local_uri.map(|uri| {
                port.uri == uri
                    || named.is_some_and(|named| port.listens_at(named))
                    || card.is_some_and(|card| device_uri(card) == uri)
            });
            let (Remote::Udp(to), Some(from)) = (remote, port.udp) else {
                let tunnels = card.iter().flat_map(|card| &card.tunnels);
                let has_tunnel =
                    tunnels.map(|tunnel| Remote::Ether(tunnel.inner_remote)).any(|inner| inner == remote);
                return is_named.unwrap_or(port.kernel.is_none()).then_some(u8::from(!has_tunnel));
            };
            let (to, from) = (to.ip(), from.ip());
            match card {
                _ if is_named == Some(false) => None,
                None => is_named
                    .and((from.is_unspecified() || from.is_loopback() == to.is_loopback()).then_some(2)),
                Some(_) if to.is_loopback() => None,
                Some(card) if is_named.is_some() || card.address_like(to)?.contains(&to) => Some(0),
                Some(card) => {
                    card.gateways.iter().any(|gateway| gateway.is_ipv4() == to.is_ipv4()).then_some(1)
                }
            }
        };
        let ports = self.ports.iter().enumerate().filter(|(_, port)| port.carries(remote));
        let best = ports.filter_map(|(at, port)| Some((rank(port)?, at))).min().map(|(_, at)| at);
        match (best, remote, local_uri) {
            (None, Remote::Udp(to), None) => self.choose_socket(to, None),
            _ => best,
        }
    }

    /// A socket that hears only from the peers we chose.
    pub(super) fn open_socket_for(&mut self, to: SocketAddr, transceiver: u16) -> Result<usize, Response> {
        let address: SocketAddr = match (to.is_ipv4(), to.ip().is_loopback()) {
            (true, is_loopback) => (if is_loopback { [127, 0, 0, 1] } else { [0; 4] }, 0).into(),
            (false, is_loopback) => ([0, 0, 0, 0, 0, 0, 0, u16::from(is_loopback)], 0).into(),
        };
        let added = udp::open(address).map(|port| self.add_port_to(transceiver, port, false));
        added.map_err(|error| Response::error(504, format!("Cannot open a UDP socket: {error}")))
    }
}
