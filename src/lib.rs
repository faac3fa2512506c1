//! H2C is a user-space NDN and CCNx content router whose cache spans DRAM and SSD.
//!
//! The product is the `h2c` program, whose interfaces are its flags, its config file and NFD's management protocol.
//! This library builds that same program with strategies and admission policies of your own: see [`Builder`].

#![deny(missing_docs)]

mod bench;
mod builder;
mod cli;
mod config;
mod doctor;
mod emulate;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod known;
mod mgmt;
mod runtime;
#[cfg(test)]
mod testing;
mod trust;

pub use h2c_core::{admission, strategy, wire};

pub use self::builder::Builder;

/// Runs the `h2c` command with this process's arguments.
pub fn main() -> std::process::ExitCode {
    Builder::new().main()
}
