use super::*;
use crate::model::testing::{Setting, near};
use crate::network::Network;
use crate::policy::Policy;
use crate::testing::{from_links, tree};

fn by_node<T: Clone>(network: &Network, lists: &[(&str, &[T])]) -> Vec<(NodeId, Vec<T>)> {
    lists.iter().map(|(name, list)| (network.find(name).unwrap(), list.to_vec())).collect()
}

fn ask(network: &Network, strategy: Strategy, policy: Policy, objects: u64, given: &Given) -> Result<Answer> {
    answer(&Scenario { policy, ..Setting::new(network, strategy, objects, 1.0).scenario() }, given)
}

fn holding(checks: &[Check]) -> Vec<bool> {
    checks.iter().map(|check| check.holds).collect()
}

fn line() -> Network {
    from_links(&[("c1", "a", 1.0), ("c2", "b", 1.0), ("a", "b", 1.0), ("b", "o", 1.0)], 2)
}

/// Each consumer reaches one origin through both caches.
fn crossed() -> Network {
    from_links(&[("c1", "a", 1.0), ("c2", "b", 1.0), ("a", "b", 1.0), ("o1", "b", 1.0), ("o2", "a", 1.0)], 2)
}

#[test]
fn two_fifo_caches_have_the_published_long_runs_from_each_start() {
    let network = line();
    for (start, right) in [([1, 2], [0.46651, 0.63134, 0.90214]), ([1, 3], [0.33054, 0.76861, 0.90083])] {
        let given = Given {
            contents: by_node(&network, &[("a", &start), ("b", &start)]),
            rates: by_node(&network, &[("c1", &[0.35, 0.55, 0.1]), ("c2", &[0.05, 0.15, 0.8])]),
            homes: Vec::new(),
        };
        let answer = ask(&network, Strategy::Lce, Policy::Fifo, 3, &given).unwrap();
        assert_eq!((answer.start_matters, holding(&answer.premises)), (Some(true), vec![true, false]));
        let caches = answer.exact.unwrap().caches;
        for object in 0..3 {
            near(caches[0].holds[object], [0.80531, 0.87611, 0.31858][object], 1e-5);
            near(caches[1].holds[object], right[object], 2e-5);
        }
        let other = answer.other_start.unwrap();
        let contents = other.into_iter().map(|at| (network.find(&at.name).unwrap(), at.objects)).collect();
        let again = ask(&network, Strategy::Lce, Policy::Fifo, 3, &Given { contents, ..given }).unwrap();
        assert!((again.exact.unwrap().caches[1].holds[0] - right[0]).abs() > 0.01);
    }
}

#[test]
fn one_cache_has_its_closed_form_whatever_the_start() {
    let network = from_links(&[("c", "r", 1.0), ("r", "o", 4.0)], 2);
    let [a, b, c] = [6.0 / 11.0, 3.0 / 11.0, 2.0 / 11.0];
    // FIFO and RANDOM lack an object in inverse proportion to its rate. LRU lacks it if both others came later.
    let lru = 1.0 - b * c / (1.0 - b) - c * b / (1.0 - c);
    let fifo = 1.0 - 1.0 / (a * (1.0 / a + 1.0 / b + 1.0 / c));
    for (policy, first) in [(Policy::Lru, lru), (Policy::Fifo, fifo), (Policy::Random, fifo)] {
        let answer = ask(&network, Strategy::Lce, policy, 3, &Given::default()).unwrap();
        let exact = answer.exact.unwrap();
        assert_eq!(answer.start_matters, Some(false));
        near(exact.caches[0].holds[0], first, 1e-12);
        near(exact.latency_ms, 2.0 + 8.0 * (1.0 - exact.hit_ratio), 1e-12);
    }
}

#[test]
fn crossed_lru_caches_never_miss_once_each_holds_its_own_consumers_objects() {
    let network = crossed();
    let given = Given {
        contents: by_node(&network, &[("a", &[1, 2]), ("b", &[3, 4])]),
        rates: by_node(&network, &[("c1", &[1.0, 1.0, 0.0, 0.0]), ("c2", &[0.0, 0.0, 1.0, 1.0])]),
        homes: by_node(&network, &[("o1", &[1, 2]), ("o2", &[3, 4])]),
    };
    let preloaded = ask(&network, Strategy::Lce, Policy::Lru, 4, &given).unwrap();
    near(preloaded.exact.unwrap().latency_ms, 2.0, 1e-12);
    assert_eq!(
        preloaded.premises[0].exception.as_deref(),
        Some(r#"no consumer asks "b" first for object 1"#)
    );
    // A miss is stored in both caches, and evicts what the other consumer wants.
    let empty =
        ask(&network, Strategy::Lce, Policy::Lru, 4, &Given { contents: Vec::new(), ..given }).unwrap();
    assert!(empty.exact.unwrap().hit_ratio < 0.9);
    assert_eq!((preloaded.start_matters, empty.start_matters), (Some(true), Some(true)));
}

#[test]
fn the_chain_agrees_wherever_the_conditions_decide() {
    for (network, strategy, policy, conditions) in [
        (line(), Strategy::Lce, Policy::Fifo, [true, false, false]),
        (crossed(), Strategy::Lcp, Policy::Fifo, [false, true, false]),
        (crossed(), Strategy::Lce, Policy::Lru, [false, false, true]),
        (crossed(), Strategy::Lce, Policy::Random, [false, false, true]),
        (crossed(), Strategy::Lce, Policy::QLru(0.5), [false, true, true]),
    ] {
        for (objects, model) in [(4, "Markov chain"), (1000, "sufficient conditions")] {
            let answer = ask(&network, strategy, policy, objects, &Given::default()).unwrap();
            assert_eq!((answer.model, answer.start_matters), (model, Some(false)), "{policy}");
            assert_eq!(
                (holding(&answer.premises), holding(&answer.conditions)),
                (vec![true; 2], conditions.into())
            );
        }
    }
}

#[test]
fn a_large_network_that_fails_a_premise_or_every_condition_is_left_open() {
    for (network, policy) in
        [(tree(3, 5), Policy::Lru), (crossed(), Policy::Fifo), (line(), Policy::InCacheLfu)]
    {
        let answer = ask(&network, Strategy::Lce, policy, 1000, &Given::default()).unwrap();
        assert!(answer.start_matters.is_none() && answer.reason.contains("at most 64 objects"), "{policy}");
    }
}

#[test]
fn a_bad_start_is_refused_with_its_cause() {
    let network = line();
    for (start, objects, cause) in [
        (&[1, 2, 3][..], 3, "room for 2"),
        (&[2, 2], 3, "listed twice"),
        (&[0], 3, "no object 0"),
        (&[1], 30, "over 50000 states"),
    ] {
        let given = Given { contents: by_node(&network, &[("a", start)]), ..Given::default() };
        let error = ask(&network, Strategy::Lce, Policy::Lru, objects, &given).unwrap_err();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
    }
}
