//! Gathers one worker's records and tombstones for one drive into batches, and gives each its place in a region.

mod issue;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use h2c_mem::pool::Buf;
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::segment::Chunk;
use xxhash_rust::xxh3::xxh3_64;

use super::index::{EntryId, Extent, Index, State};
use super::notes::{self, BatchHead, Chain, HEAD_BYTES, Key, MAX_PIECE_BYTES, RECORD_ALIGN, Stripes};
use super::regions::{Region, Regions};
use crate::store::flash::WRITE_BACKLOG_BYTES;
use crate::store::flash::jobs::Jobs;
use crate::store::job::{Block, Placed};
use crate::store::layout::{Layout, record_bytes};

/// How long a record, and a tombstone, waits for its batch to fill.
const RECORD_WAIT_MS: u64 = 500;
const TOMBSTONE_WAIT_MS: u64 = 50;
const MAX_RECORDS: usize = 1024;
const MAX_CHUNKS: usize = 4096;
const MAX_TOMBSTONES: usize = 4096;
const NAME_WAYS: usize = 512;

#[derive(Default)]
struct Batch {
    region: Region,
    head: BatchHead,
    piece: Vec<u8>,
    records: Vec<Placed>,
    /// For each record, its entry and its first chunk in `held`.
    entries: Vec<(EntryId, u32)>,
    /// The chunks, so that they still hit.
    held: Vec<Buf>,
    tombstones: Vec<(EntryId, Key)>,
    records_bytes: u32,
    due: Time,
}

/// Where the next batch goes.
#[derive(Clone, Copy)]
struct Cursor {
    region: Region,
    generation: u32,
    chain: Chain,
    /// The pieces of the batches before it.
    summary_bytes: usize,
}

/// A point in the order of writes.
#[derive(Clone, Copy)]
pub struct Barrier {
    batches: u64,
    failures: u64,
}

pub struct Writer {
    drive: usize,
    layout: Layout,
    regions: Arc<Regions>,
    stripes: Stripes,
    block_bytes: u32,
    write_bytes: u32,
    cursor: Option<Cursor>,
    gathering: Option<Batch>,
    /// The first may be in flight.
    queue: VecDeque<Batch>,
    spare: Vec<Batch>,
    is_in_flight: bool,
    /// The write in flight is the last that its region gets.
    is_cut_short: bool,
    /// The pieces that have been written to the present region.
    pub summary: Vec<u8>,
    /// A region whose summary is the next write, and its end.
    sealing: Option<Region>,
    /// By the hash of an object's name, the note in the gathering batch that may have it.
    names: [u16; NAME_WAYS],
    started: u64,
    failures: u64,
    rng: fastrand::Rng,
}

impl Writer {
    fn batch_count(write_bytes: usize) -> usize {
        (WRITE_BACKLOG_BYTES / write_bytes + 1).clamp(4, 32)
    }

    /// The most that one takes, on the largest regions.
    pub fn memory_bytes(write_bytes: usize) -> usize {
        let batch = MAX_PIECE_BYTES + MAX_RECORDS * 24 + MAX_CHUNKS * size_of::<Buf>() + MAX_TOMBSTONES * 16;
        (Self::batch_count(write_bytes) + 1) * batch + write_bytes.max(2 << 20) + (1 << 20)
    }

    pub fn new(
        jobs: &mut Jobs,
        drive: usize,
        regions: Arc<Regions>,
        stripes: Stripes,
        seed: u64,
    ) -> io::Result<Self> {
        let layout = jobs.lanes[drive].drive.layout;
        let block_bytes = layout.log.expect("the drive has a log").block_bytes;
        let write_bytes =
            (jobs.config.write_bytes as u32).min(layout.zone_bytes).next_multiple_of(block_bytes);
        let max_summary_bytes = notes::max_summary_bytes(&layout);
        let longest = (layout.max_record_bytes() + MAX_PIECE_BYTES).max(max_summary_bytes) as u32;
        let job = jobs.tickets[jobs.lanes[drive].idle_writes[0] as usize].job.as_mut().expect("it is idle");
        let block_len = longest.next_multiple_of(block_bytes).max(write_bytes);
        job.block = Some(Block::new(block_len as usize, Commit::OnUse, false)?);
        job.chunks.reserve(MAX_CHUNKS);
        job.records.reserve(MAX_RECORDS);
        let batch = |_| Batch {
            piece: Vec::with_capacity(MAX_PIECE_BYTES),
            records: Vec::with_capacity(MAX_RECORDS),
            entries: Vec::with_capacity(MAX_RECORDS),
            held: Vec::with_capacity(MAX_CHUNKS),
            tombstones: Vec::with_capacity(MAX_TOMBSTONES),
            ..Batch::default()
        };
        let batches = Self::batch_count(write_bytes as usize);
        Ok(Self {
            drive,
            layout,
            regions,
            stripes,
            block_bytes,
            write_bytes,
            cursor: None,
            gathering: None,
            queue: VecDeque::with_capacity(batches),
            spare: (0..batches).map(batch).collect(),
            is_in_flight: false,
            is_cut_short: false,
            summary: Vec::with_capacity(max_summary_bytes),
            sealing: None,
            names: [0; NAME_WAYS],
            started: 0,
            failures: 0,
            rng: fastrand::Rng::with_seed(seed),
        })
    }

