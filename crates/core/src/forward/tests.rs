use h2c_wire::interest::{Interest, InterestBuilder};
use h2c_wire::lp::{LinkFields, NackReason, Token};
use h2c_wire::mgmt::{ROUTE_CAPTURE, ROUTE_CHILD_INHERIT};
use h2c_wire::testing::{data, name};
use h2c_wire::tlv::Writer;
use sha2::{Digest, Sha256};

use super::PitLimits;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::{Router, Sent};
use crate::strategy::Choice;

/// Four workers, three local consumers, and two remote producers of everything, the first cheaper.
pub(super) fn scene() -> (Router, [FaceId; 3], [FaceId; 2]) {
    scene_with(4, |_| {})
}

pub(super) fn scene_with(
    workers: u32,
    adjust: impl Fn(&mut super::ForwarderConfig),
) -> (Router, [FaceId; 3], [FaceId; 2]) {
    let mut router = Router::new(workers, adjust);
    let (consumers, producers) =
        ([(); 3].map(|()| router.face(Flags::LOCAL)), [(); 2].map(|()| router.face(Flags::default())));
    (1..).zip(producers).for_each(|(cost, face)| _ = router.route(&[], face, cost, ROUTE_CHILD_INHERIT));
    (router, consumers, producers)
}

pub(super) fn with(text: &str, nonce: u32, adjust: impl FnOnce(&mut InterestBuilder<'_>)) -> Vec<u8> {
    let name = name(text);
    let mut builder = InterestBuilder { name: &name, nonce: Some(nonce), ..Default::default() };
    adjust(&mut builder);
    builder.build()
}

pub(super) fn interest(text: &str, nonce: u32) -> Vec<u8> {
    with(text, nonce, |_| {})
}

fn prefix(text: &str, nonce: u32, must_be_fresh: bool) -> Vec<u8> {
    with(text, nonce, |interest| (interest.can_be_prefix, interest.must_be_fresh) = (true, must_be_fresh))
}

fn wrapped(packet: &[u8], adjust: impl FnOnce(&mut LinkFields)) -> Vec<u8> {
    let mut fields = LinkFields::default();
    adjust(&mut fields);
    [&fields.header(None, packet.len())[..], packet].concat()
}

pub(super) fn nack(packet: &[u8], reason: NackReason) -> Vec<u8> {
    wrapped(packet, |fields| fields.nack = Some(reason))
}

/// Each face with its frame, by face.
pub(super) fn frames(sent: Vec<Sent>) -> Vec<(FaceId, Vec<u8>)> {
    let mut frames: Vec<_> = sent
        .into_iter()
        .map(|sent| (sent.face, wrapped(&sent.packet, |fields| *fields = sent.fields)))
        .collect();
    frames.sort();
    frames
}

impl Router {
    pub(super) fn gives(&mut self, face: FaceId, frame: &[u8]) -> Vec<(FaceId, Vec<u8>)> {
        frames(self.receive(face, frame))
    }

    pub(super) fn reaches(&mut self, face: FaceId, frame: &[u8]) -> Vec<FaceId> {
        self.gives(face, frame).into_iter().map(|frame| frame.0).collect()
    }
}

#[test]
fn interests_aggregate_and_each_gets_the_data_with_its_own_token() {
    let (mut router, [a, b, c], [up, _]) = scene();
    let token =
        |packet: &[u8], byte| wrapped(packet, |fields| fields.token = Token::new(&[byte; 32]).unwrap());
    let reply = data("/x/seg=0", b"x", None);
    assert_eq!(router.gives(a, &token(&interest("/x/seg=0", 1), 1)), [(up, interest("/x/seg=0", 1))]);
    assert_eq!(router.gives(b, &interest("/x/seg=0", 2)), []);
    assert_eq!(router.gives(up, &reply), [(a, token(&reply, 1)), (b, reply.clone())]);
    assert_eq!(router.gives(c, &token(&interest("/x/seg=0", 3), 3)), [(c, token(&reply, 3))]);
    router.assert_drains();
}

#[test]
fn lookalike_names_do_not_answer_each_other() {
    let (mut router, [a, ..], [up, _]) = scene();
    let names =
        ["/x/seg=1", "/x/seq=1", "/x/50=%00%01", "/x/%00%01", "/x/seg=2", "/x/seg=9", "/x", "/x/seg=1/y"];
    for text in &names {
        assert_eq!(router.reaches(a, &interest(text, 1)), [up]);
    }
    for reply in names.map(|text| data(text, text.as_bytes(), None)) {
        assert_eq!(router.gives(up, &reply), [(a, reply.clone())]);
    }
    for text in &names {
        assert_eq!(router.gives(a, &interest(text, 2)), [(a, data(text, text.as_bytes(), None))])
    }
}

#[test]
fn data_is_fresh_for_exactly_its_period() {
    let (mut router, [a, ..], [up, _]) = scene();
    let fresh = |text, nonce| with(text, nonce, |interest| interest.must_be_fresh = true);
    for (text, period) in [("/timed", Some(100)), ("/untimed", None)] {
        router.receive(a, &fresh(text, 1));
        assert_eq!(router.reaches(up, &data(text, b"old", period)), [a], "freshness is only for caches");
    }
    assert_eq!(router.reaches(a, &fresh("/untimed", 2)), [up]);
    router.advance_ms(99);
    assert_eq!(router.reaches(a, &fresh("/timed", 2)), [a]);
    router.advance_ms(1);
    assert_eq!(
        (router.reaches(a, &interest("/timed", 3)), router.reaches(a, &fresh("/timed", 4))),
        (vec![a], vec![up])
    );
    router.receive(up, &data("/timed", b"new", None));
    assert_eq!(router.gives(a, &interest("/timed", 5)), [(a, data("/timed", b"new", None))]);
}

#[test]
fn one_data_answers_prefixes_on_every_worker_and_each_face_once() {
    let (mut router, [a, b, c], [up, _]) = scene();
    for n in 0..50 {
        let (short, long, full) = (format!("/{n}"), format!("/{n}/v=1"), format!("/{n}/v=1/seg=0"));
        let reply = data(&full, b"x", Some(10));
        for (face, packet) in [
            (a, prefix(&short, 1, true)),
            (a, prefix(&long, 2, false)),
            (b, prefix(&long, 3, true)),
            (c, interest(&long, 4)),
        ] {
            assert_eq!(router.reaches(face, &packet), [up]);
        }
        assert_eq!(router.gives(up, &reply), [(a, reply.clone()), (b, reply.clone())]);
        for again in [prefix(&short, 5, true), prefix(&long, 6, true), interest(&full, 7)] {
            assert_eq!(router.gives(c, &again), [(c, reply.clone())]);
        }
        router.advance_ms(10);
        assert_eq!(router.reaches(c, &prefix(&short, 8, true)), [up], "the alias leads to stale Data");
    }
    assert_eq!(router.counters.get(Counter::Unsolicited), 0);
    router.assert_drains();
}

#[test]
fn data_that_nobody_asked_this_peer_for_is_neither_delivered_nor_cached() {
    let (mut router, [a, ..], [up, other]) = scene();
    router.receive(a, &interest("/asked", 1));
    router.receive(a, &prefix("/pending", 1, false));
    for (face, text) in [(up, "/unasked"), (other, "/asked"), (other, "/pending/x"), (up, "/asked/longer")] {
        assert_eq!(router.gives(face, &data(text, b"poison", None)), []);
    }
    assert_eq!(router.counters.get(Counter::Unsolicited), 4);
    assert_eq!(
        (router.reaches(a, &interest("/unasked", 2)), router.reaches(a, &interest("/pending/x", 2))),
        (vec![up], vec![up])
    );
}

#[test]
fn an_implicit_digest_must_match() {
    let (mut router, [a, b, _], [up, _]) = scene();
    let reply = data("/x/seg=3", b"x", None);
    let by_digest = |digest: &[u8], nonce| {
        let mut full = name("/x/seg=3");
        full.put_element(1, digest);
        InterestBuilder { name: &full, nonce: Some(nonce), ..Default::default() }.build()
    };
    assert_eq!(router.reaches(a, &by_digest(&Sha256::digest(&reply), 1)), [up]);
    assert_eq!(router.reaches(b, &by_digest(&[0; 32], 2)), [up]);
    assert_eq!(router.reaches(up, &reply), [a]);
    assert_eq!(
        (
            router.reaches(b, &by_digest(&Sha256::digest(&reply), 3)),
            router.reaches(b, &by_digest(&[1; 32], 4))
        ),
        (vec![b], vec![up])
    );
    let refused = (2..100).filter(|&n| router.reaches(a, &by_digest(&[n; 32], n.into())) == [a]).count();
    assert_eq!(refused, 98 - 16, "one name cannot have entries without end");
    assert_eq!(router.reaches(b, &by_digest(&[200; 32], 5)), [up], "but that blocks no other face");
    assert_eq!(router.reaches(a, &with("/x/seg=3", 6, |interest| interest.must_be_fresh = true)), [up]);
}

#[test]
fn each_downstream_expires_in_its_own_time_up_to_the_limit() {
    let (mut router, [a, b, c], [up, _]) = scene();
    for (face, ms) in [(a, 100), (b, 40_000)] {
        router.receive(face, &with("/x", face.0, |interest| interest.lifetime_ms = Some(ms)));
    }
    router.receive(c, &with("/y", 1, |interest| interest.lifetime_ms = Some(u64::MAX)));
    (0..399).for_each(|_| _ = router.advance_ms(100));
    assert_eq!((router.reaches(up, &data("/x", b"", None)), router.pit_entries()), (vec![b], 1));
    router.advance_ms(20_120);
    assert_eq!((router.pit_entries(), router.counters.get(Counter::Unsatisfied)), (0, 1));
}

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
fn a_flooder_is_refused_at_its_quota_and_its_entries_go_with_its_face() {
    let (mut router, [flooder, b, c], [up, _]) =
        scene_with(1, |config| config.pit = PitLimits { units: 150, units_per_face: 100 });
    let accepted = |router: &mut Router, face: FaceId, tag: &str| {
        (0..300).filter(|n| router.reaches(face, &interest(&format!("/{tag}/{n}"), 1)) == [up]).count()
    };
    assert_eq!((accepted(&mut router, flooder, "f"), accepted(&mut router, b, "b")), (100, 50));
    assert_eq!(router.gives(c, &interest("/c", 1)), [(c, nack(&interest("/c", 1), NackReason::Congestion))]);
    assert_eq!(
        [Counter::PitFaceQuota, Counter::PitFull].map(|counter| router.counters.get(counter)),
        [200, 251]
    );
    router.close(flooder);
    assert_eq!(accepted(&mut router, c, &"large".repeat(400)), 11, "large Interests count by their size");
    router.assert_drains();
}

#[test]
fn many_remote_flooders_leave_room_for_newcomers_and_a_full_pit_for_management() {
    let (mut router, [a, b, _], [up, _]) =
        scene_with(1, |config| config.pit = PitLimits { units: 1000, units_per_face: 500 });
    let flood = |router: &mut Router, face: FaceId| {
        (0..600).for_each(|n| _ = router.receive(face, &interest(&format!("/{}/{n}", face.0), 1)))
    };
    for flooder in [(); 6].map(|()| router.face(Flags::default())) {
        flood(&mut router, flooder);
    }
    let newcomer = router.face(Flags::default());
    assert_eq!(router.reaches(newcomer, &interest("/new", 1)), [up]);
    flood(&mut router, a);
    assert_eq!(
        (router.reaches(b, &interest("/x", 1)), router.reaches(b, &interest("/localhost/nfd/x", 1))),
        (vec![b], vec![FaceId::MANAGEMENT])
    );
}

#[test]
fn a_multicast_flood_leaves_every_other_interest_its_first_hop() {
    let (mut router, [a, b, _], [up, _]) =
        scene_with(1, |config| config.pit = PitLimits { units: 1000, units_per_face: 500 });
    router.rib.set_strategy(&name("/m"), Choice::built_in("multicast")).unwrap();
    for hop in [(); 40].map(|()| router.face(Flags::default())) {
        router.route(&name("/m"), hop, 0, 0);
    }
    (0..500).for_each(|n| _ = router.receive(a, &interest(&format!("/m/{n}"), 1)));
    assert!((0..500).all(|n| router.reaches(b, &interest(&format!("/{n}"), 1)) == [up]));
    router.assert_drains();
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
    assert_eq!(router.gives(up, &wrapped(&new, |fields| fields.no_cache = true)), [(a, new)]);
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

#[test]
fn an_interest_whose_face_has_just_closed_is_forwarded_and_leaves_no_entry() {
    let (mut router, [a, ..], [up, _]) = scene();
    assert_eq!(frames(router.receive_late(a, &interest("/a", 1))), [(up, interest("/a", 1))]);
    assert_eq!(router.pit_entries(), 0);
}
