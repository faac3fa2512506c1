//! The traffic generator: a consumer and a producer that work with any NDN forwarder.

pub mod catalogue;
pub mod connection;
pub mod consumer;
pub mod endpoint;
pub mod producer;
pub mod workload;
mod zipf;

use std::time::Duration;

use anyhow::Result;

use self::consumer::{Consumer, Tally};
use self::producer::Producer;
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
}

impl Run {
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
    while !consumer.is_done() {
        let progressed =
            consumer.step(now)? | producer.as_mut().map_or(Ok(false), |producer| producer.step())?;
        if !progressed && now - worked_at > SPIN_NS {
            let patience = if producer.is_some() { 50_000 } else { 10_000_000 };
            consumer.connection.wait(Duration::from_nanos(
                consumer.next_due_ns(now).saturating_sub(now + SPIN_NS).min(patience),
            ))?;
        }
        let before = std::mem::replace(&mut now, now_ns());
        if progressed {
            (worked_at, busy_ns) = (now, busy_ns + now - before);
        }
        if now >= end || (now >= next_report && !report(&consumer.tally, (now - began) as f64 / 1e9)) {
            consumer.remaining = 0;
        }
        next_report += if now >= next_report { REPORT_NS } else { 0 };
    }
    // The wait for the last timeouts is not part of the run.
    let elapsed_ns = (worked_at - began).max(1) as f64;
    Ok(Run { tally: consumer.tally.clone(), seconds: elapsed_ns / 1e9, load: busy_ns as f64 / elapsed_ns })
}

/// Runs a producer until `keep_going`, which is called ten times a second, returns false.
pub fn serve(producer: &mut Producer, mut keep_going: impl FnMut(u64) -> bool) -> Result<()> {
    let (mut worked_at, mut next_report) = (0, 0);
    loop {
        let now = now_ns();
        if producer.step()? {
            worked_at = now;
        } else if now - worked_at > SPIN_NS {
            producer.connection.wait(Duration::from_nanos(REPORT_NS))?;
        }
        if now >= next_report {
            next_report = now + REPORT_NS;
            if !keep_going(producer.answered) {
                return Ok(());
            }
        }
    }
}
