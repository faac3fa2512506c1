//! Reads a store from outside, for `h2c ssd inspect` and `h2c ssd verify`. It cannot write.

use anyhow::{Context, Result};
use h2c_core::counters::Counter;
use h2c_core::store::job::Outcome;
use h2c_core::store::layout::{Layout, LayoutKind};
use h2c_core::store::log::notes::{BatchHead, Chain};
use h2c_wire::uri::Uri;

use super::device::{Device, Fault};
use super::mask::Mask;
use super::offline::Driver;
use super::record;
use super::state::State;
use super::volume::{Disk, Volume, VolumeLabel};
use crate::clock::Clocks;

/// How many damaged records are listed by offset.
const MAX_LISTED: usize = 100;

/// This is also the commands' JSON, so fields are never renamed.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Survey {
    pub format_version: u32,
    #[serde(rename = "layout")]
    pub kind: LayoutKind,
    pub size_bytes: u64,
    #[serde(flatten)]
    pub layout: Layout,
    /// False if both copies of the erase log are damaged, in which case a router leaves the store alone.
    pub state_is_intact: bool,
    pub pending_erases: Vec<String>,
    /// Whether the counts below are scaled up from a sample of the zones.
    pub is_estimate: bool,
    pub zones_in_use: u64,
    pub segments: u64,
    pub packets: u64,
    pub packet_bytes: u64,
    pub corrupt_segments: u64,
    pub corrupt_offsets: Vec<u64>,
    /// On a log, the regions that have lost notes, and with them the records that those described.
    pub damaged_regions: u64,
}

/// Reads up to `max_zones`, or as many mebibytes of a log, evenly spread, and checks every record in them.
/// `progress` gets the share done.
pub fn survey(device: &Device, max_zones: u64, progress: impl Fn(f64) -> Result<()>) -> Result<Survey> {
    let label = match device.own_label() {
        Err(error) if error.is::<Fault>() => device.label()?,
        label => label?,
    };
    let label = device.if_whole(label)?;
    let state = State::read(device, &label).context("cannot read it")?;
    let erased = state.iter().flat_map(|state| &state.erasures.prefixes);
    let (zones, sampled) = (label.layout.zones(), label.layout.zones().min(max_zones));
    let mut survey = Survey {
        format_version: label.format_version(),
        kind: label.layout.kind(),
        damaged_regions: 0,
        size_bytes: label.total_bytes,
        layout: label.layout,
        state_is_intact: state.is_some(),
        pending_erases: erased.map(|(prefix, _)| Uri(prefix).to_string()).collect(),
        is_estimate: sampled < zones,
        zones_in_use: 0,
        segments: 0,
        packets: 0,
        packet_bytes: 0,
        corrupt_segments: 0,
        corrupt_offsets: Vec::new(),
    };
    if label.layout.log.is_some() {
        let volume = Volume::with_state(Box::new(device.clone()), label, state.unwrap_or_default(), 1);
        let most_bytes = max_zones.saturating_mul(1 << 20);
        return survey.read_log(device, &volume, most_bytes, &progress).map(|()| survey);
    }
    for step in 0..sampled {
        progress(step as f64 / sampled as f64)?;
        let offset = label.layout.zone_at(step * zones / sampled);
        survey
            .read_zone(device, &label, offset)
            .with_context(|| format!("cannot read the zone at byte {offset}"))?;
    }
    for count in [
        &mut survey.zones_in_use,
        &mut survey.segments,
        &mut survey.packets,
        &mut survey.packet_bytes,
        &mut survey.corrupt_segments,
    ] {
        *count = (*count as f64 * (zones as f64 / sampled as f64)).round() as u64;
    }
    Ok(survey)
}

/// Whether the byte at `offset` is part of an intact record, and so was written by the store, whatever it looks like.
pub fn is_in_record(disk: &dyn Disk, label: &VolumeLabel, offset: u64) -> bool {
    let layout = &label.layout;
    let check = || {
        let within =
            offset.checked_sub(layout.first_zone_at).filter(|&within| within < layout.data_bytes())?;
        let zone_bytes = u64::from(layout.zone_bytes);
        let zone = disk.read(layout.zone_at(within / zone_bytes), zone_bytes as usize).ok()?;
        let at = (within % zone_bytes) as usize;
        let start = match layout.log {
            Some(_) => last_record_before(&zone, at, label.id)?,
            None => at - at.checked_rem(record::read_head(&zone, label.id)?.slot_bytes as usize)?,
        };
        let slot = zone.get(start..)?;
        let mut found = Vec::with_capacity(layout.segment_chunks as usize);
        record::read(slot, label.id, Clocks::read(), &mut found)?;
        found.last().map(|last| at - start < last.at as usize + usize::from(last.len))
    };
    check() == Some(true)
}

