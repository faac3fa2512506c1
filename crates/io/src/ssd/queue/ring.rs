//! One io_uring for one drive.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::{IoUring, opcode, squeue, types};

use super::buffers::Buffers;
use super::{Attempt, Completion};

pub struct Ring {
    ring: IoUring,
    file: Arc<File>,
    /// If so, it is the only file in the ring's table.
    is_file_registered: bool,
    pub buffers: Option<Buffers>,
}

impl Ring {
    pub fn new(ring: IoUring, file: Arc<File>) -> Self {
        Self { ring, file, is_file_registered: false, buffers: None }
    }

    pub fn register_file(&mut self) -> Result<(), String> {
        let registered = self.ring.submitter().register_files(&[self.file.as_raw_fd()]);
        self.is_file_registered = registered.is_ok();
        registered.map_err(|error| format!("it is not registered with io_uring: the kernel refuses: {error}"))
    }

    pub fn register_buffers(&mut self, blocks: usize, total_bytes: usize) -> Result<(), String> {
        let buffers = Buffers::new(&self.ring, blocks, total_bytes)
            .map_err(|why| format!("its buffers are not registered with io_uring: {why}"))?;
        self.buffers = Some(buffers);
        Ok(())
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open while we are borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }

    #[inline]
    pub fn is_polled(&self) -> bool {
        self.ring.params().is_setup_iopoll()
    }

    /// `block` is the whole of the block that the last vector lies in.
    ///
    /// # Safety
    /// The vectors and their memory must stay valid and untouched until the completion is collected, or for ever.
    pub unsafe fn push(&mut self, attempt: Attempt, block: libc::iovec) {
        let Attempt { flight, is_write, offset, vectors, count } = attempt;
        let (fd, flags) = match self.is_file_registered {
            true => (types::Fd(0), squeue::Flags::FIXED_FILE),
            false => (types::Fd(self.file.as_raw_fd()), squeue::Flags::empty()),
        };
        // An operation can name only one registered buffer, and joining several saves more.
        let buffers = self.buffers.as_mut().filter(|_| count == 1);
        let entry = match buffers.and_then(|buffers| buffers.place(&self.ring, block)) {
            Some(place) => {
                // SAFETY: there is one vector, which the caller keeps valid.
                let libc::iovec { iov_base, iov_len } = unsafe { *vectors };
                let (start, len) = (iov_base.cast::<u8>(), iov_len as u32);
                match is_write {
                    true => opcode::WriteFixed::new(fd, start, len, place).offset(offset).build(),
                    false => opcode::ReadFixed::new(fd, start, len, place).offset(offset).build(),
                }
            }
            None if is_write => opcode::Writev::new(fd, vectors, count as u32).offset(offset).build(),
            None => opcode::Readv::new(fd, vectors, count as u32).offset(offset).build(),
        };
        // SAFETY: the caller keeps the memory.
        unsafe { self.ring.submission().push(&entry.flags(flags).user_data(flight as u64)) }
            .expect("the ring is as deep as the queue");
    }

    /// What the kernel cannot take now goes with the next call. A polled ring finds its completions only here.
    pub fn submit(&mut self, has_flights: bool) {
        if !self.ring.submission().is_empty() || (has_flights && self.is_polled()) {
            let _ = self.ring.submit();
        }
    }

    pub fn collect(&mut self) -> Option<Completion> {
        let entry = self.ring.completion().next()?;
        let result = usize::try_from(entry.result()).map_err(|_| -entry.result());
        Some(Completion { flight: entry.user_data() as usize, result })
    }

    /// A ring that is closed lets go of these only some time later, and so keeps the drive busy. Older kernels
    /// wait here for every operation, so none may be in flight.
    pub fn unregister(&mut self) {
        if std::mem::take(&mut self.is_file_registered) {
            let _ = self.ring.submitter().unregister_files();
        }
        if self.buffers.take().is_some() {
            let _ = self.ring.submitter().unregister_buffers();
        }
    }
}
