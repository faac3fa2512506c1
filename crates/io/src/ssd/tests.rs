use std::collections::HashSet;

use h2c_core::counters::Counter;
use h2c_wire::testing::{data, name};

use super::sim::{START, Sim, SimDisk, small_drive};
use super::volume::{Disk, LABEL_BYTES, Volume, VolumeLabel};
use crate::clock::Clocks;

fn start(drives: &[(SimDisk, VolumeLabel)], workers: u32, unix_ms: u64) -> Sim {
    Sim::start(drives, workers, Clocks { unix_ms, ..START }, |config| {
        (config.r_min, config.max_segments) = (1, 4)
    })
}

fn object(number: u32) -> (Vec<u8>, Vec<u8>) {
    let text = format!("/{}/{number}", number % 2);
    (name(&text), data(&text, &[number as u8; 600], Some(5000)))
}

fn filled(drives: &[(SimDisk, VolumeLabel)]) -> Sim {
    let mut sim = start(drives, 3, START.unix_ms);
    for number in 0..200 {
        sim.insert(&object(number).1, true);
        sim.settle();
    }
    sim
}

fn hits(sim: &mut Sim, must_be_fresh: bool) -> usize {
    sim.settle();
    (0..200)
        .map(object)
        .filter(|(name, packet)| {
            sim.get(name, must_be_fresh).inspect(|got| assert_eq!(got, packet)).is_some()
        })
        .count()
}

#[test]
fn a_restart_keeps_the_cache_with_any_number_of_workers() {
    let drives = [small_drive(8, 512, 8, 3)];
    let written = filled(&drives).count(Counter::SsdWrites) as usize;
    assert_eq!((written, hits(&mut start(&drives, 2, START.unix_ms), false)), (188, 188), "after a crash");
    filled(&drives).stop(true);
    for workers in 1..=8 {
        assert_eq!(hits(&mut start(&drives, workers, START.unix_ms), false), 200, "after a clean stop");
    }
}

#[test]
fn freshness_follows_the_wall_clock_across_a_restart() {
    let drives = [small_drive(8, 512, 4, 3)];
    filled(&drives).stop(true);
    let fresh_after = |ms: i64| hits(&mut start(&drives, 1, START.unix_ms.saturating_add_signed(ms)), true);
    assert_eq!([4999, 5000, -1].map(fresh_after), [200, 0, 0]);
}

#[test]
fn an_erase_holds_after_a_crash_and_leaves_the_log_once_swept() {
    for sweeps in [false, true] {
        let drives = [small_drive(8, 512, 4, 3)];
        filled(&drives).stop(true);
        let mut sim = start(&drives, 2, START.unix_ms);
        assert!(sim.erase(&name("/1"), |_| {}));
        if sweeps {
            sim.settle();
            sim.tidy();
        }
        assert_eq!(sim.volumes[0].erasures().prefixes.len(), usize::from(!sweeps));
        drives[0].0.0.lock().unwrap().lose_power(&mut fastrand::Rng::with_seed(3));
        let mut sim = start(&drives, 3, START.unix_ms);
        assert_eq!(hits(&mut sim, false), 100);
        sim.insert(&object(1).1, true);
        sim.stop(true);
        assert_eq!(
            hits(&mut start(&drives, 1, START.unix_ms), false),
            101,
            "Data from after the erase is kept"
        );
    }
}

#[test]
fn data_replaced_before_recovery_reaches_it_stays_replaced() {
    let drives = [small_drive(8, 512, 4, 3)];
    filled(&drives).stop(true);
    let mut sim = start(&drives, 1, START.unix_ms);
    sim.insert(&data("/1/7", b"newer", None), false);
    sim.stop(false);
    let mut sim = start(&drives, 2, START.unix_ms);
    assert_eq!((hits(&mut sim, false), sim.get(&name("/1/7"), false)), (199, None));
}

#[test]
fn a_damaged_bitmap_voids_the_store() {
    let drives = [small_drive(8, 512, 4, 3)];
    filled(&drives).stop(true);
    let mut sim = start(&drives, 1, START.unix_ms);
    sim.insert(&data("/1/7", b"newer", None), false);
    sim.stop(false);
    drives[0].0.write(132 << 10, &vec![0; drives[0].1.layout.first_zone_at as usize - (132 << 10)]).unwrap();
    assert_eq!(hits(&mut start(&drives, 1, START.unix_ms), false), 0);
}

#[test]
fn a_stop_saves_the_hottest_when_not_all_fits_and_the_latest_freshness() {
    let drives = [small_drive(1, 512, 1, 6)];
    let roomy = |unix_ms| Sim::start(&drives, 1, Clocks { unix_ms, ..START }, |config| config.r_min = 1);
    let mut sim = roomy(START.unix_ms);
    (0..200).for_each(|number| sim.insert(&object(number).1, true));
    sim.stop(true);
    let mut sim = roomy(START.unix_ms + 60_000);
    sim.settle();
    assert!(
        (150..200).all(|number| sim.get(&object(number).0, false).is_some())
            && sim.get(&object(0).0, false).is_none()
    );
    sim.insert(&object(199).1, true);
    sim.stop(true);
    assert_eq!(hits(&mut roomy(START.unix_ms + 61_000), true), 1);
}

