//! Loops, nonces and Nacks.

use super::*;

#[test]
fn ten_thousand_looped_interests_leave_the_pit_empty() {
    let (mut router, [a, ..], [up, other]) = scene();
    for packet in (0..10_000).map(|n| interest(&format!("/loop/{n}"), n)) {
        assert_eq!(router.reaches(a, &packet), [up]);
        assert_eq!(router.gives(other, &packet), [(other, nack(&packet, NackReason::Duplicate))]);
        assert_eq!(
            router.gives(up, &nack(&packet, NackReason::Duplicate)),
            [(a, nack(&packet, NackReason::Duplicate))]
        );
        assert_eq!(router.reaches(other, &packet), [other], "the nonce is dead");
    }
    assert_eq!(router.pit_entries(), 0);
    router.advance_ms(6000);
    assert_eq!(router.reaches(a, &interest("/loop/0", 0)), [up]);
}

#[test]
fn a_repeat_from_the_same_face_is_no_loop() {
    let (mut router, [a, ..], [_, second]) = scene();
    router.receive(a, &interest("/x", 1));
    router.advance_ms(10);
    assert_eq!(router.reaches(a, &interest("/x", 1)), [second]);
}

#[test]
fn the_nonces_of_both_entries_that_one_data_satisfied_are_known_when_they_loop_back() {
    let (mut router, [a, b, _], [up, other]) = scene();
    for n in 0..20 {
        let both = [
            prefix(&format!("/{n}"), 1, true),
            with(&format!("/{n}/x"), 2, |interest| interest.must_be_fresh = true),
        ];
        router.receive(a, &both[0]);
        router.receive(b, &both[1]);
        assert_eq!(router.reaches(up, &data(&format!("/{n}/x"), b"", Some(n * 50))), [a, b]);
        for packet in &both {
            assert_eq!(router.gives(other, packet), [(other, nack(packet, NackReason::Duplicate))])
        }
    }
}

#[test]
fn a_nack_goes_down_once_every_upstream_has_sent_one() {
    let (mut router, [a, b, _], [first, second]) = scene();
    router.receive(a, &interest("/x", 1));
    router.advance_ms(10);
    router.receive(b, &interest("/x", 2));
    assert_eq!(
        router.gives(first, &nack(&interest("/x", 2), NackReason::NoRoute)),
        [],
        "that is not the nonce it was sent"
    );
    assert_eq!(router.gives(first, &nack(&interest("/x", 1), NackReason::Congestion)), []);
    let least_severe = |nonce| nack(&interest("/x", nonce), NackReason::Congestion);
    assert_eq!(
        router.gives(second, &nack(&interest("/x", 2), NackReason::NoRoute)),
        [(a, least_severe(1)), (b, least_severe(2))]
    );
    assert_eq!((router.pit_entries(), router.counters.get(Counter::UnmatchedNack)), (0, 1));
}

#[test]
fn a_missing_nonce_is_added_and_hops_are_counted() {
    let (mut router, [a, app, _], [up, _]) = scene();
    router.route(&name("/app"), app, 0, ROUTE_CAPTURE);
    let sent =
        router.receive(a, &with("/x", 0, |interest| (interest.nonce, interest.hop_limit) = (None, Some(2))));
    let forwarded = Interest::parse(&sent[0].packet).unwrap();
    assert!(forwarded.nonce().is_some() && forwarded.hop_limit() == Some(1));
    assert_eq!(router.reaches(up, &nack(&sent[0].packet, NackReason::NoRoute)), [a]);
    let mut last_hop =
        |text, hops| router.reaches(a, &with(text, 1, |interest| interest.hop_limit = Some(hops)));
    assert_eq!(
        [last_hop("/app/0", 0), last_hop("/app/1", 1), last_hop("/remote", 1)],
        [vec![], vec![app], vec![]]
    );
}
