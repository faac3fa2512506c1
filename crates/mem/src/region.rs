//! Anonymous memory on huge pages, near the calling thread.

use std::io;

use memmap2::{Advice, MmapMut, MmapOptions, UncheckedAdvice};

const HUGE_PAGE_BYTES: usize = 2 << 20;
const PAGE_BYTES: usize = 4096;

/// What kind of pages back a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pages {
    Hugetlb,
    Transparent,
    Small,
}

impl Pages {
    pub fn name(self) -> &'static str {
        ["hugetlb", "transparent", "small"][self as usize]
    }
}

/// When a region takes its memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// All of it now, so that the data path meets no page fault.
    Now,
    /// As it is first used. For limits far above normal use.
    OnUse,
}

/// Zeroed, page-aligned memory.
pub struct Region {
    map: MmapMut,
    pages: Pages,
}

impl Region {
    /// With `huge`, uses hugetlb pages if enough are free and the region is committed now, else asks for
    /// transparent huge pages.
    pub fn new(bytes: usize, commit: Commit, huge: bool) -> io::Result<Self> {
        let bytes = bytes
            .checked_next_multiple_of(if huge { HUGE_PAGE_BYTES } else { PAGE_BYTES })
            .ok_or(io::ErrorKind::OutOfMemory)?;
        let hugetlb = (huge && commit == Commit::Now)
            .then(|| MmapOptions::new().len(bytes).huge(Some(HUGE_PAGE_BYTES.ilog2() as u8)).map_anon().ok());
        let mut region = match hugetlb.flatten() {
            Some(map) => Self { map, pages: Pages::Hugetlb },
            None => {
                let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?;
                let advised = map.advise(if huge { Advice::HugePage } else { Advice::NoHugePage }).is_ok();
                Self { map, pages: if huge && advised { Pages::Transparent } else { Pages::Small } }
            }
        };
        region.prefer_local_node();
        if commit == Commit::Now && region.map.advise(Advice::PopulateWrite).is_err() {
            // Kernels before 5.14 lack that call.
            region.map.chunks_mut(PAGE_BYTES).for_each(|page| page[0] = std::hint::black_box(0));
        }
        Ok(region)
    }

    pub fn pages(&self) -> Pages {
        self.pages
    }

    /// Gives back to the system the pages that lie wholly within `bytes`, and so loses their contents.
    /// Panics if the range is not within the region.
    pub fn forget(&mut self, bytes: std::ops::Range<usize>) {
        assert!(bytes.start <= bytes.end && bytes.end <= self.len(), "{bytes:?} is not within the region");
        let page_bytes = match self.pages {
            Pages::Hugetlb => HUGE_PAGE_BYTES,
            // SAFETY: this call takes no pointer.
            _ => unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize },
        };
        // Left to itself, the call would round outwards.
        let (start, end) = (bytes.start.next_multiple_of(page_bytes), bytes.end / page_bytes * page_bytes);
        if start < end {
            // SAFETY: the pages are within our mapping, and nothing else refers to them while we are borrowed mutably.
            let _ = unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start) };
        }
    }

    /// Best effort: containers often refuse `mbind`, and first touch then gives the same placement.
    fn prefer_local_node(&self) {
        const MPOL_PREFERRED: usize = 1;
        let (mut cpu, mut node) = (0u32, 0u32);
        // SAFETY: both pointers are valid for one write, and the third argument is unused.
        if unsafe { libc::syscall(libc::SYS_getcpu, &raw mut cpu, &raw mut node, 0usize) } != 0 || node >= 64
        {
            return;
        }
        let mask = [1u64 << node, 0];
        // SAFETY: the range is our own mapping, and `mask` holds more than the 65 bits named.
        unsafe {
            libc::syscall(
                libc::SYS_mbind,
                self.as_ptr(),
                self.len(),
                MPOL_PREFERRED,
                mask.as_ptr(),
                65usize,
                0usize,
            );
        }
    }
}

impl std::ops::Deref for Region {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.map
    }
}

impl std::ops::DerefMut for Region {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.map
    }
}

/// An empty vector with address space for `capacity` items, so pushing never allocates and memory is taken
/// only as it fills. With `huge`, all but its first megabytes are on transparent huge pages.
pub fn reserved<T>(capacity: usize, huge: bool) -> Vec<T> {
    let vector = Vec::<T>::with_capacity(capacity);
    let start = vector.as_ptr().addr();
    let first = (start + 1).next_multiple_of(HUGE_PAGE_BYTES);
    let bytes = (start + capacity * size_of::<T>()).saturating_sub(first) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
    if huge && bytes > 0 {
        // SAFETY: the range lies inside the vector's allocation, and this advice does not change its contents.
        unsafe {
            libc::madvise(vector.as_ptr().with_addr(first).cast_mut().cast(), bytes, libc::MADV_HUGEPAGE)
        };
    }
    vector
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    /// A multiple of every system's page size.
    const STEP: usize = 64 << 10;

    fn filled() -> Region {
        let mut region = Region::new(4 * STEP, Commit::OnUse, false).unwrap();
        region.fill(1);
        region
    }

    #[test]
    fn only_whole_pages_within_the_range_are_forgotten() {
        let mut region = filled();
        region.forget(10..20);
        region.forget(4 * STEP..4 * STEP);
        region.forget(STEP - 1..3 * STEP + 1);
        for (at, &byte) in region.iter().enumerate() {
            assert_eq!(byte == 0, (STEP..3 * STEP).contains(&at), "{at}");
        }
    }

    #[test]
    fn a_range_outside_the_region_is_refused() {
        let mut region = filled();
        for (start, end) in [(0, 4 * STEP + 1), (4 * STEP, 5 * STEP), (STEP, usize::MAX), (2 * STEP, STEP)] {
            assert!(catch_unwind(AssertUnwindSafe(|| region.forget(start..end))).is_err(), "{start}..{end}");
        }
        assert!(region.iter().all(|&byte| byte == 1));
    }

    #[test]
    fn a_size_that_would_wrap_is_refused() {
        for huge in [false, true] {
            assert!(Region::new(usize::MAX - 1, Commit::OnUse, huge).is_err());
        }
    }
}
