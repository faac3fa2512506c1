//! Asymmetric and multicast hash-routing between three whole forwarders. Unless a test deals them out, member 1 owns
//! all segments.

use std::sync::Arc;

use h2c_wire::ccnx::LIFETIME;
use h2c_wire::ccnx::samples::Sample;
use h2c_wire::interest::InterestBuilder;
use h2c_wire::lp::{LinkFields, NackReason, Tag};
use h2c_wire::segment::Sharding;
use h2c_wire::testing::{data, name};

use super::cluster_model_tests::{Wish, run};
use super::cluster_tests::{APP, BEHIND_FIRST, BEHIND_THIRD, CONSUMER, DIRECT, Net, ORIGIN, TO, ask_with};
use super::tests::nack;
use super::{DataSources, OnPath};
use crate::cluster::data_path::DataPath::{Asymmetric, Multicast, Symmetric};
use crate::cluster::data_path::{DataPath, DataPaths};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::{Router, SentPacket};
use crate::store::FlashConfig;
use crate::store::drive::{Drive, Superseded};
use crate::store::layout::Layout;
use crate::strategy::Choice;

impl Net {
    fn with_paths(mut self, paths: [DataPath; 3]) -> Self {
        for (router, path) in self.routers.iter_mut().zip(paths) {
            router.rib.set_data_paths(DataPaths::new(path, []));
        }
        self
    }

    /// From which members and on which faces frames left the cluster. None may be a Nack or have a link field.
    fn exits(&mut self, at: usize, face: FaceId, frame: &[u8]) -> Vec<(usize, FaceId)> {
        let left = self.carry(at, face, frame);
        assert!(left.iter().all(|(_, sent)| sent.fields == LinkFields::NONE), "{left:?}");
        left.iter().map(|(at, sent)| (*at, sent.face)).collect()
    }

    /// The member that asked the origin, if any did.
    fn fetch(&mut self, at: usize, request: &[u8], answer: &[u8]) -> Option<usize> {
        let mut left = self.carry(at, CONSUMER, request);
        let exit = left.first().filter(|(_, sent)| sent.face != CONSUMER).map(|(at, sent)| (*at, sent.face));
        if let (Some((exit, face)), 1) = (exit, left.len()) {
            let sent = &left[0].1;
            assert!(
                sent.fields == LinkFields::NONE && (sent.packet[0] != 1 || sent.packet[5] == 0),
                "a mark left"
            );
            left = self.carry(exit, face, answer);
        }
        assert_eq!(
            left,
            [(at, SentPacket { face: CONSUMER, fields: LinkFields::NONE, packet: answer.into() })]
        );
        exit.map(|exit| exit.0)
    }

    fn counts(&self, counter: Counter) -> Vec<u64> {
        self.routers.iter().map(|router| router.counters.get(counter)).collect()
    }

    fn advance_ms(&mut self, ms: u64) {
        for router in &mut self.routers {
            assert_eq!(router.advance_ms(ms), []);
        }
    }
}

fn net(path: DataPath, routes: &[(usize, FaceId)]) -> Net {
    Net::new(0).routed(routes).with_paths([path; 3])
}

fn ask() -> Vec<u8> {
    ask_with("/a/b", fastrand::u32(..), false, false)
}

fn answer() -> Vec<u8> {
    data("/a/b", b"x", Some(1000))
}

type Format = (fn() -> Vec<u8>, Vec<u8>);

/// By name, by prefix and in CCNx.
fn formats() -> [Format; 3] {
    [
        (ask, answer()),
        (|| ask_with("/a", fastrand::u32(..), true, true), answer()),
        (|| Sample::interest("ccnx:/a").build(), Sample::object("ccnx:/a", b"x").build()),
    ]
}

#[test]
fn asymmetric_data_passes_the_owner_by_unless_the_owner_asked() {
    for (ask, answer) in formats() {
        let mut net = net(Asymmetric, &DIRECT);
        let exits = [0, 0, 2, 1, 0, 2].map(|at| net.fetch(at, &ask(), &answer));
        assert_eq!(exits, [Some(0), Some(0), Some(2), Some(1), None, None]);
        assert_eq!([Counter::Misses, Counter::DramHits].map(|it| net.counts(it)), [[3, 4, 2], [0, 2, 0]]);
        let counters = [Counter::RedirectsMissed, Counter::LookupsDeclined, Counter::FellBack];
        assert_eq!(counters.map(|it| net.counts(it)), [[2, 0, 1], [0, 3, 0], [0; 3]]);
    }
}

