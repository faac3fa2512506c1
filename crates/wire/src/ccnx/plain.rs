//! The usual Interest, read in one pass: a name of short segments, perhaps a lifetime, and nothing else.

use super::key::{self, ROOT};
use super::{
    FIXED_BYTES, INTEREST, INTEREST_MESSAGE, LIFETIME, NAME, NAME_SEGMENT, PAD, VERSION, number, tlv_header,
};
use crate::name::GENERIC;
use crate::segment::Chunk;

/// A key is at most so much longer than its plain name.
const KEY_GROWTH: usize = 8;
const WIDE: usize = 31;

pub struct Plain {
    pub len: usize,
    pub lifetime_ms: Option<u64>,
    name_at: usize,
}

impl Plain {
    /// It has hops left, and no mark. Its segments are not checked until [`Self::write_key`].
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let &[VERSION, INTEREST, high, low, 1..=255, 0, _, header_len, ..] = frame else { return None };
        let packet = frame.get(..u16::from_be_bytes([high, low]).into())?;
        let lifetime_ms = match packet.get(FIXED_BYTES..header_len.into())?.split_first_chunk() {
            Some((header, digits)) if *header == tlv_header(LIFETIME, digits.len()) => Some(number(digits)?),
            _ if usize::from(header_len) == FIXED_BYTES => None,
            _ => return None,
        };
        let (message, rest) = packet[header_len.into()..].split_first_chunk()?;
        let (header, name) = rest.split_first_chunk()?;
        (*message == tlv_header(INTEREST_MESSAGE, rest.len()) && *header == tlv_header(NAME, name.len()))
            .then_some(Self { len: packet.len(), lifetime_ms, name_at: packet.len() - name.len() })
    }

    /// The buffer that the packet and its key may need.
    #[inline(always)]
    pub fn room(&self) -> usize {
        2 * self.len - self.name_at + KEY_GROWTH
    }

    /// Writes the key after the packet, and returns its length. Only the last segment may be of another type.
    #[inline(always)]
    pub fn write_key(&self, buffer: &mut [u8], chunk_type: u16) -> Option<(usize, Chunk)> {
        let (packet, key) = buffer.split_at_mut(self.len);
        let (mut name, mut last_at, mut at) = (&packet[self.name_at..], 0, ROOT.len());
        key[..at].copy_from_slice(ROOT);
        // Segments that one copy of fixed length can move. Its excess is overwritten or unused.
        while let (Some(from), Some(to)) =
            (name.first_chunk::<{ 4 + WIDE }>(), key[at..].first_chunk_mut::<{ 2 + WIDE }>())
        {
            let len = usize::from(from[3]);
            if from[..3] != tlv_header(NAME_SEGMENT, 0)[..3] || !(1..=WIDE).contains(&len) {
                break;
            }
            to[1..].copy_from_slice(&from[3..]);
            to[0] = GENERIC as u8;
            (name, last_at, at) = (&name[4 + len..], at, at + 2 + len);
        }
        while let &[high, low, 0, len @ 1..=252, ref rest @ ..] = name {
            let (kind, value);
            (kind, (value, name)) = (u16::from_be_bytes([high, low]), rest.split_at_checked(len.into())?);
            if kind == NAME_SEGMENT {
                let (header, room) = key[at..].split_first_chunk_mut()?;
                *header = [GENERIC as u8, len];
                copy_short(room, value, rest);
                (last_at, at) = (at, at + 2 + value.len());
            } else if name.is_empty() && kind != PAD {
                let mut out = &mut key[at..];
                key::put_segment(&mut out, kind, value, chunk_type);
                let left = out.len();
                (last_at, at) = (at + 4, key.len() - left);
            } else {
                return None;
            }
        }
        (name.is_empty() && last_at > 0).then(|| (at, Chunk::with_last_component(&key[..at], last_at)))
    }
}

/// Copies `value`, which starts `source`. A fixed length needs no call, and the excess is overwritten or unused.
#[inline(always)]
fn copy_short(room: &mut [u8], value: &[u8], source: &[u8]) {
    match (room.first_chunk_mut::<8>(), source.first_chunk()) {
        (Some(to), Some(from)) if value.len() <= 8 => *to = *from,
        _ => room[..value.len()].copy_from_slice(value),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Message;
    use super::super::key::Trailer;
    use super::super::samples::Sample;
    use super::*;

    #[test]
    fn whatever_it_accepts_the_full_parser_reads_alike() {
        let names = [
            "ccnx:/a",
            "ccnx:/chunk=1",
            "ccnx:/abc/longer-than-eight/chunk=70000",
            "ccnx:/a/chunk=4294967296",
            "ccnx:/a/0x0005=%00%01",
            "ccnx:/example/a-segment-of-just-thirty-one-bs/b/a-segment-of-just-thirty-two-bts/c/long-enough/chunk=3",
        ];
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for round in 0..200_000 {
            let sample = Sample::interest(names[round / 2 % 6]);
            let mut frame = if round % 2 == 0 { sample.header(LIFETIME, 500) } else { sample }.build();
            for _ in 0..round / 12 % 3 {
                let at = rng.usize(..frame.len());
                frame[at] = if rng.bool() { rng.u8(..8) } else { rng.u8(..) };
            }
            let Some(plain) = Plain::parse(&frame) else { continue };
            let mut buffer = frame.clone();
            buffer.resize(plain.room(), 0);
            let Some((len, chunk)) = plain.write_key(&mut buffer, 5) else { continue };
            let message = Message::parse(&frame).unwrap();
            let trailer = Trailer::new(&frame, message, None, 5);
            let mut key = vec![0; trailer.len(&frame)];
            trailer.write(&mut key, &frame);
            assert_eq!(
                (&buffer[plain.len..][..len], chunk, plain.lifetime_ms),
                (&key[..], Chunk::of(&key), message.lifetime_ms)
            );
            accepted += 1;
        }
        assert!(accepted > 80_000);
    }
}
