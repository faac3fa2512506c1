//! One worker's forwarding: store, then PIT, then FIB, then strategy. It takes packets and the time as
//! arguments and makes no system call.

pub mod ccnx;
mod data;
mod dead_nonces;
pub mod faces;
mod hash_routing;
mod interest;
mod nack;
pub mod origin;
pub mod packet;
mod parking;
mod pit;
pub mod prefixes;
pub mod routes;
pub mod strategy;
mod upkeep;

#[cfg(test)]
mod ccnx_tests;
#[cfg(test)]
mod cluster_model_tests;
#[cfg(test)]
mod cluster_tests;
#[cfg(test)]
mod host_tests;
#[cfg(any(test, fuzzing))]
pub mod rig;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

pub use self::data::DataSources;
use self::data::Offer;
use self::dead_nonces::DeadNonces;
use self::faces::{Face, FaceId, FaceTable, Flags};
use self::hash_routing::Keep;
use self::packet::{Kind, Packet};
use self::parking::Parking;
use self::pit::Pit;
pub use self::pit::{PIT_BYTES_PER_UNIT, PitLimits};
use self::prefixes::{Aliases, PendingPrefixes};
use self::routes::Routes;
use self::upkeep::ClosedFaces;
use crate::cluster::owners::Owners;
use crate::counters::{Counter, Counters};
use crate::mem::pool::Buf;
use crate::store::{Key, MapId, Store, StoreConfig};
use crate::time::Time;
use crate::wire::lp::LinkFields;
use crate::wire::segment::{Segment, Sharding};

/// The most packets in one burst.
pub const MAX_BURST: usize = 64;
/// Where a worker's output goes.
pub trait Egress {
    fn send(&mut self, face: Face, fields: &LinkFields, packet: &Buf);
    /// `packet` will probably be sent to `face` next.
    fn prepare(&self, _face: FaceId, _packet: &Buf) {}
    /// False if that worker's queue is full.
    fn relay(&mut self, worker: usize, relay: Relay) -> bool;
}

/// What workers pass to each other. Only prefix Interests and their Data need it.
#[derive(Debug)]
pub enum Relay {
    /// Data that may answer an Interest for one of its prefixes.
    Offer(Offer),
    /// Offered Data did answer one, so its own worker may cache it.
    Admit { data: Buf, keep: Keep },
    /// A prefix Interest, and the name of the Data that answered it before.
    Follow { packet: Packet, target: Buf },
    /// That Data is gone or stale, so the Interest is a miss.
    Missed(Packet),
}

/// What a step of forwarding needs from outside.
pub struct Context<'a, E> {
    pub now: Time,
    pub routes: &'a Routes,
    pub out: &'a mut E,
}

#[derive(Clone)]
pub struct ForwarderConfig {
    pub worker: usize,
    pub sharding: Sharding,
    pub store: StoreConfig,
    pub pit: PitLimits,
    pub max_lifetime_ms: u64,
    pub dead_nonces: usize,
    pub aliases: usize,
    /// A hint that names one of these regions, or a prefix of one, has arrived and is removed.
    pub regions: Vec<Vec<u8>>,
    pub accepts_data_from: DataSources,
    /// How many packets ahead to prefetch payloads. Zero turns all prefetching off.
    pub prefetch: usize,
    pub owners: Arc<Owners>,
}

pub struct Forwarder {
    worker: usize,
    sharding: Sharding,
    pub admits: bool,
    pub serves: bool,
    max_lifetime_ms: u64,
    regions: Vec<Vec<u8>>,
    accepts_data_from: DataSources,
    prefetch: usize,
    dead_nonces: DeadNonces,
    pending_prefixes: Arc<PendingPrefixes>,
    faces: Arc<FaceTable>,
    owners: Arc<Owners>,
    counters: Arc<Counters>,
    rng: fastrand::Rng,
    /// How many watched PIT entries have yet to be reviewed after a change of routes or members.
    unreviewed: usize,
    closed_faces: ClosedFaces,
    // Fields drop in order, and each of these holds buffers only from itself or those after it.
    parking: Parking,
    aliases: Aliases,
    pit: Pit,
    pub store: Store,
}

