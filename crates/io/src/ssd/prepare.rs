//! Decides which store a drive is to have, and makes, opens or grows it.

use anyhow::{Context, Result, ensure};
use h2c_core::store::layout::LayoutKind;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::device::{DEFAULT_FILE_BYTES, Device, Doubt, Fault};
use super::label::{LABEL_BYTES, LogPlan, MAX_BLOCK_BYTES, VolumeLabel, in_use};
use super::mask::Mask;
use super::signatures;
use super::volume::{Disk, Volume};
use crate::units::Size;

/// `h2c run` reads a device up to this size to see that it is blank. Larger ones need `h2c ssd format`.
const QUICK_BLANK_CHECK_BYTES: u64 = 16 << 30;
pub const FOREIGN: &str = "it holds data that is not an H2C store; `h2c ssd format --force` overwrites it";

/// What a router asks of a store.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub size: Option<u64>,
    pub segment_chunks: u32,
    pub workers: u32,
    /// That of a new store.
    pub layout: LayoutKind,
    /// A store with the other layout is refused.
    pub needs_layout: bool,
    pub spare_percent: Option<u8>,
}

impl Default for Wanted {
    fn default() -> Self {
        Self {
            size: None,
            segment_chunks: 8,
            workers: 1,
            layout: LayoutKind::Log,
            needs_layout: false,
            spare_percent: None,
        }
    }
}

impl Device {
    /// The label of a new store here. Without a size, it fills the device or the file.
    pub fn plan(&self, wanted: Wanted) -> Result<VolumeLabel> {
        let size = wanted.size.unwrap_or(if self.len > 0 { self.len } else { DEFAULT_FILE_BYTES });
        self.check_size(size)?;
        let Wanted { segment_chunks, workers, .. } = wanted;
        let ((physical_bytes, optimal_bytes), id) = (self.preferred_bytes(), h2c_mem::secret());
        let spare_percent = wanted.spare_percent.unwrap_or(0);
        if wanted.layout == LayoutKind::Slots {
            let sector_bytes = self.sector_bytes.max(physical_bytes.next_power_of_two().min(4096));
            let label =
                VolumeLabel::plan(in_use(size, spare_percent), sector_bytes, segment_chunks, workers, id)?;
            return Ok(VolumeLabel { total_bytes: size / 4096 * 4096, ..label });
        }
        let physical_bytes = physical_bytes.max(4096);
        let is_usable =
            (1..=MAX_BLOCK_BYTES).contains(&optimal_bytes) && optimal_bytes.is_multiple_of(physical_bytes);
        let plan = |block_bytes| {
            let plan = LogPlan {
                sector_bytes: self.sector_bytes,
                block_bytes,
                segment_chunks,
                workers,
                spare_percent,
            };
            VolumeLabel::plan_log(size, plan, id)
        };
        // A small store's regions have no room for large blocks.
        match plan(optimal_bytes)? {
            label if is_usable && label.layout.log.is_some_and(|log| log.block_bytes == optimal_bytes) => {
                Ok(label)
            }
            _ => plan(physical_bytes),
        }
    }

    /// Decides, without writing, what a router will use: the store that is here (true), or a new one on a blank
    /// drive (false).
    pub fn choose(&self, wanted: Wanted) -> Result<(VolumeLabel, bool)> {
        let Some(label) = self.own_label()? else {
            let doubt = |what: &str| Doubt(format!("{what}; `h2c ssd format --force` overwrites it"));
            if (1..LABEL_BYTES as u64).contains(&self.len) {
                ensure!(
                    wanted.size.is_some() && self.is_blank()?,
                    doubt("it is a store that was cut short, or not an H2C store")
                );
            }
            ensure!(!self.has_lost_its_label(), doubt("it has a store's state, but the label is damaged"));
            let label = self.plan(wanted)?;
            ensure!(
                !self.is_block_device || self.len <= QUICK_BLANK_CHECK_BYTES,
                "it is not an H2C store; prepare it once with `h2c ssd format`"
            );
            ensure!(self.is_blank()?, "{FOREIGN}");
            return Ok((label, false));
        };
        let remedy = "or empty it with `h2c ssd format";
        let mut label = self.if_whole(Some(label))?;
        ensure!(
            !wanted.needs_layout || wanted.layout == label.layout.kind(),
            "the store there has the {} layout, not {}: leave out ssd.layout (--ssd-layout), or copy it with `h2c ssd convert`",
            label.layout.kind().name(),
            wanted.layout.name()
        );
        if let Some(log) = label.layout.log {
            ensure!(
                wanted.spare_percent.is_none_or(|percent| percent == log.spare_percent),
                "the store there keeps {}% spare: give ssd.spare_percent that or nothing, {remedy} --spare-percent N`",
                log.spare_percent
            );
            if let Some(size) = wanted.size.filter(|size| size / 4096 * 4096 > label.total_bytes) {
                ensure!(
                    !self.is_block_device || size - label.total_bytes <= QUICK_BLANK_CHECK_BYTES,
                    "the store there has {}: give that size or none, or enlarge it once with `h2c ssd grow`",
                    Size(label.total_bytes)
                );
                label = self.plan_growth(label, size, false)?;
            }
        }
        let layout = label.layout;
        ensure!(
            wanted.size.is_none_or(|size| size / 4096 * 4096 == label.total_bytes),
            "the store there has {}: give that size or none, {remedy} --size SIZE`",
            Size(label.total_bytes)
        );
        ensure!(
            layout.segment_chunks == wanted.segment_chunks,
            "the store there has segments of {0} chunks: set cache.segment_chunks = {0}, {remedy} --segment-chunks N`",
            layout.segment_chunks
        );
        ensure!(
            wanted.workers <= layout.stripes,
            "the store there has {0} stripes, so it serves at most {0} workers: use fewer, {remedy} --workers N`",
            layout.stripes
        );
        Ok((label, true))
    }

