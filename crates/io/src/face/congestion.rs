//! When to set a congestion mark: CoDel's schedule, on queue length, as NFD does it.

use h2c_mem::time::Time;

#[derive(Clone, Copy, Debug, Default)]
pub struct Marker {
    /// Set while the queue is over the threshold.
    next_mark: Option<Time>,
    marks: u32,
}

/// A queue this many times the threshold is marked at once. A fast router can queue megabytes within one
/// interval, and a consumer that far behind takes the delay for loss.
const URGENT_THRESHOLDS: u64 = 4;

impl Marker {
    /// Call for each packet while the queue is over the threshold, and start anew when it is not. The first mark comes
    /// once the queue has been long for a whole interval, and later ones ever sooner.
    #[inline]
    pub fn is_due(&mut self, queued_bytes: u64, threshold_bytes: u64, interval_ms: u64, now: Time) -> bool {
        let is_due = now >= *self.next_mark.get_or_insert(now.after_ms(interval_ms))
            || (self.marks == 0 && queued_bytes > threshold_bytes.saturating_mul(URGENT_THRESHOLDS));
        if is_due {
            self.marks = self.marks.saturating_add(1);
            let wait_ms = interval_ms as f64 / (f64::from(self.marks) + 1.0).sqrt();
            self.next_mark = Some(now.after_ms(wait_ms.ceil() as u64));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_come_sooner_while_the_queue_stays_long() {
        let mut marker = Marker::default();
        let marks: Vec<u64> = (0..300).filter(|&ms| marker.is_due(11, 10, 100, Time(ms))).collect();
        assert_eq!(marks, [100, 171, 229, 279]);
    }

    #[test]
    fn a_very_long_queue_is_marked_at_once_and_then_on_schedule() {
        let mut marker = Marker::default();
        let marks: Vec<u64> = (0..100).filter(|&ms| marker.is_due(41, 10, 100, Time(ms))).collect();
        assert_eq!(marks, [0, 71]);
    }
}
