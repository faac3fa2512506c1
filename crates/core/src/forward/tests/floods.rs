//! The PIT's limits.

use super::*;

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
