use super::*;

fn key(number: u64) -> u64 {
    Key::of(xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())).0
}

fn tables(workers: u32, names: usize, most_names: usize) -> Vec<Counts> {
    let table = |worker: u32| {
        let stripes = 256 * worker / workers..256 * (worker + 1) / workers;
        let share = |total: usize| (total * stripes.len()).div_ceil(256);
        Counts::new(share(names), share(most_names), stripes.clone(), 7)
    };
    (0..workers).map(table).collect()
}

fn owner(tables: &mut [Counts], number: u64) -> &mut Counts {
    let stripe = Key(key(number)).stripe().into();
    tables.iter_mut().find(|table| table.stripes.contains(&stripe)).unwrap()
}

/// Number `n` gets the count `n % 4 + 1`.
fn fill(tables: &mut [Counts], numbers: Range<u64>) {
    for number in numbers {
        (0..=number % 4).for_each(|_| owner(tables, number).add_one(key(number)));
    }
}

fn right(tables: &mut [Counts], numbers: impl Iterator<Item = u64>) -> usize {
    numbers.filter(|&n| (owner(tables, n).count(key(n)) - (n % 4 + 1) as f32).abs() < 0.05).count()
}

fn restored(from: &[Counts], room_bytes: usize, mut into: Vec<Counts>) -> Vec<Counts> {
    let mut saved = Saved::default();
    for stripes in [0..100, 100..256] {
        let room_bytes = room_bytes * stripes.len() / 256;
        let part = save(from, stripes, room_bytes);
        assert!(part.len() <= room_bytes, "{} > {room_bytes}", part.len());
        saved.add(part);
    }
    assert_eq!(saved.seed(), Some(7));
    into.iter_mut().for_each(|table| table.restore(&saved));
    into
}

#[test]
fn counts_rise_by_one_halve_and_do_not_come_back_when_the_time_wraps() {
    let mut counts = Counts::new(4096, 0, 0..256, 1);
    (0..6).for_each(|_| counts.add_one(key(1)));
    assert!((counts.count(key(1)) - 6.0).abs() < 0.1 && counts.count(key(2)) == 0.0);
    counts.advance(64);
    counts.add_one(key(1));
    assert!((counts.count(key(1)) - 4.0).abs() < 0.1);
    for _ in 0..60 {
        counts.advance(1000);
        assert_eq!(counts.count(key(1)), 0.0);
    }
    (0..10_000).for_each(|_| counts.add_one(key(1)));
    assert!((150.0..256.0).contains(&counts.count(key(1))));
}

#[test]
fn a_flood_of_one_timers_does_not_push_out_higher_counts() {
    let mut tables = tables(1, 4096, 0);
    fill(&mut tables, 0..400);
    (1000..100_000).for_each(|number| tables[0].add_one(key(number)));
    assert!(right(&mut tables, (0..400).filter(|number| number % 4 > 0)) >= 298);
}

#[test]
fn a_table_keeps_its_counts_as_it_grows_and_stops_at_its_limit() {
    let mut tables = tables(1, 2048, 100_000);
    fill(&mut tables, 0..200);
    for names in [3000, 4096, 50_000, 1 << 20] {
        while tables[0].grow_towards(names) {}
        assert_eq!(tables[0].memory_bytes(), 4 * names.min(100_000));
        assert_eq!(right(&mut tables, 0..200), 200);
    }
    fill(&mut tables, 200..10_000);
    assert!(right(&mut tables, 0..10_000) > 9950);
}

#[test]
fn saved_counts_come_back_under_other_workers_and_in_another_size() {
    let mut before = tables(3, 8192, 1 << 20);
    for table in &mut before {
        table.advance(65_500 - table.stripes.start as u16);
        while table.grow_towards(11_000) {}
    }
    fill(&mut before, 0..2000);
    assert_eq!(right(&mut before, 0..2000), 2000);
    for (workers, names) in [(3, 8192), (1, 8192), (7, 8192), (2, 50_000), (2, 5000)] {
        let mut after = restored(&before, 1 << 20, tables(workers, names, 1 << 20));
        assert!(right(&mut after, 0..2000) >= 1990, "{workers} workers, {names} names");
        assert!((2000..4000).filter(|&n| owner(&mut after, n).count(key(n)) > 0.0).count() < 5);
    }
}

#[test]
fn the_highest_counts_are_saved_when_not_all_fit() {
    let mut before = tables(2, 65_536, 0);
    fill(&mut before, 0..2000);
    let mut after = restored(&before, 9000, tables(1, 65_536, 0));
    let kept = [0, 1, 2, 3].map(|rest| right(&mut after, (rest..2000).step_by(4)));
    assert!(kept[..2] == [0, 0] && (150..350).contains(&kept[2]) && kept[3] == 500, "{kept:?}");
}

#[test]
fn any_bytes_restore_without_a_panic_or_growth_past_the_limit() {
    let mut before = tables(1, 2048, 0);
    fill(&mut before, 0..500);
    let (part, mut rng) = (save(&before, 0..256, 1 << 20), fastrand::Rng::with_seed(1));
    for _ in 0..300 {
        let mut part = part[..rng.usize(1..part.len())].to_vec();
        for _ in 0..4 {
            let at = rng.usize(..part.len());
            part[at] = rng.u8(..);
        }
        let (mut saved, mut counts) = (Saved::default(), Counts::new(2048, 8192, 0..256, 7));
        saved.add(part);
        counts.restore(&saved);
        assert!(counts.memory_bytes() <= 4 * 8192);
    }
}
