//! The control thread's side of `h2c capture`: it empties the transceiver roles' rings into a buffer for each reader.

use std::collections::HashMap;

use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, Flags};
use h2c_io::face::capture::{Drain, records};
use h2c_wire::mgmt::Response;

use super::shared::Shared;

const MAX_READERS: usize = 8;
const BUFFER_BYTES: usize = 8 << 20;
pub const MOST_BYTES: usize = MAX_READERS * BUFFER_BYTES;

struct Reader {
    faces: Vec<FaceId>,
    records: Vec<u8>,
    /// The count of `capture_full` when it began.
    lost_before: u64,
}

pub struct Captures {
    /// Each with the start of a record whose end has not arrived.
    drains: Vec<(Drain, Vec<u8>)>,
    /// By the reader's own face. A capture lasts until that closes.
    readers: HashMap<FaceId, Reader>,
}

impl Captures {
    pub fn new(drains: Vec<Drain>) -> Self {
        Self {
            drains: drains.into_iter().map(|drain| (drain, Vec::new())).collect(),
            readers: HashMap::new(),
        }
    }

    pub fn is_active(&self) -> bool {
        !self.readers.is_empty()
    }

    pub fn poll(&mut self, shared: &Shared) {
        for (drain, bytes) in &mut self.drains {
            drain.read(bytes);
            let mut used = 0;
            for record in records(bytes) {
                used += record.encoded.len();
                for reader in self.readers.values_mut().filter(|reader| reader.faces.contains(&record.face)) {
                    match reader.records.len() < BUFFER_BYTES {
                        true => reader.records.extend_from_slice(record.encoded),
                        false => shared.counters.bump(Counter::CaptureFull),
                    }
                }
            }
            *bytes = bytes[used..].to_vec();
        }
        let gone: Vec<_> = self.readers.extract_if(|&id, _| shared.faces.get(id).is_none()).collect();
        for &face in gone.iter().flat_map(|(_, reader)| &reader.faces) {
            shared.faces.set_flag(
                face,
                Flags::CAPTURED,
                self.readers.values().any(|other| other.faces.contains(&face)),
            );
        }
    }

    /// The number of frames lost so far, in eight bytes, and the records since the last call. The first call starts
    /// the capture.
    pub fn read(&mut self, from: FaceId, faces: Vec<FaceId>, shared: &Shared) -> Result<Vec<u8>, Response> {
        self.poll(shared);
        if !self.readers.contains_key(&from) {
            if self.readers.len() == MAX_READERS {
                return Err(Response::error(503, format!("{MAX_READERS} captures are running already")));
            }
            // Each of its replies would be captured in the next.
            if faces
                .iter()
                .any(|face| *face < FaceId::FIRST || *face == from || self.readers.contains_key(face))
            {
                return Err(Response::error(403, "A built-in face, or a capture's own, cannot be captured"));
            }
            for &face in &faces {
                shared.faces.set_flag(face, Flags::CAPTURED, true);
            }
        }
        let lost = shared.total(Counter::CaptureFull);
        let reader =
            self.readers.entry(from).or_insert(Reader { faces, records: Vec::new(), lost_before: lost });
        if reader.records.is_empty() && reader.faces.iter().all(|&face| shared.faces.get(face).is_none()) {
            return Err(Response::error(410, "Face not found"));
        }
        Ok([&(lost - reader.lost_before).to_le_bytes()[..], &std::mem::take(&mut reader.records)].concat())
    }
}
