//! The forwarding core of the H2C router: its cache, PIT, FIB and strategies. It does no I/O and reads no clock.
//!
//! - [`strategy`]: write your own rule for where Interests go.
//! - [`admission`]: write your own rule for what is cached, and what goes on to SSD.
//! - [`sim`]: try them on a simulated network of real forwarders, or on a simulated cache.
//!
//! To run them on real links and drives, build the router with them: see `Builder` in the `h2c` crate.
//!
//! What these pages show keeps working in later releases. Items that they hide are the router's own, and do not.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

pub mod admission;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod counters;
#[doc(hidden)]
pub mod faces;
#[doc(hidden)]
pub mod fib;
#[doc(hidden)]
pub mod forward;
#[doc(hidden)]
pub mod links;
#[doc(hidden)]
pub mod packet;
mod pit;
mod protocol;
#[doc(hidden)]
pub mod reassembly;
#[doc(hidden)]
pub mod reliability;
#[doc(hidden)]
pub mod rib;
#[doc(hidden)]
pub mod routes;
pub mod sim;
#[doc(hidden)]
pub mod store;
pub mod strategy;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod testing;

/// Packets and names.
pub use h2c_wire as wire;
