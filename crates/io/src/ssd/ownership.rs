//! Whether what is on a drive is an H2C store: a whole one, a damaged one, or a label that another owner left alone.

use anyhow::{Context, Result, bail, ensure};

use super::device::{Device, Fault};
use super::history::History;
use super::record::{self, Fields};
use super::signatures::{self, Signature};
use super::state::{STATE_AT, STATE_BYTES, State};
use super::survey;
use super::volume::{Disk, LABEL_BYTES, Volume, VolumeLabel};

/// Where the label has the store's id.
const ID_AT: usize = 16;
/// How many zones are searched for a record that is newer than a RAID superblock.
const DATED_ZONES: u64 = 4096;

impl Device {
    pub fn signatures(&self) -> Vec<Signature> {
        signatures::find(self, self.len)
    }

    /// The label, if the store behind it is still there: another owner may have left the first 4 KiB alone.
    pub fn own_label(&self) -> Result<Option<VolumeLabel>> {
        let Some(label) = self.label()? else { return Ok(None) };
        let state = Volume::read_state(self, &label);
        let is_harmless = |signature: &Signature| {
            let is_excused = match state.as_ref().map(|state| &state.accepted_signatures) {
                Ok(Some(accepted)) => accepted.contains(&signature.checksum),
                // Older releases formatted without wiping these.
                Ok(None) => signature.is_spare || self.is_older_raid(signature, &label),
                Err(_) => false,
            };
            is_excused || survey::is_in_record(self, &label, signature.offset)
        };
        if let Some(Signature { owner, offset, .. }) = self.signatures().iter().find(|it| !is_harmless(it)) {
            let remedy = match state {
                Ok(_) => format!(
                    "if that is a leftover, `wipefs --offset {offset}` removes it and keeps the store, and "
                ),
                Err(_) => String::new(),
            };
            bail!(
                "it has an H2C label, but also the signature of {owner} at byte {offset}, so it may hold data that \
                 is not H2C's; {remedy}`h2c ssd format --force` overwrites it"
            );
        }
        match state {
            Err(_) if self.len < label.layout.first_zone_at => {
                bail!(Fault("the store is cut short; restore it, or empty it with `h2c ssd format --force`"))
            }
            state => state.map(|_| Some(label)),
        }
    }

    /// The label of a store that is ours, and all there.
    pub fn whole_label(&self) -> Result<VolumeLabel> {
        self.if_whole(self.own_label()?)
    }

    pub(super) fn if_whole(&self, label: Option<VolumeLabel>) -> Result<VolumeLabel> {
        let label = label.context("it is not an H2C store")?;
        ensure!(
            self.len >= label.total_bytes,
            Fault("the store is cut short; restore it, or empty it with `h2c ssd format`")
        );
        Ok(label)
    }

    /// Whether this is an md superblock, and a store of slots has been written since its array last ran.
    fn is_older_raid(&self, signature: &Signature, label: &VolumeLabel) -> bool {
        let Some(array) = signatures::read_md(self, signature.offset) else { return false };
        // A store that ends before the superblock may be inside the array, whose dates lag while it is being written.
        if signature.offset >= label.total_bytes && !array.is_clean {
            return false;
        }
        let (layout, stripes) = (&label.layout, u64::from(label.layout.stripes));
        (0..layout.zones().min(DATED_ZONES)).any(|step| {
            let zone = step % stripes * u64::from(layout.zones_per_stripe) + step / stripes;
            let head = self.read(layout.zone_at(zone), 4096).unwrap_or_default();
            record::written_at_ms(&head, label.id).is_some_and(|ms| ms / 1000 > array.last_used_s)
        })
    }

    /// Whether a drive without a label has a store's state, and no sign of another owner.
    pub(super) fn has_lost_its_label(&self) -> bool {
        let Ok(front) = self.read(0, LABEL_BYTES) else { return false };
        // The id may be gone with the label, but other data is unlikely to have two equal parts just here.
        let [first, second] = STATE_AT.map(|at| self.read_state_copy(at));
        (self.salvage_history().is_some() || State::are_twins(&first, &second))
            && !signatures::is_in_front(&front)
            && self.signatures().is_empty()
    }

    /// What a store that cannot be used knows of the runs that it took part in.
    pub fn salvage_history(&self) -> Option<History> {
        let id = Fields(&self.read(0, ID_AT + 8).ok()?[ID_AT..]).u64();
        let states = STATE_AT.into_iter().filter_map(|at| State::decode(&self.read_state_copy(at), id));
        states.max_by_key(|state| state.serial).map(|state| state.history)
    }

    /// As much of it as is there.
    fn read_state_copy(&self, at: u64) -> Vec<u8> {
        match self.len.saturating_sub(at).min(STATE_BYTES as u64) {
            0 => Vec::new(),
            len => self.read(at, len as usize).unwrap_or_default(),
        }
    }
}
