use proptest::prelude::*;

use super::data::Data;
use super::interest::{Interest, InterestBuilder};
use super::lp::{LinkFields, LinkPacket, NackReason, Token};
use super::segment::{Chunk, Segment, Sharding};
use super::tlv::{self, Writer};
use super::uri::{self, Uri};
use super::*;
use crate::testing::{data, name, recorded, vector};

fn forwarded(packet: &[u8], drop_hint: bool) -> Vec<u8> {
    let forwarded =
        Interest::parse(packet).unwrap().forwarded(drop_hint, || 0x0102_0304, |len| Some(vec![0; len]));
    forwarded.unwrap().unwrap().into_inner()
}

#[test]
fn every_recorded_packet_parses_and_no_shorter_piece_of_one_does() {
    assert_eq!(recorded().len(), 92);
    for (label, bytes) in recorded() {
        let frame = LinkPacket::parse(&bytes).unwrap_or_else(|error| panic!("{label}: {error:?}"));
        let packet = frame.payload();
        if frame.piece().is_none() && !packet.is_empty() {
            assert!(Interest::parse(packet).is_ok() != Data::parse(packet).is_ok(), "{label}");
        }
        assert!((0..bytes.len()).all(|len| LinkPacket::parse(&bytes[..len]).is_err()), "{label}");
    }
}

#[test]
fn edits_and_link_headers_are_byte_for_byte_those_of_nfd() {
    assert_eq!(forwarded(&vector("interest-hoplimit-in"), false), vector("interest-hoplimit-out"));
    for label in [
        "nack-noroute",
        "nack-from-app-reason0",
        "pit-token-interest",
        "pit-token-data",
        "lp-fragment-0",
        "lp-fragment-2",
    ] {
        let bytes = vector(label);
        let frame = LinkPacket::parse(&bytes).unwrap();
        assert_eq!(
            [&frame.fields().header(frame.piece(), frame.payload().len())[..], frame.payload()].concat(),
            bytes,
            "{label}"
        );
    }
}

#[test]
fn recorded_fields_are_read() {
    let packet = vector("interest-fwhint-two");
    let hints: Vec<_> = Interest::parse(&packet).unwrap().hints().map(|hint| hint.to_string()).collect();
    assert_eq!(hints, ["/example/p", "/example/other"]);
    let packet = vector("interest-implicit-digest");
    let interest = Interest::parse(&packet).unwrap();
    assert_eq!((interest.name().as_bytes(), interest.lifetime_ms()), (&name("/example/d")[..], 4000));
    assert!(data::has_digest(&vector("data-implicit-digest"), interest.implicit_digest().unwrap()));
    assert_eq!(Data::parse(vector("data-ecdsa")).unwrap().freshness_ms(), 10_000);
}

#[test]
fn each_fault_has_its_reason() {
    let interest = |fields: &[u8]| Interest::parse(tlv::nested(5, |out| out.put(fields))).err();
    assert_eq!(interest(b"\x07\x03\x08\x01a"), None);
    assert_eq!(interest(b"\x07\x03\x08\x01a\xc8\x01x"), None, "an unknown field that is not critical");
    assert_eq!(interest(b"\x07\x00"), Some(Malformed::Name));
    assert_eq!(interest(b"\x07\x03\x08\x02a"), Some(Malformed::Name));
    assert_eq!(interest(b"\x07\x03\x01\x01a"), Some(Malformed::Name), "a short digest");
    assert_eq!(
        interest(b"\x07\x0d\x08\xfd\x00\x09localhost"),
        Some(Malformed::Name),
        "it would slip past the scope check"
    );
    assert_eq!(interest(b"\x07\x03\x08\x01a\x0a\x03abc"), Some(Malformed::Field));
    assert_eq!(interest(b"\x07\x03\x08\x01a\x12\x00\x21\x00"), Some(Malformed::Field), "out of order");
    assert_eq!(interest(b"\x07\x03\x08\x01a\xc9\x00"), Some(Malformed::UnknownCriticalField));
    assert_eq!(interest(b"\x07\x03\x08\x01a\x24\x00"), Some(Malformed::ParametersDigest));
    assert_eq!(
        interest(b"\x07\x03\x08\x01a\x0a\xff\xff\xff\xff\xff\xff\xff\xff\xff"),
        Some(Malformed::Truncated)
    );
    let mut altered = vector("interest-appparams");
    *altered.last_mut().unwrap() ^= 1;
    assert_eq!(Interest::parse(&altered).err(), Some(Malformed::ParametersDigest));
    assert_eq!(
        Data::parse(b"\x06\x07\x07\x03\x08\x01a\x15\x00").err(),
        Some(Malformed::Field),
        "no signature"
    );
    let overhead = data("/a", &[0; 8000], None).len() - 8000;
    assert!(Data::parse(data("/a", &vec![0; 8800 - overhead], None)).is_ok());
    assert_eq!(Data::parse(data("/a", &vec![0; 8801 - overhead], None)).err(), Some(Malformed::TooLarge));

    let frame = |headers: &[u8]| {
        LinkPacket::parse(tlv::nested(100, |out| out.put(&[headers, b"\x50\x01x"].concat()))).err()
    };
    assert_eq!(frame(b"\xfd\x03\xbc\x00"), None, "an ignorable header");
    assert_eq!(frame(b"\xfd\x03\xbd\x00"), Some(Malformed::LinkHeader));
    assert_eq!(frame(b"\x62\x01a\x62\x01b"), Some(Malformed::LinkHeader), "two tokens");
    assert_eq!(frame(&[&b"\x62\x21"[..], &[0; 33]].concat()), Some(Malformed::LinkHeader), "a long token");
    assert_eq!(
        frame(b"\x51\x01\x00\x53\x04\x00\x4c\x4b\x40"),
        Some(Malformed::Fragment),
        "five million fragments"
    );
    assert_eq!(frame(b"\x51\x01\x00\x52\x01\x02\x53\x01\x02"), Some(Malformed::Fragment));
    assert_eq!(frame(b"\x53\x01\x02"), Some(Malformed::Fragment), "no sequence number");
}

