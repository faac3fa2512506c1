use h2c_core::admission::Policy;
use h2c_core::store::layout::LayoutKind;

use super::che::within;
use super::curve::{Curves, Distances, Point};
use super::fit::Fit;
use super::imbalance::best_front_share;
use super::popularity::{Law, Popularity};
use super::replay::{Cache, Capacity, Counts, Replay, Rule};
use super::segments::{Segments, Shape, Sized};
use super::sizing::{Design, Goal, MIB, Shares, Sizes};
use crate::plan::replay::Experiments;
use crate::traffic::workload;

fn zipf(objects: u64, alpha: f64) -> Popularity {
    Popularity::new(Law { objects, alpha, one_timers: 0.0 })
}

#[track_caller]
fn near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
}

fn cache(rule: Rule, dram: u64, ssd: u64, r_min: u8) -> Cache {
    let (dram, ssd) = (Capacity::Items(dram), Capacity::Items(ssd));
    Cache {
        dram,
        ssd,
        rule,
        layout: LayoutKind::Slots,
        r_min,
        names: Vec::new(),
        workers: 1,
        experiments: Experiments::default(),
    }
}

fn replay(requests: &[u64], warm_up: u64, caches: &[Cache]) -> Vec<Counts> {
    let open = || Ok(Box::new(Vec::from(requests).into_iter().map(|object| (object, 0u64))) as Sized);
    let shape = Shape { chunk_bytes: 4096, segment_chunks: 8, object_bytes: Some(4096) };
    Replay { open: &open, can_reopen: true, shape, warm_up }.run(caches, &|_| {}).unwrap()
}

const PROBATION: Rule = Rule::Router(Policy::Probation);

/// From L. Saino's thesis, or worked out from its formulas.
#[test]
fn models_give_the_published_values() {
    let small = zipf(1000, 0.8);
    near(small.lru_per_item(100.0), 0.378_612_640_566, 1e-11);
    let found = [
        small.lru(100.0),
        small.fifo(100.0),
        small.q_lru(100.0, 0.1),
        small.q_lru(100.0, 0.01),
        small.lfu(100.0),
    ];
    found
        .iter()
        .zip([0.377_790, 0.333_680, 0.446_766, 0.494_900, 0.525_827])
        .for_each(|(&found, value)| near(found, value, 1e-6));
    for (names, value) in
        [(&[10.0][..], 0.5064), (&[100.0], 0.4781), (&[500.0], 0.4224), (&[100.0, 100.0], 0.4969)]
    {
        near(small.k_lru(100.0, names), value, 1e-4);
    }
    for (alpha, share) in [(0.5, 0.0810), (0.6, 0.1077), (0.8, 0.1580), (1.0, 0.2032), (1.2, 0.2434)] {
        near(best_front_share(alpha), share, 5e-5);
    }
    for (alpha, values) in [(0.6, [0.01421, 0.00818, 0.00541]), (1.0, [0.34513, 0.04197, 0.01031])] {
        let left = |front| zipf(1_000_000, alpha).after(front).imbalance(16.0, 1.0);
        [0.0, 100.0, 5000.0]
            .into_iter()
            .zip(values)
            .for_each(|(front, value)| near(left(front), value, 1e-5));
    }
    let large = zipf(512_000, 0.8);
    let layers = [
        large.two_layers(2000.0, 16e3, 1.0),
        large.two_layers(2000.0, 16e3, 16.0),
        large.cluster(2000.0, 16e3, 16.0),
    ];
    let values = [0.1607, 0.1627, 0.1607, 0.1670, 0.1543, 0.1744];
    layers.as_flattened().iter().zip(values).for_each(|(&found, value)| near(found, value, 1e-4));
    near(zipf(1_000_000_000, 1.0).lru(1e6), 0.5967, 1e-4);
}

