//! H2C is a user-space NDN and CCNx content router whose cache spans DRAM and SSD.
//!
//! The product is the `h2c` binary, and its interfaces are its flags, its config file and NFD's management
//! protocol. `docs/architecture.md` describes the modules.

mod bench;
mod cli;
mod cluster;
mod config;
mod counters;
mod doctor;
mod face;
mod faces;
mod fib;
mod forward;
mod input;
mod links;
mod mem;
mod mgmt;
mod packet;
mod pit;
mod plan;
mod protocol;
mod reassembly;
mod report;
mod rib;
mod routes;
mod runtime;
mod sim;
mod ssd;
mod store;
mod strategy;
mod time;
mod traffic;
mod wire;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod testing;

/// Runs the `h2c` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
