//! Strategies' hooks, seen through the simulator.

use std::sync::mpsc::{Receiver, Sender, channel};

use h2c_wire::NameBuf;
use h2c_wire::data::DataBuilder;
use h2c_wire::interest::InterestBuilder;

use super::*;
use crate::strategy::{Nack, Pending};

const MS: Duration = Duration::from_millis(1);

fn name(uri: &str) -> NameBuf {
    uri.parse().unwrap()
}

fn ask(uri: &str) -> Vec<u8> {
    InterestBuilder::new(&name(uri)).lifetime(100 * MS).build()
}

/// A consumer's router, with a link of 250 microseconds to a producer of `/p/yes`, and silence under `/p/mute`.
fn scene(workers: u32) -> (Network, RouterId, FaceId, Consumer) {
    let mut network = Network::new(1);
    let [near, far] = [(); 2].map(|()| network.add_router(&RouterSettings::new().workers(workers)));
    let (link, _) = network.connect(near, far, Link::new(MS / 4));
    network.add_route(near, &name("/p"), link, 0);
    network.add_producer(far, &name("/p/yes"), |interest| {
        let name = if interest.can_be_prefix() {
            interest.name().to_buf().with_segment(0)
        } else {
            interest.name().to_buf()
        };
        Some(DataBuilder::new(&name, b"").build())
    });
    network.add_producer(far, &name("/p/mute"), |_| None);
    let consumer = network.add_consumer(near);
    (network, near, link, consumer)
}

/// Forwards to the first hop with a timer of 30 ms, and reports each other hook.
struct Reporter(Sender<String>);

impl Reporter {
    fn report(&self, pending: &Pending<'_>, what: String) {
        self.0.send(format!("{:?} {} {}: {what}", pending.now(), pending.name(), pending.note())).unwrap();
    }
}

impl Strategy for Reporter {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        pending.set_note(pending.note() + 7);
        pending.set_timer(Some(30 * MS));
        pending.forward(pending.next_hops()[0].face);
    }

    fn on_data(&self, pending: &mut Pending<'_>, from: FaceId, rtt: Option<Duration>) {
        pending
            .measure(pending.route_prefix().unwrap(), Some(from), |measurement| measurement.values[0] += 1);
        let count = pending.measurement(name("/p").as_name(), Some(from)).values[0];
        self.report(pending, format!("Data number {count} after {rtt:?}"));
    }

    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        self.report(pending, format!("{:?} from {}", nack.reason(), nack.face()));
        pending.pass_on(nack);
    }

    fn on_expiry(&self, pending: &mut Pending<'_>) {
        self.report(pending, "expired".into());
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        self.report(pending, format!("timer at an age of {:?}", pending.sent().next().unwrap().age));
        if pending.name().to_string().ends_with("reject") {
            pending.reject(NackReason::Congestion);
        }
    }

    fn on_new_next_hop(&self, pending: &mut Pending<'_>, face: FaceId) {
        self.report(pending, format!("new hop {face}"));
    }
}

fn reported(network: &mut Network, router: RouterId) -> Receiver<String> {
    let (sender, reports) = channel();
    network.set_strategy(router, &name("/p"), Reporter(sender));
    reports
}

#[test]
fn each_hook_is_called_at_its_time_with_its_own_interest() {
    let (mut network, near, _, consumer) = scene(4);
    let reports = reported(&mut network, near);
    let by_prefix = InterestBuilder::new(&name("/p/yes/b")).can_be_prefix(true).build();
    for interest in [ask("/p/yes/a"), by_prefix, ask("/p/none"), ask("/p/mute/wait")] {
        network.send(consumer, &interest);
        network.advance(MS);
    }
    let late = network.add_consumer(near);
    network.add_route(near, &name("/p/mute"), late.face(), 9);
    network.send(consumer, &ask("/p/mute/reject"));
    network.advance(1000 * MS);
    assert_eq!(
        reports.try_iter().collect::<Vec<_>>(),
        [
            "500µs /p/yes/a 7: Data number 1 after Some(500µs)",
            "1.5ms /p/yes/b 7: Data number 2 after Some(500µs)",
            "2.5ms /p/none 7: NoRoute from 256",
            "4ms /p/mute/wait 7: new hop 258",
            "33ms /p/mute/wait 7: timer at an age of 30ms",
            "34ms /p/mute/reject 7: timer at an age of 30ms",
            "104ms /p/mute/wait 7: expired",
        ]
    );
    let nacks: Vec<_> = network.receive(consumer).iter().map(|delivery| delivery.nack).collect();
    assert_eq!(nacks, [None, None, Some(NackReason::NoRoute), Some(NackReason::Congestion)]);
    assert_eq!(
        (network.counter(near, "strategy_refused"), network.counter(near, "nothing")),
        (Some(1), None)
    );
    network.routers.iter_mut().for_each(Router::assert_drains);
}

