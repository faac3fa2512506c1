//! The three roles. Each is a `poll` step that does a bounded amount of work and says whether it did any.

use h2c_core::counters::{Counter, Counters};
use h2c_core::faces::{Face, FaceId, Flags};
use h2c_core::forward::{Context, Egress, Forwarder, MAX_BURST, Relay};
use h2c_core::links::Links;
use h2c_core::packet::Packet;
use h2c_core::routes::RoutesReader;
use h2c_core::store::job::{Job, Kind, Outcome};
use h2c_io::face::transceiver::Transceiver;
use h2c_io::ssd::engine::Engine;
use h2c_mem::pool::{Buf, PAGE_BYTES, Pool};
use h2c_mem::time::Time;
use h2c_wire::lp::LinkFields;
use rtrb::Consumer;

use super::plan::IoPlan;
use super::rings::Sender;
use super::shared::{Order, Phase, Report, Shared};

/// From each transceiver role to each worker.
pub const PACKET_RING_SLOTS: usize = 1024;
/// From each worker to each transceiver role. A worker takes no input while one is over half full.
pub const OUTGOING_RING_SLOTS: usize = 8192;
/// A transceiver role's own pool, which packets only pass through.
pub const TRANSIT_POOL_BYTES: usize = 32 << 20;
const JOBS_PER_POLL: usize = 8;

pub struct Outgoing {
    pub face: Face,
    pub fields: LinkFields,
    pub packet: Buf,
}

/// A transceiver role's rings.
pub struct Dispatcher {
    pub to_workers: Vec<Sender<Packet>>,
    pub from_workers: Vec<Consumer<Outgoing>>,
    /// In direct mode, the worker on this thread.
    pub worker: Option<usize>,
    pub pool: Pool,
}

pub struct TransceiverRole {
    pub index: usize,
    pub transceiver: Transceiver,
    pub packets: Vec<Packet>,
    pub burst: usize,
    /// Absent when packets skip the rings, or when it only sends.
    pub dispatcher: Option<Dispatcher>,
}

impl TransceiverRole {
    #[inline]
    pub fn read_mail(&mut self, shared: &Shared) -> bool {
        let mut progressed = false;
        while let Some(command) = shared.transceivers[self.index].commands.pop() {
            self.transceiver.command(command);
            progressed = true;
        }
        progressed
    }

    /// Call before passing packets on, so that the control thread hears of a face before any request from it.
    #[inline]
    pub fn report(&mut self, shared: &Shared) {
        while let Some(event) = self.transceiver.events.pop_front() {
            // A path can change any number of times, and must not take the places of other reports.
            if matches!(event, h2c_io::face::transceiver::Event::Path { .. })
                && shared.reports.room() <= shared.faces.places() + shared.workers.len()
            {
                return self.transceiver.events.push_front(event);
            }
            if let Err(Report::Face(event)) = shared.reports.push(Report::Face(event)) {
                return self.transceiver.events.push_front(event);
            }
        }
    }

    /// A step of a transceiver role whose packets go through rings.
    pub fn poll(&mut self, shared: &Shared, now: Time) -> bool {
        let mut progressed = self.read_mail(shared);
        let Some(dispatcher) = &mut self.dispatcher else { return progressed };
        for ring in &mut dispatcher.from_workers {
            for _ in 0..2 * MAX_BURST {
                let Ok(outgoing) = ring.pop() else { break };
                if let Ok(next) = ring.peek() {
                    self.transceiver.prepare(next.face.id, &next.packet);
                }
                self.transceiver.send(outgoing.face, &outgoing.fields, &outgoing.packet, now);
                progressed = true;
            }
        }
        self.transceiver.flush();
        dispatcher.pool.reclaim();
        // Frames are better left with their senders than read and dropped.
        let has_room = dispatcher.to_workers.iter().all(|ring| ring.has_room(self.burst))
            && dispatcher.pool.unused_bytes() >= 2 * MAX_BURST * PAGE_BYTES;
        if has_room && shared.phase() == Phase::Running {
            progressed |= self.transceiver.receive(&mut dispatcher.pool, &mut self.packets, self.burst, now);
        }
        for packet in self.packets.drain(..) {
            let worker = packet.worker(&shared.sharding);
            if dispatcher.worker.is_some_and(|ours| ours != worker) {
                shared.transceivers[self.index].counters.bump(Counter::PassedOn);
            }
            let pushed = dispatcher.to_workers[worker].push(packet);
            debug_assert!(pushed, "there was room for a burst");
        }
        dispatcher.to_workers.iter_mut().for_each(Sender::wake);
        self.report(shared);
        progressed
    }

    /// Whether it is waiting for room, which no doorbell announces.
    pub fn is_held_up(&self) -> bool {
        self.dispatcher.as_ref().is_some_and(|dispatcher| {
            dispatcher.to_workers.iter().any(|ring| !ring.has_room(self.burst))
                || dispatcher.pool.unused_bytes() < 2 * MAX_BURST * PAGE_BYTES
        })
    }
}

