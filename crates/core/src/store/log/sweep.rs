//! Removes from one drive's log what has been erased. It reads only notes, and writes a tombstone for each match.

use h2c_wire::name::is_under;
use h2c_wire::segment::Segment;

use super::LogTier;
use super::index::State;
use super::notes::Key;
use super::walk::Event;
use super::writer::Barrier;
use crate::store::drive::Erasures;

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Idle,
    /// Records from before the erase are still on their way to the drive.
    Draining,
    Reading,
    /// The tombstones are on their way.
    Flushing,
}

#[derive(Default)]
pub struct Sweep {
    stage: Stage,
    /// The one being swept for, or else the last.
    epoch: u64,
    barrier: Option<Barrier>,
}

impl Sweep {
    pub fn is_running(&self) -> bool {
        !matches!(self.stage, Stage::Idle)
    }
}

/// Whether a record of `object` may hold a chunk that has been erased since `epoch`.
pub fn is_erased(erasures: &Erasures, object: &[u8], key: Key, epoch: u64, segment_chunks: u32) -> bool {
    // A prefix that is longer than the object's name can only be that of one chunk.
    let is_own_chunk = |prefix| {
        is_under(prefix, object) && Key::of(Segment::of(prefix, segment_chunks).public_hash()) == key
    };
    erasures
        .prefixes
        .iter()
        .any(|(prefix, since)| epoch < *since && (is_under(object, prefix) || is_own_chunk(prefix)))
}

impl LogTier {
    /// One step. True if it did anything.
    pub(super) fn sweep(&mut self, drive: usize) -> bool {
        let (log, lane) = (&mut self.logs[drive], &self.jobs.lanes[drive]);
        let sweep = &mut log.sweep;
        sweep.stage = match sweep.stage {
            Stage::Idle if sweep.epoch < lane.write_epoch => {
                sweep.epoch = lane.write_epoch;
                if lane.erasures.prefixes.is_empty() { Stage::Flushing } else { Stage::Draining }
            }
            Stage::Draining if log.writer.flush(&self.index, &mut sweep.barrier) => {
                log.walk.start();
                Stage::Reading
            }
            Stage::Reading if log.walk.is_done() => Stage::Flushing,
            Stage::Reading => return self.read_for_sweep(drive),
            Stage::Flushing if log.writer.flush(&self.index, &mut sweep.barrier) => {
                lane.drive.worker_swept(self.jobs.config.worker, sweep.epoch);
                Stage::Idle
            }
            Stage::Idle | Stage::Draining | Stage::Flushing => return false,
        };
        true
    }

    fn read_for_sweep(&mut self, drive: usize) -> bool {
        let (log, index) = (&mut self.logs[drive], &mut self.index);
        log.walk.step(&mut self.jobs, |jobs, event| match event {
            Event::Piece { piece, .. } => {
                let (lane, head) = (&jobs.lanes[drive], piece.head);
                for note in piece.notes() {
                    if let Some(record) = note.record
                        && is_erased(
                            &lane.erasures,
                            record.object,
                            note.key,
                            head.epoch,
                            lane.drive.layout.segment_chunks,
                        )
                        && let Some(id) = index.find_on(drive, note.key)
                        && (index.extent(id).seq, index.at(id)) == (head.seq, record.at)
                    {
                        index.set_state(id, State::Outdated);
                    }
                }
            }
            // The records that the walk could not reach may be erased ones.
            Event::End(ending) if ending.chain.end < ending.region.end => {
                jobs.counters.bump(crate::counters::Counter::SsdDamagedRegions);
                log.regions.void_through(ending.region.seq);
            }
            Event::End(_) => {}
        })
    }
}
