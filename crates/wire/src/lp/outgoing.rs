//! Writes link headers, and cuts packets into fragments. ndn-cxx requires the fields in order of their type numbers.

use std::ops::Range;

use super::*;
use crate::tlv::Writer;

const ACK_BYTES: usize = 12;
/// The widest type and length of a link packet.
const OUTER_BYTES: usize = 4;
/// The header of a fragment that has no other field, if it is over 252 bytes and one of at most 255.
const PIECE_BYTES: usize = 24;
/// From this MTU on, an even share of any packet leaves room for the fields of its first fragment.
const EVEN_MTU: usize = 600;
/// Room for the header of a packet with nothing but a PIT token.
pub type TokenHeader = [u8; 2 * OUTER_BYTES + 2 + MAX_TOKEN_BYTES];

/// The type and length of an element of under 64 KiB, and how many of those bytes count.
#[inline(always)]
fn short_header(kind: u32, len: usize) -> ([u8; 4], usize) {
    let (word, used) = if len < 253 {
        (kind << 24 | (len as u32) << 16, 2)
    } else {
        (kind << 24 | 253 << 16 | len as u32, 4)
    };
    (word.to_be_bytes(), used)
}

impl Token {
    /// The header of a packet of `payload_len` bytes that goes with this alone. Every copy has a fixed length.
    #[inline(always)]
    pub fn header<'a>(&self, payload_len: usize, out: &'a mut TokenHeader) -> &'a [u8] {
        let len = usize::from(self.len).min(MAX_TOKEN_BYTES);
        let (inner, inner_len) = short_header(FRAGMENT, payload_len);
        let (outer, at) = short_header(tlv::LP_PACKET, 2 + len + inner_len + payload_len);
        out[..4].copy_from_slice(&outer);
        out[at..][..2].copy_from_slice(&[PIT_TOKEN as u8, len as u8]);
        out[at + 2..][..MAX_TOKEN_BYTES].copy_from_slice(&self.bytes);
        out[at + 2 + len..][..4].copy_from_slice(&inner);
        &out[..at + 2 + len + inner_len]
    }
}

impl LinkFields {
    /// What goes in front of `payload_len` bytes of packet: nothing, if no field is set and it is whole.
    #[inline]
    pub fn header(&self, piece: Option<Piece>, payload_len: usize) -> Header {
        match piece {
            None if self.is_empty() => Header::new(),
            None if self.has_only_token() => {
                let mut header = Header::new();
                header.put(self.token.header(payload_len, &mut [0; _]));
                header
            }
            _ => self.encode(piece, false, payload_len),
        }
    }

    /// A fragment that `is_padded` takes two bytes for its count.
    fn encode(&self, piece: Option<Piece>, is_padded: bool, payload_len: usize) -> Header {
        let mut fields = Header::new();
        if let Some(piece) = piece {
            piece.put(is_padded, &mut fields);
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
        if let Some((value, _)) = (1..).zip(COOPERATION_TAGS).find(|&(_, tag)| tag == self.tag) {
            out.put_number(COOPERATION, value);
        }
        if let Some(cached) = self.cached {
            out.put_number(CACHED, cached.fresh_ms());
        }
    }

    /// Cuts a packet into frames of at most `mtu` bytes, numbered from `sequence`. The fields go in the first.
    /// `None` if the MTU is too small for that.
    ///
    /// At ordinary MTUs the frames are all of one length, so that those of many packets can share a segmented send.
    pub fn fragments(
        &self,
        packet_len: usize,
        mtu: usize,
        sequence: u64,
    ) -> Option<impl ExactSizeIterator<Item = (Header, Range<usize>)> + use<>> {
        let mut measure = tlv::Measure(0);
        self.put_early(&mut measure);
        self.put_late(&mut measure, &[]);
        let (fields, fields_len, total) = (*self, measure.0, packet_len + measure.0);
        // Each frame has a share of the fields, the packet and the padding.
        let (share, count, padded) = if mtu >= EVEN_MTU {
            let count = total.div_ceil(mtu - PIECE_BYTES);
            (total.div_ceil(count), count, total.next_multiple_of(count) - total)
        } else {
            let share = mtu.checked_sub(Self::NONE.encode(Some(Piece::WIDEST), false, mtu).len())?;
            (share, total.div_ceil(share.max(1)), 0)
        };
        let end_of =
            move |frames: usize| (frames * share - frames.min(padded)).min(total).saturating_sub(fields_len);
        (share > fields_len && count <= MAX_FRAGMENTS).then(|| {
            (0..count).map(move |index| {
                let sequence = sequence.wrapping_add(index as u64);
                let (piece, range) = (
                    Piece { sequence, index: index as u16, count: count as u16 },
                    end_of(index)..end_of(index + 1),
                );
                let fields = if index == 0 { &fields } else { &Self::NONE };
                (fields.encode(Some(piece), index < padded, range.len()), range)
            })
        })
    }
}

impl Piece {
    const WIDEST: Self = Self { sequence: 0, index: u16::MAX, count: u16::MAX };

