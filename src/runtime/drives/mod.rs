//! The control thread's side of the drives: faults, erases and the clean close.
//!
//! Each drive has a keeper thread for its few synchronous writes, so a stalled drive holds up nothing else.
//! An erase is recorded on every drive, then cleared from every worker's DRAM, and only then acknowledged.

mod host;
mod keeper;
pub mod open;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use h2c_core::admission::counts::Counts;
use h2c_core::counters::Counter;
use h2c_core::store::drive::Erasures;
use h2c_io::clock;
use h2c_io::ssd::counts;
use h2c_io::ssd::history::History;
use h2c_io::ssd::volume::Volume;
use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;

use self::host::Host;
use self::keeper::{Keeper, Task};
use self::open::Opened;
use super::shared::{DriveCounters, Order, Shared};
use crate::mgmt::status::DriveStatus;
use crate::mgmt::{Notice, Request};

const MAX_WAITING_ERASES: usize = 1024;

struct Erase {
    prefix: Arc<[u8]>,
    limit: usize,
    request: Request,
    erased: usize,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Recording,
    /// The next worker to ask, and how many have yet to answer.
    Clearing {
        next: usize,
        unanswered: usize,
    },
}

pub struct Drives {
    keepers: Vec<Keeper>,
    /// For each drive of the configuration, as of the start.
    statuses: Vec<DriveStatus>,
    /// As if nothing changes in this run. Until a clean stop can tell, the drives say that something did.
    history: History,
    host: Host,
    has_erased: bool,
    erases: VecDeque<Erase>,
    /// An erase log has changed, and the workers have not been told.
    has_news: bool,
    /// For each keeper, whether the log has said that a buffer could not be registered.
    has_told_of_pinning: Vec<bool>,
    stall_timeout_ms: u64,
    shared: Arc<Shared>,
}

impl Drives {
    pub fn new(opened: Opened, stall_timeout_ms: u64, shared: Arc<Shared>) -> Result<Self> {
        let Opened { volumes, devices, statuses, history, host, .. } = opened;
        shared.counters.add(Counter::DrivesOut, statuses.len() - volumes.len());
        let start =
            |(volume, (place, device))| Keeper::start(place, volume, device, shared.reports.bell.clone());
        Ok(Self {
            has_told_of_pinning: vec![false; volumes.len()],
            keepers: volumes.into_iter().zip(devices).map(start).collect::<io::Result<_>>()?,
            statuses,
            history,
            host,
            has_erased: false,
            erases: VecDeque::new(),
            has_news: false,
            stall_timeout_ms,
            shared,
        })
    }

    pub fn status(&self) -> Vec<DriveStatus> {
        let mut statuses = self.statuses.clone();
        for (keeper, counters) in self.keepers.iter().zip(&self.shared.drives) {
            let (status, fault) = (&mut statuses[keeper.place], keeper.drive.fault());
            let state = match fault {
                Some(_) => "out",
                None if keeper.drive.is_recovering() && !keeper.drive.blank => "recovering",
                None => "ready",
            };
            (status.state, status.fault) = (state.into(), fault.map(describe_fault));
            status.pending_erases = keeper.erasures.prefixes.len() as u64;
            let total = |read: &dyn Fn(&DriveCounters) -> u64| counters.iter().map(read).sum::<u64>();
            [status.reads, status.writes] = [0, 1].map(|way| total(&|role| role.operations[way].get()));
            [status.read_bytes, status.write_bytes] = [0, 1].map(|way| total(&|role| role.bytes[way].get()));
            status.errors = total(&|role| role.errors.get());
            status.pinned_bytes = total(&|role| role.pinned_bytes.get());
        }
        statuses
    }

    pub fn erase(&mut self, prefix: &[u8], limit: usize, request: Request, notices: &mut Vec<Notice>) {
        if self.erases.len() >= MAX_WAITING_ERASES {
            return notices
                .push(Notice::Erased(request, Err(Response::error(503, "Too many erases are waiting"))));
        }
        self.erases.push_back(Erase {
            prefix: prefix.into(),
            limit,
            request,
            erased: 0,
            stage: Stage::Waiting,
        });
    }

