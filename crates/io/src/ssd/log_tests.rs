//! What the log layout promises, on the simulated drive.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use h2c_core::counters::Counter::*;
use h2c_core::store::StoreConfig;
use h2c_core::store::job::Kind;
use h2c_wire::testing::{data, name};

use super::label::LogPlan;
use super::sim::{START, Sim, SimDisk, small_log};
use super::volume::{Disk, LABEL_BYTES, VolumeLabel};
use crate::clock::Clocks;

const REGION: u32 = 128 << 10;
type Drives = [(SimDisk, VolumeLabel)];

fn log(regions: u32) -> (SimDisk, VolumeLabel) {
    small_log(2, 512, REGION, regions)
}

/// Every segment is admitted, and DRAM holds one for each worker.
fn start(drives: &Drives, workers: u32) -> Sim {
    // Each run draws other generations, as on a real clock.
    let clocks = Clocks { unix_ms: START.unix_ms + fastrand::u64(..1000), ..START };
    let mut sim = Sim::start(drives, workers, clocks, |config| (config.r_min, config.max_segments) = (1, 1));
    sim.settle();
    sim
}

fn text(number: u32) -> String {
    format!("/{}/{}/seg={}", number % 2, number / 4, number & 2)
}

fn packet(number: u32) -> Vec<u8> {
    data(&text(number), &[number as u8; 2000], Some(60_000))
}

fn put(sim: &mut Sim, numbers: Range<u32>) {
    for number in numbers {
        sim.insert(&packet(number), true);
        sim.settle();
    }
}

fn filled(drives: &Drives, workers: u32, numbers: Range<u32>) {
    let mut sim = start(drives, workers);
    put(&mut sim, numbers);
    sim.stop(true);
}

/// Which of `numbers` a new run serves. It admits nothing, so that asking changes nothing.
fn served(drives: &Drives, workers: u32, numbers: Range<u32>) -> Vec<u32> {
    let mut sim = Sim::start(drives, workers, START, |config| config.r_min = 255);
    sim.settle();
    let mut is_served = |number| {
        sim.get(&name(&text(number)), false).inspect(|got| assert_eq!(*got, packet(number))).is_some()
    };
    numbers.filter(|&number| is_served(number)).collect()
}

fn bytes_of(sim: &Sim, kind: Kind) -> u64 {
    sim.operations
        .iter()
        .filter(|operation| operation.0 == kind)
        .map(|operation| u64::from(operation.2))
        .sum()
}

#[test]
fn writes_are_aligned_and_in_order_and_the_oldest_segments_go_first() {
    let drives = [log(8)];
    let mut sim = start(&drives, 1);
    put(&mut sim, 0..2000);
    sim.stop(true);
    let layout = drives[0].1.layout;
    let writes: Vec<_> = sim.operations.iter().filter(|operation| operation.0 == Kind::Write).collect();
    assert!(writes.iter().all(|write| (write.1 | u64::from(write.2)) % 4096 == 0));
    for pair in writes.windows(2) {
        let end = pair[0].1 + u64::from(pair[0].2);
        assert!(
            (end..end + 12_288).contains(&pair[1].1)
                || (end, pair[1].1) == (layout.zone_at(8), layout.zone_at(0)),
            "{pair:?}"
        );
    }
    let kept = served(&drives, 1, 0..2000);
    assert!(kept.len() > 350 && kept == (2000 - kept.len() as u32..2000).collect::<Vec<_>>(), "{kept:?}");
    assert_eq!(sim.count(SsdEvictions), 2000 - kept.len() as u64);
}

#[test]
fn any_number_of_workers_reads_and_extends_what_any_other_wrote() {
    let drives = [log(64)];
    for (round, workers) in (0..).zip([3, 1, 8, 5, 5, 2]) {
        filled(&drives, workers, round * 200..(round + 1) * 200);
        assert_eq!(served(&drives, 9 - workers, 0..1200).len() as u32, (round + 1) * 200);
    }
}

#[test]
fn a_restart_goes_on_in_the_same_region() {
    let drives = [log(6)];
    for number in 0..40 {
        let mut sim = start(&drives, 1);
        put(&mut sim, 2 * number..2 * number + 2);
        if number % 2 == 0 { sim.stop(true) } else { sim.flush() }
    }
    assert_eq!(served(&drives, 1, 0..80).len(), 60, "each crash loses only the segment in DRAM");
}

#[test]
fn a_record_hits_while_it_is_gathered_and_is_written_within_a_second() {
    let drives = [log(6)];
    let mut sim = start(&drives, 1);
    sim.advance_ms(1);
    put(&mut sim, 0..2);
    assert_eq!((sim.get(&name(&text(0)), false), sim.operations.len()), (Some(packet(0)), 0));
    sim.flush();
    assert_eq!(served(&drives, 1, 0..2), [0, 1]);
}

