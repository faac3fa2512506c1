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

use super::hashes::{MAX_PREFIXES, Shorter, hash_prefixes, hash_shorter};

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

/// The low byte of the first link of a record with so many hints.
const fn first_place(hints: usize) -> u64 {
    (hints * HINT_WORDS) as u64 | if hints == 3 { HAS_THREE_HINTS } else { 0 }
}

/// A segment to be noted.
#[derive(Clone, Copy)]
pub struct Entry {
    secret_hash: u64,
    public_hash: u64,
    state: u64,
}

impl Entry {
    #[inline(always)]
    pub fn new(secret_hash: u64, public_hash: u64, first_chunk: u64, fresh_until: Time) -> Self {
        Self { secret_hash, public_hash, state: state(fresh_until, first_chunk) }
    }
}

type HintWords = [AtomicU64; HINT_WORDS];

#[inline(always)]
fn write_hint([secret_hash, public_hash, state]: &HintWords, entry: Entry) {
    secret_hash.store(entry.secret_hash, Relaxed);
    public_hash.store(entry.public_hash, Relaxed);
    state.store(entry.state, Relaxed);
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

/// Multiplies a distance into both of its places.
const BOTH_CHAINS: u64 = 1 << Chain::All as u32 | 1 << Chain::Fresh as u32;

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

/// The head that a prefix has, or else the one that it would displace, as it was when it was read.
#[derive(Clone, Copy)]
struct Head<'a> {
    word: &'a AtomicU64,
    old: u64,
    /// The prefix's tag, in the place that it has in a head.
    tag: u64,
}

