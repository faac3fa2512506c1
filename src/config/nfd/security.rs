//! The `authorizations` and `rib` sections. Ignoring a setting here could let in too much, so an unknown one is refused.

use anyhow::{Context, Result, bail};
use toml::{Table, Value};

use super::info::Node;
use super::{Output, check, table};
use crate::config::security::Module;
use crate::trust::anchors::files_in;
use crate::trust::rules::Rule;

/// Beside `nfd.conf`. It stands in for NFD's keychain, which is a database of ndn-cxx's.
const IDENTITIES: &str = "propagate";

/// The validator's keys are read in any letter case.
fn child<'a>(section: &'a Node, key: &str) -> Option<&'a Node> {
    section.children.iter().find(|child| child.key.eq_ignore_ascii_case(key))
}

fn required<'a>(section: &'a Node, key: &str) -> Result<&'a Node> {
    child(section, key).with_context(|| format!("{}: {key} is missing", section.place()))
}

fn only(section: &Node, known: &[&str]) -> Result<()> {
    match section.children.iter().find(|child| !known.contains(&&*child.key.to_lowercase())) {
        Some(other) => bail!("{}: expected one of {}", other.place(), known.join(", ")),
        None => Ok(()),
    }
}

fn all<'a>(section: &'a Node, key: &'a str) -> impl Iterator<Item = &'a Node> {
    section.children.iter().filter(move |child| child.key.eq_ignore_ascii_case(key))
}

/// The settings that are present, under our keys. All else but `others` is refused.
fn renamed(section: &Node, keys: &[(&str, &str)], others: &[&str]) -> Result<Table> {
    only(section, &keys.iter().map(|key| key.0).chain(others.iter().copied()).collect::<Vec<_>>())?;
    let value = |ours: &str, text: &str| if ours == "relation" { text.to_lowercase() } else { text.into() };
    Ok(keys
        .iter()
        .filter_map(|&(theirs, ours)| Some((ours.into(), value(ours, &child(section, theirs)?.value).into())))
        .collect())
}

fn checker(section: &Node) -> Result<Table> {
    let kind = required(section, "type")?;
    let signature =
        child(section, "sig-type").map_or("ecdsa-sha256".into(), |kind| kind.value.to_lowercase());
    let mut out = table([("signature", signature.clone().into())]);
    match (&*kind.value.to_lowercase(), child(section, "key-locator")) {
        ("hierarchical", None) => _ = out.insert("hierarchical".into(), true.into()),
        ("customized", None) if signature == "sha256" => {}
        ("customized", _) => {
            let locator = required(section, "key-locator")?;
            let keys = [("name", "key_name"), ("relation", "relation"), ("regex", "key_regex")];
            out.extend(renamed(locator, &keys, &["type", "hyper-relation"])?);
            if let Some(relation) = child(locator, "hyper-relation") {
                let keys = [
                    ("k-regex", "key_regex"),
                    ("k-expand", "key_expand"),
                    ("h-relation", "relation"),
                    ("p-regex", "packet_regex"),
                    ("p-expand", "packet_expand"),
                ];
                out.extend(renamed(relation, &keys, &[])?);
            }
            anyhow::ensure!(
                out.len() > 1,
                "{}: expected a name, a regex or a hyper-relation",
                locator.place()
            );
        }
        _ => bail!("{}: expected customized, or hierarchical with no key-locator", kind.place()),
    }
    only(section, &["type", "sig-type", "key-locator"]).map(|()| out)
}

fn rule(section: &Node) -> Result<Value> {
    only(section, &["id", "for", "filter", "checker"])?;
    let filter = |filter| {
        renamed(filter, &[("name", "name"), ("relation", "relation"), ("regex", "regex")], &["type"])
    };
    required(section, "checker")?;
    let rule = table([
        ("id", required(section, "id")?.value.clone().into()),
        ("for", required(section, "for")?.value.to_lowercase().into()),
        ("filter", all(section, "filter").map(filter).collect::<Result<Vec<_>>>()?.into()),
        ("checker", all(section, "checker").map(checker).collect::<Result<Vec<_>>>()?.into()),
    ]);
    check::<Rule>(section, rule.into())
}

