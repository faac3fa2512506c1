//! The control thread: connections, management and timers. It may allocate and wait; the data path never waits
//! for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use anyhow::Result;
use h2c_core::cluster::probe::Probe;
use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, FaceTable};
use h2c_core::packet::Packet;
use h2c_io::clock;
use h2c_io::face::address::Remote;
use h2c_mem::pool::Pool;
use h2c_mem::time::Time;
use h2c_wire::interest::Interest;
use h2c_wire::lp::{LinkFields, Tag};
use h2c_wire::mgmt::Response;
use nix::sys::epoll::{Epoll, EpollEvent, EpollTimeout};

use super::captures::Captures;
use super::configured::Configured;
use super::drives::Drives;
use super::faces::Faces;
use super::handle::HandleRequest;
use super::members::Members;
use super::shared::{Order, Report, Shared};
use crate::config::Config;
use crate::mgmt::face_info::{FaceInfo, Persistency};
use crate::mgmt::status::{Status, ThreadStatus, Totals};
use crate::mgmt::{CacheSettings, Host, Management, Message, Request, Security};

const TICK_MS: u64 = 100;
/// A capture's rings are emptied this often.
const CAPTURE_MS: u64 = 2;

/// The parts of the router that management acts on.
pub struct Components {
    pub faces: Faces,
    pub drives: Drives,
    pub captures: Captures,
    /// The fields that are not gathered on demand.
    pub status: Status,
    pub started: Time,
    pub shared: Arc<Shared>,
}

pub struct Control {
    pub management: Management,
    pub components: Components,
    pub configured: Configured,
    pub members: Members,
    pub handle_requests: std::sync::mpsc::Receiver<HandleRequest>,
    pub epoll: Arc<Epoll>,
    /// For management's replies.
    pub pool: Pool,
}

impl Control {
    pub fn configure(&mut self, config: &Config) -> Result<()> {
        let security = Security::load(config)?;
        let (components, rib) = (&mut self.components, &mut self.management.rib);
        self.configured.change_to(config, &mut components.faces, rib, &components.shared.faces)?;
        self.members.configure(&config.cluster, components, rib);
        for warning in config.nfd_warnings.iter().flatten().chain(&security.warnings) {
            tracing::warn!("{warning}");
        }
        self.management.secure(security, clock::now());
        Ok(())
    }

    pub fn limit_cache(&mut self, max_packets: u64) {
        let host = &mut Managed { components: &mut self.components, members: &self.members };
        self.management.limit_cache(Some(max_packets), host);
    }

    /// A request is answered only once its changes have reached the workers.
    fn serve_handle(&mut self, request: HandleRequest) {
        match request {
            HandleRequest::Status(reply) => {
                _ = reply.send(
                    self.management
                        .status(&mut Managed { components: &mut self.components, members: &self.members }),
                )
            }
            HandleRequest::Overview(reply) => {
                let host = &mut Managed { components: &mut self.components, members: &self.members };
                let _ = reply.send(self.management.overview(host));
            }
            HandleRequest::Reload(config, reply) => {
                let result = config.and_then(|config| {
                    self.configure(&config)?;
                    let waiting = self.components.faces.config.needs_restart_for(&config);
                    self.components.status.needs_restart = waiting.into_iter().map(Into::into).collect();
                    Ok(())
                });
                self.components.status.is_config_refused = result.is_err();
                self.publish();
                let _ = reply.send(result);
            }
        }
    }

    pub fn publish(&mut self) {
        if self.management.rib.publish() {
            self.components.shared.order_all(|_| Order::RouteAdded);
        }
    }

