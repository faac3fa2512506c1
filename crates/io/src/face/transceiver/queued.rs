//! Sending through the outbox: on reliable and paced faces, and for Data with a prefix announcement.

use h2c_core::counters::Counter;
use h2c_core::faces::{Face, Flags};
use h2c_core::packet::split_announced;
use h2c_core::reliability::Departing;
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::MAX_PACKET_BYTES;
use h2c_wire::lp::{Envelope, LinkFields, Tag};

use super::{Transceiver, Transport};
use crate::face::Frame;

impl Transceiver {
    /// The largest frame. NFD takes no datagram over the size of a packet.
    pub(super) fn mtu_of(&self, id: u32) -> usize {
        let details = self.faces.details(self.attached[id].face);
        match self.attached[id].transport {
            Transport::Peer { .. } => {
                details.mtu.get().min(details.link_mtu.get()).min(MAX_PACKET_BYTES as u64) as usize
            }
            _ => h2c_wire::MAX_FRAME_BYTES,
        }
    }

    /// Its bytes are counted as they leave, so this returns none.
    #[inline(never)]
    pub(super) fn enqueue(
        &mut self,
        id: u32,
        face: Face,
        fields: &LinkFields,
        packet: &Buf,
        now: Time,
    ) -> Result<usize, Counter> {
        self.refresh_mtu(id, now);
        let (packet, announcement) =
            if fields.tag == Tag::Announced { split_announced(packet) } else { (&packet[..], &[][..]) };
        let envelope = Envelope { fields, announcement, is_reliable: face.flags.has(Flags::RELIABLE) };
        let (mtu, attached) = (self.mtu_of(id), &mut self.attached[id]);
        let frames = |envelope| Envelope::frames(envelope, packet, mtu, attached.next_sequence);
        let frames = frames(envelope).or_else(|| frames(Envelope { announcement: &[], ..envelope }));
        let mut frames = frames.ok_or(Counter::MtuTooSmall)?;
        if !self.outbox.has_room(&attached.queue, packet.len(), frames.len(), now) {
            return Err(Counter::SendQueueFull);
        }
        attached.next_sequence = attached.next_sequence.wrapping_add(frames.len() as u64);
        self.counters.add(Counter::Fragmented, (frames.len() > 1).into());
        let pushed = frames.try_for_each(|frame| self.outbox.push(&mut attached.queue, &frame, now));
        if !std::mem::replace(&mut attached.is_queuing, true) {
            self.queuing.push(id);
        }
        self.send_queued_frames(face, now);
        pushed.map(|()| 0)
    }

    /// Sends as many as its window and its rate allow.
    pub(super) fn send_queued_frames(&mut self, face: Face, now: Time) {
        let Some(id) = self.find(face.id) else { return };
        let rate = self.faces.details(face.id).rate.get();
        while let Some(Departing { header, frame }) =
            self.outbox.next(&mut self.attached[id].queue, rate, now, &self.counters)
        {
            let sent = self.send_frame(
                id,
                face,
                Frame { header: &header, packet: &frame, range: header.len()..frame.len() },
            );
            self.count_bytes(face, sent);
        }
    }

    pub(super) fn count_bytes(&self, face: Face, sent: Result<usize, Counter>) {
        match sent {
            Ok(bytes) => self.faces.usage(self.index, face.id).sent.bytes.add(bytes as u64),
            Err(reason) => self.counters.bump(reason),
        }
    }

    #[inline(never)]
    pub(super) fn serve_queues(&mut self, now: Time) {
        if std::mem::replace(&mut self.queues_served_at, now) == now {
            return;
        }
        for at in (0..self.queuing.len()).rev() {
            let id = self.queuing[at];
            self.outbox.expire(&mut self.attached[id].queue, now, &self.counters);
            if let Some(face) = self.faces.get(self.attached[id].face) {
                self.send_queued_frames(face, now);
            }
            if self.attached[id].queue.is_empty() {
                self.attached[id].is_queuing = false;
                self.queuing.swap_remove(at);
            }
        }
        self.flush();
    }
}
