//! How threads wake each other. A thread that is awake costs its callers one load and no system call.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

#[repr(align(64))]
pub struct Doorbell {
    is_armed: AtomicBool,
    fd: EventFd,
}

impl Doorbell {
    pub fn new() -> nix::Result<Arc<Self>> {
        let fd = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Arc::new(Self { is_armed: false.into(), fd }))
    }

    /// It is never read, so watch it edge-triggered.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// After arming, look for work once more before sleeping.
    pub fn set_armed(&self, armed: bool) {
        self.is_armed.store(armed, Relaxed);
        fence(SeqCst);
    }

    /// Call after publishing work.
    #[inline]
    pub fn ring(&self) {
        fence(SeqCst);
        if self.is_armed.load(Relaxed) && self.is_armed.swap(false, Relaxed) {
            self.wake();
        }
    }

    /// Ends the present or the next sleep, for work that the sleeper does not look for after arming.
    pub fn wake(&self) {
        let _ = self.fd.write(1);
    }
}

/// A bounded queue from any thread to one.
pub struct Mailbox<T> {
    queue: ArrayQueue<T>,
    pub bell: Arc<Doorbell>,
}

impl<T> Mailbox<T> {
    pub fn new(capacity: usize, bell: &Arc<Doorbell>) -> Self {
        Self { queue: ArrayQueue::new(capacity), bell: bell.clone() }
    }

    /// Gives the message back if the queue is full.
    pub fn push(&self, message: T) -> Result<(), T> {
        let pushed = self.queue.push(message);
        self.bell.ring();
        pushed
    }

    pub fn room(&self) -> usize {
        self.queue.capacity() - self.queue.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn pop(&self) -> Option<T> {
        // Popping an empty queue costs a fence, and looking does not.
        if self.is_empty() { None } else { self.queue.pop() }
    }
}
