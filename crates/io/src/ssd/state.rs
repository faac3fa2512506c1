//! The part of a store's front that changes. It is kept twice. Numbers are little-endian.
//!
//! ```text
//! checksum u64 | bytes u32 | bitmap checksum u32 | serial u64 | erase epoch u64 |
//! for each erased prefix { epoch u64, name bytes u16, name }
//! then an extension, which its own checksum tells from what an older release left there:
//! checksum u64 | bytes u32 | flags u32 | history |
//! with its flag: links u32, for each { place u64, id u64, run u64 } | for each accepted signature { checksum u64 }
//! then, on a log, its marks, whose checksum is seeded with the complement of the first:
//! checksum u64 | bytes u32 | floor u64 | next sequence number u64 | newest hiding region u64 |
//! for each region without a summary { sequence number u64, end u32 }
//! ```

use std::io;
use std::sync::Arc;

use h2c_core::store::drive::Erasures;
use h2c_core::store::log::regions::Marks;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::history::{History, MAX_HISTORY_BYTES};
use super::history_file::Link;
use super::record::Fields;
use super::volume::{Disk, LABEL_BYTES, VolumeLabel};

pub const STATE_BYTES: usize = 64 << 10;
pub const STATE_AT: [u64; 2] = [LABEL_BYTES as u64, (LABEL_BYTES + STATE_BYTES) as u64];
const HEAD_BYTES: usize = 32;
const EXTENSION_HEAD_BYTES: usize = 16;
/// What new erases leave free for the extension.
const EXTENSION_BYTES: usize =
    EXTENSION_HEAD_BYTES + MAX_HISTORY_BYTES + 4 + MAX_LINKS * LINK_BYTES + 64 * 8 + MARKS_HEAD_BYTES;
const MARKS_HEAD_BYTES: usize = 36;
const MARK_BYTES: usize = 12;
pub const MAX_LINKS: usize = 8;
const LINK_BYTES: usize = 24;
const UNUSED: u32 = 1;
const HAS_MARKS: u32 = 2;
const HAS_LINKS: u32 = 4;

#[derive(Clone, Debug, Default)]
pub struct State {
    pub serial: u64,
    /// Zero if the bitmap does not count.
    pub bitmap_checksum: u32,
    pub erasures: Arc<Erasures>,
    pub history: History,
    /// The history files that it has run with, the latest last.
    pub links: Vec<Link>,
    /// No router has used the store, so it holds nothing that could be outdated.
    pub is_unused: bool,
    /// The checksums of the signatures that are known to be harmless. `None` without an extension.
    pub accepted_signatures: Option<Vec<u64>>,
    pub marks: Marks,
}

impl State {
    pub fn unused() -> Self {
        Self { is_unused: true, accepted_signatures: Some(Vec::new()), ..Self::default() }
    }

    fn log_bytes(erasures: &Erasures) -> usize {
        HEAD_BYTES + erasures.prefixes.iter().map(|(prefix, _)| 10 + prefix.len()).sum::<usize>()
    }

    pub fn has_room_for(erasures: &Erasures) -> bool {
        Self::log_bytes(erasures) + EXTENSION_BYTES <= STATE_BYTES
    }

    /// `None` if the erased prefixes do not fit.
    pub fn encode(&self, id: u64) -> Option<Vec<u8>> {
        let len = Some(Self::log_bytes(&self.erasures)).filter(|&len| len <= STATE_BYTES)?;
        let mut out = vec![0; 8];
        out.put(&(len as u32).to_le_bytes());
        out.put(&self.bitmap_checksum.to_le_bytes());
        out.put(&self.serial.to_le_bytes());
        out.put(&self.erasures.epoch.to_le_bytes());
        for (prefix, epoch) in &self.erasures.prefixes {
            out.put(&epoch.to_le_bytes());
            out.put(&(prefix.len() as u16).to_le_bytes());
            out.put(prefix);
        }
        let checksum = seal(&mut out, id);
        // An older release may have filled the log. The extension then waits for the sweep to empty it.
        out.extend(
            self.encode_extension(checksum)
                .filter(|bytes| len + bytes.len() <= STATE_BYTES)
                .unwrap_or_default(),
        );
        if self.marks != Marks::default() {
            out.extend(self.encode_marks(!checksum, STATE_BYTES.checked_sub(out.len() + MARKS_HEAD_BYTES)?));
        }
        out.resize(out.len().next_multiple_of(4096), 0);
        Some(out)
    }

    fn encode_marks(&self, seed: u64, room_bytes: usize) -> Vec<u8> {
        let (mut out, mut marks) = (vec![0; 8], self.marks.clone());
        marks.truncate(room_bytes / MARK_BYTES);
        out.put(&((MARKS_HEAD_BYTES + marks.unsealed.len() * MARK_BYTES) as u32).to_le_bytes());
        for field in [marks.floor, marks.next_seq, marks.newest_hiding] {
            out.put(&field.to_le_bytes());
        }
        for (seq, end) in marks.unsealed {
            out.put(&seq.to_le_bytes());
            out.put(&end.to_le_bytes());
        }
        seal(&mut out, seed);
        out
    }

