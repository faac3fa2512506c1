//! The name of a cache's policy, with its setting, as flags and files write it: `lru`, `q-lru:0.1`, `2-lru:0.5`.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};

const NAMES: &str = "lru, fifo, random, clock, climb, q-lru[:CHANCE], slru[:SEGMENTS], lru-k[:K], 2q, perfect-lfu, \
                     in-cache-lfu, min, 2-lru[:NAMES] (or 3-lru and so on) and h2c";

/// What one cache keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Policy {
    #[default]
    Lru,
    Fifo,
    Random,
    Clock,
    Climb,
    /// LRU that stores a miss with this chance.
    QLru(f64),
    /// LRU in this many segments.
    Slru(u8),
    /// Evicts the object whose k-th latest request is oldest.
    LruK(u8),
    TwoQ,
    PerfectLfu,
    InCacheLfu,
    /// Belady's: evicts what is needed latest.
    Min,
    /// LRU behind `stages - 1` lists of names, each `names` times as long as the cache.
    KLru {
        stages: u8,
        names: f64,
    },
    /// The router's own DRAM and SSD.
    H2c,
}

const PLAIN: [(&str, Policy); 10] = [
    ("lru", Policy::Lru),
    ("fifo", Policy::Fifo),
    ("random", Policy::Random),
    ("clock", Policy::Clock),
    ("climb", Policy::Climb),
    ("2q", Policy::TwoQ),
    ("perfect-lfu", Policy::PerfectLfu),
    ("in-cache-lfu", Policy::InCacheLfu),
    ("min", Policy::Min),
    ("h2c", Policy::H2c),
];

impl FromStr for Policy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.trim().to_ascii_lowercase();
        let (name, setting) =
            lower.split_once(':').map_or((&*lower, None), |(name, rest)| (name, Some(rest)));
        let number = |default: f64, most: f64| match setting.map_or(Ok(default), str::parse) {
            Ok(number) if number > 0.0 && number <= most => Ok(number),
            _ => bail!("in the policy {text:?}, the setting must be above 0 and at most {most}"),
        };
        let whole = || {
            let number = number(2.0, 16.0)?;
            ensure!(number.fract() == 0.0, "in the policy {text:?}, the setting must be a whole number");
            Ok(number as u8)
        };
        if let Some(&(_, policy)) = PLAIN.iter().find(|plain| plain.0 == name) {
            ensure!(setting.is_none(), "the policy {name} takes no setting");
            return Ok(policy);
        }
        Ok(match (name, name.strip_suffix("-lru").and_then(|stages| stages.parse().ok())) {
            ("q-lru", _) => Self::QLru(number(0.1, 1.0)?),
            ("slru", _) => Self::Slru(whole()?),
            ("lru-k", _) => Self::LruK(whole()?),
            ("k-lru", _) => Self::KLru { stages: 2, names: number(1.0, 100.0)? },
            (_, Some(stages @ 2..=16)) => Self::KLru { stages, names: number(1.0, 100.0)? },
            _ => bail!("there is no policy {text:?}; there are {NAMES}"),
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::QLru(chance) => write!(f, "q-lru:{chance}"),
            Self::Slru(segments) => write!(f, "slru:{segments}"),
            Self::LruK(k) => write!(f, "lru-k:{k}"),
            Self::KLru { stages, names: 1.0 } => write!(f, "{stages}-lru"),
            Self::KLru { stages, names } => write!(f, "{stages}-lru:{names}"),
            _ => f.write_str(PLAIN.iter().find(|plain| plain.1 == *self).expect("the rest are listed").0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_written_as_they_are_read_and_bad_ones_are_refused() {
        let names = PLAIN.map(|plain| plain.0).into_iter();
        for name in names.chain(["q-lru:0.25", "slru:4", "lru-k:3", "2-lru", "3-lru:0.5"]) {
            assert_eq!(name.parse::<Policy>().unwrap().to_string(), name);
        }
        for name in ["lfu", "lru:2", "q-lru:2", "q-lru:nan", "slru:1.5", "1-lru", ""] {
            assert!(name.parse::<Policy>().is_err(), "{name}");
        }
    }
}