    /// Goes on with a region that an earlier run left unfinished, whose pieces are in `summary`.
    pub fn resume(&mut self, region: Region, chain: Chain) {
        self.regions.reopen(region.position);
        let generation = self.rng.u32(1..);
        self.cursor = Some(Cursor { region, generation, chain, summary_bytes: self.summary.len() });
    }

    pub fn is_idle(&self) -> bool {
        self.gathering.is_none() && self.queue.is_empty() && self.sealing.is_none()
    }

    /// Besides the job in flight: the segments of full batches, and one for each other write that is to come.
    pub fn waiting(&self) -> usize {
        self.queue.iter().map(|batch| batch.records.len().max(1)).sum::<usize>()
            + usize::from(self.gathering.is_some())
            + usize::from(self.sealing.is_some())
            - usize::from(self.is_in_flight)
    }

    /// Whether a full batch is waiting for the drive.
    pub fn is_behind(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether half of its batches are waiting for the drive.
    pub fn is_backed_up(&self) -> bool {
        self.queue.len() >= self.spare.len()
    }

    /// Whether it has a batch to spare, beside any that is gathering.
    pub fn can_gather(&self) -> bool {
        !self.spare.is_empty()
    }

    /// Whether the next record would join others in a batch.
    pub fn is_filling(&self, bytes: usize) -> bool {
        self.gathering.as_ref().is_some_and(|batch| {
            !batch.records.is_empty()
                && batch.piece.len() + batch.records_bytes as usize + bytes < self.write_bytes as usize
        })
    }

    /// Whether writing a record of `bytes` would probably evict others.
    pub fn is_full(&self, bytes: usize) -> bool {
        let used = self.gathering.as_ref().map_or(0, |batch| batch.records_bytes);
        !self.regions.has_empty() && !self.fits_region(HEAD_BYTES, used + bytes as u32)
    }

    /// The oldest region that has entries waiting to be written.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.queue.front().or(self.gathering.as_ref()).map(|batch| batch.region.seq)
    }

    /// The chunks of a buffered record, and their erase epoch.
    pub fn held(&self, id: EntryId) -> (&[Buf], u64) {
        let mut found = self.queue.iter().chain(&self.gathering).filter_map(|batch| {
            let at = batch.entries.iter().rposition(|entry| entry.0 == id)?;
            let chunks = &batch.held[batch.entries[at].1 as usize..][..batch.records[at].chunks.into()];
            Some((chunks, batch.head.epoch))
        });
        found.next().expect("a buffered record is in a batch")
    }

    fn batch_bytes(&self, piece_bytes: usize, records_bytes: u32) -> u32 {
        ((piece_bytes as u32).next_multiple_of(RECORD_ALIGN) + records_bytes)
            .next_multiple_of(self.block_bytes)
    }

    /// Whether such a batch leaves room for an empty last one and the summary.
    fn fits_region(&self, piece_bytes: usize, records_bytes: u32) -> bool {
        self.cursor.is_some_and(|cursor| {
            let summary_bytes = cursor.summary_bytes + piece_bytes + 2 * HEAD_BYTES;
            let rest = self.block_bytes + (summary_bytes as u32).next_multiple_of(self.block_bytes);
            summary_bytes <= notes::max_summary_bytes(&self.layout)
                && cursor.chain.end + self.batch_bytes(piece_bytes, records_bytes) + rest
                    <= self.layout.zone_bytes
        })
    }

