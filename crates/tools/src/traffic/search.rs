//! The highest rate that a forwarder sustains, by bisection, in the manner of RFC 2544.

use std::time::Duration;

use anyhow::Result;

use super::Run;

/// The search ends when its bounds are within this ratio.
const RESOLUTION: f64 = 1.02;
const FIRST_RATE: f64 = 10_000.0;
const LEAST_RATE: f64 = 10.0;
/// Latency may rise by this share of the time that passes.
const MOST_GROWTH: f64 = 0.005;

/// Whether a run kept within `max_loss`. A long queue, or a link that holds the sender back, loses nothing in a short
/// trial, so keeping up counts too.
pub(super) fn is_sustained(run: &Run, rate: f64, duration: Duration, max_loss: f64) -> bool {
    let offered = (run.tally.interests + run.tally.unsent) as f64;
    (run.tally.failures() + run.tally.unsent) as f64 <= max_loss * offered
        && offered >= 0.98 * rate * duration.as_secs_f64()
        && run.tally.data > 0
        && !has_growing_queue(run)
}

pub fn has_growing_queue(run: &Run) -> bool {
    run.tally.trend.growth() > MOST_GROWTH
}

/// The best rate and its run, if any passed. `trial` offers one rate for `duration`, with a trend in its tally,
/// and gives `None` to end the search early.
pub fn highest_rate(
    max_loss: f64,
    duration: Duration,
    mut trial: impl FnMut(f64) -> Result<Option<Run>>,
) -> Result<Option<(f64, Run)>> {
    let (mut best, mut too_high, mut rate) = (None::<(f64, Run)>, None, FIRST_RATE);
    while let Some(run) = trial(rate)? {
        if is_sustained(&run, rate, duration, max_loss) {
            best = Some((rate, run))
        } else {
            too_high = Some(rate)
        }
        rate = match (&best, too_high) {
            (Some((low, _)), Some(high)) if high / low > RESOLUTION => (low * high).sqrt(),
            (Some((low, _)), None) => low * 4.0,
            (None, Some(high)) if high > LEAST_RATE => high / 4.0,
            _ => break,
        };
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::traffic::consumer::Tally;
    use crate::traffic::trend::Trend;

    const TRIAL: Duration = Duration::from_secs(2);
    const CAP: f64 = 3000.0;

    /// `latency` is given the second at which each request is due. Above two seconds, it is a timeout.
    fn trial(rate: f64, mut latency: impl FnMut(f64) -> f64) -> Run {
        let mut tally = Tally { trend: Trend::over(TRIAL), ..Tally::default() };
        for number in 0..(rate * TRIAL.as_secs_f64()).ceil() as u64 {
            let due = number as f64 / rate;
            tally.interests += 1;
            match latency(due) {
                2.0.. => tally.timeouts += 1,
                seconds => {
                    tally.data += 1;
                    tally.trend.record((due * 1e9) as u64, (seconds * 1e9) as u64);
                }
            }
        }
        Run::together(&[Run { tally, ..Run::default() }])
    }

    /// A producer that answers `CAP` requests a second, and drops those that would wait longer than `longest`.
    fn capped(longest: f64) -> impl FnMut(f64) -> f64 {
        let mut free_at = 0.0_f64;
        move |due| {
            if free_at - due > longest {
                return f64::INFINITY;
            }
            free_at = free_at.max(due) + 1.0 / CAP;
            free_at - due
        }
    }

    /// What a search finds, as a share of `limit`.
    fn found<F: FnMut(f64) -> f64>(limit: f64, max_loss: f64, path: impl Fn() -> F) -> f64 {
        highest_rate(max_loss, TRIAL, |rate| Ok(Some(trial(rate, path())))).unwrap().unwrap().0 / limit
    }

    #[test]
    fn a_latency_that_is_long_mixed_or_noisy_is_no_queue() {
        let paths: [fn(f64, &mut Rng) -> f64; 8] = [
            |_, _| 1.5,
            |_, rng| if rng.bool() { 0.1 } else { 0.0001 },
            |_, rng| if rng.f64() < 0.01 { 0.8 } else { 0.0001 },
            |_, rng| rng.f64() * 0.4,
            // Hits turn into misses, slowly or at once.
            |due, rng| if rng.f64() < due / 2.0 { 0.1 } else { 0.0001 },
            |due, _| if due > 1.0 { 0.1 } else { 0.0001 },
            // A stall, in the middle or at the end.
            |due, _| if (1.2..1.4).contains(&due) { 1.4 - due } else { 0.0001 },
            |due, _| if due > 1.9 { 2.1 - due } else { 0.0001 },
        ];
        for (number, path) in paths.iter().enumerate() {
            for (seed, rate) in [17.0, 40.0, 156.0, 625.0, 2500.0, 10_000.0].into_iter().enumerate() {
                let mut rng = Rng::with_seed(seed as u64);
                let run = trial(rate, |due| path(due, &mut rng));
                assert!(is_sustained(&run, rate, TRIAL, 0.0), "path {number} at {rate}");
            }
        }
    }

    #[test]
    fn it_finds_the_cap_of_a_producer_whatever_its_queue_and_distance() {
        for (longest, delay, max_loss) in
            [(0.002, 0.0, 0.001), (60.0, 0.0, 0.0), (60.0, 0.1, 0.01), (60.0, 0.3, 0.5), (0.4, 0.0, 0.2)]
        {
            let share = found(CAP, max_loss, || {
                let (mut producer, mut rng) = (capped(longest), Rng::with_seed(1));
                move |due| producer(due) + delay + rng.f64() * 0.002
            });
            assert!((0.98..1.008).contains(&share), "{share} with a queue of {longest} s, {delay} s away");
        }
    }

    #[test]
    fn it_finds_a_queue_that_only_some_requests_join() {
        // The others are hits, or go to a producer that is further away.
        for (one_in, others) in [(2, 0.0001), (20, 0.0001), (2, 0.5)] {
            let share = found(CAP * f64::from(one_in), 0.01, || {
                let (mut producer, mut count) = (capped(60.0), 0);
                move |due| {
                    count += 1;
                    if count % one_in == 0 { producer(due) + 0.1 } else { others }
                }
            });
            assert!((0.98..1.008).contains(&share), "{share} with one in {one_in}");
        }
    }

    #[test]
    fn a_queue_that_begins_late_fails_the_trial() {
        assert!(has_growing_queue(&trial(1000.0, |due| (due - 1.2).max(0.0) * 0.1)));
    }

    #[test]
    fn requests_that_were_never_sent_are_lost() {
        let tally = Tally { interests: 1980, data: 1980, unsent: 20, ..Tally::default() };
        let run = Run { tally, ..Run::default() };
        assert!(is_sustained(&run, 1000.0, TRIAL, 0.02) && !is_sustained(&run, 1000.0, TRIAL, 0.005));
    }

    #[test]
    fn it_finds_the_limit_of_a_forwarder_that_drops_and_of_a_sender_that_is_held_back() {
        for (limit, drops) in [(300.0, true), (1_234_567.0, true), (77_000.0, false)] {
            let trial = |rate: f64| {
                let data = (2.0 * rate.min(limit)) as u64;
                let interests = if drops { (2.0 * rate) as u64 } else { data };
                let tally = Tally { interests, data, timeouts: interests - data, ..Tally::default() };
                Ok(Some(Run { tally, ..Run::default() }))
            };
            let found = highest_rate(0.001, TRIAL, trial).unwrap().unwrap().0;
            assert!((found / limit - 1.0).abs() < 0.025, "{found} for {limit}");
        }
        assert!(highest_rate(0.0, TRIAL, |_| Ok(Some(Run::default()))).unwrap().is_none());
    }
}
