//! Keeps each peer's local address current, and tells the control thread of changes and faults.

use h2c_mem::time::Time;

use super::{Attached, Event, Transceiver, Transport};
use crate::face::Fault;
use crate::face::address::Peer;

/// However fast a peer switches addresses, the control thread hears of its face only this often.
const REPORT_MS: u64 = 20;

impl Attached {
    /// False if the fault is not this face's.
    fn note_fault(&mut self, on_port: usize, about: &Peer, fault: Fault) -> bool {
        let Transport::Peer { port, peer, mtu_read_at, .. } = &mut self.transport else { return false };
        // Only a send that failed at once tells which of our addresses it was from.
        let names_source = matches!(about, Peer::Udp { local: Some(_), .. });
        if *port != on_port || !peer.is_same(about) || (names_source && peer != about) {
            return false;
        }
        match (fault, peer) {
            (Fault::Unreachable(code), _) => self.error = Some(code),
            (Fault::MtuShrank, _) => *mtu_read_at = Some(Time(0)),
            (Fault::SourceGone, Peer::Udp { local, .. }) => *local = None,
            (Fault::SourceGone, Peer::Ether(_)) => {}
        }
        true
    }
}

impl Transceiver {
    /// A face that takes any of our addresses sends from the one that its peer last sent to.
    pub(super) fn follow(&mut self, id: u32, sender: Peer) {
        if let (
            Transport::Peer { peer: Peer::Udp { local, .. }, .. },
            Peer::Udp { local: asked @ Some(_), .. },
        ) = (&mut self.attached[id].transport, sender)
            && *local != asked
        {
            *local = asked;
            self.mark_changed(id);
        }
    }

    fn mark_changed(&mut self, id: u32) {
        if !std::mem::replace(&mut self.attached[id].has_changed, true) {
            self.changed.push(id);
        }
    }

    pub(super) fn take_faults(&mut self, port: usize) {
        while let Some((about, fault)) = self.ports[port].port.next_fault() {
            // The peer may have a face for each of our addresses.
            self.peers.find(about.hash(self.ports[port].secret) as u32, |id| {
                let attached = &mut self.attached[id];
                if attached.note_fault(port, &about, fault)
                    && !std::mem::replace(&mut attached.has_changed, true)
                {
                    self.changed.push(id);
                }
                false
            });
        }
    }

    pub(super) fn report_changes(&mut self, now: Time) {
        if self.changed.is_empty() || now < self.next_report {
            return;
        }
        self.next_report = now.after_ms(REPORT_MS);
        while self.events.len() < self.places.len()
            && let Some(id) = self.changed.pop()
        {
            let attached = &mut self.attached[id];
            attached.has_changed = false;
            if let Transport::Peer { peer, .. } = attached.transport {
                self.events.push_back(Event::Path {
                    face: attached.face,
                    peer,
                    error: attached.error.take(),
                });
            }
        }
    }
}
