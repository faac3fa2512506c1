//! One data-path thread: it polls its roles in turn, and sleeps when the setting allows and they are all idle.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use h2c_core::counters::Counter;
use h2c_io::clock::now_us;
use h2c_mem::time::Time;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};

use super::roles::{IoRole, TransceiverRole, WorkerRings, WorkerRole};
use super::shared::{Phase, Shared};
use super::spin::Spin;
use crate::config::Poll;

/// The token of descriptors that only end a sleep.
const WAKE: u64 = u64::MAX;
/// A segment from SSD takes as long to check and copy as a dozen hits, which wait for it if they share its thread.
const SHARED_COLLECTS_PER_POLL: usize = 2;
/// How often a busy thread looks at its sockets.
const SOCKET_CHECK_US: u64 = 25;

pub struct Thread {
    pub index: usize,
    pub poll: Poll,
    /// It has a core to itself, so it need not yield while it spins.
    pub has_own_core: bool,
    pub epoll: Arc<Epoll>,
    pub shared: Arc<Shared>,
    // Fields drop in order, and the worker's pool should outlive the buffers that the others hold.
    pub io: Vec<IoRole>,
    pub faces: Option<TransceiverRole>,
    pub rings: Option<WorkerRings>,
    pub worker: Option<WorkerRole>,
}

impl Thread {
    pub fn watch_wakers(&self) -> nix::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKE);
        self.epoll.add(self.shared.threads[self.index].bell.fd(), event)?;
        self.io.iter().try_for_each(|io| self.epoll.add(io.engine.waker(), event))
    }

    pub fn run(&mut self) {
        if self.worker.is_some() {
            self.io.iter_mut().for_each(|io| io.engine.collects_per_poll = SHARED_COLLECTS_PER_POLL);
        }
        let mut events = [EpollEvent::empty(); 128];
        let (mut worked_at, mut checked_at, mut was_idle) = (0, 0, true);
        let (mut spin, mut has_waited) = (Spin::default(), false);
        while self.shared.phase() != Phase::Halted {
            let us = now_us();
            if !was_idle {
                self.shared.threads[self.index].busy_us.add(us - worked_at);
                spin.note_work(worked_at, us);
            }
            if let Some(faces) = &self.faces
                && faces.index < self.shared.readers
                && (us - checked_at >= SOCKET_CHECK_US
                    || (was_idle && !has_waited && !faces.transceiver.polls()))
            {
                self.wait(&mut events, 0);
                checked_at = us;
            }
            (was_idle, has_waited) = (!self.step(us), false);
            if !was_idle {
                worked_at = us;
            } else if self.poll == Poll::Busy
                || (self.poll == Poll::Adaptive && spin.goes_on(us))
                || self.io.iter().any(|io| io.engine.must_spin())
            {
                if self.has_own_core { std::hint::spin_loop() } else { std::thread::yield_now() }
            } else {
                self.sleep(&mut events, us);
                (checked_at, has_waited) = (now_us(), true);
            }
        }
    }

    /// True if any role did any work.
    #[inline]
    fn step(&mut self, us: u64) -> bool {
        let (shared, now) = (&*self.shared, Time::from_us(us));
        let call = shared.refreshes.load(Acquire);
        let mut progressed = match (&mut self.faces, &mut self.worker, &mut self.rings) {
            (Some(faces), Some(worker), None) => {
                let mut progressed = faces.read_mail(shared);
                if shared.phase() == Phase::Running {
                    let pool = worker.forwarder.store.pool();
                    progressed |= faces.transceiver.receive(pool, &mut faces.packets, faces.burst, now);
                }
                progressed |= worker.poll(&mut faces.packets, &mut faces.transceiver, shared, us);
                faces.transceiver.flush();
                faces.report(shared);
                progressed
            }
            (Some(faces), None, _) => faces.poll(shared, now),
            (faces, Some(worker), Some(rings)) => {
                let progressed = faces.as_mut().is_some_and(|faces| faces.poll(shared, now));
                progressed
                    | rings.poll(worker, faces.as_mut().map(|faces| &mut faces.transceiver), shared, us)
            }
            _ => false,
        };
        if let Some(faces) = &mut self.faces {
            faces.transceiver.tick(now);
        }
        for io in &mut self.io {
            progressed |= io.poll(shared, now);
        }
        if call != shared.threads[self.index].answered.load(Relaxed) {
            self.answer(call);
        }
        progressed
    }

    #[cold]
    fn answer(&mut self, call: u64) {
        if let Some(worker) = &mut self.worker {
            worker.forwarder.publish_gauges();
        }
        if let Some(TransceiverRole { index, dispatcher: Some(dispatcher), .. }) = &mut self.faces {
            dispatcher.pool.reclaim();
            self.shared.transceivers[*index].counters.set(Counter::Buffers, dispatcher.pool.live());
        }
        let post = &self.shared.threads[self.index];
        #[cfg(test)]
        post.allocations.store(crate::testing::allocations(), Relaxed);
        post.answered.store(call, Release);
    }

    fn sleep(&mut self, events: &mut [EpollEvent], us: u64) {
        self.set_wakeups(true);
        // Work that arrived before the wakeups were on has woken nobody.
        if !self.step(us) && self.shared.phase() != Phase::Halted {
            self.wait(events, self.patience_ms());
        }
        self.set_wakeups(false);
    }

    fn set_wakeups(&mut self, on: bool) {
        self.shared.threads[self.index].bell.set_armed(on);
        if let Some(faces) = &mut self.faces {
            faces.transceiver.set_interrupts(on);
        }
    }

    fn patience_ms(&self) -> u16 {
        let is_held_up = self.faces.iter().any(TransceiverRole::is_held_up)
            || self.rings.iter().any(WorkerRings::is_held_up);
        let limits = [
            (is_held_up || self.shared.phase() != Phase::Running).then_some(1),
            self.faces.as_ref().and_then(|faces| faces.transceiver.patience_ms()),
            self.worker.as_ref().and_then(|worker| worker.forwarder.patience_ms()),
            self.io.iter().any(|io| !io.engine.is_idle()).then_some(25),
        ];
        limits.into_iter().flatten().min().unwrap_or(1000)
    }

    fn wait(&mut self, events: &mut [EpollEvent], timeout_ms: u16) {
        let is_deaf =
            self.faces.iter().any(TransceiverRole::is_held_up) || self.shared.phase() != Phase::Running;
        if is_deaf && timeout_ms > 0 {
            // Sockets that are readable but must not be read would end a wait at once.
            return std::thread::sleep(std::time::Duration::from_micros(100));
        }
        let count = self.epoll.wait(events, EpollTimeout::from(timeout_ms)).unwrap_or(0);
        if let Some(faces) = &mut self.faces {
            events[..count]
                .iter()
                .filter(|event| event.data() != WAKE)
                .for_each(|event| faces.transceiver.on_event(event));
        }
    }
}
