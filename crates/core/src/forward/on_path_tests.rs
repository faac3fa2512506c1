//! Leave-copy-down and leave-copy-probabilistically, on a line of whole forwarders.

use h2c_wire::ccnx::samples::Sample;
use h2c_wire::lp::{LinkFields, Tag};
use h2c_wire::testing::{data, name};

use super::cluster_tests::ask_with;
use super::tests::{interest, scene_with};
use super::{ForwarderConfig, OnPath};
use crate::admission::Policy;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::Router;

/// Every router has these faces. The first one's way down is a local consumer, and the last one's way up the origin.
const DOWN: FaceId = FaceId(256);
const UP: FaceId = FaceId(257);

struct Line(Vec<Router>);

impl Line {
    fn new(rules: &[OnPath]) -> Self {
        Self::with(rules, |_| {})
    }

    fn with(rules: &[OnPath], adjust: impl Fn(&mut ForwarderConfig)) -> Self {
        let router = |(at, &rule)| {
            let mut router = Router::new(2, |config| {
                config.on_path = rule;
                adjust(config)
            });
            assert_eq!(router.face(Flags::default().with(Flags::LOCAL, at == 0)), DOWN);
            assert_eq!(router.face(Flags::default()), UP);
            for root in ["/", "ccnx:/"] {
                router.route(&name(root), UP, 0, 1);
            }
            router
        };
        Self(rules.iter().enumerate().map(router).collect())
    }

    /// Which router served it, where one past the last is the origin. The consumer must get exactly `answer`.
    fn fetch(&mut self, request: &[u8], answer: &[u8]) -> usize {
        let pass = |router: &mut Router, from, frame: &[u8]| match &router.receive(from, frame)[..] {
            [sent] => (sent.face, sent.frame()),
            other => panic!("it sent {other:?}"),
        };
        let (mut server, mut face, mut frame) = (0, UP, request.to_vec());
        while face == UP && server < self.0.len() {
            (face, frame) = pass(&mut self.0[server], DOWN, &frame);
            server += usize::from(face == UP);
        }
        if face == UP {
            frame = answer.into();
        }
        for router in self.0[..server].iter_mut().rev() {
            frame = pass(router, UP, &frame).1;
        }
        assert_eq!(frame, answer);
        server
    }

    fn fetch_chunk(&mut self, object: u32, chunk: u32) -> usize {
        let uri = format!("/{object}/seg={chunk}");
        self.fetch(&fresh(&uri), &data(&uri, b"x", Some(1000)))
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.0.iter_mut().filter(|_| !std::thread::panicking()).for_each(Router::assert_drains);
    }
}

fn fresh(uri: &str) -> Vec<u8> {
    ask_with(uri, fastrand::u32(..), false, true)
}

#[test]
fn each_request_moves_a_copy_one_cache_down() {
    let ndn = data("/a/seg=0", b"x", Some(1000));
    let ccnx = Sample::object("ccnx:/a", b"x").build();
    let formats: [(&dyn Fn() -> Vec<u8>, _); 4] = [
        (&|| fresh("/a/seg=0"), &ndn),
        (&|| ask_with("/a", fastrand::u32(..), true, false), &ndn),
        (&|| Sample::interest("ccnx:/a").build(), &ccnx),
        (&|| Sample::interest("ccnx:/a").hash_of(&ccnx).build(), &ccnx),
    ];
    for (request, answer) in formats {
        let mut line = Line::new(&[OnPath::Down; 3]);
        assert_eq!([(); 5].map(|()| line.fetch(&request(), answer)), [3, 2, 1, 0, 0]);
        let refused: Vec<_> = line.0.iter().map(|router| router.counters.get(Counter::KeptAbove)).collect();
        assert_eq!(refused, [2, 1, 0]);
    }
}

#[test]
fn a_router_without_a_cache_neither_takes_the_copy_nor_loses_the_mark() {
    let ways: [fn(&mut super::Forwarder); 3] = [
        |worker| worker.admits = false,
        |worker| worker.serves = false,
        |worker| worker.store.set_max_chunks(0),
    ];
    for (turn_off, rule) in ways.into_iter().flat_map(|way| [(way, OnPath::Down), (way, OnPath::Everywhere)])
    {
        let mut line = Line::new(&[OnPath::Down, rule, OnPath::Down, rule]);
        for at in [1, 3] {
            line.0[at].workers.iter_mut().for_each(turn_off);
        }
        assert_eq!([(); 3].map(|()| line.fetch_chunk(0, 0)), [4, 2, 0]);
    }
}

