//! Keeps an emulation apart from the machine, and ties all that it makes to the life of this process.
//!
//! No namespace has a name, the files are on a tmpfs that only this process and its children see, and the kernel kills
//! the children when this process ends. So there is nothing to clean up, however it ends.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{getegid, geteuid, getpid, getppid};

/// Every system has this directory, so the tmpfs needs none to be made for it.
pub const SCRATCH: &str = "/dev/shm";
const REFUSED: &str = "cannot make network namespaces; run this as root, or allow user namespaces (the sysctls \
                       user.max_user_namespaces, kernel.unprivileged_userns_clone and \
                       kernel.apparmor_restrict_unprivileged_userns); a container needs --privileged";

/// Proof that this thread has left the machine's network for good.
pub struct Isolation(());

impl Isolation {
    /// Call on the main thread before any other starts, since only then can a process enter a user namespace.
    pub fn enter() -> Result<Self> {
        let namespaces = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS;
        let entered = match unshare(namespaces) {
            Err(Errno::EPERM) => become_root_inside().and_then(|()| Ok(unshare(namespaces)?)),
            other => other.map_err(io::Error::from),
        };
        // Otherwise the machine would see what is mounted here.
        entered.and_then(|()| mount("none", "/", libc::MS_REC | libc::MS_PRIVATE, "")).context(REFUSED)?;
        Ok(Self(()))
    }

    /// An empty directory in memory. It hides the machine's own /dev/shm, so read the user's files first.
    pub fn scratch(&self) -> Result<Scratch> {
        mount("tmpfs", SCRATCH, libc::MS_NOSUID | libc::MS_NODEV, "mode=0700")
            .with_context(|| format!("cannot mount a private tmpfs on {SCRATCH}"))?;
        Ok(Scratch(Path::new(SCRATCH)))
    }

    /// Leaves this thread in the new namespace.
    pub fn new_namespace(&self) -> Result<Namespace> {
        unshare(CloneFlags::CLONE_NEWNET).context(REFUSED)?;
        Ok(Namespace(File::open("/proc/thread-self/ns/net").context("cannot open a namespace in /proc")?))
    }
}

/// Its files go when it is dropped.
pub struct Scratch(pub &'static Path);

impl Drop for Scratch {
    fn drop(&mut self) {
        let target = CString::new(SCRATCH).expect("it has no zero byte");
        // SAFETY: the pointer is to a string that ends in a zero byte and outlives the call.
        unsafe { libc::umount2(target.as_ptr(), libc::MNT_DETACH) };
    }
}

/// Only user 0 keeps its capabilities in the programs that it runs.
fn become_root_inside() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    std::fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

fn mount(kind: &str, target: &str, flags: libc::c_ulong, options: &str) -> io::Result<()> {
    let (kind, target, options) = (CString::new(kind)?, CString::new(target)?, CString::new(options)?);
    // SAFETY: each pointer is to a string that ends in a zero byte and outlives the call.
    let result =
        unsafe { libc::mount(kind.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, options.as_ptr().cast()) };
    Ok(Errno::result(result).map(drop)?)
}

/// A network namespace, which lasts while this or a process inside it does.
pub struct Namespace(File);

impl Namespace {
    /// From now on, what this thread opens under /proc/sys/net is the namespace's.
    pub fn enter(&self) -> Result<()> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")
    }

    /// How `ip` can name it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", getpid(), self.0.as_raw_fd())
    }

    /// Starts `program` inside, once `prepare` has given it arguments. It is killed when the calling thread ends.
    pub fn spawn(
        &self,
        program: impl AsRef<OsStr>,
        prepare: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<std::process::Child> {
        self.enter()?;
        let (mut command, parent) = (Command::new(&program), getpid());
        let follow_parent = move || {
            set_pdeathsig(Signal::SIGKILL)?;
            // It may have ended before the line above.
            if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(follow_parent) };
        // In a group of its own, it gets no Ctrl-C, and so cannot be taken to have failed.
        let spawned = prepare(&mut command).process_group(0).spawn();
        spawned.with_context(|| format!("cannot run {:?}", program.as_ref()))
    }
}
