//! Keeps faces to link-local addresses on the interface that they name, which gets a new index if it is made anew.

use std::collections::HashSet;
use std::net::SocketAddr;

use h2c_core::faces::FaceId;
use h2c_io::face::address::{Peer, Remote};
use h2c_io::face::transceiver::Command;
use nix::net::if_::if_nameindex;

use super::Faces;
use super::paths::Chooser;
use crate::mgmt::face_info::Persistency;

impl Faces {
    /// A permanent face is down while its interface is missing. A persistent one closes.
    pub fn follow_interfaces(&mut self) {
        let chosen = self.register.values().filter(|info| info.persistency != Persistency::OnDemand);
        let zoned: Vec<_> =
            chosen.filter_map(|info| Some((info.id, info.remote?, info.remote?.zone()?))).collect();
        if zoned.is_empty() {
            return;
        }
        let Ok(interfaces) = if_nameindex() else { return };
        let indices: HashSet<u32> = interfaces.iter().map(|interface| interface.index()).collect();
        for (face, old, zone) in zoned {
            if indices.contains(&zone) {
                self.regain_interface(face);
            } else if self.register[&face].persistency == Persistency::Persistent {
                tracing::warn!("face {} is closed, since its interface has gone", face.0);
                self.destroy(face);
            } else {
                self.lose_interface(face);
                // The URI was written while the interface was there, so it has the name.
                if let Ok(new) = Remote::parse(&self.register[&face].remote_uri)
                    && !self.has_chosen_face_to(new)
                {
                    self.move_face(face, old, new);
                    self.regain_interface(face);
                }
            }
        }
    }

    fn has_chosen_face_to(&self, remote: Remote) -> bool {
        let mut faces = self.by_remote.get(&remote).into_iter().flatten();
        faces.any(|face| self.register[face].persistency != Persistency::OnDemand)
    }

    fn lose_interface(&mut self, face: FaceId) {
        if !self.without_interface.insert(face) {
            return;
        }
        let info = &self.register[&face];
        tracing::warn!("face {} is down until its interface is back: {}", face.0, info.remote_uri);
        if info.is_datagram() {
            self.set_down(face, true);
        } else if let Some(open) = self.shared.faces.get(face) {
            // TCP would take minutes to notice. The face then reconnects as after any other loss.
            self.command(open.transceiver, Command::Detach(face));
        }
    }

    fn regain_interface(&mut self, face: FaceId) {
        if self.without_interface.remove(&face) && self.register[&face].is_datagram() {
            tracing::info!("face {} is up: {}", face.0, self.register[&face].remote_uri);
            self.set_down(face, false);
        }
    }

    fn move_face(&mut self, face: FaceId, old: Remote, new: Remote) {
        self.forget_remote(face, old);
        self.by_remote.entry(new).or_default().push(face);
        self.register.entry(face).and_modify(|info| info.remote = Some(new));
        let (Remote::Udp(remote), Some(zone), Some(binding)) =
            (new, new.zone(), self.bindings.get_mut(&face))
        else {
            return;
        };
        if let Some(SocketAddr::V6(source)) = &mut binding.source
            && source.scope_id() != 0
        {
            source.set_scope_id(zone);
        }
        let port = &self.ports[binding.port];
        // A socket that was bound to the old interface is of no more use.
        if port.socket().is_some_and(|own| Remote::Udp(own).zone().is_some()) {
            binding.chooser = Chooser::Router;
        }
        let peer = Peer::Udp { remote, local: binding.source };
        self.command(port.queues[0].0, Command::Detach(face));
        self.attach(face, port, peer);
    }
}