/// Where the last record of a log's region starts, of those that start no later than `at`.
fn last_record_before(region: &[u8], at: usize, id: u64) -> Option<usize> {
    let (mut chain, mut last) = (Chain::new(BatchHead::decode(region, id)?.seq), None);
    while let Some(piece) = region.get(chain.end as usize..).and_then(|batch| chain.follow(batch, id)) {
        let starts = piece.notes().filter_map(|note| Some(note.record?.at as usize));
        last = starts.filter(|&start| start <= at).last().or(last);
    }
    last
}

impl Survey {
    /// Recovers the log as a router would, and reads about `most_bytes` of its records.
    fn read_log(
        &mut self,
        device: &Device,
        volume: &Volume,
        most_bytes: u64,
        progress: &dyn Fn(f64) -> Result<()>,
    ) -> Result<()> {
        let mut driver = Driver::open(device, volume, false, &|| progress(0.0))?;
        let regions = volume.drive.regions.as_ref().expect("it is a log");
        let in_use = (regions.floor()..regions.next_seq()).filter_map(|seq| regions.find(seq));
        self.zones_in_use = in_use.filter(|region| region.end > 0).count() as u64;
        self.damaged_regions = driver.store.counters.get(Counter::SsdDamagedRegions);
        // An odd step cannot fall in with the index's own pattern.
        let step =
            (self.zones_in_use * u64::from(self.layout.zone_bytes)).div_ceil(most_bytes.max(1)).max(1) | 1;
        let (indexed, mut read) = (driver.store.segments(), 0);
        driver.read_all(step as usize, progress, &mut |job, chunks| {
            read += 1;
            if job.outcome == Outcome::Corrupt {
                self.note_corrupt(job.offset + u64::from(job.skew));
            } else if !chunks.is_empty() {
                self.note_segment(chunks.iter().map(|chunk| chunk.0.len()));
            }
            Ok(())
        })?;
        self.is_estimate = step > 1;
        for count in
            [&mut self.segments, &mut self.packets, &mut self.packet_bytes, &mut self.corrupt_segments]
        {
            *count = (*count as f64 * (indexed as f64 / f64::from(read.max(1)))).round() as u64;
        }
        Ok(())
    }

    fn note_segment(&mut self, packet_lens: impl ExactSizeIterator<Item = usize>) {
        self.segments += 1;
        self.packets += packet_lens.len() as u64;
        self.packet_bytes += packet_lens.sum::<usize>() as u64;
    }

    fn note_corrupt(&mut self, offset: u64) {
        self.corrupt_segments += 1;
        self.corrupt_offsets.extend(Some(offset).filter(|_| self.corrupt_offsets.len() < MAX_LISTED));
    }

    fn read_zone(&mut self, device: &Device, label: &VolumeLabel, offset: u64) -> Result<()> {
        let first = record::read_head(&device.read(offset, 4096)?, label.id);
        let Some(first) = first.filter(|head| label.layout.slot_sizes().contains(&head.slot_bytes)) else {
            return Ok(());
        };
        self.zones_in_use += 1;
        let mut zone = device.read(offset, label.layout.zone_bytes as usize)?;
        Mask::new(label, device.len).remove(offset, &mut zone);
        let (mut found, clocks) = (Vec::with_capacity(label.layout.segment_chunks as usize), Clocks::read());
        for (slot, offset) in
            zone.chunks_exact(first.slot_bytes as usize).zip((offset..).step_by(first.slot_bytes as usize))
        {
            if !record::read_head(slot, label.id)
                .is_some_and(|head| head.generation == first.generation && head.chunks > 0)
            {
                continue;
            }
            if record::read(slot, label.id, clocks, &mut found).is_some() {
                self.note_segment(found.iter().map(|chunk| chunk.len.into()));
            } else {
                self.note_corrupt(offset);
            }
        }
        Ok(())
    }
}
