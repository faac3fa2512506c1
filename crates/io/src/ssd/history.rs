//! Which runs of a router a drive took part in, so that one that was away is noticed when it comes back.
//!
//! Runs are counted for each set of drives. A drive is outdated if another knows of a run that it missed and in
//! which Data arrived or was erased. Nothing here depends on a clock, or on how a store lays out its content.

use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64;

use super::record::Fields;

/// Forgetting a set can only make a drive look outdated to one that remembers it.
const MAX_SETS: usize = 128;
const SET_BYTES: usize = 24;
pub const MAX_HISTORY_BYTES: usize = 4 + MAX_SETS * SET_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Set {
    key: u64,
    /// The latest run of the set that the content accounts for.
    known: u64,
    /// The latest run of the set that may have changed anything.
    changed: u64,
}

/// The sets are in the order of their latest runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History(Vec<Set>);

impl History {
    /// Whether `other` knows of a change that this history lacks.
    pub fn is_behind(&self, other: &Self) -> bool {
        other.0.iter().any(|theirs| theirs.changed > self.find(theirs.key).map_or(0, |ours| ours.known))
    }

    fn find(&self, key: u64) -> Option<&Set> {
        self.0.iter().find(|set| set.key == key)
    }

    pub fn merge(&mut self, other: &Self) {
        for theirs in &other.0 {
            match self.0.iter_mut().find(|ours| ours.key == theirs.key) {
                Some(ours) => {
                    ours.known = ours.known.max(theirs.known);
                    ours.changed = ours.changed.max(theirs.changed);
                }
                None => self.0.push(*theirs),
            }
        }
    }

    /// Adds a run of the drives with these ids, in which nothing has changed yet.
    pub fn begin_run(&mut self, ids: impl Iterator<Item = u64>) {
        let mut ids: Vec<_> = ids.map(u64::to_le_bytes).collect();
        ids.sort_unstable();
        let key = xxh3_64(ids.as_flattened());
        let earlier = self.find(key).copied().unwrap_or(Set { key, known: 0, changed: 0 });
        self.0.retain(|set| set.key != key);
        self.0.push(earlier);
        self.0.drain(..self.0.len().saturating_sub(MAX_SETS));
        self.count_again();
    }

    /// Counts the rest of the latest run as a run of its own, which a drive that has just gone out will lack.
    pub fn count_again(&mut self) {
        if let Some(set) = self.0.last_mut() {
            set.known = set.known.saturating_add(1);
        }
    }

    /// The same, but with a latest run that outdates every drive that missed it.
    pub fn with_changes(&self) -> Self {
        let mut history = self.clone();
        if let Some(set) = history.0.last_mut() {
            set.changed = set.known;
        }
        history
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put(&(self.0.len() as u32).to_le_bytes());
        for field in self.0.iter().flat_map(|set| [set.key, set.known, set.changed]) {
            out.put(&field.to_le_bytes());
        }
    }

    /// The history at the start of `bytes`, and what follows it.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (count, rest) = bytes.split_first_chunk()?;
        let count = u32::from_le_bytes(*count) as usize;
        let (sets, rest) = rest.split_at_checked(count * SET_BYTES).filter(|_| count <= MAX_SETS)?;
        let set = |mut fields: Fields| Set { key: fields.u64(), known: fields.u64(), changed: fields.u64() };
        Some((Self(sets.chunks(SET_BYTES).map(Fields).map(set).collect()), rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Against a model that knows everything: a drive is found outdated exactly when a drive beside it knows of a
    /// change that it missed.
    #[test]
    fn a_drive_is_behind_exactly_when_it_missed_a_change_that_another_knows_of() {
        let mut verdicts = [0; 2];
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut drives = vec![(History::default(), 0u64); 4];
            for run in 0..40 {
                let present: Vec<usize> = (0..4).filter(|_| rng.bool()).collect();
                let (mut history, mut changes) = (History::default(), 0);
                for &drive in &present {
                    history.merge(&drives[drive].0);
                    changes |= drives[drive].1;
                }
                for &drive in &present {
                    let is_behind = drives[drive].0.is_behind(&history);
                    assert_eq!(is_behind, drives[drive].1 != changes, "seed {seed}, run {run}");
                    verdicts[usize::from(is_behind)] += 1;
                }
                history.begin_run(present.iter().map(|&drive| drive as u64));
                // A crash may leave the new run on only some of the drives.
                let crashes = rng.u8(..5) == 0;
                if !crashes && rng.u8(..3) == 0 {
                    (history, changes) = (history.with_changes(), changes | 1 << run);
                }
                let mut bytes = Vec::new();
                history.encode(&mut bytes);
                for &drive in present.iter().filter(|_| !crashes || rng.bool()) {
                    drives[drive] = (History::decode(&bytes).unwrap().0, changes);
                }
            }
        }
        assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
    }

    #[test]
    fn a_history_stays_within_its_size_and_still_outdates_a_drive_that_left_long_ago() {
        let mut history = History::default();
        history.begin_run([0, 1].into_iter());
        let left = history.with_changes();
        for partner in 2..500 {
            history.begin_run([0, partner].into_iter());
            history = history.with_changes();
        }
        let mut bytes = Vec::new();
        history.encode(&mut bytes);
        assert_eq!((bytes.len(), left.is_behind(&history)), (MAX_HISTORY_BYTES, true));
    }
}
