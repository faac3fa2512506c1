//! Where an Interest goes: routes, hints, scopes and the built-in strategies.

use super::*;

#[test]
fn retransmissions_are_suppressed_for_ever_longer_and_try_each_hop() {
    let (mut router, [a, ..], [first, second]) = scene();
    let mut forwarded = Vec::new();
    for ms in 0..900 {
        forwarded.extend(router.reaches(a, &interest("/x", ms)).into_iter().map(|face| (ms, face)));
        router.advance_ms(1);
    }
    assert_eq!(
        forwarded,
        [
            (0, first),
            (10, second),
            (30, first),
            (70, second),
            (150, first),
            (310, second),
            (560, first),
            (810, second)
        ]
    );
}

#[test]
fn hints_steer_until_they_reach_the_producer_region() {
    let (mut router, [a, hinted, named], _) =
        scene_with(4, |config| config.regions = vec![name("/here/room")]);
    router.route(&name("/there"), hinted, 0, 0);
    router.route(&name("/content"), named, 0, 0);
    let with_hint = |text, hint| {
        InterestBuilder { name: &name(text), nonce: Some(1), hints: &[&name(hint)], ..Default::default() }
            .build()
    };
    assert_eq!(
        router.gives(a, &with_hint("/content/1", "/there/x")),
        [(hinted, with_hint("/content/1", "/there/x"))]
    );
    assert_eq!(router.gives(a, &with_hint("/content/2", "/here")), [(named, interest("/content/2", 1))]);
}

#[test]
fn localhost_stays_here_and_localhop_goes_one_hop() {
    let (mut router, [a, app, _], [up, other]) = scene();
    assert_eq!(
        router.gives(a, &interest("/localhost/x", 1)),
        [(a, nack(&interest("/localhost/x", 1), NackReason::NoRoute))]
    );
    assert_eq!(router.reaches(a, &interest("/localhop/x", 1)), [up]);
    assert_eq!(
        router.gives(other, &interest("/localhop/y", 1)),
        [(other, nack(&interest("/localhop/y", 1), NackReason::NoRoute))]
    );
    router.route(&[], app, 9, 0);
    assert_eq!(
        (router.reaches(other, &interest("/localhop/z", 1)), router.reaches(a, &interest("/localhost/z", 1))),
        (vec![app], vec![app])
    );
    assert_eq!(
        (
            router.reaches(up, &data("/localhost/z", b"", None)),
            router.reaches(app, &data("/localhost/z", b"", None))
        ),
        (vec![], vec![a])
    );
    assert_eq!(
        (router.reaches(up, &interest("/localhost/z", 2)), router.counters.get(Counter::Scope)),
        (vec![], 2)
    );
}

#[test]
fn multicast_reaches_every_hop_including_later_ones_and_sends_no_nacks() {
    let (mut router, [a, late, b], [first, second]) = scene();
    router.rib.set_strategy(&name("/m"), Choice::built_in("multicast")).unwrap();
    assert_eq!(router.reaches(a, &interest("/m/x", 1)), [first, second]);
    assert_eq!(router.reaches(first, &interest("/m/y", 1)), [second]);
    assert_eq!(
        (router.reaches(b, &interest("/m/x", 1)), router.reaches(b, &interest("/m/x", 2))),
        (vec![], vec![])
    );
    assert_eq!(router.reaches(second, &nack(&interest("/m/y", 1), NackReason::NoRoute)), []);
    assert_eq!(frames(router.route(&name("/m"), late, 0, 0)), [(late, interest("/m/x", 2))]);
    assert_eq!(router.reaches(late, &data("/m/x", b"", None)), [a, b]);
    router.assert_drains();
}

#[test]
fn random_spreads_over_the_hops() {
    let (mut router, [a, ..], [first, _]) = scene();
    router.rib.set_strategy(&[], Choice::built_in("random")).unwrap();
    let to_first = (0..1000).filter(|n| router.reaches(a, &interest(&format!("/{n}"), 1)) == [first]).count();
    assert!((430..570).contains(&to_first), "{to_first}");
}

#[test]
fn routes_are_inherited_captured_and_edited_as_in_nfd() {
    let (mut router, [a, x, y], [first, second]) = scene();
    router.rib.set_strategy(&[], Choice::built_in("multicast")).unwrap();
    router.route(&name("/a"), x, 5, 0);
    router.route(&name("/a/b"), y, 5, 0);
    router.route(&name("/c"), x, 5, ROUTE_CAPTURE | ROUTE_CHILD_INHERIT);
    router.route(&name("/c/d"), y, 5, 0);
    router.rib.edit_fib(&name("/e"), x, Some(0)).unwrap();
    let mut nonces = 0..;
    let mut hops = |router: &mut Router, text: &str| {
        router.reaches(a, &interest(&format!("{text}/{}", nonces.next().unwrap()), 1))
    };
    assert_eq!(hops(&mut router, "/a"), [x, first, second]);
    assert_eq!(hops(&mut router, "/a/b"), [y, first, second]);
    assert_eq!(
        (hops(&mut router, "/c"), hops(&mut router, "/c/d"), hops(&mut router, "/e")),
        (vec![x], vec![x, y], vec![x])
    );
    router.rib.edit_fib(&name("/a"), first, None).unwrap();
    router.rib.edit_fib(&name("/c"), x, None).unwrap();
    assert_eq!(
        (hops(&mut router, "/a"), hops(&mut router, "/c"), hops(&mut router, "/c/d")),
        (vec![x, second], vec![first, second], vec![x, y])
    );
    router.close(x);
    assert_eq!((hops(&mut router, "/c/d"), router.rib.prefixes()), (vec![y, first, second], 3));
}

#[test]
fn a_face_that_is_down_is_passed_over() {
    let (mut router, [a, ..], [first, second]) = scene();
    router.faces.set_flag(first, Flags::DOWN, true);
    assert_eq!(router.reaches(a, &interest("/x", 1)), [second]);
}

#[test]
fn nobody_waits_for_an_upstream_that_has_closed() {
    let (mut router, [a, ..], [first, second]) = scene();
    for text in &["/x", "/y"] {
        let _ = router.receive(a, &interest(text, 1));
    }
    router.close(first);
    assert_eq!(router.reaches(a, &interest("/x", 2)), [second]);
    assert_eq!(router.reaches(second, &nack(&interest("/x", 2), NackReason::Congestion)), [a]);
    router.close(second);
    assert_eq!(router.gives(a, &interest("/y", 2)), [(a, nack(&interest("/y", 2), NackReason::NoRoute))]);
}

#[test]
fn an_interest_whose_face_has_just_closed_is_forwarded_and_leaves_no_entry() {
    let (mut router, [a, ..], [up, _]) = scene();
    assert_eq!(frames(router.receive_late(a, &interest("/a", 1))), [(up, interest("/a", 1))]);
    assert_eq!(router.pit_entries(), 0);
}
