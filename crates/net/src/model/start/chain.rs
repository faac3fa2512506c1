//! The Markov chain of a tiny network. A state is the contents of every cache, and a move is one request.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};

use super::long_run::{Limit, limit, reachable};
use super::{Contents, Given, Held, LongRun};
use crate::model::Scenario;
use crate::network::NodeId;
use crate::policy::Policy;

const MAX_OBJECTS: u64 = 64;
const MAX_STATES: usize = 50_000;
const MAX_MOVES: usize = 5_000_000;
/// The most states that one start may lead to. Their table takes 72 MB.
const MAX_REACHABLE: usize = 3000;

/// One cache. Its part of a state is a place in `contents`, and a state is a number with those parts as its digits.
struct Cache {
    node: NodeId,
    name: String,
    size: usize,
    policy: Policy,
    /// Of storing a miss.
    chance: f64,
    /// Everything that it can hold, the newest first. Under `random` the order does not matter, and is rising.
    contents: Vec<Vec<u8>>,
    places: HashMap<Vec<u8>, usize>,
    /// The value of its digit.
    stride: usize,
}

/// Requests for one object that pass the same caches.
struct Stream {
    object: u8,
    share: f64,
    /// Each cache on the way, with the round trip that a hit there saves.
    stops: Vec<(usize, f64)>,
}

pub struct Chain {
    objects: usize,
    caches: Vec<Cache>,
    streams: Vec<Stream>,
    uncached_latency_ms: f64,
    moves: Vec<Vec<(u32, f64)>>,
}

pub struct Solution {
    pub long_run: LongRun,
    pub others: Others,
}

/// The long runs from all other starts.
pub enum Others {
    Same,
    Differ(Vec<Contents>),
    TooMany,
}

impl Cache {
    fn new(scenario: &Scenario, node: NodeId, objects: u8, stride: usize) -> Result<Self> {
        let own = &scenario.paths.network.nodes[node];
        let (name, policy) = (own.name.clone(), own.policy.unwrap_or(scenario.policy));
        let chance = match policy {
            Policy::Lru | Policy::Fifo | Policy::Random => scenario.chance(),
            Policy::QLru(chance) => chance * scenario.chance(),
            _ => bail!("the chain knows lru, q-lru, fifo and random, but the cache {name:?} has {policy}"),
        };
        let (size, mut contents, mut at) = (own.cache.min(objects.into()) as usize, vec![Vec::new()], 0);
        while let Some(held) = contents.get(at).filter(|held| held.len() < size).cloned() {
            let first = held.last().filter(|_| policy == Policy::Random).map_or(0, |last| last + 1);
            let others = (first..objects).filter(|object| !held.contains(object));
            contents.extend(others.map(|object| [&held[..], &[object]].concat()));
            ensure!(contents.len() * stride <= MAX_STATES, "the chain would have over {MAX_STATES} states");
            at += 1;
        }
        let places = contents.iter().cloned().zip(0..).collect();
        Ok(Self { node, name, size, policy, chance, contents, places, stride })
    }

    fn held(&self, state: usize) -> &[u8] {
        &self.contents[state / self.stride % self.contents.len()]
    }

    fn with(&self, state: usize, mut held: Vec<u8>) -> usize {
        if self.policy == Policy::Random {
            held.sort_unstable();
        }
        state - state / self.stride % self.contents.len() * self.stride + self.places[&held] * self.stride
    }

    /// The states that a request for `object` here can lead to, with their chances.
    fn after(&self, state: usize, object: u8) -> Vec<(usize, f64)> {
        let held = self.held(state);
        let in_place_of = |gone: Option<u8>| {
            let rest = held.iter().copied().filter(|&other| Some(other) != gone);
            self.with(state, [object].into_iter().chain(rest).collect())
        };
        let mut outcomes = match self.policy {
            Policy::Fifo if held.contains(&object) => return vec![(state, 1.0)],
            _ if held.contains(&object) => return vec![(in_place_of(Some(object)), 1.0)],
            _ if held.len() < self.size => vec![(in_place_of(None), self.chance)],
            Policy::Random => {
                held.iter().map(|&gone| (in_place_of(Some(gone)), self.chance / self.size as f64)).collect()
            }
            _ => vec![(in_place_of(held.last().copied()), self.chance)],
        };
        outcomes.extend((self.chance < 1.0).then_some((state, 1.0 - self.chance)));
        outcomes
    }
}

impl Chain {
    pub fn new(scenario: &Scenario, given: &Given) -> Result<Self> {
        let objects = given.objects(scenario);
        ensure!(objects <= MAX_OBJECTS, "the chain takes at most {MAX_OBJECTS} objects, not {objects}");
        let (mut caches, mut states) = (Vec::new(), 1);
        for node in scenario.paths.network.caches() {
            let cache = Cache::new(scenario, node, objects as u8, states)?;
            states *= cache.contents.len();
            caches.push(cache);
        }
        let mut chain = Self {
            objects: objects as usize,
            caches,
            streams: vec![],
            uncached_latency_ms: 0.0,
            moves: vec![],
        };
        chain.add_streams(scenario, given);
        let mut count = 0;
        for state in 0..states {
            let moves = chain.moves_from(state);
            count += moves.len();
            ensure!(count <= MAX_MOVES, "the chain would have over {MAX_MOVES} moves");
            chain.moves.push(moves);
        }
        Ok(chain)
    }

