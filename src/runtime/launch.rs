//! Builds the rings between roles, and starts each thread, which pins itself before it takes its memory.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use h2c_core::admission::Policy;
use h2c_core::admission::counts::Counts;
use h2c_core::faces::FaceTable;
use h2c_core::forward::prefixes::PendingPrefixes;
use h2c_core::forward::{Forwarder, ForwarderConfig, MAX_BURST, PitLimits};
use h2c_core::packet::Packet;
use h2c_core::reassembly::Reassembler;
use h2c_core::reliability::Outbox;
use h2c_core::routes::{RoutesReader, RoutesWriter};
use h2c_core::store::job::Job;
use h2c_core::store::prefix_index::PrefixIndex;
use h2c_core::store::{FlashConfig, StoreConfig};
use h2c_core::strategy::Measurements;
use h2c_io::face::capture;
use h2c_io::face::capture::Drain;
use h2c_io::face::transceiver::Transceiver;
use h2c_io::ssd::engine::Engine;
use h2c_io::ssd::volume::Volume;
use h2c_mem::pool::Pool;
use h2c_mem::region::{Commit, Pages};
use h2c_tools::tune::recording::Recorder;
use h2c_wire::segment::Sharding;
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use rtrb::Consumer;

use super::mailbox::{Doorbell, Mailbox};
use super::plan::{ThreadPlan, pin};
use super::requests::Requests;
use super::rings::{Sender, ring};
use super::roles::*;
use super::shared::{Shared, ThreadPost, TransceiverPost, WorkerPost};
use super::thread::Thread;
use crate::config::Config;

/// A worker's cache memory.
pub struct Memory {
    pub addresses: Range<usize>,
    pub pages: Pages,
}

/// How a worker left its store.
pub struct Ending {
    /// For each drive, whether nothing outdated is left on it.
    pub settled: Vec<bool>,
    pub has_had_data: bool,
    pub counts: Option<Counts>,
}

/// Ends with `None` if the thread has no worker, or died.
pub type Running = JoinHandle<Option<Ending>>;

/// A worker needs a transceiver role's sending half for its own queues on DPDK ports.
fn has_transceiver(thread: &ThreadPlan, config: &Config) -> bool {
    thread.receiver.is_some() || (thread.worker.is_some() && !config.dpdk.ports.is_empty())
}

pub fn share(config: &Config, plan: &[ThreadPlan], sharding: Sharding) -> Result<Arc<Shared>> {
    let transceivers = plan.iter().filter(|thread| has_transceiver(thread, config)).count();
    let mut faces = FaceTable::new(config.limits.faces, transceivers);
    faces.defaults = config.links.defaults();
    let faces = Arc::new(faces);
    let control_bell = Doorbell::new()?;
    let io_counters = || (0..config.ssd.threads_per_drive).map(|_| Default::default()).collect();
    let mut shared = Shared {
        sharding,
        owners: Arc::default(),
        workers: Vec::new(),
        transceivers: Vec::new(),
        readers: plan.iter().filter(|thread| thread.receiver.is_some()).count(),
        drives: config.ssd.drives.iter().map(|_| io_counters()).collect(),
        control_turns: Default::default(),
        threads: Vec::new(),
        reports: Mailbox::new(2 * faces.places() + sharding.workers as usize, &control_bell),
        requests: Requests::new(&control_bell),
        faces,
        counters: Default::default(),
        ssd_recorder: Recorder::new(!config.ssd.drives.is_empty()),
        refreshes: 0.into(),
        phase: 0.into(),
        stop_requests: 0.into(),
        failure: Default::default(),
    };
    for thread in plan {
        let bell = Doorbell::new()?;
        if has_transceiver(thread, config) {
            shared
                .transceivers
                .push(TransceiverPost { commands: Mailbox::new(256, &bell), counters: Arc::default() });
        }
        if thread.worker.is_some() {
            let relays = Mailbox::new(if sharding.workers > 1 { 8192 } else { 1 }, &bell);
            shared.workers.push(WorkerPost {
                orders: Mailbox::new(256, &bell),
                relays,
                counters: Arc::default(),
                is_quiet: false.into(),
            });
        }
        shared.threads.push(ThreadPost {
            bell,
            answered: 0.into(),
            busy_us: Default::default(),
            #[cfg(test)]
            allocations: 0.into(),
        });
    }
    Ok(Arc::new(shared))
}

/// One role's ends of its rings with every role of another kind.
struct Ends<Out, In> {
    senders: Vec<Sender<Out>>,
    consumers: Vec<Consumer<In>>,
}

type Joined<A, B> = (Vec<Ends<A, B>>, Vec<Ends<B, A>>);

