//! The flags that give links their delays, capacities, weights and buffers.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_net::network::Network;
use h2c_net::topology::capacities::{self, Rule};
use h2c_net::topology::import::{self, Format};
use h2c_net::topology::links::{self, Buffer, Delay, Weight};
use h2c_net::topology::{Notes, megabits, milliseconds};

use crate::cli::workload::count;

/// So that a shape can be simulated as it is.
const SHAPE_DELAY_MS: f64 = 1.0;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Links")]
pub struct Args {
    /// Each link's delay, one way: a time such as 2 or 500us, or distance[:MS_PER_KM] [default: the file's, or 1 ms
    /// in a shape]
    #[arg(long, value_name = "MS")]
    delay: Option<Delay>,
    /// The delay of links that are left without one.
    #[arg(long, value_name = "MS", value_parser = delay_ms)]
    default_delay: Option<f64>,
    /// Each link's capacity, such as 100 or 10Gbps, or a list for --capacity-by to choose from.
    #[arg(long, value_name = "MBPS", value_parser = capacity_mbps, value_delimiter = ',')]
    capacity: Vec<f64>,
    /// Choose by chance: uniform, power-law[:ALPHA] or zipf-mandelbrot[:ALPHA[,Q]]. Or give central links the most:
    /// betweenness, degree or communicability.
    #[arg(long, value_name = "RULE", requires = "capacity")]
    capacity_by: Option<Rule>,
    /// The capacity of links that have none.
    #[arg(long, value_name = "MBPS", value_parser = capacity_mbps, conflicts_with = "capacity")]
    default_capacity: Option<f64>,
    /// Each link's cost in routing: a number, delay, inverse-capacity, or none, so that routes follow delays.
    #[arg(long)]
    weight: Option<Weight>,
    /// Take the weights from RocketFuel's weights.intra.
    #[arg(long, value_name = "FILE", conflicts_with = "weight")]
    weights_from: Option<PathBuf>,
    /// Each link's buffer: a count of packets, what it sends in a time such as 20ms, or what it sends in its routes'
    /// mean round trip (rtt).
    #[arg(long)]
    buffer: Option<Buffer>,
    /// For a buffer that is given as a time.
    #[arg(long, value_name = "BYTES", default_value = "1500", value_parser = count::<1, 1_000_000>, requires = "buffer")]
    packet_size: u64,
}

pub fn delay_ms(text: &str) -> Result<f64> {
    milliseconds(text, "the delay")
}

fn capacity_mbps(text: &str) -> Result<f64> {
    let mbps = megabits(text, "the capacity")?;
    ensure!((1e-6..=1e12).contains(&mbps), "a capacity must be from 1bps to 1e6Tbps");
    Ok(mbps)
}

impl Args {
    /// What is for the map's own links, and not for those of new consumers and origins.
    pub fn before_new_nodes(&self, network: &mut Network, is_shape: bool, notes: &mut Notes) -> Result<()> {
        if let Some(delay) = self.delay {
            links::set_delays(network, delay, self.default_delay.is_some())?;
        }
        if let Some(ms) = self.default_delay {
            links::fill(network, |link| &mut link.delay_ms, ms, "ms", notes);
        } else if is_shape && self.delay.is_none() {
            links::set_delays(network, Delay::Ms(SHAPE_DELAY_MS), false)?;
            notes.say(format!("gave each link a delay of {SHAPE_DELAY_MS} ms; --delay sets another"));
        }
        if let Some(path) = &self.weights_from {
            let weights = import::load(path, Some(Format::RocketfuelWeights), notes)?;
            links::copy_weights(network, &weights).with_context(|| format!("in {path:?}"))?;
        }
        Ok(())
    }

    /// In this order, since weights may follow capacities, and buffers follow both.
    pub fn after_new_nodes(&self, network: &mut Network, seed: u64, notes: &mut Notes) -> Result<()> {
        if !self.capacity.is_empty() {
            capacities::set(network, &self.capacity, self.capacity_by, seed, notes)?;
        }
        if let Some(mbps) = self.default_capacity {
            links::fill(network, |link| &mut link.capacity_mbps, mbps, "Mbit/s", notes);
        }
        if let Some(weight) = self.weight {
            links::set_weights(network, weight)?;
        }
        if let Some(buffer) = self.buffer {
            links::set_buffers(network, buffer, self.packet_size)?;
        }
        Ok(())
    }
}
