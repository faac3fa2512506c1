//! Ports on the kernel's interfaces, for Ethernet and for multicast. They follow the interfaces as those come and go.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;

use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::address::{Mac, Peer, Remote};
use h2c_io::face::ethernet::EthernetPort;
use h2c_io::face::interface::{self, Interface};
use h2c_io::face::transceiver::{Command, MAX_PORTS};
use h2c_io::face::udp::multicast::MulticastPort;
use h2c_io::face::{AbsentPort, Port};
use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;

use super::Faces;
use crate::config::is_kernel_interface;
use crate::mgmt::face_info::Persistency;
use crate::runtime::listen::transport::{NewFace, OpenPort};

const CHECK_MS: u64 = 500;
/// The rest are for UDP sockets and cards.
const MAX_KERNEL_PORTS: usize = MAX_PORTS - 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Purpose {
    Ethernet,
    UdpGroup(SocketAddr),
}

/// What a port's socket was opened with. It is opened again when any of this changes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Setup {
    index: u32,
    mac: Option<Mac>,
    mtu: usize,
    group: Option<Remote>,
    accepts_strangers: bool,
}

pub(super) struct KernelPort {
    interface: String,
    /// Absent while its place is free for another.
    purpose: Option<Purpose>,
    /// Absent while it has no socket.
    setup: Option<Setup>,
    group_face: Option<FaceId>,
    pub is_up: bool,
}

impl KernelPort {
    pub fn is_ethernet(&self) -> bool {
        self.purpose == Some(Purpose::Ethernet)
    }
}

#[derive(Default)]
pub(super) struct KernelPorts {
    next_check: Time,
    /// What has failed to open, so that it is tried and logged only once.
    failed: HashSet<(Purpose, Setup)>,
}

fn open_socket(purpose: Purpose, interface: &Interface, setup: Setup) -> io::Result<Box<dyn Port>> {
    Ok(match (purpose, setup.group) {
        (Purpose::UdpGroup(group), _) => Box::new(MulticastPort::open(interface, group)?),
        (Purpose::Ethernet, Some(Remote::Ether(group))) => {
            Box::new(EthernetPort::open(interface, Some(group))?)
        }
        (Purpose::Ethernet, _) => Box::new(EthernetPort::open(interface, None)?),
    })
}

fn explain(purpose: Purpose, interface: &str, error: &io::Error) -> String {
    let what = match purpose {
        Purpose::Ethernet => "Ethernet".into(),
        Purpose::UdpGroup(group) => format!("the multicast group {group}"),
    };
    let remedy =
        if error.kind() == io::ErrorKind::PermissionDenied { "; it needs root or CAP_NET_RAW" } else { "" };
    format!("cannot use {what} on the interface {interface:?}: {error}{remedy}")
}

impl Faces {
    /// `None` if the interface cannot serve that purpose, or for a group if the settings do not ask for it there.
    fn setup_for(&self, purpose: Purpose, interface: &Interface) -> Option<Setup> {
        let (Interface { index, mac, mtu, .. }, multicast) = (interface, &self.config.multicast);
        let (group, accepts_strangers) = match purpose {
            Purpose::Ethernet => {
                let has_group = interface.has_multicast && multicast.ethernet.contains(interface);
                (
                    mac.map(|_| has_group)?.then_some(Remote::Ether(multicast.ethernet_group.0)),
                    self.config.listen.ethernet.contains(interface),
                )
            }
            Purpose::UdpGroup(group) => {
                // An interface that is down loses its IPv6 addresses, and should keep its routes.
                let has_address = !interface.is_up
                    || interface.addresses.iter().any(|own| own.is_ipv4() == group.is_ipv4());
                let is_wanted = interface.has_multicast && has_address && multicast.udp.contains(interface);
                (Some(is_wanted.then_some(Remote::Udp(group))?), false)
            }
        };
        Some(Setup { index: *index, mac: *mac, mtu: *mtu, group, accepts_strangers })
    }

    fn kernel_port(&mut self, at: usize) -> &mut KernelPort {
        self.ports[at].kernel.as_mut().expect("it is one of the kernel's")
    }

