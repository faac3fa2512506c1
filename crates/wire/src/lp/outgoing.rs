//! Writes link headers, and cuts packets into fragments. ndn-cxx requires the fields in order of their type numbers.

use std::ops::Range;

use super::*;
use crate::tlv::Writer;

const ACK_BYTES: usize = 12;
/// The widest type and length of a link packet.
const OUTER_BYTES: usize = 4;

impl LinkFields {
    /// What goes in front of `payload_len` bytes of packet: nothing, if no field is set and it is whole.
    #[inline]
    pub fn header(&self, piece: Option<Piece>, payload_len: usize) -> Header {
        if piece.is_none() && self.is_empty() { Header::new() } else { self.encode(piece, payload_len) }
    }

    fn encode(&self, piece: Option<Piece>, payload_len: usize) -> Header {
        let mut fields = Header::new();
        if let Some(piece) = piece {
            piece.put(&mut fields);
        }
        self.put_early(&mut fields);
        self.put_late(&mut fields, &[]);
        let mut header = Header::new();
        header.put_header(tlv::LP_PACKET, fields.len() + tlv::element_len(FRAGMENT, payload_len));
        header.put(&fields);
        header.put_header(FRAGMENT, payload_len);
        header
    }

    /// The fields that come before a TxSequence.
    #[inline(always)]
    fn put_early(&self, out: &mut impl Writer) {
        if self.token.len > 0 {
            out.put_element(PIT_TOKEN, self.token.as_bytes());
        }
        if let Some(reason) = self.nack {
            out.put_header(NACK, tlv::element_len(NACK_REASON, 1));
            out.put_number(NACK_REASON, if reason > NackReason::NoRoute { 0 } else { reason as u64 });
        }
        for (kind, face) in [(INCOMING_FACE_ID, self.incoming_face), (NEXT_HOP_FACE_ID, self.next_hop_face)] {
            if face != 0 {
                out.put_number(kind, face.into());
            }
        }
        if self.tag == Tag::NoCache {
            out.put_header(CACHE_POLICY, tlv::element_len(CACHE_POLICY_TYPE, 1));
            out.put_number(CACHE_POLICY_TYPE, NO_CACHE);
        }
        if self.congestion_mark != 0 {
            out.put_number(CONGESTION_MARK, self.congestion_mark.into());
        }
    }

    #[inline(always)]
    fn put_late(&self, out: &mut impl Writer, announcement: &[u8]) {
        if self.tag == Tag::NonDiscovery {
            out.put_header(NON_DISCOVERY, 0);
        }
        if !announcement.is_empty() {
            out.put_element(ANNOUNCEMENT, announcement);
        }
        if let Some(cached) = self.cached {
            out.put_number(CACHED, cached.fresh_ms());
        }
    }

    /// Cuts a packet into frames of at most `mtu` bytes, numbered from `sequence`. The fields go in the first.
    /// `None` if the MTU is too small for that.
    pub fn fragments(
        &self,
        packet_len: usize,
        mtu: usize,
        sequence: u64,
    ) -> Option<impl ExactSizeIterator<Item = (Header, Range<usize>)> + use<>> {
        let room = |fields: &Self| mtu.checked_sub(fields.encode(Some(Piece::WIDEST), mtu).len());
        let fields = *self;
        let pieces = cut(packet_len, room(self)?, room(&Self::NONE)?, sequence)?;
        Some(pieces.map(move |(piece, range)| {
            let fields = if piece.index == 0 { &fields } else { &Self::NONE };
            (fields.encode(Some(piece), range.len()), range)
        }))
    }
}

impl Piece {
    const WIDEST: Self = Self { sequence: 0, index: u16::MAX, count: u16::MAX };

    fn put(self, out: &mut impl Writer) {
        out.put_element(SEQUENCE, &self.sequence.to_be_bytes());
        out.put_number(FRAG_INDEX, self.index.into());
        out.put_number(FRAG_COUNT, self.count.into());
    }
}

/// Cuts `len` bytes into a piece of at most `first` bytes, and others of at most `rest`.
fn cut(
    len: usize,
    first: usize,
    rest: usize,
    sequence: u64,
) -> Option<impl ExactSizeIterator<Item = (Piece, Range<usize>)>> {
    let first = first.min(len);
    let count = (first > 0 && rest > 0).then(|| 1 + (len - first).div_ceil(rest))?;
    (count <= MAX_FRAGMENTS).then(|| {
        (0..count).map(move |index| {
            let range = match index {
                0 => 0..first,
                _ => first + (index - 1) * rest..len.min(first + index * rest),
            };
            let sequence = sequence.wrapping_add(index as u64);
            (Piece { sequence, index: index as u16, count: count as u16 }, range)
        })
    })
}

/// All that goes with a packet whose frames are written out whole, because they must be kept or carry more than a
/// [`Header`] can hold.
#[derive(Clone, Copy)]
pub struct Envelope<'a> {
    pub fields: &'a LinkFields,
    /// Empty if there is none.
    pub announcement: &'a [u8],
    /// Each frame is numbered, and has room for a TxSequence.
    pub is_reliable: bool,
}

