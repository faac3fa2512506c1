//! A worker's index of its records in the drives' logs, in about 15 bytes for each.
//!
//! Each drive has a queue of entries in the order of its log, so a region is forgotten without reading it, and a
//! record ends where the next begins. The queue is made of pages. A *marker* at the start of each page, and wherever the
//! region or generation changes, says where the entries after it lie. Entries are also chained by key, from a table that
//! grows one bucket at a time. A key is only part of a hash, so every read must check the name.

use arrayvec::ArrayVec;
use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::region::reserved;

use super::notes::{Key, RECORD_ALIGN};

const PAGE_ENTRIES: u32 = 64;
const ENTRIES_PER_BUCKET: usize = 4;
/// The most keys that [`Index::prepare`] takes.
pub const PREPARED_KEYS: usize = 128;
const MAX_PAGES: usize = (NIL / PAGE_ENTRIES) as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Hidden by a later record or a tombstone.
    Gone,
    /// Needs a tombstone.
    Outdated,
    Marker,
    // An entry in one of these is in the table.
    Buffered,
    Stored,
    Reading,
}

impl State {
    fn is_findable(self) -> bool {
        self as u8 >= Self::Buffered as u8
    }
}

/// A key, an offset of 20 bits and a state, with the next entry of the chain. A marker has a sequence number and a
/// generation in their places.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Entry {
    word: u64,
    next: u32,
}

impl Entry {
    const VALUE: u64 = (1 << 60) - 1;

    fn state(self) -> State {
        use State::*;
        [Gone, Outdated, Marker, Buffered, Stored, Reading, Gone, Gone][(self.word >> 60) as usize & 7]
    }

    fn key(self) -> Key {
        Key(self.word & ((1 << Key::BITS) - 1))
    }

    fn at(self) -> u32 {
        ((self.word & Self::VALUE) >> Key::BITS) as u32 * RECORD_ALIGN
    }

    fn extent(self) -> Extent {
        Extent { seq: self.word & Self::VALUE, generation: self.next }
    }
}

/// The part of a region that one run wrote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub seq: u64,
    pub generation: u32,
}

#[derive(Clone, Copy, Default)]
struct Page {
    /// In its drive's list of pages that have outdated entries.
    links: Links,
    next: u32,
    drive: u16,
    is_listed: bool,
}

impl Linked for Page {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

#[derive(Clone, Copy)]
struct Bucket {
    first: u32,
    /// A bit for each key in the chain, so that most misses touch no entry.
    filter: u32,
}

const EMPTY: Bucket = Bucket { first: NIL, filter: 0 };

#[derive(Clone, Copy, Default)]
struct Queue {
    /// The oldest entry and the newest.
    ends: Option<(u32, u32)>,
    newest_extent: Extent,
    /// The sequence number at the oldest entry.
    oldest_seq: u64,
    outdated: List,
    findable: usize,
    pages: usize,
}

pub struct Index {
    entries: Vec<Entry>,
    pages: Vec<Page>,
    max_pages: usize,
    free_page: u32,
    pages_in_use: usize,
    buckets: Vec<Bucket>,
    /// One less than the smallest power of two that covers the buckets.
    mask: usize,
    len: usize,
    queues: Vec<Queue>,
    secret: u64,
}

impl Index {
    pub const BYTES_PER_SEGMENT: u64 = 15;

