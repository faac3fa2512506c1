//! How zones are cut into slots: on demand, by recovery, and again when the mix of sizes changes.

use std::ops::Range;

use h2c_mem::list::NIL;

use super::{NO_CLASS, Node, PAGE_NODES, Page, SlotId, Slots, State, Use, ZoneId};
use crate::store::job::Head;

/// With fewer free zones than this, a size that has none borrows a somewhat larger slot before taking one.
const SCARCE_ZONES: usize = 32;
/// How far, in zones, two sizes must be from their fair shares before one gives a zone to the other.
const IMBALANCE_ZONES: f64 = 0.75;

impl Slots {
    /// The zones that this worker owns on `drive`.
    pub fn zones_of(&self, drive: usize) -> Range<u32> {
        let share = &self.shares[drive];
        let first = self.areas[share.first_area].first_zone;
        first..first + share.stripes.len() as u32 * share.drive.layout.zones_per_stripe
    }

    /// A zone's drive and offset.
    pub fn zone_place(&self, zone: ZoneId) -> (usize, u64) {
        let area = &self.areas[usize::from(self.zones[zone.0 as usize].area)];
        let layout = &self.shares[usize::from(area.drive)].drive.layout;
        let index =
            u64::from(area.stripe) * u64::from(layout.zones_per_stripe) + u64::from(zone.0 - area.first_zone);
        (area.drive.into(), layout.zone_at(index))
    }

    /// The following slot of the same zone.
    pub fn next_in_zone(&self, slot: SlotId) -> Option<SlotId> {
        let page = self.pages[(slot.0 / PAGE_NODES) as usize];
        let (area, class) = self.bin_of(slot.0);
        let within = slot.0 % PAGE_NODES + 1;
        (u32::from(page.first_slot) + within < self.slots_per_zone(area, class))
            .then(|| SlotId(if within < PAGE_NODES { slot.0 + 1 } else { page.next * PAGE_NODES }))
    }

    /// Takes in what recovery read at the start of a zone. Returns the first of its slots, if they need a scan.
    pub fn zone_probed(&mut self, zone: ZoneId, first: Result<Option<Head>, ()>) -> Option<SlotId> {
        let area = usize::from(self.zones[zone.0 as usize].area);
        self.areas[area].unscanned -= 1;
        let sizes = &self.share_of(area).slot_sizes;
        let Ok(head) = first else {
            // Whatever the zone holds must not reappear at a later start, so a new generation is written.
            let slot = self.claim(zone.0, sizes.len() - 1);
            self.link(slot, Use::Stale);
            return None;
        };
        match head.and_then(|head| Some((sizes.binary_search(&head.slot_bytes).ok()?, head.generation))) {
            Some((class, generation)) => {
                self.areas[area].unscanned += self.slots_per_zone(area, class);
                Some(SlotId(self.cut(zone.0, class, generation)))
            }
            None => {
                self.areas[area].free_zones.push(zone.0);
                None
            }
        }
    }

    /// Takes in what recovery read at the start of a slot. True if that made a segment available.
    pub fn slot_scanned(&mut self, slot: SlotId, read: Result<Option<Head>, ()>) -> bool {
        let (place, area) = (self.place(slot), self.bin_of(slot.0).0);
        self.areas[area].unscanned -= 1;
        let is_current = |head: &Head| {
            (head.generation, head.slot_bytes) == (place.head.generation, place.head.slot_bytes)
        };
        let Some(head) = read.ok().flatten().filter(is_current) else {
            self.link(slot.0, if read.is_err() { Use::Stale } else { Use::Free });
            return false;
        };
        self.states[slot.0 as usize].set_version(head.version);
        self.nodes[slot.0 as usize].hash = head.public_hash as u32;
        let usage = if head.chunks == 0 {
            Use::Free
        } else if let Some(twin) = self.find(head.public_hash) {
            // A crash came between a rewrite and the wipe of the older copy, and either may be the older.
            self.discard(twin);
            Use::Stale
        } else if self.area_for(place.drive, head.public_hash) != Some(area)
            || self.share_of(area).drive.superseded.contains(head.public_hash)
        {
            Use::Stale
        } else {
            Use::Live
        };
        self.link(slot.0, usage);
        usage == Use::Live
    }

    /// A slot of at least `class`, in no list. `None` if every candidate has a job in flight.
    pub(super) fn take_slot(&mut self, area: usize, class: usize) -> Option<u32> {
        self.note_demand(area, class);
        let all_larger = class + 1..self.areas[area].bins.len();
        if let Some(slot) = self.take_free(area, class..class + 1) {
            return Some(slot);
        }
        let has_zones = self.areas[area].bins[class].zones > 0;
        if !has_zones && self.areas[area].free_zones.len() < SCARCE_ZONES {
            let twice = 2 * self.share_of(area).slot_sizes[class].max(2048) as usize;
            if let Some(slot) = self.take_free(area, class + 1..self.class_for(area, twice + 1)) {
                return Some(slot);
            }
        }
        if let Some(zone) = self.areas[area].free_zones.pop() {
            return Some(self.claim(zone, class));
        }
        if let Some(slot) = self.take_free(area, all_larger.clone()) {
            return Some(slot);
        }
        let host = (class..all_larger.end).find(|&host| self.areas[area].bins[host].zones > 0);
        let deserves_zone = host.is_none() || self.surplus_zones(area, class) <= -IMBALANCE_ZONES;
        if let Some(zone) = deserves_zone.then(|| self.take_zone(area, host.is_none())).flatten() {
            return Some(self.claim(zone, class));
        }
        let oldest = self.areas[area].bins[host?].lru.tail().filter(|&slot| !self.is_busy(SlotId(slot)))?;
        self.unlink(oldest);
        self.evictions += 1;
        Some(oldest)
    }

