//! Requests kept in memory, for work that goes over them many times.

use std::sync::Arc;

use anyhow::Result;

use super::memory;
use super::segments::Sized;

/// A longer trace is read again from its file each time.
const MOST_BYTES: u64 = 1 << 30;

pub struct Held {
    /// None once there are too many.
    requests: Option<Vec<(u64, u64)>>,
    most: usize,
}

impl Default for Held {
    fn default() -> Self {
        let most_bytes = MOST_BYTES.min(memory::free_bytes() / 8);
        Self { requests: Some(Vec::new()), most: most_bytes as usize / size_of::<(u64, u64)>() }
    }
}

impl Held {
    pub fn push(&mut self, object: u64, bytes: u64) {
        self.requests
            .take_if(|requests| requests.len() >= self.most || memory::reserve(requests, 1).is_err());
        if let Some(requests) = &mut self.requests {
            requests.push((object, bytes));
        }
    }

    /// Gives the requests from memory if they were kept, and otherwise from `reopen`.
    pub fn or_else(self, reopen: impl Fn() -> Result<Sized> + Sync) -> impl Fn() -> Result<Sized> + Sync {
        let kept = self.requests.map(Arc::new);
        move || match kept.clone() {
            Some(kept) => Ok(Box::new((0..kept.len()).map(move |at| kept[at])) as Sized),
            None => reopen(),
        }
    }
}