#[test]
fn workers_share_their_measurements() {
    let (mut network, near, _, consumer) = scene(8);
    let reports = reported(&mut network, near);
    for n in 0..50 {
        network.send(consumer, &ask(&format!("/p/yes/{n}")));
    }
    network.advance(MS);
    assert!(reports.try_iter().last().unwrap().contains("Data number 50 "));
}

#[test]
fn a_new_strategy_does_not_inherit_the_note_or_the_timer_of_the_old() {
    let (mut network, near, _, consumer) = scene(1);
    let reports = reported(&mut network, near);
    network.send(consumer, &ask("/p/mute/x"));
    network.set_built_in_strategy(near, &name("/p"), "best-route").unwrap();
    network.send(consumer, &ask("/p/mute/x"));
    assert_eq!(reports.try_iter().count(), 0);
    let reports = reported(&mut network, near);
    network.advance(1000 * MS);
    assert_eq!(reports.try_iter().collect::<Vec<_>>(), [""; 0]);
    network.routers.iter_mut().for_each(Router::assert_drains);
}

#[test]
fn a_strategy_can_decline_to_cache_but_cannot_leak_a_local_name() {
    struct Careless(FaceId);

    impl Strategy for Careless {
        fn on_interest(&self, pending: &mut Pending<'_>) {
            pending.set_caching(false);
            pending.forward(self.0);
        }
    }

    let (mut network, near, link, consumer) = scene(1);
    network.set_strategy(near, &name("/"), Careless(link));
    for uri in ["/p/yes/a", "/p/yes/a", "/localhost/secret"] {
        network.send(consumer, &ask(uri));
        network.advance(MS);
    }
    assert_eq!(
        ["interests_out", "dram_hits", "scope"].map(|name| network.counter(near, name).unwrap()),
        [2, 0, 1]
    );
}

