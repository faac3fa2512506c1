//! A simulated network of real forwarders, in which time passes only when you say so.
//!
//! Each router is H2C's own cache, PIT, FIB and strategies, with no threads, sockets or SSD. Links have a delay and
//! may lose frames. The same seed always gives the same run. To try an admission policy, use a [`Cache`].
//!
//! ```
//! use std::time::Duration;
//!
//! use h2c_core::sim::{Link, Network, RouterSettings};
//! use h2c_core::wire::{DataBuilder, InterestBuilder, NameBuf};
//!
//! let name: NameBuf = "/hello".parse()?;
//! let mut network = Network::new(1);
//! let [near, far] = [(); 2].map(|()| network.add_router(&RouterSettings::new()));
//! let (to_far, _) = network.connect(near, far, Link::new(Duration::from_millis(5)));
//! network.add_route(near, &name, to_far, 0);
//! network.add_producer(far, &name, |interest| Some(DataBuilder::new(interest.name(), b"world").build()));
//!
//! let consumer = network.add_consumer(near);
//! network.send(consumer, &InterestBuilder::new(&name).build());
//! network.advance(Duration::from_secs(1));
//! assert_eq!(network.receive(consumer)[0].at, Duration::from_millis(10));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cache;
mod router;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use h2c_wire::Name;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, NackReason, Tag};

pub use self::cache::{Cache, Served};
#[doc(hidden)]
pub use self::cache::{DrySsd, Weight};
#[doc(hidden)]
pub use self::router::{Router, SentPacket};
pub use self::settings::{Link, RouterSettings};
use crate::counters::Counter;
use crate::faces::{FaceId, Flags};
use crate::rib::ROUTE_CHILD_INHERIT;
use crate::strategy::{Choice, ParameterError, Parameters, Strategies, Strategy};

/// One of a [`Network`]'s routers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(usize);

/// An application whose packets you send and receive yourself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Consumer(End);

impl Consumer {
    /// Its face on its router, to which a route may lead.
    pub fn face(self) -> FaceId {
        self.0.1
    }
}

/// A packet that has reached a [`Consumer`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// When it did, by [`Network::now`].
    pub at: Duration,
    /// The packet, without a link header.
    pub packet: Vec<u8>,
    /// Set if the packet is an NDN Interest that comes back refused.
    pub nack: Option<NackReason>,
}

type End = (RouterId, FaceId);
type Producer = Box<dyn FnMut(Interest<&[u8]>) -> Option<Vec<u8>>>;

/// What a face leads to.
enum Peer {
    Router(End, Link),
    Consumer(Vec<Delivery>),
    Producer(Producer),
}

/// Routers, the links between them, and their applications.
///
/// Its methods panic if they are given a router or a face that it does not have. A router can have 1,024 faces and
/// 65,536 routes.
pub struct Network {
    routers: Vec<Router>,
    peers: HashMap<End, Peer>,
    /// By the time of their arrival, and then in the order sent.
    in_flight: BTreeMap<(u64, u64), (End, Vec<u8>)>,
    frames_sent: u64,
    now_us: u64,
    rng: fastrand::Rng,
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Network {
    /// An empty network at time zero. `seed` decides its losses, nonces and other random choices.
    pub fn new(seed: u64) -> Self {
        let (routers, peers, in_flight) = Default::default();
        Self { routers, peers, in_flight, frames_sent: 0, now_us: 0, rng: fastrand::Rng::with_seed(seed) }
    }

    /// The time since it was made.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.now_us)
    }

    /// Adds a router with no faces, and best-route as its strategy.
    pub fn add_router(&mut self, settings: &RouterSettings) -> RouterId {
        self.routers.push(settings.build(self.rng.u64(..)));
        RouterId(self.routers.len() - 1)
    }

    /// Joins two routers, and returns the link's face on each.
    pub fn connect(&mut self, first: RouterId, second: RouterId, link: Link) -> (FaceId, FaceId) {
        let [first, second] =
            [first, second].map(|router| (router, self.routers[router.0].face(Flags::default())));
        self.peers.insert(first, Peer::Router(second, link));
        self.peers.insert(second, Peer::Router(first, link));
        (first.1, second.1)
    }

    /// Changes a link in both directions. Frames that are on their way still arrive.
    pub fn set_link(&mut self, router: RouterId, face: FaceId, link: Link) {
        let Some(&Peer::Router(other, _)) = self.peers.get(&(router, face)) else {
            panic!("face {face} is not a link")
        };
        self.peers.insert((router, face), Peer::Router(other, link));
        self.peers.insert(other, Peer::Router((router, face), link));
    }

