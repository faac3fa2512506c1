//! Every consumer and every origin's producer, on one thread, so that requests start in the simulator's order.
//!
//! A request waits while an earlier one for its object is in flight. So no router ever joins two of them, which would
//! spare the origin as a hit does.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::packet::Kind;
use h2c_net::demand::Demand;
use h2c_net::deploy::Content;
use h2c_net::network::NodeId;
use h2c_tools::traffic::catalogue::{ChunkId, Head};
use h2c_wire::lp::LinkFields;
use h2c_wire::mgmt::Parameters;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use super::application::Application;
use super::routers::Routers;
use crate::mgmt::client::Client;

/// Long, so that a busy machine is not taken for a loss.
const LIFETIME_MS: u16 = 10_000;
/// After so many failures in a row, the rest would only take hours to fail too.
const MOST_FAILURES_IN_A_ROW: u32 = 10;
const TICK_MS: u8 = 100;

/// Each request ends as one of the first four.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub answered: u64,
    pub timeouts: u64,
    pub nacks: u64,
    /// Its Data had the wrong content.
    pub wrong: u64,
    /// Of those that were answered, added up.
    pub latency: Duration,
    /// The Interests that each origin's producer answered.
    pub produced: Vec<u64>,
}

impl Tally {
    pub fn failures(&self) -> u64 {
        self.timeouts + self.nacks + self.wrong
    }
}

struct Download {
    /// A place among the consumers.
    consumer: usize,
    began: Instant,
    /// A bit for each chunk that has not come.
    missing: u64,
}

pub struct Traffic<'a> {
    demand: &'a Demand,
    content: &'a Content,
    /// In the order of `demand`, as are `producers`.
    consumers: Vec<Application>,
    producers: Vec<Application>,
    /// By object.
    downloads: HashMap<u64, Download>,
    nonce: u32,
    failures_in_a_row: u32,
    tally: Tally,
}

impl<'a> Traffic<'a> {
    pub fn connect(routers: &Routers, demand: &'a Demand, content: &'a Content) -> Result<Self> {
        let consumer = |&node| routers.connect(node).map(Application::new);
        let producer = |(origin, &node)| {
            let (stream, prefix) = (routers.connect(node)?, Parameters::named(content.prefix(origin)));
            Client::new(stream.try_clone()?.into())?.command("rib/register", &prefix)?;
            Ok(Application::new(stream))
        };
        Ok(Self {
            demand,
            content,
            consumers: demand.consumers.iter().map(consumer).collect::<Result<_>>()?,
            producers: demand.origins.iter().enumerate().map(producer).collect::<Result<_>>()?,
            downloads: HashMap::new(),
            nonce: 0,
            failures_in_a_row: 0,
            tally: Tally::default(),
        })
    }

    /// Returns when all `requests` have ended. Ten times a second, `tick` is told how many have.
    pub fn run(
        &mut self,
        requests: impl Iterator<Item = (NodeId, u64)>,
        window: usize,
        mut tick: impl FnMut(u64) -> Result<()>,
    ) -> Result<Tally> {
        self.tally = Tally { produced: vec![0; self.producers.len()], ..Tally::default() };
        let (mut requests, mut ticked_at) = (requests.peekable(), Instant::now());
        loop {
            while self.downloads.len() < window
                && let Some((node, object)) = requests.next_if(|next| !self.downloads.contains_key(&next.1))
            {
                self.ask(node, object)?;
            }
            if self.downloads.is_empty() {
                return Ok(std::mem::take(&mut self.tally));
            }
            self.receive()?;
            if ticked_at.elapsed().as_millis() < TICK_MS.into() {
                continue;
            }
            self.time_out();
            ticked_at = Instant::now();
            tick(self.tally.answered + self.tally.failures())?;
            let Tally { timeouts, nacks, wrong, .. } = self.tally;
            ensure!(
                self.failures_in_a_row < MOST_FAILURES_IN_A_ROW,
                "the routers have stopped answering: {timeouts} timeouts, {nacks} Nacks and {wrong} wrong Data"
            );
        }
    }

