//! Everything that the router's threads share.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use h2c_core::cluster::owners::Owners;
use h2c_core::counters::{Cell, Counter, Counters};
use h2c_core::faces::{FaceId, FaceTable};
use h2c_core::forward::Relay;
use h2c_core::packet::Packet;
use h2c_core::store::drive::Erasures;
use h2c_io::face::transceiver::{Command, Event};
use h2c_mem::pool::Buf;
use h2c_tools::tune::recording::Recorder;
use h2c_wire::lp::LinkFields;
use h2c_wire::segment::Sharding;

use super::mailbox::{Doorbell, Mailbox};
use super::requests::Requests;

/// From the control thread to a worker.
pub enum Order {
    /// A reply or an Interest of management's.
    Packet(Packet),
    FaceClosed(FaceId),
    RouteAdded,
    MembersChanged,
    /// To send to a member.
    Probe(Buf, FaceId),
    /// To send as it is.
    Data(Buf, LinkFields, FaceId),
    Cache {
        max_chunks: usize,
        admits: bool,
        serves: bool,
    },
    Erase {
        prefix: Arc<[u8]>,
        limit: usize,
        erasures: Arc<[Arc<Erasures>]>,
    },
    Erasures(Arc<[Arc<Erasures>]>),
}

/// To the control thread.
pub enum Report {
    Face(Event),
    Erased(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Running,
    /// Nothing is received, and DRAM is being written to SSD.
    Saving,
    /// Only the writes in flight and the wipes remain.
    Settling,
    Halted,
}

pub struct WorkerPost {
    pub orders: Mailbox<Order>,
    pub relays: Mailbox<Relay>,
    pub counters: Arc<Counters>,
    /// It has finished its part of a stop.
    pub is_quiet: AtomicBool,
}

pub struct TransceiverPost {
    pub commands: Mailbox<Command>,
    pub counters: Arc<Counters>,
}

#[repr(align(64))]
pub struct ThreadPost {
    pub bell: Arc<Doorbell>,
    /// The last refresh that it has made.
    pub answered: AtomicU64,
    /// Time spent in steps that did work.
    pub busy_us: Cell,
    #[cfg(test)]
    pub allocations: AtomicU64,
}

/// Written by one of the drive's I/O roles. Each pair is reads, then writes.
#[derive(Default)]
#[repr(align(64))]
pub struct DriveCounters {
    pub operations: [Cell; 2],
    pub bytes: [Cell; 2],
    pub errors: Cell,
    /// Buffers that are registered with io_uring.
    pub pinned_bytes: Cell,
    /// The error number with which the kernel refused to register one, or zero.
    pub pinning_errno: Cell,
}

pub struct Shared {
    pub sharding: Sharding,
    pub faces: Arc<FaceTable>,
    pub owners: Arc<Owners>,
    pub workers: Vec<WorkerPost>,
    /// The first `readers` receive. Any others belong to workers, and only send.
    pub transceivers: Vec<TransceiverPost>,
    pub readers: usize,
    /// By drive, then by its I/O role.
    pub drives: Vec<Vec<DriveCounters>>,
    pub threads: Vec<ThreadPost>,
    pub reports: Mailbox<Report>,
    pub requests: Requests,
    /// The control thread's own.
    pub counters: Counters,
    pub ssd_recorder: Recorder,
    pub refreshes: AtomicU64,
    /// How many times the control thread has been round its loop.
    pub control_turns: Cell,
    pub phase: AtomicU8,
    /// How many times a stop has been asked for. A second request cuts the saving short.
    pub stop_requests: AtomicU64,
    /// Why the router is going down, if a thread has died.
    pub failure: OnceLock<String>,
}

impl Shared {
    #[inline]
    pub fn phase(&self) -> Phase {
        [Phase::Running, Phase::Saving, Phase::Settling, Phase::Halted]
            [usize::from(self.phase.load(Acquire) & 3)]
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.store(phase as u8, Release);
        for thread in &self.threads {
            thread.bell.ring();
        }
    }

    pub fn request_stop(&self) {
        self.stop_requests.fetch_add(1, AcqRel);
        self.reports.bell.wake();
    }

    /// Runs the body of a thread. If it panics, stops the router with the reason, and returns false.
    pub fn guard(&self, thread: &str, body: impl FnOnce()) -> bool {
        let Err(panic) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)) else { return true };
        let reason =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        let _ = self.failure.set(format!("{thread} died: {}", reason.unwrap_or("it gave no reason")));
        self.request_stop();
        false
    }

    /// Asks every thread to read its mail and publish its gauges, and returns the call's number.
    pub fn request_refresh(&self) -> u64 {
        let call = self.refreshes.fetch_add(1, AcqRel) + 1;
        for thread in &self.threads {
            thread.bell.ring();
        }
        call
    }

    /// Waits until every thread has read its mail and published its gauges. False if one does not in time.
    pub fn refresh_threads(&self) -> bool {
        let call = self.request_refresh();
        let deadline = Instant::now() + Duration::from_millis(500);
        self.wait_until(deadline, || self.threads.iter().all(|thread| thread.answered.load(Acquire) >= call))
    }

    /// False if the deadline passes or a thread dies first.
    pub fn wait_until(&self, deadline: Instant, mut is_done: impl FnMut() -> bool) -> bool {
        while !is_done() {
            if Instant::now() > deadline || self.failure.get().is_some() {
                return false;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        true
    }

    /// For the control thread, which may wait for room.
    pub fn post<T>(&self, mailbox: &Mailbox<T>, message: T) {
        let mut unsent = Some(message);
        self.wait_until(Instant::now() + Duration::from_secs(3600), || {
            unsent = unsent.take().and_then(|message| mailbox.push(message).err());
            unsent.is_none()
        });
    }

    pub fn order_all(&self, order: impl Fn(usize) -> Order) {
        self.workers.iter().enumerate().for_each(|(index, worker)| self.post(&worker.orders, order(index)));
    }

    pub fn total(&self, counter: Counter) -> u64 {
        self.workers.iter().map(|worker| worker.counters.get(counter)).sum::<u64>()
            + self.beside_workers(counter)
    }

    /// What the transceiver roles and the control thread have counted.
    pub fn beside_workers(&self, counter: Counter) -> u64 {
        self.transceivers.iter().map(|transceiver| transceiver.counters.get(counter)).sum::<u64>()
            + self.counters.get(counter)
    }
}
