//! GraphML, the format that the `h2c net` commands pass to each other. What is written reads back the same.

mod read;
mod write;

pub use self::read::parse;
pub use self::write::write;

#[cfg(test)]
mod tests;
