//! The receiving half of the transceiver role: from a ready link or port, through its frames, to checked packets.

use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::{Face, Flags, Traffic};
use h2c_core::packet::{Kind, Packet, ccnx};
use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::time::Time;
use h2c_wire::ccnx::is_ccnx;
use h2c_wire::lp::LinkPacket;
use nix::sys::epoll::{EpollEvent, EpollFlags};

use super::peers::is_interest;
use super::{Attached, PORT_TOKEN, Source, Standing, Transceiver, Transport};
use crate::clock::unix_ms;
use crate::face::address::Peer;
use crate::face::capture::Direction;
use crate::face::{Flow, Members};

/// Received frames, each in a buffer of its own.
pub struct Inbox<'a> {
    pub pool: &'a mut Pool,
    pub counters: &'a Counters,
    pub frames: &'a mut Vec<BufMut>,
    /// A port adds each frame's sender.
    pub peers: &'a mut Vec<Peer>,
    pub members: &'a mut Members,
    pub limit: usize,
}

impl Inbox<'_> {
    #[inline]
    pub fn room(&self) -> usize {
        self.limit - self.frames.len()
    }

    /// Adds a frame of `len` bytes for the caller to fill, or counts why it cannot.
    #[inline(always)]
    pub fn add(&mut self, len: usize) -> Option<&mut [u8]> {
        let buf = (len <= h2c_wire::MAX_FRAME_BYTES).then(|| self.pool.alloc(len));
        match buf {
            Some(Some(buf)) => {
                self.frames.push(buf);
                return self.frames.last_mut().map(|buf| &mut buf[..]);
            }
            Some(None) => self.counters.bump(Counter::NoBuffer),
            None => self.counters.bump(Counter::TooLarge),
        }
        None
    }

    /// For the frame just added. As in NFD, all that is sent to a `group` shares the group's face.
    #[inline]
    pub fn note_sender(&mut self, sender: Peer, group: Option<Peer>) {
        if let (Some(_), Some(frame)) = (group, self.frames.last()) {
            self.members.note(frame, sender);
        }
        self.peers.push(group.unwrap_or(sender));
    }
}

#[inline]
pub(super) fn count_packet(traffic: &Traffic, kind: Kind) {
    match kind {
        Kind::Interest => traffic.interests.add(1),
        Kind::Data => traffic.data.add(1),
        Kind::Nack => traffic.nacks.add(1),
    }
}

impl Transceiver {
    pub fn on_event(&mut self, event: &EpollEvent) {
        let source = match event.data() {
            token if token & PORT_TOKEN != 0 => Source::Port(token as u32 as usize),
            token => Source::Link(token as u32),
        };
        if let Source::Port(index) = source
            && event.events().contains(EpollFlags::EPOLLERR)
        {
            self.ports[index].port.read_errors(&self.counters);
            self.take_faults(index);
        }
        if event.events().contains(EpollFlags::EPOLLOUT) {
            self.mark_unflushed(source);
        }
        if event.events() != EpollFlags::EPOLLOUT {
            self.mark_ready(source);
        }
    }

    pub(super) fn mark_ready(&mut self, source: Source) {
        let is_ready = match source {
            Source::Link(id) => &mut self.attached[id].is_ready,
            Source::Port(index) => &mut self.ports[index].is_ready,
        };
        if !std::mem::replace(is_ready, true) {
            self.ready.push_back(source);
        }
    }

    /// Whether any source is polled rather than watched.
    #[inline]
    pub fn polls(&self) -> bool {
        self.polled > 0
    }

    /// Fills `packets`, up to `limit`, from each ready source in turn. True if any frame arrived.
    #[inline]
    pub fn receive(&mut self, pool: &mut Pool, packets: &mut Vec<Packet>, limit: usize, now: Time) -> bool {
        let mut progressed = false;
        for _ in 0..self.ready.len() {
            let Some(source) = (packets.len() < limit).then(|| self.ready.pop_front()).flatten() else {
                break;
            };
            let (frames, peers, members) = (&mut self.frames, &mut self.senders, &mut self.members);
            let mut inbox = Inbox {
                pool,
                counters: &self.counters,
                frames,
                peers,
                members,
                limit: limit - packets.len(),
            };
            let (flow, is_polled, is_ready) = match source {
                Source::Link(id) => {
                    let Attached { transport: Transport::Link(link), is_polled, is_ready, .. } =
                        &mut self.attached[id]
                    else {
                        unreachable!("only attached links are ready")
                    };
                    (link.receive(&mut inbox), *is_polled, is_ready)
                }
                Source::Port(index) => {
                    let state = &mut self.ports[index];
                    (state.port.receive(&mut inbox), state.is_polled, &mut state.is_ready)
                }
            };
            *is_ready = flow == Flow::More || is_polled;
            if *is_ready {
                self.ready.push_back(source);
            }
            progressed |= flow != Flow::Done || !self.frames.is_empty();
            if !self.frames.is_empty() {
                self.decode_frames(source, pool, packets, now);
            }
            if let (Flow::Closed, Source::Link(id)) = (flow, source) {
                self.detach(id);
            }
        }
        progressed
    }

