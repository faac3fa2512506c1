use h2c_tools::plan::popularity::Popularity;

use super::testing::{Setting, near};
use super::*;
use crate::network::Network;
use crate::testing::{from_links, tree};

fn one_cache(size: u64) -> Network {
    from_links(&[("c", "r", 1.0), ("r", "o", 10.0)], size)
}

#[test]
fn one_cache_has_the_known_hit_ratio_of_each_policy() {
    let mut network = one_cache(100);
    for (policy, right, tolerance) in [
        ("lru", 0.377790, 1e-6),
        ("fifo", 0.333680, 1e-6),
        ("random", 0.333680, 1e-6),
        ("q-lru:0.01", 0.494900, 1e-6),
        ("perfect-lfu", 0.525827, 1e-6),
        ("2-lru:0.5", 0.4894, 1e-4),
        ("3-lru", 0.4969, 1e-4),
    ] {
        network.nodes[1].policy = Some(policy.parse().unwrap());
        for strategy in [Strategy::Lce, Strategy::Edge, Strategy::HashSymmetric, Strategy::HashMulticast] {
            let prediction = Setting::new(&network, strategy, 1000, 0.8).predict();
            near(prediction.hit_ratio, right, tolerance);
            near(prediction.origin_load, 1.0 - right, tolerance);
            near(prediction.latency_ms, 22.0 - 20.0 * prediction.hit_ratio, 1e-9);
        }
    }
    near(Setting::new(&one_cache(100), Strategy::Lcp, 1000, 0.8).predict().hit_ratio, 0.446766, 1e-6);
    near(Setting::new(&one_cache(100), Strategy::None, 1000, 0.8).predict().latency_ms, 22.0, 1e-9);
}

#[test]
fn many_origins_and_a_vast_catalogue_leave_one_caches_hit_ratio_alone() {
    let origins = (0..40).map(|at| ("r".to_owned(), format!("o{at}"), 1.0));
    let network = from_links(&origins.chain([("c".into(), "r".into(), 1.0)]).collect::<Vec<_>>(), 1 << 30);
    let mut setting = Setting::new(&network, Strategy::Lce, 1 << 40, 0.9);
    setting.law.one_timers = 0.1;
    near(setting.predict().hit_ratio, Popularity::new(setting.law).lru(f64::from(1 << 30)), 2e-4);
}

#[test]
fn a_cache_behind_one_that_holds_everything_gets_no_requests() {
    let prediction = Setting::new(&tree(2, 50), Strategy::Lce, 50, 0.8).predict();
    assert_eq!(
        prediction.caches.iter().map(|at| at.hit_ratio).collect::<Vec<_>>(),
        [None, Some(1.0), Some(1.0)]
    );
    near(prediction.latency_ms, 2.0, 1e-9);
}

/// With equally popular objects, a cache of C that sees N of them equally often hits C/N of the time.
#[test]
fn misses_pass_up_a_tree() {
    let prediction = Setting::new(&tree(3, 20), Strategy::Lce, 100, 0.0).predict();
    near(prediction.origin_load, 0.8 * 0.8 * 0.8, 1e-9);
    near(prediction.latency_ms, 2.0 * (1.0 + 0.8 + 0.64 + 0.512), 1e-9);
    near(prediction.caches[0].requests, 0.64, 1e-9);
    let edge = Setting::new(&tree(3, 20), Strategy::Edge, 100, 0.0).predict();
    near(edge.latency_ms, 2.0 * (1.0 + 0.8 * 3.0), 1e-9);
}

