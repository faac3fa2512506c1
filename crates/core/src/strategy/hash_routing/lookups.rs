//! The owner's side of asymmetric and multicast hash-routing.
//!
//! A *lookup* is a redirected Interest whose sender would rather fetch a miss itself. The owner says that it has missed
//! with a Nack or, if it is to get a copy, by sending the Interest back. So a copy is Data like any other: it is taken
//! only because a PIT entry waits for it, from a listed member that was asked.

use std::time::Duration;

use h2c_wire::lp::{LinkFields, NackReason, Tag};

use super::{ASK_US_BACK, Stage, is_member, is_one_that_we_sent};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::fib::NextHops;
use crate::links::Departure;
use crate::packet::Kind;
use crate::protocol;
use crate::strategy::pending::Options;
use crate::strategy::{Pending, Verdict};

/// For so long after a copy is asked for, other members' lookups wait for it. Later ones do not, in case it was lost.
const SHARED_FETCH: Duration = Duration::from_millis(100);

/// Only a listed member is trusted for a copy. For any other we fetch, so that the cache still gets the Data.
#[inline]
pub(super) fn is_lookup(pending: &Pending<'_>) -> bool {
    match pending.fields.tag {
        Tag::Lookup => is_member(pending, pending.sender),
        Tag::LookupWithCopy => {
            is_member(pending, pending.sender) && pending.env.faces.has(pending.sender, Flags::LISTED)
        }
        _ => false,
    }
}

/// For an entry that awaits a copy. Whatever may be the very fetch that is to bring it must not wait for it.
pub(super) fn judge(pending: &Pending<'_>, is_loop: bool) -> Verdict {
    let is_repeat = pending.pit.downstream(pending.id, pending.sender).is_some();
    let may_wait = is_lookup(pending)
        && !(is_loop || is_repeat || is_one_that_we_sent(pending))
        && pending.sent().any(|sent| sent.may_answer && sent.age < SHARED_FETCH);
    if may_wait { Verdict::New } else { Verdict::Returned }
}

/// Takes a lookup for a segment of ours. False if it is to be treated as any redirected Interest, because we are
/// fetching the Data already or the producer is our own application.
pub(super) fn on_lookup(pending: &mut Pending<'_>, stage: Stage) -> bool {
    if stage == Stage::AwaitsCopy && !pending.has_returned {
        pending.count(Counter::Aggregated);
        wait_for_copy(pending);
        return true;
    }
    if stage != Stage::AwaitsCopy && (pending.sent().next().is_some() || has_the_only_producer(pending)) {
        return false;
    }
    if pending.fields.tag == Tag::Lookup {
        pending.count(Counter::LookupsDeclined);
        report_miss(pending, pending.sender);
    } else {
        Stage::AwaitsCopy.enter(pending);
        pending.pit.watch(pending.id);
        pending.count(Counter::CopiesRequested);
        pending
            .send(pending.sender, Options { tag: Tag::Missed, takes_any_nack: true, ..Options::default() });
        wait_for_copy(pending);
    }
    true
}

fn has_the_only_producer(pending: &Pending<'_>) -> bool {
    pending.fields.token.as_bytes() != ASK_US_BACK
        && pending.next_hops().first().is_some_and(|hop| pending.is_local(hop.face))
}

/// A member that is fetching already takes no notice, as it might of a plain Nack from its next hop's subnet.
fn report_miss(pending: &mut Pending<'_>, member: FaceId) {
    let asker = pending.pit.take_downstream(pending.id, member);
    let Some(asker) = asker.filter(|asker| asker.expiry >= pending.now) else { return };
    let fields = &LinkFields {
        token: asker.token,
        nack: Some(NackReason::NoRoute),
        tag: Tag::Missed,
        ..LinkFields::NONE
    };
    let packet = asker.interest.buffer();
    let departure = Departure { to: asker.face, from: FaceId::default(), kind: Kind::Nack, fields, packet };
    departure.send(&pending.env.faces, &pending.env.counters, pending.links, pending.now);
}

/// An ordinary Interest has met an entry that awaits a copy. It takes our own routes at once, and whichever Data comes
/// first answers both. False if it has none, and goes on as usual.
#[cold]
pub(super) fn fetch_as_well(pending: &mut Pending<'_>) -> bool {
    Stage::Direct.enter(pending);
    let mut hops = NextHops::new();
    pending.find_hops(pending.sender, &mut hops);
    match hops.first() {
        _ if pending.fields.token.as_bytes() == ASK_US_BACK => return false,
        Some(hop) => pending.send(hop.face, Options::default()),
        None if is_one_that_we_sent(pending) => pending.reject_as(protocol::NO_ROUTE),
        None => return false,
    }
    true
}

/// A member will bring no copy. It may have had no room for our Interest, and still be waiting to hear from us.
#[cold]
pub(super) fn on_refusal(pending: &mut Pending<'_>, member: FaceId) {
    report_miss(pending, member);
    give_up_if_hopeless(pending);
}

/// False if no copy can come any more. If a lookup outlives a request for one, a timer is set for when that expires.
fn wait_for_copy(pending: &mut Pending<'_>) -> bool {
    let (id, faces) = (pending.id, &pending.env.faces);
    let hopes = pending.pit.upstreams(id);
    let hopes =
        hopes.filter(|sent| sent.may_answer(faces, pending.now) && faces.has(sent.face, Flags::ANSWERS));
    let Some(first_expiry) = hopes.map(|sent| sent.expiry).min() else { return false };
    if pending.pit.downstreams(id).any(|waiting| waiting.expiry > first_expiry) {
        pending.pit.set_timer(id, Some(first_expiry.after_ms(1)));
    }
    true
}

/// All who wait are members with routes of their own, which the report of a miss makes them take.
#[cold]
pub(super) fn give_up_if_hopeless(pending: &mut Pending<'_>) {
    if !wait_for_copy(pending) {
        pending.count(Counter::CopiesAbandoned);
        while let Some(member) = pending.pit.newest_downstream(pending.id).map(|waiting| waiting.face) {
            report_miss(pending, member);
        }
    }
}
