//! The pool's atomics: the standard ones, or with `--cfg loom` those of the model checker.

#[cfg(not(loom))]
pub use std::sync::atomic::{AtomicPtr, AtomicU16, AtomicU32, fence};

#[cfg(loom)]
pub use loom::sync::atomic::{AtomicPtr, AtomicU16, AtomicU32, fence};

/// Tells loom of each plain access to some memory, so that it can report a data race. Without loom it has no size
/// and does nothing.
pub struct Accesses(#[cfg(loom)] loom::cell::UnsafeCell<()>);

impl Accesses {
    #[inline(always)]
    pub fn new() -> Self {
        Self(
            #[cfg(loom)]
            loom::cell::UnsafeCell::new(()),
        )
    }

    #[inline(always)]
    pub fn read(&self) {
        #[cfg(loom)]
        self.0.with(|_| ());
    }

    #[inline(always)]
    pub fn write(&self) {
        #[cfg(loom)]
        self.0.with_mut(|_| ());
    }
}

/// A plain read, which the compiler can merge with others as it cannot an atomic one.
///
/// # Safety
/// No other thread may be storing to `atomic`.
#[inline(always)]
pub unsafe fn load_unchanging(atomic: &AtomicU16) -> u16 {
    #[cfg(not(loom))]
    // SAFETY: reads do not race with each other.
    unsafe {
        *atomic.as_ptr()
    }
    #[cfg(loom)]
    // SAFETY: as above, and loom checks it.
    unsafe {
        atomic.unsync_load()
    }
}
