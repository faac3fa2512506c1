//! `h2c net`, run as a user would run it: its speed beside Icarus, and how it grows with nodes, objects and ranks.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_tools::report::memory::Memory;
use serde::Deserialize;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::Setting;
use super::child::Child;
use super::figures::{Figure, Target};
use super::replay::output;
use super::rig::Rig;

const ROUNDS: usize = 3;
const ICARUS_WARM_UP: u64 = 200_000;
const ICARUS_COUNT: u64 = 100_000;

/// Prints the seconds that Icarus took, without Python's start or the workload's tables, and its hit ratio. It
/// collects nothing else, though our side also counts latency, stretch and each link's load.
const ICARUS: &str = "
import sys, time, networkx, fnss
from icarus.execution import exec_experiment
from icarus.scenarios import IcnTopology, StationaryWorkload, uniform_content_placement
graph, net = networkx.read_graphml(sys.argv[1]), IcnTopology()
strategy = {'lce': 'LCE', 'lcd': 'LCD', 'hash-symmetric': 'HR_SYMM'}[sys.argv[2]]
objects, alpha, warm_up, count = int(sys.argv[3]), float(sys.argv[4]), int(sys.argv[5]), int(sys.argv[6])
for a, b, link in graph.edges(data=True):
    net.add_edge(a, b, delay=link['delay_ms'], weight=link['delay_ms'], type='internal')
for name, node in graph.nodes(data=True):
    stack = {'consumer': 'receiver', 'origin': 'source', 'router': 'router'}[node['role']]
    fnss.add_stack(net, name, stack, {'cache_size': node['cache']} if node.get('cache') else {})
workload = StationaryWorkload(net, objects, alpha, n_warmup=warm_up, n_measured=count, seed=1)
uniform_content_placement(net, workload.contents)
began = time.perf_counter()
found = exec_experiment(net, workload, {}, {'name': strategy}, {'name': 'LRU'}, {'CACHE_HIT_RATIO': {}})
print(time.perf_counter() - began, found['CACHE_HIT_RATIO']['MEAN'])
";

/// A whole process, from its start to its end.
struct Done {
    seconds: f64,
    peak_mib: f64,
    report: Value,
}

/// `launcher` ends with this program.
fn net(rig: &Rig<'_>, mut launcher: Command, command: &str, map: &Path, flags: &str) -> Result<Done> {
    let ([report, errors], began) = ([rig.new_file()?, rig.new_file()?], Instant::now());
    launcher.args(["net", command]).arg(map).args(flags.split(' ')).arg("--json");
    launcher.stdin(Stdio::null()).stdout(report.reopen()?).stderr(errors.reopen()?);
    let mut child = launcher.spawn().with_context(|| format!("cannot run {:?}", launcher.get_program()))?;
    let mut peak_bytes = 0;
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        peak_bytes = Memory::of(child.id()).ok().and_then(|memory| memory.peak_bytes).unwrap_or(peak_bytes);
        if let Err(error) = rig.report(flags) {
            child.kill()?;
            child.wait()?;
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(10));
    };
    let seconds = began.elapsed().as_secs_f64();
    ensure!(status.success(), "h2c net {command} failed: {}", std::fs::read_to_string(errors)?.trim());
    let report = serde_json::from_slice(&std::fs::read(report)?)?;
    Ok(Done { seconds, peak_mib: peak_bytes as f64 / f64::from(1 << 20), report })
}

