//! The models against the simulator. Each states a bias, and these tests hold it to that.

use h2c_tools::traffic::workload::zipf;

use super::testing::{Setting, near};
use crate::network::Network;
use crate::place::groups;
use crate::place::testing::random_network;
use crate::sim::{self, Outcome};
use crate::strategy::{Settings, Strategy};
use crate::testing::{from_links, tree};

fn simulate(setting: &Setting, count: u64, seed: u64) -> Outcome {
    let super::Scenario { paths, demand, law, strategy, policy, lcp_chance, .. } = setting.scenario();
    let settings = Settings { chance: lcp_chance, ..Settings::default() };
    let scenario = sim::Scenario {
        paths,
        demand,
        strategy,
        settings,
        policy,
        warm_up: count / 2,
        count,
        seed,
        owner: None,
    };
    sim::simulate(&scenario, zipf(law.objects, law.alpha, seed)).unwrap()
}

/// Ten routers by ten, each with a consumer, and four origins.
fn torus() -> Network {
    let router = |x: u32, y: u32| format!("r{}-{}", x % 10, y % 10);
    let mut links = Vec::new();
    for (x, y) in (0..100).map(|at| (at / 10, at % 10)) {
        let mut others = vec![router(x + 1, y), router(x, y + 1), format!("c{x}-{y}")];
        others.extend((x % 5 == 0 && y % 5 == 0).then(|| format!("o{x}-{y}")));
        links.extend(others.into_iter().map(|other| (router(x, y), other, 1.0)));
    }
    from_links(&links, 50)
}

#[test]
fn a_net_predicts_too_many_hits_on_a_torus() {
    let network = torus();
    let setting = Setting::new(&network, Strategy::Lce, 500, 1.0);
    let (predicted, simulated) = (setting.predict(), simulate(&setting, 200_000, 1));
    let excess = predicted.mean_node_hit_ratio.unwrap() / simulated.mean_node_hit_ratio();
    assert!((1.05..1.3).contains(&excess), "{excess}");
    assert!((0.8..1.0).contains(&(predicted.latency_ms / simulated.latency_ms)));
}

#[test]
fn a_net_is_right_at_a_trees_leaves_and_too_high_above_them() {
    let network = tree(4, 100);
    for (strategy, least, most) in
        [(Strategy::Lce, 0.02, 0.1), (Strategy::Lcp, -0.01, 0.01), (Strategy::Edge, -0.005, 0.005)]
    {
        let setting = Setting::new(&network, strategy, 10_000, 1.0);
        let (predicted, simulated) = (setting.predict(), simulate(&setting, 300_000, 1));
        let excess = predicted.hit_ratio - simulated.hit_ratio;
        assert!((least..most).contains(&excess), "{strategy}: {excess}");
        for leaf in &predicted.caches[7..] {
            let node = simulated.nodes[network.find(&leaf.name).unwrap()];
            near(leaf.hit_ratio.unwrap(), node.hits as f64 / node.requests as f64, 0.012);
        }
    }
}

#[test]
fn hash_routing_matches_with_groups_and_unequal_sizes() {
    for (seed, replicas) in [(1, 1), (2, 1), (3, 2), (4, 3)] {
        let mut network = random_network(12, seed);
        let caches = network.caches();
        let numbers = groups(&crate::paths::Paths::new(&network).unwrap(), &caches, replicas).unwrap();
        for ((at, cache), group) in (0..).zip(caches).zip(numbers) {
            (network.nodes[cache].cache, network.nodes[cache].group) = (50 + at % 3 * 100, Some(group));
        }
        for strategy in [Strategy::HashSymmetric, Strategy::HashMulticast] {
            let setting = Setting::new(&network, strategy, 10_000, 0.6);
            let (predicted, simulated) = (setting.predict(), simulate(&setting, 100_000, seed));
            near(predicted.hit_ratio, simulated.hit_ratio, 0.01);
            near(predicted.latency_ms / simulated.latency_ms, 1.0, 0.015);
        }
    }
}
