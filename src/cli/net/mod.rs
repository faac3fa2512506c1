//! `h2c net`: plan a network of caches, and run the plan.

mod cooperation;
mod deploy;
mod emulate;
mod graft;
mod map;
mod model;
mod place;
mod run;
mod topology;

use anyhow::Result;
use h2c_net::ranks::Ranks;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Read or make a map, complete it, and write it for other tools.
    Topology(Box<topology::Args>),
    /// Simulate requests on a network, and compare strategies.
    Run(Box<run::Args>),
    /// Simulate a catalogue of up to 10^12 objects, by scaling it down.
    Graft(Box<graft::Args>),
    /// Choose the caches' sites and sizes for a budget.
    Place(Box<place::Args>),
    /// Answer by formulas, without simulating.
    Model(Box<model::Args>),
    /// Write each router's config for a plan.
    Deploy(Box<deploy::Args>),
    /// Run a plan on real routers in network namespaces, and compare it with the simulation.
    Emulate(Box<emulate::Args>),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Topology(args) => Ranks::alone(|| topology::run(*args)),
        Command::Run(args) => Ranks::together(|| run::run(*args)),
        Command::Graft(args) => Ranks::together(|| graft::run(*args)),
        Command::Place(args) => Ranks::alone(|| place::run(*args)),
        Command::Model(args) => Ranks::alone(|| model::run(*args)),
        Command::Deploy(args) => Ranks::alone(|| deploy::run(*args)),
        Command::Emulate(args) => Ranks::alone(|| emulate::run(*args)),
    }
}
