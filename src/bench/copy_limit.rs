//! Hits and misses over memif, as multiples of a loop that only prefetches and copies the same Data.
//!
//! The client shares no work with the timed part. It fills a ring, starts the clock, publishes the ring, and stops the
//! clock when every answer is there. Only then does it read them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::face::memif::{self, Channel, handshake};
use h2c_io::units::Size;
use h2c_mem::region::{Commit, Region};
use h2c_tools::traffic::catalogue::{Catalogue, ChunkId, Head, Packets};
use h2c_tools::traffic::commands::command_interest;
use h2c_tools::traffic::connection::MEMIF_SHAPE;
use h2c_tools::traffic::workload;
use h2c_wire::mgmt::Parameters;
use h2c_wire::{InterestBuilder, LinkPacket, MAX_FRAME_BYTES};
use serde::Deserialize;
use socket2::Socket;

use super::Setting;
use super::bare::answers::{Answers, index_of, prefetch_rest};
use super::figures::{Figure, Target};
use super::rig::{self, Rig};
use super::working_set::WorkingSet;
use crate::config::{Config, Poll};

const RING: usize = 1 << MEMIF_SHAPE.log2_slots;
const BUFFER_BYTES: usize = MEMIF_SHAPE.buffer_bytes as usize;
/// Each side's turn in a round.
const RINGS_PER_ROUND: usize = 64;
const LIFETIME_MS: u16 = 4000;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CopyLimit {
    cases: Vec<Case>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    label: String,
    #[serde(default)]
    packets: Packets,
    chunk_size: Size,
    working_set: Size,
    #[serde(default)]
    misses: bool,
    /// The share of the hits that name only an object, with CanBePrefix.
    #[serde(default)]
    prefix_share: f64,
    target: Option<Target>,
}

struct Client {
    channel: Channel,
    scratch: Vec<u8>,
    _socket: Socket,
}

impl Client {
    fn connect(config: &Config) -> Result<Self> {
        let socket = memif::connect(config.listen.memif.as_ref().context("the router has no memif socket")?)?;
        Ok(Self {
            channel: handshake::join(&socket, MEMIF_SHAPE)?,
            scratch: vec![0; MAX_FRAME_BYTES],
            _socket: socket,
        })
    }

    /// The router sees it only when the ring is published.
    fn put<const N: usize>(&mut self, parts: [&[u8]; N]) -> Result<()> {
        self.channel.send(parts).ok().context("the ring is full")
    }

    fn await_frames(&self, count: usize) -> Result<()> {
        let began = Instant::now();
        while self.channel.filled() < count {
            ensure!(began.elapsed() < Duration::from_secs(10), "the router stopped answering");
            std::hint::spin_loop();
        }
        Ok(())
    }

    /// Reads a frame for each of `ids`, in order. Unless `is_whole`, only its start is read.
    fn check(
        &mut self,
        ids: &[ChunkId],
        is_whole: bool,
        is_right: impl Fn(&LinkPacket<&[u8]>, usize) -> bool,
    ) -> Result<()> {
        let (mut at, mut right) = (0, 0);
        self.channel.receive(ids.len(), |frame| {
            if let Some(frame) = frame {
                frame.copy_to(&mut self.scratch[..if is_whole { MAX_FRAME_BYTES } else { 128 }]);
                right += usize::from(
                    LinkPacket::parse(&self.scratch[..frame.len()]).is_ok_and(|frame| is_right(&frame, at)),
                );
            }
            at += 1;
        });
        ensure!(right == ids.len(), "{} packets were wrong", ids.len() - right);
        Ok(())
    }
}

struct Clients<'a> {
    catalogue: &'a Catalogue,
    consumer: Client,
    /// For misses.
    producer: Option<Client>,
    prefix_share: f64,
    rng: fastrand::Rng,
}

impl Clients<'_> {
    /// The router's time for one ring of requests.
    fn request(&mut self, ids: &[ChunkId], is_whole: bool) -> Result<Duration> {
        let (catalogue, mut head, mut time) = (self.catalogue, Head::new(), Duration::ZERO);
        let by_prefix: Vec<bool> = ids.iter().map(|_| self.rng.f64() < self.prefix_share).collect();
        for (&id, &by_prefix) in ids.iter().zip(&by_prefix) {
            catalogue.write_interest(&mut head, id, self.rng.u32(..), LIFETIME_MS);
            if by_prefix {
                let name = &catalogue.object_name(id.object);
                let interest =
                    InterestBuilder { name, can_be_prefix: true, must_be_fresh: true, ..Default::default() };
                head = interest.nonce(self.rng.u32(..)).build().into_iter().collect();
            }
            self.consumer.put([&catalogue.link_fields(id).header(None, head.len()), &head])?;
        }
        let mut began = Instant::now();
        self.consumer.channel.flush();
        if let Some(producer) = &mut self.producer {
            producer.await_frames(ids.len())?;
            time = began.elapsed();
            producer
                .check(ids, is_whole, |frame, at| catalogue.identify(frame.payload()) == Some(ids[at]))?;
            ids.iter().try_for_each(|&id| producer.put(catalogue.data(&mut head, id)))?;
            began = Instant::now();
            producer.channel.flush();
        }
        self.consumer.await_frames(ids.len())?;
        time += began.elapsed();
        self.consumer.check(ids, is_whole, |frame, at| {
            let is_asked = |id: &ChunkId| *id == ids[at] || (by_prefix[at] && id.object == ids[at].object);
            let id = catalogue.identify(frame.payload()).filter(is_asked);
            let is_right = id.is_some_and(|id| !is_whole || catalogue.is_right(frame.payload(), id));
            (is_right && *frame.fields() == catalogue.link_fields(ids[at]))
                || (by_prefix[at] && frame.nack().is_some())
        })?;
        Ok(time)
    }
}

