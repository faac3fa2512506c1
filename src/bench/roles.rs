//! Each role on its own, fed from memory, and the cores that this suggests for faster links.
//!
//! Nothing here copies a payload, as with a card that sends straight from the cache. No driver's cost is included.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::{Face, FaceTable, Flags};
use h2c_core::forward::{Context, Egress, Forwarder, MAX_BURST, Relay};
use h2c_core::links::Links;
use h2c_core::packet::{Incoming, Packet};
use h2c_core::routes::Routes;
use h2c_io::face::transceiver::{Command, Transceiver};
use h2c_io::face::{Flow, Frame, Inbox, Link, Wakeup};
use h2c_io::units::Size;
use h2c_mem::pool::{Buf, Pool};
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_tools::traffic::catalogue::Catalogue;
use h2c_tools::traffic::workload;
use h2c_wire::lp::LinkFields;
use h2c_wire::segment::Sharding;
use nix::sys::epoll::{Epoll, EpollCreateFlags};

use super::Setting;
use super::bare::answers::working_set;
use super::figures::Figure;
use super::rig::{self, OBJECT_CHUNKS, Rig};
use crate::runtime::plan::pin;
use crate::runtime::{Outgoing, forwarder_config};

const ROUNDS: u32 = 9;
const SHARDING: Sharding = Sharding { workers: 8, stripes: Sharding::FINEST, segment_chunks: 8 };

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Roles {
    /// For each worker.
    working_set: Size,
    line_gbps: Vec<u32>,
}

/// A link that always has Interests, and sends by forgetting.
struct Source {
    interests: Arc<[u8]>,
    len: usize,
    at: usize,
}

impl Link for Source {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::None
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        for _ in 0..inbox.room() {
            if let Some(buf) = inbox.add(self.len) {
                buf.copy_from_slice(&self.interests[self.at..][..self.len]);
            }
            self.at = if self.at + self.len == self.interests.len() { 0 } else { self.at + self.len };
        }
        Flow::More
    }

    fn send(&mut self, frame: Frame<'_>) -> Result<(), Counter> {
        black_box(frame);
        Ok(())
    }

    fn flush(&mut self, _: &Counters) -> Flow {
        Flow::Done
    }

    fn queued_bytes(&self) -> usize {
        0
    }
}

/// Takes a reference to each answer, as a ring would.
struct Sink;

impl Links for Sink {
    fn send(&mut self, _: Face, _: &LinkFields, packet: &Buf) {
        black_box(packet.clone());
    }
}

impl Egress for Sink {
    fn relay(&mut self, _: usize, _: Relay) -> bool {
        false
    }
}

/// A receive role on a [`Source`], and a worker with a full cache.
struct Bench {
    transceiver: Transceiver,
    face: Face,
    packets: Vec<Packet>,
    counters: Arc<Counters>,
    routes: Routes,
    forwarder: Forwarder,
}

/// Nanoseconds for each packet, where `burst` returns how many it handled.
fn time_each(time: Duration, mut burst: impl FnMut() -> usize) -> f64 {
    let (began, mut packets) = (Instant::now(), 0);
    while began.elapsed() < time {
        packets += (0..16).map(|_| burst()).sum::<usize>();
    }
    began.elapsed().as_nanos() as f64 / packets as f64
}

