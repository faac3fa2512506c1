//! The regions of one drive's log, which all its workers share without a lock.
//!
//! A worker takes a whole region at a time, and it gets the next sequence number. Empty regions go first, and then the
//! oldest, so a tombstone outlives the record that it hides whichever workers wrote them. Regions numbered below the
//! *floor* are void, whether or not they have been overwritten yet.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use super::notes::{BatchHead, Stripes};

/// A worker is writing to it.
const OPEN: u8 = 1;
/// It has a summary.
const SEALED: u8 = 2;
/// Its first batch could not be read, so it may be newer than its footer says.
const DOUBTFUL: u8 = 4;
const MAX_UNSEALED_MARKS: usize = 512;
/// Sequence numbers in use span at most twice the regions at a start, and then grow by the empty ones.
const NUMBERS_PER_REGION: usize = 3;

/// How much of a log was durable when the store's state was saved. Recovery that finds less has met damage, and not
/// merely the end of the log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub floor: u64,
    /// Every region from the floor up to this number had its summary, unless it is listed.
    pub next_seq: u64,
    /// No later region hid an older record.
    pub newest_hiding: u64,
    /// The number of each region without a summary, ascending, and where its batches ended.
    pub unsealed: Vec<(u64, u32)>,
}

impl Marks {
    /// Says nothing of the regions beyond the first `count` unsealed ones.
    pub fn truncate(&mut self, count: usize) {
        if let Some(&(seq, _)) = self.unsealed.get(count) {
            self.next_seq = seq;
            self.unsealed.truncate(count);
        }
    }

    /// Whether a region without a summary, whose batches can be followed up to `end`, had more.
    pub fn had_more(&self, seq: u64, end: u32) -> bool {
        let listed = self.unsealed.binary_search_by_key(&seq, |entry| entry.0);
        seq < self.next_seq && listed.ok().is_none_or(|at| self.unsealed[at].1 > end)
    }
}

#[derive(Debug, Default)]
struct Shared {
    /// Zero if it holds nothing.
    seq: AtomicU64,
    generation: AtomicU32,
    end: AtomicU32,
    stripes: AtomicU16,
    flags: AtomicU8,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Region {
    pub position: u32,
    pub seq: u64,
    /// That of its first batch.
    pub generation: u32,
    pub stripes: Stripes,
    /// Where its completed batches end.
    pub end: u32,
    pub is_sealed: bool,
}

#[derive(Debug)]
pub struct Regions {
    pub id: u64,
    /// As of the start.
    pub saved: Marks,
    all: Box<[Shared]>,
    /// The position of each sequence number, modulo its length.
    positions: Box<[AtomicU32]>,
    empty: Box<[AtomicU32]>,
    empty_count: AtomicUsize,
    next_seq: AtomicU64,
    /// The next to be reclaimed. Never above the floor.
    oldest: AtomicU64,
    floor: AtomicU64,
    written_floor: AtomicU64,
    newest_hiding: AtomicU64,
    probing_workers: AtomicUsize,
    is_ordered: AtomicBool,
    reading_workers: AtomicUsize,
}

impl Regions {
    pub const BYTES_EACH: usize = size_of::<Shared>() + 4 * NUMBERS_PER_REGION + 4;

    /// `workers` will recover it. None do if it is blank.
    pub fn new(count: u32, id: u64, saved: Marks, workers: usize) -> Self {
        let numbers = |count: usize| (0..count).map(|_| AtomicU32::new(0)).collect();
        let floor = saved.floor.max(1);
        let regions = Self {
            id,
            all: (0..count).map(|_| Shared::default()).collect(),
            positions: numbers(count as usize * NUMBERS_PER_REGION),
            empty: numbers(count as usize),
            empty_count: 0.into(),
            next_seq: saved.next_seq.max(floor).into(),
            oldest: floor.into(),
            floor: floor.into(),
            written_floor: floor.into(),
            newest_hiding: saved.newest_hiding.into(),
            probing_workers: workers.into(),
            is_ordered: false.into(),
            reading_workers: workers.into(),
            saved,
        };
        if workers == 0 {
            regions.order(false, 0);
        }
        regions
    }

    pub fn count(&self) -> u32 {
        self.all.len() as u32
    }

