//! When to set a congestion mark: CoDel's schedule, on queue length, as NFD does it.

use crate::time::Time;

#[derive(Clone, Copy, Debug, Default)]
pub struct Marker {
    /// Set while the queue is over the threshold.
    next_mark: Option<Time>,
    marks: u32,
}

impl Marker {
    /// The first mark comes once the queue has been long for a whole interval, and later ones ever sooner.
    #[inline]
    pub fn should_mark(&mut self, is_long: bool, interval_ms: u64, now: Time) -> bool {
        if !is_long {
            *self = Self::default();
            return false;
        }
        let due = *self.next_mark.get_or_insert(now.after_ms(interval_ms));
        if now >= due {
            self.marks = self.marks.saturating_add(1);
            self.next_mark =
                Some(now.after_ms((interval_ms as f64 / (f64::from(self.marks) + 1.0).sqrt()).ceil() as u64));
        }
        now >= due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_come_sooner_while_the_queue_stays_long_and_stop_when_it_drains() {
        let mut marker = Marker::default();
        let marks: Vec<u64> = (0..300).filter(|&ms| marker.should_mark(true, 100, Time(ms))).collect();
        assert_eq!(marks, [100, 171, 229, 279]);
        assert!(!marker.should_mark(false, 100, Time(400)));
        assert!(!marker.should_mark(true, 100, Time(401)));
        assert!(marker.should_mark(true, 100, Time(501)));
    }
}
