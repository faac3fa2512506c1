use h2c_tools::plan::popularity::{Law, Popularity};
use h2c_tools::traffic::workload::zipf;

use super::*;
use crate::sim;
use crate::strategy::Settings;
use crate::testing::{from_links, tree};

const BINNINGS: [Binning; 2] = [Binning::Post, Binning::Pre];
const BILLION: Scenario = Scenario {
    objects: 1_000_000_000,
    alpha: 1.0,
    strategy: Strategy::Lce,
    chance: 0.1,
    policy: Policy::Lru,
    binning: Binning::Pre,
    scale: None,
    count: Some(1e10),
    slices: 2,
    seed: 1,
};

fn graft(network: &Network, scenario: Scenario) -> Result<Outcome> {
    simulate(network, &Demand::new(network, 0.0)?, &scenario, &Ranks::start()?, |_, _| {})
}

fn assert_near(found: f64, wanted: f64, tolerance: f64, what: impl std::fmt::Debug) {
    assert!((found - wanted).abs() <= tolerance, "{what:?}: {found}, not {wanted}");
}

#[test]
fn the_published_tree_has_the_hit_ratios_of_its_full_simulation() {
    for binning in BINNINGS {
        for (strategy, policy, published, tolerance) in [
            (Strategy::Lce, "lru", 0.332, 0.01),
            (Strategy::Lcp, "lru", 0.354, 0.01),
            (Strategy::Lce, "2-lru", 0.370, 0.015),
        ] {
            let (policy, scale, count) = (policy.parse().unwrap(), Some(50_000), Some(2e10));
            let scenario = Scenario { strategy, policy, binning, scale, count, ..BILLION };
            let outcome = graft(&tree(4, 1_000_000), scenario).unwrap();
            assert_near(outcome.mean_node_hit_ratio, published, tolerance, scenario);
        }
    }
}

/// Three consumers and two origins, with unequal caches of several policies. `c3` has no cache on its way to `o2`.
fn mixed_network() -> Network {
    let edges =
        [("c1", "r1", 1.0), ("c2", "r2", 1.0), ("c3", "o2", 1.0), ("r1", "r3", 2.0), ("r2", "r3", 3.0)];
    let core = [("r3", "r4", 5.0), ("r4", "o1", 9.0), ("r4", "r5", 2.0), ("r5", "o2", 4.0)];
    let mut network = from_links(&[&edges[..], &core].concat(), 1000);
    for (name, cache, policy) in [("r2", 600, "fifo"), ("r3", 2000, "2-lru:0.5"), ("r5", 800, "random")] {
        let node = network.find(name).unwrap();
        (network.nodes[node].cache, network.nodes[node].policy) = (cache, Some(policy.parse().unwrap()));
    }
    network
}

#[test]
fn every_strategy_agrees_with_the_full_simulation_on_a_mixed_network() {
    use Strategy::*;
    let network = mixed_network();
    let (paths, demand) = (Paths::new(&network).unwrap(), Demand::new(&network, 0.5).unwrap());
    let (objects, alpha, count) = (20_000, 0.7, 300_000);
    let requests: Vec<_> = zipf(objects, alpha, 1).take(1_800_000).collect();
    for (at, strategy) in [Lce, Lcd, Lcp, Edge, RandomChoice, Cl4m, ProbCache].into_iter().enumerate() {
        // The full simulation takes long to fill a 2-LRU cache that is seldom offered anything.
        let warm_up = if strategy == ProbCache { 1_500_000 } else { 300_000 };
        let (paths, demand, settings, policy) = (&paths, &demand, Settings::default(), Policy::Lru);
        let scenario = sim::Scenario {
            paths,
            demand,
            strategy,
            settings,
            policy,
            warm_up,
            count,
            seed: 1,
            owner: Option::None,
        };
        let full = sim::simulate(&scenario, requests.iter().copied()).unwrap();

        let (binning, chance, count) = (BINNINGS[at % 2], settings.chance, Some(3e6));
        let scenario = Scenario { objects, alpha, strategy, chance, binning, count, ..BILLION };
        let scaled = simulate(&network, demand, &scenario, &Ranks::start().unwrap(), |_, _| {}).unwrap();
        assert_near(scaled.hit_ratio, full.hit_ratio, 0.015, strategy);
        assert_near(scaled.latency_ms / full.latency_ms, 1.0, 0.025, strategy);
        for node in &scaled.nodes {
            let own = full.nodes[network.find(&node.name).unwrap()];
            assert_near(node.load, own.requests as f64 / full.requests as f64, 0.015, (strategy, node));
            assert_near(
                node.hit_ratio.unwrap(),
                own.hits as f64 / own.requests as f64,
                0.025,
                (strategy, node),
            );
        }
    }
}

