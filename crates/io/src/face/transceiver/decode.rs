//! The receiving half of the receive role: from frames to checked packets, and faces for strangers.

use h2c_core::counters::Counter;
use h2c_core::faces::{Face, Flags};
use h2c_core::packet::{Kind, Packet, ccnx};
use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::time::Time;
use h2c_wire::ccnx::{Packet as CcnxPacket, is_ccnx};
use h2c_wire::data::Data;
use h2c_wire::interest::Interest;
use h2c_wire::lp::LinkPacket;

use super::{Event, Source, Transceiver, count_packet};
use crate::clock::unix_ms;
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

impl Transceiver {
    #[inline]
    pub(super) fn decode_frames(
        &mut self,
        source: Source,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) {
        let mut frames = std::mem::take(&mut self.frames);
        let mut face = match source {
            Source::Link(id) => self.faces.get(self.attached[id].face).ok_or(Counter::FaceGone),
            Source::Port(_) => Err(Counter::FaceGone),
        };
        for (at, frame) in frames.drain(..).enumerate() {
            if let Source::Port(port) = source
                && (at == 0 || face.is_err() || self.senders[at] != self.senders[at - 1])
            {
                face = self.face_of(port, self.senders[at], &frame);
            }
            if let Err(reason) = face.and_then(|face| self.decode(frame, face, pool, packets, now)) {
                self.counters.bump(reason);
            }
        }
        self.frames = frames;
        self.senders.clear();
    }

    /// The sender's face. A stranger gets one only for a frame that parses.
    fn face_of(&mut self, port: usize, peer: Peer, frame: &[u8]) -> Result<Face, Counter> {
        if let Some(id) = self.find_peer(port, &peer) {
            match self.faces.get(self.attached[id].face) {
                Some(face) => {
                    self.follow(id, peer);
                    return Ok(face);
                }
                // We joined another queue's face just as it was closed.
                None => self.detach(id),
            }
        }
        if !self.ports[port].accepts_strangers && !self.may_be_a_known_host(port, &peer) {
            return Err(Counter::UnknownPeer);
        }
        check_stranger(frame)?;
        let flags = Flags::CONGESTION_MARKING.with(Flags::MULTI_ACCESS, peer.is_group());
        let opened = self.faces.open_for_stranger(
            peer.hash(self.ports[port].secret),
            peer.remote().origin(),
            flags,
            self.index,
        );
        let (face, is_new) = opened.ok_or(Counter::FaceLimit)?;
        self.attach_peer(face.id, port, peer);
        if is_new {
            self.events.push_back(Event::NewPeer { face: face.id, receiver: self.index, port, peer });
        }
        Ok(face)
    }

    #[inline(always)]
    fn decode(
        &mut self,
        buf: BufMut,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let usage = self.faces.usage(self.index, face.id);
        usage.received.bytes.add(buf.len() as u64);
        usage.last_received_ms.set(now.0);
        if face.flags.has(Flags::CAPTURED) {
            self.tap.note(face.id, false, [&[], &buf], &self.counters);
        }
        let other = match Packet::decode_plain(buf, face, now, packets) {
            Ok(kind) => {
                count_packet(&usage.received, kind);
                return Ok(());
            }
            Err(other) => other,
        };
        if !is_ccnx(&other) {
            return self.decode_any(other, face, pool, packets, now);
        }
        if let Err(other) = ccnx::decode_plain(other, face, self.chunk_type, packets) {
            return self.decode_ccnx(other, face, pool, packets, now);
        }
        self.counters.bump(Counter::CcnxIn);
        count_packet(&usage.received, Kind::Interest);
        Ok(())
    }

    #[inline(never)]
    fn decode_ccnx(
        &mut self,
        buf: BufMut,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let packet = ccnx::decode(buf, face, self.chunk_type, pool, (now, unix_ms)).map_err(|refusal| {
            if let Some((fields, interest)) = refusal.returned {
                self.counters.bump(Counter::NacksOut);
                self.send(face, &fields, &interest, now);
            }
            refusal.counter
        })?;
        self.counters.bump(Counter::CcnxIn);
        count_packet(&self.faces.usage(self.index, face.id).received, packet.kind());
        packets.push(packet);
        Ok(())
    }

    #[inline(never)]
    fn decode_any(
        &mut self,
        buf: BufMut,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let (frame, sender) = (LinkPacket::parse(buf)?, (face.id, self.faces.origin(face.id)));
        let Some((buf, fields)) = self.reassembler.packet_in(frame, sender, now, pool, &self.counters)?
        else {
            return Ok(());
        };
        let packet = Packet::decode(buf, &fields, face, now)?;
        count_packet(&self.faces.usage(self.index, face.id).received, packet.kind());
        packets.push(packet);
        Ok(())
    }
}
