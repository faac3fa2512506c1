//! The control thread's side of the drives: faults, erases and the clean close.
//!
//! Each drive has a keeper thread for its few synchronous writes, so a stalled drive holds up nothing else.
//! An erase is recorded on every drive, then cleared from every worker's DRAM, and only then acknowledged.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use anyhow::Result;
use h2c_core::store::drive::{Drive, Erasures};
use h2c_io::clock;
use h2c_io::ssd::volume::Volume;
use h2c_mem::time::Time;
use h2c_wire::mgmt::Response;

use super::shared::{DriveCounters, Order, Shared};
use crate::mgmt::status::DriveStatus;
use crate::mgmt::{Notice, Request};

const MAX_WAITING_ERASES: usize = 1024;

enum Task {
    Erase(Arc<[u8]>),
    Tidy,
    /// Erases everything on a drive that is out, since it no longer hears of replaced Data.
    Void,
    Close {
        settled: bool,
    },
}

struct Keeper {
    status: DriveStatus,
    drive: Arc<Drive>,
    erasures: Arc<Erasures>,
    tasks: mpsc::Sender<Task>,
    results: mpsc::Receiver<io::Result<Arc<Erasures>>>,
    /// Whether each task sent, and not yet answered, is a `Void`.
    unanswered: VecDeque<bool>,
    waiting_since: Time,
    was_recovering: bool,
    is_void: bool,
}

impl Keeper {
    fn ask(&mut self, task: Task, now: Time) {
        if self.unanswered.is_empty() {
            self.waiting_since = now;
        }
        self.unanswered.push_back(matches!(task, Task::Void));
        let _ = self.tasks.send(task);
    }

    /// True if the erase log has changed.
    fn collect(&mut self, now: Time) -> bool {
        let before = self.erasures.clone();
        for result in self.results.try_iter() {
            let was_void = self.unanswered.pop_front() == Some(true);
            self.waiting_since = now;
            match result {
                Ok(erasures) => (self.erasures, self.is_void) = (erasures, self.is_void || was_void),
                Err(error) => self.drive.take_out(error.raw_os_error().unwrap_or(libc::EIO)),
            }
        }
        before != self.erasures
    }
}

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
    erases: VecDeque<Erase>,
    stall_timeout_ms: u64,
    shared: Arc<Shared>,
}

