//! Vectored reads and writes in flight on one drive: through io_uring, or by plain calls where that is refused.

mod buffers;
mod polling;
mod ring;
#[cfg(test)]
mod tests;
mod threads;

use std::io;
use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use h2c_core::store::job::{Job, Kind, Outcome};
use io_uring::IoUring;
use nix::errno::Errno;

use self::ring::Ring;
use self::threads::Threads;
use super::device::Device;
use super::transfer::Transfer;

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

/// One try at what is left of a flight.
struct Attempt {
    flight: usize,
    is_write: bool,
    offset: u64,
    vectors: *const libc::iovec,
    count: usize,
}

// SAFETY: only the thread that has the attempt uses its memory, until it reports the completion.
unsafe impl Send for Attempt {}

struct Completion {
    flight: usize,
    /// The bytes moved, or the error number.
    result: Result<usize, i32>,
}

enum Driver {
    Ring(Box<Ring>),
    Threads(Threads),
}

pub struct Queue {
    driver: Driver,
    unit_bytes: usize,
    flights: Box<[Flight]>,
    idle: Vec<usize>,
}

// SAFETY: the pointers in `vectors` refer to blocks that the same flight owns.
unsafe impl Send for Queue {}

impl Queue {
    fn new(driver: Driver, device: &Device, depth: usize) -> Self {
        let flights = (0..depth).map(|_| Flight::default()).collect();
        Self { driver, unit_bytes: device.unit_bytes(), flights, idle: (0..depth).collect() }
    }

    fn on_ring(ring: IoUring, device: &Device, depth: usize) -> Self {
        Self::new(Driver::Ring(Box::new(Ring::new(ring, device.file.clone()))), device, depth)
    }

    pub fn blocking(device: &Device, depth: usize) -> io::Result<Self> {
        Ok(Self::new(Driver::Threads(Threads::new(device.file.clone(), depth)?), device, depth))
    }

    /// The most memory that the threads of [`Self::blocking`] take.
    pub fn blocking_bytes(depth: usize) -> usize {
        depth.min(threads::MAX_THREADS) * threads::STACK_BYTES
    }

    pub fn uring(device: &Device, depth: usize) -> io::Result<Self> {
        Ok(Self::on_ring(IoUring::new(depth.next_power_of_two() as u32)?, device, depth))
    }

    /// The error says why the drive cannot be polled.
    pub fn polled(device: &Device, depth: usize) -> Result<Self, String> {
        Ok(Self::on_ring(polling::ring(device, depth.next_power_of_two() as u32)?, device, depth))
    }

    pub fn register_file(&mut self) -> Result<(), String> {
        match &mut self.driver {
            Driver::Ring(ring) => ring.register_file(),
            Driver::Threads(_) => Ok(()),
        }
    }

    /// Has a ring register up to `blocks` blocks as they come, which must then outlive its use.
    pub fn register_buffers(&mut self, blocks: usize, total_bytes: usize) -> Result<(), String> {
        match &mut self.driver {
            Driver::Ring(ring) => ring.register_buffers(blocks, total_bytes),
            Driver::Threads(_) => Ok(()),
        }
    }

    /// The bytes of the registered blocks, and why there will be no more, if one was refused.
    #[inline]
    pub fn pinned(&self) -> (usize, Option<Errno>) {
        let buffers = self.ring().and_then(|ring| ring.buffers.as_ref());
        buffers.map_or((0, None), |buffers| (buffers.pinned_bytes, buffers.refusal))
    }

    #[inline]
    fn ring(&self) -> Option<&Ring> {
        match &self.driver {
            Driver::Ring(ring) => Some(ring),
            Driver::Threads(_) => None,
        }
    }

    pub fn uses_io_uring(&self) -> bool {
        self.ring().is_some()
    }

    #[inline]
    pub fn is_polled(&self) -> bool {
        self.ring().is_some_and(Ring::is_polled)
    }

    /// Readable when completions wait. A polled queue has none until [`Self::submit`] finds them.
    pub fn fd(&self) -> BorrowedFd<'_> {
        match &self.driver {
            Driver::Ring(ring) => ring.fd(),
            Driver::Threads(threads) => threads.fd(),
        }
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
        let mut last_block = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        for job in &mut flight.run {
            let block = job.block.as_mut().expect("the caller gave it a block");
            last_block = libc::iovec { iov_base: block.as_mut_ptr().cast(), iov_len: block.len() };
            let bytes = &mut block[..job.len as usize];
            let (done, left) = bytes.split_at_mut(skipped.min(job.len as usize));
            skipped -= done.len();
            if !left.is_empty() {
                flight.vectors.push(libc::iovec { iov_base: left.as_mut_ptr().cast(), iov_len: left.len() });
            }
        }
        let (vectors, count) = (flight.vectors.as_ptr(), flight.vectors.len());
        let attempt = Attempt { flight: id, is_write, offset, vectors, count };
        // SAFETY: the flight, its vectors and their blocks stay where they are, untouched, until the completion is
        // collected, and are leaked if we are dropped before then.
        unsafe {
            match &mut self.driver {
                Driver::Ring(ring) => ring.push(attempt, last_block),
                Driver::Threads(threads) => threads.push(attempt),
            }
        }
    }

    /// Hands over everything started since the last call. What cannot be taken now goes with the next.
    pub fn submit(&mut self) {
        match &mut self.driver {
            Driver::Ring(ring) => ring.submit(self.idle.len() < self.flights.len()),
            Driver::Threads(threads) => threads.submit(),
        }
    }

    /// The jobs of one finished operation, each with its outcome set. An operation that ended early is started
    /// again, so the caller calls [`Self::submit`] afterwards.
    pub fn collect(&mut self) -> Option<Run> {
        loop {
            let Completion { flight: id, result } = match &mut self.driver {
                Driver::Ring(ring) => ring.collect()?,
                Driver::Threads(threads) => threads.collect()?,
            };
            let Flight { run, transfer, .. } = &mut self.flights[id];
            let len = run.iter().map(|job| job.len as usize).sum();
            let Some(outcome) = transfer.note(result, len, self.unit_bytes) else {
                run[0].resubmissions += 1;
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
        } else if let Driver::Ring(ring) = &mut self.driver {
            ring.unregister();
        }
    }
}
