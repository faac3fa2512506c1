//! CCNx's parser, and its way through the pipeline, held to the matching rule of RFC 8569.

use h2c_core::faces::{FaceId, Flags};
use h2c_core::forward::PitLimits;
use h2c_core::sim::Router;
use h2c_core::strategy::Choice;
use h2c_core::testing::BUILT_IN;
use h2c_wire::ccnx::samples::{Sample, satisfies};
use h2c_wire::ccnx::{INTEREST, Keyed, Kind, OBJECT, Packet, key};
use h2c_wire::uri::Uri;
use h2c_wire::{ccnx, uri};

use super::Choices;

pub fn ccnx_packets(input: &[u8]) {
    let Ok(packet) = Packet::parse(input) else { return };
    let Ok(keyed) = ccnx::add_key(input.to_vec(), ccnx::DEFAULT_CHUNK_TYPE, |_| None) else { return };
    let name = match &keyed {
        Keyed::Interest(interest) | Keyed::Return(interest, _) => interest.name().as_bytes(),
        Keyed::Object { buffer, key, .. } => key.of(buffer),
    };
    assert_eq!(key::to_wire(name).unwrap_or_default(), packet.encoded_name());
    assert!(packet.name().is_none_or(|ours| ours.as_name().as_bytes() == name));
    if name.len() < h2c_wire::MAX_PACKET_BYTES {
        assert_eq!(uri::parse(&Uri(name).to_string()).expect("a printed key parses"), name);
    }
    let bytes = packet.as_bytes();
    let sent = [&ccnx::outgoing_header(bytes, &Default::default())[..], &bytes[ccnx::FIXED_BYTES..]].concat();
    let sent = Packet::parse(sent).expect("what we send parses");
    assert_eq!(
        (sent.kind(), sent.lifetime(), sent.object_hash()),
        (packet.kind(), packet.lifetime(), packet.object_hash())
    );
}

const NAMES: [&str; 6] =
    ["ccnx:/a", "ccnx:/a/chunk=0", "ccnx:/a/chunk=1", "ccnx:/a/5=%00%01", "ccnx:/b/chunk=1", "ccnx:/"];

/// One of few enough objects that Interests often ask for its hash.
fn object(choices: &mut Choices<'_>) -> Vec<u8> {
    let object = Sample::object(NAMES[choices.below(6)], &[choices.byte() & 1]);
    match choices.below(4) {
        0 => object.key(1),
        1 => object.expiring(1_005_000),
        _ => object,
    }
    .build()
}

pub fn ccnx_pipeline(input: &[u8]) {
    let mut choices = Choices(input);
    let mut router = Router::new(1 + choices.below(3) as u32, |config| {
        config.pit = PitLimits { units: 64, units_per_face: 24 }
    });
    let faces =
        [Flags::LOCAL, Flags::default(), Flags::MULTI_ACCESS, Flags::LOCAL].map(|flags| router.face(flags));
    router.rib.set_strategy(key::ROOT, Choice::built_in(BUILT_IN[choices.below(6)])).unwrap();
    for &face in &faces[1..] {
        let _ = router.route(key::ROOT, face, choices.below(2) as u64, 1);
    }
    let (mut asked, mut arrived, mut upstream) =
        (Vec::<(FaceId, Vec<u8>)>::new(), Vec::new(), Vec::<Vec<u8>>::new());
    while !choices.0.is_empty() {
        let face = faces[choices.below(4)];
        let mut packet = match choices.below(16) {
            0 => {
                router.advance_ms(u64::from(choices.byte()) * 8);
                continue;
            }
            1 => upstream.pop().map_or(Vec::new(), |sent| {
                [&[1, 2], &sent[2..5], &[choices.byte() % 11], &sent[6..]].concat()
            }),
            2..9 => object(&mut choices),
            _ => {
                let interest = Sample::interest(NAMES[choices.below(5)]).hops(choices.below(5) as u8);
                let interest =
                    if choices.below(4) == 0 { interest.key(choices.below(2) as u8) } else { interest };
                if choices.flag() { interest.hash_of(&object(&mut choices)) } else { interest }.build()
            }
        };
        if choices.below(16) == 1
            && let Some(byte) = packet.get_mut(1 + choices.below(64))
        {
            *byte = choices.byte();
        }
        let message = Packet::parse(&packet).ok();
        let (kind, whole) = message.map(|message| (message.kind(), message.as_bytes().to_vec())).unzip();
        let mut whole = whole.unwrap_or_default();
        // A changed byte may make one of our marks, which the router clears.
        ccnx::take_mark(&mut whole);
        if kind == Some(Kind::Interest) {
            asked.push((face, whole))
        } else {
            arrived.push(whole)
        }
        for sent in router.receive(face, &packet) {
            let is_local = router.faces.get(sent.face).unwrap().flags.has(Flags::LOCAL);
            if sent.packet[1] == INTEREST {
                assert!(sent.packet[4] > 0 || is_local, "an Interest left with no hops");
                upstream.push(sent.packet);
            } else if sent.packet[1] == OBJECT {
                assert!(arrived.contains(&sent.packet), "an object was altered");
                assert!(
                    asked
                        .iter()
                        .any(|(face, interest)| *face == sent.face && satisfies(&sent.packet, interest)),
                    "a wrong object"
                );
                let until = Packet::parse(&sent.packet).unwrap().keep_until_unix_ms().unwrap_or(u64::MAX);
                let may_be_cached = satisfies(&sent.packet, &packet)
                    && message.is_some_and(|message| message.key_id().is_none())
                    && router.now().0 < until;
                assert!(
                    kind == Some(Kind::ContentObject) || may_be_cached,
                    "the cache should not have answered"
                );
            }
        }
    }
    router.assert_drains();
}