    pub fn new(max_entries: usize, drives: usize, secret: u64) -> Self {
        let max_pages = (max_entries / (PAGE_ENTRIES as usize - 1) + 4 * drives).min(MAX_PAGES);
        let entries = max_pages * PAGE_ENTRIES as usize;
        let mut buckets = reserved(entries / ENTRIES_PER_BUCKET + 2, false);
        buckets.push(EMPTY);
        Self {
            entries: reserved(entries, false),
            pages: reserved(max_pages, false),
            max_pages,
            free_page: NIL,
            pages_in_use: 0,
            buckets,
            mask: 0,
            len: 0,
            queues: vec![Queue::default(); drives],
            secret,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// One more than the highest id so far.
    pub fn id_limit(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn len_on(&self, drive: usize) -> usize {
        self.queues[drive].findable
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.pages[..]) + size_of_val(&self.buckets[..])
    }

    /// Whether so many more entries are sure to fit, even with a marker for each.
    pub fn has_room_for(&self, entries: usize) -> bool {
        self.pages_in_use + entries.div_ceil(PAGE_ENTRIES as usize / 2 - 1) <= self.max_pages
    }

    pub fn pages_on(&self, drive: usize) -> usize {
        self.queues[drive].pages
    }

    /// A key's bucket and filter bit. Peers can choose public hashes, so both depend on a secret.
    #[inline]
    fn locate(&self, key: Key) -> (usize, u32) {
        let product = u128::from(key.0 ^ self.secret) * 0x9e37_79b9_7f4a_7c15;
        let hash = ((product >> 64) as u64 ^ product as u64).wrapping_mul(self.secret | 1).rotate_left(32);
        let bucket = hash as usize & self.mask;
        (if bucket < self.buckets.len() { bucket } else { bucket & (self.mask >> 1) }, 1 << (hash >> 59))
    }

    /// Grows the table for keys that are about to be looked up and added, and loads what that will touch. One key at a
    /// time, each entry of each chain would be a wait for memory.
    pub fn prepare(&mut self, keys: &ArrayVec<Key, PREPARED_KEYS>) {
        let wanted = (self.len + keys.len()).div_ceil(ENTRIES_PER_BUCKET).min(self.buckets.capacity());
        let to_split = (self.buckets.len()..wanted).map(|new| new - (1 << new.ilog2()));
        self.load_chains(to_split.filter_map(|bucket| self.buckets.get(bucket)).map(|bucket| bucket.first));
        while self.buckets.len() < wanted {
            self.split();
        }
        for &key in keys {
            h2c_mem::prefetch(&raw const self.buckets[self.locate(key).0]);
        }
        self.load_chains(keys.iter().map(|&key| self.first_candidate(key)));
    }

    /// Follows the chains side by side, so that their waits for memory overlap.
    fn load_chains(&self, firsts: impl Iterator<Item = u32>) {
        let is_entry =
            |id: u32| self.entries.get(id as usize).inspect(|&entry| h2c_mem::prefetch(entry)).is_some();
        let mut ids: ArrayVec<u32, PREPARED_KEYS> =
            firsts.filter(|&id| is_entry(id)).take(PREPARED_KEYS).collect();
        while !ids.is_empty() {
            ids.retain(|id| {
                *id = self.entries[*id as usize].next;
                is_entry(*id)
            });
        }
    }

    /// The start of the key's chain, unless the filter rules the key out.
    #[inline]
    fn first_candidate(&self, key: Key) -> u32 {
        let (bucket, bit) = self.locate(key);
        let bucket = self.buckets[bucket];
        if bucket.filter & bit == 0 { NIL } else { bucket.first }
    }

    /// A key has at most one entry for each drive.
    #[inline]
    pub fn find(&self, key: Key) -> impl Iterator<Item = EntryId> {
        let mut next = self.first_candidate(key);
        std::iter::from_fn(move || {
            while let Some(&entry) = self.entries.get(next as usize) {
                let id = std::mem::replace(&mut next, entry.next);
                if entry.key() == key {
                    return Some(EntryId(id));
                }
            }
            None
        })
    }

    pub fn find_on(&self, drive: usize, key: Key) -> Option<EntryId> {
        self.find(key).find(|&id| self.drive(id) == drive)
    }

    pub fn drive(&self, id: EntryId) -> usize {
        self.pages[(id.0 / PAGE_ENTRIES) as usize].drive.into()
    }

    pub fn state(&self, id: EntryId) -> State {
        self.entries[id.0 as usize].state()
    }

    pub fn key(&self, id: EntryId) -> Key {
        self.entries[id.0 as usize].key()
    }

    /// The record's offset in its region.
    pub fn at(&self, id: EntryId) -> u32 {
        self.entries[id.0 as usize].at()
    }

    pub fn extent(&self, id: EntryId) -> Extent {
        let mut earlier = self.entries[..=id.0 as usize].iter().rev();
        earlier.find(|entry| entry.state() == State::Marker).expect("a page starts with one").extent()
    }

    fn after(&self, id: u32) -> Option<u32> {
        let page = self.pages[(id / PAGE_ENTRIES) as usize];
        let (_, newest) = self.queues[usize::from(page.drive)].ends?;
        (id != newest)
            .then(|| if (id + 1).is_multiple_of(PAGE_ENTRIES) { page.next * PAGE_ENTRIES } else { id + 1 })
    }

    /// The drive's entry after `last`, or its oldest. It may be a marker.
    pub fn next(&self, drive: usize, last: Option<EntryId>) -> Option<EntryId> {
        last.map_or(self.queues[drive].ends.map(|(oldest, _)| oldest), |last| self.after(last.0)).map(EntryId)
    }

    /// Whether about three quarters of the drive's entries are of records that were erased or replaced.
    pub fn is_mostly_gone(&self, drive: usize) -> bool {
        let queue = &self.queues[drive];
        // The first page and the last are only partly in use, and up to half of a page can be markers.
        queue.findable * 4 < queue.pages.saturating_sub(2) * PAGE_ENTRIES as usize
    }

    /// Where the next of this worker's records starts, if the region `seq` has one.
    pub fn next_at(&self, id: EntryId, seq: u64) -> Option<u32> {
        let later =
            std::iter::successors(self.after(id.0), |&id| self.after(id)).map(|id| self.entries[id as usize]);
        let mut in_region =
            later.take_while(|entry| entry.state() != State::Marker || entry.extent().seq == seq);
        in_region.find(|entry| entry.state() != State::Marker).map(Entry::at)
    }

    /// Adds the newest entry of a drive. There must be room.
    pub fn push(&mut self, drive: usize, extent: Extent, key: Key, at: u32, state: State) -> EntryId {
        let marker = Entry { word: extent.seq | (State::Marker as u64) << 60, next: extent.generation };
        let queue = self.queues[drive];
        let mut id = queue.ends.map_or(0, |(_, newest)| newest + 1);
        if !id.is_multiple_of(PAGE_ENTRIES) && queue.newest_extent != extent {
            self.entries[id as usize] = marker;
            id += 1;
        }
        if id.is_multiple_of(PAGE_ENTRIES) {
            let page = self.take_page(drive);
            if let Some((_, newest)) = queue.ends {
                self.pages[(newest / PAGE_ENTRIES) as usize].next = page;
            }
            id = page * PAGE_ENTRIES + 1;
            self.entries[id as usize - 1] = marker;
        }
        let (oldest, oldest_seq) =
            queue.ends.map_or((id, extent.seq), |(oldest, _)| (oldest, queue.oldest_seq));
        self.queues[drive] =
            Queue { ends: Some((oldest, id)), newest_extent: extent, oldest_seq, ..self.queues[drive] };
        self.entries[id as usize] =
            Entry { word: key.0 | u64::from(at / RECORD_ALIGN) << Key::BITS, next: NIL };
        self.set_state(EntryId(id), state);
        EntryId(id)
    }

    fn take_page(&mut self, drive: usize) -> u32 {
        assert!(self.pages_in_use < self.max_pages, "the caller makes room");
        if self.free_page == NIL {
            self.free_page = self.pages.len() as u32;
            self.pages.push(Page { next: NIL, ..Page::default() });
            self.entries.resize(self.pages.len() * PAGE_ENTRIES as usize, Entry::default());
        }
        let (page, fresh) = (self.free_page, Page { drive: drive as u16, ..Page::default() });
        self.free_page = std::mem::replace(&mut self.pages[page as usize], fresh).next;
        self.pages_in_use += 1;
        self.queues[drive].pages += 1;
        page
    }

    /// Moves a record further into its region.
    pub fn shift(&mut self, id: EntryId, bytes: u32) {
        self.entries[id.0 as usize].word += u64::from(bytes / RECORD_ALIGN) << Key::BITS;
    }

    pub fn set_state(&mut self, id: EntryId, state: State) {
        let (entry, page, drive) = (self.entries[id.0 as usize], id.0 / PAGE_ENTRIES, self.drive(id));
        self.entries[id.0 as usize].word = entry.word & Entry::VALUE | (state as u64) << 60;
        match (entry.state().is_findable(), state.is_findable()) {
            (false, true) => {
                self.link(id.0);
                (self.len, self.queues[drive].findable) = (self.len + 1, self.queues[drive].findable + 1);
                if self.len > self.buckets.len() * ENTRIES_PER_BUCKET {
                    self.split();
                    self.prefetch_next_splits();
                }
            }
            (true, false) => {
                self.relink(self.locate(entry.key()).0);
                (self.len, self.queues[drive].findable) = (self.len - 1, self.queues[drive].findable - 1);
            }
            _ => {}
        }
        if state == State::Outdated && !std::mem::replace(&mut self.pages[page as usize].is_listed, true) {
            self.queues[drive].outdated.push_head(&mut self.pages, page);
        }
    }

    fn link(&mut self, id: u32) {
        let (bucket, bit) = self.locate(self.entries[id as usize].key());
        let bucket = &mut self.buckets[bucket];
        self.entries[id as usize].next = std::mem::replace(&mut bucket.first, id);
        bucket.filter |= bit;
    }

    /// Empties a bucket, and puts back the entries that are still findable, each where it now belongs.
    fn relink(&mut self, bucket: usize) {
        let mut id = std::mem::replace(&mut self.buckets[bucket], EMPTY).first;
        while let Some(&entry) = self.entries.get(id as usize) {
            if entry.state().is_findable() {
                self.link(id);
            }
            id = entry.next;
        }
    }

    fn split(&mut self) {
        let new = self.buckets.len();
        self.buckets.push(EMPTY);
        self.mask = self.buckets.len().next_power_of_two() - 1;
        self.relink(new & (self.mask >> 1));
    }

    /// The buckets split in order, so the chains of the next few can be on their way.
    fn prefetch_next_splits(&self) {
        let new = self.buckets.len() - 1;
        for (ahead, depth) in [(8, 0), (6, 1), (4, 2), (2, 3)] {
            let mut id = self.buckets[(new + ahead) & (self.mask >> 1)].first;
            for _ in 0..depth {
                id = self.entries.get(id as usize).map_or(NIL, |entry| entry.next);
            }
            h2c_mem::prefetch(self.entries.as_ptr().wrapping_add(id as usize));
        }
    }

    #[inline]
    pub fn has_outdated(&self, drive: usize) -> bool {
        self.queues[drive].outdated.tail().is_some()
    }

    /// An entry that needs a tombstone.
    pub fn next_outdated(&mut self, drive: usize) -> Option<EntryId> {
        while let Some(page) = self.queues[drive].outdated.tail() {
            let mut ids = (page * PAGE_ENTRIES..(page + 1) * PAGE_ENTRIES).map(EntryId);
            if let Some(id) = ids.find(|&id| self.state(id) == State::Outdated) {
                return Some(id);
            }
            self.unlist(drive, page);
        }
        None
    }

    fn unlist(&mut self, drive: usize, page: u32) {
        if std::mem::take(&mut self.pages[page as usize].is_listed) {
            self.queues[drive].outdated.remove(&mut self.pages, page);
        }
    }

    /// Whether `id` is an entry of `drive` for `key`, and not one that has been forgotten.
    pub fn still_has(&self, drive: usize, id: EntryId, key: Key) -> bool {
        self.drive(id) == drive && self.state(id) != State::Marker && self.key(id) == key && self.at(id) > 0
    }

    /// The sequence number of the drive's oldest entry.
    #[inline]
    pub fn oldest_seq(&self, drive: usize) -> Option<u64> {
        self.queues[drive].ends.map(|_| self.queues[drive].oldest_seq)
    }

    /// Forgets the drive's oldest entry. True if it was findable.
    pub fn pop(&mut self, drive: usize) -> bool {
        let Some((oldest, newest)) = self.queues[drive].ends else { return false };
        let (state, next) = (self.state(EntryId(oldest)), self.after(oldest));
        if state != State::Marker {
            self.set_state(EntryId(oldest), State::Gone);
            self.entries[oldest as usize] = Entry::default();
        }
        let queue = &mut self.queues[drive];
        queue.ends = next.map(|next| (next, newest));
        if let Some(entry) =
            next.map(|next| self.entries[next as usize]).filter(|entry| entry.state() == State::Marker)
        {
            queue.oldest_seq = entry.extent().seq;
        }
        let page = oldest / PAGE_ENTRIES;
        if next.is_none_or(|next| next / PAGE_ENTRIES != page) {
            self.unlist(drive, page);
            self.pages[page as usize].next = std::mem::replace(&mut self.free_page, page);
            self.pages_in_use -= 1;
            self.queues[drive].pages -= 1;
        }
        state.is_findable()
    }
}