    pub fn worker_erased(&mut self, count: usize) {
        if let Some(Erase { erased, stage: Stage::Clearing { unanswered, .. }, .. }) = self.erases.front_mut()
        {
            *erased += count;
            *unanswered -= 1;
        }
    }

    fn erasures(&self) -> Arc<[Arc<Erasures>]> {
        self.keepers.iter().map(|keeper| keeper.erasures.clone()).collect()
    }

    pub fn poll(&mut self, now: Time, notices: &mut Vec<Notice>) {
        if self.keepers.is_empty() && self.erases.is_empty() {
            return;
        }
        self.notice_faults(now);
        self.notice_refused_buffers();
        let history = self.history.with_changes();
        for keeper in &mut self.keepers {
            keeper.maintain(&history, now);
        }
        while let Some(result) = self.advance_erase(&history, now) {
            notices.extend(self.erases.pop_front().map(|erase| Notice::Erased(erase.request, result)));
        }
        // In the middle of an erase, the logs have an epoch that the workers must not write with yet.
        if self.erases.is_empty() {
            if std::mem::take(&mut self.has_news) {
                let erasures = self.erasures();
                self.shared.order_all(|_| Order::Erasures(erasures.clone()));
            }
            self.take_back(now);
        }
    }

    fn notice_refused_buffers(&mut self) {
        let drives = self.keepers.iter().zip(&self.shared.drives);
        for ((keeper, roles), has_told) in drives.zip(&mut self.has_told_of_pinning) {
            if let Some(errno) = roles.iter().map(|role| role.pinning_errno.get()).find(|&errno| errno != 0)
                && !std::mem::replace(has_told, true)
            {
                tracing::info!(
                    "SSD {:?}: some of its buffers are not registered with io_uring, which costs a little CPU \
                     time; see the limit on locked memory (ulimit -l): {}",
                    keeper.path,
                    io::Error::from_raw_os_error(errno as i32)
                );
            }
        }
    }

    fn notice_faults(&mut self, now: Time) {
        let mut has_lost_one = false;
        for keeper in &mut self.keepers {
            self.has_news |= keeper.collect(now);
            if keeper.is_stalled(now, self.stall_timeout_ms) {
                keeper.drive.take_out(libc::ETIMEDOUT);
            }
            if let Some(errno) = keeper.notice_fault(now) {
                tracing::error!(
                    "SSD {:?} is out of use until it recovers: {}",
                    keeper.path,
                    describe_fault(errno)
                );
                self.shared.counters.bump(Counter::DrivesOut);
                has_lost_one = true;
            }
        }
        if has_lost_one {
            self.history.count_again();
            let history = self.history.with_changes();
            for keeper in self.keepers.iter_mut().filter(|keeper| !keeper.is_out()) {
                keeper.ask(Task::Save, &history, now);
            }
        }
    }

    fn take_back(&mut self, now: Time) {
        for keeper in self.keepers.iter_mut().filter(|keeper| keeper.is_out()) {
            if self.shared.workers.iter().all(|worker| worker.orders.is_empty()) && keeper.take_back(now) {
                tracing::info!("SSD {:?} works again, and is back in use", keeper.path);
                self.shared.counters.bump(Counter::DrivesBack);
                self.shared.request_refresh();
            }
        }
    }

    /// Adds an erase to every drive's log. False if one is full.
    fn record_erase(&mut self, prefix: &[u8], history: &History, now: Time) -> bool {
        let has_room = |keeper: &Keeper| Volume::can_erase(&keeper.erasures, prefix);
        if !self.keepers.iter().all(|keeper| keeper.is_out() || has_room(keeper)) {
            return false;
        }
        self.has_erased = true;
        self.host.record_erase(self.shared.reports.bell.clone(), now);
        for keeper in &mut self.keepers {
            // Nothing sweeps a drive that is out, so its log would stay full.
            match has_room(keeper) {
                true => Arc::make_mut(&mut keeper.erasures).add(prefix),
                false => Arc::make_mut(&mut keeper.erasures).void(),
            }
            if !keeper.is_out() {
                keeper.ask(Task::Save, history, now);
            } else if !keeper.is_void && keeper.is_idle() {
                keeper.ask(Task::Test, history, now);
            }
        }
        true
    }