    /// Makes the gathering batch one with room for a note and a record. False if the drive is too far behind.
    fn make_room(
        &mut self,
        jobs: &mut Jobs,
        index: &mut Index,
        note_bytes: usize,
        bytes: u32,
        chunks: usize,
    ) -> bool {
        let epoch = jobs.lanes[self.drive].write_epoch;
        if let Some(batch) = &self.gathering {
            let (piece_bytes, records_bytes) = (batch.piece.len() + note_bytes, batch.records_bytes + bytes);
            let fits_region = self.fits_region(piece_bytes, records_bytes);
            let fits_batch = piece_bytes <= MAX_PIECE_BYTES
                && (batch.records.is_empty()
                    || self.batch_bytes(piece_bytes, records_bytes) <= self.write_bytes)
                && batch.records.len() < MAX_RECORDS
                && batch.held.len() + chunks <= MAX_CHUNKS
                && batch.tombstones.len() < MAX_TOMBSTONES
                && batch.head.epoch == epoch;
            if fits_region && fits_batch {
                return true;
            }
            self.close_batch(jobs, index, !fits_region);
        }
        if self.cursor.is_some()
            && !self.fits_region(HEAD_BYTES + note_bytes, bytes)
            && !self.close_region(jobs, index)
        {
            return false;
        }
        if self.cursor.is_none() && self.can_gather() {
            let generation = self.rng.u32(1..);
            let cursor = |region: Region| Cursor {
                region,
                generation,
                chain: Chain::new(region.seq),
                summary_bytes: 0,
            };
            self.cursor = self.regions.take(self.stripes, generation).map(cursor);
        }
        self.start_batch(epoch)
    }

    fn start_batch(&mut self, epoch: u64) -> bool {
        let Some(Cursor { region, generation, chain, .. }) = self.cursor else { return false };
        let Some(mut batch) = self.spare.pop() else { return false };
        let (seq, stripes) = (region.seq, self.stripes);
        batch.head = BatchHead {
            seq,
            epoch,
            generation,
            previous: chain.generation,
            at: chain.end,
            stripes,
            ..BatchHead::default()
        };
        (batch.region, batch.records_bytes, batch.due) = (region, 0, Time(u64::MAX));
        batch.piece.resize(HEAD_BYTES, 0);
        self.names.fill(0);
        (self.gathering, self.started) = (Some(batch), self.started + 1);
        true
    }

    /// The piece's length is now known, and with it where each record lies.
    fn close_batch(&mut self, jobs: &mut Jobs, index: &mut Index, is_last: bool) {
        let (Some(mut batch), Some(mut cursor)) = (self.gathering.take(), self.cursor) else { return };
        let records_at = (batch.piece.len() as u32).next_multiple_of(RECORD_ALIGN);
        for (record, &(id, _)) in batch.records.iter_mut().zip(&batch.entries) {
            record.at += records_at;
            index.shift(id, records_at);
        }
        let head = &mut batch.head;
        head.bytes = self.batch_bytes(batch.piece.len(), batch.records_bytes);
        (head.notes_bytes, head.is_last) = ((batch.piece.len() - HEAD_BYTES) as u32, is_last);
        jobs.lanes[self.drive].pay(head.bytes - batch.records_bytes);
        (cursor.chain.end, cursor.chain.generation) = (head.at + head.bytes, head.generation);
        cursor.summary_bytes += batch.piece.len();
        self.cursor = Some(cursor).filter(|_| !is_last);
        self.queue.push_back(batch);
    }

    fn close_region(&mut self, jobs: &mut Jobs, index: &mut Index) -> bool {
        let has_batch = self.gathering.is_some() || self.start_batch(jobs.lanes[self.drive].write_epoch);
        self.close_batch(jobs, index, true);
        has_batch
    }

