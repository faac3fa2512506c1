//! The settings of who may manage the router, and of where its routes are passed on. A reload can change them.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, ensure};
use h2c_io::units::{Period, within};
use serde::Deserialize;

use super::{Config, Text};
use crate::trust::rules::Rule;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rib {
    /// For `/localhost/nfd/rib`. Without it, any local face may register.
    pub local: Option<Trust>,
    /// For `/localhop/nfd/rib`. Without it, no neighbour may.
    pub remote: Option<Trust>,
    /// Without it, any prefix announcement counts.
    pub announcements: Option<Trust>,
    pub readvertise_nlsr: bool,
    pub propagate: Option<Propagate>,
}

/// Whose signatures are accepted.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Trust {
    pub anchors: Vec<Text<Anchor>>,
    pub accept_expired_anchors: bool,
    /// How often the anchors' files are read again.
    pub refresh: Option<Period>,
    /// Without any, each certificate must be signed by a key whose name is a prefix of its own.
    #[serde(rename = "rule")]
    pub rules: Option<Vec<Rule>>,
}

/// Where trusted certificates come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Anchor {
    /// Nothing is checked.
    Any,
    Base64(String),
    File(PathBuf),
    /// Written with a slash at its end, it need not exist yet.
    Directory(PathBuf),
}

impl FromStr for Anchor {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(!text.is_empty(), "expected \"any\", or the path of a certificate or of a directory of them");
        Ok(match text.strip_prefix("base64:") {
            Some(digits) => Self::Base64(digits.into()),
            None if text == "any" => Self::Any,
            None if text.ends_with('/') => Self::Directory(text.into()),
            None => Self::File(text.into()),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Module {
    Faces,
    Fib,
    Cs,
    StrategyChoice,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Authorization {
    pub certificate: Text<Anchor>,
    pub modules: Vec<Module>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Propagate {
    #[serde(rename = "identity")]
    pub identities: Vec<Identity>,
    pub cost: u64,
    pub timeout: Period,
    pub refresh: Period,
    pub retry: Period,
    pub max_retry: Period,
}

impl Default for Propagate {
    fn default() -> Self {
        let [timeout, refresh, retry, max_retry] = [10, 25, 2, 3600].map(Period::seconds);
        Self { identities: Vec::new(), cost: 15, timeout, refresh, retry, max_retry }
    }
}

/// A key to sign with.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub certificate: PathBuf,
    /// Without it, the key is where `ndnsec` keeps it.
    pub key: Option<PathBuf>,
}

impl Config {
    /// Makes the paths of certificates and keys start from `directory`, as NFD does.
    pub(super) fn resolve_certificates(&mut self, directory: &Path) {
        let Rib { local, remote, announcements, propagate, .. } = &mut self.rib;
        let trusted =
            [local, remote, announcements].into_iter().flatten().flat_map(|trust| &mut trust.anchors);
        let authorized = self.authorizations.iter_mut().flatten().map(|entry| &mut entry.certificate);
        let anchors = trusted.chain(authorized).filter_map(|anchor| match &mut anchor.0 {
            Anchor::File(path) | Anchor::Directory(path) => Some(path),
            Anchor::Any | Anchor::Base64(_) => None,
        });
        let identities = propagate.iter_mut().flat_map(|propagate| &mut propagate.identities);
        let keys = identities
            .flat_map(|identity| std::iter::once(&mut identity.certificate).chain(&mut identity.key));
        for path in anchors.chain(keys) {
            *path = directory.join(&*path);
        }
    }

    pub(super) fn check_security(&self) -> Result<()> {
        let rib = &self.rib;
        for (table, trust) in
            [("local", &rib.local), ("remote", &rib.remote), ("announcements", &rib.announcements)]
        {
            if let Some(refresh) = trust.as_ref().and_then(|trust| trust.refresh) {
                within(
                    &format!("rib.{table}.refresh, in milliseconds,"),
                    refresh.ms(),
                    1000..=u32::MAX.into(),
                )?;
            }
        }
        let Some(propagate) = &rib.propagate else { return Ok(()) };
        ensure!(
            rib.remote.is_none(),
            "rib.remote and rib.propagate both use /localhop/nfd, so a router can be a gateway or have one, but not both"
        );
        let Propagate { timeout, refresh, retry, max_retry, .. } = propagate;
        [("timeout", timeout), ("refresh", refresh), ("retry", retry), ("max_retry", max_retry)]
            .iter()
            .try_for_each(|(key, period)| {
                within(&format!("rib.propagate.{key}, in milliseconds,"), period.ms(), 100..=u32::MAX.into())
            })
    }
}
