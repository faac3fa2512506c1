//! Hash-routing: a miss goes to the member that owns its segment, and only the owner keeps the Data. If the owner misses
//! too it fetches the Data, unless our [`DataPath`] has made the Interest one of the [`lookups`].
//!
//! The owner may ask us back, because the origin lies behind us or because it has no route. The entry is then
//! *released*: it stops waiting for the owner and follows the FIB, so the two never wait for each other.

mod lookups;

use h2c_wire::lp::{NackReason, Tag, Token};
use h2c_wire::name::{LOCALHOP, LOCALHOST};
use h2c_wire::segment::Segment;

use super::best_route::BestRoute;
use super::pending::Options;
use super::{Keep, Nack, Pending, Strategy, Verdict};
use crate::cluster::data_path::DataPath;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::fib::{Hop, NextHops};
use crate::protocol;
use crate::protocol::Unroutable;

/// The PIT token that tells the owner that the producer is an application of ours, which its routes may not know.
const ASK_US_BACK: &[u8] = b"H2C<";
/// An Interest with fewer hops left is not sent on a detour.
const DETOUR_HOPS: u8 = 8;

/// Where an Interest stands. It is kept in the entry's note.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// It follows the FIB, as in a router that is alone.
    Direct,
    /// It waits for this owner.
    Redirected(FaceId),
    Released,
    /// We own it, and wait for the members that fetch it to give us a copy.
    AwaitsCopy,
}

const RELEASED: u64 = u64::MAX;
const AWAITS_COPY: u64 = u64::MAX - 1;

impl Stage {
    fn of(pending: &Pending<'_>) -> Self {
        match pending.note() {
            0 => Self::Direct,
            RELEASED => Self::Released,
            AWAITS_COPY => Self::AwaitsCopy,
            owner => Self::Redirected(FaceId(owner as u32)),
        }
    }

    fn enter(self, pending: &mut Pending<'_>) {
        pending.set_note(match self {
            Self::Direct => 0,
            Self::Redirected(owner) => owner.0.into(),
            Self::Released => RELEASED,
            Self::AwaitsCopy => AWAITS_COPY,
        });
    }
}

pub(super) struct HashRouting(pub BestRoute);

fn is_member(pending: &Pending<'_>, face: FaceId) -> bool {
    pending.env.faces.has(face, Flags::MEMBER)
}

fn is_silent(pending: &Pending<'_>, face: FaceId) -> bool {
    pending.env.faces.has(face, Flags::LISTED) && !pending.env.faces.has(face, Flags::ANSWERS)
}

