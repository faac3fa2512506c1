//! NFD's random: any one next hop.

use super::pending::Options;
use super::{Pending, Strategy};
use crate::fib::NextHops;
use crate::protocol;

pub(super) struct Random;

impl Strategy for Random {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let mut hops = NextHops::new();
        let why = pending.find_hops(pending.sender, &mut hops);
        match hops.get(pending.random_below(hops.len())) {
            Some(hop) => pending.send(hop.face, Options::default()),
            None if protocol::is_subscription(pending.interest) => {}
            None => pending.reject_as(why),
        }
    }

    fn wants_outcomes(&self) -> bool {
        false
    }

    fn wants_new_next_hops(&self) -> bool {
        false
    }
}
