//! Every rule in which CCNx (RFC 8569) departs from NDN once a packet is inside. The pipelines and strategies ask
//! here, and so never look at a packet's format themselves.

use h2c_mem::pool::{Buf, Pool};
use h2c_mem::time::Time;
pub(crate) use h2c_wire::ccnx::key::HASH_KEY_BYTES;
use h2c_wire::ccnx::{FIXED_BYTES, key};
use h2c_wire::interest::Interest;
use h2c_wire::lp::NackReason;
use h2c_wire::segment::{Chunk, Numbering};
use h2c_wire::{Name, ccnx};

use crate::counters::Counter;
use crate::faces::{FaceId, FaceTable, Flags};
use crate::fib::NextHops;
use crate::pit::{EntryId, Pit, Upstream};

/// Why an Interest has no next hop: what to count, and what to tell its sender.
pub(crate) type Unroutable = (Counter, NackReason);
pub(crate) const NO_ROUTE: Unroutable = (Counter::NoRoute, NackReason::NoRoute);

/// The copy that the PIT keeps. NDN's is as it will go upstream. CCNx's is as it came, in case it is returned, and
/// loses its hop as it is sent.
#[inline(always)]
pub(crate) fn copy_for_pit(
    interest: &Interest<Buf>,
    regions: &[Vec<u8>],
    rng: &mut fastrand::Rng,
    pool: &mut Pool,
) -> Result<Interest<Buf>, Counter> {
    let has_arrived = |hint: &[u8]| regions.iter().any(|region| region.starts_with(hint));
    let copy = if interest.is_ccnx() {
        interest.copy(|len| pool.alloc(len))
    } else {
        let drop_hint = interest.has_hint() && interest.hints().any(|hint| has_arrived(hint.as_bytes()));
        interest.forwarded(drop_hint, || rng.u32(..), |len| pool.alloc(len))?
    };
    copy.map(Interest::convert).ok_or(Counter::NoBuffer)
}

/// Whether an Interest from `face` waits on a pending entry without its strategy being asked. In CCNx it does if it
/// comes from a new face, and has no more hops left than one that was sent. Who waits for a copy is the strategy's choice.
#[inline]
pub(crate) fn joins_unasked(
    interest: &Interest<Buf>,
    face: FaceId,
    (pit, id): (&Pit, EntryId),
    faces: &FaceTable,
    now: Time,
) -> bool {
    let reaches_as_far = |sent: &Upstream| {
        !sent.is_for_copy
            && sent.may_answer(faces, now)
            && sent.expiry > now
            && Some(sent.hop_limit) >= interest.hop_limit()
    };
    if is_subscription(interest) {
        // One with no lifetime cancels it upstream, where the others still need it.
        return interest.lifetime_ms() == 0
            && pit.downstreams(id).any(|other| other.face != face && other.expiry > now);
    }
    interest.is_ccnx()
        && pit.upstreams(id).any(reaches_as_far)
        && pit.upstream(id, face).is_none()
        && pit.downstream(id, face).is_none_or(|earlier| earlier.expiry < now)
}

/// Whether it is one of Cefore's symbolic Interests, which takes every chunk of its name that comes while it lives.
/// It is sent again only to prolong that, and may wait with no route for a local producer that pushes.
#[inline]
pub(crate) fn is_subscription(interest: &Interest<Buf>) -> bool {
    interest.matches_longer_names() && interest.is_ccnx()
}

/// The name by which a subscription waits for this CCNx object, if it is a chunk.
pub(crate) fn stream_of(name: &[u8]) -> Option<&[u8]> {
    let is_chunk = Chunk::of(name).numbering == Numbering::Segment;
    is_chunk.then(|| Name::from_checked(name).parent()).flatten().map(Name::as_bytes)
}

/// A CCNx Interest that reaches its strategy must be forwarded or returned. NDN may hold one back, or drop it.
#[inline]
pub(crate) fn must_be_acted_on(interest: &Interest<Buf>) -> bool {
    interest.is_ccnx()
}

