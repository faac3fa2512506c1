//! Tells a drive which of its blocks hold nothing, so that its collector need not copy them.

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

use super::device::Device;

const BLKDISCARD: nix::sys::ioctl::ioctl_num_type = nix::request_code_none!(0x12, 119);

impl Device {
    /// Discards the whole 4 KiB blocks within `range`, which may then read as anything. False if the drive cannot
    /// discard, and for a file, whose space must stay reserved.
    pub fn discard(&self, range: Range<u64>) -> io::Result<bool> {
        let (start, end) = (range.start.next_multiple_of(4096), range.end.min(self.len) / 4096 * 4096);
        if !self.is_block_device || start >= end {
            return Ok(self.is_block_device);
        }
        let extent = [start, end - start];
        // SAFETY: this request reads two `u64`s.
        match Errno::result(unsafe { libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, extent.as_ptr()) }) {
            Ok(_) => Ok(true),
            Err(Errno::EOPNOTSUPP) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}
