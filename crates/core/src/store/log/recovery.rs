//! Rebuilds the index of one drive's log after a start.
//!
//! First the workers share out the regions and read the first head of each, which gives their order. Then each worker
//! reads the notes of the regions that hold its stripes. A later note may hide an earlier record, so the drive serves
//! nothing until all have finished.

use std::ops::Range;

use arrayvec::ArrayVec;
use h2c_mem::time::Time;

use super::index::{Extent, Index, PREPARED_KEYS, State};
use super::notes::{self, BatchHead, HEAD_BYTES, Note};
use super::regions::Regions;
use super::walk::{Ending, Event, TRIES};
use super::writer::Barrier;
use super::{LogTier, Task};
use crate::counters::Counter;
use crate::store::flash::jobs::Jobs;
use crate::store::job::{Head, Job, Kind, Outcome};

/// A read that finds which sequence number a region has.
#[derive(Clone, Copy, Default)]
pub struct Probe {
    position: u32,
    /// The first head was of no use.
    is_at_footer: bool,
    tries: u8,
    is_doubtful: bool,
}

pub enum Recovery {
    Probing {
        unprobed: Range<u32>,
        again: Vec<Probe>,
        in_flight: usize,
    },
    /// For the other workers to finish probing.
    Waiting,
    /// With the newest region so far, if this worker can go on writing to it.
    Reading(Option<Ending>),
    /// For the other workers to finish reading.
    Read,
    /// The drive is in use, and the tombstones for what was replaced meanwhile are on their way.
    Flushing(Option<Barrier>),
    Done,
}

impl Recovery {
    pub fn new(jobs: &Jobs, drive: usize, regions: &Regions) -> Self {
        if jobs.lanes[drive].drive.blank {
            return Self::Flushing(None);
        }
        let (worker, workers) = (jobs.config.worker as u64, u64::from(jobs.config.sharding.workers));
        let first = |worker: u64| (u64::from(regions.count()) * worker / workers) as u32;
        let again = Vec::with_capacity(jobs.config.queue_depth);
        Self::Probing { unprobed: first(worker)..first(worker + 1), again, in_flight: 0 }
    }

    /// Whether the drive serves reads and takes writes.
    #[inline]
    pub fn is_over(&self) -> bool {
        matches!(self, Self::Flushing(_) | Self::Done)
    }
}

impl LogTier {
    /// One step. True if it did anything.
    pub(super) fn recover(&mut self, drive: usize) -> bool {
        let log = &mut self.logs[drive];
        log.recovery = match &mut log.recovery {
            Recovery::Probing { unprobed, again, in_flight: 0 }
                if again.is_empty() && unprobed.start == unprobed.end =>
            {
                let lane = &self.jobs.lanes[drive];
                let missing =
                    log.regions.worker_probed(lane.erasures.void_epoch() > 0, lane.drive.layout.stripes);
                self.jobs.counters.add(Counter::SsdDamagedRegions, missing);
                Recovery::Waiting
            }
            Recovery::Probing { .. } => return self.probe(drive),
            Recovery::Waiting if log.regions.is_ordered() => {
                log.walk.start();
                Recovery::Reading(None)
            }
            Recovery::Reading(newest) if log.walk.is_done() => {
                if let Some(Ending { region, chain, .. }) = *newest {
                    log.writer.resume(region, chain);
                }
                log.regions.worker_has_read();
                Recovery::Read
            }
            Recovery::Reading(_) => return self.read_notes(drive),
            Recovery::Read if log.regions.is_read() => {
                if self.trim(drive) {
                    return true;
                }
                self.jobs.counters.add(Counter::SsdRecovered, self.index.len_on(drive));
                self.logs[drive].recovery = Recovery::Flushing(None);
                return true;
            }
            Recovery::Flushing(barrier) => {
                if !log.writer.flush(&self.index, barrier) {
                    return false;
                }
                self.jobs.lanes[drive].drive.worker_recovered();
                Recovery::Done
            }
            Recovery::Waiting | Recovery::Read | Recovery::Done => return false,
        };
        true
    }

    fn probe(&mut self, drive: usize) -> bool {
        let Recovery::Probing { unprobed, again, in_flight } = &mut self.logs[drive].recovery else {
            return false;
        };
        let (layout, before) = (self.jobs.lanes[drive].drive.layout, *in_flight);
        while *in_flight < self.jobs.config.queue_depth && !self.jobs.lanes[drive].idle_reads.is_empty() {
            let next = again
                .pop()
                .or_else(|| unprobed.next().map(|position| Probe { position, ..Probe::default() }));
            let Some(probe) = next else { break };
            let ticket = self.jobs.lanes[drive].idle_reads.pop().expect("checked above");
            let at = if probe.is_at_footer { layout.zone_bytes - layout.sector_bytes } else { 0 };
            let offset = layout.zone_at(probe.position.into()) + u64::from(at);
            self.jobs.issue(ticket, Kind::Scan, offset, layout.sector_bytes, Head::default());
            self.tasks[ticket as usize] = Task::Probe(probe);
            *in_flight += 1;
        }
        *in_flight > before
    }

