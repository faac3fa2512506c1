//! A cluster beside a single router, through the same seeded history of requests, answers and new versions.

use std::collections::HashMap;

use h2c_wire::ccnx;
use h2c_wire::ccnx::samples::Sample;
use h2c_wire::testing::{data, name};

use super::cluster_tests::{BEHIND_FIRST, BEHIND_THIRD, DIRECT, Net, ORIGIN, ask_with};
use crate::faces::{FaceId, Flags};
use crate::sim::Router;

const OBJECTS: usize = 6;
const CONSUMERS: usize = 24;
/// Of each object. The first three are NDN's, and the rest CCNx's.
const FRESHNESS_MS: [u64; OBJECTS] = [0, 30, 200, 30, 200, 100_000];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Wish {
    Any,
    Fresh,
    AnyByPrefix,
    FreshByPrefix,
    /// Only the origin may answer this.
    ByKey,
    ByHash,
}

fn uri(object: usize) -> String {
    if object < 3 { format!("/{object}/v=1/seg=0") } else { format!("ccnx:/{object}") }
}

fn content(object: usize, version: u8, now_ms: u64) -> Vec<u8> {
    match object {
        ..3 => data(&uri(object), &[version], Some(FRESHNESS_MS[object])),
        _ => Sample::object(&uri(object), &[version]).expiring(now_ms + FRESHNESS_MS[object]).key(7).build(),
    }
}

/// The object that an Interest on its way to the origin asks for.
fn object_of(interest: &[u8]) -> usize {
    let is_named = |object: &usize| {
        let component = if ccnx::is_ccnx(interest) { vec![0, 1, 0, 1] } else { vec![8, 1] };
        let wanted = [component, vec![b'0' + *object as u8]].concat();
        interest[if ccnx::is_ccnx(interest) { 16 } else { 4 }..].starts_with(&wanted)
    };
    (0..OBJECTS).find(is_named).unwrap()
}

/// Either system: what it is waiting for, and what it last gave to consumers.
struct System {
    net: Net,
    consumers: Vec<(usize, FaceId)>,
    at_origin: Vec<(usize, usize)>,
    waiting: [Option<(usize, Wish)>; CONSUMERS],
    /// When each packet last came from the origin.
    fetched_at: HashMap<Vec<u8>, u64>,
}

type Deliveries = Vec<(usize, Vec<u8>)>;

impl System {
    fn new(net: Net) -> Self {
        let members = net.routers.len();
        let consumers =
            (0..CONSUMERS).map(|n| (n % members, net.routers[n % members].face(Flags::LOCAL))).collect();
        Self { net, consumers, at_origin: Vec::new(), waiting: [None; CONSUMERS], fetched_at: HashMap::new() }
    }

    fn now_ms(&self) -> u64 {
        self.net.routers[0].now().0
    }

    /// Checks each answer against what one cache may do.
    fn send(&mut self, at: usize, face: FaceId, frame: &[u8]) -> Deliveries {
        let mut deliveries = Vec::new();
        for (member, sent) in self.net.carry(at, face, frame) {
            assert_eq!(sent.fields, Default::default(), "a link field left the cluster");
            if sent.face == ORIGIN {
                self.at_origin.push((member, object_of(&sent.packet)));
                continue;
            }
            let consumer = self.consumers.iter().position(|&place| place == (member, sent.face)).unwrap();
            let (object, wish) = self.waiting[consumer].take().expect("an answer came twice");
            let age_ms =
                self.now_ms() - self.fetched_at.get(&sent.packet).expect("the origin never sent this");
            let needs_fresh = matches!(wish, Wish::Fresh | Wish::FreshByPrefix | Wish::ByHash);
            if face != ORIGIN {
                assert!(!needs_fresh || age_ms < FRESHNESS_MS[object], "{wish:?} got Data {age_ms} ms old");
                assert_ne!(wish, Wish::ByKey, "a cache answered a KeyId restriction");
            }
            deliveries.push((consumer, sent.packet));
        }
        deliveries.sort();
        deliveries
    }

    fn ask(&mut self, consumer: usize, object: usize, wish: Wish, interest: &[u8]) -> Deliveries {
        self.waiting[consumer] = Some((object, wish));
        let (member, face) = self.consumers[consumer];
        self.send(member, face, interest)
    }

    /// The origin answers every router that has asked for the object.
    fn answer(&mut self, object: usize, packet: &[u8]) -> Deliveries {
        let mut askers: Vec<_> = self.at_origin.extract_if(.., |asked| asked.1 == object).collect();
        askers.sort();
        askers.dedup();
        let mut deliveries = Vec::new();
        for (member, _) in askers {
            self.fetched_at.insert(packet.into(), self.now_ms());
            deliveries.extend(self.send(member, ORIGIN, packet));
        }
        deliveries.sort();
        deliveries
    }
}

