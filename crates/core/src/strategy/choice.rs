//! The strategies that a router knows, and choosing one by its name.

use std::fmt;
use std::sync::Arc;

use h2c_wire::name::{GENERIC, VERSION};
use h2c_wire::tlv::{self, Element, Reader, Writer};
use h2c_wire::uri::Uri;

use super::access::Access;
use super::asf::Asf;
use super::best_route::BestRoute;
use super::hash_routing::HashRouting;
use super::multicast::Multicast;
use super::random::Random;
use super::self_learning::SelfLearning;
use super::suppression::Suppression;
use super::{ParameterError, Parameters, Strategy};

/// `/localhost/nfd/strategy`.
const PREFIX: &[u8] = b"\x08\x09localhost\x08\x03nfd\x08\x08strategy";
const MAX_NAME_BYTES: usize = 512;

/// A strategy with its parameters, as chosen for a prefix.
#[derive(Clone)]
#[doc(hidden)]
pub struct Choice(Arc<Chosen<dyn Strategy>>);

struct Chosen<S: ?Sized> {
    name: Box<[u8]>,
    id: u32,
    wants_outcomes: bool,
    wants_new_next_hops: bool,
    sends_nacks: bool,
    strategy: S,
}

#[doc(hidden)]
impl Choice {
    /// `name` is its whole NDN name, with its version and parameters.
    pub fn new(name: &[u8], strategy: impl Strategy) -> Self {
        Self(Arc::new(Chosen {
            name: name.into(),
            id: (xxhash_rust::xxh3::xxh3_64(name) as u32).max(1),
            wants_outcomes: strategy.wants_outcomes(),
            wants_new_next_hops: strategy.wants_new_next_hops(),
            sends_nacks: strategy.sends_nacks(),
            strategy,
        }))
    }

    /// One of the built-in strategies, which `label` must name.
    pub fn built_in(label: &str) -> Self {
        Strategies::default().choose(label).expect("it is built in")
    }

    pub fn name(&self) -> &[u8] {
        &self.0.name
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0) + self.0.name.len()
    }

    /// Never zero. It stays the same when the same strategy is chosen again.
    #[inline(always)]
    pub(crate) fn id(&self) -> u32 {
        self.0.id
    }

    #[inline(always)]
    pub(crate) fn strategy(&self) -> &dyn Strategy {
        &self.0.strategy
    }

    #[inline(always)]
    pub(crate) fn wants_outcomes(&self) -> bool {
        self.0.wants_outcomes
    }

    #[inline(always)]
    pub(crate) fn wants_new_next_hops(&self) -> bool {
        self.0.wants_new_next_hops
    }

    pub(crate) fn sends_nacks(&self) -> bool {
        self.0.sends_nacks
    }
}

impl Default for Choice {
    fn default() -> Self {
        Self::built_in("best-route")
    }
}

impl PartialEq for Choice {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Debug for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Uri(self.name()), f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum ChoiceError {
    /// With the labels that there are.
    Unknown(String),
    Parameters(ParameterError),
}

impl fmt::Display for ChoiceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(known) => write!(f, "it is not a strategy: choose {known}"),
            Self::Parameters(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for ChoiceError {}

/// Scripts still write a version in the older way, as in `%FD%04`.
fn version_of(component: &Element<'_>) -> Option<u64> {
    match (component.kind, component.value()) {
        (VERSION, digits) | (GENERIC, [0xfd, digits @ ..]) => tlv::number(digits),
        _ => None,
    }
}

type Make = dyn Fn(&[u8], &mut Parameters) -> Result<Choice, ParameterError> + Send + Sync;

#[derive(Clone)]
struct Known {
    label: String,
    version: u64,
    make: Arc<Make>,
}

/// The default has the built-in ones.
#[derive(Clone)]
#[doc(hidden)]
pub struct Strategies(Vec<Known>);

impl Default for Strategies {
    fn default() -> Self {
        let mut known = Self(Vec::new());
        known.add("best-route", 5, |parameters| Suppression::new(parameters).map(BestRoute));
        known.add("multicast", 5, |parameters| Suppression::new(parameters).map(Multicast));
        known.add("random", 1, |_| Ok(Random));
        known.add("access", 1, |_| Ok(Access));
        known.add("asf", 5, Asf::new);
        known.add("self-learning", 1, |_| Ok(SelfLearning));
        known.add("hash-routing", 1, |parameters| {
            Suppression::new(parameters).map(BestRoute).map(HashRouting)
        });
        known
    }
}

#[doc(hidden)]
impl Strategies {
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|known| &*known.label)
    }

