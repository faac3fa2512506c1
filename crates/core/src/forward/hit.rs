//! A burst of packets as far as the cache, which is all the way for a hit.

use arrayvec::ArrayVec;
use h2c_wire::lp::LinkFields;
use h2c_wire::segment::{Chunk, Segment};

use super::{Context, Egress, Forwarder, MAX_BURST, dead_nonces, name_hash};
use crate::counters::Counter;
use crate::faces::FaceId;
use crate::links::{ANNOTATED, annotate};
use crate::packet::{Packet, Request};
use crate::protocol;
use crate::store::{Key, Lookup, MapId, Query, Store, TicketId};

/// What prefetching has found out about one packet of a burst.
#[derive(Clone, Copy, Default)]
struct Place {
    key: Key,
    /// The map that is probably its segment's.
    map: Option<MapId>,
    /// It is an Interest that will probably hit.
    is_cached: bool,
    /// The hash of the FIB entry that it will probably take.
    route: Option<u32>,
}

pub(super) enum Answer {
    Sent,
    Reading(TicketId),
    Absent,
}

impl Forwarder {
    /// Forwards up to [`MAX_BURST`] packets, and leaves the vector empty.
    ///
    /// Each pass reads what the one before it began to load, so the cache misses of a burst overlap. Names are
    /// loaded in a pass of their own because their page-table walks then overlap too, which saves a tenth of a hit.
    #[inline(never)]
    pub fn process<E: Egress>(&mut self, packets: &mut Vec<Packet>, cx: &mut Context<'_, E>) {
        let mut places = ArrayVec::<Place, MAX_BURST>::new();
        self.locate(packets, &mut places, cx);
        let ahead = self.prefetch;
        for (packet, place) in packets.iter().zip(&places).take(ahead) {
            self.prefetch_payload(packet, place, cx);
        }
        for (at, (packet, place)) in packets.iter().zip(&places).enumerate() {
            if matches!(packet, Packet::Interest(request) if protocol::is_named_at_end(&request.packet)) {
                self.prefetch_key(places.get(at + ahead + 1));
            }
            if let Some((later, place)) = packets.get(at + ahead).zip(places.get(at + ahead)) {
                self.prefetch_payload(later, place, cx);
            }
            self.handle(packet, place.key, place.map, cx);
        }
        for packet in packets.drain(..) {
            self.store.pool().release(packet.into_buf());
        }
    }

    #[inline(never)]
    fn locate<E>(&self, packets: &[Packet], places: &mut ArrayVec<Place, MAX_BURST>, cx: &Context<'_, E>) {
        for packet in packets {
            let key = self.key(packet.key());
            places.push(Place { key, ..Place::default() });
            if self.prefetch > 0 {
                self.store.prefetch_bucket(key);
            }
        }
        if self.prefetch > 0 {
            for place in places.iter_mut() {
                place.map = self.store.prefetch_map(place.key);
            }
            for (place, packet) in places.iter_mut().zip(packets) {
                self.prefetch_name(packet, place, cx);
            }
        }
    }

    /// Forwards one packet outside a burst.
    pub fn process_one(&mut self, packet: Packet, cx: &mut Context<'_>) {
        self.handle(&packet, self.key(packet.key()), None, cx);
    }

    /// A name at the end of a cached packet is asked for before the payloads, so as not to wait behind them.
    #[inline(never)]
    fn prefetch_key(&self, place: Option<&Place>) {
        if let Some(chunk) = place.and_then(|place| self.store.peek(place.map?, place.key)) {
            chunk.prefetch_label();
        }
    }

    /// Starts loading the cached name that an Interest will be compared with, or else what a miss needs.
    #[inline(always)]
    fn prefetch_name<E>(&self, packet: &Packet, place: &mut Place, cx: &Context<'_, E>) {
        let key = place.key;
        place.is_cached = match (packet, place.map) {
            (Packet::Interest(_), Some(map)) => self.store.prefetch_name(map, key),
            (Packet::Data(_), map) => {
                self.store.prefetch_insertion(map, key);
                false
            }
            _ => false,
        };
        if !place.is_cached {
            self.pit.prefetch(name_hash(key));
            if let Packet::Interest(Request { packet: interest, .. }) = packet
                && let Some(nonce) = interest.nonce()
            {
                self.dead_nonces.prefetch(name_hash(key), nonce, cx.now);
                place.route = cx.routes.fib.prefetch_bucket(interest.key());
            }
        }
    }

