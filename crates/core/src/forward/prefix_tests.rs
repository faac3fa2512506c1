//! CanBePrefix Interests for Data that was only ever asked for by its exact name.

use std::collections::BTreeMap;
use std::sync::Arc;

use h2c_wire::ccnx::samples::Sample;
use h2c_wire::testing::{data, name};

use super::cluster_tests::ask_with;
use super::tests::scene_with;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::Router;
use crate::store::StoreConfig;
use crate::store::prefix_index::{PrefixIndex, PrefixIndexSize};

const WORKERS: [u32; 2] = [1, 4];
const LONG_MS: u64 = 1 << 30;

struct Scene {
    router: Router,
    consumer: FaceId,
    producer: FaceId,
    nonce: u32,
}

impl Scene {
    fn new(workers: u32, cache_bytes: usize, index_bytes: u64) -> Self {
        let size = PrefixIndexSize { dram_bytes: index_bytes, ssd_bytes: 0 };
        let index = Arc::new(PrefixIndex::new(size, 42, 8, false));
        let (router, [consumer, ..], [producer, _]) = scene_with(workers, |config| {
            config.store = StoreConfig::new(cache_bytes / workers as usize, 8, 42);
            config.store.prefix_index = Some(index.clone());
        });
        Self { router, consumer, producer, nonce: 0 }
    }

    fn roomy(workers: u32) -> Self {
        Self::new(workers, 16 << 20, 4 << 20)
    }

    /// What the cache answers, if anything.
    fn ask(&mut self, uri: &str, can_be_prefix: bool, must_be_fresh: bool) -> Option<Vec<u8>> {
        self.nonce += 1;
        let sent =
            self.router.receive(self.consumer, &ask_with(uri, self.nonce, can_be_prefix, must_be_fresh));
        sent.into_iter().find(|sent| sent.face == self.consumer).map(|sent| sent.packet)
    }

    /// Leaves no Interest pending, since Data that answered one would be found by its alias.
    fn find(&mut self, prefix: &str, must_be_fresh: bool) -> Option<Vec<u8>> {
        let found = self.ask(prefix, true, must_be_fresh);
        self.router.close(self.consumer);
        self.consumer = self.router.face(Flags::LOCAL);
        found
    }

    fn cache(&mut self, uri: &str, fresh_ms: u64) -> Vec<u8> {
        self.ask(uri, false, true).unwrap_or_else(|| {
            let reply = data(uri, &self.nonce.to_be_bytes(), Some(fresh_ms));
            assert_eq!(self.router.reaches(self.producer, &reply), [self.consumer]);
            reply
        })
    }

    fn erase(&mut self, prefix: &str) {
        for worker in &mut self.router.workers {
            worker.store.begin_erase(name(prefix).into(), usize::MAX, &[]);
            while worker.store.step_erase().is_none() {}
        }
    }
}

#[test]
fn every_prefix_finds_the_first_chunk_that_is_cached_and_no_other_name_does() {
    for (workers, first) in [(1, 0), (4, 0), (4, 21)] {
        let mut scene = Scene::roomy(workers);
        let chunks: Vec<_> =
            (first..90).rev().map(|n| scene.cache(&format!("/a/bc/v=1/seg={n}"), 50)).collect();
        let plain = scene.cache("/key/seg=1/self", 50);
        for (prefixes, reply) in
            [(&["/a", "/a/bc", "/a/bc/v=1"][..], chunks.last()), (&["/key", "/key/seg=1"], Some(&plain))]
        {
            for prefix in prefixes {
                assert_eq!(scene.find(prefix, true).as_ref(), reply, "{prefix}");
                assert_eq!(scene.ask(prefix, false, false), None, "{prefix} without CanBePrefix");
            }
        }
        for prefix in ["/bc", "/a/b", "/a/bc/v=2", "/a/bc/v=1/seg=90", "/key/seg=0", "/key/seg=1/self/x"] {
            assert_eq!(scene.find(prefix, false), None, "{prefix}");
        }
        assert_eq!(scene.router.counters.get(Counter::PrefixHits), 5);
        scene.router.assert_drains();
    }
}

#[test]
fn stale_and_erased_data_hide_nothing_however_much_there_is() {
    for workers in WORKERS {
        let mut scene = Scene::roomy(workers);
        let lasting = scene.cache("/a/old/seg=0", LONG_MS);
        for n in 0..3000 {
            scene.cache(&format!("/a/brief/{n}/seg=0"), 10);
            scene.cache(&format!("/a/erased/{n}"), 2 * LONG_MS);
        }
        scene.erase("/a/erased");
        scene.router.advance_ms(10);
        assert_eq!(scene.find("/a", true).as_ref(), Some(&lasting));
        assert_eq!(scene.find("/a/brief", true), None);
        let renewed = scene.cache("/a/brief/7/seg=0", 10);
        assert_eq!(scene.find("/a/brief", true), Some(renewed));
        scene.erase("/a/brief");
        assert_eq!(scene.find("/a", false), Some(lasting));
        assert_eq!(scene.router.counters.get(Counter::PrefixSearchLimit), 0);
    }
}

#[test]
fn one_fresh_chunk_is_found_among_the_stale_chunks_of_its_object() {
    for workers in WORKERS {
        let mut scene = Scene::roomy(workers);
        let chunks: Vec<_> =
            (0..64).map(|n| scene.cache(&format!("/a/seg={n}"), if n == 29 { 100 } else { 0 })).collect();
        assert_eq!(scene.find("/a", true).as_ref(), Some(&chunks[29]));
        scene.router.advance_ms(100);
        assert_eq!(scene.find("/a", true), None);
    }
}

