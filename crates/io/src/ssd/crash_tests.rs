//! Seeded histories of traffic, faults, erases and power losses, after which no wrong Data may be served.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use h2c_core::admission::{Admission, Candidate, OwnPolicy, Policy};
use h2c_core::counters::Counter;
use h2c_core::store::layout::LayoutKind;
use h2c_mem::time::Time;
use h2c_wire::testing::{data, name};

use super::sim::{START, Sim, SimDisk, small_drive, small_log};
use super::volume::VolumeLabel;
use crate::clock::Clocks;

/// Has a log write two records of every three again, which is more than the default ever does.
struct KeepsMuch(u32);

impl Admission for KeepsMuch {
    fn admits(&self, _: &Candidate<'_>) -> bool {
        true
    }

    fn keeps(&mut self, _: u64) -> bool {
        self.0 += 1;
        self.0 < 100 && !self.0.is_multiple_of(3)
    }
}

static KEEPS_MUCH: LazyLock<OwnPolicy> =
    LazyLock::new(|| OwnPolicy { name: String::new(), make: Box::new(|_| Box::new(KeepsMuch(0))) });

/// What may be served for one name.
#[derive(Default)]
struct Truth {
    /// Each version that has arrived and has not been erased, with when it goes stale. The last is current.
    versions: Vec<(Vec<u8>, u64)>,
    /// How many of the first versions are certainly gone. A crash may bring back the others.
    outdated: usize,
    /// The same, as of the last time that it was certain on the drives.
    durably_outdated: usize,
}

struct History {
    seed: u64,
    rng: fastrand::Rng,
    drives: Vec<(SimDisk, VolumeLabel)>,
    truths: BTreeMap<String, Truth>,
    /// The chance that a job fails.
    error_rate: f64,
    hits: u64,
}

impl History {
    fn pick_name(&mut self) -> String {
        format!("/{}/{}/seg={}", self.rng.u8(..3), self.rng.u8(..12), self.rng.u8(..6))
    }

    fn check(&mut self, sim: &mut Sim, text: &str, may_wait: bool) {
        let must_be_fresh = self.rng.u8(..4) == 0;
        let Some(Some(got)) = sim.try_get(&name(text), must_be_fresh, may_wait) else { return };
        let allowed = self.truths.get(text).map_or(&[][..], |truth| &truth.versions[truth.outdated..]);
        let is_right = |(packet, stale_at): &(Vec<u8>, u64)| {
            *packet == got && (!must_be_fresh || sim.clocks.unix_ms < *stale_at)
        };
        assert!(
            allowed.iter().any(is_right),
            "seed {}: wrong, erased, replaced or stale Data for {text}",
            self.seed
        );
        self.hits += 1;
    }

    fn publish(&mut self, sim: &mut Sim) {
        let (text, freshness_ms) = (self.pick_name(), self.rng.u64(..3000));
        let content = self
            .rng
            .u64(..)
            .to_le_bytes()
            .repeat([1, 40, 130, 1000][self.rng.usize(..4).min(self.rng.usize(..4))]);
        let packet = data(&text, &content, Some(freshness_ms));
        sim.insert(&packet, self.rng.u8(..10) > 0);
        let truth = self.truths.entry(text).or_default();
        truth.outdated = truth.versions.len();
        truth.versions.push((packet, sim.clocks.unix_ms + freshness_ms));
    }

    fn move_jobs(&mut self, sim: &mut Sim, count: usize) {
        for _ in 0..count {
            sim.work();
            if !sim.in_flight.is_empty() {
                let (at, fails) = (self.rng.usize(..sim.in_flight.len()), self.rng.f64() < self.error_rate);
                sim.finish(at, fails.then_some(&mut self.rng));
            }
        }
    }

    /// False if the power went during the erase, which then may or may not have happened.
    fn erase(&mut self, sim: &mut Sim) -> bool {
        let text = self.pick_name();
        let prefix = name(&text.split('/').take(self.rng.usize(2..5)).collect::<Vec<_>>().join("/"));
        if self.rng.u8(..5) == 0 {
            sim.disks[0].0.lock().unwrap().calls_left = Some(self.rng.usize(..4));
        }
        let acknowledged = sim.erase(&prefix, |sim| self.move_jobs(sim, 3));
        self.truths.retain(|text, _| !acknowledged || !name(text).starts_with(&prefix));
        acknowledged
    }

