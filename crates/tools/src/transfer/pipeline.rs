//! Which chunks to ask for, and when to ask again. It takes the time as an argument, and does no I/O.
//!
//! The window grows as TCP's does, and shrinks once for each round of losses or congestion marks.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// How far ahead of the first missing chunk it asks. This bounds the memory for chunks that come early.
const MOST_AHEAD: usize = 2048;
const LEAST_WINDOW: f64 = 4.0;
const DECREASE: f64 = 0.7;
/// A forwarder holds back an Interest that is repeated within 10 ms.
const LEAST_WAIT: Duration = Duration::from_millis(25);
const FIRST_WAIT: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

enum Slot<T> {
    /// `due` is `None` once it has been taken for lost.
    Asked {
        first_at: Duration,
        last_at: Duration,
        due: Option<Duration>,
        tries: u32,
    },
    Arrived(T),
}

pub struct Pipeline<T> {
    /// From the first chunk that has not been taken.
    slots: VecDeque<Slot<T>>,
    first: u64,
    /// As far as the answers have said.
    pub last: Option<u64>,
    /// The Interests that are out, by when each is taken for lost.
    timers: BTreeSet<(Duration, u64)>,
    lost: BTreeSet<u64>,
    window: f64,
    threshold: f64,
    shrunk_at: Option<Duration>,
    /// The smoothed round trip and its deviation.
    round_trip: Option<(Duration, Duration)>,
    pub retransmissions: u64,
}

impl<T> Pipeline<T> {
    pub fn new() -> Self {
        Self {
            slots: VecDeque::new(),
            first: 0,
            last: None,
            timers: BTreeSet::new(),
            lost: BTreeSet::new(),
            // The first chunk probably says how many there are.
            window: 1.0,
            threshold: f64::INFINITY,
            shrunk_at: None,
            round_trip: None,
            retransmissions: 0,
        }
    }

    fn slot(&mut self, chunk: u64) -> Option<&mut Slot<T>> {
        self.slots.get_mut(usize::try_from(chunk.checked_sub(self.first)?).ok()?)
    }

    fn shrink(&mut self, sent_at: Duration, now: Duration) {
        if self.shrunk_at < Some(sent_at) {
            self.window = LEAST_WINDOW.max(self.window * DECREASE);
            (self.threshold, self.shrunk_at) = (self.window, Some(now));
        }
    }

    /// Takes the Interests whose time has passed for lost.
    pub fn expire(&mut self, now: Duration) {
        while let Some(&(_, chunk)) = self.timers.first().filter(|timer| timer.0 <= now) {
            self.timers.pop_first();
            if let Some(Slot::Asked { last_at, due, .. }) = self.slot(chunk) {
                let sent_at = *last_at;
                *due = None;
                self.lost.insert(chunk);
                self.shrink(sent_at, now);
            }
        }
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.timers.first().map(|timer| timer.0)
    }

    /// A chunk to ask for now, if the window has room.
    pub fn next_request(&mut self, now: Duration) -> Option<u64> {
        let (next, last) = (self.first + self.slots.len() as u64, self.last.unwrap_or(u64::MAX));
        if self.timers.len() as f64 >= self.window.floor() {
            return None;
        }
        let chunk = match self.lost.first().filter(|&&chunk| chunk <= last) {
            Some(_) => self.lost.pop_first()?,
            None if next > last || self.slots.len() == MOST_AHEAD => return None,
            None => {
                self.slots.push_back(Slot::Asked { first_at: now, last_at: now, due: None, tries: 0 });
                next
            }
        };
        let wait =
            self.round_trip.map_or(FIRST_WAIT, |(mean, deviation)| mean + LEAST_WAIT.max(4 * deviation));
        let Some(Slot::Asked { last_at, due, tries, .. }) = self.slot(chunk) else { return None };
        let at = now + LONGEST_WAIT.max(wait).min(wait * (1 << (*tries).min(8)));
        (*last_at, *due, *tries) = (now, Some(at), *tries + 1);
        self.retransmissions += u64::from(chunk != next);
        self.timers.insert((at, chunk));
        Some(chunk)
    }