    fn decode_marks(bytes: &[u8], seed: u64) -> Option<Marks> {
        let (head, list) = unseal(bytes, seed)?.1.split_at_checked(MARKS_HEAD_BYTES - 12)?;
        let mut head = Fields(head);
        let unsealed = list
            .as_chunks::<MARK_BYTES>()
            .0
            .iter()
            .map(|mark| Fields(mark))
            .map(|mut mark| (mark.u64(), mark.u32()));
        let marks = Marks {
            floor: head.u64(),
            next_seq: head.u64(),
            newest_hiding: head.u64(),
            unsealed: unsealed.collect(),
        };
        Some(marks).filter(|marks| marks.floor.max(marks.next_seq) < 1 << 56)
    }

    fn encode_extension(&self, seed: u64) -> Option<Vec<u8>> {
        let mut out = vec![0; 12];
        let has_marks = if self.marks == Marks::default() { 0 } else { HAS_MARKS };
        let has_links = if self.links.is_empty() { 0 } else { HAS_LINKS };
        out.put(&(has_marks | has_links | if self.is_unused { UNUSED } else { 0 }).to_le_bytes());
        self.history.encode(&mut out);
        if has_links != 0 {
            out.put(&(self.links.len() as u32).to_le_bytes());
            for field in self.links.iter().flat_map(|link| [link.place, link.id, link.run]) {
                out.put(&field.to_le_bytes());
            }
        }
        for checksum in self.accepted_signatures.as_ref()? {
            out.put(&checksum.to_le_bytes());
        }
        let len = out.len() as u32;
        out[8..12].copy_from_slice(&len.to_le_bytes());
        seal(&mut out, seed);
        Some(out)
    }

    pub fn decode(bytes: &[u8], id: u64) -> Option<Self> {
        let (checksum, body, extension) = unseal(bytes, id)?;
        let (head, mut rest) = body.split_at_checked(HEAD_BYTES - 12)?;
        let mut fields = Fields(head);
        let (bitmap_checksum, serial, epoch) = (fields.u32(), fields.u64(), fields.u64());
        let mut prefixes = Vec::new();
        while let Some((entry, tail)) = rest.split_at_checked(10) {
            let mut entry = Fields(entry);
            let (since, prefix);
            since = entry.u64();
            (prefix, rest) = tail.split_at_checked(entry.u16().into())?;
            prefixes.push((prefix.to_vec(), since));
        }
        let erasures = Arc::new(Erasures { epoch, prefixes });
        let mut state = Self { serial, bitmap_checksum, erasures, ..Self::default() };
        if let Some((_, body, marks)) = unseal(extension, checksum) {
            let (flags, rest) = body.split_first_chunk()?;
            if u32::from_le_bytes(*flags) & HAS_MARKS != 0 {
                state.marks = Self::decode_marks(marks, !checksum)?;
            }
            let (history, mut rest) = History::decode(rest)?;
            if u32::from_le_bytes(*flags) & HAS_LINKS != 0 {
                let (count, tail) = rest.split_first_chunk()?;
                let links;
                (links, rest) = tail.split_at_checked(u32::from_le_bytes(*count) as usize * LINK_BYTES)?;
                let link = |mut link: Fields| Link { place: link.u64(), id: link.u64(), run: link.u64() };
                state.links = links.chunks(LINK_BYTES).take(MAX_LINKS).map(Fields).map(link).collect();
            }
            state.is_unused = u32::from_le_bytes(*flags) & UNUSED != 0;
            state.history = history;
            state.accepted_signatures =
                Some(rest.as_chunks().0.iter().map(|&checksum| u64::from_le_bytes(checksum)).collect());
        }
        Some(state)
    }

    /// Whether these look like two copies of one state, for when the id that would prove it is lost.
    pub fn are_twins(first: &[u8], second: &[u8]) -> bool {
        let len = first.get(8..12).map_or(0, |len| Fields(len).u32() as usize);
        len >= HEAD_BYTES && first.get(..len).is_some_and(|part| second.starts_with(part))
    }

    pub fn read_copy(disk: &dyn Disk, at: u64, label: &VolumeLabel) -> io::Result<Option<Self>> {
        // Every log was written with an extension, and without its marks void regions could come back.
        let is_whole = |state: &Self| label.layout.log.is_none() || state.accepted_signatures.is_some();
        Ok(Self::decode(&disk.read(at, STATE_BYTES)?, label.id).filter(is_whole))
    }

    /// The newer intact copy. `None` if both are damaged, and an error if a read failed and no copy is intact.
    pub fn read(disk: &dyn Disk, label: &VolumeLabel) -> io::Result<Option<Self>> {
        let rank = |state: &Self| (state.serial, state.accepted_signatures.is_some());
        match STATE_AT.map(|at| Self::read_copy(disk, at, label)) {
            [Ok(Some(first)), Ok(Some(second))] => Ok(Some(std::cmp::max_by_key(first, second, rank))),
            [Ok(Some(state)), _] | [_, Ok(Some(state))] => Ok(Some(state)),
            [first, second] => first.and(second),
        }
    }
}

/// Fills in the checksum at the start of a part.
fn seal(part: &mut [u8], seed: u64) -> u64 {
    let checksum = xxh3_64_with_seed(&part[8..], seed);
    part[..8].copy_from_slice(&checksum.to_le_bytes());
    checksum
}

/// An intact part's checksum, its bytes after its length, and what follows it.
fn unseal(bytes: &[u8], seed: u64) -> Option<(u64, &[u8], &[u8])> {
    let mut fields = Fields(bytes.get(..12)?);
    let (checksum, len) = (fields.u64(), fields.u32() as usize);
    let body = bytes.get(12..len)?;
    (xxh3_64_with_seed(&bytes[8..len], seed) == checksum).then(|| (checksum, body, &bytes[len..]))
}
