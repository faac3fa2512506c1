//! The SSD tier's I/O: the disk format, safe opening of drives, and the engine that moves segments.

pub mod device;
#[allow(unsafe_code)]
mod discard;
pub mod engine;
pub mod history;
pub mod history_file;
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
pub mod sim;
#[cfg(test)]
mod store_tests;
#[cfg(test)]
mod tests;