/// NDN tells a loop, and matches a Nack, by the nonce. CCNx has none, nor any PIT token.
#[inline]
pub(crate) fn has_nonces(interest: &Interest<Buf>) -> bool {
    !interest.is_ccnx()
}

/// What to tell the sender of an Interest that cannot enter the PIT, if anything.
pub(crate) fn refusal(interest: &Interest<Buf>, why: Counter, sends_nacks: bool) -> Option<NackReason> {
    match why {
        _ if interest.is_ccnx() => Some(NackReason::NoResources),
        Counter::Loop => sends_nacks.then_some(NackReason::Duplicate),
        Counter::PitFull | Counter::PitFaceQuota | Counter::NoBuffer => Some(NackReason::Congestion),
        _ => None,
    }
}

/// Removes the next hops that an Interest cannot reach, and says why none may be left. CCNx has no fragments, and
/// returns an Interest that has run out of hops.
#[inline(always)]
pub(crate) fn keep_reachable(interest: &Interest<Buf>, hops: &mut NextHops, faces: &FaceTable) -> Unroutable {
    let mut why = NO_ROUTE;
    if interest.is_ccnx() {
        hops.retain(|hop| {
            let details = faces.details(hop.face);
            if interest.hop_limit() <= Some(1) && !faces.has(hop.face, Flags::LOCAL) {
                why = (Counter::HopLimit, NackReason::HopLimit);
            } else if interest.as_bytes().len() as u64 > details.mtu.get().min(details.link_mtu.get()) {
                why = (Counter::MtuTooSmall, NackReason::MtuTooLarge);
            } else {
                return true;
            }
            false
        });
    }
    why
}

/// Whether a refusal of the Interest `refused` concerns the sender of `sent` too. In CCNx it does not if it was for
/// a hop limit, a size or an encoding that this sender did not have.
pub(crate) fn shares_refusal(sent: &Interest<Buf>, refused: &Interest<Buf>, reason: NackReason) -> bool {
    match reason {
        _ if !sent.is_ccnx() => true,
        NackReason::HopLimit => sent.hop_limit().map(|hops| hops.saturating_sub(1)) <= refused.hop_limit(),
        NackReason::MtuTooLarge | NackReason::Malformed => {
            sent.buffer()[FIXED_BYTES..] == refused.buffer()[FIXED_BYTES..]
        }
        _ => true,
    }
}

/// Whether the name that a hit compares lies at the far end of the cached packet, as a CCNx object's key does.
#[inline(always)]
pub(crate) fn is_named_at_end(interest: &Interest<Buf>) -> bool {
    interest.is_ccnx()
}

/// Whether some Interest that would take `data` from its producer must refuse it from a cache. In NDN that is one with
/// MustBeFresh, and in CCNx only one with a KeyId restriction.
pub(crate) fn cache_answers_fewer(data: &Buf) -> bool {
    !ccnx::is_ccnx(data) || ccnx::Packet::parse(data).is_ok_and(|object| object.key_id().is_some())
}

/// Whether Data of this name can answer an Interest for a prefix of it. A CCNx object cannot.
#[inline(always)]
pub(crate) fn answers_prefixes(name: &[u8]) -> bool {
    !key::is_key(name)
}

/// By which other names an Interest may be waiting for some Data.
pub(crate) enum OtherNames {
    Prefixes,
    /// A CCNx object has no prefixes to answer, only the keys that [`stream_of`] and [`hash_key`] give.
    StreamAndHash,
}

#[inline]
pub(crate) fn other_names(data: &Buf) -> OtherNames {
    if answers_prefixes(data.name()) { OtherNames::Prefixes } else { OtherNames::StreamAndHash }
}

pub(crate) fn hash_key(object: &Buf) -> [u8; HASH_KEY_BYTES] {
    key::of_hash(&ccnx::object_hash(object))
}
