//! Requests flowing to their origins through the caches on the way, each of which passes on its misses.
//!
//! With one origin, one pass from the farthest cache to the nearest is enough. With several, two caches can feed each
//! other, so passes start from empty caches and repeat until nothing changes.

use anyhow::{Result, bail, ensure};
use h2c_tools::plan::popularity::{Group, Popularity};

use super::cache::Fitted;
use super::catalogue::Catalogue;
use crate::demand::Demand;
use crate::network::NodeId;
use crate::paths::Paths;

/// The most pairs of a cache and a class of objects. Their rates take 400 MB.
const MAX_RATES: usize = 50_000_000;
const MAX_PASSES: usize = 500;
/// The flows have settled when a pass changes no cache's misses by more than this share of its requests.
const SETTLED: f64 = 1e-8;

pub struct Traffic<'a> {
    pub paths: &'a Paths<'a>,
    pub demand: &'a Demand,
    pub catalogue: &'a Catalogue,
    /// The caches in use.
    pub caches: &'a [NodeId],
    /// A miss goes straight to the origin.
    pub asks_first_only: bool,
    /// A consumer asks for an object at its rate times `span`, and `burst` times more.
    pub span: f64,
    pub burst: f64,
}

pub struct Flows {
    /// By place in the caches.
    pub requests: Vec<f64>,
    pub misses: Vec<f64>,
    /// By place in the origins.
    pub origin_loads: Vec<f64>,
    /// The sum of all the requests' round trips.
    pub waiting_ms: f64,
}

/// What comes straight from consumers: their share of all requests, and how many they are.
#[derive(Clone, Copy, Default)]
struct Entering {
    share: f64,
    consumers: f64,
}

/// A cache on the way to one origin.
struct Stop {
    cache: usize,
    entering: Entering,
    next: Option<usize>,
    /// The round trip to the next cache, or else to the origin.
    onward_ms: f64,
}

struct Route {
    /// Each before the one that it feeds.
    stops: Vec<Stop>,
    /// From consumers with no cache on their way.
    direct: Entering,
    /// The same sums, with each consumer weighed by its round trip to its first stop.
    first_leg_ms: Entering,
}

