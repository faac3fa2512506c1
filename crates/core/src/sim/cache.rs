//! One worker's two tiers with sizes in place of packets, and a drive that is never behind. It has the router's own
//! DRAM index, rules and SSD slots, and a model of its log. A segment comes and goes whole.

mod log;
mod slots;

use std::cell::OnceCell;
use std::ops::Range;

use self::log::DryLog;
use self::slots::DrySlots;
use crate::admission::{Admission, SsdView};
use crate::store::Key;
use crate::store::dram::{Dram, Held, MapId};
use crate::store::layout::{Layout, LayoutKind};
use crate::store::log::notes;
use crate::store::tiers::{Limits, Rules, candidate};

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

enum Placement {
    Log(DryLog),
    Slots(DrySlots),
}

impl Placement {
    #[inline]
    fn holds(&self, hash: u64) -> bool {
        match self {
            Self::Log(log) => log.contains(hash),
            Self::Slots(slots) => slots.find(hash).is_some(),
        }
    }
}

/// One worker's share of an SSD.
#[doc(hidden)]
pub struct DrySsd(Placement);

#[doc(hidden)]
impl DrySsd {
    /// For one of `workers`, which owns `stripes`.
    pub fn new(layout: Layout, stripes: Range<u32>, workers: u32) -> Self {
        Self(match layout.kind() {
            LayoutKind::Log => Placement::Log(DryLog::new(layout, stripes.len() as u32, workers)),
            LayoutKind::Slots => Placement::Slots(DrySlots::new(layout, stripes)),
        })
    }

    /// One queue of exactly so many segments, whatever their size.
    pub fn of_segments(kind: LayoutKind, count: u32) -> Self {
        Self(match kind {
            LayoutKind::Log => Placement::Log(DryLog::of_segments(count)),
            LayoutKind::Slots => Placement::Slots(DrySlots::of_segments(count)),
        })
    }
}

struct View<'a> {
    ssd: &'a Placement,
    hash: u64,
    weight: Weight,
    has_copy: OnceCell<bool>,
}

impl SsdView for View<'_> {
    fn public_hash(&self) -> u64 {
        self.hash
    }

    #[inline]
    fn has_copy(&self) -> bool {
        *self.has_copy.get_or_init(|| self.ssd.holds(self.hash))
    }

    fn has_room(&self) -> bool {
        match self.ssd {
            Placement::Log(log) => log.has_room(self.weight),
            Placement::Slots(slots) => slots.has_room(self.hash, self.weight),
        }
    }

    fn segments(&self) -> usize {
        match self.ssd {
            Placement::Log(log) => log.segments(),
            Placement::Slots(slots) => slots.segments(),
        }
    }
}

/// What has been written to SSD, with what was written again.
#[derive(Clone, Copy, Debug, Default)]
#[doc(hidden)]
pub struct Writes {
    pub segments: u64,
    pub bytes: u64,
    pub rewrites: u64,
}

/// A router's DRAM and SSD under an [`Admission`] policy, to which you give requests one by one.
pub struct Cache {
    dram: Dram<Weight>,
    rules: Rules,
    ssd: Option<Placement>,
    writes: Writes,
}

impl Cache {
    /// An empty cache whose tiers hold so many segments, all of one size. The SSD evicts what was used longest ago.
    ///
    /// # Panics
    /// If `dram_segments` is zero.
    pub fn new(dram_segments: u32, ssd_segments: u32, admission: impl Admission) -> Self {
        Self::of_segments(dram_segments, ssd_segments, LayoutKind::Slots, Box::new(admission))
    }

    /// The same with a log, which evicts what was written longest ago unless [`Admission::keeps`] it.
    ///
    /// # Panics
    /// If `dram_segments` is zero.
    pub fn with_log(dram_segments: u32, ssd_segments: u32, admission: impl Admission) -> Self {
        Self::of_segments(dram_segments, ssd_segments, LayoutKind::Log, Box::new(admission))
    }

    fn of_segments(
        dram_segments: u32,
        ssd_segments: u32,
        kind: LayoutKind,
        admission: Box<dyn Admission>,
    ) -> Self {
        assert!(dram_segments > 0, "DRAM must hold at least one segment");
        let ssd = (ssd_segments > 0).then(|| DrySsd::of_segments(kind, ssd_segments));
        Self::with_limits(dram_segments as usize, usize::MAX, ssd, admission)
    }

