//! Whether a drive can be polled for completions, in place of its interrupts.

use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use h2c_mem::region::{Commit, Region};
use io_uring::{IoUring, opcode, types};

use crate::ssd::device::Device;

/// A ring that polls `device`, or why there can be none.
pub fn ring(device: &Device, entries: u32) -> Result<IoUring, String> {
    // Some kernels accept polled reads from such a drive, and serve them by interrupts.
    if has_poll_queues(device) == Some(false) {
        let subject = if device.is_block_device { "it" } else { "the drive that holds it" };
        return Err(format!("{subject} has no poll queues (for NVMe, boot with nvme.poll_queues=N)"));
    }
    let mut ring = IoUring::builder()
        .setup_iopoll()
        .build(entries)
        .map_err(|error| format!("the kernel refuses: {error}"))?;
    try_reading(&mut ring, device).map_err(|error| format!("a polled read of it fails: {error}"))?;
    Ok(ring)
}

/// `None` if sysfs does not say, as for a file system with no single drive.
fn has_poll_queues(device: &Device) -> Option<bool> {
    let metadata = device.file.metadata().ok()?;
    let number = if device.is_block_device { metadata.rdev() } else { metadata.dev() };
    let directory = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
    // A partition has its drive's queue.
    let read = |queue| std::fs::read_to_string(format!("{directory}/{queue}/io_poll")).ok();
    ["queue", "../queue"].into_iter().find_map(read).map(|text| text.trim() != "0")
}

fn try_reading(ring: &mut IoUring, device: &Device) -> std::io::Result<()> {
    let mut block = Region::new(device.unit_bytes(), Commit::OnUse, false)?;
    let read = opcode::Read::new(types::Fd(device.file.as_raw_fd()), block.as_mut_ptr(), block.len() as u32);
    // SAFETY: the block lives until the completion has come, or is leaked.
    unsafe { ring.submission().push(&read.build()) }.expect("the ring is empty");
    loop {
        if let Err(error) = ring.submit_and_wait(1)
            && error.kind() != std::io::ErrorKind::Interrupted
        {
            std::mem::forget(block);
            return Err(error);
        }
        match ring.completion().next().map(|entry| entry.result()) {
            Some(0..) => return Ok(()),
            Some(negated) => return Err(std::io::Error::from_raw_os_error(-negated)),
            None => {}
        }
    }
}