/// Joins each of the roles on threads `left` to each of those on threads `right`, with a ring each way.
fn join<A, B>(shared: &Shared, left: &[usize], right: &[usize], slots: (usize, usize)) -> Joined<A, B> {
    let mut lefts: Vec<_> =
        left.iter().map(|_| Ends { senders: Vec::new(), consumers: Vec::new() }).collect();
    let mut rights: Vec<_> =
        right.iter().map(|_| Ends { senders: Vec::new(), consumers: Vec::new() }).collect();
    for (&from, ours) in left.iter().zip(&mut lefts) {
        for (&to, theirs) in right.iter().zip(&mut rights) {
            let bell = |thread: usize| (from != to).then(|| shared.threads[thread].bell.clone());
            let ((there, arrivals), (back, returns)) = (ring(slots.0, bell(to)), ring(slots.1, bell(from)));
            ours.senders.push(there);
            ours.consumers.push(returns);
            theirs.senders.push(back);
            theirs.consumers.push(arrivals);
        }
    }
    (lefts, rights)
}

type JobEnds = Ends<Box<Job>, Box<Job>>;

/// Joins each worker to one I/O role of each drive. Returns the workers' ends, and the roles by thread.
fn join_drives(
    shared: &Shared,
    plan: &[ThreadPlan],
    workers: &[usize],
    engines: Vec<Engine>,
    jobs: usize,
) -> (Vec<JobEnds>, Vec<Vec<IoRole>>) {
    let mut places: Vec<_> = (plan.iter().enumerate())
        .flat_map(|(thread, roles)| roles.drives.iter().map(move |&role| (thread, role)))
        .collect();
    places.sort_by_key(|(_, role)| (role.drive, role.part));
    let mut worker_ends: Vec<_> =
        workers.iter().map(|_| Ends { senders: Vec::new(), consumers: Vec::new() }).collect();
    let mut roles: Vec<_> = plan.iter().map(|_| Vec::new()).collect();
    for ((thread, plan), engine) in places.into_iter().zip(engines) {
        let mut role = IoRole { plan, engine, from_workers: Vec::new(), to_workers: Vec::new() };
        for (&worker, ends) in workers.iter().zip(&mut worker_ends).skip(plan.part).step_by(plan.parts) {
            let bell = |to: usize| (worker != thread).then(|| shared.threads[to].bell.clone());
            let ((there, arrivals), (back, returns)) = (ring(jobs, bell(thread)), ring(jobs, bell(worker)));
            ends.senders.push(there);
            ends.consumers.push(returns);
            role.to_workers.push(back);
            role.from_workers.push(arrivals);
        }
        roles[thread].push(role);
    }
    (worker_ends, roles)
}

/// What a thread needs to build its roles.
struct ThreadParts {
    index: usize,
    plan: ThreadPlan,
    has_own_core: bool,
    tap: Option<capture::Tap>,
    dispatcher: Option<Ends<Packet, Outgoing>>,
    worker_rings: Option<Ends<Outgoing, Packet>>,
    worker: Option<(ForwarderConfig, RoutesReader, JobEnds)>,
    io: Vec<IoRole>,
    pending_prefixes: Arc<PendingPrefixes>,
}

fn ssd_bytes(volumes: &[Volume]) -> u64 {
    volumes.iter().map(|volume| volume.label.total_bytes).sum()
}

fn prefix_index(
    config: &Config,
    sharding: Sharding,
    volumes: &[Volume],
    secret: u64,
) -> Option<Arc<PrefixIndex>> {
    let size = config.cache.prefix_index_size(ssd_bytes(volumes));
    (size.bytes() > 0)
        .then(|| Arc::new(PrefixIndex::new(size, secret, sharding.segment_chunks, config.cache.huge_pages)))
}

/// For a worker that runs by itself.
pub fn forwarder_config(
    config: &Config,
    worker: usize,
    sharding: Sharding,
    volumes: &[Volume],
    secret: u64,
) -> ForwarderConfig {
    worker_config(config, worker, sharding, volumes, secret, prefix_index(config, sharding, volumes, secret))
}

