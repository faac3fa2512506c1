//! Which peers of a port get a face, and which face takes a sender that was not seen at this address before.

use h2c_core::counters::Counter;
use h2c_core::faces::{Face, FaceId, Flags};
use h2c_core::packet::Kind;
use h2c_wire::ccnx::{Packet as CcnxPacket, is_ccnx};
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, LinkPacket};

use super::{Attached, Event, Standing, Transceiver, Transport};
use crate::face::address::Peer;

fn check_stranger(frame: &[u8]) -> Result<(), Counter> {
    if is_ccnx(frame) {
        return Ok(CcnxPacket::parse(frame).map(drop)?);
    }
    let frame = LinkPacket::parse(frame)?;
    match (frame.payload(), Kind::of(frame.payload(), frame.fields())) {
        ([], _) => return Err(Counter::UnknownPeer),
        _ if frame.is_fragment() => {}
        (packet, Kind::Data) => _ = Data::parse(packet)?,
        (packet, Kind::Interest | Kind::Nack) => _ = Interest::parse(packet)?,
    }
    Ok(())
}

/// Of fragments, only the first tells. Without it, the others never make a packet.
#[cold]
pub(super) fn is_interest(frame: &[u8]) -> bool {
    if is_ccnx(frame) {
        return Kind::of(frame, &LinkFields::default()) == Kind::Interest;
    }
    LinkPacket::parse(frame).is_ok_and(|frame| {
        frame.piece().is_none_or(|piece| piece.index == 0)
            && Kind::of(frame.payload(), frame.fields()) == Kind::Interest
    })
}

impl Attached {
    /// A UDP peer's port of ours, and the hash of its own subnet and port.
    fn subnet(&self) -> Option<(usize, u32)> {
        let Transport::Peer { port, peer, .. } = &self.transport else { return None };
        Some((*port, peer.subnet()?))
    }

    /// It is ours, or the address that its peer asked is no longer this host's.
    fn takes_any_address(&self) -> bool {
        matches!(
            self.transport,
            Transport::Peer { standing: Standing::Chosen, .. }
                | Transport::Peer { peer: Peer::Udp { local: None, .. }, .. }
        )
    }
}

impl Transceiver {
    pub(super) fn attach_chosen_peer(&mut self, face: FaceId, port: usize, peer: Peer) {
        // The peer may have turned up by itself while the command was on its way.
        while let Some(id) = self.find_peer(port, &peer, |_, other| other.face != face) {
            self.events.push_back(Event::Detached(self.attached[id].face, None));
            self.detach(id);
        }
        let known = self.find_peer(port, &peer, |_, _| true);
        let id = known.unwrap_or_else(|| self.attach_peer(face, port, peer, Standing::Stranger));
        self.keep_peer(id);
    }

    fn attach_peer(&mut self, face: FaceId, port: usize, peer: Peer, standing: Standing) -> u32 {
        let id = self.attach(face, Transport::Peer { port, peer, mtu_read_at: None, standing });
        self.attached[id].is_zero_copy = !self.ports[port].port.copies(&peer);
        self.faces.details(face).link_mtu.set(self.ports[port].port.mtu(&peer) as u64);
        let hash_of = |id: u32| match &self.attached[id].transport {
            Transport::Peer { port, peer, .. } => peer.hash(self.ports[*port].secret) as u32,
            _ => unreachable!("only peers are in this table"),
        };
        self.peers.insert(hash_of(id), id, hash_of);
        id
    }

    pub(super) fn keep_peer(&mut self, id: u32) {
        if let Transport::Peer { port, peer, standing, .. } = &mut self.attached[id].transport
            && std::mem::replace(standing, Standing::Chosen) != Standing::Chosen
            && !self.ports[*port].accepts_strangers
            && peer.subnet().is_some()
        {
            let subnet_of = |id: u32| self.attached[id].subnet().map_or(0, |(_, subnet)| subnet);
            self.subnets.insert(subnet_of(id), id, subnet_of);
        }
    }

    /// A port that takes no strangers still hears a next hop that answers from another of its addresses.
    fn may_be_a_known_host(&self, port: usize, stranger: &Peer) -> bool {
        let Some(subnet) = stranger.subnet() else { return false };
        self.subnets.find(subnet, |id| self.attached[id].subnet() == Some((port, subnet))).is_some()
    }

    /// A stranger gets a face only for a frame that parses.
    #[inline(never)]
    pub(super) fn face_of_new_sender(
        &mut self,
        port: usize,
        peer: Peer,
        frame: &[u8],
    ) -> Result<(Face, Standing), Counter> {
        let takes_it =
            |known: &Peer, attached: &Attached| known.has_same_ends(&peer) || attached.takes_any_address();
        while let Some(id) = self.find_peer(port, &peer, takes_it) {
            if let Attached { face, transport: Transport::Peer { standing, .. }, .. } = self.attached[id]
                && let Some(face) = self.faces.get(face)
            {
                self.follow(id, peer);
                return Ok((face, standing));
            }
            // We joined another queue's face just as it was closed.
            self.detach(id);
        }
        let state = &self.ports[port];
        let standing = if state.accepts_strangers && (!peer.is_group() || state.port.opens_group_on_demand())
        {
            Standing::Stranger
        } else if self.may_be_a_known_host(port, &peer) && !is_interest(frame) {
            Standing::RepliesOnly
        } else {
            return Err(Counter::UnknownPeer);
        };
        check_stranger(frame)?;
        let flags = Flags::CONGESTION_MARKING.with(Flags::MULTI_ACCESS, peer.is_group());
        let key = peer.hash_of_both_ends(self.ports[port].secret);
        let opened = self.faces.open_for_stranger(key, peer.remote().origin(), flags, self.index);
        let (face, is_new) = opened.ok_or(Counter::FaceLimit)?;
        self.attach_peer(face.id, port, peer, standing);
        if is_new {
            self.events.push_back(Event::NewPeer { face: face.id, receiver: self.index, port, peer });
        }
        Ok((face, standing))
    }
}
