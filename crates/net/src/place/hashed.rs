//! Placement for hash-routing, by Saino, Psaras and Pavlou.
//!
//! A group's hit ratio depends only on its whole size. So each site has a cost of its own, the latency of the requests
//! that go through it, and the group's latency is the mean of those costs by size. The cheapest sites are the best.

use anyhow::{Result, bail, ensure};

use super::{Goal, Plan, Site, equal_parts, groups};
use crate::model::assigned::misses_by_origin;
use crate::model::cache::Cache;
use crate::model::catalogue::Catalogue;
use crate::model::{CacheLoad, Scenario};
use crate::strategy::Strategy;

/// The most times that sites are chosen again for the consumers that the last choice drew to each group.
const MAX_IMPROVEMENTS: usize = 10;

struct Placer<'a> {
    scenario: &'a Scenario<'a>,
    goal: &'a Goal,
    catalogue: Catalogue,
    /// By candidate: from each consumer, and then from each origin.
    delays_ms: Vec<Vec<f64>>,
    /// By candidate.
    labels: Vec<u32>,
}

#[derive(Clone)]
struct Group {
    label: u32,
    /// Places in the consumers.
    consumers: Vec<usize>,
    /// Of all requests.
    share: f64,
    budget: u64,
    /// How many it needs. It never falls, so the search ends.
    sites: usize,
}

impl Placer<'_> {
    fn members(&self, group: &Group) -> Vec<usize> {
        (0..self.labels.len()).filter(|&candidate| self.labels[candidate] == group.label).collect()
    }

    /// Gives each consumer to the group of its nearest site, and drops the groups that get no requests. Returns
    /// whether the sites still suffice.
    fn assign(&self, groups: &mut Vec<Group>, sites: &[usize]) -> bool {
        let (shares, before) = (&self.scenario.demand.shares, groups.len());
        let label_of = |consumer: usize| {
            // As in the simulator: of equals, the consumer's own cache, or else the first.
            let node = self.scenario.demand.consumers[consumer];
            let order = |site: usize| {
                (self.delays_ms[site][consumer].to_bits(), self.goal.candidates[site] != node, site)
            };
            let nearest = sites.iter().min_by_key(|&&site| order(site));
            nearest.map(|&site| self.labels[site])
        };
        let labels: Vec<_> = (0..shares.len()).map(label_of).collect();
        for group in groups.iter_mut() {
            group.consumers = (0..shares.len()).filter(|&at| labels[at] == Some(group.label)).collect();
            group.share = group.consumers.iter().map(|&consumer| shares[consumer]).sum();
        }
        groups.retain(|group| group.share > 0.0);
        let (mut suffice, budgets) = (groups.len() == before, equal_parts(self.goal.budget, groups.len()));
        for (group, budget) in groups.iter_mut().zip(budgets) {
            let needed = self.goal.fewest_sites(budget, group.share);
            suffice &= needed <= group.sites;
            (group.budget, group.sites) = (budget, needed.max(group.sites));
        }
        suffice
    }

    /// By group. Beyond what each needs, the busiest get the rest of `--sites`.
    fn counts(&self, groups: &[Group]) -> Result<Vec<usize>> {
        let most = |group: &Group| self.members(group).len().min(group.budget as usize);
        let (most, mut counts): (Vec<_>, Vec<_>) =
            groups.iter().map(|group| (most(group), group.sites)).unzip();
        for (count, most) in counts.iter().zip(&most) {
            ensure!(count <= most, "a group needs {count} sites, but can have {most}; try fewer --replicas");
        }
        let needed = counts.iter().sum();
        let wanted = self.goal.sites.unwrap_or(needed);
        ensure!(needed <= wanted, "the groups need {needed} sites, and --sites is {wanted}");
        for placed in needed..wanted {
            let load = |at: usize| groups[at].share / counts[at] as f64;
            let open = (0..groups.len()).filter(|&at| counts[at] < most[at]);
            let Some(busiest) = open.max_by(|&a, &b| load(a).total_cmp(&load(b))) else {
                bail!("the groups that have consumers can have {placed} sites, and --sites is {wanted}");
            };
            counts[busiest] += 1;
        }
        Ok(counts)
    }

    /// The group's candidates, the cheapest first.
    fn ranked(&self, group: &Group) -> Result<Vec<usize>> {
        let Scenario { demand, policy, strategy, .. } = *self.scenario;
        let misses = misses_by_origin(Cache::with_policy(policy, group.budget as f64, 1.0)?, &self.catalogue);
        // How often each leg is travelled. Under multicast, a miss comes back by a way that no site changes.
        let (inward, outward) = match strategy {
            Strategy::HashMulticast => (2.0 - misses.iter().sum::<f64>(), 1.0),
            _ => (2.0, 2.0),
        };
        let cost = |candidate: usize| {
            let (consumers_ms, origins_ms) = self.delays_ms[candidate].split_at(demand.consumers.len());
            let asking: f64 = group.consumers.iter().map(|&at| demand.shares[at] * consumers_ms[at]).sum();
            let fetching: f64 =
                misses.iter().zip(origins_ms).map(|(missed, delay_ms)| missed * delay_ms).sum();
            (inward * asking + outward * group.share * fetching, candidate)
        };
        let mut costs: Vec<_> = self.members(group).into_iter().map(cost).collect();
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(costs.into_iter().map(|cost| cost.1).collect())
    }

    /// The limit on load holds for the mean over all hashes, but no hash can spread one object.
    fn overload(&self, plan: &Plan, most: f64) -> Option<String> {
        let hottest = self.catalogue.classes.0.iter().map(|class| class.rate).fold(0.0, f64::max);
        let caches = &plan.prediction.caches;
        let as_its_owner = |own: &CacheLoad| {
            let group: f64 = caches.iter().filter(|at| at.group == own.group).map(|at| at.requests).sum();
            hottest * group + (1.0 - hottest) * own.requests
        };
        let excess = caches.iter().map(as_its_owner).fold(0.0, f64::max) / most - 1.0;
        (excess > 0.01).then(|| {
            format!(
                "The cache that owns the most popular object may get {:.0}% more than --node-rate.",
                100.0 * excess
            )
        })
    }

    fn choose(&self, groups: &[Group]) -> Result<Vec<Site>> {
        let (goal, mut sites) = (self.goal, Vec::new());
        for ((number, group), count) in (0..).zip(groups).zip(self.counts(groups)?) {
            let sizes: Vec<_> = match (goal.max_cache, goal.sites, goal.max_load) {
                // Load follows size. With no reason to spread it, the cheapest sites are filled.
                (Some(most), None, None) => {
                    (0..group.budget.div_ceil(most)).map(|at| most.min(group.budget - at * most)).collect()
                }
                _ => equal_parts(group.budget, count).collect(),
            };
            let site =
                |(candidate, size)| Site { candidate, size, group: (groups.len() > 1).then_some(number) };
            sites.extend(self.ranked(group)?.into_iter().zip(sizes).map(site));
        }
        Ok(sites)
    }
}

