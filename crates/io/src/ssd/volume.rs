//! The front of a store: what it is, and what has been erased from it. Numbers are little-endian.
//!
//! ```text
//!       0  label, 4 KiB, written once:
//!             magic "H2C-SSD\n" | format version u32 | sector bytes u32 | id u64 | total bytes u64 |
//!             first zone offset u64 | smallest slot u32 | zone bytes u32 | zones per stripe u32 |
//!             stripes u32 | chunks per segment u32 | zero u32 | checksum u64 of the 64 bytes before it
//!    4 KiB  state, 64 KiB:
//!             checksum u64 | bytes u32 | bitmap checksum u32 | serial u64 | erase epoch u64 |
//!             for each erased prefix { epoch u64, name bytes u16, name }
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

use super::record::Fields;
use crate::units::Size;

pub const FORMAT_VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"H2C-SSD\n";
pub const LABEL_BYTES: usize = 4096;
const LABEL_FIELD_BYTES: usize = 64;
const STATE_BYTES: usize = 64 << 10;
const STATE_HEAD_BYTES: usize = 32;
const STATE_AT: [u64; 2] = [LABEL_BYTES as u64, (LABEL_BYTES + STATE_BYTES) as u64];
const BITMAP_AT: u64 = (LABEL_BYTES + 2 * STATE_BYTES) as u64;
pub const MAX_STRIPES: u32 = 256;
const MIN_ZONES_PER_STRIPE: u64 = 3;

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
            bail!("the store's label is damaged; `h2c ssd format --force` makes an empty store in its place");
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

#[derive(Clone, Debug, Default)]
pub struct State {
    serial: u64,
    /// Zero if the bitmap does not count.
    bitmap_checksum: u32,
    pub erasures: Arc<Erasures>,
}

impl State {
    fn with_erased(mut self, prefix: &[u8]) -> Self {
        Arc::make_mut(&mut self.erasures).add(prefix);
        self
    }

    /// `None` if the erased prefixes do not fit.
    fn encode(&self, id: u64) -> Option<Vec<u8>> {
        let prefixes = &self.erasures.prefixes;
        let len = STATE_HEAD_BYTES + prefixes.iter().map(|(prefix, _)| 10 + prefix.len()).sum::<usize>();
        let mut out = vec![0; 8];
        for field in &[len as u32, self.bitmap_checksum] {
            out.put(&field.to_le_bytes());
        }
        for field in &[self.serial, self.erasures.epoch] {
            out.put(&field.to_le_bytes());
        }
        for (prefix, epoch) in prefixes {
            out.put(&epoch.to_le_bytes());
            out.put(&(prefix.len() as u16).to_le_bytes());
            out.put(prefix);
        }
        let checksum = xxh3_64_with_seed(&out[8..], id);
        out[..8].copy_from_slice(&checksum.to_le_bytes());
        out.resize(len.next_multiple_of(4096), 0);
        (len <= STATE_BYTES).then_some(out)
    }

    pub fn decode(bytes: &[u8], id: u64) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (checksum, len, bitmap_checksum) = (fields.u64(), fields.u32() as usize, fields.u32());
        let (serial, epoch) = (fields.u64(), fields.u64());
        let mut rest =
            bytes.get(STATE_HEAD_BYTES..len).filter(|_| xxh3_64_with_seed(&bytes[8..len], id) == checksum)?;
        let mut prefixes = Vec::new();
        while let Some((entry, tail)) = rest.split_at_checked(10) {
            let mut entry = Fields(entry);
            let (since, prefix);
            since = entry.u64();
            (prefix, rest) = tail.split_at_checked(entry.u16().into())?;
            prefixes.push((prefix.to_vec(), since));
        }
        Some(Self { serial, bitmap_checksum, erasures: Arc::new(Erasures { epoch, prefixes }) })
    }

    /// The newer intact copy, if there is one.
    pub fn read(disk: &dyn Disk, id: u64) -> io::Result<Option<Self>> {
        let mut newest = None::<Self>;
        for at in STATE_AT {
            let copy = Self::decode(&disk.read(at, STATE_BYTES)?, id);
            newest = newest.into_iter().chain(copy).max_by_key(|state| state.serial);
        }
        Ok(newest)
    }
}

