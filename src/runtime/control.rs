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
use h2c_wire::lp::LinkFields;
use h2c_wire::mgmt::Response;
use nix::sys::epoll::{Epoll, EpollEvent, EpollTimeout};

use super::captures::Captures;
use super::configured::Configured;
use super::drives::Drives;
use super::faces::Faces;
use super::handle::Errand;
use super::members::Members;
use super::shared::{Order, Report, Shared};
use crate::config::Config;
use crate::mgmt::face_info::{FaceInfo, Persistency};
use crate::mgmt::status::{Status, ThreadStatus, Totals};
use crate::mgmt::{CacheSettings, Host, Management, Request};

const TICK_MS: u64 = 100;
/// A capture's rings are emptied this often.
const CAPTURE_MS: u64 = 2;

/// The parts of the router that management acts on.
pub struct Plant {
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
    pub plant: Plant,
    pub configured: Configured,
    pub members: Members,
    pub errands: std::sync::mpsc::Receiver<Errand>,
    pub epoll: Arc<Epoll>,
    /// For management's replies.
    pub pool: Pool,
}

impl Control {
    pub fn configure(&mut self, config: &Config) -> Result<()> {
        let (plant, rib) = (&mut self.plant, &mut self.management.rib);
        self.configured.change_to(config, &mut plant.faces, rib, &plant.shared.faces)?;
        self.members.configure(&config.cluster, plant);
        Ok(())
    }

    /// An errand is answered only once its changes have reached the workers.
    fn run_errand(&mut self, errand: Errand) {
        match errand {
            Errand::Status(reply) => {
                _ = reply.send(
                    self.management.status(&mut Managed { plant: &mut self.plant, members: &self.members }),
                )
            }
            Errand::Reload(config, reply) => {
                let result = config.and_then(|config| self.configure(&config));
                self.plant.status.is_config_refused = result.is_err();
                self.publish();
                let _ = reply.send(result);
            }
        }
    }

    pub fn publish(&mut self) {
        if self.management.rib.publish() {
            self.plant.shared.order_all(|_| Order::RouteAdded);
        }
    }

    /// Returns when a stop is asked for.
    pub fn run(&mut self) {
        let shared = self.plant.shared.clone();
        let (mut events, mut next_tick) = ([EpollEvent::empty(); 256], Time(0));
        while shared.stop_requests.load(Acquire) == 0 {
            let due = self.management.rib.next_expiry().map_or(next_tick, |expiry| expiry.min(next_tick));
            let due = due.min(self.plant.faces.next_link_check);
            shared.control_turns.add(1);
            shared.reports.bell.set_armed(true);
            let has_mail = !shared.reports.is_empty() || !shared.requests.is_empty();
            let most_ms = if self.plant.captures.is_active() { CAPTURE_MS } else { TICK_MS };
            let timeout_ms = if has_mail { 0 } else { due.ms_since(clock::now()).min(most_ms) as u16 };
            let count = self.epoll.wait(&mut events, EpollTimeout::from(timeout_ms)).unwrap_or(0);
            shared.reports.bell.set_armed(false);
            let now = clock::now();
            events[..count].iter().for_each(|event| self.plant.faces.on_event(event.data(), now));
            if now >= next_tick {
                next_tick = now.after_ms(TICK_MS);
                self.plant.faces.tick(now);
                self.configured.tick(&mut self.plant.faces, &mut self.management.rib, &shared.faces);
                self.read_reports(now);
                self.members.tick(&mut self.plant, &mut self.pool, now);
            }
            if now >= self.plant.faces.next_link_check {
                self.plant.faces.check_links(now);
            }
            if self.plant.captures.is_active() {
                self.plant.captures.poll(&shared);
            }
            self.management.tick(now);
            self.read_reports(now);
            for (interest, from) in shared.requests.take_turn() {
                let Ok(fields) = Interest::parse(&interest) else { continue };
                let name = fields.name().as_bytes();
                if let Some(probe) = Probe::decode(name) {
                    self.members.on_probe(probe, from, &self.plant, &mut self.pool, now);
                    continue;
                }
                let sent = &shared.faces.usage(0, FaceId::MANAGEMENT).sent;
                sent.interests.add(1);
                sent.bytes.add(interest.len() as u64);
                self.management.on_interest(
                    name,
                    fields.lifetime_ms(),
                    from,
                    &mut Managed { plant: &mut self.plant, members: &self.members },
                    now,
                );
                self.read_reports(now);
            }
            while let Ok(errand) = self.errands.try_recv() {
                self.run_errand(errand);
            }
            self.plant.drives.poll(now, &mut self.plant.faces.notices);
            self.read_reports(now);
            self.publish();
            for (to, reply) in self.management.take_replies() {
                self.send(&reply, to, now);
            }
        }
    }

