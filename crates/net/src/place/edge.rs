//! The baseline for edge caching: equal caches at the p-median sites, which are nearest to the consumers on average.

use anyhow::{Context, Result, ensure};

use super::medians::Costs;
use super::{Goal, Plan, Site, equal_parts};
use crate::model::Scenario;

/// Every number of sites up to this is tried. Each after it is a quarter more than the last.
const EVERY_COUNT: usize = 16;

pub fn place(scenario: &Scenario, goal: &Goal) -> Result<Plan> {
    ensure!(goal.replicas == 1, "--replicas is for hash-routing; under edge every cache keeps its own copy");
    let demand = scenario.demand;
    let mut costs = Costs(goal.delays_ms(scenario.paths, &demand.consumers));
    for row in &mut costs.0 {
        row.iter_mut().zip(&demand.shares).for_each(|(cost, share)| *cost *= share);
    }
    let fewest = goal.sites.unwrap_or(goal.fewest_sites(goal.budget, 1.0));
    let useful = goal.candidates.len().min(demand.consumers.len()).min(goal.budget as usize);
    let most = goal.sites.unwrap_or(useful.max(fewest));
    let next = |&count: &usize| {
        (count < most).then(|| most.min(count + if count < EVERY_COUNT { 1 } else { count / 4 }))
    };
    // More sites are nearer but smaller, so the model picks their number.
    let (mut best, mut least_load) = (None::<Plan>, 1.0f64);
    for count in std::iter::successors(Some(fewest), next) {
        let choice = costs.choose(count);
        let sizes = choice.sites.iter().zip(equal_parts(goal.budget, count));
        let sites: Vec<_> = sizes.map(|(&candidate, size)| Site { candidate, size, group: None }).collect();
        let method = if choice.is_exact { "p-median, by trying every choice" } else { "p-median, by swaps" };
        let plan = goal.plan(scenario, &sites, method, choice.is_exact)?;
        let load = plan.prediction.caches.iter().map(|cache| cache.requests).fold(0.0, f64::max);
        least_load = least_load.min(load);
        let is_better =
            best.as_ref().is_none_or(|best| plan.prediction.latency_ms < best.prediction.latency_ms);
        if is_better && goal.max_load.is_none_or(|most| load <= most + 1e-9) {
            best = Some(plan);
        }
    }
    let mut plan = best.with_context(|| {
        format!(
            "in every plan tried, one cache is the nearest for {:.1}% of the requests or more, which is above \
             --node-rate; hash-routing spreads the load",
            100.0 * least_load
        )
    })?;
    if most > fewest {
        plan.notes
            .push(format!("Of the plans tried, with {fewest} to {most} sites, this has the least latency."));
    }
    let idle = plan.prediction.caches.iter().filter(|cache| cache.hit_ratio.is_none()).count();
    if idle > 0 {
        plan.notes.push(format!("No consumer is nearest to {idle} of the sites, so fewer would do better."));
    }
    Ok(plan)
}
