//! The highest rate that a forwarder sustains, by bisection, in the manner of RFC 2544.

use anyhow::Result;

use super::Run;

/// The search ends when its bounds are within this ratio.
const RESOLUTION: f64 = 1.02;
const FIRST_RATE: f64 = 10_000.0;
const LEAST_RATE: f64 = 10.0;

/// Whether a run kept within `max_loss`. A link that holds the sender back loses nothing, so keeping up counts too.
fn is_sustained(run: &Run, rate: f64, max_loss: f64) -> bool {
    let offered = (run.tally.interests + run.tally.unsent) as f64;
    // The path's own delay is no sign of falling behind.
    let seconds = run.seconds - run.tally.latency_us(0.0) / 1e6;
    (run.tally.failures() + run.tally.unsent) as f64 <= max_loss * offered
        && offered >= 0.98 * rate * seconds
        && run.tally.data > 0
}

/// The best rate and its run, if any passed. `trial` offers one rate, and gives `None` to end the search early.
pub fn highest_rate(
    max_loss: f64,
    mut trial: impl FnMut(f64) -> Result<Option<Run>>,
) -> Result<Option<(f64, Run)>> {
    let (mut best, mut too_high, mut rate) = (None::<(f64, Run)>, None, FIRST_RATE);
    while let Some(run) = trial(rate)? {
        if is_sustained(&run, rate, max_loss) {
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
    use super::*;
    use crate::traffic::consumer::Tally;

    #[test]
    fn a_long_path_is_not_a_slow_forwarder() {
        let mut tally = Tally { interests: 1000, data: 1000, ..Tally::default() };
        tally.latency_ns.saturating_record(200_000_000);
        let run = |seconds| Run { tally: tally.clone(), seconds, ..Run::default() };
        assert!(is_sustained(&run(1.2), 1000.0, 0.0) && !is_sustained(&run(1.3), 1000.0, 0.0));
    }

    #[test]
    fn requests_that_were_never_sent_are_lost() {
        let tally = Tally { interests: 990, data: 990, unsent: 10, ..Tally::default() };
        let run = Run { tally, seconds: 1.0, ..Run::default() };
        assert!(is_sustained(&run, 1000.0, 0.02) && !is_sustained(&run, 1000.0, 0.005));
    }

    #[test]
    fn it_finds_the_limit_of_a_forwarder_that_drops_and_of_one_that_holds_back() {
        for (limit, drops) in [(300.0, true), (1_234_567.0, true), (77_000.0, false)] {
            let trial = |rate: f64| {
                let (offered, served) = (rate as u64, rate.min(limit) as u64);
                let tally = Tally {
                    interests: offered,
                    data: if drops { served } else { offered },
                    timeouts: if drops { offered - served } else { 0 },
                    ..Tally::default()
                };
                Ok(Some(Run {
                    tally,
                    seconds: if drops { 1.0 } else { (rate / limit).max(1.0) },
                    ..Run::default()
                }))
            };
            let found = highest_rate(0.001, trial).unwrap().unwrap().0;
            assert!((found / limit - 1.0).abs() < 0.025, "{found} for {limit}");
        }
        assert!(highest_rate(0.0, |_| Ok(Some(Run::default()))).unwrap().is_none());
    }
}