    fn read_reports(&mut self, now: Time) {
        while let Some(report) = self.plant.shared.reports.pop() {
            match report {
                Report::Face(event) => self.plant.faces.on_report(event, now),
                Report::Erased(count) => {
                    self.plant.drives.worker_erased(count);
                    self.plant.drives.poll(now, &mut self.plant.faces.notices);
                }
            }
        }
        for notice in std::mem::take(&mut self.plant.faces.notices) {
            self.management.on_notice(
                notice,
                &mut Managed { plant: &mut self.plant, members: &self.members },
                now,
            );
        }
    }

    fn send(&mut self, data: &[u8], to: FaceId, now: Time) {
        let shared = &self.plant.shared;
        let fields = LinkFields { no_cache: true, ..LinkFields::default() };
        let face = shared.faces.get(FaceId::MANAGEMENT).expect("it is built in");
        match self
            .pool
            .copy(data)
            .ok_or(Counter::NoBuffer)
            .and_then(|buf| Packet::decode(buf, &fields, face, now))
        {
            Ok(mut packet) => {
                // No other face's Interest may take it.
                if let Packet::Data(data) = &mut packet {
                    data.fields.next_hop_face = to.0;
                }
                let received = &shared.faces.usage(0, face.id).received;
                received.data.add(1);
                received.bytes.add(data.len() as u64);
                shared.post(&shared.workers[packet.worker(&shared.sharding)].orders, Order::Packet(packet));
            }
            Err(reason) => shared.counters.bump(reason),
        }
    }
}

/// The router, lent to management for one call.
struct Managed<'a> {
    plant: &'a mut Plant,
    members: &'a Members,
}

impl Host for Managed<'_> {
    fn table(&self) -> &FaceTable {
        &self.plant.shared.faces
    }

    fn faces(&self) -> &BTreeMap<FaceId, FaceInfo> {
        &self.plant.faces.register
    }

    fn channels(&self) -> Vec<String> {
        self.plant.faces.channels()
    }

    fn find_face(&self, remote: Remote, local: Option<&str>) -> Option<FaceId> {
        self.plant.faces.find(remote, local)
    }

    fn create_face(&mut self, remote: Remote, persistency: Persistency, request: Request) {
        self.plant.faces.create(remote, persistency, request, clock::now());
    }

    fn set_persistency(&mut self, face: FaceId, persistency: Persistency) {
        self.plant.faces.set_persistency(face, persistency);
    }

    fn destroy_face(&mut self, face: FaceId) {
        self.plant.faces.destroy(face);
    }

    fn configure_cache(&mut self, CacheSettings { max_chunks, admits, serves }: CacheSettings) {
        let workers = self.plant.shared.workers.len() as u64;
        let share = |worker: usize| {
            max_chunks
                .map_or(u64::MAX, |total| total / workers + u64::from((worker as u64) < total % workers))
        };
        self.plant.shared.order_all(|worker| Order::Cache {
            max_chunks: share(worker) as usize,
            admits,
            serves,
        });
    }

    fn erase(&mut self, prefix: &[u8], limit: usize, request: Request) {
        self.plant.drives.erase(prefix, limit, request, &mut self.plant.faces.notices);
    }

    fn ssd_operations(&mut self) -> String {
        self.plant.shared.ssd_tap.drain(clock::now())
    }

    fn capture(&mut self, reader: FaceId, faces: Vec<FaceId>) -> Result<Vec<u8>, Response> {
        if !self.plant.faces.may_capture(reader) {
            return Err(Response::error(
                403,
                "Capture needs root, the router's user or listen.unix_group, on the Unix socket (see listen.capture_by_anyone)",
            ));
        }
        self.plant.captures.read(reader, faces, &self.plant.shared)
    }

    fn status(&mut self) -> Status {
        self.plant.shared.call_roll();
        let threads = self.plant.status.threads.iter().zip(&self.plant.shared.threads);
        Status {
            threads: threads
                .map(|(thread, post)| ThreadStatus { busy_us: post.busy_us.get(), ..thread.clone() })
                .collect(),
            uptime_ms: clock::now().ms_since(self.plant.started),
            faces: self.plant.faces.register.range(FaceId::FIRST..).count() as u64,
            members: self.members.status(),
            drives: self.plant.drives.status(),
            ports: self.plant.faces.card_status(),
            others: Totals::new(|counter| self.plant.shared.beside_workers(counter)),
            totals: Totals::new(|counter| self.plant.shared.total(counter)),
            workers: self
                .plant
                .shared
                .workers
                .iter()
                .map(|worker| Totals::new(|counter| worker.counters.get(counter)))
                .collect(),
            ..self.plant.status.clone()
        }
    }
}
