//! Keeps UDP faces in step with the host's addresses and routes, and closes those whose peer cannot be reached.

use std::cell::LazyCell;
use std::net::SocketAddr;
use std::ops::Bound::{Excluded, Unbounded};

use h2c_core::faces::FaceId;
use h2c_io::face::address::{Peer, Remote, parse_socket_address};
use h2c_io::face::transceiver::Command;
use h2c_io::face::udp::path;
use h2c_mem::time::Time;

use super::Faces;
use super::ports::PortInfo;
use crate::mgmt::face_info::Persistency;

/// The pause between two rounds over the faces.
const ROUND_MS: u64 = 500;
const FACES_PER_TICK: usize = 64;

/// How a face uses one of the kernel's sockets.
#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub port: usize,
    /// The address to send from, on a socket that has several. Without it, the kernel chooses.
    pub source: Option<SocketAddr>,
    pub chooser: Chooser,
}

/// Who chose the socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Chooser {
    Peer,
    Operator,
    /// So it may choose again.
    Router,
}

/// The address in a local URI such as `udp4://192.0.2.1:6363`.
pub(super) fn local_address(uri: &str) -> Option<SocketAddr> {
    let (scheme, host) = uri.split_once("://")?;
    parse_socket_address(host)
        .ok()
        .filter(|address| scheme == if address.is_ipv4() { "udp4" } else { "udp6" })
}

impl PortInfo {
    /// Its address, if it is a socket of the kernel's.
    pub(super) fn socket(&self) -> Option<SocketAddr> {
        self.udp.filter(|_| self.card.is_none())
    }

    /// Whether it is a socket that hears what is sent to `local`.
    pub(super) fn listens_at(&self, local: SocketAddr) -> bool {
        self.socket().is_some_and(|own| {
            own == local
                || (own == path::with_port(path::any_address(local), local.port()) && path::is_own(local))
        })
    }

    /// Where datagrams to `remote` leave from.
    pub(super) fn local_uri(&self, remote: SocketAddr, source: Option<SocketAddr>) -> String {
        let Some(own) = self.socket().filter(|own| own.ip().is_unspecified()) else {
            return self.uri.clone();
        };
        let source = source.or_else(|| Some(path::find(None, remote).ok()?.source));
        Remote::Udp(path::with_port(source.unwrap_or(own), own.port())).to_string()
    }
}

impl Faces {
    /// The best socket with an address that `to` can answer. A listener is best, since peers know its port.
    pub(super) fn choose_socket(&self, to: SocketAddr, transceiver: Option<u16>) -> Option<usize> {
        let routed = LazyCell::new(|| path::find(None, to).ok().map(|path| path.source));
        let networks = LazyCell::new(path::own_networks);
        let rank = |port: &PortInfo| {
            let from = port.socket().filter(|from| from.is_ipv4() == to.is_ipv4())?;
            if from.ip().is_unspecified() {
                return Some(if port.is_channel { 0 } else { 4 });
            }
            if from.ip().is_loopback() || to.ip().is_loopback() {
                return (from.ip().is_loopback() == to.ip().is_loopback()).then_some(0);
            }
            let routed = (*routed)?;
            let shares_subnet = |other: SocketAddr| {
                let is_same_zone = !matches!((from, other), (SocketAddr::V6(a), SocketAddr::V6(b)) if a.scope_id() != b.scope_id());
                is_same_zone
                    && networks.iter().any(|own| own.addr() == from.ip() && own.contains(&other.ip()))
            };
            if routed == path::with_port(from, 0) {
                Some(1)
            } else if shares_subnet(to) {
                Some(2)
            } else {
                shares_subnet(routed).then_some(3)
            }
        };
        let ports = self.ports.iter().enumerate();
        let ports =
            ports.filter(|(_, port)| transceiver.is_none_or(|transceiver| port.queues[0].0 == transceiver));
        ports.filter_map(|(at, port)| Some((rank(port)?, at))).min().map(|(_, at)| at)
    }