impl Strategy for HashRouting {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let (interest, sender, mut hops) = (pending.interest, pending.sender, NextHops::new());
        let mut stage = Stage::of(pending);
        if let (true, Stage::Redirected(owner)) = (pending.has_returned, stage) {
            return release(pending, owner);
        }
        let is_scoped = interest.key().starts_with(LOCALHOST) || interest.key().starts_with(LOCALHOP);
        let segment = Segment::new(interest.key(), interest.chunk(), pending.env.segment_chunks);
        let owner = pending.env.owners.of(segment.public_hash());
        if lookups::is_lookup(pending) && owner.is_none() && !is_scoped && lookups::on_lookup(pending, stage)
        {
            return;
        }
        if stage == Stage::AwaitsCopy {
            if lookups::fetch_as_well(pending) {
                return;
            }
            stage = Stage::Direct;
        }
        let (is_new, is_from_member) = (pending.sent().next().is_none(), is_member(pending, sender));
        let asks_back = is_from_member && pending.fields.token.as_bytes() == ASK_US_BACK;
        // A listed member may itself be the way to the origin of what we own.
        let may_supply = owner.is_none() && pending.env.faces.has(sender, Flags::LISTED);
        let is_supplier = may_supply && stage == Stage::Direct && !is_scoped;
        if !(is_supplier && asks_back) {
            pending.find_hops(if is_supplier { FaceId::default() } else { sender }, &mut hops);
        }
        match (stage, owner) {
            _ if is_scoped => {}
            // We will not ask it back, and a Nack sends it to its producer.
            _ if asks_back && !(may_supply && (is_new || pending.sent_to(sender).is_some())) => {
                return pending.reject_as(protocol::NO_ROUTE);
            }
            // The owner answers a repeated lookup, and the fetch that will bring its copy is under way.
            (Stage::Released, _)
                if is_from_member && pending.fields.tag == Tag::Missed && pending.is_forwarded() =>
            {
                return pending.count(Counter::Aggregated);
            }
            (Stage::Released, _) if is_from_member => spare_consumer(pending, &mut hops),
            (Stage::Redirected(owner), _) => {
                // One from another router may be on its way from the owner to the origin. Only the owner can tell.
                if !pending.is_local(sender) || self.0.0.may_retransmit(pending) {
                    send_to_owner(pending, owner, &hops);
                }
                return;
            }
            (Stage::Direct, Some(owner)) if is_new => {
                let redirects =
                    !is_from_member && interest.hop_limit().is_none_or(|left| left >= DETOUR_HOPS);
                pending.set_caching(false);
                if redirects {
                    Stage::Redirected(owner).enter(pending);
                    pending.pit.watch(pending.id);
                    pending.pit.entry_mut(pending.id).wants_outcome = pending.env.has_front_cache;
                    pending.count(Counter::Redirected);
                    return send_to_owner(pending, owner, &hops);
                }
            }
            _ if is_supplier && hops.is_empty() => hops.push(Hop::own(sender, 0)),
            _ => {}
        }
        self.0.choose(&hops, pending);
    }

    /// Our own routes may do better than the owner's. Congestion beyond the owner is for the consumer to hear of. But
    /// the owner counts all of our consumers as one, so a refusal of its own may be another's fault.
    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        let is_final = nack.reason() == NackReason::Congestion && nack.received.fields.cached.is_none();
        match Stage::of(pending) {
            Stage::Redirected(owner) if owner == nack.face() && !is_final => {
                fall_back(pending, owner, Some(nack))
            }
            Stage::AwaitsCopy => lookups::on_refusal(pending, nack.face()),
            _ => pending.pass_on(nack),
        }
    }

    /// An Interest that we redirected may come back on its way to the origin, which is no loop.
    fn judge(&self, pending: &Pending<'_>, is_loop: bool) -> Verdict {
        let is_from_member = is_member(pending, pending.sender);
        match Stage::of(pending) {
            Stage::Redirected(_) if is_from_member || is_one_that_we_sent(pending) => Verdict::Returned,
            Stage::Released if is_from_member => Verdict::New,
            Stage::AwaitsCopy => lookups::judge(pending, is_loop),
            _ if is_loop => Verdict::Loop,
            // It is ours to own, and our own Interest has come round to us again.
            _ if is_from_member
                && pending.pit.entry(pending.id).is_cached
                && is_one_that_we_sent(pending) =>
            {
                Verdict::Loop
            }
            _ => Verdict::New,
        }
    }

    /// What we redirected goes to the front cache.
    fn keep(&self, pending: &Pending<'_>) -> Keep {
        match Stage::of(pending) {
            Stage::Direct | Stage::AwaitsCopy => Keep::of(pending.pit.entry(pending.id)),
            _ => Keep::InDramOnly,
        }
    }

    fn review(&self, pending: &mut Pending<'_>) {
        match Stage::of(pending) {
            Stage::Redirected(owner) if !pending.env.faces.has(owner, Flags::ANSWERS) => {
                fall_back(pending, owner, None)
            }
            Stage::AwaitsCopy => lookups::give_up_if_hopeless(pending),
            _ => {}
        }
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        if Stage::of(pending) == Stage::AwaitsCopy {
            lookups::give_up_if_hopeless(pending);
        }
    }

    /// It asks for an Interest's outcome only to fill a front cache.
    fn wants_outcomes(&self) -> bool {
        false
    }

    /// It watches only what waits for another member.
    fn wants_new_next_hops(&self) -> bool {
        false
    }
}

/// Without nonces, an Interest with two hops fewer than we sent is taken for ours. The fetch that is to bring a copy
/// starts with one more than our request for it. A mistake costs only a fetch.
fn is_one_that_we_sent(pending: &Pending<'_>) -> bool {
    let (interest, sender) = (pending.interest, pending.sender);
    if protocol::has_nonces(interest) {
        return pending.pit.is_looping(pending.id, interest, sender, &pending.env.faces);
    }
    let hops = interest.hop_limit().unwrap_or(0);
    pending.pit.upstreams(pending.id).any(|sent| {
        sent.face != sender && sent.hop_limit.saturating_sub(hops) >= 2 - u8::from(sent.is_for_copy)
    })
}

