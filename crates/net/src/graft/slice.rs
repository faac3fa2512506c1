//! The two ways of cutting a cycle into slices. Each slice simulates the whole network, starting from empty caches.
//!
//! What a slice counts depends only on the cycle and the slice's number, and so not on where it runs.

use fastrand::Rng;
use hashbrown::HashMap;

use super::Binning;
use super::catalogue::Requests;
use super::layout::Layout;
use super::request::{Caches, Deadlines, exponential};
use super::tally::{SAMPLES, Sample, Tally};
use crate::demand::mix;

/// One simulation with fixed timers.
pub(super) struct Cycle<'a> {
    pub layout: &'a Layout<'a>,
    pub requests: Requests<'a>,
    pub binning: Binning,
    pub slices: usize,
    pub timers: &'a [f64],
    pub warm_up_ticks: f64,
    /// Measured, by all the slices together.
    pub ticks: f64,
    pub seed: u64,
}

impl Cycle<'_> {
    pub fn slice(&self, slice: usize) -> Tally {
        let rng = Rng::with_seed(mix(self.seed.wrapping_add(slice as u64)));
        let Layout { caches, lists, routes, .. } = self.layout;
        // The first is for the warm-up.
        let mut samples = vec![Sample::new(caches.len(), lists.len(), routes.len()); 1 + SAMPLES];
        match self.binning {
            Binning::Post => self.share_of_time(rng, &mut samples),
            Binning::Pre => self.share_of_items(slice as u64, rng, &mut samples),
        }
        Tally(samples.split_off(1))
    }

    /// POST: all the meta-items, for a share of the time.
    fn share_of_time(&self, rng: Rng, samples: &mut [Sample]) {
        let tables = Tables(self.timers.iter().map(|_| Table::default()).collect());
        let mut caches = Caches::new(self.layout, self.timers, tables, rng);
        let (mut now, mean_gap) = (0.0, 1.0 / self.requests.rate);
        for (at, sample) in samples.iter_mut().enumerate() {
            let end = self.warm_up_ticks + self.ticks * at as f64 / (SAMPLES * self.slices) as f64;
            while now < end {
                let item = self.requests.draw(&mut caches.rng);
                caches.request(item, self.requests.catalogue.origin_of(item), now, sample);
                now += mean_gap * exponential(&mut caches.rng);
            }
        }
    }

    /// PRE: a share of the meta-items, for all of the time. They are dealt out in turn, so each slice gets hot and
    /// cold ones alike. Under timers items do not interact, so each has its whole history before the next begins.
    fn share_of_items(&self, slice: u64, rng: Rng, samples: &mut [Sample]) {
        let mut caches =
            Caches::new(self.layout, self.timers, Latest(vec![(0, 0.0); self.timers.len()]), rng);
        let (catalogue, end) = (self.requests.catalogue, self.warm_up_ticks + self.ticks);
        let samples_per_tick = SAMPLES as f64 / self.ticks;
        // Most of a vast catalogue is never asked for. To pass over it, the items' times are laid end to end, and a
        // first request is drawn at the last item's rate, which is no lower, and then kept by the ratio of the rates.
        let (mut item, mut higher_rate) = (slice, self.requests.rate_of(0));
        loop {
            let wait = exponential(&mut caches.rng) / (higher_rate * end);
            item = item.saturating_add((wait as u64).saturating_mul(self.slices as u64));
            if item >= catalogue.items() {
                return;
            }
            let (rate, origin) = (self.requests.rate_of(item), catalogue.origin_of(item));
            let mut now = wait.fract() * end;
            if caches.rng.f64() * higher_rate > rate {
                now += exponential(&mut caches.rng) / rate;
            }
            while now < end {
                let at = ((now - self.warm_up_ticks) * samples_per_tick + 1.0) as usize;
                caches.request(item, origin, now, &mut samples[at.min(SAMPLES)]);
                now += exponential(&mut caches.rng) / rate;
            }
            (item, higher_rate) = (item + self.slices as u64, rate);
        }
    }
}

/// By list, the deadline of only the item that it saw last.
struct Latest(Vec<(u64, f64)>);

impl Deadlines for Latest {
    #[inline]
    fn get(&mut self, list: usize, item: u64, _: f64) -> &mut f64 {
        let latest = &mut self.0[list];
        if latest.0 != item {
            *latest = (item, 0.0);
        }
        &mut latest.1
    }
}

/// By list. Expired items are swept out, so memory follows occupancy and not the catalogue.
struct Tables(Vec<Table>);

#[derive(Default)]
struct Table {
    deadlines: HashMap<u64, f64>,
    sweep_at: usize,
    /// Empty between sweeps.
    kept: Vec<(u64, f64)>,
}

impl Table {
    /// Fills the table afresh, since removing from it would leave marks that slow every look-up.
    #[cold]
    fn sweep(&mut self, now: f64) {
        self.kept.extend(self.deadlines.drain().filter(|entry| entry.1 > now));
        self.sweep_at = 3 * self.kept.len() + 32;
        self.deadlines.extend(self.kept.drain(..));
    }
}

impl Deadlines for Tables {
    #[inline]
    fn get(&mut self, list: usize, item: u64, now: f64) -> &mut f64 {
        let table = &mut self.0[list];
        if table.deadlines.len() >= table.sweep_at {
            table.sweep(now);
        }
        table.deadlines.entry(item).or_default()
    }
}