#[test]
fn multicast_data_comes_straight_and_the_owner_gets_a_copy() {
    for (routes, exit) in [(&DIRECT[..], 0), (&DIRECT[..1], 0), (&BEHIND_FIRST, 0), (&BEHIND_THIRD, 2)] {
        for (ask, answer) in formats() {
            let mut net = net(Multicast, routes);
            assert_eq!([0, 0, 2].map(|at| net.fetch(at, &ask(), &answer)), [Some(exit), None, None]);
            assert_eq!(
                (&net.counts(Counter::Misses)[..2], net.counts(Counter::DramHits)),
                (&[2, 1][..], vec![0, 2, 0])
            );
            let counters = [Counter::RedirectsMissed, Counter::CopiesRequested, Counter::Unsolicited];
            assert_eq!(counters.map(|it| net.counts(it)), [[1, 0, 0], [0, 1, 0], [0; 3]]);
        }
    }
}

#[test]
fn an_owner_on_the_path_fetches_and_caches_as_with_symmetric() {
    for (path, (ask, answer)) in
        [Asymmetric, Multicast].into_iter().flat_map(|path| formats().map(|it| (path, it)))
    {
        let mut said = net(path, &DIRECT);
        said.routers[0]
            .rib
            .set_data_paths(DataPaths::new(path, ["/a", "ccnx:/a"].map(|uri| (TO[1], name(uri)))));
        let next_hop = net(path, &[(0, TO[1]), (1, ORIGIN), (2, ORIGIN)]);
        let no_route = net(path, &DIRECT[1..]);
        let producer = net(path, &[(0, ORIGIN), (1, APP), (2, ORIGIN)]);
        // Nobody has said so, but the route leads through it.
        let unsaid = net(path, &[(0, TO[2]), (2, TO[1]), (1, ORIGIN)]);
        for mut net in [said, next_hop, no_route, producer, unsaid] {
            assert_eq!([0, 0, 2].map(|at| net.fetch(at, &ask(), &answer)), [Some(1), None, None]);
        }
    }
}

#[test]
fn a_producer_at_the_ingress_is_reached_whatever_routes_the_owner_has() {
    for (path, again) in [(Asymmetric, Some(0)), (Multicast, None)] {
        for (ask, answer) in formats() {
            let mut net = net(path, &[(0, APP), (1, ORIGIN)]);
            assert_eq!([0, 0].map(|at| net.fetch(at, &ask(), &answer)), [Some(0), again]);
        }
    }
}

#[test]
fn an_asymmetric_owner_gets_a_copy_to_complete_or_refresh_what_it_holds() {
    let mut net = net(Asymmetric, &DIRECT);
    let mut fetch = |at, chunk, content: &[u8], must_be_fresh, wait_ms| {
        let uri = format!("/a/seg={chunk}");
        net.advance_ms(wait_ms);
        net.fetch(
            at,
            &ask_with(&uri, fastrand::u32(..), false, must_be_fresh),
            &data(&uri, content, Some(10)),
        )
    };
    assert_eq!(fetch(1, 0, b"old", true, 0), Some(1));
    assert_eq!([1, 1, 8, 8].map(|chunk| fetch(0, chunk, b"x", true, 0)), [Some(0), None, Some(0), Some(0)]);
    assert_eq!([fetch(0, 0, b"new", true, 10), fetch(2, 0, b"new", false, 0)], [Some(0), None]);
}

