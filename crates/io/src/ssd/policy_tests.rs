//! What the default admission policy promises, in real stores on the simulated drive.

use std::ops::Range;

use h2c_core::admission::Policy;
use h2c_core::counters::Counter::*;
use h2c_core::store::StoreConfig;
use h2c_core::store::job::Kind;
use h2c_wire::testing::{data, name};

use super::sim::{START, Sim, SimDisk, small_drive, small_log};
use super::volume::{Disk, VolumeLabel};
use crate::clock::Clocks;

type Drives = [(SimDisk, VolumeLabel)];

/// Each holds about 450 of the packets.
fn both_layouts() -> [(SimDisk, VolumeLabel); 2] {
    [log(), small_drive(2, 512, 2, 18)]
}

fn log() -> (SimDisk, VolumeLabel) {
    small_log(2, 512, 64 << 10, 20)
}

/// DRAM holds one segment for each worker, unless `adjust` says otherwise.
fn start_with(drives: &Drives, workers: u32, adjust: impl Fn(&mut StoreConfig)) -> Sim {
    let clocks = Clocks { unix_ms: START.unix_ms + u64::from(workers), ..START };
    let mut sim = Sim::start(drives, workers, clocks, |config| {
        (config.policy, config.policy_names, config.max_segments) = (Policy::Frequency, vec![8192], 1);
        adjust(config);
    });
    sim.settle();
    sim
}

fn start(drives: &Drives, workers: u32) -> Sim {
    start_with(drives, workers, |_| {})
}

fn text(number: u32) -> String {
    format!("/{}/{number}", number % 2)
}

fn packet(number: u32) -> Vec<u8> {
    data(&text(number), &[number as u8; 2000], Some(60_000))
}

/// Asks for each, and fetches those that miss. Returns the hits.
fn request(sim: &mut Sim, numbers: Range<u32>) -> usize {
    let mut hits = 0;
    for number in numbers {
        match sim.get(&name(&text(number)), false) {
            Some(got) => hits += (assert_eq!(got, packet(number)), 1).1,
            None => sim.insert(&packet(number), true),
        }
        sim.settle();
    }
    hits
}

/// Each block of 20 is requested three times, which admits it, and never again.
fn churn(sim: &mut Sim, numbers: Range<u32>) {
    for first in numbers.step_by(20) {
        (0..3).for_each(|_| _ = request(sim, first..first + 20));
    }
}

#[test]
fn an_ssd_fills_with_anything_and_then_takes_only_what_keeps_missing() {
    for drive in both_layouts() {
        let mut sim = start(&[drive], 1);
        request(&mut sim, 0..300);
        assert_eq!(request(&mut sim, 0..300), 300);
        request(&mut sim, 1000..3000);
        sim.flush();
        let writes = sim.count(SsdWrites) - sim.count(SsdRewrites);
        assert!((400..600).contains(&writes) && sim.count(SsdEvictions) == 0, "{writes}");
        assert_eq!([0; 4].map(|_| request(&mut sim, 5000..5020)), [0, 0, 0, 20]);
        sim.flush();
        assert_eq!(sim.count(SsdWrites) - sim.count(SsdRewrites), writes + 20);
    }
}

#[test]
fn a_log_keeps_what_is_wanted_through_its_laps_and_lets_it_go_when_it_is_not() {
    for drives in [vec![log()], vec![log(), log()]] {
        let mut sim = start(&drives, 2);
        request(&mut sim, 0..20);
        for round in 0..150 {
            assert_eq!(request(&mut sim, 0..20) + request(&mut sim, 0..20), 40, "round {round}");
            request(&mut sim, 100_000 + round * 40..100_000 + (round + 1) * 40);
            churn(&mut sim, 1000 + round * 20..1000 + (round + 1) * 20);
        }
        assert!(sim.count(SsdEvictions) > 2000 && sim.count(SsdRewrites) >= 40, "{}", sim.count(SsdRewrites));
        assert!(sim.count(SsdRewrites) < 300 && sim.count(SsdCorrupt) == 0, "{}", sim.count(SsdRewrites));
        churn(&mut sim, 10_000..20_000);
        assert_eq!(request(&mut sim, 0..20), 0);
    }
}

#[test]
fn a_log_full_of_wanted_records_comes_to_rest() {
    let mut sim = start(&[log()], 1);
    (0..12).for_each(|_| _ = request(&mut sim, 0..700));
    (0..5).for_each(|_| sim.flush());
    let writes = sim.count(SsdWrites);
    (0..20).for_each(|_| sim.flush());
    assert!(sim.count(SsdRewrites) > 0 && sim.count(SsdWrites) == writes);
}

