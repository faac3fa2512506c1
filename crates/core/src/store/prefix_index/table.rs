//! A ring with a record for each object, in which the newest replaces the oldest, and a chain through it for each prefix.
//!
//! ```text
//! head:    | tag of a prefix: 24 | position of its newest link: 40 |
//! record:  one or three hints, then a link for each prefix of the object's name
//! hint:    | secret hash: 64 |  | public hash: 64 |  | fresh until, plus one: 40 | first chunk number: 24 |
//! link:    | distance to the next: 28 | to the next that may be fresh: 28 | three hints: 1 | place in its record: 7 |
//! ```
//!
//! A position counts the words ever written, so it shows whether the ring has since come round. An object of numbered
//! chunks has hints to its first segment, its freshest, and the one noted last. A walk unlinks the records that it
//! finds useless, so each is passed once.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use h2c_mem::region::reserved;
use h2c_mem::time::Time;
use h2c_wire::segment::Segment;

use super::hashes::{MAX_PREFIXES, Shorter, hash_prefixes};

const HINT_WORDS: usize = 3;
const MAX_RECORD_WORDS: usize = 3 * HINT_WORDS + MAX_PREFIXES + 1;
const POSITION_BITS: u32 = 40;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
const NUMBER_BITS: u32 = 24;
const NUMBER_MASK: u64 = (1 << NUMBER_BITS) - 1;
const DISTANCE_BITS: u32 = 28;
const HAS_THREE_HINTS: u64 = 1 << 7;

/// A hint's last word. Fresher is greater, and zero means that the segment is gone.
#[inline(always)]
fn state(fresh_until: Time, number: u64) -> u64 {
    (fresh_until.0.min((u64::MAX >> NUMBER_BITS) - 1) + 1) << NUMBER_BITS | number.min(NUMBER_MASK)
}

/// A segment to be noted.
pub struct Entry<'a> {
    segment: Segment<'a>,
    secret_hash: u64,
    state: u64,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn new(segment: Segment<'a>, secret_hash: u64, first_chunk: u64, fresh_until: Time) -> Self {
        Self { segment, secret_hash, state: state(fresh_until, first_chunk) }
    }

    #[inline(always)]
    fn words(&self) -> [u64; HINT_WORDS] {
        [self.secret_hash, self.segment.public_hash(), self.state]
    }
}

type HintWords = [AtomicU64; HINT_WORDS];

#[inline(always)]
fn write_hint(hint: &HintWords, words: [u64; HINT_WORDS]) {
    for (place, word) in hint.iter().zip(words) {
        place.store(word, Relaxed);
    }
}

#[inline(always)]
fn best_state(hints: &[HintWords]) -> u64 {
    hints.iter().fold(0, |best, [.., state]| best.max(state.load(Relaxed)))
}

/// A segment that may hold Data under the prefix. Its two hashes need not belong together.
pub struct Hint<'a> {
    pub secret_hash: u64,
    pub public_hash: u64,
    state: u64,
    word: &'a AtomicU64,
}

impl Hint<'_> {
    pub fn forget(&self) {
        let _ = self.word.compare_exchange(self.state, 0, Relaxed, Relaxed);
    }

    pub fn set_fresh_until(&self, time: Time) {
        let _ =
            self.word.compare_exchange(self.state, state(time, self.state & NUMBER_MASK), Relaxed, Relaxed);
    }
}

/// The position of a record's first link. The default is one that has been replaced.
#[derive(Clone, Copy, Default)]
pub struct Record(u64);

pub struct Added {
    pub record: Record,
    pub is_new: bool,
}

/// One hint on a chain.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    link: u64,
    hint: u8,
}

/// Which of a link's distances to follow. The value is its place in the word.
#[derive(Clone, Copy)]
enum Chain {
    All = 36,
    Fresh = 8,
}

impl Chain {
    /// Negative where two workers linked their records in the other order than they took them. Zero ends the chain.
    fn distance(self, link: u64) -> i64 {
        (link << (64 - DISTANCE_BITS - self as u32)) as i64 >> (64 - DISTANCE_BITS)
    }

    /// A distance that does not fit ends the chain.
    #[inline(always)]
    fn field(self, distance: i64) -> u64 {
        let fits = (-1 << (DISTANCE_BITS - 1)..1 << (DISTANCE_BITS - 1)).contains(&distance);
        if fits { (distance as u64 & ((1 << DISTANCE_BITS) - 1)) << self as u32 } else { 0 }
    }
}

#[derive(Default)]
#[repr(align(32))]
struct Bucket([AtomicU64; 4]);

/// Keeps a word that changes often away from those that are only read.
#[repr(align(64))]
struct OwnLine(AtomicU64);

pub struct Table {
    heads: Vec<Bucket>,
    ring: Vec<AtomicU64>,
    secret: u64,
    /// The position of the next record.
    end: OwnLine,
    /// A record whose states are all lower may have been unlinked as stale.
    unlinked_below: OwnLine,
}

