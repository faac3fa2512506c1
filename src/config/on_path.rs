//! The settings that say which of the routers on Data's way back cache it.

use anyhow::{Result, ensure};
use h2c_core::forward;
use h2c_io::units::within;
use serde::Deserialize;

use super::Cache;

const DEFAULT_CHANCE: f64 = 0.2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum OnPath {
    /// Leave a copy everywhere: cache all Data.
    #[default]
    Lce,
    /// Leave a copy down: cache Data only as the first cache below whoever served it.
    Lcd,
    /// Leave a copy probabilistically: cache each segment with a fixed chance.
    Lcp,
}

impl Cache {
    pub fn on_path_rule(&self) -> forward::OnPath {
        match self.on_path {
            OnPath::Lce => forward::OnPath::Everywhere,
            OnPath::Lcd => forward::OnPath::Down,
            OnPath::Lcp => forward::OnPath::Chance(self.on_path_chance.unwrap_or(DEFAULT_CHANCE)),
        }
    }

    pub(super) fn check_on_path(&self) -> Result<()> {
        const SETTING: &str = "cache.on_path_chance (--on-path-chance)";
        let Some(chance) = self.on_path_chance else { return Ok(()) };
        ensure!(self.on_path == OnPath::Lcp, "{SETTING} needs cache.on_path = \"lcp\" (--on-path lcp)");
        within(SETTING, chance, 0.0..=1.0)
    }
}
