//! The `h2c` program with a strategy and an admission policy of its own.
//!
//! Choose them with `name = "failover/after-ms~50"` under `[[strategy]]`, and with `--admission thrice`.

use std::process::ExitCode;
use std::time::Duration;

use h2c::admission::{Admission, Candidate};
use h2c::strategy::{Pending, Strategy};

/// Asks the cheapest next hop, and then another each time that a wait passes with no answer.
struct Failover {
    wait: Duration,
}

impl Strategy for Failover {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        if pending.next_hops().is_empty() {
            pending.no_route();
        } else if !pending.is_forwarded() {
            pending.forward(pending.next_hops()[0].face);
            pending.set_timer(Some(self.wait));
        }
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        if let Some(hop) = pending.next_hops().iter().find(|hop| pending.sent_to(hop.face).is_none()) {
            pending.forward(hop.face);
            pending.set_timer(Some(self.wait));
        }
    }
}

/// Writes to SSD what was requested three times during one stay in DRAM.
struct Thrice;

impl Admission for Thrice {
    fn admits(&self, candidate: &Candidate<'_>) -> bool {
        candidate.requests() >= 3
    }
}

fn main() -> ExitCode {
    h2c::Builder::new()
        .strategy("failover", |parameters| {
            let ms = parameters.take_within("after-ms", 1..=60_000)?.unwrap_or(100);
            Ok(Failover { wait: Duration::from_millis(ms) })
        })
        .admission("thrice", |_| Thrice)
        .main()
}
