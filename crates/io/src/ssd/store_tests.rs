use std::collections::{BTreeSet, HashMap, VecDeque};

use h2c_core::counters::Counter;
use h2c_core::counters::Counter::*;
use h2c_core::store::layout::record_bytes;
use h2c_core::testing::HASH_MASK;
use h2c_mem::pool::Pool;
use h2c_wire::segment::Segment;
use h2c_wire::testing::{data, name};

use crate::ssd::sim::{START, Sim, small_drive};

fn chunk_name(object: u32, chunk: u32) -> String {
    format!("/o/{object:06}/seg={chunk}")
}

fn chunk(object: u32, chunk: u32, bytes: usize) -> Vec<u8> {
    let content: Vec<u8> = (object * 1000 + chunk).to_le_bytes().into_iter().cycle().take(bytes).collect();
    data(&chunk_name(object, chunk), &content, Some(1000))
}

impl Sim {
    /// Requests a chunk as a consumer would, fetching it on a miss. True if it was a hit.
    fn request(&mut self, object: u32, index: u32, bytes: usize) -> bool {
        let (expected, got) =
            (chunk(object, index, bytes), self.get(&name(&chunk_name(object, index)), false));
        assert!(
            got.as_ref().is_none_or(|got| *got == expected),
            "wrong bytes for {}",
            chunk_name(object, index)
        );
        if got.is_none() {
            self.insert(&expected, true);
        }
        self.settle();
        got.is_some()
    }

    fn download(&mut self, object: u32, chunks: u32, bytes: usize) -> usize {
        (0..chunks).filter(|&index| self.request(object, index, bytes)).count()
    }

    fn counts<const N: usize>(&self, counters: [Counter; N]) -> [u64; N] {
        counters.map(|counter| self.count(counter))
    }
}

/// One worker whose DRAM holds `dram_segments`.
fn sim(r_min: u8, dram_segments: usize, zones: u32) -> Sim {
    Sim::start(&[small_drive(8, 512, 1, zones)], 1, START, |config| {
        (config.r_min, config.max_segments) = (r_min, dram_segments)
    })
}

/// The policy with nothing but lists: DRAM counted in bytes, and SSD in segments of one size.
#[derive(Default)]
struct Model {
    /// Newest first: the object, the requests for each chunk that it holds, and whether SSD lacks any of them.
    dram: VecDeque<(u32, HashMap<u32, u32>, bool)>,
    ssd: VecDeque<(u32, BTreeSet<u32>)>,
    dram_chunks: usize,
    ssd_segments: usize,
    r_min: u32,
    /// DRAM hits, SSD hits, SSD reads and SSD writes.
    counts: [u64; 4],
}

impl Model {
    fn request(&mut self, object: u32, index: u32) -> bool {
        let in_dram =
            self.dram.iter().position(|segment| segment.0 == object).and_then(|at| self.dram.remove(at));
        let segment = in_dram.unwrap_or_else(|| {
            let on_ssd =
                self.ssd.iter().position(|segment| segment.0 == object).and_then(|at| self.ssd.remove(at));
            let chunks = on_ssd.iter().flat_map(|segment| &segment.1).map(|&index| (index, 0)).collect();
            self.counts[2] += u64::from(on_ssd.is_some());
            if let Some(segment) = on_ssd {
                self.ssd.push_front(segment);
            }
            (object, chunks, false)
        });
        self.dram.push_front(segment);
        self.evict();
        let (_, chunks, dirty) = &mut self.dram[0];
        let before = chunks.get(&index).copied();
        chunks.insert(index, before.unwrap_or(0) + 1);
        match before {
            Some(0) => self.counts[1] += 1,
            Some(_) => self.counts[0] += 1,
            None => *dirty = true,
        }
        self.evict();
        before.is_some()
    }

    fn evict(&mut self) {
        while self.dram.iter().map(|segment| segment.1.len()).sum::<usize>() > self.dram_chunks {
            let (object, chunks, dirty) = self.dram.pop_back().unwrap();
            if chunks.values().any(|&requests| requests >= self.r_min)
                && (dirty || self.ssd.iter().all(|segment| segment.0 != object))
            {
                self.ssd.retain(|segment| segment.0 != object);
                self.ssd.push_front((object, chunks.into_keys().collect()));
                self.ssd.truncate(self.ssd_segments);
                self.counts[3] += 1;
            }
        }
    }
}