#[test]
fn an_asymmetric_owner_gets_a_copy_of_anything_while_a_drive_recovers() {
    let layout = Layout {
        sector_bytes: 512,
        min_slot_bytes: 4096,
        zone_bytes: 1 << 20,
        zones_per_stripe: 2,
        stripes: 2,
        segment_chunks: 8,
        first_zone_at: 1 << 20,
        log: None,
    };
    for (is_blank, copies) in [(true, 0), (false, 1)] {
        // Nothing reads the drive, so its recovery never ends.
        let drive = Arc::new(Drive::new(layout, is_blank, Superseded::from_bytes(&[0; 8]), 1));
        let mut owner = Router::new(1, |config| {
            config.store.flash = Some(FlashConfig {
                worker: 0,
                sharding: Sharding { stripes: layout.stripes, ..config.sharding },
                drives: vec![(drive.clone(), Arc::default())],
                queue_depth: 1,
                write_bytes_per_day: None,
                stall_timeout_ms: 1000,
                write_bytes: 1 << 16,
                unix_ms_at_zero: 0,
                on_object: None,
            })
        });
        owner.rib.set_strategy(&[], Choice::built_in("hash-routing")).unwrap();
        owner.advance_ms(1);
        let member = owner.face(Flags::MEMBER | Flags::LISTED | Flags::ANSWERS);
        let lookup = net(Asymmetric, &DIRECT).routers[0].receive(CONSUMER, &ask()).remove(0);
        assert_eq!(owner.reaches(member, &lookup.frame()), [member]);
        let counts = [Counter::CopiesRequested, Counter::LookupsDeclined].map(|it| owner.counters.get(it));
        assert_eq!(counts, [copies, 1 - copies]);
    }
}

#[test]
fn lookups_share_a_fetch_that_will_reach_the_owner() {
    for (path, first) in [(Multicast, 0), (Multicast, 1), (Asymmetric, 1)] {
        for (ask, answer) in formats() {
            let mut net = net(path, &DIRECT);
            assert_eq!(net.exits(first, CONSUMER, &ask()), [(first, ORIGIN)]);
            assert_eq!(net.exits(2, CONSUMER, &ask()), []);
            assert_eq!(net.exits(first, ORIGIN, &answer), [(first, CONSUMER), (2, CONSUMER)]);
            assert_eq!(net.counts(Counter::Aggregated), [0, 1, 0]);
        }
    }
}

#[test]
fn a_lost_frame_costs_one_retransmission_and_a_lost_copy_one_fetch() {
    for (ask, answer) in formats() {
        for path in [Asymmetric, Multicast] {
            let mut net = net(path, &DIRECT);
            let lookup = net.routers[0].receive(CONSUMER, &ask()).remove(0);
            assert_eq!(net.routers[1].reaches(TO[0], &lookup.frame()), [TO[0]]);
            net.advance_ms(10);
            assert_eq!(net.exits(0, CONSUMER, &ask()), [(0, ORIGIN)]);
            net.advance_ms(50);
            assert_eq!(net.fetch(0, &ask(), &answer), Some(0));
            assert_eq!(net.fetch(2, &ask(), &answer), (path == Asymmetric).then_some(2));
        }
        for (next, wait_ms) in [(0, 0), (1, 0), (2, 100)] {
            let mut net = net(Multicast, &DIRECT);
            net.exits(0, CONSUMER, &ask());
            assert_eq!(net.routers[0].reaches(ORIGIN, &answer), [TO[1], CONSUMER]);
            net.advance_ms(wait_ms);
            assert_eq!([next, 0].map(|at| net.fetch(at, &ask(), &answer)), [Some(next), None]);
        }
    }
}

#[test]
fn those_who_wait_for_a_copy_take_their_own_routes_if_it_will_not_come() {
    for is_silent in [false, true] {
        let (mut net, first) = (net(Multicast, &DIRECT), ask());
        net.exits(0, CONSUMER, &first);
        assert_eq!(net.exits(2, CONSUMER, &ask()), []);
        if is_silent {
            let owner = &mut net.routers[1];
            owner.faces.set_flag(TO[0], Flags::ANSWERS, false);
            owner.workers.iter_mut().for_each(super::Forwarder::next_hops_changed);
            let refusal = owner.advance_ms(0).into_iter().find(|sent| sent.face == TO[2]).unwrap();
            assert_eq!(net.exits(2, TO[1], &refusal.frame()), [(2, ORIGIN)]);
        } else {
            let left = net.carry(0, ORIGIN, &nack(&first, NackReason::Congestion));
            let left: Vec<_> = left.iter().map(|(at, sent)| (*at, sent.face, sent.fields.nack)).collect();
            assert_eq!(left, [(0, CONSUMER, Some(NackReason::Congestion)), (2, ORIGIN, None)]);
        }
        assert_eq!(net.exits(2, ORIGIN, &answer()), [(2, CONSUMER)]);
        assert_eq!(net.counts(Counter::CopiesAbandoned), [0, 1, 0]);
    }
}

