//! The flags that choose which objects are asked for.

mod trace;

use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow, ensure};
use clap::ValueEnum;
use h2c_tools::plan::popularity::Law;
use h2c_tools::traffic::on_off::OnOff;
use h2c_tools::traffic::shot_noise::ShotNoise;
use h2c_tools::traffic::workload;
use h2c_tools::traffic::workload::Objects;
use serde_json::{Value, json};

const DEFAULT_SEED: u64 = 1;
const MAX_OBJECTS_ALIVE: f64 = 1e7;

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
    /// New objects keep appearing, and each is popular for a while.
    ShotNoise,
}

#[derive(clap::Args, Clone, Copy)]
#[group(skip)]
pub struct Catalogue {
    /// The number of objects in the catalogue.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<1, { 1 << 50 }>)]
    pub objects: u64,
    /// The exponent of Zipf's law.
    #[arg(long, default_value_t = 0.99)]
    pub alpha: f64,
}

/// A command that compares several catalogues has flags of its own for them.
#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Workload")]
pub struct Args<C: clap::Args = Catalogue> {
    #[arg(long, default_value = "zipf")]
    workload: Workload,
    #[command(flatten)]
    pub catalogue: C,
    /// The share of downloads that are of new objects, never asked for again.
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    one_timers: f64,
    /// For on-off and shot-noise: the mean time that an object stays popular, in downloads.
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<1, { u64::MAX }>)]
    on: u64,
    /// For on-off: the mean time that it then stays unpopular.
    #[arg(long, value_name = "N", default_value_t = 90_000, value_parser = count::<1, { u64::MAX }>)]
    off: u64,
    /// For shot-noise: the mean number of downloads of an object [default: 20]
    #[arg(long, value_name = "N")]
    volume: Option<f64>,
    /// For shot-noise: the shape of the Pareto law of those numbers. The lower, the more they differ [default: 2]
    #[arg(long, value_name = "SHAPE")]
    volume_shape: Option<f64>,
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
    pub fn law(&self) -> Option<Law> {
        self.law_of(self.catalogue)
    }

    /// For a simulated cache, which starts empty: the same in every run.
    pub fn repeatable_objects(&self, fault: &Fault) -> Result<Objects> {
        self.objects_of(self.catalogue, self.seed(), fault)
    }

    /// The share of thread number `thread`, for a real cache, which may hold an earlier run's one-timers.
    pub fn objects(&self, thread: usize, threads: usize, fault: &Fault) -> Result<Objects> {
        let mix =
            if self.seed.is_some() { workload::with_one_timers } else { workload::with_unseen_one_timers };
        self.mixed_objects((self.catalogue, self.seed()), (thread, threads), fault, mix)
    }
}

impl<C: clap::Args> Args<C> {
    pub fn seed(&self) -> u64 {
        self.seed.unwrap_or(DEFAULT_SEED)
    }

    /// The catalogue, the exponent and the share of one-timers, if requests are independent and follow Zipf's law.
    pub fn law_of(&self, Catalogue { objects, alpha }: Catalogue) -> Option<Law> {
        let alpha = if self.workload == Workload::Uniform { 0.0 } else { alpha };
        self.is_independent().then_some(Law { objects, alpha, one_timers: self.one_timers })
    }

    /// For a report: the flags that make it other than plain Zipf, with their values.
    pub fn settings(&self) -> Vec<(&'static str, Value)> {
        let name = self.workload.to_possible_value().map(|value| value.get_name().to_owned());
        let (is_on_off, is_shot_noise) =
            (self.workload == Workload::OnOff, self.workload == Workload::ShotNoise);
        let all = [
            ("workload", self.workload != Workload::Zipf, json!(name)),
            ("on", is_on_off || is_shot_noise, json!(self.on)),
            ("off", is_on_off, json!(self.off)),
            ("volume", is_shot_noise, json!(self.shot_noise().volume)),
            ("volume_shape", is_shot_noise, json!(self.shot_noise().shape)),
            ("one_timers", self.has_one_timers(), json!(self.one_timers)),
        ];
        all.into_iter().filter(|setting| setting.1).map(|(flag, _, value)| (flag, value)).collect()
    }

