//! What RFC 8569 requires of a forwarder. `docs/compatibility.md` maps each MUST to a test here.

use super::faces::{FaceId, Flags};
use super::rig::Rig;
use super::strategy::Strategy;
use super::{ForwarderConfig, PitLimits};
use crate::counters::Counter;
use crate::testing::{data, name};
use crate::wire::ccnx::samples::{Sample, field};
use crate::wire::ccnx::{CACHE_TIME, LIFETIME};
use crate::wire::interest::InterestBuilder;

const A: &str = "ccnx:/a/chunk=1";

/// Four workers, three remote consumers, and two remote producers of `ccnx:/a`, the first cheaper.
fn scene_with(adjust: impl Fn(&mut ForwarderConfig)) -> (Rig, [FaceId; 3], [FaceId; 2]) {
    let mut rig = Rig::new(4, adjust);
    let [a, b, c, up, other] = [(); 5].map(|()| rig.face(Flags::default()));
    (1..).zip([up, other]).for_each(|(cost, face)| _ = rig.route(&name("ccnx:/a"), face, cost, 1));
    (rig, [a, b, c], [up, other])
}

fn scene() -> (Rig, [FaceId; 3], [FaceId; 2]) {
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
    let (mut rig, [a, b, _], [up, _]) = scene();
    let unknown = |sample: Sample| Sample {
        tail: field(0x1001, b"top"),
        ..sample.header(0x1002, 7).with(0x1003, b"inner")
    };
    let (interest, object) = (unknown(Sample::interest(A)), unknown(Sample::object(A, b"x")).build());
    assert_eq!(rig.gives(a, &interest.build()), [(up, interest.hops(63).build())]);
    assert_eq!(rig.gives(up, &[&object[..], &[0; 9]].concat()), [(a, object.clone())]);
    assert_eq!(rig.gives(b, &ask(A)), [(b, object)]);
    rig.assert_drains();
}

#[test]
fn an_interest_with_no_hops_left_stays_on_this_node() {
    let (mut rig, [a, ..], [up, _]) = scene();
    let ([none, one], [app, producer]) =
        ([0, 1].map(|hops| Sample::interest(A).hops(hops).build()), [(); 2].map(|()| rig.face(Flags::LOCAL)));
    assert_eq!(rig.gives(a, &none), [(a, returned(&none, 2))]);
    assert_eq!(rig.gives(a, &one), [(a, returned(&one, 2))]);
    assert_eq!(rig.gives(app, &none), [(app, returned(&none, 2))]);
    assert_eq!(rig.gives(a, &Sample::interest(A).hops(2).build()), [(up, one.clone())]);
    rig.route(&name("ccnx:/a"), producer, 9, 1);
    assert_eq!(rig.gives(a, &one), [(producer, none.clone())]);
    rig.receive(producer, &Sample::object(A, b"x").build());
    assert_eq!((rig.reaches(app, &none), rig.gives(a, &none)), (vec![app], vec![(a, returned(&none, 2))]));
    assert_eq!((rig.counters.get(Counter::HopLimit), rig.counters.get(Counter::DramHits)), (4, 1));
    rig.assert_drains();
}

#[test]
fn retransmissions_and_larger_hop_limits_are_forwarded_and_the_rest_aggregate() {
    for strategy in Strategy::ALL {
        let (mut rig, [a, b, c], producers) = scene();
        rig.rib.set_strategy(&name("ccnx:/"), strategy).unwrap();
        let first = rig.reaches(a, &ask(A));
        assert!(!first.is_empty() && !rig.reaches(a, &ask(A)).is_empty(), "{strategy:?}");
        rig.advance_ms(1000);
        assert_eq!(rig.reaches(b, &ask(A)), []);
        assert!(
            rig.reaches(c, &Sample::interest(A).hops(65).build()).iter().any(|face| producers.contains(face))
        );
        let object = Sample::object(A, b"x").build();
        assert_eq!(rig.reaches(first[0], &object), [a, b, c]);
        assert_eq!((rig.pit_entries(), rig.reaches(first[0], &object)), (0, vec![]));
        rig.assert_drains();
    }
}

#[test]
fn aggregation_extends_an_entry_and_an_expired_one_is_forwarded_anew() {
    let (mut rig, [a, b, c], [up, _]) = scene();
    let lasting = |ms| Sample::interest(A).header(LIFETIME, ms).build();
    assert_eq!((rig.reaches(a, &lasting(100)), rig.reaches(b, &lasting(5000))), (vec![up], vec![]));
    rig.advance_ms(1000);
    assert_eq!(rig.reaches(c, &lasting(0)), [up]);
    rig.advance_ms(1000);
    assert_eq!(rig.reaches(up, &Sample::object(A, b"x").build()), [b]);
    rig.assert_drains();
}