    fn ask(&mut self, node: NodeId, object: u64) -> Result<()> {
        let consumer =
            self.demand.consumers.iter().position(|&other| other == node).expect("it is a consumer");
        let (origin, chunks, mut interest) =
            (self.demand.origin_index(object), self.content.chunks(), Head::new());
        for chunk in 0..chunks {
            self.nonce = self.nonce.wrapping_add(1);
            let catalogue = self.content.catalogue(origin, chunk);
            catalogue.write_interest(&mut interest, ChunkId { object, chunk }, self.nonce, LIFETIME_MS);
            self.consumers[consumer].send(&LinkFields::NONE, &[&interest]);
        }
        self.downloads
            .insert(object, Download { consumer, began: Instant::now(), missing: (1 << chunks) - 1 });
        self.consumers[consumer].flush().context("cannot write to a consumer's router")
    }

    /// Waits for packets, for a tick at most.
    fn receive(&mut self) -> Result<()> {
        let applications = self.consumers.iter().chain(&self.producers);
        let mut streams: Vec<_> = applications
            .map(|application| PollFd::new(application.stream.as_fd(), PollFlags::POLLIN))
            .collect();
        match poll(&mut streams, TICK_MS) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let ready: Vec<_> = (0..streams.len()).filter(|&at| streams[at].any() == Some(true)).collect();
        for at in ready {
            match at.checked_sub(self.consumers.len()) {
                Some(origin) => self.produce(origin)?,
                None => {
                    for (packet, fields) in self.consumers[at].receive()? {
                        self.consume(at, &packet, &fields);
                    }
                }
            }
        }
        Ok(())
    }

    fn produce(&mut self, origin: usize) -> Result<()> {
        let (producer, mut head) = (&mut self.producers[origin], Head::new());
        for (packet, fields) in producer.receive()? {
            if Kind::of(&packet, &fields) == Kind::Interest
                && let Some(id) = self.content.catalogue(origin, 0).identify(&packet)
            {
                let data = self.content.catalogue(origin, id.chunk).data(&mut head, id);
                producer.send(&LinkFields { token: fields.token, ..LinkFields::NONE }, &data);
                self.tally.produced[origin] += 1;
            }
        }
        producer.flush().context("cannot write to an origin's router")
    }

    /// A packet that answers nothing in flight is late, and its request has been counted already.
    fn consume(&mut self, consumer: usize, packet: &[u8], fields: &LinkFields) {
        let identify = |origin| Some((origin, self.content.catalogue(origin, 0).identify(packet)?));
        let Some((origin, id)) = (0..self.producers.len()).find_map(identify) else { return };
        let Some(download) = self.downloads.get_mut(&id.object).filter(|it| it.consumer == consumer) else {
            return;
        };
        let is_right = || {
            id.chunk < self.content.chunks()
                && origin == self.demand.origin_index(id.object)
                && self.content.catalogue(origin, id.chunk).is_right(packet, id)
        };
        let failure = match Kind::of(packet, fields) {
            Kind::Interest => return,
            Kind::Nack => &mut self.tally.nacks,
            Kind::Data if !is_right() => &mut self.tally.wrong,
            Kind::Data => {
                download.missing &= !(1 << id.chunk);
                if download.missing == 0 {
                    self.tally.latency += download.began.elapsed();
                    (self.tally.answered, self.failures_in_a_row) = (self.tally.answered + 1, 0);
                    self.downloads.remove(&id.object);
                }
                return;
            }
        };
        *failure += 1;
        self.failures_in_a_row += 1;
        self.downloads.remove(&id.object);
    }

    fn time_out(&mut self) {
        let is_over =
            |_: &u64, download: &mut Download| download.began.elapsed().as_millis() > LIFETIME_MS.into();
        let count = self.downloads.extract_if(is_over).count();
        self.tally.timeouts += count as u64;
        self.failures_in_a_row += count as u32;
    }
}