impl Traffic<'_> {
    fn route(&self, origin: NodeId, places: &[Option<usize>]) -> Route {
        let tree = self.paths.search(origin);
        let order = tree.farthest_first();
        // By node: the first cache from there on. An origin does not ask its own cache for its own objects.
        let mut first = vec![origin; order.len()];
        for &node in order.iter().rev().filter(|&&node| node != origin) {
            first[node] = if places[node].is_some() { node } else { first[tree.steps[node].next] };
        }
        let round_trip =
            |from: NodeId, to: NodeId| 2.0 * (tree.steps[from].delay_ms - tree.steps[to].delay_ms);
        let (mut entering, mut first_leg_ms) = (vec![Entering::default(); order.len()], Entering::default());
        for (&consumer, &share) in self.demand.consumers.iter().zip(&self.demand.shares) {
            let (stop, count) = (first[consumer], if share > 0.0 { 1.0 } else { 0.0 });
            for (sums, weight) in
                [(&mut entering[stop], 1.0), (&mut first_leg_ms, round_trip(consumer, stop))]
            {
                sums.share += weight * share;
                sums.consumers += weight * count;
            }
        }
        let stop = |&node: &NodeId| {
            let cache = places[node].filter(|_| node != origin)?;
            let next = if self.asks_first_only { origin } else { first[tree.steps[node].next] };
            let (onward_ms, next) = (round_trip(node, next), places[next].filter(|_| next != origin));
            Some(Stop { cache, entering: entering[node], next, onward_ms })
        };
        Route { stops: order.iter().filter_map(stop).collect(), direct: entering[origin], first_leg_ms }
    }

    fn rate(&self, entering: Entering, popularity: f64) -> f64 {
        entering.share * popularity * self.span + entering.consumers * self.burst
    }

    /// `fit` takes a place in the caches, the requests that reach it, and its last fit.
    pub fn settle(&self, fit: impl Fn(usize, &Popularity, &Fitted) -> Fitted) -> Result<Flows> {
        let (count, classes) = (self.caches.len(), self.catalogue.classes.0.len());
        self.paths.check_size(self.demand.origins.len(), "the model")?;
        ensure!(
            count * classes <= MAX_RATES,
            "the model needs a rate for each of {classes} classes of objects at {count} caches, and the limit is \
             {MAX_RATES} rates; fewer origins or objects make fewer classes"
        );
        let mut places = vec![None; self.paths.network.nodes.len()];
        self.caches.iter().enumerate().for_each(|(place, &node)| places[node] = Some(place));
        let routes: Vec<_> = self.demand.origins.iter().map(|&origin| self.route(origin, &places)).collect();
        let (mut rates, mut fitted) = (vec![vec![0.0; classes]; count], vec![Fitted::Empty; count]);
        let mut before = vec![f64::INFINITY; count];
        for _ in 0..MAX_PASSES {
            let flows = self.pass(&routes, &mut rates, &mut fitted, &fit);
            // A cache that next to nothing reaches need not settle to the last digit.
            let floor = 1e-9 * flows.requests.iter().sum::<f64>();
            let is_settled =
                |at: usize| (flows.misses[at] - before[at]).abs() <= SETTLED * (flows.requests[at] + floor);
            if routes.len() == 1 || (0..count).all(is_settled) {
                return Ok(flows);
            }
            before = flows.misses;
        }
        bail!(
            "the flows between the caches did not settle in {MAX_PASSES} passes; `h2c net run` simulates them"
        )
    }

    /// Sends each origin's requests along its route. The last route refits each cache when it gets there, since all
    /// the cache's requests are then known.
    fn pass(
        &self,
        routes: &[Route],
        rates: &mut [Vec<f64>],
        fitted: &mut [Fitted],
        fit: &impl Fn(usize, &Popularity, &Fitted) -> Fitted,
    ) -> Flows {
        let (classes, zeros) = (&self.catalogue.classes.0, vec![0.0; self.caches.len()]);
        let mut flows =
            Flows { requests: zeros.clone(), misses: zeros, origin_loads: vec![], waiting_ms: 0.0 };
        let refit = |cache: usize, rates: &[f64], fitted: &mut Fitted| {
            let requests = classes.iter().zip(rates).map(|(&class, &rate)| Group { rate, ..class });
            *fitted = fit(cache, &Popularity(requests.collect()), fitted);
        };
        for (origin, (route, own)) in routes.iter().zip(&self.catalogue.by_origin).enumerate() {
            let is_last = origin + 1 == routes.len();
            // A cache at the last origin is on every route but the last.
            if is_last
                && let Some(cache) = self.caches.iter().position(|&at| at == self.demand.origins[origin])
            {
                refit(cache, &rates[cache], &mut fitted[cache]);
            }
            for stop in &route.stops {
                own.clone().for_each(|at| rates[stop.cache][at] = self.rate(stop.entering, classes[at].rate));
            }
            let total = |entering| self.catalogue.sum(origin, |_, rate| self.rate(entering, rate));
            let mut load = total(route.direct);
            flows.waiting_ms += total(route.first_leg_ms);
            for &Stop { cache, next, onward_ms, .. } in &route.stops {
                if is_last {
                    refit(cache, &rates[cache], &mut fitted[cache]);
                }
                let mut misses = 0.0;
                for at in own.clone() {
                    let rate = rates[cache][at];
                    let missed = rate * fitted[cache].miss(at, rate);
                    flows.requests[cache] += classes[at].items * rate;
                    misses += classes[at].items * missed;
                    if let Some(next) = next {
                        rates[next][at] += missed;
                    }
                }
                flows.misses[cache] += misses;
                flows.waiting_ms += misses * onward_ms;
                load += if next.is_none() { misses } else { 0.0 };
            }
            flows.origin_loads.push(load);
        }
        flows
    }
}
