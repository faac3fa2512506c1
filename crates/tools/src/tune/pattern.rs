//! Where each layout reads and writes on a full store.

use std::ops::Range;

use anyhow::{Result, ensure};
use h2c_core::store::job::Head;
use h2c_core::store::layout::{Layout, record_bytes};
use h2c_io::clock::Clocks;
use h2c_io::ssd::record;
use h2c_io::units::Size;
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;

use super::driver::{Driver, Request, random_bytes, scratch_id};
use super::sweep::{Setup, Sweep};
use super::{Operation, Scratch};

const LOG_RECORD_ALIGNMENT: usize = 16;
const LOG_REGION_BYTES: u64 = 8 << 20;

pub trait Pattern {
    /// What one segment takes on the drive.
    fn segment_bytes(&self) -> u32;
    /// The first this many writes leave a record wherever a read may go.
    fn writes_per_pass(&self) -> u64;
    /// `None` if it must wait for something in flight.
    fn next_write(&mut self, in_flight: &[Operation]) -> Option<Request>;
    fn next_read(&mut self, in_flight: &[Operation]) -> Option<Request>;

    fn equip(&self, _driver: &mut Driver) -> Result<()> {
        Ok(())
    }
}

/// Fails if the span is too small for `setup`.
pub fn of(scratch: &Scratch, sweep: &Sweep, setup: Setup) -> Result<Box<dyn Pattern>> {
    let used_percent = 100 - u64::from(setup.spare_percent);
    let used_bytes = scratch.span_bytes * used_percent / 100;
    let check_room = |needed_bytes: u64| {
        let size = (needed_bytes * 125 / used_percent + (2 << 20)).next_multiple_of(1 << 20);
        ensure!(used_bytes >= needed_bytes, "{setup} needs a --size of {} or more", Size(size));
        Ok(())
    };
    let packet_lens = std::iter::repeat_n(sweep.packet_bytes(), setup.segment_chunks as usize);
    let (at, rng, needed) = (scratch.span_at(), fastrand::Rng::with_seed(1), record_bytes(packet_lens));
    let Some(write_bytes) = setup.write_bytes else {
        let sizes = Layout { segment_chunks: setup.segment_chunks, ..scratch.label.layout }.slot_sizes();
        let slot_bytes = sizes.into_iter().find(|&size| size as usize >= needed);
        let slot_bytes = slot_bytes.expect("the largest slot holds any segment");
        check_room(sweep.deepest() as u64 * u64::from(slot_bytes))?;
        return Ok(Box::new(Slots {
            at,
            slot_bytes,
            slots: used_bytes / u64::from(slot_bytes),
            filled: 0,
            rng,
        }));
    };
    let record_bytes = needed.next_multiple_of(LOG_RECORD_ALIGNMENT);
    let records = (write_bytes as usize / record_bytes).max(1);
    let image = log_image(scratch, sweep.packet_bytes(), setup.segment_chunks, record_bytes, records)?;
    let (image_bytes, workers) = (image.len() as u64, sweep.workers as u64);
    check_room(workers * image_bytes)?;
    let writes_per_region = (LOG_REGION_BYTES.min(used_bytes / (4 * workers)) / image_bytes).max(1);
    Ok(Box::new(Log {
        at,
        sector_bytes: scratch.device.sector_bytes.into(),
        record_bytes: record_bytes as u32,
        records: records as u32,
        writes_per_region,
        regions: used_bytes / image_bytes / writes_per_region,
        opened: 0,
        writers: vec![Writer::default(); sweep.workers],
        image,
        rng,
    }))
}

/// Random reads and writes of whole slots, after one pass in order.
struct Slots {
    at: u64,
    slot_bytes: u32,
    slots: u64,
    filled: u64,
    rng: fastrand::Rng,
}

impl Slots {
    fn request(&self, is_write: bool, slot: u64) -> Request {
        Operation { is_write, offset: self.at + slot * u64::from(self.slot_bytes), bytes: self.slot_bytes }
            .into()
    }

    /// The router, too, never has two operations on one slot.
    fn random(&mut self, is_write: bool, in_flight: &[Operation]) -> Option<Request> {
        let slot = self.rng.u64(..self.slots);
        let request = self.request(is_write, slot);
        in_flight.iter().all(|other| other.offset != request.operation.offset).then_some(request)
    }
}

impl Pattern for Slots {
    fn segment_bytes(&self) -> u32 {
        self.slot_bytes
    }

    fn writes_per_pass(&self) -> u64 {
        self.slots
    }

    fn next_write(&mut self, in_flight: &[Operation]) -> Option<Request> {
        if self.filled == self.slots {
            return self.random(true, in_flight);
        }
        self.filled += 1;
        Some(self.request(true, self.filled - 1))
    }

    fn next_read(&mut self, in_flight: &[Operation]) -> Option<Request> {
        self.random(false, in_flight)
    }
}

/// Large writes that go round the regions in order, one at a time from each worker, and random reads of one record.
/// Every write holds the same bytes, so a read is intact even if it meets one.
struct Log {
    at: u64,
    sector_bytes: u64,
    record_bytes: u32,
    /// In one write.
    records: u32,
    writes_per_region: u64,
    regions: u64,
    /// How many regions have been given to writers so far.
    opened: u64,
    writers: Vec<Writer>,
    image: Vec<u8>,
    rng: fastrand::Rng,
}