pub fn place(scenario: &Scenario, goal: &Goal) -> Result<Plan> {
    let &Scenario { paths, demand, .. } = scenario;
    let placer = Placer {
        scenario,
        goal,
        catalogue: Catalogue::new(scenario.law, demand)?,
        labels: groups(paths, &goal.candidates, goal.replicas)?,
        delays_ms: goal.delays_ms(paths, &[&demand.consumers[..], &demand.origins].concat()),
    };
    let group = |label| Group { label, consumers: Vec::new(), share: 0.0, budget: 0, sites: 1 };
    let mut groups: Vec<_> = (0..goal.replicas as u32).map(group).collect();
    placer.assign(&mut groups, &(0..goal.candidates.len()).collect::<Vec<_>>());
    // A consumer uses the group of its nearest site, so a choice can move consumers, which calls for another choice.
    let mut next_plan = || loop {
        let sites = placer.choose(&groups)?;
        if placer.assign(&mut groups, &sites.iter().map(|site| site.candidate).collect::<Vec<_>>()) {
            let is_exact = goal.replicas == 1;
            let method =
                if is_exact { "the cheapest sites" } else { "the cheapest sites of k-medoids groups" };
            let mut plan = goal.plan(scenario, &sites, method, is_exact)?;
            let idle = goal.replicas - groups.len();
            if idle > 0 {
                plan.notes
                    .push(format!("No consumer is nearest to {idle} of the groups, so they get no cache."));
            }
            return anyhow::Ok(plan);
        }
    };
    let mut best = next_plan()?;
    for _ in 0..if goal.replicas > 1 { MAX_IMPROVEMENTS } else { 0 } {
        match next_plan() {
            Ok(plan) if plan.prediction.latency_ms < best.prediction.latency_ms => best = plan,
            // A later choice may break the limits, which the best so far keeps.
            _ => break,
        }
    }
    if (goal.sites, goal.max_load, goal.max_cache) == (None, None, None) {
        let note =
            "With no limit, one site for each copy is best. --sites, --max-cache or --peak-rate spreads it.";
        best.notes.push(note.into());
    }
    best.notes.extend(goal.max_load.and_then(|most| placer.overload(&best, most)));
    Ok(best)
}
