//! One worker's forwarding: store, then PIT, then FIB, then strategy. It takes packets and the time as
//! arguments and makes no system call.

mod data;
mod dead_nonces;
mod draws;
mod hit;
mod miss;
mod nack;
mod offers;
mod on_path;
mod parking;
pub mod prefixes;
mod search;
mod unsolicited;
mod upkeep;

#[cfg(test)]
mod ccnx_tests;
#[cfg(test)]
mod cluster_model_tests;
#[cfg(test)]
mod cluster_tests;
#[cfg(test)]
mod data_path_tests;
#[cfg(test)]
mod host_tests;
#[cfg(test)]
mod on_path_tests;
#[cfg(test)]
mod prefix_tests;
#[cfg(test)]
mod strategy_tests;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::LinkFields;
use h2c_wire::segment::{Chunk, Sharding};

pub use self::data::DataSources;
use self::dead_nonces::DeadNonces;
use self::offers::Offer;
use self::on_path::Filter;
pub use self::on_path::OnPath;
use self::parking::Parking;
use self::prefixes::{Aliases, PendingPrefixes};
use self::search::Search;
pub use self::unsolicited::UnsolicitedData;
use self::upkeep::ClosedFaces;
use crate::cluster::cached::Marks;
use crate::cluster::owners::Owners;
use crate::counters::{Counter, Counters};
use crate::faces::{FaceId, FaceTable};
use crate::links::Links;
use crate::packet::Request;
use crate::pit::{EntryId, Pit};
pub use crate::pit::{PIT_BYTES_PER_UNIT, PitLimits};
use crate::routes::Routes;
use crate::store::prefix_index::PrefixIndex;
use crate::store::{Key, Store, StoreConfig};
use crate::strategy::{Choice, Environment, Keep, Measurements, Pending, Strategy};

/// The most packets in one burst.
pub const MAX_BURST: usize = 64;

/// Where a worker's output goes: to links, and to other workers.
pub trait Egress: Links + AsEgress {
    /// False if that worker's queue is full.
    fn relay(&mut self, worker: usize, relay: Relay) -> bool;
}

pub trait AsEgress {
    fn as_egress(&mut self) -> &mut dyn Egress;
}

impl<E: Egress> AsEgress for E {
    #[inline(always)]
    fn as_egress(&mut self) -> &mut dyn Egress {
        self
    }
}

/// What workers pass to each other. Only prefix Interests and their Data need it.
#[derive(Debug)]
pub enum Relay {
    /// Data that may answer an Interest for one of its prefixes.
    Offer(Offer),
    /// Offered Data did answer one, so its own worker may cache it.
    Admit { data: Buf, keep: Keep, marks: Marks },
    /// Data that nobody asked for, and that a setting says to cache.
    Push(Buf),
    /// A prefix Interest, and the name of the Data that answered it before.
    Follow { request: Request, target: Buf },
    /// A prefix Interest whose next hint is to a segment of this worker's.
    Search { request: Request, search: Search },
    /// No worker has Data for it, so the Interest is a miss.
    Missed(Request),
}

/// What a step of forwarding needs from outside. Only a hit is compiled for each kind of output.
pub struct Context<'a, E: ?Sized = dyn Egress + 'a> {
    pub now: Time,
    /// The same time in microseconds, for round trips.
    pub now_us: u64,
    pub routes: &'a Routes,
    pub out: &'a mut E,
}

impl<'a, E: Egress + ?Sized> Context<'a, E> {
    #[inline(always)]
    pub fn new(now_us: u64, routes: &'a Routes, out: &'a mut E) -> Self {
        Self { now: Time::from_us(now_us), now_us, routes, out }
    }

    #[inline(always)]
    pub fn erased(&mut self) -> Context<'_> {
        Context { now: self.now, now_us: self.now_us, routes: self.routes, out: self.out.as_egress() }
    }
}

/// Whose Interest a strategy is shown.
struct Sender<'a> {
    face: FaceId,
    interest: &'a Interest<Buf>,
    fields: &'a LinkFields,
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
    pub unsolicited_data: UnsolicitedData,
    pub on_path: OnPath,
    /// How many packets ahead to prefetch payloads. Zero turns all prefetching off.
    pub prefetch: usize,
    pub owners: Arc<Owners>,
    pub measurements: Arc<Measurements>,
}

