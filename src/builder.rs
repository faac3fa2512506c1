//! The `h2c` program with additions.

use std::process::ExitCode;

use h2c_core::strategy::{ParameterError, Parameters, Strategies, Strategy};

/// Makes an `h2c` program that knows your strategies as well as the built-in ones.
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
    strategies: Strategies,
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
        let is_plain = !name.is_empty()
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        assert!(is_plain, "{name:?} cannot name a strategy: use letters, digits, hyphens and underscores");
        self.strategies.add(name, 1, make);
        self
    }

    /// Runs the `h2c` command with this process's arguments. Call it once.
    pub fn main(self) -> ExitCode {
        crate::mgmt::STRATEGIES.get_or_init(|| self.strategies);
        crate::cli::main()
    }
}
