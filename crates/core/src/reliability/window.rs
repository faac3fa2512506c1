//! How much a reliable link may have unacknowledged, and how long to wait for an acknowledgement.
//!
//! Loss does not shrink the window, since these links lose frames that no queue dropped. It is what the path holds, by
//! the rate of acknowledgements and the shortest round trip, and an allowance that fits the peer's socket buffer.

use std::time::Duration;

use crate::strategy::Measurement;

/// Under half of the 208 KiB that Linux gives NFD's sockets.
const ALLOWANCE_BYTES: u64 = 96 << 10;
/// About what the peer's kernel charges for a datagram beyond its length.
const BYTES_PER_FRAME: u64 = 768;
const FIRST_TIMEOUT_MS: u64 = 500;
/// NFD holds an acknowledgement back for 5 ms.
const SLACK_MS: u64 = 30;
const MAX_TIMEOUT_MS: u64 = 2000;

/// What a frame takes of the window.
pub(super) fn weight(len: usize) -> u64 {
    len as u64 + BYTES_PER_FRAME
}

/// How things stood when a frame left.
#[derive(Clone, Copy, Default)]
pub(super) struct Stamp {
    delivered: u64,
    /// Nothing was ahead of it, so its round trip is the path's own.
    was_alone: bool,
}

#[derive(Default)]
pub(super) struct Window {
    in_flight: u64,
    delivered: u64,
    on_path: u64,
    shortest_ms: u64,
    times: Measurement,
}

impl Window {
    pub fn is_open(&self) -> bool {
        self.in_flight < self.on_path + ALLOWANCE_BYTES
    }

    pub fn on_sent(&mut self, len: usize) -> Stamp {
        let was_alone = self.in_flight == 0;
        self.in_flight += weight(len);
        Stamp { delivered: self.delivered, was_alone }
    }

    pub fn on_lost(&mut self, len: usize) {
        self.in_flight -= weight(len);
    }

    pub fn on_acknowledged(&mut self, len: usize, stamp: Stamp, rtt_ms: u64) {
        self.in_flight -= weight(len);
        self.delivered += weight(len);
        if stamp.was_alone || self.times.rtt.is_none() || rtt_ms < self.shortest_ms {
            self.shortest_ms = rtt_ms;
        }
        self.on_path = (self.delivered - stamp.delivered) * self.shortest_ms / rtt_ms.max(1);
        self.times.add_rtt(Duration::from_millis(rtt_ms));
    }

    /// The wait doubles until the next acknowledgement.
    pub fn on_timeout(&mut self) {
        self.times.timeouts += 1;
    }

    pub fn timeout_ms(&self) -> u64 {
        let first = self.times.timeout().map_or(FIRST_TIMEOUT_MS, |time| time.as_millis() as u64 + SLACK_MS);
        (first << self.times.timeouts.min(8)).min(MAX_TIMEOUT_MS.max(first))
    }
}
