//! One worker's pending Interests, with a timer wheel for their expiry.
//!
//! Each downstream's Interest is kept in the PIT's own pool, so a flood cannot displace the cache. It is charged
//! to its face in units of 256 bytes, so large Interests reach the limits sooner.

use std::io;

use super::faces::FaceId;
use super::hash_routing::{Keep, Leg};
use crate::counters::Counter;
use crate::mem::list::{Linked, Links, List, NIL};
use crate::mem::pool::{Buf, CLASS_SLACK_BYTES, Pool};
use crate::mem::region::Commit;
use crate::mem::slab::Slab;
use crate::mem::table::Table;
use crate::time::Time;
use crate::wire::interest::Interest;
use crate::wire::lp::{NackReason, Token};

const UNIT_BYTES: usize = 256;
/// Room for Interests that wait for an SSD read or are on their way out.
const PASSING_BYTES: usize = 8 << 20;
/// Entries that ask for one name with different digests: from one face, and in all. More would slow its lookups.
const MAX_DIGESTS: (usize, usize) = (16, 256);
/// Beyond the limit, so that an operator can still manage a router whose PIT is full.
const MANAGEMENT_UNITS: usize = 1024;
const WHEEL_SLOTS: u64 = 4096;
const TICK_MS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u32);

/// A copy of an Interest, to send upstream or to return.
#[derive(Clone, Debug)]
pub struct Stored {
    pub buf: Buf,
    pub interest: Interest,
}

impl Stored {
    #[inline]
    pub fn name(&self) -> &[u8] {
        self.interest.name.span.of(&self.buf)
    }

    #[inline]
    pub fn nonce(&self) -> u32 {
        self.interest.nonce.unwrap_or_default()
    }
}

#[derive(Debug)]
pub struct Downstream {
    pub face: FaceId,
    pub stored: Stored,
    pub expiry: Time,
    pub token: Token,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Upstream {
    pub face: FaceId,
    pub nonce: u32,
    pub sent_at: Time,
    pub expiry: Time,
    pub nack: Option<NackReason>,
    pub suppression_ms: u16,
    /// That of the stored Interest, or zero.
    pub hop_limit: u8,
}

struct Record<T> {
    next: u32,
    value: Option<T>,
}

impl<T> Default for Record<T> {
    fn default() -> Self {
        Self { next: NIL, value: None }
    }
}

/// Singly linked lists of records.
struct Records<T>(Slab<Record<T>>);

impl<T> Records<T> {
    #[inline]
    fn ids(&self, first: u32) -> impl Iterator<Item = u32> {
        let listed = |id: u32| (id != NIL).then_some(id);
        std::iter::successors(listed(first), move |&id| listed(self.0[id].next))
    }

    #[inline]
    fn iter(&self, first: u32) -> impl Iterator<Item = &T> {
        self.ids(first).filter_map(|id| self.0[id].value.as_ref())
    }

    #[inline]
    fn push(&mut self, first: &mut u32, value: T) -> Option<()> {
        *first = self.0.insert(Record { next: *first, value: Some(value) })?;
        Some(())
    }