#[test]
fn the_fetch_that_is_to_bring_a_copy_never_waits_for_it() {
    for (ask, answer) in formats() {
        // The way from member 0 to the origin leads through a stranger, and then through another member.
        for through in [1, 2] {
            let mut net = net(Multicast, &DIRECT);
            let stranger = net.routers[through].face(Flags::default());
            let fetch = net.carry(0, CONSUMER, &ask()).remove(0).1;
            assert_eq!(net.exits(through, stranger, &fetch.packet), [(through, ORIGIN)]);
            assert!(net.exits(through, ORIGIN, &answer).contains(&(through, stranger)));
            assert_eq!(net.fetch(2, &ask(), &answer), None);
        }
    }
}

#[test]
fn a_copy_is_taken_only_from_the_listed_member_that_was_asked() {
    let mut net = net(Multicast, &DIRECT);
    let owner = &mut net.routers[1];
    let [member, neighbour, unlisted] =
        [1, 2, 3].map(|host| owner.remote_face(&format!("192.0.2.{host}:6363")));
    owner.faces.set_flag(member, Flags::MEMBER | Flags::LISTED | Flags::ANSWERS, true);
    owner.faces.set_flag(unlisted, Flags::MEMBER, true);
    let lookup = |uri| {
        let packet = ask_with(uri, 1, false, false);
        [&LinkFields { tag: Tag::LookupWithCopy, ..LinkFields::NONE }.header(None, packet.len())[..], &packet]
            .concat()
    };
    assert_eq!(owner.reaches(neighbour, &lookup("/1")), [ORIGIN]);
    assert_eq!(owner.reaches(unlisted, &lookup("/2")), [ORIGIN]);
    owner.receive(member, &data("/a/b", b"early", None));
    assert_eq!(owner.reaches(member, &lookup("/a/b")), [member]);
    for face in [neighbour, unlisted, TO[2]] {
        owner.receive(face, &data("/a/b", b"forged", None));
    }
    owner.receive(member, &answer());
    assert_eq!(owner.counters.get(Counter::Unsolicited), 4);
    assert_eq!(net.fetch(2, &ask(), &answer()), None);
}

#[test]
fn a_second_report_of_a_miss_is_not_taken_for_a_refusal_by_an_origin_next_door() {
    let member = Flags::MEMBER | Flags::LISTED | Flags::ANSWERS;
    for is_member in [false, true] {
        let mut net = net(Asymmetric, &[]);
        let router = &mut net.routers[0];
        let [owner, origin] = [1, 2].map(|host| router.remote_face(&format!("192.0.2.{host}:6363")));
        router.faces.set_flag(owner, member, true);
        router.faces.set_flag(origin, member, is_member);
        router.route(&[], origin, 0, 1);
        net.owners[0].set(true, |_| Some(owner));
        let lookup = net.routers[0].receive(CONSUMER, &ask()).remove(0);
        let missed = net.routers[1].receive(TO[0], &lookup.frame()).remove(0).frame();
        assert_eq!([(); 2].map(|()| net.routers[0].reaches(owner, &missed)), [vec![origin], vec![]]);
        assert_eq!(net.routers[0].reaches(origin, &answer()), [CONSUMER]);
    }
}

#[test]
fn a_member_that_is_a_next_hop_may_answer_from_another_address() {
    let mut net = net(Symmetric, &[]);
    let owner = &mut net.routers[1];
    let [asked, listed] = [9, 1].map(|host| owner.remote_face(&format!("192.0.2.{host}:6363")));
    owner.faces.set_flag(listed, Flags::MEMBER | Flags::LISTED | Flags::ANSWERS, true);
    for (uri, asked, answers) in [("/1", asked, listed), ("/2", listed, asked)] {
        owner.route(&name(uri), asked, 0, 1);
        assert_eq!(owner.reaches(CONSUMER, &ask_with(uri, 1, false, false)), [asked]);
        assert_eq!(owner.reaches(answers, &data(uri, b"x", None)), [CONSUMER]);
    }
}

