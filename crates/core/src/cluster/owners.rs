//! Weighted rendezvous hashing, worked out ahead for 65,536 slots so that a packet costs one load.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::faces::FaceId;

pub const SLOTS: usize = 1 << 16;

/// Workers and drives use other bits of the hash, so a member's share still spreads evenly over them.
#[inline]
pub fn slot_of(public_hash: u64) -> usize {
    usize::from((public_hash >> 32) as u16)
}

/// A member's canonical address and its weight.
pub type Weighted = (String, f64);

fn score((address, weight): &Weighted, slot: usize) -> f64 {
    let draw =
        ((xxh3_64_with_seed(address.as_bytes(), slot as u64) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    -weight / draw.ln()
}

/// The highest score wins, and of equal ones the later member's.
fn best(scores: impl Iterator<Item = (usize, f64)>) -> Option<(usize, f64)> {
    scores.max_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)))
}

/// Which member owns each slot. The winning scores are kept, so a member that joins is scored once for each slot,
/// and one that leaves costs a new contest only for its own slots.
#[derive(Default)]
pub struct Winners {
    members: Vec<Weighted>,
    /// By slot, a place in `members` and its score.
    slots: Vec<Option<(usize, f64)>>,
}

impl Winners {
    /// Members that stay must keep their order.
    pub fn change_to(&mut self, members: Vec<Weighted>) {
        let moved: Vec<_> =
            self.members.iter().map(|old| members.iter().position(|new| new == old)).collect();
        let everyone: Vec<_> = (0..members.len()).collect();
        let joined: Vec<_> = everyone.iter().copied().filter(|&at| !moved.contains(&Some(at))).collect();
        self.slots.resize(SLOTS, None);
        for (slot, winner) in self.slots.iter_mut().enumerate() {
            let holder = winner.and_then(|(at, score)| Some((moved[at]?, score)));
            let rivals = if holder.is_some() { &joined } else { &everyone };
            *winner = best(rivals.iter().map(|&at| (at, score(&members[at], slot))).chain(holder));
        }
        self.members = members;
    }

    /// A place among the members last given.
    pub fn of(&self, slot: usize) -> Option<usize> {
        Some(self.slots.get(slot).copied()??.0)
    }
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
    use h2c_wire::segment::Segment;
    use h2c_wire::testing::name;

    use super::*;

    fn members(weights: &[f64]) -> Vec<(String, f64)> {
        (1..).zip(weights).map(|(host, &weight)| (format!("udp4://192.0.2.{host}:6363"), weight)).collect()
    }

    fn winner(members: &[Weighted], slot: usize) -> Option<usize> {
        best(members.iter().map(|member| score(member, slot)).enumerate()).map(|(at, _)| at)
    }

    #[test]
    fn owners_do_not_depend_on_the_changes_that_came_before() {
        let (mut winners, mut rng) = (Winners::default(), fastrand::Rng::with_seed(1));
        for round in 0..12 {
            let mut up = members(&[1.0, 1.0, 2.0, 0.5, 1.0, rng.u8(1..4).into()]);
            up.retain(|_| round != 5 && rng.u8(..3) > 0);
            winners.change_to(up.clone());
            assert!((0..SLOTS).all(|slot| winners.of(slot) == winner(&up, slot)), "round {round}");
        }
    }

    #[test]
    fn owners_are_those_of_the_published_vectors() {
        let rows = include_str!("../../vectors/owners.tsv").lines().filter(|line| !line.starts_with('#'));
        let members = members(&[1.0, 1.0, 2.0, 0.5]);
        let mut winners = Winners::default();
        winners.change_to(members.clone());
        let check = |row: &str| {
            let uri = row.split('\t').next().unwrap();
            let hash = Segment::of(&name(uri), 8).public_hash();
            let owner = &members[winners.of(slot_of(hash)).unwrap()].0;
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
