//! Follows a signature from certificate to certificate, up to one that is trusted.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use h2c_wire::uri::Uri;

use super::anchors;
use super::certificate::Certificate;
use super::keys::sha256;
use super::rules::{self, Rule};
use super::signed::{Algorithm, Signed};
use crate::config::security::{Anchor, Trust};

/// The most certificates between a packet and an anchor.
const MAX_CHAIN: usize = 8;
/// Certificates that have been proved are remembered, as in NFD for an hour.
const MAX_PROVED: usize = 1024;
const PROVED_MS: u64 = 3_600_000;

pub struct Validator {
    pub settings: Trust,
    rules: Vec<Rule>,
    anchors: Vec<Certificate>,
    /// By name, each with the time until which its chain holds.
    proved: BTreeMap<Vec<u8>, (Certificate, u64)>,
    /// Otherwise only the anchors' own keys count.
    pub fetches: bool,
}

/// A packet, and the certificates fetched for it so far. Each signs the one before.
pub struct Chain {
    pub packet: Signed,
    certificates: Vec<Certificate>,
}

impl Chain {
    pub fn new(packet: Signed) -> Self {
        Self { packet, certificates: Vec::new() }
    }

    fn last(&self) -> &Signed {
        self.certificates.last().map_or(&self.packet, |certificate| &certificate.signed)
    }

    /// The name, or a prefix of the name, of the certificate that must come next.
    pub fn wanted(&self) -> &[u8] {
        &self.last().locator
    }

    pub fn add(&mut self, packet: &[u8], unix_ms: u64) -> Result<()> {
        let wanted = || format!("cannot use the certificate {}", Uri(self.wanted()));
        let certificate = Certificate::parse(packet).with_context(wanted)?;
        ensure!(certificate.is_located_by(self.wanted()), "{} does not name a key", Uri(self.wanted()));
        certificate.check_dates(unix_ms)?;
        certificate.key.verify(self.last())?;
        ensure!(
            !certificate.is_located_by(&certificate.signed.locator),
            "{} signs itself, and is not trusted",
            Uri(certificate.name())
        );
        ensure!(self.certificates.len() < MAX_CHAIN, "more than {MAX_CHAIN} certificates lead to no anchor");
        self.certificates.push(certificate);
        Ok(())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Progress {
    Accepted,
    /// Add [`Chain::wanted`], and ask again.
    NeedsCertificate,
}

impl Validator {
    pub fn new(settings: Trust, unix_ms: u64, warnings: &mut Vec<String>) -> Result<Self> {
        let anchors = anchors::load(settings.anchors.iter().map(|anchor| &anchor.0), warnings)?;
        let effect = if settings.accept_expired_anchors {
            "but is trusted"
        } else {
            "so it is not trusted (see accept_expired_anchors)"
        };
        let lapsed = anchors.iter().filter_map(|anchor| anchor.check_dates(unix_ms).err());
        warnings.extend(lapsed.map(|error| format!("{error}, {effect}")));
        let rules = settings.rules.clone().unwrap_or_else(Rule::defaults);
        Ok(Self { settings, rules, anchors, proved: BTreeMap::new(), fetches: true })
    }

    /// Reads the anchors again. One that can no longer be read is no longer trusted, and the rest are not held up by it.
    pub fn refresh(&mut self, warnings: &mut Vec<String>) {
        let mut fresh = Vec::new();
        for anchor in &self.settings.anchors {
            match anchors::load(std::iter::once(&anchor.0), &mut Vec::new()) {
                Ok(found) => fresh.extend(found),
                Err(error) => warnings.push(format!("{error:#}, so it is not trusted")),
            }
        }
        let is_kept = |old: &Certificate| fresh.iter().any(|new| new.signed.covered == old.signed.covered);
        if !self.anchors.iter().all(is_kept) {
            self.proved.clear();
        }
        self.anchors = fresh;
    }

    pub fn accepts_all(&self) -> bool {
        self.settings.anchors.iter().any(|anchor| anchor.0 == Anchor::Any)
    }

    /// Judges the last link of the chain. The earlier ones were judged when they were last.
    pub fn advance(&mut self, chain: &mut Chain, unix_ms: u64) -> Result<Progress> {
        let last = chain.last();
        rules::check(&self.rules, last)?;
        if last.algorithm == Algorithm::Digest {
            ensure!(
                chain.certificates.is_empty(),
                "the certificate {} is signed with no key",
                Uri(&last.name)
            );
            ensure!(last.signature == sha256(&last.covered), "the digest is wrong");
            return Ok(Progress::Accepted);
        }
        let Some((issuer, mut until_ms)) = self.trusted(&last.locator, unix_ms)? else {
            ensure!(
                self.fetches && !self.anchors.is_empty(),
                "the key {} is not trusted",
                Uri(&last.locator)
            );
            return Ok(Progress::NeedsCertificate);
        };
        issuer.key.verify(last)?;
        for certificate in std::mem::take(&mut chain.certificates).into_iter().rev() {
            until_ms = until_ms.min(*certificate.validity.end());
            if self.proved.len() >= MAX_PROVED {
                let soonest =
                    self.proved.iter().min_by_key(|(_, proved)| proved.1).map(|(name, _)| name.clone());
                self.proved.remove(&soonest.unwrap_or_default());
            }
            self.proved.insert(certificate.name().into(), (certificate, until_ms));
        }
        Ok(Progress::Accepted)
    }

    /// An anchor or a proved certificate, and until when what it signs may be remembered.
    fn trusted(&self, locator: &[u8], unix_ms: u64) -> Result<Option<(&Certificate, u64)>> {
        let anchors = self.anchors.iter().filter(|anchor| anchor.is_located_by(locator));
        if let Some(anchor) = anchors.max_by_key(|anchor| anchor.validity.contains(&unix_ms)) {
            if self.settings.accept_expired_anchors {
                return Ok(Some((anchor, unix_ms + PROVED_MS)));
            }
            anchor.check_dates(unix_ms)?;
            return Ok(Some((anchor, (unix_ms + PROVED_MS).min(*anchor.validity.end()))));
        }
        let mut proved =
            self.proved.range(locator.to_vec()..).take_while(|(name, _)| name.starts_with(locator));
        let found = proved
            .find(|(_, (certificate, until_ms))| certificate.is_located_by(locator) && unix_ms <= *until_ms);
        Ok(found.map(|(_, (certificate, until_ms))| (certificate, *until_ms)))
    }
}
