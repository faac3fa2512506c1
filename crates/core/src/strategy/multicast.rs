//! NFD's multicast: every next hop, including those that come while the Interest waits.

use super::suppression::Suppression;
use super::{FaceId, Nack, Pending, Strategy};
use crate::counters::Counter;
use crate::fib::NextHops;
use crate::protocol;

pub(super) struct Multicast(pub Suppression);

impl Strategy for Multicast {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let (mut hops, mut is_sent) = (NextHops::new(), false);
        pending.find_hops(pending.sender, &mut hops);
        for hop in &hops {
            is_sent |= self.0.send_unless_recent(hop.face, pending);
        }
        if hops.is_empty() {
            pending.no_route();
        } else if !is_sent {
            pending.count(Counter::Aggregated);
        }
    }

    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        if protocol::must_be_acted_on(pending.interest) {
            pending.pass_on(nack);
        } else if !pending.is_forwarded() {
            pending.abandon();
        }
    }

    fn on_new_next_hop(&self, pending: &mut Pending<'_>, face: FaceId) {
        pending.forward(face);
    }

    fn wants_outcomes(&self) -> bool {
        false
    }

    fn sends_nacks(&self) -> bool {
        false
    }
}
