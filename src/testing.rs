//! Shared by the tests: an allocator that counts, and packet builders.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use crate::mem::pool::{Buf, Label, Pool};
use crate::time::Time;
use crate::wire::data::{Data, DataBuilder};
use crate::wire::uri;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

/// How often this thread has allocated, grown or freed memory.
pub fn allocations() -> u64 {
    ALLOCATIONS.get()
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub const BUILT_IN: [&str; 4] = ["best-route", "multicast", "random", "hash-routing"];

pub fn name(text: &str) -> Vec<u8> {
    uri::parse(text).unwrap()
}

pub fn data(text: &str, content: &[u8], freshness_ms: Option<u64>) -> Vec<u8> {
    DataBuilder { name: &name(text), content, freshness_ms, ..DataBuilder::default() }.build()
}

/// Data as the receive role hands it on.
pub fn labelled(pool: &mut Pool, packet: &[u8], now: Time) -> Buf {
    let data = Data::parse(packet).unwrap();
    pool.copy_labelled(
        packet,
        Label { fresh_until: now.after_ms(data.freshness_ms()), name: data.into_named().1 },
    )
    .unwrap()
}
