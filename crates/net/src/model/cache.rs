//! One cache, fitted to the requests that reach it: how often each class of objects then misses.
//!
//! `h2c_tools::plan::che` has the same formulas, but gives only totals. A network needs each class's misses.

use anyhow::{Context, Result, bail, ensure};
use h2c_tools::plan::che::within;
use h2c_tools::plan::popularity::Popularity;

use crate::network::Node;
use crate::policy::Policy;

/// A cache whose policy has a model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cache {
    size: f64,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// With its chance of storing a miss.
    Lru(f64),
    Fifo,
    Lfu,
    KLru {
        stages: u8,
        names: f64,
    },
}

/// A time is Che's characteristic time: how long, in requests, an object stays without being asked for.
#[derive(Clone, Debug)]
pub enum Fitted {
    Empty,
    Lru {
        time: f64,
        chance: f64,
    },
    Fifo {
        time: f64,
    },
    KLru {
        times: Vec<f64>,
    },
    /// The share of each class that is not held.
    Lfu(Vec<f64>),
    /// Every request misses, until its object has missed so often.
    MissesUpTo(f64),
}

impl Fitted {
    /// The chance that a request misses, for an object of `class` that is asked for at `rate`.
    #[inline]
    pub fn miss(&self, class: usize, rate: f64) -> f64 {
        match *self {
            Self::Empty => 1.0,
            Self::Lru { time, chance } => stage(rate, time, chance).1,
            Self::Fifo { time } => 1.0 / (1.0 + rate * time),
            Self::KLru { ref times } => stages(rate, times).1,
            Self::Lfu(ref absent) => absent[class],
            Self::MissesUpTo(most) if rate > most => most / rate,
            Self::MissesUpTo(_) => 1.0,
        }
    }

    fn time(&self, stage: usize) -> Option<f64> {
        match self {
            Self::Lru { time, .. } | Self::Fifo { time } => Some(*time),
            Self::KLru { times } => Some(times[stage]),
            _ => None,
        }
    }
}

/// An object's presence and absence in an LRU list that a miss enters by `chance`. Either may be too small to find
/// by subtracting the other from one.
#[inline]
fn stage(rate: f64, time: f64, chance: f64) -> (f64, f64) {
    let returns = within(rate, time);
    let (entering, leaving) =
        (chance * returns, if returns < 0.5 { 1.0 - returns } else { (-rate * time).exp() });
    let both = (entering + leaving).max(f64::MIN_POSITIVE);
    (entering / both, leaving / both)
}

fn stages(rate: f64, times: &[f64]) -> (f64, f64) {
    times.iter().fold((1.0, 0.0), |before, &time| stage(rate, time, before.0))
}

/// The time at which the objects' `presence` fills `size`. From a good `guess`, Newton's method is much quicker.
fn fill_time(
    requests: &Popularity,
    size: f64,
    guess: Option<f64>,
    presence: impl Fn(usize, f64, f64) -> f64 + Copy,
) -> f64 {
    const NUDGE: f64 = 1e-4;
    let held = |time: f64| requests.sum(|at, rate| presence(at, rate, time));
    if let Some(mut time) = guess {
        let mut now = held(time);
        let slope = (held(time * NUDGE.exp()) - now) / NUDGE;
        for _ in 0..6 {
            let step = (size - now) / slope;
            if step.abs() < 1e-9 {
                return time * step.exp();
            } else if !(-0.5..0.5).contains(&step) {
                break;
            }
            time *= step.exp();
            now = held(time);
        }
    }
    requests.characteristic_time(size, presence)
}

impl Cache {
    /// `node`'s policy, or else `policy`, with room for `size` objects. The strategy offers it a miss by `chance`.
    pub fn new(node: &Node, policy: Policy, size: f64, chance: f64) -> Result<Self> {
        Self::with_policy(node.policy.unwrap_or(policy), size, chance)
            .with_context(|| format!("at the cache {:?}", node.name))
    }

    pub fn with_policy(policy: Policy, size: f64, chance: f64) -> Result<Self> {
        let kind = match policy {
            Policy::Lru => Kind::Lru(chance),
            Policy::QLru(own) => Kind::Lru(own * chance),
            // Storing less often only stretches their time.
            Policy::Fifo | Policy::Random => Kind::Fifo,
            Policy::PerfectLfu => Kind::Lfu,
            Policy::KLru { stages, names } => Kind::KLru { stages, names },
            _ => bail!(
                "the policy {policy} has no model here; there are models of lru, \
                 q-lru, fifo, random, perfect-lfu and k-lru, and `h2c net run` simulates any policy"
            ),
        };
        ensure!(
            chance == 1.0 || matches!(kind, Kind::Lru(_) | Kind::Fifo),
            "the policy {policy} has no model under lcp; `h2c net run` simulates it"
        );
        Ok(Self { size, kind })
    }

    /// `before` is its fit to similar requests, or `Empty`.
    pub fn fit(&self, requests: &Popularity, before: &Fitted) -> Fitted {
        match self.kind {
            Kind::Lru(chance) => {
                let presence = |_, rate, time| stage(rate, time, chance).0;
                Fitted::Lru { time: fill_time(requests, self.size, before.time(0), presence), chance }
            }
            Kind::Fifo => {
                let presence = |_, rate: f64, time: f64| rate * time / (1.0 + rate * time);
                Fitted::Fifo { time: fill_time(requests, self.size, before.time(0), presence) }
            }
            Kind::KLru { stages: count, names } => {
                let mut times = Vec::new();
                for at in 0..usize::from(count) {
                    let is_last = at + 1 == usize::from(count);
                    let size = if is_last { self.size } else { (self.size * names).round().max(1.0) };
                    let known: Vec<_> = requests.0.iter().map(|class| stages(class.rate, &times).0).collect();
                    let presence = |class: usize, rate, time| stage(rate, time, known[class]).0;
                    times.push(fill_time(requests, size, before.time(at), presence));
                }
                Fitted::KLru { times }
            }
            Kind::Lfu => Fitted::Lfu(self.least_popular(requests)),
        }
    }

    /// The share of each class that does not fit. Equally popular classes share the last of the room.
    fn least_popular(&self, requests: &Popularity) -> Vec<f64> {
        let classes = &requests.0;
        let mut order: Vec<_> = (0..classes.len()).collect();
        order.sort_by(|&a, &b| classes[b].rate.total_cmp(&classes[a].rate));
        let (mut absent, mut room) = (vec![1.0; classes.len()], self.size);
        for equals in order.chunk_by(|&a, &b| classes[a].rate == classes[b].rate) {
            let items: f64 = equals.iter().map(|&class| classes[class].items).sum();
            equals.iter().for_each(|&class| absent[class] = 1.0 - room.min(items) / items);
            room -= room.min(items);
        }
        absent
    }
}
