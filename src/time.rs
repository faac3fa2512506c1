//! The router's clock. The forwarding core takes a [`Time`] as an argument and never reads one.

use nix::time::{ClockId, clock_gettime};

/// Milliseconds since the machine booted, suspend included. Never steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub fn now() -> Self {
        Self::from_us(now_us())
    }

    pub fn from_us(us: u64) -> Self {
        Self(us / 1000)
    }

    pub fn after_ms(self, ms: u64) -> Self {
        Self(self.0.saturating_add(ms))
    }

    /// Zero if `earlier` is in fact later.
    pub fn ms_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// The router's clock beside the wall clock, to carry deadlines across a restart.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub now: Time,
    pub unix_ms: u64,
}

impl Clocks {
    pub fn read() -> Self {
        Self { now: Time::now(), unix_ms: unix_ms() }
    }
}

/// The clock of [`Time`], in microseconds.
pub fn now_us() -> u64 {
    now_ns() / 1000
}

/// The clock of [`Time`], in nanoseconds.
pub fn now_ns() -> u64 {
    read_ns(ClockId::CLOCK_BOOTTIME)
}

pub fn unix_ms() -> u64 {
    unix_ns() / 1_000_000
}

pub fn unix_ns() -> u64 {
    read_ns(ClockId::CLOCK_REALTIME)
}

fn read_ns(clock: ClockId) -> u64 {
    let time = clock_gettime(clock).expect("Linux always has this clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}
