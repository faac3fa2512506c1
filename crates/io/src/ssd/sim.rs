//! A simulated drive, and stores that run on it.
//!
//! The fault model, all under one seed:
//! - Jobs complete in any order, and may stall for any number of steps or fail with an error.
//! - A failed write has reached any subset of its sectors.
//! - A completed write is visible at once, but durable only after a sync.
//! - At a power loss, each sector keeps its durable content or any one version written since.
//! - A bit on the medium may flip, and stays flipped.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use h2c_core::counters::{Counter, Counters};
use h2c_core::store::job::{Block, Job, Kind, Outcome};
use h2c_core::store::{FlashConfig, Lookup, Query, Store, StoreConfig};
use h2c_core::testing::labelled;
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::data::Data;
use h2c_wire::segment::{Chunk, Sharding};

use super::counts::Part;
use super::label::LogPlan;
use super::record;
use super::volume::{Disk, LABEL_BYTES, Volume, VolumeLabel};
use crate::clock::Clocks;

const SECTOR: usize = 512;
type Sector = Arc<[u8]>;

#[derive(Default)]
pub struct Medium {
    /// For each sector, its durable content and then each version written since.
    sectors: HashMap<u64, Vec<Sector>>,
    /// The synchronous writes and syncs that will still succeed, if that is limited.
    pub calls_left: Option<usize>,
}

impl Medium {
    fn read(&self, offset: u64, out: &mut [u8]) {
        for (number, out) in (offset / SECTOR as u64..).zip(out.chunks_mut(SECTOR)) {
            out.copy_from_slice(
                self.sectors
                    .get(&number)
                    .and_then(|versions| versions.last())
                    .map_or(&[0; SECTOR], |sector| sector),
            );
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8], mut lands: impl FnMut() -> bool) {
        for (number, sector) in (offset / SECTOR as u64..).zip(bytes.chunks(SECTOR)).filter(|_| lands()) {
            self.sectors.entry(number).or_insert_with(|| vec![[0; SECTOR].into()]).push(sector.into());
        }
    }

    /// Leaves each sector with the version that `choose` picks, given how many there are.
    fn settle(&mut self, mut choose: impl FnMut(usize) -> usize) {
        let mut unsettled: Vec<_> =
            self.sectors.iter_mut().filter(|(_, versions)| versions.len() > 1).collect();
        unsettled.sort_by_key(|sector| *sector.0);
        for (_, versions) in unsettled {
            *versions = vec![versions[choose(versions.len())].clone()];
        }
    }

    pub fn lose_power(&mut self, rng: &mut fastrand::Rng) {
        let loss = [0.0, 0.02, 0.3, 1.0][rng.usize(..4)];
        self.settle(|versions| if rng.f64() < loss { rng.usize(..versions) } else { versions - 1 });
    }

    /// Flips a bit in a sector that has been written, at or after `from`.
    pub fn flip_bit(&mut self, from: u64, rng: &mut fastrand::Rng) {
        let mut numbers: Vec<u64> =
            self.sectors.keys().copied().filter(|number| number * SECTOR as u64 >= from).collect();
        numbers.sort_unstable();
        let Some(number) = rng.choice(numbers) else { return };
        let (at, bit) = (rng.usize(..SECTOR), 1 << rng.u8(..8));
        for sector in self.sectors.get_mut(&number).unwrap() {
            Arc::make_mut(sector)[at] ^= bit;
        }
    }

