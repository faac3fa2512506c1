//! Access, ASF and self-learning on four workers, unsolicited Data, and Cefore's symbolic Interests.

use std::time::Duration;

use h2c_wire::ccnx::samples::Sample;
use h2c_wire::ccnx::{LIFETIME, SYMBOLIC};
use h2c_wire::lp::{LinkFields, NackReason, Tag};
use h2c_wire::testing::{data, name};
use h2c_wire::{DataBuilder, InterestBuilder, NameBuf};

use super::UnsolicitedData;
use super::tests::{interest, nack, scene, scene_with, with};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::{Consumer, Link, Network, Router, RouterId, RouterSettings};
use crate::strategy::Choice;

const MS: Duration = Duration::from_millis(1);

fn choose(router: &mut Router, strategy: &str) {
    router.rib.set_strategy(&[], Choice::built_in(strategy)).unwrap();
}

#[test]
fn access_floods_until_one_answers_and_again_when_that_one_is_silent() {
    let (mut router, [app, ..], [first, second]) = scene();
    choose(&mut router, "access");
    assert_eq!(router.reaches(app, &interest("/alice/1", 1)), [first, second]);
    router.receive(second, &data("/alice/1", b"", None));
    for number in 2..20 {
        assert_eq!(router.reaches(app, &interest(&format!("/alice/{number}"), number)), [second]);
        router.receive(second, &data(&format!("/alice/{number}"), b"", None));
    }
    assert_eq!(router.reaches(app, &interest("/bob/1", 20)), [first, second]);
    assert_eq!(router.reaches(app, &interest("/alice/moved", 21)), [second]);
    assert_eq!(router.receive(second, &nack(&interest("/alice/moved", 21), NackReason::NoRoute)), []);
    assert_eq!(router.advance_ms(199), []);
    assert_eq!(router.advance_ms(1).iter().map(|sent| sent.face).collect::<Vec<_>>(), [first]);
    router.receive(first, &data("/alice/moved", b"", None));
    assert_eq!(router.reaches(app, &interest("/alice/again", 22)), [first]);
    router.advance_ms(99);
    assert_eq!(router.reaches(app, &interest("/alice/again", 23)), []);
    router.advance_ms(1);
    assert_eq!(router.reaches(app, &interest("/alice/again", 24)), [first, second]);
    router.advance_ms(8000);
    assert_eq!(router.reaches(app, &interest("/alice/late", 25)), [first, second]);
    router.assert_drains();
}

/// A router with ASF and three paths, cheapest first, to one producer.
struct Paths {
    network: Network,
    router: RouterId,
    faces: [FaceId; 3],
    consumer: Consumer,
    serial: u64,
}

impl Paths {
    fn new(delays_ms: [u32; 3]) -> Self {
        let (mut network, prefix) = (Network::new(1), "/p".parse::<NameBuf>().unwrap());
        let [router, far] = [(); 2].map(|()| network.add_router(&RouterSettings::new().workers(4)));
        let faces = delays_ms.map(|ms| network.connect(router, far, Link::new(ms * MS)).0);
        for (cost, face) in (1..).zip(faces) {
            network.add_route(router, &prefix, face, cost);
        }
        network.add_producer(far, &prefix, |interest| Some(DataBuilder::new(interest.name(), b"").build()));
        network.set_built_in_strategy(router, &prefix, "asf/probing-interval~1000").unwrap();
        Self { consumer: network.add_consumer(router), network, router, faces, serial: 0 }
    }

    /// Asks four times a second, and gives the last round trip.
    fn run(&mut self, seconds: u64) -> Option<u128> {
        let mut rtt = None;
        for _ in 0..4 * seconds {
            self.serial += 1;
            let (name, asked_at) =
                (format!("/p/{}", self.serial).parse::<NameBuf>().unwrap(), self.network.now());
            self.network.send(self.consumer, &InterestBuilder::new(&name).build());
            self.network.advance(250 * MS);
            rtt = self.network.receive(self.consumer).last().map(|reply| (reply.at - asked_at).as_millis());
        }
        rtt
    }

    fn change(&mut self, path: usize, link: Link) {
        self.network.set_link(self.router, self.faces[path], link);
    }
}

#[test]
fn asf_finds_the_fastest_path_past_a_slower_one_and_follows_changes() {
    let mut paths = Paths::new([40, 90, 10]);
    assert_eq!(paths.run(8), Some(20));
    let [probes, late] =
        ["strategy_probes", "late_data"].map(|name| paths.network.counter(paths.router, name).unwrap());
    assert!((3..=8).contains(&probes) && late == probes, "{probes} probes, {late} measured late");
    paths.change(2, Link::new(60 * MS));
    assert_eq!(paths.run(3), Some(80));
    paths.change(0, Link::new(40 * MS).loss(1.0));
    assert_eq!(paths.run(2), Some(120));
    paths.change(0, Link::new(40 * MS));
    assert_eq!(paths.run(10), Some(80));
}

#[test]
fn asf_leaves_a_hop_at_one_nack_but_not_for_one_burst_of_losses() {
    let (mut router, [app, ..], [first, second]) = scene();
    choose(&mut router, "asf");
    router.receive(app, &interest("/answered", 1));
    router.receive(first, &data("/answered", b"", None));
    for number in 0..50 {
        router.receive(app, &interest(&format!("/lost/{number}"), number));
    }
    router.advance_ms(300);
    assert!(router.reaches(app, &interest("/a", 1)).contains(&first));
    router.advance_ms(20);
    assert_eq!(router.reaches(app, &interest("/lost/0", 99)), [second], "a retransmission tries another");
    router.receive(first, &nack(&interest("/a", 1), NackReason::NoRoute));
    assert_eq!(router.reaches(app, &interest("/b", 1)), [second]);
    router.assert_drains();
}

