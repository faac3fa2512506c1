//! Forwarding beside remote hosts: ones with several addresses, and ones that take all that they can.

use h2c_wire::ccnx::samples::Sample;
use h2c_wire::interest::InterestBuilder;
use h2c_wire::lp::{LinkFields, NackReason};
use h2c_wire::testing::{data, name};
use h2c_wire::tlv::Writer;

use super::tests::{frames, interest, nack, scene, scene_with, with};
use super::{DataSources, PitLimits};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::Router;
use crate::strategy::Choice;

fn accepted(router: &mut Router, face: FaceId, prefix: &str, count: usize) -> usize {
    let is_forwarded =
        |n: &usize| !router.reaches(face, &interest(&format!("{prefix}/{}/{n}", face.0), 1)).contains(&face);
    (0..count).filter(is_forwarded).count()
}

#[test]
fn a_host_gets_half_of_the_pit_however_many_ports_or_addresses_it_uses() {
    let by_port = |n: u32| format!("192.0.2.1:{}", 7000 + n);
    let by_address = |n: u32| format!("[2001:db8::{n}]:6363");
    for (address, share) in [(&by_port as &dyn Fn(u32) -> String, 750), (&by_address, 1125)] {
        let (mut router, [local, ..], _) =
            scene_with(1, |config| config.pit = PitLimits { units: 1600, units_per_face: 400 });
        let ports: Vec<_> = (1..25).map(|n| router.remote_face(&address(n))).collect();
        assert_eq!(ports.iter().map(|&port| accepted(&mut router, port, "", 400)).sum::<usize>(), share);
        let second = router.remote_face("192.0.2.2:6363");
        assert_eq!([second, local].map(|face| accepted(&mut router, face, "", 150)), [150, 150]);
        router.assert_drains();
    }
}

#[test]
fn all_remote_hosts_together_leave_a_sixteenth_for_local_faces() {
    let (mut router, [local, ..], _) =
        scene_with(1, |config| config.pit = PitLimits { units: 1600, units_per_face: 400 });
    for host in 1..40 {
        let face = router.remote_face(&format!("192.0.2.{host}:6363"));
        accepted(&mut router, face, "", 400);
    }
    assert_eq!(accepted(&mut router, local, "", 100), 100);
}

#[test]
fn one_host_leaves_others_their_later_hops_their_digests_and_their_fragments() {
    let (mut router, [local, ..], [up, _]) =
        scene_with(1, |config| config.pit = PitLimits { units: 4000, units_per_face: 1000 });
    router.rib.set_strategy(&name("/m"), Choice::built_in("multicast")).unwrap();
    for hop in [(); 20].map(|()| router.face(Flags::default())) {
        router.route(&name("/m"), hop, 0, 0);
    }
    let by_digest = |n: u16| {
        let mut full = name("/x");
        full.put_element(1, &n.to_be_bytes().repeat(16));
        InterestBuilder { name: &full, nonce: Some(n.into()), ..Default::default() }.build()
    };
    let large = data("/large", &[7; 2000], None);
    let cut = |sequence| {
        let pieces = LinkFields::NONE.fragments(large.len(), 1500, sequence).unwrap();
        pieces.map(|(header, range)| [&header[..], &large[range]].concat()).collect::<Vec<_>>()
    };
    router.receive(local, &interest("/large", 1));
    router.receive(up, &cut(0)[0]);
    for port in 0..20 {
        let face = router.remote_face(&format!("192.0.2.1:{}", 7000 + port));
        for n in 0..20 {
            router.receive(face, &by_digest(port * 20 + n));
            router.receive(face, &cut(10 * u64::from(n))[0]);
        }
        accepted(&mut router, face, "/m", 50);
    }
    assert_eq!(router.reaches(up, &cut(0)[1]), [local]);
    for face in [local, router.remote_face("192.0.2.2:6363")] {
        assert_eq!(router.reaches(face, &interest(&format!("/m/{}", face.0), 1)).len(), 22);
        assert_eq!(router.reaches(face, &by_digest(1000 + face.0 as u16)), [up]);
    }
    router.assert_drains();
}

