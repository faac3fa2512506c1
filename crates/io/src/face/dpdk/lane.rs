//! One thread's way to a device, and how it is woken when it sleeps.

use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::Result;
use h2c_mem::time::Time;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::gate::Gate;
use super::running::{Plan, Running};
use super::sys;
use super::xdp::Overheard;
use crate::face::address::Mac;

/// Frames that wait after a sleep this long, with no interrupt, should have had one.
const LONG_SLEEP_MS: u64 = 10;
/// How many interrupts make up for one that was missed.
const PENALTY: u8 = 4;

pub struct Lane {
    /// Empty while the device is away.
    pub gate: Gate<Option<Access>>,
    pub rx: Vec<u16>,
    /// Signalled when frames arrive for a sleeping thread.
    pub epoll: Epoll,
}

/// What a thread needs of a device that is running.
pub struct Access {
    pub id: u16,
    pub mac: Mac,
    /// The card's, one for each of the lane's queues. They are never read, and so are watched edge-triggered.
    interrupts: Vec<OwnedFd>,
    /// All of the driver's, since nothing tells which queue each is. They wake the thread once each time it asks.
    sockets: Vec<OwnedFd>,
    pub overheard: Option<Overheard>,
}

fn once() -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, 0)
}

impl Lane {
    pub fn new(rx: Vec<u16>) -> Result<Self> {
        Ok(Self { gate: Gate::default(), rx, epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)? })
    }

    /// Call with the control lock.
    pub fn open(&self, plan: &Plan, running: &Running, overheard: Option<Overheard>) {
        let interrupt = |&queue: &u16| {
            // SAFETY: the port has started, and the lock keeps its descriptors open.
            let fd = unsafe {
                Some(sys::h2c_port_interrupt(running.id, queue))
                    .filter(|&fd| fd >= 0)
                    .map(|fd| BorrowedFd::borrow_raw(fd))
            };
            let fd = fd?.try_clone_to_owned().ok()?;
            self.epoll
                .add(&fd, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
                .ok()
                .map(|()| fd)
        };
        let socket = |fd: BorrowedFd<'_>| {
            let fd = fd.try_clone_to_owned().ok()?;
            self.epoll.add(&fd, once()).ok().map(|()| fd)
        };
        let sleeps = plan.can.interrupts && !self.rx.is_empty() && !running.sockets.fds.is_empty();
        let sockets = running
            .sockets
            .fds
            .iter()
            .map(std::os::fd::AsFd::as_fd)
            .chain(overheard.as_ref().map(Overheard::fd));
        let interrupts = self.rx.iter().filter(|_| running.has_interrupts).map(interrupt);
        let (interrupts, sockets): (Option<_>, Option<_>) =
            (interrupts.collect(), sockets.filter(|_| sleeps).map(socket).collect());
        let (interrupts, sockets) = (interrupts.unwrap_or_default(), sockets.unwrap_or_default());
        *self.gate.enter() =
            Some(Access { id: running.id, mac: running.mac, interrupts, sockets, overheard });
    }

    /// Once this returns, the lane's thread is not using the device.
    pub fn close(&self) {
        let access = self.gate.enter().take();
        for fd in access.iter().flat_map(|access| access.interrupts.iter().chain(&access.sockets)) {
            let _ = self.epoll.delete(fd);
        }
    }

    pub fn can_wake(&self) -> bool {
        self.gate.enter().as_ref().is_some_and(|access| access.interrupts.len() + access.sockets.len() > 0)
    }
}

/// A thread's side of its interrupts. A driver can accept them and deliver none, so they are relied on only until one
/// is missed, and again once some have come.
#[derive(Default)]
pub struct Sleeper {
    armed_at: Option<Time>,
    /// The last sleep was long, and ended with no interrupt.
    was_undisturbed: bool,
    doubts: u8,
}

impl Sleeper {
    pub fn will_be_woken(&self) -> bool {
        self.armed_at.is_some() && self.doubts == 0
    }

    #[inline]
    pub fn note_poll(&mut self, has_frames: bool) {
        if std::mem::take(&mut self.was_undisturbed) && has_frames {
            self.doubts = PENALTY;
        }
    }

    /// `turn` keeps two threads from changing a card's interrupt mask at once. One that finds it taken sleeps briefly.
    pub fn set_interrupts(&mut self, on: bool, lane: &Lane, turn: &Gate<()>) {
        let (pass, armed_at) = (lane.gate.try_enter(), self.armed_at.take());
        let Some(access) = pass.as_ref().and_then(|pass| pass.as_ref()) else { return };
        // This comes first, because mlx5 takes its event back as the interrupt is turned off.
        if let Some(since) = armed_at {
            let has_fired = lane
                .epoll
                .wait(&mut [EpollEvent::empty(); 64], EpollTimeout::ZERO)
                .is_ok_and(|count| count > 0);
            self.doubts = self.doubts.saturating_sub(has_fired.into());
            self.was_undisturbed = !has_fired && crate::clock::now().ms_since(since) >= LONG_SLEEP_MS;
        }
        let is_set = match access.interrupts.is_empty() {
            true if on => {
                !access.sockets.is_empty()
                    && access.sockets.iter().all(|fd| lane.epoll.modify(fd, &mut once()).is_ok())
            }
            true => true,
            false => turn.try_enter().is_some_and(|_turn| {
                // SAFETY: the queues are this thread's, and the pass keeps the port running.
                lane.rx.iter().all(|&queue| unsafe { sys::h2c_port_set_interrupt(access.id, queue, on) })
            }),
        };
        self.armed_at = (on && is_set).then(crate::clock::now);
    }
}
