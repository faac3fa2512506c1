//! The nonces of Interests that have left the PIT, kept for six seconds to catch long loops.
//!
//! A fixed table of fingerprints: when a bucket is full, its oldest entry goes early.

use h2c_mem::prefetch;
use h2c_mem::time::Time;

pub const LIFETIME_MS: u64 = 6000;
const WAYS: usize = 8;
/// An entry is a fingerprint over the low bits of its expiry.
const TIME_BITS: u32 = 28;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;

pub struct DeadNonces {
    buckets: Vec<[u64; WAYS]>,
    /// When the table will be empty.
    last_expiry: Time,
}

/// Zero for an entry that has expired.
fn left_ms(entry: u64, now: Time) -> u64 {
    Some(entry.wrapping_sub(now.0) & TIME_MASK).filter(|&left| left <= LIFETIME_MS).unwrap_or(0)
}

impl DeadNonces {
    pub fn new(entries: usize) -> Self {
        Self { buckets: vec![[0; WAYS]; entries.div_ceil(WAYS).next_power_of_two()], last_expiry: Time(0) }
    }

    /// The bucket and the fingerprint. `name_hash` is secret.
    #[inline]
    fn locate(&self, name_hash: u64, nonce: u32) -> (usize, u64) {
        let product = u128::from(name_hash ^ u64::from(nonce)) * 0x9e37_79b9_7f4a_7c15;
        let hash = (product >> 64) as u64 ^ product as u64;
        (hash as usize & (self.buckets.len() - 1), hash >> TIME_BITS)
    }

    #[inline(always)]
    pub fn is_empty(&self, now: Time) -> bool {
        now >= self.last_expiry
    }

    #[inline]
    pub fn prefetch(&self, name_hash: u64, nonce: u32, now: Time) {
        if !self.is_empty(now) {
            prefetch(&self.buckets[self.locate(name_hash, nonce).0]);
        }
    }

    #[inline]
    pub fn contains(&self, name_hash: u64, nonce: u32, now: Time) -> bool {
        !self.is_empty(now) && {
            let (bucket, fingerprint) = self.locate(name_hash, nonce);
            let (ways, is_like) = (&self.buckets[bucket], |entry: &u64| entry >> TIME_BITS == fingerprint);
            // The first test has no branch, so it is done in vectors.
            ways.iter().fold(false, |any, entry| {
                any | ((entry >> 32) as u32 == (fingerprint >> (32 - TIME_BITS)) as u32)
            }) && ways.iter().any(|entry| is_like(entry) && left_ms(*entry, now) > 0)
        }
    }

    pub fn insert(&mut self, name_hash: u64, nonce: u32, now: Time) {
        let (bucket, fingerprint) = self.locate(name_hash, nonce);
        self.last_expiry = now.after_ms(LIFETIME_MS);
        let oldest = self.buckets[bucket].iter_mut().min_by_key(|entry| left_ms(**entry, now));
        *oldest.expect("a bucket has ways") = fingerprint << TIME_BITS | self.last_expiry.0 & TIME_MASK;
    }
}