/// One frame of an [`Envelope`], not yet written.
pub struct Outline<'a> {
    envelope: Envelope<'a>,
    piece: Piece,
    payload: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// The frames of `packet`, of at most `mtu` bytes and numbered from `sequence`. `None` if the MTU is too small.
    pub fn frames(
        self,
        packet: &'a [u8],
        mtu: usize,
        sequence: u64,
    ) -> Option<impl ExactSizeIterator<Item = Outline<'a>>> {
        let later = Self { fields: &LinkFields::NONE, announcement: &[], ..self };
        let whole =
            Outline { envelope: self, piece: Piece { sequence, index: 0, count: 1 }, payload: packet };
        let room = |envelope: Self| {
            let header_len = Outline { envelope, piece: Piece::WIDEST, payload: packet }.len() - packet.len();
            mtu.saturating_sub(header_len)
        };
        let (first, rest) = if whole.len() <= mtu { (mtu, mtu) } else { (room(self), room(later)) };
        Some(cut(packet.len(), first, rest, sequence)?.map(move |(piece, range)| Outline {
            envelope: if piece.index == 0 { self } else { later },
            piece,
            payload: &packet[range],
        }))
    }
}

impl Outline<'_> {
    /// Those up to the TxSequence, which is zero.
    fn put_early(&self, out: &mut impl Writer) {
        match self.piece {
            piece if piece.count > 1 => piece.put(out),
            piece if self.envelope.is_reliable => out.put_element(SEQUENCE, &piece.sequence.to_be_bytes()),
            _ => {}
        }
        self.envelope.fields.put_early(out);
        if self.envelope.is_reliable {
            out.put_element(TX_SEQUENCE, &[0; 8]);
        }
    }

    fn put_late(&self, out: &mut impl Writer) {
        self.envelope.fields.put_late(out, self.envelope.announcement);
    }

    fn fields_len(&self) -> usize {
        let mut measure = tlv::Measure(0);
        self.put_early(&mut measure);
        self.put_late(&mut measure);
        measure.0
    }

    pub fn len(&self) -> usize {
        match self.fields_len() {
            0 => self.payload.len(),
            fields => {
                tlv::element_len(tlv::LP_PACKET, fields + tlv::element_len(FRAGMENT, self.payload.len()))
            }
        }
    }

    /// Fills `frame`, which has [`Self::len`] bytes. Returns where its TxSequence ends, if it has one.
    pub fn write(&self, frame: &mut [u8]) -> Option<usize> {
        let (len, mut out, fields) = (frame.len(), frame, self.fields_len());
        if fields == 0 {
            out.put(self.payload);
            return None;
        }
        out.put_header(tlv::LP_PACKET, fields + tlv::element_len(FRAGMENT, self.payload.len()));
        self.put_early(&mut out);
        let tx_end = len - out.len();
        self.put_late(&mut out);
        out.put_element(FRAGMENT, self.payload);
        self.envelope.is_reliable.then_some(tx_end)
    }
}

/// How many acknowledgements a frame of `mtu` bytes can hold. It is never none.
pub fn acks_within(mtu: usize) -> usize {
    (mtu.saturating_sub(OUTER_BYTES) / ACK_BYTES).max(1)
}

pub fn ack_frame_len(acks: usize) -> usize {
    tlv::element_len(tlv::LP_PACKET, acks * ACK_BYTES)
}

/// A frame with nothing but acknowledgements.
pub fn put_ack_frame(out: &mut impl Writer, acks: &[u64]) {
    out.put_header(tlv::LP_PACKET, acks.len() * ACK_BYTES);
    for ack in acks {
        out.put_element(ACK, &ack.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::data;

    #[test]
    fn written_frames_fit_their_mtu_and_read_back() {
        let (packet, announcement) = (data("/a", &[7; 3000], None), data("/a/32=PA", b"", None));
        let fields =
            &LinkFields { token: Token::new(&[9; 32]).unwrap(), congestion_mark: 1, ..LinkFields::NONE };
        for mtu in (230..3300).step_by(7) {
            let envelope = Envelope { fields, announcement: &announcement, is_reliable: true };
            let mut joined = Vec::new();
            for (sequence, outline) in (5..).zip(envelope.frames(&packet, mtu, 5).unwrap()) {
                let mut bytes = vec![0; outline.len()];
                let tx_end = outline.write(&mut bytes).unwrap();
                bytes[tx_end - 1] = 42;
                let frame = LinkPacket::parse(&bytes).unwrap();
                assert!(frame.frame_len() == bytes.len() && bytes.len() <= mtu);
                let mut expected = vec![Signal::Sequence(sequence), Signal::TxSequence(42)];
                expected.extend((sequence == 5).then_some(Signal::Announcement(&announcement)));
                assert_eq!(frame.signals().collect::<Vec<_>>(), expected);
                assert_eq!(frame.fields(), if sequence == 5 { fields } else { &LinkFields::NONE });
                joined.put(frame.payload());
            }
            assert_eq!(joined, packet);
        }
        assert!(
            Envelope { fields, announcement: &announcement, is_reliable: true }
                .frames(&packet, 64, 0)
                .is_none()
        );
    }
}
