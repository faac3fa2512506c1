//! Hash-routing between three whole forwarders, in which member 1 owns everything.

use std::collections::VecDeque;
use std::sync::Arc;

use h2c_wire::ccnx::samples::Sample;
use h2c_wire::interest::{Interest, InterestBuilder};
use h2c_wire::lp::{LinkFields, NackReason};
use h2c_wire::testing::{data, name};

use super::ForwarderConfig;
use crate::cluster::owners::Owners;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::{Router, SentPacket};
use crate::strategy::Choice;

/// Every router has the same faces: one to each member, and then these.
pub(super) const TO: [FaceId; 3] = [FaceId(256), FaceId(257), FaceId(258)];
pub(super) const CONSUMER: FaceId = FaceId(259);
pub(super) const APP: FaceId = FaceId(260);
pub(super) const ORIGIN: FaceId = FaceId(261);

/// What left the cluster: from which member, on which face, and with what Nack.
type Left = (usize, FaceId, Option<NackReason>);

pub(super) struct Net {
    pub routers: Vec<Router>,
    pub owners: Vec<Arc<Owners>>,
    last: Vec<u8>,
}

impl Net {
    pub fn new(front_bytes: usize) -> Self {
        Self::with(|config| config.store.front_bytes = front_bytes)
    }

    pub fn with(adjust: impl Fn(&mut ForwarderConfig)) -> Self {
        let owners: Vec<Arc<Owners>> = (0..3).map(|_| Arc::default()).collect();
        let router = |(at, owners): (usize, &Arc<Owners>)| {
            let mut router = Router::new(2, |config| {
                config.owners = owners.clone();
                adjust(config)
            });
            let member = Flags::MEMBER | Flags::LISTED | Flags::ANSWERS;
            for &flags in &[member, member, member, Flags::LOCAL, Flags::LOCAL, Flags::default()] {
                let _ = router.face(flags);
            }
            for root in &["/", "ccnx:/"] {
                router.rib.set_strategy(&name(root), Choice::built_in("hash-routing")).unwrap()
            }
            owners.set(true, |_| (at != 1).then_some(TO[1]));
            router
        };
        Self { routers: owners.iter().enumerate().map(router).collect(), owners, last: Vec::new() }
    }

    /// Routers that are not a cluster.
    pub fn of(routers: Vec<Router>) -> Self {
        Self { routers, owners: Vec::new(), last: Vec::new() }
    }

    /// Spreads the segments over all members, in place of giving them to member 1.
    pub fn deal_owners(&self, seed: u64) {
        for (at, owners) in self.owners.iter().enumerate() {
            let mut rng = fastrand::Rng::with_seed(seed);
            owners.set(true, |_| Some(rng.usize(..3)).filter(|&owner| owner != at).map(|owner| TO[owner]));
        }
    }

    pub fn routed(mut self, routes: &[(usize, FaceId)]) -> Self {
        for (&(at, face), root) in routes.iter().flat_map(|route| [(route, "/"), (route, "ccnx:/")]) {
            self.routers[at].route(&name(root), face, 0, 1);
        }
        self
    }

    fn send(&mut self, at: usize, face: FaceId, frame: &[u8]) -> Vec<Left> {
        let left = self.carry(at, face, frame);
        if let Some((_, sent)) = left.last() {
            self.last = sent.packet.clone();
        }
        left.iter().map(|(at, sent)| (*at, sent.face, sent.fields.nack)).collect()
    }

    /// Passes frames between members, and returns those that leave the cluster.
    pub fn carry(&mut self, at: usize, face: FaceId, frame: &[u8]) -> Vec<(usize, SentPacket)> {
        let (mut frames, mut left) = (VecDeque::from([(at, face, frame.to_vec())]), Vec::new());
        for _ in 0..20 {
            let Some((at, face, frame)) = frames.pop_front() else { return left };
            for sent in self.routers[at].receive(face, &frame) {
                match TO.iter().position(|&to| to == sent.face) {
                    Some(to) => frames.push_back((to, TO[at], framed(&sent.packet, sent.fields))),
                    None => left.push((at, sent)),
                }
            }
        }
        panic!("packets went round and round");
    }

    fn hits(&self) -> Vec<u64> {
        self.routers.iter().map(|router| router.counters.get(Counter::DramHits)).collect()
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        self.routers.iter_mut().filter(|_| !std::thread::panicking()).for_each(Router::assert_drains);
    }
}

