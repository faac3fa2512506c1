//! The part of a store's front that changes. It is kept twice. Numbers are little-endian.
//!
//! ```text
//! checksum u64 | bytes u32 | bitmap checksum u32 | serial u64 | erase epoch u64 |
//! for each erased prefix { epoch u64, name bytes u16, name }
//! then an extension, which its own checksum tells from what an older release left there:
//! checksum u64 | bytes u32 | flags u32 | history | for each accepted signature { offset u64 }
//! ```

use std::io;
use std::sync::Arc;

use h2c_core::store::drive::Erasures;
use h2c_wire::tlv::Writer;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::history::{History, MAX_HISTORY_BYTES};
use super::record::Fields;
use super::volume::{Disk, LABEL_BYTES};

pub const STATE_BYTES: usize = 64 << 10;
pub const STATE_AT: [u64; 2] = [LABEL_BYTES as u64, (LABEL_BYTES + STATE_BYTES) as u64];
const HEAD_BYTES: usize = 32;
const EXTENSION_HEAD_BYTES: usize = 16;
/// What new erases leave free for the extension.
const EXTENSION_BYTES: usize = EXTENSION_HEAD_BYTES + MAX_HISTORY_BYTES + 64 * 8;
const UNUSED: u32 = 1;

#[derive(Clone, Debug, Default)]
pub struct State {
    pub serial: u64,
    /// Zero if the bitmap does not count.
    pub bitmap_checksum: u32,
    pub erasures: Arc<Erasures>,
    pub history: History,
    /// No router has used the store, so it holds nothing that could be outdated.
    pub is_unused: bool,
    /// Where the store itself has bytes that look like another owner's signature. `None` without an extension.
    pub accepted_signatures: Option<Vec<u64>>,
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
        out.resize(out.len().next_multiple_of(4096), 0);
        Some(out)
    }

    fn encode_extension(&self, seed: u64) -> Option<Vec<u8>> {
        let mut out = vec![0; 12];
        out.put(&if self.is_unused { UNUSED } else { 0 }.to_le_bytes());
        self.history.encode(&mut out);
        for offset in self.accepted_signatures.as_ref()? {
            out.put(&offset.to_le_bytes());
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
        if let Some((_, body, _)) = unseal(extension, checksum) {
            let (flags, rest) = body.split_first_chunk()?;
            let (history, offsets) = History::decode(rest)?;
            state.is_unused = u32::from_le_bytes(*flags) & UNUSED != 0;
            state.history = history;
            state.accepted_signatures =
                Some(offsets.as_chunks().0.iter().map(|&offset| u64::from_le_bytes(offset)).collect());
        }
        Some(state)
    }

    pub fn read_copy(disk: &dyn Disk, at: u64, id: u64) -> io::Result<Option<Self>> {
        Ok(Self::decode(&disk.read(at, STATE_BYTES)?, id))
    }

    /// The newer intact copy. `None` if both are damaged, and an error if a read failed and no copy is intact.
    pub fn read(disk: &dyn Disk, id: u64) -> io::Result<Option<Self>> {
        let rank = |state: &Self| (state.serial, state.accepted_signatures.is_some());
        match STATE_AT.map(|at| Self::read_copy(disk, at, id)) {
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
