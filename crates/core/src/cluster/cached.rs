//! Data that one member sends from its cache is marked, so that the next gives it only to Interests that its own
//! cache could answer with it. Otherwise a cached reply to one Interest would satisfy every other that waits.

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::Cached;
use h2c_wire::{ccnx, data};

/// On a Nack, the mark says that the member itself refused, and not a router beyond it.
pub(crate) const OWN_REFUSAL: Cached = Cached::STALE;

pub(crate) fn mark(data: &Buf, now: Time) -> Option<Cached> {
    // For CCNx it matters only to an Interest with a KeyId restriction.
    let matters =
        !ccnx::is_ccnx(data) || ccnx::Packet::parse(data).is_ok_and(|object| object.key_id().is_some());
    matters.then(|| Cached::new(data.label().fresh_until.ms_since(now)))
}

#[cold]
pub(crate) fn may_answer(mark: Cached, data: &Buf, interest: &Interest<Buf>) -> bool {
    (mark.fresh_ms() > 0 || !interest.must_be_fresh())
        && interest.digest().is_none_or(|digest| data::may_serve(data, digest))
}