    fn spend_call(&mut self) -> io::Result<()> {
        self.calls_left = self
            .calls_left
            .map(|left| left.checked_sub(1).ok_or(io::Error::from_raw_os_error(libc::EIO)))
            .transpose()?;
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct SimDisk(pub Arc<Mutex<Medium>>);

impl Disk for SimDisk {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut out = vec![0; len];
        self.0.lock().unwrap().read(offset, &mut out);
        Ok(out)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut medium = self.0.lock().unwrap();
        medium.spend_call().map(|()| medium.write(offset, bytes, || true))
    }

    fn sync(&self) -> io::Result<()> {
        let mut medium = self.0.lock().unwrap();
        medium.spend_call().map(|()| medium.settle(|versions| versions - 1))
    }
}

/// The stores of a router's workers, on simulated drives, with time and I/O moved on by hand.
pub struct Sim {
    pub volumes: Vec<Volume>,
    pub disks: Vec<SimDisk>,
    pub in_flight: Vec<Box<Job>>,
    pub clocks: Clocks,
    pub sharding: Sharding,
    pub counters: Arc<Counters>,
    pub stores: Vec<Store>,
    pub transit: Pool,
    /// The kind, offset and length of each job so far.
    pub operations: Vec<(Kind, u64, u32)>,
}

impl Sim {
    /// Formats each disk that is blank. `adjust` changes each worker's settings.
    pub fn start(
        drives: &[(SimDisk, VolumeLabel)],
        workers: u32,
        clocks: Clocks,
        adjust: impl Fn(&mut StoreConfig),
    ) -> Self {
        let open = |(disk, blank): &(SimDisk, VolumeLabel)| match VolumeLabel::decode(
            &disk.read(0, LABEL_BYTES).unwrap(),
        )
        .unwrap()
        {
            Some(label) => Volume::open(Box::new(disk.clone()), label, workers as usize).unwrap(),
            None => Volume::format(Box::new(disk.clone()), *blank, workers as usize).unwrap(),
        };
        let volumes: Vec<Volume> = drives.iter().map(open).collect();
        let stripes = drives.iter().map(|drive| drive.1.layout.stripes).min().unwrap();
        let sharding = Sharding { workers, stripes, segment_chunks: drives[0].1.layout.segment_chunks };
        let (counters, saved_counts) = (Arc::<Counters>::default(), Arc::new(Volume::saved_counts(&volumes)));
        let store = |worker| {
            let drives = volumes.iter().map(|volume| (volume.drive.clone(), volume.erasures())).collect();
            let flash = FlashConfig {
                worker,
                sharding,
                drives,
                queue_depth: 4,
                write_bytes_per_day: None,
                stall_timeout_ms: 15_000,
                write_bytes: 24 << 10,
                unix_ms_at_zero: clocks.unix_ms_at_zero(),
                on_object: None,
            };
            let mut config = StoreConfig {
                flash: Some(flash),
                saved_counts: Some(saved_counts.clone()),
                ..StoreConfig::new(1 << 20, sharding.segment_chunks, clocks.unix_ms)
            };
            adjust(&mut config);
            Store::new(config, counters.clone()).unwrap()
        };
        Self {
            stores: (0..workers as usize).map(store).collect(),
            volumes,
            disks: drives.iter().map(|drive| drive.0.clone()).collect(),
            in_flight: Vec::new(),
            operations: Vec::new(),
            clocks,
            sharding,
            counters,
            transit: Pool::new(8 << 20, Commit::OnUse, false).unwrap(),
        }
    }

    fn store(&mut self, name: &[u8]) -> &mut Store {
        &mut self.stores[self.sharding.worker_of(name, Chunk::of(name))]
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.counters.get(counter)
    }

    /// Hands Data to its store, to be cached or, unless `admit`, only to replace what is there.
    pub fn insert(&mut self, packet: &[u8], admit: bool) {
        let (data, name) = (
            labelled(&mut self.transit, packet, self.clocks.now),
            Data::parse(packet).unwrap().into_named().1.of(packet),
        );
        let store = self.store(name);
        if admit {
            store.insert(store.key_of(name), &data, false)
        } else {
            store.supersede(store.key_of(name), &data)
        }
    }

    /// `None` while the store is reading.
    pub fn try_get(&mut self, name: &[u8], must_be_fresh: bool, may_wait: bool) -> Option<Option<Vec<u8>>> {
        let now = self.clocks.now;
        let store = self.store(name);
        match store.lookup_near(
            None,
            &Query { name, key: store.key_of(name), must_be_fresh, digest: None, may_wait },
            now,
        ) {
            Lookup::Hit(data) => Some(Some(data.to_vec())),
            Lookup::Reading(_) => None,
            Lookup::Miss => Some(None),
        }
    }

    /// Waits for any read, on a drive without faults.
    pub fn get(&mut self, name: &[u8], must_be_fresh: bool) -> Option<Vec<u8>> {
        self.try_get(name, must_be_fresh, true).unwrap_or_else(|| {
            self.settle();
            self.try_get(name, must_be_fresh, false).unwrap()
        })
    }

    /// Lets each store do a step of background work, and collects the jobs. True if anything is left to do.
    pub fn work(&mut self) -> bool {
        let mut progressed = false;
        for store in &mut self.stores {
            progressed |= store.work();
            self.in_flight.extend(std::iter::from_fn(|| store.next_job()));
        }
        progressed || !self.in_flight.is_empty()
    }

    /// Does a job's I/O. With `fault`, it fails, and that chooses which sectors of a write land.
    pub fn perform(&mut self, job: &mut Job, mut fault: Option<&mut fastrand::Rng>) {
        let (drive, len) = (usize::from(job.drive), job.len as usize);
        let (id, mut medium) = (self.volumes[drive].label.id, self.disks[drive].0.lock().unwrap());
        assert!(
            (job.offset | len as u64).is_multiple_of(self.volumes[drive].label.layout.sector_bytes.into())
        );
        self.operations.push((job.kind, job.offset, job.len));
        job.outcome = if fault.is_some() { Outcome::Failed(libc::EIO) } else { Outcome::Done };
        if job.kind == Kind::Write {
            job.block.get_or_insert_with(|| Block::new(len, Commit::OnUse, false).unwrap());
            while !record::pack(job, 5000, id, self.clocks) {}
            let block = &job.block.as_ref().unwrap()[..len];
            medium.write(job.offset, block, || fault.as_mut().is_none_or(|rng| rng.bool()));
            job.block.take_if(|_| !job.is_on_log);
        } else if fault.is_none() {
            medium.read(job.offset, &mut job.block.as_mut().unwrap()[..len]);
            record::unpack(job, id, self.clocks);
        }
    }