#[test]
fn a_segment_is_found_for_as_long_as_its_last_chunk_to_arrive_is_fresh() {
    let mut scene = Scene::roomy(4);
    for chunk in 0..24 {
        let reply = scene.cache(&format!("/a/b/seg={chunk}"), 10);
        scene.cache(&format!("/a/{chunk}"), 0);
        scene.router.advance_ms(9);
        assert_eq!(scene.find("/a", true), Some(reply));
        scene.router.advance_ms(1);
        if chunk % 3 == 0 {
            assert_eq!(scene.find("/a", true), None);
        }
    }
}

#[test]
fn an_object_larger_than_the_cache_takes_one_record_and_is_found_by_its_end() {
    for workers in WORKERS {
        let mut scene = Scene::new(workers, 128 << 10, 8 << 10);
        for n in 0..5000 {
            scene.cache(&format!("/a/v=1/seg={n}"), LONG_MS);
        }
        assert_eq!(scene.ask("/a/v=1/seg=0", false, false), None);
        assert!(scene.find("/a", true).is_some());
        let mut scene = Scene::new(workers, 16 << 20, 8 << 10);
        let small = scene.cache("/b/seg=0", LONG_MS);
        for n in 0..5000 {
            scene.cache(&format!("/a/v=1/seg={n}"), LONG_MS);
        }
        assert_eq!(scene.find("/b", true), Some(small));
    }
}

#[test]
fn a_chunk_that_hits_keep_in_the_cache_outlasts_its_object_and_the_index() {
    for workers in WORKERS {
        let mut scene = Scene::new(workers, 128 << 10, 128 << 10);
        let chunks: Vec<_> = (0..64).map(|n| scene.cache(&format!("/a/hot/seg={n}"), LONG_MS)).collect();
        for n in 0..6000 {
            scene.cache(&format!("/cold/{n}"), LONG_MS);
            assert!(scene.ask("/a/hot/seg=26", false, false).is_some());
        }
        assert_eq!(scene.find("/a", true).as_ref(), Some(&chunks[24]));
    }
}

#[test]
fn no_prefix_crosses_a_scope_or_a_protocol() {
    let mut scene = Scene::roomy(4);
    let (app, remote) = (scene.router.face(Flags::LOCAL), scene.router.face(Flags::default()));
    scene.router.route(&name("/localhost/app"), app, 0, 1);
    scene.router.route(&name("ccnx:/"), app, 0, 1);
    let private = data("/localhost/app/x", b"", None);
    scene.ask("/localhost/app/x", false, false);
    scene.router.receive(app, &private);
    assert_eq!(scene.find("/localhost", false), Some(private));
    scene.router.receive(scene.consumer, &Sample::interest("ccnx:/a/b").build());
    assert_eq!(scene.router.reaches(app, &Sample::object("ccnx:/a/b", b"").build()), [scene.consumer]);
    assert_eq!(scene.router.reaches(remote, &Sample::interest("ccnx:/a").build()), [app]);
    for prefix in ["/", "/localhost", "/localhost/app", "/a"] {
        assert!(
            !scene.router.reaches(remote, &ask_with(prefix, 99, true, false)).contains(&remote),
            "{prefix}"
        );
    }
}

/// With room, it misses only if nothing cached could answer. Without, it still gives nothing wrong.
#[test]
fn it_answers_as_a_list_of_the_cached_names_would() {
    for (seed, has_room) in (0..24).zip([true, true, false].into_iter().cycle()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut scene = Scene::new(1 + seed as u32 % 4, 16 << 20, if has_room { 4 << 20 } else { 0 });
        let mut cached = BTreeMap::<String, (Vec<u8>, u64)>::new();
        for step in 0..1500 {
            let prefix: String = (0..rng.usize(1..5)).map(|_| format!("/{}", rng.u8(..3))).collect();
            let now = scene.router.now().0;
            match rng.u8(..20) {
                ..7 => {
                    let uri =
                        if rng.bool() { format!("{prefix}/seg={}/", rng.u8(..16)) } else { prefix + "/" };
                    if cached.get(&uri).is_none_or(|old| old.1 <= now) {
                        let fresh_ms = [0, 5, 40, 300][rng.usize(..4)];
                        cached.insert(
                            uri.clone(),
                            (scene.cache(uri.trim_end_matches('/'), fresh_ms), now + fresh_ms),
                        );
                    }
                }
                7 => {
                    scene.erase(&prefix);
                    cached.retain(|uri, _| !uri.starts_with(&prefix));
                }
                8..11 => _ = scene.router.advance_ms(rng.u64(..20)),
                _ => {
                    let must_be_fresh = rng.bool();
                    let mut answers = cached.iter().filter(|(uri, (_, until))| {
                        uri.starts_with(&prefix) && (!must_be_fresh || now < *until)
                    });
                    match scene.find(&prefix, must_be_fresh) {
                        Some(found) => {
                            assert!(answers.any(|(_, data)| data.0 == found), "seed {seed}, step {step}")
                        }
                        None => assert!(!has_room || answers.next().is_none(), "seed {seed}, step {step}"),
                    }
                }
            }
        }
        scene.router.assert_drains();
    }
}