    /// The chunks are all of one object, and the index has room. Returns the record's entry.
    pub fn add_record(
        &mut self,
        jobs: &mut Jobs,
        index: &mut Index,
        public_hash: u64,
        chunks: &[&Buf],
    ) -> Option<EntryId> {
        let (key, name) = (Key::of(public_hash), chunks[0].name());
        let object = &name[..Chunk::of(name).stem_len.into()];
        let bytes =
            (record_bytes(chunks.iter().map(|chunk| chunk.len())) as u32).next_multiple_of(RECORD_ALIGN);
        if !self.make_room(jobs, index, notes::NAMED_BYTES + name.len(), bytes, chunks.len()) {
            return None;
        }
        let batch = self.gathering.as_mut()?;
        let (at, named_at) = (batch.records_bytes, &mut self.names[xxh3_64(object) as usize % NAME_WAYS]);
        if *named_at != 0
            && notes::named(&batch.piece, (*named_at).into()).is_some_and(|named| named.0 == object)
        {
            notes::put_same_object(&mut batch.piece, key, at, *named_at);
        } else {
            *named_at = batch.piece.len() as u16;
            let fresh_until_ms = jobs.config.unix_ms_at_zero.saturating_add(chunks[0].label().fresh_until.0);
            notes::put_named(&mut batch.piece, key, at, object.len(), name, fresh_until_ms);
        }
        let extent = Extent { seq: batch.head.seq, generation: batch.head.generation };
        let id = index.push(self.drive, extent, key, batch.head.at + at, State::Buffered);
        batch.records.push(Placed { at, chunks: chunks.len() as u8, public_hash });
        batch.entries.push((id, batch.held.len() as u32));
        jobs.hold(&mut batch.held, chunks);
        batch.records_bytes += bytes;
        batch.due = batch.due.min(jobs.last_tick.after_ms(RECORD_WAIT_MS));
        jobs.lanes[self.drive].pay(bytes);
        jobs.lanes[self.drive].add_wear(bytes);
        Some(id)
    }

    /// The next records go to another drive, so those gathered here need not wait.
    pub fn hurry_records(&mut self) {
        if let Some(batch) = self.gathering.as_mut().filter(|batch| !batch.records.is_empty()) {
            batch.due = Time(0);
        }
    }

    /// Has the gathering batch written soon, since it hides an older record.
    fn note_hiding(&mut self, now: Time) {
        if let Some(batch) = &mut self.gathering {
            batch.due = batch.due.min(now.after_ms(TOMBSTONE_WAIT_MS));
        }
        self.regions.note_hiding(self.regions.next_seq() - 1);
    }

    fn add_tombstones(&mut self, jobs: &mut Jobs, index: &mut Index) -> bool {
        for done in 0..256 {
            let Some(id) = index.next_outdated(self.drive) else { return done > 0 };
            let key = index.key(id);
            // A later record hides it as well as a tombstone would.
            if index.find_on(self.drive, key).is_none() {
                if !self.make_room(jobs, index, notes::TOMBSTONE_BYTES, 0, 0) {
                    return done > 0;
                }
                let batch = self.gathering.as_mut().expect("there is room");
                notes::put_tombstone(&mut batch.piece, key);
                batch.tombstones.push((id, key));
            }
            self.note_hiding(jobs.last_tick);
            index.set_state(id, State::Gone);
        }
        true
    }

    /// Hurries the writes, and tells when all that was outdated or gathered at the first call is on the drive.
    pub fn flush(&mut self, index: &Index, barrier: &mut Option<Barrier>) -> bool {
        if barrier.is_none_or(|barrier| barrier.failures != self.failures) {
            let (batches, failures) = (self.started, self.failures);
            *barrier = (!index.has_outdated(self.drive)).then_some(Barrier { batches, failures });
        }
        let Some(Barrier { batches, .. }) = *barrier else { return false };
        if let Some(batch) = self.gathering.as_mut().filter(|_| batches == self.started) {
            batch.due = Time(0);
        }
        let unfinished = self.queue.len() + usize::from(self.gathering.is_some());
        barrier.take_if(|_| self.started - unfinished as u64 >= batches).is_some()
    }

    /// With `stopping`, nothing waits for its batch to fill. True if it did anything.
    pub fn work(&mut self, jobs: &mut Jobs, index: &mut Index, stopping: bool) -> bool {
        let mut progressed = index.has_outdated(self.drive) && self.add_tombstones(jobs, index);
        let is_due = |cursor: Cursor| {
            cursor.region.seq < self.regions.floor() || self.regions.is_due_to_close(cursor.region.seq)
        };
        if self.cursor.is_some_and(is_due) {
            progressed |= self.close_region(jobs, index);
        }
        // A floor that rose without a write, as after damage, needs a batch to carry it.
        if self.is_idle()
            && !stopping
            && self.regions.is_floor_unwritten()
            && self.make_room(jobs, index, 0, 0, 0)
        {
            self.gathering.as_mut().expect("there is room").due = jobs.last_tick.after_ms(TOMBSTONE_WAIT_MS);
        }
        if self.queue.is_empty()
            && self.gathering.as_ref().is_some_and(|batch| stopping || batch.due <= jobs.last_tick)
        {
            self.close_batch(jobs, index, false);
        }
        progressed | self.issue(jobs)
    }
}