#[test]
fn the_store_matches_a_plain_model() {
    let mut thorough_seeds = 0;
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        // Any number of these small chunks fits one 4 KiB sector, so every slot is the same size.
        let (segment_chunks, bytes, r_min) = ([1, 3, 8][rng.usize(..3)], rng.usize(1..300), rng.u8(1..5));
        let (drive, dram_chunks) = (small_drive(segment_chunks, 4096, 1, rng.u32(2..5)), rng.usize(8..100));
        let ssd_segments = (drive.1.layout.data_bytes() / 4096) as usize;
        let mut model = Model { dram_chunks, ssd_segments, r_min: r_min.into(), ..Model::default() };
        // With table hashes cut to a few values, only the stored 64 bits tell segments apart.
        HASH_MASK.set(if seed % 2 == 0 { u64::MAX } else { u64::MAX << 32 | 1 });
        let mut sim = Sim::start(&[drive], 1, START, |config| {
            (config.capacity_bytes, config.r_min) =
                (dram_chunks * Pool::footprint_of(chunk(0, 0, bytes).len()), r_min);
        });
        for step in 0..1200 {
            let (object, first) = (
                (rng.f64().powi(3) * 3.0 * ssd_segments as f64) as u32,
                rng.u32(..segment_chunks) * rng.u32(..2),
            );
            for index in first..=rng.u32(first..segment_chunks) {
                assert_eq!(
                    sim.request(object, index, bytes),
                    model.request(object, index),
                    "seed {seed}, step {step}"
                );
            }
            assert_eq!(
                sim.counts([DramHits, SsdHits, SsdReads, SsdWrites]),
                model.counts,
                "seed {seed}, step {step}"
            );
        }
        thorough_seeds +=
            u32::from(model.counts.iter().all(|&count| count > 20) && sim.count(SsdEvictions) > 20);
        sim.stop(false);
        assert_eq!(sim.live_buffers(), 0);
    }
    assert!(thorough_seeds >= 20, "only {thorough_seeds} seeds filled both tiers and hit in both");
}

#[test]
fn segments_whose_whole_hashes_collide_never_give_wrong_bytes() {
    for hash_mask in [0, 3, 0x1f] {
        HASH_MASK.set(hash_mask);
        let mut rng = fastrand::Rng::with_seed(hash_mask);
        let mut sim = Sim::start(&[small_drive(8, 512, 1, 8)], 1, START, |config| {
            (config.r_min, config.max_segments) = (1, 3)
        });
        let hits = (0..5000).filter(|_| sim.request(rng.u32(..12), rng.u32(..16), 700)).count();
        assert!(hits > 100, "{hits} hits");
        sim.stop(true);
        assert_eq!(sim.live_buffers(), 0);
    }
}

#[test]
fn segments_that_collide_in_the_ssd_index_never_give_wrong_bytes() {
    let mut seen = HashMap::new();
    let collides = |object| {
        Some((
            seen.insert(Segment::of(&name(&chunk_name(object, 0)), 8).public_hash() as u32, object)?,
            object,
        ))
    };
    let (first, second) = (10..).find_map(collides).unwrap();
    let mut sim = sim(1, 1, 4);
    for object in [first, 0, second, 1] {
        assert_eq!(sim.download(object, 8, 500), 0);
    }
    assert_eq!(sim.download(second, 8, 500), 8);
    assert_eq!(sim.download(first, 8, 500), 0, "the second took its slot");
}

#[test]
fn probation_counts_downloads_rather_than_chunks() {
    for (downloads, r_min, writes) in [(1, 1, 1), (1, 2, 0), (2, 2, 1), (2, 3, 0), (3, 3, 1)] {
        let mut sim = sim(r_min, 1, 4);
        // Downloads that run side by side count once each too.
        (0..8).for_each(|index| (0..downloads).for_each(|_| _ = sim.request(0, index, 100)));
        sim.request(1, 0, 100);
        assert_eq!(sim.count(SsdWrites), writes, "{downloads} downloads with R_min {r_min}");
    }
}

