//! What RFC 8569 requires of a forwarder. `docs/compatibility.md` maps each MUST to a test here.

use h2c_wire::ccnx::samples::{Sample, field};
use h2c_wire::ccnx::{CACHE_TIME, LIFETIME};
use h2c_wire::interest::InterestBuilder;
use h2c_wire::testing::{data, name};

use super::{ForwarderConfig, PitLimits};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::Router;
use crate::strategy::Choice;
use crate::testing::BUILT_IN;

const A: &str = "ccnx:/a/chunk=1";

/// Four workers, three remote consumers, and two remote producers of `ccnx:/a`, the first cheaper.
fn scene_with(adjust: impl Fn(&mut ForwarderConfig)) -> (Router, [FaceId; 3], [FaceId; 2]) {
    let mut router = Router::new(4, adjust);
    let [a, b, c, up, other] = [(); 5].map(|()| router.face(Flags::default()));
    (1..).zip([up, other]).for_each(|(cost, face)| _ = router.route(&name("ccnx:/a"), face, cost, 1));
    (router, [a, b, c], [up, other])
}

fn scene() -> (Router, [FaceId; 3], [FaceId; 2]) {
    scene_with(|_| {})
}

fn ask(uri: &str) -> Vec<u8> {
    Sample::interest(uri).build()
}

fn returned(interest: &[u8], code: u8) -> Vec<u8> {
    [&[1, 2], &interest[2..5], &[code], &interest[6..]].concat()
}

#[test]
fn an_interest_loses_one_hop_and_nothing_else_changes() {
    let (mut router, [a, b, _], [up, _]) = scene();
    let unknown = |sample: Sample| Sample {
        tail: field(0x1001, b"top"),
        ..sample.header(0x1002, 7).with(0x1003, b"inner")
    };
    let (interest, object) = (unknown(Sample::interest(A)), unknown(Sample::object(A, b"x")).build());
    assert_eq!(router.gives(a, &interest.build()), [(up, interest.hops(63).build())]);
    assert_eq!(router.gives(up, &[&object[..], &[0; 9]].concat()), [(a, object.clone())]);
    assert_eq!(router.gives(b, &ask(A)), [(b, object)]);
    router.assert_drains();
}

#[test]
fn an_interest_with_no_hops_left_stays_on_this_node() {
    let (mut router, [a, ..], [up, _]) = scene();
    let ([none, one], [app, producer]) = (
        [0, 1].map(|hops| Sample::interest(A).hops(hops).build()),
        [(); 2].map(|()| router.face(Flags::LOCAL)),
    );
    assert_eq!(router.gives(a, &none), [(a, returned(&none, 2))]);
    assert_eq!(router.gives(a, &one), [(a, returned(&one, 2))]);
    assert_eq!(router.gives(app, &none), [(app, returned(&none, 2))]);
    assert_eq!(router.gives(a, &Sample::interest(A).hops(2).build()), [(up, one.clone())]);
    router.route(&name("ccnx:/a"), producer, 9, 1);
    assert_eq!(router.gives(a, &one), [(producer, none.clone())]);
    router.receive(producer, &Sample::object(A, b"x").build());
    assert_eq!(
        (router.reaches(app, &none), router.gives(a, &none)),
        (vec![app], vec![(a, returned(&none, 2))])
    );
    assert_eq!((router.counters.get(Counter::HopLimit), router.counters.get(Counter::DramHits)), (4, 1));
    router.assert_drains();
}

#[test]
fn retransmissions_and_larger_hop_limits_are_forwarded_and_the_rest_aggregate() {
    for strategy in BUILT_IN.map(Choice::built_in) {
        let (mut router, [a, b, c], producers) = scene();
        router.rib.set_strategy(&name("ccnx:/"), strategy.clone()).unwrap();
        let first = router.reaches(a, &ask(A));
        assert!(!first.is_empty() && !router.reaches(a, &ask(A)).is_empty(), "{strategy:?}");
        router.advance_ms(1000);
        assert_eq!(router.reaches(b, &ask(A)), []);
        assert!(
            router
                .reaches(c, &Sample::interest(A).hops(65).build())
                .iter()
                .any(|face| producers.contains(face))
        );
        let object = Sample::object(A, b"x").build();
        assert_eq!(router.reaches(first[0], &object), [a, b, c]);
        assert_eq!((router.pit_entries(), router.reaches(first[0], &object)), (0, vec![]));
        router.assert_drains();
    }
}

#[test]
fn aggregation_extends_an_entry_and_an_expired_one_is_forwarded_anew() {
    let (mut router, [a, b, c], [up, _]) = scene();
    let lasting = |ms| Sample::interest(A).header(LIFETIME, ms).build();
    assert_eq!((router.reaches(a, &lasting(100)), router.reaches(b, &lasting(5000))), (vec![up], vec![]));
    router.advance_ms(1000);
    assert_eq!(router.reaches(c, &lasting(0)), [up]);
    router.advance_ms(1000);
    assert_eq!(router.reaches(up, &Sample::object(A, b"x").build()), [b]);
    router.assert_drains();
}