fn framed(packet: &[u8], fields: LinkFields) -> Vec<u8> {
    if fields == LinkFields::NONE {
        packet.into()
    } else {
        [&fields.header(None, packet.len())[..], packet].concat()
    }
}

pub(super) fn ask_with(uri: &str, nonce: u32, can_be_prefix: bool, must_be_fresh: bool) -> Vec<u8> {
    InterestBuilder {
        name: &name(uri),
        nonce: Some(nonce),
        can_be_prefix,
        must_be_fresh,
        ..Default::default()
    }
    .build()
}

fn ask(nonce: u32) -> Vec<u8> {
    ask_with("/a/b", nonce, false, false)
}

fn answer() -> Vec<u8> {
    data("/a/b", b"x", Some(1000))
}

pub(super) const DIRECT: [(usize, FaceId); 3] = [(0, ORIGIN), (1, ORIGIN), (2, ORIGIN)];
pub(super) const BEHIND_FIRST: [(usize, FaceId); 3] = [(0, ORIGIN), (1, TO[0]), (2, TO[0])];
pub(super) const BEHIND_THIRD: [(usize, FaceId); 3] = [(0, TO[2]), (1, TO[2]), (2, ORIGIN)];

#[test]
fn only_the_owner_keeps_a_copy_wherever_the_origin_is() {
    let ccnx = || Sample::interest("ccnx:/a").build();
    let formats = [
        ([1, 2, 3].map(ask), answer()),
        ([1, 2, 3].map(|nonce| ask_with("/a", nonce, true, true)), answer()),
        ([ccnx(), ccnx(), ccnx()], Sample::object("ccnx:/a", b"x").build()),
    ];
    for (routes, exit) in [(&DIRECT[..], 1), (&BEHIND_FIRST, 0), (&BEHIND_FIRST[..1], 0), (&BEHIND_THIRD, 2)]
    {
        for ([first, second, third], data) in &formats {
            let mut net = Net::new(0).routed(routes);
            assert_eq!(net.send(0, CONSUMER, first), [(exit, ORIGIN, None)]);
            assert_eq!(net.send(exit, ORIGIN, data), [(0, CONSUMER, None)]);
            assert_eq!(net.send(0, CONSUMER, second), [(0, CONSUMER, None)]);
            assert_eq!(net.send(2, CONSUMER, third), [(2, CONSUMER, None)]);
            assert_eq!((net.hits(), &net.last), (vec![0, 2, 0], data));
        }
    }
}

#[test]
fn interests_from_every_member_at_once_do_not_wait_for_each_other() {
    for order in [[0, 1, 2], [1, 0, 2], [2, 1, 0]] {
        let mut net = Net::new(0).routed(&BEHIND_FIRST);
        let asked: Vec<_> = order.iter().flat_map(|&at| net.send(at, CONSUMER, &ask(at as u32))).collect();
        assert_eq!(asked, [(0, ORIGIN, None)]);
        assert_eq!(net.send(0, ORIGIN, &answer()), [0, 1, 2].map(|at| (at, CONSUMER, None)));
    }
}

#[test]
fn an_application_is_reached_although_the_owners_default_route_leads_elsewhere() {
    let mut net = Net::new(0).routed(&[(0, APP), (1, ORIGIN)]);
    assert_eq!(net.send(0, CONSUMER, &ask(1)), [(0, APP, None)]);
    assert_eq!(net.send(0, APP, &answer()), [(0, CONSUMER, None)]);
    assert_eq!((net.send(2, CONSUMER, &ask(2)), net.hits()), (vec![(2, CONSUMER, None)], vec![0, 1, 0]));
}

#[test]
fn the_owners_path_to_the_origin_may_come_back_through_a_stranger() {
    let mut net = Net::new(0).routed(&DIRECT);
    let stranger = net.routers[0].face(Flags::default());
    for (entry, nonce) in [(0, 1), (2, 2)] {
        let interest = ask_with(&format!("/{nonce}"), nonce, false, false);
        assert_eq!(net.send(entry, CONSUMER, &interest), [(1, ORIGIN, None)]);
        assert_eq!(net.send(0, stranger, &interest), [(0, ORIGIN, None)]);
    }
}