    #[inline(never)]
    fn decode_frames(&mut self, source: Source, pool: &mut Pool, packets: &mut Vec<Packet>, now: Time) {
        let mut frames = std::mem::take(&mut self.frames);
        let mut face = match source {
            Source::Link(id) => self.faces.get(self.attached[id].face).ok_or(Counter::FaceGone),
            Source::Port(_) => Err(Counter::FaceGone),
        };
        let mut standing = Standing::Chosen;
        for (at, frame) in frames.drain(..).enumerate() {
            if let Source::Port(port) = source {
                if at == 0 || face.is_err() || self.senders[at] != self.senders[at - 1] {
                    face = self.face_of(port, self.senders[at], &frame).map(|found| {
                        standing = found.1;
                        found.0
                    });
                }
                if standing == Standing::RepliesOnly && is_interest(&frame) {
                    face = Err(Counter::UnknownPeer);
                }
            }
            if let Err(reason) = face.and_then(|face| self.decode(frame, face, pool, packets, now)) {
                self.counters.bump(reason);
            }
        }
        self.frames = frames;
        self.senders.clear();
        self.members.clear();
        if self.heard.are_acks_due(now) {
            self.send_acks();
        }
    }

    fn face_of(&mut self, port: usize, sender: Peer, frame: &[u8]) -> Result<(Face, Standing), Counter> {
        if let Some(id) = self.find_peer(port, &sender, |peer, _| peer.has_same_ends(&sender))
            && let Attached { face, transport: Transport::Peer { standing, .. }, .. } = self.attached[id]
            && let Some(face) = self.faces.get(face)
        {
            return Ok((face, standing));
        }
        self.face_of_new_sender(port, sender, frame)
    }

    /// The first that `accept` takes among the faces with the remote address of `sender`.
    #[inline]
    pub(super) fn find_peer(
        &self,
        from_port: usize,
        sender: &Peer,
        accept: impl Fn(&Peer, &Attached) -> bool,
    ) -> Option<u32> {
        self.peers.find(sender.hash(self.ports[from_port].secret) as u32, |id| {
            let attached = &self.attached[id];
            let Transport::Peer { port, peer, .. } = &attached.transport else { return false };
            *port == from_port && accept(peer, attached) && peer.is_same(sender)
        })
    }

    /// Each frame comes by here once, whichever way it goes. `parts` is called only for a face that is captured.
    #[inline(always)]
    pub(super) fn capture<'a>(
        &mut self,
        face: Face,
        direction: Direction,
        parts: impl FnOnce() -> [&'a [u8]; 2],
    ) {
        if face.flags.has(Flags::CAPTURED) {
            self.tap.note(face.id, direction, parts(), &self.counters);
        }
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
        self.capture(face, Direction::Received, || [&[], &buf]);
        let usage = self.faces.usage(self.index, face.id);
        usage.received.bytes.add(buf.len() as u64);
        usage.last_received_ms.set(now.0);
        let other = match Packet::decode_plain(buf, face, now, packets) {
            Ok(kind) => {
                count_packet(&usage.received, kind);
                return Ok(());
            }
            Err(other) => other,
        };
        match is_ccnx(&other) {
            true => self.decode_ccnx(other, face, pool, packets, now),
            false => self.decode_any(other, face, pool, packets, now),
        }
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
        let Err(buf) = ccnx::decode_plain(buf, face, self.chunk_type, pool, packets) else {
            self.counters.bump(Counter::CcnxIn);
            count_packet(&self.faces.usage(self.index, face.id).received, Kind::Interest);
            return Ok(());
        };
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
        let offset = face.flags.has(Flags::MULTI_ACCESS).then(|| self.members.offset_of(&buf));
        let (mut frame, sender) = (LinkPacket::parse(buf)?, (face.id, self.faces.origin(face.id)));
        if let Some(offset) = offset {
            frame.offset_sequence(offset);
        }
        if frame.has_signals() || self.heard.holds_announcement() {
            return self.decode_signalling(frame, face, pool, packets, now);
        }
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