    /// Returns when a stop is asked for.
    pub fn run(&mut self) {
        let shared = self.components.shared.clone();
        let (mut events, mut next_tick) = ([EpollEvent::empty(); 256], Time(0));
        while shared.stop_requests.load(Acquire) == 0 {
            let due = self.management.rib.next_expiry().map_or(next_tick, |expiry| expiry.min(next_tick));
            let due = due.min(self.components.faces.next_link_check);
            shared.control_turns.add(1);
            shared.reports.bell.set_armed(true);
            let has_mail = !shared.reports.is_empty() || !shared.requests.is_empty();
            let most_ms = if self.components.captures.is_active() { CAPTURE_MS } else { TICK_MS };
            let timeout_ms = if has_mail { 0 } else { due.ms_since(clock::now()).min(most_ms) as u16 };
            let count = self.epoll.wait(&mut events, EpollTimeout::from(timeout_ms)).unwrap_or(0);
            shared.reports.bell.set_armed(false);
            let now = clock::now();
            for event in &events[..count] {
                self.components.faces.on_event(event.data(), now);
            }
            if now >= next_tick {
                next_tick = now.after_ms(TICK_MS);
                self.components.faces.tick(now);
                self.configured.tick(&mut self.components.faces, &mut self.management.rib, &shared.faces);
                self.read_reports(now);
                self.members.tick(&mut self.components, &mut self.management.rib, &mut self.pool, now);
            }
            if now >= self.components.faces.next_link_check {
                self.components.faces.check_links(now);
            }
            if self.components.captures.is_active() {
                self.components.captures.poll(&shared);
            }
            self.management
                .tick(&mut Managed { components: &mut self.components, members: &self.members }, now);
            self.read_reports(now);
            for (packet, fields) in shared.requests.take_turn() {
                self.on_packet(&packet, &fields, now);
                self.read_reports(now);
            }
            while let Ok(request) = self.handle_requests.try_recv() {
                self.serve_handle(request);
            }
            self.components.drives.poll(now, &mut self.components.faces.notices);
            self.read_reports(now);
            self.publish();
            self.management.readvertise(&shared.faces, now);
            for (to, reply) in self.management.take_replies() {
                self.inject(&reply, Some(to), now);
            }
            for message in self.management.take_messages() {
                match message {
                    Message::Interest { packet, via } => self.inject(&packet, via, now),
                    Message::Data { packet, to, fields } => match self.pool.copy(&packet) {
                        Some(data) => {
                            shared.post(&shared.workers[0].orders, Order::Data(data.freeze(), fields, to))
                        }
                        None => shared.counters.bump(Counter::NoBuffer),
                    },
                }
            }
        }
    }

    fn on_packet(&mut self, packet: &[u8], fields: &LinkFields, now: Time) {
        let from = FaceId(fields.incoming_face);
        let is_request = fields.nack.is_none() && fields.tag != Tag::Discovered;
        let Some(interest) = Interest::parse(packet).ok().filter(|_| is_request) else {
            let host = &mut Managed { components: &mut self.components, members: &self.members };
            return self.management.on_arrival(packet, fields, host, now);
        };
        if let Some(probe) = Probe::decode(interest.name().as_bytes()) {
            return self.members.on_probe(probe, from, &self.components, &mut self.pool, now);
        }
        let sent = &self.components.shared.faces.usage(0, FaceId::MANAGEMENT).sent;
        sent.interests.add(1);
        sent.bytes.add(packet.len() as u64);
        let host = &mut Managed { components: &mut self.components, members: &self.members };
        self.management.on_interest(&interest, from, host, now);
    }

    fn read_reports(&mut self, now: Time) {
        while let Some(report) = self.components.shared.reports.pop() {
            match report {
                Report::Face(event) => self.components.faces.on_report(event, now),
                Report::Erased(count) => {
                    self.components.drives.worker_erased(count);
                    self.components.drives.poll(now, &mut self.components.faces.notices);
                }
            }
        }
        for notice in std::mem::take(&mut self.components.faces.notices) {
            self.management.on_notice(
                notice,
                &mut Managed { components: &mut self.components, members: &self.members },
                now,
            );
        }
    }