    #[inline]
    pub fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    pub fn next_seq(&self) -> u64 {
        self.next_seq.load(SeqCst)
    }

    /// Voids the region numbered `seq`, and every older one.
    pub fn void_through(&self, seq: u64) {
        self.floor.fetch_max(seq + 1, SeqCst);
    }

    /// Whether a crash now would bring void regions back.
    pub fn is_floor_unwritten(&self) -> bool {
        self.written_floor.load(SeqCst) < self.floor()
    }

    pub fn note_hiding(&self, seq: u64) {
        if self.newest_hiding.load(SeqCst) < seq {
            self.newest_hiding.fetch_max(seq, SeqCst);
        }
    }

    /// Part of a region is gone for good. What it may have hidden must not come back.
    pub fn note_damage(&self, seq: u64) {
        if seq <= self.saved.newest_hiding {
            self.void_through(seq);
        }
    }

    fn entry(&self, seq: u64) -> &AtomicU32 {
        &self.positions[(seq % self.positions.len() as u64) as usize]
    }

    pub fn find(&self, seq: u64) -> Option<Region> {
        let position = self.entry(seq).load(SeqCst);
        let shared = &self.all[position as usize];
        let [first, last] = shared.stripes.load(SeqCst).to_le_bytes();
        let region = Region {
            position,
            seq,
            generation: shared.generation.load(SeqCst),
            stripes: Stripes { first, last },
            is_sealed: shared.flags.load(SeqCst) & SEALED != 0,
            end: shared.end.load(SeqCst),
        };
        (shared.seq.load(SeqCst) == seq).then_some(region)
    }

    fn describe(&self, position: u32, seq: u64, generation: u32, stripes: Stripes, flags: u8) {
        let shared = &self.all[position as usize];
        shared.seq.store(0, SeqCst);
        shared.generation.store(generation, SeqCst);
        shared.stripes.store(u16::from_le_bytes([stripes.first, stripes.last]), SeqCst);
        shared.end.store(0, SeqCst);
        shared.flags.store(flags, SeqCst);
        shared.seq.store(seq, SeqCst);
    }

    /// Takes in a region's first head, or else its footer. `is_doubtful` if the drive failed to read one of them.
    pub fn probed(&self, position: u32, head: Option<BatchHead>, is_doubtful: bool) {
        let head = head.unwrap_or_default();
        self.describe(
            position,
            head.seq,
            head.generation,
            head.stripes,
            if is_doubtful { DOUBTFUL } else { 0 },
        );
        self.next_seq.fetch_max(head.seq + 1, SeqCst);
        self.read_floor(head.floor);
    }

    /// Takes in a floor that is on the drive.
    pub fn read_floor(&self, floor: u64) {
        if self.written_floor.load(SeqCst) < floor {
            self.floor.fetch_max(floor, SeqCst);
            self.written_floor.fetch_max(floor, SeqCst);
        }
    }

    /// The last worker to call this puts the regions in order, and gets the number that are missing.
    pub fn worker_probed(&self, is_void: bool, most_open: u32) -> usize {
        if self.probing_workers.fetch_sub(1, SeqCst) == 1 { self.order(is_void, most_open) } else { 0 }
    }

    fn order(&self, is_void: bool, most_open: u32) -> usize {
        let span = 2 * u64::from(self.count());
        let mut next_seq = self.next_seq().max(self.floor());
        self.floor.fetch_max(next_seq.saturating_sub(span), SeqCst);
        // An unreadable region that was due to be reclaimed may be the newest, and may be readable another day.
        let may_be_newest = |shared: &Shared| {
            shared.flags.load(SeqCst) & DOUBTFUL != 0
                && shared.seq.load(SeqCst) < self.floor() + u64::from(most_open)
        };
        if is_void || self.all.iter().any(may_be_newest) {
            next_seq += span;
            self.floor.store(next_seq, SeqCst);
        }
        let (floor, mut empty_count) = (self.floor(), 0);
        for (position, shared) in self.all.iter().enumerate().rev() {
            match shared.seq.load(SeqCst) {
                seq if seq >= floor => self.entry(seq).store(position as u32, SeqCst),
                _ => {
                    self.empty[empty_count].store(position as u32, SeqCst);
                    empty_count += 1;
                }
            }
        }
        let is_missing = |&seq: &u64| self.find(seq).is_none() && self.saved.had_more(seq, 0);
        let missing = (floor..next_seq).filter(is_missing).inspect(|&seq| self.note_damage(seq)).count();
        self.empty_count.store(empty_count, SeqCst);
        self.oldest.store(floor, SeqCst);
        self.next_seq.store(next_seq, SeqCst);
        self.is_ordered.store(true, SeqCst);
        missing
    }

