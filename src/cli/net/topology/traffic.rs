//! The flags that make a traffic matrix.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_net::network::Network;
use h2c_net::topology::Notes;
use h2c_net::topology::select::select;
use h2c_net::topology::traffic::{Noise, Settings, Traffic};

use crate::cli::workload::count;

#[derive(clap::Args)]
#[group(id = "matrix", requires = "traffic")]
#[command(next_help_heading = "Traffic matrix")]
pub struct Args {
    /// Write, as CSV, how many Mbit/s each node sends to each other. The links need capacities.
    #[arg(long, value_name = "FILE")]
    traffic: Option<PathBuf>,
    /// The nodes that send.
    #[arg(long, value_name = "NODES", default_value = "all")]
    sources: Vec<String>,
    /// The nodes that receive.
    #[arg(long, value_name = "NODES", default_value = "all")]
    sinks: Vec<String>,
    /// The mean of the logarithm of a pair's volume, before scaling.
    #[arg(long, default_value_t = 0.5, allow_negative_numbers = true)]
    mu: f64,
    /// The standard deviation of that logarithm.
    #[arg(long, default_value_t = 0.05)]
    sigma: f64,
    /// The matrices in each period, such as 24 for the hours of a day.
    #[arg(long, default_value = "1", value_parser = count::<1, 1_000_000>)]
    samples: u64,
    /// The periods, such as 7 for the days of a week.
    #[arg(long, default_value = "1", value_parser = count::<1, 1_000_000>)]
    periods: u64,
    /// How far traffic rises and falls in a period, as a share of its mean.
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, requires = "samples")]
    swing: f64,
    /// Add noise to each sample: sprint, abilene or GAMMA,LOG_PSI.
    #[arg(long)]
    noise: Option<Noise>,
    /// The share of its capacity that the busiest link uses at its peak.
    #[arg(long, alias = "utilization", value_name = "SHARE", default_value_t = 0.9)]
    utilisation: f64,
}

impl Args {
    pub fn path(&self) -> Option<&PathBuf> {
        self.traffic.as_ref()
    }

    pub fn write(&self, network: &Network, seed: u64, notes: &mut Notes) -> Result<()> {
        let Some(path) = &self.traffic else { return Ok(()) };
        let Self { mu, sigma, noise, swing, samples, periods, utilisation, .. } = *self;
        for (flag, value, least, most) in [
            ("--mu", mu, -100.0, 100.0),
            ("--sigma", sigma, 0.0, 10.0),
            ("--swing", swing, 0.0, 1.0),
            ("--utilisation", utilisation, 1e-6, 10.0),
        ] {
            ensure!((least..=most).contains(&value), "{flag} must be from {least} to {most}");
        }
        let sources = select(network, &self.sources, "--sources", seed)?;
        let sinks = select(network, &self.sinks, "--sinks", seed)?;
        let settings = Settings { mu, sigma, noise, swing, samples, periods, utilisation, seed };
        let traffic = Traffic::new(network, &sources, &sinks, settings, notes)?;
        let write = |file| traffic.write_csv(network, file, notes);
        File::create(path)
            .map_err(Into::into)
            .and_then(write)
            .with_context(|| format!("cannot write {path:?}"))
    }
}
