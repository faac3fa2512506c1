//! Each list's timer: the first guess, its correction after a cycle, and what it implies for the next cycle.

use std::collections::HashMap;

use h2c_tools::plan::popularity::{Law, Popularity};

use super::Scenario;
use super::layout::{Cache, Expiry, Layout, List};
use super::steady::Fill;
use crate::strategy::Strategy;

/// The most that one correction multiplies or divides a timer by.
const LARGEST_STEP: f64 = 5.0;
/// The warm-up is so many times the slowest list's settling time, which leaves e^-5 of the empty start.
const SETTLING_TIMES: f64 = 5.0;
/// An item that a cache sees so often within one timer is as good as always there. Asking more often only adds hits:
/// LRU misses it once in e^100 requests, and FIFO once in a timer, to within a hundredth.
const ENOUGH_REQUESTS: f64 = 100.0;

pub(super) struct Timers {
    /// By list.
    pub ticks: Vec<f64>,
    guesses: Vec<Guess>,
    steps: Vec<Step>,
}

/// Che's approximation for a list, as if no other cache filtered its requests.
#[derive(Clone, Copy)]
struct Guess {
    timer: f64,
    /// If it kept every miss.
    open_timer: f64,
}

/// ModelGraft multiplies a timer by size / occupancy. That crawls where occupancy grows more slowly than the timer, as
/// with a steep law, and swings where it grows faster, as under q-LRU. So the factor has a power, which adapts.
#[derive(Clone, Copy)]
struct Step {
    power: f64,
    /// The logarithm of the last factor, before the power.
    error: f64,
}

impl Timers {
    pub fn guess(layout: &Layout, scenario: &Scenario, scale: u64) -> Self {
        let law = Popularity::new(Law { objects: scenario.objects, alpha: scenario.alpha, one_timers: 0.0 });
        let (mut known, mut guesses) = (HashMap::new(), vec![]);
        for cache in layout.caches.iter().filter(|cache| !cache.lists.is_empty()) {
            let size = layout.lists[cache.lists.end - 1].size / cache.catalogue_share;
            let key = (size.to_bits(), cache.policy.to_string());
            let ticks = cache.catalogue_share / cache.share / scale as f64;
            for guess in known.entry(key).or_insert_with(|| che_times(layout, cache, &law)) {
                guesses.push(Guess { timer: guess.timer * ticks, open_timer: guess.open_timer * ticks });
            }
        }
        let steps = vec![Step { power: 1.0, error: 0.0 }; guesses.len()];
        Self { ticks: guesses.iter().map(|guess| guess.timer).collect(), guesses, steps }
    }

    /// A list that stays short of its size although its timer has grown out of all proportion.
    pub fn runaway(&self, layout: &Layout, fills: &[Fill]) -> Option<usize> {
        // Where admission depends on earlier requests, the right timer can be far from the guess.
        let has_filters = matches!(layout.strategy, Strategy::Lcd | Strategy::Cl4m)
            || layout.caches.iter().any(|cache| cache.lists.len() > 1);
        let most = if has_filters { 1e4 } else { 100.0 };
        (0..fills.len()).find(|&at| fills[at].ratio < 0.95 && self.ticks[at] > most * self.guesses[at].timer)
    }

    pub fn correct(&mut self, fills: &[Fill]) {
        let most = LARGEST_STEP.ln();
        for ((ticks, step), fill) in self.ticks.iter_mut().zip(&mut self.steps).zip(fills) {
            let error = (-fill.ratio.ln()).clamp(-most, most);
            let is_clear = fill.clear_error() > fill.noise && step.error != 0.0;
            match error / step.error {
                left if is_clear && left > 0.4 && error.abs() < most => {
                    step.power = (step.power * 1.5).min(4.0)
                }
                left if is_clear && left < -0.4 => step.power = (step.power / 2.0).max(0.1),
                _ => {}
            }
            step.error = error;
            *ticks *= (step.power * error).clamp(-most, most).exp();
        }
    }

    /// The warm-up that the slowest cache needs, and that cache. No test of samples can replace this: while a cache
    /// that seldom admits is filling, its figures change too slowly to tell from a steady state.
    pub fn warm_up_ticks(&self, layout: &Layout) -> (f64, usize) {
        let warm_up = |(at, list): (usize, &List)| {
            // A filter lengthens the timer. The slowest items come about five times in that longer timer, so the
            // filter passes them about five times as often as the ratio of the timers.
            let passing = 5.0 * self.guesses[at].open_timer / self.ticks[at];
            let timers = match list.expiry {
                Expiry::Restarts => {
                    settling_timers(admitted(layout, &layout.caches[list.cache]).min(passing))
                }
                Expiry::Fixed | Expiry::Random => 1.0,
            };
            (SETTLING_TIMES * timers * self.ticks[at], list.cache)
        };
        layout.lists.iter().enumerate().map(warm_up).fold((0.0, 0), |a, b| if b.0 > a.0 { b } else { a })
    }

    /// The rate, in a tick, above which a meta-item's further requests all hit in the first cache that they meet.
    pub fn enough_rate(&self, layout: &Layout) -> f64 {
        let rate = |(cache, share): (usize, f64)| {
            let timers = &self.ticks[layout.caches[cache].lists.clone()];
            ENOUGH_REQUESTS / share / timers.iter().copied().fold(f64::MAX, f64::min)
        };
        layout.entries().map(rate).fold(0.0, f64::max)
    }
}

/// Roughly the share of a cache's misses that it keeps.
fn admitted(layout: &Layout, cache: &Cache) -> f64 {
    match layout.strategy {
        Strategy::ProbCache => cache.chance * 0.1,
        Strategy::RandomChoice | Strategy::Lcd | Strategy::Cl4m => cache.chance * 0.25,
        _ => cache.chance,
    }
}

/// An item with x requests in a timer enters `chance * x` times in a timer, and leaves x / (e^x - 1) times. It forgets
/// its start at the sum of those rates. This is the time that the slowest item takes, in timers.
fn settling_timers(chance: f64) -> f64 {
    let rate = |x: f64| chance * x + x / x.exp_m1();
    1.0 / (1..=30).map(f64::from).map(rate).fold(1.0, f64::min)
}

/// For each of a cache's lists, in requests to the cache.
fn che_times(layout: &Layout, cache: &Cache, law: &Popularity) -> Vec<Guess> {
    // By group of items: the chance that a miss enters the list.
    let (mut entering, mut times) = (vec![1.0; law.0.len()], vec![]);
    for at in cache.lists.clone() {
        let list = &layout.lists[at];
        let chance = if at + 1 == cache.lists.end { admitted(layout, cache) } else { 1.0 };
        let presence = |group: usize, rate: f64, time: f64| {
            let load = rate * time;
            let hits_in_a_stay =
                if list.expiry == Expiry::Restarts { load.min(200.0).exp_m1() } else { load };
            let odds = chance * entering[group] * hits_in_a_stay;
            odds / (1.0 + odds)
        };
        let size = list.size / cache.catalogue_share;
        let timer = law.characteristic_time(size, presence);
        entering = law.0.iter().enumerate().map(|(at, group)| presence(at, group.rate, timer)).collect();
        times.push(Guess { timer, open_timer: law.lru_time(size) });
    }
    times
}
