//! The policies that a router can be told to use, by name.

use std::ops::Range;

use super::counts::{Counts, Saved};
use super::frequency::{Frequency, NAMES_PER_SEGMENT};
use super::history::History;
use super::k_lru::KLru;
use super::second_hit::SecondHit;
use super::{Admission, Candidate, Sizes};

#[doc(hidden)]
pub const MAX_STAGES: usize = 4;
#[doc(hidden)]
pub const MAX_NAMES: usize = 1 << 30;

#[doc(hidden)]
pub type MakeAdmission = dyn Fn(Sizes) -> Box<dyn Admission> + Send + Sync;

/// One that a program has added.
#[doc(hidden)]
pub struct OwnPolicy {
    pub name: String,
    pub make: Box<MakeAdmission>,
}

impl PartialEq for OwnPolicy {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for OwnPolicy {}

impl std::fmt::Debug for OwnPolicy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Frequency,
    Probation,
    History,
    SecondHit,
    KLru,
    Own(&'static OwnPolicy),
}

#[doc(hidden)]
impl Policy {
    pub const BUILT_IN: [Self; 5] =
        [Self::Frequency, Self::Probation, Self::History, Self::SecondHit, Self::KLru];

    /// Its name, a line of help, and about how much memory it takes for each name that it remembers.
    fn describe(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::Frequency => (
                "frequency",
                "To SSD while it has room, and then what has lately missed DRAM about three times",
                Counts::BYTES_PER_NAME,
            ),
            Self::Probation => ("probation", "To SSD after R_min requests in one stay in DRAM", 0),
            Self::History => ("history", "Probation, with the counts of rejected segments remembered", 36),
            Self::SecondHit => (
                "second-hit",
                "To SSD at the second request, however long after the first, while a filter remembers it",
                2,
            ),
            Self::KLru => {
                ("k-lru", "Into DRAM only after a request in each stage of names, and then probation", 44)
            }
            Self::Own(own) => (&own.name, "Added by this program", 0),
        }
    }

    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn summary(self) -> &'static str {
        self.describe().1
    }

    pub fn bytes_per_name(self) -> usize {
        self.describe().2
    }

    /// Whether it came before the log, so that naming it and no layout means slots.
    pub fn implies_slots(self) -> bool {
        !matches!(self, Self::Frequency | Self::Own(_))
    }

    pub fn uses_r_min(self) -> bool {
        matches!(self, Self::Probation | Self::History | Self::KLru)
    }

    /// The most names that a list of `names` grows to, which it does if segments are smaller than expected.
    pub fn most_names(self, given: &[usize], names: usize) -> usize {
        if self == Self::Frequency && given.is_empty() { Counts::most_names(names) } else { names }
    }

    /// The length of each of its lists of names: those `given`, or one as long as the tier that it guards.
    pub fn names(self, given: &[usize], dram_segments: usize, ssd_segments: usize) -> Vec<usize> {
        match (self, given) {
            (Self::Probation, _) => Vec::new(),
            // It is told both sizes, and makes its own lists.
            (Self::Own(_), _) => vec![dram_segments.min(MAX_NAMES), ssd_segments.min(MAX_NAMES)],
            (Self::Frequency, _) if ssd_segments == 0 => vec![0],
            (Self::Frequency, []) => vec![ssd_segments * NAMES_PER_SEGMENT],
            (Self::KLru, []) => vec![dram_segments.clamp(1, MAX_NAMES)],
            (Self::KLru, _) => given.into(),
            (_, _) => vec![given.first().copied().unwrap_or(ssd_segments).clamp(1, MAX_NAMES)],
        }
    }

    pub fn make(self, config: PolicyConfig<'_>) -> Box<dyn Admission> {
        let PolicyConfig { r_min, names, .. } = config;
        match self {
            // Without an SSD there is nothing to decide.
            Self::Frequency if names[0] == 0 => Box::new(Probation { r_min: 2 }),
            Self::Frequency => {
                let seed = config.saved.and_then(Saved::seed).unwrap_or(config.secret);
                let mut counts = Counts::new(names[0], config.most_names, config.stripes, seed);
                if let Some(saved) = config.saved {
                    counts.restore(saved);
                }
                Box::new(Frequency::new(counts, names[0] / NAMES_PER_SEGMENT))
            }
            Self::Probation => Box::new(Probation { r_min }),
            Self::History => Box::new(History::new(r_min, names[0])),
            Self::SecondHit => Box::new(SecondHit::new(names[0])),
            Self::KLru => Box::new(KLru::new(r_min, names)),
            Self::Own(own) => (own.make)(Sizes::new(names[0], names[1])),
        }
    }
}

/// What one worker's policy is made from.
#[doc(hidden)]
pub struct PolicyConfig<'a> {
    pub r_min: u8,
    /// Its share of [`Policy::names`], and of [`Policy::most_names`].
    pub names: &'a [usize],
    pub most_names: usize,
    /// Those that it owns, of 256.
    pub stripes: Range<u32>,
    /// The same for all workers.
    pub secret: u64,
    pub saved: Option<&'a Saved>,
}

/// The paper's policy: to SSD after `r_min` requests in one stay in DRAM.
#[doc(hidden)]
pub struct Probation {
    pub r_min: u8,
}

impl Admission for Probation {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        candidate.requests >= self.r_min
    }

    fn counts_up_to(&self) -> u8 {
        self.r_min
    }
}