    /// Starts loading the Data that will probably answer, or else what the last step of a miss needs.
    #[inline(always)]
    fn prefetch_payload<E: Egress>(&self, packet: &Packet, place: &Place, cx: &Context<'_, E>) {
        if place.is_cached {
            if let Some(chunk) = place.map.and_then(|map| self.store.peek(map, place.key)) {
                cx.out.prepare(packet.face(), chunk);
            }
        } else if matches!(packet, Packet::Data(_)) {
            self.store.prefetch_hint(place.key);
        } else if let Some(hash) = place.route {
            cx.routes.fib.prefetch_entry(hash);
        }
    }

    #[inline(always)]
    pub(super) fn key(&self, (name, chunk): (&[u8], Chunk)) -> Key {
        self.store.key(&Segment::new(name, chunk, self.sharding.segment_chunks))
    }

    #[inline(always)]
    fn handle<E: Egress + ?Sized>(
        &mut self,
        packet: &Packet,
        key: Key,
        map: Option<MapId>,
        cx: &mut Context<'_, E>,
    ) {
        match packet {
            Packet::Interest(request) => {
                self.counters.bump(Counter::InterestsIn);
                self.on_interest(request, key, map, true, cx);
            }
            Packet::Data(data) => self.on_data(data, key, &mut cx.erased()),
            Packet::Nack(nack) => self.on_nack(nack, key, &mut cx.erased()),
        }
    }

    /// `map` is a guess at where its Data is.
    #[inline(always)]
    pub(super) fn on_interest<E: Egress + ?Sized>(
        &mut self,
        request: &Request,
        key: Key,
        map: Option<MapId>,
        may_wait: bool,
        cx: &mut Context<'_, E>,
    ) {
        // A looped Interest is harmless if the cache answers it, so a miss checks for itself. But as in NFD, one that
        // would take Data which is about to go stale is refused. Only an exact name tells which Data that is.
        let is_soon_stale =
            |store: &Store| store.fresh_ms(map, key, cx.now).is_some_and(|ms| ms < dead_nonces::LIFETIME_MS);
        if request.packet.must_be_fresh()
            && !self.dead_nonces.is_empty(cx.now)
            && (!request.packet.is_exact() || is_soon_stale(&self.store))
            && self.is_dead(request, key, cx.now)
        {
            return self.refuse(request, Counter::Loop, &mut cx.erased());
        }
        match self.answer_from_store(request, request.packet.key(), key, map, may_wait, cx) {
            Answer::Sent => {}
            Answer::Absent if request.packet.is_exact() => self.on_miss(request, key, &mut cx.erased()),
            answer => self.on_uncached(request, key, answer, &mut cx.erased()),
        }
    }

    #[inline(always)]
    pub(super) fn answer_from_store<E: Egress + ?Sized>(
        &mut self,
        request: &Request,
        name: &[u8],
        key: Key,
        map: Option<MapId>,
        may_wait: bool,
        cx: &mut Context<'_, E>,
    ) -> Answer {
        if !self.serves {
            return Answer::Absent;
        }
        let (must_be_fresh, digest) = (request.packet.must_be_fresh(), request.packet.digest());
        let data = match self.store.lookup_near(
            map,
            &Query { name, key, must_be_fresh, digest, may_wait },
            cx.now,
        ) {
            Lookup::Hit(data) => data,
            Lookup::Reading(ticket) => return Answer::Reading(ticket),
            Lookup::Miss => return Answer::Absent,
        };
        let Some(face) = self.faces.get(request.face) else {
            self.counters.bump(Counter::FaceGone);
            return Answer::Sent;
        };
        self.counters.bump(Counter::DataOut);
        let (asked, echo) =
            (&request.fields, || LinkFields { token: request.fields.token, ..LinkFields::NONE });
        let other;
        let fields = if asked.has_only_token() && !face.flags.has(ANNOTATED) {
            asked
        } else {
            other = annotate(&echo(), face, FaceId::CONTENT_STORE, data, cx.now);
            &other
        };
        cx.out.send(face, fields, data);
        Answer::Sent
    }
}
