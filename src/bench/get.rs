//! `h2c get` against `ndnget`, each fetching one cached file to nowhere, and the memory of `get` and `put`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_core::counters::Counter;
use h2c_io::units::Size;
use h2c_tools::report::memory::Memory;

use super::Setting;
use super::child::{Child, Process};
use super::figures::{Figure, Target};
use super::rig::Rig;

const NAME: &str = "/h2c/bench/file";
const ROUNDS: usize = 5;

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Get {
    size: Size,
    speed: Option<Target>,
    memory_mib: Option<Target>,
}

fn peak_mib(process: &Process) -> Option<f64> {
    Some(Memory::of(process.0.id()).ok()?.peak_bytes? as f64 / f64::from(1 << 20))
}

/// The seconds from its start to its end, and its peak memory as of the last look.
fn time(rig: &Rig<'_>, command: &mut Command) -> Result<(f64, f64)> {
    let (began, program, mut mib) = (Instant::now(), format!("{:?}", command.get_program()), 0.0);
    let mut process =
        Process(command.stdout(Stdio::null()).spawn().with_context(|| format!("cannot run {program}"))?);
    let mut looks = 0u64;
    loop {
        if let Some(status) = process.0.try_wait()? {
            ensure!(status.success(), "{program} failed");
            return Ok((began.elapsed().as_secs_f64(), mib));
        }
        if looks.is_multiple_of(10) {
            mib = peak_mib(&process).unwrap_or(0.0).max(mib);
            rig.report(&program)?;
        }
        looks += 1;
        std::thread::sleep(Duration::from_millis(5));
    }
}

impl Get {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(self.size.0 >= 1 << 20, "size must be at least 1MiB");
        let rig = Rig::new(setting)?;
        let (mut file, mut block) = (rig.new_file()?, vec![0; 1 << 20]);
        for _ in 0..self.size.0 >> 20 {
            fastrand::fill(&mut block);
            file.write_all(&block)?;
        }
        file.as_file().sync_data()?;
        let dram = format!("--dram={}", self.size.0 + self.size.0 / 4 + (16 << 20));
        let mut router = Child::start(&rig, Child::this_program()?, &[&dram])?;
        rig.unpin()?;
        // ndnget keeps a key chain, which need not touch the user's.
        let variables = [
            ("NDN_CLIENT_TRANSPORT", &router.unix.to_string()[..]),
            ("NDN_CLIENT_PIB", "pib-memory:"),
            ("NDN_CLIENT_TPM", "tpm-memory:"),
        ]
        .map(|(name, value)| (name, value.to_owned()));
        let [mut put, mut ours, mut theirs] =
            [Child::this_program()?, Child::this_program()?, Command::new("ndnget")];
        put.args(["put", NAME]).arg(file.path()).envs(variables.clone()).stderr(Stdio::piped());
        ours.args(["get", "--quiet", NAME]).envs(variables.clone());
        theirs.args(["--quiet", NAME]).envs(variables);
        let (mut put, mut line) = (Process(put.spawn()?), String::new());
        BufReader::new(put.0.stderr.as_mut().expect("it is piped")).read_line(&mut line)?;
        ensure!(line.starts_with("serving"), "put failed: {}", line.trim());

        let first = time(&rig, &mut ours)?;
        let missed_bytes = router.status()?.get(Counter::MissBytes);
        let rounds = (0..ROUNDS)
            .map(|_| Ok([time(&rig, &mut ours)?, time(&rig, &mut theirs)?]))
            .collect::<Result<Vec<_>>>()?;
        ensure!(
            router.status()?.get(Counter::MissBytes) - missed_bytes < 8000,
            "some chunks were not cached"
        );
        let gbps = |(seconds, _): (f64, f64)| (self.size.0 >> 20 << 20) as f64 * 8e-9 / seconds;
        let [our_gbps, their_gbps] =
            [0, 1].map(|side| rounds.iter().map(|round| gbps(round[side])).collect::<Vec<_>>());
        let get_mib = rounds.iter().fold(first.1, |most, round| most.max(round[0].1));
        Ok(vec![
            Figure::single("h2c get, from h2c put", "Gbps", gbps(first)),
            Figure::new("h2c get, from the cache", "Gbps", our_gbps.clone()),
            Figure::new("ndnget, from the cache", "Gbps", their_gbps.clone()),
            Figure::ratio("h2c get / ndnget", our_gbps, their_gbps).against(self.speed),
            Figure::single("peak memory of get", "MiB", get_mib).against(self.memory_mib),
            Figure::single("peak memory of put", "MiB", peak_mib(&put).context("put has ended")?)
                .against(self.memory_mib),
        ])
    }
}
