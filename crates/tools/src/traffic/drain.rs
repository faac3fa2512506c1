//! Waits for the backlog of a run that had timeouts, so that it neither slows the next run nor answers it.
//!
//! Silence proves nothing, since a forwarder drops Data whose Interest has expired while the producer is still
//! working through its queue. So the consumer sends probes: Interests for new names, which go to the back of that queue.

use std::time::{Duration, Instant};

use anyhow::Result;
use h2c_io::clock::now_ns;

use super::connection::Connection;
use super::consumer::{Consumer, Options, Pace};
use super::workload::{self, Downloads};
use super::{Run, drive};

/// In each round. Several, since each worker or producer has a queue of its own.
const PROBES: usize = 8;
/// How long no late answer must have come.
const QUIET: Duration = Duration::from_millis(200);
/// Enough where there is probably no producer.
const SHORT_SILENCE: Duration = Duration::from_secs(2);
const LEAST_SILENCE_SECONDS: f64 = 30.0;
const MOST_SECONDS: f64 = 300.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drained {
    Yes,
    /// No probe was answered, or the wait was cut short.
    Unknown,
}

/// How long to go on probing.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// While only some probes are answered, as on a path that always loses a share.
    with_loss: Duration,
    /// While none is.
    with_silence: Duration,
    /// The most late answers that the backlog can hold.
    backlog: u64,
}

impl Patience {
    /// `was_silent` tells that the wait before this run ended as [`Drained::Unknown`].
    pub fn after(run: &Run, was_silent: bool) -> Self {
        let backlog = run.tally.timeouts;
        if run.tally.data == 0 || was_silent {
            return Self { with_loss: Duration::ZERO, with_silence: SHORT_SILENCE, backlog };
        }
        // Hits make the run's rate higher than the producer's, so this estimate can be too short.
        let seconds = (2.0 * backlog as f64 / run.packets_per_second()).min(MOST_SECONDS);
        Self {
            with_loss: Duration::from_secs_f64(seconds),
            with_silence: Duration::from_secs_f64(seconds.max(LEAST_SILENCE_SECONDS)),
            backlog,
        }
    }
}

/// The consumer keeps its place in its workload, and must be restarted before its next run.
pub fn drain(consumer: &mut Consumer, patience: Patience, keep_going: impl Fn() -> bool) -> Result<Drained> {
    let first = workload::unseen().start;
    consumer.probes = first..first + u64::from(u32::MAX);
    let probes = Downloads::new(Box::new(consumer.probes.clone()), 1, 1);
    let downloads = std::mem::replace(&mut consumer.downloads, probes);
    let drained = probe(consumer, patience, keep_going);
    consumer.downloads = downloads;
    drained
}

fn probe(consumer: &mut Consumer, patience: Patience, keep_going: impl Fn() -> bool) -> Result<Drained> {
    let (began, mut late) = (Instant::now(), 0);
    let options = Options { pace: Pace::Window(PROBES), spins: false, ..consumer.options };
    while keep_going() {
        consumer.restart(None, options);
        consumer.remaining = PROBES as u64;
        let lost = drive(consumer, None, None, |_, _| keep_going())?.tally.timeouts;
        let quiet_from = Instant::now();
        while quiet_from.elapsed() < QUIET {
            if !consumer.step(now_ns())? {
                Connection::wait([&mut consumer.connection], QUIET / 20)?;
            }
        }
        // Late answers beyond the size of the backlog are duplicates, which may never end.
        late += consumer.tally.late;
        if consumer.tally.late > 0 && late <= patience.backlog {
            continue;
        }
        if lost == PROBES as u64 {
            if began.elapsed() >= patience.with_silence {
                break;
            }
        } else if lost == 0 || began.elapsed() >= patience.with_loss {
            return Ok(Drained::Yes);
        }
    }
    Ok(Drained::Unknown)
}