/// How a worker reaches the links.
pub trait Transmit {
    fn transmit(&mut self, face: Face, fields: &LinkFields, packet: &Buf, now: Time) -> Result<(), Counter>;
    /// Worth doing only on the thread that will copy the packet.
    fn prepare(&self, _face: FaceId, _packet: &Buf) {}
}

impl Transmit for Transceiver {
    #[inline(always)]
    fn prepare(&self, face: FaceId, packet: &Buf) {
        self.prepare(face, packet);
    }

    #[inline(always)]
    fn transmit(&mut self, face: Face, fields: &LinkFields, packet: &Buf, now: Time) -> Result<(), Counter> {
        self.send(face, fields, packet, now);
        Ok(())
    }
}

impl Transmit for Vec<Sender<Outgoing>> {
    #[inline(always)]
    fn transmit(&mut self, face: Face, fields: &LinkFields, packet: &Buf, _: Time) -> Result<(), Counter> {
        let outgoing = Outgoing { face, fields: *fields, packet: packet.clone() };
        self[usize::from(face.transceiver)].push(outgoing).then_some(()).ok_or(Counter::RingFull)
    }
}

/// A worker's own queues, and the rings for faces that are not on them.
impl Transmit for (&mut Transceiver, &mut Vec<Sender<Outgoing>>) {
    #[inline(always)]
    fn transmit(&mut self, face: Face, fields: &LinkFields, packet: &Buf, now: Time) -> Result<(), Counter> {
        // One transceiver role must number a reliable face's frames, and keep a paced one's rate.
        if self.0.has(face.id) && !face.flags.has(Flags::QUEUED) {
            self.0.transmit(face, fields, packet, now)
        } else {
            self.1.transmit(face, fields, packet, now)
        }
    }

    #[inline(always)]
    fn prepare(&self, face: FaceId, packet: &Buf) {
        if self.0.has(face) {
            self.0.prepare(face, packet);
        }
    }
}

struct Outlet<'a, T> {
    links: &'a mut T,
    shared: &'a Shared,
    counters: &'a Counters,
    now: Time,
}

impl<T: Transmit> Links for Outlet<'_, T> {
    #[inline(always)]
    fn send(&mut self, face: Face, fields: &LinkFields, packet: &Buf) {
        let sent = match face.id {
            id if id >= FaceId::FIRST => self.links.transmit(face, fields, packet, self.now),
            FaceId::MANAGEMENT => self.shared.requests.push(packet, fields, &self.shared.faces),
            _ => Err(Counter::NullFace),
        };
        if let Err(reason) = sent {
            self.counters.bump(reason);
        }
    }

    #[inline(always)]
    fn prepare(&self, face: FaceId, packet: &Buf) {
        self.links.prepare(face, packet);
    }
}

impl<T: Transmit> Egress for Outlet<'_, T> {
    fn relay(&mut self, worker: usize, relay: Relay) -> bool {
        self.shared.workers[worker].relays.push(relay).is_ok()
    }
}

pub struct WorkerRole {
    pub index: usize,
    pub routes: RoutesReader,
    /// By drive.
    pub to_drives: Vec<Sender<Box<Job>>>,
    pub from_drives: Vec<Consumer<Box<Job>>>,
    pub next_tick: Time,
    pub forwarder: Forwarder,
}

impl WorkerRole {
    /// Forwards `packets`, and does whatever else is due.
    #[inline]
    pub fn poll<T: Transmit>(
        &mut self,
        packets: &mut Vec<Packet>,
        links: &mut T,
        shared: &Shared,
        now_us: u64,
    ) -> bool {
        let now = Time::from_us(now_us);
        let (post, forwarder) = (&shared.workers[self.index], &mut self.forwarder);
        // The control thread has gone, and the router is halting.
        let Some(routes) = self.routes.enter() else { return false };
        let mut outlet = Outlet { links, shared, counters: &post.counters, now };
        let cx = &mut Context::new(now_us, &routes, &mut outlet);
        let mut progressed = !packets.is_empty() || !post.orders.is_empty() || !post.relays.is_empty();
        while let Some(order) = post.orders.pop() {
            obey(order, forwarder, &mut cx.erased());
        }
        std::iter::from_fn(|| post.relays.pop())
            .take(4 * MAX_BURST)
            .for_each(|relay| forwarder.on_relay(relay, &mut cx.erased()));
        if !packets.is_empty() {
            forwarder.process(packets, cx);
        }
        for ring in &mut self.from_drives {
            for job in std::iter::from_fn(|| ring.pop().ok()).take(JOBS_PER_POLL) {
                forwarder.complete(job, &mut cx.erased());
                progressed = true;
            }
        }
        if now >= self.next_tick {
            self.next_tick = now.after_ms(50);
            forwarder.tick(&mut cx.erased());
        }
        progressed |= forwarder.work(cx);
        if forwarder.store.is_erasing() {
            // The queue has a place for this beside every face's events.
            if let Some(count) = forwarder.store.step_erase() {
                let _ = shared.reports.push(Report::Erased(count));
            }
            progressed = true;
        }
        if let phase @ (Phase::Saving | Phase::Settling) = shared.phase() {
            post.is_quiet.store(
                forwarder.store.step_stop(phase == Phase::Saving),
                std::sync::atomic::Ordering::Release,
            );
        }
        while let Some(job) = forwarder.store.next_job() {
            assert!(self.to_drives[usize::from(job.drive)].push(job), "a ring holds all of a drive's jobs");
            progressed = true;
        }
        self.to_drives.iter_mut().for_each(Sender::wake);
        progressed
    }
}

