//! A filter of the segments that have entered DRAM, in two bytes each. A new one overwrites whichever shares its
//! place, so the filter never needs clearing.

use super::{Admission, Candidate};

pub struct SecondHit(Box<[u16]>);

impl SecondHit {
    pub fn new(names: usize) -> Self {
        Self(vec![0; names].into())
    }
}

impl Admission for SecondHit {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        candidate.requests >= 2
    }

    fn counts_up_to(&self) -> u8 {
        2
    }

    /// One if it has been seen before, as it now has. One stranger in 65,535 passes for seen.
    fn on_entering(&mut self, hash: u64) -> u8 {
        let (place, tag) =
            ((u64::from(hash as u32) * self.0.len() as u64) >> 32, ((hash >> 32) as u16).max(1));
        (std::mem::replace(&mut self.0[place as usize], tag) == tag).into()
    }

    fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
