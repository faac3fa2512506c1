//! The front of a store: what it is, and what has been erased from it. Numbers are little-endian.
//!
//! ```text
//!       0  label, 4 KiB, written once:
//!             magic "H2C-SSD\n" | format version u32 | sector bytes u32 | id u64 | total bytes u64 |
//!             first zone offset u64 | smallest slot u32 | zone bytes u32 | zones per stripe u32 |
//!             stripes u32 | chunks per segment u32 | zero u32 | checksum u64 of the 64 bytes before it
//!    4 KiB  state, 64 KiB, as drawn in `state.rs`
//!   68 KiB  the same state again, written second, so that one copy is always intact
//!  132 KiB  the bitmap of superseded segments; it counts only while the state has its checksum
//!      ...  stripes of zones of slots
//! ```

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use h2c_core::store::drive::{Drive, Erasures, Superseded};
use h2c_core::store::layout::Layout;
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::device::Fault;
use super::history::History;
use super::record::Fields;
use super::signatures::Signature;
use super::state::{STATE_AT, STATE_BYTES, State};
use crate::units::Size;

pub const FORMAT_VERSION: u32 = 1;
pub const MAGIC: &[u8; 8] = b"H2C-SSD\n";
pub const LABEL_BYTES: usize = 4096;
const LABEL_FIELD_BYTES: usize = 64;
const BITMAP_AT: u64 = (LABEL_BYTES + 2 * STATE_BYTES) as u64;
pub const MAX_STRIPES: u32 = 256;
const MIN_ZONES_PER_STRIPE: u64 = 3;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeLabel {
    /// Random and secret. It seeds every checksum, so nothing from an earlier format is accepted.
    pub id: u64,
    pub total_bytes: u64,
    pub layout: Layout,
}

impl VolumeLabel {
    /// Divides `size` bytes so that `workers` can share them, as can most other numbers of workers.
    pub fn plan(size: u64, sector_bytes: u32, segment_chunks: u32, workers: u32, id: u64) -> Result<Self> {
        let total_bytes = size / 4096 * 4096;
        let bitmap_bytes = (total_bytes / 32768).max(1).next_multiple_of(4096);
        let mut layout = Layout {
            sector_bytes,
            // Larger drives get larger smallest slots, to bound the address space that the index reserves.
            min_slot_bytes: (total_bytes >> 26).next_power_of_two().clamp(sector_bytes.into(), 4096) as u32,
            zone_bytes: 0,
            zones_per_stripe: 0,
            stripes: 0,
            segment_chunks,
            first_zone_at: BITMAP_AT + bitmap_bytes,
        };
        let smallest_zone = (layout.max_slot_bytes() as u64).next_power_of_two().max(256 << 10);
        let zone_bytes = match total_bytes >> 20 {
            0..512 => smallest_zone,
            512..65536 => smallest_zone * 4,
            _ => smallest_zone * 16,
        };
        let zones = total_bytes.saturating_sub(layout.first_zone_at) / zone_bytes;
        let fewest = u64::from(workers.next_power_of_two());
        ensure!(workers <= MAX_STRIPES, "an SSD store serves at most {MAX_STRIPES} workers, not {workers}");
        ensure!(
            zones >= fewest * MIN_ZONES_PER_STRIPE,
            "{} is too small for an SSD store with {workers} worker(s); give it at least {}",
            Size(size),
            Size((fewest * MIN_ZONES_PER_STRIPE * zone_bytes + (1 << 20)).next_multiple_of(1 << 20)),
        );
        // More stripes divide more evenly among workers, but each needs zones enough for a mix of sizes.
        let with_zones = |each: u64| 1 << (zones / each).max(1).ilog2();
        let even = if workers.is_power_of_two() { 8 } else { 4 * fewest };
        let stripes = with_zones(62).max(even.min(with_zones(7))).max(fewest).min(MAX_STRIPES.into());
        (layout.zone_bytes, layout.stripes) = (zone_bytes as u32, stripes as u32);
        layout.zones_per_stripe = (zones / stripes) as u32;
        Ok(Self { id, total_bytes, layout })
    }

    fn encode(&self) -> Vec<u8> {
        let layout = &self.layout;
        let mut out = MAGIC.to_vec();
        for field in &[FORMAT_VERSION, layout.sector_bytes] {
            out.put(&field.to_le_bytes());
        }
        for field in &[self.id, self.total_bytes, layout.first_zone_at] {
            out.put(&field.to_le_bytes());
        }
        let shape = [layout.min_slot_bytes, layout.zone_bytes, layout.zones_per_stripe, layout.stripes];
        shape.iter().chain(&[layout.segment_chunks, 0]).for_each(|field| out.put(&field.to_le_bytes()));
        out.put(&xxh3_64(&out).to_le_bytes());
        out.resize(LABEL_BYTES, 0);
        out
    }

