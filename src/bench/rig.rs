//! What every benchmark sets up: a scratch directory, two cores, routers, and rounds of traffic.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use h2c_io::units::Size;
use h2c_tools::traffic;
use h2c_tools::traffic::Run;
use h2c_tools::traffic::catalogue::{Catalogue, Packets};
use h2c_tools::traffic::connection::Connection;
use h2c_tools::traffic::consumer::{Consumer, Options, Pace};
use h2c_tools::traffic::endpoint::Endpoint;
use h2c_tools::traffic::producer::Producer;
use h2c_tools::traffic::workload::{Downloads, Objects};
use tempfile::{NamedTempFile, TempDir};

use super::Setting;
use crate::config::{Config, Drive, Layout};
use crate::runtime::Router;
use crate::runtime::plan::{allowed_cores, pin};

pub const PREFIX: &[u8] = b"\x08\x03h2c\x08\x05bench";
pub const OPTIONS: Options =
    Options { pace: Pace::Window(256), lifetime_ms: 10_000, verify: false, spins: true };
pub const VERIFYING: Options = Options { verify: true, ..OPTIONS };
/// A window that fits a socket's default buffer, so that UDP loses nothing.
pub const OVER_SOCKETS: Options = Options { pace: Pace::Window(64), ..OPTIONS };
/// Short, because the machine's speed wanders from one second to the next.
const ROUND: Duration = Duration::from_millis(200);

pub struct Rig<'a> {
    pub setting: &'a Setting<'a>,
    sockets: TempDir,
    serial: std::cell::Cell<u32>,
    cores: Vec<usize>,
}

/// One of the things being compared, with the traffic that drives it.
pub struct Side<'a> {
    pub label: String,
    pub consumer: Consumer,
    pub producer: Option<Producer>,
    pub options: Options,
    /// The nanoseconds of work that it has done so far.
    pub spent_ns: Box<dyn Fn() -> u64 + 'a>,
    /// Told when its turn begins and ends.
    pub switch: Box<dyn Fn(bool) + 'a>,
}

impl<'a> Side<'a> {
    pub fn new(label: impl Into<String>, consumer: Consumer, spent_ns: Box<dyn Fn() -> u64 + 'a>) -> Self {
        Self {
            label: label.into(),
            consumer,
            producer: None,
            options: OPTIONS,
            spent_ns,
            switch: Box::new(drop),
        }
    }

    /// Its cost is the time that the router's threads spend working.
    pub fn of_router(label: impl Into<String>, router: &'a Router, consumer: Consumer) -> Self {
        Self::new(
            label,
            consumer,
            Box::new(|| router.shared.threads.iter().map(|thread| thread.busy_us.get() * 1000).sum()),
        )
    }
}

/// One side's rounds.
#[derive(Default)]
pub struct Rounds(Vec<(Run, u64)>);

impl Rounds {
    pub fn each(&self, figure: impl Fn(&Run) -> f64) -> Vec<f64> {
        self.0.iter().map(|round| figure(&round.0)).collect()
    }

    /// The share of the rounds that the generator held back.
    pub fn limited_share(&self) -> f64 {
        self.0.iter().filter(|round| round.0.was_bottleneck).count() as f64 / self.0.len() as f64
    }

    /// The share of each round in which the subject was working.
    pub fn loads(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|(run, spent_ns)| *spent_ns as f64 / 1e9 / run.seconds)
    }

    pub fn load(&self) -> f64 {
        self.loads().sum::<f64>() / self.0.len() as f64
    }

    /// Of the subject's time, for each Data.
    pub fn cost_ns(&self) -> Vec<f64> {
        self.0.iter().map(|(run, spent_ns)| *spent_ns as f64 / run.tally.data as f64).collect()
    }
}

impl<'a> Rig<'a> {
    pub fn new(setting: &'a Setting<'a>) -> Result<Self> {
        Ok(Self {
            setting,
            sockets: tempfile::Builder::new().prefix("h2c-").tempdir()?,
            serial: 0.into(),
            cores: allowed_cores(),
        })
    }

    pub fn new_socket(&self) -> PathBuf {
        self.sockets.path().join(self.serial.replace(self.serial.get() + 1).to_string())
    }

    /// An empty file for an SSD store, removed when this is dropped.
    pub fn new_file(&self) -> Result<NamedTempFile> {
        // /tmp is often in memory, and /var/tmp seldom is.
        let usable = Some("/var/tmp".into())
            .filter(|path| std::env::var_os("TMPDIR").is_none() && tempfile::tempfile_in(path).is_ok());
        let directory = self.setting.directory.clone().or(usable).unwrap_or_else(std::env::temp_dir);
        let file = tempfile::Builder::new().prefix("h2c-bench-").tempfile_in(&directory);
        file.with_context(|| {
            format!("cannot make a file in {directory:?}; name another directory with --dir")
        })
    }

    pub fn need_two_cores(&self) -> Result<()> {
        ensure!(self.cores.len() >= 2, "it needs two cores, so that the generator has one of its own");
        Ok(())
    }

    /// The core of whatever is being measured.
    pub fn subject_core(&self) -> usize {
        self.cores[self.cores.len() - 1]
    }

    /// Moves the calling thread to the generator's core.
    pub fn become_generator(&self) -> Result<()> {
        Ok(pin(&self.cores[..1])?)
    }

