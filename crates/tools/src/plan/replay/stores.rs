//! Makes the router's own stores for a cache, if memory allows.

use anyhow::Result;
use h2c_core::admission::{Policy, PolicyConfig};
use h2c_core::sim::{self, DrySsd};
use h2c_core::store::BYTES_PER_SEGMENT;
use h2c_core::store::layout::{Layout, LayoutKind};
use h2c_core::store::log::notes::STRIPES;
use h2c_core::store::log::smallest_mean_record;
use h2c_io::ssd::label::{LogPlan, VolumeLabel};
use h2c_wire::segment::Sharding;

use super::{Cache, Capacity, Rule};
use crate::plan::memory::{self, Need, Promise, TooLarge};
use crate::plan::segments::Shape;

const MAX_SEGMENTS: u64 = 1 << 31;
/// The address space that an index reserves for each entry that it may ever have.
const DRAM_ENTRY_BYTES: u64 = 68;
const SLOT_ENTRY_BYTES: u64 = 36;
const LOG_ENTRY_BYTES: u64 = 48;
const NAME_ENTRY_BYTES: u64 = 52;
/// An SSD's index also has lists that double as they fill.
const GROWING_ENTRY_BYTES: u64 = 16;

pub struct Stores {
    /// One for each worker.
    pub caches: Vec<sim::Cache>,
    pub sharding: Sharding,
    _growth: Promise,
}

/// The kernel refuses any one reservation that is more than it could ever back.
fn check_room(entries: u64, bytes_each: u64, what: &str) -> Result<()> {
    if entries >= MAX_SEGMENTS || Vec::<u8>::new().try_reserve_exact((entries * bytes_each) as usize).is_err()
    {
        return Err(TooLarge(format!("this machine cannot index {what} that large")).into());
    }
    Ok(())
}

impl Cache {
    /// How a drive is laid out, if the SSD's size is in bytes.
    fn drive_layout(&self, shape: &Shape) -> Result<Option<Layout>> {
        let Capacity::Bytes(bytes @ 1..) = self.ssd else { return Ok(None) };
        let (sector_bytes, segment_chunks, workers) = (512, shape.segment_chunks, self.workers);
        let label = match self.layout {
            LayoutKind::Slots => VolumeLabel::plan(bytes, sector_bytes, segment_chunks, workers, 0),
            LayoutKind::Log => {
                let plan =
                    LogPlan { sector_bytes, block_bytes: 4096, segment_chunks, workers, spare_percent: 0 };
                VolumeLabel::plan_log(bytes, plan, 0)
            }
        };
        Ok(Some(label?.layout))
    }

    pub(super) fn stores(&self, shape: &Shape) -> Result<Stores> {
        let Rule::Router(policy) = self.rule else {
            let rule = Rule::Router(Policy::Probation);
            return Self {
                dram: self.combined()?,
                ssd: Capacity::Items(0),
                rule,
                workers: 1,
                ..self.clone()
            }
            .stores(shape);
        };
        let layout = self.drive_layout(shape)?;
        let stripes = layout.map_or(Sharding::FINEST, |layout| layout.stripes);
        let sharding = Sharding { workers: self.workers, stripes, segment_chunks: shape.segment_chunks };
        let dram_segments = self.dram.segments(shape.mean(|segment| segment.weight.dram_bytes));
        let names = policy.names(
            &self.names,
            dram_segments,
            self.ssd.segments(shape.mean(|segment| segment.weight.record_bytes)),
        );
        let smallest = if shape.object_bytes.is_some() {
            shape.mean(|segment| segment.weight.dram_bytes) / 2.0
        } else {
            0.0
        };
        let max_segments = self.dram.segments(smallest.max(BYTES_PER_SEGMENT as f64)) as u64;
        let smallest_record = |layout: &Layout| match layout.kind() {
            LayoutKind::Log => smallest_mean_record(layout),
            LayoutKind::Slots => layout.min_slot_bytes.into(),
        };
        let slots = layout.map_or(self.ssd.amount(), |layout| layout.data_bytes() / smallest_record(&layout));
        check_room(max_segments / u64::from(self.workers), 32, "a DRAM")?;
        check_room(
            slots / u64::from(self.workers),
            if self.layout == LayoutKind::Log { 20 } else { 12 },
            "an SSD",
        )?;
        let most_names = names.first().map_or(0, |&names| policy.most_names(&self.names, names));
        let name_bytes = if policy == Policy::Frequency { policy.bytes_per_name() as u64 } else { 32 };
        names.iter().try_for_each(|&count| check_room(count as u64, name_bytes, "a list of names"))?;
        let store = |worker: usize| {
            let owned = sharding.stripes_of(worker, stripes);
            let below = |total: u64, stripe: u32| {
                (u128::from(total) * u128::from(stripe) / u128::from(stripes)) as u64
            };
            let share = |total: u64| (below(total, owned.end) - below(total, owned.start)).max(1) as usize;
            let ssd = match layout {
                Some(layout) => Some(DrySsd::new(layout, owned.clone(), self.workers)),
                None => (slots > 0).then(|| DrySsd::of_segments(self.layout, share(slots) as u32)),
            };
            let names: Vec<_> =
                names.iter().map(|&count| if count == 0 { 0 } else { share(count as u64) }).collect();
            let bytes = if let Capacity::Bytes(bytes) = self.dram { share(bytes) } else { usize::MAX };
            let admission = policy.make(PolicyConfig {
                r_min: self.r_min,
                names: &names,
                most_names: if layout.is_some() { share(most_names as u64) } else { 0 },
                stripes: owned.start * STRIPES / stripes..(owned.end * STRIPES).div_ceil(stripes),
                secret: 0,
                saved: None,
            });
            sim::Cache::with_limits(share(max_segments), bytes, ssd, admission)
        };
        let all_names = names.iter().sum::<usize>() as u64;
        let (for_names, touched_at_random) = match policy {
            Policy::Frequency => {
                let most = if layout.is_some() { most_names as u64 } else { all_names };
                (Need { address_bytes: most * name_bytes, resident_bytes: all_names * name_bytes }, 0)
            }
            Policy::SecondHit => {
                let bytes = all_names * policy.bytes_per_name() as u64;
                (Need::address(bytes), bytes)
            }
            _ => (Need::address(all_names * NAME_ENTRY_BYTES), 0),
        };
        let (entry_bytes, zones) = match self.layout {
            LayoutKind::Log => (LOG_ENTRY_BYTES, 0),
            LayoutKind::Slots => (SLOT_ENTRY_BYTES, layout.map_or(slots / 8, |layout| layout.zones())),
        };
        let need = Need {
            address_bytes: for_names.address_bytes + max_segments * DRAM_ENTRY_BYTES + slots * entry_bytes,
            resident_bytes: for_names.resident_bytes + zones * 16,
        };
        let growth = memory::promise(Need {
            address_bytes: slots * GROWING_ENTRY_BYTES,
            resident_bytes: touched_at_random,
        })?;
        let caches = memory::take(need, || Ok((0..self.workers as usize).map(store).collect()))?;
        Ok(Stores { caches, sharding, _growth: growth })
    }
}
