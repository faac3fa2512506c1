//! Whether a worker's costs grow with the faces that wait on one Interest, or with the size of its PIT.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, ensure};
use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::origin::Origin;
use h2c_core::faces::{Face, FaceId, FaceTable, Flags};
use h2c_core::fib::{FibEntry, Hop};
use h2c_core::forward::{Context, Egress, Forwarder, Relay};
use h2c_core::links::Links;
use h2c_core::packet::Packet;
use h2c_core::routes::{Change, Routes};
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::interest::InterestBuilder;
use h2c_wire::lp::LinkFields;
use h2c_wire::segment::Sharding;

use super::Setting;
use super::figures::{Figure, Target};
use super::rig::Rig;
use crate::runtime::forwarder_config;

const ROUNDS: u32 = 9;
const INTERESTS_OF_A_CLOSED_FACE: u64 = 4;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Crowds {
    /// Each is a small number and a large one.
    faces: [usize; 2],
    entries: [usize; 2],
    target: Option<Target>,
}

struct Nowhere;

impl Links for Nowhere {
    fn send(&mut self, _: Face, _: &LinkFields, _: &Buf) {}
}

impl Egress for Nowhere {
    fn relay(&mut self, _: usize, _: Relay) -> bool {
        false
    }
}

/// A worker whose every Interest stays pending.
struct Worker {
    table: Arc<FaceTable>,
    faces: Vec<FaceId>,
    counters: Arc<Counters>,
    routes: Routes,
    nonce: u32,
    forwarder: Forwarder,
}

impl Worker {
    /// `faces` faces wait on the name numbered 0, and the first of them on `entries` names in all.
    fn new(rig: &Rig<'_>, faces: usize, entries: usize) -> Result<Self> {
        let mut config = rig.config(1 << 20);
        (config.limits.pit, config.limits.pit_per_face) = (faces + entries + 1024, Some(entries + 1));
        let sharding = Sharding { workers: 1, stripes: Sharding::FINEST, segment_chunks: 8 };
        let config = forwarder_config(&config, 0, sharding, &[], h2c_mem::secret());
        let (table, counters) = (Arc::new(FaceTable::new(faces + 1, 1)), Arc::<Counters>::default());
        let forwarder = Forwarder::new(config, table.clone(), Arc::default(), counters.clone())?;
        let mut routes = Routes::new(1, 0);
        let hops = [Hop::own(FaceId::NULL, 0)].into();
        routes.apply(Change::Fib([].into(), Some(FibEntry { hops, ..FibEntry::default() })));
        let mut worker = Self { table, faces: Vec::new(), counters, routes, nonce: 0, forwarder };
        for _ in 0..faces {
            let face = worker.open()?;
            worker.faces.push(face);
            worker.ask(face, 0)?;
        }
        for number in 1..entries as u64 {
            worker.ask(worker.faces[0], number)?;
            if number % 65536 == 0 {
                rig.report("filling the PIT")?;
            }
        }
        Ok(worker)
    }

    fn open(&self) -> Result<FaceId> {
        self.table.open(Flags::LOCAL, 0, Origin::default()).context("the face table is full")
    }

    fn packet(&mut self, face: FaceId, number: u64) -> Result<Packet> {
        self.nonce += 1;
        let name = [&[8, 8], &number.to_be_bytes()[..]].concat();
        let interest = InterestBuilder { name: &name, nonce: Some(self.nonce), ..Default::default() }.build();
        let face = self.table.get(face).context("the face is closed")?;
        let buf = self.forwarder.store.pool().copy(&interest).ok_or(Counter::NoBuffer);
        buf.and_then(|buf| Packet::decode(buf, &LinkFields::NONE, face, Time(0)))
            .map_err(|why| anyhow!(why.help()))
    }

    fn ask(&mut self, face: FaceId, number: u64) -> Result<()> {
        let packet = self.packet(face, number)?;
        self.forwarder.process_one(packet, &mut Context::new(0, &self.routes, &mut Nowhere).erased());
        Ok(())
    }

