//! Belady's rule: evict what is needed furthest ahead, even if that is the newcomer. It is the optimum when sizes are equal.

use std::collections::BTreeSet;
use std::num::NonZero;

use anyhow::Result;

use super::Fate;
use crate::plan::memory::{self, KeyMap};

const POLL_REQUESTS: usize = 1 << 16;

/// Each request is a hash and a size.
pub fn belady(requests: &[(u64, u32)], capacity: u64, mut report: impl FnMut(usize, Fate)) -> Result<()> {
    let (mut seen_at, mut next) = (KeyMap::default(), memory::filled(requests.len(), None)?);
    for (at, request) in requests.iter().enumerate().rev() {
        memory::reserve_keys(&mut seen_at, 1)?;
        next[at] = seen_at.insert(request.0, at).and_then(NonZero::new);
    }
    drop(seen_at);
    // What is held is known by when it is next needed.
    let (mut held, mut used) = (BTreeSet::new(), 0);
    let size = |at: usize| u64::from(requests[at].1);
    for (at, next) in next.into_iter().map(|next| next.map(usize::from)).enumerate() {
        if at % POLL_REQUESTS == 0 {
            memory::poll()?;
        }
        let is_hit = held.remove(&at);
        used = used + next.map_or(0, size) - if is_hit { size(at) } else { 0 };
        held.extend(next);
        while let Some(furthest) = (used > capacity).then(|| held.pop_last()).flatten() {
            used -= size(furthest);
        }
        let fate = match next {
            _ if is_hit => Fate::Hit,
            Some(next) if held.contains(&next) => Fate::Stored,
            _ => Fate::PassedBy,
        };
        report(at, fate);
    }
    Ok(())
}
