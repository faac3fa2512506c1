//! The flags that choose which objects are asked for.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow, ensure};

use crate::traffic::on_off::OnOff;
use crate::traffic::trace::{Format, Trace};
use crate::traffic::workload::{self, Objects};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Workload {
    /// Object k is asked for in proportion to 1/k^alpha.
    Zipf,
    /// Every object is as likely as any other.
    Uniform,
    /// Every object once, in order.
    Scan,
    /// Only objects that are never asked for again.
    OneTimers,
    /// Zipf, with each object popular only part of the time.
    OnOff,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Workload")]
pub struct Args {
    #[arg(long, default_value = "zipf")]
    workload: Workload,
    /// The number of objects in the catalogue.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1 << 50))]
    objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    alpha: f64,
    /// The share of downloads that are of new objects, never asked for again.
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    one_timers: f64,
    /// For on-off: the mean time that an object stays popular, in downloads.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    on: u64,
    /// For on-off: the mean time that it then stays unpopular.
    #[arg(long, value_name = "N", default_value_t = 90_000, value_parser = clap::value_parser!(u64).range(1..))]
    off: u64,
    /// Replay a trace, which may be compressed with gzip or xz.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workload", "objects", "alpha"])]
    trace: Option<PathBuf>,
    /// [default: told from the content]
    #[arg(long, value_name = "FORMAT", requires = "trace")]
    trace_format: Option<Format>,
    /// The title of the trace's key column [default: name, key, url or the like]
    #[arg(long, value_name = "TITLE", requires = "trace")]
    column: Option<String>,
    /// The same seed gives the same requests.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// Where a trace that ends at a bad line leaves the reason.
#[derive(Clone, Default)]
pub struct Fault(Arc<OnceLock<String>>);

impl Fault {
    pub fn check(&self) -> Result<()> {
        self.0.get().map_or(Ok(()), |reason| Err(anyhow!("{reason}")))
    }
}

impl Args {
    pub fn has_end(&self) -> bool {
        self.trace.is_some() || self.workload == Workload::Scan
    }

    /// The share of thread number `thread`.
    pub fn objects(&self, thread: usize, threads: usize, fault: &Fault) -> Result<Objects> {
        ensure!((0.0..=10.0).contains(&self.alpha), "--alpha must be from 0 to 10");
        ensure!((0.0..=1.0).contains(&self.one_timers), "--one-timers must be from 0 to 1");
        ensure!(self.off / self.on <= 10_000, "--off can be at most 10,000 times --on");
        let seed = self.seed ^ (thread as u64) << 48;
        let objects: Objects = match (&self.trace, self.workload) {
            (Some(path), _) => {
                let (about, fault) = (format!("in the trace {path:?}"), fault.clone());
                ensure!(
                    threads == 1 || !path.exists() || path.is_file(),
                    "several threads need the trace to be a file, since each reads it"
                );
                let mut trace =
                    Trace::open(path, self.trace_format, self.column.as_deref()).context(about.clone())?;
                let read = move || {
                    trace
                        .read()
                        .unwrap_or_else(|error| fault.0.set(format!("{about}: {error:#}")).ok().and(None))
                };
                Box::new(std::iter::from_fn(read).skip(thread).step_by(threads))
            }
            (None, Workload::Zipf | Workload::OneTimers) => workload::zipf(self.objects, self.alpha, seed),
            (None, Workload::Uniform) => workload::uniform(self.objects, seed),
            (None, Workload::Scan) => Box::new((thread as u64..self.objects).step_by(threads)),
            (None, Workload::OnOff) => {
                let model = OnOff { on: self.on as f64, off: self.off as f64, seed: self.seed };
                model.thin(workload::zipf(self.objects, self.alpha, seed), threads as f64)
            }
        };
        let share = if self.workload == Workload::OneTimers { 1.0 } else { self.one_timers };
        ensure!(share < 1.0 || !self.has_end(), "with --one-timers 1, this workload would never end");
        Ok(if share > 0.0 { workload::with_one_timers(objects, share, seed) } else { objects })
    }
}
