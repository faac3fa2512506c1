//! Write amplification: the bytes that a drive writes to its flash for each byte that the router gives it.
//!
//! The figures are those that `h2c bench ssd-wear` gets from a router's real writes, on a model of a full drive with 4 KiB
//! pages, 1 MiB erase blocks, 7% spare and a collector that frees the emptiest block.

use h2c_core::store::layout::LayoutKind;

const PAGE_BYTES: f64 = 4096.0;
const SECTOR_BYTES: f64 = 512.0;
/// Slots are reused in no order, so the collector copies live pages. A log's blocks die whole.
const PAGES_PER_SLOT_PAGE: f64 = 5.4;

/// `record_bytes` is the mean size of a segment on the drive.
pub fn amplification(layout: LayoutKind, record_bytes: f64) -> f64 {
    match layout {
        LayoutKind::Log => 1.0,
        // A slot starts at any sector, and each page that it touches is written whole.
        LayoutKind::Slots => {
            let slot_bytes = (record_bytes / SECTOR_BYTES).ceil() * SECTOR_BYTES;
            PAGES_PER_SLOT_PAGE * (slot_bytes + PAGE_BYTES - SECTOR_BYTES) / record_bytes
        }
    }
}