#[test]
fn models_agree_with_replay() {
    let law = Law { objects: 20_000, alpha: 0.9, one_timers: 0.1 };
    let requests: Vec<_> =
        workload::with_one_timers(workload::zipf(20_000, 0.9, 1), 0.1, 1).take(1_500_000).collect();
    let k_lru = Cache { names: vec![300, 700], ..cache(Rule::Router(Policy::KLru), 500, 0, 2) };
    let single = [
        cache(Rule::Lru, 500, 0, 2),
        cache(Rule::Fifo, 500, 0, 2),
        k_lru,
        Cache { workers: 4, ..cache(PROBATION, 500, 0, 2) },
    ];
    let model = Popularity::new(law);
    let expected =
        [model.lru(500.0), model.fifo(500.0), model.k_lru(500.0, &[300.0, 700.0]), model.lru(500.0)];
    replay(&requests, 750_000, &single)
        .iter()
        .zip(expected)
        .for_each(|(counts, value)| near(counts.hit_ratio(), value, 0.006));
    let tiers = [(300, 3000, 1), (300, 1000, 2), (1000, 700, 3), (1000, 500, 2), (100, 8000, 1)];
    let counts =
        replay(&requests, 750_000, &tiers.map(|(dram, ssd, r_min)| cache(PROBATION, dram, ssd, r_min)));
    for ((dram, ssd, r_min), counts) in tiers.into_iter().zip(counts) {
        let [dram_hits, ssd_hits, writes] = model.probation(dram as f64, ssd as f64, r_min);
        near(counts.dram_hits as f64 / 750e3, dram_hits, 0.003);
        near(counts.ssd_hits as f64 / 750e3, ssd_hits, 0.006);
        near(counts.ssd_writes as f64 / 750e3, writes, 0.1 * writes);
    }
    let logs = tiers
        .map(|(dram, ssd, r_min)| Cache { layout: LayoutKind::Log, ..cache(PROBATION, dram, ssd, r_min) });
    for ((dram, ssd, r_min), counts) in tiers.into_iter().zip(replay(&requests, 750_000, &logs)) {
        let [_, ssd_hits, writes] = model.probation_on_log_after(f64::MAX, dram as f64, ssd as f64, r_min);
        near(counts.ssd_hits as f64 / 750e3, ssd_hits, 0.015);
        near(counts.ssd_writes as f64 / 750e3, writes, 0.1 * writes);
    }
}

#[test]
fn the_imbalance_is_that_of_hashing_at_random() {
    let (model, mut rng) = (zipf(1000, 0.8), fastrand::Rng::with_seed(1));
    let time = model.lru_time(20.0);
    let missed = model.missed(|rate| within(rate, time));
    let mut share = || {
        missed
            .0
            .iter()
            .map(|group| group.rate * (0..4).filter(|_| rng.u8(..8) == 0).count() as f64 * 2.0)
            .sum::<f64>()
    };
    let variance =
        (0..3000).map(|_| (share() / missed.sum(|_, rate| rate) - 1.0).powi(2)).sum::<f64>() / 3000.0;
    near(variance.sqrt() / missed.imbalance(8.0, 4.0), 1.0, 0.05);
}

/// The policy in the plainest terms, with each queue a vector whose head is its end.
fn plain_model(requests: &[u64], sizes: [usize; 3], r_min: u8, experiments: Experiments) -> [u64; 3] {
    let ([mut dram, mut ssd, mut history], mut counts) = ([(); 3].map(|()| Vec::<(u64, u8)>::new()), [0; 3]);
    let take = |queue: &mut Vec<(u64, u8)>, key| {
        queue.iter().position(|item| item.0 == key).map(|at| queue.remove(at).1)
    };
    let push =
        |queue: &mut Vec<_>, item, size| (queue.push(item), (queue.len() > size).then(|| queue.remove(0))).1;
    for &key in requests {
        let earlier = take(&mut dram, key);
        if earlier.is_some() {
            counts[0] += 1;
        } else if take(&mut ssd, key).is_some() {
            counts[1] += 1;
            ssd.extend((!experiments.moves_on_ssd_hit).then_some((key, 0)));
        } else if experiments.inserts_to_ssd {
            counts[2] += 1;
            push(&mut ssd, (key, 0), sizes[1]);
            continue;
        }
        let count = earlier.or_else(|| take(&mut history, key)).unwrap_or(0).saturating_add(1);
        match push(&mut dram, (key, count), sizes[0]) {
            Some(evicted) if ssd.iter().any(|item| item.0 == evicted.0) => {}
            Some(evicted) if evicted.1 < r_min => _ = push(&mut history, evicted, sizes[2]),
            Some(evicted) => {
                counts[2] += 1;
                push(&mut ssd, evicted, sizes[1]);
            }
            None => {}
        }
    }
    counts
}

#[test]
fn replay_is_exactly_the_plain_policy() {
    let requests: Vec<_> = workload::zipf(2000, 0.8, 2).take(30_000).collect();
    let variants = [(false, false), (true, false), (false, true)]
        .map(|(moves_on_ssd_hit, inserts_to_ssd)| Experiments { moves_on_ssd_hit, inserts_to_ssd });
    for (policy, r_min, history) in
        [(Policy::Probation, 1, 0), (Policy::Probation, 2, 0), (Policy::History, 3, 203)]
    {
        let caches =
            variants.map(|experiments| Cache { experiments, ..cache(Rule::Router(policy), 30, 203, r_min) });
        for (counts, experiments) in replay(&requests, 0, &caches).iter().zip(variants) {
            let expected = plain_model(&requests, [30, 203, history], r_min, experiments);
            assert_eq!(
                [counts.dram_hits, counts.ssd_hits, counts.ssd_writes],
                expected,
                "{policy:?} {experiments:?}"
            );
        }
    }
}

