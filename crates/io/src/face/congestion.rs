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
    /// The first mark comes once the queue has been long for a whole interval, and later ones ever sooner.
    #[inline]
    pub fn should_mark(
        &mut self,
        queued_bytes: u64,
        threshold_bytes: u64,
        interval_ms: u64,
        now: Time,
    ) -> bool {
        if queued_bytes <= threshold_bytes {
            *self = Self::default();
            return false;
        }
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

/// A reading of a socket's send queue is used for this long.
pub const QUEUE_REFRESH_MS: u64 = 10;

/// What waits in the kernel for one link. It is read only once enough has been sent to pass the threshold.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelQueue {
    bytes: u64,
    sent_since_bytes: u64,
    read_at: Time,
}

impl KernelQueue {
    /// Call for each packet, with its length.
    #[inline]
    pub fn bytes(
        &mut self,
        len: usize,
        threshold_bytes: u64,
        now: Time,
        read: impl FnOnce() -> usize,
    ) -> u64 {
        if now.ms_since(self.read_at) >= QUEUE_REFRESH_MS
            && self.bytes + self.sent_since_bytes > threshold_bytes
        {
            *self = Self { bytes: read() as u64, sent_since_bytes: 0, read_at: now };
        }
        self.sent_since_bytes += len as u64;
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_is_asked_seldom_and_only_when_its_queue_could_be_long() {
        let (mut queue, mut asked_at) = (KernelQueue::default(), Vec::new());
        for ms in 0..80 {
            queue.bytes(2, 99, Time(ms), || {
                asked_at.push(ms);
                if ms < 60 { 500 } else { 0 }
            });
        }
        assert_eq!(asked_at, [50, 60]);
    }

    #[test]
    fn marks_come_sooner_while_the_queue_stays_long_and_stop_when_it_drains() {
        let mut marker = Marker::default();
        let marks: Vec<u64> = (0..300).filter(|&ms| marker.should_mark(11, 10, 100, Time(ms))).collect();
        assert_eq!(marks, [100, 171, 229, 279]);
        assert!(!marker.should_mark(10, 10, 100, Time(400)));
        assert!(!marker.should_mark(11, 10, 100, Time(401)));
        assert!(marker.should_mark(11, 10, 100, Time(501)));
    }

    #[test]
    fn a_very_long_queue_is_marked_at_once_and_then_on_schedule() {
        let mut marker = Marker::default();
        let marks: Vec<u64> = (0..100).filter(|&ms| marker.should_mark(41, 10, 100, Time(ms))).collect();
        assert_eq!(marks, [0, 71]);
    }
}
