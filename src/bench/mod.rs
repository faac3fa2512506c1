//! Benchmarks: the real router, in this process, driven by the generator from another core.
//!
//! Things that are compared run in turn, in many short rounds on the same core, and a ratio is taken within each
//! round. So the machine's noise moves both sides alike.

mod bare;
mod child;
mod cluster;
mod copy_limit;
mod crowds;
#[cfg(feature = "dpdk")]
mod dpdk;
pub mod figures;
pub mod forwarders;
mod get;
mod hits;
mod net;
mod original;
mod polling;
mod process;
mod replay;
mod restart;
mod rig;
mod roles;
pub mod scenario;
mod ssd_hits;
mod tables;
pub mod tour;
mod wear;
mod working_set;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

/// Told how far a benchmark has got. An error from it ends the benchmark.
pub type Progress<'a> = &'a dyn Fn(&dyn Fn() -> String) -> Result<()>;

/// What every benchmark is given.
pub struct Setting<'a> {
    /// For measuring. Setting up takes more.
    pub duration: Duration,
    /// Where an SSD file goes, if not in the usual place.
    pub directory: Option<PathBuf>,
    pub progress: Progress<'a>,
}
