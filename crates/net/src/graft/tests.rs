use h2c_tools::plan::popularity::{Law, Popularity};

use super::*;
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
            let (policy, scale, count) = (policy.parse().unwrap(), Some(40_000), Some(3e10));
            let scenario = Scenario { strategy, policy, binning, scale, count, ..BILLION };
            let outcome = graft(&tree(4, 1_000_000), scenario).unwrap();
            assert_near(outcome.mean_node_hit_ratio, published, tolerance, scenario);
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
    let (policy, scale, count) = (Policy::QLru(0.002), Some(40), Some(2e7));
    let outcome = graft(&network, Scenario { objects: 10_000, alpha: 0.8, policy, scale, count, ..BILLION });
    assert_near(outcome.unwrap().hit_ratio, law.q_lru(1000.0, 0.002), 0.006, policy);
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
