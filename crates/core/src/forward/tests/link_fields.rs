//! Link headers: fragments, marks and the fields of local applications.

use super::*;

#[test]
fn a_deep_prefix_and_slow_fragments_still_work() {
    let (mut router, [a, ..], [up, _]) = scene();
    let reply = data(&"/x".repeat(301), &[0; 4000], None);
    router.receive(a, &prefix(&"/x".repeat(300), 1, false));
    let pieces = LinkFields::default().fragments(reply.len(), 1000, 0).unwrap();
    let reached = pieces.flat_map(|(header, range)| {
        (router.advance_ms(400), router.reaches(up, &[&header[..], &reply[range]].concat())).1
    });
    assert_eq!(reached.collect::<Vec<_>>(), [a]);
}

#[test]
fn marks_are_carried_but_not_cached_and_cache_policy_is_obeyed() {
    let (mut router, [a, ..], [up, _]) = scene();
    let marked = |packet: &[u8]| wrapped(packet, |fields| fields.congestion_mark = 1);
    let (old, new) = (data("/x", b"old", None), data("/x", b"new", None));
    assert_eq!(router.gives(a, &marked(&interest("/x", 1))), [(up, marked(&interest("/x", 1)))]);
    assert_eq!(router.gives(up, &marked(&old)), [(a, marked(&old))]);
    assert_eq!(router.gives(a, &interest("/x", 2)), [(a, old)]);
    router.receive(a, &with("/x", 3, |interest| interest.must_be_fresh = true));
    assert_eq!(
        router.gives(up, &wrapped(&new, |fields| fields.tag = h2c_wire::lp::Tag::NoCache)),
        [(a, new)]
    );
    assert_eq!(router.reaches(a, &interest("/x", 4)), [up], "neither version is cached");
}

#[test]
fn local_fields_work_only_where_they_are_on() {
    let (mut router, [daemon, plain, _], [_, dear]) = scene();
    router.faces.set_flag(daemon, Flags::LOCAL_FIELDS, true);
    let steered = wrapped(&interest("/x", 1), |fields| fields.next_hop_face = dear.0);
    let from = |face: FaceId| wrapped(&data("/x", b"", None), |fields| fields.incoming_face = face.0);
    assert_eq!((router.reaches(plain, &steered), router.counters.get(Counter::LocalFieldsOff)), (vec![], 1));
    assert_eq!(router.gives(daemon, &steered), [(dear, interest("/x", 1))]);
    assert_eq!(router.gives(dear, &from(FaceId(999))), [(daemon, from(dear))]);
    assert_eq!(router.gives(daemon, &interest("/x", 2)), [(daemon, from(FaceId::CONTENT_STORE))]);
}

#[test]
fn fragments_rejoin_in_any_order_across_a_wrap_and_within_fixed_memory() {
    let (mut router, [a, flooder, _], [up, _]) = scene();
    let reply = data("/x", &[7; 8000], None);
    let cut = |sequence| {
        LinkFields::default()
            .fragments(reply.len(), 1500, sequence)
            .unwrap()
            .map(|(header, range)| [&header[..], &reply[range]].concat())
    };
    let mut pieces: Vec<_> = cut(u64::MAX - 2).collect();
    let last = pieces.remove(1);
    router.receive(a, &interest("/x", 1));
    pieces.iter().rev().chain(&pieces).for_each(|piece| assert_eq!(router.gives(up, piece), []));
    (0..1000).for_each(|n| _ = router.receive(flooder, &cut(n * 10).next().unwrap()));
    assert_eq!(router.gives(up, &last), [(a, reply.clone())]);
    router.advance_ms(500);
    assert_eq!(
        router.counters.get(Counter::ReassemblyFull) + router.counters.get(Counter::ReassemblyTimeout),
        1000
    );
}
