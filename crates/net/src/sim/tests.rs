use h2c_tools::traffic::workload::zipf;

use super::*;
use crate::network::Network;
use crate::strategy::STRATEGIES;
use crate::testing::{from_links, tree};

/// Counts all of `objects`, unless `change` says otherwise.
fn outcome(
    network: &Network,
    strategy: Strategy,
    objects: impl IntoIterator<Item = u64>,
    change: impl FnOnce(&mut Scenario<'_>),
) -> Result<Outcome> {
    let (paths, demand) = (Paths::new(network)?, Demand::new(network, 0.0)?);
    let (settings, policy) = (Settings::default(), Policy::Lru);
    let mut scenario = Scenario {
        paths: &paths,
        demand: &demand,
        strategy,
        settings,
        policy,
        warm_up: 0,
        count: u64::MAX,
        seed: 1,
        owner: None,
    };
    change(&mut scenario);
    simulate(&scenario, objects.into_iter())
}

fn on_zipf(network: &Network, strategy: Strategy, change: impl FnOnce(&mut Scenario<'_>)) -> Outcome {
    outcome(network, strategy, zipf(1000, 0.8, 1).take(60_000), change).unwrap()
}

/// Gives one object to each of the consumers in turn, and tells who answered each and how long it took.
fn script(network: &Network, strategy: Strategy, settings: Settings, consumers: &str) -> Vec<(String, f64)> {
    let (paths, demand) = (Paths::new(network).unwrap(), Demand::new(network, 0.0).unwrap());
    let consumers: Vec<_> = consumers.split(' ').map(|name| (network.find(name).unwrap(), 7)).collect();
    let owner = |_, _| network.find("keeper").unwrap();
    let step = |warm_up: usize| {
        let scenario = Scenario {
            paths: &paths,
            demand: &demand,
            strategy,
            settings,
            policy: Policy::Lru,
            warm_up: warm_up as u64,
            count: 1,
            seed: 1,
            owner: Some(&owner),
        };
        let futures = &mut vec![Arrivals::new(); network.nodes.len()];
        let last =
            run(&scenario, &mut consumers[..=warm_up].iter().copied(), futures).unwrap().outcome().unwrap();
        let server = last.nodes.iter().position(|node| node.hits + node.origin_requests == 1).unwrap();
        (network.nodes[server].name.clone(), last.latency_ms)
    };
    (0..consumers.len()).map(step).collect()
}

fn answers(list: &[(&str, f64)]) -> Vec<(String, f64)> {
    list.iter().map(|&(name, latency_ms)| (name.to_owned(), latency_ms)).collect()
}

fn line() -> Network {
    from_links(&[("c", "a", 1.0), ("a", "b", 2.0), ("b", "d", 4.0), ("d", "o", 8.0)], 10)
}

/// Two branches under `top`, with a short cut between their leaves that no path to the origin takes.
fn branches() -> Network {
    let links = [
        ("c1", "left", 1.0),
        ("c2", "keeper", 1.0),
        ("left", "top", 4.0),
        ("keeper", "top", 4.0),
        ("left", "keeper", 2.0),
        ("top", "o", 10.0),
    ];
    from_links(&links, 10)
}

/// A ring of eight routers, each with a consumer, and one egress.
fn ring() -> Network {
    let router = |at: usize| format!("r{}", at % 8);
    let links =
        (0..8).flat_map(|at| [(router(at), router(at + 1), 2.0), (format!("c{at}"), router(at), 1.0)]);
    from_links(&links.chain([(router(0), "o".into(), 20.0)]).collect::<Vec<_>>(), 20)
}

#[test]
fn on_path_strategies_leave_their_copies_where_they_should() {
    let run = |strategy| script(&line(), strategy, Settings::default(), "c c c c");
    assert_eq!(run(Strategy::None), answers(&[("o", 30.0); 4]));
    assert_eq!(run(Strategy::Lce), answers(&[("o", 30.0), ("a", 2.0), ("a", 2.0), ("a", 2.0)]));
    assert_eq!(run(Strategy::Lcd), answers(&[("o", 30.0), ("d", 14.0), ("b", 6.0), ("a", 2.0)]));
    assert_eq!(run(Strategy::Cl4m), answers(&[("o", 30.0), ("b", 6.0), ("a", 2.0), ("a", 2.0)]));
    // Among their neighbours the three are equal, so the nearest to the consumer is taken.
    let ego = Settings { is_ego: true, ..Settings::default() };
    assert_eq!(script(&line(), Strategy::Cl4m, ego, "c c")[1].0, "a");
}

#[test]
fn random_strategies_store_with_their_chances() {
    // Each object is asked for twice, so the second request's server is the lowest cache that kept it.
    let shares = |strategy| {
        let outcome = outcome(&line(), strategy, (0..40_000).map(|at| at / 2), |_| {}).unwrap();
        [1, 2, 3].map(|node| outcome.nodes[node].hits as f64 / 20_000.0)
    };
    // ProbCache's chances are 1/10 * 3/3, 2/10 * 2/3 and 3/10 * 1/3.
    let prob_cache = [0.1, 0.9 * 0.4 / 3.0, 0.9 * (1.0 - 0.4 / 3.0) * 0.1];
    for (strategy, expected) in [
        (Strategy::Lcp, [0.2, 0.16, 0.128]),
        (Strategy::RandomChoice, [1.0 / 3.0; 3]),
        (Strategy::ProbCache, prob_cache),
    ] {
        let found = shares(strategy);
        assert!((0..3).all(|at| (found[at] - expected[at]).abs() < 0.01), "{strategy}: {found:?}");
    }
}

#[test]
fn requests_find_the_copies_that_their_strategy_can_see() {
    let run = |strategy| script(&branches(), strategy, Settings::default(), "c1 c2");
    assert_eq!(run(Strategy::Lce)[1], ("top".into(), 10.0));
    assert_eq!(run(Strategy::Edge)[1], ("o".into(), 30.0));
    assert_eq!(run(Strategy::NearestReplica)[1], ("left".into(), 6.0));
    // The origin has answered once, and each cache in turn then has too. Of idle ones the nearest is taken.
    let loaded = script(&branches(), Strategy::LeastLoaded, Settings::default(), "c1 c1 c1 c1");
    assert_eq!(loaded, answers(&[("o", 30.0), ("left", 2.0), ("top", 10.0), ("left", 2.0)]));
    let stale = Settings { lag: 2, ..Settings::default() };
    assert_eq!(script(&branches(), Strategy::LeastLoaded, stale, "c1 c1 c1")[2].0, "left");

    let mut one_cache = branches();
    one_cache.nodes.iter_mut().filter(|node| node.name != "keeper").for_each(|node| node.cache = 0);
    let nearest = Settings { edge_is_nearest: true, ..Settings::default() };
    assert_eq!(
        script(&one_cache, Strategy::Edge, nearest, "c1 c1"),
        answers(&[("o", 34.0), ("keeper", 6.0)])
    );
}

#[test]
fn breadcrumbs_lead_to_a_copy_until_they_expire() {
    let mut network = branches();
    let top = network.find("top").unwrap();
    network.nodes[top].cache = 0;
    let run = |settings| script(&network, Strategy::Breadcrumbs, settings, "c1 c2").remove(1);
    assert_eq!(run(Settings::default()), ("left".into(), 18.0));
    assert_eq!(run(Settings { is_direct_return: true, ..Settings::default() }), ("left".into(), 12.0));
    assert_eq!(run(Settings { trail: 0, ..Settings::default() }), ("o".into(), 30.0));
    // A trail that ends at no copy costs the trip there and back, both ways.
    network.nodes.iter_mut().for_each(|node| node.cache = 0);
    assert_eq!(script(&network, Strategy::Breadcrumbs, Settings::default(), "c1 c2")[1], ("o".into(), 46.0));
}

#[test]
fn the_three_hash_routings_differ_in_the_way_back() {
    let run = |strategy| script(&branches(), strategy, Settings::default(), "c1 c1 c2 c1");
    let (hit, own_hit) = (("keeper", 6.0), ("keeper", 2.0));
    assert_eq!(run(Strategy::HashSymmetric), answers(&[("o", 34.0), hit, own_hit, hit]));
    assert_eq!(run(Strategy::HashMulticast), answers(&[("o", 32.0), hit, own_hit, hit]));
    assert_eq!(run(Strategy::HashAsymmetric), answers(&[("o", 32.0), ("o", 32.0), ("o", 30.0), hit]));
}

#[test]
fn over_ip_a_miss_goes_back_to_the_ingress_and_an_idle_front_cache_is_lent() {
    let over_ip = Settings { is_over_ip: true, ..Settings::default() };
    let run = |strategy| script(&branches(), strategy, over_ip, "c1 c1");
    assert_eq!(run(Strategy::HashMulticast), answers(&[("o", 34.0), ("keeper", 6.0)]));
    assert_eq!(run(Strategy::HashAsymmetric), answers(&[("o", 34.0); 2]));
    let hits = |hybrid| {
        let network = from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], 100);
        on_zipf(&network, Strategy::HashSymmetric, |scenario| {
            scenario.settings = Settings { hybrid, ..over_ip }
        })
        .hit_ratio
    };
    assert_eq!(hits(0.5), hits(0.0));
}

