//! Memory that is shared with a memif peer.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

/// Descriptors have 32-bit offsets.
const MAX_BYTES: u64 = 1 << 32;

/// A page-aligned mapping whose every byte can be read and written, whatever the peer does to the file. The peer
/// may write it at any time, so it is never lent as a slice.
pub struct SharedRegion(MmapRaw);

impl SharedRegion {
    /// Touching a mapping beyond its file's end kills the process, so this seals the file against shrinking.
    pub fn map(file: &File, bytes: u64) -> Result<Self> {
        let seals = SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS).unwrap_or(0));
        let is_sealed = seals.contains(SealFlag::F_SEAL_SHRINK)
            || fcntl(file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK)).is_ok();
        ensure!(is_sealed, "a region must be a memfd sealed against shrinking");
        // A hole punched in a hugetlb file is fatal too, when no huge page is free to fill it.
        ensure!(fstatfs(file)?.filesystem_type() == TMPFS_MAGIC, "a region must not be on hugetlb pages");
        ensure!(
            (1..=MAX_BYTES.min(file.metadata()?.len())).contains(&bytes),
            "a region is not the size announced"
        );
        MmapOptions::new().len(bytes as usize).map_raw(file).map(Self).context("a region cannot be mapped")
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline(always)]
    pub fn as_mut_ptr(&self) -> *mut u8 {
        self.0.as_mut_ptr()
    }
}

#[cfg(test)]
mod tests {
    use nix::sys::memfd::{MFdFlags, memfd_create};

    use super::*;

    fn page(flags: MFdFlags) -> File {
        let file = File::from(memfd_create("h2c-test", flags | MFdFlags::MFD_CLOEXEC).unwrap());
        file.set_len(4096).unwrap();
        file
    }

    #[test]
    fn a_region_never_reaches_beyond_its_file() {
        let file = page(MFdFlags::MFD_ALLOW_SEALING);
        assert_eq!(SharedRegion::map(&file, 4096).unwrap().len(), 4096);
        assert!(file.set_len(0).is_err());
        for bytes in [0, 4097, u64::MAX] {
            assert!(SharedRegion::map(&file, bytes).is_err(), "{bytes}");
        }
        assert!(SharedRegion::map(&page(MFdFlags::empty()), 4096).is_err());
    }
}
