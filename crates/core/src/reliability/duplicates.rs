//! Notices a frame that comes again because our acknowledgement was lost.

use h2c_mem::time::Time;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::faces::FaceId;

const PLACES: usize = 1 << 15;
/// Times are kept in the low bits of a hash, in ticks of 64 ms.
const TICK_MS: u64 = 64;
/// About four seconds.
const REMEMBERED_TICKS: u16 = 64;

/// Recent frames of all faces. When a frame is displaced its duplicate gets through, which the PIT can bear.
pub struct Duplicates {
    places: Box<[u64]>,
    secret: u64,
}

impl Duplicates {
    pub fn new(secret: u64) -> Self {
        Self { places: vec![0; PLACES].into(), secret }
    }

    /// Notes a frame, and says whether it was here before. The payload counts too, since a peer that restarts uses
    /// its numbers again.
    pub fn is_repeat(&mut self, face: FaceId, sequence: u64, payload: &[u8], now: Time) -> bool {
        let seed = xxh3_64_with_seed(&sequence.to_le_bytes(), self.secret ^ u64::from(face.0));
        let (hash, tick) = (xxh3_64_with_seed(payload, seed), (now.0 / TICK_MS) as u16);
        let earlier =
            std::mem::replace(&mut self.places[hash as usize % PLACES], hash >> 16 << 16 | u64::from(tick));
        earlier >> 16 == hash >> 16 && tick.wrapping_sub(earlier as u16) <= REMEMBERED_TICKS
    }
}
