//! Copies of a face's frames on their way to `h2c capture`: a ring of bytes from each receive role.
//!
//! The face's flags say whether to copy, and they are already loaded, so a face that is not captured pays nothing.

use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::FaceId;
use rtrb::{Consumer, Producer, RingBuffer};

use crate::clock::unix_ns;

/// Its memory is touched only as it fills.
const RING_BYTES: usize = 4 << 20;
const HEADER_BYTES: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub unix_ns: u64,
    pub face: FaceId,
    pub is_sent: bool,
    pub frame: &'a [u8],
    /// All of it, as it is in a ring.
    pub encoded: &'a [u8],
}

pub fn records(mut bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let &[time @ .., a, b, c, d, is_sent, low, high]: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let encoded = bytes.split_off(..HEADER_BYTES + usize::from(u16::from_le_bytes([low, high])))?;
        let face = FaceId(u32::from_le_bytes([a, b, c, d]));
        Some(Record {
            unix_ns: u64::from_le_bytes(time),
            face,
            is_sent: is_sent != 0,
            frame: &encoded[HEADER_BYTES..],
            encoded,
        })
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Received,
    Sent,
}

pub struct Tap(Producer<u8>);

pub struct Drain(Consumer<u8>);

pub fn ring() -> (Tap, Drain) {
    let (producer, consumer) = RingBuffer::new(RING_BYTES);
    (Tap(producer), Drain(consumer))
}

impl Tap {
    #[cold]
    pub fn note(
        &mut self,
        face: FaceId,
        direction: Direction,
        [header, payload]: [&[u8]; 2],
        counters: &Counters,
    ) {
        let len = header.len() + payload.len();
        if self.0.slots() < HEADER_BYTES + len {
            return counters.bump(Counter::CaptureFull);
        }
        let parts = [
            &unix_ns().to_le_bytes()[..],
            &face.0.to_le_bytes(),
            &[(direction == Direction::Sent).into()],
            &(len as u16).to_le_bytes(),
            header,
            payload,
        ];
        for part in &parts {
            let _ = self.0.push_entire_slice(part);
        }
    }
}

impl Drain {
    /// Appends what has arrived to `bytes`. The last record may be unfinished.
    pub fn read(&mut self, bytes: &mut Vec<u8>) {
        if let Ok(chunk) = self.0.read_chunk(self.0.slots()) {
            for slice in &<[&[u8]; 2]>::from(chunk.as_slices()) {
                bytes.extend_from_slice(slice);
            }
            chunk.commit_all();
        }
    }
}
