//! What a run reports, against a scripted forwarder and a clock that moves only by hand.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;

use super::catalogue::{Catalogue, Head};
use super::consumer::Options;
use super::endpoint::Endpoint;
use super::trend::Trend;
use super::workload::{Downloads, Objects};
use super::*;

const MS: u64 = 1_000_000;
const TICK_MS: u64 = 25;
const LIFETIME_MS: u16 = 1000;

struct Script {
    pace: Pace,
    objects: Objects,
    limit_ms: Option<u64>,
    interrupt_ms: u64,
    prefix: Vec<u8>,
}

impl Script {
    fn new(pace: Pace, limit_ms: Option<u64>) -> Self {
        Self { pace, objects: Box::new(0..), limit_ms, interrupt_ms: u64::MAX, prefix: b"\x08\x01a".into() }
    }

    /// `answer` is given an Interest's number and when it came, and returns when each copy of its Data leaves.
    /// Gives the run, and the count of Data at its last report.
    fn run(self, mut answer: impl FnMut(u64, u64) -> Vec<u64>) -> (Run, u64) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let (listener, catalogue) = (
            UnixListener::bind(&path).unwrap(),
            Catalogue::new(&self.prefix, 10, Default::default()).unwrap(),
        );
        let mut consumer = Consumer::new(
            Connection::open(&Endpoint::Unix(path)).unwrap(),
            catalogue.clone(),
            Downloads::new(self.objects, 1, 1),
            Options { pace: self.pace, lifetime_ms: LIFETIME_MS, verify: true, spins: false },
        );
        let mut peer = listener.accept().unwrap().0;
        peer.set_nonblocking(true).unwrap();
        let mut head = Head::new();
        catalogue.write_interest(&mut head, Default::default(), 0, LIFETIME_MS);
        let (mut interest, mut ticks, mut seen, mut queue) = (head.to_vec(), 0, 0, Vec::new());
        let clock = || {
            let ms = ticks * TICK_MS;
            ticks += 1;
            while peer.read_exact(&mut interest).is_ok() {
                let id = catalogue.identify(&interest).unwrap();
                queue.extend(answer(seen, ms).into_iter().map(|due_ms| (due_ms, id)));
                seen += 1;
            }
            for (_, id) in queue.extract_if(.., |(due_ms, _)| *due_ms <= ms) {
                peer.write_all(&catalogue.data(&mut head, id).concat()).unwrap();
            }
            (1_000_000 + ms) * MS
        };
        let mut reported = 0;
        let report = |tally: &Tally, seconds: f64| {
            reported = tally.data;
            seconds * 1000.0 < self.interrupt_ms as f64
        };
        let limit = self.limit_ms.map(Duration::from_millis);
        consumer.tally.trend = limit.map(Trend::over).unwrap_or_default();
        (drive_with_clock(clock, &mut consumer, None, limit, report).unwrap(), reported)
    }
}

#[track_caller]
fn assert_ends_at(run: &Run, ms: u64) {
    let (least, most) = (ms as f64 / 1000.0, (ms + TICK_MS) as f64 / 1000.0);
    assert!((least..=most).contains(&run.seconds), "{} s, not {ms} ms", run.seconds);
}

#[test]
fn data_that_comes_after_a_timeout_lengthens_the_run_in_either_format() {
    for root in [&[][..], h2c_wire::ccnx::key::ROOT] {
        let script =
            Script { prefix: [root, b"\x08\x01a"].concat(), ..Script::new(Pace::Rate(20.0), Some(1000)) };
        // The second is lost, and times out just after the last is sent. The rest leave every 75 ms.
        let (run, reported) =
            script.run(|number, _| if number == 1 { vec![] } else { vec![75 * (number + 1)] });
        assert_eq!((run.tally.interests, run.tally.data, run.tally.timeouts), (20, 19, 1));
        assert_ends_at(&run, 1500);
        assert_eq!(run.interests_per_second(), 20.0);
        assert!(reported >= 17, "progress stopped at {reported}");
    }
}

