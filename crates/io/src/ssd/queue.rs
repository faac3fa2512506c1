//! Vectored reads and writes in flight on one drive: through io_uring, or by plain calls where that is refused.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use arrayvec::ArrayVec;
use h2c_core::store::job::{Job, Kind, Outcome};
use io_uring::{IoUring, opcode, types};

use super::device::Device;
use super::transfer::{PAUSE, Transfer};

/// The most jobs in one vectored operation.
pub const MAX_RUN: usize = 8;

/// Jobs of one direction that lie back to back on the drive. Each has its block.
pub type Run = ArrayVec<Box<Job>, MAX_RUN>;

/// Owns the memory of one operation while the kernel uses it.
#[derive(Default)]
struct Flight {
    run: Run,
    vectors: ArrayVec<libc::iovec, MAX_RUN>,
    transfer: Transfer,
}

pub struct Queue {
    file: Arc<File>,
    unit_bytes: usize,
    ring: Option<IoUring>,
    flights: Box<[Flight]>,
    idle: Vec<usize>,
    /// Results of plain calls, not yet collected.
    finished: Vec<(usize, isize)>,
}

// SAFETY: the pointers in `vectors` refer to blocks that the same flight owns.
unsafe impl Send for Queue {}

impl Queue {
    pub fn blocking(device: &Device, depth: usize) -> Self {
        let flights = (0..depth).map(|_| Flight::default()).collect();
        Self {
            file: device.file.clone(),
            unit_bytes: device.unit_bytes(),
            ring: None,
            flights,
            idle: (0..depth).collect(),
            finished: Vec::with_capacity(depth),
        }
    }

    pub fn uring(device: &Device, depth: usize) -> io::Result<Self> {
        let ring = IoUring::new(depth.next_power_of_two() as u32)?;
        let mut queue = Self::blocking(device, depth);
        queue.ring = Some(ring);
        Ok(queue)
    }

    /// Readable when completions wait. `None` for plain calls, which finish before they return.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring keeps its descriptor open while we are borrowed.
        self.ring.as_ref().map(|ring| unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) })
    }

    /// The caller keeps at most `depth` runs in flight, and calls [`Self::submit`] after a batch.
    pub fn start(&mut self, run: Run) {
        let id = self.idle.pop().expect("the caller keeps within the depth");
        (self.flights[id].run, self.flights[id].transfer) = (run, Transfer::default());
        self.attempt(id);
    }

    /// Starts on what is left of a flight.
    fn attempt(&mut self, id: usize) {
        let flight = &mut self.flights[id];
        let mut skipped = flight.transfer.done_bytes;
        let (offset, is_write) = (flight.run[0].offset + skipped as u64, flight.run[0].kind == Kind::Write);
        flight.vectors.clear();
        for job in &mut flight.run {
            let bytes = &mut job.block.as_mut().expect("the caller gave it a block")[..job.len as usize];
            let (done, left) = bytes.split_at_mut(skipped.min(job.len as usize));
            skipped -= done.len();
            if !left.is_empty() {
                flight.vectors.push(libc::iovec { iov_base: left.as_mut_ptr().cast(), iov_len: left.len() });
            }
        }
        let (fd, vectors, count) = (self.file.as_raw_fd(), flight.vectors.as_ptr(), flight.vectors.len());
        let Some(ring) = &mut self.ring else {
            let call = if is_write { libc::pwritev } else { libc::preadv };
            // SAFETY: each vector covers memory that this flight owns, and the call is over when it returns.
            let result = unsafe { call(fd, vectors, count as i32, offset as i64) };
            let errno = io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO);
            return self.finished.push((id, if result < 0 { -errno as isize } else { result }));
        };
        let entry = match is_write {
            true => opcode::Writev::new(types::Fd(fd), vectors, count as u32).offset(offset).build(),
            false => opcode::Readv::new(types::Fd(fd), vectors, count as u32).offset(offset).build(),
        };
        // SAFETY: the flight, its vectors and their blocks stay where they are, untouched, until the completion is
        // collected, and are leaked if we are dropped before then.
        unsafe { ring.submission().push(&entry.user_data(id as u64)) }
            .expect("the ring is as deep as the queue");
    }

    /// Hands the kernel everything started since the last call. What it cannot take now goes with the next.
    pub fn submit(&mut self) {
        if let Some(ring) = &mut self.ring
            && !ring.submission().is_empty()
        {
            let _ = ring.submit();
        }
    }

    /// The jobs of one finished operation, each with its outcome set. An operation that ended early is started
    /// again, so the caller calls [`Self::submit`] afterwards.
    pub fn collect(&mut self) -> Option<Run> {
        loop {
            let (id, result) = match &mut self.ring {
                Some(ring) => ring
                    .completion()
                    .next()
                    .map(|entry| (entry.user_data() as usize, entry.result() as isize))?,
                None => self.finished.pop()?,
            };
            let Flight { run, transfer, .. } = &mut self.flights[id];
            let result = usize::try_from(result).map_err(|_| -result as i32);
            let len = run.iter().map(|job| job.len as usize).sum();
            let Some(outcome) = transfer.note(result, len, self.unit_bytes) else {
                run[0].resubmissions += 1;
                if self.ring.is_none() && result == Err(libc::EAGAIN) {
                    std::thread::sleep(PAUSE);
                }
                self.attempt(id);
                continue;
            };
            let mut end = 0;
            for job in run.iter_mut() {
                end += job.len as usize;
                job.outcome = match outcome {
                    Err(errno) if end > transfer.done_bytes => Outcome::Failed(errno),
                    _ => Outcome::Done,
                };
            }
            self.idle.push(id);
            return Some(std::mem::take(run));
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        while self.collect().is_some() {}
        if self.idle.len() < self.flights.len() {
            // A stalled drive may still read or write these blocks.
            std::mem::forget(std::mem::take(&mut self.flights));
        }
    }
}
