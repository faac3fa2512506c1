//! What strategies learn about prefixes and faces: a fixed table that all workers share, with no lock.
//!
//! A prefix's names are spread over every worker, so a table for each would learn slowly. Two workers may change a
//! measurement at once, and one change is then lost, which an estimate can bear.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use h2c_mem::time::Time;
use h2c_wire::Name;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::faces::FaceId;

const WAYS: usize = 8;
pub(super) const LIFETIME_MS: u64 = 300_000;

/// What a strategy has learnt about one prefix on one face. It starts as the default.
///
/// It is forgotten five minutes after its last change, or sooner if the router's table of them is full. If two workers
/// change it at the same moment, one change may be lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Measurement {
    /// The smoothed round-trip time, to the microsecond, once there has been a sample.
    pub rtt: Option<Duration>,
    /// How much round-trip times vary around that.
    pub rtt_variation: Duration,
    /// For the strategy to count. [`Self::add_rtt`] sets it to zero.
    pub timeouts: u64,
    /// For the strategy's own use.
    pub values: [u64; 4],
}

impl Measurement {
    /// Takes in a round-trip time, as TCP does (RFC 6298).
    pub fn add_rtt(&mut self, sample: Duration) {
        (self.rtt, self.rtt_variation) = match self.rtt {
            Some(rtt) => (
                Some(rtt - rtt / 8 + sample / 8),
                self.rtt_variation - self.rtt_variation / 4 + rtt.abs_diff(sample) / 4,
            ),
            None => (Some(sample), sample / 2),
        };
        self.timeouts = 0;
    }

    /// How long to wait before taking an Interest for lost: the round-trip time and four times its variation.
    pub fn timeout(&self) -> Option<Duration> {
        Some(self.rtt?.saturating_add(self.rtt_variation.saturating_mul(4)))
    }

    /// [`Self::timeout`] within NFD's bounds, and its first guess if there has been no sample.
    pub(super) fn bounded_timeout(&self) -> Duration {
        let bounded = |time: Duration| time.clamp(Duration::from_millis(200), Duration::from_secs(60));
        self.timeout().map_or(Duration::from_secs(1), bounded)
    }

    fn to_words(self) -> [u64; 6] {
        let micros = |time: Duration| time.as_micros().min(u128::from(u32::MAX) - 1) as u64;
        let [a, b, c, d] = self.values;
        [
            self.rtt.map_or(0, |rtt| micros(rtt) + 1) << 32 | micros(self.rtt_variation),
            self.timeouts,
            a,
            b,
            c,
            d,
        ]
    }

    fn from_words([times, timeouts, values @ ..]: [u64; 6]) -> Self {
        let rtt = (times >> 32).checked_sub(1).map(Duration::from_micros);
        Self { rtt, rtt_variation: Duration::from_micros(times & 0xffff_ffff), timeouts, values }
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Slot {
    key: AtomicU64,
    expiry_ms: AtomicU64,
    words: [AtomicU64; 6],
}

#[doc(hidden)]
pub struct Measurements {
    sets: Box<[[Slot; WAYS]]>,
    secret: u64,
}

#[doc(hidden)]
impl Measurements {
    pub const BYTES_EACH: usize = size_of::<Slot>();

    pub fn new(limit: usize, secret: u64) -> Self {
        Self { sets: (0..limit.div_ceil(WAYS).max(1)).map(|_| Default::default()).collect(), secret }
    }

    pub(super) fn key(&self, strategy: u32, prefix: Name<'_>, face: Option<FaceId>) -> u64 {
        let owner = u64::from(strategy) << 32 | u64::from(face.unwrap_or_default().0);
        xxh3_64_with_seed(prefix.as_bytes(), xxh3_64_with_seed(&owner.to_le_bytes(), self.secret)).max(1)
    }

    fn set_of(&self, key: u64) -> &[Slot; WAYS] {
        &self.sets[(key % self.sets.len() as u64) as usize]
    }

    pub(super) fn get(&self, key: u64, now: Time) -> Measurement {
        let slot = self.set_of(key).iter().find(|slot| slot.key.load(Acquire) == key);
        let live = slot.filter(|slot| slot.expiry_ms.load(Relaxed) > now.0);
        live.map(|slot| Measurement::from_words(slot.words.each_ref().map(|word| word.load(Relaxed))))
            .unwrap_or_default()
    }

    /// A new measurement takes the place of the one in its set that would end first.
    pub(super) fn update(
        &self,
        key: u64,
        now: Time,
        lifetime_ms: u64,
        change: impl FnOnce(&mut Measurement),
    ) {
        let mut measurement = self.get(key, now);
        change(&mut measurement);
        let rank = |slot: &&Slot| {
            if slot.key.load(Relaxed) == key { None } else { Some(slot.expiry_ms.load(Relaxed)) }
        };
        let slot = self.set_of(key).iter().min_by_key(rank).expect("a set has ways");
        for (word, value) in slot.words.iter().zip(measurement.to_words()) {
            word.store(value, Relaxed);
        }
        slot.expiry_ms.store(now.after_ms(lifetime_ms).0, Relaxed);
        slot.key.store(key, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_forgets_the_stalest_and_time_forgets_the_rest() {
        let table = Measurements::new(8, 1);
        let set = |key: u64, ms| {
            table.update(key, Time(ms), LIFETIME_MS, |measurement| measurement.values[3] = key)
        };
        let known =
            |ms| (1..=10).filter(|&key| table.get(key, Time(ms)).values[3] == key).collect::<Vec<_>>();
        for (ms, key) in (0..).zip([1, 2, 3, 4, 5, 6, 7, 8, 1, 9, 10]) {
            set(key, ms);
        }
        assert_eq!((known(11), known(LIFETIME_MS + 8)), (vec![1, 4, 5, 6, 7, 8, 9, 10], vec![9, 10]));
    }

    #[test]
    fn round_trip_times_are_smoothed_as_in_tcp() {
        let (table, us) = (Measurements::new(8, 1), Duration::from_micros);
        assert_eq!(table.get(1, Time(0)).timeout(), None);
        for sample in [800, 1600] {
            table.update(1, Time(0), LIFETIME_MS, |measurement| measurement.add_rtt(us(sample)));
        }
        let measurement = table.get(1, Time(0));
        assert_eq!(
            (measurement.rtt, measurement.rtt_variation, measurement.timeout()),
            (Some(us(900)), us(500), Some(us(2900)))
        );
    }
}