impl Output<'_> {
    fn path(&self, setting: &Node) -> String {
        self.directory.join(&setting.value).display().to_string()
    }

    pub(super) fn authorizations(&mut self, section: &Node) -> Result<()> {
        only(section, &["authorize"])?;
        let mut entries = Vec::new();
        for entry in &section.children {
            self.warn_of_others(entry, &["certfile", "privileges"]);
            let file = required(entry, "certfile")?;
            let modules = required(entry, "privileges")?
                .children
                .iter()
                .map(|module| check::<Module>(module, module.key.clone().into()));
            let certificate = if file.value == "any" { file.value.clone() } else { self.path(file) };
            entries.push(table([
                ("certificate", certificate.into()),
                ("modules", modules.collect::<Result<Vec<_>>>()?.into()),
            ]));
        }
        if entries.is_empty() {
            self.warnings.push(
                "there are no authorizations, so as in NFD nobody may manage faces, the cache or strategies"
                    .into(),
            );
        }
        self.set("authorize", entries);
        Ok(())
    }

    pub(super) fn rib(&mut self, section: &Node) -> Result<()> {
        let validators = ["localhost_security", "localhop_security", "prefix_announcement_validation"];
        only(section, &[&validators[..], &["auto_prefix_propagate", "readvertise_nlsr"]].concat())?;
        for (theirs, ours) in validators.into_iter().zip(["rib.local", "rib.remote", "rib.announcements"]) {
            match section.get(theirs) {
                Some(validator) => self.validator(validator, ours)?,
                None if ours == "rib.remote" => {}
                None => self.set(&format!("{ours}.anchors"), Vec::<String>::new()),
            }
        }
        if section.get("localhost_security").is_none() {
            self.warnings.push(
                "rib has no localhost_security, so as in NFD no application may register a prefix".into(),
            );
        }
        self.set("rib.readvertise_nlsr", section.flag("readvertise_nlsr", false)?);
        section.get("auto_prefix_propagate").map_or(Ok(()), |propagate| self.propagate(propagate))
    }

    fn validator(&mut self, section: &Node, ours: &str) -> Result<()> {
        only(section, &["rule", "trust-anchor"])?;
        let (mut anchors, mut refresh) = (Vec::new(), None::<u64>);
        for anchor in all(section, "trust-anchor") {
            only(anchor, &["type", "file-name", "base64-string", "dir", "refresh"])?;
            anchors.push(match &*required(anchor, "type")?.value.to_lowercase() {
                "any" => "any".into(),
                "file" => self.path(required(anchor, "file-name")?),
                "dir" => format!("{}/", self.path(required(anchor, "dir")?).trim_end_matches('/')),
                "base64" => format!("base64:{}", required(anchor, "base64-string")?.value),
                _ => bail!("{}: its type must be file, dir, base64 or any", anchor.place()),
            });
            if let Some(period) = child(anchor, "refresh") {
                let seconds = period.parsed::<h2c_io::units::Period>()?.0.as_secs();
                let seconds = if seconds == 0 { 3600 } else { seconds };
                refresh = Some(refresh.map_or(seconds, |other| other.min(seconds)));
            }
        }
        let rules = all(section, "rule").map(rule).collect::<Result<Vec<_>>>()?;
        if !anchors.iter().any(|anchor| anchor == "any") {
            self.set(&format!("{ours}.rule"), rules);
            self.set(&format!("{ours}.accept_expired_anchors"), true);
        }
        if let Some(seconds) = refresh {
            self.set(&format!("{ours}.refresh"), format!("{seconds}s"));
        }
        self.set(&format!("{ours}.anchors"), anchors);
        Ok(())
    }

    fn propagate(&mut self, section: &Node) -> Result<()> {
        let periods = [
            ("timeout", "timeout", "ms"),
            ("refresh_interval", "refresh", "s"),
            ("base_retry_wait", "retry", "s"),
            ("max_retry_wait", "max_retry", "s"),
        ];
        self.warn_of_others(section, &[&periods.map(|period| period.0)[..], &["cost"]].concat());
        self.set("rib.propagate.cost", section.number("cost", 15u32)?);
        for (theirs, ours, unit) in periods {
            if let Some(period) = section.get(theirs) {
                self.set(&format!("rib.propagate.{ours}"), format!("{}{unit}", period.parsed::<u32>()?));
            }
        }
        let directory = self.directory.join(IDENTITIES);
        let files =
            files_in(&directory).with_context(|| format!("cannot read the directory {directory:?}"))?;
        if files.is_empty() {
            let why = format!(
                "H2C does not list NFD's keychain. To propagate an identity, put its `ndnsec cert-dump` in {directory:?}"
            );
            self.warn(section, &why);
        }
        let identities = files.iter().map(|file| table([("certificate", file.display().to_string().into())]));
        self.set("rib.propagate.identity", identities.collect::<Vec<_>>());
        Ok(())
    }
}
