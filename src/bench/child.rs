//! A router in a process of its own, for what needs `kill -9` or the kernel's account of its memory.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_tools::report::memory::Memory;
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::tune::recording::Recorded;
use h2c_wire::mgmt::Parameters;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::rig::Rig;
use crate::mgmt::client::Client;
use crate::mgmt::status::Status;

/// Killed when dropped.
pub struct Process(pub std::process::Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Child {
    process: Process,
    pub memif: Endpoint,
    pub unix: Endpoint,
    client: Client,
}

impl Child {
    /// `command` is this program, perhaps under another, with any flags of `h2c run` still to come.
    pub fn start(rig: &Rig<'_>, mut command: Command, flags: &[&dyn AsRef<std::ffi::OsStr>]) -> Result<Self> {
        let (unix, memif) = (rig.new_socket(), rig.new_socket());
        command
            .arg("run")
            .arg("--unix")
            .arg(&unix)
            .arg("--memif")
            .arg(&memif)
            .args(flags.iter().map(|flag| flag.as_ref()));
        let log = rig.new_socket();
        rig.unpin()?;
        let spawned =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(std::fs::File::create(&log)?).spawn();
        let mut process =
            Process(spawned.with_context(|| format!("cannot run {:?}", command.get_program()))?);
        rig.become_generator()?;
        let is_ready =
            BufReader::new(process.0.stdout.take().expect("it is piped")).read_line(&mut String::new())? > 0;
        ensure!(is_ready, "the router did not start: {}", std::fs::read_to_string(log)?.trim());
        Ok(Self {
            process,
            memif: Endpoint::Memif(memif),
            client: Client::new(Endpoint::Unix(unix.clone()).connect_stream()?)?,
            unix: Endpoint::Unix(unix),
        })
    }

    pub fn this_program() -> Result<Command> {
        Ok(Command::new(std::env::current_exe()?))
    }

    pub fn status(&mut self) -> Result<Status> {
        self.client.status()
    }

    pub fn erase(&mut self, prefix: &[u8]) -> Result<()> {
        self.client.command("cs/erase", &Parameters::named(prefix)).map(drop)
    }

    /// The drives' operations since the last call, none of them lost. The first call starts the recording.
    pub fn ssd_operations(&mut self) -> Result<Vec<Recorded>> {
        let drained = self.client.ssd_operations()?;
        ensure!(drained.lost == 0, "{} operations came too fast to be recorded", drained.lost);
        drained.operations()
    }

    /// The first status that `is_awaited`.
    pub fn await_status(&mut self, is_awaited: impl Fn(&Status) -> bool) -> Result<Status> {
        let began = Instant::now();
        loop {
            let status = self.status()?;
            if is_awaited(&status) {
                return Ok(status);
            }
            ensure!(began.elapsed() < Duration::from_secs(600), "the router is stuck");
            std::thread::sleep(Duration::from_micros(500).max(began.elapsed() / 50));
        }
    }

    pub fn memory_bytes(&self) -> Result<u64> {
        memory_bytes(self.pid())
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        // It has not been waited for, so it exists.
        let _ = kill(Pid::from_raw(self.pid() as i32), signal);
    }

    /// A clean stop.
    pub fn stop(mut self) -> Result<()> {
        self.signal(Signal::SIGTERM);
        ensure!(self.process.0.wait()?.success(), "the router failed as it stopped");
        Ok(())
    }
}

/// A process's resident memory, hugetlb pages included.
pub fn memory_bytes(pid: u32) -> Result<u64> {
    Ok(Memory::of(pid)?.resident_bytes)
}
