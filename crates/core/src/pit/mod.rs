//! One worker's pending Interests, with a timer wheel for their expiry and their strategies' timers.
//!
//! Each downstream's Interest is kept in the PIT's own pool, so a flood cannot displace the cache.

mod downstreams;
mod room;
mod upstreams;

use std::io;

use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::pool::{Buf, CLASS_SLACK_BYTES, Pool};
use h2c_mem::region::Commit;
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;

pub use self::downstreams::Downstream;
use self::downstreams::Downstreams;
pub use self::room::{Claim, PitLimits};
use self::room::{EXTRA_UPSTREAMS, MANAGEMENT_UNITS, UNIT_BYTES};
pub use self::upstreams::Upstream;
use self::upstreams::{Sent, Upstreams};
use crate::counters::Counter;
use crate::faces::{FaceId, FaceTable, Flags};

/// The most memory that a unit can take: its Interest, its records with their places in free lists, and tables.
pub const PIT_BYTES_PER_UNIT: usize = UNIT_BYTES
    + (size_of::<Entry>() + 4)
    + (size_of::<downstreams::Record>() + 4)
    + EXTRA_UPSTREAMS * (size_of::<upstreams::Record>() + 4)
    + 3 * 14;
/// Room for Interests that wait for an SSD read or are on their way out.
const PASSING_BYTES: usize = 8 << 20;
/// Entries that ask for one name with different digests: from one host, and in all. More would slow its lookups.
const MAX_DIGESTS: (usize, usize) = (16, 256);
/// An entry with more downstreams than this is not searched for an earlier expiry when one of them shortens its own.
const MAX_EXPIRIES_COMPARED: usize = 8;
/// One for each millisecond.
const WHEEL_SLOTS: u64 = 32768;
const NEVER: Time = Time(u64::MAX);
/// Which of an entry's two lists.
const WATCHED: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u32);

pub enum Due {
    Timer(EntryId),
    /// The caller removes it.
    Expiry(EntryId),
}

/// Between packets, an entry in use has at least one downstream, whose Interest gives its name.
pub struct Entry {
    pub hash: u64,
    links: Links,
    watch_links: Links,
    is_watched: bool,
    expiry: Time,
    timer: Time,
    downstreams: List,
    upstreams: Sent,
    /// The length of the name, if Data that is known by another can answer.
    pub prefix_len: Option<u16>,
    pub must_be_fresh: bool,
    /// The id of the strategy to which the timer and the rest of the fields belong, or zero.
    pub strategy: u32,
    pub wants_outcome: bool,
    pub note: u64,
    pub suppression_ms: u16,
    /// Whether its Data is cached here.
    pub is_cached: bool,
}

impl Default for Entry {
    #[inline(always)]
    fn default() -> Self {
        Self {
            hash: 0,
            links: Links::default(),
            watch_links: Links::default(),
            is_watched: false,
            expiry: Time(0),
            timer: NEVER,
            downstreams: List::default(),
            upstreams: Sent::NONE,
            prefix_len: None,
            must_be_fresh: false,
            strategy: 0,
            wants_outcome: false,
            note: 0,
            suppression_ms: 0,
            is_cached: true,
        }
    }
}

impl Entry {
    #[inline(always)]
    fn due(&self) -> Time {
        // A slot is looked at once its millisecond is over, which for a timer would be late.
        self.expiry.min(Time(self.timer.0 - 1))
    }
}

impl Linked for Entry {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

impl Linked<WATCHED> for Entry {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.watch_links
    }
}

/// A place among an entry's downstreams, which stays good while they are taken one by one.
pub struct Cursor(u32);

pub struct Pit {
    table: Table,
    entries: Slab<Entry>,
    downstreams: Downstreams,
    upstreams: Upstreams,
    wheel: Box<[List]>,
    /// The next tick to expire, and the next entry to look at in its slot.
    tick: u64,
    cursor: Option<u32>,
    timers: usize,
    /// The entries that a change of next hops concerns, and how many they are.
    watched: (List<WATCHED>, usize),
    pub pool: Pool,
}

fn slot_of(due: Time) -> usize {
    (due.0 % WHEEL_SLOTS) as usize
}