#[test]
fn segments_that_collide_on_drives_of_different_shapes_cannot_hide_each_other() {
    let (first, second) = ("/a/0041925", "/a/0114527");
    let hashes = [first, second].map(|text| h2c_wire::segment::Segment::of(&name(text), 8).public_hash());
    assert!(hashes[0] as u32 == hashes[1] as u32 && hashes[0] >> 63 != hashes[1] >> 63);
    for pattern in 0..64 {
        let drives = [small_drive(8, 512, 2, 3), small_drive(8, 512, 1, 3)];
        let mut sim = Sim::start(&drives, 1, START, |config| (config.r_min, config.max_segments) = (1, 1));
        let mut fillers = (0..).map(|number| format!("/filler/{number}"));
        for (text, count) in [(first, pattern % 4), (second, pattern / 4 % 4), ("/last", pattern / 16)] {
            for text in fillers.by_ref().take(count).chain([text.into()]) {
                sim.insert(&data(&text, b"old", None), true);
                sim.settle();
            }
        }
        for text in [first, second] {
            sim.insert(&data(text, b"new", None), false);
            assert_eq!(sim.get(&name(text), false), None, "pattern {pattern}");
        }
        assert!([first, second].iter().all(|text| sim.get(&name(text), false).is_none()));
    }
}

#[test]
fn either_copy_of_the_state_is_enough_and_without_both_the_store_does_not_open() {
    for (damaged, expected) in [(&[4096][..], Some(100)), (&[69632], Some(100)), (&[4096, 69632], None)] {
        let drives = [small_drive(8, 512, 4, 3)];
        let mut sim = filled(&drives);
        sim.stop(true);
        sim.volumes[0].erase(&name("/0")).unwrap();
        for &offset in damaged {
            drives[0].0.write(offset, &[0xff; 4096]).unwrap();
        }
        let opens = Volume::open(Box::new(drives[0].0.clone()), drives[0].1, 1).is_ok();
        assert_eq!(opens.then(|| hits(&mut start(&drives, 1, START.unix_ms), false)), expected);
    }
}

#[test]
fn a_changed_label_is_never_accepted() {
    let drives = [small_drive(8, 512, 4, 3)];
    start(&drives, 1, START.unix_ms);
    let label = drives[0].0.read(0, LABEL_BYTES).unwrap();
    assert_eq!(VolumeLabel::decode(&label).unwrap(), Some(drives[0].1));
    // Past the fields, too: a partition table there means that the drive has been put to other use.
    for bit in 0..512 * 8 {
        let mut changed = label.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(!matches!(VolumeLabel::decode(&changed), Ok(Some(_))), "bit {bit}");
    }
}

#[test]
fn only_an_intact_label_is_surely_from_a_newer_release() {
    let mut label = small_drive(8, 512, 4, 3).1.encode();
    label[8] = 3;
    assert!(VolumeLabel::decode(&label).unwrap_err().is::<super::device::Doubt>());
    let checksum = xxhash_rust::xxh3::xxh3_64(&label[..64]);
    label[64..72].copy_from_slice(&checksum.to_le_bytes());
    assert!(
        VolumeLabel::decode(&label).unwrap_err().to_string().starts_with("the store has format version 3")
    );
}

#[test]
fn any_size_is_planned_soundly_or_refused_with_one_that_works() {
    let mut seen = HashSet::new();
    for size in
        [0, 4095, 1 << 20, 5_000_001, 16 << 20, 128 << 20, 1 << 30, 10 << 30, 960_197_124_096, 15 << 40]
    {
        for (workers, chunks, sector) in
            [(1, 8, 512), (4, 1, 4096), (7, 8, 512), (7, 64, 4096), (256, 8, 512)]
        {
            let planned = VolumeLabel::plan(size, sector, chunks, workers, 1);
            seen.insert(planned.is_ok());
            let label = planned.unwrap_or_else(|error| {
                let least: crate::units::Size =
                    error.to_string().rsplit(' ').next().unwrap().parse().unwrap();
                VolumeLabel::plan(least.0, sector, chunks, workers, 1).unwrap()
            });
            assert!(label.is_sound() && label.layout.stripes >= workers, "{label:?}");
            assert!(
                size < 1 << 30 || workers > 7 || label.layout.data_bytes() > size / 100 * 87,
                "{label:?}"
            );
        }
    }
    assert_eq!(seen.len(), 2);
}

#[test]
fn a_drive_that_was_out_keeps_what_is_current_if_it_comes_back_and_nothing_otherwise() {
    for comes_back in [true, false] {
        let drives = [small_drive(8, 512, 4, 3)];
        filled(&drives).stop(true);
        let mut sim = start(&drives, 2, START.unix_ms);
        sim.settle();
        sim.volumes[0].drive.take_out(libc::EIO);
        sim.insert(&data("/1/7", b"newer", None), false);
        sim.insert(&data("/1/9", b"newer", None), true);
        assert_eq!(sim.get(&object(0).0, false), None);
        if comes_back {
            sim.volumes[0].drive.put_back();
            sim.work();
            assert!(!sim.volumes[0].drive.has_caught_up(), "the wipes are still in flight");
            sim.settle();
            assert!(sim.volumes[0].drive.has_caught_up());
        }
        sim.stop(false);
        assert_eq!(hits(&mut start(&drives, 1, START.unix_ms), false), if comes_back { 198 } else { 0 });
    }
}