#[test]
fn no_setting_lets_another_peer_bring_a_copy_but_the_owners_own_fetch_is_as_any_other() {
    for sources in [DataSources::Subnet, DataSources::Any] {
        let mut net =
            Net::with(|config| config.accepts_data_from = sources).routed(&DIRECT).with_paths([Multicast; 3]);
        let lookup = net.routers[0].receive(CONSUMER, &ask()).remove(0);
        let owner = &mut net.routers[1];
        let [member, neighbour, origin, alias] =
            ["2.1", "2.2", "3.1", "3.2"].map(|host| owner.remote_face(&format!("192.0.{host}:6363")));
        owner.faces.set_flag(member, Flags::MEMBER | Flags::LISTED | Flags::ANSWERS, true);
        owner.route(&name("/a"), origin, 0, 0);
        assert_eq!(owner.reaches(member, &lookup.frame()), [member]);
        assert_eq!(owner.reaches(neighbour, &answer()), []);
        assert_eq!(owner.counters.get(Counter::Unsolicited), 1);
        owner.close(ORIGIN);
        assert_eq!(owner.reaches(CONSUMER, &ask()), [origin]);
        assert!(owner.reaches(alias, &answer()).contains(&CONSUMER));
    }
}

#[test]
fn a_lookup_that_outlives_the_request_for_a_copy_is_released() {
    let ndn = |ms| {
        let nonce = Some(fastrand::u32(..));
        InterestBuilder { name: &name("/a/b"), nonce, lifetime_ms: Some(ms), ..Default::default() }.build()
    };
    let ccnx = |ms| Sample::interest("ccnx:/a").header(LIFETIME, ms).build();
    let formats: [(&dyn Fn(u64) -> Vec<u8>, _); 2] =
        [(&ndn, answer()), (&ccnx, Sample::object("ccnx:/a", b"x").build())];
    for (ask, answer) in formats {
        let mut net = net(Multicast, &DIRECT);
        assert_eq!(net.exits(0, CONSUMER, &ask(80)), [(0, ORIGIN)]);
        net.advance_ms(40);
        assert_eq!(net.exits(2, CONSUMER, &ask(2000)), []);
        net.advance_ms(40);
        let released = net.routers[1].advance_ms(2);
        assert_eq!(released.iter().map(|sent| sent.face).collect::<Vec<_>>(), [TO[2]]);
        let frame = if answer[0] == 1 { released[0].packet.clone() } else { released[0].frame() };
        assert_eq!(net.exits(2, TO[1], &frame), [(2, ORIGIN)]);
        assert_eq!(net.exits(2, ORIGIN, &answer), [(2, CONSUMER)]);
        assert_eq!(net.counts(Counter::CopiesAbandoned), [0, 1, 0]);
    }
}

#[test]
fn with_leave_copy_down_data_is_marked_if_the_owner_has_it_or_gets_it() {
    for (path, routes, is_kept) in [
        (Multicast, DIRECT, true),
        (Symmetric, DIRECT, true),
        (Symmetric, BEHIND_FIRST, true),
        (Asymmetric, DIRECT, false),
    ] {
        let mut net = Net::with(|config| config.on_path = OnPath::Down).routed(&routes).with_paths([path; 3]);
        let edge = net.routers[0].face(Flags::default());
        let (exit, _) = net.exits(0, edge, &ask())[0];
        let left = net.carry(exit, ORIGIN, &answer());
        let left: Vec<_> = left.iter().map(|(_, sent)| (sent.face, sent.fields.tag)).collect();
        assert_eq!(left, [(edge, if is_kept { Tag::PassedCache } else { Tag::None })], "{path:?}");
        assert_eq!(net.fetch(2, &ask(), &answer()).is_none(), is_kept, "{path:?}");
    }
}

#[test]
fn the_ingress_fetches_with_its_consumers_hint_and_hop_limit() {
    for path in [Asymmetric, Multicast] {
        let site = name("/site");
        let mut net = net(path, &[]);
        net.routers[0].route(&site, ORIGIN, 0, 1);
        net.routers[1].workers.iter_mut().for_each(|worker| worker.regions = vec![name("/site/b")]);
        let hinted = |hops| {
            let (name, hints) = (&name("/a/b"), &[&site[..]]);
            InterestBuilder { name, hints, nonce: Some(1), hop_limit: Some(hops), ..Default::default() }
                .build()
        };
        let fetch = SentPacket { face: ORIGIN, fields: LinkFields::NONE, packet: hinted(19) };
        assert_eq!(net.carry(0, CONSUMER, &hinted(20)), [(0, fetch)]);
        assert_eq!(net.exits(0, ORIGIN, &answer()), [(0, CONSUMER)]);
    }
}

