//! A token bucket, which keeps a face to its rate.

use h2c_mem::time::Time;

/// A thread that sleeps for a millisecond wakes a little late, so the bucket holds two.
const BURST_MS: u64 = 2;

#[derive(Default)]
pub(super) struct Pace {
    /// In thousandths of a byte. A frame may overdraw it.
    credit: i64,
    credited_at: Time,
}

impl Pace {
    /// Pays for a frame, unless it must wait. `rate` is in bytes a second, and zero means no limit.
    pub fn take(&mut self, len: usize, rate: u64, now: Time) -> bool {
        if rate == 0 {
            return true;
        }
        let earned = |ms: u64| rate.saturating_mul(ms).min(1 << 60) as i64;
        let waited_ms = now.ms_since(std::mem::replace(&mut self.credited_at, now));
        self.credit = (self.credit + earned(waited_ms)).min(earned(BURST_MS));
        let may_go = self.credit > 0;
        if may_go {
            self.credit -= 1000 * len as i64;
        }
        may_go
    }
}
