//! The Data pipeline. Data is matched by name alone, and is cached only if it answered an Interest.

use super::faces::{FaceId, Flags};
use super::hash_routing::Keep;
use super::packet::Packet;
use super::pit::{EntryId, Stored};
use super::{Context, Egress, Forwarder, Relay, dead_nonces, name_hash, send};
use crate::counters::Counter;
use crate::mem::pool::Buf;
use crate::store::Key;
use crate::wire::ccnx::key::{self, HASH_KEY_BYTES};
use crate::wire::lp::{Cached, LinkFields};
use crate::wire::{ccnx, data, name};

/// The most prefixes of one name to hash, which bounds the work that a name of thousands of components can cause.
const MAX_PREFIX_PROBES: usize = 128;

/// Which remote peers may answer a pending Interest. A local face always may.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DataSources {
    /// Only the next hops that were asked. Any other peer could fill the cache with whatever it liked.
    NextHop,
    /// Also their UDP port on other addresses of their /24 or /64, from which a host with several may answer.
    #[default]
    Subnet,
    /// Any, as in NFD.
    Any,
}

/// How Data arrived.
#[derive(Clone, Copy, Debug)]
struct Arrival {
    from: FaceId,
    congestion_mark: u8,
    no_cache: bool,
    /// Set if another member's cache sent it.
    cached: Option<Cached>,
    /// Management answers each face by itself, since faces differ in what they may see.
    only_to: Option<FaceId>,
}

/// The faces that one Data has gone to bare, so that a face with two matching Interests gets it once.
/// It goes with the Data from worker to worker. Past its size, a face may get a harmless second copy.
type Served = arrayvec::ArrayVec<FaceId, 8>;

/// Data on its way through the workers that may hold an Interest for one of its prefixes, shortest first.
#[derive(Debug)]
pub struct Offer {
    data: Buf,
    arrival: Arrival,
    served: Served,
    prefix_len: u16,
    /// A CCNx object has no prefixes to offer, only the key of its hash.
    hash_key: Option<[u8; HASH_KEY_BYTES]>,
    /// It has answered an Interest already, so its own worker has cached it.
    is_admitted: bool,
}

impl Forwarder {
    #[inline(never)]
    pub(super) fn on_data<E: Egress>(&mut self, packet: &Packet, key: Key, cx: &mut Context<'_, E>) {
        self.counters.bump(Counter::DataIn);
        let (data, from, fields) = (&packet.buf, packet.face, &packet.fields);
        if from != FaceId::MANAGEMENT && packet.name().starts_with(name::MANAGEMENT) {
            return self.counters.bump(Counter::Scope);
        }
        let arrival = Arrival {
            from,
            congestion_mark: fields.congestion_mark,
            no_cache: fields.no_cache,
            cached: fields.cached,
            only_to: (from == FaceId::MANAGEMENT).then_some(FaceId(fields.next_hop_face)),
        };
        let mut served = Served::new();
        let mut keep = None;
        while let Some(id) = self.find_answered(name_hash(key), packet.name(), data, arrival, keep.is_none())
        {
            keep = keep.max(Some(self.pit.entry(id).keep));
            self.satisfy(id, data, arrival, &mut served, cx);
        }
        let is_admitted = keep.is_some();
        if let Some(keep) = keep {
            self.admit(key, data, if arrival.no_cache { Keep::No } else { keep });
        }
        if !self.pending_prefixes.is_empty() {
            return self.offer_after(
                0,
                Offer { data: data.clone(), arrival, served, prefix_len: 0, hash_key: None, is_admitted },
                cx,
            );
        }
        if !is_admitted {
            self.counters.bump(Counter::Unsolicited);
        }
    }

    /// Passes Data to the worker of its next prefix longer than `len` that may be pending.
    fn offer_after<E: Egress>(&mut self, len: usize, offer: Offer, cx: &mut Context<'_, E>) {
        if ccnx::is_ccnx(&offer.data) {
            return self.offer_by_hash(offer, cx);
        }
        let name = offer.data.name();
        let filter = &self.pending_prefixes;
        let lens = name::prefix_lens(name).filter(|&next| next < name.len() && filter.may_have_length(next));
        let mut lens = lens.take(MAX_PREFIX_PROBES).filter(|&next| next > len);
        let next = lens.find(|&next| filter.may_have(name_hash(self.store.key_of(&name[..next]))));
        drop(lens);
        match next {
            Some(len) => {
                _ = self.relay(
                    self.worker_of(&name[..len]),
                    Relay::Offer(Offer { prefix_len: len as u16, ..offer }),
                    cx,
                )
            }
            None if !offer.is_admitted => self.counters.bump(Counter::Unsolicited),
            None => {}
        }
    }

    /// Passes a named CCNx object, once, to the worker of any Interests that restrict its hash.
    fn offer_by_hash<E: Egress>(&mut self, offer: Offer, cx: &mut Context<'_, E>) {
        let may_be_wanted = offer.hash_key.is_none() && self.pending_prefixes.may_have_length(HASH_KEY_BYTES);
        let hash_key = may_be_wanted.then(|| key::of_hash(&ccnx::object_hash(&offer.data)));
        match hash_key.filter(|key| {
            key != offer.data.name() && self.pending_prefixes.may_have(name_hash(self.store.key_of(key)))
        }) {
            Some(key) => _ = self.relay(self.worker_of(&key), Relay::Offer(Offer { hash_key, ..offer }), cx),
            None => self.counters.add(Counter::Unsolicited, (!offer.is_admitted).into()),
        }
    }

