//! The faces that PIT entries were sent to. An entry has few, so they are a plain list.

use h2c_mem::list::NIL;
use h2c_mem::slab::Slab;
use h2c_mem::time::Time;
use h2c_wire::lp::NackReason;

use super::room::{Claim, EXTRA_UPSTREAMS, MANAGEMENT_UNITS, PitLimits, Quota};
use crate::counters::Counter;
use crate::faces::origin::Origin;
use crate::faces::{FaceId, FaceTable, Flags};

#[derive(Clone, Copy, Debug, Default)]
pub struct Upstream {
    pub face: FaceId,
    pub nonce: u32,
    pub sent_at_us: u64,
    pub expiry: Time,
    pub nack: Option<NackReason>,
    pub suppression_ms: u16,
    /// That of the stored Interest, or zero.
    pub hop_limit: u8,
    /// Otherwise a Nack must have the nonce.
    pub takes_any_nack: bool,
}

impl Upstream {
    #[inline]
    pub fn may_answer(&self, faces: &FaceTable, now: Time) -> bool {
        let is_up = || faces.get(self.face).is_some_and(|face| !face.flags.has(Flags::DOWN));
        self.nack.is_none() && self.expiry >= now && is_up()
    }
}

#[derive(Default)]
pub struct Record {
    upstream: Upstream,
    next: u32,
    /// Who pays, unless it was its entry's first, which always has room.
    payer: Option<Origin>,
}

pub struct Upstreams {
    records: Slab<Record>,
    extras: Quota,
}

impl Upstreams {
    pub fn new(limits: PitLimits, huge: bool) -> Self {
        let extras = EXTRA_UPSTREAMS * limits.units;
        Self {
            records: Slab::new(limits.units + extras + 2 * MANAGEMENT_UNITS, huge),
            extras: Quota::new(extras),
        }
    }

    #[inline]
    fn ids(&self, first: u32) -> impl Iterator<Item = u32> {
        let listed = |id: u32| (id != NIL).then_some(id);
        std::iter::successors(listed(first), move |&id| listed(self.records[id].next))
    }

    #[inline]
    pub fn iter(&self, first: u32) -> impl Iterator<Item = &Upstream> {
        self.ids(first).map(|id| &self.records[id].upstream)
    }

    #[inline]
    pub fn get_mut(&mut self, first: u32, face: FaceId) -> Option<&mut Upstream> {
        let id = self.ids(first).find(|&id| self.records[id].upstream.face == face)?;
        Some(&mut self.records[id].upstream)
    }

    /// Adds or replaces the face's record. `claim` is asked for only if the entry has another.
    #[inline]
    pub fn set(
        &mut self,
        first: &mut u32,
        upstream: Upstream,
        claim: impl FnOnce() -> Claim,
    ) -> Result<(), Counter> {
        let mut payer = None;
        if *first != NIL {
            if let Some(old) = self.get_mut(*first, upstream.face) {
                *old = upstream;
                return Ok(());
            }
            let claim = claim();
            self.extras.check(claim, 1, 1)?;
            self.extras.charge(*payer.insert(claim.origin()), 1);
        }
        *first = self.records.insert(Record { upstream, next: *first, payer }).expect("the quota has room");
        Ok(())
    }

    /// Removes all that `matches`.
    #[inline]
    pub fn remove(&mut self, first: &mut u32, matches: impl Fn(&Upstream) -> bool) {
        let (mut before, mut id) = (NIL, *first);
        while id != NIL {
            let next = self.records[id].next;
            if matches(&self.records[id].upstream) {
                if let Some(payer) = self.records.remove(id).payer {
                    self.extras.refund(payer, 1);
                }
                *if before == NIL { &mut *first } else { &mut self.records[before].next } = next;
            } else {
                before = id;
            }
            id = next;
        }
    }
}