fn bitmap_checksum(bitmap: &[u8], id: u64) -> u32 {
    xxh3_64_with_seed(bitmap, id) as u32 | 1
}

/// An open store, as the control thread sees it.
pub struct Volume {
    disk: Box<dyn Disk>,
    pub label: VolumeLabel,
    state: State,
    pub drive: Arc<Drive>,
}

impl Volume {
    /// Makes an empty store.
    pub fn format(disk: Box<dyn Disk>, label: VolumeLabel, workers: usize) -> Result<Self> {
        let superseded = Superseded::from_bytes(&[0; 8]);
        let drive = Arc::new(Drive::new(label.layout, true, superseded, workers));
        let mut volume = Self { disk, label, state: State::default(), drive };
        // The label goes first: a crash after it leaves a store that the next start formats again.
        let mut front = label.encode();
        // The zeroes remove the signatures of whatever was here before.
        front.resize(BITMAP_AT as usize, 0);
        volume.disk.write(0, &front).context("cannot write the store's label")?;
        volume.save(State::default()).context("cannot write the store's state")?;
        Ok(volume)
    }

    /// Opens the store that `label` was read from.
    pub fn open(disk: Box<dyn Disk>, label: VolumeLabel, workers: usize) -> Result<Self> {
        let Some(state) = State::read(&*disk, label.id).context("cannot read the store's state")? else {
            tracing::warn!("both copies of an SSD store's erase log are damaged, so the store starts empty");
            let id = xxh3_64(&label.id.to_le_bytes());
            return Self::format(disk, VolumeLabel { id, ..label }, workers);
        };
        let mut bitmap = vec![0; label.bitmap_bytes()];
        if state.bitmap_checksum != 0 {
            bitmap = disk.read(BITMAP_AT, bitmap.len()).context("cannot read the store's bitmap")?;
            if bitmap_checksum(&bitmap, label.id) != state.bitmap_checksum {
                tracing::warn!(
                    "an SSD store's record of replaced Data is damaged, so the store starts empty"
                );
                bitmap.fill(0xff);
            }
        }
        let drive = Arc::new(Drive::new(label.layout, false, Superseded::from_bytes(&bitmap), workers));
        Ok(Self { disk, label, state, drive })
    }

    pub fn erasures(&self) -> Arc<Erasures> {
        self.state.erasures.clone()
    }

    /// Whether a log has room for `prefix`. It empties as sweeps finish.
    pub fn can_erase(erasures: &Arc<Erasures>, prefix: &[u8]) -> bool {
        State { erasures: erasures.clone(), ..State::default() }.with_erased(prefix).encode(0).is_some()
    }

    /// Records an erase durably. Workers must not learn of it before this returns.
    pub fn erase(&mut self, prefix: &[u8]) -> io::Result<()> {
        self.save(self.state.clone().with_erased(prefix))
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
            self.disk.sync()?;
            self.save(state)?;
        }
        Ok(shrinks)
    }

    /// Ends a run. Unless the drive is `settled`, it may hold Data that has been replaced, so all of it is erased.
    pub fn close(&mut self, settled: bool) -> io::Result<()> {
        if !settled {
            return self.erase(&[]);
        }
        let mut state = State { bitmap_checksum: 0, ..self.state.clone() };
        if self.drive.is_recovering() && !self.drive.blank {
            let bitmap = self.drive.superseded.to_bytes();
            self.disk.write(BITMAP_AT, &bitmap)?;
            state.bitmap_checksum = bitmap_checksum(&bitmap, self.label.id);
        }
        self.disk.sync()?;
        self.save(state)
    }

    fn save(&mut self, mut state: State) -> io::Result<()> {
        // A failed save may still have reached one copy, so the serial is used up either way.
        self.state.serial += 1;
        state.serial = self.state.serial;
        let bytes = state.encode(self.label.id).ok_or_else(|| io::Error::other("the erase log is full"))?;
        for at in STATE_AT {
            self.disk.write(at, &bytes)?;
            self.disk.sync()?;
        }
        self.state = state;
        Ok(())
    }
}