    #[inline(always)]
    fn put(self, is_padded: bool, out: &mut impl Writer) {
        let [a, b, c, d, e, f, g, h] = self.sequence.to_be_bytes();
        out.put(&[SEQUENCE as u8, 8, a, b, c, d, e, f, g, h]);
        for (kind, number, is_wide) in [(FRAG_INDEX, self.index, false), (FRAG_COUNT, self.count, is_padded)]
        {
            match number.to_be_bytes() {
                [0, low] if !is_wide => out.put(&[kind as u8, 1, low]),
                [high, low] => out.put(&[kind as u8, 2, high, low]),
            }
        }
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
            piece if piece.count > 1 => piece.put(false, out),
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
    fn fragments_fit_their_mtu_and_at_ordinary_ones_are_of_one_length() {
        let tokens = [&[][..], &[9; 8], &[9; 32]].map(|token| Token::new(token).unwrap_or_default());
        for (mtu, token) in
            [100, 599, 600, 1232, 1472].into_iter().flat_map(|mtu| tokens.map(|token| (mtu, token)))
        {
            let fields = LinkFields { token, ..LinkFields::NONE };
            for len in (mtu + 1..=8800).step_by(13) {
                let packet: Vec<u8> = (0..len).map(|at| at as u8).collect();
                let frames = fields.fragments(len, mtu, 5).unwrap();
                let frames: Vec<_> =
                    frames.map(|(header, range)| [&header[..], &packet[range]].concat()).collect();
                let mut joined = Vec::new();
                for (index, bytes) in (0..).zip(&frames) {
                    let frame = LinkPacket::parse(bytes).unwrap();
                    let piece = Piece { sequence: 5 + u64::from(index), index, count: frames.len() as u16 };
                    assert_eq!(frame.piece(), Some(piece));
                    assert_eq!(frame.fields(), if index == 0 { &fields } else { &LinkFields::NONE });
                    assert!(
                        bytes.len() <= mtu && (mtu < 1232 || bytes.len() == frames[0].len()),
                        "{len} in {mtu}"
                    );
                    joined.put(frame.payload());
                }
                assert_eq!(joined, packet);
            }
        }
    }

    #[test]
    fn a_token_alone_is_written_and_read_as_any_field_is() {
        for (token_len, len) in (1..=32).flat_map(|token| (2..300).chain([8800]).map(move |len| (token, len)))
        {
            let token: Vec<u8> = (1..=token_len).collect();
            let fields = LinkFields { token: Token::new(&token).unwrap(), ..LinkFields::NONE };
            let header = fields.header(None, len);
            assert_eq!(header, fields.encode(None, false, len));
            let frame = [&header[..], &vec![7; len]].concat();
            let (token, payload) = split_token(&frame).unwrap();
            assert_eq!(
                (Token::within(&frame, token), payload.range()),
                (fields.token, header.len()..frame.len())
            );
            assert_eq!(split_token(&frame[..frame.len() - 1]), None);
        }
    }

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
