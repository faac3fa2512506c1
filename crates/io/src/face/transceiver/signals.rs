//! Frames that say something to the link: acknowledgements, requests for them, and prefix announcements.
//!
//! A peer that asks is acknowledged whether or not its face is reliable at our end. That takes no state for the face,
//! since only the latest face's acknowledgements are held back.

use arrayvec::ArrayVec;
use h2c_core::counters::Counter;
use h2c_core::faces::{Face, FaceId, Flags};
use h2c_core::forward::MAX_BURST;
use h2c_core::packet::Packet;
use h2c_core::reliability::Duplicates;
use h2c_mem::pool::{BufMut, Pool};
use h2c_mem::time::Time;
use h2c_wire::lp::{self, LinkPacket, Signal};

use super::Transceiver;
use super::receive::count_packet;
use crate::face::Frame;

/// How long an announcement waits for the rest of its packet.
const ANNOUNCEMENT_MS: u64 = 500;
/// Acknowledgements wait until there are so many, or for so long. A frame for each would overflow the socket of a busy
/// NFD, which would then send everything again.
const ACKS_PER_FRAME: usize = 32;
const ACK_DELAY_MS: u64 = 2;

/// An announcement, and the first sequence number of the packet that it came with.
struct Announcement {
    face: FaceId,
    sequence: Option<u64>,
    bytes: BufMut,
    until: Time,
}

pub(super) struct Heard {
    duplicates: Duplicates,
    acks: ArrayVec<u64, MAX_BURST>,
    acks_for: Option<Face>,
    acks_due: Time,
    /// Only the latest is kept. A later Data brings a lost one again.
    announcement: Option<Announcement>,
}

impl Heard {
    pub fn new() -> Self {
        Self {
            duplicates: Duplicates::new(h2c_mem::secret()),
            acks: ArrayVec::new(),
            acks_for: None,
            acks_due: Time(0),
            announcement: None,
        }
    }

    #[inline(always)]
    pub fn owes_acks(&self) -> bool {
        self.acks_for.is_some()
    }

    #[inline(always)]
    pub fn are_acks_due(&self, now: Time) -> bool {
        self.owes_acks() && (self.acks.len() >= ACKS_PER_FRAME || now >= self.acks_due)
    }

    #[inline(always)]
    pub fn holds_announcement(&self) -> bool {
        self.announcement.is_some()
    }
}

impl Transceiver {
    #[inline(never)]
    pub(super) fn decode_signalling(
        &mut self,
        frame: LinkPacket<BufMut>,
        face: Face,
        pool: &mut Pool,
        packets: &mut Vec<Packet>,
        now: Time,
    ) -> Result<(), Counter> {
        let first_sequence = frame.piece().map(|piece| piece.sequence.wrapping_sub(piece.index.into()));
        self.heard.announcement.take_if(|held| held.until < now);
        let (mut sequence, mut tx_sequence) = (None, None);
        for signal in frame.signals() {
            match signal {
                Signal::Sequence(number) => sequence = Some(number),
                Signal::TxSequence(number) => tx_sequence = Some(number),
                Signal::Ack(number) => self.on_ack(face, number, now),
                Signal::Announcement(bytes) => {
                    let mut copy = self.outbox.alloc(bytes.len()).ok_or(Counter::NoBuffer)?;
                    copy.copy_from_slice(bytes);
                    let until = now.after_ms(ANNOUNCEMENT_MS);
                    self.heard.announcement =
                        Some(Announcement { face: face.id, sequence: first_sequence, bytes: copy, until });
                }
            }
        }
        self.send_queued_frames(face, now);
        let is_own = |held: &mut Announcement| (held.face, held.sequence) == (face.id, first_sequence);
        // One that came in a whole frame must not outlast the frame.
        let whole = self.heard.announcement.take_if(|held| held.sequence.is_none());
        if let Some(number) =
            tx_sequence.filter(|_| !face.flags.has(Flags::MULTI_ACCESS) && !frame.payload().is_empty())
        {
            self.owe_ack(face, number, now);
            if sequence.is_some_and(|sequence| {
                self.heard.duplicates.is_repeat(face.id, sequence, frame.payload(), now)
            }) {
                return Err(Counter::LinkDuplicate);
            }
        }
        let sender = (face.id, self.faces.origin(face.id));
        let Some((buf, fields)) = self.reassembler.packet_in(frame, sender, now, pool, &self.counters)?
        else {
            return Ok(());
        };
        let mut packet = Packet::decode(buf, &fields, face, now)?;
        if let Some(held) = whole.or_else(|| self.heard.announcement.take_if(is_own)) {
            packet.attach_announcement(&held.bytes, pool);
        }
        count_packet(&self.faces.usage(self.index, face.id).received, packet.kind());
        packets.push(packet);
        Ok(())
    }

    fn on_ack(&mut self, face: Face, tx_sequence: u64, now: Time) {
        if let Some(id) = self.find(face.id) {
            self.outbox.acknowledge(&mut self.attached[id].queue, tx_sequence, now, &self.counters);
        }
    }

    fn owe_ack(&mut self, face: Face, tx_sequence: u64, now: Time) {
        if self.heard.acks.is_full() || self.heard.acks_for.is_some_and(|other| other.id != face.id) {
            self.send_acks();
        }
        if self.heard.acks_for.replace(face).is_none() {
            self.heard.acks_due = now.after_ms(ACK_DELAY_MS);
        }
        self.heard.acks.push(tx_sequence);
    }

    #[cold]
    pub(super) fn send_acks(&mut self) {
        let acks = std::mem::take(&mut self.heard.acks);
        let Some((face, id)) = self.heard.acks_for.take().and_then(|face| Some((face, self.find(face.id)?)))
        else {
            return;
        };
        for acks in acks.chunks(lp::acks_within(self.mtu_of(id))) {
            let sent = self.outbox.alloc(lp::ack_frame_len(acks.len())).ok_or(Counter::NoBuffer).and_then(
                |mut frame| {
                    lp::put_ack_frame(&mut &mut frame[..], acks);
                    self.send_frame(id, face, Frame::new(&[], &frame.freeze()))
                },
            );
            self.count_bytes(face, sent);
        }
    }
}
