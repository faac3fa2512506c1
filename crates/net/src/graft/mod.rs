//! Very large catalogues, by Tortelli, Rossi and Leonardi's ModelGraft.
//!
//! Runs of objects are merged into meta-items, and each cache is replaced by one that keeps an item until a timer runs
//! out. The network is simulated in cycles, and after each the timers are corrected, until every cache's mean
//! occupancy is its size. Cycles start short and lengthen as the timers close in, and the last gives the figures.

mod catalogue;
mod layout;
mod outcome;
mod request;
mod slice;
mod steady;
mod tally;
#[cfg(test)]
mod tests;
mod timers;

use anyhow::{Result, bail, ensure};

use self::catalogue::Catalogue;
use self::layout::Layout;
use self::outcome::Last;
pub use self::outcome::{NodeOutcome, OriginOutcome, Outcome};
use self::slice::Cycle;
use self::steady::Reading;
use self::tally::Tally;
use self::timers::Timers;
use crate::demand::{Demand, mix};
use crate::network::Network;
use crate::paths::Paths;
use crate::policy::Policy;
use crate::ranks::Ranks;
use crate::strategy::Strategy;

pub const MAX_OBJECTS: u64 = 1_000_000_000_000;
/// The fewest bins that a cache may hold.
const LEAST_BINS: u64 = 10;
/// The share of caches that must be steady: ModelGraft's Y.
const STEADY_SHARE: f64 = 0.9;
const MOST_CYCLES: u32 = 60;
/// These three are in simulated requests.
const DEFAULT_MEASURED: f64 = 1.5e8;
const LEAST_MEASURED: f64 = 1e3;
const MOST_WARM_UP: f64 = 1e10;
/// POST's tables take about 100 bytes for each meta-item that is held, on each thread.
const MOST_HELD: f64 = 1e7;

/// When objects are merged, and with that how the work is sliced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Binning {
    /// After a rank is drawn. Each slice takes a share of the requests.
    Post,
    /// Before: each meta-item has its own stream of requests. Each slice takes a share of the meta-items.
    Pre,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub objects: u64,
    pub alpha: f64,
    pub strategy: Strategy,
    /// For `lcp`.
    pub chance: f64,
    /// For nodes that name none.
    pub policy: Policy,
    pub binning: Binning,
    /// The objects in a meta-item: ModelGraft's Delta.
    pub scale: Option<u64>,
    /// The requests to measure, at full scale: ModelGraft's R.
    pub count: Option<f64>,
    pub slices: usize,
    pub seed: u64,
}

/// What a cycle is for. Each is repeated until it passes.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Rough,
    Fine,
    Measure,
}