    /// Faces repeat the Interest that they all wait on, in a random order.
    fn interest_ns(&mut self, time: Duration) -> Result<f64> {
        let (mut spent, mut count) = (Duration::ZERO, 0);
        while spent < time {
            let packets = (0..64).map(|_| self.packet(self.faces[fastrand::usize(..self.faces.len())], 0));
            let mut packets = packets.collect::<Result<Vec<_>>>()?;
            let began = Instant::now();
            self.forwarder.process(&mut packets, &mut Context::new(0, &self.routes, &mut Nowhere));
            (spent, count) = (spent + began.elapsed(), count + 64);
        }
        Ok(spent.as_nanos() as f64 / f64::from(count))
    }

    /// Until the worker has done all that the closing causes.
    fn closing_ns(&mut self, time: Duration) -> Result<f64> {
        let (mut spent, mut count, started) = (Duration::ZERO, 0, Instant::now());
        while count == 0 || started.elapsed() < time {
            let face = self.open()?;
            for _ in 0..INTERESTS_OF_A_CLOSED_FACE {
                self.ask(face, u64::MAX - u64::from(self.nonce))?;
            }
            let began = Instant::now();
            self.table.close(face);
            self.forwarder.face_closed(face);
            while self.forwarder.work(&mut Context::new(0, &self.routes, &mut Nowhere)) {}
            (spent, count) = (spent + began.elapsed(), count + 1);
        }
        Ok(spent.as_nanos() as f64 / f64::from(count))
    }

    fn check_holds(&mut self, entries: usize) -> Result<()> {
        self.forwarder.publish_gauges();
        let [held, misses, asked] = [Counter::PitEntries, Counter::Misses, Counter::InterestsIn]
            .map(|counter| self.counters.get(counter));
        ensure!(
            held == entries as u64 && misses == asked,
            "the PIT has {held} entries, and took {misses} of {asked} Interests"
        );
        Ok(())
    }
}

impl Crowds {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let is_within = |sizes: [usize; 2], most| 1 <= sizes[0] && sizes[0] <= sizes[1] && sizes[1] <= most;
        ensure!(
            is_within(self.faces, 60_000) && is_within(self.entries, 10_000_000),
            "faces and entries are each a small number and a large one, from 1 to 60000 and to 10000000"
        );
        let (rig, time, mut figures) = (Rig::new(setting)?, setting.duration / ROUNDS / 4, Vec::new());
        type Measure = fn(&mut Worker, Duration) -> Result<f64>;
        let cases: [(_, _, _, Measure); 2] = [
            ("an Interest", "faces waiting", self.faces.map(|faces| (faces, faces, 1)), Worker::interest_ns),
            (
                "closing a face",
                "PIT entries",
                self.entries.map(|entries| (entries, 1, entries)),
                Worker::closing_ns,
            ),
        ];
        for (work, unit, sizes, measure) in cases {
            let workers = sizes.iter().map(|&(_, faces, entries)| Worker::new(&rig, faces, entries));
            let (mut workers, mut costs) = (workers.collect::<Result<Vec<_>>>()?, [Vec::new(), Vec::new()]);
            for _ in 0..ROUNDS {
                rig.report(work)?;
                for (worker, costs) in workers.iter_mut().zip(&mut costs) {
                    costs.push(measure(worker, time)?);
                }
            }
            for ((worker, (size, _, entries)), costs) in workers.iter_mut().zip(sizes).zip(&costs) {
                worker.check_holds(entries)?;
                figures.push(Figure::new(format!("{work}, with {size} {unit}"), "ns", costs.clone()));
            }
            let [small, large] = costs;
            figures.push(
                Figure::ratio(format!("cost of {work}, large / small"), large, small).against(self.target),
            );
        }
        Ok(figures)
    }
}
