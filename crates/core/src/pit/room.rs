//! Who may add to the PIT. It is counted in units of 256 bytes, so large Interests reach the limits sooner.
//!
//! A remote host may not hold more than it leaves for others, so a second host always finds room. Remote hosts
//! together never get the last sixteenth.

use h2c_mem::pool::Pool;
use h2c_wire::name::MANAGEMENT;

use crate::counters::Counter;
use crate::faces::origin::{ACCOUNTS, Origin};
use crate::faces::{FaceId, FaceTable, Flags};

pub const UNIT_BYTES: usize = 256;
/// Beyond the limit, so that an operator can still manage a router whose PIT is full.
pub const MANAGEMENT_UNITS: usize = 1024;
/// For each unit, how many upstreams there may be besides each entry's first.
pub const EXTRA_UPSTREAMS: usize = 3;

#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct PitLimits {
    pub units: usize,
    pub units_per_face: usize,
}

/// Who is asking for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Remote(Origin),
    Local,
    Management,
}

impl Claim {
    #[inline]
    pub fn of(face: FaceId, name: &[u8], faces: &FaceTable) -> Self {
        match faces.has(face, Flags::LOCAL) {
            true if name.starts_with(MANAGEMENT) => Self::Management,
            true => Self::Local,
            false => Self::Remote(faces.origin(face)),
        }
    }

    #[inline]
    pub fn origin(self) -> Origin {
        if let Self::Remote(origin) = self { origin } else { Origin::default() }
    }
}

#[inline(always)]
pub fn units_of(len: usize) -> usize {
    Pool::footprint_of(len).div_ceil(UNIT_BYTES)
}

/// How much of one limit is taken, in all and by each host.
pub struct Quota {
    limit: usize,
    taken: usize,
    by_host: Box<[u32]>,
}

impl Quota {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: 0, by_host: vec![0; ACCOUNTS].into() }
    }

    /// Whether `more` may be taken by a face that would then hold `own`.
    #[inline]
    pub fn check(&self, claim: Claim, more: usize, own: usize) -> Result<(), Counter> {
        let fits = match claim {
            Claim::Local => self.taken + more <= self.limit,
            Claim::Management => self.taken + more <= self.limit + MANAGEMENT_UNITS,
            Claim::Remote(origin) => {
                let left = (self.limit - self.limit / 16).saturating_sub(self.taken + more);
                let is_within = |(account, factor)| self.by_host[account] as usize + more <= factor * left;
                own <= left && origin.accounts(1).all(is_within)
            }
        };
        if fits { Ok(()) } else { Err(Counter::PitFull) }
    }

    #[inline]
    pub fn charge(&mut self, origin: Origin, amount: usize) {
        self.taken += amount;
        for (account, _) in origin.accounts(1) {
            self.by_host[account] += amount as u32;
        }
    }

    #[inline]
    pub fn refund(&mut self, origin: Origin, amount: usize) {
        self.taken -= amount;
        for (account, _) in origin.accounts(1) {
            self.by_host[account] -= amount as u32;
        }
    }
}
