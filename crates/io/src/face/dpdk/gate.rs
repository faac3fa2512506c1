//! Lets the control side take a device away from a data-path thread, which never waits for it.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

/// It has cache lines of its own, so that only its one thread touches them.
#[derive(Default)]
#[repr(align(128))]
pub struct Gate<T> {
    is_entered: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: only the holder of the one `Pass` reaches the value.
unsafe impl<T: Send> Sync for Gate<T> {}

pub struct Pass<'a, T>(&'a Gate<T>, std::marker::PhantomData<&'a mut T>);

impl<T> Gate<T> {
    #[inline]
    pub fn try_enter(&self) -> Option<Pass<'_, T>> {
        (!self.is_entered.swap(true, Acquire)).then(|| Pass(self, std::marker::PhantomData))
    }

    /// Not for the data path. It waits for one burst at most.
    pub fn enter(&self) -> Pass<'_, T> {
        loop {
            match self.try_enter() {
                Some(pass) => return pass,
                None => std::thread::yield_now(),
            }
        }
    }
}

impl<T> std::ops::Deref for Pass<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: there is no other pass.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> std::ops::DerefMut for Pass<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: there is no other pass.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Pass<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.is_entered.store(false, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_entry_leaves_the_gate_shut() {
        let gate = Gate::<u8>::default();
        let pass = gate.enter();
        assert!(gate.try_enter().is_none() && gate.try_enter().is_none());
        drop(pass);
        assert!(gate.try_enter().is_some());
    }
}