#[test]
fn a_hybrid_cache_keeps_what_passes_unless_ip_carries_it() {
    let run = |is_over_ip| {
        let settings = Settings { hybrid: 0.5, is_over_ip, ..Settings::default() };
        let mut network =
            from_links(&[("c1", "a", 1.0), ("a", "b", 2.0), ("c2", "b", 1.0), ("b", "keeper", 4.0)], 10);
        network.nodes.push(from_links(&[("o", "o", 0.0)], 0).nodes.remove(0));
        network.links.push(crate::network::Link { ends: [NodeId(4), NodeId(5)], ..network.links[0].clone() });
        script(&network, Strategy::HashSymmetric, settings, "c1 c1 c2")
    };
    assert_eq!(run(false), answers(&[("o", 16.0), ("a", 2.0), ("b", 2.0)]));
    assert_eq!(run(true), answers(&[("o", 16.0), ("a", 2.0), ("keeper", 10.0)]));
}

#[test]
fn hash_routing_has_its_invariants() {
    let all = [Strategy::HashSymmetric, Strategy::HashAsymmetric, Strategy::HashMulticast];
    // On a line every cache is on the shortest path.
    let [symmetric, asymmetric, multicast] = all.map(|strategy| on_zipf(&line(), strategy, |_| {}));
    assert!(symmetric == asymmetric && symmetric == multicast && symmetric.hit_ratio > 0.1);

    let [symmetric, asymmetric, multicast] = all.map(|strategy| on_zipf(&ring(), strategy, |_| {}));
    assert_eq!(symmetric.nodes, multicast.nodes);
    assert!(multicast.latency_ms < symmetric.latency_ms && asymmetric.hit_ratio != symmetric.hit_ratio);
    // Together they hit as one cache of their combined size does, whatever their sizes.
    let mut unequal = ring();
    (unequal.nodes[0].cache, unequal.nodes[1].cache) = (35, 5);
    let one = on_zipf(&from_links(&[("c", "r", 1.0), ("r", "o", 1.0)], 160), Strategy::Lce, |_| {}).hit_ratio;
    for ratio in [symmetric.hit_ratio, on_zipf(&unequal, Strategy::HashSymmetric, |_| {}).hit_ratio] {
        assert!((ratio - one).abs() < 0.01, "{ratio} and {one}");
    }
}

