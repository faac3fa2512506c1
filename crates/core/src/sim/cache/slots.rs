//! The router's own slot allocator, with no drive behind it.

use std::sync::Arc;

use super::Weight;
use crate::store::drive::{Drive, Superseded};
use crate::store::layout::Layout;
use crate::store::slots::{SlotId, Slots};

pub struct DrySlots {
    slots: Slots,
    /// By slot. The router reads the name from the drive instead.
    hashes: Vec<u64>,
    has_equal_slots: bool,
}

impl DrySlots {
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
    pub fn find(&self, hash: u64) -> Option<SlotId> {
        self.slots.find(hash).filter(|slot| self.hashes[slot.0 as usize] == hash)
    }

    pub fn write(&mut self, hash: u64, weight: Weight) -> bool {
        let Some(slot) = self.slots.allocate(0, hash, self.bytes(weight)) else { return false };
        self.slots.release(slot);
        self.hashes.resize(self.slots.id_limit() as usize, 0);
        self.hashes[slot.0 as usize] = hash;
        self.wipe();
        true
    }

    fn bytes(&self, weight: Weight) -> usize {
        if self.has_equal_slots { 1 } else { weight.record_bytes as usize }
    }

    pub fn has_room(&self, hash: u64, weight: Weight) -> bool {
        self.slots.has_room(0, hash, self.bytes(weight))
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        self.slots.prefetch(hash);
    }

    pub fn segments(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn touch(&mut self, slot: SlotId) {
        if self.slots.is_live(slot) {
            self.slots.touch(slot);
        }
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(slot) = self.find(hash) {
            self.slots.discard(slot);
            self.wipe();
        }
    }

    fn wipe(&mut self) {
        while let Some(slot) = self.slots.take_stale(0) {
            self.slots.wiped(slot);
        }
    }
}
