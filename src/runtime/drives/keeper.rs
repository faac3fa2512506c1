//! One drive as the control thread sees it, and the thread that makes its few synchronous writes.
//!
//! While a drive is out, the workers keep its index up to date and its erases gather here. Its own state says that
//! all of it is erased, until it is back and has wiped what was replaced. So it keeps its content if it recovers,
//! and loses it if the router ends first.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use h2c_core::store::drive::{Drive, Erasures};
use h2c_io::ssd::counts;
use h2c_io::ssd::device::Device;
use h2c_io::ssd::history::History;
use h2c_io::ssd::volume::{Update, Volume, VolumeLabel};
use h2c_mem::time::Time;

use crate::runtime::mailbox::Doorbell;

/// The wait between tests of a drive that is out. It doubles whenever the drive fails again soon after its return.
const FIRST_PAUSE_MS: u64 = 2000;
const LONGEST_PAUSE_MS: u64 = 300_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Save,
    Tidy,
    /// Saves the state of a drive that is out, if it still holds our store and can be read.
    Test,
    Close {
        settled: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    InUse,
    Out {
        /// When to test it next.
        due: Time,
        /// The erase epoch that it recorded in a test after its pause.
        passed: Option<u64>,
    },
    /// In use, with outdated records left to wipe.
    CatchingUp,
}

struct Answer {
    result: io::Result<()>,
    erasures: Arc<Erasures>,
    may_have_lost_writes: bool,
}

pub struct Keeper {
    /// Its place in the configuration.
    pub place: usize,
    pub path: String,
    pub drive: Arc<Drive>,
    pub erasures: Arc<Erasures>,
    /// The state on the drive says that all of it is erased.
    pub is_void: bool,
    health: Health,
    pub label: VolumeLabel,
    /// Goes with the next task, and is saved after it.
    pub counts: Option<counts::Part>,
    tasks: mpsc::Sender<(Task, Update, Option<counts::Part>)>,
    answers: mpsc::Receiver<Answer>,
    unanswered: VecDeque<Task>,
    waiting_since: Time,
    was_recovering: bool,
    pause_ms: u64,
    back_at: Option<Time>,
}

impl Keeper {
    pub fn start(place: usize, mut volume: Volume, device: Device, bell: Arc<Doorbell>) -> io::Result<Self> {
        let ((tasks, inbox), (outbox, answers)) = (mpsc::channel(), mpsc::channel());
        let keeper = Self {
            place,
            path: device.path.display().to_string(),
            drive: volume.drive.clone(),
            erasures: volume.erasures(),
            is_void: false,
            label: volume.label,
            counts: None,
            health: Health::InUse,
            tasks,
            answers,
            unanswered: VecDeque::new(),
            waiting_since: Time(0),
            was_recovering: !volume.drive.blank,
            pause_ms: FIRST_PAUSE_MS,
            back_at: None,
        };
        std::thread::Builder::new().name("h2c-keeper".into()).spawn(move || {
            for (task, update, counts) in inbox {
                let result = perform(task, update, &mut volume, &device);
                if let Some(counts) = counts.filter(|_| result.is_ok())
                    && let Err(error) = volume.save_counts(&counts)
                {
                    tracing::warn!(
                        "SSD {:?} did not take the admission policy's counts: {error}",
                        device.path
                    );
                }
                let may_have_lost_writes = std::mem::take(&mut volume.has_failed_sync);
                let _ = outbox.send(Answer { result, erasures: volume.erasures(), may_have_lost_writes });
                bell.wake();
            }
        })?;
        Ok(keeper)
    }

