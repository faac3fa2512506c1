//! Which of the caches on Data's way back keep a copy. `docs/admission.md` describes the rules.
//!
//! Leave-copy-down marks the Data that must *not* be kept. So what comes from a hit, a producer or another kind of
//! forwarder needs no mark, and a hit does no more work.

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::segment::Segment;

use super::Forwarder;
use super::data::Arrival;
use super::draws::Draws;
use crate::cluster::cached::Marks;
use crate::counters::Counter;
use crate::faces::FaceId;
use crate::pit::EntryId;
use crate::protocol;
use crate::store::Key;
use crate::strategy::Keep;

/// Which of the Data that answers its misses a router caches.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum OnPath {
    #[default]
    Everywhere,
    /// Only if it is the first cache below whoever served the Data.
    Down,
    /// Each segment with this chance, from 0 to 1.
    Chance(f64),
}

impl OnPath {
    /// What it takes in each worker.
    pub fn memory_bytes(self, segment_chunks: u32) -> usize {
        if let Self::Chance(_) = self { Draws::memory_bytes(segment_chunks) } else { 0 }
    }
}

/// An [`OnPath`] that leaves some Data out, with what it must remember.
pub(super) enum Filter {
    Down,
    Chance(Box<Draws>),
}

impl Filter {
    pub fn new(rule: OnPath, segment_chunks: u32) -> Option<Self> {
        match rule {
            OnPath::Everywhere => None,
            OnPath::Down => Some(Self::Down),
            OnPath::Chance(chance) => Some(Self::Chance(Box::new(Draws::new(chance, segment_chunks)))),
        }
    }
}

/// Who keeps leave-copy-down's copy of Data that passes here.
#[derive(Clone, Copy)]
pub(super) enum Keeper {
    Nobody,
    Us,
    /// A cluster is one cache, so the Data has passed it for all but this member.
    Owner(FaceId),
}

impl Keeper {
    #[inline(always)]
    pub fn marks_for(self, to: FaceId, mut marks: Marks) -> Marks {
        marks.has_passed_cache |= match self {
            Self::Nobody => false,
            Self::Us => true,
            Self::Owner(owner) => to != owner,
        };
        marks
    }
}

impl Forwarder {
    /// Whether the filter lets Data into the cache. A segment that is there already is always completed or refreshed.
    #[inline(never)]
    pub(super) fn passes_filter(&mut self, key: Key, data: &Buf, marks: Marks) -> bool {
        let is_held = || self.store.holds_segment(key, data.name());
        let (passes, refusal) = match &mut self.filter {
            None => return true,
            Some(Filter::Down) => (!marks.has_passed_cache || is_held(), Counter::KeptAbove),
            Some(Filter::Chance(draws)) if is_held() => {
                draws.forget(key);
                return true;
            }
            Some(Filter::Chance(draws)) => {
                (draws.wins(key, self.store.filters_dram(), &mut self.rng), Counter::NotDrawn)
            }
        };
        self.counters.add(refusal, (!passes).into());
        passes
    }

    /// A router that would not serve the Data again is no cache for it, and nor is a front cache.
    #[inline(always)]
    pub(super) fn keeper(&self, id: EntryId, arrival: Arrival, keep: Keep, now: Time) -> Keeper {
        match self.filter {
            Some(Filter::Down) if keep != Keep::Yes => {
                self.waiting_owner(id, arrival, now).map_or(Keeper::Nobody, Keeper::Owner)
            }
            Some(Filter::Down) if self.admits && self.serves && self.store.has_capacity() => Keeper::Us,
            _ => Keeper::Nobody,
        }
    }

    /// The member that owns the entry's segment, if it is about to get the Data from us and may cache it.
    #[inline(never)]
    fn waiting_owner(&self, id: EntryId, arrival: Arrival, now: Time) -> Option<FaceId> {
        let interest = &self.pit.newest_downstream(id)?.interest;
        if arrival.marks.no_cache || protocol::is_subscription(interest) {
            return None;
        }
        let segment = Segment::new(interest.key(), interest.chunk(), self.env.segment_chunks);
        let owner = self.env.owners.of(segment.public_hash()).filter(|&owner| owner != arrival.from)?;
        self.pit.downstream(id, owner).filter(|waiting| waiting.expiry >= now).map(|_| owner)
    }
}
