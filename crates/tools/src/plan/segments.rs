//! Turns requests for objects into requests for their segments, which are what a cache holds.

use h2c_core::sim::Weight;
use h2c_core::store::layout::record_bytes;
use h2c_mem::pool::Pool;

use crate::tune::sweep::PACKET_OVERHEAD_BYTES;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub hash: u64,
    pub weight: Weight,
    /// Of its packets.
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub chunk_bytes: u64,
    pub segment_chunks: u32,
    /// Of every object, unless the trace gives each its own.
    pub object_bytes: Option<u64>,
}

fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// The SSD index goes by the low half, which differs for any two 32-bit keys. So their replay is exact.
#[inline]
fn hash_of(object: u64, segment: u64) -> u64 {
    let rest = mix(object >> 32 ^ segment << 32);
    let mut low = object as u32 ^ rest as u32;
    low = (low ^ low >> 16).wrapping_mul(0x7feb_352d);
    low = (low ^ low >> 15).wrapping_mul(0x846c_a68b);
    mix(object ^ rest.rotate_left(32)) & !0xffff_ffff | u64::from(low ^ low >> 16)
}

impl Shape {
    fn segment_bytes(&self) -> u64 {
        self.chunk_bytes * u64::from(self.segment_chunks)
    }

    fn segment(&self, content_bytes: u64) -> Request {
        let starts = (0..content_bytes.max(1)).step_by(self.chunk_bytes as usize);
        let lens =
            starts.map(|at| (content_bytes - at).min(self.chunk_bytes) as usize + PACKET_OVERHEAD_BYTES);
        let dram_bytes = lens.clone().map(Pool::footprint_of).sum::<usize>() as u32;
        let weight = Weight { dram_bytes, record_bytes: record_bytes(lens.clone()) as u32 };
        Request { hash: 0, weight, bytes: lens.sum::<usize>() as u32 }
    }

    /// An object's number of segments, a full one, and its last.
    pub fn parts(&self, object_bytes: u64) -> (u64, Request, Request) {
        let (count, last) = self.count_and_last(object_bytes);
        (count, self.segment(self.segment_bytes()), last)
    }

    fn count_and_last(&self, object_bytes: u64) -> (u64, Request) {
        let count = object_bytes.div_ceil(self.segment_bytes()).max(1);
        (count, self.segment(object_bytes - (count - 1) * self.segment_bytes()))
    }

    /// The mean of some size over an object's segments. Objects of unknown size count as one full segment.
    pub fn mean(&self, size: impl Fn(Request) -> u32) -> f64 {
        let (count, full, last) = self.parts(self.object_bytes.unwrap_or(self.segment_bytes()));
        ((count - 1) as f64 * f64::from(size(full)) + f64::from(size(last))) / count as f64
    }
}

/// Objects, each with the size that the trace gave it.
pub type Sized = Box<dyn Iterator<Item = (u64, u64)>>;

pub struct Segments {
    objects: Sized,
    shape: Shape,
    parts: (u64, Request, Request),
    /// The object being requested, and its next segment.
    at: (u64, u64),
    /// Those begun so far.
    pub objects_read: u64,
}

impl Segments {
    pub fn new(objects: Sized, shape: Shape) -> Self {
        let parts = shape.parts(shape.object_bytes.unwrap_or(0));
        Self { objects, shape, parts, at: (0, parts.0), objects_read: 0 }
    }

    /// Replaces `batch` with the next requests, but begins no object after number `limit`. Empty at the end.
    pub fn fill(&mut self, batch: &mut Vec<Request>, limit: u64) {
        batch.clear();
        while batch.len() < batch.capacity() {
            if self.at.1 == self.parts.0 {
                let Some((object, bytes)) =
                    (self.objects_read < limit).then(|| self.objects.next()).flatten()
                else {
                    return;
                };
                if self.shape.object_bytes.is_none() {
                    (self.parts.0, self.parts.2) = self.shape.count_and_last(bytes);
                }
                (self.at, self.objects_read) = ((object, 0), self.objects_read + 1);
            }
            let (count, full, last) = self.parts;
            let segment = if self.at.1 + 1 < count { full } else { last };
            // A short reply under the same name, such as a 304, must not stand in for the content.
            let size_class =
                if self.shape.object_bytes.is_some() { 0 } else { mix(segment.bytes.ilog2().into()) };
            batch.push(Request { hash: hash_of(self.at.0, self.at.1) ^ size_class, ..segment });
            self.at.1 += 1;
        }
    }
}
