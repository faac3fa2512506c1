//! Which segments enter DRAM, and which go on to SSD when they leave it.
//!
//! Every policy ends in probation: a segment goes to SSD if its count of requests reached R_min. The others change
//! where that count starts, or keep a segment out of DRAM.

mod history;
mod k_lru;
mod names;
mod second_hit;

use self::history::History;
use self::k_lru::KLru;
use self::second_hit::SecondHit;
use super::Key;

pub const MAX_STAGES: usize = 4;
pub const MAX_NAMES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    #[default]
    Probation,
    History,
    SecondHit,
    KLru,
}

impl Policy {
    pub const ALL: [Self; 4] = [Self::Probation, Self::History, Self::SecondHit, Self::KLru];

    pub fn summary(self) -> &'static str {
        match self {
            Self::Probation => "To SSD after R_min requests in one stay in DRAM",
            Self::History => "Probation, with the counts of rejected segments remembered",
            Self::SecondHit => {
                "To SSD at the second request, however long after the first, while a filter remembers it"
            }
            Self::KLru => "Into DRAM only after a request in each stage of names, and then probation",
        }
    }

    pub fn name(self) -> &'static str {
        ["probation", "history", "second-hit", "k-lru"][self as usize]
    }

    /// The length of each of its lists of names: those `given`, or one as long as the tier that it guards.
    pub fn names(self, given: &[usize], dram_segments: usize, ssd_segments: usize) -> Vec<usize> {
        match (self, given) {
            (Self::Probation, _) => Vec::new(),
            (Self::KLru, []) => vec![dram_segments.clamp(1, MAX_NAMES)],
            (Self::KLru, _) => given.into(),
            (_, _) => vec![given.first().copied().unwrap_or(ssd_segments).clamp(1, MAX_NAMES)],
        }
    }

    /// About how much memory each name takes.
    pub fn bytes_per_name(self) -> usize {
        [0, 36, 2, 44][self as usize]
    }
}

enum Memory {
    None,
    History(History),
    SecondHit(SecondHit),
}

pub struct Admission {
    r_min: u8,
    memory: Memory,
    gate: Option<Box<KLru>>,
}

impl Admission {
    /// `names` are from [`Policy::names`].
    pub fn new(policy: Policy, r_min: u8, names: &[usize]) -> Self {
        let (r_min, memory) = match policy {
            Policy::Probation | Policy::KLru => (r_min, Memory::None),
            Policy::History => (r_min, Memory::History(History::new(names[0]))),
            Policy::SecondHit => (2, Memory::SecondHit(SecondHit::new(names[0]))),
        };
        Self { r_min, memory, gate: (policy == Policy::KLru).then(|| Box::new(KLru::new(names))) }
    }

    #[inline(always)]
    pub fn r_min(&self) -> u8 {
        self.r_min
    }

    /// Notes a request for a chunk, whether it hit or was fetched. True if its segment may enter DRAM.
    #[inline(always)]
    pub fn request(&mut self, key: Key) -> bool {
        self.gate.as_mut().is_none_or(|gate| gate.request(key))
    }

    /// The count that a segment starts with as it enters DRAM, before the request that brought it.
    #[inline]
    pub fn earlier_requests(&mut self, hash: u64) -> u8 {
        match &mut self.memory {
            Memory::None => 0,
            Memory::History(history) => history.recall(hash),
            Memory::SecondHit(filter) => filter.has_seen(hash).into(),
        }
    }

    /// Whether a segment that is leaving DRAM deserves a place on SSD. One that has a place is not turned away.
    #[inline]
    pub fn passes(&mut self, hash: u64, requests: u8, is_on_ssd: impl FnOnce() -> bool) -> bool {
        if let Memory::History(history) = &mut self.memory
            && requests < self.r_min
            && !is_on_ssd()
        {
            history.remember(hash, requests);
        }
        requests >= self.r_min
    }

    pub fn memory_bytes(&self) -> usize {
        self.gate.as_ref().map_or(0, |gate| gate.memory_bytes())
            + match &self.memory {
                Memory::None => 0,
                Memory::History(history) => history.memory_bytes(),
                Memory::SecondHit(filter) => filter.memory_bytes(),
            }
    }
}