#[test]
fn a_record_that_is_erased_or_replaced_while_it_is_read_to_be_kept_stays_gone() {
    let newer = data(&text(0), b"newer", None);
    for change in ["none", "erase", "replace", "cache"] {
        let drives = [log()];
        let mut sim = start(&drives, 1);
        for round in 0..40 {
            request(&mut sim, 0..1);
            request(&mut sim, 100 + round..101 + round);
        }
        let mut fillers = 1000..2000;
        let read = loop {
            sim.insert(&packet(fillers.next().unwrap()), true);
            (0..3).for_each(|_| _ = sim.work());
            if let Some(at) = sim.in_flight.iter().position(|job| job.kind == Kind::Read) {
                break sim.in_flight.remove(at);
            }
            (0..sim.in_flight.len()).for_each(|_| sim.finish(0, None));
        };
        match change {
            "erase" => assert!(sim.erase(&name(&text(0)), |_| {})),
            "replace" | "cache" => sim.insert(&newer, change == "cache"),
            _ => {}
        }
        sim.in_flight.push(read);
        sim.flush();
        sim.tidy();
        sim.stop(true);
        let served = start(&drives, 1).get(&name(&text(0)), false);
        assert_eq!(served == Some(packet(0)), change == "none", "{change}");
        assert_eq!(sim.count(SsdRewrites), matches!(change, "none" | "cache").into(), "{change}");
    }
}

#[test]
fn counts_outlast_a_clean_stop_under_other_workers_and_damage_only_loses_them() {
    for is_damaged in [false, true] {
        for drives in [vec![log()], vec![log(), log()], vec![both_layouts()[1].clone()]] {
            // The slots of so small a drive have room for few counts, so these are the highest.
            let mut sim = start(&drives, 2);
            request(&mut sim, 1000..3000);
            assert_eq!([0; 2].map(|_| request(&mut sim, 0..40)), [0, 0]);
            sim.stop(true);
            for (disk, label) in drives.iter().filter(|_| is_damaged) {
                let mut bytes = disk.read(label.counts_place().start, 4096).unwrap();
                bytes[100] ^= 1;
                disk.write(label.counts_place().start, &bytes).unwrap();
            }
            let mut sim = start(&drives, 1);
            assert_eq!([0; 2].map(|_| request(&mut sim, 0..40)), [0, if is_damaged { 0 } else { 40 }]);
            assert_eq!(request(&mut sim, 1300..1400), 100);
        }
    }
}

#[test]
fn what_hits_keep_in_dram_is_saved_to_a_full_log_whether_dram_is_quiet_or_not() {
    for is_quiet in [true, false] {
        let drives = [log()];
        let mut sim = start_with(&drives, 1, |config| config.max_segments = 40);
        request(&mut sim, 1000..2000);
        for round in 0..30 {
            request(&mut sim, 0..10);
            request(&mut sim, 2000 + round * 20..2000 + round * 20 + if is_quiet { 0 } else { 20 });
            sim.flush();
        }
        assert_eq!(sim.count(SsdSaved), 10);
        assert_eq!(request(&mut start(&drives, 1), 0..10), 10);
    }
}

#[test]
fn a_tight_budget_goes_to_what_keeps_missing_and_is_not_overspent() {
    for drive in both_layouts() {
        // Ten minutes of it, which is the credit at the start, are 400 KB.
        let budget =
            |config: &mut StoreConfig| config.flash.as_mut().unwrap().write_bytes_per_day = Some(57_600_000);
        let mut sim = start_with(&[drive], 1, budget);
        request(&mut sim, 1000..2000);
        assert_eq!([0; 4].map(|_| request(&mut sim, 0..40)), [0, 0, 0, 40]);
        churn(&mut sim, 3000..4000);
        sim.flush();
        assert!(
            sim.count(SsdWriteBudget) > 0 && sim.count(SsdWriteBytes) < 420_000,
            "{}",
            sim.count(SsdWriteBytes)
        );
    }
}

#[test]
fn a_log_that_was_erased_has_room_again() {
    let mut sim = start(&[log()], 1);
    churn(&mut sim, 0..1000);
    assert!(sim.erase(&name("/"), |_| {}));
    sim.flush();
    assert_eq!([0; 2].map(|_| request(&mut sim, 5000..5050)), [0, 50]);
}