#[test]
fn one_object_satisfies_every_interest_that_it_matches_and_each_face_once() {
    let (mut rig, [a, b, c], [up, other]) = scene();
    let (object, decoy) = (Sample::object(A, b"x").key(1).build(), Sample::object(A, b"y").build());
    let matching = [
        Sample::interest(A),
        Sample::interest(A).key(1),
        Sample::interest(A).hash_of(&object),
        Sample::interest(A).key(1).hash_of(&object),
    ];
    matching.iter().for_each(|interest| assert_eq!(rig.reaches(a, &interest.build()), [up]));
    assert_eq!(rig.reaches(b, &matching[2].build()), []);
    let others = [
        Sample::interest(A).key(2),
        Sample::interest(A).hash_of(&decoy),
        Sample::interest("ccnx:/a/b").hash_of(&object),
        Sample::interest("ccnx:/a"),
    ];
    others.iter().for_each(|interest| assert_eq!(rig.reaches(c, &interest.build()), [up]));
    assert_eq!(rig.reaches(other, &object), [], "it was not asked");
    assert_eq!((rig.reaches(up, &object), rig.pit_entries()), (vec![a, b], 4));
    rig.assert_drains();
}

#[test]
fn the_cache_checks_a_hash_and_never_answers_for_a_key() {
    let (mut rig, [a, b, _], [up, _]) = scene();
    let object = Sample::object(A, b"x").key(1);
    rig.receive(a, &ask(A));
    rig.receive(up, &object.build());
    let with_other_headers = object.clone().header(CACHE_TIME, u64::MAX).build();
    assert_eq!(
        rig.gives(b, &Sample::interest(A).hash_of(&with_other_headers).build()),
        [(b, object.build())]
    );
    let forwarded = [
        Sample::interest(A).key(1),
        Sample::interest(A).key(1).hash_of(&object.build()),
        Sample::interest(A).hash_of(&ask(A)),
    ];
    forwarded.iter().for_each(|interest| assert_eq!(rig.reaches(b, &interest.build()), [up]));
    rig.assert_drains();
}

#[test]
fn a_nameless_object_answers_only_its_hash_under_any_name() {
    let (mut rig, [a, b, c], [up, _]) = scene();
    let object = Sample::object("ccnx:/", b"x").build();
    let by_hash = |uri| Sample::interest(uri).hash_of(&object).build();
    for (face, interest) in [(a, by_hash("ccnx:/a/1")), (b, by_hash("ccnx:/a/2")), (c, ask("ccnx:/a/1"))] {
        assert_eq!(rig.reaches(face, &interest), [up]);
    }
    assert_eq!(rig.reaches(up, &Sample::object("ccnx:/", b"y").build()), []);
    assert_eq!(rig.gives(up, &object), [(a, object.clone()), (b, object.clone())]);
    assert_eq!(rig.gives(c, &by_hash("ccnx:/unrouted")), [(c, object.clone())]);
    assert_eq!(rig.reaches(a, &Sample::interest(A).key(1).hash_of(&object).build()), [up]);
    assert_eq!(rig.reaches(up, &object), []);
    rig.assert_drains();
}

#[test]
fn the_cache_stops_at_the_earlier_of_expiry_and_cache_time() {
    for (expiry_ms, cache_ms) in
        [(Some(500), None), (None, Some(500)), (Some(500), Some(9000)), (Some(9000), Some(500))]
    {
        let (mut rig, [a, ..], [up, _]) = scene();
        let object =
            expiry_ms.into_iter().fold(Sample::object(A, b"x"), |object, ms| object.expiring(rig.now.0 + ms));
        let object =
            cache_ms.into_iter().fold(object, |object, ms| object.header(CACHE_TIME, rig.now.0 + ms)).build();
        rig.receive(a, &ask(A));
        rig.receive(up, &object);
        rig.advance_ms(499);
        assert_eq!(rig.reaches(a, &ask(A)), [a]);
        rig.advance_ms(1);
        assert_eq!(rig.reaches(a, &Sample::interest(A).hash_of(&object).build()), [up]);
        assert_eq!(
            (rig.reaches(a, &ask(A)), rig.reaches(up, &object)),
            (vec![up], vec![a]),
            "it is still forwarded"
        );
        assert_eq!(rig.reaches(a, &ask(A)), [up]);
        rig.assert_drains();
    }
}