fn zeroed<T: Default>(len: usize, huge_pages: bool) -> Vec<T> {
    let mut items = reserved(len, huge_pages);
    items.resize_with(len, T::default);
    items
}

/// How far a head's link lies before `position`.
#[inline(always)]
fn distance_to(head: u64, position: u64) -> i64 {
    (position.wrapping_sub(head) << (64 - POSITION_BITS)) as i64 >> (64 - POSITION_BITS)
}

impl Table {
    pub fn new(bytes: usize, secret: u64, huge_pages: bool) -> Self {
        let words = (bytes / 3 * 2 / size_of::<u64>()).max(4 * MAX_RECORD_WORDS);
        Self {
            heads: zeroed((bytes / 3 / size_of::<Bucket>()).max(1), huge_pages),
            ring: zeroed(words, huge_pages),
            secret,
            // An unused head then points to what has been replaced.
            end: OwnLine((2 * words as u64).into()),
            unlinked_below: OwnLine(0.into()),
        }
    }

    /// A prefix's bucket, and its tag in the place that it has in a head.
    #[inline(always)]
    fn bucket(&self, hash: u64) -> (&Bucket, u64) {
        let bucket = (u128::from(hash) * self.heads.len() as u128) >> 64;
        (&self.heads[bucket as usize], hash << POSITION_BITS)
    }

    /// The position of the newest link of a prefix.
    #[inline(always)]
    fn head(&self, (bucket, tag): (&Bucket, u64)) -> Option<u64> {
        let head = bucket.0.iter().map(|head| head.load(Acquire)).find(|head| head ^ tag <= POSITION_MASK)?;
        let end = self.end.0.load(Relaxed);
        Some(end.wrapping_sub(distance_to(head, end) as u64))
    }

    /// A link and its record's hints, unless more than `max_age` words have been written since.
    #[inline(always)]
    fn link(&self, position: u64, max_age: usize) -> Option<(&AtomicU64, u64, &[HintWords])> {
        let at = (position % self.ring.len() as u64) as usize;
        let word = self.ring[at].load(Relaxed);
        let (offset, hints) = (word % HAS_THREE_HINTS, if word & HAS_THREE_HINTS == 0 { 1 } else { 3 });
        let age = self.end.0.load(Relaxed).wrapping_sub(position).saturating_add(offset);
        let record = &self.ring[at.checked_sub(offset as usize).filter(|_| age <= max_age as u64)?..at];
        Some((&self.ring[at], word, record.as_chunks().0.get(..hints)?))
    }

    /// Notes a segment under `stem` and its prefixes, in the object's record if it has one.
    #[inline(never)]
    pub fn add_object<const HINTS: usize>(&self, stem: &[u8], entry: &Entry<'_>) -> Added {
        let mut shorter = Shorter::new();
        let bucket = self.bucket(hash_prefixes(stem, self.secret, &mut shorter));
        match self.head(bucket).map(Record) {
            Some(record) if self.add_to::<HINTS>(record, entry) => Added { record, is_new: false },
            _ => Added { record: self.append::<HINTS>(&shorter, Some(bucket), entry), is_new: true },
        }
    }

    /// False if the record is only of a longer name, may have been unlinked, or is half way to being replaced.
    #[inline(always)]
    pub fn add_to<const HINTS: usize>(&self, record: Record, entry: &Entry<'_>) -> bool {
        let Some((_, word, hints)) = self.link(record.0, self.ring.len() / 2) else { return false };
        let Ok(hints) = <&[HintWords; HINTS]>::try_from(hints) else { return false };
        let (best, unlinked_below) = (best_state(hints), self.unlinked_below.0.load(Relaxed));
        let is_linked = best > 0 && (best >= unlinked_below || entry.state < unlinked_below);
        let is_usable = is_linked && word % HAS_THREE_HINTS == (HINTS * HINT_WORDS) as u64;
        if is_usable {
            Self::update(hints, entry);
        }
        is_usable
    }

    /// Notes a name that has no chunk number under its shorter prefixes. The store itself finds it by the whole name.
    #[inline(never)]
    pub fn add_name(&self, name: &[u8], entry: &Entry<'_>) {
        let mut shorter = Shorter::new();
        hash_prefixes(name, self.secret, &mut shorter);
        self.append::<1>(&shorter, None, entry);
    }

    #[inline(always)]
    fn update<const HINTS: usize>(hints: &[HintWords; HINTS], entry: &Entry<'_>) {
        let mut words = None;
        for (role, hint @ [secret_hash, _, state]) in hints.iter().enumerate() {
            let old = state.load(Relaxed);
            if secret_hash.load(Relaxed) == entry.secret_hash {
                if entry.state > old {
                    state.store(entry.state, Relaxed);
                }
                continue;
            }
            let replaces = match role {
                0 => old == 0 || entry.state & NUMBER_MASK < old & NUMBER_MASK,
                1 => entry.state > old,
                _ => true,
            };
            if replaces {
                write_hint(hint, *words.get_or_insert_with(|| entry.words()));
            }
        }
    }

