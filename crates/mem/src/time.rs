//! A time on the router's clock. The forwarding core takes one as an argument, and never reads a clock.

/// Milliseconds since the machine booted, suspend included. Never steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    #[inline]
    pub fn from_us(us: u64) -> Self {
        Self(us / 1000)
    }

    #[inline]
    pub fn after_ms(self, ms: u64) -> Self {
        Self(self.0.saturating_add(ms))
    }

    /// Zero if `earlier` is in fact later.
    #[inline]
    pub fn ms_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}