#[test]
fn self_learning_floods_only_discovery_and_tells_the_control_thread() {
    let mut router = Router::new(4, |_| {});
    let ([a, b, c], app) = ([(); 3].map(|()| router.face(Flags::default())), router.face(Flags::LOCAL));
    choose(&mut router, "self-learning");
    let tags = |sent: Vec<crate::sim::SentPacket>| -> Vec<_> {
        sent.iter().map(|sent| (sent.face, sent.fields.tag, FaceId(sent.fields.incoming_face))).collect()
    };
    let (none, control) = (FaceId(0), FaceId::MANAGEMENT);
    let by_prefix = with("/p", 1, |interest| interest.can_be_prefix = true);
    assert_eq!(tags(router.receive(a, &by_prefix)), [(b, Tag::None, none), (c, Tag::None, none)]);
    assert_eq!(
        tags(router.receive(b, &data("/p/1", b"", None))),
        [(control, Tag::Discovered, b), (control, Tag::Unannounced, a)]
    );

    let routed = |text, nonce| {
        let packet = interest(text, nonce);
        [&LinkFields { tag: Tag::NonDiscovery, ..LinkFields::NONE }.header(None, packet.len())[..], &packet]
            .concat()
    };
    assert_eq!(router.gives(a, &routed("/q", 2)), [(a, nack(&interest("/q", 2), NackReason::NoRoute))]);
    router.route(&name("/q"), b, 0, 0);
    assert_eq!(router.gives(app, &interest("/q/1", 3)), [(b, routed("/q/1", 3))]);
    assert_eq!(tags(router.receive(b, &data("/q/1", b"", None))), [(app, Tag::None, none)]);
    router.receive(app, &interest("/q/2", 4));
    let refusal = nack(&interest("/q/2", 4), NackReason::NoRoute);
    assert_eq!(tags(router.receive(b, &refusal)), [(control, Tag::NonDiscovery, b), (app, Tag::None, none)]);
    assert_eq!(router.reaches(a, &interest("/localhop/x", 5)), [a]);
    router.assert_drains();
}

#[test]
fn each_policy_caches_the_unsolicited_data_that_it_names() {
    use UnsolicitedData::*;
    for (policy, expected) in [
        (DropAll, [false; 2]),
        (AdmitLocal, [true, false]),
        (AdmitNetwork, [false, true]),
        (AdmitAll, [true; 2]),
    ] {
        let (mut router, [app, pusher, other], [remote, _]) =
            scene_with(4, |config| config.unsolicited_data = policy);
        // With a prefix pending, Data takes the long way.
        router.receive(other, &with("/elsewhere", 1, |interest| interest.can_be_prefix = true));
        router.receive_late(pusher, &data("/local", b"", None));
        router.receive(remote, &data("/remote", b"", None));
        assert_eq!(
            ["/local", "/remote"].map(|name| router.reaches(app, &interest(name, 2)) == [app]),
            expected
        );
        let cached = expected.iter().filter(|&&is_cached| is_cached).count() as u64;
        assert_eq!(
            [Counter::UnsolicitedCached, Counter::Unsolicited].map(|counter| router.counters.get(counter)),
            [cached, 2 - cached]
        );
    }
}

#[test]
fn a_symbolic_interest_takes_every_chunk_while_it_lives() {
    let mut router = Router::new(4, |_| {});
    let ([a, b, up, other], pusher) =
        ([(); 4].map(|()| router.face(Flags::default())), router.face(Flags::LOCAL));
    let subscribe = |uri, ms| {
        Sample::interest(uri).header(LIFETIME, ms).with(0x0fff, &[&SYMBOLIC[..], &[0, 2]].concat()).build()
    };
    let chunk = |uri: &str, number| Sample::object(&format!("{uri}/chunk={number}"), b"x").build();
    for (cost, face) in [(1, up), (2, other)] {
        router.route(&name("ccnx:/live"), face, cost, 1);
    }
    for face in [a, b, a] {
        assert_eq!(router.reaches(face, &subscribe("ccnx:/live", 1000)), [up]);
    }
    for number in 0..100 {
        assert_eq!(
            router.gives(up, &chunk("ccnx:/live", number)),
            [a, b].map(|face| (face, chunk("ccnx:/live", number)))
        );
    }
    assert_eq!(
        [router.reaches(other, &chunk("ccnx:/live", 100)), router.reaches(up, &chunk("ccnx:/live/more", 0))],
        [[], []]
    );
    assert_eq!(router.reaches(other, &Sample::interest("ccnx:/live/chunk=7").build()), [other]);
    assert_eq!(router.reaches(a, &subscribe("ccnx:/live", 0)), [], "the other still wants it");
    router.advance_ms(999);
    assert_eq!(router.reaches(up, &chunk("ccnx:/live", 101)), [b]);
    router.advance_ms(2);
    assert_eq!(router.reaches(up, &chunk("ccnx:/live", 102)), []);
    assert_eq!(router.reaches(a, &subscribe("ccnx:/pushed", 1000)), []);
    assert_eq!(router.reaches(pusher, &chunk("ccnx:/pushed", 0)), [a]);
    router.assert_drains();
}
