use super::testing::{random_network, subsets};
use super::*;
use crate::model::testing::{Setting, near};
use crate::network::Role;
use crate::testing::from_links;

fn goal(network: &Network, budget: u64) -> Goal {
    let candidates = network.with_role(Role::Router);
    Goal { budget, candidates, replicas: 1, sites: None, max_load: None, max_cache: None }
}

fn sites_of(plan: &Plan) -> Vec<(&str, u64, Option<u32>)> {
    plan.prediction.caches.iter().map(|cache| (&*cache.name, cache.size, cache.group)).collect()
}

/// With `sizes` by candidate.
fn latency_ms(setting: &Setting, goal: &Goal, sizes: impl Iterator<Item = (usize, u64)>) -> f64 {
    let sites: Vec<_> = sizes.map(|(candidate, size)| Site { candidate, size, group: None }).collect();
    goal.plan(&setting.scenario(), &sites, "", false).unwrap().prediction.latency_ms
}

#[test]
fn hash_routing_sites_match_brute_force() {
    for seed in 0..100 {
        let (network, count) = (random_network(8, seed), 1 + seed as usize % 5);
        let strategy = [Strategy::HashSymmetric, Strategy::HashMulticast][seed as usize % 2];
        let mut setting = Setting::new(&network, strategy, 100, 0.8);
        setting.demand = crate::demand::Demand::new(&network, (seed % 3) as f64).unwrap();
        let goal = Goal { sites: Some(count), ..goal(&network, 6 * count as u64) };
        let each = |sites: Vec<usize>| latency_ms(&setting, &goal, sites.into_iter().map(|site| (site, 6)));
        let least = subsets(8, count).map(each).fold(f64::INFINITY, f64::min);
        near(place(&setting.scenario(), &goal).unwrap().prediction.latency_ms, least, 1e-9);
    }
}

#[test]
fn hash_routing_sizes_match_brute_force() {
    for seed in 0..30 {
        let network = random_network(5, seed);
        let setting = Setting::new(&network, Strategy::HashSymmetric, 30, 0.8);
        let goal = Goal { max_cache: Some(3), ..goal(&network, 7) };
        let sizes = |digits: u64| (0..5).map(move |site| (site, digits >> (2 * site) & 3));
        let fitting = (0..1 << 10).filter(|&digits| sizes(digits).map(|site| site.1).sum::<u64>() == 7);
        let least =
            fitting.map(|digits| latency_ms(&setting, &goal, sizes(digits))).fold(f64::INFINITY, f64::min);
        near(place(&setting.scenario(), &goal).unwrap().prediction.latency_ms, least, 1e-9);
    }
}

#[test]
fn edge_sites_match_brute_force() {
    for seed in 0..100 {
        let (network, count) = (random_network(9, seed), 1 + seed as usize % 5);
        let mut setting = Setting::new(&network, Strategy::Edge, 100, 0.8);
        setting.demand = crate::demand::Demand::new(&network, (seed % 3) as f64).unwrap();
        let goal = Goal { sites: Some(count), ..goal(&network, 30) };
        let mean_delay = |sites: Vec<NodeId>| -> f64 {
            let delay =
                |from| sites.iter().map(|&to| setting.paths.delay_ms(from, to)).fold(f64::MAX, f64::min);
            setting
                .demand
                .consumers
                .iter()
                .zip(&setting.demand.shares)
                .map(|(&at, share)| share * delay(at))
                .sum()
        };
        let each = |sites: Vec<usize>| mean_delay(sites.iter().map(|&site| goal.candidates[site]).collect());
        let least = subsets(9, count).map(each).fold(f64::INFINITY, f64::min);
        near(mean_delay(place(&setting.scenario(), &goal).unwrap().network.caches()), least, 1e-9);
    }
}

