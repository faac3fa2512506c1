use h2c_tools::traffic::workload::zipf;

use super::*;

fn store(policy: &str, capacity: u32, requests: &[u64]) -> Store {
    let mut future: Arrivals = requests.iter().copied().zip(0..).collect();
    future.sort_unstable();
    Store::new(policy.parse().unwrap(), capacity, 0, 1, future)
}

fn run(store: &mut Store, requests: &[u64]) -> Vec<bool> {
    let mut request = |object, now| {
        let is_hit = store.ask(object, now);
        if !is_hit {
            store.keep(object, now);
        }
        is_hit
    };
    requests.iter().zip(0..).map(|(&object, now)| request(object, now)).collect()
}

/// Each letter is an object. The result has those that are held at the end.
fn held_after(policy: &str, capacity: u32, letters: &str) -> String {
    let requests: Vec<_> = letters.bytes().map(u64::from).collect();
    let mut store = store(policy, capacity, &requests);
    run(&mut store, &requests);
    ('a'..='z').filter(|&letter| store.holds(letter.into())).collect()
}

#[test]
fn each_policy_evicts_by_its_own_rule() {
    for (policy, capacity, letters, held) in [
        ("lru", 3, "abcad", "acd"),
        ("fifo", 3, "abcad", "bcd"),
        // The hand clears a and b and replaces c. Then it finds a clear, although b was asked for before it.
        ("clock", 3, "abcbade", "bde"),
        ("climb", 3, "abccde", "ace"),
        // c pushes a down from the upper segment, where d and e then push it out.
        ("slru", 4, "aabbccde", "bcde"),
        ("slru", 4, "aacdef", "aef"),
        // a comes back while its name is remembered, and then outlasts newer objects.
        ("2q", 4, "abcdeafghi", "aghi"),
        ("lru-k", 2, "abbac", "bc"),
        ("in-cache-lfu", 2, "aabbbcc", "bc"),
        ("perfect-lfu", 2, "aabbbcc", "ab"),
        ("perfect-lfu", 2, "aabbbccc", "bc"),
        ("2-lru", 2, "abacdb", "a"),
        ("3-lru", 2, "aabbb", "b"),
        ("min", 2, "abcba", "ab"),
    ] {
        assert_eq!(held_after(policy, capacity, letters), held, "{policy} after {letters}");
    }
}

#[test]
fn no_policy_holds_too_much_or_beats_min() {
    let requests: Vec<_> = zipf(60, 0.8, 1).take(5000).collect();
    for capacity in [1, 2, 3, 10] {
        let hits = |policy: &str| {
            let mut store = store(policy, capacity, &requests);
            let hits = run(&mut store, &requests).iter().filter(|&&is_hit| is_hit).count();
            assert_eq!((0..60).filter(|&object| store.holds(object)).count(), capacity as usize, "{policy}");
            hits
        };
        let policies =
            "lru fifo random clock climb q-lru slru:4 lru-k:3 2q perfect-lfu in-cache-lfu 3-lru h2c";
        let best = hits("min");
        assert!(policies.split(' ').all(|policy| (1..best).contains(&hits(policy))));
    }
}

/// Zipf 0.8, 1000 objects and a cache of 100. The values are from other simulations of ten million requests.
#[test]
fn hit_ratios_are_the_known_ones() {
    let requests: Vec<_> = zipf(1000, 0.8, 1).take(500_000).collect();
    for (policy, expected) in [
        ("lru", 0.3781),
        ("h2c", 0.3781),
        ("fifo", 0.3343),
        ("random", 0.3343),
        ("q-lru:0.1", 0.4458),
        ("2-lru:0.1", 0.5044),
        ("2-lru", 0.4762),
        ("2-lru:5", 0.4253),
        ("3-lru", 0.4952),
        ("perfect-lfu", 0.5258),
    ] {
        let hits = run(&mut store(policy, 100, &[]), &requests);
        let ratio = hits[100_000..].iter().filter(|&&is_hit| is_hit).count() as f64 / 400_000.0;
        assert!((ratio - expected).abs() < 0.004, "{policy}: {ratio}");
    }
}