    #[inline]
    fn take(&mut self, first: &mut u32, matches: impl Fn(&T) -> bool) -> Option<T> {
        let (mut before, mut id) = (NIL, *first);
        while id != NIL && !self.0[id].value.as_ref().is_some_and(&matches) {
            (before, id) = (id, self.0[id].next);
        }
        let record = (id != NIL).then(|| self.0.remove(id))?;
        *if before == NIL { first } else { &mut self.0[before].next } = record.next;
        record.value
    }
}

/// Between packets, an entry in use has at least one downstream, whose Interest gives its name.
pub struct Entry {
    pub hash: u64,
    links: Links,
    expiry: Time,
    downstreams: u32,
    upstreams: u32,
    pub suppression_ms: u16,
    /// The length of the name, if Data that is known by another can answer.
    pub prefix_len: Option<u16>,
    pub must_be_fresh: bool,
    /// A new route should get this Interest too.
    pub is_multicast: bool,
    pub leg: Leg,
    pub keep: Keep,
}

impl Default for Entry {
    fn default() -> Self {
        Self {
            hash: 0,
            links: Links::default(),
            expiry: Time(0),
            downstreams: NIL,
            upstreams: NIL,
            suppression_ms: 0,
            prefix_len: None,
            must_be_fresh: false,
            is_multicast: false,
            leg: Leg::Direct,
            keep: Keep::Yes,
        }
    }
}

impl Linked for Entry {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PitLimits {
    pub units: usize,
    pub units_per_face: usize,
}

/// Who is asking for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Cannot hold more than is left, so no number of remote faces can take everything.
    Remote,
    Local,
    Management,
}

pub struct Pit {
    table: Table,
    entries: Slab<Entry>,
    downstreams: Records<Downstream>,
    upstreams: Records<Upstream>,
    wheel: Box<[List]>,
    /// The next tick to expire, and the next entry to look at in its slot.
    tick: u64,
    cursor: Option<u32>,
    limits: PitLimits,
    units: usize,
    /// Upstream records after each entry's first, which always has room.
    extra_upstreams: usize,
    /// By the low bits of the face id.
    face_units: Box<[u32]>,
    pub pool: Pool,
}

fn units_of(len: usize) -> usize {
    Pool::footprint_of(len).div_ceil(UNIT_BYTES)
}

fn slot_of(expiry: Time) -> usize {
    (expiry.0 / TICK_MS % WHEEL_SLOTS) as usize
}

impl Pit {
    /// `face_places` is a power of two.
    pub fn new(limits: PitLimits, face_places: usize, huge: bool) -> io::Result<Self> {
        let most = limits.units + MANAGEMENT_UNITS;
        Ok(Self {
            table: Table::new(most, huge),
            entries: Slab::new(most, huge),
            downstreams: Records(Slab::new(most, huge)),
            upstreams: Records(Slab::new(4 * most, huge)),
            wheel: vec![List::default(); WHEEL_SLOTS as usize].into(),
            tick: 0,
            cursor: None,
            limits,
            units: 0,
            extra_upstreams: 0,
            face_units: vec![0; face_places].into(),
            pool: Pool::new(most * UNIT_BYTES + PASSING_BYTES + CLASS_SLACK_BYTES, Commit::OnUse, huge)?,
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// One more than the highest entry id so far.
    pub fn id_limit(&self) -> u32 {
        self.entries.places().len() as u32
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.table.prefetch(hash as u32);
    }

    #[inline]
    pub fn entry(&mut self, id: EntryId) -> &mut Entry {
        &mut self.entries[id.0]
    }

    #[inline]
    fn face_place(&self, face: FaceId) -> usize {
        face.0 as usize & (self.face_units.len() - 1)
    }

    pub fn has_interests_from(&self, face: FaceId) -> bool {
        self.face_units[self.face_place(face)] > 0
    }

    /// The first entry for `name` whose Interest `accept` takes.
    #[inline(always)]
    pub fn find(
        &self,
        hash: u64,
        name: &[u8],
        mut accept: impl FnMut(EntryId, &Stored) -> bool,
    ) -> Option<EntryId> {
        let confirm = |id: u32| {
            let first = || self.downstreams(EntryId(id)).next().map(|downstream| &downstream.stored);
            self.entries[id].hash == hash
                && first().is_some_and(|stored| stored.name() == name && accept(EntryId(id), stored))
        };
        self.table.find(hash as u32, confirm).map(EntryId)
    }

    /// The entry with the same name, digest and flags.
    #[inline]
    pub fn find_same(&self, hash: u64, interest: &Interest, packet: &[u8]) -> Option<EntryId> {
        self.find(hash, interest.name.span.of(packet), |_, stored| {
            let theirs = &stored.interest;
            (theirs.can_be_prefix, theirs.must_be_fresh) == (interest.can_be_prefix, interest.must_be_fresh)
                && theirs.digest(&stored.buf) == interest.digest(packet)
        })
    }

    /// Whether `face` may ask for `name` by yet another digest.
    #[cold]
    pub fn check_digests(&self, hash: u64, name: &[u8], face: FaceId) -> Result<(), Counter> {
        let (mut own, mut all) = (0, 0);
        self.find(hash, name, |id, stored| {
            if stored.interest.digest(&stored.buf).is_some() {
                own += usize::from(self.downstreams(id).any(|downstream| downstream.face == face));
                all += 1;
            }
            false
        });
        if own < MAX_DIGESTS.0 && all < MAX_DIGESTS.1 { Ok(()) } else { Err(Counter::PitFull) }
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
        let replaced = entry.and_then(|id| self.downstreams(id).find(|downstream| downstream.face == face));
        let freed = replaced.map_or(0, |downstream| units_of(downstream.stored.buf.len()));
        let [own, all] = [self.face_units[self.face_place(face)] as usize, self.units]
            .map(|units| units + units_of(len) - freed);
        let grace = if claim == Claim::Management { MANAGEMENT_UNITS } else { 0 };
        if own > self.limits.units_per_face + grace / 4 {
            return Err(Counter::PitFaceQuota);
        }
        let wanted = if claim == Claim::Remote { all + own } else { all };
        if wanted > self.limits.units + grace { Err(Counter::PitFull) } else { Ok(()) }
    }

    /// The caller has checked for room, and adds a downstream next.
    #[inline]
    pub fn insert(
        &mut self,
        hash: u64,
        interest: &Interest,
        prefix_len: Option<u16>,
        expiry: Time,
        now: Time,
    ) -> EntryId {
        if self.entries.len() == 0 {
            (self.tick, self.cursor) = (now.0 / TICK_MS, None);
        }
        let entry =
            Entry { hash, expiry, prefix_len, must_be_fresh: interest.must_be_fresh, ..Entry::default() };
        let id = self.entries.insert(entry).expect("every entry takes a unit");
        self.table.insert(hash as u32, id, |id| self.entries[id].hash as u32);
        self.wheel[slot_of(expiry)].push_head(self.entries.places_mut(), id);
        EntryId(id)
    }

    #[inline]
    pub fn remove(&mut self, id: EntryId) {
        while let Some(downstream) = self.take_downstream(id, |_| true) {
            self.pool.release(downstream.stored.buf);
        }
        while self.remove_upstream(id, |_| true) {}
        self.unschedule(id);
        let entry = self.entries.remove(id.0);
        self.table.remove(entry.hash as u32, id.0);
    }

    #[inline]
    fn unschedule(&mut self, id: EntryId) {
        let entry = &self.entries[id.0];
        if self.cursor == Some(id.0) {
            self.cursor = Some(entry.links.prev);
        }
        self.wheel[slot_of(entry.expiry)].remove(self.entries.places_mut(), id.0);
    }

    /// Nothing, for an id that is not in use.
    #[inline]
    pub fn downstreams(&self, id: EntryId) -> impl Iterator<Item = &Downstream> {
        self.downstreams.iter(self.entries[id.0].downstreams)
    }

    #[inline]
    pub fn upstreams(&self, id: EntryId) -> impl Iterator<Item = &Upstream> {
        self.upstreams.iter(self.entries[id.0].upstreams)
    }

    #[inline]
    pub fn upstream(&self, id: EntryId, face: FaceId) -> Option<&Upstream> {
        self.upstreams(id).find(|upstream| upstream.face == face)
    }

    /// Adds or replaces the face's record. The entry lives as long as its last downstream.
    #[inline]
    pub fn set_downstream(&mut self, id: EntryId, downstream: Downstream) {
        self.take_downstream(id, |old| old.face == downstream.face);
        let units = units_of(downstream.stored.buf.len());
        self.units += units;
        self.face_units[self.face_place(downstream.face)] += units as u32;
        let expiry = self.downstreams(id).map(|other| other.expiry).fold(downstream.expiry, Time::max);
        self.downstreams
            .push(&mut self.entries[id.0].downstreams, downstream)
            .expect("every record takes a unit");
        if expiry != self.entries[id.0].expiry {
            self.unschedule(id);
            self.entries[id.0].expiry = expiry;
            self.wheel[slot_of(expiry)].push_head(self.entries.places_mut(), id.0);
        }
    }

    #[inline]
    pub fn take_downstream(
        &mut self,
        id: EntryId,
        matches: impl Fn(&Downstream) -> bool,
    ) -> Option<Downstream> {
        let downstream = self.downstreams.take(&mut self.entries[id.0].downstreams, matches)?;
        let units = units_of(downstream.stored.buf.len());
        self.units -= units;
        self.face_units[self.face_place(downstream.face)] -= units as u32;
        Some(downstream)
    }

    /// Adds or replaces the face's record. `None` if there is no room.
    #[inline]
    pub fn set_upstream(&mut self, id: EntryId, upstream: Upstream) -> Option<()> {
        self.remove_upstream(id, |old| old.face == upstream.face);
        let first = &mut self.entries[id.0].upstreams;
        if *first != NIL {
            self.extra_upstreams =
                Some(self.extra_upstreams + 1).filter(|&extra| extra <= 3 * self.limits.units)?;
        }
        self.upstreams.push(first, upstream)
    }

    #[inline]
    pub fn remove_upstream(&mut self, id: EntryId, matches: impl Fn(&Upstream) -> bool) -> bool {
        let first = &mut self.entries[id.0].upstreams;
        let is_removed = self.upstreams.take(first, matches).is_some();
        self.extra_upstreams -= usize::from(is_removed && *first != NIL);
        is_removed
    }

    /// Whether [`Self::step_expiry`] has anything to do.
    #[inline]
    pub fn is_expiry_due(&self, now: Time) -> bool {
        self.entries.len() > 0 && self.tick < now.0 / TICK_MS
    }

    /// Looks at one entry of a tick that has passed, and returns it if it has expired. The caller removes it.
    pub fn step_expiry(&mut self, now: Time) -> Option<EntryId> {
        let slot = (self.tick % WHEEL_SLOTS) as usize;
        let id = self.cursor.or(self.wheel[slot].tail()).unwrap_or(NIL);
        if id == NIL {
            // After a long pause, one turn of the wheel visits every entry.
            self.tick = (self.tick + 1).max((now.0 / TICK_MS).saturating_sub(WHEEL_SLOTS));
            self.cursor = None;
            return None;
        }
        self.cursor = Some(self.entries[id].links.prev);
        (self.entries[id].expiry <= now).then_some(EntryId(id))
    }
}