#[derive(Clone, Default)]
struct Writer {
    /// What is left of its region, counted in writes from the start of the span.
    left: Range<u64>,
    last: Option<Operation>,
}

/// One write's records, back to back, and padded to a whole block.
fn log_image(
    scratch: &Scratch,
    packet_bytes: usize,
    segment_chunks: u32,
    record_bytes: usize,
    records: usize,
) -> Result<Vec<u8>> {
    let mut pool = Pool::new(16 << 20, Commit::OnUse, false)?;
    let mut image = vec![0; (records * record_bytes).next_multiple_of(4096)];
    for place in image.chunks_mut(record_bytes).take(records) {
        let chunks: Vec<_> = (0..segment_chunks)
            .map(|_| pool.copy(&random_bytes(packet_bytes)).expect("it holds one segment").freeze())
            .collect();
        record::encode(Head::default(), &chunks, place, scratch_id(scratch), Clocks::read());
    }
    Ok(image)
}

impl Log {
    fn offset_of(&self, write: u64) -> u64 {
        self.at + write * self.image.len() as u64
    }
}

impl Pattern for Log {
    fn segment_bytes(&self) -> u32 {
        self.record_bytes
    }

    fn writes_per_pass(&self) -> u64 {
        self.regions * self.writes_per_region
    }

    fn next_write(&mut self, in_flight: &[Operation]) -> Option<Request> {
        // The first pass must be whole before the second begins.
        let may_open =
            self.opened != self.regions || self.writers.iter().all(|writer| writer.left.is_empty());
        let index = self.writers.iter().position(|writer| {
            (may_open || !writer.left.is_empty()) && writer.last.is_none_or(|last| !in_flight.contains(&last))
        })?;
        let mut left = self.writers.remove(index).left;
        if left.is_empty() {
            let first = self.opened % self.regions * self.writes_per_region;
            left = first..first + self.writes_per_region;
            self.opened += 1;
        }
        let offset = self.offset_of(left.next().expect("a region has a write"));
        let operation = Operation { is_write: true, offset, bytes: self.image.len() as u32 };
        // At the back, so that writers take turns.
        self.writers.push(Writer { left, last: Some(operation) });
        let counted_bytes = self.records * self.record_bytes;
        Some(Request { operation, is_on_log: true, skew: 0, segments: self.records, counted_bytes })
    }

    fn next_read(&mut self, _in_flight: &[Operation]) -> Option<Request> {
        let (write, record) = (self.rng.u64(..self.writes_per_pass()), self.rng.u32(..self.records));
        let record_at = self.offset_of(write) + u64::from(record * self.record_bytes);
        let skew = (record_at % self.sector_bytes) as u32;
        let bytes = (skew + self.record_bytes).next_multiple_of(self.sector_bytes as u32);
        let operation = Operation { is_write: false, offset: record_at - u64::from(skew), bytes };
        Some(Request { operation, is_on_log: true, skew, segments: 1, counted_bytes: self.record_bytes })
    }

    fn equip(&self, driver: &mut Driver) -> Result<()> {
        driver.set_image(&self.image, self.writers.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Five regions of two writes of 8 KiB, from 4 KiB on.
    fn log(workers: usize) -> Log {
        Log {
            at: 4096,
            sector_bytes: 512,
            record_bytes: 2720,
            records: 3,
            writes_per_region: 2,
            regions: 5,
            opened: 0,
            writers: vec![Writer::default(); workers],
            image: vec![0; 8192],
            rng: fastrand::Rng::with_seed(1),
        }
    }

    #[test]
    fn writers_go_round_their_regions_and_finish_the_first_pass_first() {
        let places = |mut log: Log| -> Vec<u64> {
            (0..12).map(|_| log.next_write(&[]).unwrap().operation.offset / 8192).collect()
        };
        assert_eq!(places(log(1)), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 1]);
        assert_eq!(places(log(2)), [0, 2, 1, 3, 4, 6, 5, 7, 8, 9, 0, 2]);
    }

    #[test]
    fn each_writer_has_one_write_in_flight() {
        let (mut log, mut in_flight) = (log(3), Vec::new());
        while let Some(request) = log.next_write(&in_flight) {
            in_flight.push(request.operation);
        }
        assert_eq!(in_flight.len(), 3);
        assert_eq!(log.next_write(&in_flight[1..]).unwrap().operation.offset, in_flight[0].offset + 8192);
    }

    #[test]
    fn a_read_is_one_record_rounded_out_to_sectors() {
        let mut log = log(1);
        let shapes: std::collections::BTreeSet<_> = (0..100)
            .map(|_| log.next_read(&[]).unwrap())
            .map(|read| ((read.operation.offset - 4096) % 8192, read.skew, read.operation.bytes))
            .collect();
        assert_eq!(Vec::from_iter(shapes), [(0, 0, 3072), (2560, 160, 3072), (5120, 320, 3072)]);
    }
}
