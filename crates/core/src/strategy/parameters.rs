//! A strategy's parameters.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;

/// What follows a strategy's name where it is chosen, as in `multicast/retx-suppression-initial~20`. The strategy
/// takes those that it knows, and the choice is refused if any other is left.
#[derive(Debug, Default)]
pub struct Parameters {
    given: Vec<(String, String)>,
    known: Vec<String>,
}

/// Why a strategy cannot be made with the parameters given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParameterError(String);

impl ParameterError {
    /// `message` is shown to the operator.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl Display for ParameterError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ParameterError {}

/// Reads `NAME~VALUE` pairs with slashes between them, as in `after-ms~50/tries~3`.
impl FromStr for Parameters {
    type Err = ParameterError;

    fn from_str(text: &str) -> Result<Self, ParameterError> {
        Self::read(text.split('/').filter(|_| !text.is_empty()).map(str::as_bytes))
    }
}

impl Parameters {
    pub(super) fn read<'a>(pairs: impl Iterator<Item = &'a [u8]>) -> Result<Self, ParameterError> {
        let mut parameters = Self::default();
        for pair in pairs.map(String::from_utf8_lossy) {
            let Some((name, value)) =
                pair.split_once('~').filter(|(name, value)| !name.is_empty() && !value.is_empty())
            else {
                return Err(ParameterError(format!("the parameter {pair:?} must look like NAME~VALUE")));
            };
            if parameters.given.iter().any(|earlier| earlier.0 == name) {
                return Err(ParameterError(format!("the parameter {name:?} is given twice")));
            }
            parameters.given.push((name.into(), value.into()));
        }
        Ok(parameters)
    }

    /// The parameter of that name, if it was given.
    pub fn take<T: FromStr<Err: Display>>(&mut self, name: &str) -> Result<Option<T>, ParameterError> {
        self.known.push(name.into());
        let Some(at) = self.given.iter().position(|given| given.0 == name) else { return Ok(None) };
        let (_, text) = self.given.remove(at);
        text.parse().map(Some).map_err(|error| ParameterError(format!("{name} cannot be {text:?}: {error}")))
    }

    /// [`Self::take`], for a number that must lie in `range`.
    pub fn take_within<T>(
        &mut self,
        name: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, ParameterError>
    where
        T: FromStr<Err: Display> + PartialOrd + Display,
    {
        match self.take(name)? {
            Some(value) if !range.contains(&value) => Err(ParameterError(format!(
                "{name} must be from {} to {}, not {value}",
                range.start(),
                range.end()
            ))),
            value => Ok(value),
        }
    }

    /// Fails if any parameter has not been taken.
    pub fn finish(self) -> Result<(), ParameterError> {
        let Some((name, _)) = self.given.first() else { return Ok(()) };
        let known = if self.known.is_empty() { "none".into() } else { self.known.join(", ") };
        Err(ParameterError(format!("{name:?} is not a parameter of this strategy, which has {known}")))
    }
}