    fn add_streams(&mut self, scenario: &Scenario, given: &Given) {
        let zipf = |(&consumer, share): (&NodeId, &f64)| {
            let rate = |rank: usize| share * (rank as f64).powf(-scenario.law.alpha);
            (consumer, (1..=self.objects).map(rate).collect())
        };
        let rates: Vec<(NodeId, Vec<f64>)> = if given.rates.is_empty() {
            scenario.demand.consumers.iter().zip(&scenario.demand.shares).map(zipf).collect()
        } else {
            given.rates.clone()
        };
        let total: f64 = rates.iter().flat_map(|rates| &rates.1).sum();
        for (consumer, rates) in rates {
            for (object, rate) in (0u8..).zip(rates).filter(|asked| asked.1 > 0.0) {
                let (tree, share) =
                    (scenario.paths.to(given.origin_of(scenario, object.into())), rate / total);
                let stop = |node: NodeId| {
                    let cache =
                        self.caches.iter().position(|cache| cache.node == node && node != tree.root)?;
                    Some((cache, 2.0 * tree.steps[node].delay_ms))
                };
                let stops: Vec<_> = tree.path(consumer).filter_map(stop).collect();
                self.uncached_latency_ms += share * 2.0 * tree.steps[consumer].delay_ms;
                match self.streams.iter_mut().find(|other| other.object == object && other.stops == stops) {
                    Some(same) => same.share += share,
                    None => self.streams.push(Stream { object, share, stops }),
                }
            }
        }
    }

    fn moves_from(&self, state: usize) -> Vec<(u32, f64)> {
        let mut moves = Vec::new();
        for stream in &self.streams {
            let mut outcomes = vec![(state, stream.share)];
            for cache in stream.stops.iter().map(|stop| &self.caches[stop.0]) {
                let branch = |&(state, so_far): &(usize, f64)| {
                    let after = cache.after(state, stream.object).into_iter();
                    after.map(move |(next, chance)| (next, so_far * chance))
                };
                outcomes = outcomes.iter().flat_map(branch).collect();
                if cache.held(state).contains(&stream.object) {
                    break;
                }
            }
            moves.extend(outcomes.into_iter().map(|(next, chance)| (next as u32, chance)));
        }
        moves
    }

    fn figures(&self, limit: &Limit) -> LongRun {
        let zeros = vec![0.0; self.objects];
        let held =
            |cache: &Cache| Held { name: cache.name.clone(), holds: zeros.clone(), hits: zeros.clone() };
        let caches = self.caches.iter().map(held).collect();
        let mut run = LongRun { hit_ratio: 0.0, latency_ms: self.uncached_latency_ms, caches };
        for &(state, time) in &limit.shares {
            for (cache, figures) in self.caches.iter().zip(&mut run.caches) {
                cache.held(state).iter().for_each(|&object| figures.holds[usize::from(object)] += time);
            }
            for Stream { object, share, stops } in &self.streams {
                let hit = stops.iter().find(|stop| self.caches[stop.0].held(state).contains(object));
                if let Some(&(cache, saved_ms)) = hit {
                    run.caches[cache].hits[usize::from(*object)] += time * share;
                    run.hit_ratio += time * share;
                    run.latency_ms -= time * share * saved_ms;
                }
            }
        }
        (run.hit_ratio, run.latency_ms) = (run.hit_ratio.min(1.0), run.latency_ms.max(0.0));
        run
    }

    pub fn solve(&self, given: &Given) -> Result<Solution> {
        let mut start = 0;
        for cache in &self.caches {
            if let Some((_, objects)) = given.contents.iter().find(|contents| contents.0 == cache.node) {
                start = cache.with(start, objects.iter().map(|object| (object - 1) as u8).collect());
            }
        }
        let states = reachable(&self.moves, start);
        let count = states.len();
        ensure!(
            count <= MAX_REACHABLE,
            "the start leads to {count} states, and the limit is {MAX_REACHABLE}"
        );
        let limit = limit(&self.moves, &states);
        let long_run = self.figures(&limit);
        let is_finite = limit.shares.iter().all(|share| share.1.is_finite());
        ensure!(is_finite, "some states of the chain are too rare to compute");
        Ok(Solution { others: self.compare_others(limit, &long_run), long_run })
    }

    /// Every start ends in closed classes, so it is enough to try starts until each state leads to a class tried.
    fn compare_others(&self, mut last: Limit, given: &LongRun) -> Others {
        let mut sources = vec![Vec::new(); self.moves.len()];
        for (state, moves) in (0..).zip(&self.moves) {
            moves.iter().for_each(|&(next, _)| sources[next as usize].push((state, 0.0)));
        }
        let (mut is_covered, mut work) = (vec![false; self.moves.len()], 0);
        // Full caches come first, since a start with full caches is the easiest to understand.
        for start in (0..self.moves.len()).rev() {
            // A mixture of classes can hide their differences.
            if std::mem::take(&mut last.classes) == 1 {
                reachable(&sources, last.shares[0].0).into_iter().for_each(|state| is_covered[state] = true);
            }
            if is_covered[start] {
                continue;
            }
            let states = reachable(&self.moves, start);
            work += states.len().pow(3) + 100 * self.moves.len();
            if work > MAX_REACHABLE.pow(3) {
                return Others::TooMany;
            }
            last = limit(&self.moves, &states);
            let other = self.figures(&last);
            let [ours, theirs] = [given, &other].map(|run| run.caches.iter().flat_map(|cache| &cache.hits));
            if ours.zip(theirs).any(|(ours, theirs)| (ours - theirs).abs() > 1e-9 * ours.max(*theirs)) {
                let contents = |cache: &Cache| Contents {
                    name: cache.name.clone(),
                    objects: cache.held(start).iter().map(|&object| u64::from(object) + 1).collect(),
                };
                return Others::Differ(self.caches.iter().map(contents).collect());
            }
        }
        Others::Same
    }
}
