//! Rosensweig's bound on the misses of LRU caches, whatever the order of the requests.
//!
//! Between two misses for one object, a cache of C objects must see C others. So an object that is asked for a_i
//! times misses again at most m times, where m <= a_i and the sum over the others of min(a_j, m) is at least m·C.
//! Adding m to both sides gives one limit for all objects: the largest m with sum min(a_j, m) >= m·(C + 1). The bound
//! rises with every a_j, so one cache's bound can stand for its misses at the next.
//!
//! Bursts are added to the counts before the limit is found. To bound rates and bursts apart and add the two would
//! be too low, since one object's burst can evict another's steady requests.

use anyhow::{Result, ensure};
use h2c_tools::plan::popularity::Popularity;
use serde::Serialize;

use super::Scenario;
use super::cache::Fitted;
use super::catalogue::Catalogue;
use super::flows::Traffic;
use crate::policy::Policy;
use crate::strategy::Strategy;

const BIAS: &str = "A bound, not an estimate. It takes the worst order for every object at every cache at once, so \
    real traffic does far better. Objects past the 1,000th are shared evenly among the origins.";

/// A stretch of so many `requests`, in which each consumer may ask for each object `burst` times more than its share.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Span {
    pub requests: u64,
    pub burst: f64,
}

/// Its counts are for the span, if there is one, and otherwise are shares of all requests in the long run.
#[derive(Debug, Serialize)]
pub struct Bound {
    pub model: &'static str,
    pub span: Option<Span>,
    /// At least.
    pub hit_ratio: f64,
    /// At most, like all that follow.
    pub latency_ms: f64,
    pub origin_load: f64,
    pub caches: Vec<CacheBound>,
    pub bias: &'static str,
}

#[derive(Debug, Serialize)]
pub struct CacheBound {
    pub name: String,
    pub size: u64,
    pub requests: f64,
    pub misses: f64,
}

/// The most times that any one object can miss again after its first miss.
fn most_repeats(requests: &Popularity, size: u64) -> f64 {
    let mut classes = requests.0.clone();
    classes.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    let mut from_here = vec![0.0; classes.len() + 1];
    for (at, class) in classes.iter().enumerate().rev() {
        from_here[at] = from_here[at + 1] + class.items * class.rate;
    }
    let mut places = size as f64 + 1.0;
    for (class, total) in classes.iter().zip(from_here) {
        // With exactly C + 1 objects left the two sides are equal, and rounding must not lower the bound.
        if class.rate * places <= total * (1.0 + 1e-9) {
            return class.rate.max(total / places);
        }
        places -= class.items;
    }
    0.0
}

