//! The SSD tier's I/O: the disk format, safe opening of drives, and the engine that moves segments.

pub mod convert;
pub mod counts;
pub mod device;
#[allow(unsafe_code)]
mod discard;
pub mod engine;
pub mod history;
pub mod history_file;
pub mod label;
mod mask;
mod offline;
mod ownership;
mod prepare;
#[allow(unsafe_code)]
mod queue;
pub mod record;
pub mod signatures;
pub mod state;
pub mod survey;
mod transfer;
pub mod volume;
pub mod wear;

#[cfg(test)]
mod crash_tests;
#[cfg(test)]
mod log_tests;
#[cfg(test)]
mod policy_tests;
#[cfg(test)]
pub mod sim;
#[cfg(test)]
mod store_tests;
#[cfg(test)]
mod tests;
