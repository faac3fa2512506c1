//! One router's NDN forwarding, by subject, and the scene that the tests share.

mod floods;
mod link_fields;
mod loops;
mod matching;
mod next_hops;

use h2c_wire::interest::{Interest, InterestBuilder};
use h2c_wire::lp::{LinkFields, NackReason, Token};
use h2c_wire::mgmt::{ROUTE_CAPTURE, ROUTE_CHILD_INHERIT};
use h2c_wire::testing::{data, name};

use super::PitLimits;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::sim::{Router, SentPacket};
use crate::strategy::Choice;

/// Four workers, three local consumers, and two remote producers of everything, the first cheaper.
pub(super) fn scene() -> (Router, [FaceId; 3], [FaceId; 2]) {
    scene_with(4, |_| {})
}

pub(super) fn scene_with(
    workers: u32,
    adjust: impl Fn(&mut super::ForwarderConfig),
) -> (Router, [FaceId; 3], [FaceId; 2]) {
    let mut router = Router::new(workers, adjust);
    let (consumers, producers) =
        ([(); 3].map(|()| router.face(Flags::LOCAL)), [(); 2].map(|()| router.face(Flags::default())));
    (1..).zip(producers).for_each(|(cost, face)| _ = router.route(&[], face, cost, ROUTE_CHILD_INHERIT));
    (router, consumers, producers)
}

pub(super) fn with(text: &str, nonce: u32, adjust: impl FnOnce(&mut InterestBuilder<'_>)) -> Vec<u8> {
    let name = name(text);
    let mut builder = InterestBuilder { name: &name, nonce: Some(nonce), ..Default::default() };
    adjust(&mut builder);
    builder.build()
}

pub(super) fn interest(text: &str, nonce: u32) -> Vec<u8> {
    with(text, nonce, |_| {})
}

fn prefix(text: &str, nonce: u32, must_be_fresh: bool) -> Vec<u8> {
    with(text, nonce, |interest| (interest.can_be_prefix, interest.must_be_fresh) = (true, must_be_fresh))
}

fn wrapped(packet: &[u8], adjust: impl FnOnce(&mut LinkFields)) -> Vec<u8> {
    let mut fields = LinkFields::default();
    adjust(&mut fields);
    [&fields.header(None, packet.len())[..], packet].concat()
}

pub(super) fn nack(packet: &[u8], reason: NackReason) -> Vec<u8> {
    wrapped(packet, |fields| fields.nack = Some(reason))
}

/// Each face with its frame, by face.
pub(super) fn frames(sent: Vec<SentPacket>) -> Vec<(FaceId, Vec<u8>)> {
    let mut frames: Vec<_> = sent
        .into_iter()
        .map(|sent| (sent.face, wrapped(&sent.packet, |fields| *fields = sent.fields)))
        .collect();
    frames.sort();
    frames
}

impl Router {
    pub(super) fn gives(&mut self, face: FaceId, frame: &[u8]) -> Vec<(FaceId, Vec<u8>)> {
        frames(self.receive(face, frame))
    }

    pub(super) fn reaches(&mut self, face: FaceId, frame: &[u8]) -> Vec<FaceId> {
        self.gives(face, frame).into_iter().map(|frame| frame.0).collect()
    }
}