/// What prefetching has found out about one packet of a burst.
#[derive(Clone, Copy, Default)]
struct Place {
    key: Key,
    /// The map that probably holds its Data.
    map: Option<MapId>,
    /// The hash of the FIB entry that it will probably take.
    route: Option<u32>,
}

/// A name's secret hash, for the PIT.
#[inline(always)]
fn name_hash(key: Key) -> u64 {
    key.hash ^ u64::from(key.index).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Forwarder {
    pub fn new(
        config: ForwarderConfig,
        faces: Arc<FaceTable>,
        pending_prefixes: Arc<PendingPrefixes>,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let pit = Pit::new(config.pit, faces.places(), config.store.secret, config.store.huge_pages)?;
        // Peers see the nonces that this makes, so it must not give the secret away.
        let seed =
            xxhash_rust::xxh3::xxh3_128_with_seed(&[config.worker as u8; 32], config.store.secret) as u64;
        let store = Store::new(config.store, counters.clone())?;
        Ok(Self {
            worker: config.worker,
            sharding: config.sharding,
            admits: true,
            serves: true,
            max_lifetime_ms: config.max_lifetime_ms,
            regions: config.regions,
            accepts_data_from: config.accepts_data_from,
            closed_faces: ClosedFaces::new(faces.places()),
            prefetch: config.prefetch,
            owners: config.owners,
            dead_nonces: DeadNonces::new(config.dead_nonces),
            pending_prefixes,
            faces,
            counters,
            rng: fastrand::Rng::with_seed(seed),
            unreviewed: 0,
            parking: Parking::new(store.ticket_count()),
            aliases: Aliases::new(config.aliases)?,
            pit,
            store,
        })
    }

    /// Forwards up to [`MAX_BURST`] packets, and leaves the vector empty.
    ///
    /// Each pass reads what the one before it began to load, so the cache misses of a burst overlap. Names are
    /// loaded in a pass of their own because their page-table walks then overlap too, which saves a tenth of a hit.
    pub fn process<E: Egress>(&mut self, packets: &mut Vec<Packet>, cx: &mut Context<'_, E>) {
        let mut places = [Place::default(); MAX_BURST];
        let places = &mut places[..packets.len()];
        for (place, packet) in places.iter_mut().zip(&*packets) {
            place.key = self.key(packet);
            if self.prefetch > 0 {
                self.store.prefetch_bucket(place.key);
            }
        }
        if self.prefetch > 0 {
            places.iter_mut().for_each(|place| place.map = self.store.prefetch_map(place.key));
            places
                .iter_mut()
                .zip(&*packets)
                .for_each(|(place, packet)| self.prefetch_name(packet, place, cx));
        }
        for (at, packet) in packets.iter().enumerate() {
            if packet.interest.is_ccnx {
                self.prefetch_key(places.get(at + self.prefetch + 1));
            }
            match places.get(at + self.prefetch) {
                Some(&Place { map: Some(map), key, .. }) => {
                    if let Some(chunk) = self.store.peek(map, key) {
                        cx.out.prepare(packets[at + self.prefetch].face, chunk);
                    }
                }
                Some(&Place { route: Some(hash), .. }) => cx.routes.fib.prefetch_entry(hash),
                _ => {}
            }
            self.handle(packet, places[at].key, places[at].map, cx);
        }
        packets.drain(..).for_each(|packet| self.store.pool().release(packet.buf));
    }

    /// A cached CCNx object's key is at its end. It is asked for before the payloads, so as not to wait behind them.
    #[inline(never)]
    fn prefetch_key(&self, place: Option<&Place>) {
        place
            .and_then(|place| self.store.peek(place.map?, place.key))
            .into_iter()
            .for_each(Buf::prefetch_label);
    }

    /// Starts loading the cached name that an Interest will be compared with, or else what a miss needs.
    #[inline(always)]
    fn prefetch_name<E>(&self, packet: &Packet, place: &mut Place, cx: &Context<'_, E>) {
        let key = place.key;
        place.map =
            place.map.filter(|&map| packet.kind == Kind::Interest && self.store.prefetch_name(map, key));
        if place.map.is_none() {
            self.pit.prefetch(name_hash(key));
            if let Some(nonce) = packet.interest.nonce {
                self.dead_nonces.prefetch(name_hash(key), nonce, cx.now);
                place.route = cx.routes.fib.prefetch_bucket(packet.name());
            }
        }
    }

    #[inline(always)]
    fn key(&self, packet: &Packet) -> Key {
        self.store.key(&Segment::new(packet.name(), packet.parsed_name().chunk, self.sharding.segment_chunks))
    }

    #[inline(always)]
    fn handle<E: Egress>(&mut self, packet: &Packet, key: Key, map: Option<MapId>, cx: &mut Context<'_, E>) {
        match packet.kind {
            Kind::Interest => {
                self.counters.bump(Counter::InterestsIn);
                self.on_interest(packet, key, map, true, cx);
            }
            Kind::Data => self.on_data(packet, key, cx),
            Kind::Nack => self.on_nack(packet, key, cx),
        }
    }

    /// Forwards one packet outside a burst.
    pub fn process_one<E: Egress>(&mut self, packet: Packet, cx: &mut Context<'_, E>) {
        let key = self.key(&packet);
        self.handle(&packet, key, None, cx);
    }

    pub fn on_relay<E: Egress>(&mut self, relay: Relay, cx: &mut Context<'_, E>) {
        match relay {
            Relay::Offer(offer) => self.on_offer(offer, cx),
            Relay::Admit { data, keep } => self.admit(self.store.key_of(data.name()), &data, keep),
            Relay::Follow { packet, target } => self.follow_alias(packet, target, true, cx),
            Relay::Missed(packet) => self.on_miss(&packet, self.key(&packet), cx),
        }
    }

    /// False if it had to be dropped.
    fn relay<E: Egress>(&mut self, worker: usize, relay: Relay, cx: &mut Context<'_, E>) -> bool {
        if worker == self.worker {
            self.on_relay(relay, cx);
        } else if !cx.out.relay(worker, relay) {
            self.counters.bump(Counter::RingFull);
            return false;
        }
        true
    }

    fn worker_of(&self, name: &[u8]) -> usize {
        self.sharding.worker_of(name, crate::wire::segment::Chunk::of(name))
    }
}

/// Sends one packet, telling the face where it came `from` if it has asked to know.
#[inline(always)]
fn send<E: Egress>(
    faces: &FaceTable,
    counters: &Counters,
    to: FaceId,
    from: FaceId,
    fields: &LinkFields,
    packet: &Buf,
    cx: &mut Context<'_, E>,
) {
    let Some(face) = faces.get(to) else { return counters.bump(Counter::FaceGone) };
    let annotated;
    let fields = if face.flags.has(Flags::LOCAL_FIELDS | Flags::MEMBER) {
        annotated = annotate(fields, face, from, packet, cx.now);
        &annotated
    } else {
        fields
    };
    counters.bump(match Kind::of(packet, fields) {
        Kind::Interest => Counter::InterestsOut,
        Kind::Data => Counter::DataOut,
        Kind::Nack => Counter::NacksOut,
    });
    cx.out.send(face, fields, packet);
}

#[inline(never)]
fn annotate(fields: &LinkFields, to: Face, from: FaceId, packet: &Buf, now: Time) -> LinkFields {
    let mut fields = *fields;
    if to.flags.has(Flags::LOCAL_FIELDS) {
        fields.incoming_face = from.0;
    }
    if to.flags.has(Flags::MEMBER) && from == FaceId::CONTENT_STORE {
        fields.cached = hash_routing::cache_mark(packet, now);
    }
    fields
}
