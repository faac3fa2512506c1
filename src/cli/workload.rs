//! The flags that choose which objects are asked for.

mod trace;

use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow, ensure};
use h2c_tools::plan::popularity::Law;
use h2c_tools::traffic::on_off::OnOff;
use h2c_tools::traffic::workload;
use h2c_tools::traffic::workload::Objects;

const DEFAULT_SEED: u64 = 1;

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
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<1, { 1 << 50 }>)]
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
    /// The same seed gives the same requests [default: 1, but `h2c gen` takes new one-timers in every run]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    pub traces: trace::Args,
}

/// Where a trace that ends at a bad line leaves the reason.
#[derive(Clone, Default)]
pub struct Fault(Arc<OnceLock<String>>);

impl Fault {
    pub fn check(&self) -> Result<()> {
        self.0.get().map_or(Ok(()), |reason| Err(anyhow!("{reason}")))
    }
}

/// A whole number, which may be written as 1e9 or 1_000_000.
pub fn count<const LEAST: u64, const MOST: u64>(text: &str) -> Result<u64, String> {
    let number = text.trim().replace('_', "").parse::<f64>().ok();
    let whole =
        number.filter(|number| number.fract() == 0.0 && (LEAST as f64..=MOST as f64).contains(number));
    whole.map(|whole| whole as u64).ok_or(format!("it must be a whole number from {LEAST} to {MOST}"))
}

impl Args {
    /// The catalogue, the exponent and the share of one-timers, if requests are independent and follow Zipf's law.
    pub fn law(&self) -> Option<Law> {
        let alpha = [(Workload::Zipf, self.alpha), (Workload::Uniform, 0.0)]
            .into_iter()
            .find(|law| law.0 == self.workload)?
            .1;
        (!self.traces.is_given()).then_some(Law { objects: self.objects, alpha, one_timers: self.one_timers })
    }

    /// Each object of the trace with its size. A line with no body is no request.
    pub fn sized_objects(&self, fault: &Fault) -> Result<impl Iterator<Item = (u64, u64)> + use<>> {
        ensure!(self.traces.is_given(), "--object-size trace needs a trace");
        ensure!(!self.has_one_timers(), "--one-timers have no size in the trace");
        self.traces.requests(true, fault)
    }

    pub fn has_one_timers(&self) -> bool {
        self.one_timers != 0.0
    }

    pub fn has_end(&self) -> bool {
        self.traces.is_given() || self.workload == Workload::Scan
    }

    /// For a simulated cache, which starts empty: the same in every run.
    pub fn repeatable_objects(&self, fault: &Fault) -> Result<Objects> {
        self.mixed_objects(0, 1, fault, workload::with_one_timers)
    }

    /// The share of thread number `thread`, for a real cache, which may hold an earlier run's one-timers.
    pub fn objects(&self, thread: usize, threads: usize, fault: &Fault) -> Result<Objects> {
        let mix =
            if self.seed.is_some() { workload::with_one_timers } else { workload::with_unseen_one_timers };
        self.mixed_objects(thread, threads, fault, mix)
    }

    fn mixed_objects(
        &self,
        thread: usize,
        threads: usize,
        fault: &Fault,
        with_one_timers: fn(Objects, f64, u64) -> Objects,
    ) -> Result<Objects> {
        ensure!((0.0..=10.0).contains(&self.alpha), "--alpha must be from 0 to 10");
        ensure!((0.0..=1.0).contains(&self.one_timers), "--one-timers must be from 0 to 1");
        ensure!(self.off / self.on <= 10_000, "--off can be at most 10,000 times --on");
        self.traces.check()?;
        let shared_seed = self.seed.unwrap_or(DEFAULT_SEED);
        let seed = shared_seed ^ (thread as u64) << 48;
        let objects: Objects = match self.workload {
            _ if self.traces.is_given() => {
                ensure!(
                    threads == 1 || self.traces.can_reopen(),
                    "several threads need the trace to be a file, since each reads it"
                );
                let objects = self.traces.requests(false, fault)?.map(|(object, _)| object);
                if threads == 1 { Box::new(objects) } else { Box::new(objects.skip(thread).step_by(threads)) }
            }
            Workload::Zipf | Workload::OneTimers => workload::zipf(self.objects, self.alpha, seed),
            Workload::Uniform => workload::uniform(self.objects, seed),
            Workload::Scan => Box::new((thread as u64..self.objects).step_by(threads)),
            Workload::OnOff => {
                let model = OnOff { on: self.on as f64, off: self.off as f64, seed: shared_seed };
                model.thin(workload::zipf(self.objects, self.alpha, seed), threads as f64)
            }
        };
        let share = if self.workload == Workload::OneTimers { 1.0 } else { self.one_timers };
        ensure!(share < 1.0 || !self.has_end(), "with --one-timers 1, this workload would never end");
        Ok(if share > 0.0 { with_one_timers(objects, share, seed) } else { objects })
    }
}
