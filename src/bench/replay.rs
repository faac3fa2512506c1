//! `h2c plan replay` beside libCacheSim. Each reads the trace from a file in its own code, on the same core.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use h2c_tools::traffic::workload;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::rig::Rig;

const ROUNDS: usize = 5;

/// Prints the seconds that the trace took, without Python's start or the cache's, and the miss ratio.
const REFERENCE: &str = "
import sys, time, libcachesim as sim
kind, items = getattr(sim.TraceType, sys.argv[2]), int(sys.argv[3])
reader = sim.TraceReader(sys.argv[1], kind, sim.ReaderInitParam(ignore_obj_size=True))
cache = sim.LRU(items, hashpower=items.bit_length() + 1)
began = time.perf_counter()
misses = cache.process_trace(reader)[0]
print(time.perf_counter() - began, misses)
";

#[derive(Debug, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replay {
    objects: u32,
    alpha: f64,
    requests: usize,
    items: u64,
    target: Option<Target>,
}

pub fn output(command: &mut Command) -> Result<String> {
    let done = command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    let last_words = String::from_utf8_lossy(&done.stderr).lines().last().unwrap_or_default().to_owned();
    ensure!(done.status.success(), "{:?} failed: {last_words}", command.get_program());
    Ok(String::from_utf8(done.stdout)?)
}

impl Replay {
    /// The seconds that the whole process took, and its report.
    fn ours(&self, trace: &Path, [dram, ssd]: [u64; 2], count: usize) -> Result<(f64, serde_json::Value)> {
        let flags = format!("--json --dram-items {dram} --ssd-items {ssd} --count {count}");
        let began = Instant::now();
        let report =
            output(Child::this_program()?.args(["plan", "replay"]).arg(trace).args(flags.split(' ')))?;
        Ok((began.elapsed().as_secs_f64(), serde_json::from_str(&report)?))
    }

    fn theirs(&self, trace: &Path, kind: &str) -> Result<(f64, f64)> {
        let text = output(
            Command::new("python3").args(["-c", REFERENCE]).arg(trace).args([kind, &self.items.to_string()]),
        );
        let text = text.context("it needs `pip install libcachesim`")?;
        let (seconds, misses) = text
            .lines()
            .last()
            .and_then(|line| line.split_once(' '))
            .context("libCacheSim gave no result")?;
        Ok((seconds.parse()?, misses.parse()?))
    }

    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(
            self.objects > 0 && self.items >= 10 && self.requests >= 10 && (0.0..=10.0).contains(&self.alpha),
            "objects, alpha, requests or items is out of range"
        );
        let rig = Rig::new(setting)?;
        rig.become_generator()?;
        let write = |encode: &dyn Fn(u64) -> Vec<u8>| {
            rig.report("writing the trace")?;
            let mut file = BufWriter::new(rig.new_file()?);
            let mut requests = workload::zipf(self.objects.into(), self.alpha, 1).take(self.requests);
            requests.try_for_each(|object| file.write_all(&encode(object + 1)))?;
            anyhow::Ok(file.into_inner()?)
        };
        let (text, keys) = (
            write(&|object| format!("{object}\n").into())?,
            write(&|object| (object as u32).to_be_bytes().into())?,
        );
        // Its fastest format: a time, an id, a size and the next access.
        let oracle =
            write(&|object| [&[0; 4][..], &object.to_le_bytes(), &1u32.to_le_bytes(), &[0xff; 8]].concat())?;
        let mut figures = Vec::new();
        for (format, ours, theirs, kind) in
            [("text", &text, &text, "PLAIN_TXT_TRACE"), ("binary", &keys, &oracle, "ORACLE_GENERAL_TRACE")]
        {
            let mut rates = [(); 3].map(|()| Vec::new());
            for _ in 0..ROUNDS {
                rig.report(format)?;
                let (reference, misses) = self.theirs(theirs.path(), kind)?;
                let (lru, report) = self.ours(ours.path(), [self.items, 0], self.requests)?;
                let hits = report["hit_ratio"].as_f64().unwrap_or_default();
                ensure!(
                    (hits + misses - 1.0).abs() < 1e-5,
                    "we count {hits} hits, and libCacheSim {misses} misses"
                );
                let tiers = self.ours(ours.path(), [self.items / 10, self.items], self.requests)?.0;
                rates
                    .iter_mut()
                    .zip([reference, lru, tiers])
                    .for_each(|(rates, seconds)| rates.push(self.requests as f64 / seconds / 1e6));
            }
            let labels = ["libCacheSim's LRU", "DRAM alone", "DRAM and SSD"];
            figures.extend(labels.iter().zip(&rates).map(|(label, rates)| {
                Figure::new(format!("{format}: {label}"), "M requests/s", rates.clone())
            }));
            let ratio = |at: usize| {
                Figure::ratio(
                    format!("{format}: {} / libCacheSim", labels[at]),
                    rates[at].clone(),
                    rates[0].clone(),
                )
            };
            figures.extend([1, 2].map(|at| ratio(at).against(self.target)));
        }
        for (items, count) in
            [(self.items, self.requests / 10), (self.items, self.requests), (self.items * 10, self.requests)]
        {
            let bytes = self.ours(keys.path(), [items, 0], count)?.1["peak_memory_bytes"]
                .as_f64()
                .unwrap_or_default();
            figures.push(Figure::single(
                format!("memory for {items} items and {count} requests"),
                "MiB",
                bytes / f64::from(1 << 20),
            ));
        }
        Ok(figures)
    }
}