/// Against the plain form of a-NET, which keeps a rate for each object at each node and repeats until they settle.
#[test]
fn caches_that_feed_each_other_reach_the_fixed_point() {
    for seed in 0..6 {
        let mut network = crate::place::testing::random_network(8, seed);
        network.nodes.iter_mut().zip(0..).for_each(|(node, at)| node.cache = (at * 7 + seed) % 4 * 3);
        let setting = Setting::new(&network, Strategy::Lce, 60, 0.9);
        let (popularity, demand) = (Popularity::new(setting.law), &setting.demand);
        let (mut times, mut latency_ms) = (vec![0.0; network.nodes.len()], 0.0);
        for _ in 0..60 {
            let mut seen = vec![popularity.missed(|_| 1.0); times.len()];
            latency_ms = 0.0;
            for (object, class) in popularity.0.iter().enumerate() {
                let (tree, mut rates) =
                    (setting.paths.to(demand.origin_of(object as u64)), vec![0.0; times.len()]);
                demand
                    .consumers
                    .iter()
                    .zip(&demand.shares)
                    .for_each(|(&at, share)| rates[at] = share * class.rate);
                for node in tree.farthest_first().into_iter().filter(|&node| node != tree.root) {
                    seen[node].0[object].rate = rates[node];
                    let missed = rates[node] * f64::exp(-rates[node] * times[node]);
                    rates[tree.steps[node].next] += missed;
                    latency_ms += 2.0 * missed * setting.paths.delays_ms[tree.steps[node].link];
                }
            }
            times = seen
                .iter()
                .zip(&network.nodes)
                .map(|(seen, node)| seen.lru_time(node.cache as f64))
                .collect();
        }
        near(setting.predict().latency_ms, latency_ms, 1e-5);
    }
}

/// Routers with a consumer each, and origins at the first few. The caches together hold half of the objects.
fn hashed_latency_ms(routers: u64, inner: impl Iterator<Item = (u64, u64)>, origins: u64) -> f64 {
    let mut links: Vec<_> = inner.map(|(a, b)| (format!("r{a}"), format!("r{b}"), 2.0)).collect();
    links.extend((0..routers).map(|at| (format!("c{at}"), format!("r{at}"), 1.0)));
    links.extend((0..origins).map(|at| (format!("o{at}"), format!("r{at}"), 20.0)));
    Setting::new(&from_links(&links, 100), Strategy::HashSymmetric, 200 * routers, 0.0).predict().latency_ms
}

#[test]
fn the_ring_and_the_mesh_have_their_closed_forms() {
    near(hashed_latency_ms(8, (0..8).map(|at| (at, (at + 1) % 8)), 1), 34.0, 1e-7);
    near(hashed_latency_ms(64, (0..64).flat_map(|a| (0..a).map(move |b| (a, b))), 8), 27.90625, 1e-7);
}

#[test]
fn groups_and_unequal_sizes_share_out_the_requests() {
    let links = [("c1", "a", 1.0), ("a", "b", 2.0), ("a", "d", 10.0), ("c2", "d", 1.0), ("a", "o", 20.0)];
    let mut network = from_links(&links, 0);
    for (name, size, group) in [("a", 10, 7), ("b", 30, 7), ("d", 50, 3)] {
        let node = network.find(name).unwrap();
        (network.nodes[node].cache, network.nodes[node].group) = (size, Some(group));
    }
    let symmetric = Setting::new(&network, Strategy::HashSymmetric, 100, 0.0).predict();
    near(symmetric.hit_ratio, 0.45, 1e-9);
    near(symmetric.caches[1].requests, 0.375, 1e-9);
    near(
        symmetric.latency_ms,
        0.25 * (1.0 + 0.6 * 20.0) + 0.75 * (3.0 + 0.6 * 22.0) + 1.0 + 0.5 * 30.0,
        1e-7,
    );
    // Only b is off the way to the origin, by 4 ms there and back.
    let multicast = Setting::new(&network, Strategy::HashMulticast, 100, 0.0).predict();
    near(multicast.latency_ms, symmetric.latency_ms - 0.375 * 0.6 * 4.0, 1e-7);
    network.nodes[1].group = None;
    let error = predict(&Setting::new(&network, Strategy::HashSymmetric, 100, 0.0).scenario()).unwrap_err();
    assert!(error.to_string().contains(r#""a" has no group"#));
}

#[test]
fn what_has_no_model_is_refused() {
    for (strategy, policy, cause) in [
        (Strategy::Lcd, Policy::Lru, "lcd has no model"),
        (Strategy::Lce, Policy::Clock, r#"at the cache "r": the policy clock has no model"#),
        (Strategy::Lcp, Policy::PerfectLfu, "no model under lcp"),
    ] {
        let error =
            predict(&Scenario { policy, ..Setting::new(&one_cache(5), strategy, 100, 0.8).scenario() });
        assert!(format!("{:#}", error.unwrap_err()).contains(cause));
    }
}
