//! One worker's two tiers with sizes in place of packets, and a drive that is never behind. It has the router's own
//! DRAM index, rules and SSD slots. A segment comes and goes whole.

use std::sync::Arc;

use crate::admission::Admission;
use crate::store::Key;
use crate::store::dram::{Dram, Held, MapId};
use crate::store::drive::{Drive, Superseded};
use crate::store::layout::Layout;
use crate::store::slots::{SlotId, Slots};
use crate::store::tiers::{Limits, Rules};

/// The room that a segment takes in each tier.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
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

/// Where a request was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    /// From DRAM.
    Dram,
    /// From SSD.
    Ssd,
    /// From upstream.
    Missed,
}

#[doc(hidden)]
pub struct DrySsd {
    slots: Slots,
    /// By slot. The router reads the name from the drive instead.
    hashes: Vec<u64>,
    has_equal_slots: bool,
}

#[doc(hidden)]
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
            log: None,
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

/// A router's DRAM and SSD under an [`Admission`] policy, to which you give requests one by one.
pub struct Cache {
    dram: Dram<Weight>,
    rules: Rules,
    ssd: Option<DrySsd>,
    ssd_writes: u64,
    ssd_write_bytes: u64,
}

impl Cache {
    /// An empty cache whose tiers hold so many segments, all of one size. The SSD evicts what was used longest ago.
    ///
    /// # Panics
    /// If `dram_segments` is zero.
    pub fn new(dram_segments: u32, ssd_segments: u32, admission: impl Admission) -> Self {
        assert!(dram_segments > 0, "DRAM must hold at least one segment");
        let ssd = (ssd_segments > 0).then(|| DrySsd::of_segments(ssd_segments));
        Self::with_limits(dram_segments as usize, usize::MAX, ssd, Box::new(admission))
    }

    /// Asks for a segment, by any number that stands for it.
    pub fn request(&mut self, segment: u64) -> Served {
        let hash = xxhash_rust::xxh3::xxh3_64(&segment.to_le_bytes());
        self.request_sized(hash, Weight { dram_bytes: 1, record_bytes: 1 }, |_, _| true)
    }

    /// How many segments have been written to SSD.
    pub fn ssd_writes(&self) -> u64 {
        self.ssd_writes
    }
}

/// For the planner.
#[doc(hidden)]
impl Cache {
    /// DRAM has both limits, and `segments` is at least one.
    pub fn with_limits(
        segments: usize,
        bytes: usize,
        ssd: Option<DrySsd>,
        admission: Box<dyn Admission>,
    ) -> Self {
        let rules = Rules::new(admission, Limits { segments, bytes, front_bytes: 0 });
        Self { dram: Dram::new(segments, 1, false), rules, ssd, ssd_writes: 0, ssd_write_bytes: 0 }
    }

    /// The writes and their bytes since the last call.
    pub fn take_writes(&mut self) -> (u64, u64) {
        (std::mem::take(&mut self.ssd_writes), std::mem::take(&mut self.ssd_write_bytes))
    }

    pub fn admission_bytes(&self) -> usize {
        self.rules.memory_bytes()
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.dram.prefetch_bucket(hash);
    }

    /// `enters` is asked just before the segment would enter DRAM.
    #[inline(always)]
    pub fn request_sized(
        &mut self,
        hash: u64,
        weight: Weight,
        enters: impl FnOnce(&mut Self, Served) -> bool,
    ) -> Served {
        let may_enter = self.rules.note_request(Key { hash, index: 0 });
        if let Some(id) = self.dram.find(hash) {
            self.rules.count(&mut self.dram, id, 0);
            return Served::Dram;
        }
        let slot = self.ssd.as_ref().and_then(|ssd| ssd.find(hash));
        let served = if slot.is_some() { Served::Ssd } else { Served::Missed };
        if (slot.is_some() || may_enter) && enters(self, served) {
            if let Some((ssd, slot)) =
                self.ssd.as_mut().zip(slot).filter(|(ssd, slot)| ssd.slots.is_live(*slot))
            {
                ssd.slots.touch(slot);
            }
            self.enter(hash, weight);
        }
        served
    }

    fn enter(&mut self, hash: u64, weight: Weight) {
        let (requests, victim) = self.rules.prepare_entry(&self.dram, hash);
        if let Some(victim) = victim {
            self.evict(victim);
        }
        let id = self.dram.create(hash, requests);
        self.dram.set_chunk(id, 0, Some(weight), &mut ());
        self.rules.count(&mut self.dram, id, 0);
        while let Some(victim) = self.rules.victim(&self.dram, false) {
            self.evict(victim);
        }
    }

    fn evict(&mut self, id: MapId) {
        if let Some(ssd) = &self.ssd {
            let hash = self.dram.hash(id);
            let is_on_ssd = || ssd.find(hash).is_some();
            if self.rules.admits(&self.dram, id, &is_on_ssd) && !is_on_ssd() {
                self.write(hash, *self.dram.chunk(id, 0).expect("a map holds a chunk"));
            }
        }
        self.dram.remove(id, &mut ());
    }

    /// Puts a segment that is not on SSD there. False if there is no SSD, or no slot for it.
    pub fn write(&mut self, hash: u64, weight: Weight) -> bool {
        let is_written = self.ssd.as_mut().is_some_and(|ssd| ssd.write(hash, weight));
        self.ssd_writes += u64::from(is_written);
        self.ssd_write_bytes += u64::from(is_written) * u64::from(weight.record_bytes);
        is_written
    }

    pub fn remove_from_ssd(&mut self, hash: u64) {
        if let Some(ssd) = &mut self.ssd
            && let Some(slot) = ssd.find(hash)
        {
            ssd.slots.discard(slot);
            ssd.wipe();
        }
    }
}