#[test]
fn baselines_and_second_hit_do_what_they_say() {
    let requests = [1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5];
    let counts =
        replay(&requests, 0, &[Rule::Lru, Rule::Fifo, Rule::Belady].map(|rule| cache(rule, 3, 0, 2)));
    assert_eq!(counts.iter().map(|counts| counts.dram_hits).collect::<Vec<_>>(), [2, 3, 5]);
    let thrice: Vec<u64> = (0..300).map(|at| at % 100).collect();
    let second_hit = Cache { names: vec![1 << 20], ..cache(Rule::Router(Policy::SecondHit), 10, 100, 2) };
    let counts = replay(&thrice, 0, &[second_hit, cache(PROBATION, 10, 100, 2)]);
    assert_eq!([counts[0].ssd_writes, counts[0].ssd_hits, counts[1].ssd_writes], [100, 100, 0]);
}

#[test]
fn a_fit_finds_the_exponent_and_notices_another_law() {
    let fit = Fit::new(&zipf(1000, 0.8).0.iter().map(|group| group.rate * 1e6).collect::<Vec<_>>());
    near(fit.alpha, 0.8, 1e-6);
    assert!(fit.p_value > 0.999 && fit.largest_error < 1e-6);
    let steps = Fit::new(&[[100.0; 500], [1.0; 500]].concat());
    assert!(steps.p_value < 1e-6 && steps.largest_error > 0.1 && steps.one_timer_share == 0.5, "{steps:?}");
}

fn goal(layouts: &[LayoutKind]) -> Goal {
    Goal {
        hit_ratio: 0.7,
        line_gbps: 10.0,
        dram_price: 5.0,
        ssd_price: 1.0,
        max_dram_bytes: 500 * MIB,
        max_ssd_bytes: 600 * MIB,
        drives: 1,
        segment_chunks: 8,
        max_writes_per_day: f64::MAX,
        bandwidth: None,
        designs: layouts
            .iter()
            .map(|&ssd_layout| Design { admission: Policy::Probation, ssd_layout })
            .collect(),
        r_min: None,
    }
}

#[test]
fn the_search_is_as_cheap_as_trying_everything() {
    let model = zipf(1000, 0.9);
    let shares = |sizes: &Sizes| {
        let [dram_hits, ssd_hits, ssd_writes] =
            model.probation((sizes.dram_bytes / MIB) as f64, (sizes.ssd_bytes / MIB) as f64, sizes.r_min);
        Shares { dram_hits, ssd_hits, ssd_writes, amplification: 1.0 }
    };
    let mut goal = goal(&[LayoutKind::Slots]);
    let best =
        |goal: &Goal| goal.best(&goal.search(&mut |all| Ok(all.iter().map(shares).collect())).unwrap());
    let chosen = best(&goal);
    assert!(goal.is_met_by(&chosen));
    let budget = ((5 * chosen.sizes.dram_bytes + chosen.sizes.ssd_bytes) as f64 * 0.95) as u64;
    for (dram_bytes, r_min) in
        (MIB..budget / 5).step_by(3 << 20).flat_map(|bytes| [1, 2, 3].map(|r_min| (bytes, r_min)))
    {
        let Shares { dram_hits, ssd_hits, .. } =
            shares(&Sizes { dram_bytes, ssd_bytes: budget - 5 * dram_bytes, r_min, ..chosen.sizes });
        assert!(dram_hits + ssd_hits < 0.7, "{chosen:?} loses to {dram_bytes} with R_min {r_min}");
    }
    goal.hit_ratio = 0.99;
    assert!((0.85..0.99).contains(&best(&goal).hit_ratio));
}