    /// Lets the calling thread, and what it starts, use every core.
    pub fn unpin(&self) -> Result<()> {
        Ok(pin(&self.cores)?)
    }

    /// One router core with a memif socket.
    pub fn config(&self, dram_bytes: u64) -> Config {
        let mut config = Config::default();
        (config.listen.unix, config.listen.memif) = (Some(self.new_socket()), Some(self.new_socket()));
        (config.cache.dram, config.threads.layout) = (Size(dram_bytes), Layout::Shared);
        config
    }

    pub fn start(&self, config: &Config) -> Result<Router> {
        self.unpin()?;
        let router = Router::start(config)?;
        self.become_generator().map(|()| router)
    }

    /// The router's file is gone once it stops, however it stops.
    pub fn start_with_ssd(&self, mut config: Config, ssd_bytes: u64) -> Result<Router> {
        let file = self.new_file()?;
        config.ssd.drives.push(Drive { path: file.path().into(), size: Some(Size(ssd_bytes)) });
        config.ssd.stop_timeout.0 = Duration::ZERO;
        self.start(&config)
    }

    pub fn report(&self, message: &str) -> Result<()> {
        (self.setting.progress)(&|| message.into())
    }

    /// One run, in which every request must succeed.
    pub fn run(
        &self,
        consumer: &mut Consumer,
        producer: Option<&mut Producer>,
        limit: Option<Duration>,
        label: &str,
    ) -> Result<Run> {
        let mut going = self.report(label);
        let run = traffic::drive(consumer, producer, limit, |tally, seconds| {
            let (gbps, rate) = (tally.data_bytes as f64 * 8e-9 / seconds, tally.data as f64 / seconds);
            going = (self.setting.progress)(&|| format!("{label}: {gbps:.1} Gbps, {rate:.0} Data/s"));
            going.is_ok()
        })?;
        going?;
        let tally = &run.tally;
        ensure!(
            tally.failures() == 0,
            "{label}: {} timeouts, {} Nacks and {} wrong Data",
            tally.timeouts,
            tally.nacks,
            tally.wrong
        );
        Ok(run)
    }

    /// Runs the sides in turn for the benchmark's duration. Each first has a round that checks every byte, and is not counted.
    pub fn alternate(&self, sides: &mut [Side<'_>]) -> Result<Vec<Rounds>> {
        let share = self.setting.duration / sides.len() as u32;
        let count = (share.div_duration_f64(ROUND) as u32).max(3);
        let mut rounds: Vec<Rounds> = sides.iter().map(|_| Rounds::default()).collect();
        for round in 0..=count {
            for (side, rounds) in sides.iter_mut().zip(&mut rounds) {
                (side.switch)(true);
                side.consumer.restart(None, Options { verify: round == 0, ..side.options });
                let before = (side.spent_ns)();
                let run =
                    self.run(&mut side.consumer, side.producer.as_mut(), Some(share / count), &side.label);
                let spent_ns = (side.spent_ns)() - before;
                (side.switch)(false);
                rounds.0.extend(Some((run?, spent_ns)).filter(|_| round > 0));
            }
        }
        Ok(rounds)
    }
}

impl Drop for Rig<'_> {
    fn drop(&mut self) {
        let _ = self.unpin();
    }
}

/// The router's first channel with this scheme.
pub fn endpoint(router: &Router, scheme: &str) -> Result<Endpoint> {
    router
        .channels
        .iter()
        .find(|uri| uri.starts_with(scheme))
        .with_context(|| format!("the router has no {scheme} channel"))?
        .parse()
}

/// Real packets under [`PREFIX`].
pub fn catalogue(chunk_bytes: u64) -> Result<Catalogue> {
    Catalogue::new(PREFIX, chunk_bytes, Packets::Real)
}

pub fn producer(endpoint: &Endpoint, catalogue: &Catalogue) -> Result<Producer> {
    let mut connection = Connection::open(endpoint)?;
    connection.register(catalogue.prefix())?;
    Ok(Producer::new(connection, catalogue.clone()))
}

/// Each object's chunks together, as one download asks for them.
pub fn whole(objects: Objects) -> Downloads {
    Downloads::new(objects, OBJECT_CHUNKS, 1)
}

/// Objects of one segment, with so many downloads at once that no two Interests in a burst share one.
pub fn downloads(objects: Objects) -> Downloads {
    Downloads::new(objects, OBJECT_CHUNKS, 1024)
}

pub const OBJECT_CHUNKS: u32 = 8;

pub fn consumer(endpoint: &Endpoint, catalogue: &Catalogue, downloads: Downloads) -> Result<Consumer> {
    Ok(Consumer::new(Connection::open(endpoint)?, catalogue.clone(), downloads, VERIFYING))
}

/// The processor time, in the kernel too, of a process's threads: all of them, or those with one name.
pub fn thread_cpu_ns(pid: &str, name: Option<&str>) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let spent = |thread: std::fs::DirEntry| {
        let read = |file: &str| std::fs::read_to_string(thread.path().join(file)).ok();
        name.is_none_or(|name| read("comm").is_some_and(|comm| comm.trim() == name)).then_some(())?;
        read("schedstat")?.split(' ').next()?.parse::<u64>().ok()
    };
    threads.filter_map(spent).sum()
}
