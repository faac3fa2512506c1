//! Shared by this crate's tests and those of the crates above it.

use std::cell::Cell;

use h2c_mem::pool::{Buf, Label, Pool};
use h2c_mem::time::Time;
use h2c_wire::Data;

pub const BUILT_IN: [&str; 7] =
    ["best-route", "multicast", "random", "access", "asf", "self-learning", "hash-routing"];

/// Data as the receive role hands it on.
pub fn labelled(pool: &mut Pool, packet: &[u8], now: Time) -> Buf {
    let data = Data::parse(packet).unwrap();
    let fresh_until = now.after_ms(data.freshness_ms());
    pool.copy_labelled(packet, Label { name: data.into_named().1, fresh_until }).unwrap()
}

thread_local! {
    /// Applied to the secret hashes of this thread's stores. Clear bits to force collisions.
    pub static HASH_MASK: Cell<u64> = const { Cell::new(u64::MAX) };
}

pub(crate) fn weakened(hash: u64) -> u64 {
    hash & HASH_MASK.get()
}