    /// A drive that could bring back what has just been erased.
    fn unreached(&self) -> Option<&str> {
        if let Some(keeper) = self.keepers.iter().find(|keeper| keeper.is_out() && !keeper.is_void) {
            return Some(&keeper.path);
        }
        let mut paths = self.statuses.iter().map(|status| status.path.as_str());
        paths.find(|path| self.keepers.is_empty() && !self.host.records_for(path.as_ref()))
    }

    /// The result of the first erase, once it has one.
    fn advance_erase(&mut self, history: &History, now: Time) -> Option<Result<usize, Response>> {
        let Erase { prefix, stage, .. } = self.erases.front()?;
        if *stage == Stage::Waiting && !self.record_erase(&prefix.clone(), history, now) {
            return Some(Err(Response::error(
                503,
                "The SSD's erase log is full; try again when its sweep has finished",
            )));
        }
        let erasures = self.erasures();
        let erase = self.erases.front_mut()?;
        // A drive that is out and void has nothing to record, however long its tests take.
        let is_working = |keeper: &Keeper| match keeper.is_out() {
            true => !keeper.is_void && !keeper.is_idle() && !keeper.is_stalled(now, self.stall_timeout_ms),
            false => !keeper.is_idle(),
        };
        if matches!(erase.stage, Stage::Waiting | Stage::Recording) {
            let is_saving = self.host.is_saving(now, self.stall_timeout_ms);
            erase.stage = match is_saving || self.keepers.iter().any(is_working) {
                true => Stage::Recording,
                false => Stage::Clearing { next: 0, unanswered: 0 },
            };
        }
        let Stage::Clearing { next, unanswered: 0 } = erase.stage else { return None };
        // With a limit the workers go one at a time, each taking what the ones before it left.
        let workers = &self.shared.workers[next..];
        let workers = &workers[..workers.len().min(if erase.limit == usize::MAX { usize::MAX } else { 1 })];
        for worker in workers {
            let (prefix, limit) = (erase.prefix.clone(), erase.limit - erase.erased);
            self.shared.post(&worker.orders, Order::Erase { prefix, limit, erasures: erasures.clone() });
        }
        erase.stage = Stage::Clearing { next: next + workers.len(), unanswered: workers.len() };
        let erased = workers.is_empty().then_some(erase.erased)?;
        Some(match self.unreached() {
            Some(path) => Err(Response::error(
                500,
                format!("Erased, except from SSD {path:?}, which is out: format it before it is used again"),
            )),
            None => Ok(erased),
        })
    }

    /// Makes each store durable as it stands. `settled` tells which hold nothing outdated, and `has_had_data`
    /// whether any Data arrived in this run. The drives in use keep the workers' `counts`.
    pub fn close(
        &mut self,
        settled: impl Fn(usize) -> bool,
        has_had_data: bool,
        counts: Vec<Counts>,
        deadline: Instant,
    ) {
        let now = clock::now();
        self.notice_faults(now);
        let in_use: Vec<_> = self.keepers.iter_mut().filter(|keeper| !keeper.is_out()).collect();
        let labels: Vec<_> = in_use.iter().map(|keeper| keeper.label).collect();
        for (keeper, part) in in_use.into_iter().zip(counts::Part::deal(counts, &labels)) {
            keeper.counts = Some(part);
        }
        let history =
            if has_had_data || self.has_erased { self.history.with_changes() } else { self.history.clone() };
        for (index, keeper) in self.keepers.iter_mut().enumerate() {
            let settled = settled(index) && !keeper.is_out();
            if !settled {
                let reason =
                    if keeper.is_out() { "is still out" } else { "did not finish its writes in time" };
                tracing::warn!("SSD {:?} {reason}, so its content is void", keeper.path);
            }
            keeper.ask(Task::Close { settled }, &history, now);
        }
        for keeper in self.keepers.iter().filter(|keeper| !keeper.finish(deadline)) {
            tracing::error!("SSD {:?} could not be closed, and will open as after a crash", keeper.path);
        }
        self.host.record_history(&history);
    }
}

fn describe_fault(errno: i32) -> String {
    match errno {
        libc::ETIMEDOUT => "it stalled".into(),
        _ => io::Error::from_raw_os_error(errno).to_string(),
    }
}
