//! The `h2c` program with additions.

use std::process::ExitCode;

use h2c_core::admission::{Admission, OwnPolicy, Policy, Sizes};
use h2c_core::strategy::{ParameterError, Parameters, Strategy};

use crate::known::{self, Known};

/// Makes an `h2c` program that knows your strategies and admission policies as well as the built-in ones.
///
/// ```no_run
/// use h2c::strategy::{Pending, Strategy};
///
/// /// Uses the next hop at one place in the order of cost.
/// struct Nth(usize);
///
/// impl Strategy for Nth {
///     fn on_interest(&self, pending: &mut Pending<'_>) {
///         match pending.next_hops().get(self.0) {
///             Some(hop) => pending.forward(hop.face),
///             None => pending.no_route(),
///         }
///     }
/// }
///
/// fn main() -> std::process::ExitCode {
///     h2c::Builder::new().strategy("nth", |parameters| Ok(Nth(parameters.take("place")?.unwrap_or(0)))).main()
/// }
/// ```
///
/// Choose it in the config file, with `name = "nth/place~1"` under `[[strategy]]`, or through management, as
/// `/localhost/nfd/strategy/nth/v=1/place~1`.
#[derive(Default)]
#[must_use]
pub struct Builder {
    known: Known,
}

impl Builder {
    /// The program as it is released.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a strategy, as version 1. `make` is called, off the data path, each time that it is chosen for a prefix.
    /// One with the name of a built-in strategy takes its place wherever that is chosen by name.
    ///
    /// # Panics
    /// If `name` is not made of ASCII letters, digits, hyphens and underscores.
    pub fn strategy<S: Strategy>(
        mut self,
        name: &str,
        make: impl Fn(&mut Parameters) -> Result<S, ParameterError> + Send + Sync + 'static,
    ) -> Self {
        check_name(name);
        self.known.strategies.add(name, 1, make);
        self
    }

    /// Adds an admission policy, for `--admission NAME` in `h2c run` and `h2c plan`, and for `cache.admission`. `make`
    /// is called once for each worker, as it starts. One with the name of a built-in policy takes its place.
    ///
    /// # Panics
    /// As [`Self::strategy`] does.
    pub fn admission<A: Admission>(
        mut self,
        name: &str,
        make: impl Fn(Sizes) -> A + Send + Sync + 'static,
    ) -> Self {
        check_name(name);
        let policy = OwnPolicy { name: name.into(), make: Box::new(move |sizes| Box::new(make(sizes))) };
        self.known.policies.retain(|other| other.name() != name);
        self.known.policies.push(Policy::Own(Box::leak(Box::new(policy))));
        self
    }

    /// Runs the `h2c` command with this process's arguments. Call it once.
    pub fn main(self) -> ExitCode {
        known::install(self.known);
        crate::cli::main()
    }
}

fn check_name(name: &str) {
    let is_plain =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    assert!(is_plain, "{name:?} cannot be a name: use letters, digits, hyphens and underscores");
}
