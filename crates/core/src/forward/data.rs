//! The Data pipeline. Data is matched by name alone, and what answers no Interest goes on to `unsolicited.rs`.

use std::time::Duration;

use h2c_mem::pool::Buf;
use h2c_wire::ccnx::wire_len;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, Tag};
use h2c_wire::name::MANAGEMENT;
use h2c_wire::segment::Chunk;

use super::offers::Offer;
use super::{Context, Forwarder, dead_nonces, name_hash};
use crate::cluster::cached::Marks;
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::links::Departure;
use crate::packet::{Content, Incoming, Kind, split_announced};
use crate::pit::EntryId;
use crate::store::Key;
use crate::strategy::Keep;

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
pub(super) struct Arrival {
    pub from: FaceId,
    congestion_mark: u8,
    pub marks: Marks,
    /// Management answers each face by itself, since faces differ in what they may see.
    only_to: Option<FaceId>,
}

/// The faces that one Data has gone to bare, so that a face with two matching Interests gets it once.
/// It goes with the Data from worker to worker. Past its size, a face may get a harmless second copy.
pub(super) type Served = arrayvec::ArrayVec<FaceId, 8>;

impl Forwarder {
    #[inline(never)]
    pub(super) fn on_data(&mut self, incoming: &Incoming<Content>, key: Key, cx: &mut Context<'_>) {
        let (data, fields) = (&incoming.packet.buf, &incoming.fields);
        if fields.tag == Tag::Announced {
            return self.on_announced_data(incoming, key, cx);
        }
        self.counters.bump(Counter::DataIn);
        let only_to = (incoming.face == FaceId::MANAGEMENT).then_some(FaceId(fields.next_hop_face));
        if only_to.is_none() && data.name().starts_with(MANAGEMENT) {
            return self.counters.bump(Counter::Scope);
        }
        let arrival = Arrival {
            from: incoming.face,
            congestion_mark: fields.congestion_mark,
            marks: Marks::of(fields),
            only_to,
        };
        let (mut served, mut keep) = (Served::new(), None);
        while let Some(id) = self.find_answered(name_hash(key), data.name(), data, arrival, keep.is_none()) {
            let wanted = self.report_data(id, data, arrival, cx);
            keep = keep.max(Some(wanted));
            self.satisfy(id, data, arrival, wanted, &mut served, cx);
        }
        if let Some(keep) = keep {
            self.admit(key, incoming.packet.chunk, data, keep, arrival.marks);
        }
        if !self.pending_prefixes.is_empty() {
            self.pass_offer(Offer::new(data.clone(), arrival, served, keep.is_some()), cx);
        } else if keep.is_none() {
            self.on_unsolicited(data, arrival, cx);
        }
    }

    /// The control thread hears of the announcement first, so that it has it when the strategy reports the Data.
    #[cold]
    fn on_announced_data(&mut self, incoming: &Incoming<Content>, key: Key, cx: &mut Context<'_>) {
        let Incoming { face, fields, packet: Content { buf: both, chunk } } = incoming;
        if cx.routes.strategy(both.name()).strategy().learns_routes() {
            let departure =
                Departure { to: FaceId::MANAGEMENT, from: *face, kind: Kind::Data, fields, packet: both };
            departure.notify(&self.faces, cx.out, cx.now);
        }
        let Some(buf) = self.store.pool().copy_labelled(split_announced(both).0, both.label()) else {
            return self.counters.bump(Counter::NoBuffer);
        };
        let fields = LinkFields { tag: Tag::None, ..*fields };
        self.on_data(&Incoming { face: *face, fields, packet: Content { buf, chunk: *chunk } }, key, cx);
    }

    /// An entry for `name`, which is the Data's name, a prefix of it or its hash, that the Data answers.
    #[inline(always)]
    pub(super) fn find_answered(
        &self,
        hash: u64,
        name: &[u8],
        data: &Buf,
        arrival: Arrival,
        is_first: bool,
    ) -> Option<EntryId> {
        let is_answered = |id: EntryId, interest: &Interest<Buf>| {
            let was_asked =
                self.pit.upstream(id, arrival.from).is_some() || self.faces.has(arrival.from, Flags::LOCAL);
            let is_answered = (was_asked || self.accepts_unasked(id, arrival.from))
                && arrival.only_to.is_none_or(|face| self.pit.downstream(id, face).is_some())
                && (name.len() == data.name().len() || interest.awaits_other_names())
                && arrival.marks.let_answer(data, interest);
            if is_answered && !was_asked && is_first {
                self.counters.bump(Counter::OtherAddress);
            }
            is_answered
        };
        self.pit.find(hash, name, is_answered)
    }

    #[cold]
    fn accepts_unasked(&self, id: EntryId, from: FaceId) -> bool {
        let awaits_only_copies =
            || self.pit.upstreams(id).next().is_some() && self.pit.upstreams(id).all(|sent| sent.is_for_copy);
        (self.accepts_data_from == DataSources::Any && !awaits_only_copies())
            || self.asked_face(id, from).is_some()
    }