    pub(super) fn finish_probe(&mut self, job: &Job, probe: Probe) {
        let log = &mut self.logs[usize::from(job.drive)];
        let Recovery::Probing { again, in_flight, .. } = &mut log.recovery else { return };
        *in_flight -= 1;
        let has_failed = job.outcome != Outcome::Done;
        if has_failed && probe.tries + 1 < TRIES {
            return again.push(Probe { tries: probe.tries + 1, ..probe });
        }
        let block = &job.block.as_ref().expect("reads have a block")[..job.len as usize];
        let head = BatchHead::decode(
            &block[if probe.is_at_footer { block.len() - HEAD_BYTES } else { 0 }..],
            log.regions.id,
        )
        .filter(|head| !has_failed && head.is_footer == probe.is_at_footer);
        let is_doubtful = probe.is_doubtful || has_failed;
        match head {
            None if !probe.is_at_footer => {
                again.push(Probe { is_at_footer: true, tries: 0, is_doubtful, ..probe })
            }
            head => log.regions.probed(probe.position, head, is_doubtful),
        }
    }

    fn read_notes(&mut self, drive: usize) -> bool {
        // What one step adds is at most a summary, or a piece, of the shortest notes.
        let layout = self.jobs.lanes[drive].drive.layout;
        if !self.make_room_for(notes::max_summary_bytes(&layout) / notes::SAME_OBJECT_BYTES) {
            return false;
        }
        let (log, index, stripes) = (&mut self.logs[drive], &mut self.index, self.stripes);
        let Recovery::Reading(newest) = &mut log.recovery else { return false };
        log.walk.step(&mut self.jobs, |jobs, event| match event {
            Event::Piece { piece, is_in_summary } => {
                log.regions.read_floor(piece.head.floor);
                let mut notes = piece.notes().filter(|note| stripes.contains(note.key)).peekable();
                while notes.peek().is_some() {
                    index_notes(
                        index,
                        jobs,
                        drive,
                        &log.regions,
                        &piece.head,
                        &notes.by_ref().take(PREPARED_KEYS).collect(),
                    );
                }
                let summary = &mut log.writer.summary;
                if piece.head.at == 0 {
                    summary.clear();
                }
                if !is_in_summary && summary.len() + piece.bytes.len() <= summary.capacity() {
                    summary.extend(piece.bytes);
                }
            }
            Event::End(ending @ Ending { region, chain, .. }) => {
                let is_damaged = !chain.is_complete && log.regions.saved.had_more(region.seq, chain.end);
                let is_doubtful = !chain.is_complete && ending.is_doubtful;
                if is_doubtful {
                    log.regions.void_through(region.seq);
                } else if is_damaged {
                    log.regions.note_damage(region.seq);
                }
                jobs.counters.add(Counter::SsdDamagedRegions, (is_damaged || is_doubtful).into());
                log.regions.recovered(region.position, chain.end, ending.has_summary);
                let is_finished = chain.is_complete || ending.has_footer || is_damaged || is_doubtful;
                *newest = Some(ending).filter(|_| region.stripes == stripes && chain.end > 0 && !is_finished);
            }
        })
    }
}

/// Each table is far larger than the processor's cache, so the notes go through one table at a time, and their waits
/// for memory overlap.
fn index_notes(
    index: &mut Index,
    jobs: &Jobs,
    drive: usize,
    regions: &Regions,
    head: &BatchHead,
    notes: &ArrayVec<Note<'_>, PREPARED_KEYS>,
) {
    let (lane, extent) = (&jobs.lanes[drive], Extent { seq: head.seq, generation: head.generation });
    let keys: ArrayVec<_, PREPARED_KEYS> = notes.iter().map(|note| note.key).collect();
    let superseded: ArrayVec<_, PREPARED_KEYS> =
        keys.iter().map(|key| lane.drive.superseded.contains(key.0)).collect();
    index.prepare(&keys);
    let mut objects = ArrayVec::<_, PREPARED_KEYS>::new();
    for (note, &is_superseded) in notes.iter().zip(&superseded) {
        let older = index.find_on(drive, note.key);
        if let Some(older) = older {
            index.set_state(older, State::Gone);
        }
        if older.is_some() || note.record.is_none() {
            regions.note_hiding(extent.seq);
        }
        let Some(record) = note.record.as_ref().filter(|record| record.at < lane.drive.layout.zone_bytes)
        else {
            continue;
        };
        index.push(
            drive,
            extent,
            note.key,
            record.at,
            if is_superseded { State::Outdated } else { State::Stored },
        );
        if let Some((name, fresh_until_ms)) = record.chunk
            && !is_superseded
            && !lane.erasures.covers(name, head.epoch)
        {
            objects.push((name, Time(fresh_until_ms.saturating_sub(jobs.config.unix_ms_at_zero))));
        }
    }
    if let Some(on_object) = &jobs.config.on_object {
        on_object(&objects);
    }
}
