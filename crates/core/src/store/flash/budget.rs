//! The write budget: a token bucket that spreads a day's bytes evenly.

use crate::store::layout::Layout;

const MS_PER_DAY: f64 = 86_400_000.0;
/// Quiet time earns credit for up to this long. It is also the credit at start, so restarts gain little.
const BURST_MS: f64 = 600_000.0;

pub struct Budget {
    bytes_per_ms: f64,
    limit_bytes: f64,
    credit_bytes: f64,
}

impl Budget {
    pub fn new(bytes_per_day: f64, layout: &Layout) -> Self {
        let bytes_per_ms = bytes_per_day / MS_PER_DAY;
        let credit_bytes = bytes_per_ms * BURST_MS;
        // A small budget must still be able to save up for the largest segment.
        Self { bytes_per_ms, limit_bytes: credit_bytes.max(layout.max_slot_bytes() as f64), credit_bytes }
    }

    pub fn allows(&self, bytes: usize) -> bool {
        self.credit_bytes >= bytes as f64
    }

    pub fn is_ample(&self) -> bool {
        self.credit_bytes >= self.limit_bytes / 2.0
    }

    pub fn spend(&mut self, bytes: u32) {
        self.credit_bytes -= f64::from(bytes);
    }

    pub fn refill(&mut self, elapsed_ms: u64) {
        self.credit_bytes = self.limit_bytes.min(self.credit_bytes + self.bytes_per_ms * elapsed_ms as f64);
    }
}