#[test]
fn many_requests_for_one_ssd_segment_cause_one_read() {
    let mut sim = sim(1, 1, 4);
    sim.download(0, 8, 4096);
    sim.download(1, 1, 4096);
    assert!((0..8).all(|index| sim.try_get(&name(&chunk_name(0, index)), false, true).is_none()));
    sim.work();
    assert_eq!(sim.in_flight.len(), 1);
    assert_eq!(sim.download(0, 8, 4096), 8);
    assert_eq!(sim.counts([SsdReads, SsdHits]), [1, 8]);
}

#[test]
fn a_segment_queued_for_writing_still_hits() {
    let mut sim = sim(1, 1, 4);
    sim.insert(&chunk(0, 0, 100), true);
    sim.insert(&chunk(1, 0, 100), true);
    sim.work();
    assert_eq!(
        (sim.in_flight.len(), sim.try_get(&name(&chunk_name(0, 0)), false, true)),
        (1, Some(Some(chunk(0, 0, 100))))
    );
}

#[test]
fn a_drive_that_falls_behind_loses_writes_and_then_reads() {
    let mut sim = sim(1, 1, 64);
    (0..101).for_each(|object| _ = sim.download(object, 1, 100));
    (1000..1400).for_each(|object| sim.insert(&chunk(object, 0, 100), true));
    assert_eq!(sim.counts([SsdWriteBusy, SsdReadBusy]), [400 - 256, 0]);
    let waiting =
        (0..100).filter(|&object| sim.try_get(&name(&chunk_name(object, 0)), false, true).is_none()).count();
    assert_eq!((waiting, sim.count(SsdReadBusy)), (64, 36));
    sim.stop(false);
    assert_eq!(sim.live_buffers(), 0);
}

#[test]
fn a_slot_is_not_reused_while_it_is_being_read() {
    let mut sim = sim(1, 1, 1);
    sim.download(0, 8, 8000);
    sim.download(1, 8, 8000);
    assert!(sim.try_get(&name(&chunk_name(0, 0)), false, true).is_none());
    sim.work();
    let read = sim.in_flight.remove(0);
    (2..8).for_each(|object| _ = sim.download(object, 8, 8000));
    sim.in_flight.push(read);
    assert_eq!(sim.download(0, 8, 8000), 8);
}

#[test]
fn dram_follows_a_changing_mix_of_sizes_within_its_capacity() {
    let capacity = 24 << 20;
    let mut sim = Sim::start(&[small_drive(8, 512, 1, 2)], 1, START, |config| {
        (config.capacity_bytes, config.max_segments, config.r_min) = (capacity, 1 << 16, 255)
    });
    let mut object = 0;
    for bytes in [1000, 8000, 300, 4096] {
        for _ in 0..2 * capacity / (8 * (bytes + 100)) {
            object += 1;
            (0..8).for_each(|index| sim.insert(&chunk(object, index, bytes), true));
            // Scattered survivors keep the pages of earlier sizes from emptying.
            sim.get(&name(&chunk_name(object % 200 * 10, 0)), false);
        }
        sim.stores[0].publish_gauges();
        let used = sim.count(DramBytes) as usize;
        assert!((capacity / 2..=capacity).contains(&used), "{used} bytes with chunks of {bytes}");
        assert_eq!((sim.download(object, 8, bytes), sim.count(NoBuffer)), (8, 0));
    }
}

#[test]
fn a_new_size_displaces_only_its_own_bytes_however_scattered_the_old_one() {
    let capacity = 32 << 20;
    let mut sim = Sim::start(&[small_drive(8, 512, 1, 2)], 1, START, |config| {
        (config.capacity_bytes, config.max_segments, config.r_min) = (capacity, 1 << 16, 255);
    });
    let mut objects: Vec<u32> = (0..30_000).collect();
    for &object in &objects {
        sim.insert(&chunk(object, 0, 950), true);
    }
    fastrand::Rng::with_seed(1).shuffle(&mut objects);
    for &object in &objects {
        let _ = sim.get(&name(&chunk_name(object, 0)), false);
    }
    (30_000..32_500).for_each(|object| sim.insert(&chunk(object, 0, 8000), true));
    sim.stores[0].publish_gauges();
    assert!(sim.count(DramBytes) as usize > capacity / 100 * 95, "{}", sim.count(DramBytes));
    assert!(objects[22_000..].iter().all(|&object| sim.request(object, 0, 950)));
}

