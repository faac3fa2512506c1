//! Networks of caches: maps, a flow-level simulator, placement, models, and the configs that run a plan.
//!
//! This crate is a part of the `h2c` program. Nothing in it is a stable interface: it changes in any release.

#![doc(hidden)]
#![forbid(unsafe_code)]