    /// Makes `face` a next hop for the names under `prefix`.
    pub fn add_route<'a>(&mut self, router: RouterId, prefix: impl Into<Name<'a>>, face: FaceId, cost: u64) {
        assert!(self.peers.contains_key(&(router, face)), "that router has no face {face}");
        self.on_router(router, |router| {
            router.route(prefix.into().as_bytes(), face, cost, ROUTE_CHILD_INHERIT)
        });
    }

    /// Has a router use your strategy for the names under `prefix`.
    pub fn set_strategy<'a, S: Strategy>(
        &mut self,
        router: RouterId,
        prefix: impl Into<Name<'a>>,
        strategy: S,
    ) {
        self.choose(router, prefix.into(), Choice::new(std::any::type_name::<S>().as_bytes(), strategy));
    }

    /// The same, for a strategy with `parameters` such as `after-ms~50/tries~3`. `make` is the function that you would
    /// give to the real router's `Builder`.
    pub fn set_strategy_with<'a, S: Strategy>(
        &mut self,
        router: RouterId,
        prefix: impl Into<Name<'a>>,
        parameters: &str,
        make: impl FnOnce(&mut Parameters) -> Result<S, ParameterError>,
    ) -> Result<(), ParameterError> {
        let mut given: Parameters = parameters.parse()?;
        let strategy = make(&mut given)?;
        given.finish()?;
        let name = format!("{}/{parameters}", std::any::type_name::<S>());
        self.choose(router, prefix.into(), Choice::new(name.as_bytes(), strategy));
        Ok(())
    }

    /// Has it use one of H2C's own, such as `random` or `multicast/retx-suppression-initial~20`.
    pub fn set_built_in_strategy<'a>(
        &mut self,
        router: RouterId,
        prefix: impl Into<Name<'a>>,
        strategy: &str,
    ) -> Result<(), ParameterError> {
        let choice = Strategies::default()
            .choose(strategy)
            .map_err(|error| ParameterError::new(format!("{strategy:?}: {error}")))?;
        self.choose(router, prefix.into(), choice);
        Ok(())
    }

    fn choose(&mut self, router: RouterId, prefix: Name<'_>, choice: Choice) {
        if let Err(error) = self.routers[router.0].rib.set_strategy(prefix.as_bytes(), choice) {
            panic!("no strategy can be set for {prefix}: {}", error.text);
        }
    }

    /// Adds an application with a route for `prefix`, and returns its face. It answers each NDN Interest at once
    /// with the Data that `answer` gives, if any.
    pub fn add_producer<'a>(
        &mut self,
        router: RouterId,
        prefix: impl Into<Name<'a>>,
        answer: impl FnMut(Interest<&[u8]>) -> Option<Vec<u8>> + 'static,
    ) -> FaceId {
        let face = self.routers[router.0].face(Flags::LOCAL);
        self.peers.insert((router, face), Peer::Producer(Box::new(answer)));
        self.add_route(router, prefix, face, 0);
        face
    }

    /// Adds an application for [`Self::send`] and [`Self::receive`].
    pub fn add_consumer(&mut self, router: RouterId) -> Consumer {
        let end = (router, self.routers[router.0].face(Flags::LOCAL));
        self.peers.insert(end, Peer::Consumer(Vec::new()));
        Consumer(end)
    }

    /// Gives a consumer's router an NDN or CCNx frame, and does all that follows before any time passes.
    pub fn send(&mut self, from: Consumer, frame: &[u8]) {
        self.transmit(from.0, frame.into(), 0);
        self.advance(Duration::ZERO);
    }

    /// What has reached a consumer since the last call, oldest first.
    pub fn receive(&mut self, consumer: Consumer) -> Vec<Delivery> {
        match self.peers.get_mut(&consumer.0) {
            Some(Peer::Consumer(deliveries)) => std::mem::take(deliveries),
            _ => panic!("that consumer is another network's"),
        }
    }

    /// Lets time pass: frames arrive, timers fire and Interests expire.
    pub fn advance(&mut self, time: Duration) {
        let end_us = self.now_us.saturating_add(micros(time));
        loop {
            // A router's timers are kept by the millisecond.
            let is_waiting = self.routers.iter().any(|router| router.pit_entries() > 0);
            let tick_us = if is_waiting { (self.now_us / 1000 + 1) * 1000 } else { u64::MAX };
            match self.in_flight.first_entry() {
                Some(frame) if frame.key().0 <= end_us && frame.key().0 < tick_us => {
                    let ((at_us, _), ((router, face), frame)) = frame.remove_entry();
                    self.now_us = at_us;
                    self.on_router(router, |router| router.receive(face, &frame));
                }
                _ if is_waiting && tick_us <= end_us => {
                    self.now_us = tick_us;
                    for router in 0..self.routers.len() {
                        self.on_router(RouterId(router), |router| router.advance_ms(0));
                    }
                }
                _ => return self.now_us = end_us,
            }
        }
    }

    /// One of a router's counters, by its name in `h2c status --json`, such as `dram_hits` or `interests_out`.
    /// `None` if there is no such counter. Gauges are not among them.
    pub fn counter(&self, router: RouterId, name: &str) -> Option<u64> {
        let counter = Counter::ALL.iter().find(|counter| counter.name() == name && !counter.is_gauge())?;
        Some(self.routers[router.0].counters.get(*counter))
    }

    /// Brings a router's clock up to date, acts on it, and carries what it sends.
    fn on_router(&mut self, id: RouterId, act: impl FnOnce(&mut Router) -> Vec<SentPacket>) {
        let router = &mut self.routers[id.0];
        router.now_us = self.now_us;
        for mut sent in act(router) {
            // There is no control thread to add an announcement, so the Data goes on without.
            if sent.fields.tag == Tag::Unannounced {
                sent.face = FaceId(sent.fields.incoming_face);
                sent.fields = LinkFields { token: sent.fields.token, ..LinkFields::NONE };
            }
            let (end, at) = ((id, sent.face), self.now());
            match self.peers.get_mut(&end) {
                Some(&mut Peer::Router(other, link)) if !link.loses(&mut self.rng) => {
                    self.transmit(other, sent.frame(), micros(link.delay))
                }
                Some(Peer::Consumer(deliveries)) => {
                    deliveries.push(Delivery { at, packet: sent.packet, nack: sent.fields.nack })
                }
                Some(Peer::Producer(answer)) => {
                    let interest =
                        Interest::parse(&sent.packet[..]).ok().filter(|_| sent.fields.nack.is_none());
                    if let Some(data) = interest.and_then(answer) {
                        self.transmit(end, data, 0);
                    }
                }
                _ => {}
            }
        }
    }

    fn transmit(&mut self, to: End, frame: Vec<u8>, delay_us: u64) {
        self.frames_sent += 1;
        self.in_flight.insert((self.now_us.saturating_add(delay_us), self.frames_sent), (to, frame));
    }
}