impl Head<'_> {
    #[inline(always)]
    fn has_chain(self) -> bool {
        self.old ^ self.tag <= POSITION_MASK
    }

    /// Puts a link at the start of the chain. False if another worker has changed the head since.
    #[inline(always)]
    fn try_push(self, link: &AtomicU64, position: u64, place: u64) -> bool {
        let distance = if self.has_chain() { distance_to(self.old, position) } else { 0 };
        link.store(Chain::All.field(distance) | Chain::Fresh.field(distance) | place, Relaxed);
        self.word.compare_exchange(self.old, self.tag | position & POSITION_MASK, Release, Relaxed).is_ok()
    }
}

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

    #[inline(always)]
    fn bucket(&self, hash: u64) -> &Bucket {
        &self.heads[((u128::from(hash) * self.heads.len() as u128) >> 64) as usize]
    }

    /// A new prefix displaces the one that has long had no new object, as seen from the position `now`.
    #[inline(always)]
    fn head(&self, hash: u64, now: u64) -> Head<'_> {
        let (Bucket(words), tag) = (self.bucket(hash), hash << POSITION_BITS);
        let seen = words.each_ref().map(|word| word.load(Acquire));
        // Each age has its head's index in its low bits, inverted so that the first of equals wins.
        let age = |at: usize| (now.wrapping_sub(seen[at]) << (64 - POSITION_BITS)) as i64 | (!at % 4) as i64;
        let oldest = || !age(0).max(age(1)).max(age(2)).max(age(3)) as usize % 4;
        let at = seen.iter().position(|old| old ^ tag <= POSITION_MASK).unwrap_or_else(oldest);
        Head { word: &words[at], old: seen[at], tag }
    }

    /// The position of the newest link of a head's prefix.
    #[inline(always)]
    fn newest(&self, head: Head<'_>) -> Option<u64> {
        let end = head.has_chain().then(|| self.end.0.load(Relaxed))?;
        Some(end.wrapping_sub(distance_to(head.old, end) as u64))
    }

    /// Starts to load the heads that noting a segment under `stem` will need.
    #[inline]
    pub fn prefetch(&self, stem: &[u8]) {
        let mut shorter = Shorter::new();
        h2c_mem::prefetch(self.bucket(hash_prefixes(stem, self.secret, &mut shorter)));
        for &hash in &shorter {
            h2c_mem::prefetch(self.bucket(hash));
        }
    }

    /// The hints lie just before the first link.
    #[inline(always)]
    pub fn prefetch_record(&self, Record(position): Record) {
        let at = position.checked_rem(self.ring.len() as u64).unwrap_or(0) as usize;
        h2c_mem::prefetch(self.ring.as_ptr().wrapping_add(at));
        h2c_mem::prefetch(self.ring.as_ptr().wrapping_add(at).cast::<HintWords>().wrapping_sub(3));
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
    #[inline(always)]
    pub fn add_object<const HINTS: usize>(&self, stem: &[u8], entry: Entry) -> Added {
        let mut shorter = Shorter::new();
        let hash = hash_prefixes(stem, self.secret, &mut shorter);
        let head = self.head(hash, self.end.0.load(Relaxed));
        if let Some(record) = self.newest(head).map(Record)
            && self.add_to::<HINTS>(record, entry)
        {
            return Added { record, is_new: false };
        }
        let (position, links) = self.append::<HINTS>(shorter.len(), entry);
        if !head.try_push(&links[0], position, first_place(HINTS)) {
            self.push(hash, &links[0], position, first_place(HINTS));
        }
        self.push_all(&shorter, &links[1..], position, first_place(HINTS));
        Added { record: Record(position), is_new: true }
    }

    /// Notes a name that has no chunk number under its shorter prefixes. The store itself finds it by the whole name.
    #[inline(always)]
    pub fn add_name(&self, name: &[u8], entry: Entry) {
        let mut shorter = Shorter::new();
        hash_shorter(name, self.secret, &mut shorter);
        let (position, links) = self.append::<1>(shorter.len(), entry);
        self.push_all(&shorter, &links[1..], position, first_place(1));
    }

    /// False if the record is only of a longer name, may have been unlinked, or is half way to being replaced.
    #[inline(always)]
    fn add_to<const HINTS: usize>(&self, record: Record, entry: Entry) -> bool {
        let Some((_, word, hints)) = self.link(record.0, self.ring.len() / 2) else { return false };
        let Ok(hints) = <&[HintWords; HINTS]>::try_from(hints) else { return false };
        let is_usable =
            word as u8 == first_place(HINTS) as u8 && self.is_linked(best_state(hints), entry.state);
        if is_usable {
            Self::update(hints, entry);
        }
        is_usable
    }

    /// Notes a fresher chunk of the segment that a record of three hints noted last. That hint has all but the time, so
    /// nothing is hashed. False if it is another segment's, or the record is not sure to be usable.
    #[inline(always)]
    pub fn renew(&self, record: Record, secret_hash: u64, fresh_until: Time) -> bool {
        let start = record.0.wrapping_sub(3 * HINT_WORDS as u64);
        if self.end.0.load(Relaxed).wrapping_sub(start) > self.ring.len() as u64 / 2 {
            return false;
        }
        let words = &self.ring[(start % self.ring.len() as u64) as usize..];
        let Some(words) = words.first_chunk::<{ 3 * HINT_WORDS }>() else { return false };
        let Some(hints @ [.., last]) = words.as_chunks().0.first_chunk::<3>() else { return false };
        let [noted, public_hash, old] = last.each_ref().map(|word| word.load(Relaxed));
        let entry = Entry::new(secret_hash, public_hash, old & NUMBER_MASK, fresh_until);
        let is_usable = noted == secret_hash && self.is_linked(old, entry.state);
        if is_usable {
            Self::update(hints, entry);
        }
        is_usable
    }

    /// Whether a record that has the state `held` is still on every chain that the state `new` must be found by.
    #[inline(always)]
    fn is_linked(&self, held: u64, new: u64) -> bool {
        let unlinked_below = self.unlinked_below.0.load(Relaxed);
        held > 0 && (held >= unlinked_below || new < unlinked_below)
    }

    #[inline(always)]
    fn update<const HINTS: usize>(hints: &[HintWords; HINTS], entry: Entry) {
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
                write_hint(hint, entry);
            }
        }
    }

    /// Takes a new record and writes its hints. Returns its links, and the position of the first. That one is always
    /// the stem's, so that no shorter prefix is taken for it.
    #[inline(always)]
    fn append<const HINTS: usize>(&self, shorter: usize, entry: Entry) -> (u64, &[AtomicU64]) {
        let len = HINTS * HINT_WORDS + 1 + shorter;
        let (start, record) = loop {
            let start = self.end.0.fetch_add(len as u64, Relaxed);
            if let Some(record) = self.ring[(start % self.ring.len() as u64) as usize..].get(..len) {
                break (start, record);
            }
        };
        let (hints, links) = record.split_at(HINTS * HINT_WORDS);
        for hint in hints.as_chunks().0 {
            write_hint(hint, entry);
        }
        (start + hints.len() as u64, links)
    }

    /// Puts each link on its prefix's chain. They follow the link that has this position and place.
    #[inline(always)]
    fn push_all(&self, hashes: &[u64], links: &[AtomicU64], mut position: u64, mut place: u64) {
        for (link, &hash) in links.iter().zip(hashes) {
            (position, place) = (position + 1, place + 1);
            if !self.try_push_near(hash, link, position, place) {
                self.push(hash, link, position, place);
            }
        }
    }

    /// The usual case of [`Self::push`], in which the prefix has a chain that starts a short way back. One subtraction
    /// then both finds its head and gives the distance.
    #[inline(always)]
    fn try_push_near(&self, hash: u64, link: &AtomicU64, position: u64, place: u64) -> bool {
        let new = hash << POSITION_BITS | position & POSITION_MASK;
        for word in &self.bucket(hash).0 {
            let old = word.load(Relaxed);
            let distance = new.wrapping_sub(old);
            if distance < 1 << (DISTANCE_BITS - 1) {
                link.store(distance * BOTH_CHAINS + place, Relaxed);
                return old ^ new <= POSITION_MASK
                    && word.compare_exchange(old, new, Release, Relaxed).is_ok();
            }
        }
        false
    }

    #[inline(never)]
    fn push(&self, hash: u64, link: &AtomicU64, position: u64, place: u64) {
        while !self.head(hash, position).try_push(link, position, place) {}
    }

    /// Where a prefix's chain starts.
    pub fn first(&self, prefix: &[u8]) -> Option<Place> {
        let head = self.head(hash_prefixes(prefix, self.secret, &mut Shorter::new()), 0);
        self.newest(head).map(|link| Place { link, hint: 0 })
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