impl Pit {
    /// `face_places` is a power of two.
    pub fn new(limits: PitLimits, face_places: usize, secret: u64, huge: bool) -> io::Result<Self> {
        let most = limits.units + MANAGEMENT_UNITS;
        Ok(Self {
            table: Table::new(most, huge),
            entries: Slab::new(most, huge),
            downstreams: Downstreams::new(limits, face_places, secret, huge),
            upstreams: Upstreams::new(limits, huge),
            wheel: vec![List::default(); WHEEL_SLOTS as usize].into(),
            tick: 0,
            cursor: None,
            timers: 0,
            watched: (List::default(), 0),
            pool: Pool::new(most * UNIT_BYTES + PASSING_BYTES + CLASS_SLACK_BYTES, Commit::OnUse, huge)?,
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.table.prefetch(hash as u32);
    }

    #[inline]
    pub fn entry(&self, id: EntryId) -> &Entry {
        &self.entries[id.0]
    }

    #[inline]
    pub fn entry_mut(&mut self, id: EntryId) -> &mut Entry {
        &mut self.entries[id.0]
    }

    #[inline(always)]
    pub fn hand_to_strategy(&mut self, id: EntryId, strategy: u32, wants_outcome: bool) {
        let entry = &mut self.entries[id.0];
        entry.wants_outcome = wants_outcome;
        if std::mem::replace(&mut entry.strategy, strategy) != 0 {
            entry.note = 0;
            self.set_timer(id, None);
        }
    }

    /// The time must be later than now.
    pub fn set_timer(&mut self, id: EntryId, timer: Option<Time>) {
        let (old, new) = (self.entries[id.0].timer, timer.unwrap_or(NEVER));
        if old != new {
            self.timers = self.timers + usize::from(new != NEVER) - usize::from(old != NEVER);
            self.reschedule(id, |entry| entry.timer = new);
        }
    }

    pub fn has_timers(&self) -> bool {
        self.timers > 0
    }

    fn reschedule(&mut self, id: EntryId, change: impl FnOnce(&mut Entry)) {
        self.unschedule(id);
        change(&mut self.entries[id.0]);
        self.wheel[slot_of(self.entries[id.0].due())].push_head(self.entries.places_mut(), id.0);
    }

    /// The Interest that has waited longest among those of `face` and of earlier and later faces in its place.
    pub fn oldest_in_place_of(&self, face: FaceId) -> Option<(EntryId, FaceId)> {
        self.downstreams.oldest_at(self.downstreams.place_of(face))
    }

    pub fn watch(&mut self, id: EntryId) {
        if !std::mem::replace(&mut self.entries[id.0].is_watched, true) {
            self.watched.0.push_head(self.entries.places_mut(), id.0);
            self.watched.1 += 1;
        }
    }

    pub fn watched_count(&self) -> usize {
        self.watched.1
    }

    /// Each watched entry in turn, round and round.
    pub fn next_watched(&mut self) -> Option<EntryId> {
        let id = self.watched.0.tail()?;
        self.watched.0.move_to_head(self.entries.places_mut(), id);
        Some(EntryId(id))
    }

    /// The first entry for `name` whose Interest `accept` takes.
    #[inline(always)]
    pub fn find(
        &self,
        hash: u64,
        name: &[u8],
        mut accept: impl FnMut(EntryId, &Interest<Buf>) -> bool,
    ) -> Option<EntryId> {
        let confirm = |id: u32| {
            let first = || self.newest_downstream(EntryId(id)).map(|downstream| &downstream.interest);
            self.entries[id].hash == hash
                && first().is_some_and(|stored| stored.key() == name && accept(EntryId(id), stored))
        };
        self.table.find(hash as u32, confirm).map(EntryId)
    }

    /// The entry with the same name, digest and flags.
    #[inline]
    pub fn find_same(&self, hash: u64, interest: &Interest<Buf>) -> Option<EntryId> {
        self.find(hash, interest.key(), |_, theirs| {
            (theirs.can_be_prefix(), theirs.must_be_fresh())
                == (interest.can_be_prefix(), interest.must_be_fresh())
                && theirs.digest() == interest.digest()
        })
    }

    /// Whether `face` may ask for `name` by yet another digest.
    #[cold]
    pub fn check_digests(&self, hash: u64, name: &[u8], face: FaceId, claim: Claim) -> Result<(), Counter> {
        let (mut own, mut all) = (0, 0);
        self.find(hash, name, |id, stored| {
            if stored.digest().is_some() {
                let is_own =
                    |first: &Downstream| first.face == face || first.origin.is_same_host(claim.origin());
                own += usize::from(self.oldest_downstreams(id).next().is_some_and(is_own));
                all += 1;
            }
            false
        });
        let reserve = if matches!(claim, Claim::Remote(_)) { MAX_DIGESTS.0 } else { 0 };
        if own < MAX_DIGESTS.0 && all + reserve < MAX_DIGESTS.1 { Ok(()) } else { Err(Counter::PitFull) }
    }

    /// Whether `face` may add an Interest of `len` bytes, to `entry` if it has one.
    #[inline]
    pub fn check_room(
        &self,
        entry: Option<EntryId>,
        face: FaceId,
        len: usize,
        claim: Claim,
    ) -> Result<(), Counter> {
        self.downstreams.check_room(face, len, entry.and_then(|id| self.record_of(id, face)), claim)
    }

    /// The caller has checked for room.
    #[inline(always)]
    pub fn insert(&mut self, hash: u64, prefix_len: Option<u16>, first: Downstream, now: Time) -> EntryId {
        let (must_be_fresh, expiry) = (first.interest.must_be_fresh(), first.expiry);
        if self.entries.len() == 0 {
            (self.tick, self.cursor) = (now.0, None);
        }
        let entry = Entry { hash, expiry, prefix_len, must_be_fresh, ..Entry::default() };
        let id = self.entries.insert(entry).expect("every entry takes a unit");
        self.downstreams.add(EntryId(id), &mut self.entries[id].downstreams, first);
        self.table.insert(hash as u32, id, |id| self.entries[id].hash as u32);
        self.wheel[slot_of(expiry)].push_head(self.entries.places_mut(), id);
        EntryId(id)
    }

    #[inline]
    pub fn remove(&mut self, id: EntryId) {
        let entry = &mut self.entries[id.0];
        while let Some(record) = entry.downstreams.head() {
            self.pool.release(self.downstreams.remove(&mut entry.downstreams, record).interest.into_inner());
        }
        self.upstreams.remove(&mut entry.upstreams, |_| true);
        self.timers -= usize::from(entry.timer != NEVER);
        if entry.is_watched {
            self.watched.0.remove(self.entries.places_mut(), id.0);
            self.watched.1 -= 1;
        }
        self.unschedule(id);
        let entry = self.entries.remove(id.0);
        self.table.remove(entry.hash as u32, id.0);
    }

    #[inline(always)]
    fn unschedule(&mut self, id: EntryId) {
        let entry = &self.entries[id.0];
        if self.cursor == Some(id.0) {
            self.cursor = Some(entry.links.prev);
        }
        self.wheel[slot_of(entry.due())].remove(self.entries.places_mut(), id.0);
    }

    /// Newest first. Nothing, for an id that is not in use.
    #[inline]
    pub fn downstreams(&self, id: EntryId) -> impl Iterator<Item = &Downstream> {
        let mut cursor = self.cursor(id);
        std::iter::from_fn(move || self.next_downstream(&mut cursor))
    }

    #[inline(always)]
    pub fn newest_downstream(&self, id: EntryId) -> Option<&Downstream> {
        self.downstreams.get(self.entries[id.0].downstreams.head()?)
    }

    /// Whether it has no downstream left.
    #[inline(always)]
    pub fn is_unwanted(&self, id: EntryId) -> bool {
        self.entries[id.0].downstreams.head().is_none()
    }

    pub fn oldest_downstreams(&self, id: EntryId) -> impl Iterator<Item = &Downstream> {
        let newer = |&record: &u32| Some(self.downstreams.newer(record)).filter(|&next| next != NIL);
        std::iter::successors(self.entries[id.0].downstreams.tail(), newer)
            .filter_map(|record| self.downstreams.get(record))
    }

    #[inline(always)]
    pub fn cursor(&self, id: EntryId) -> Cursor {
        Cursor(self.entries[id.0].downstreams.head().unwrap_or(NIL))
    }

    /// Until the next call, only the downstream returned may be taken.
    #[inline(always)]
    pub fn next_downstream(&self, cursor: &mut Cursor) -> Option<&Downstream> {
        let downstream = self.downstreams.get(cursor.0)?;
        cursor.0 = self.downstreams.older(cursor.0);
        Some(downstream)
    }

    #[inline]
    fn record_of(&self, id: EntryId, face: FaceId) -> Option<u32> {
        self.downstreams.find_by_face(id, self.entries[id.0].downstreams, face)
    }

    #[inline]
    pub fn downstream(&self, id: EntryId, face: FaceId) -> Option<&Downstream> {
        self.downstreams.get(self.record_of(id, face)?)
    }

    /// A nonce that the entry knows is a loop, unless the same point-to-point face is repeating itself.
    pub fn is_looping(&self, id: EntryId, interest: &Interest<Buf>, from: FaceId, faces: &FaceTable) -> bool {
        let Some(nonce) = interest.nonce() else { return false };
        let is_repeat = self.downstream(id, from).is_some_and(|last| last.interest.nonce() == Some(nonce))
            && !faces.has(from, Flags::MULTI_ACCESS);
        !is_repeat
            && (self.downstreams.find_by_nonce(id, self.entries[id.0].downstreams, nonce).is_some()
                || self.upstreams(id).any(|upstream| upstream.nonce == nonce))
    }

    #[inline(always)]
    pub fn upstreams(&self, id: EntryId) -> impl Iterator<Item = &Upstream> {
        self.upstreams.iter(&self.entries[id.0].upstreams)
    }

    #[inline(always)]
    pub fn upstream(&self, id: EntryId, face: FaceId) -> Option<&Upstream> {
        self.upstreams(id).find(|upstream| upstream.face == face)
    }

    pub fn upstream_mut(&mut self, id: EntryId, face: FaceId) -> Option<&mut Upstream> {
        self.upstreams.get_mut(&mut self.entries[id.0].upstreams, face)
    }

    /// Adds or replaces the face's record. The entry lives as long as its last downstream.
    #[inline(never)]
    pub fn set_downstream(&mut self, id: EntryId, downstream: Downstream) {
        let (current, mut expiry) = (self.entries[id.0].expiry, downstream.expiry);
        self.take_downstream(id, downstream.face);
        if expiry < current {
            let is_few = self.downstreams(id).nth(MAX_EXPIRIES_COMPARED).is_none();
            expiry = if is_few {
                self.downstreams(id).map(|other| other.expiry).fold(expiry, Time::max)
            } else {
                current
            };
        }
        self.downstreams.add(id, &mut self.entries[id.0].downstreams, downstream);
        if expiry != current {
            self.reschedule(id, |entry| entry.expiry = expiry);
        }
    }

    #[inline]
    pub fn take_downstream(&mut self, id: EntryId, face: FaceId) -> Option<Downstream> {
        let record = self.record_of(id, face)?;
        Some(self.downstreams.remove(&mut self.entries[id.0].downstreams, record))
    }

    /// Adds or replaces the face's record. `claim` tells who pays if the entry has another.
    #[inline]
    pub fn set_upstream(
        &mut self,
        id: EntryId,
        upstream: Upstream,
        claim: impl FnOnce() -> Claim,
    ) -> Result<(), Counter> {
        self.upstreams.set(&mut self.entries[id.0].upstreams, upstream, claim)
    }

    #[inline]
    pub fn remove_upstreams(&mut self, id: EntryId, matches: impl Fn(&Upstream) -> bool) {
        self.upstreams.remove(&mut self.entries[id.0].upstreams, matches);
    }

    /// Whether [`Self::step_expiry`] has anything to do.
    #[inline]
    pub fn is_expiry_due(&self, now: Time) -> bool {
        self.entries.len() > 0 && self.tick < now.0
    }

    /// Looks at one entry of a tick that has passed, and returns it if its time has come.
    pub fn step_expiry(&mut self, now: Time) -> Option<Due> {
        let slot = (self.tick % WHEEL_SLOTS) as usize;
        let id = self.cursor.or(self.wheel[slot].tail()).unwrap_or(NIL);
        if id == NIL {
            // After a long pause, one turn of the wheel visits every entry.
            self.tick = (self.tick + 1).max(now.0.saturating_sub(WHEEL_SLOTS));
            self.cursor = None;
            return None;
        }
        self.cursor = Some(self.entries[id].links.prev);
        let Entry { expiry, timer, .. } = self.entries[id];
        if expiry <= now {
            return Some(Due::Expiry(EntryId(id)));
        }
        (timer <= now).then(|| {
            self.set_timer(EntryId(id), None);
            Due::Timer(EntryId(id))
        })
    }
}
