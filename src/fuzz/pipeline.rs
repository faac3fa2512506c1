//! The whole pipeline over several workers. Whatever arrives, a face gets only Data that really arrived and that
//! answers an Interest of its own, nothing unrequested is cached, and in the end nothing is left behind.

use std::sync::Arc;

use h2c_core::cluster::owners::Owners;
use h2c_core::faces::{FaceId, Flags};
use h2c_core::forward::PitLimits;
use h2c_core::sim::{Router, SentPacket};
use h2c_core::strategy::Choice;
use h2c_core::testing::BUILT_IN;
use h2c_wire::data;
use h2c_wire::data::{Data, DataBuilder};
use h2c_wire::interest::{Interest, InterestBuilder};
use h2c_wire::lp::{LinkFields, LinkPacket, NackReason, Tag, Token};
use h2c_wire::name::LOCALHOST;

use super::Choices;

const KINDS: [Flags; 4] = [Flags::LOCAL, Flags::CONGESTION_MARKING, Flags::MULTI_ACCESS, Flags::LOCAL];

fn answers(data: &[u8], interest: &[u8]) -> bool {
    let (Ok(reply), Ok(request)) = (Data::parse(data), Interest::parse(interest)) else { return false };
    let (name, wanted) = (reply.name().as_bytes(), request.name().as_bytes());
    (name == wanted || (request.matches_longer_names() && name.starts_with(wanted)))
        && request.digest().is_none_or(|digest| data::has_digest(data, digest))
}

/// A packet and its link fields.
fn packet(choices: &mut Choices<'_>, faces: &[FaceId], upstream: &[SentPacket]) -> (Vec<u8>, LinkFields) {
    let (name, hint) = (choices.name(), choices.name());
    let mut fields = LinkFields {
        token: Token::new(&[7][..choices.below(2)]).unwrap_or_default(),
        ..LinkFields::default()
    };
    let packet = match choices.below(8) {
        0..4 => {
            fields.next_hop_face = if choices.below(16) == 0 { faces[choices.below(4)].0 } else { 0 };
            InterestBuilder {
                name: &name,
                can_be_prefix: choices.flag(),
                must_be_fresh: choices.flag(),
                hints: &[&hint[..]][..usize::from(choices.below(8) == 0)],
                nonce: Some(choices.byte().into()).filter(|&nonce| nonce < 240),
                lifetime_ms: Some(u64::from(choices.byte()).pow(2)),
                hop_limit: Some(choices.byte()).filter(|&hops| hops < 8),
                tail: &[],
            }
            .build()
        }
        4..7 => {
            fields.tag = if choices.below(8) == 0 { Tag::NoCache } else { Tag::None };
            let content = vec![choices.byte(); choices.below(4).pow(8)];
            DataBuilder {
                name: &name,
                freshness_ms: Some(choices.byte().into()),
                content: &content,
                ..DataBuilder::default()
            }
            .build()
        }
        _ => {
            fields.nack = Some([NackReason::Congestion, NackReason::NoRoute][choices.below(2)]);
            upstream.iter().rev().nth(choices.below(4)).map_or(name, |sent| sent.packet.clone())
        }
    };
    (packet, fields)
}

pub fn pipeline(input: &[u8]) {
    let mut choices = Choices(input);
    let owners = Arc::<Owners>::default();
    let mut router = Router::new(1 + choices.below(3) as u32, |config| {
        config.pit = PitLimits { units: 24, units_per_face: 12 };
        (config.store.capacity_bytes, config.dead_nonces, config.aliases) = (16 << 10, 16, 4);
        (config.owners, config.store.front_bytes) = (owners.clone(), 4 << 10);
        config.regions = vec![b"\x08\x01b".to_vec()];
    });
    let mut faces = KINDS.map(|flags| router.face(flags));
    router.faces.set_flag(faces[3], Flags::LOCAL_FIELDS, true);
    router.route(&[], faces[1], 1, 1);
    let (mut asked, mut requested, mut upstream) =
        (Vec::<(FaceId, Vec<u8>)>::new(), Vec::<Vec<u8>>::new(), Vec::new());
    while !choices.0.is_empty() {
        let (at, action) = (choices.below(4), choices.below(32));
        let sent = match action {
            0 | 1 => router.advance_ms(u64::from(choices.byte()).pow(2) / 8),
            2 | 3 => {
                router.route(&choices.name(), faces[at], choices.below(3) as u64, choices.below(4) as u64)
            }
            4 => {
                router
                    .rib
                    .set_strategy(
                        &choices.name()[..3 * choices.below(2)],
                        Choice::built_in(BUILT_IN[choices.below(BUILT_IN.len())]),
                    )
                    .unwrap();
                continue;
            }
            8 if choices.below(8) == 0 => {
                let flags = [Flags::MEMBER, Flags::LISTED, Flags::ANSWERS];
                for flag in flags {
                    router.faces.set_flag(faces[at], flag, choices.below(4) > 0);
                }
                owners.set(true, |slot| (slot % 4 > 0).then_some(faces[at]));
                router.rib.set_strategy(&[], Choice::built_in("hash-routing")).unwrap();
                for worker in &mut router.workers {
                    worker.next_hops_changed();
                }
                router.advance_ms(0)
            }
            5 => {
                let reopened = router.face(KINDS[at]);
                router.close(std::mem::replace(&mut faces[at], reopened))
            }
            _ => {
                let (packet, fields) = packet(&mut choices, &faces, &upstream);
                let mut frames = vec![[&fields.header(None, packet.len())[..], &packet].concat()];
                let mut whole = packet.clone();
                if action == 6 {
                    let pieces = fields.fragments(packet.len(), 100 + choices.below(256), u64::MAX).unwrap();
                    frames = pieces.map(|(header, range)| [&header[..], &packet[range]].concat()).collect();
                    frames.reverse();
                } else if action == 7 {
                    let (frame, at) = (&mut frames[0], choices.below(256));
                    if let Some(byte) = frame.get_mut(at) {
                        *byte = choices.byte();
                    }
                    whole =
                        LinkPacket::parse(frame).map(|parsed| parsed.payload().to_vec()).unwrap_or_default();
                }
                if Interest::parse(&whole).is_ok() {
                    asked.push((faces[at], whole));
                } else if asked.iter().any(|(_, interest)| answers(&whole, interest)) {
                    requested.push(whole);
                }
                frames.iter().flat_map(|frame| router.receive(faces[at], frame)).collect()
            }
        };
        for sent in sent {
            let is_local =
                router.faces.get(sent.face).expect("only open faces are sent to").flags.has(Flags::LOCAL);
            let name = match Interest::parse(&sent.packet) {
                Ok(interest) => interest.name().to_buf(),
                Err(_) => {
                    assert!(requested.contains(&sent.packet), "Data that was altered, or cached unrequested");
                    // Self-learning sends Data by way of the control thread, which adds an announcement.
                    let to =
                        if sent.face == FaceId::MANAGEMENT { sent.fields.incoming_face } else { sent.face.0 };
                    assert!(
                        asked.iter().any(|(face, interest)| face.0 == to && answers(&sent.packet, interest)),
                        "wrong Data"
                    );
                    Data::parse(&sent.packet).unwrap().name().to_buf()
                }
            };
            assert!(is_local || !name.as_name().as_bytes().starts_with(LOCALHOST));
            upstream.extend(Some(sent).filter(|sent| sent.packet[0] == 5 && sent.fields.nack.is_none()));
        }
    }
    router.assert_drains();
}