    #[inline(always)]
    fn append<const HINTS: usize>(
        &self,
        shorter: &[u64],
        own: Option<(&Bucket, u64)>,
        entry: &Entry<'_>,
    ) -> Record {
        let first_link = HINTS * HINT_WORDS;
        // The first link is always the stem's, so that no shorter prefix is taken for it.
        let len = first_link + 1 + shorter.len();
        let (start, record) = loop {
            let start = self.end.0.fetch_add(len as u64, Relaxed);
            if let Some(record) = self.ring[(start % self.ring.len() as u64) as usize..].get(..len) {
                break (start, record);
            }
        };
        let (hints, links) = record.split_at(first_link);
        let words = entry.words();
        for hint in hints.as_chunks().0 {
            write_hint(hint, words);
        }
        let (mut offset, kind) = (first_link as u64, if HINTS == 3 { HAS_THREE_HINTS } else { 0 });
        if let Some(bucket) = own {
            Self::push(bucket, &links[0], start + offset, kind | offset);
        }
        for (link, &hash) in links[1..].iter().zip(shorter) {
            offset += 1;
            Self::push(self.bucket(hash), link, start + offset, kind | offset);
        }
        Record(start + first_link as u64)
    }

    /// Puts a link at the head of its prefix's chain. A new prefix displaces the one that has long had no new object.
    #[inline(always)]
    fn push((Bucket(heads), tag): (&Bucket, u64), link: &AtomicU64, position: u64, place: u64) {
        loop {
            let mut seen = heads.iter().map(|head| (head, head.load(Relaxed)));
            let (head, old, distances) = match seen.clone().find(|(_, old)| old ^ tag <= POSITION_MASK) {
                Some((head, old)) => {
                    let distance = distance_to(old, position);
                    (head, old, Chain::All.field(distance) | Chain::Fresh.field(distance))
                }
                None => {
                    let first = seen.next().expect("a bucket has heads");
                    let age = |old: u64| position.wrapping_sub(old) << (64 - POSITION_BITS);
                    let (head, old) =
                        seen.fold(first, |a, b| if age(b.1) as i64 > age(a.1) as i64 { b } else { a });
                    (head, old, 0)
                }
            };
            link.store(distances | place, Relaxed);
            if head.compare_exchange(old, tag | position & POSITION_MASK, Release, Relaxed).is_ok() {
                return;
            }
        }
    }

    /// Where a prefix's chain starts.
    pub fn first(&self, prefix: &[u8]) -> Option<Place> {
        self.head(self.bucket(hash_prefixes(prefix, self.secret, &mut Shorter::new())))
            .map(|link| Place { link, hint: 0 })
    }

    /// Shows `visit` each hint from `from` on, newest object first, until it breaks or `steps` records have been passed.
    /// With `fresh_at`, it leaves out those that are stale by then.
    pub fn walk<B>(
        &self,
        mut from: Place,
        fresh_at: Option<Time>,
        steps: &mut usize,
        mut visit: impl FnMut(Place, Hint<'_>) -> ControlFlow<B>,
    ) -> Option<B> {
        let (chain, least) =
            fresh_at.map_or((Chain::All, 1), |now| (Chain::Fresh, state(now.after_ms(1), 0)));
        let mut last_kept: Option<(&AtomicU64, u64, u64)> = None;
        while *steps > 0 {
            *steps -= 1;
            let (link, word, hints) = self.link(from.link, self.ring.len())?;
            for (at, [secret_hash, public_hash, word]) in hints.iter().enumerate().skip(from.hint.into()) {
                let [secret_hash, public_hash, state] =
                    [secret_hash, public_hash, word].map(|word| word.load(Relaxed));
                if state >= least
                    && let ControlFlow::Break(result) = visit(
                        Place { hint: at as u8, ..from },
                        Hint { secret_hash, public_hash, state, word },
                    )
                {
                    return Some(result);
                }
            }
            let next =
                (chain.distance(word) != 0).then(|| from.link.wrapping_sub(chain.distance(word) as u64));
            match &mut last_kept {
                Some((kept, kept_word, position)) if best_state(hints) < least => {
                    if self.unlinked_below.0.load(Relaxed) < least {
                        self.unlinked_below.0.fetch_max(least, Relaxed);
                    }
                    let distance = next.map_or(0, |next| position.wrapping_sub(next) as i64);
                    let shortened = *kept_word & !chain.field(-1) | chain.field(distance);
                    if kept.compare_exchange(*kept_word, shortened, Relaxed, Relaxed).is_ok() {
                        *kept_word = shortened;
                    }
                }
                _ => last_kept = Some((link, word, from.link)),
            }
            from = Place { link: next?, hint: 0 };
        }
        None
    }
}