/// Two cities far apart, each with a hub and two consumers, and a far router that no consumer is near.
fn two_cities() -> Network {
    let mut links = vec![("west", "east", 40.0), ("west", "far", 100.0), ("far", "o", 1.0)];
    links.extend([("west", "w1", 1.0), ("west", "w2", 1.0), ("east", "e1", 1.0), ("east", "e2", 1.0)]);
    links.extend([("c1", "w1", 1.0), ("c2", "w2", 1.0), ("c3", "e1", 1.0), ("c4", "e2", 1.0)]);
    from_links(&links, 0)
}

#[test]
fn each_city_gets_a_copy_and_a_group_without_consumers_gets_none() {
    let network = two_cities();
    let setting = Setting::new(&network, Strategy::HashSymmetric, 100, 0.0);
    let plan = place(&setting.scenario(), &Goal { replicas: 3, ..goal(&network, 100) }).unwrap();
    assert_eq!(sites_of(&plan), [("west", 50, Some(0)), ("east", 50, Some(1))]);
    near(plan.prediction.latency_ms, 2.0 * (2.0 + 0.5 * 121.0), 1e-6);
    assert!(plan.notes[0].contains("1 of the groups"));
}

#[test]
fn the_number_of_edge_sites_weighs_nearness_against_size() {
    let network = two_cities();
    let setting = Setting::new(&network, Strategy::Edge, 100, 0.0);
    for (budget, sites) in [(100, 1), (200, 2), (400, 4)] {
        let plan = place(&setting.scenario(), &goal(&network, budget)).unwrap();
        assert_eq!(plan.network.caches().len(), sites, "{budget}");
    }
}

#[test]
fn plans_keep_to_the_budget_and_the_limits() {
    let mut planned = 0;
    for seed in 0..60 {
        let network = random_network(30, seed);
        let (strategy, replicas) = match seed as usize % 4 {
            0 => (Strategy::Edge, 1),
            replicas => (Strategy::HashSymmetric, replicas),
        };
        let goal = Goal { replicas, max_load: Some(0.2), max_cache: Some(30_000), ..goal(&network, 120_000) };
        let Ok(plan) = place(&Setting::new(&network, strategy, 1 << 20, 0.8).scenario(), &goal) else {
            continue;
        };
        let caches = &plan.prediction.caches;
        assert_eq!(caches.iter().map(|cache| cache.size).sum::<u64>(), 120_000);
        assert!(caches.iter().all(|cache| cache.size <= 30_000 && cache.requests < 0.2001), "seed {seed}");
        assert!(seed % 4 != 1 || caches.len() == 5);
        planned += 1;
    }
    assert!(planned >= 55, "{planned}");
}

#[test]
fn a_note_says_when_one_object_overloads_its_cache() {
    let network = two_cities();
    let goal = Goal { max_load: Some(0.5), ..goal(&network, 2) };
    let notes = |objects, alpha| {
        place(&Setting::new(&network, Strategy::HashSymmetric, objects, alpha).scenario(), &goal)
            .unwrap()
            .notes
    };
    // The first of three objects draws 6 requests in 11, and its cache takes half of the other 5.
    assert!(notes(3, 1.0)[0].contains("55% more"));
    assert!(notes(1000, 0.0).is_empty());
}

#[test]
fn a_goal_that_cannot_be_met_is_refused_with_its_cause() {
    let network = two_cities();
    let base = || goal(&network, 100);
    for (strategy, goal, cause) in [
        (Strategy::HashSymmetric, Goal { sites: Some(8), ..base() }, "only 7 nodes"),
        (Strategy::HashSymmetric, Goal { sites: Some(2), max_cache: Some(40), ..base() }, "need 3 sites"),
        (Strategy::HashSymmetric, Goal { sites: Some(3), budget: 2, ..base() }, "cannot fill 3 sites"),
        (Strategy::HashSymmetric, Goal { replicas: 3, max_cache: Some(15), ..base() }, "needs 4 sites"),
        (Strategy::Edge, Goal { max_load: Some(0.2), ..base() }, "25.0% of the requests"),
        (Strategy::Lce, base(), "not for lce"),
    ] {
        let error = place(&Setting::new(&network, strategy, 100, 0.8).scenario(), &goal).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
