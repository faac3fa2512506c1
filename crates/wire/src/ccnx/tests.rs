use proptest::prelude::*;

use super::key::Trailer;
use super::samples::{Sample, field};
use super::*;
use crate::segment::Segment;
use crate::uri::Uri;
use crate::{name, uri};

fn key_of(packet: &[u8], chunk_type: u16) -> Vec<u8> {
    let trailer = Trailer::new(packet, Message::parse(packet).unwrap(), None, chunk_type);
    let mut key = vec![0; trailer.len(packet)];
    trailer.write(&mut key, packet);
    key
}

/// Few enough types and values that lookalikes are common.
fn segments() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let value = prop_oneof![9 => prop::collection::vec(prop::sample::select(&[0u8, 1, 5, b'.', 255][..]), 0..10), 1 => Just(vec![7; 300])];
    let segment = (prop::sample::select(&[1u16, 1, 5, 5, 8, 16, 0x1000][..]), value)
        .prop_map(|(kind, value)| field(kind, &value));
    prop::collection::vec(segment, 0..5).prop_map(|rest| [vec![field(1, b"a")], rest].concat())
}

fn interest(segments: &[Vec<u8>]) -> Vec<u8> {
    Sample { name: segments.concat(), ..Sample::default() }.build()
}

proptest! {
    #[test]
    fn a_key_gives_its_name_back_and_no_ndn_packet_can_have_it(segments in segments(), chunk_type in prop::sample::select(&[5u16, 16][..])) {
        let key = key_of(&interest(&segments), chunk_type);
        prop_assert_eq!(key::to_wire(&key), Some(segments.concat()));
        prop_assert_eq!(uri::parse(&Uri(&key).to_string()).unwrap(), key.clone());
        prop_assert!(!name::is_well_formed(&key) && !name::is_under(&key, &[]) && name::is_under(&key, key::ROOT));
    }

    #[test]
    fn keys_are_prefixes_exactly_when_names_are(ours in segments(), theirs in segments(), shared in 1..5usize) {
        let theirs = [&ours[..shared.min(ours.len())], &theirs[1..]].concat();
        let [our_key, their_key] = [&ours, &theirs].map(|segments| key_of(&interest(segments), 5));
        prop_assert_eq!(their_key.starts_with(&our_key), theirs.starts_with(&ours));
    }

    #[test]
    fn unknown_fields_change_nothing_and_no_truncation_parses(segments in segments(), unknown in 10..u16::MAX, value: Vec<u8>) {
        let plain = Sample { kind: OBJECT, name: segments.concat(), ..Sample::default() }.expiring(9).with(PAYLOAD, b"payload").key(3);
        let extra = field(unknown, &value[..value.len().min(200)]);
        let packet = Sample { headers: extra.clone(), tail: [plain.tail.clone(), extra].concat(), ..plain.clone().with(unknown, &value) }.build();
        let message = Message::parse(&packet).unwrap();
        prop_assert_eq!((message.payload.of(&packet), message.keep_until_unix_ms), (&b"payload"[..], Some(9)));
        prop_assert_eq!((key_of(&packet, 5), message.key_id.unwrap().len), (key_of(&plain.build(), 5), 36));
        prop_assert!((0..packet.len()).all(|len| Message::parse(&packet[..len]).is_err()));
    }
}

#[test]
fn chunks_of_the_chosen_type_group_into_segments_and_keys_never_change() {
    let place = |uri: &str, chunk_type| {
        let key = key_of(&Sample::interest(uri).build(), chunk_type);
        (Segment::of(&key, 8).public_hash(), Segment::of(&key, 8).index)
    };
    let (first, _) = place("ccnx:/a/chunk=65536", 5);
    assert_eq!(place("ccnx:/a/chunk=65543", 5), (first, 7));
    assert_ne!(place("ccnx:/a/chunk=65544", 5).0, first);
    assert_ne!(place("ccnx:/a/chunk=65543", 16).0, place("ccnx:/a/chunk=65542", 16).0);
    assert_eq!(place("ccnx:/a/chunk:16=9", 16), (place("ccnx:/a/chunk:16=8", 16).0, 1));
    assert_eq!(
        key_of(&Sample::interest("ccnx:/a/0x1000=b/chunk=65536").build(), 5),
        b"\x01\0\x08\x01a\x09\x02\x10\0\x08\x01b\x09\x02\0\x05\x32\x04\0\x01\0\0"
    );
}

#[test]
fn each_kind_of_malformed_packet_has_its_reason() {
    let (good, named) =
        (Sample::interest("ccnx:/a"), |name: Vec<u8>| Sample { name, ..Sample::default() }.build());
    let edited = |at: usize, byte: u8| [&good.build()[..at], &[byte], &good.build()[at + 1..]].concat();
    let cases = [
        (edited(1, 3), Malformed::UnknownPacket),
        (edited(1, RETURN), Malformed::Field),
        (edited(1, OBJECT), Malformed::Field),
        (edited(7, 7), Malformed::Field),
        (edited(7, 200), Malformed::Field),
        (edited(11, 200), Malformed::Truncated),
        (named(Vec::new()), Malformed::Name),
        (named(field(1, b"")), Malformed::Name),
        (named([field(1, b"a"), field(PAD, b"")].concat()), Malformed::Name),
        (named([&field(1, b"a")[..], &[0, 1]].concat()), Malformed::Name),
        (Sample::object("ccnx:/", b"").with(NAME, &field(1, b"late")).build(), Malformed::Name),
        (good.clone().key(1).key(2).build(), Malformed::Field),
        (Sample::object("ccnx:/a", b"").with(EXPIRY_TIME, &[0; 9]).build(), Malformed::Field),
    ];
    for (at, (packet, reason)) in cases.into_iter().enumerate() {
        assert_eq!(Message::parse(&packet), Err(reason), "case {at}");
    }
}
