//! Goes through a worker's oldest records a little ahead of their reclaim, and reads those that the policy keeps. The
//! store then writes them again. If the drive has no time for that, they are reclaimed like the rest.

use super::LogTier;
use super::index::{EntryId, State};
use super::notes::Key;

const STEP_ENTRIES: usize = 64;

#[derive(Default)]
pub struct Keep {
    /// The last entry that was looked at, and the sequence number of its region.
    last: Option<(EntryId, u64)>,
    /// The region of the entry after it, if that was not due yet.
    next_seq: u64,
    /// Until this run writes, nothing will be reclaimed.
    pub has_written: bool,
    /// In flight.
    pub reads: usize,
}

/// A region's records are looked at when fewer than this many other regions will be opened before it is reclaimed.
pub fn regions_ahead(regions: u32, workers: u32) -> u32 {
    // Every worker's open region may be about to fill.
    (regions / 32).clamp(2 * workers - 1, 12 + 4 * workers).min(regions.div_ceil(4))
}

impl LogTier {
    /// One step. True if it did anything.
    #[inline]
    pub(super) fn keep_wanted(&mut self, drive: usize, keeps: &mut dyn FnMut(Key) -> bool) -> bool {
        self.logs[drive].keep.has_written
            && self.is_due(drive, self.logs[drive].keep.next_seq)
            && (0..STEP_ENTRIES).take_while(|_| self.keep_next(drive, keeps)).count() > 0
    }

    #[inline]
    fn is_due(&self, drive: usize, seq: u64) -> bool {
        let regions = &self.logs[drive].regions;
        regions.until_reclaimed(seq)
            < regions_ahead(regions.count(), self.jobs.config.sharding.workers).into()
    }

    fn keep_next(&mut self, drive: usize, keeps: &mut dyn FnMut(Key) -> bool) -> bool {
        let (log, lane) = (&self.logs[drive], &self.jobs.lanes[drive]);
        // Interests' reads and new segments come first.
        let has_time = log.keep.reads < self.jobs.config.queue_depth.div_ceil(2)
            && lane.idle_reads.len() > self.jobs.config.queue_depth
            && !log.writer.is_backed_up();
        // The entries of a void region may have been forgotten, and their places given to others.
        let last = log.keep.last.filter(|&(_, seq)| seq >= log.regions.floor()).map(|(id, _)| id);
        let Some(id) = self.index.next(drive, last).filter(|_| has_time && self.is_in_use(drive)) else {
            return false;
        };
        let (seq, key) = (self.index.extent(id).seq, self.index.key(id));
        if self.is_void(id) || !self.is_due(drive, seq) {
            self.logs[drive].keep.next_seq = seq;
            return false;
        }
        let is_wanted = matches!(self.index.state(id), State::Stored | State::Reading)
            && self.find(key).is_ok()
            && lane.has_credit_to_spare()
            && keeps(key);
        if let Some(ticket) = is_wanted.then(|| self.read(id, key)).flatten()
            && !std::mem::replace(&mut self.jobs.tickets[ticket as usize].is_kept, true)
        {
            self.logs[drive].keep.reads += 1;
        }
        self.logs[drive].keep.last = Some((id, seq));
        true
    }
}