    pub fn finish(&mut self, at: usize, fault: Option<&mut fastrand::Rng>) {
        let mut job = self.in_flight.remove(at);
        self.perform(&mut job, fault);
        self.stores[usize::from(job.worker)].complete(job);
    }

    /// Runs until no job or background work is left.
    pub fn settle(&mut self) {
        while self.work() {
            (0..self.in_flight.len()).for_each(|_| self.finish(0, None));
        }
    }

    /// Also writes what a log has gathered.
    pub fn flush(&mut self) {
        self.settle();
        self.advance_ms(500);
        self.settle();
    }

    pub fn advance_ms(&mut self, ms: u64) {
        self.clocks = Clocks { now: self.clocks.now.after_ms(ms), unix_ms: self.clocks.unix_ms + ms };
        for store in &mut self.stores {
            store.tick(self.clocks.now, drop);
        }
    }

    /// As the control thread does it, with `between` called as the workers clear DRAM. False if a drive failed.
    pub fn erase(&mut self, prefix: &[u8], mut between: impl FnMut(&mut Self)) -> bool {
        if !self.volumes.iter_mut().all(|volume| volume.erase(prefix).is_ok()) {
            return false;
        }
        let erasures: Vec<_> = self.volumes.iter().map(Volume::erasures).collect();
        for worker in 0..self.stores.len() {
            self.stores[worker].begin_erase(prefix.into(), usize::MAX, &erasures);
            between(self);
            while self.stores[worker].step_erase().is_none() {}
        }
        true
    }

    pub fn tidy(&mut self) {
        for volume in &mut self.volumes {
            let _ = volume.tidy();
        }
        let erasures: Vec<_> = self.volumes.iter().map(Volume::erasures).collect();
        for store in &mut self.stores {
            store.set_erasures(&erasures);
        }
    }

    /// A clean stop. With `save`, there is time to write DRAM out.
    pub fn stop(&mut self, save: bool) {
        while self.stores.iter_mut().map(|store| store.step_stop(save)).filter(|quiet| !quiet).count() > 0 {
            self.settle();
        }
        for (index, volume) in self.volumes.iter_mut().enumerate() {
            volume
                .close(
                    volume.drive.fault().is_none() && self.stores.iter().all(|store| store.is_settled(index)),
                )
                .unwrap();
        }
        let labels: Vec<_> = self.volumes.iter().map(|volume| volume.label).collect();
        let tables = self.stores.iter_mut().filter_map(Store::take_counts).collect();
        for (volume, part) in self.volumes.iter().zip(Part::deal(tables, &labels)) {
            volume.save_counts(&part).unwrap();
        }
    }

    pub fn live_buffers(&mut self) -> usize {
        let pools = self.stores.iter_mut().map(Store::pool).chain([&mut self.transit]);
        pools.map(|pool| (pool.reclaim(), pool.live()).1).sum()
    }
}

pub const START: Clocks = Clocks { now: Time(1000), unix_ms: 1_700_000_000_000 };

/// A log of few and small regions, so that it soon wraps round.
pub fn small_log(
    segment_chunks: u32,
    sector_bytes: u32,
    region_bytes: u32,
    regions: u32,
) -> (SimDisk, VolumeLabel) {
    let plan = LogPlan { sector_bytes, block_bytes: 4096, segment_chunks, workers: 1, spare_percent: 0 };
    let mut label = VolumeLabel::plan_log(256 << 20, plan, u64::from(region_bytes + regions)).unwrap();
    label.layout.zone_bytes = region_bytes;
    let label = label.resized(label.layout.zone_at(regions.into())).unwrap();
    assert!(label.is_sound(), "{label:?}");
    (SimDisk::default(), label)
}

/// A drive of few zones, so that it soon fills.
pub fn small_drive(
    segment_chunks: u32,
    sector_bytes: u32,
    stripes: u32,
    zones_per_stripe: u32,
) -> (SimDisk, VolumeLabel) {
    let mut label = VolumeLabel::plan(
        256 << 20,
        sector_bytes,
        segment_chunks,
        1,
        u64::from(stripes * 1000 + zones_per_stripe),
    )
    .unwrap();
    let layout = &mut label.layout;
    (layout.stripes, layout.zones_per_stripe) = (stripes, zones_per_stripe);
    layout.zone_bytes = layout.max_slot_bytes().next_power_of_two() as u32;
    (SimDisk::default(), label)
}
