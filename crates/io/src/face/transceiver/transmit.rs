//! The sending half of the transceiver role: link headers, congestion marks and fragments.

use std::ops::Range;

use h2c_core::counters::Counter;
use h2c_core::faces::{Face, FaceId, Flags};
use h2c_core::packet::Kind;
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::lp::{LinkFields, Tag};
use h2c_wire::{MAX_PACKET_BYTES, ccnx, tlv};
use nix::sys::epoll::{EpollEvent, EpollFlags};

use super::receive::count_packet;
use super::{Source, Transceiver, Transport};
use crate::face::capture::Direction;
use crate::face::congestion::Marker;
use crate::face::{Flow, Wakeup};

/// Below this, a copy costs less than having a device fetch the payload separately.
pub const MIN_ATTACHED_BYTES: usize = 1024;
const MTU_REFRESH_MS: u64 = 2000;
/// ndn-cxx closes its connection on a frame over 8,800 bytes, so a mark must not push one past that.
const MAX_MARKED_BYTES: usize = MAX_PACKET_BYTES - 64;

/// A frame to send: a fresh link header in front of bytes that may be shared with the cache.
#[derive(Clone)]
pub struct Frame<'a> {
    pub header: &'a [u8],
    pub packet: &'a Buf,
    pub range: Range<usize>,
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn new(header: &'a [u8], packet: &'a Buf) -> Self {
        Self { header, packet, range: 0..packet.len() }
    }

    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        &self.packet[self.range.clone()]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.header.len() + self.range.len()
    }
}

/// A reading of a socket's send queue is used for this long.
const QUEUE_REFRESH_MS: u64 = 10;

/// What waits in the kernel for one link. It is read only once enough has been sent to pass the threshold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct KernelQueue {
    bytes: u64,
    sent_since_bytes: u64,
    read_at: Time,
}

impl KernelQueue {
    #[inline]
    fn bytes(&mut self, threshold_bytes: u64, now: Time, read: impl FnOnce() -> usize) -> u64 {
        if now.ms_since(self.read_at) >= QUEUE_REFRESH_MS
            && self.bytes + self.sent_since_bytes > threshold_bytes
        {
            *self = Self { bytes: read() as u64, sent_since_bytes: 0, read_at: now };
        }
        self.bytes
    }
}

/// How far a send queue was under its threshold, less what has been sent since. While some is left, the queue is not
/// looked at again in that millisecond.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slack {
    bytes: u64,
    found_at: Time,
}

impl Slack {
    #[inline(always)]
    fn is_left(self, now: Time) -> bool {
        self.bytes > 0 && self.found_at == now
    }
}

impl Transceiver {
    #[inline(always)]
    pub(super) fn find(&self, face: FaceId) -> Option<u32> {
        let id = self.places[self.faces.place(face)];
        self.attached.places().get(id as usize).filter(|attached| attached.face == face).map(|_| id)
    }

    #[inline(always)]
    pub fn has(&self, face: FaceId) -> bool {
        self.find(face).is_some()
    }

    /// Starts loading a packet that is about to be sent, unless its link will not read it.
    #[inline(always)]
    pub fn prepare(&self, face: FaceId, packet: &Buf) {
        if packet.len() < MIN_ATTACHED_BYTES
            || self.find(face).is_some_and(|id| !self.attached[id].is_zero_copy)
        {
            packet.prefetch_rest();
        }
    }

    /// The packet may wait for [`Self::flush`].
    #[inline(always)]
    pub fn send(&mut self, face: Face, fields: &LinkFields, packet: &Buf, now: Time) {
        let Some(id) = self.find(face.id) else { return self.counters.bump(Counter::FaceGone) };
        let attached = &mut self.attached[id];
        attached.kernel_queue.sent_since_bytes += packet.len() as u64;
        attached.slack.bytes = attached.slack.bytes.saturating_sub(packet.len() as u64);
        // The usual case has nothing to mark, queue, capture or cut.
        if let Transport::Link(link) = &mut attached.transport
            && (attached.slack.is_left(now) || !face.flags.has(Flags::CONGESTION_MARKING))
            && !face.flags.has(Flags::QUEUED | Flags::CAPTURED)
            && fields.has_only_token()
            && !ccnx::is_ccnx(packet)
        {
            let room = &mut [0; _];
            let header = if fields.token.is_empty() { &[] } else { fields.token.header(packet.len(), room) };
            let sent = link.send(Frame::new(header, packet)).map(|()| header.len() + packet.len());
            if !attached.needs_flush && !attached.awaits_writable {
                self.mark_unflushed(Source::Link(id));
            }
            return self.count_sent(
                face,
                if packet[0] == tlv::DATA as u8 { Kind::Data } else { Kind::Interest },
                sent,
            );
        }
        self.send_any(id, face, fields, packet, now);
    }

