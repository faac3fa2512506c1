//! Which keys may sign which packets. These are the rules of ndn-cxx's validator, as the config file has them.

use anyhow::{Context, Result, bail, ensure};
use h2c_wire::uri::Uri;
use serde::Deserialize;

use super::certificate::identity_of;
use super::pattern::{Pattern, Template};
use super::signed::{Algorithm, Kind, Signed};
use crate::config::{Prefix, Text};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    #[serde(default)]
    id: String,
    #[serde(rename = "for")]
    kind: Kind,
    /// It applies to a packet that passes any, or to all if there are none.
    #[serde(default, rename = "filter")]
    filters: Vec<Filter>,
    /// The packet must then pass one of these.
    #[serde(rename = "checker")]
    checkers: Vec<Checker>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Relation {
    Equal,
    #[default]
    IsPrefixOf,
    IsStrictPrefixOf,
}

impl Relation {
    fn holds(self, first: &[u8], second: &[u8]) -> bool {
        match self {
            Self::Equal => first == second,
            Self::IsPrefixOf => second.starts_with(first),
            Self::IsStrictPrefixOf => second.starts_with(first) && first != second,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "FilterKeys")]
enum Filter {
    Name(Vec<u8>, Relation),
    Pattern(Pattern),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FilterKeys {
    name: Option<Text<Prefix>>,
    relation: Option<Relation>,
    regex: Option<Text<Pattern>>,
}

impl TryFrom<FilterKeys> for Filter {
    type Error = anyhow::Error;

    fn try_from(keys: FilterKeys) -> Result<Self> {
        match (keys.name, keys.relation, keys.regex) {
            (Some(name), relation, None) => Ok(Self::Name(name.0.0, relation.unwrap_or_default())),
            (None, None, Some(pattern)) => Ok(Self::Pattern(pattern.0)),
            _ => bail!("a filter has either a regex, or a name and a relation"),
        }
    }
}

/// What a checker asks of the key's name.
#[derive(Clone, Debug)]
enum KeyTest {
    Any,
    /// The name stands in that relation to the key's identity.
    Identity(Vec<u8>, Relation),
    Pattern(Pattern),
    /// A part of the key's name stands in that relation to a part of the packet's.
    Related {
        key: (Pattern, Template),
        relation: Relation,
        packet: (Pattern, Template),
    },
    /// The key's identity is a prefix of the packet's name.
    Hierarchical,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "CheckerKeys")]
struct Checker {
    /// Without it, any type that has a key.
    signature: Option<Algorithm>,
    key: KeyTest,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CheckerKeys {
    signature: Option<Algorithm>,
    #[serde(default)]
    hierarchical: bool,
    key_name: Option<Text<Prefix>>,
    key_regex: Option<Text<Pattern>>,
    key_expand: Option<String>,
    relation: Option<Relation>,
    packet_regex: Option<Text<Pattern>>,
    packet_expand: Option<String>,
}

impl TryFrom<CheckerKeys> for Checker {
    type Error = anyhow::Error;

    fn try_from(keys: CheckerKeys) -> Result<Self> {
        let part = |pattern: Text<Pattern>, text: String| {
            Template::new(&text, &pattern.0).map(|template| (pattern.0, template))
        };
        let (relation, parts) = (keys.relation, (keys.key_expand, keys.packet_regex, keys.packet_expand));
        let key = match (keys.hierarchical, keys.key_name, keys.key_regex, parts) {
            (true, None, None, (None, None, None)) if relation.is_none() => KeyTest::Hierarchical,
            (false, None, None, (None, None, None)) if relation.is_none() => KeyTest::Any,
            (false, Some(name), None, (None, None, None)) => {
                KeyTest::Identity(name.0.0, relation.unwrap_or_default())
            }
            (false, None, Some(pattern), (None, None, None)) if relation.is_none() => {
                KeyTest::Pattern(pattern.0)
            }
            (false, None, Some(key), (Some(key_part), Some(packet), Some(packet_part))) => KeyTest::Related {
                key: part(key, key_part)?,
                relation: relation.unwrap_or_default(),
                packet: part(packet, packet_part)?,
            },
            _ => bail!(
                "a checker has one of: hierarchical; key_name and relation; key_regex; or key_regex, key_expand, relation, \
                 packet_regex and packet_expand"
            ),
        };
        Ok(Self { signature: keys.signature, key })
    }
}

impl Checker {
    fn passes(&self, signed: &Signed) -> Result<bool> {
        if self.signature.map_or(signed.algorithm == Algorithm::Digest, |wanted| wanted != signed.algorithm) {
            return Ok(false);
        }
        let part = |(pattern, template): &(Pattern, Template), name: &[u8]| {
            anyhow::Ok(pattern.find(name)?.map(|groups| template.fill(name, &groups)))
        };
        let identity = identity_of(&signed.locator);
        Ok(match &self.key {
            KeyTest::Any => true,
            KeyTest::Identity(name, relation) => {
                identity.is_some_and(|identity| relation.holds(name, identity))
            }
            KeyTest::Hierarchical => identity.is_some_and(|identity| signed.name.starts_with(identity)),
            KeyTest::Pattern(pattern) => pattern.find(&signed.locator)?.is_some(),
            KeyTest::Related { key, relation, packet } => {
                let parts = part(key, &signed.locator)?.zip(part(packet, &signed.name)?);
                parts.is_some_and(|(key, packet)| relation.holds(&key, &packet))
            }
        })
    }
}

impl Rule {
    /// Any key may sign a command, and a key may sign the Data under its identity.
    pub fn defaults() -> Vec<Self> {
        let rule = |kind, key| Self {
            id: "default".into(),
            kind,
            filters: Vec::new(),
            checkers: vec![Checker { signature: None, key }],
        };
        vec![rule(Kind::Interest, KeyTest::Any), rule(Kind::Data, KeyTest::Hierarchical)]
    }

    fn applies(&self, signed: &Signed) -> Result<bool> {
        if self.kind != signed.kind {
            return Ok(false);
        }
        let passes = |filter: &Filter| match filter {
            Filter::Name(name, relation) => Ok(relation.holds(name, &signed.name)),
            Filter::Pattern(pattern) => Ok(pattern.find(&signed.name)?.is_some()),
        };
        Ok(self.filters.is_empty() || first_passing(&self.filters, passes)?.is_some())
    }
}

/// A test that cannot be finished fails them all, or a later and laxer one might be reached.
fn first_passing<T>(all: &[T], passes: impl Fn(&T) -> Result<bool>) -> Result<Option<&T>> {
    all.iter().find_map(|one| passes(one).map(|passes| passes.then_some(one)).transpose()).transpose()
}

/// The first rule that applies decides.
pub fn check(rules: &[Rule], signed: &Signed) -> Result<()> {
    let subject =
        || if signed.kind == Kind::Data { Uri(&signed.name).to_string() } else { "the command".into() };
    let rule = first_passing(rules, |rule| rule.applies(signed))?
        .with_context(|| format!("no rule covers {}", subject()))?;
    let is_allowed = first_passing(&rule.checkers, |checker| checker.passes(signed))?.is_some();
    ensure!(is_allowed || signed.algorithm != Algorithm::Digest, "{} must be signed with a key", subject());
    ensure!(
        is_allowed,
        "the rule {:?} does not let the {:?} key {} sign {}",
        rule.id,
        signed.algorithm,
        Uri(&signed.locator),
        subject()
    );
    Ok(())
}
