//! Whether a thread that has run out of work polls for more, or sleeps at once.
//!
//! Polling pays when work comes sooner than a sleep and a wake-up would take. So a thread keeps an allowance of time to
//! poll for. It earns the time that it works, and more for each wake-up that polling has saved, and spends it while it polls.

/// About what it costs to sleep and be woken.
const WAKE_UP_US: u64 = 20;
/// A shorter try would seldom outlast a peer's round trip, and so would teach nothing.
const LEAST_US: u64 = 50;
const MOST_US: u64 = 400;

#[derive(Default)]
pub struct Spin {
    allowance_us: u64,
    /// When the present spell of polling began.
    began_us: Option<u64>,
}

impl Spin {
    /// For a step that found work, and ran from `from_us` to `to_us`.
    #[inline]
    pub fn note_work(&mut self, from_us: u64, to_us: u64) {
        if let Some(began_us) = self.began_us.take() {
            self.allowance_us = (self.allowance_us + WAKE_UP_US).saturating_sub(from_us - began_us);
        }
        self.allowance_us = MOST_US.min(self.allowance_us + (to_us - from_us));
    }

    /// After a step that found none.
    #[inline]
    pub fn goes_on(&mut self, now_us: u64) -> bool {
        if self.began_us.is_none() && self.allowance_us < LEAST_US {
            return false;
        }
        if now_us - *self.began_us.get_or_insert(now_us) >= self.allowance_us {
            *self = Self::default();
        }
        self.began_us.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the time spent polling, and of the gaps that were slept through, after a first thousand.
    fn shares(work_us: u64, mut gap_us: impl FnMut() -> u64) -> (f64, f64) {
        let (mut spin, mut now, mut rounds) = (Spin::default(), 0, Vec::new());
        for _ in 0..11_000 {
            spin.note_work(now, now + work_us);
            let (idle_at, gap) = (now + work_us, gap_us());
            let polled = (0..gap).take_while(|us| spin.goes_on(idle_at + us)).count() as u64;
            now = idle_at + gap;
            rounds.push([polled, work_us + gap, (polled < gap).into()]);
        }
        let [polled, all, sleeps] =
            [0, 1, 2].map(|at| rounds[1000..].iter().map(|round| round[at]).sum::<u64>());
        (polled as f64 / all as f64, sleeps as f64 / 10_000.0)
    }

    #[test]
    fn a_light_load_is_slept_through_however_it_is_spaced() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (even, random) = (shares(6, || 94), shares(6, || (-94.0 * (1.0 - rng.f64()).ln()) as u64));
        assert!(even.0 < 0.07 && even.1 == 1.0, "{even:?}");
        assert!(random.0 < 0.1, "{random:?}");
    }

    #[test]
    fn a_peer_that_asks_again_at_once_and_a_heavy_load_never_wait_for_a_wake_up() {
        assert_eq!(shares(2, || 15).1, 0.0);
        assert_eq!(shares(200, || 100).1, 0.0);
    }
}
