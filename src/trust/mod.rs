//! Signatures on commands and prefix announcements. It runs on the control thread, and sends nothing itself: a
//! [`validator::Validator`] says which certificate it needs next.

pub mod anchors;
pub mod certificate;
mod keys;
pub mod pattern;
pub mod replay;
pub mod rules;
#[cfg(any(test, feature = "fuzzing"))]
pub mod samples;
pub mod signed;
pub mod signer;
#[cfg(test)]
mod tests;
pub mod validator;
