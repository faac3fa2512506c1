//! An open store as the control thread sees it, and the few writes to its front that must be durable.
//!
//! ```text
//!       0  label, 4 KiB, as drawn in `label.rs`
//!    4 KiB  state, 64 KiB, as drawn in `state.rs`
//!   68 KiB  the same state again, written second, so that one copy is always intact
//!  132 KiB  the bitmap of superseded segments; it counts only while the state has its checksum
//!      ...  the admission policy's counts, as drawn in `counts.rs`; with slots, in the bitmap's place
//!      ...  stripes of zones of slots, or a log's regions and then its spare space
//! ```

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use h2c_core::admission::counts::Saved;
use h2c_core::store::drive::{Drive, Erasures, Superseded};
use h2c_core::store::log::regions::Regions;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::counts;
use super::device::Fault;
use super::history::History;
use super::history_file::Link;
use super::label::BITMAP_AT;
pub use super::label::{FORMAT_VERSION, LABEL_BYTES, MAGIC, MAX_STRIPES, VolumeLabel};
use super::signatures::Signature;
use super::state::{MAX_LINKS, STATE_AT, State};

pub const DAMAGED_STATE: &str = "both copies of the store's state are damaged; if the drive is H2C's, `h2c ssd format --force` empties it";

/// The most memory that the bitmaps of `drives` stores take, with `total_bytes` in all.
pub fn bitmap_memory_bytes(total_bytes: u64, drives: usize) -> u64 {
    // While one is read or written, it has a plain copy and an aligned one too.
    3 * (total_bytes / 32768 + 4096 * drives as u64)
}

/// Synchronous access to a drive, for the few writes that must be durable. Offsets and lengths are multiples
/// of 4,096.
pub trait Disk: Send {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes every completed write durable, the I/O role's included.
    fn sync(&self) -> io::Result<()>;
}

fn bitmap_checksum(bitmap: &[u8], id: u64) -> u32 {
    xxh3_64_with_seed(bitmap, id) as u32 | 1
}

/// What the control thread wants a store's state to say.
pub struct Update {
    pub erasures: Arc<Erasures>,
    pub history: History,
    /// The drive may hold outdated records that only the workers know of, so no later start may use any.
    pub is_void: bool,
}

/// An open store, as the control thread sees it.
pub struct Volume {
    disk: Box<dyn Disk>,
    pub label: VolumeLabel,
    state: State,
    /// The state is saved with everything erased.
    is_void: bool,
    /// A write or sync has failed since the owner last cleared this.
    pub has_failed: bool,
    /// Likewise for a sync alone, after which nobody can tell which earlier writes were kept.
    pub has_failed_sync: bool,
    pub drive: Arc<Drive>,
}

impl Volume {
    fn new(disk: Box<dyn Disk>, label: VolumeLabel, state: State, mut drive: Drive, workers: usize) -> Self {
        let recovering = if drive.blank { 0 } else { workers };
        let regions =
            label.layout.log.map(|log| Regions::new(log.regions, label.id, state.marks.clone(), recovering));
        drive.regions = regions.map(Arc::new);
        Self {
            disk,
            label,
            state,
            is_void: false,
            has_failed: false,
            has_failed_sync: false,
            drive: drive.into(),
        }
    }

    /// Makes an empty store.
    pub fn format(disk: Box<dyn Disk>, label: VolumeLabel, workers: usize) -> Result<Self> {
        // One write, so that no kill leaves a label without a state. Its zeroes remove older signatures.
        let (mut front, state) = (label.encode(), State::unused());
        for at in STATE_AT {
            front.resize(at as usize, 0);
            front.extend(state.encode(label.id).expect("an empty log fits"));
        }
        front.resize(BITMAP_AT as usize, 0);
        disk.write(0, &front).and_then(|()| disk.sync()).context(Fault("cannot write the store's label"))?;
        let drive = Drive::new(label.layout, true, Superseded::from_bytes(&[0; 8]), workers);
        Ok(Self::new(disk, label, state, drive, workers))
    }

    pub fn read_state(disk: &dyn Disk, label: &VolumeLabel) -> Result<State> {
        State::read(disk, label)
            .context(Fault("cannot read the store's state"))?
            .context(Fault(DAMAGED_STATE))
    }

    /// Opens the store that `label` was read from. It writes nothing.
    pub fn open(disk: Box<dyn Disk>, label: VolumeLabel, workers: usize) -> Result<Self> {
        let state = Self::read_state(&*disk, &label)?;
        Ok(Self::with_state(disk, label, state, workers))
    }

    pub fn with_state(disk: Box<dyn Disk>, label: VolumeLabel, state: State, workers: usize) -> Self {
        let mut bitmap = vec![0; label.bitmap_bytes()];
        if state.bitmap_checksum != 0 {
            let read = disk.read(BITMAP_AT, bitmap.len()).ok();
            match read.filter(|read| bitmap_checksum(read, label.id) == state.bitmap_checksum) {
                Some(read) => bitmap = read,
                None => {
                    tracing::warn!(
                        "an SSD store's record of replaced Data is damaged, so the store starts empty"
                    );
                    bitmap.fill(0xff);
                }
            }
        }
        let drive = Drive::new(label.layout, false, Superseded::from_bytes(&bitmap), workers);
        Self::new(disk, label, state, drive, workers)
    }

    pub fn history(&self) -> &History {
        &self.state.history
    }

    pub fn links(&self) -> &[Link] {
        &self.state.links
    }

    /// Replaces what the store remembers of the history file at `place`, as of the next save.
    pub fn set_link(&mut self, place: u64, link: Option<Link>) {
        let links = &mut self.state.links;
        links.retain(|old| old.place != place && link.is_none_or(|link| link.id != old.id));
        links.extend(link);
        links.drain(..links.len().saturating_sub(MAX_LINKS));
    }