    pub fn is_ordered(&self) -> bool {
        self.is_ordered.load(SeqCst)
    }

    /// Says how far a region goes, as recovery found it.
    pub fn recovered(&self, position: u32, end: u32, is_sealed: bool) {
        let shared = &self.all[position as usize];
        shared.end.fetch_max(end, SeqCst);
        shared.flags.fetch_or(if is_sealed { SEALED } else { 0 }, SeqCst);
    }

    pub fn worker_has_read(&self) {
        self.reading_workers.fetch_sub(1, SeqCst);
    }

    /// Whether every worker has read its notes. Until then the floor may rise, and nothing is read or written.
    pub fn is_read(&self) -> bool {
        self.reading_workers.load(SeqCst) == 0
    }

    pub fn has_empty(&self) -> bool {
        self.empty_count.load(SeqCst) > 0
    }

    pub fn empty_count(&self) -> u64 {
        self.empty_count.load(SeqCst) as u64
    }

    /// How many regions can be opened before the one numbered `seq` is reclaimed.
    pub fn until_reclaimed(&self, seq: u64) -> u64 {
        self.empty_count() + seq.saturating_sub(self.oldest.load(SeqCst))
    }

    /// Opens a region. `None` while the oldest is still open.
    pub fn take(&self, stripes: Stripes, generation: u32) -> Option<Region> {
        let position = match self.empty_count.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)) {
            Ok(count) => self.empty[count - 1].load(SeqCst),
            Err(_) => self.reclaim()?,
        };
        let seq = self.next_seq.fetch_add(1, SeqCst);
        self.describe(position, seq, generation, stripes, OPEN);
        self.entry(seq).store(position, SeqCst);
        Some(Region { position, seq, generation, stripes, end: 0, is_sealed: false })
    }

    fn reclaim(&self) -> Option<u32> {
        loop {
            let seq = self.oldest.load(SeqCst);
            let position = self.find(seq).map(|region| region.position);
            let is_open = position.is_some_and(|at| self.all[at as usize].flags.load(SeqCst) & OPEN != 0);
            if is_open || seq >= self.next_seq() {
                return None;
            }
            if self.oldest.compare_exchange(seq, seq + 1, SeqCst, SeqCst).is_ok() {
                self.void_through(seq);
                if position.is_some() {
                    return position;
                }
            }
        }
    }

    /// Whether an open region will soon hold up the other workers.
    pub fn is_due_to_close(&self, seq: u64) -> bool {
        seq <= self.oldest.load(SeqCst) + u64::from(self.count() / 4)
            && !self.has_empty()
            && seq + 1 < self.next_seq()
    }

    /// Opens a region that an earlier run left unfinished.
    pub fn reopen(&self, position: u32) {
        self.all[position as usize].flags.store(OPEN, SeqCst);
    }

    pub fn written(&self, position: u32, head: &BatchHead) {
        self.all[position as usize].end.store(head.at + head.bytes, SeqCst);
        self.written_floor.fetch_max(head.floor, SeqCst);
    }

    pub fn close(&self, position: u32, is_sealed: bool) {
        self.all[position as usize].flags.store(if is_sealed { SEALED } else { 0 }, SeqCst);
    }

    /// What a sync that follows will make durable.
    pub fn marks(&self) -> Marks {
        if !self.is_read() {
            return self.saved.clone();
        }
        let (next_seq, floor) = (self.next_seq(), self.floor());
        let unsealed = (floor..next_seq).filter_map(|seq| match self.find(seq) {
            Some(region) => (!region.is_sealed).then_some((seq, region.end)),
            None => Some((seq, 0)),
        });
        let unsealed = unsealed.take(MAX_UNSEALED_MARKS + 1).collect();
        let mut marks = Marks { floor, next_seq, unsealed, newest_hiding: self.newest_hiding.load(SeqCst) };
        marks.truncate(MAX_UNSEALED_MARKS);
        marks
    }
}
