//! Starts and stops the router: its roles, their threads, and the control thread.

pub mod budget;
mod captures;
mod configured;
mod control;
pub mod drives;
mod faces;
mod handle;
mod http;
mod launch;
pub mod listen;
mod mailbox;
mod members;
pub mod plan;
mod requests;
mod rings;
mod roles;
pub mod shared;
mod spin;
mod thread;
pub mod watchdog;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use h2c_core::rib::Rib;
use h2c_core::routes::Routes;
use h2c_io::clock;
use h2c_mem::pool::Pool;
use h2c_mem::region::Commit;
use h2c_wire::segment::Sharding;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::captures::Captures;
use self::control::{Components, Control};
use self::drives::Drives;
use self::drives::open::Choice;
use self::faces::{Ethernet, Faces};
pub use self::handle::Handle;
pub use self::launch::forwarder_config;
use self::launch::{Ending, Launch, Memory, Running};
use self::listen::Sockets;
pub use self::roles::Outgoing;
use self::shared::{Phase, Shared};
use crate::config::Config;
use crate::mgmt::status::{Status, ThreadStatus};
use crate::mgmt::{Management, Security};

/// After the time for saving DRAM is up, how long the writes in flight and the wipes may take.
const SETTLE_TIME: Duration = Duration::from_secs(5);

/// A running router. Dropping it stops it.
pub struct Router {
    pub shared: Arc<Shared>,
    /// Where it listens. The Unix socket is first.
    pub channels: Vec<String>,
    /// As of its start.
    pub status: Status,
    /// Where it serves its metrics.
    pub metrics: Option<std::net::SocketAddr>,
    pub handle: Handle,
    control: Option<JoinHandle<()>>,
}

impl Router {
    /// Everything that can be refused is checked before any drive is written to.
    pub fn start(config: &Config) -> Result<Self> {
        config.check()?;
        config.check_memory()?;
        Security::load(config)?;
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        let mut drives = Choice::default();
        let started = drives.choose(config).and_then(|()| Self::start_with(config, &mut drives));
        started.inspect_err(|_| drives.abandon())
    }

    fn start_with(config: &Config, drives: &mut Choice) -> Result<Self> {
        let (workers, allowed_cores) = (config.threads.workers, plan::allowed_cores());
        plan::plan(&config.threads, &[], &allowed_cores)?;
        let sockets = listen::open(&config.listen)?;
        let scrapes = listen::open_metrics(&config.metrics)?;
        let ethernet = open_ethernet(config)?;

        let socket = sockets.listeners[0].uri.trim_start_matches("unix://");
        let mut opened = drives.open(config, socket.as_ref())?;
        let (engines, volumes) = (opened.engines(config)?, &opened.volumes);
        let blocking = engines.iter().map(|engine| !engine.uses_io_uring());
        let io = plan::IoPlan::all(config.ssd.threads_per_drive, blocking);
        let plan = plan::plan(&config.threads, &io, &allowed_cores)?;
        let stripes =
            volumes.iter().map(|volume| volume.label.layout.stripes).min().unwrap_or(Sharding::FINEST);
        let shared = launch::share(
            config,
            &plan,
            Sharding { workers, stripes, segment_chunks: config.cache.segment_chunks },
        )?;

        // Management's own prefixes are beyond the limit.
        let most_routes = config.limits.routes + 1 + usize::from(config.rib.remote.is_some());
        let routes = Routes::shared(most_routes, h2c_mem::secret());
        let mut threads = Threads { shared: shared.clone(), running: Vec::new() };
        let launch = Launch { config, plan: &plan, shared: &shared, routes: &routes, volumes, engines };
        let (memories, drains) = launch.start(&mut threads.running)?;

        let epoll = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        epoll.add(shared.reports.bell.fd(), EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
        let status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            threads: plan
                .iter()
                .map(|thread| ThreadStatus { roles: thread.roles(), core: thread.core, busy_us: 0 })
                .collect(),
            dram_capacity_bytes: config.cache.dram.0,
            dram_pages: memories
                .iter()
                .map(|memory| memory.pages)
                .max()
                .map(|pages| pages.name().into())
                .unwrap_or_default(),
            ..Status::default()
        };
        let components = Components {
            faces: Faces::new(config, epoll.clone(), shared.clone()),
            drives: Drives::new(opened, config.ssd.stall_timeout.ms(), shared.clone())?,
            captures: Captures::new(drains),
            status: status.clone(),
            started: clock::now(),
            shared: shared.clone(),
        };
        let mut management = Management::new(Rib::new(routes, most_routes), config.limits.idle_timeout.ms());
        management.chunk_type = config.ccnx.chunk_type;
        let (handle_requests, inbox) = std::sync::mpsc::sync_channel(16);
        let mut control = Control {
            management,
            components,
            epoll,
            configured: Default::default(),
            members: Default::default(),
            handle_requests: inbox,
            pool: Pool::new(64 << 20, Commit::OnUse, false)?,
        };
        add_channels(&mut control.components.faces, sockets, ethernet, &memories)?;
        control.configure(config)?;
        if let Some(max_packets) = config.cache.max_packets {
            control.limit_cache(max_packets);
        }
        control.publish();
        let (handle, metrics) = (
            Handle { handle_requests, shared: shared.clone() },
            scrapes.as_ref().map(|listener| listener.local_addr()).transpose()?,
        );
        if let Some(listener) = scrapes {
            let is_on_loopback = listener.local_addr()?.ip().to_canonical().is_loopback();
            let site =
                http::Site { handle: handle.clone(), show_names: config.metrics.show_names, is_on_loopback };
            let serve =
                move || site.handle.shared.guard("the metrics thread", || http::serve(&listener, &site));
            std::thread::Builder::new().name("h2c-metrics".into()).spawn(serve)?;
        }

        let (channels, status) = (
            control.components.faces.channels(),
            Status { drives: control.components.drives.status(), ..status },
        );
        let save_time = config.ssd.stop_timeout.0;
        let control = std::thread::Builder::new().name("h2c-control".into()).spawn(move || {
            threads.shared.guard("the control thread", || control.run());
            threads.stop(&mut control.components.drives, save_time);
        })?;
        Ok(Self { shared, channels, status, metrics, handle, control: Some(control) })
    }

