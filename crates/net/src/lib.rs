//! Networks of caches: maps, a flow-level simulator, placement, models, and the configs that run a plan.
//!
//! This crate is a part of the `h2c` program. Nothing in it is a stable interface: it changes in any release.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod centrality;
pub mod demand;
pub mod deploy;
pub mod graft;
pub mod model;
pub mod network;
pub mod paths;
pub mod place;
pub mod policy;
pub mod ranks;
pub mod report;
pub mod sim;
mod store;
pub mod strategy;
pub mod summary;
#[cfg(test)]
mod testing;
pub mod topology;