#[test]
fn lists_that_disagree_make_no_loop() {
    let mut net = Net::new(0).routed(&DIRECT);
    (0..3).for_each(|at| net.owners[at].set(true, |_| Some(TO[(at + 1) % 3])));
    assert_eq!(net.send(0, CONSUMER, &ask(1)), [(1, ORIGIN, None)]);
    assert_eq!(net.send(1, ORIGIN, &answer()), [(0, CONSUMER, None)]);
}

#[test]
fn nacks_and_freshness_keep_their_meaning() {
    assert_eq!(Net::new(0).send(0, CONSUMER, &ask(1)), [(0, CONSUMER, Some(NackReason::NoRoute))]);
    let mut net = Net::new(0).routed(&DIRECT);
    let refuse = |net: &mut Net, at, reason| {
        net.send(
            at,
            ORIGIN,
            &framed(&net.last.clone(), LinkFields { nack: Some(reason), ..LinkFields::NONE }),
        )
    };
    net.send(0, CONSUMER, &ask(1));
    assert_eq!(refuse(&mut net, 1, NackReason::Congestion), [(0, CONSUMER, Some(NackReason::Congestion))]);
    net.send(0, CONSUMER, &ask(2));
    assert_eq!(refuse(&mut net, 1, NackReason::NoRoute), [(0, ORIGIN, None)]);
    assert_ne!(Interest::parse(&net.last).unwrap().nonce(), Some(2));
    assert_eq!(
        (refuse(&mut net, 0, NackReason::NoRoute), net.last.clone()),
        (vec![(0, CONSUMER, Some(NackReason::NoRoute))], ask(2))
    );
    net.send(0, CONSUMER, &ask(3));
    net.send(1, ORIGIN, &answer());
    for router in &mut net.routers {
        let _ = router.advance_ms(1000);
    }
    assert_eq!(net.send(2, CONSUMER, &ask_with("/a/b", 4, false, true)), [(1, ORIGIN, None)]);
}

#[test]
fn interests_that_wait_for_a_silent_owner_take_our_own_routes() {
    let mut net = Net::new(0).routed(&DIRECT);
    let router = &mut net.routers[0];
    assert_eq!(router.reaches(CONSUMER, &ask(1)), [TO[1]]);
    for (answers, expected) in [(true, vec![]), (false, vec![ORIGIN])] {
        router.faces.set_flag(TO[1], Flags::ANSWERS, answers);
        for worker in &mut router.workers {
            worker.next_hops_changed();
        }
        assert_eq!(router.advance_ms(1).iter().map(|sent| sent.face).collect::<Vec<_>>(), expected);
    }
    assert_eq!(router.reaches(ORIGIN, &answer()), [CONSUMER]);
}

#[test]
fn a_front_cache_keeps_what_others_own_but_only_up_to_its_share() {
    let mut net = Net::new(256 << 10).routed(&DIRECT);
    let fetch = |net: &mut Net, object: u32| {
        let uri = format!("/{object}");
        let (exit, face, _) = net.send(0, CONSUMER, &ask_with(&uri, fastrand::u32(..), false, false))[0];
        (face == ORIGIN).then(|| net.send(exit, ORIGIN, &data(&uri, &[0; 4000], None)));
    };
    net.owners[0].set(true, |_| None);
    (0..250).for_each(|object| fetch(&mut net, object));
    net.owners[0].set(true, |_| Some(TO[1]));
    (1000..3000).chain(2950..3000).for_each(|object| fetch(&mut net, object));
    assert_eq!(net.hits(), [50, 0, 0]);
    (0..250).for_each(|object| fetch(&mut net, object));
    assert_eq!(net.hits()[0], 300, "the front cache pushed out our own segments");
}

#[test]
fn a_front_cache_gives_replaced_data_only_to_interests_that_accept_stale_data() {
    let mut net = Net::new(1 << 18).routed(&DIRECT);
    let [old, new] = [b"old", b"new"].map(|content| data("/a/b", content, Some(10)));
    for (at, nonce, packet) in [(0, 1, &old), (2, 2, &new)] {
        for router in &mut net.routers {
            router.advance_ms(10);
        }
        assert_eq!(net.send(at, CONSUMER, &ask_with("/a/b", nonce, false, true)), [(1, ORIGIN, None)]);
        assert_eq!(net.send(1, ORIGIN, packet), [(at, CONSUMER, None)]);
    }
    for (nonce, must_be_fresh, expected) in [(3, false, &old), (4, true, &new), (5, false, &new)] {
        let left = net.send(0, CONSUMER, &ask_with("/a/b", nonce, false, must_be_fresh));
        assert_eq!((left, &net.last), (vec![(0, CONSUMER, None)], expected));
    }
}