    pub fn has_stopped(&self) -> bool {
        self.control.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits until the router has stopped. It is an error if that was because a thread died.
    pub fn wait(mut self) -> Result<()> {
        self.control.take().map(JoinHandle::join);
        self.shared.failure.get().map_or(Ok(()), |reason| Err(anyhow!("{reason}")))
    }

    pub fn stop(self) -> Result<()> {
        self.shared.request_stop();
        self.wait()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        if let Some(control) = self.control.take() {
            self.shared.request_stop();
            let _ = control.join();
        }
    }
}

/// The data-path threads. Dropping this halts them.
struct Threads {
    shared: Arc<Shared>,
    running: Vec<Running>,
}

impl Threads {
    fn stop(&mut self, drives: &mut Drives, save_time: Duration) {
        let shared = &self.shared;
        let is_quiet =
            || shared.refresh_threads() && shared.workers.iter().all(|worker| worker.is_quiet.load(Acquire));
        shared.enter(Phase::Saving);
        shared
            .wait_until(Instant::now() + save_time, || shared.stop_requests.load(Acquire) > 1 || is_quiet());
        shared.enter(Phase::Settling);
        shared.wait_until(Instant::now() + SETTLE_TIME, is_quiet);
        shared.enter(Phase::Halted);
        // A thread that is stuck in a call to a stalled drive is left behind.
        shared.wait_until(Instant::now() + SETTLE_TIME, || self.running.iter().all(JoinHandle::is_finished));
        let mut ended: Vec<Ending> = self
            .running
            .drain(..)
            .filter(JoinHandle::is_finished)
            .filter_map(|thread| thread.join().ok().flatten())
            .collect();
        // After a thread's death the stores are left as a crash leaves them, which keeps their content.
        if shared.failure.get().is_none() {
            let counts = ended.iter_mut().filter_map(|worker| worker.counts.take()).collect();
            let have_all_ended = ended.len() == shared.workers.len();
            let is_settled =
                |drive: usize| have_all_ended && ended.iter().all(|worker| worker.settled[drive]);
            let has_had_data = !have_all_ended || ended.iter().any(|worker| worker.has_had_data);
            drives.close(is_settled, has_had_data, counts, Instant::now() + 2 * SETTLE_TIME);
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.shared.enter(Phase::Halted);
        self.running.drain(..).for_each(|thread| _ = thread.join());
    }
}

#[cfg(feature = "dpdk")]
fn open_ethernet(config: &Config) -> Result<Vec<Ethernet>> {
    use h2c_io::face::dpdk::Wanted;
    use h2c_io::face::{Card, Port, dpdk};
    let (ports, is_direct) = (&config.dpdk.ports, config.threads.layout == crate::config::Layout::Direct);
    let wanted = |port: &_| {
        let (receivers, senders) = config.threads.users_of(port);
        Wanted { receivers, senders, is_direct, sleeps: config.threads.poll != crate::config::Poll::Busy }
    };
    let opened =
        if ports.is_empty() { Vec::new() } else { dpdk::open(ports, &config.dpdk.eal_args, wanted)? };
    let describe = |(config, (device, queues)): (
        &h2c_io::face::card::DpdkPort,
        (Arc<dpdk::Device>, Vec<dpdk::Queue>),
    )| {
        let (status, readers, wanted) = (device.status(), device.queues().receivers, wanted(config));
        tracing::info!("DPDK port {:?}: {status}", status.name);
        if readers < wanted.receivers {
            tracing::warn!(
                "DPDK port {:?} has receive queues for {readers} of its {} threads",
                status.name,
                wanted.receivers
            );
        } else if is_direct && readers > 1 && !status.offloads.iter().any(|offload| offload == "steering") {
            tracing::warn!(
                "DPDK port {:?} cannot steer by UDP port, so workers will pass its packets on to each other",
                status.name
            );
        }
        let queues = queues.into_iter().map(|queue| Box::new(queue) as Box<dyn Port>).collect();
        Ethernet { config: config.clone(), card: device, queues, readers: readers.into() }
    };
    Ok(ports.iter().zip(opened).map(describe).collect())
}

/// The configuration has been checked to name no port.
#[cfg(not(feature = "dpdk"))]
fn open_ethernet(_: &Config) -> Result<Vec<Ethernet>> {
    Ok(Vec::new())
}

fn add_channels(
    faces: &mut Faces,
    sockets: Sockets,
    ethernet: Vec<Ethernet>,
    memories: &[Memory],
) -> Result<()> {
    sockets.listeners.into_iter().try_for_each(|listener| faces.add_listener(listener))?;
    for port in sockets.ports {
        faces.add_port(port);
    }
    let pools: Vec<_> = memories.iter().map(|memory| memory.addresses.clone()).collect();
    // A second card maps the memory anew, and so must do that before the first one sends from it.
    for device in &ethernet {
        device.card.share_memory(&pools);
    }
    for device in ethernet {
        faces.add_card(device);
    }
    faces.follow_kernel_ports(clock::now());
    Ok(())
}
