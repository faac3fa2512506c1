//! Traffic matrices: how much each node sends to each other, once or as a series in time.
//!
//! Each pair draws a mean from a lognormal law, and the largest go to the pairs best able to carry them. A series adds
//! noise and a cycle. Last, all is scaled so that the busiest link, at its busiest, has the chosen utilisation.

use std::borrow::Cow;
use std::f64::consts::TAU;
use std::io::Write;
use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};
use fastrand::Rng;
use rayon::prelude::*;

use super::links::{capacities_mbps, fill};
use super::text::{number, quoted};
use super::{MAX_SEARCH_STEPS, Notes, check_searches, degrees, rng_for};
use crate::centrality::Betweenness;
use crate::network::{Network, NodeId};
use crate::paths::Paths;

/// Of pairs times samples.
const MAX_VOLUMES: u64 = 10_000_000;

/// A pair whose mean is x has normal noise with the deviation (x / psi)^(1 / gamma).
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    gamma: f64,
    log_psi: f64,
}

impl FromStr for Noise {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (gamma, log_psi) = match (text, text.split_once(',')) {
            ("sprint", _) => (0.8, -0.33),
            ("abilene", _) => (0.93, -0.31),
            (_, Some((gamma, log_psi))) => (number(gamma, "gamma")?, number(log_psi, "log psi")?),
            _ => bail!("it must be sprint, abilene or GAMMA,LOG_PSI"),
        };
        ensure!(gamma > 0.0, "gamma must be above 0");
        Ok(Self { gamma, log_psi })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Of the logarithm of a pair's mean.
    pub mu: f64,
    pub sigma: f64,
    pub noise: Option<Noise>,
    /// How far the cycle rises and falls, as a share of the mean.
    pub swing: f64,
    /// In each period.
    pub samples: u64,
    pub periods: u64,
    pub utilisation: f64,
    pub seed: u64,
}

pub struct Traffic {
    /// Each is a source and a sink. Those with the same sink are together.
    pairs: Vec<[NodeId; 2]>,
    /// By sample, and then by pair.
    mbps: Vec<Vec<f64>>,
}

/// By Box and Muller's method.
fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos()
}

/// By node: the most shortest paths that cross it, with all links up or with any one down. Known as NFUR.
fn paths_under_failure(network: &Network, notes: &mut Notes) -> Result<Vec<f64>> {
    check_searches(network, "a traffic matrix")?;
    let (intact, links) = (Betweenness::of(network).nodes, network.links.len());
    if (network.nodes.len() * links * links) as u64 > MAX_SEARCH_STEPS {
        notes.say("broke ties between pairs by betweenness with all links up, since there are too many to fail each");
        return Ok(intact);
    }
    let without = |link| {
        let mut rest =
            Network { nodes: vec![Default::default(); network.nodes.len()], links: network.links.clone() };
        rest.links.remove(link);
        Betweenness::of(&rest).nodes
    };
    let most = |a: Vec<f64>, b: Vec<f64>| a.into_iter().zip(b).map(|(a, b)| a.max(b)).collect();
    Ok((0..links).into_par_iter().map(without).reduce(|| intact.clone(), most))
}

/// Places in `pairs`, from the pair that should send least to the one that should send most.
fn ranked(
    network: &Network,
    pairs: &[[NodeId; 2]],
    capacities: &[f64],
    notes: &mut Notes,
) -> Result<Vec<usize>> {
    let fan: Vec<f64> =
        network.neighbours().iter().map(|near| near.iter().map(|next| capacities[next.1]).sum()).collect();
    let (degrees, crossing) = (degrees(network), paths_under_failure(network, notes)?);
    // In single precision, so that sums which differ only in their rounding tie.
    let key = |at: usize| {
        let [a, b] = pairs[at];
        [fan[a].min(fan[b]), degrees[a].min(degrees[b]) as f64, -crossing[a].max(crossing[b])]
            .map(|part| part as f32)
    };
    let mut order: Vec<_> = (0..pairs.len()).collect();
    order.sort_by(|&a, &b| key(a).partial_cmp(&key(b)).expect("sums of finite numbers are not NaN"));
    Ok(order)
}

