//! The strategies and admission policies that this program has: the built-in ones, unless it was built with more.

use std::sync::OnceLock;

use h2c_core::admission::Policy;
use h2c_core::strategy::Strategies;
use serde::de::{Deserialize, Deserializer, Error};

pub struct Known {
    pub strategies: Strategies,
    pub policies: Vec<Policy>,
}

impl Default for Known {
    fn default() -> Self {
        Self { strategies: Strategies::default(), policies: Policy::BUILT_IN.into() }
    }
}

static KNOWN: OnceLock<Known> = OnceLock::new();

/// Only the first call counts.
pub fn install(known: Known) {
    KNOWN.get_or_init(|| known);
}

pub fn strategies() -> &'static Strategies {
    &KNOWN.get_or_init(Known::default).strategies
}

pub fn policies() -> impl Iterator<Item = Policy> {
    KNOWN.get_or_init(Known::default).policies.iter().copied()
}

pub fn policy_by_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Policy, D::Error> {
    let name = String::deserialize(deserializer)?;
    policies().find(|policy| policy.name() == name).ok_or_else(|| {
        let names: Vec<_> = policies().map(Policy::name).collect();
        D::Error::custom(format!("{name:?} is not an admission policy: choose {}", names.join(", ")))
    })
}
