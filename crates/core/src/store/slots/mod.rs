//! A worker's index of its SSD slots: which segment is where, in what LRU order.
//!
//! Each stripe of each drive is an *area* with an LRU queue and a free list for each slot size. A slot's node
//! takes 13 bytes, and its index gives its disk address. The index keeps 32 bits of a segment's hash and one
//! slot for each such hash in a stripe, so every read must check the name.

mod background;
pub(super) mod tier;
mod zones;

use std::ops::Range;
use std::sync::Arc;

use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::region::reserved;
use h2c_mem::table::Table;
use h2c_wire::segment::stripe_of;

use super::drive::Drive;
use super::job::Head;

const PAGE_NODES: u32 = 8;
const NO_CLASS: u16 = u16::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Use {
    /// Not scanned yet, or not a slot at all. In no list.
    Unknown = 0,
    /// Holds no record that recovery would accept.
    Free = 1,
    /// In the table and an LRU queue.
    Live = 2,
    /// May hold an outdated record. Waits in its drive's list for a wipe, unless it is busy.
    Stale = 3,
}

/// Two bits of [`Use`], one for a job in flight, and five of version.
#[derive(Clone, Copy, Default)]
struct State(u8);

impl State {
    const BUSY: u8 = 4;

    fn usage(self) -> Use {
        [Use::Unknown, Use::Free, Use::Live, Use::Stale][usize::from(self.0 & 3)]
    }

    fn set_usage(&mut self, usage: Use) {
        self.0 = self.0 & !3 | usage as u8;
    }

    fn is_busy(self) -> bool {
        self.0 & Self::BUSY != 0
    }

    fn version(self) -> u8 {
        self.0 >> 3
    }

    fn set_version(&mut self, version: u8) {
        self.0 = self.0 & 7 | version << 3;
    }
}

#[derive(Clone, Copy, Default)]
struct Node {
    links: Links,
    hash: u32,
}

impl Linked for Node {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

/// The nodes of consecutive slots. Zones take pages as they need them, so the index follows the number of slots.
#[derive(Clone, Copy)]
struct Page {
    zone: u32,
    next: u32,
    first_slot: u16,
}

#[derive(Clone, Copy)]
struct Zone {
    first_page: u32,
    generation: u32,
    class: u16,
    area: u16,
}

/// An area's slots of one size.
#[derive(Clone, Copy, Default)]
struct Bin {
    lru: List,
    free: List,
    zones: u32,
    /// Recent reads and writes in kibibytes, which decides the bin's share of zones.
    demand_kib: u32,
}

struct Area {
    drive: u16,
    stripe: u32,
    first_zone: u32,
    free_zones: Vec<u32>,
    bins: Vec<Bin>,
    demand_kib: u64,
    /// Zones and slots that recovery has yet to read. Nothing is written to the area until this is zero.
    unscanned: u32,
}

/// This worker's part of one drive.
struct Share {
    drive: Arc<Drive>,
    stripes: Range<u32>,
    first_area: usize,
    slot_sizes: Vec<u32>,
    stale: List,
}

/// Where a slot is, and what its record must say of itself.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub drive: usize,
    pub offset: u64,
    pub head: Head,
}

pub struct Slots {
    table: Table,
    nodes: Vec<Node>,
    states: Vec<State>,
    pages: Vec<Page>,
    free_page: u32,
    zones: Vec<Zone>,
    areas: Vec<Area>,
    shares: Vec<Share>,
    /// Segments are told apart only this finely on every drive, or two could each be taken for the other.
    fewest_stripes: u32,
    secret: u64,
    rng: fastrand::Rng,
    /// Segments pushed out since the owner last reset this.
    pub evictions: usize,
}

/// Peers can choose public hashes, so the table sees them only through a secret.
fn scramble(hash: u32, secret: u64) -> u32 {
    let product = u128::from(u64::from(hash) ^ secret) * 0x9e37_79b9_7f4a_7c15;
    (((product >> 64) as u64 ^ product as u64).wrapping_mul(secret | 1) >> 32) as u32
}