#[test]
fn one_object_satisfies_every_interest_that_it_matches_and_each_face_once() {
    let (mut router, [a, b, c], [up, other]) = scene();
    let (object, decoy) = (Sample::object(A, b"x").key(1).build(), Sample::object(A, b"y").build());
    let matching = [
        Sample::interest(A),
        Sample::interest(A).key(1),
        Sample::interest(A).hash_of(&object),
        Sample::interest(A).key(1).hash_of(&object),
    ];
    for interest in &matching {
        assert_eq!(router.reaches(a, &interest.build()), [up]);
    }
    assert_eq!(router.reaches(b, &matching[2].build()), []);
    let others = [
        Sample::interest(A).key(2),
        Sample::interest(A).hash_of(&decoy),
        Sample::interest("ccnx:/a/b").hash_of(&object),
        Sample::interest("ccnx:/a"),
    ];
    for interest in &others {
        assert_eq!(router.reaches(c, &interest.build()), [up]);
    }
    assert_eq!(router.reaches(other, &object), [], "it was not asked");
    assert_eq!((router.reaches(up, &object), router.pit_entries()), (vec![a, b], 4));
    router.assert_drains();
}

#[test]
fn the_cache_checks_a_hash_and_never_answers_for_a_key() {
    let (mut router, [a, b, _], [up, _]) = scene();
    let object = Sample::object(A, b"x").key(1);
    router.receive(a, &ask(A));
    router.receive(up, &object.build());
    let with_other_headers = object.clone().header(CACHE_TIME, u64::MAX).build();
    assert_eq!(
        router.gives(b, &Sample::interest(A).hash_of(&with_other_headers).build()),
        [(b, object.build())]
    );
    let forwarded = [
        Sample::interest(A).key(1),
        Sample::interest(A).key(1).hash_of(&object.build()),
        Sample::interest(A).hash_of(&ask(A)),
    ];
    for interest in &forwarded {
        assert_eq!(router.reaches(b, &interest.build()), [up]);
    }
    router.assert_drains();
}

#[test]
fn a_nameless_object_answers_only_its_hash_under_any_name() {
    let (mut router, [a, b, c], [up, _]) = scene();
    let object = Sample::object("ccnx:/", b"x").build();
    let by_hash = |uri| Sample::interest(uri).hash_of(&object).build();
    for (face, interest) in [(a, by_hash("ccnx:/a/1")), (b, by_hash("ccnx:/a/2")), (c, ask("ccnx:/a/1"))] {
        assert_eq!(router.reaches(face, &interest), [up]);
    }
    assert_eq!(router.reaches(up, &Sample::object("ccnx:/", b"y").build()), []);
    assert_eq!(router.gives(up, &object), [(a, object.clone()), (b, object.clone())]);
    assert_eq!(router.gives(c, &by_hash("ccnx:/unrouted")), [(c, object.clone())]);
    assert_eq!(router.reaches(a, &Sample::interest(A).key(1).hash_of(&object).build()), [up]);
    assert_eq!(router.reaches(up, &object), []);
    router.assert_drains();
}

#[test]
fn the_cache_stops_at_the_earlier_of_expiry_and_cache_time() {
    for (expiry_ms, cache_ms) in
        [(Some(500), None), (None, Some(500)), (Some(500), Some(9000)), (Some(9000), Some(500))]
    {
        let (mut router, [a, ..], [up, _]) = scene();
        let object = expiry_ms
            .into_iter()
            .fold(Sample::object(A, b"x"), |object, ms| object.expiring(router.now().0 + ms));
        let object = cache_ms
            .into_iter()
            .fold(object, |object, ms| object.header(CACHE_TIME, router.now().0 + ms))
            .build();
        router.receive(a, &ask(A));
        router.receive(up, &object);
        router.advance_ms(499);
        assert_eq!(router.reaches(a, &ask(A)), [a]);
        router.advance_ms(1);
        assert_eq!(router.reaches(a, &Sample::interest(A).hash_of(&object).build()), [up]);
        assert_eq!(
            (router.reaches(a, &ask(A)), router.reaches(up, &object)),
            (vec![up], vec![a]),
            "it is still forwarded"
        );
        assert_eq!(router.reaches(a, &ask(A)), [up]);
        router.assert_drains();
    }
}

