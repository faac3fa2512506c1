//! What a strategy sees of Data whose Interest is no longer pending.

use h2c_mem::time::Time;
use h2c_wire::Name;

use super::{Choice, Environment, FaceId, Measurement};
use crate::fib::Fib;

#[doc(hidden)]
pub struct LateData<'a> {
    pub(crate) name: Name<'a>,
    pub(crate) from: FaceId,
    pub(crate) choice: &'a Choice,
    pub(crate) env: &'a Environment,
    pub(crate) fib: &'a Fib,
    pub(crate) now_us: u64,
}

impl LateData<'_> {
    fn route_prefix(&self) -> Option<Name<'_>> {
        self.fib.longest_prefix(self.name.as_bytes()).map(Name::from_checked)
    }

    /// That of its route's prefix, on the face that it came from.
    pub(super) fn measurement(&self) -> Option<Measurement> {
        Some(self.env.measurement(
            self.choice,
            self.route_prefix()?,
            Some(self.from),
            Time::from_us(self.now_us),
        ))
    }

    pub(super) fn measure(&self, change: impl FnOnce(&mut Measurement)) {
        if let Some(prefix) = self.route_prefix() {
            self.env.measure(self.choice, prefix, Some(self.from), Time::from_us(self.now_us), change);
        }
    }
}