    /// The upstream of an entry that a reply on `from` is taken to come from.
    pub(super) fn asked_face(&self, id: EntryId, from: FaceId) -> Option<FaceId> {
        if self.pit.upstream(id, from).is_some() {
            return Some(from);
        }
        let subnet_of = |face| self.faces.get(face).and_then(|_| self.faces.origin(face).subnet_and_port());
        let subnet = subnet_of(from).filter(|_| self.accepts_data_from != DataSources::NextHop)?;
        // A member that is asked for a copy has just written from its own address, so no neighbour speaks for it.
        let next_hops = self.pit.upstreams(id).filter(|sent| !sent.is_for_copy);
        next_hops.map(|sent| sent.face).find(|&face| subnet_of(face) == Some(subnet))
    }

    /// Tells the entry's strategy, if it wants to know, and returns where the Data is to be cached.
    #[inline(always)]
    pub(super) fn report_data(
        &mut self,
        id: EntryId,
        data: &Buf,
        arrival: Arrival,
        cx: &mut Context<'_>,
    ) -> Keep {
        let entry = self.pit.entry(id);
        let keep =
            if entry.wants_outcome { self.tell_of_data(id, data, arrival.from, cx) } else { Keep::of(entry) };
        if arrival.marks.no_cache { Keep::No } else { keep }
    }

    #[inline(never)]
    fn tell_of_data(&mut self, id: EntryId, data: &Buf, from: FaceId, cx: &mut Context<'_>) -> Keep {
        let (from, mut keep) = (self.asked_face(id, from).unwrap_or(from), Keep::No);
        let rtt_us = self.pit.upstream(id, from).map(|sent| cx.now_us.saturating_sub(sent.sent_at_us));
        self.tell_strategy(id, cx, |strategy, pending| {
            strategy.on_whole_data(pending, data, from, rtt_us.map(Duration::from_micros));
            keep = strategy.keep(pending);
        });
        keep
    }

    /// Sends Data that self-learning has given the control thread to add an announcement to.
    #[cold]
    pub fn pass_data(&self, data: &Buf, fields: &LinkFields, to: FaceId, cx: &mut Context<'_>) {
        let departure = Departure { to, from: FaceId::MANAGEMENT, kind: Kind::Data, fields, packet: data };
        departure.send(&self.faces, &self.counters, cx.out, cx.now);
    }

    /// Sends Data to every face that waits.
    #[inline(always)]
    pub(super) fn deliver(
        &self,
        id: EntryId,
        data: &Buf,
        arrival: Arrival,
        keep: Keep,
        served: &mut Served,
        cx: &mut Context<'_>,
    ) {
        let keeper = self.keeper(id, arrival, keep, cx.now);
        for downstream in self.pit.downstreams(id) {
            let (to, token) = (downstream.face, downstream.token);
            if downstream.expiry < cx.now
                || (to == arrival.from && !self.faces.has(to, Flags::AD_HOC))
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
            self.counters.add(Counter::MissBytes, if arrival.only_to.is_none() { wire_len(data) } else { 0 });
            keeper.marks_for(to, arrival.marks).pass_on(data, to, &self.faces, &mut fields);
            let departure =
                Departure { to, from: arrival.from, kind: Kind::Data, fields: &fields, packet: data };
            departure.send(&self.faces, &self.counters, cx.out, cx.now);
        }
    }

    #[inline(always)]
    pub(super) fn satisfy(
        &mut self,
        id: EntryId,
        data: &Buf,
        arrival: Arrival,
        keep: Keep,
        served: &mut Served,
        cx: &mut Context<'_>,
    ) {
        self.deliver(id, data, arrival, keep, served, cx);
        if let Some(face) = arrival.only_to
            && self.pit.downstreams(id).nth(1).is_some()
        {
            self.pit.take_downstream(id, face);
            return;
        }
        self.counters.bump(Counter::Satisfied);
        // A looped Interest ends at the cache, so its nonce matters only where the cache will not answer.
        let soon_stale = data.label().fresh_until.ms_since(cx.now) < dead_nonces::LIFETIME_MS;
        let can_loop = (self.pit.entry(id).must_be_fresh && soon_stale)
            || keep == Keep::No
            || self.filter.is_some()
            || !self.admits
            || !self.serves;
        self.retire(id, can_loop, cx.now);
    }

    #[inline]
    pub(super) fn admit(&mut self, key: Key, chunk: Chunk, data: &Buf, keep: Keep, marks: Marks) {
        if self.admits && keep != Keep::No && (self.filter.is_none() || self.passes_filter(key, data, marks))
        {
            self.store.insert_split(key, chunk, data, keep == Keep::InDramOnly)
        } else if !data.name().starts_with(MANAGEMENT) {
            // Management's replies are never stored. Noted during a recovery, they would now and then void a
            // segment with a like hash.
            self.store.supersede(key, data)
        }
    }
}