#[test]
fn chunks_of_a_segment_share_it_and_lookalikes_do_not() {
    let place = |text: &str| {
        let name = name(text);
        let segment = Segment::of(&name, 8);
        (segment.public_hash(), segment.index)
    };
    assert_eq!(place("/a/seg=15"), (place("/a/seg=8").0, 7));
    assert_eq!(place("/a/%00%09"), (place("/a/%00%08").0, 1));
    let distinct =
        ["/a", "/a/seg=1", "/a/seq=1", "/a/50=%00%01", "/a/%00%01", "/a/v=1", "/a/seg=9", "/b/seg=1"];
    assert_eq!(
        distinct.map(|text| place(text).0).iter().collect::<std::collections::HashSet<_>>().len(),
        distinct.len()
    );
}

#[test]
fn the_public_hash_never_changes_because_stores_hold_it() {
    let hashes = ["/a", "/video/v=1/seg=0", "/video/v=1/seq=4000"]
        .map(|text| Segment::of(&name(text), 8).public_hash());
    // From the reference XXH3 library, by the formula in docs/ssd-format.md.
    assert_eq!(hashes, [2349967858569701644, 10086476948918322667, 13006904731778129521]);
}

#[test]
fn names_under_one_short_prefix_spread_evenly_over_four_workers() {
    let sharding = Sharding { workers: 4, stripes: 16, segment_chunks: 8 };
    for pattern in ["/site/app/{}", "/site/app/seg={}", "/site/app/file{}/seg=0"] {
        let mut counts = [0; 4];
        for name in (0..100_000).map(|n| name(&pattern.replace("{}", &n.to_string()))) {
            counts[sharding.worker_of(&name, Chunk::of(&name))] += 1;
        }
        assert!(counts.iter().all(|count| (23_750..26_250).contains(count)), "{pattern}: {counts:?}");
    }
}

#[test]
fn a_worker_owns_exactly_the_stripes_of_its_segments() {
    for (workers, stripes, drive_stripes) in [(1, 8, 8), (3, 4, 256), (7, 32, 64), (8, 8, 8)] {
        let sharding = Sharding { workers, stripes, segment_chunks: 8 };
        for hash in (0..1u64 << 12).map(|top| top << 52) {
            let owners: Vec<_> = (0..workers as usize)
                .filter(|&worker| {
                    sharding
                        .stripes_of(worker, drive_stripes)
                        .contains(&segment::stripe_of(hash, drive_stripes))
                })
                .collect();
            assert_eq!(owners, [sharding.worker_of_hash(hash)]);
        }
    }
}

fn names() -> impl Strategy<Value = Vec<u8>> {
    let component =
        (prop_oneof![Just(8u32), Just(50), 3..=0xffffu32], prop::collection::vec(any::<u8>(), 0..40));
    prop::collection::vec(component, 1..12).prop_map(|components| {
        let mut name = Vec::new();
        for (kind, value) in &components {
            name.put_element(*kind, value);
        }
        name
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_printed_name_is_harmless_and_reads_back(name in names()) {
        let text = Uri(&name).to_string();
        prop_assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/=%-._~".contains(&byte)));
        prop_assert_eq!(uri::parse(&text).unwrap(), name);
    }

    #[test]
    fn forwarding_changes_only_what_it_should(name in names(), hint in names(), nonce: Option<u32>, hop_limit: Option<u8>, must_be_fresh: bool, drop_hint: bool) {
        let sent = InterestBuilder { name: &name, must_be_fresh, hints: &[&hint], nonce, hop_limit, lifetime_ms: Some(70_000), ..Default::default() };
        let hints = if drop_hint { &[] } else { sent.hints };
        let expected = InterestBuilder { hints, nonce: nonce.or(Some(0x0102_0304)), hop_limit: hop_limit.map(|hops| hops.saturating_sub(1)), ..sent.clone() };
        prop_assert_eq!(forwarded(&sent.build(), drop_hint), expected.build());
    }

    #[test]
    fn fragments_fit_the_mtu_and_cover_the_packet(len in 1..=8800usize, mtu in 128..9000usize, sequence in u64::MAX - 3..=u64::MAX) {
        let fields = LinkFields { token: Token::new(&[7; 32]).unwrap(), nack: Some(NackReason::NoRoute), congestion_mark: 1, ..Default::default() };
        let mut covered = 0;
        for (index, (header, range)) in fields.fragments(len, mtu, sequence).unwrap().enumerate() {
            let bytes = [&header[..], &vec![0; range.len()]].concat();
            let frame = LinkPacket::parse(&bytes).unwrap();
            prop_assert!(bytes.len() <= mtu && range.start == covered && !range.is_empty());
            prop_assert_eq!(*frame.fields(), if index == 0 { fields } else { LinkFields::default() });
            prop_assert!(frame.piece().is_none_or(|piece| piece.sequence == sequence.wrapping_add(index as u64)));
            covered = range.end;
        }
        prop_assert_eq!(covered, len);
    }
}