    /// Asks for a segment, by any number that stands for it.
    pub fn request(&mut self, segment: u64) -> Served {
        let hash = xxhash_rust::xxh3::xxh3_64(&segment.to_le_bytes());
        self.request_sized(hash, Weight { dram_bytes: 1, record_bytes: 1 }, |_, _| true)
    }

    /// How many segments have been written to SSD, with those that a log wrote again.
    pub fn ssd_writes(&self) -> u64 {
        self.writes.segments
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
        Self {
            dram: Dram::new(segments, 1, false),
            rules,
            ssd: ssd.map(|ssd| ssd.0),
            writes: Writes::default(),
        }
    }

    /// Those since the last call.
    pub fn take_writes(&mut self) -> Writes {
        std::mem::take(&mut self.writes)
    }

    pub fn admission_bytes(&self) -> usize {
        self.rules.memory_bytes()
    }

    /// The first of two steps that load what a request will need.
    #[inline(always)]
    pub fn prefetch_buckets(&self, hash: u64) {
        self.dram.prefetch_bucket(hash);
        self.prefetch_ssd(hash);
    }

    #[inline(always)]
    pub fn prefetch_entry(&self, hash: u64) {
        if self.dram.prefetch_map(hash, 0).is_none()
            && let Some(Placement::Log(log)) = &self.ssd
        {
            log.prefetch_record(hash);
        }
    }

    #[inline(always)]
    fn prefetch_ssd(&self, hash: u64) {
        match &self.ssd {
            None => {}
            Some(Placement::Log(log)) => log.prefetch_bucket(hash),
            Some(Placement::Slots(slots)) => slots.prefetch(hash),
        }
    }

    /// Loads what the evictions after the next will need.
    #[inline]
    fn prefetch_victims(&self) {
        let mut victims = self.dram.oldest_first().map(|id| self.dram.hash(id)).skip(1);
        if let (Some(hash), Some(Placement::Log(log))) = (victims.next(), &self.ssd) {
            log.prefetch_record(hash);
        }
        if let Some(hash) = victims.nth(1) {
            self.prefetch_ssd(hash);
            self.rules.prefetch(notes::Key::of(hash));
        }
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
        let (is_on_ssd, slot) = match &self.ssd {
            None => (false, None),
            Some(Placement::Log(log)) => (log.contains(hash), None),
            Some(Placement::Slots(slots)) => {
                slots.find(hash).map_or((false, None), |slot| (true, Some(slot)))
            }
        };
        let served = if is_on_ssd { Served::Ssd } else { Served::Missed };
        if (is_on_ssd || may_enter) && enters(self, served) {
            if let (Some(Placement::Slots(slots)), Some(slot)) = (&mut self.ssd, slot) {
                slots.touch(slot);
            }
            self.enter(hash, weight);
        }
        served
    }

    /// In either tier. It changes nothing.
    pub fn holds(&self, hash: u64) -> bool {
        self.dram.find(hash).is_some() || self.ssd.as_ref().is_some_and(|ssd| ssd.holds(hash))
    }

    /// Puts a segment that is not in DRAM there.
    pub fn enter(&mut self, hash: u64, weight: Weight) {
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
            self.prefetch_victims();
            let (hash, weight) = (self.dram.hash(id), *self.dram.chunk(id, 0).expect("a map holds a chunk"));
            let view = View { ssd, hash, weight, has_copy: OnceCell::new() };
            if self.rules.admits(&candidate(&self.dram, id, &view, false)) && !view.has_copy() {
                self.write(hash, weight);
            }
        }
        self.dram.remove(id, &mut ());
    }

    /// Puts a segment that is not on SSD there. False if there is no SSD, or no slot for it.
    pub fn write(&mut self, hash: u64, weight: Weight) -> bool {
        let mut keeps = |hash| self.rules.keeps(notes::Key::of(hash));
        let again = match &mut self.ssd {
            None => None,
            Some(Placement::Log(log)) => Some(log.write(hash, weight, &mut keeps)),
            Some(Placement::Slots(slots)) => slots.write(hash, weight).then_some((0, 0)),
        };
        let Some((rewrites, rewritten_bytes)) = again else { return false };
        self.writes.segments += 1 + rewrites;
        self.writes.rewrites += rewrites;
        self.writes.bytes += u64::from(weight.record_bytes) + rewritten_bytes;
        true
    }

    pub fn remove_from_ssd(&mut self, hash: u64) {
        match &mut self.ssd {
            None => {}
            Some(Placement::Log(log)) => log.remove(hash),
            Some(Placement::Slots(slots)) => slots.remove(hash),
        }
    }
}