    pub(super) fn on_path(&mut self, face: FaceId, peer: Peer, error: Option<i32>) {
        let (Some(binding), Some(info), Peer::Udp { remote, local }) =
            (self.bindings.get_mut(&face), self.register.get_mut(&face), peer)
        else {
            return;
        };
        if std::mem::replace(&mut binding.source, local) != local {
            info.local_uri = self.ports[binding.port].local_uri(remote, local);
        }
        let Some(error) = error.map(std::io::Error::from_raw_os_error) else { return };
        let (persistency, chooser) = (info.persistency, binding.chooser);
        // The fault may lie with our own address, and another socket may do.
        if chooser == Chooser::Router
            && error.kind() != std::io::ErrorKind::ConnectionRefused
            && self.rebind(face, remote)
        {
            return;
        }
        match persistency {
            Persistency::Persistent => {
                tracing::warn!(
                    "face {} is closed, since {} cannot be reached: {error}",
                    face.0,
                    peer.remote()
                );
                self.destroy(face);
            }
            Persistency::OnDemand if chooser == Chooser::Peer => self.destroy(face),
            // The router's own on-demand faces lead to cluster members, which probes keep watch on.
            Persistency::OnDemand | Persistency::Permanent => {}
        }
    }

    /// Looks at a few faces each time, so that many faces do not hold up commands.
    pub(super) fn check_paths(&mut self, now: Time) {
        let (after, due) = self.next_path_check;
        if now < due {
            return;
        }
        if after == FaceId(0) {
            self.follow_interfaces();
        }
        let faces = self.bindings.range((Excluded(after), Unbounded)).map(|(&face, _)| face);
        let faces: Vec<FaceId> = faces.take(FACES_PER_TICK).collect();
        self.next_path_check = match faces.get(FACES_PER_TICK - 1) {
            Some(&last) => (last, now),
            None => (FaceId(0), now.after_ms(ROUND_MS)),
        };
        for face in faces {
            let Some(Remote::Udp(remote)) = self.register[&face].remote else { continue };
            if self.bindings[&face].chooser == Chooser::Router {
                self.rebind(face, remote);
            }
            let Binding { port, source, .. } = self.bindings[&face];
            let Some(own) = self.ports[port].socket() else { continue };
            let found = match own.ip().is_unspecified() {
                true => path::find(source, remote).or_else(|_| path::find(None, remote)),
                false => path::find(Some(own), remote),
            };
            if let (Ok(found), Some(info)) = (found, self.register.get_mut(&face)) {
                info.local_uri = Remote::Udp(path::with_port(found.source, own.port())).to_string();
                self.shared.faces.details(face).link_mtu.set(found.mtu as u64);
            }
        }
    }

    /// Moves a face to the socket that now suits it best. True if that is another one.
    fn rebind(&mut self, face: FaceId, remote: SocketAddr) -> bool {
        let old = self.bindings[&face].port;
        let hears_everywhere = self.ports[old].socket().is_some_and(|own| own.ip().is_unspecified());
        if (hears_everywhere && self.ports[old].is_channel)
            || remote.ip().is_loopback()
            || path::find(None, remote).is_err()
        {
            return false;
        }
        // A face keeps its transceiver role for life.
        let transceiver = self.ports[old].queues[0].0;
        let best = self.choose_socket(remote, Some(transceiver));
        let Some(new) = best.or_else(|| self.open_socket_for(remote, transceiver).ok()) else { return false };
        let is_in_the_way = |other: &FaceId| {
            self.bindings.get(other).is_some_and(|binding| binding.port == new)
                && self.register[other].persistency != Persistency::OnDemand
        };
        if new == old || self.by_remote[&Remote::Udp(remote)].iter().any(is_in_the_way) {
            return false;
        }
        self.command(transceiver, Command::Detach(face));
        self.attach(face, &self.ports[new], Peer::udp(remote));
        self.bindings.insert(face, Binding { port: new, source: None, chooser: Chooser::Router });
        let local_uri = self.ports[new].local_uri(remote, None);
        tracing::info!("face {} now sends from {local_uri}", face.0);
        self.register.entry(face).and_modify(|info| info.local_uri = local_uri);
        true
    }
}