    /// Without O_DIRECT, if the store was made on a drive with smaller sectors.
    pub(super) fn for_sectors_of(&self, sector_bytes: u32) -> Result<Self> {
        let is_direct = self.is_direct && sector_bytes >= self.sector_bytes;
        if self.is_direct && !is_direct {
            fcntl(&*self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
        }
        Ok(Self { is_direct, ..self.clone() })
    }

    /// Opens or creates what [`Self::choose`] chose.
    pub fn mount(&mut self, (label, exists): (VolumeLabel, bool), workers: usize) -> Result<Volume> {
        *self = self.for_sectors_of(label.layout.sector_bytes)?;
        if exists {
            self.grow(&label)?;
            let mut volume = Volume::open(Box::new(self.clone()), label, workers)?;
            volume.accept_signatures(&self.signatures());
            // A copy or a restored backup may have holes. What it holds is worth serving even if they stay.
            if let Err(error) = self.reserve(label.total_bytes) {
                tracing::warn!("SSD {:?} is a sparse file, and may run out of space: {error:#}", self.path);
            }
            return Ok(volume);
        }
        self.reserve(label.total_bytes)?;
        let volume = Volume::format(Box::new(self.clone()), label, workers)?;
        self.discard_unused(label.layout.first_zone_at, &label);
        Ok(volume)
    }

    /// Makes an empty store. Without `force`, only over nothing or over a store that is provably ours.
    pub fn format(&mut self, wanted: Wanted, force: bool) -> Result<()> {
        let label = self.plan(wanted)?;
        if !force {
            // A file is cut to the new size, so all that follows the old store would be lost.
            let end = if self.is_block_device { label.total_bytes } else { self.len };
            let unclaimed = self.own_label()?.map_or(0..self.len, |old| old.total_bytes..end);
            ensure!(self.is_blank_within(unclaimed, |_| Ok(()))?, "{FOREIGN}");
        }
        self.reserve(label.total_bytes)?;
        if !self.is_block_device {
            self.file.set_len(label.total_bytes)?;
            self.len = label.total_bytes;
        }
        signatures::wipe(self, self.len).context("cannot wipe the signatures of its former owner")?;
        Volume::format(Box::new(self.clone()), label, 1)?;
        self.discard_unused(label.layout.first_zone_at, &label);
        Ok(())
    }

    /// Tells the drive that the store's space from `from` on holds nothing. A store works without that.
    fn discard_unused(&self, from: u64, label: &VolumeLabel) {
        if let Err(error) = self.discard(from..label.total_bytes) {
            tracing::warn!("SSD {:?} failed to discard the store's space: {error}", self.path);
        }
    }

    /// `label` with `size` bytes, if nothing else lies in what that adds. `force` skips the look.
    pub fn plan_growth(&self, label: VolumeLabel, size: u64, force: bool) -> Result<VolumeLabel> {
        ensure!(
            size / 4096 * 4096 >= label.total_bytes,
            "the store there has {}, and cannot shrink; `h2c ssd convert` copies it into a smaller one",
            Size(label.total_bytes)
        );
        self.check_size(size)?;
        let grown = label.resized(size)?;
        ensure!(
            force || self.is_blank_within(label.total_bytes..grown.total_bytes, |_| Ok(()))?,
            "there is data after the store's end; `h2c ssd grow --force` overwrites it"
        );
        Ok(grown)
    }

    /// Gives the store that is here the label from [`Self::plan_growth`]. It keeps its content.
    pub fn grow(&mut self, grown: &VolumeLabel) -> Result<()> {
        let Some(old) = self.label()?.filter(|old| old != grown) else { return Ok(()) };
        self.reserve(grown.total_bytes)?;
        self.discard_unused(old.total_bytes, grown);
        for signature in self.signatures() {
            if (old.total_bytes..grown.total_bytes).contains(&signature.offset) {
                self.write(signature.offset / 4096 * 4096, &[0; 4096])
                    .context("cannot wipe a former owner's signature")?;
            }
        }
        self.unmask_former_end(&old, grown).context(Fault("cannot rewrite the store's end"))?;
        // Every byte that changes is in the first sector, so a crash leaves one label or the other.
        let written = self.sync().and_then(|()| self.write(0, &grown.encode())).and_then(|()| self.sync());
        written.context(Fault("cannot write the store's label"))
    }

    /// Reads will no longer look for masked bytes where the store used to end.
    fn unmask_former_end(&self, old: &VolumeLabel, grown: &VolumeLabel) -> std::io::Result<()> {
        let (before, after) = (Mask::new(old, self.len), Mask::new(grown, self.len));
        for start in before.offsets().map(|offset| offset / 4096 * 4096) {
            let mut block = self.read(start, 4096)?;
            if before.remove(start, &mut block) {
                after.apply(start, &mut block);
                self.write(start, &block)?;
            }
        }
        Ok(())
    }

    fn check_size(&self, size: u64) -> Result<()> {
        ensure!(
            !self.is_block_device || size <= self.len,
            "the device has {}, less than the {} asked for",
            Size(self.len),
            Size(size)
        );
        Ok(())
    }
}
