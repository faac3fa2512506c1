//! CCNx's parser, and its way through the pipeline, held to the matching rule of RFC 8569.

use super::Choices;
use crate::forward::PitLimits;
use crate::forward::faces::{FaceId, Flags};
use crate::forward::rig::Rig;
use crate::forward::strategy::Strategy;
use crate::wire::ccnx::key::{self, Trailer};
use crate::wire::ccnx::samples::{Sample, satisfies};
use crate::wire::ccnx::{self, INTEREST, Message, OBJECT};
use crate::wire::uri::{self, Uri};

pub fn ccnx_packets(input: &[u8]) {
    let Ok(message) = Message::parse(input) else { return };
    let packet = &input[..message.len.into()];
    let Ok(hash) = message.wanted_hash(packet) else { return };
    let trailer = Trailer::new(packet, message, hash, ccnx::DEFAULT_CHUNK_TYPE);
    let mut after = vec![0; trailer.len(packet)];
    trailer.write(&mut after, packet);
    let (own, restrictions) = after.split_at(trailer.key_len());
    let name = key::name_in(restrictions).unwrap_or(own);
    assert_eq!(key::to_wire(name).unwrap_or_default(), message.name.of(packet));
    if name.len() < crate::wire::MAX_PACKET_BYTES {
        assert_eq!(uri::parse(&Uri(name).to_string()).expect("a printed key parses"), name);
    }
    let sent =
        [&ccnx::outgoing_header(packet, &Default::default())[..], &packet[ccnx::FIXED_BYTES..]].concat();
    assert_eq!(Message::parse(&sent), Ok(message));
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
    let mut rig = Rig::new(1 + choices.below(3) as u32, |config| {
        config.pit = PitLimits { units: 64, units_per_face: 24 }
    });
    let faces =
        [Flags::LOCAL, Flags::default(), Flags::MULTI_ACCESS, Flags::LOCAL].map(|flags| rig.face(flags));
    rig.rib.set_strategy(key::ROOT, Strategy::ALL[choices.below(3)]).unwrap();
    faces[1..].iter().for_each(|&face| _ = rig.route(key::ROOT, face, choices.below(2) as u64, 1));
    let (mut asked, mut arrived, mut upstream) =
        (Vec::<(FaceId, Vec<u8>)>::new(), Vec::new(), Vec::<Vec<u8>>::new());
    while !choices.0.is_empty() {
        let face = faces[choices.below(4)];
        let mut packet = match choices.below(16) {
            0 => {
                rig.advance_ms(u64::from(choices.byte()) * 8);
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
        if choices.below(16) == 1 {
            packet.get_mut(1 + choices.below(64)).into_iter().for_each(|byte| *byte = choices.byte());
        }
        let message = Message::parse(&packet).unwrap_or(Message { kind: 9, ..Message::default() });
        let whole = packet[..message.len.into()].to_vec();
        if message.kind == INTEREST {
            asked.push((face, whole))
        } else {
            arrived.push(whole)
        }
        for sent in rig.receive(face, &packet) {
            let is_local = rig.faces.get(sent.face).unwrap().flags.has(Flags::LOCAL);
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
                let until = Message::parse(&sent.packet).unwrap().keep_until_unix_ms.unwrap_or(u64::MAX);
                let may_be_cached =
                    satisfies(&sent.packet, &packet) && message.key_id.is_none() && rig.now.0 < until;
                assert!(message.kind == OBJECT || may_be_cached, "the cache should not have answered");
            }
        }
    }
    rig.assert_drains();
}