impl Drives {
    pub fn new(
        volumes: Vec<(Volume, DriveStatus)>,
        stall_timeout_ms: u64,
        shared: Arc<Shared>,
    ) -> Result<Self> {
        let mut keepers = Vec::new();
        for (mut volume, status) in volumes {
            let ((tasks, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
            keepers.push(Keeper {
                status,
                was_recovering: !volume.drive.blank,
                drive: volume.drive.clone(),
                erasures: volume.erasures(),
                tasks,
                results,
                unanswered: VecDeque::new(),
                waiting_since: Time(0),
                is_void: false,
            });
            let bell = shared.reports.bell.clone();
            std::thread::Builder::new().name("h2c-keeper".into()).spawn(move || {
                for task in inbox {
                    let done = match task {
                        Task::Erase(prefix) => volume.erase(&prefix),
                        Task::Tidy => volume.tidy().map(drop),
                        Task::Void => volume.erase(&[]),
                        Task::Close { settled } => volume.close(settled),
                    };
                    let _ = outbox.send(done.map(|()| volume.erasures()));
                    bell.wake();
                }
            })?;
        }
        Ok(Self { keepers, erases: VecDeque::new(), stall_timeout_ms, shared })
    }

    pub fn status(&self) -> Vec<DriveStatus> {
        let describe = |(keeper, counters): (&Keeper, &DriveCounters)| {
            let state = match keeper.drive.fault() {
                Some(_) => "out",
                None if keeper.drive.is_recovering() && !keeper.drive.blank => "recovering",
                None => "ready",
            };
            let (fault, pending_erases) =
                (keeper.drive.fault().map(describe_fault), keeper.erasures.prefixes.len() as u64);
            let [[reads, writes], [read_bytes, write_bytes]] =
                [&counters.operations, &counters.bytes].map(|pair| pair.each_ref().map(|cell| cell.get()));
            DriveStatus {
                state: state.into(),
                fault,
                pending_erases,
                reads,
                read_bytes,
                writes,
                write_bytes,
                errors: counters.errors.get(),
                ..keeper.status.clone()
            }
        };
        self.keepers.iter().zip(&self.shared.drives).map(describe).collect()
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
        let mut changed = false;
        for keeper in &mut self.keepers {
            changed |= keeper.collect(now);
            if !keeper.unanswered.is_empty() && now.ms_since(keeper.waiting_since) > self.stall_timeout_ms {
                keeper.drive.take_out(libc::ETIMEDOUT);
            }
            if let (Some(errno), None) = (keeper.drive.fault(), &keeper.status.fault) {
                let fault = keeper.status.fault.insert(describe_fault(errno));
                tracing::error!(
                    "SSD {:?} is out of use until the next start, and its content is void: {fault}",
                    keeper.status.path
                );
                self.shared.counters.bump(h2c_core::counters::Counter::DrivesOut);
                keeper.ask(Task::Void, now);
            }
            let is_recovered = keeper.was_recovering && !keeper.drive.is_recovering();
            if is_recovered {
                tracing::info!("SSD {:?} is recovered", keeper.status.path);
                keeper.was_recovering = false;
            }
            let is_swept =
                keeper.erasures.prefixes.iter().any(|&(_, epoch)| epoch <= keeper.drive.swept_epoch());
            if keeper.drive.fault().is_none() && (is_recovered || (is_swept && keeper.unanswered.is_empty()))
            {
                keeper.ask(Task::Tidy, now);
            }
        }
        if changed {
            let erasures = self.erasures();
            self.shared.order_all(|_| Order::Erasures(erasures.clone()));
        }
        while let Some(result) = self.advance_erase(now) {
            notices.extend(self.erases.pop_front().map(|erase| Notice::Erased(erase.request, result)));
        }
    }

    /// The result of the first erase, once it has one.
    fn advance_erase(&mut self, now: Time) -> Option<Result<usize, Response>> {
        let erasures = self.erasures();
        let erase = self.erases.front_mut()?;
        let is_in_use = |keeper: &Keeper| keeper.drive.fault().is_none();
        if erase.stage == Stage::Waiting {
            if !self.keepers.iter().all(|keeper| Volume::can_erase(&keeper.erasures, &erase.prefix)) {
                return Some(Err(Response::error(
                    503,
                    "The SSD's erase log is full; try again when its sweep has finished",
                )));
            }
            for keeper in &mut self.keepers {
                if is_in_use(keeper) {
                    keeper.ask(Task::Erase(erase.prefix.clone()), now);
                } else if !keeper.is_void && keeper.unanswered.is_empty() {
                    keeper.ask(Task::Void, now);
                }
            }
            erase.stage = Stage::Recording;
        }
        let is_working = |keeper: &Keeper| {
            !keeper.unanswered.is_empty() && now.ms_since(keeper.waiting_since) <= self.stall_timeout_ms
        };
        if erase.stage == Stage::Recording && !self.keepers.iter().any(is_working) {
            erase.stage = Stage::Clearing { next: 0, unanswered: 0 };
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
        workers.is_empty().then(|| match self.keepers.iter().find(|keeper| !is_in_use(keeper) && !keeper.is_void) {
            Some(keeper) => {
                let path = &keeper.status.path;
                Err(Response::error(500, format!("Erased, except from SSD {path:?}, which is out: format it before it is used again")))
            }
            None => Ok(erase.erased),
        })
    }

    /// Makes each store durable as it stands. `settled` tells which hold nothing outdated.
    pub fn close(&mut self, settled: impl Fn(usize) -> bool, deadline: Instant) {
        let now = clock::now();
        for (index, keeper) in self.keepers.iter_mut().enumerate() {
            let settled = settled(index) && keeper.drive.fault().is_none();
            if !settled && keeper.drive.fault().is_none() {
                tracing::warn!(
                    "SSD {:?} did not finish its writes in time, so its content is void",
                    keeper.status.path
                );
            }
            keeper.ask(Task::Close { settled }, now);
        }
        for keeper in &self.keepers {
            let answer = |_| keeper.results.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            if !matches!(
                keeper.unanswered.iter().map(answer).fold(None, |_, last| Some(last)),
                Some(Ok(Ok(_)))
            ) {
                tracing::error!(
                    "SSD {:?} could not be closed, and will open as after a crash",
                    keeper.status.path
                );
            }
        }
    }
}

fn describe_fault(errno: i32) -> String {
    match errno {
        libc::ETIMEDOUT => "it stalled".into(),
        _ => io::Error::from_raw_os_error(errno).to_string(),
    }
}
