//! Runs numbered jobs on every core and, with the `mpi` feature, on every rank.
//!
//! A rank is one of the processes that `mpirun` starts. All run the same command, and each takes its share of the jobs
//! and then learns all the results. So every rank makes the same decisions, and none has to direct the others.

#[cfg(feature = "mpi")]
mod world;

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The variables in which Open MPI's launcher, and then others, give the number of ranks and a process's own.
const LAUNCHERS: [[&str; 2]; 2] =
    [["OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"], ["PMI_SIZE", "PMI_RANK"]];

/// The processes that share a command's work.
pub struct Ranks {
    count: usize,
    own: usize,
    /// In place of rayon's global pool.
    pool: Option<rayon::ThreadPool>,
}

impl Ranks {
    const ALONE: Self = Self { count: 1, own: 0, pool: None };

    /// Runs a command that may use [`Self::start`]. If it fails on any rank, the first returns the error, and the
    /// others return none, so that it is printed once.
    pub fn together(command: impl FnOnce() -> Result<()>) -> Result<()> {
        match Self::launched()? {
            Self { count: 1, .. } => command(),
            #[cfg(feature = "mpi")]
            ranks => world::join(ranks, command),
            #[cfg(not(feature = "mpi"))]
            ranks => ranks.refuse("this h2c was built without `--features mpi`"),
        }
    }

    /// Runs a command that cannot share its work.
    pub fn alone(command: impl FnOnce() -> Result<()>) -> Result<()> {
        match Self::launched()? {
            Self { count: 1, .. } => command(),
            ranks => ranks.refuse("only `h2c net run` and `h2c net graft` can share their work"),
        }
    }

    /// The ranks that run [`Self::together`], or else this process alone.
    pub fn start() -> Result<Self> {
        #[cfg(feature = "mpi")]
        if mpi::environment::is_initialized() {
            return Self::launched();
        }
        Ok(Self::ALONE)
    }

    /// Runs this rank's jobs on so many threads, and not on one for each of its cores.
    pub fn with_threads(self, threads: Option<usize>) -> Result<Self> {
        let pool = threads.map(|threads| rayon::ThreadPoolBuilder::new().num_threads(threads).build());
        Ok(Self { pool: pool.transpose().context("cannot start the threads")?, ..self })
    }

    fn launched() -> Result<Self> {
        let Some(names) = LAUNCHERS.iter().find(|names| std::env::var_os(names[0]).is_some()) else {
            return Ok(Self::ALONE);
        };
        let number = |name: &str| {
            let number = std::env::var(name).ok().and_then(|text| text.parse().ok());
            number.with_context(|| format!("the MPI launcher's variable {name} is not a number"))
        };
        let (count, own) = (number(names[0])?, number(names[1])?);
        ensure!(own < count, "the MPI launcher's variable {} is not below {}", names[1], names[0]);
        Ok(Self { count, own, pool: None })
    }

    fn refuse(self, reason: &str) -> Result<()> {
        ensure!(
            !self.is_first(),
            "{reason}, so each of the {} MPI ranks would do all the work; run it without mpirun",
            self.count
        );
        Ok(())
    }

    /// The first alone prints and writes files.
    pub fn is_first(&self) -> bool {
        self.own == 0
    }

    /// The results of jobs `0..jobs` in order, or the error of one that failed. Every rank must make the same calls.
    pub fn map<T: Serialize + DeserializeOwned + Send>(
        &self,
        jobs: usize,
        job: impl Fn(usize) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let own: Vec<_> = (self.own..jobs).step_by(self.count).collect();
        let run = || own.into_par_iter().with_max_len(1).map(&job).collect();
        let results = match &self.pool {
            Some(pool) => pool.install(run),
            None => run(),
        };
        #[cfg(feature = "mpi")]
        if self.count > 1 {
            let mut shares: Vec<_> = world::share(results)?.into_iter().map(Vec::into_iter).collect();
            let result = |job: usize| shares[job % self.count].next().context(world::OUT_OF_STEP);
            return (0..jobs).map(result).collect();
        }
        results
    }
}