    #[inline(always)]
    fn count_sent(&self, face: Face, kind: Kind, bytes: Result<usize, Counter>) {
        match bytes {
            Ok(bytes) => {
                let sent = &self.faces.usage(self.index, face.id).sent;
                count_packet(sent, kind);
                sent.bytes.add(bytes as u64);
            }
            Err(reason) => self.counters.bump(reason),
        }
    }

    #[inline(never)]
    fn send_any(&mut self, id: u32, face: Face, fields: &LinkFields, packet: &Buf, now: Time) {
        let marked;
        let fields = if face.flags.has(Flags::CONGESTION_MARKING)
            && !self.attached[id].slack.is_left(now)
            && self.should_mark(id, now)
            && packet.len() <= MAX_MARKED_BYTES
            && !ccnx::is_ccnx(packet)
        {
            self.counters.bump(Counter::CongestionMarks);
            marked = LinkFields { congestion_mark: 1, ..*fields };
            &marked
        } else {
            fields
        };
        let sent = self.send_frames(id, face, fields, packet, now);
        self.count_sent(face, Kind::of(packet, fields), sent);
    }

    #[inline(never)]
    fn should_mark(&mut self, id: u32, now: Time) -> bool {
        let attached = &mut self.attached[id];
        let details = self.faces.details(attached.face);
        let threshold = details.congestion_threshold_bytes.get();
        let queued_bytes = match &attached.transport {
            Transport::Link(link) => {
                link.queued_bytes()
                    + attached.kernel_queue.bytes(threshold, now, || link.kernel_bytes()) as usize
            }
            Transport::Peer { port, .. } => {
                let state = &mut self.ports[*port];
                if now.ms_since(state.queued.1) >= QUEUE_REFRESH_MS {
                    state.queued = (state.port.queued_bytes(), now);
                }
                state.queued.0
            }
            Transport::Vacant => 0,
        };
        let queued_bytes = queued_bytes + attached.queue.waiting_bytes();
        if queued_bytes as u64 <= threshold {
            attached.marker = Marker::default();
            attached.slack = Slack { bytes: threshold - queued_bytes as u64, found_at: now };
            return false;
        }
        attached.marker.is_due(queued_bytes as u64, threshold, details.congestion_interval_ms.get(), now)
    }

    /// The number of bytes sent.
    #[inline(always)]
    fn send_frames(
        &mut self,
        id: u32,
        face: Face,
        fields: &LinkFields,
        packet: &Buf,
        now: Time,
    ) -> Result<usize, Counter> {
        let (header, fixed, mut room);
        let frame = if let Some(len) = ccnx::stated_len(packet) {
            self.counters.bump(Counter::CcnxOut);
            if packet[1] == ccnx::OBJECT && fields.cached.is_none() && fields.tag == Tag::None {
                Frame { header: &[], packet, range: 0..len }
            } else {
                fixed = ccnx::outgoing_header(packet, fields);
                Frame { header: &fixed, packet, range: fixed.len()..len }
            }
        } else if face.flags.has(Flags::QUEUED) || fields.tag == Tag::Announced {
            return self.enqueue(id, face, fields, packet, now);
        } else if fields.is_empty() {
            Frame::new(&[], packet)
        } else if fields.has_only_token() {
            room = [0; _];
            Frame::new(fields.token.header(packet.len(), &mut room), packet)
        } else {
            header = fields.header(None, packet.len());
            Frame::new(&header, packet)
        };
        if !matches!(self.attached[id].transport, Transport::Link(_)) {
            return self.send_to_peer(id, face, fields, frame, now);
        }
        self.send_frame(id, face, frame)
    }

    /// Every frame leaves through here. Returns its length.
    #[inline(always)]
    pub(super) fn send_frame(&mut self, id: u32, face: Face, frame: Frame<'_>) -> Result<usize, Counter> {
        self.capture(face, Direction::Sent, || [frame.header, frame.payload()]);
        let (len, attached) = (frame.len(), &mut self.attached[id]);
        match &mut attached.transport {
            Transport::Link(link) => {
                link.send(frame)?;
                if !attached.awaits_writable {
                    self.mark_unflushed(Source::Link(id));
                }
            }
            &mut Transport::Peer { port, ref peer, .. } => {
                self.ports[port].port.send(peer, frame, &self.counters);
                self.mark_unflushed(Source::Port(port));
            }
            Transport::Vacant => return Err(Counter::FaceGone),
        }
        Ok(len)
    }