#[test]
fn a_second_request_for_a_copy_is_not_forwarded() {
    let mut net = net(Multicast, &DIRECT);
    let lookup = net.routers[0].receive(CONSUMER, &ask()).remove(0);
    let request = net.routers[1].receive(TO[0], &lookup.frame()).remove(0).frame();
    assert_eq!(net.exits(0, TO[1], &request), [(0, ORIGIN)]);
    net.advance_ms(50);
    assert_eq!(net.exits(0, TO[1], &request), []);
    assert_eq!(net.exits(0, ORIGIN, &answer()), [(0, CONSUMER)]);
    assert_eq!(net.fetch(2, &ask(), &answer()), None);
}

#[test]
fn a_silent_next_hop_does_not_hide_the_route_through_the_owner() {
    for path in [Asymmetric, Multicast] {
        let mut net = net(path, &[(0, TO[2]), (1, ORIGIN)]);
        net.routers[0].route(&[], TO[1], 10, 1);
        net.routers[0].faces.set_flag(TO[2], Flags::ANSWERS, false);
        assert_eq!([0, 0].map(|at| net.fetch(at, &ask(), &answer())), [Some(1), None]);
    }
}

#[test]
fn an_owner_that_skips_the_field_or_owns_nothing_fetches_as_with_symmetric() {
    for path in [Asymmetric, Multicast] {
        let mut old = net(path, &DIRECT);
        let lookup = old.routers[0].receive(CONSUMER, &ask()).remove(0);
        assert_eq!(old.exits(1, TO[0], &lookup.packet), [(1, ORIGIN)]);
        assert_eq!(old.exits(1, ORIGIN, &answer()), [(0, CONSUMER)]);

        let mut split = net(path, &DIRECT);
        split.owners[1].set(true, |_| Some(TO[2]));
        assert_eq!([0, 0].map(|at| split.fetch(at, &ask(), &answer())), [Some(1); 2]);
    }
}

#[test]
fn a_front_cache_keeps_what_its_router_has_fetched() {
    for (path, elsewhere) in [(Asymmetric, Some(2)), (Multicast, None)] {
        let mut net = Net::new(1 << 18).routed(&DIRECT).with_paths([path; 3]);
        assert_eq!([0, 0, 2].map(|at| net.fetch(at, &ask(), &answer())), [Some(0), None, elsewhere]);
        assert_eq!(net.counts(Counter::DramHits)[0], 1);
    }
}

#[test]
fn multicast_answers_exact_names_exactly_as_one_router_does() {
    for (seed, routes) in (0..30).zip([DIRECT, BEHIND_FIRST, BEHIND_THIRD].iter().cycle()) {
        let paths = if seed % 2 == 0 { [Multicast; 3] } else { [Multicast, Symmetric, Multicast] };
        let cluster = Net::new(0).routed(routes).with_paths(paths);
        let hits = run(seed, cluster, &[Wish::Any, Wish::Fresh], &[Wish::Fresh, Wish::ByKey], true);
        assert!(hits > 20, "seed {seed}: only {hits} hits");
    }
}

#[test]
fn any_mix_of_settings_answers_everyone_and_gives_only_what_one_router_could() {
    let ndn = [Wish::Any, Wish::Fresh, Wish::AnyByPrefix, Wish::FreshByPrefix];
    for seed in 0..81 {
        let paths = [1, 3, 9].map(|place| [Symmetric, Asymmetric, Multicast][seed / place % 3]);
        let routes = [DIRECT, BEHIND_FIRST, BEHIND_THIRD][seed / 27];
        let cluster = Net::new(if seed % 2 == 0 { 0 } else { 1 << 18 }).routed(&routes).with_paths(paths);
        let hits = run(seed as u64, cluster, &ndn, &[Wish::Fresh, Wish::ByKey, Wish::ByHash], false);
        assert!(hits > 5, "seed {seed}: only {hits} hits");
    }
}
