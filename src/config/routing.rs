//! The settings of faces, routes and strategies, which a reload can change.

use std::collections::BTreeMap;
use std::str::FromStr;

use anyhow::{Context, Result};
use h2c_io::units::BitRate;
use serde::Deserialize;

pub use super::text::Strategy;
use super::{Config, Prefix, Text, Via};

impl Config {
    /// Those of the faces, and then those of the routes.
    pub fn next_hops(&self) -> impl Iterator<Item = &Via> {
        self.faces.iter().map(|face| &face.remote.0).chain(self.routes.iter().map(|route| &route.via.0))
    }

    /// Looks the interfaces of link-local next hops up again, since flags are read only once. Never blocks.
    pub fn with_current_interfaces(&self) -> Self {
        let mut config = self.clone();
        let faces = config.faces.iter_mut().map(|face| &mut face.remote.0);
        for via in faces.chain(config.routes.iter_mut().map(|route| &mut route.via.0)) {
            if via.text.contains('%')
                && let Ok(current) = via.text.parse()
            {
                *via = current;
            }
        }
        config
    }

    /// The next hops whose names did not resolve, as they were written, each with the reason.
    pub fn unresolved_hops(&self) -> BTreeMap<&str, &str> {
        self.next_hops().filter_map(|via| Some((&via.text[..], &via.remote.as_ref().err()?[..]))).collect()
    }
}

/// A permanent face.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Face {
    pub remote: Text<Via>,
    /// As for a route.
    pub port: Option<String>,
    pub mtu: Option<u64>,
    pub rate: Option<BitRate>,
    pub reliability: Option<bool>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub prefix: Text<Prefix>,
    pub via: Text<Via>,
    /// The DPDK port to use, if not the first that can reach it, or for Ethernet the kernel's interface.
    pub port: Option<String>,
    #[serde(default)]
    pub cost: u64,
}

/// Reads `PREFIX=udp://HOST:PORT`.
impl FromStr for Route {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (prefix, via) = text
            .rfind("://")
            .and_then(|scheme| text[..scheme].rfind('='))
            .map(|at| (&text[..at], &text[at + 1..]))
            .context("expected PREFIX=udp://HOST:PORT")?;
        Ok(Self { prefix: Text(prefix.parse()?), via: Text(via.parse()?), port: None, cost: 0 })
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StrategyChoice {
    pub prefix: Text<Prefix>,
    pub name: Text<Strategy>,
}