#[test]
fn every_size_is_cacheable_on_either_sector_size() {
    for sector_bytes in [512, 4096] {
        let mut sim = Sim::start(&[small_drive(8, sector_bytes, 1, 128)], 1, START, |config| {
            (config.r_min, config.max_segments) = (1, 1)
        });
        let largest = 8800 - (chunk(0, 0, 8000).len() - 8000);
        let objects = || {
            (0..).zip(
                [1, 100, 511, 1024, 4096, 7000, largest]
                    .into_iter()
                    .flat_map(|bytes| [1, 3, 8, 11].map(|chunks| (chunks, bytes))),
            )
        };
        objects().for_each(|(object, (chunks, bytes))| assert_eq!(sim.download(object, chunks, bytes), 0));
        objects().for_each(|(object, (chunks, bytes))| {
            assert_eq!(sim.download(object, chunks, bytes), chunks as usize, "{chunks} of {bytes}")
        });
    }
}

#[test]
fn a_full_ssd_moves_to_each_new_size() {
    let mut sim = sim(1, 1, 32);
    let (capacity, mut next) = (sim.volumes[0].label.layout.data_bytes() as usize, 0);
    for (chunks, bytes) in [(8, 4096), (1, 2000), (8, 8000), (8, 1024)] {
        let fit = (capacity / record_bytes((0..chunks).map(|_| chunk(0, 0, bytes).len()))) as u32;
        (next..next + 4 * fit).for_each(|object| _ = sim.download(object, chunks, bytes));
        next += 4 * fit;
        let held = (next - 4 * fit..next).filter(|&object| {
            sim.stores[0].is_on_ssd(Segment::of(&name(&chunk_name(object, 0)), 8).public_hash())
        });
        let held = held.count() as u32;
        assert!(held >= fit * 2 / 3, "{held} of {fit} segments of {chunks} chunks of {bytes}");
    }
}

#[test]
fn the_write_budget_is_kept() {
    let mut sim = Sim::start(&[small_drive(8, 512, 1, 8)], 1, START, |config| {
        (config.r_min, config.max_segments) = (1, 1);
        config.flash.as_mut().unwrap().write_bytes_per_day = Some(2_000_000);
    });
    for minute in 0..24 * 60 {
        sim.download(minute, 1, 4096);
        sim.advance_ms(60_000);
    }
    assert!((1_950_000..2_020_000).contains(&sim.count(SsdWriteBytes)), "{}", sim.count(SsdWriteBytes));
    assert_eq!(sim.count(SsdWrites) + sim.count(SsdWriteBudget), 24 * 60 - 1);
}

#[test]
fn drives_fill_in_proportion_and_one_that_fails_or_stalls_is_taken_out() {
    for stalls in [false, true] {
        let mut sim =
            Sim::start(&[small_drive(8, 512, 2, 10), small_drive(8, 4096, 4, 15)], 2, START, |config| {
                (config.r_min, config.max_segments) = (1, 1)
            });
        (0..402).for_each(|object| _ = sim.download(object, 1, 3900));
        let mut reads = [0; 2];
        for object in 0..400 {
            sim.try_get(&name(&chunk_name(object, 0)), false, true);
            sim.work();
            for job in &sim.in_flight {
                reads[usize::from(job.drive)] += 1;
            }
            sim.settle();
        }
        assert!((95..=105).contains(&reads[0]) && reads[0] + reads[1] >= 400, "{reads:?}");
        let mut stalled = Vec::new();
        for object in 0..100 {
            sim.try_get(&name(&chunk_name(object, 0)), false, true);
            sim.work();
            while let Some(at) = sim.in_flight.iter().position(|job| job.drive == 0) {
                if stalls {
                    stalled.push(sim.in_flight.remove(at))
                } else {
                    sim.finish(at, Some(&mut fastrand::Rng::with_seed(0)))
                }
            }
            sim.settle();
            sim.advance_ms(250);
        }
        let faults = [0, 1].map(|drive| sim.volumes[drive].drive.fault());
        assert_eq!(faults, [Some(if stalls { libc::ETIMEDOUT } else { libc::EIO }), None]);
        let hits = |sim: &mut Sim| (0..400).filter(|&object| sim.request(object, 0, 3900)).count();
        assert!((290..=310).contains(&hits(&mut sim)));
        assert_eq!(hits(&mut sim), 400, "the other drive takes what was lost");
    }
}
