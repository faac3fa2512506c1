//! Runs numbered jobs on every core.

use anyhow::Result;
use rayon::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The processes that share a command's work.
pub struct Ranks(());

impl Ranks {
    pub fn start() -> Result<Self> {
        Ok(Self(()))
    }

    /// The first alone prints and writes files.
    pub fn is_first(&self) -> bool {
        true
    }

    /// The results of jobs `0..jobs` in order, or the error of one that failed.
    pub fn map<T: Serialize + DeserializeOwned + Send>(
        &self,
        jobs: usize,
        job: impl Fn(usize) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        (0..jobs).into_par_iter().with_max_len(1).map(&job).collect()
    }
}