fn make_map(rig: &Rig<'_>, flags: &str) -> Result<NamedTempFile> {
    let (file, mut command) = (rig.new_file()?, Child::this_program()?);
    command.args(["net", "topology", "--to", "graphml"]).args(flags.split_whitespace());
    std::fs::write(&file, output(&mut command)?)?;
    Ok(file)
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Speed {
    cases: Vec<Case>,
    strategies: Vec<String>,
    /// Ours. Icarus is given fewer, so that each side runs for a few seconds.
    requests: u64,
    target: Option<Target>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    label: String,
    /// The flags of `h2c net topology`.
    topology: String,
    objects: u64,
    alpha: f64,
}

impl Case {
    /// Icarus's requests in a second, and its hit ratio.
    fn on_icarus(&self, map: &Path, strategy: &str) -> Result<(f64, f64)> {
        let numbers = format!("{} {} {ICARUS_WARM_UP} {ICARUS_COUNT}", self.objects, self.alpha);
        let text = output(
            Command::new("python3").args(["-c", ICARUS]).arg(map).arg(strategy).args(numbers.split(' ')),
        )
        .context("it needs Icarus, and takes the strategies lce, lcd and hash-symmetric")?;
        let (seconds, hit_ratio) = text.trim().split_once(' ').context("Icarus gave no result")?;
        Ok(((ICARUS_WARM_UP + ICARUS_COUNT) as f64 / seconds.parse::<f64>()?, hit_ratio.parse()?))
    }
}

impl Speed {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        ensure!(self.requests > ICARUS_WARM_UP, "requests must be above {ICARUS_WARM_UP}");
        let (rig, mut figures) = (Rig::new(setting)?, Vec::new());
        rig.become_generator()?;
        for case in &self.cases {
            let map = make_map(&rig, &case.topology)?;
            for strategy in &self.strategies {
                let ours = |count: u64| {
                    let flags = format!(
                        "--strategy {strategy} --objects {} --alpha {} --warm-up {ICARUS_WARM_UP} --count {count}",
                        case.objects, case.alpha
                    );
                    net(&rig, Child::this_program()?, "run", map.path(), &flags)
                };
                let hit_ratio = ours(ICARUS_COUNT)?.report["hit_ratio"].as_f64().unwrap_or_default();
                let (mut theirs, mut rates) = (Vec::new(), Vec::new());
                for _ in 0..ROUNDS {
                    let (rate, their_ratio) = case.on_icarus(map.path(), strategy)?;
                    ensure!(
                        (hit_ratio - their_ratio).abs() < 0.01,
                        "we hit {hit_ratio}, and Icarus {their_ratio}"
                    );
                    theirs.push(rate / 1e6);
                    rates.push(self.requests as f64 / ours(self.requests - ICARUS_WARM_UP)?.seconds / 1e6);
                }
                let label = |what: &str| format!("{}, {strategy}: {what}", case.label);
                figures.extend([
                    Figure::new(label("Icarus"), "M requests/s", theirs.clone()),
                    Figure::new(label("H2C"), "M requests/s", rates.clone()),
                    Figure::ratio(label("H2C / Icarus"), rates, theirs).against(self.target),
                ]);
            }
        }
        Ok(figures)
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nodes {
    /// Each has a consumer and a cache.
    routers: Vec<u64>,
    requests_each: u64,
}

impl Nodes {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let (rig, mut figures) = (Rig::new(setting)?, Vec::new());
        rig.become_generator()?;
        for routers in &self.routers {
            let shape = format!(
                "--shape barabasi-albert:{routers} --add-origins top:4 --add-consumers routers --cache 100"
            );
            let (map, requests) = (make_map(&rig, &shape)?, routers.saturating_mul(self.requests_each));
            let flags = format!("--objects 1e6 --alpha 0.8 --warm-up 0 --count {requests}");
            let runs = (0..ROUNDS).map(|_| net(&rig, Child::this_program()?, "run", map.path(), &flags));
            let (runs, nodes) = (runs.collect::<Result<Vec<_>>>()?, 2 * routers + 4);
            let each = |figure: &dyn Fn(&Done) -> f64| runs.iter().map(figure).collect::<Vec<_>>();
            figures.extend([
                Figure::new(
                    format!("{nodes} nodes: a request"),
                    "ns",
                    each(&|run| run.seconds * 1e9 / requests as f64),
                ),
                Figure::new(format!("{nodes} nodes: the whole process"), "MiB", each(&|run| run.peak_mib)),
            ]);
        }
        Ok(figures)
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Objects {
    seconds: Option<Target>,
    mib: Option<Target>,
    speed_up: Option<Target>,
}

/// One core for each rank, and only shared memory between them.
fn mpirun(ranks: usize) -> Result<Command> {
    let mut command = Command::new("mpirun");
    command.args(nix::unistd::geteuid().is_root().then_some("--allow-run-as-root"));
    command.args(["--mca", "btl", "self,vader", "--use-hwthread-cpus", "--bind-to", "hwthread", "-n"]);
    command.arg(ranks.to_string()).arg(std::env::current_exe()?);
    Ok(command)
}

impl Objects {
    pub fn run(&self, setting: &Setting<'_>) -> Result<Vec<Figure>> {
        let rig = Rig::new(setting)?;
        rig.need_two_cores()?;
        let map = make_map(&rig, "--shape tree:4 --add-origins r1 --add-consumers leaves --cache 1e6")?;
        let graft = |launcher, objects: &str| {
            net(&rig, launcher, "graft", map.path(), &format!("--objects {objects} --alpha 1"))
        };
        rig.become_generator()?;
        let (billion, trillion) =
            (graft(Child::this_program()?, "1e9")?, graft(Child::this_program()?, "1e12")?);
        rig.unpin()?;
        let mut seconds = [Vec::new(), Vec::new()];
        for ranks in [1, 2].repeat(ROUNDS) {
            let done = graft(mpirun(ranks)?, "1e9")?;
            ensure!(done.report == billion.report, "{ranks} ranks gave another answer than the threads");
            seconds[ranks - 1].push(done.seconds);
        }
        let [one, two] = seconds;
        Ok(vec![
            Figure::single("10^9 objects on one core", "s", billion.seconds).against(self.seconds),
            Figure::single("its memory", "MiB", billion.peak_mib).against(self.mib),
            Figure::single("10^12 objects on one core", "s", trillion.seconds),
            Figure::single("its memory", "MiB", trillion.peak_mib),
            Figure::new("10^9 objects on one rank", "s", one.clone()),
            Figure::new("on two ranks", "s", two.clone()),
            Figure::ratio("two ranks' speed / one's", one, two).against(self.speed_up),
        ])
    }
}