#[test]
fn recovery_and_an_erase_read_only_notes() {
    let drives = [log(32)];
    filled(&drives, 1, 0..3000);
    let mut sim = start(&drives, 1);
    assert!(
        sim.operations.len() <= 2 * 32 + 8 && bytes_of(&sim, Kind::Read) == 0,
        "{}",
        sim.operations.len()
    );
    sim.operations.clear();
    assert!(sim.erase(&name("/2"), |_| {}));
    sim.settle();
    sim.tidy();
    assert!(sim.volumes[0].erasures().prefixes.is_empty());
    assert!(
        sim.operations.len() <= 32 + 8 && sim.operations.iter().all(|operation| operation.0 == Kind::Scan)
    );
}

#[test]
fn an_erase_of_a_prefix_an_object_or_one_chunk_outlasts_the_erase_log() {
    for (prefix, gone) in [("/1", 100), ("/1/7", 2), ("/1/7/seg=2", 1), ("/1/7/seg=4", 0), ("/", 200)] {
        let drives = [log(16)];
        filled(&drives, 3, 0..200);
        let mut sim = start(&drives, 2);
        assert!(sim.erase(&name(prefix), |_| {}));
        sim.settle();
        sim.tidy();
        assert!(sim.volumes[0].erasures().prefixes.is_empty());
        drives[0].0.0.lock().unwrap().lose_power(&mut fastrand::Rng::with_seed(3));
        assert_eq!(served(&drives, 4, 0..200).len(), 200 - gone, "{prefix}");
    }
}

#[test]
fn a_tombstone_outlives_its_record_under_any_workers() {
    let drives = [log(24)];
    filled(&drives, 1, 0..100);
    let mut sim = start(&drives, 4);
    (0..100).step_by(2).for_each(|number| sim.insert(&data(&text(number), b"newer", None), false));
    sim.stop(false);
    for round in 1..20 {
        filled(&drives, 1 + round % 3, round * 100..(round + 1) * 100);
        let kept = served(&drives, 2, 0..100);
        assert!(
            kept.iter().all(|number| number % 2 == 1) && (round > 3 || kept.len() == 50),
            "round {round}: {kept:?}"
        );
    }
}

#[test]
fn damage_to_a_summary_costs_nothing_and_lost_tombstones_bring_nothing_back() {
    let drives = [log(16)];
    let (disk, layout) = (&drives[0].0, drives[0].1.layout);
    let wipe = |at: u64, bytes: u32| disk.write(at, &vec![0; bytes as usize]).unwrap();
    filled(&drives, 1, 0..300);
    wipe(layout.zone_at(2) - 4096, 4096);
    disk.write(layout.zone_at(2), &[&[0; 64], &disk.read(layout.zone_at(2), 512).unwrap()[64..]].concat())
        .unwrap();
    assert_eq!(served(&drives, 1, 0..300).len(), 300, "each of the two regions has its notes once more");
    wipe(layout.zone_at(3), REGION);
    let mut kept = served(&drives, 1, 0..300);
    assert!((240..260).contains(&kept.len()), "{kept:?}: nothing was hidden, so only that region is lost");

    let mut sim = start(&drives, 1);
    assert!(sim.erase(&name("/1"), |_| {}));
    sim.settle();
    sim.tidy();
    let tombstones_at = sim.operations.iter().rfind(|operation| operation.0 == Kind::Write).unwrap().1;
    sim.stop(false);
    kept.retain(|number| number % 2 == 0);
    assert_eq!(served(&drives, 1, 0..300), kept);
    wipe(tombstones_at, 512);
    assert_eq!(served(&drives, 1, 0..300), []);
    start(&drives, 1).stop(false);
    assert_eq!(start(&drives, 1).count(SsdDamagedRegions), 0, "the floor is on the drive by now");
}

#[test]
fn a_read_whose_region_is_reclaimed_meanwhile_is_a_miss_and_not_corruption() {
    let drives = [log(4)];
    filled(&drives, 1, 0..100);
    let mut sim = start(&drives, 1);
    assert_eq!(sim.try_get(&name(&text(0)), false, true), None);
    sim.work();
    let read = sim.in_flight.pop().unwrap();
    put(&mut sim, 100..400);
    sim.in_flight.push(read);
    sim.settle();
    assert_eq!((sim.try_get(&name(&text(0)), false, false), sim.count(SsdCorrupt)), (Some(None), 0));
}

