//! `preadv` and `pwritev` on threads that do nothing else, so that several are in flight and the caller never waits.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::thread::JoinHandle;

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{Attempt, Completion};
use crate::ssd::transfer::PAUSE;

/// Deeper queues wait for a thread.
pub const MAX_THREADS: usize = 64;
pub const STACK_BYTES: usize = 128 << 10;

struct Shared {
    file: Arc<File>,
    /// By thread: what it is to do next.
    inboxes: Box<[ArrayQueue<Attempt>]>,
    /// Each with the thread that is now idle.
    finished: ArrayQueue<(usize, Completion)>,
    event: EventFd,
    /// `event` has been written, or is about to be, and has not been read since.
    is_signalled: AtomicBool,
    is_closed: AtomicBool,
}

pub struct Threads {
    shared: Arc<Shared>,
    handles: Vec<JoinHandle<()>>,
    idle: Vec<usize>,
    waiting: VecDeque<Attempt>,
}

impl Threads {
    pub fn new(file: Arc<File>, depth: usize) -> io::Result<Self> {
        let count = depth.min(MAX_THREADS);
        let shared = Arc::new(Shared {
            file,
            inboxes: (0..count).map(|_| ArrayQueue::new(1)).collect(),
            finished: ArrayQueue::new(count),
            event: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            is_signalled: false.into(),
            is_closed: false.into(),
        });
        let mut threads = Self {
            shared,
            handles: Vec::new(),
            idle: Vec::with_capacity(count),
            waiting: VecDeque::with_capacity(depth),
        };
        for index in 0..count {
            let shared = threads.shared.clone();
            let builder = std::thread::Builder::new().name("h2c-ssd-call".into()).stack_size(STACK_BYTES);
            let handle = builder.spawn(move || shared.serve(index)).map_err(|error| {
                let what = format!("cannot start {count} threads for blocking I/O; lower the queue depth");
                io::Error::new(error.kind(), format!("{what}: {error}"))
            })?;
            threads.handles.push(handle);
            threads.idle.push(index);
        }
        Ok(threads)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.shared.event.as_fd()
    }

    /// # Safety
    /// The vectors and their memory must stay valid and untouched until the completion is collected, or for ever.
    pub unsafe fn push(&mut self, attempt: Attempt) {
        self.waiting.push_back(attempt);
    }

    pub fn submit(&mut self) {
        while let Some(&index) = self.idle.last()
            && let Some(attempt) = self.waiting.pop_front()
        {
            self.idle.pop();
            assert!(self.shared.inboxes[index].push(attempt).is_ok(), "an idle thread's inbox is empty");
            self.handles[index].thread().unpark();
        }
    }

    pub fn collect(&mut self) -> Option<Completion> {
        let shared = &self.shared;
        if shared.finished.is_empty() && shared.is_signalled.load(Acquire) && shared.event.read().is_ok() {
            // A swap, to see the completions of the threads that found it set and so wrote nothing.
            shared.is_signalled.swap(false, AcqRel);
        }
        let (index, completion) = shared.finished.pop()?;
        self.idle.push(index);
        Some(completion)
    }
}

impl Shared {
    fn serve(&self, index: usize) {
        while !self.is_closed.load(Acquire) {
            let Some(Attempt { flight, is_write, offset, vectors, count }) = self.inboxes[index].pop() else {
                std::thread::park();
                continue;
            };
            let call = if is_write { libc::pwritev } else { libc::preadv };
            // SAFETY: the caller of `push` keeps the memory for us until it has the completion.
            let moved = unsafe { call(self.file.as_raw_fd(), vectors, count as i32, offset as i64) };
            let result = usize::try_from(moved).map_err(|_| nix::errno::Errno::last_raw());
            if result == Err(libc::EAGAIN) {
                std::thread::sleep(PAUSE);
            }
            let pushed = self.finished.push((index, Completion { flight, result }));
            assert!(pushed.is_ok(), "there is a place for each thread");
            if !self.is_signalled.swap(true, AcqRel) {
                let _ = self.event.write(1);
            }
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Release);
        for (index, handle) in self.handles.drain(..).enumerate() {
            handle.thread().unpark();
            // One that is in a call to a stalled drive is left behind.
            if self.idle.contains(&index) {
                let _ = handle.join();
            }
        }
    }
}