    /// No router has used it, so it holds nothing that could be outdated.
    pub fn is_unused(&self) -> bool {
        self.state.is_unused
    }

    /// Erases everything, as of the next save.
    pub fn void(&mut self) {
        Arc::make_mut(&mut self.state.erasures).void();
    }

    pub fn record_history(&mut self, history: &History) -> io::Result<()> {
        self.state.accepted_signatures.get_or_insert_default();
        self.save(State { history: history.clone(), is_unused: false, ..self.state.clone() })
    }

    /// Notes, as of the next save, that these are no sign of another owner.
    pub fn accept_signatures(&mut self, signatures: &[Signature]) {
        self.state.accepted_signatures =
            Some(signatures.iter().map(|signature| signature.checksum).collect());
    }

    /// Takes effect at the next save.
    pub fn stage(&mut self, update: Update) {
        (self.state.erasures, self.state.history) = (update.erasures, update.history);
        self.is_void = update.is_void;
    }

    /// Workers must not write with a new erase epoch before this returns.
    pub fn update(&mut self, update: Update) -> io::Result<()> {
        // The wipes must be durable before the content counts again.
        if self.is_void && !update.is_void {
            self.sync_records()?;
        }
        self.stage(update);
        self.save(self.state.clone())
    }

    pub fn erasures(&self) -> Arc<Erasures> {
        self.state.erasures.clone()
    }

    /// Whether a log has room for `prefix`. It empties as sweeps finish.
    pub fn can_erase(erasures: &Arc<Erasures>, prefix: &[u8]) -> bool {
        let mut erasures = Erasures::clone(erasures);
        erasures.add(prefix);
        State::has_room_for(&erasures)
    }

    #[cfg(test)]
    pub fn erase(&mut self, prefix: &[u8]) -> io::Result<()> {
        let mut erasures = self.erasures();
        Arc::make_mut(&mut erasures).add(prefix);
        self.update(Update { erasures, history: self.history().clone(), is_void: self.is_void })
    }

    /// Drops from the state what the workers have finished with. True if the erase log changed.
    pub fn tidy(&mut self) -> io::Result<bool> {
        let mut state = self.state.clone();
        let swept = self.drive.swept_epoch();
        let shrinks = state.erasures.prefixes.iter().any(|&(_, epoch)| epoch <= swept);
        if !self.drive.is_recovering() {
            state.bitmap_checksum = 0;
        }
        if shrinks {
            Arc::make_mut(&mut state.erasures).prefixes.retain(|&(_, epoch)| epoch > swept);
        }
        if shrinks || state.bitmap_checksum != self.state.bitmap_checksum {
            // The wipes must be durable before the reason for them is forgotten.
            self.sync_records()?;
            self.save(State { marks: self.state.marks.clone(), ..state })?;
        }
        Ok(shrinks)
    }

    /// Ends a run. Unless the drive is `settled`, it may hold Data that has been replaced, so all of it is erased.
    pub fn close(&mut self, settled: bool) -> io::Result<()> {
        self.is_void = !settled;
        if !settled {
            return self.save(self.state.clone());
        }
        let mut state = State { bitmap_checksum: 0, ..self.state.clone() };
        if self.drive.is_recovering() && !self.drive.blank {
            let bitmap = self.drive.superseded.to_bytes();
            self.disk.write(BITMAP_AT, &bitmap)?;
            state.bitmap_checksum = bitmap_checksum(&bitmap, self.label.id);
        }
        self.sync_records()?;
        self.save(State { marks: self.state.marks.clone(), ..state })
    }

    /// Call after [`Self::close`].
    pub fn save_counts(&self, part: &counts::Part) -> io::Result<()> {
        let is_place_taken = self.label.layout.log.is_none() && self.state.bitmap_checksum != 0;
        if is_place_taken { Ok(()) } else { counts::write(&*self.disk, &self.label, part) }
    }

    /// What the last stops left on these stores.
    pub fn saved_counts(volumes: &[Self]) -> Saved {
        let mut saved = Saved::default();
        for volume in volumes.iter().filter(|volume| !volume.drive.blank) {
            saved.add(counts::read(&*volume.disk, &volume.label).unwrap_or_default());
        }
        saved
    }

    /// Makes the workers' completed writes durable, and notes for the next save how far a log's went.
    fn sync_records(&mut self) -> io::Result<()> {
        let marks = self.drive.regions.as_ref().map(|regions| regions.marks());
        self.sync()?;
        self.state.marks = marks.unwrap_or_default();
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.sync().inspect_err(|_| (self.has_failed, self.has_failed_sync) = (true, true))
    }

    fn save(&mut self, mut state: State) -> io::Result<()> {
        // A failed save may still have reached one copy, so the serial is used up either way.
        self.state.serial += 1;
        state.serial = self.state.serial;
        let mut saved = state.clone();
        if self.is_void {
            Arc::make_mut(&mut saved.erasures).void();
        }
        let bytes = saved.encode(self.label.id).ok_or_else(|| io::Error::other("the erase log is full"))?;
        self.write_copies(&bytes).inspect_err(|_| self.has_failed = true)?;
        self.state = state;
        Ok(())
    }

    /// One copy is enough only if the other cannot be read either, since an older state must never count again.
    fn write_copies(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut has_lost_one = false;
        for at in STATE_AT {
            match self.disk.write(at, bytes) {
                Ok(()) => self.sync()?,
                Err(error) if has_lost_one => return Err(error),
                Err(error) => match State::read_copy(&*self.disk, at, &self.label) {
                    Ok(Some(_)) => return Err(error),
                    Ok(None) | Err(_) => has_lost_one = true,
                },
            }
        }
        Ok(())
    }
}