#[test]
fn an_idle_worker_gives_up_its_open_region() {
    let drives = [log(8)];
    let mut sim = start(&drives, 2);
    put(&mut sim, 0..20);
    let sharding = sim.sharding;
    let of_first = |&number: &u32| {
        sharding.worker_of(&name(&text(number)), h2c_wire::segment::Chunk::of(&name(&text(number)))) == 0
    };
    (20..4000).filter(of_first).for_each(|number| put(&mut sim, number..number + 1));
    assert!(sim.count(SsdWriteBusy) == 0 && sim.count(SsdEvictions) > 1000);
}

#[test]
fn a_grown_log_keeps_its_content_and_fills_its_new_regions_first() {
    let mut drives = [log(6)];
    filled(&drives, 1, 0..500);
    let before = served(&drives, 1, 0..500);
    drives[0].1 = drives[0].1.resized(drives[0].1.layout.zone_at(16)).unwrap();
    drives[0].0.write(0, &drives[0].1.encode()).unwrap();
    filled(&drives, 2, 500..900);
    assert_eq!(served(&drives, 1, 0..900), before.into_iter().chain(500..900).collect::<Vec<_>>());
    filled(&drives, 1, 900..1300);
    let kept = served(&drives, 1, 0..1300);
    assert!(kept[0] > 300 && kept.ends_with(&(700..1300).collect::<Vec<_>>()), "{kept:?}");
}

#[test]
fn drives_fill_in_proportion_and_a_segment_that_moves_leaves_a_tombstone() {
    let drives = [log(8), log(24)];
    filled(&drives, 1, 0..1000);
    let on = |drive: usize| served(&drives[drive..=drive], 1, 0..1000).len();
    assert!(on(0) + on(1) == 1000 && (230..270).contains(&on(0)), "{}", on(0));
    let mut sim = start(&drives, 1);
    for number in 0..100 {
        sim.insert(&data(&text(number), b"newer", None), true);
        sim.settle();
    }
    sim.stop(true);
    for drive in 0..2 {
        let mut sim = start(&drives[drive..=drive], 1);
        assert!((0..100).all(|number| sim.get(&name(&text(number)), false) != Some(packet(number))));
    }
}

#[test]
fn data_replaced_during_recovery_or_while_the_drive_is_out_stays_replaced() {
    let drives = [log(8)];
    filled(&drives, 2, 0..100);
    let mut sim = Sim::start(&drives, 1, START, |_| {});
    sim.insert(&data(&text(7), b"newer", None), false);
    sim.stop(false);
    let mut sim = start(&drives, 2);
    sim.tidy();
    sim.volumes[0].drive.take_out(libc::EIO);
    sim.insert(&data(&text(9), b"newer", None), false);
    assert_eq!(sim.get(&name(&text(0)), false), None);
    sim.volumes[0].drive.put_back();
    sim.work();
    assert!(!sim.volumes[0].drive.has_caught_up(), "the tombstone is still on its way");
    sim.settle();
    assert!(sim.volumes[0].drive.has_caught_up());
    assert_eq!(served(&drives, 1, 5..12), [5, 6, 8, 10, 11]);
}

#[test]
fn content_that_never_leaves_dram_survives_a_crash_if_the_policy_admits_it() {
    let drives = [log(8)];
    let mut sim = Sim::start(&drives, 1, START, |config| config.r_min = 2);
    put(&mut sim, 0..20);
    assert!((0..10).all(|number| sim.get(&name(&text(number)), false).is_some()));
    (0..40).for_each(|_| sim.flush());
    assert_eq!((sim.count(SsdSaved), served(&drives, 1, 0..20)), (10, (0..10).collect()));
}

fn reading(number: u32) -> (Vec<u8>, Vec<u8>) {
    let text = format!("/sensors/building-17/floor-3/room-12/temperature/reading-{number:06}");
    (name(&text), data(&text, &[7; 100], None))
}

#[test]
fn small_objects_with_long_names_fill_their_regions_and_are_not_written_without_end() {
    let drives = [log(8)];
    let mut sim = Sim::start(&drives, 1, START, |config| (config.r_min, config.max_segments) = (1, 4000));
    (0..3000).for_each(|number| sim.insert(&reading(number).1, true));
    (0..40).for_each(|_| sim.flush());
    assert_eq!((sim.count(SsdWrites), sim.count(SsdEvictions) > 0), (3000, true));
    assert!(3000 - sim.count(SsdEvictions) > 1800, "a region holds 280 of them: {}", sim.count(SsdEvictions));
}

