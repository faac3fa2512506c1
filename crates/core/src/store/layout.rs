//! The shape of one drive: stripes of zones of equal slots, or a log's regions. Part of the disk format.

use h2c_wire::MAX_PACKET_BYTES;

pub const RECORD_HEAD_BYTES: usize = 64;
pub const CHUNK_ENTRY_BYTES: usize = 16;
/// Slot sizes rise by one sector or by this share of the last power of two, whichever is more.
const SIZES_PER_DOUBLING: u32 = 32;

/// How a store places its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LayoutKind {
    /// Records are appended to regions, which are reclaimed whole.
    Log,
    /// Each record has a slot, and slots are reused in LRU order.
    Slots,
}

impl LayoutKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Slots => "slots",
        }
    }
}

impl std::str::FromStr for LayoutKind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Log, Self::Slots]
            .into_iter()
            .find(|kind| kind.name() == text)
            .ok_or("it must be log or slots".into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Layout {
    pub sector_bytes: u32,
    pub min_slot_bytes: u32,
    pub zone_bytes: u32,
    pub zones_per_stripe: u32,
    /// A power of two.
    pub stripes: u32,
    pub segment_chunks: u32,
    pub first_zone_at: u64,
    /// On a log, the zones are its regions.
    #[serde(flatten)]
    pub log: Option<LogShape>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct LogShape {
    pub regions: u32,
    /// Every write starts and ends at a multiple of this.
    pub block_bytes: u32,
    pub spare_percent: u8,
}

/// The bytes on disk of a segment whose packets have these lengths, before padding.
pub fn record_bytes(packet_lens: impl Iterator<Item = usize>) -> usize {
    RECORD_HEAD_BYTES + packet_lens.map(|len| CHUNK_ENTRY_BYTES + len).sum::<usize>()
}

impl Layout {
    pub fn kind(&self) -> LayoutKind {
        if self.log.is_some() { LayoutKind::Log } else { LayoutKind::Slots }
    }

    pub fn max_record_bytes(&self) -> usize {
        record_bytes(std::iter::repeat_n(MAX_PACKET_BYTES, self.segment_chunks as usize))
    }

    /// The longest read of one record.
    pub fn max_read_bytes(&self) -> usize {
        match self.log {
            Some(_) => self.max_record_bytes().next_multiple_of(4096) + 4096,
            None => self.max_slot_bytes(),
        }
    }

    /// Every slot size, ascending. The last holds a segment of the largest packets.
    pub fn slot_sizes(&self) -> Vec<u32> {
        let largest = self.max_record_bytes();
        std::iter::successors(Some(self.min_slot_bytes), |&size| {
            let step = self.sector_bytes.max((1 << size.ilog2()) / SIZES_PER_DOUBLING);
            ((size as usize) < largest).then_some(size + step)
        })
        .collect()
    }

    pub fn max_slot_bytes(&self) -> usize {
        self.slot_sizes().pop().unwrap_or(0) as usize
    }

    pub fn zones(&self) -> u64 {
        self.log.map_or(u64::from(self.stripes) * u64::from(self.zones_per_stripe), |log| log.regions.into())
    }

    /// The bytes that can hold segments.
    pub fn data_bytes(&self) -> u64 {
        self.zones() * u64::from(self.zone_bytes)
    }

    pub fn zone_at(&self, zone: u64) -> u64 {
        self.first_zone_at + zone * u64::from(self.zone_bytes)
    }
}
