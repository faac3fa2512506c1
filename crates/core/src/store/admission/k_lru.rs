//! Stages of names in front of DRAM. A segment enters a stage, or DRAM after the last, only if the stage before
//! already held it.

use super::names::Names;
use crate::store::Key;

/// One download of a segment is one request, so all of its chunks get the verdict of the first.
#[derive(Default)]
struct Download {
    /// A bit for each chunk asked for. A chunk that is asked for again starts another download.
    chunks: u64,
    is_admitted: bool,
}

pub struct KLru {
    first: Names<Download>,
    later: Vec<Names<()>>,
}

impl KLru {
    pub fn new(stages: &[usize]) -> Self {
        Self {
            first: Names::new(stages[0]),
            later: stages[1..].iter().map(|&names| Names::new(names)).collect(),
        }
    }

    #[inline(never)]
    pub fn request(&mut self, Key { hash, index }: Key) -> bool {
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

    pub fn memory_bytes(&self) -> usize {
        self.first.memory_bytes() + self.later.iter().map(Names::memory_bytes).sum::<usize>()
    }
}
