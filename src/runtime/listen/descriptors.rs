//! How file descriptors are shared when the limit on them is lower than the faces need.
//!
//! The last ones are for the router itself and for metrics. Those before them are for Unix and memif connections,
//! and TCP gets the rest. No host or process may hold more than a few times what it leaves.

use std::collections::HashMap;

use nix::sys::resource::{Resource, getrlimit};

use super::caller::Caller;
use crate::config::Config;

/// A control socket, an interrupt each way, and a copy of one of them.
pub const PER_MEMIF: usize = 4;
/// For reloads, name lookups, and a connection that is accepted only to be closed.
const OWN: usize = 6;
/// The last of the local faces' reserve.
const FOR_OPERATORS: usize = 2;
/// More than a usual router holds before it has any face.
const AT_START: usize = 128;
const SHARE_FACTOR: usize = 3;

/// This process's limit.
pub fn limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft.try_into().unwrap_or(usize::MAX))
}

pub fn metrics_clients(limit: usize) -> usize {
    (limit / 32).clamp(2, 64)
}

fn local_reserve(limit: usize) -> usize {
    (limit / 16).clamp(8, 256)
}

/// The lowest limit at which `limits.faces` connections fit.
pub fn wanted(config: &Config) -> usize {
    let each = if config.listen.memif.is_some() { PER_MEMIF } else { 1 };
    config.limits.faces * each + AT_START + OWN + metrics_clients(usize::MAX) + local_reserve(usize::MAX)
}

/// What to tell the operator, if `limit` is too low.
pub fn shortage(config: &Config, limit: usize) -> Option<String> {
    let (wanted, faces) = (wanted(config), config.limits.faces);
    (limit < wanted).then(|| {
        format!("the limit on open files (file descriptors) is {limit}, and {faces} faces (limits.faces) need {wanted}")
    })
}

pub fn remedy(config: &Config) -> String {
    let wanted = wanted(config);
    format!("raise it with `ulimit -n {wanted}` or systemd's LimitNOFILE, or lower limits.faces")
}

/// `None` without `/proc`.
fn count_open(limit: usize) -> Option<usize> {
    const LIST: &str = "/proc/self/fd";
    // Since Linux 6.2 the directory's size is the count.
    match std::fs::metadata(LIST).ok()?.len() {
        0 => Some(std::fs::read_dir(LIST).map_or(limit, |entries| entries.count() - 1)),
        count => Some(count as usize),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Account {
    Address(usize),
    Process(i32),
}

/// Each with how many times what is left it may hold.
fn accounts(caller: Caller) -> Vec<(Account, usize)> {
    match caller {
        Caller::Host(origin) => origin
            .accounts(SHARE_FACTOR)
            .map(|(account, factor)| (Account::Address(account), factor))
            .collect(),
        Caller::Process { pid, .. } => vec![(Account::Process(pid), SHARE_FACTOR)],
    }
}

/// The descriptors that are free at one moment, and who holds the others.
pub struct Room {
    limit: usize,
    free: usize,
    held: HashMap<Account, usize>,
}

impl Room {
    /// `None` if there are plenty for so many faces, so that counting would be wasted.
    pub fn if_scarce(faces: usize) -> Option<Self> {
        let limit = limit();
        if limit > 16 * AT_START + 2 * PER_MEMIF * faces {
            return None;
        }
        Some(Self { limit, free: limit.saturating_sub(count_open(limit)?), held: HashMap::new() })
    }

    /// Notes that `caller` holds `count`, of which `unopened` still seem free.
    pub fn charge(&mut self, caller: Caller, count: usize, unopened: usize) {
        self.free = self.free.saturating_sub(unopened);
        for (account, _) in accounts(caller) {
            *self.held.entry(account).or_default() += count;
        }
    }

    pub fn allows(&self, caller: Caller, count: usize) -> bool {
        let for_others = match caller {
            Caller::Host(_) => local_reserve(self.limit),
            Caller::Process { is_operator: false, .. } => FOR_OPERATORS,
            Caller::Process { is_operator: true, .. } => 0,
        };
        let left = self.free.saturating_sub(OWN + metrics_clients(self.limit) + for_others);
        let is_within = |(account, factor): &(Account, usize)| {
            self.held.get(account).is_none_or(|&held| held < left * factor)
        };
        count <= left && accounts(caller).iter().all(is_within)
    }
}

#[cfg(test)]
mod tests {
    use h2c_core::faces::origin::Origin;

    use super::*;

    #[test]
    fn each_kind_of_caller_leaves_descriptors_for_the_next() {
        let mut room = Room { limit: 1024, free: 1002, held: HashMap::new() };
        let mut fill = |caller: &dyn Fn(i32) -> Caller| {
            let mut taken = 0;
            while room.allows(caller(taken), 1) {
                room.charge(caller(taken), 1, 1);
                taken += 1;
            }
            taken
        };
        let host = |n: i32| Caller::Host(Origin::of((n as u32).to_be_bytes().into()));
        assert_eq!(fill(&|_| host(-1)), 675);
        let others = fill(&host);
        assert!((1..=225).contains(&others));
        // An address that shares the first one's account stops that run early.
        assert_eq!(others + fill(&|n| host(1000 + n)), 225);
        assert_eq!(fill(&|_| Caller::Process { pid: 0, is_operator: false }), 47);
        assert_eq!(fill(&|n| Caller::Process { pid: 1 + n, is_operator: false }), 15);
        assert_eq!(fill(&|n| Caller::Process { pid: 100 + n, is_operator: true }), FOR_OPERATORS as i32);
        assert_eq!(room.free, OWN + 32);
    }
}