#[test]
fn a_cached_segment_is_completed_and_refreshed_whatever_the_mark_says() {
    let mut line = Line::new(&[OnPath::Down; 2]);
    assert_eq!([0, 0, 1, 1, 8, 8].map(|chunk| line.fetch_chunk(0, chunk)), [2, 1, 2, 0, 2, 1]);
    for router in &mut line.0 {
        router.advance_ms(1000);
    }
    let new = data("/0/seg=0", b"new", Some(1000));
    assert_eq!(line.fetch(&fresh("/0/seg=0"), &new), 2);
    assert_eq!(line.fetch(&interest("/0/seg=0", 1), &new), 0);
}

#[test]
fn the_mark_goes_only_from_a_router_that_leaves_copies_down_and_only_where_it_fits() {
    for (rule, len, is_marked) in [
        (OnPath::Down, 100, true),
        (OnPath::Down, 8720, false),
        (OnPath::Everywhere, 100, false),
        (OnPath::Chance(1.0), 100, false),
    ] {
        let (mut router, _, [up, _]) = scene_with(1, |config| config.on_path = rule);
        router.receive(router.face(Flags::default()), &interest("/a", 1));
        let sent = router.receive(up, &data("/a", &vec![0; len], None));
        let tag = if is_marked { Tag::PassedCache } else { Tag::None };
        assert_eq!(sent[0].fields, LinkFields { tag, ..LinkFields::NONE }, "{rule:?}, {len} bytes");
    }
}

#[test]
fn a_segment_is_drawn_once_for_each_download_and_kept_whole_or_not_at_all() {
    let mut line = Line::new(&[OnPath::Chance(0.2)]);
    let mut hits = [0; 4];
    for (round, objects) in
        (0..4).flat_map(|round| (0..100).map(move |batch| (round, 5 * batch..5 * batch + 5)))
    {
        let (mut chunks, mut served) = ([0, 1, 2, 3, 4, 5, 6, 7], [0; 5]);
        fastrand::shuffle(&mut chunks);
        for chunk in chunks {
            for (object, served) in objects.clone().zip(&mut served) {
                *served += usize::from(line.fetch_chunk(object, chunk) == 0);
            }
        }
        assert!(served.iter().all(|&count| count == 0 || count == 8), "{served:?}");
        hits[round] += served.iter().sum::<usize>() / 8;
    }
    // Of 500 segments, 0.8 to the power of the round are still left out.
    assert!(hits.iter().zip([0, 100, 180, 244]).all(|(&hits, mean)| hits.abs_diff(mean) < 35), "{hits:?}");
    let count = |counter| line.0[0].counters.get(counter) as usize;
    let kept = (count(Counter::Misses) - count(Counter::NotDrawn)) / 8;
    assert!(kept.abs_diff(295) < 35, "{kept}");
}

#[test]
fn k_lru_sees_the_whole_of_each_download_that_wins() {
    let mut line = Line::with(&[OnPath::Chance(0.5)], |config| {
        (config.store.policy, config.store.policy_names) = (Policy::KLru, vec![4096])
    });
    let mut kept = 0usize;
    for object in 0..400 {
        let download = |()| (0..8).filter(|&chunk| line.fetch_chunk(object, chunk) == 0).count();
        let hits = [(); 5].map(download);
        assert!(hits.iter().all(|&count| count == 0 || count == 8), "{hits:?}");
        kept += hits[4] / 8;
    }
    // Two or more of four draws win 11 times in 16.
    assert!(kept.abs_diff(275) < 45, "{kept}");
}

#[test]
fn overlapping_downloads_get_a_draw_each_and_a_lone_chunk_gets_its_own() {
    let mut line = Line::new(&[OnPath::Chance(0.2)]);
    let mut kept = [0usize; 2];
    for object in 0..400 {
        for chunk in [0, 1, 0, 2, 1, 3, 2, 4, 3, 5, 4, 6, 5, 7, 6, 7] {
            line.fetch_chunk(object, chunk);
        }
        kept[0] += usize::from(line.fetch_chunk(object, 7) == 0);
        kept[1] += [(); 3].map(|()| usize::from(line.fetch_chunk(object, 11) == 0))[2];
    }
    // Two draws win 36% of the time.
    assert!(kept.iter().all(|kept| kept.abs_diff(144) < 30), "{kept:?}");
}

#[test]
fn data_that_is_pushed_by_leave_of_a_setting_is_not_drawn_for() {
    let (mut router, [app, consumer, _], _) = scene_with(2, |config| {
        (config.on_path, config.unsolicited_data) = (OnPath::Chance(0.0), super::UnsolicitedData::AdmitLocal)
    });
    router.receive(app, &data("/a", b"x", None));
    assert_eq!(router.reaches(consumer, &interest("/a", 1)), [consumer]);
}
