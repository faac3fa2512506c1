//! A filter of the segments that have entered DRAM, in two bytes each. A new one overwrites whichever shares its
//! place, so the filter never needs clearing.

pub struct SecondHit(Box<[u16]>);

impl SecondHit {
    pub fn new(names: usize) -> Self {
        Self(vec![0; names].into())
    }

    /// Also notes it as seen. One stranger in 65,535 passes for seen.
    pub fn has_seen(&mut self, hash: u64) -> bool {
        let (place, tag) =
            ((u64::from(hash as u32) * self.0.len() as u64) >> 32, ((hash >> 32) as u16).max(1));
        std::mem::replace(&mut self.0[place as usize], tag) == tag
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