#[test]
fn a_next_hop_may_answer_from_its_port_on_another_address_of_its_subnet() {
    let cases = [
        ("192.0.2.3:6363", "192.0.2.2:6363", [false, true, true]),
        ("192.0.2.3:6363", "192.0.2.2:6364", [false, false, true]),
        ("192.0.2.3:6363", "192.0.3.3:6363", [false, false, true]),
        ("[2001:db8::3]:6363", "[2001:db8::ff:0:0:2]:6363", [false, true, true]),
        ("[2001:db8::3]:6363", "[2001:db8:0:1::3]:6363", [false, false, true]),
        ("[fe80::3%1]:6363", "[fe80::2%2]:6363", [false, false, true]),
    ];
    for (asked, answers, expected) in cases {
        for (sources, is_taken) in
            [DataSources::NextHop, DataSources::Subnet, DataSources::Any].into_iter().zip(expected)
        {
            let mut router = Router::new(4, |config| config.accepts_data_from = sources);
            let (app, asked, answers) =
                (router.face(Flags::LOCAL), router.remote_face(asked), router.remote_face(answers));
            router.route(&[], asked, 0, 1);
            router.route(&name("ccnx:/"), asked, 0, 1);
            let exchanges = [
                (interest("/x", 1), data("/x", b"", None)),
                (with("/y", 1, |interest| interest.can_be_prefix = true), data("/y/z", b"", None)),
                (Sample::interest("ccnx:/x").build(), Sample::object("ccnx:/x", b"").build()),
            ];
            for (request, reply) in exchanges {
                router.receive(app, &request);
                assert_eq!(router.reaches(answers, &reply) == [app], is_taken);
            }
            let counts =
                [Counter::OtherAddress, Counter::Unsolicited].map(|counter| router.counters.get(counter));
            assert_eq!(counts, if is_taken { [3, 0] } else { [0, 3] });
            router.receive(app, &interest("/n", 1));
            let is_nacked = router.reaches(answers, &nack(&interest("/n", 1), NackReason::NoRoute)) == [app];
            assert_eq!(is_nacked, is_taken && expected[1]);
        }
    }
}

#[test]
fn a_pending_multicast_interest_goes_to_a_new_hop_that_any_sender_may_reach() {
    for is_local_first in [true, false] {
        let mut router = Router::new(1, |_| {});
        router.rib.set_strategy(&[], Choice::built_in("multicast")).unwrap();
        let (local, remote, late) =
            (router.face(Flags::LOCAL), router.face(Flags::default()), router.face(Flags::default()));
        for face in if is_local_first { [local, remote] } else { [remote, local] } {
            router.receive(face, &interest("/sync/x", face.0));
            router.receive(face, &interest("/localhop/x", face.0));
        }
        assert_eq!(
            frames(router.route(&name("/sync"), local, 0, 0)),
            [(local, interest("/sync/x", remote.0))]
        );
        assert_eq!(
            frames(router.route(&name("/sync"), remote, 0, 0)),
            [(remote, interest("/sync/x", local.0))]
        );
        assert_eq!(
            frames(router.route(&name("/localhop"), late, 0, 0)),
            [(late, interest("/localhop/x", local.0))]
        );
        router.assert_drains();
    }
}

#[test]
fn a_remote_hint_does_not_lead_into_localhost() {
    let (mut router, [app, local, _], [up, other]) = scene();
    router.route(&name("/localhost/nfd"), app, 0, 0);
    let hints = [&name("/localhost/nfd")[..]];
    let hinted = |text| {
        InterestBuilder { name: &name(text), nonce: Some(1), hints: &hints, ..Default::default() }.build()
    };
    assert_eq!(
        (router.reaches(other, &hinted("/a")), router.reaches(local, &hinted("/b"))),
        (vec![up], vec![app])
    );
}

#[test]
fn ccnx_never_takes_ndns_default_route() {
    let (mut router, [app, gone, _], _) = scene();
    for prefix in ["ccnx:/", "ccnx:/a"] {
        router.route(&name(prefix), gone, 0, 1);
        router.rib.edit_fib(&name(prefix), gone, None).unwrap();
        assert_eq!(router.reaches(app, &Sample::interest("ccnx:/a/b").build()), [app]);
    }
    assert_eq!(router.counters.get(Counter::NoRoute), 2);
}

#[test]
fn many_downstreams_are_each_known_by_face_and_nonce_as_they_come_and_go() {
    let (mut router, _, [up, _]) = scene_with(1, |_| {});
    let (mut rng, mut waiting) = (fastrand::Rng::with_seed(1), Vec::<(FaceId, u32)>::new());
    let mut faces: Vec<_> = (0..40).map(|_| router.face(Flags::LOCAL)).collect();
    let (anchor, prober) = (router.face(Flags::LOCAL), router.face(Flags::LOCAL));
    router.receive(faces[0], &interest("/x", 0));
    router.receive(anchor, &interest("/x", u32::MAX));
    waiting.push((faces[0], 0));
    for nonce in 1..5000 {
        let at = rng.usize(..faces.len());
        waiting.retain(|&(face, _)| face != faces[at]);
        if rng.u8(..4) == 0 {
            router.close(faces[at]);
            faces[at] = router.face(Flags::LOCAL);
        } else {
            assert_eq!(router.reaches(faces[at], &interest("/x", nonce)), []);
            waiting.push((faces[at], nonce));
        }
        if let Some(&(_, known)) = rng.choice(&waiting) {
            assert_eq!(router.reaches(prober, &interest("/x", known)), [prober], "that is a loop");
        }
    }
    let mut expected: Vec<_> = waiting.iter().map(|&(face, _)| face).chain([anchor]).collect();
    expected.sort();
    assert_eq!(router.reaches(up, &data("/x", b"", None)), expected);
    router.assert_drains();
}