    /// A chunk that was not asked for, or has come before, is dropped.
    pub fn on_chunk(&mut self, chunk: u64, item: T, is_marked: bool, now: Duration) {
        let Some(slot @ &mut Slot::Asked { first_at, last_at, due, .. }) = self.slot(chunk) else { return };
        *slot = Slot::Arrived(item);
        match due {
            Some(due) => self.timers.remove(&(due, chunk)),
            None => self.lost.remove(&chunk),
        };
        // Counting from the first try errs on the long side, and so follows a path that turns from hits to misses.
        let sample = (now - first_at).min(LONGEST_WAIT);
        self.round_trip = Some(self.round_trip.map_or((sample, sample / 2), |(mean, deviation)| {
            ((7 * mean + sample) / 8, (3 * deviation + mean.abs_diff(sample)) / 4)
        }));
        if is_marked {
            return self.shrink(last_at, now);
        }
        let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
        self.window = (self.window + growth).min(MOST_AHEAD as f64);
    }

    /// The next chunk in order, with its number.
    pub fn take(&mut self) -> Option<(u64, T)> {
        self.slots.front().filter(|slot| matches!(slot, Slot::Arrived(_)))?;
        let Slot::Arrived(item) = self.slots.pop_front()? else { return None };
        self.first += 1;
        Some((self.first - 1, item))
    }

    /// The first chunk that has not been taken.
    pub fn first(&self) -> u64 {
        self.first
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fetches 20,000 chunks over a link that takes 100 µs for each and queues 50. `path` gives a chunk's delay in
    /// milliseconds, or loses it. Returns the time, the retransmissions, and how many Interests the path or the queue lost.
    fn fetch(mut path: impl FnMut(u64) -> Option<u64>) -> (Duration, u64, u64) {
        let (mut pipeline, mut coming, step) = (Pipeline::new(), BTreeSet::new(), Duration::from_micros(100));
        let (mut now, mut free_at, mut lost) = (Duration::ZERO, Duration::ZERO, 0);
        pipeline.last = Some(19_999);
        while pipeline.first() < 20_000 {
            while let Some(chunk) = pipeline.next_request(now) {
                assert!(chunk < 20_000 && chunk < pipeline.first() + MOST_AHEAD as u64);
                if let Some(ms) = path(chunk).filter(|_| free_at < now + 50 * step) {
                    free_at = free_at.max(now) + step;
                    coming.insert((free_at + Duration::from_millis(ms), chunk));
                } else {
                    lost += 1;
                }
            }
            now += step;
            while let Some(&(_, chunk)) = coming.first().filter(|first| first.0 <= now) {
                coming.pop_first();
                pipeline.on_chunk(chunk, chunk, false, now);
            }
            while let Some((number, item)) = pipeline.take() {
                assert_eq!(number, item);
            }
            pipeline.expire(now);
        }
        (now, pipeline.retransmissions, lost)
    }

    #[test]
    fn it_uses_most_of_a_link_without_flooding_its_queue() {
        // The link needs 2 s. The window overshoots until a timer notices the first loss.
        let (time, _, lost) = fetch(|_| Some(5));
        assert!(time < Duration::from_millis(2800) && lost < 1000, "{time:?} {lost}");
    }

    #[test]
    fn what_is_lost_is_asked_for_again_and_nothing_else() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (_, retransmissions, lost) = fetch(|_| (rng.f64() > 0.02).then_some(0));
        assert!((350..1000).contains(&lost), "{lost}");
        assert_eq!(retransmissions, lost);
    }

    #[test]
    fn a_path_that_turns_slow_is_not_taken_for_lossy_for_long() {
        let (_, retransmissions, lost) = fetch(|chunk| Some(if chunk < 1000 { 0 } else { 150 }));
        assert!(retransmissions - lost < 100, "{retransmissions} {lost}");
    }
}