pub fn worst_case(scenario: &Scenario, span: Option<Span>) -> Result<Bound> {
    scenario.check()?;
    let &Scenario { paths, demand, strategy, law, .. } = scenario;
    let (nodes, caches) = (&paths.network.nodes, paths.network.caches());
    ensure!(
        strategy == Strategy::Lce || strategy == Strategy::Edge && !scenario.edge_is_nearest,
        "the worst-case bound holds for lce, and for edge with the first cache on the way"
    );
    for node in caches.iter().map(|&cache| &nodes[cache]) {
        let (name, policy) = (&node.name, node.policy.unwrap_or(scenario.policy));
        ensure!(
            policy == Policy::Lru,
            "the worst-case bound is for lru, but the cache {name:?} has {policy}"
        );
    }
    let (length, burst) = span.map_or((1.0, 0.0), |span| (span.requests as f64, span.burst));
    ensure!(length > 0.0, "--span must be at least 1");
    ensure!((0.0..=length).contains(&burst), "--burst must be from 0 to --span");
    ensure!(
        burst == 0.0 || law.one_timers == 0.0,
        "--one-timers are asked for once, so they have no --burst"
    );
    let catalogue = &Catalogue::new(law, demand)?;
    let asks_first_only = strategy == Strategy::Edge;
    let traffic = Traffic { paths, demand, catalogue, caches: &caches, asks_first_only, span: length, burst };
    // A span may begin with any contents, so each object's first request may miss.
    let first_miss = if span.is_some() { 1.0 } else { 0.0 };
    let flows = traffic.settle(|at, requests, _| {
        Fitted::MissesUpTo(first_miss + most_repeats(requests, nodes[caches[at]].cache))
    })?;
    // With bursts the objects' own limits add up to more than the span holds.
    let origin_load = flows.origin_loads.iter().sum::<f64>().min(length);
    let longest_ms = |&origin| {
        let steps = paths.search(origin).steps;
        demand.consumers.iter().map(|&consumer| 2.0 * steps[consumer].delay_ms).fold(0.0, f64::max)
    };
    let cache = |at: usize| CacheBound {
        name: nodes[caches[at]].name.clone(),
        size: nodes[caches[at]].cache,
        requests: flows.requests[at].min(length),
        misses: flows.misses[at].min(length),
    };
    Ok(Bound {
        model: "worst case for LRU",
        span,
        hit_ratio: 1.0 - origin_load / length,
        latency_ms: (flows.waiting_ms / length)
            .min(demand.origins.iter().map(longest_ms).fold(0.0, f64::max)),
        origin_load,
        caches: (0..caches.len()).map(cache).collect(),
        bias: BIAS,
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use h2c_tools::plan::popularity::Group;

    use super::*;
    use crate::model::testing::{Setting, near};
    use crate::testing::from_links;

    fn counts(counts: &[f64]) -> Popularity {
        Popularity(counts.iter().map(|&rate| Group { items: 1.0, rate }).collect())
    }

    /// Whether it hit.
    fn ask(cache: &mut Vec<usize>, size: usize, object: usize) -> bool {
        let found = cache.iter().position(|&held| held == object).map(|at| cache.remove(at));
        cache.insert(0, object);
        cache.truncate(size);
        found.is_some()
    }

    /// Calls `visit` with every order of the requests, which `left` counts by object.
    fn each_order(left: &mut [usize], order: &mut Vec<usize>, visit: &mut impl FnMut(&[usize])) {
        if left.iter().all(|&count| count == 0) {
            return visit(order);
        }
        for object in 0..left.len() {
            if left[object] > 0 {
                left[object] -= 1;
                order.push(object);
                each_order(left, order, visit);
                order.pop();
                left[object] += 1;
            }
        }
    }

    #[test]
    fn each_objects_bound_is_its_misses_in_the_worst_of_all_orders() {
        for mut asked in [[5, 2, 1, 1], [4, 4, 1, 0], [3, 2, 2, 2], [6, 1, 1, 1], [4, 3, 0, 0]] {
            let requests = counts(&asked.map(|count| count as f64));
            for size in 1..=3 {
                let mut worst = HashMap::new();
                each_order(&mut asked, &mut Vec::new(), &mut |order| {
                    let (mut cache, mut misses) = (Vec::new(), [0; 4]);
                    order.iter().for_each(|&at| misses[at] += usize::from(!ask(&mut cache, size, at)));
                    for (object, misses) in misses.into_iter().enumerate() {
                        worst.entry(object).and_modify(|most| *most = misses.max(*most)).or_insert(misses);
                    }
                });
                let most = 1 + most_repeats(&requests, size as u64) as usize;
                for (object, count) in asked.into_iter().enumerate() {
                    assert_eq!(worst[&object], count.min(most), "{asked:?}, size {size}, object {object}");
                }
            }
        }
    }

    #[test]
    fn no_order_beats_the_bound_through_two_caches() {
        let mut network = from_links(&[("c", "a", 1.0), ("a", "b", 2.0), ("b", "o", 10.0)], 1);
        network.nodes[2].cache = 2;
        // Three objects with an alpha of 1 are asked for 6, 3 and 2 times in 11.
        let setting = Setting::new(&network, Strategy::Lce, 3, 1.0);
        let bound = worst_case(&setting.scenario(), Some(Span { requests: 11, burst: 0.0 })).unwrap();
        let mut worst = [0, 0];
        each_order(&mut [6, 3, 2], &mut Vec::new(), &mut |order| {
            let (mut a, mut b) = (Vec::new(), Vec::new());
            let passed: Vec<_> = order.iter().filter(|&&object| !ask(&mut a, 1, object)).collect();
            let last = passed.iter().filter(|&&&object| !ask(&mut b, 2, object)).count();
            worst = [worst[0].max(passed.len()), worst[1].max(last)];
        });
        assert_eq!(worst, [11, 8]);
        near(bound.caches[0].misses, 11.0, 1e-9);
        near(bound.origin_load, 8.0, 1e-9);
        near(bound.latency_ms, 2.0 + 4.0 + 20.0 * 8.0 / 11.0, 1e-9);
        // In the long run the first cache misses 5 + 3 + 2 times in 11, and the second 2 + 2 + 2 times.
        let bound = worst_case(&setting.scenario(), None).unwrap();
        near(bound.caches[0].misses, 10.0 / 11.0, 1e-9);
        near(bound.hit_ratio, 5.0 / 11.0, 1e-9);
        // A burst of one makes the counts 7, 4 and 3, and then every request of the span can miss.
        let bound = worst_case(&setting.scenario(), Some(Span { requests: 11, burst: 1.0 })).unwrap();
        near(bound.origin_load, 11.0, 1e-9);
        let bound = worst_case(&setting.scenario(), Some(Span { requests: 110, burst: 1.0 })).unwrap();
        near(bound.origin_load, 22.0 + 22.0 + 21.0, 1e-9);
    }

    #[test]
    fn a_loop_one_longer_than_the_cache_always_misses() {
        for size in [2, 6, 48, 999, 123_456] {
            let network = from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], size);
            for (objects, hit_ratio) in [(size + 1, 0.0), (size, 1.0)] {
                let setting = Setting::new(&network, Strategy::Lce, objects, 0.0);
                near(worst_case(&setting.scenario(), None).unwrap().hit_ratio, hit_ratio, 1e-9);
            }
        }
    }

    #[test]
    fn other_policies_are_refused() {
        let mut network = from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], 2);
        network.nodes[1].policy = Some(Policy::Fifo);
        let error = worst_case(&Setting::new(&network, Strategy::Lce, 9, 1.0).scenario(), None).unwrap_err();
        assert!(error.to_string().contains(r#""r" has fifo"#));
    }
}