impl Bench {
    fn new(rig: &Rig<'_>, catalogue: &Catalogue, objects: u64) -> Result<Self> {
        let (faces, counters) = (Arc::new(FaceTable::new(4, 1)), Arc::<Counters>::default());
        let face = faces
            .open(Flags::LOCAL, 0, Default::default())
            .and_then(|id| faces.get(id))
            .expect("the table is empty");
        let config = rig.config(
            objects * u64::from(OBJECT_CHUNKS) * Pool::footprint_of(catalogue.data_bytes()) as u64
                + (1 << 20),
        );
        let config =
            forwarder_config(&config, 0, Sharding { workers: 1, ..SHARDING }, &[], h2c_mem::secret());
        let mut forwarder = Forwarder::new(config, faces.clone(), Arc::default(), counters.clone())?;
        for data in working_set(catalogue, objects) {
            let buf = forwarder.store.pool().copy(&data).ok_or(Counter::NoBuffer);
            let packet = buf
                .and_then(|buf| Packet::decode(buf, &LinkFields::default(), face, Time(0)))
                .map_err(|why| anyhow!(why.help()))?;
            let data = packet.into_buf();
            forwarder.store.insert(forwarder.store.key_of(data.name()), &data, false);
        }
        let ids = rig::downloads(workload::uniform(objects, 1)).take(1 << 20);
        let interests: Vec<u8> = ids.flat_map(|id| catalogue.interest_frame(id, 1, 1000)).collect();
        let mut transceiver = Transceiver::new(
            0,
            Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?),
            faces,
            counters.clone(),
            (h2c_core::reassembly::Reassembler::new(0), h2c_core::reliability::Outbox::new(0)?),
            h2c_io::face::capture::ring().0,
        );
        transceiver.command(Command::AttachLink(
            face.id,
            Box::new(Source { len: interests.len() >> 20, interests: interests.into(), at: 0 }),
        ));
        Ok(Self {
            transceiver,
            face,
            packets: Vec::with_capacity(MAX_BURST),
            counters,
            routes: Routes::new(1, 0),
            forwarder,
        })
    }

    fn receive(&mut self) -> usize {
        self.transceiver.receive(self.forwarder.store.pool(), &mut self.packets, MAX_BURST, Time(0));
        self.packets.len()
    }

    /// Parsing, choosing the worker, and handing an answer to the link.
    fn receive_role_ns(&mut self, time: Duration) -> f64 {
        time_each(time, || {
            let count = self.receive();
            for packet in self.packets.drain(..) {
                black_box(packet.worker(&SHARDING));
                if let Packet::Interest(request) = &packet {
                    self.transceiver.send(self.face, &request.fields, request.packet.buffer(), Time(0));
                }
                self.forwarder.store.pool().release(packet.into_buf());
            }
            self.transceiver.flush();
            count
        })
    }

    /// Hits, with their source's parsing included.
    fn worker_ns(&mut self, time: Duration) -> f64 {
        time_each(time, || {
            let count = self.receive();
            self.forwarder.process(&mut self.packets, &mut Context::new(0, &self.routes, &mut Sink));
            count
        })
    }

    /// An Interest to a thread on `core` and an answer back, through the router's rings and with no other work.
    fn hand_off_ns(&mut self, time: Duration, core: usize) -> Result<f64> {
        let ((mut there, mut arrivals), (mut back, mut returns)) =
            (rtrb::RingBuffer::<Packet>::new(1024), rtrb::RingBuffer::new(8192));
        let (face, mut pool) = (self.face, Pool::new(8 << 20, Commit::OnUse, false)?);
        self.receive();
        let Some(Packet::Interest(model)) = self.packets.pop() else {
            unreachable!("the source always has Interests")
        };
        self.packets.clear();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let _ = pin(&[core]);
                while !arrivals.is_abandoned() {
                    while let Ok(packet) = arrivals.pop() {
                        black_box(packet.key().0[0]);
                        let _ =
                            back.push(Outgoing { face, fields: LinkFields::NONE, packet: packet.into_buf() });
                    }
                }
            });
            let ns = time_each(time, || {
                for _ in 0..there.slots().min(MAX_BURST) {
                    if let Some(copy) = model.packet.copy(|len| pool.alloc(len)) {
                        let _ = there.push(Packet::Interest(Incoming { packet: copy.convert(), ..model }));
                    }
                }
                std::iter::from_fn(|| returns.pop().ok())
                    .take(2 * MAX_BURST)
                    .map(|outgoing| pool.release(outgoing.packet))
                    .count()
            });
            drop(there);
            Ok(ns)
        })
    }
}

impl Roles {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, catalogue) = (Rig::new(setting)?, rig::catalogue(4096)?);
        rig.need_two_cores()?;
        ensure!(self.working_set.0 >= 1 << 20, "working_set must be at least 1MiB");
        let (objects, time, other_core) =
            (self.working_set.0 >> 15, setting.duration / ROUNDS / 4, rig.subject_core());
        rig.become_generator()?;
        let (mut first, mut second, mut rounds) =
            (Bench::new(&rig, &catalogue, objects)?, Bench::new(&rig, &catalogue, objects)?, Vec::new());
        for _ in 0..ROUNDS {
            rig.report("measuring the roles")?;
            let (receive, hand_off, alone) =
                (first.receive_role_ns(time), first.hand_off_ns(time, other_core)?, first.worker_ns(time));
            let together = std::thread::scope(|scope| {
                let other = scope.spawn(|| pin(&[other_core]).map(|()| second.worker_ns(time)));
                anyhow::Ok([first.worker_ns(time), other.join().map_err(|_| anyhow!("a worker died"))??])
            })?;
            rounds.push([receive, hand_off, alone, alone / together[0] + alone / together[1]]);
        }
        ensure!(
            [&first, &second].iter().all(|bench| bench.counters.get(Counter::Misses) == 0),
            "some requests missed the cache"
        );
        let titles = [
            ("the receive role", "ns"),
            ("a hand-off, there and back", "ns"),
            ("a worker, with its source", "ns"),
            ("two workers / one", "ratio"),
        ];
        let mut figures: Vec<_> = (0..)
            .zip(titles)
            .map(|(at, (label, unit))| Figure::new(label, unit, rounds.iter().map(|round| round[at])))
            .collect();
        let [receive, hand_off, worker, scaling] = [0, 1, 2, 3].map(|at| figures[at].median);
        let packet_bits = 8.0 * catalogue.data_bytes() as f64;
        for &gbps in &self.line_gbps {
            let cores_for =
                |ns: f64| (f64::from(gbps) / packet_bits * (ns + hand_off) / (scaling / 2.0).min(1.0)).ceil();
            figures.push(Figure::single(
                format!("projected for {gbps} Gbps: receive roles"),
                "cores",
                cores_for(receive),
            ));
            figures.push(Figure::single(
                format!("projected for {gbps} Gbps: workers"),
                "cores",
                cores_for(worker),
            ));
        }
        Ok(figures)
    }
}
