//! The traffic generator: a consumer and a producer that work with any NDN forwarder.

pub mod catalogue;
mod ccnx;
pub mod commands;
pub mod connection;
pub mod consumer;
mod crowd;
pub mod drain;
pub mod endpoint;
pub mod on_off;
pub mod producer;
pub mod search;
pub mod shot_noise;
#[cfg(test)]
mod tests;
pub mod trend;
pub mod workload;
mod zipf;

use std::time::Duration;

use anyhow::Result;
use h2c_core::forward::MAX_BURST;
use h2c_io::clock::now_ns;

use self::connection::Connection;
use self::consumer::{Consumer, Pace, Tally};
use self::producer::Producer;

/// How long a generator with nothing to do keeps polling before it waits.
const SPIN_NS: u64 = 300_000;
const REPORT_NS: u64 = 100_000_000;

/// What one run of a consumer came to.
#[derive(Clone, Debug, Default)]
pub struct Run {
    pub tally: Tally,
    pub began_ns: u64,
    /// All the time in which it was asking or its Data arrived. The wait for the last timeouts is left out.
    pub seconds: f64,
    /// All the time in which it was asking or its Interests left.
    pub sending_seconds: f64,
    /// The share of `seconds` in which the generator had work.
    pub load: f64,
    /// It was hardly ever idle, and answers were piling up for it.
    pub was_bottleneck: bool,
}

impl Run {
    /// Runs that went on side by side, from the first one's start to the last one's end.
    pub fn together(runs: &[Self]) -> Self {
        let began_ns = runs.iter().map(|run| run.began_ns).min().unwrap_or(0);
        let mut all = Self { began_ns, ..Self::default() };
        for run in runs {
            let delay = (run.began_ns - began_ns) as f64 / 1e9;
            all.tally.add(&run.tally);
            all.seconds = all.seconds.max(delay + run.seconds);
            all.sending_seconds = all.sending_seconds.max(delay + run.sending_seconds);
            all.load = all.load.max(run.load);
            all.was_bottleneck |= run.was_bottleneck;
        }
        all
    }

    pub fn interests_per_second(&self) -> f64 {
        self.tally.interests as f64 / self.sending_seconds.max(1e-9)
    }

    pub fn packets_per_second(&self) -> f64 {
        self.tally.data as f64 / self.seconds.max(1e-9)
    }

    /// Of whole Data packets.
    pub fn gbps(&self) -> f64 {
        self.tally.data_bytes as f64 * 8e-9 / self.seconds.max(1e-9)
    }
}

/// Runs a consumer, and a producer beside it if there is one, until the workload ends, `limit` passes or
/// `report` returns false, and then until nothing is pending. `report` is called ten times a second.
pub fn drive(
    consumer: &mut Consumer,
    producer: Option<&mut Producer>,
    limit: Option<Duration>,
    report: impl FnMut(&Tally, f64) -> bool,
) -> Result<Run> {
    drive_with_clock(now_ns, consumer, producer, limit, report)
}

fn drive_with_clock(
    mut now_ns: impl FnMut() -> u64,
    consumer: &mut Consumer,
    mut producer: Option<&mut Producer>,
    limit: Option<Duration>,
    mut report: impl FnMut(&Tally, f64) -> bool,
) -> Result<Run> {
    let began = now_ns();
    let end =
        limit.map_or(u64::MAX, |limit| began.saturating_add(limit.as_nanos().try_into().unwrap_or(u64::MAX)));
    let (mut now, mut worked_at, mut next_report, mut busy_ns) = (began, began, began + REPORT_NS, 0);
    let spin_ns = if consumer.options.spins { SPIN_NS } else { 0 };
    let (mut asked_until, mut last_interest_at, mut last_data_at) = (began, began, began);
    let mut is_stopped = false;
    while !consumer.is_done() {
        let (was_asking, interests, data) =
            (consumer.remaining > 0, consumer.tally.interests, consumer.tally.data);
        let progressed =
            consumer.step(now)? | producer.as_mut().map_or(Ok(false), |producer| producer.step())?;
        if !progressed && now - worked_at >= spin_ns {
            let patience =
                Duration::from_nanos(consumer.next_due_ns(now).saturating_sub(now + spin_ns).min(10_000_000));
            match &mut producer {
                Some(producer) => {
                    Connection::wait([&mut consumer.connection, &mut producer.connection], patience)?
                }
                None => Connection::wait([&mut consumer.connection], patience)?,
            }
        }
        let before = std::mem::replace(&mut now, now_ns());
        if progressed {
            (worked_at, busy_ns) = (now, busy_ns + now - before);
        }
        if consumer.tally.interests > interests {
            last_interest_at = now;
        }
        if consumer.tally.data > data {
            last_data_at = now;
        }
        let mut must_stop = now >= end;
        if now >= next_report {
            next_report = now + REPORT_NS;
            must_stop |= !report(&consumer.tally, (now - began) as f64 / 1e9);
        }
        if must_stop && !is_stopped {
            (is_stopped, asked_until) = (true, now.min(end));
            consumer.stop(asked_until);
        } else if was_asking {
            asked_until = now;
        }
    }
    let tally = consumer.tally.clone();
    // At a fixed rate, the gap after the last Interest belongs to it.
    let scheduled_ns = match consumer.options.pace {
        Pace::Rate(rate) => tally.interests as f64 * 1e9 / rate,
        Pace::Window(_) => 0.0,
    };
    let seconds_until = |last: u64| ((last.max(asked_until) - began).max(1) as f64).max(scheduled_ns) / 1e9;
    let (seconds, sending_seconds) = (seconds_until(last_data_at), seconds_until(last_interest_at));
    let load = (busy_ns as f64 / 1e9 / seconds).min(1.0);
    let most =
        if let Pace::Window(window) = consumer.options.pace { window.min(MAX_BURST) } else { MAX_BURST };
    let was_bottleneck = load > 0.9 && tally.bursts > 100 && tally.data > tally.bursts * most as u64 / 2;
    Ok(Run { tally, began_ns: began, seconds, sending_seconds, load, was_bottleneck })
}

/// Runs a producer until `keep_going`, which is called ten times a second, returns false.
pub fn serve(producer: &mut Producer, mut keep_going: impl FnMut(u64) -> bool) -> Result<()> {
    let (mut worked_at, mut next_report) = (0, 0);
    loop {
        let now = now_ns();
        if producer.step()? {
            worked_at = now;
        } else if now - worked_at > SPIN_NS {
            Connection::wait([&mut producer.connection], Duration::from_nanos(REPORT_NS))?;
        }
        if now >= next_report {
            next_report = now + REPORT_NS;
            if !keep_going(producer.answered) {
                return Ok(());
            }
        }
    }
}