#[test]
fn an_interest_is_returned_as_it_came_with_the_reason() {
    let (mut router, [a, ..], [up, other]) =
        scene_with(|config| config.pit = PitLimits { units: 64, units_per_face: 2 });
    for &face in &[up, other] {
        router.faces.details(face).mtu.set(100);
    }
    let cases = [
        (ask("ccnx:/ab"), 1, Counter::NoRoute),
        (Sample::interest(A).with(1, &[0; 100]).build(), 7, Counter::MtuTooSmall),
        (Sample::interest(A).with(1, &[0; 8800]).build(), 7, Counter::TooLarge),
        (Sample::interest(A).with(3, &field(2, &[0; 64])).build(), 8, Counter::UnsupportedHash),
        (ask("ccnx:/"), 9, Counter::BadName),
    ];
    for (interest, code, counter) in cases {
        assert_eq!(
            (router.gives(a, &interest), router.counters.get(counter)),
            (vec![(a, returned(&interest, code))], 1)
        );
    }
    let mut flood = (0..100).map(|n| ask(&format!("ccnx:/a/{n}")));
    assert!(flood.any(|interest| router.gives(a, &interest) == [(a, returned(&interest, 3))]));
    assert_eq!((router.gives(a, &ask(A)[..20]), router.counters.get(Counter::Truncated)), (vec![], 1));
    router.assert_drains();
}

#[test]
fn a_return_from_the_next_hop_goes_back_to_each_consumer_and_no_path_is_tried_again() {
    let (mut router, [a, b, _], [up, other]) = scene();
    let (first, second) = (
        Sample::interest(A).key(1).build(),
        Sample::interest(A).key(1).hops(9).header(LIFETIME, 900).build(),
    );
    let (_, forwarded) = router.gives(a, &first).remove(0);
    router.receive(b, &second);
    assert_eq!(
        (router.gives(other, &returned(&forwarded, 5)), router.gives(up, &returned(&ask(A), 5))),
        (vec![], vec![])
    );
    assert_eq!(
        router.gives(up, &returned(&forwarded, 5)),
        [(a, returned(&first, 5)), (b, returned(&second, 5))]
    );
    assert_eq!((router.pit_entries(), router.counters.get(Counter::UnmatchedNack)), (0, 2));
}

#[test]
fn the_two_name_spaces_never_meet() {
    let (mut router, [a, b, _], [up, ndn]) = scene();
    let interest = |name: &[u8]| {
        InterestBuilder { name, nonce: Some(fastrand::u32(..)), can_be_prefix: true, ..Default::default() }
            .build()
    };
    router.route(&[], ndn, 0, 1);
    assert_eq!(router.gives(a, &ask("ccnx:/b")), [(a, returned(&ask("ccnx:/b"), 1))]);
    assert_eq!(
        (router.reaches(a, &ask("ccnx:/a")), router.reaches(b, &interest(&name("/a")))),
        (vec![up], vec![ndn])
    );
    assert_eq!(router.reaches(up, &Sample::object("ccnx:/a", b"x").build()), [a]);
    assert_eq!(router.reaches(ndn, &data("/a", b"y", None)), [b]);
    assert_eq!(
        (router.gives(b, &interest(&name("ccnx:/a"))), router.counters.get(Counter::BadName)),
        (vec![], 1)
    );
    router.assert_drains();
}

#[test]
fn an_interest_waits_only_on_one_that_was_sent_as_far_and_is_still_alive() {
    let (mut router, [a, b, c], [up, _]) = scene();
    let ask = |hops, ms| Sample::interest(A).hops(hops).header(LIFETIME, ms).build();
    assert_eq!((router.reaches(a, &ask(200, 100)), router.reaches(b, &ask(200, 3000))), (vec![up], vec![]));
    router.advance_ms(250);
    assert_eq!((router.reaches(c, &ask(2, 3000)), router.reaches(a, &ask(100, 3000)).len()), (vec![up], 1));
    router.assert_drains();
    assert_eq!((router.reaches(a, &ask(9, 0)), router.reaches(b, &ask(9, 3000)).len()), (vec![up], 1));
}

#[test]
fn a_return_that_one_consumer_caused_goes_to_that_one_alone() {
    let (near, large) = (Sample::interest(A).hops(2), Sample::interest(A).with(0x1003, &[0; 3000]));
    for (faulty, hops, code) in [(near, 2, 2), (large, 64, 7)] {
        let (mut router, [a, b, _], [up, other]) = scene();
        router.close(other);
        let sent = router.gives(a, &faulty.clone().hops(hops).build()).remove(0).1;
        router.receive(b, &ask(A));
        let expected =
            [(a, returned(&faulty.hops(hops).build(), code)), (up, Sample::interest(A).hops(63).build())];
        assert_eq!(router.gives(up, &returned(&sent, code)), expected);
        assert_eq!(router.reaches(up, &Sample::object(A, b"x").build()), [b]);
        router.assert_drains();
    }
}
