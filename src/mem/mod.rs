//! Memory that is reserved at start and never allocated again: huge pages, the buffer pool, and the
//! containers that the tables are built from.

pub mod list;
#[allow(unsafe_code)]
pub mod pool;
#[allow(unsafe_code)]
pub mod region;
pub mod slab;
pub mod table;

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

/// A seed that peers cannot guess.
pub fn secret() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(0)
}