impl Traffic {
    pub fn new(
        network: &Network,
        sources: &[NodeId],
        sinks: &[NodeId],
        settings: Settings,
        notes: &mut Notes,
    ) -> Result<Self> {
        let samples = settings.samples * settings.periods;
        let per_sample = |count: usize| (count as u64).saturating_mul(samples);
        ensure!(
            per_sample(sources.len() * sinks.len()) <= MAX_VOLUMES
                && per_sample(sinks.len() * network.nodes.len() + network.links.len()) <= MAX_SEARCH_STEPS,
            "traffic from {} nodes to {} in {samples} samples is too much: sources times sinks times samples may be \
             {MAX_VOLUMES}, and nodes times sinks times samples {MAX_SEARCH_STEPS}",
            sources.len(),
            sinks.len()
        );
        let pairs = sinks.iter().flat_map(|&sink| sources.iter().map(move |&source| [source, sink]));
        let pairs: Vec<_> = pairs.filter(|[source, sink]| source != sink).collect();
        ensure!(!pairs.is_empty(), "traffic needs a source and a sink that are different nodes");
        let capacities = capacities_mbps(network)?;

        let mut rng = rng_for("traffic", settings.seed);
        let mut draws: Vec<_> =
            pairs.iter().map(|_| (settings.mu + settings.sigma * normal(&mut rng)).exp()).collect();
        draws.sort_by(f64::total_cmp);
        let mut means = vec![0.0; pairs.len()];
        for (at, draw) in ranked(network, &pairs, &capacities, notes)?.into_iter().zip(draws) {
            means[at] = draw;
        }
        let deviation = |&mean: &f64| {
            settings.noise.map_or(0.0, |noise| (mean / noise.log_psi.exp()).powf(1.0 / noise.gamma))
        };
        let deviations: Vec<_> = means.iter().map(deviation).collect();
        let sample = |time: u64| {
            let cycle = 1.0 + settings.swing * (TAU * time as f64 / settings.samples as f64).sin();
            let volume =
                |(mean, deviation): (&f64, &f64)| (mean + deviation * normal(&mut rng)).max(0.0) * cycle;
            means.iter().zip(&deviations).map(volume).collect()
        };
        let mut traffic = Self { pairs, mbps: (0..samples).map(sample).collect() };

        let peak = traffic.peak_utilisation(network, sinks, &capacities, notes)?;
        ensure!(peak.is_normal(), "these settings give volumes that are all zero, or too large for a number");
        traffic.mbps.iter_mut().flatten().for_each(|mbps| *mbps *= settings.utilisation / peak);
        Ok(traffic)
    }

    /// Of any link, in either direction, in any sample.
    fn peak_utilisation(
        &self,
        network: &Network,
        sinks: &[NodeId],
        capacities: &[f64],
        notes: &mut Notes,
    ) -> Result<f64> {
        let mut routed = network.clone();
        if routed.links.iter().all(|link| link.weight.is_some()) {
            // Only routes matter here, and these do not depend on delays.
            fill(&mut routed, |link| &mut link.delay_ms, 0.0, "ms", &mut Notes::default());
        } else if routed.links.iter().all(|link| link.delay_ms.is_none() && link.weight.is_none()) {
            notes.say("routed the traffic by the fewest hops, since the links have no weights or delays");
            routed.links.iter_mut().for_each(|link| link.delay_ms = Some(1.0));
        }
        let paths = Paths::new(&routed)?;
        paths.prepare(sinks, "a traffic matrix")?;
        let groups: Vec<_> = self.pairs.chunk_by(|a, b| a[1] == b[1]).collect();
        let orders: Vec<_> = groups.iter().map(|group| paths.to(group[0][1]).farthest_first()).collect();
        let peak = |volumes: &Vec<f64>| {
            let (mut loads, mut volumes) = (vec![[0.0; 2]; network.links.len()], volumes.iter());
            for (group, order) in groups.iter().zip(&orders) {
                let (tree, mut passing) = (paths.to(group[0][1]), vec![0.0; network.nodes.len()]);
                group.iter().zip(&mut volumes).for_each(|(pair, &volume)| passing[pair[0]] = volume);
                for &node in order.iter().filter(|&&node| node != tree.root) {
                    let step = tree.steps[node];
                    loads[step.link][usize::from(node < step.next)] += passing[node];
                    passing[step.next] += passing[node];
                }
            }
            let shares =
                loads.iter().zip(capacities).map(|(&[up, down], capacity)| f64::max(up, down) / capacity);
            shares.fold(0.0, f64::max)
        };
        Ok(self.mbps.par_iter().map(peak).reduce(|| 0.0, f64::max))
    }

    /// One row for each sample and pair.
    pub fn write_csv(&self, network: &Network, to: impl Write, notes: &mut Notes) -> Result<()> {
        let names: Vec<_> = network.nodes.iter().map(|node| as_text(&node.name, notes)).collect();
        let mut writer = csv::Writer::from_writer(to);
        writer.write_record(["sample", "source", "sink", "mbps"])?;
        for (sample, volumes) in self.mbps.iter().enumerate() {
            for (&[source, sink], mbps) in self.pairs.iter().zip(volumes) {
                writer.serialize((sample, &names[source], &names[sink], mbps))?;
            }
        }
        Ok(writer.flush()?)
    }
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. A name that starts with
/// an apostrophe gets one too, so that no two names become the same.
fn as_text<'a>(name: &'a str, notes: &mut Notes) -> Cow<'a, str> {
    if name.trim_start().starts_with(['=', '+', '-', '@', '\'']) && name.parse::<i64>().is_err() {
        notes.count("put ' before names that a spreadsheet would take for formulas", || quoted(name));
        return format!("'{name}").into();
    }
    name.into()
}

#[cfg(test)]
mod tests;