    /// `None` if the bytes are not from an H2C store at all.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(rest) = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() >= LABEL_BYTES) else {
            return Ok(None);
        };
        let mut fields = Fields(rest);
        let version = fields.u32();
        ensure!(
            version <= FORMAT_VERSION,
            "the store has format version {version}, from a newer H2C; this one reads up to version \
             {FORMAT_VERSION} and has left it untouched"
        );
        // Partitioning leaves the start of the first sector alone, so a label can outlive its store.
        if bytes[LABEL_FIELD_BYTES + 8..LABEL_BYTES].iter().any(|&byte| byte != 0) {
            return Ok(None);
        }
        let (sector_bytes, id, total_bytes, first_zone_at) =
            (fields.u32(), fields.u64(), fields.u64(), fields.u64());
        let layout = Layout {
            sector_bytes,
            first_zone_at,
            min_slot_bytes: fields.u32(),
            zone_bytes: fields.u32(),
            zones_per_stripe: fields.u32(),
            stripes: fields.u32(),
            segment_chunks: fields.u32(),
        };
        let label = Self { id, total_bytes, layout };
        if Fields(&bytes[LABEL_FIELD_BYTES..]).u64() != xxh3_64(&bytes[..LABEL_FIELD_BYTES])
            || !label.is_sound()
        {
            bail!(Fault(
                "the store's label is damaged; `h2c ssd format --force` makes an empty store in its place"
            ));
        }
        Ok(Some(label))
    }

    pub fn is_sound(&self) -> bool {
        let layout = &self.layout;
        let is_power_in = |n: u32, low: u32, high: u32| n.is_power_of_two() && (low..=high).contains(&n);
        is_power_in(layout.sector_bytes, 512, 4096)
            && is_power_in(layout.min_slot_bytes, layout.sector_bytes, 4096)
            && is_power_in(layout.stripes, 1, MAX_STRIPES)
            && (1..=MAX_SEGMENT_CHUNKS).contains(&layout.segment_chunks)
            && is_power_in(layout.zone_bytes, layout.max_slot_bytes() as u32, 16 << 20)
            && layout.zones_per_stripe > 0
            && layout.first_zone_at > BITMAP_AT
            && layout.first_zone_at.is_multiple_of(4096)
            && self
                .total_bytes
                .checked_sub(layout.first_zone_at)
                .is_some_and(|room| room >= layout.data_bytes())
    }

    fn bitmap_bytes(&self) -> usize {
        (self.layout.first_zone_at - BITMAP_AT) as usize
    }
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
    fn new(disk: Box<dyn Disk>, label: VolumeLabel, state: State, drive: Drive) -> Self {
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
        Ok(Self::new(disk, label, state, drive))
    }

    pub fn read_state(disk: &dyn Disk, label: &VolumeLabel) -> Result<State> {
        State::read(disk, label.id)
            .context(Fault("cannot read the store's state"))?
            .context(Fault(DAMAGED_STATE))
    }

    /// Opens the store that `label` was read from. It writes nothing.
    pub fn open(disk: Box<dyn Disk>, label: VolumeLabel, workers: usize) -> Result<Self> {
        let state = Self::read_state(&*disk, &label)?;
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
        Ok(Self::new(disk, label, state, drive))
    }

    pub fn history(&self) -> &History {
        &self.state.history
    }

    /// Erases everything, as of the next save, if the store missed a change that `history` knows of.
    pub fn void_if_behind(&mut self, history: &History) -> bool {
        let is_behind = !self.state.is_unused && self.state.history.is_behind(history);
        if is_behind {
            Arc::make_mut(&mut self.state.erasures).void();
        }
        is_behind
    }

    pub fn record_history(&mut self, history: &History) -> io::Result<()> {
        self.state.accepted_signatures.get_or_insert_default();
        self.save(State { history: history.clone(), is_unused: false, ..self.state.clone() })
    }

    /// Notes, as of the next save, that these are no sign of another owner.
    pub fn accept_signatures(&mut self, signatures: &[Signature]) {
        self.state.accepted_signatures = Some(signatures.iter().map(|signature| signature.offset).collect());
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
            self.sync()?;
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
            self.sync()?;
            self.save(state)?;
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
        self.sync()?;
        self.save(state)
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
                Err(error) => match State::read_copy(&*self.disk, at, self.label.id) {
                    Ok(Some(_)) => return Err(error),
                    Ok(None) | Err(_) => has_lost_one = true,
                },
            }
        }
        Ok(())
    }
}
