//! One request's way through caches that keep an item until its timer runs out, and the Data's way back.

use fastrand::Rng;

use super::layout::{Expiry, Layout};
use super::tally::Sample;
use crate::demand::pick;
use crate::strategy::{Strategy, prob_cache_chance};

/// When each list will drop each meta-item.
pub(super) trait Deadlines {
    /// For an item that the list does not hold, any time before `now`.
    fn get(&mut self, list: usize, item: u64, now: f64) -> &mut f64;
}

/// A draw from the exponential law with a mean of one.
#[inline]
pub(super) fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

pub(super) struct Caches<'a, D> {
    layout: &'a Layout<'a>,
    /// By list, in ticks.
    timers: &'a [f64],
    pub deadlines: D,
    pub rng: Rng,
    /// The caches that the request has missed in, each with whether its lists of names let the item in.
    missed: Vec<(usize, bool)>,
}

impl<'a, D: Deadlines> Caches<'a, D> {
    pub fn new(layout: &'a Layout, timers: &'a [f64], deadlines: D, rng: Rng) -> Self {
        Self { layout, timers, deadlines, rng, missed: vec![] }
    }

    /// Serves a request for `item` from a consumer that is drawn by the demand.
    #[inline]
    pub fn request(&mut self, item: u64, origin: usize, now: f64, sample: &mut Sample) {
        let (layout, routes) = (self.layout, &self.layout.routes[origin]);
        let consumer = layout.demand.consumers[layout.demand.draw_consumer(&mut self.rng)];
        let mut next = routes.first(consumer);
        self.missed.clear();
        sample.delay_ms += routes.tree.steps[consumer].delay_ms;
        loop {
            let Some(cache) = next else {
                sample.served[origin] += 1;
                break;
            };
            sample.requests[cache] += 1;
            if self.look_up(cache, item, now, sample) {
                sample.hits[cache] += 1;
                sample.delay_ms -= routes.tree.steps[layout.caches[cache].node].delay_ms;
                break;
            }
            next = layout.next(routes, cache);
        }
        if !self.missed.is_empty() {
            self.leave_copies(item, now, sample);
        }
    }

    /// Whether it hits. A miss is added to `missed`.
    #[inline]
    fn look_up(&mut self, cache: usize, item: u64, now: f64, sample: &mut Sample) -> bool {
        let mut lists = self.layout.caches[cache].lists.clone();
        let Some(data) = lists.next_back() else {
            self.missed.push((cache, false));
            return false;
        };
        // Under k-LRU an item enters a list only if the list before it had the name already.
        let mut may_enter = true;
        for list in lists {
            let deadline = self.deadlines.get(list, item, now);
            let is_held = *deadline > now;
            if is_held || may_enter {
                extend(deadline, now, self.timers[list], &mut sample.granted[list]);
            }
            may_enter = is_held;
        }
        let deadline = self.deadlines.get(data, item, now);
        let is_hit = *deadline > now;
        if !is_hit {
            self.missed.push((cache, may_enter));
        } else if self.layout.lists[data].expiry == Expiry::Restarts {
            extend(deadline, now, self.timers[data], &mut sample.granted[data]);
        }
        is_hit
    }

    #[inline]
    fn leave_copies(&mut self, item: u64, now: f64, sample: &mut Sample) {
        let (layout, count) = (self.layout, self.missed.len());
        let only = |at: usize| at..at + 1;
        let offered = match layout.strategy {
            Strategy::Lcd => only(count - 1),
            Strategy::RandomChoice => only(pick(self.rng.u64(..), count)),
            Strategy::Cl4m => {
                let betweenness = |at: usize| layout.caches[self.missed[at].0].betweenness;
                only(
                    (1..count)
                        .fold(0, |best, at| if betweenness(at) > betweenness(best) { at } else { best }),
                )
            }
            _ => 0..count,
        };
        // For ProbCache: the room in the caches from the consumer to this one.
        let mut room = 0.0;
        for at in offered {
            let (cache, may_enter) = (&layout.caches[self.missed[at].0], self.missed[at].1);
            let Some(data) = cache.lists.clone().next_back() else { continue };
            let mut chance = cache.chance;
            if layout.strategy == Strategy::ProbCache {
                let size = layout.lists[data].size;
                room += size;
                chance *= prob_cache_chance(size, room, at, count).min(1.0);
            }
            if may_enter && (chance == 1.0 || self.rng.f64() < chance) {
                self.insert(data, item, now, sample);
            }
        }
    }

    #[inline]
    fn insert(&mut self, list: usize, item: u64, now: f64, sample: &mut Sample) {
        let timer = self.timers[list];
        let stay = match self.layout.lists[list].expiry {
            Expiry::Random => timer * exponential(&mut self.rng),
            // Hot items all enter at the start, and with equal stays they would expire in step ever after.
            Expiry::Fixed if now < timer => timer * self.rng.f64(),
            Expiry::Fixed | Expiry::Restarts => timer,
        };
        extend(self.deadlines.get(list, item, now), now, stay, &mut sample.granted[list]);
    }
}

/// Occupancy is counted as time is granted, and not at expiry, since the hottest items never expire.
#[inline]
fn extend(deadline: &mut f64, now: f64, stay: f64, granted: &mut f64) {
    *granted += now + stay - deadline.max(now);
    *deadline = now + stay;
}
