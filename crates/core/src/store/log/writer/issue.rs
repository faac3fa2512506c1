//! Turns closed batches into writes, in order, and takes their results.
//!
//! One write is in flight at a time, so a region's batches never have a hole that a later one is counted beyond. After
//! a failed write the region is left as it is, and what was queued behind it is dropped.

use super::{Batch, Writer};
use crate::counters::Counter;
use crate::store::flash::jobs::Jobs;
use crate::store::job::{Head, Job, Kind, Outcome};
use crate::store::log::index::{Index, State};
use crate::store::log::notes::{BatchHead, HEAD_BYTES};
use crate::store::log::regions::Region;

impl Writer {
    pub(super) fn issue(&mut self, jobs: &mut Jobs) -> bool {
        if self.sealing.is_none() && self.queue.is_empty() {
            return false;
        }
        let Some(ticket) = jobs.lanes[self.drive].idle_writes.pop() else { return false };
        self.is_in_flight = true;
        if let Some(region) = self.sealing {
            self.issue_summary(jobs, ticket, region);
            return true;
        }
        let batch = self.queue.front_mut().expect("checked above");
        batch.head.floor = self.regions.floor();
        batch.head.encode(&mut batch.piece, self.regions.id);
        let offset = self.layout.zone_at(batch.region.position.into()) + u64::from(batch.head.at);
        let head = Head { generation: batch.head.generation, epoch: batch.head.epoch, ..Head::default() };
        let job = jobs.issue(ticket, Kind::Write, offset, batch.head.bytes, head);
        let block = job.block.as_mut().expect("a log's write has its block");
        let records_at = batch.records.first().map_or(batch.head.bytes, |record| record.at);
        block[..batch.piece.len()].copy_from_slice(&batch.piece);
        block[batch.piece.len()..records_at as usize].fill(0);
        job.records.extend(&batch.records);
        job.chunks.extend(batch.held.iter().cloned());
        true
    }

    fn issue_summary(&mut self, jobs: &mut Jobs, ticket: u32, region: Region) {
        let len = ((self.summary.len() + HEAD_BYTES) as u32).next_multiple_of(self.block_bytes);
        jobs.lanes[self.drive].pay(len);
        let offset = self.layout.zone_at(u64::from(region.position) + 1) - u64::from(len);
        let job = jobs.issue(ticket, Kind::Write, offset, len, Head::default());
        let block = &mut job.block.as_mut().expect("a log's write has its block")[..len as usize];
        let (rest, footer) = block.split_at_mut(len as usize - HEAD_BYTES);
        let (gap, summary) = rest.split_at_mut(rest.len() - self.summary.len());
        gap.fill(0);
        summary.copy_from_slice(&self.summary);
        let head = BatchHead {
            seq: region.seq,
            floor: self.regions.floor(),
            generation: region.generation,
            at: region.end,
            notes_bytes: self.summary.len() as u32,
            stripes: self.stripes,
            is_footer: true,
            ..BatchHead::default()
        };
        head.encode(footer, self.regions.id);
    }

    pub fn finish(&mut self, jobs: &mut Jobs, index: &mut Index, job: &mut Job) {
        let (succeeded, is_cut_short) =
            (job.outcome == Outcome::Done, std::mem::take(&mut self.is_cut_short));
        job.records.clear();
        (job.packed, self.is_in_flight) = ((0, 0), false);
        jobs.counters.add(Counter::SsdWriteBytes, if succeeded { job.len as usize } else { 0 });
        if let Some(region) = self.sealing.take() {
            return self.regions.close(region.position, succeeded);
        }
        if !succeeded {
            return self.drop_queued(jobs, index);
        }
        let batch = self.queue.pop_front().expect("it was in flight");
        jobs.counters.add(Counter::SsdWrites, batch.records.len());
        for &(id, _) in &batch.entries {
            if index.state(id) == State::Buffered {
                index.set_state(id, State::Stored);
            }
        }
        if batch.head.at == 0 {
            self.summary.clear();
        }
        self.summary.extend(&batch.piece);
        self.regions.written(batch.region.position, &batch.head);
        if is_cut_short {
            self.regions.close(batch.region.position, false);
        } else if batch.head.is_last {
            self.sealing = Some(Region { end: batch.head.at + batch.head.bytes, ..batch.region });
        }
        self.put_away(jobs, batch);
    }

    fn put_away(&mut self, jobs: &mut Jobs, mut batch: Batch) {
        jobs.release(&mut batch.held);
        batch.piece.clear();
        batch.records.clear();
        batch.entries.clear();
        batch.tombstones.clear();
        self.spare.push(batch);
    }

    /// Gives up every batch that is not in flight, and their regions. A failed write may have reached the drive or
    /// not, so its records need tombstones, and its tombstones are needed again.
    pub fn drop_queued(&mut self, jobs: &mut Jobs, index: &mut Index) {
        let kept = usize::from(self.is_in_flight && self.sealing.is_none());
        if self.queue.len() == kept && self.gathering.is_none() {
            return;
        }
        self.failures += 1;
        self.queue.extend(self.gathering.take());
        let in_flight = self.queue.front().filter(|_| kept == 1).map(|batch| batch.region.seq);
        // Another worker may take a region as soon as it is closed, so each is closed once.
        let mut closed = None;
        let mut close = |region: Region| match Some(region.seq) {
            seq if seq == in_flight => self.is_cut_short = true,
            seq if std::mem::replace(&mut closed, seq) != seq => self.regions.close(region.position, false),
            _ => {}
        };
        for region in self
            .queue
            .range(kept..)
            .map(|batch| batch.region)
            .chain(self.cursor.take().map(|cursor| cursor.region))
        {
            close(region);
        }
        while let Some(batch) = (self.queue.len() > kept).then(|| self.queue.pop_back()).flatten() {
            jobs.counters.add(Counter::SsdWriteBusy, batch.records.len());
            for &(id, _) in &batch.entries {
                index.set_state(id, State::Outdated);
            }
            for &(id, key) in &batch.tombstones {
                if index.still_has(self.drive, id, key) && index.state(id) == State::Gone {
                    index.set_state(id, State::Outdated);
                }
            }
            self.put_away(jobs, batch);
        }
    }
}