#[test]
fn one_cache_misses_as_in_che_s_model_from_flat_laws_to_steep_ones() {
    let network = from_links(&[("c", "r", 1.0), ("r", "o", 10.0)], 1_000_000);
    for (objects, alpha, count) in [(3_000_000, 0.0, 3e9), (MAX_OBJECTS, 1.0, 3e9), (MAX_OBJECTS, 2.0, 1e15)]
    {
        let law = Popularity::new(Law { objects, alpha, one_timers: 0.0 });
        for (at, (policy, hit_ratio)) in [
            (Policy::Lru, law.lru(1e6)),
            (Policy::Fifo, law.fifo(1e6)),
            (Policy::Random, law.fifo(1e6)),
            (Policy::QLru(0.1), law.q_lru(1e6, 0.1)),
        ]
        .into_iter()
        .enumerate()
        {
            let (binning, count) = (BINNINGS[at % 2], Some(count));
            let scenario = Scenario { objects, alpha, policy, binning, count, ..BILLION };
            let outcome = graft(&network, scenario).unwrap();
            assert_near(outcome.origin_load / (1.0 - hit_ratio), 1.0, 0.025, scenario);
            assert_near(outcome.hit_ratio + outcome.origin_load, 1.0, 1e-9, scenario);
            assert_near(outcome.latency_ms, 2.0 + 20.0 * outcome.origin_load, 1e-9, scenario);
        }
    }
}

#[test]
fn a_cache_that_seldom_admits_is_warmed_until_it_is_full() {
    let network = from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], 1000);
    let law = Popularity::new(Law { objects: 10_000, alpha: 0.8, one_timers: 0.0 });
    let (policy, scale, count) = (Policy::QLru(0.005), Some(40), Some(1e8));
    let outcome = graft(&network, Scenario { objects: 10_000, alpha: 0.8, policy, scale, count, ..BILLION });
    assert_near(outcome.unwrap().hit_ratio, law.q_lru(1000.0, 0.005), 0.008, policy);
}

#[test]
fn the_error_from_merging_is_foretold_in_either_direction() {
    let network = from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], 1_000_000);
    for alpha in [0.7, 0.9] {
        let scenario = Scenario { alpha, scale: Some(100_000), count: Some(3e10), ..BILLION };
        let outcome = graft(&network, scenario).unwrap();
        let plain = Popularity::new(Law { objects: BILLION.objects, alpha, one_timers: 0.0 }).lru(1e6);
        assert_near(outcome.hit_ratio - plain, outcome.merging_error, 0.005, alpha);
        assert!(outcome.merging_error.abs() > 0.009 && outcome.warnings[0].contains("A lower --scale"));
    }
}

#[test]
fn the_outcome_follows_the_seed_and_not_the_threads() {
    for binning in BINNINGS {
        let on = |threads: usize, seed: u64| {
            let scenario = Scenario { binning, seed, slices: 5, count: Some(1e8), ..BILLION };
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| graft(&tree(2, 1_000_000), scenario).unwrap())
        };
        assert_eq!(on(1, 1), on(3, 1));
        assert_ne!(on(1, 1).hit_ratio, on(1, 2).hit_ratio);
    }
}

#[test]
fn what_timers_cannot_model_is_refused_with_the_cause() {
    let refusal = |network: &Network, scenario| format!("{:#}", graft(network, scenario).unwrap_err());
    let mut network = tree(2, 1_000_000);
    for (scenario, cause) in [
        (Scenario { strategy: Strategy::LeastLoaded, ..BILLION }, "objects cannot be simulated apart"),
        (Scenario { policy: Policy::PerfectLfu, ..BILLION }, r#"at the node "r1": a timer can stand in for"#),
        (Scenario { objects: 1_000_000, ..BILLION }, "no timer can fill it"),
        (Scenario { objects: 1_010_000, scale: Some(100_000), ..BILLION }, "the timers do not converge"),
        (Scenario { scale: Some(100_001), ..BILLION }, "the most is 100000"),
        (Scenario { count: Some(1e6), ..BILLION }, "requests to simulate at --scale 10000"),
        (Scenario { strategy: Strategy::Lcp, chance: 1e-9, ..BILLION }, "settles too slowly"),
        (Scenario { alpha: f64::NAN, ..BILLION }, "--alpha"),
    ] {
        assert!(refusal(&network, scenario).contains(cause), "{}", refusal(&network, scenario));
    }
    assert!(refusal(&tree(2, 0), BILLION).contains("no cache lies on the way"));
    assert!(
        refusal(&tree(2, 900_000_000), Scenario { binning: Binning::Post, scale: Some(10), ..BILLION })
            .contains("`--binning pre` keeps none")
    );
    network.nodes[2].cache = 9;
    assert!(refusal(&network, BILLION).contains(r#""r2" has room for only 9"#));
}
