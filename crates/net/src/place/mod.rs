//! Where caches go.

mod groups;
mod medians;
#[cfg(test)]
pub(crate) mod testing;

pub use groups::groups;