    /// One run of the router. True if it ended with a clean stop.
    fn live(&mut self, sim: &mut Sim) -> bool {
        let (mut waiting, pace) = (Vec::new(), self.rng.usize(1..12));
        if self.rng.bool() {
            self.move_jobs(sim, 1000);
        }
        for _ in 0..self.rng.usize(5..300) {
            match self.rng.u8(..100) {
                0..30 => self.publish(sim),
                30..70 => {
                    waiting.push(self.pick_name());
                    self.check(sim, waiting.last().unwrap(), true);
                }
                70..92 => {
                    self.move_jobs(sim, pace);
                    waiting.drain(..).for_each(|text| self.check(sim, &text, false));
                }
                92..96 => sim.advance_ms(self.rng.u64(..400)),
                96 if !self.erase(sim) => return false,
                97 => self
                    .rng
                    .choice(&sim.disks)
                    .unwrap()
                    .0
                    .lock()
                    .unwrap()
                    .flip_bit(sim.volumes[0].label.layout.first_zone_at, &mut self.rng),
                _ => sim.tidy(),
            }
        }
        self.rng.bool() && {
            sim.stop(self.rng.bool());
            assert_eq!(sim.live_buffers(), 0, "seed {}", self.seed);
            true
        }
    }

    fn run(&mut self) -> [u64; 6] {
        let (mut clocks, mut totals) = (START, [0; 6]);
        for _ in 0..5 {
            let (workers, r_min, dram_segments) =
                (self.rng.u32(1..=2), self.rng.u8(1..=2), self.rng.usize(1..10));
            self.error_rate = [0.0, 0.0, 0.02, 0.2][self.rng.usize(..4)];
            let policy =
                [Policy::Probation, Policy::Frequency, Policy::Own(&KEEPS_MUCH)][self.rng.usize(..3)];
            let mut sim = Sim::start(&self.drives, workers, clocks, |config| {
                (config.policy, config.policy_names) = (policy, vec![1024; 2]);
                (config.r_min, config.max_segments) = (r_min, dram_segments)
            });
            let was_clean = self.live(&mut sim);
            for mut job in std::mem::take(&mut sim.in_flight) {
                sim.perform(&mut job, self.rng.bool().then_some(&mut self.rng));
            }
            for disk in &sim.disks {
                let mut medium = disk.0.lock().unwrap();
                medium.calls_left = None;
                medium.lose_power(&mut self.rng);
            }
            for truth in self.truths.values_mut() {
                if was_clean {
                    truth.durably_outdated = truth.outdated
                } else {
                    truth.outdated = truth.durably_outdated
                }
            }
            let counts = [
                Counter::SsdHits,
                Counter::SsdRecovered,
                Counter::SsdCorrupt,
                Counter::SsdEvictions,
                Counter::SsdDamagedRegions,
                Counter::SsdRewrites,
            ]
            .map(|counter| sim.count(counter));
            totals = std::array::from_fn(|at| totals[at] + counts[at]);
            // The machine's own clock starts again; the wall clock goes on.
            clocks = Clocks {
                now: Time(self.rng.u64(1..5000)),
                unix_ms: sim.clocks.unix_ms + self.rng.u64(1..1000),
            };
        }
        totals
    }
}

fn run_histories(layout: LayoutKind, seeds: std::ops::Range<u64>) {
    let mut totals = [0; 6];
    for seed in seeds.clone() {
        let mut rng = fastrand::Rng::with_seed(seed);
        let drives = (1..=rng.u32(1..=2))
            .map(|number| match (layout, [512, 4096][rng.usize(..2)]) {
                (LayoutKind::Slots, sector_bytes) => small_drive(2, sector_bytes, 2 * number, rng.u32(1..5)),
                (LayoutKind::Log, sector_bytes) => {
                    small_log(2, sector_bytes, 48 << 10, rng.u32(3..3 + 3 * number))
                }
            })
            .collect();
        let counts = History { seed, rng, drives, truths: BTreeMap::new(), error_rate: 0.0, hits: 0 }.run();
        totals = std::array::from_fn(|at| totals[at] + counts[at]);
    }
    let [ssd_hits, recovered, corrupt, evicted, damaged, rewritten] =
        totals.map(|total| total as f64 / (seeds.end - seeds.start) as f64);
    assert!(ssd_hits > 5.0 && recovered > 20.0 && corrupt > 0.1, "the histories test too little: {totals:?}");
    assert!(
        layout == LayoutKind::Slots || (evicted > 5.0 && damaged > 0.02 && rewritten > 1.0),
        "too few reclaims, rewrites or damaged notes: {totals:?}"
    );
}

fn history_count() -> u64 {
    std::env::var("H2C_HISTORIES").map_or(1000, |count| count.parse().unwrap())
}

#[test]
fn crash_histories_give_no_wrong_data_from_slots() {
    run_histories(LayoutKind::Slots, 0..history_count());
}

#[test]
fn crash_histories_give_no_wrong_data_from_a_log() {
    run_histories(LayoutKind::Log, 0..history_count());
}
