//! Refuses a signed command that is old, or that has been obeyed before.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use super::keys::sha256;
use super::signed::Signed;

/// How far a command's time may be from ours, as in NFD.
const GRACE_MS: u64 = 120_000;
/// A key is forgotten only once its last command is too old to replay, so past this, new keys are refused.
const MAX_KEYS: usize = 65536;
const SWEEP_MS: u64 = 1000;

/// The time of each key's last command that was accepted, by a hash of the key's name.
#[derive(Default)]
pub struct Replays {
    last_ms: HashMap<Vec<u8>, u64>,
    swept_ms: u64,
}

impl Replays {
    pub fn check(&mut self, command: &Signed, unix_ms: u64) -> Result<()> {
        let signed_ms = command.unix_ms.context("it does not say when it was signed")?;
        let off_ms = signed_ms.abs_diff(unix_ms);
        ensure!(
            off_ms <= GRACE_MS,
            "it was signed {} s from the router's time, and two minutes are allowed",
            off_ms / 1000
        );
        if self.swept_ms.abs_diff(unix_ms) >= SWEEP_MS {
            self.last_ms.retain(|_, last_ms| *last_ms + GRACE_MS >= unix_ms);
            self.swept_ms = unix_ms;
        }
        match self.last_ms.get(&sha256(&command.locator)) {
            Some(&last_ms) => {
                ensure!(signed_ms > last_ms, "it is a replay, or older than its key's last command")
            }
            None => {
                ensure!(self.last_ms.len() < MAX_KEYS, "too many keys have been used in the last two minutes")
            }
        }
        Ok(())
    }

    /// Call once its signature is known to be good.
    pub fn note(&mut self, command: &Signed) {
        let last_ms = self.last_ms.entry(sha256(&command.locator)).or_default();
        *last_ms = command.unix_ms.unwrap_or(0).max(*last_ms);
    }
}