/// The loop's time for one ring. Each answer is on its way at least 4 KiB ahead of its copy.
fn copy(answers: &Answers, indices: &[usize], ring: &mut [u8]) -> Duration {
    let (began, ahead) = (Instant::now(), 4096usize.div_ceil(answers.len));
    for (at, buffer) in ring.chunks_exact_mut(BUFFER_BYTES).enumerate().take(indices.len()) {
        indices.get(at + 8 + ahead).inspect(|&&index| _ = answers.get(index));
        indices.get(at + ahead).inspect(|&&index| prefetch_rest(answers.get(index)));
        buffer[..answers.len].copy_from_slice(answers.get(indices[at]));
    }
    std::hint::black_box(ring);
    began.elapsed()
}

impl Case {
    fn measure(&self, rig: &Rig<'_>, duration: Duration) -> Result<[Figure; 3]> {
        let set = WorkingSet::new(self.chunk_size, self.working_set, self.packets)?;
        let (catalogue, mut config) = (&set.catalogue, rig.config(set.dram_bytes()));
        ensure!(self.chunk_size.0 <= 4200, "chunk_size must be at most 4200, so that a Data fits one buffer");
        ensure!(
            self.prefix_share == 0.0 || (!self.misses && (0.0..=1.0).contains(&self.prefix_share)),
            "prefix_share is for hits, and from 0 to 1"
        );
        config.threads.poll = Poll::Busy;
        let (router, answers) = (set.router(rig, &config)?, Answers::new(catalogue, set.objects)?);
        let (consumer, rng) = (Client::connect(&config)?, fastrand::Rng::new());
        let mut clients =
            Clients { catalogue, consumer, producer: None, prefix_share: self.prefix_share, rng };
        let mut requests = rig::downloads(workload::uniform(set.objects, 1));
        if self.misses {
            let producer = clients.producer.insert(Client::connect(&config)?);
            let route = Parameters::named(catalogue.prefix());
            producer.put([&command_interest("rib/register", &route)])?;
            producer.channel.flush();
            producer.await_frames(1)?;
            producer.channel.receive(1, |_| {});
            requests = rig::downloads(Box::new(set.objects..));
        }
        let (mut copied, mut ring) = (
            rig::downloads(workload::uniform(set.objects, 2)),
            Region::new(RING * BUFFER_BYTES, Commit::Now, true)?,
        );
        let (began, misses, mut rounds) = (Instant::now(), router.shared.total(Counter::Misses), Vec::new());
        // The first round checks every byte, and is not counted.
        while rounds.len() < 4 || began.elapsed() < duration {
            rig.report(&self.label)?;
            let (mut ours, mut theirs) = (Duration::ZERO, Duration::ZERO);
            for _ in 0..RINGS_PER_ROUND {
                ours +=
                    clients.request(&requests.by_ref().take(RING).collect::<Vec<_>>(), rounds.is_empty())?;
            }
            for _ in 0..RINGS_PER_ROUND {
                theirs +=
                    copy(&answers, &copied.by_ref().take(RING).map(index_of).collect::<Vec<_>>(), &mut ring);
            }
            rounds.push([ours, theirs].map(|time| time.as_nanos() as f64 / (RINGS_PER_ROUND * RING) as f64));
        }
        // The prefix index forgets a few objects, where too many share a bucket.
        let allowed = (rounds.len() * RINGS_PER_ROUND * RING) as f64 * self.prefix_share / 1000.0;
        ensure!(
            self.misses || (router.shared.total(Counter::Misses) - misses) as f64 <= allowed,
            "some requests missed the cache"
        );
        let [ours, theirs] = [0, 1].map(|side| rounds[1..].iter().map(move |round| round[side]));
        Ok([
            Figure::new(format!("{}: router", self.label), "ns", ours.clone()),
            Figure::new(format!("{}: copying", self.label), "ns", theirs.clone()),
            Figure::ratio(format!("{}: router / copying", self.label), ours, theirs).against(self.target),
        ])
    }
}

impl CopyLimit {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let rig = Rig::new(setting)?;
        rig.need_two_cores()?;
        let measure = |case: &Case| case.measure(&rig, setting.duration / self.cases.len() as u32);
        Ok(self.cases.iter().map(measure).collect::<Result<Vec<_>>>()?.concat())
    }
}
