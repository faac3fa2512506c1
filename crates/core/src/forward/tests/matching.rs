//! Which Data answers which Interest, from the PIT and from the cache.

use h2c_wire::tlv::Writer;
use sha2::{Digest, Sha256};

use super::*;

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