/// The outcome depends on the scenario alone, whatever ranks and threads run its slices. `progress` hears each cycle's
/// number and its simulated requests before it starts.
pub fn simulate(
    network: &Network,
    demand: &Demand,
    scenario: &Scenario,
    ranks: &Ranks,
    mut progress: impl FnMut(u32, f64),
) -> Result<Outcome> {
    scenario.check()?;
    let paths = Paths::new(network)?;
    let layout = Layout::new(&paths, demand, scenario)?;
    let name = |cache: usize| &network.nodes[layout.caches[cache].node].name;
    let scale = scenario.scale_for(network, &layout)?;
    let catalogue = Catalogue::new(scenario.objects, scenario.alpha, scale, demand.origins.len());
    let mut timers = Timers::guess(&layout, scenario, scale);
    let (binning, slices) = (scenario.binning, scenario.slices);
    // POST's slices each warm up every item, and PRE's only their own.
    let warm_ups = if binning == Binning::Post { slices as f64 } else { 1.0 };
    let (mut phase, mut patience, mut fault) = (Phase::Rough, 1.0, String::new());
    for number in 1..=MOST_CYCLES {
        let requests = catalogue.thinned(timers.enough_rate(&layout));
        let (warm_up_ticks, slowest) = timers.warm_up_ticks(&layout);
        let warm_up_ticks = warm_up_ticks * patience;
        let least_ticks = warm_up_ticks * warm_ups.max(8.0);
        let default_ticks = (DEFAULT_MEASURED / requests.rate).max(4.0 * least_ticks);
        let count = scenario.count.unwrap_or_else(|| round_up(default_ticks * scale as f64));
        let full_ticks = count / scale as f64;
        let ticks = match phase {
            Phase::Rough => least_ticks,
            Phase::Fine => (2.0 * least_ticks).max(full_ticks / 16.0),
            Phase::Measure => full_ticks,
        };
        ensure!(
            full_ticks * requests.rate >= LEAST_MEASURED,
            "--count {count} leaves only {:.0} requests to simulate at --scale {scale}; give at least {:e}",
            full_ticks * requests.rate,
            round_up(2.0 * LEAST_MEASURED / requests.rate * scale as f64)
        );
        ensure!(
            warm_up_ticks * warm_ups * requests.rate <= MOST_WARM_UP,
            "the cache at {:?} settles too slowly: a warm-up would take {:.1e} simulated requests, and the limit is \
             {MOST_WARM_UP:e}. It is far larger than the smallest cache, or is asked or admits very seldom{}",
            name(slowest),
            warm_up_ticks * warm_ups * requests.rate,
            if warm_ups > 1.0 {
                format!(". `--binning pre` needs {slices} times fewer")
            } else {
                String::new()
            }
        );
        progress(number, (warm_up_ticks * warm_ups + ticks) * requests.rate);

        let seed = mix(mix(scenario.seed) ^ u64::from(number));
        let cycle = Cycle {
            layout: &layout,
            requests,
            binning,
            slices,
            timers: &timers.ticks,
            warm_up_ticks,
            ticks,
            seed,
        };
        let tallies = ranks.map(slices, |slice| Ok(cycle.slice(slice)))?;
        let tally = tallies.into_iter().reduce(Tally::plus).expect("there is a slice");
        let reading = Reading::new(&layout, &tally, ticks, scale);

        // ModelGraft's eps_c.
        let fits = reading.fits(if phase == Phase::Rough { 0.03 } else { 0.005 });
        let is_steady = reading.steady_share() >= STEADY_SHARE;
        // A count that is shorter than the cycles which passed is too noisy to overrule them.
        if phase == Phase::Measure && (fits && is_steady || ticks < least_ticks) {
            let last = Last { cycle: &cycle, total: tally.total(), reading, scale, count, cycles: number };
            return Ok(Outcome::new(network, scenario, &last));
        }
        if !fits {
            let error = |list: &usize| reading.fills[*list].clear_error();
            let worst = (0..layout.lists.len()).max_by(|a, b| error(a).total_cmp(&error(b))).unwrap_or(0);
            let (name, percent) = (name(layout.lists[worst].cache), 100.0 * reading.fills[worst].ratio);
            fault = format!("the cache at {name:?} was last {percent:.0}% full");
        } else if is_steady {
            phase = if phase == Phase::Rough { Phase::Fine } else { Phase::Measure };
        } else {
            let unsteady = reading.is_steady.iter().position(|is_steady| !is_steady).unwrap_or(0);
            fault = format!("the cache at {:?} was still changing", name(unsteady));
            patience *= 2.0;
        }
        if let Some(list) = timers.runaway(&layout, &reading.fills) {
            bail!(
                "the timers do not converge: the cache at {:?} is only {:.0}% full with a very long one, since too \
                 few objects get past the caches before it. `h2c net run` needs no timers",
                name(layout.lists[list].cache),
                100.0 * reading.fills[list].ratio
            );
        }
        timers.correct(&reading.fills);
    }
    bail!("the timers did not converge in {MOST_CYCLES} cycles: {fault}. `h2c net run` needs no timers")
}

/// To two digits, so that a printed default can be typed again.
fn round_up(count: f64) -> f64 {
    let unit = 10f64.powi(count.log10() as i32 - 1).max(1.0);
    (count / unit).ceil() * unit
}

impl Scenario {
    fn check(&self) -> Result<()> {
        ensure!((1..=MAX_OBJECTS).contains(&self.objects), "--objects must be from 1 to {MAX_OBJECTS:e}");
        ensure!((0.0..=3.0).contains(&self.alpha), "--alpha must be from 0 to 3");
        ensure!(self.chance > 0.0 && self.chance <= 1.0, "--chance must be above 0 and at most 1");
        ensure!(self.scale != Some(0) && self.slices > 0, "--scale and --slices must be at least 1");
        ensure!(
            self.count.is_none_or(|count| count >= 1.0 && count.is_finite()),
            "--count must be a number of requests"
        );
        Ok(())
    }

    fn scale_for(&self, network: &Network, layout: &Layout) -> Result<u64> {
        let smallest =
            layout.lists.iter().min_by(|a, b| a.size.total_cmp(&b.size)).expect("a layout has a list");
        let (size, origins) = (smallest.size as u64, layout.routes.len() as u64);
        let name = &network.nodes[layout.caches[smallest.cache].node].name;
        let most = size / (LEAST_BINS * origins);
        ensure!(
            most > 0,
            "the node {name:?} has room for only {size} objects or names, and a timer needs {LEAST_BINS} for each \
             origin; `h2c net run` simulates small caches"
        );
        let scale = self.scale.unwrap_or((size / (25 * origins.max(4))).max(1));
        ensure!(
            scale <= most,
            "--scale {scale} is too large for the {size} objects or names at the node {name:?}, which must hold \
             {LEAST_BINS} meta-items for each origin; the most is {most}"
        );
        let held = layout.lists.iter().map(|list| list.size).sum::<f64>() / scale as f64;
        ensure!(
            self.binning == Binning::Pre || held <= MOST_HELD,
            "at --scale {scale} the caches hold {held:.1e} meta-items, and `--binning post` keeps at most \
             {MOST_HELD:e} in memory; `--binning pre` keeps none, and --scale may be up to {most}"
        );
        Ok(scale)
    }
}
