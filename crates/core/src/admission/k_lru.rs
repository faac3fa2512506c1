//! Stages of names in front of DRAM. A segment enters a stage, or DRAM after the last, only if the stage before
//! already held it. Probation then decides what goes to SSD.

use super::names::Names;
use super::{Admission, Candidate};

/// One download of a segment is one request, so all of its chunks get the verdict of the first.
#[derive(Default)]
struct Download {
    /// A bit for each chunk asked for. A chunk that is asked for again starts another download.
    chunks: u64,
    is_admitted: bool,
}

pub struct KLru {
    r_min: u8,
    first: Names<Download>,
    later: Vec<Names<()>>,
}

impl KLru {
    pub fn new(r_min: u8, stages: &[usize]) -> Self {
        Self {
            r_min,
            first: Names::new(stages[0]),
            later: stages[1..].iter().map(|&names| Names::new(names)).collect(),
        }
    }
}

impl Admission for KLru {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        candidate.requests >= self.r_min
    }

    fn counts_up_to(&self) -> u8 {
        self.r_min
    }

    fn filters_dram(&self) -> bool {
        true
    }

    fn on_request(&mut self, hash: u64, index: u8) -> bool {
        if let Some(download) = self.first.get(hash).filter(|download| download.chunks & 1 << index == 0) {
            download.chunks |= 1 << index;
            return download.is_admitted;
        }
        let advance = |was_in_last: bool, stage: &mut Names<()>| {
            let was_here = stage.touch(hash);
            if was_in_last && !was_here {
                stage.insert(hash, ());
            }
            was_here
        };
        let is_admitted = self.later.iter_mut().fold(self.first.take(hash).is_some(), advance);
        self.first.insert(hash, Download { chunks: 1 << index, is_admitted });
        is_admitted
    }

    fn memory_bytes(&self) -> usize {
        self.first.memory_bytes() + self.later.iter().map(Names::memory_bytes).sum::<usize>()
    }
}
