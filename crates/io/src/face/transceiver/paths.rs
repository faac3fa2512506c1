//! Keeps each peer's local address current, and tells the control thread of changes and faults.

use h2c_mem::time::Time;

use super::{Event, Transceiver, Transport};
use crate::face::Fault;
use crate::face::address::Peer;

/// However fast a peer switches addresses, the control thread hears of its face only this often.
const REPORT_MS: u64 = 20;

impl Transceiver {
    /// Replies leave from the address that the peer last sent to.
    #[inline]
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
            let Some(id) = self.find_peer(port, &about) else { continue };
            let attached = &mut self.attached[id];
            let Transport::Peer { peer, mtu_read_at, .. } = &mut attached.transport else { continue };
            match (fault, peer) {
                (Fault::Unreachable(code), _) => attached.error = Some(code),
                (Fault::MtuShrank, _) => *mtu_read_at = Some(Time(0)),
                (Fault::SourceGone, peer) => {
                    if *peer == about
                        && let Peer::Udp { local, .. } = peer
                    {
                        *local = None;
                    }
                }
            }
            self.mark_changed(id);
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