#[test]
fn an_interest_is_returned_as_it_came_with_the_reason() {
    let (mut rig, [a, ..], [up, other]) =
        scene_with(|config| config.pit = PitLimits { units: 64, units_per_face: 2 });
    [up, other].iter().for_each(|&face| rig.faces.details(face).mtu.set(100));
    let cases = [
        (ask("ccnx:/ab"), 1, Counter::NoRoute),
        (Sample::interest(A).with(1, &[0; 100]).build(), 7, Counter::MtuTooSmall),
        (Sample::interest(A).with(1, &[0; 8800]).build(), 7, Counter::TooLarge),
        (Sample::interest(A).with(3, &field(2, &[0; 64])).build(), 8, Counter::UnsupportedHash),
        (ask("ccnx:/"), 9, Counter::BadName),
    ];
    for (interest, code, counter) in cases {
        assert_eq!(
            (rig.gives(a, &interest), rig.counters.get(counter)),
            (vec![(a, returned(&interest, code))], 1)
        );
    }
    let mut flood = (0..100).map(|n| ask(&format!("ccnx:/a/{n}")));
    assert!(flood.any(|interest| rig.gives(a, &interest) == [(a, returned(&interest, 3))]));
    assert_eq!((rig.gives(a, &ask(A)[..20]), rig.counters.get(Counter::Truncated)), (vec![], 1));
    rig.assert_drains();
}

#[test]
fn a_return_from_the_next_hop_goes_back_to_each_consumer_and_no_path_is_tried_again() {
    let (mut rig, [a, b, _], [up, other]) = scene();
    let (first, second) = (
        Sample::interest(A).key(1).build(),
        Sample::interest(A).key(1).hops(9).header(LIFETIME, 900).build(),
    );
    let (_, forwarded) = rig.gives(a, &first).remove(0);
    rig.receive(b, &second);
    assert_eq!(
        (rig.gives(other, &returned(&forwarded, 5)), rig.gives(up, &returned(&ask(A), 5))),
        (vec![], vec![])
    );
    assert_eq!(
        rig.gives(up, &returned(&forwarded, 5)),
        [(a, returned(&first, 5)), (b, returned(&second, 5))]
    );
    assert_eq!((rig.pit_entries(), rig.counters.get(Counter::UnmatchedNack)), (0, 2));
}

#[test]
fn the_two_name_spaces_never_meet() {
    let (mut rig, [a, b, _], [up, ndn]) = scene();
    let interest = |name: &[u8]| {
        InterestBuilder { name, nonce: Some(fastrand::u32(..)), can_be_prefix: true, ..Default::default() }
            .build()
    };
    rig.route(&[], ndn, 0, 1);
    assert_eq!(rig.gives(a, &ask("ccnx:/b")), [(a, returned(&ask("ccnx:/b"), 1))]);
    assert_eq!(
        (rig.reaches(a, &ask("ccnx:/a")), rig.reaches(b, &interest(&name("/a")))),
        (vec![up], vec![ndn])
    );
    assert_eq!(rig.reaches(up, &Sample::object("ccnx:/a", b"x").build()), [a]);
    assert_eq!(rig.reaches(ndn, &data("/a", b"y", None)), [b]);
    assert_eq!((rig.gives(b, &interest(&name("ccnx:/a"))), rig.counters.get(Counter::BadName)), (vec![], 1));
    rig.assert_drains();
}

#[test]
fn an_interest_waits_only_on_one_that_was_sent_as_far_and_is_still_alive() {
    let (mut rig, [a, b, c], [up, _]) = scene();
    let ask = |hops, ms| Sample::interest(A).hops(hops).header(LIFETIME, ms).build();
    assert_eq!((rig.reaches(a, &ask(200, 100)), rig.reaches(b, &ask(200, 3000))), (vec![up], vec![]));
    rig.advance_ms(250);
    assert_eq!((rig.reaches(c, &ask(2, 3000)), rig.reaches(a, &ask(100, 3000)).len()), (vec![up], 1));
    rig.assert_drains();
    assert_eq!((rig.reaches(a, &ask(9, 0)), rig.reaches(b, &ask(9, 3000)).len()), (vec![up], 1));
}

#[test]
fn a_return_that_one_consumer_caused_goes_to_that_one_alone() {
    let (near, large) = (Sample::interest(A).hops(2), Sample::interest(A).with(0x1003, &[0; 3000]));
    for (faulty, hops, code) in [(near, 2, 2), (large, 64, 7)] {
        let (mut rig, [a, b, _], [up, other]) = scene();
        rig.close(other);
        let sent = rig.gives(a, &faulty.clone().hops(hops).build()).remove(0).1;
        rig.receive(b, &ask(A));
        let expected =
            [(a, returned(&faulty.hops(hops).build(), code)), (up, Sample::interest(A).hops(63).build())];
        assert_eq!(rig.gives(up, &returned(&sent, code)), expected);
        assert_eq!(rig.reaches(up, &Sample::object(A, b"x").build()), [b]);
        rig.assert_drains();
    }
}
