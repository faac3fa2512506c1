//! One worker's store run dry, for the planner: the router's DRAM index, SSD slots and admission policy, with sizes
//! in place of packets and a drive that is never behind. A segment comes and goes whole.

use std::sync::Arc;

use super::Key;
use super::admission::Admission;
use super::dram::{Dram, Held, MapId};
use super::drive::{Drive, Superseded};
use super::layout::Layout;
use super::slots::{SlotId, Slots};

/// The room that a segment takes in each tier.
#[derive(Clone, Copy, Debug)]
pub struct Weight {
    pub dram_bytes: u32,
    pub record_bytes: u32,
}

impl Held for Weight {
    type Pool = ();

    fn footprint(&self) -> usize {
        self.dram_bytes as usize
    }

    fn release(self, (): &mut ()) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    Dram,
    Ssd,
    Missed,
}

/// What the router does not do, to compare with what it does.
#[derive(Clone, Copy, Debug, Default)]
pub struct Experiments {
    pub moves_on_ssd_hit: bool,
    pub inserts_to_ssd: bool,
}

pub struct DrySsd {
    slots: Slots,
    /// By slot. The router reads the name from the drive instead.
    hashes: Vec<u64>,
    has_equal_slots: bool,
}

impl DrySsd {
    pub fn new(layout: Layout, stripes: std::ops::Range<u32>) -> Self {
        let drive = Arc::new(Drive::new(layout, true, Superseded::from_bytes(&[0; 8]), 1));
        Self {
            slots: Slots::new([(drive, stripes)].into_iter(), 0x9e37_79b9_7f4a_7c15),
            hashes: Vec::new(),
            has_equal_slots: false,
        }
    }

    /// One queue of exactly so many segments, whatever their size.
    pub fn of_segments(count: u32) -> Self {
        const SLOT_BYTES: u32 = 16 << 10;
        let zones = count.div_ceil(8);
        let layout = Layout {
            sector_bytes: SLOT_BYTES,
            min_slot_bytes: SLOT_BYTES,
            zone_bytes: 8 * SLOT_BYTES,
            zones_per_stripe: zones,
            stripes: 1,
            segment_chunks: 1,
            first_zone_at: 0,
        };
        let mut ssd = Self { has_equal_slots: true, ..Self::new(layout, 0..1) };
        // A slot that is discarded while it is held is never used again.
        for _ in count..8 * zones {
            if let Some(spare) = ssd.slots.allocate(0, 0, 1) {
                ssd.slots.discard(spare);
            }
        }
        ssd
    }

    #[inline]
    fn find(&self, hash: u64) -> Option<SlotId> {
        self.slots.find(hash).filter(|slot| self.hashes[slot.0 as usize] == hash)
    }

    fn write(&mut self, hash: u64, weight: Weight) -> bool {
        let bytes = if self.has_equal_slots { 1 } else { weight.record_bytes as usize };
        let Some(slot) = self.slots.allocate(0, hash, bytes) else { return false };
        self.slots.release(slot);
        self.hashes.resize(self.slots.id_limit() as usize, 0);
        self.hashes[slot.0 as usize] = hash;
        self.wipe();
        true
    }

    fn wipe(&mut self) {
        while let Some(slot) = self.slots.take_stale(0) {
            self.slots.wiped(slot);
        }
    }
}

pub struct DryStore {
    dram: Dram<Weight>,
    max_segments: usize,
    capacity_bytes: usize,
    ssd: Option<DrySsd>,
    pub admission: Admission,
    experiments: Experiments,
    pub ssd_writes: u64,
    pub ssd_write_bytes: u64,
}

impl DryStore {
    /// DRAM has both limits, and `max_segments` is at least one.
    pub fn new(
        max_segments: usize,
        capacity_bytes: usize,
        ssd: Option<DrySsd>,
        admission: Admission,
        experiments: Experiments,
    ) -> Self {
        let dram = Dram::new(max_segments, 1, false);
        Self {
            dram,
            max_segments,
            capacity_bytes,
            ssd,
            admission,
            experiments,
            ssd_writes: 0,
            ssd_write_bytes: 0,
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.dram.prefetch_bucket(hash);
    }

    #[inline(always)]
    pub fn request(&mut self, hash: u64, weight: Weight) -> Served {
        let may_enter = self.admission.request(Key { hash, index: 0 });
        let Some(id) = self.dram.find(hash) else { return self.fetch(hash, weight, may_enter) };
        self.dram.request(id, 0, self.admission.r_min());
        Served::Dram
    }

    fn fetch(&mut self, hash: u64, weight: Weight, may_enter: bool) -> Served {
        let on_ssd = self.ssd.as_mut().and_then(|ssd| Some((ssd.find(hash)?, ssd)));
        let served = if on_ssd.is_some() { Served::Ssd } else { Served::Missed };
        match on_ssd {
            Some((slot, ssd)) if self.experiments.moves_on_ssd_hit => {
                ssd.slots.discard(slot);
                ssd.wipe();
            }
            Some((slot, ssd)) => ssd.slots.touch(slot),
            None => {}
        }
        if served == Served::Missed
            && (!may_enter || (self.experiments.inserts_to_ssd && self.write(hash, weight)))
        {
            return served;
        }
        let earlier = self.admission.earlier_requests(hash);
        while let Some(oldest) = self.dram.oldest(0).filter(|_| self.lacks_room_for(weight)) {
            self.evict(oldest);
        }
        let id = self.dram.create(hash, earlier);
        self.dram.set_chunk(id, 0, Some(weight), &mut ());
        self.dram.request(id, 0, self.admission.r_min());
        served
    }

    fn lacks_room_for(&self, weight: Weight) -> bool {
        self.dram.segments() >= self.max_segments
            || self.dram.bytes() + weight.footprint() > self.capacity_bytes
    }

    fn evict(&mut self, id: MapId) {
        let (hash, requests) = (self.dram.hash(id), self.dram.map(id).requests);
        let is_due = |ssd: &DrySsd| {
            self.admission.passes(hash, requests, || ssd.find(hash).is_some()) && ssd.find(hash).is_none()
        };
        if self.ssd.as_ref().is_some_and(is_due) {
            self.write(hash, *self.dram.chunk(id, 0).expect("a map holds a chunk"));
        }
        self.dram.remove(id, &mut ());
    }

    fn write(&mut self, hash: u64, weight: Weight) -> bool {
        let is_written = self.ssd.as_mut().is_some_and(|ssd| ssd.write(hash, weight));
        self.ssd_writes += u64::from(is_written);
        self.ssd_write_bytes += u64::from(is_written) * u64::from(weight.record_bytes);
        is_written
    }
}
