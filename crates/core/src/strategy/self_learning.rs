//! NFD's self-learning: an Interest with no route is flooded, and the prefix announcement that comes back with its
//! Data makes one. The control thread checks announcements and supplies them, so this only tells it what has happened.

use std::time::Duration;

use h2c_mem::pool::Buf;
use h2c_wire::lp::{LinkFields, NackReason, Tag};

use super::pending::Options;
use super::suppression::Suppression;
use super::{FaceId, Nack, Pending, Strategy};
use crate::faces::Flags;
use crate::fib::{Hop, MAX_NEXT_HOPS, NextHops};
use crate::protocol;

/// The bits of an Interest's note.
const WAS_FLOODED: u64 = 1;
const OWES_ANNOUNCEMENT: u64 = 2;

pub(super) struct SelfLearning;

/// Every remote face that is up.
fn everywhere(pending: &Pending<'_>, hops: &mut NextHops) {
    if pending.stays_local(pending.sender) {
        return;
    }
    let faces = pending.env.faces.iter().filter(|face| {
        !face.flags.has(Flags::LOCAL | Flags::DOWN)
            && (face.id != pending.sender || face.flags.has(Flags::AD_HOC))
    });
    hops.extend(faces.take(MAX_NEXT_HOPS).map(|face| Hop::own(face.id, 0)));
}

impl Strategy for SelfLearning {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        // CCNx has no link header to carry either mark.
        let is_discovery = pending.fields.tag != Tag::NonDiscovery && !pending.interest.is_ccnx();
        if is_discovery && !pending.is_local(pending.sender) {
            pending.set_note(pending.note() | OWES_ANNOUNCEMENT);
        }
        if pending.is_forwarded() && !Suppression::DEFAULT.may_retransmit(pending) {
            return;
        }
        let (mut hops, mut tag) = (NextHops::new(), Tag::NonDiscovery);
        pending.find_hops(pending.sender, &mut hops);
        if hops.is_empty() && is_discovery {
            everywhere(pending, &mut hops);
            pending.set_note(pending.note() | WAS_FLOODED);
            tag = Tag::None;
        }
        if hops.is_empty() {
            return pending.no_route();
        }
        for hop in &hops {
            let tag = if pending.is_local(hop.face) || pending.interest.is_ccnx() { Tag::None } else { tag };
            pending.send(hop.face, Options { tag, ..Options::default() });
        }
    }

    fn on_whole_data(&self, pending: &mut Pending<'_>, data: &Buf, from: FaceId, _: Option<Duration>) {
        if pending.note() & WAS_FLOODED != 0 {
            pending.notify(
                from,
                &LinkFields { tag: Tag::Discovered, ..LinkFields::NONE },
                pending.interest.buffer(),
            );
        }
        if pending.note() & OWES_ANNOUNCEMENT == 0 {
            return;
        }
        let mut cursor = pending.pit.cursor(pending.id);
        while let Some(waiting) = pending.pit.next_downstream(&mut cursor) {
            let (face, token) = (waiting.face, waiting.token);
            if waiting.expiry >= pending.now && face != from && !pending.is_local(face) {
                pending.pit.take_downstream(pending.id, face);
                pending.notify(face, &LinkFields { tag: Tag::Unannounced, token, ..LinkFields::NONE }, data);
            }
        }
    }

    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        let has_lost_route = nack.reason() == NackReason::NoRoute && protocol::has_nonces(pending.interest);
        if has_lost_route && pending.note() & WAS_FLOODED == 0 {
            let fields =
                &LinkFields { tag: Tag::NonDiscovery, nack: Some(nack.reason()), ..LinkFields::NONE };
            pending.notify(nack.face(), fields, pending.interest.buffer());
        }
        pending.pass_on(nack);
    }

    fn wants_new_next_hops(&self) -> bool {
        false
    }

    fn learns_routes(&self) -> bool {
        true
    }
}
