//! Which roles run on which thread, and on which core.

use anyhow::{Result, ensure};
use h2c_io::ssd::engine::Backend;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::config::{Config, Layout, Threads};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadPlan {
    pub receiver: Option<usize>,
    pub worker: Option<usize>,
    pub drives: Vec<IoPlan>,
    pub core: Option<usize>,
}

/// One of the `parts` I/O roles of a drive. It serves the workers whose number is `part`, modulo `parts`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoPlan {
    pub drive: usize,
    pub part: usize,
    pub parts: usize,
    /// It uses blocking calls, and so has a thread of its own.
    pub is_blocking: bool,
}

impl IoPlan {
    /// `blocking` has an item for each role, drive after drive.
    pub fn all(parts: usize, blocking: impl Iterator<Item = bool>) -> Vec<Self> {
        let role = |(at, is_blocking)| Self { drive: at / parts, part: at % parts, parts, is_blocking };
        blocking.enumerate().map(role).collect()
    }

    fn name(&self) -> String {
        let Self { drive, part, parts, .. } = self;
        if *parts == 1 { format!("ssd{drive}") } else { format!("ssd{drive}.{part}") }
    }
}

impl ThreadPlan {
    pub fn roles(&self) -> Vec<String> {
        let receiver = self.receiver.map(|index| format!("receive{index}"));
        let worker = self.worker.map(|index| format!("worker{index}"));
        receiver.into_iter().chain(worker).chain(self.drives.iter().map(IoPlan::name)).collect()
    }
}

/// The cores that the calling thread may run on.
pub fn allowed_cores() -> Vec<usize> {
    let set = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count()).filter(|&core| set.is_set(core).unwrap_or(false)).collect()
}

/// Confines the calling thread to `cores`.
pub fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(Pid::from_raw(0), &set)
}

/// The plan on this machine, if each drive accepts the backend asked for.
pub fn expected(config: &Config) -> Result<Vec<ThreadPlan>> {
    let (ssd, parts) = (&config.ssd, config.ssd.threads_per_drive);
    let blocking = std::iter::repeat_n(ssd.backend == Backend::Blocking, ssd.drives.len() * parts);
    plan(&config.threads, &IoPlan::all(parts, blocking), &allowed_cores())
}

pub fn plan(config: &Threads, io: &[IoPlan], allowed: &[usize]) -> Result<Vec<ThreadPlan>> {
    let is_inline = config.is_inline();
    let mut threads = Vec::new();
    if is_inline {
        threads.push(ThreadPlan { receiver: Some(0), worker: Some(0), ..ThreadPlan::default() });
    } else if config.layout == Layout::Direct {
        threads.extend((0..config.workers as usize).map(Some).map(|index| ThreadPlan {
            receiver: index,
            worker: index,
            ..ThreadPlan::default()
        }));
    } else {
        threads.extend(
            (0..config.receivers as usize)
                .map(|index| ThreadPlan { receiver: Some(index), ..ThreadPlan::default() }),
        );
        threads.extend(
            (0..config.workers as usize)
                .map(|index| ThreadPlan { worker: Some(index), ..ThreadPlan::default() }),
        );
    }
    let shares_io = is_inline && (config.layout == Layout::Shared || allowed.len() < 4);
    for &role in io {
        match role.is_blocking || !shares_io {
            true => threads.push(ThreadPlan { drives: vec![role], ..ThreadPlan::default() }),
            false => threads[0].drives.push(role),
        }
    }
    for core in &config.cores {
        ensure!(
            allowed.contains(core),
            "threads.cores names core {core}, but this process may use only {allowed:?}"
        );
    }
    let cores: Vec<usize> = match config.cores.is_empty() {
        // From the top, because core 0 serves most interrupts. Threads that outnumber the cores are better off free.
        true => allowed.iter().rev().copied().filter(|_| threads.len() <= allowed.len()).collect(),
        false => config.cores.clone(),
    };
    for (thread, &core) in threads.iter_mut().zip(cores.iter().cycle()).filter(|_| config.pin) {
        thread.core = Some(core);
    }
    Ok(threads)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn describe(config: Threads, blocking: &[bool], cores: usize) -> Vec<String> {
        let io = IoPlan::all(1, blocking.iter().copied());
        let plan = plan(&config, &io, &(0..cores).collect::<Vec<_>>()).unwrap();
        plan.iter().map(|thread| format!("{}@{:?}", thread.roles().join("+"), thread.core)).collect()
    }

    #[test]
    fn roles_share_a_thread_only_where_that_cannot_block_a_worker() {
        let one = Threads::default;
        assert_eq!(describe(one(), &[false], 2), ["receive0+worker0+ssd0@Some(1)"]);
        assert_eq!(describe(one(), &[true], 2), ["receive0+worker0@Some(1)", "ssd0@Some(0)"]);
        assert_eq!(describe(one(), &[false], 8), ["receive0+worker0@Some(7)", "ssd0@Some(6)"]);
        let direct = Threads { workers: 2, layout: Layout::Direct, ..one() };
        assert_eq!(describe(direct, &[], 2), ["receive0+worker0@Some(1)", "receive1+worker1@Some(0)"]);
        let two = || Threads { workers: 2, ..one() };
        assert_eq!(describe(two(), &[], 2), ["receive0@None", "worker0@None", "worker1@None"]);
        assert_eq!(
            describe(Threads { cores: vec![0, 1], ..two() }, &[], 2),
            ["receive0@Some(0)", "worker0@Some(1)", "worker1@Some(0)"]
        );
    }
}