#[cold]
fn obey(order: Order, forwarder: &mut Forwarder, cx: &mut Context<'_>) {
    match order {
        Order::Packet(packet) => forwarder.process_one(packet, cx),
        Order::FaceClosed(face) => forwarder.face_closed(face),
        Order::RouteAdded | Order::MembersChanged => forwarder.next_hops_changed(),
        Order::Probe(probe, face) => forwarder.pass_notice(&probe, FaceId::MANAGEMENT, face, cx),
        Order::Data(data, fields, face) => forwarder.pass_data(&data, &fields, face, cx),
        Order::Cache { max_chunks, admits, serves } => {
            (forwarder.admits, forwarder.serves) = (admits, serves);
            forwarder.store.set_max_chunks(max_chunks);
        }
        Order::Erase { prefix, limit, erasures } => forwarder.store.begin_erase(prefix, limit, &erasures),
        Order::Erasures(erasures) => forwarder.store.set_erasures(&erasures),
    }
}

/// The rings of a worker that has its own thread.
pub struct WorkerRings {
    pub from_transceivers: Vec<Consumer<Packet>>,
    pub to_transceivers: Vec<Sender<Outgoing>>,
    pub packets: Vec<Packet>,
    pub burst: usize,
}

impl WorkerRings {
    pub fn poll(
        &mut self,
        worker: &mut WorkerRole,
        own: Option<&mut Transceiver>,
        shared: &Shared,
        now_us: u64,
    ) -> bool {
        if !self.is_held_up() && shared.phase() == Phase::Running {
            for ring in &mut self.from_transceivers {
                let room = self.burst - self.packets.len();
                self.packets.extend(std::iter::from_fn(|| ring.pop().ok()).take(room));
            }
            self.from_transceivers.rotate_left(1);
        }
        let progressed = match own {
            Some(own) => {
                let progressed = worker.poll(
                    &mut self.packets,
                    &mut (&mut *own, &mut self.to_transceivers),
                    shared,
                    now_us,
                );
                own.flush();
                progressed
            }
            None => worker.poll(&mut self.packets, &mut self.to_transceivers, shared, now_us),
        };
        self.to_transceivers.iter_mut().for_each(Sender::wake);
        progressed
    }

    pub fn is_held_up(&self) -> bool {
        !self.to_transceivers.iter().all(|ring| ring.has_room(OUTGOING_RING_SLOTS / 2))
    }
}

pub struct IoRole {
    pub plan: IoPlan,
    pub engine: Engine,
    /// For each of its workers, in order.
    pub from_workers: Vec<Consumer<Box<Job>>>,
    pub to_workers: Vec<Sender<Box<Job>>>,
}

impl IoRole {
    #[inline]
    pub fn poll(&mut self, shared: &Shared, now: Time) -> bool {
        for ring in &mut self.from_workers {
            while let Ok(job) = ring.pop() {
                shared.ssd_recorder.note(&job, now);
                self.engine.push(job);
            }
        }
        let counters = &shared.drives[self.plan.drive][self.plan.part];
        let done = |job: Box<Job>| {
            let direction = usize::from(job.kind == Kind::Write);
            if let Outcome::Failed(_) = job.outcome {
                counters.errors.add(1);
            } else {
                counters.operations[direction].add(1);
                counters.bytes[direction].add(job.len.into());
            }
            let ring = &mut self.to_workers[usize::from(job.worker) / self.plan.parts];
            assert!(ring.push(job), "a ring holds all of a drive's jobs")
        };
        let progressed = self.engine.poll(done);
        if progressed {
            self.to_workers.iter_mut().for_each(Sender::wake);
            let (bytes, refusal) = self.engine.pinned();
            counters.pinned_bytes.set(bytes as u64);
            counters.pinning_errno.set(refusal.map_or(0, |errno| errno as u64));
        }
        progressed
    }
}
