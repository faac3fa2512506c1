//! A burst of packets as far as the cache, which is all the way for a hit.

use h2c_wire::lp::LinkFields;
use h2c_wire::segment::{Chunk, Segment};

use super::{Context, Egress, Forwarder, MAX_BURST, name_hash};
use crate::counters::Counter;
use crate::faces::FaceId;
use crate::links::{ANNOTATED, annotate};
use crate::packet::{Packet, Request};
use crate::protocol;
use crate::store::{Key, Lookup, MapId, Query, TicketId};

/// What prefetching has found out about one packet of a burst.
#[derive(Clone, Copy, Default)]
struct Place {
    key: Key,
    /// The map that probably holds its Data.
    map: Option<MapId>,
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
    pub fn process<E: Egress>(&mut self, packets: &mut Vec<Packet>, cx: &mut Context<'_, E>) {
        let mut places = [Place::default(); MAX_BURST];
        let places = &mut places[..packets.len()];
        for (place, packet) in places.iter_mut().zip(&*packets) {
            place.key = self.key(packet.key());
            if self.prefetch > 0 {
                self.store.prefetch_bucket(place.key);
            }
        }
        if self.prefetch > 0 {
            for place in places.iter_mut() {
                place.map = self.store.prefetch_map(place.key);
            }
            for (place, packet) in places.iter_mut().zip(&*packets) {
                self.prefetch_name(packet, place, cx);
            }
        }
        for (at, packet) in packets.iter().enumerate() {
            if matches!(packet, Packet::Interest(request) if protocol::is_named_at_end(&request.packet)) {
                self.prefetch_key(places.get(at + self.prefetch + 1));
            }
            match places.get(at + self.prefetch) {
                Some(&Place { map: Some(map), key, .. }) => {
                    if let Some(chunk) = self.store.peek(map, key) {
                        cx.out.prepare(packets[at + self.prefetch].face(), chunk);
                    }
                }
                Some(&Place { route: Some(hash), .. }) => cx.routes.fib.prefetch_entry(hash),
                _ => {}
            }
            self.handle(packet, places[at].key, places[at].map, cx);
        }
        for packet in packets.drain(..) {
            self.store.pool().release(packet.into_buf());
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
        place.map = place
            .map
            .filter(|&map| matches!(packet, Packet::Interest(_)) && self.store.prefetch_name(map, key));
        if place.map.is_none() {
            self.pit.prefetch(name_hash(key));
            if let Packet::Interest(Request { packet: interest, .. }) = packet
                && let Some(nonce) = interest.nonce()
            {
                self.dead_nonces.prefetch(name_hash(key), nonce, cx.now);
                place.route = cx.routes.fib.prefetch_bucket(interest.key());
            }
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
        // Other looped Interests are harmless if the cache answers them, so only a miss checks those.
        if request.packet.must_be_fresh() && self.is_dead(request, key, cx.now) {
            return self.refuse(request, Counter::Loop, &mut cx.erased());
        }
        match self.answer_from_store(request, request.packet.key(), key, map, may_wait, cx) {
            Answer::Sent => {}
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
        let (token, mut echo) = (&request.fields.token, None);
        let mut fields = &LinkFields::NONE;
        if !token.as_bytes().is_empty() || face.flags.has(ANNOTATED) {
            let echo = echo.insert(LinkFields { token: *token, ..LinkFields::NONE });
            if face.flags.has(ANNOTATED) {
                *echo = annotate(echo, face, FaceId::CONTENT_STORE, data, cx.now);
            }
            fields = echo;
        }
        self.counters.bump(Counter::DataOut);
        cx.out.send(face, fields, data);
        Answer::Sent
    }
}
