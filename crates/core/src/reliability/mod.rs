//! NDNLPv2's link reliability, and pacing: frames wait in an [`Outbox`] until they may leave, and a reliable one stays
//! until it is acknowledged. The receiver needs only [`Duplicates`].

mod duplicates;
mod outbox;
mod pace;
#[cfg(test)]
mod tests;
mod window;

pub use self::duplicates::Duplicates;
pub use self::outbox::{Departing, Outbox, Queue};