impl Slots {
    /// `drives` pairs each drive with the stripes of it that this worker owns.
    pub fn new(drives: impl Iterator<Item = (Arc<Drive>, Range<u32>)>, secret: u64) -> Self {
        let (mut zones, mut areas, mut shares, mut max_nodes) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (drive, stripes) in drives {
            let (layout, first_area) = (drive.layout, areas.len());
            let slot_sizes = layout.slot_sizes();
            for stripe in stripes.clone() {
                let ids = zones.len() as u32..zones.len() as u32 + layout.zones_per_stripe;
                let zone = Zone { first_page: NIL, generation: 0, class: NO_CLASS, area: areas.len() as u16 };
                zones.resize(ids.end as usize, zone);
                let mut free_zones = Vec::with_capacity(ids.len());
                if drive.blank {
                    free_zones.extend(ids.clone().rev());
                }
                areas.push(Area {
                    drive: shares.len() as u16,
                    stripe,
                    first_zone: ids.start,
                    free_zones,
                    bins: vec![Bin::default(); slot_sizes.len()],
                    demand_kib: 0,
                    unscanned: if drive.blank { 0 } else { layout.zones_per_stripe },
                });
                max_nodes += ids.len()
                    * (layout.zone_bytes / layout.min_slot_bytes).next_multiple_of(PAGE_NODES) as usize;
            }
            shares.push(Share { drive, stripes, first_area, slot_sizes, stale: List::default() });
        }
        assert!(max_nodes < NIL as usize, "the configuration limits each worker's share of SSD");
        Self {
            table: Table::new(max_nodes, false),
            nodes: reserved(max_nodes, false),
            states: reserved(max_nodes, false),
            pages: reserved(max_nodes / PAGE_NODES as usize, false),
            free_page: NIL,
            zones,
            areas,
            fewest_stripes: shares.iter().map(|share| share.drive.layout.stripes).min().unwrap_or(1),
            shares,
            secret,
            rng: fastrand::Rng::with_seed(secret),
            evictions: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn memory_bytes(&self) -> usize {
        let areas =
            self.areas.iter().map(|area| size_of_val(&area.bins[..]) + area.free_zones.capacity() * 4);
        self.table.memory_bytes()
            + self.nodes.len() * (size_of::<Node>() + size_of::<State>())
            + size_of_val(&self.pages[..])
            + size_of_val(&self.zones[..])
            + size_of_val(&self.areas[..])
            + areas.sum::<usize>()
    }

    /// One more than the highest slot id so far.
    pub fn id_limit(&self) -> u32 {
        self.nodes.len() as u32
    }

    fn zone_of(&self, slot: u32) -> &Zone {
        &self.zones[self.pages[(slot / PAGE_NODES) as usize].zone as usize]
    }

    /// The slot's area and class.
    fn bin_of(&self, slot: u32) -> (usize, usize) {
        let zone = self.zone_of(slot);
        (zone.area.into(), zone.class.into())
    }

    fn share_of(&self, area: usize) -> &Share {
        &self.shares[usize::from(self.areas[area].drive)]
    }

    /// The area of `drive` for a segment, unless the segment belongs to another worker.
    fn area_for(&self, drive: usize, public_hash: u64) -> Option<usize> {
        let share = &self.shares[drive];
        let stripe = stripe_of(public_hash, share.drive.layout.stripes);
        share.stripes.contains(&stripe).then(|| share.first_area + (stripe - share.stripes.start) as usize)
    }

    /// Whether recovery is done with the segment's stripe on `drive`.
    pub fn is_scanned(&self, drive: usize, public_hash: u64) -> bool {
        self.area_for(drive, public_hash).is_some_and(|area| self.areas[area].unscanned == 0)
    }

    #[inline(always)]
    pub fn prefetch(&self, public_hash: u64) {
        self.table.prefetch(scramble(public_hash as u32, self.secret));
    }

    /// The slot that probably holds the segment. Its drive may be out.
    #[inline]
    pub fn find(&self, public_hash: u64) -> Option<SlotId> {
        let confirm = |slot: u32| {
            self.nodes[slot as usize].hash == public_hash as u32 && {
                let area = self.bin_of(slot).0;
                let drive = &self.share_of(area).drive;
                self.areas[area].stripe * self.fewest_stripes / drive.layout.stripes
                    == stripe_of(public_hash, self.fewest_stripes)
            }
        };
        self.table.find(scramble(public_hash as u32, self.secret), confirm).map(SlotId)
    }

    pub fn place(&self, slot: SlotId) -> Place {
        let page = self.pages[(slot.0 / PAGE_NODES) as usize];
        let zone = self.zones[page.zone as usize];
        let (drive, zone_at) = self.zone_place(ZoneId(page.zone));
        let slot_bytes = self.shares[drive].slot_sizes[usize::from(zone.class)];
        let head = Head {
            slot_bytes,
            generation: zone.generation,
            version: self.states[slot.0 as usize].version(),
            public_hash: self.nodes[slot.0 as usize].hash.into(),
            ..Head::default()
        };
        let index = u32::from(page.first_slot) + slot.0 % PAGE_NODES;
        Place { drive, offset: zone_at + u64::from(index * slot_bytes), head }
    }

    #[inline]
    pub fn drive_of(&self, slot: SlotId) -> usize {
        self.areas[self.bin_of(slot.0).0].drive.into()
    }

    pub fn is_live(&self, slot: SlotId) -> bool {
        self.states[slot.0 as usize].usage() == Use::Live
    }

    pub fn is_busy(&self, slot: SlotId) -> bool {
        self.states[slot.0 as usize].is_busy()
    }

    /// Keeps the slot from being reused until [`Self::release`].
    pub fn hold(&mut self, slot: SlotId) {
        self.states[slot.0 as usize].0 |= State::BUSY;
    }

    /// Holds the slot for a write, which gives it a new version.
    fn hold_for_write(&mut self, slot: u32) -> SlotId {
        let state = &mut self.states[slot as usize];
        state.set_version(state.version() + 1);
        self.hold(SlotId(slot));
        SlotId(slot)
    }

    pub fn release(&mut self, slot: SlotId) {
        self.states[slot.0 as usize].0 &= !State::BUSY;
        if self.states[slot.0 as usize].usage() == Use::Stale {
            self.link(slot.0, Use::Stale);
        }
    }

    /// Moves a live slot to the head of its queue.
    pub fn touch(&mut self, slot: SlotId) {
        let (area, class) = self.bin_of(slot.0);
        self.note_demand(area, class);
        self.areas[area].bins[class].lru.move_to_head(&mut self.nodes, slot.0);
    }

    /// Forgets a live slot's segment, and queues the slot for a wipe.
    pub fn discard(&mut self, slot: SlotId) {
        if self.is_live(slot) {
            self.unlink(slot.0);
            self.link(slot.0, Use::Stale);
        }
    }

    /// The segment's present slot, held for a write, if it is idle and of the right size.
    pub fn reuse(&mut self, slot: SlotId, public_hash: u64, bytes: usize) -> Option<SlotId> {
        let (area, class) = self.bin_of(slot.0);
        let is_own = self.area_for(self.areas[area].drive.into(), public_hash) == Some(area);
        (is_own && !self.is_busy(slot) && self.class_for(area, bytes) == class).then(|| {
            self.touch(slot);
            self.hold_for_write(slot.0)
        })
    }

    /// A slot on `drive`, held for a write, that takes over from any other that the segment has.
    pub fn allocate(&mut self, drive: usize, public_hash: u64, bytes: usize) -> Option<SlotId> {
        let area = self.area_for(drive, public_hash).filter(|&area| self.areas[area].unscanned == 0)?;
        let slot = self.take_slot(area, self.class_for(area, bytes))?;
        if let Some(older) = self.find(public_hash) {
            self.discard(older);
        }
        self.nodes[slot as usize].hash = public_hash as u32;
        self.link(slot, Use::Live);
        Some(self.hold_for_write(slot))
    }

    pub fn has_stale(&self, drive: usize) -> bool {
        self.shares[drive].stale.tail().is_some()
    }

    /// The next slot to wipe, held for that write.
    pub fn take_stale(&mut self, drive: usize) -> Option<SlotId> {
        let slot = self.shares[drive].stale.pop_tail(&mut self.nodes)?;
        Some(self.hold_for_write(slot))
    }

    /// Frees a slot from [`Self::take_stale`].
    pub fn wiped(&mut self, slot: SlotId) {
        self.states[slot.0 as usize].0 &= !State::BUSY;
        self.link(slot.0, Use::Free);
    }

    /// The most that a record of `bytes` takes on any drive.
    pub fn slot_bytes(&self, bytes: usize) -> u32 {
        let on = |share: &Share| share.slot_sizes.iter().copied().find(|&size| size as usize >= bytes);
        self.shares.iter().filter_map(on).max().unwrap_or(0)
    }

    fn class_for(&self, area: usize, bytes: usize) -> usize {
        self.share_of(area).slot_sizes.partition_point(|&size| (size as usize) < bytes)
    }

    /// Gives a slot that is in no list a use.
    fn link(&mut self, slot: u32, usage: Use) {
        let (area, class) = self.bin_of(slot);
        let area = &mut self.areas[area];
        let state = &mut self.states[slot as usize];
        state.set_usage(usage);
        match usage {
            Use::Free => area.bins[class].free.push_head(&mut self.nodes, slot),
            Use::Live => {
                area.bins[class].lru.push_head(&mut self.nodes, slot);
                let hash_of = |slot: u32| scramble(self.nodes[slot as usize].hash, self.secret);
                self.table.insert(hash_of(slot), slot, hash_of);
            }
            Use::Stale if !state.is_busy() => {
                self.shares[usize::from(area.drive)].stale.push_head(&mut self.nodes, slot);
            }
            Use::Stale | Use::Unknown => {}
        }
    }

    /// Takes a slot out of its list, and out of the table.
    fn unlink(&mut self, slot: u32) {
        let (area, class) = self.bin_of(slot);
        let area = &mut self.areas[area];
        let state = &mut self.states[slot as usize];
        match state.usage() {
            Use::Free => area.bins[class].free.remove(&mut self.nodes, slot),
            Use::Live => {
                area.bins[class].lru.remove(&mut self.nodes, slot);
                self.table.remove(scramble(self.nodes[slot as usize].hash, self.secret), slot);
            }
            Use::Stale if !state.is_busy() => {
                self.shares[usize::from(area.drive)].stale.remove(&mut self.nodes, slot);
            }
            Use::Stale | Use::Unknown => {}
        }
        state.set_usage(Use::Unknown);
    }
}