    #[inline(always)]
    pub(super) fn refresh_mtu(&mut self, id: u32, now: Time) {
        let attached = &mut self.attached[id];
        if let Transport::Peer { port, peer, mtu_read_at, .. } = &mut attached.transport
            && now.ms_since(*mtu_read_at.get_or_insert(now)) >= MTU_REFRESH_MS
        {
            *mtu_read_at = Some(now);
            self.faces.details(attached.face).link_mtu.set(self.ports[*port].port.mtu(peer) as u64);
        }
    }

    #[inline(always)]
    fn send_to_peer(
        &mut self,
        id: u32,
        face: Face,
        fields: &LinkFields,
        frame: Frame<'_>,
        now: Time,
    ) -> Result<usize, Counter> {
        self.refresh_mtu(id, now);
        let attached = &mut self.attached[id];
        let Transport::Peer { port, .. } = attached.transport else { return Err(Counter::FaceGone) };
        let (port, details) = (&self.ports[port].port, self.faces.details(attached.face));
        let limit = Some(details.mtu.get()).filter(|&mtu| mtu < MAX_PACKET_BYTES as u64);
        // CCNx has no fragments of its own, so it relies on IP's.
        let is_ccnx = ccnx::is_ccnx(frame.packet);
        let link_mtu = if is_ccnx && port.makes_ip_fragments() { u64::MAX } else { details.link_mtu.get() };
        let mtu = link_mtu.min(limit.unwrap_or(u64::MAX)) as usize;
        if frame.len() <= mtu {
            return self.send_frame(id, face, frame);
        }
        if is_ccnx {
            return Err(Counter::MtuTooSmall);
        }
        let fragments =
            fields.fragments(frame.packet.len(), mtu, attached.next_sequence).ok_or(Counter::MtuTooSmall)?;
        attached.next_sequence = attached.next_sequence.wrapping_add(fragments.len() as u64);
        self.counters.bump(Counter::Fragmented);
        let mut bytes = 0;
        for (header, range) in fragments {
            bytes += self.send_frame(id, face, Frame { header: &header, packet: frame.packet, range })?;
        }
        Ok(bytes)
    }

    #[inline(always)]
    pub(super) fn mark_unflushed(&mut self, source: Source) {
        let needs_flush = match source {
            Source::Link(id) => &mut self.attached[id].needs_flush,
            Source::Port(index) => &mut self.ports[index].needs_flush,
        };
        if !std::mem::replace(needs_flush, true) {
            self.unflushed.push(source);
        }
    }

    /// Sends what is waiting. A socket that is full is tried again when it has room, and a ring at the next call.
    #[inline]
    pub fn flush(&mut self) {
        self.unflushed.retain(|&source| match source {
            Source::Port(index) => {
                let state = &mut self.ports[index];
                self.flushed_ports.push(index);
                state.needs_flush = state.port.flush(&self.counters) == Flow::More;
                state.needs_flush
            }
            Source::Link(id) => {
                let attached = &mut self.attached[id];
                let Transport::Link(link) = &mut attached.transport else { return false };
                let is_full = link.flush(&self.counters) == Flow::More;
                if !attached.is_polled
                    && is_full != attached.awaits_writable
                    && let Wakeup::Socket(fd) = link.wakeup()
                {
                    let flags = if is_full {
                        EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT
                    } else {
                        EpollFlags::EPOLLIN
                    };
                    attached.awaits_writable =
                        self.epoll.modify(fd, &mut EpollEvent::new(flags, id.into())).is_ok() && is_full;
                }
                attached.needs_flush = is_full && !attached.awaits_writable;
                attached.needs_flush
            }
        });
        while let Some(port) = self.flushed_ports.pop() {
            self.take_faults(port);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_is_asked_seldom_and_only_when_its_queue_could_be_long() {
        let (mut queue, mut asked_at) = (KernelQueue::default(), Vec::new());
        for ms in 0..80 {
            queue.bytes(99, Time(ms), || {
                asked_at.push(ms);
                if ms < 60 { 500 } else { 0 }
            });
            queue.sent_since_bytes += 2;
        }
        assert_eq!(asked_at, [50, 60]);
    }
}
