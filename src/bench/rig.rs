//! What every benchmark sets up: a scratch directory, two cores, and a router.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::Progress;
use crate::config::size::Size;
use crate::config::{Config, Drive};
use crate::runtime::Router;
use crate::runtime::plan::{allowed_cores, pin};
use crate::traffic::catalogue::Catalogue;
use crate::traffic::connection::Connection;
use crate::traffic::consumer::{Consumer, Options, Pace};
use crate::traffic::endpoint::Endpoint;
use crate::traffic::producer::Producer;
use crate::traffic::{self, Run};

pub const PREFIX: &[u8] = b"\x08\x03h2c\x08\x05bench";
pub const OPTIONS: Options = Options { pace: Pace::Window(256), lifetime_ms: 10_000, verify: false };

pub struct Rig {
    sockets: TempDir,
    /// Where an SSD file goes.
    pub directory: PathBuf,
    cores: Vec<usize>,
}

impl Rig {
    pub fn new(directory: Option<&Path>) -> Result<Self> {
        // /tmp is often in memory, and /var/tmp seldom is.
        let usable = Some("/var/tmp".into())
            .filter(|path| std::env::var_os("TMPDIR").is_none() && tempfile::tempfile_in(path).is_ok());
        let directory = directory.map(Path::to_path_buf).or(usable).unwrap_or_else(std::env::temp_dir);
        Ok(Self {
            sockets: tempfile::Builder::new().prefix("h2c-").tempdir()?,
            directory,
            cores: allowed_cores(),
        })
    }

    pub fn socket(&self, name: &str) -> PathBuf {
        self.sockets.path().join(name)
    }

    /// The core of whatever is being measured.
    pub fn subject_core(&self) -> usize {
        self.cores[self.cores.len() - 1]
    }

    /// Moves the calling thread to the generator's core.
    pub fn become_generator(&self) -> Result<()> {
        Ok(pin(&self.cores[..1])?)
    }

    /// One router core with a memif socket.
    pub fn config(&self, dram: u64) -> Config {
        let mut config = Config::default();
        (config.listen.unix, config.listen.memif) = (Some(self.socket("unix")), Some(self.socket("memif")));
        (config.cache.dram, config.threads.layout) = (Size(dram), crate::config::Layout::Shared);
        config
    }

    /// With `ssd_bytes`, the router has a file that is gone once it stops, however it stops.
    pub fn start(&self, mut config: Config, ssd_bytes: Option<u64>) -> Result<Router> {
        pin(&self.cores)?;
        let file = ssd_bytes
            .map(|_| tempfile::Builder::new().prefix("h2c-bench-").tempfile_in(&self.directory))
            .transpose();
        let file = file.with_context(|| {
            format!("cannot make a file in {:?}; name another directory with --dir", self.directory)
        })?;
        config
            .ssd
            .drives
            .extend(file.iter().map(|file| Drive { path: file.path().into(), size: ssd_bytes.map(Size) }));
        if file.is_some() {
            config.ssd.stop_timeout.0 = Duration::ZERO;
        }
        let router = Router::start(&config)?;
        self.become_generator()?;
        Ok(router)
    }

    pub fn memif(&self) -> Result<Connection> {
        Connection::open(&Endpoint::Memif(self.socket("memif")))
    }

    pub fn producer(&self, catalogue: &Catalogue) -> Result<Producer> {
        let mut connection = self.memif()?;
        connection.register(catalogue.prefix())?;
        Ok(Producer::new(connection, catalogue.clone()))
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = pin(&self.cores);
    }
}

/// One run, in which every request must succeed.
pub fn run(
    consumer: &mut Consumer,
    producer: Option<&mut Producer>,
    limit: Option<Duration>,
    label: &str,
    progress: Progress<'_>,
) -> Result<Run> {
    let mut going = Ok(());
    let run = traffic::drive(consumer, producer, limit, |tally, seconds| {
        going = progress(&|| {
            format!(
                "{label}: {:.1} Gbps, {:.0} Data/s",
                tally.data_bytes as f64 * 8e-9 / seconds,
                tally.data as f64 / seconds
            )
        });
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