#[test]
fn parameters_change_a_built_in_strategy_and_wrong_ones_are_named() {
    let (mut network, near, _, consumer) = scene(1);
    let slow =
        "multicast/retx-suppression-initial~20/retx-suppression-multiplier~1.5/retx-suppression-max~40";
    network.set_built_in_strategy(near, &name("/p"), slow).unwrap();
    let mut sent_at = Vec::new();
    for ms in 0..140 {
        network.send(consumer, &ask("/p/mute/x"));
        sent_at.resize(network.counter(near, "interests_out").unwrap() as usize, ms);
        network.advance(MS);
    }
    assert_eq!(sent_at, [0, 20, 50, 90, 130]);
    for (text, message) in [
        ("fastest", "choose best-route, multicast, random, access, asf, self-learning or hash-routing"),
        ("random/a~1", "\"a\" is not a parameter of this strategy, which has none"),
        ("multicast/retx-suppression-max", "must look like NAME~VALUE"),
        ("multicast/retx-suppression-max~5", "retx-suppression-max must be from 10 to 65535, not 5"),
        ("multicast/retx-suppression-multiplier~NaN", "must be from 1 to 1000"),
        ("best-route/retx-suppression-initial~x", "retx-suppression-initial cannot be \"x\""),
        ("best-route/a~1/a~2", "given twice"),
    ] {
        let error = network.set_built_in_strategy(near, &name("/p"), text).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_lossy_link_loses_its_share_and_the_same_frames_in_every_run() {
    let run = || {
        let (mut network, near, link, consumer) = scene(2);
        network.set_link(near, link, Link::new(MS).loss(0.1));
        for n in 0..1000 {
            network.send(consumer, &ask(&format!("/p/yes/{n}")));
        }
        network.advance(200 * MS);
        network.receive(consumer)
    };
    let first = run();
    assert!((770..850).contains(&first.len()) && first == run(), "{}", first.len());
}

/// Refuses everyone who still waits after a time, or when a next hop is added. It reports an expiry or a new hop.
struct Deadline(Duration, Sender<&'static str>);

impl Strategy for Deadline {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        if !pending.is_forwarded() {
            pending.forward(pending.next_hops()[0].face);
            pending.set_timer(Some(self.0));
        }
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        pending.reject_all(NackReason::Congestion);
    }

    fn on_expiry(&self, _: &mut Pending<'_>) {
        self.1.send("expired").unwrap();
    }

    fn on_new_next_hop(&self, pending: &mut Pending<'_>, _: FaceId) {
        self.1.send("new hop").unwrap();
        pending.reject_all(NackReason::Congestion);
    }
}

fn set_deadline(
    network: &mut Network,
    router: RouterId,
    parameters: &str,
) -> Result<Receiver<&'static str>, ParameterError> {
    let (sender, reports) = channel();
    network.set_strategy_with(router, &name("/p"), parameters, |parameters| {
        Ok(Deadline(parameters.take_within("ms", 1..=99)?.unwrap_or(10) * MS, sender))
    })?;
    Ok(reports)
}

#[test]
fn a_strategy_of_ones_own_gets_its_parameters_and_can_refuse_every_face() {
    for (parameters, adds_hops, refused_at_ms) in [("", false, 10), ("ms~40", false, 40), ("ms~40", true, 5)]
    {
        let (mut network, near, _, first) = scene(2);
        let reports = set_deadline(&mut network, near, parameters).unwrap();
        let consumers = [first, network.add_consumer(near), network.add_consumer(near)];
        let spares = [(); 2].map(|()| network.add_consumer(near).face());
        if adds_hops {
            network.add_route(near, &name("/p"), spares[0], 9);
        }
        for consumer in consumers {
            network.send(consumer, &ask("/p/mute/x"));
        }
        network.advance(5 * MS);
        if adds_hops {
            network.add_route(near, &name("/p"), spares[1], 9);
        }
        network.advance(1000 * MS);
        for consumer in consumers {
            let got: Vec<_> = network.receive(consumer).iter().map(|got| (got.at, got.nack)).collect();
            assert_eq!(got, [(refused_at_ms * MS, Some(NackReason::Congestion))]);
        }
        assert_eq!(reports.try_iter().collect::<Vec<_>>(), ["new hop"][..adds_hops.into()]);
        assert_eq!(network.counter(near, "strategy_refused"), Some(3));
        network.routers.iter_mut().for_each(Router::assert_drains);
    }
}

#[test]
fn wrong_parameters_of_ones_own_strategy_are_named() {
    let (mut network, near, ..) = scene(1);
    for (parameters, message) in [
        ("ms~0", "ms must be from 1 to 99"),
        ("ms~5/s~1", "\"s\" is not a parameter of this strategy, which has ms"),
        ("ms", "must look like NAME~VALUE"),
    ] {
        let error = set_deadline(&mut network, near, parameters).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn only_the_first_next_hop_to_answer_is_reported() {
    struct Race(Sender<FaceId>);

    impl Strategy for Race {
        fn on_interest(&self, pending: &mut Pending<'_>) {
            for hop in pending.next_hops().iter() {
                pending.forward(hop.face);
            }
        }

        fn on_data(&self, _: &mut Pending<'_>, from: FaceId, _: Option<Duration>) {
            self.0.send(from).unwrap();
        }
    }

    let (mut network, near, fast, consumer) = scene(1);
    let (other, (sender, reports)) = (network.add_router(&RouterSettings::new()), channel());
    let (slow, _) = network.connect(near, other, Link::new(MS));
    network.add_route(near, &name("/p"), slow, 0);
    network.add_producer(other, &name("/p"), |interest| Some(DataBuilder::new(interest.name(), b"").build()));
    network.set_strategy(near, &name("/p"), Race(sender));
    network.send(consumer, &ask("/p/yes/a"));
    network.advance(10 * MS);
    assert_eq!(reports.try_iter().collect::<Vec<_>>(), [fast]);
    assert_eq!(network.counter(near, "unsolicited_data"), Some(1));
}
