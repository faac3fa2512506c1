//! Lets a card send straight from the cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};

use super::{driver, eal, sys};

/// Many IOMMUs translate only 39 bits. DPDK's own memory grows up from 4 GiB, so ours is placed down from here.
const TOP: usize = 1 << 39;
const STEP: usize = 1 << 30;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Memory that a device can send from.
#[derive(Clone)]
pub struct Mapping {
    ours: Range<usize>,
    /// Where the device finds its start.
    theirs: usize,
}

impl Mapping {
    pub fn in_place(ours: &Range<usize>) -> Self {
        Self { ours: ours.clone(), theirs: ours.start }
    }

    /// Call with the control lock.
    pub fn new(port: u16, driver: &str, ours: &Range<usize>) -> Result<Self> {
        let is_bifurcated = driver::is_bifurcated(driver);
        // SAFETY: DPDK has started.
        ensure!(is_bifurcated || !unsafe { sys::h2c_dpdk_is_physical() }, "the card has no IOMMU");
        let theirs = if is_bifurcated { ours.start } else { low_address(ours) };
        let mapping = Self { ours: ours.clone(), theirs };
        mapping.apply(port).map(|()| mapping)
    }

    /// Call with the control lock.
    pub fn apply(&self, port: u16) -> Result<()> {
        let start = ptr::without_provenance_mut(self.ours.start);
        // SAFETY: the shim passes the range to the kernel and the device, and never reads it.
        let error = unsafe { sys::h2c_port_map(port, start, self.theirs as u64, self.ours.len()) };
        ensure!(error == 0, "{}", eal::describe(error));
        Ok(())
    }

    #[inline]
    pub fn device_address(&self, ours: usize) -> Option<u64> {
        self.ours.contains(&ours).then(|| (ours - self.ours.start + self.theirs) as u64)
    }
}

/// The same for every card, since they share one IOMMU domain. If nothing low is free, it is the memory's own address.
fn low_address(ours: &Range<usize>) -> usize {
    static GIVEN: Mutex<BTreeMap<(usize, usize), usize>> = Mutex::new(BTreeMap::new());
    // The same place within a huge page lets the IOMMU use huge pages too.
    let within = ours.start % HUGE_PAGE_BYTES;
    let (bytes, mut given) = (within + ours.len(), GIVEN.lock().unwrap_or_else(PoisonError::into_inner));
    // DPDK uses its own virtual addresses for the device, so holding a range of those keeps it from using them.
    let reserve = |&start: &usize| {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: this flag never replaces a mapping.
        unsafe {
            libc::mmap(ptr::without_provenance_mut(start), bytes, libc::PROT_NONE, flags, -1, 0).addr()
                == start
        }
    };
    *given.entry((ours.start, ours.end)).or_insert_with(|| {
        let mut starts = (4..=TOP.saturating_sub(bytes) / STEP).rev().map(|step| step * STEP);
        starts.find(reserve).map_or(ours.start, |start| start + within)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pools_get_low_addresses_that_never_overlap() {
        let high = 0x7f00_0000_1000;
        let (first, second) = (high..high + 3 * STEP, high + 3 * STEP..high + 4 * STEP);
        let (one, other) = (low_address(&first), low_address(&second));
        assert!(one + first.len() <= TOP && other + second.len() <= one);
        assert_eq!((one % HUGE_PAGE_BYTES, low_address(&first)), (0x1000, one));
        assert_eq!(low_address(&(high..high + TOP)), high);
    }
}
