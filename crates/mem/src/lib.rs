//! Memory that is reserved at start and never allocated again: huge pages, the buffer pool, and the
//! containers that the tables are built from.
//!
//! This crate is a part of the `h2c` program. Nothing in it is a stable interface: it changes in any release.

#![doc(hidden)]

pub mod list;
#[allow(unsafe_code)]
pub mod pool;
#[allow(unsafe_code)]
pub mod region;
pub mod slab;
pub mod table;
pub mod time;

/// Starts loading the cache line that holds `target`. Any address will do: a prefetch cannot fault.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch<T>(target: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction reads nothing that the program can observe.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(target.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = target;
}

/// Starts taking a cache line that is about to be written from whichever core holds it.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch_for_write<T>(target: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: as above. The intrinsic would give this instruction only in a build for a particular processor.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) target.addr(), options(nostack, nomem, preserves_flags));
    }
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    let _ = target;
}

/// Starts loading `len` bytes into the second-level cache, which has room for several times as many loads in
/// flight as the first. A 4 KiB copy from DRAM takes a fifth less time after this than after a first-level prefetch.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch_bulk(start: *const u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for block in (0..len).step_by(256) {
        for line in [0, 64, 128, 192] {
            // SAFETY: as above.
            unsafe {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(
                    start.wrapping_add(block + line).cast(),
                );
            }
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, len);
}

/// A seed that peers cannot guess.
pub fn secret() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0)
}
