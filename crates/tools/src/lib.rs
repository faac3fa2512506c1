//! The tools beside the H2C router: the traffic generator, traces, the planner, SSD tuning and reports.
//!
//! This crate is a part of the `h2c` program. Nothing in it is a stable interface: it changes in any release.

#![doc(hidden)]

mod cells;
pub mod input;
pub mod plan;
pub mod report;
pub mod trace;
pub mod traffic;
pub mod transfer;
pub mod tune;
