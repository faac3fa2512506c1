//! The ways in which caches cooperate, by name.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};

/// Where a request goes, and which caches keep its Data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    None,
    Lce,
    Lcd,
    Lcp,
    RandomChoice,
    Cl4m,
    ProbCache,
    Edge,
    NearestReplica,
    HashSymmetric,
    HashAsymmetric,
    HashMulticast,
    Breadcrumbs,
    LeastLoaded,
}

/// Each with its name and what it does, in the order of the enum.
pub const STRATEGIES: [(Strategy, &str, &str); 14] = [
    (Strategy::None, "none", "No cache is used"),
    (Strategy::Lce, "lce", "Every cache on the way back keeps a copy"),
    (Strategy::Lcd, "lcd", "Only the first cache on the way back does"),
    (Strategy::Lcp, "lcp", "Each does, by chance"),
    (Strategy::RandomChoice, "random-choice", "One does, chosen at random"),
    (Strategy::Cl4m, "cl4m", "The one that most shortest paths cross does"),
    (
        Strategy::ProbCache,
        "prob-cache",
        "Each does, by a chance that depends on its place and the room after it",
    ),
    (Strategy::Edge, "edge", "Only the first cache on the way to the origin is used"),
    (Strategy::NearestReplica, "nearest-replica", "An oracle sends the request to the nearest copy"),
    (Strategy::HashSymmetric, "hash-symmetric", "A hash picks the cache, and Data returns through it"),
    (Strategy::HashAsymmetric, "hash-asymmetric", "The same, but Data returns by the shortest path"),
    (Strategy::HashMulticast, "hash-multicast", "The same, with a copy sent to the cache"),
    (Strategy::Breadcrumbs, "breadcrumbs", "A request follows the trail that its object last left"),
    (Strategy::LeastLoaded, "least-loaded", "An oracle sends the request to the least loaded copy"),
];

impl Strategy {
    pub fn name(self) -> &'static str {
        STRATEGIES[self as usize].1
    }

    pub fn is_hash_routing(self) -> bool {
        matches!(self, Self::HashSymmetric | Self::HashAsymmetric | Self::HashMulticast)
    }

    /// Why real routers cannot run it, if they cannot.
    pub fn simulated_only(self) -> Option<&'static str> {
        match self {
            Self::NearestReplica | Self::LeastLoaded => Some("it needs an oracle that sees into every cache"),
            Self::RandomChoice | Self::Cl4m | Self::ProbCache => {
                Some("it needs facts about the whole path, which the router's packets do not carry")
            }
            Self::Breadcrumbs => Some("the router keeps no trails"),
            _ => None,
        }
    }
}

impl FromStr for Strategy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = STRATEGIES.iter().find(|entry| entry.1.eq_ignore_ascii_case(text.trim()));
        found.map(|entry| entry.0).with_context(|| {
            format!("there is no strategy {text:?}; there are {}", STRATEGIES.map(|entry| entry.1).join(", "))
        })
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// ProbCache's chance for a cache of `size`, which may be above one. It is one of `count` that missed, `below` of them
/// nearer to the consumer, and `room` is its size with theirs.
#[inline]
pub(crate) fn prob_cache_chance(size: f64, room: f64, below: usize, count: usize) -> f64 {
    /// Its authors' "target time window".
    const WINDOW: f64 = 10.0;
    room / (WINDOW * size) * (count - below) as f64 / count as f64
}

/// The settings of the strategies that have some.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// `lcp`: the chance that a cache keeps a copy.
    pub chance: f64,
    /// `cl4m`: take each cache's betweenness among its neighbours alone.
    pub is_ego: bool,
    /// `edge`: ask the consumer's nearest cache, even if it is not on the way to the origin.
    pub edge_is_nearest: bool,
    /// Hash-routing: the share of each cache that holds passing objects which it does not own.
    pub hybrid: f64,
    /// Hash-routing as real members do it: a request starts at the consumer's nearest cache, and IP carries it to the
    /// owner and the origin, so the caches between those see nothing. `hybrid` is then the front cache.
    pub is_over_ip: bool,
    /// `breadcrumbs`: how long a trail lasts, in requests to the whole network.
    pub trail: u64,
    /// `breadcrumbs`: Data takes the shortest path, and not the request's.
    pub is_direct_return: bool,
    /// `least-loaded`: load is counted over `window` requests, which ended `lag` requests ago.
    pub window: u64,
    pub lag: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            chance: 0.2,
            is_ego: false,
            edge_is_nearest: false,
            hybrid: 0.0,
            is_over_ip: false,
            trail: 1000,
            is_direct_return: false,
            window: 1000,
            lag: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_strategy_has_its_own_name() {
        for (strategy, name, _) in STRATEGIES {
            assert_eq!((strategy.name(), name.parse::<Strategy>().unwrap()), (name, strategy));
        }
    }
}
