//! The faces that PIT entries were sent to. The first is in the entry itself. There are few others, so they are a plain list.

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
    /// It asks a member for a copy of what that member fetches. No other remote face may answer for it.
    pub is_for_copy: bool,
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
    payer: Origin,
}

/// One entry's upstreams.
pub struct Sent {
    /// The oldest, which always has room.
    first: Option<Upstream>,
    /// The newest of the rest.
    others: u32,
}

impl Sent {
    pub const NONE: Self = Self { first: None, others: NIL };
}

pub struct Upstreams {
    records: Slab<Record>,
    quota: Quota,
}

impl Upstreams {
    pub fn new(limits: PitLimits, huge: bool) -> Self {
        let most = EXTRA_UPSTREAMS * limits.units;
        Self { records: Slab::new(most + MANAGEMENT_UNITS, huge), quota: Quota::new(most) }
    }

    #[inline(always)]
    fn ids(&self, newest: u32) -> impl Iterator<Item = u32> {
        let listed = |id: u32| (id != NIL).then_some(id);
        std::iter::successors(listed(newest), move |&id| listed(self.records[id].next))
    }

    /// Newest first.
    #[inline(always)]
    pub fn iter<'a>(&'a self, sent: &'a Sent) -> impl Iterator<Item = &'a Upstream> {
        self.ids(sent.others).map(|id| &self.records[id].upstream).chain(&sent.first)
    }

    #[inline]
    pub fn get_mut<'a>(&'a mut self, sent: &'a mut Sent, face: FaceId) -> Option<&'a mut Upstream> {
        let other = self.ids(sent.others).find(|&id| self.records[id].upstream.face == face);
        other
            .map(|id| &mut self.records[id].upstream)
            .or(sent.first.as_mut().filter(|first| first.face == face))
    }

    /// Adds or replaces the face's record. `claim` is asked for only if the entry has another.
    #[inline(always)]
    pub fn set(
        &mut self,
        sent: &mut Sent,
        upstream: Upstream,
        claim: impl FnOnce() -> Claim,
    ) -> Result<(), Counter> {
        if sent.first.is_some() || sent.others != NIL {
            return self.set_other(sent, upstream, claim());
        }
        sent.first = Some(upstream);
        Ok(())
    }

    #[inline(never)]
    fn set_other(&mut self, sent: &mut Sent, upstream: Upstream, claim: Claim) -> Result<(), Counter> {
        if let Some(old) = self.get_mut(sent, upstream.face) {
            *old = upstream;
            return Ok(());
        }
        self.quota.check(claim, 1, 1)?;
        self.quota.charge(claim.origin(), 1);
        let record = Record { upstream, next: sent.others, payer: claim.origin() };
        sent.others = self.records.insert(record).expect("the quota has room");
        Ok(())
    }

    /// Removes all that `matches`.
    #[inline(always)]
    pub fn remove(&mut self, sent: &mut Sent, matches: impl Fn(&Upstream) -> bool) {
        sent.first.take_if(|first| matches(first));
        let (mut before, mut id) = (NIL, sent.others);
        while id != NIL {
            let next = self.records[id].next;
            if matches(&self.records[id].upstream) {
                self.quota.refund(self.records.remove(id).payer, 1);
                *if before == NIL { &mut sent.others } else { &mut self.records[before].next } = next;
            } else {
                before = id;
            }
            id = next;
        }
    }
}