#[test]
fn a_run_lasts_its_duration_though_the_producer_dies_or_starts_late() {
    for pace in [Pace::Window(2), Pace::Rate(10.0)] {
        let dies = |_, ms| if ms < 200 { vec![ms] } else { vec![] };
        let (run, _) = Script::new(pace, Some(700)).run(dies);
        assert!(run.tally.data > 0 && run.tally.timeouts > 0);
        assert_eq!(run.seconds, 0.7);
        let (run, _) = Script::new(pace, Some(300)).run(|_, ms| vec![ms.max(800)]);
        assert_ends_at(&run, 800);
    }
}

#[test]
fn an_interrupted_run_lasts_until_the_interrupt() {
    let script = Script { interrupt_ms: 500, ..Script::new(Pace::Window(2), Some(60_000)) };
    let (run, _) = script.run(|number, ms| if number < 2 { vec![ms] } else { vec![] });
    assert_eq!((run.tally.data, run.tally.timeouts, run.seconds), (2, 2, 0.5));
}

#[test]
fn a_workload_with_an_end_lasts_until_its_last_data() {
    let script = |objects: Vec<u64>| Script {
        objects: Box::new(objects.into_iter()),
        ..Script::new(Pace::Window(8), Some(60_000))
    };
    let loses_the_first = |number, ms| if number == 0 { vec![] } else { vec![ms + 100] };
    assert_ends_at(&script(vec![1, 2, 3]).run(loses_the_first).0, 125);
    // The second request for 1 goes only when the first has timed out.
    let (run, _) = script(vec![1, 1, 3]).run(loses_the_first);
    assert_eq!((run.tally.data, run.tally.timeouts, run.tally.unsent), (2, 1, 0));
    assert_ends_at(&run, 1125);
}

#[test]
fn requests_for_one_name_do_not_prolong_a_run_without_end() {
    let script =
        || Script { objects: Box::new(std::iter::repeat(7)), ..Script::new(Pace::Window(50), Some(100)) };
    let (run, _) = script().run(|_, _| vec![]);
    assert_eq!((run.tally.interests, run.tally.timeouts, run.tally.unsent), (1, 1, 49));
    let (run, _) = script().run(|_, ms| vec![ms + 375]);
    assert_eq!((run.tally.interests, run.tally.data, run.tally.unsent), (3, 3, 47));
}

#[test]
fn a_duplicate_counts_once() {
    let script = Script { objects: Box::new(0..5), ..Script::new(Pace::Window(1), None) };
    let tally = script.run(|_, ms| vec![ms, ms]).0.tally;
    assert_eq!((tally.data, tally.late, tally.latency_ns.len()), (5, 5, 5));
}

#[test]
fn a_paced_request_that_is_held_back_has_that_in_its_latency_and_in_the_rate_sent() {
    let script = Script { objects: Box::new([7; 4].into_iter()), ..Script::new(Pace::Rate(40.0), None) };
    let (run, _) = script.run(|_, ms| vec![ms + 175]);
    // The last was due at 75 ms, left at 600 ms and was answered at 800 ms.
    assert!((run.tally.latency_us(1.0) / 725_000.0 - 1.0).abs() < 0.01);
    assert_eq!(run.interests_per_second(), 4.0 / 0.625);
}

#[test]
fn a_trial_passes_with_slow_misses_and_fails_with_a_queue_that_loses_nothing() {
    let passes = |answer: fn(u64, u64) -> Vec<u64>| {
        let (run, _) = Script::new(Pace::Rate(40.0), Some(2000)).run(answer);
        assert_eq!((run.tally.interests, run.tally.data), (80, 80));
        search::is_sustained(&run, 40.0, Duration::from_secs(2), 0.0)
    };
    assert!(passes(|number, ms| vec![ms + number % 2 * 400]));
    assert!(!passes(|number, _| vec![28 * (number + 1)]));
}

#[test]
fn threads_that_start_apart_are_measured_from_the_first_start_to_the_last_end() {
    let run = |began_ns| Run {
        tally: Tally { data: 300, ..Tally::default() },
        began_ns,
        seconds: 1.0,
        ..Run::default()
    };
    assert_eq!(Run::together(&[run(1500 * MS), run(1000 * MS)]).packets_per_second(), 400.0);
}