fn worker_config(
    config: &Config,
    worker: usize,
    sharding: Sharding,
    volumes: &[Volume],
    secret: u64,
    prefix_index: Option<Arc<PrefixIndex>>,
) -> ForwarderConfig {
    let (limits, ssd) = (&config.limits, &config.ssd);
    let share = |total: usize| {
        (total * sharding.stripes_of(worker, sharding.stripes).len()).div_ceil(sharding.stripes as usize)
    };
    let flash = (!volumes.is_empty()).then(|| FlashConfig {
        worker,
        sharding,
        drives: volumes.iter().map(|volume| (volume.drive.clone(), volume.erasures())).collect(),
        queue_depth: ssd.queue_depth,
        write_bytes_per_day: ssd.write_budget_per_day.map(|size| size.0),
        stall_timeout_ms: ssd.stall_timeout.ms(),
        write_bytes: config.ssd.write_size.0 as usize,
        unix_ms_at_zero: h2c_io::clock::Clocks::read().unix_ms_at_zero(),
        on_object: prefix_index
            .clone()
            .map(|index| Arc::new(move |chunks: &[(&[u8], _)]| index.add_all_from_ssd(chunks)) as _),
    });
    let names = config.cache.names(ssd_bytes(volumes));
    let store = StoreConfig {
        policy_most_names: share(config.cache.most_names(&names)),
        r_min: config.cache.r_min as u8,
        policy: config.cache.admission,
        policy_names: names.into_iter().map(share).collect(),
        huge_pages: config.cache.huge_pages,
        commit: if config.cache.reserve { Commit::Now } else { Commit::OnUse },
        front_bytes: share((config.cache.dram.0 as f64 * config.cluster.front_cache) as usize),
        flash,
        prefix_index,
        ..StoreConfig::new(share(config.cache.dram.0 as usize), sharding.segment_chunks, secret)
    };
    ForwarderConfig {
        worker,
        sharding,
        store,
        pit: PitLimits {
            units: share(limits.pit),
            units_per_face: share(limits.pit_per_face.unwrap_or(limits.pit / 4)),
        },
        max_lifetime_ms: limits.lifetime.ms(),
        dead_nonces: share(limits.dead_nonces),
        aliases: share(limits.aliases),
        regions: config.forwarding.regions.iter().map(|region| region.0.0.clone()).collect(),
        accepts_data_from: config.forwarding.accept_data_from,
        unsolicited_data: config.forwarding.unsolicited_data,
        on_path: config.cache.on_path_rule(),
        prefetch: config.threads.prefetch,
        owners: Arc::default(),
        measurements: Arc::new(Measurements::new(0, secret)),
    }
}

pub struct Launch<'a> {
    pub config: &'a Config,
    pub plan: &'a [ThreadPlan],
    pub shared: &'a Arc<Shared>,
    pub routes: &'a RoutesWriter,
    pub volumes: &'a [Volume],
    pub engines: Vec<Engine>,
}

impl Launch<'_> {
    /// Adds each thread to `running` as it starts, so that the caller can halt them if a later one fails.
    pub fn start(self, running: &mut Vec<Running>) -> Result<(Vec<Memory>, Vec<Drain>)> {
        let Self { config, plan, shared, routes, volumes, engines } = self;
        let threads_with = |has_role: &dyn Fn(&ThreadPlan) -> bool| {
            (0..plan.len()).filter(|&at| has_role(&plan[at])).collect::<Vec<_>>()
        };
        let readers = threads_with(&|thread| thread.receiver.is_some() && !config.threads.is_inline());
        let workers = threads_with(&|thread| thread.worker.is_some());
        let (dispatchers, worker_rings) =
            join(shared, &readers, &workers, (PACKET_RING_SLOTS, OUTGOING_RING_SLOTS));
        let jobs = FlashConfig::jobs_per_drive(config.ssd.queue_depth);
        let (worker_jobs, mut io) = join_drives(shared, plan, &workers, engines, jobs);
        let (mut dispatchers, mut worker_ends) =
            (dispatchers.into_iter(), worker_rings.into_iter().zip(worker_jobs));

        let (secret, pending_prefixes) = (h2c_mem::secret(), Arc::<PendingPrefixes>::default());
        let measurements = Arc::new(Measurements::new(config.limits.measurements, secret));
        config.check_prefix_index(ssd_bytes(volumes))?;
        let prefix_index = prefix_index(config, shared.sharding, volumes, secret);
        let saved_counts =
            (config.cache.admission == Policy::Frequency).then(|| Arc::new(Volume::saved_counts(volumes)));
        let ((ready, results), mut drains) = (mpsc::channel(), Vec::new());
        for (index, thread) in plan.iter().enumerate() {
            let (worker_rings, jobs) = thread.worker.and_then(|_| worker_ends.next()).unzip();
            let worker = thread.worker.zip(jobs).map(|(worker, jobs)| {
                let mut forwarder =
                    worker_config(config, worker, shared.sharding, volumes, secret, prefix_index.clone());
                (forwarder.owners, forwarder.measurements) = (shared.owners.clone(), measurements.clone());
                forwarder.store.saved_counts = saved_counts.clone();
                (forwarder, RoutesReader::clone(routes), jobs)
            });
            let (tap, drain) = has_transceiver(thread, config).then(capture::ring).unzip();
            drains.extend(drain);
            let parts = ThreadParts {
                tap,
                index,
                plan: thread.clone(),
                has_own_core: thread.core.is_some()
                    && plan.iter().filter(|other| other.core == thread.core).count() == 1,
                dispatcher: readers.contains(&index).then(|| dispatchers.next()).flatten(),
                worker_rings: worker_rings.filter(|_| !config.threads.is_inline()),
                worker,
                io: std::mem::take(&mut io[index]),
                pending_prefixes: pending_prefixes.clone(),
            };
            let (config, shared, ready) = (config.clone(), shared.clone(), ready.clone());
            let name = format!(
                "h2c-{}",
                thread.roles().pop().filter(|_| thread.roles().len() == 1).unwrap_or("data".into())
            );
            running.push(
                std::thread::Builder::new().name(name).spawn(move || run(parts, &config, &shared, ready))?,
            );
        }
        drop(ready);
        let memories: Vec<Option<Memory>> = results.iter().collect::<Result<_>>()?;
        anyhow::ensure!(memories.len() == plan.len(), "a thread died as it started");
        Ok((memories.into_iter().flatten().collect(), drains))
    }
}