#[test]
fn a_clean_stop_keeps_the_hottest_when_dram_is_larger_than_the_log() {
    for (workers, is_saved_early) in [(1, false), (1, true), (3, false), (3, true)] {
        let drives = [log(12)];
        let roomy = |config: &mut StoreConfig| {
            (config.r_min, config.max_segments, config.capacity_bytes) = (1, 20_000, 16 << 20);
        };
        let mut sim = Sim::start(&drives, workers, START, roomy);
        (0..200).for_each(|number| sim.insert(&reading(number).1, true));
        (0..if is_saved_early { 10 } else { 0 }).for_each(|_| sim.flush());
        assert_eq!(sim.count(SsdWrites), if is_saved_early { 200 } else { 0 });
        (200..9000).for_each(|number| sim.insert(&reading(number).1, true));
        let hits = |sim: &mut Sim| (0..200).filter_map(|number| sim.get(&reading(number).0, false)).count();
        assert_eq!(hits(&mut sim), 200);
        sim.stop(true);
        let mut sim = Sim::start(&drives, 1, START, |config| config.r_min = 255);
        sim.settle();
        assert_eq!(hits(&mut sim), 200, "{workers} workers, saved early: {is_saved_early}");
        assert!(sim.count(SsdRecovered) > 2000, "{}", sim.count(SsdRecovered));
    }
}

#[test]
fn a_clean_stop_with_nothing_new_writes_nothing_to_a_full_log() {
    let drives = [log(6)];
    filled(&drives, 1, 0..1000);
    let mut sim = Sim::start(&drives, 1, START, |config| config.r_min = 1);
    sim.settle();
    assert!((0..1000).filter_map(|number| sim.get(&name(&text(number)), false)).count() > 250);
    sim.stop(true);
    assert_eq!(sim.count(SsdWrites), 0);
}

#[test]
fn recovery_names_each_object_but_none_that_is_erased() {
    let drives = [log(8)];
    filled(&drives, 1, 0..8);
    assert!(start(&drives, 1).erase(&name("/0/1"), |_| {}));
    let names = Arc::new(Mutex::new(Vec::new()));
    let mut sim = Sim::start(&drives, 1, START, |config| {
        let names = names.clone();
        config.flash.as_mut().unwrap().on_object = Some(Arc::new(move |objects| {
            names
                .lock()
                .unwrap()
                .extend(objects.iter().map(|&(name, until)| (name.to_vec(), until > START.now)))
        }));
    });
    sim.settle();
    // The last two are of one object, in two batches.
    assert_eq!(*names.lock().unwrap(), [0, 1, 5, 7].map(|number| (name(&text(number)), true)));
}

#[test]
fn tiny_records_fill_the_index_before_the_drive_and_the_oldest_go() {
    let drives = [log(48)];
    let tiny = |number: u32| data(&format!("/t/seg={}", 2 * number), b"", None);
    let mut sim = start(&drives, 1);
    for number in 0..60_000 {
        sim.insert(&tiny(number), true);
        sim.settle();
    }
    sim.stop(true);
    let mut sim = Sim::start(&drives, 1, START, |config| config.r_min = 255);
    sim.settle();
    assert!(sim.count(SsdRecovered) > 20_000, "{}", sim.count(SsdRecovered));
    assert!(
        (50_000..60_000)
            .all(|number| sim.get(&name(&format!("/t/seg={}", 2 * number)), false) == Some(tiny(number)))
    );
}

#[test]
fn any_log_is_planned_soundly_or_refused_with_a_size_that_works() {
    for size in [0, 1 << 20, 5_000_001, 16 << 20, 256 << 20, 10 << 30, 960_197_124_096, 30 << 40] {
        for (workers, segment_chunks, block_bytes, spare_percent) in [
            (1, 8, 4096, 0),
            (4, 1, 16_384, 7),
            (7, 64, 196_608, 0),
            (256, 8, 131_072, 90),
            (3, 28, 12_345, 28),
        ] {
            let plan = LogPlan { sector_bytes: 512, block_bytes, segment_chunks, workers, spare_percent };
            let label = VolumeLabel::plan_log(size, plan, 1).unwrap_or_else(|error| {
                let least: crate::units::Size =
                    error.to_string().rsplit(' ').next().unwrap().parse().unwrap();
                VolumeLabel::plan_log(least.0, plan, 1).unwrap()
            });
            assert!(label.is_sound() && label.layout.stripes >= workers, "{label:?}");
            assert_eq!(VolumeLabel::decode(&label.encode()[..LABEL_BYTES]).unwrap(), Some(label));
            let percent = label.layout.data_bytes() as f64 * 100.0 / label.total_bytes as f64;
            assert!(
                size < 10 << 30 || (-1.0..=0.0).contains(&(percent + f64::from(spare_percent) - 100.0)),
                "{label:?}"
            );
            assert!(
                size < 1 << 40
                    || block_bytes == 12_345
                    || label.layout.log.unwrap().block_bytes == block_bytes
            );
        }
    }
}