    /// Whether `drive` can take a record of `bytes` for the segment without evicting another.
    pub fn has_room(&self, drive: usize, public_hash: u64, bytes: usize) -> bool {
        self.area_for(drive, public_hash).is_some_and(|index| {
            let area = &self.areas[index];
            !area.free_zones.is_empty()
                || area.bins[self.class_for(index, bytes)..].iter().any(|bin| bin.free.tail().is_some())
        })
    }

    fn take_free(&mut self, area: usize, classes: Range<usize>) -> Option<u32> {
        let slot = self.areas[area].bins[classes].iter().find_map(|bin| bin.free.tail())?;
        self.unlink(slot);
        Some(slot)
    }

    pub(super) fn note_demand(&mut self, area: usize, class: usize) {
        let share = self.share_of(area);
        let kib = share.slot_sizes[class].div_ceil(1024);
        let area_kib =
            u64::from(share.drive.layout.zone_bytes / 1024) * u64::from(share.drive.layout.zones_per_stripe);
        let area = &mut self.areas[area];
        area.bins[class].demand_kib += kib;
        area.demand_kib += u64::from(kib);
        if area.demand_kib > area_kib.min(u64::from(u32::MAX / 2)) {
            for bin in &mut area.bins {
                bin.demand_kib /= 2;
            }
            area.demand_kib = area.bins.iter().map(|bin| u64::from(bin.demand_kib)).sum();
        }
    }

    /// How many more zones a size has than its share of recent demand earns it.
    fn surplus_zones(&self, area: usize, class: usize) -> f64 {
        let zones = f64::from(self.share_of(area).drive.layout.zones_per_stripe);
        let (area, bin) = (&self.areas[area], &self.areas[area].bins[class]);
        f64::from(bin.zones) - zones * f64::from(bin.demand_kib) / area.demand_kib.max(1) as f64
    }

    /// Empties a zone of the size with most to spare. Unless `forced`, only if that is more than its share.
    fn take_zone(&mut self, area: usize, forced: bool) -> Option<u32> {
        let bins = &self.areas[area].bins;
        // The largest size in use hosts the sizes that have no zone, and would only take its last one back.
        let largest = bins.iter().rposition(|bin| bin.zones > 0)?;
        let can_give = |class: usize| {
            let kept = u32::from(class == largest && bins[class].demand_kib > 0 && !forced);
            bins[class].zones > kept
        };
        let (donor, surplus) = (0..bins.len())
            .filter(|&class| can_give(class))
            .map(|class| (class, self.surplus_zones(area, class)))
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        if surplus < IMBALANCE_ZONES && !forced {
            return None;
        }
        let least_missed = bins[donor].free.head().or(bins[donor].lru.tail())?;
        let zone = self.pages[(least_missed / PAGE_NODES) as usize].zone;
        let first = SlotId(self.zones[zone as usize].first_page * PAGE_NODES);
        if std::iter::successors(Some(first), |&slot| self.next_in_zone(slot)).any(|slot| self.is_busy(slot))
        {
            return None;
        }
        let mut next = Some(first);
        while let Some(slot) = next {
            next = self.next_in_zone(slot);
            self.evictions += usize::from(self.is_live(slot));
            self.unlink(slot.0);
        }
        let mut page = self.zones[zone as usize].first_page;
        while page != NIL {
            let following = std::mem::replace(&mut self.pages[page as usize].next, self.free_page);
            (self.free_page, page) = (page, following);
        }
        self.zones[zone as usize].class = NO_CLASS;
        self.areas[area].bins[donor].zones -= 1;
        Some(zone)
    }

    /// Cuts a zone afresh and returns its first slot. The caller must write that one, because its record tells
    /// recovery the zone's slot size and generation.
    fn claim(&mut self, zone: u32, class: usize) -> u32 {
        let generation = self.rng.u32(..);
        let first = self.cut(zone, class, generation);
        let mut slot = SlotId(first);
        while let Some(next) = self.next_in_zone(slot) {
            self.link(next.0, Use::Free);
            slot = next;
        }
        first
    }

    /// Gives a zone nodes of unknown use, and returns the first.
    fn cut(&mut self, zone: u32, class: usize, generation: u32) -> u32 {
        let area = usize::from(self.zones[zone as usize].area);
        let mut next = NIL;
        for first_slot in (0..self.slots_per_zone(area, class)).step_by(PAGE_NODES as usize).rev() {
            next = self.new_page(Page { zone, next, first_slot: first_slot as u16 });
        }
        let zone = &mut self.zones[zone as usize];
        (zone.first_page, zone.class, zone.generation) = (next, class as u16, generation);
        self.areas[area].bins[class].zones += 1;
        next * PAGE_NODES
    }

    fn new_page(&mut self, page: Page) -> u32 {
        let id = self.free_page;
        if let Some(place) = self.pages.get_mut(id as usize) {
            self.free_page = std::mem::replace(place, page).next;
            return id;
        }
        self.pages.push(page);
        self.nodes.extend([Node::default(); PAGE_NODES as usize]);
        self.states.extend([State::default(); PAGE_NODES as usize]);
        self.pages.len() as u32 - 1
    }

    fn slots_per_zone(&self, area: usize, class: usize) -> u32 {
        let share = self.share_of(area);
        share.drive.layout.zone_bytes / share.slot_sizes[class]
    }
}