fn single_router() -> Net {
    let mut router = Router::new(2, |_| {});
    while router.face(Flags::default()) != ORIGIN {}
    for root in ["/", "ccnx:/"] {
        router.route(&name(root), ORIGIN, 0, 1);
    }
    Net::of(vec![router])
}

/// With `is_exact`, the two must give the same bytes to the same consumers at every step. Returns how many
/// Interests the cluster answered from its caches.
pub(super) fn run(
    seed: u64,
    cluster: Net,
    ndn_wishes: &[Wish],
    ccnx_wishes: &[Wish],
    is_exact: bool,
) -> usize {
    let mut rng = fastrand::Rng::with_seed(seed);
    cluster.deal_owners(seed);
    let mut systems = [System::new(cluster), System::new(single_router())];
    let (mut versions, mut hits) = ([0; OBJECTS], 0);
    // The one object that hash restrictions ask for never changes.
    let lasting = content(OBJECTS - 1, 0, systems[0].now_ms());
    let answer = |systems: &mut [System; 2], object: usize, version| {
        let packet = if object == OBJECTS - 1 {
            lasting.clone()
        } else {
            content(object, version, systems[0].now_ms())
        };
        systems.each_mut().map(|system| system.answer(object, &packet))
    };
    for nonce in 0..600 {
        let (object, consumer) = (rng.usize(..OBJECTS), rng.usize(..CONSUMERS));
        let [ours, theirs] = match rng.u8(..10) {
            ..6 if systems.iter().all(|system| system.waiting[consumer].is_none()) => {
                let wishes = if object < 3 { ndn_wishes } else { ccnx_wishes };
                let wish = rng.choice(wishes).filter(|&&wish| wish != Wish::ByHash || object == OBJECTS - 1);
                let (wish, ccnx) = (*wish.unwrap_or(&Wish::Fresh), || Sample::interest(&uri(object)));
                let interest = match wish {
                    Wish::ByKey => ccnx().key(7).build(),
                    Wish::ByHash => ccnx().hash_of(&lasting).build(),
                    _ if object >= 3 => ccnx().build(),
                    Wish::Any | Wish::Fresh => ask_with(&uri(object), nonce, false, wish == Wish::Fresh),
                    _ => {
                        let prefix = format!("/{object}{}", ["", "/v=1"][rng.usize(..2)]);
                        ask_with(&prefix, nonce, true, wish == Wish::FreshByPrefix)
                    }
                };
                let deliveries =
                    systems.each_mut().map(|system| system.ask(consumer, object, wish, &interest));
                hits += deliveries[0].len();
                deliveries
            }
            6 => answer(&mut systems, object, versions[object]),
            7 => {
                versions[object] += 1;
                continue;
            }
            _ => {
                let ms = rng.u64(1..12);
                for router in systems.iter_mut().flat_map(|system| &mut system.net.routers) {
                    assert_eq!(router.advance_ms(ms), []);
                }
                continue;
            }
        };
        assert!(!is_exact || ours == theirs, "seed {seed}, step {nonce}: {ours:?} against {theirs:?}");
    }
    for (object, &version) in versions.iter().enumerate() {
        answer(&mut systems, object, version);
    }
    for system in &systems {
        assert_eq!(system.waiting, [None; CONSUMERS], "seed {seed}: these were never answered");
    }
    hits
}

#[test]
fn a_cluster_answers_exact_names_exactly_as_one_router_does() {
    for (seed, routes) in (0..30).zip([DIRECT, BEHIND_FIRST, BEHIND_THIRD].iter().cycle()) {
        let hits = run(
            seed,
            Net::new(0).routed(routes),
            &[Wish::Any, Wish::Fresh],
            &[Wish::Fresh, Wish::ByKey],
            true,
        );
        assert!(hits > 20, "seed {seed}: only {hits} hits");
    }
}

#[test]
fn with_prefixes_hashes_and_front_caches_it_gives_only_what_one_router_could() {
    let ndn = [Wish::Any, Wish::Fresh, Wish::AnyByPrefix, Wish::FreshByPrefix];
    for (seed, routes) in (0..60).zip([DIRECT, BEHIND_FIRST, BEHIND_THIRD].iter().cycle()) {
        let cluster = Net::new(if seed % 2 == 0 { 0 } else { 1 << 18 }).routed(routes);
        let hits = run(seed, cluster, &ndn, &[Wish::Fresh, Wish::ByKey, Wish::ByHash], false);
        assert!(hits > 20, "seed {seed}: only {hits} hits");
    }
}