    /// Gives the workers a packet of management's. No face but `to` may have it, if that is given.
    fn inject(&mut self, bytes: &[u8], to: Option<FaceId>, now: Time) {
        let shared = &self.components.shared;
        let face = shared.faces.get(FaceId::MANAGEMENT).expect("it is built in");
        let decoded = self.pool.copy(bytes).ok_or(Counter::NoBuffer);
        let mut packet = match decoded.and_then(|buf| Packet::decode(buf, &LinkFields::NONE, face, now)) {
            Ok(packet) => packet,
            Err(reason) => return shared.counters.bump(reason),
        };
        let (received, next_hop_face) = (&shared.faces.usage(0, face.id).received, to.unwrap_or_default().0);
        match &mut packet {
            Packet::Data(data) => {
                data.fields = LinkFields { next_hop_face, tag: Tag::NoCache, ..LinkFields::NONE };
                received.data.add(1);
            }
            Packet::Interest(request) | Packet::Nack(request) => {
                request.fields.next_hop_face = next_hop_face;
                received.interests.add(1);
            }
        }
        received.bytes.add(bytes.len() as u64);
        shared.post(&shared.workers[packet.worker(&shared.sharding)].orders, Order::Packet(packet));
    }
}

/// The router, lent to management for one call.
struct Managed<'a> {
    components: &'a mut Components,
    members: &'a Members,
}

impl Host for Managed<'_> {
    fn table(&self) -> &FaceTable {
        &self.components.shared.faces
    }

    fn faces(&self) -> &BTreeMap<FaceId, FaceInfo> {
        &self.components.faces.register
    }

    fn channels(&self) -> Vec<String> {
        self.components.faces.channels()
    }

    fn find_face(&self, remote: Remote, local: Option<&str>) -> Option<FaceId> {
        self.components.faces.find(remote, local)
    }

    fn create_face(&mut self, remote: Remote, persistency: Persistency, request: Request) {
        self.components.faces.create(remote, persistency, request, clock::now());
    }

    fn set_persistency(&mut self, face: FaceId, persistency: Persistency) {
        self.components.faces.set_persistency(face, persistency);
    }

    fn destroy_face(&mut self, face: FaceId) {
        self.components.faces.destroy(face);
    }

    fn check_reliability(&self, face: FaceId) -> Result<(), &'static str> {
        self.components.faces.check_reliability(face)
    }

    fn would_be_local(&self, remote: Remote) -> bool {
        self.components.faces.would_be_local(remote)
    }

    fn count(&self, counter: Counter) {
        self.components.shared.counters.bump(counter);
    }

    fn configure_cache(&mut self, CacheSettings { max_chunks, admits, serves }: CacheSettings) {
        let workers = self.components.shared.workers.len() as u64;
        let share = |worker: usize| {
            max_chunks
                .map_or(u64::MAX, |total| total / workers + u64::from((worker as u64) < total % workers))
        };
        self.components.shared.order_all(|worker| Order::Cache {
            max_chunks: share(worker) as usize,
            admits,
            serves,
        });
    }

    fn erase(&mut self, prefix: &[u8], limit: usize, request: Request) {
        self.components.drives.erase(prefix, limit, request, &mut self.components.faces.notices);
    }

    fn ssd_operations(&mut self) -> String {
        self.components.shared.ssd_recorder.drain(clock::now())
    }

    fn capture(&mut self, reader: FaceId, faces: Vec<FaceId>) -> Result<Vec<u8>, Response> {
        if !self.components.faces.may_capture(reader) {
            return Err(Response::error(
                403,
                "Capture needs root, the router's user or listen.unix_group, on the Unix socket (see listen.capture_by_anyone)",
            ));
        }
        self.components.captures.read(reader, faces, &self.components.shared)
    }

    fn status(&mut self) -> Status {
        self.components.shared.refresh_threads();
        let threads = self.components.status.threads.iter().zip(&self.components.shared.threads);
        Status {
            threads: threads
                .map(|(thread, post)| ThreadStatus { busy_us: post.busy_us.get(), ..thread.clone() })
                .collect(),
            uptime_ms: clock::now().ms_since(self.components.started),
            faces: self.components.faces.register.range(FaceId::FIRST..).count() as u64,
            members: self.members.status(),
            drives: self.components.drives.status(),
            ports: self.components.faces.card_status(),
            others: Totals::new(|counter| self.components.shared.beside_workers(counter)),
            totals: Totals::new(|counter| self.components.shared.total(counter)),
            workers: self
                .components
                .shared
                .workers
                .iter()
                .map(|worker| Totals::new(|counter| worker.counters.get(counter)))
                .collect(),
            ..self.components.status.clone()
        }
    }
}