#[test]
fn hash_routing_has_the_latency_of_its_formulas() {
    let router = |at: usize| format!("r{at}");
    let inner = (0..64).flat_map(|a| (0..a).map(move |b| (router(a), router(b), 2.0)));
    let access = (0..64).map(|at| (format!("c{at}"), router(at), 1.0));
    let egresses = (0..8).map(|at| (format!("o{at}"), router(at), 20.0));
    let mesh = from_links(&inner.chain(access).chain(egresses).collect::<Vec<_>>(), 20);
    for (network, expected) in [(ring(), 34.0), (mesh, 27.90625)] {
        // Each object is asked for twice, so half the requests hit.
        let outcome =
            outcome(&network, Strategy::HashSymmetric, (0..200_000).map(|at| at / 2), |_| {}).unwrap();
        assert!(
            outcome.hit_ratio == 0.5 && (outcome.latency_ms - expected).abs() < 0.05,
            "{}",
            outcome.latency_ms
        );
    }
}

#[test]
fn each_group_keeps_its_own_copy() {
    let mut network = ring();
    for node in network.nodes.iter_mut().filter(|node| node.cache > 0) {
        node.group = Some(node.name[1..].parse().unwrap());
    }
    // Groups of one are edge caches, and with what passes them they keep a copy everywhere.
    let over_ip = on_zipf(&network, Strategy::HashSymmetric, |scenario| scenario.settings.is_over_ip = true);
    assert_eq!(over_ip.nodes, on_zipf(&network, Strategy::Edge, |_| {}).nodes);
    assert!(on_zipf(&network, Strategy::HashSymmetric, |_| {}).nodes != over_ip.nodes);
    network.nodes[0].group = None;
    let error = outcome(&network, Strategy::HashSymmetric, [1], |_| {}).unwrap_err();
    assert!(error.to_string().contains(r#""r0" has no group"#));
}

#[test]
fn every_request_is_answered_once_and_its_data_is_counted_on_its_links() {
    let mut network = ring();
    network.links.iter_mut().for_each(|link| link.delay_ms = Some(1.0));
    for (strategy, ..) in STRATEGIES {
        let outcome = on_zipf(&network, strategy, |scenario| {
            (scenario.warm_up, scenario.settings.hybrid) = (10_000, 0.2);
        });
        let hits: u64 = outcome.nodes.iter().map(|node| node.hits).sum();
        assert_eq!((outcome.requests, hits as f64 / 50_000.0), (50_000, outcome.hit_ratio), "{strategy}");
        assert_eq!(outcome.links[16], [50_000 - hits, 0], "{strategy}");
        let to_consumers: u64 = (0..8).map(|at| outcome.links[2 * at + 1][0]).sum();
        assert_eq!(to_consumers, 50_000, "{strategy}");
        if !matches!(strategy, Strategy::HashAsymmetric | Strategy::HashMulticast) {
            let crossings: u64 = outcome.links.as_flattened().iter().sum();
            assert_eq!(outcome.latency_ms, 2.0 * crossings as f64 / 50_000.0, "{strategy}");
        }
        assert_eq!(outcome.stretch == 1.0, strategy == Strategy::None);
    }
}

#[test]
fn min_learns_what_reaches_each_cache_of_a_tree() {
    let run = |policy| on_zipf(&tree(3, 20), Strategy::Lce, |scenario| scenario.policy = policy);
    let (min, lfu) = (run(Policy::Min), run(Policy::PerfectLfu));
    assert!(!min.is_min_inexact && min.hit_ratio > lfu.hit_ratio + 0.05, "{}", min.hit_ratio);
}

#[test]
fn a_node_may_have_a_policy_of_its_own() {
    let mut network = line();
    for node in network.nodes.iter_mut().filter(|node| node.cache > 0) {
        (node.policy, node.ssd) = (Some(Policy::H2c), 90);
    }
    // Its SSD takes only what is asked for often, so it does better than LRU of the same size, which has 0.378.
    let ratio = on_zipf(&network, Strategy::Edge, |scenario| scenario.warm_up = 10_000).hit_ratio;
    assert!((0.42..0.52).contains(&ratio), "{ratio}");
}

#[test]
fn a_run_that_is_still_warming_up_drifts() {
    let drift =
        |warm_up| on_zipf(&tree(1, 900), Strategy::Lce, |scenario| scenario.warm_up = warm_up).drift.unwrap();
    assert!(drift(0) > 0.015 && drift(20_000).abs() < 0.005, "{} and {}", drift(0), drift(20_000));
}

#[test]
fn runs_that_cannot_be_done_are_refused() {
    let refusal = |network: &Network, warm_up| {
        outcome(network, Strategy::Lce, [1, 2], |scenario| scenario.warm_up = warm_up)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(&line(), 2).contains("there are 2 requests"));
    assert!(refusal(&tree(4, 100_000_000), 0).contains("h2c net graft"));
}