    /// Those in use, each with its place in `ports`.
    fn kernel_ports(&self) -> Vec<(usize, String, Purpose)> {
        let ports = self.ports.iter().enumerate().filter_map(|(at, port)| Some((at, port.kernel.as_ref()?)));
        ports.filter_map(|(at, port)| Some((at, port.interface.clone(), port.purpose?))).collect()
    }

    pub fn follow_kernel_ports(&mut self, now: Time) {
        if now < self.kernel.next_check {
            return;
        }
        self.kernel.next_check = now.after_ms(CHECK_MS);
        let (existing, multicast) = (self.kernel_ports(), &self.config.multicast);
        if existing.is_empty()
            && [&multicast.udp, &multicast.ethernet, &self.config.listen.ethernet]
                .iter()
                .all(|all| all.is_empty())
        {
            return;
        }
        let groups = multicast.udp_groups.iter().map(|group| Purpose::UdpGroup(group.0.0));
        let purposes: Vec<_> = std::iter::once(Purpose::Ethernet).chain(groups).collect();
        let Ok(interfaces) = interface::all() else { return };
        self.kernel
            .failed
            .retain(|(_, setup)| interfaces.values().any(|interface| interface.index == setup.index));
        for (at, name, _) in &existing {
            self.follow(*at, interfaces.get(name), now);
        }
        for interface in interfaces.values().filter(|interface| interface.is_up) {
            for &purpose in &purposes {
                let is_wanted = |setup: Setup| {
                    (setup.group.is_some() || setup.accepts_strangers)
                        && !self.kernel.failed.contains(&(purpose, setup))
                };
                if self.setup_for(purpose, interface).is_some_and(is_wanted)
                    && !existing.iter().any(|(_, name, other)| (name, *other) == (&interface.name, purpose))
                {
                    match self.take_place(&interface.name, purpose) {
                        Some(at) => self.follow(at, Some(interface), now),
                        None => tracing::warn!(
                            "there are too many interfaces to use {:?} as well",
                            interface.name
                        ),
                    }
                }
            }
        }
    }

    /// A port for faces that the operator makes. If it `may_wait`, the interface need not exist yet.
    pub(super) fn open_ethernet_port(&mut self, name: &str, may_wait: bool) -> Result<usize, Response> {
        let refuse = |why: String| Response::error(504, format!("No channel can reach that address: {why}"));
        let interface = interface::all().map_err(|error| refuse(error.to_string()))?.remove(name);
        match &interface {
            Some(interface) => drop(
                EthernetPort::open(interface, None)
                    .map_err(|error| refuse(explain(Purpose::Ethernet, name, &error)))?,
            ),
            None if may_wait && is_kernel_interface(name) => {
                tracing::warn!("there is no interface {name:?} yet, so its faces are down")
            }
            None => return Err(refuse(format!("there is no interface {name:?}"))),
        }
        let at = self
            .take_place(name, Purpose::Ethernet)
            .ok_or_else(|| refuse("too many interfaces are in use".into()))?;
        if interface.is_some() {
            self.follow(at, interface.as_ref(), h2c_io::clock::now());
        }
        Ok(at)
    }

    fn take_place(&mut self, interface: &str, purpose: Purpose) -> Option<usize> {
        let free = self
            .ports
            .iter()
            .position(|port| port.kernel.as_ref().is_some_and(|port| port.purpose.is_none()));
        let at = free.or_else(|| {
            let (transceiver, port) = (
                self.pick_transceiver(),
                OpenPort { port: Box::new(AbsentPort), uri: String::new(), udp: None },
            );
            (self.ports.len() < MAX_KERNEL_PORTS).then(|| self.add_port_to(transceiver, port, false))
        })?;
        self.ports[at].uri =
            if purpose == Purpose::Ethernet { format!("dev://{interface}") } else { String::new() };
        let (interface, purpose) = (interface.into(), Some(purpose));
        self.ports[at].kernel =
            Some(KernelPort { interface, purpose, setup: None, group_face: None, is_up: false });
        Some(at)
    }