fn run(
    parts: ThreadParts,
    config: &Config,
    shared: &Arc<Shared>,
    ready: mpsc::Sender<Result<Option<Memory>>>,
) -> Option<Ending> {
    let roles = parts.plan.roles().join(", ");
    let mut thread = match build(parts, config, shared) {
        Ok(thread) => thread,
        Err(error) => {
            let _ = ready.send(Err(error.context(format!("cannot start {roles}"))));
            return None;
        }
    };
    let pool = thread.worker.as_mut().map(|worker| worker.forwarder.store.pool());
    let _ = ready.send(Ok(pool.map(|pool| Memory { addresses: pool.addresses(), pages: pool.backing() })));
    drop(ready);
    if !shared.guard(&format!("the thread of {roles}"), || thread.run()) {
        return None;
    }
    let WorkerRole { forwarder, to_drives, .. } = thread.worker.as_mut()?;
    Some(Ending {
        counts: forwarder.store.take_counts(),
        settled: (0..to_drives.len()).map(|drive| forwarder.store.is_settled(drive)).collect(),
        has_had_data: forwarder.store.has_had_data(),
    })
}

fn build(parts: ThreadParts, config: &Config, shared: &Arc<Shared>) -> Result<Thread> {
    parts
        .plan
        .core
        .map(|core| pin(&[core]).with_context(|| format!("cannot pin it to core {core}")))
        .transpose()?;
    let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
    let (burst, packets) = (config.threads.burst, || Vec::with_capacity(MAX_BURST));
    let dispatcher = parts.dispatcher.map(|ends| {
        let pool = Pool::new(TRANSIT_POOL_BYTES, Commit::OnUse, config.cache.huge_pages)?;
        anyhow::Ok(Dispatcher {
            to_workers: ends.senders,
            from_workers: ends.consumers,
            worker: parts.plan.worker,
            pool,
        })
    });
    let dispatcher = dispatcher.transpose()?;
    // Threads with a transceiver role come first in the plan, so the two are numbered alike.
    let faces = parts.tap.map(|tap| {
        let index = parts.index;
        let (counters, reassembly_bytes) =
            (shared.transceivers[index].counters.clone(), config.limits.reassembly.0 as usize);
        let mut transceiver = Transceiver::new(
            index as u16,
            epoll.clone(),
            shared.faces.clone(),
            counters,
            (
                Reassembler::new(reassembly_bytes / shared.readers),
                Outbox::new(config.limits.link_queues.0 as usize)?,
            ),
            tap,
        );
        transceiver.chunk_type = config.ccnx.chunk_type;
        anyhow::Ok(TransceiverRole { index, transceiver, packets: packets(), burst, dispatcher })
    });
    let faces = faces.transpose()?;
    let worker = parts.worker.map(|(forwarder, routes, jobs)| {
        let index = forwarder.worker;
        let forwarder = Forwarder::new(
            forwarder,
            shared.faces.clone(),
            parts.pending_prefixes,
            shared.workers[index].counters.clone(),
        );
        let forwarder =
            forwarder.context("cannot reserve its memory; lower cache.dram (--dram) or limits.pit")?;
        anyhow::Ok(WorkerRole {
            index,
            routes,
            to_drives: jobs.senders,
            from_drives: jobs.consumers,
            next_tick: Default::default(),
            forwarder,
        })
    });
    let rings = parts.worker_rings.map(|ends| WorkerRings {
        from_transceivers: ends.consumers,
        to_transceivers: ends.senders,
        packets: packets(),
        burst,
    });
    let thread = Thread {
        index: parts.index,
        poll: config.threads.poll,
        has_own_core: parts.has_own_core,
        epoll,
        shared: shared.clone(),
        io: parts.io,
        faces,
        rings,
        worker: worker.transpose()?,
    };
    thread.watch_wakers()?;
    Ok(thread)
}
