//! Blocks that are registered with a ring, so that the kernel pins their pages once and not for each operation.
//!
//! Each is registered when it is first used, and is known by its address from then on.

use h2c_mem::region::{Commit, Region};
use io_uring::IoUring;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};

use crate::units::Size;

/// The kernel's limit for one ring.
const MAX_BUFFERS: usize = 1 << 14;
const TRIAL_BUFFERS: usize = 1024;

pub struct Buffers {
    /// Each block's address, in order, with its place in the kernel's table.
    places: Vec<(usize, u16)>,
    capacity: usize,
    pub pinned_bytes: usize,
    /// Why no more blocks are registered. Those that were stay so.
    pub refusal: Option<Errno>,
}

impl Buffers {
    /// Makes a table for `blocks`, if the process may pin `total_bytes`. Taking only a part would use up a limit
    /// that all the user's programs share, and without which none of them can make a ring.
    pub fn new(ring: &IoUring, blocks: usize, total_bytes: usize) -> Result<Self, String> {
        try_pinning(ring, total_bytes).map_err(|error| match getrlimit(Resource::RLIMIT_MEMLOCK) {
            Ok((limit, _))
                if error.raw_os_error() == Some(libc::ENOMEM) && limit != libc::RLIM_INFINITY =>
            {
                format!(
                    "the drives need {:#} of locked memory, and the limit (ulimit -l) is {:#} for all of this \
                     user's programs",
                    Size(total_bytes as u64),
                    Size(limit)
                )
            }
            _ => format!("the kernel refuses: {error}"),
        })?;
        let capacity = blocks.min(MAX_BUFFERS);
        ring.submitter()
            .register_buffers_sparse(capacity as u32)
            .map_err(|error| format!("the kernel refuses, as those before Linux 5.19 do: {error}"))?;
        Ok(Self { places: Vec::with_capacity(capacity), capacity, pinned_bytes: 0, refusal: None })
    }

    /// The place of a whole block in the kernel's table.
    #[inline]
    pub fn place(&mut self, ring: &IoUring, block: libc::iovec) -> Option<u16> {
        match self.places.binary_search_by_key(&block.iov_base.addr(), |(address, _)| *address) {
            Ok(at) => Some(self.places[at].1),
            Err(_) if self.refusal.is_some() => None,
            Err(at) => self.add(ring, block, at).inspect_err(|&errno| self.refusal = Some(errno)).ok(),
        }
    }

    #[cold]
    fn add(&mut self, ring: &IoUring, block: libc::iovec, at: usize) -> Result<u16, Errno> {
        if self.places.len() == self.capacity {
            return Err(Errno::ENOBUFS);
        }
        let place = self.places.len() as u16;
        // SAFETY: the kernel holds the pages by itself, and touches them only for operations that name this place.
        unsafe { ring.submitter().register_buffers_update(place.into(), &[block], None) }
            .map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO)))?;
        self.places.insert(at, (block.iov_base.addr(), place));
        self.pinned_bytes += block.iov_len;
        Ok(place)
    }
}

/// Only the kernel knows whether the limit applies to us, and how much of it is left. It counts a page each time
/// that it is registered, so a little memory stands in for all of it.
fn try_pinning(ring: &IoUring, bytes: usize) -> std::io::Result<()> {
    let mut region = Region::new(bytes.div_ceil(TRIAL_BUFFERS).max(1), Commit::OnUse, false)?;
    let vector = libc::iovec { iov_base: region.as_mut_ptr().cast(), iov_len: region.len() };
    // SAFETY: no operation names these buffers.
    unsafe { ring.submitter().register_buffers(&vec![vector; bytes.div_ceil(region.len()).max(1)]) }?;
    ring.submitter().unregister_buffers()
}