    /// Whether each request is drawn afresh from the same catalogue.
    pub fn is_independent(&self) -> bool {
        !self.traces.is_given() && matches!(self.workload, Workload::Zipf | Workload::Uniform)
    }

    /// Whether the catalogue's size matters, and whether its exponent does.
    pub fn uses_catalogue(&self) -> (bool, bool) {
        match self.workload {
            _ if self.traces.is_given() => (false, false),
            Workload::Zipf | Workload::OnOff => (true, true),
            Workload::Uniform | Workload::Scan => (true, false),
            Workload::OneTimers | Workload::ShotNoise => (false, false),
        }
    }

    /// Each object of the trace with its size. A line with no body is no request.
    pub fn sized_objects(&self, fault: &Fault) -> Result<impl Iterator<Item = (u64, u64)> + use<C>> {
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

    /// The same in every run with that seed.
    pub fn objects_of(&self, catalogue: Catalogue, seed: u64, fault: &Fault) -> Result<Objects> {
        self.mixed_objects((catalogue, seed), (0, 1), fault, workload::with_one_timers)
    }

    fn shot_noise(&self) -> ShotNoise {
        let (volume, shape) = (self.volume.unwrap_or(20.0), self.volume_shape.unwrap_or(2.0));
        ShotNoise { lifetime: self.on as f64, volume, shape }
    }

    fn check_shot_noise(&self) -> Result<()> {
        if self.workload != Workload::ShotNoise {
            let is_given = self.volume.or(self.volume_shape).is_some();
            ensure!(!is_given, "--volume and --volume-shape are for --workload shot-noise");
            return Ok(());
        }
        let ShotNoise { lifetime, volume, shape } = self.shot_noise();
        ensure!((0.01..=1e9).contains(&volume), "--volume must be from 0.01 to 1e9");
        ensure!((1.1..=100.0).contains(&shape), "--volume-shape must be from 1.1 to 100");
        ensure!(lifetime / volume <= MAX_OBJECTS_ALIVE, "--on can be at most 10,000,000 times --volume");
        Ok(())
    }

    fn mixed_objects(
        &self,
        (Catalogue { objects, alpha }, shared_seed): (Catalogue, u64),
        (thread, threads): (usize, usize),
        fault: &Fault,
        with_one_timers: fn(Objects, f64, u64) -> Objects,
    ) -> Result<Objects> {
        ensure!((0.0..=10.0).contains(&alpha), "--alpha must be from 0 to 10");
        ensure!((0.0..=1.0).contains(&self.one_timers), "--one-timers must be from 0 to 1");
        ensure!(
            self.workload != Workload::OnOff || self.off / self.on <= 10_000,
            "--off can be at most 10,000 times --on"
        );
        self.check_shot_noise()?;
        self.traces.check()?;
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
            Workload::Zipf | Workload::OneTimers => workload::zipf(objects, alpha, seed),
            Workload::Uniform => workload::uniform(objects, seed),
            Workload::Scan => Box::new((thread as u64..objects).step_by(threads)),
            Workload::OnOff => {
                let model = OnOff { on: self.on as f64, off: self.off as f64, seed: shared_seed };
                model.thin(workload::zipf(objects, alpha, seed), threads as f64)
            }
            Workload::ShotNoise => {
                Box::new(self.shot_noise().objects(shared_seed).skip(thread).step_by(threads))
            }
        };
        let share = if self.workload == Workload::OneTimers { 1.0 } else { self.one_timers };
        ensure!(share < 1.0 || !self.has_end(), "with --one-timers 1, this workload would never end");
        Ok(if share > 0.0 { with_one_timers(objects, share, seed) } else { objects })
    }
}