    /// Brings one port and its faces in line with its interface.
    fn follow(&mut self, at: usize, interface: Option<&Interface>, now: Time) {
        let KernelPort { purpose: Some(purpose), setup: old, .. } = *self.kernel_port(at) else { return };
        let setup = interface.and_then(|interface| self.setup_for(purpose, interface));
        let mut setup = setup.filter(|&setup| !self.kernel.failed.contains(&(purpose, setup)));
        if setup != old {
            let opened = interface.zip(setup).and_then(|(interface, wanted)| {
                let socket = open_socket(purpose, interface, wanted);
                socket
                    .map_err(|error| {
                        tracing::warn!("{}", explain(purpose, &interface.name, &error));
                        self.kernel.failed.insert((purpose, wanted));
                    })
                    .ok()
            });
            setup = setup.filter(|_| opened.is_some());
            let ((transceiver, index), accepts_strangers) =
                (self.ports[at].queues[0], setup.is_some_and(|setup| setup.accepts_strangers));
            let port = opened.unwrap_or_else(|| Box::new(AbsentPort));
            self.command(transceiver, Command::ReplacePort { index, port, accepts_strangers });
            (self.ports[at].is_channel, self.kernel_port(at).setup) = (accepts_strangers, setup);
        }
        let is_up = setup.is_some() && interface.is_some_and(|interface| interface.is_up);
        let was_up = std::mem::replace(&mut self.kernel_port(at).is_up, is_up);
        if was_up != is_up || setup.is_none() {
            self.update_faces(at, setup.is_some(), (was_up != is_up).then_some(is_up));
        }
        let group = setup.and_then(|setup| setup.group);
        if group != old.and_then(|setup| setup.group) {
            if let Some(face) = self.kernel_port(at).group_face.take() {
                self.destroy(face);
            }
            self.kernel_port(at).group_face = group
                .zip(interface)
                .and_then(|(group, interface)| self.open_group(at, group, interface, now));
        }
    }

    /// A port with no socket keeps only its permanent faces to single peers, and is freed once it has none.
    fn update_faces(&mut self, at: usize, has_socket: bool, change: Option<bool>) {
        let (group_face, uri) = (self.kernel_port(at).group_face, &self.ports[at].uri);
        let own = self.register.values().filter(|info| Some(info.id) == group_face || info.local_uri == *uri);
        let own: Vec<_> = own
            .map(|info| (info.id, info.persistency == Persistency::Permanent && Some(info.id) != group_face))
            .collect();
        for &(face, is_lasting) in &own {
            match change {
                _ if !has_socket && !is_lasting => self.destroy(face),
                Some(is_up) => self.set_down(face, !is_up),
                None => {}
            }
        }
        if !has_socket && own.iter().all(|&(_, is_lasting)| !is_lasting) {
            (self.kernel_port(at).purpose, self.ports[at].uri) = (None, String::new());
        }
    }

    fn open_group(&mut self, at: usize, group: Remote, interface: &Interface, now: Time) -> Option<FaceId> {
        let (multicast, flags) = (&self.config.multicast, Flags::CONGESTION_MARKING | Flags::MULTI_ACCESS);
        let mut face = NewFace::to(group, self.ports[at].uri.clone(), flags, Persistency::Permanent);
        let (peer, is_ad_hoc) = match group {
            Remote::Ether(mac) => (Peer::Ether(mac), multicast.ethernet_ad_hoc),
            Remote::Udp(address) | Remote::Tcp(address) => (Peer::udp(address), multicast.udp_ad_hoc),
            Remote::Memif(_) => return None,
        };
        if let Remote::Udp(address) = group {
            let on_link = |mut address: SocketAddr| {
                if let SocketAddr::V6(v6) = &mut address {
                    v6.set_scope_id(interface.index);
                }
                Remote::Udp(address).to_string()
            };
            // IPv6 sends to the group from its link-local address, which is listed last.
            let own = interface.addresses.iter().filter(|own| own.is_ipv4() == address.is_ipv4());
            let own = if address.is_ipv4() { own.take(1).next() } else { own.into_iter().next_back() }?;
            (face.remote_uri, face.local_uri) =
                (on_link(address), on_link(SocketAddr::new(*own, address.port())));
        }
        face.flags = flags.with(Flags::AD_HOC, is_ad_hoc);
        let id = self.open(face, self.ports[at].queues[0].0, now)?;
        self.attach(id, &self.ports[at], peer);
        Some(id)
    }
}