fn send_to_owner(pending: &mut Pending<'_>, owner: FaceId, hops: &NextHops) {
    let has_producer =
        hops.first().is_some_and(|hop| pending.is_local(hop.face)) && protocol::has_nonces(pending.interest);
    let token = Token::new(ASK_US_BACK).filter(|_| has_producer).unwrap_or_default();
    // We leave it to the owner if our best working route does not avoid it, and always for a stream, which nobody caches.
    let tag = match pending.routes.data_paths.of(owner, pending.name().as_bytes()) {
        DataPath::Symmetric => Tag::None,
        _ if hops.iter().find(|hop| !is_silent(pending, hop.face)).is_none_or(|hop| hop.face == owner)
            || protocol::is_subscription(pending.interest) =>
        {
            Tag::None
        }
        DataPath::Asymmetric => Tag::Lookup,
        DataPath::Multicast => Tag::LookupWithCopy,
    };
    pending.send(owner, Options { token, tag, takes_any_nack: true, ..Options::default() });
}

#[inline(never)]
fn release(pending: &mut Pending<'_>, owner: FaceId) {
    if pending.fields.tag == Tag::Missed {
        pending.count(Counter::RedirectsMissed);
        if pending.sender == owner && fetch_with_copy(pending, owner) {
            return;
        }
    }
    let mut hops = NextHops::new();
    let why = pending.find_hops(pending.sender, &mut hops);
    spare_consumer(pending, &mut hops);
    if hops.is_empty() && pending.sender != owner {
        return pending.reject_as(why);
    }
    follow_fib(pending, owner, &hops, why);
}

/// Fetches with a consumer's own Interest, since the owner's has lost two hops and perhaps its forwarding hint. The one
/// with the nonce that the owner knows is best, in case the fetch passes it. False if only the owner waits.
fn fetch_with_copy(pending: &mut Pending<'_>, owner: FaceId) -> bool {
    let (nonce, now) = (pending.interest.nonce(), pending.now);
    let consumers = pending.pit.downstreams(pending.id).filter(|one| one.face != owner && one.expiry >= now);
    let Some(consumer) = consumers.max_by_key(|one| (one.interest.nonce() == nonce, one.expiry)) else {
        return false;
    };
    let (sender, interest) = (consumer.face, consumer.interest.clone());
    let (pending, mut hops) = (&mut pending.as_sent_by(sender, &interest), NextHops::new());
    let why = pending.find_hops(sender, &mut hops);
    hops.retain(|hop| hop.face != owner);
    spare_consumer(pending, &mut hops);
    follow_fib(pending, owner, &hops, why);
    true
}

/// An Interest that has come back must not go to the consumer that it first came from.
fn spare_consumer(pending: &Pending<'_>, hops: &mut NextHops) {
    let mut faces = pending.pit.oldest_downstreams(pending.id).map(|downstream| downstream.face);
    let first = faces.find(|&face| !is_member(pending, face));
    hops.retain(|hop| Some(hop.face) != first);
}

/// Goes on without the owner, which has fallen silent or sent a Nack. Unless that only reports a miss, the origin may have
/// seen the nonce already, so the Interest gets a new one.
#[inline(never)]
fn fall_back(pending: &mut Pending<'_>, owner: FaceId, nack: Option<&Nack<'_>>) {
    let (refused, has_missed) =
        (nack.map(Nack::reason), nack.is_some_and(|nack| nack.received.fields.tag == Tag::Missed));
    let Some(latest) = pending.pit.downstreams(pending.id).max_by_key(|downstream| downstream.expiry) else {
        return;
    };
    let (sender, mut interest) = (latest.face, latest.interest.clone());
    if !has_missed && let Some(mut renewed) = interest.copy(|len| pending.pit.pool.alloc(len)) {
        renewed.replace_nonce(pending.rng.u32(..));
        interest = renewed.convert();
    }
    let (pending, mut hops) = (&mut pending.as_sent_by(sender, &interest), NextHops::new());
    let (counter, reason) = pending.find_hops(sender, &mut hops);
    hops.retain(|hop| refused.is_none() || hop.face != owner);
    pending.count(if has_missed { Counter::RedirectsMissed } else { Counter::FellBack });
    follow_fib(pending, owner, &hops, (counter, refused.unwrap_or(reason)));
}

fn follow_fib(pending: &mut Pending<'_>, owner: FaceId, hops: &NextHops, (counter, reason): Unroutable) {
    pending.pit.remove_upstreams(pending.id, |upstream| upstream.face == owner);
    Stage::Released.enter(pending);
    if let Some(hop) = hops.iter().min_by_key(|hop| is_silent(pending, hop.face)) {
        return pending.send(hop.face, Options::default());
    }
    pending.count(counter);
    pending.nack_all(reason, None);
}
