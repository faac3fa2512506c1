//! When to try again after a read or write that ended early. Every path to a drive follows this rule.

use std::io;
use std::time::{Duration, Instant};

/// How long EINTR and EAGAIN may go on without any progress.
const PATIENCE: Duration = Duration::from_secs(5);
/// The end of a file gives these for ever.
const MAX_EMPTY_RESULTS: u8 = 8;
/// For a thread that can afford to wait before it tries again after EAGAIN.
pub const PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Transfer {
    pub done_bytes: usize,
    empty_results: u8,
    refused_since: Option<Instant>,
}

impl Transfer {
    /// Takes in the bytes moved, or the error number, of one attempt at the rest of `len` bytes. `None` means that
    /// another is due, from `done_bytes`, which stays a multiple of `unit_bytes` as O_DIRECT demands.
    pub fn note(
        &mut self,
        result: Result<usize, i32>,
        len: usize,
        unit_bytes: usize,
    ) -> Option<Result<(), i32>> {
        match result {
            Ok(moved) if self.done_bytes + moved >= len => {
                self.done_bytes = len;
                Some(Ok(()))
            }
            Ok(moved) if moved >= unit_bytes => {
                *self =
                    Self { done_bytes: self.done_bytes + moved / unit_bytes * unit_bytes, ..Self::default() };
                None
            }
            Ok(_) => {
                self.empty_results += 1;
                (self.empty_results > MAX_EMPTY_RESULTS).then_some(Err(libc::EIO))
            }
            Err(errno @ (libc::EINTR | libc::EAGAIN)) => {
                (self.refused_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE)
                    .then_some(Err(errno))
            }
            Err(errno) => Some(Err(errno)),
        }
    }
}

/// Moves `len` bytes with blocking calls. `attempt` gets the number already moved.
pub fn complete(
    len: usize,
    unit_bytes: usize,
    mut attempt: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut transfer = Transfer::default();
    loop {
        let result = attempt(transfer.done_bytes).map_err(|error| error.raw_os_error().unwrap_or(libc::EIO));
        match transfer.note(result, len, unit_bytes) {
            Some(outcome) => return outcome.map_err(io::Error::from_raw_os_error),
            None if result == Err(libc::EAGAIN) => std::thread::sleep(PAUSE),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn play(results: &[Result<usize, i32>]) -> (Vec<usize>, Result<(), Option<i32>>) {
        let mut starts = Vec::new();
        let outcome = complete(4096, 512, |done| {
            starts.push(done);
            results[(starts.len() - 1).min(results.len() - 1)].map_err(io::Error::from_raw_os_error)
        });
        (starts, outcome.map_err(|error| error.raw_os_error()))
    }

    #[test]
    fn a_transfer_goes_on_from_the_last_whole_sector_and_ends_at_a_real_error() {
        let results = [Ok(1000), Err(libc::EINTR), Ok(100), Err(libc::EAGAIN), Ok(1024), Ok(2560)];
        assert_eq!(play(&results), (vec![0, 512, 512, 512, 512, 1536], Ok(())));
        assert_eq!(play(&[Ok(512), Err(libc::ENOSPC)]), (vec![0, 512], Err(Some(libc::ENOSPC))));
        assert_eq!(play(&[Ok(512), Ok(0)]).1, Err(Some(libc::EIO)));
    }
}