    pub(super) fn on_offer<E: Egress>(&mut self, mut offer: Offer, cx: &mut Context<'_, E>) {
        let (data, arrival) = (&offer.data, offer.arrival);
        let prefix = offer.hash_key.as_ref().map_or(&data.name()[..offer.prefix_len.into()], |key| key);
        let hash = name_hash(self.store.key_of(prefix));
        while let Some(id) = self.find_answered(hash, prefix, data, arrival, !offer.is_admitted) {
            let keep = if arrival.no_cache { Keep::No } else { self.pit.entry(id).keep };
            // The cache hears first, so that it is ready when the consumer asks again.
            // A copy that another member kept for a prefix may be older than ours, which is the cluster's.
            let is_copy = arrival.cached.is_some() && self.owns(data.name());
            if !std::mem::replace(&mut offer.is_admitted, true) && !is_copy {
                let admit = Relay::Admit { data: data.clone(), keep };
                if !self.relay(self.worker_of(data.name()), admit, cx) {
                    // Delivering it now would leave any older Data of its name in the cache.
                    return;
                }
            }
            if self.admits && keep != Keep::No && offer.hash_key.is_none() {
                self.aliases.insert(hash, data.name());
            }
            self.satisfy(id, data, arrival, &mut offer.served, cx);
        }
        self.offer_after(offer.prefix_len.into(), offer, cx);
    }

    /// An entry for `name`, which is the Data's name, a prefix of it or its hash, that the Data answers.
    #[inline(always)]
    fn find_answered(
        &self,
        hash: u64,
        name: &[u8],
        data: &Buf,
        arrival: Arrival,
        is_first: bool,
    ) -> Option<EntryId> {
        let is_answered = |id: EntryId, Stored { buf, interest }: &Stored| {
            let was_asked = self.pit.upstream(id, arrival.from).is_some() || self.is_local(arrival.from);
            // What comes from a member's cache answers only what our own cache would.
            let meets = if arrival.cached.is_some() { data::may_serve } else { data::has_digest };
            let is_answered = (was_asked || self.accepts_unasked(id, arrival.from))
                && arrival.only_to.is_none_or(|face| self.pit.downstream(id, face).is_some())
                && (name.len() == data.name().len() || interest.awaits_other_names(buf))
                && arrival.cached.is_none_or(|cached| cached.fresh_ms() > 0 || !interest.must_be_fresh)
                && interest.digest(buf).is_none_or(|digest| meets(data, digest));
            if is_answered && !was_asked && is_first {
                self.counters.bump(Counter::OtherAddress);
            }
            is_answered
        };
        self.pit.find(hash, name, is_answered)
    }

    #[cold]
    fn accepts_unasked(&self, id: EntryId, from: FaceId) -> bool {
        self.accepts_data_from == DataSources::Any || self.asked_face(id, from).is_some()
    }

    /// The upstream of an entry that a reply on `from` is taken to come from.
    pub(super) fn asked_face(&self, id: EntryId, from: FaceId) -> Option<FaceId> {
        if self.pit.upstream(id, from).is_some() {
            return Some(from);
        }
        let subnet_of = |face| self.faces.get(face).and_then(|_| self.faces.origin(face).subnet_and_port());
        let subnet = subnet_of(from).filter(|_| self.accepts_data_from != DataSources::NextHop)?;
        self.pit.upstreams(id).map(|upstream| upstream.face).find(|&face| subnet_of(face) == Some(subnet))
    }

    #[inline]
    fn satisfy<E: Egress>(
        &mut self,
        id: EntryId,
        data: &Buf,
        arrival: Arrival,
        served: &mut Served,
        cx: &mut Context<'_, E>,
    ) {
        for downstream in self.pit.downstreams(id) {
            let (to, token) = (downstream.face, downstream.token);
            if downstream.expiry < cx.now
                || to == arrival.from
                || arrival.only_to.is_some_and(|face| face != to)
            {
                continue;
            }
            if token.as_bytes().is_empty() {
                if served.contains(&to) {
                    continue;
                }
                let _ = served.try_push(to);
            }
            let mut fields =
                LinkFields { token, congestion_mark: arrival.congestion_mark, ..LinkFields::NONE };
            // A cluster is one cache, so all of it must hear what its producer forbids, and how old the Data is.
            if (arrival.no_cache || arrival.cached.is_some()) && self.has_flag(to, Flags::MEMBER) {
                (fields.no_cache, fields.cached) = (arrival.no_cache, arrival.cached);
            }

            send(&self.faces, &self.counters, to, arrival.from, &fields, data, cx);
        }
        if let Some(face) = arrival.only_to
            && self.pit.downstreams(id).nth(1).is_some()
        {
            return self.drop_downstream(id, face, cx.now);
        }
        self.counters.bump(Counter::Satisfied);
        // A looped Interest ends at the cache, so its nonce matters only where the cache will not answer.
        let soon_stale = data.label().fresh_until.ms_since(cx.now) < dead_nonces::LIFETIME_MS;
        let can_loop = (self.pit.entry(id).must_be_fresh && soon_stale)
            || arrival.no_cache
            || self.pit.entry(id).keep == Keep::No
            || !self.admits
            || !self.serves;
        self.retire(id, can_loop, cx.now);
    }

    #[inline]
    pub(super) fn admit(&mut self, key: Key, data: &Buf, keep: Keep) {
        if self.admits && keep != Keep::No {
            self.store.insert_in(key, data, keep == Keep::InFrontCache)
        } else {
            self.store.supersede(key, data)
        }
    }
}
