//! Weighted rendezvous hashing, worked out ahead for 65,536 slots so that a packet costs one load.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::forward::faces::FaceId;

pub const SLOTS: usize = 1 << 16;

/// Workers and drives use other bits of the hash, so a member's share still spreads evenly over them.
#[inline]
pub fn slot_of(public_hash: u64) -> usize {
    usize::from((public_hash >> 32) as u16)
}

/// Which of `members`, each a canonical address and a weight, owns a slot.
pub fn winner(members: &[(String, f64)], slot: usize) -> Option<usize> {
    let score = |(address, weight): &(String, f64)| {
        let draw =
            ((xxh3_64_with_seed(address.as_bytes(), slot as u64) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        -weight / draw.ln()
    };
    members.iter().map(score).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(at, _)| at)
}

/// The face to each slot's owner. The control thread writes it, and a worker may see a change half made, which costs
/// at most a miss.
pub struct Owners {
    is_in_use: AtomicBool,
    /// Zero for this router.
    faces: Box<[AtomicU32]>,
}

impl Default for Owners {
    fn default() -> Self {
        Self { is_in_use: false.into(), faces: (0..SLOTS).map(|_| 0.into()).collect() }
    }
}

impl Owners {
    #[inline(always)]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// `None` is this router.
    #[inline]
    pub fn of(&self, public_hash: u64) -> Option<FaceId> {
        Some(FaceId(self.faces[slot_of(public_hash)].load(Relaxed))).filter(|face| face.0 != 0)
    }

    pub fn set(&self, is_in_use: bool, mut owner_of: impl FnMut(usize) -> Option<FaceId>) {
        self.is_in_use.store(is_in_use, Relaxed);
        for (slot, face) in self.faces.iter().enumerate() {
            face.store(owner_of(slot).unwrap_or_default().0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;
    use crate::wire::segment::Segment;

    fn members(weights: &[f64]) -> Vec<(String, f64)> {
        (1..).zip(weights).map(|(host, &weight)| (format!("udp4://192.0.2.{host}:6363"), weight)).collect()
    }

    #[test]
    fn owners_are_those_of_the_published_vectors() {
        let rows =
            include_str!("../../tests/vectors/owners.tsv").lines().filter(|line| !line.starts_with('#'));
        let members = members(&[1.0, 1.0, 2.0, 0.5]);
        let check = |row: &str| {
            let uri = row.split('\t').next().unwrap();
            let hash = Segment::of(&name(uri), 8).public_hash();
            let owner = &members[winner(&members, slot_of(hash)).unwrap()].0;
            assert_eq!(row, format!("{uri}\t{hash:016x}\t{}\t{owner}", slot_of(hash)));
        };
        assert_eq!(rows.map(check).count(), 16);
    }

    #[test]
    fn shares_follow_weights_and_only_a_new_members_share_moves() {
        let all = members(&[1.0, 1.0, 2.0, 4.0, 2.0]);
        let mut counts = [0.0; 5];
        for slot in 0..SLOTS {
            let (before, after) = (winner(&all[..4], slot).unwrap(), winner(&all, slot).unwrap());
            assert!(after == before || after == 4);
            counts[after] += 10.0 / SLOTS as f64;
        }
        assert!(counts.iter().zip(&all).all(|(count, member)| (count - member.1).abs() < 0.06), "{counts:?}");
    }
}
