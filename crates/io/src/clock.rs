//! Reads the router's clock and the time of day.

use h2c_mem::time::Time;
use nix::time::{ClockId, clock_gettime};

pub fn now() -> Time {
    Time::from_us(now_us())
}

/// The router's clock beside the wall clock, to carry deadlines across a restart.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub now: Time,
    pub unix_ms: u64,
}

impl Clocks {
    /// The wall clock when the router's own read zero.
    pub fn unix_ms_at_zero(self) -> u64 {
        self.unix_ms.saturating_sub(self.now.ms_since(Time(0)))
    }

    pub fn read() -> Self {
        Self { now: now(), unix_ms: unix_ms() }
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