    pub fn is_out(&self) -> bool {
        matches!(self.health, Health::Out { .. })
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn is_stalled(&self, now: Time, timeout_ms: u64) -> bool {
        !self.is_idle() && now.ms_since(self.waiting_since) > timeout_ms
    }

    pub fn ask(&mut self, task: Task, history: &History, now: Time) {
        if self.is_idle() {
            self.waiting_since = now;
        }
        self.unanswered.push_back(task);
        let is_void = match task {
            Task::Close { settled } => !settled,
            _ => self.health != Health::InUse,
        };
        self.is_void &= is_void;
        let update = Update { erasures: self.erasures.clone(), history: history.clone(), is_void };
        let _ = self.tasks.send((task, update, self.counts.take()));
    }

    /// Takes in the answers so far. True if the erase log has changed.
    pub fn collect(&mut self, now: Time) -> bool {
        let before = self.erasures.clone();
        while let Ok(Answer { result, erasures, may_have_lost_writes }) = self.answers.try_recv() {
            let task = self.unanswered.pop_front();
            self.waiting_since = now;
            if may_have_lost_writes {
                if self.erasures.void_epoch() == 0 {
                    tracing::warn!(
                        "SSD {:?} failed to make its writes durable, so its content is void",
                        self.path
                    );
                }
                Arc::make_mut(&mut self.erasures).void();
            }
            if let (Some(Task::Test), Health::Out { due, .. }) = (task, self.health) {
                self.is_void |= result.is_ok();
                // The first test comes at once, only to make the drive void.
                let passed = (result.is_ok() && due != Time(0)).then_some(erasures.epoch);
                self.health = Health::Out { due: now.after_ms(self.pause_ms), passed };
            }
            match result {
                Err(error) => self.drive.take_out(error.raw_os_error().unwrap_or(libc::EIO)),
                Ok(()) if task == Some(Task::Tidy) => Arc::make_mut(&mut self.erasures)
                    .prefixes
                    .retain(|entry| entry.1 > erasures.epoch || erasures.prefixes.contains(entry)),
                Ok(()) => {}
            }
        }
        before != self.erasures
    }

    /// The fault, if the drive has gone out since the last call.
    pub fn notice_fault(&mut self, now: Time) -> Option<i32> {
        let errno = self.drive.fault().filter(|_| !self.is_out())?;
        let is_relapse = self.back_at.is_some_and(|at| now.ms_since(at) < 2 * LONGEST_PAUSE_MS);
        self.pause_ms = if is_relapse { (2 * self.pause_ms).min(LONGEST_PAUSE_MS) } else { FIRST_PAUSE_MS };
        self.health = Health::Out { due: Time(0), passed: None };
        Some(errno)
    }

    /// Asks for the tests, and the changes to the state, that are due.
    pub fn maintain(&mut self, history: &History, now: Time) {
        match self.health {
            _ if !self.is_idle() => {}
            Health::Out { due, .. } if now >= due => self.ask(Task::Test, history, now),
            Health::Out { .. } => {}
            Health::CatchingUp if self.drive.has_caught_up() => {
                self.health = Health::InUse;
                self.ask(Task::Save, history, now);
            }
            Health::InUse | Health::CatchingUp => {
                let is_recovered = self.was_recovering && !self.drive.is_recovering();
                if is_recovered {
                    tracing::info!("SSD {:?} is recovered", self.path);
                    self.was_recovering = false;
                }
                let swept = self.drive.swept_epoch();
                if is_recovered || self.erasures.prefixes.iter().any(|&(_, epoch)| epoch <= swept) {
                    self.ask(Task::Tidy, history, now);
                }
            }
        }
    }

    /// Takes the drive back if it has passed a test since the last erase. The workers must have its erase log.
    pub fn take_back(&mut self, now: Time) -> bool {
        let epoch = Some(self.erasures.epoch);
        let is_fit = self.is_idle() && matches!(self.health, Health::Out { passed, .. } if passed == epoch);
        if is_fit {
            (self.health, self.back_at) = (Health::CatchingUp, Some(now));
            self.drive.put_back();
        }
        is_fit
    }

    /// Waits for every answer. True if the last came in time and was a success.
    pub fn finish(&self, deadline: Instant) -> bool {
        let mut succeeded = false;
        for _ in &self.unanswered {
            let answer = self.answers.recv_timeout(deadline.saturating_duration_since(Instant::now()));
            succeeded = answer.is_ok_and(|answer| answer.result.is_ok());
        }
        succeeded
    }
}

fn perform(task: Task, mut update: Update, volume: &mut Volume, device: &Device) -> io::Result<()> {
    // A task that was queued behind one that failed must not declare the content good.
    update.is_void |= volume.has_failed;
    if update.is_void {
        device.check_holds(&volume.label)?;
    }
    match task {
        Task::Save => volume.update(update),
        Task::Tidy => volume.tidy().map(drop),
        Task::Test => volume.update(update).inspect(|()| volume.has_failed = false),
        Task::Close { settled } => {
            let settled = settled && !update.is_void;
            volume.stage(update);
            if settled {
                // Nobody else has had the drive, so these are bytes of cached packets.
                volume.accept_signatures(&device.signatures());
            }
            volume.close(settled)
        }
    }
}
