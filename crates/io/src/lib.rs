//! Where the H2C router meets the machine: faces, drives and clocks.
//!
//! This crate is a part of the `h2c` program. Nothing in it is a stable interface: it changes in any release.

#![doc(hidden)]

pub mod clock;
pub mod face;
pub mod ssd;
pub mod units;