    /// It replaces any other with that label, so that a program keeps working when a release adds the same one.
    pub fn add<S: Strategy>(
        &mut self,
        label: &str,
        version: u64,
        make: impl Fn(&mut Parameters) -> Result<S, ParameterError> + Send + Sync + 'static,
    ) {
        let make = move |name: &[u8], parameters: &mut Parameters| Ok(Choice::new(name, make(parameters)?));
        self.0.retain(|known| known.label != label);
        self.0.push(Known { label: label.into(), version, make: Arc::new(make) });
    }

    /// Reads a label, and then any parameters, as in `multicast/retx-suppression-initial~20`.
    pub fn choose(&self, text: &str) -> Result<Choice, ChoiceError> {
        let mut parts = text.split('/').map(str::as_bytes);
        self.make(parts.next().unwrap_or_default(), None, parts)
    }

    /// The whole name for what [`Self::choose`] reads, which a router with other strategies may know. NFD wants a
    /// version before any parameters.
    pub fn name_of(&self, text: &str) -> Vec<u8> {
        let (label, parameters) = text.split_once('/').unwrap_or((text, ""));
        let mut name = PREFIX.to_vec();
        name.put_element(GENERIC, label.as_bytes());
        if !parameters.is_empty() {
            name.put_number(
                VERSION,
                self.0.iter().find(|known| known.label == label).map_or(1, |known| known.version),
            );
            for pair in parameters.split('/') {
                name.put_element(GENERIC, pair.as_bytes());
            }
        }
        name
    }

    /// The short form of a whole name, as [`Self::choose`] reads it.
    pub fn text_of(name: &[u8]) -> String {
        let Some(rest) = name.strip_prefix(PREFIX) else { return Uri(name).to_string() };
        let parts = Reader::new(rest).filter(|part| version_of(part).is_none());
        let kept: Vec<u8> = parts.flat_map(|part| &rest[part.start..part.end()]).copied().collect();
        Uri(&kept).to_string().split_off(1)
    }

    /// Reads a name as NFD does: parameters need a version before them, and that must be no newer than ours.
    pub fn choose_by_name(&self, name: &[u8]) -> Result<Choice, ChoiceError> {
        let mut parts = Reader::new(name.strip_prefix(PREFIX).unwrap_or_default());
        let label = parts.next().filter(|label| label.kind == GENERIC).ok_or_else(|| self.unknown())?;
        let version = parts.next().map(|part| version_of(&part).unwrap_or(u64::MAX));
        self.make(label.value(), version, parts.map(|part| part.value()))
    }

    fn make<'a>(
        &self,
        label: &[u8],
        version: Option<u64>,
        pairs: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Choice, ChoiceError> {
        let known =
            self.0.iter().find(|known| known.label.as_bytes() == label && version <= Some(known.version));
        let (known, pairs) = (known.ok_or_else(|| self.unknown())?, pairs.collect::<Vec<_>>());
        let mut name = PREFIX.to_vec();
        name.put_element(GENERIC, label);
        name.put_number(VERSION, known.version);
        for pair in &pairs {
            name.put_element(GENERIC, pair);
        }
        let make = || {
            if name.len() > MAX_NAME_BYTES {
                return Err(ParameterError::new(format!(
                    "a strategy's name cannot exceed {MAX_NAME_BYTES} bytes"
                )));
            }
            let mut parameters = Parameters::read(pairs.iter().copied())?;
            let choice = (known.make)(&name, &mut parameters)?;
            parameters.finish().map(|()| choice)
        };
        make().map_err(ChoiceError::Parameters)
    }

    fn unknown(&self) -> ChoiceError {
        let mut labels: Vec<_> = self.labels().collect();
        let last = labels.pop().unwrap_or_default();
        ChoiceError::Unknown(format!("{} or {last}", labels.join(", ")))
    }
}