#[test]
fn no_member_keeps_what_its_producer_forbids_to_cache() {
    let mut net = Net::new(1 << 18).routed(&[(0, APP), (2, TO[0])]);
    for (at, nonce) in [(0, 1), (0, 2)] {
        assert_eq!(net.send(at, CONSUMER, &ask(nonce)), [(0, APP, None)]);
        let forbidden = framed(&answer(), LinkFields { tag: h2c_wire::lp::Tag::NoCache, ..LinkFields::NONE });
        assert_eq!(net.send(0, APP, &forbidden), [(at, CONSUMER, None)]);
    }
}

#[test]
fn a_refusal_counts_although_a_later_interest_has_been_sent() {
    let mut net = Net::new(0).routed(&DIRECT);
    let router = &mut net.routers[0];
    for nonce in [1, 2] {
        assert_eq!(router.reaches(router.face(Flags::default()), &ask(nonce)), [TO[1]]);
    }
    let refusal = framed(&ask(1), LinkFields { nack: Some(NackReason::Duplicate), ..LinkFields::NONE });
    assert_eq!(router.reaches(TO[1], &refusal), [ORIGIN]);
}

#[test]
fn an_application_is_not_sent_its_own_interest_and_needs_no_agreement_to_be_reached() {
    for (is_listed, owns) in [(true, true), (false, true), (true, false)] {
        let mut net = Net::new(0).routed(&[(0, CONSUMER), (1, ORIGIN)]);
        net.routers[0].route(&[], APP, 10, 1);
        net.routers[1].faces.set_flag(TO[0], Flags::LISTED, is_listed);
        net.owners[1].set(true, |_| (!owns).then_some(TO[2]));
        assert_eq!(net.send(0, CONSUMER, &ask(1)), [(0, APP, None)]);
    }
}

#[test]
fn a_ccnx_interest_may_come_back_through_a_stranger_too() {
    for entry in [0, 1, 2] {
        let mut net = Net::new(0).routed(&DIRECT);
        let stranger = net.routers[0].face(Flags::default());
        assert_eq!(net.send(entry, CONSUMER, &Sample::interest("ccnx:/a").build()), [(1, ORIGIN, None)]);
        assert_eq!(net.send(0, stranger, &net.last.clone()), [(0, ORIGIN, None)]);
    }
}

#[test]
fn a_prefix_that_another_owns_leaves_our_own_segment_out_of_the_front_cache() {
    let mut net = Net::new(1 << 18).routed(&DIRECT);
    for (interest, owner, uri) in [
        (ask_with("/a/seg=1", 1, false, false), None, "/a/seg=1"),
        (ask_with("/a", 2, true, true), Some(TO[1]), "/a/seg=0"),
    ] {
        net.owners[0].set(true, |_| owner);
        let exit = net.send(0, CONSUMER, &interest)[0].0;
        assert_eq!(net.send(exit, ORIGIN, &data(uri, b"x", None)), [(0, CONSUMER, None)]);
    }
    let router = &mut net.routers[0];
    for worker in &mut router.workers {
        worker.publish_gauges();
        assert_eq!(router.counters.get(Counter::FrontBytes), 0);
    }
}

#[test]
fn a_flood_that_fills_our_share_of_the_owners_pit_costs_other_consumers_nothing() {
    let mut net = Net::new(0).routed(&DIRECT);
    for flooder in [(); 2].map(|()| net.routers[0].face(Flags::LOCAL)) {
        for n in 0..15_500 {
            net.send(0, flooder, &ask_with(&format!("/{flooder}/{n}"), 1, false, false));
        }
    }
    assert!(net.routers[1].counters.get(Counter::PitFull) > 0);
    assert_eq!(net.send(0, CONSUMER, &ask(1)), [(0, ORIGIN, None)]);
    assert_eq!(net.send(0, ORIGIN, &answer()), [(0, CONSUMER, None)]);
}