pub struct Forwarder {
    worker: usize,
    sharding: Sharding,
    pub admits: bool,
    pub serves: bool,
    regions: Vec<Vec<u8>>,
    accepts_data_from: DataSources,
    unsolicited_data: UnsolicitedData,
    filter: Option<Filter>,
    prefetch: usize,
    dead_nonces: DeadNonces,
    pending_prefixes: Arc<PendingPrefixes>,
    prefix_index: Option<Arc<PrefixIndex>>,
    faces: Arc<FaceTable>,
    counters: Arc<Counters>,
    env: Environment,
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
        let prefix_index = config.store.prefix_index.clone();
        let store = Store::new(config.store, counters.clone())?;
        Ok(Self {
            worker: config.worker,
            sharding: config.sharding,
            admits: true,
            serves: true,
            regions: config.regions,
            accepts_data_from: config.accepts_data_from,
            unsolicited_data: config.unsolicited_data,
            filter: Filter::new(config.on_path, config.sharding.segment_chunks),
            closed_faces: ClosedFaces::new(faces.places()),
            prefetch: config.prefetch,
            env: Environment {
                faces: faces.clone(),
                counters: counters.clone(),
                measurements: config.measurements,
                owners: config.owners,
                max_lifetime_ms: config.max_lifetime_ms,
                segment_chunks: config.sharding.segment_chunks,
                has_front_cache: store.has_front_cache(),
            },
            dead_nonces: DeadNonces::new(config.dead_nonces),
            pending_prefixes,
            prefix_index,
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

    pub fn on_relay(&mut self, relay: Relay, cx: &mut Context<'_>) {
        match relay {
            Relay::Offer(offer) => self.on_offer(offer, cx),
            Relay::Admit { data, keep, marks } => {
                let chunk = Chunk::of(data.name());
                self.admit(self.key((data.name(), chunk)), chunk, &data, keep, marks)
            }
            Relay::Push(data) => self.store.insert(self.store.key_of(data.name()), &data, false),
            Relay::Follow { request, target } => self.follow_alias(request, target, true, cx),
            Relay::Search { request, search } => self.search(&request, search, true, cx),
            Relay::Missed(request) => self.on_miss(&request, self.store.key_of(request.packet.key()), cx),
        }
    }

    /// False if it had to be dropped.
    fn relay(&mut self, worker: usize, relay: Relay, cx: &mut Context<'_>) -> bool {
        if worker == self.worker {
            self.on_relay(relay, cx);
        } else if !cx.out.relay(worker, relay) {
            self.counters.bump(Counter::RingFull);
            return false;
        }
        true
    }

    fn worker_of(&self, name: &[u8]) -> usize {
        self.sharding.worker_of(name, Chunk::of(name))
    }

    /// An entry as its strategy sees it. What an earlier strategy left there is forgotten.
    #[inline(always)]
    fn pending<'a>(
        &'a mut self,
        id: EntryId,
        choice: &'a Choice,
        sender: Sender<'a>,
        cx: &'a mut Context<'_>,
    ) -> Pending<'a> {
        if self.pit.entry(id).strategy != choice.id() {
            self.pit.hand_to_strategy(id, choice.id(), choice.wants_outcomes());
        }
        let Sender { face, interest, fields } = sender;
        Pending {
            id,
            interest,
            sender: face,
            fields,
            has_returned: false,
            choice,
            pit: &mut self.pit,
            rng: &mut self.rng,
            env: &self.env,
            routes: cx.routes,
            links: cx.out,
            now: cx.now,
            now_us: cx.now_us,
        }
    }

    /// Calls a hook of the entry's strategy, with the latest Interest. That may leave the entry with no downstream.
    #[inline(never)]
    fn tell_strategy(
        &mut self,
        id: EntryId,
        cx: &mut Context<'_>,
        hook: impl FnOnce(&dyn Strategy, &mut Pending<'_>),
    ) {
        let Some(latest) = self.pit.newest_downstream(id) else { return };
        let (face, interest) = (latest.face, &latest.interest.clone());
        let choice = cx.routes.strategy(interest.name().as_bytes());
        hook(
            choice.strategy(),
            &mut self.pending(id, choice, Sender { face, interest, fields: &LinkFields::NONE }, cx),
        );
    }
}
