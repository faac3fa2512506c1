//! What ASF knows of one next hop for one prefix.

use std::time::Duration;

use h2c_wire::Name;
use xxhash_rust::xxh3::xxh3_64;

use crate::strategy::Measurement;

/// What a measurement's own values are.
const HAS_FAILED: usize = 0;
/// Only an Interest sent after the last timeout can be another, so one burst of losses counts once.
const TIMED_OUT_AT_US: usize = 1;
/// An Interest that another hop has answered first: when it was sent, and its name's hash and length.
const AWAITED_SINCE_US: usize = 2;
const AWAITED_NAME: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// With its smoothed round-trip time.
    Working(Duration),
    Unmeasured,
    Failed,
}

pub(super) fn standing(path: &Measurement) -> Standing {
    match path.rtt {
        _ if path.values[HAS_FAILED] != 0 => Standing::Failed,
        Some(rtt) => Standing::Working(rtt),
        None => Standing::Unmeasured,
    }
}

pub(super) fn note_answer(path: &mut Measurement, rtt: Duration) {
    path.add_rtt(rtt);
    path.values[HAS_FAILED] = 0;
}

pub(super) fn note_failure(path: &mut Measurement) {
    (path.values[HAS_FAILED], path.timeouts) = (1, 0);
}

pub(super) fn note_timeout(path: &mut Measurement, sent_at_us: u64, now_us: u64, max_timeouts: u64) {
    if sent_at_us >= path.values[TIMED_OUT_AT_US] {
        path.values[TIMED_OUT_AT_US] = now_us;
        path.timeouts += 1;
        if path.timeouts >= max_timeouts {
            note_failure(path);
        }
    }
}

fn fingerprint(name: &[u8]) -> u64 {
    xxh3_64(name) << 16 | name.len() as u64
}

/// The hop still owes an answer to an Interest that is no longer pending. If it never gave the last that it owed, that
/// was a timeout.
pub(super) fn await_late(
    path: &mut Measurement,
    name: Name<'_>,
    sent_at_us: u64,
    now_us: u64,
    max_timeouts: u64,
) {
    if path.values[AWAITED_NAME] != 0 {
        let since_us = path.values[AWAITED_SINCE_US];
        if Duration::from_micros(now_us.saturating_sub(since_us)) < path.bounded_timeout() {
            return;
        }
        note_timeout(path, u64::MAX, now_us, max_timeouts);
    }
    (path.values[AWAITED_SINCE_US], path.values[AWAITED_NAME]) = (sent_at_us, fingerprint(name.as_bytes()));
}

pub(super) fn is_awaited(path: &Measurement, data: Name<'_>) -> bool {
    let awaited = path.values[AWAITED_NAME];
    awaited != 0 && data.as_bytes().get(..usize::from(awaited as u16)).map(fingerprint) == Some(awaited)
}

pub(super) fn note_late_answer(path: &mut Measurement, now_us: u64) {
    note_answer(path, Duration::from_micros(now_us.saturating_sub(path.values[AWAITED_SINCE_US])));
    path.values[AWAITED_NAME] = 0;
}
