//! The traffic generator: a consumer and a producer that work with any NDN forwarder.

pub mod catalogue;
mod ccnx;
pub mod connection;
pub mod consumer;
pub mod endpoint;
pub mod on_off;
pub mod producer;
pub mod search;
pub mod trace;
pub mod workload;
mod zipf;

use std::time::Duration;

use anyhow::Result;

use self::connection::Connection;
use self::consumer::{Consumer, Pace, Tally};
use self::producer::Producer;
use crate::forward::MAX_BURST;
use crate::time::now_ns;

/// How long a generator with nothing to do keeps polling before it waits.
const SPIN_NS: u64 = 300_000;
const REPORT_NS: u64 = 100_000_000;

/// What one run of a consumer came to.
#[derive(Clone, Debug, Default)]
pub struct Run {
    pub tally: Tally,
    pub seconds: f64,
    /// The share of that time in which the generator had work.
    pub load: f64,
    /// It was hardly ever idle, and answers were piling up for it.
    pub was_bottleneck: bool,
}

impl Run {
    /// Runs that went on side by side.
    pub fn together(runs: &[Self]) -> Self {
        runs.iter().fold(Self::default(), |mut all, run| {
            all.tally.add(&run.tally);
            let was_bottleneck = all.was_bottleneck || run.was_bottleneck;
            Self {
                tally: all.tally,
                seconds: all.seconds.max(run.seconds),
                load: all.load.max(run.load),
                was_bottleneck,
            }
        })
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
    mut producer: Option<&mut Producer>,
    limit: Option<Duration>,
    mut report: impl FnMut(&Tally, f64) -> bool,
) -> Result<Run> {
    let began = now_ns();
    let end =
        limit.map_or(u64::MAX, |limit| began.saturating_add(limit.as_nanos().try_into().unwrap_or(u64::MAX)));
    let (mut now, mut worked_at, mut next_report, mut busy_ns) = (began, began, began + REPORT_NS, 0);
    let spin_ns = if consumer.options.spins { SPIN_NS } else { 0 };
    let (mut ended_at, mut timeouts_while_asking) = (began, 0);
    while !consumer.is_done() {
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
        // The wait for the last timeouts, and for the requests held up behind them, is not part of the run.
        if consumer.remaining > 0 {
            timeouts_while_asking = consumer.tally.timeouts;
        }
        if consumer.tally.timeouts == timeouts_while_asking {
            ended_at = worked_at;
        }
        if now >= end || (now >= next_report && !report(&consumer.tally, (now - began) as f64 / 1e9)) {
            consumer.remaining = 0;
        }
        next_report += if now >= next_report { REPORT_NS } else { 0 };
    }
    let scheduled_ns = match consumer.options.pace {
        Pace::Rate(rate) => consumer.tally.interests as f64 * 1e9 / rate,
        Pace::Window(_) => 0.0,
    };
    let elapsed_ns = ((ended_at - began).max(1) as f64).max(scheduled_ns);
    let (tally, load) = (consumer.tally.clone(), busy_ns as f64 / elapsed_ns);
    let most =
        if let Pace::Window(window) = consumer.options.pace { window.min(MAX_BURST) } else { MAX_BURST };
    let was_bottleneck = load > 0.9 && tally.bursts > 100 && tally.data > tally.bursts * most as u64 / 2;
    Ok(Run { tally, seconds: elapsed_ns / 1e9, load, was_bottleneck })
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
