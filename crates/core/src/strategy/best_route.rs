//! NFD's best-route: the cheapest next hop, and for each retransmission the next.

use super::pending::Options;
use super::suppression::Suppression;
use super::{Pending, Strategy};
use crate::fib::{Hop, NextHops};
use crate::protocol;

pub(super) struct BestRoute(pub Suppression);

impl BestRoute {
    #[inline(always)]
    pub fn choose(&self, hops: &[Hop], pending: &mut Pending<'_>) {
        let [cheapest, ..] = hops else { return pending.no_route() };
        let face = if !pending.is_forwarded() || protocol::is_subscription(pending.interest) {
            cheapest.face
        } else if self.0.may_retransmit(pending) {
            // The cheapest hop not yet tried, or else the one tried longest ago.
            let tried_at = |hop: &&Hop| {
                let upstream = pending.pit.upstream(pending.id, hop.face);
                upstream.filter(|upstream| upstream.expiry > pending.now).map(|upstream| upstream.sent_at_us)
            };
            hops.iter().min_by_key(tried_at).unwrap_or(cheapest).face
        } else {
            return;
        };
        pending.send(face, Options::default());
    }
}

impl Strategy for BestRoute {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let mut hops = NextHops::new();
        pending.find_hops(pending.sender, &mut hops);
        self.choose(&hops, pending);
    }

    fn wants_outcomes(&self) -> bool {
        false
    }

    fn wants_new_next_hops(&self) -> bool {
        false
    }
}