#[test]
fn endurance_is_counted_in_flash_and_may_take_any_size_of_ssd() {
    let shares = |sizes: &Sizes| {
        let has_ssd = f64::from(sizes.ssd_bytes > 0);
        let amplification = if sizes.design.ssd_layout == LayoutKind::Slots { 6.0 } else { 1.0 };
        Shares { dram_hits: 0.1, ssd_hits: 0.7 * has_ssd, ssd_writes: 0.2 * has_ssd, amplification }
    };
    let goal = Goal {
        max_ssd_bytes: 1 << 50,
        max_writes_per_day: 1.0,
        ..goal(&[LayoutKind::Slots, LayoutKind::Log])
    };
    let tried = goal.search(&mut |all| Ok(all.iter().map(shares).collect())).unwrap();
    let [slots, log] =
        [0, 1].map(|at| goal.best_of(&tried, |choice| choice.has_ssd_with(goal.designs[at])).unwrap().sizes);
    // Two gigabits a second are 21.6 TB a day.
    near(log.ssd_bytes as f64 / 21.6e12, 1.01, 0.01);
    near(slots.ssd_bytes as f64 / 129.6e12, 1.01, 0.01);
    assert_eq!((goal.best(&tried).sizes, log.workers), (log, 1));
    assert!((17..=18).contains(&slots.workers) && slots.dram_bytes >= 2 * MIB);
}

fn curves(open: &dyn Fn() -> Sized, shape: Shape, mut distances: Distances) -> Curves {
    let (mut segments, mut batch) = (Segments::new(open(), shape), Vec::with_capacity(1 << 20));
    segments.fill(&mut batch, u64::MAX);
    for request in &batch {
        distances.request(request, true).unwrap();
    }
    distances.finish()
}

fn point_at(points: &[Point], size: u64) -> Point {
    *points.iter().find(|point| point.size == size).unwrap()
}

#[test]
fn the_curve_is_exactly_what_replay_gives_at_each_size() {
    let shape = Shape { chunk_bytes: 4096, segment_chunks: 8, object_bytes: None };
    let (items, bytes) = ([1, 7, 333, 2001, 99_999], [70_000, 1_000_001, 9 << 20, 1 << 30]);
    // The second has segments so small that DRAM runs out of entries before bytes.
    for largest in [90_000, 60] {
        let open = || {
            let objects = workload::zipf(6000, 0.8, 3).take(30_000);
            Box::new(objects.map(move |object| (object, object * 7919 % largest + 1))) as Sized
        };
        let curves = curves(&open, shape, Distances::new(&items, &bytes, None));
        let sizes = items.map(Capacity::Items).into_iter().chain(bytes.map(Capacity::Bytes));
        let caches: Vec<_> = sizes.map(|dram| Cache { dram, ..cache(Rule::Lru, 1, 0, 2) }).collect();
        let replay = Replay { open: &|| Ok(open()), can_reopen: true, shape, warm_up: 0 };
        for (cache, counts) in caches.iter().zip(replay.run(&caches, &|_| {}).unwrap()) {
            let points =
                if let Capacity::Items(_) = cache.dram { &curves.in_items } else { &curves.in_bytes };
            let point = point_at(points, cache.dram.amount());
            assert_eq!(
                (point.hit_ratio, point.byte_hit_ratio),
                (counts.hit_ratio(), counts.byte_hit_ratio()),
                "{cache:?}"
            );
        }
        assert_eq!(curves.sample_rate, 1.0);
    }
}

#[test]
fn a_sampled_curve_is_near_the_exact_one() {
    let shape = Shape { chunk_bytes: 4096, segment_chunks: 8, object_bytes: Some(4096) };
    let open =
        || Box::new(workload::zipf(100_000, 0.8, 4).take(300_000).map(|object| (object, 0u64))) as Sized;
    let [exact, sampled] =
        [None, Some(6000)].map(|most| curves(&open, shape, Distances::new(&[], &[], most)));
    assert_eq!(sampled.sample_rate, 1.0 / 16.0);
    near(sampled.segments as f64 / exact.segments as f64, 1.0, 0.04);
    for size in [4096, 16_384, 65_536] {
        near(point_at(&sampled.in_items, size).miss_ratio, point_at(&exact.in_items, size).miss_ratio, 0.02);
        let [found, expected] =
            [&sampled, &exact].map(|curves| point_at(&curves.in_bytes, size << 12).miss_ratio);
        near(found, expected, 0.02);
    }
}

#[test]
fn an_object_of_a_new_size_keeps_the_segments_that_are_about_as_large() {
    let shared = |before: u64, after: u64| {
        let hashes = |bytes: u64| {
            let shape = Shape { chunk_bytes: 4096, segment_chunks: 8, object_bytes: None };
            let mut batch = Vec::with_capacity(100);
            Segments::new(Box::new([(1, bytes)].into_iter()), shape).fill(&mut batch, 1);
            batch.into_iter().map(|request| request.hash)
        };
        hashes(before).zip(hashes(after)).filter(|(old, new)| old == new).count()
    };
    assert_eq!([shared(9000, 15_000), shared(5000, 20_000), shared(1_000_000, 2_000_000)], [1, 0, 30]);
}
