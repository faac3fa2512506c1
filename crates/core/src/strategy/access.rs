//! NFD's access, for the last hop to laptops that share a prefix: the next hop that last answered a name like this
//! one, and all of them if that one is silent or unknown.

use std::time::Duration;

use h2c_mem::pool::Buf;
use h2c_wire::{Name, name};

use super::pending::Options;
use super::suppression::Suppression;
use super::{FaceId, Measurement, Nack, Pending, Strategy};
use crate::counters::Counter;
use crate::fib::{Hop, MAX_DEPTH};
use crate::protocol;

const SUPPRESSION: Suppression = Suppression::fixed(100);
/// Where a prefix's measurement has the face that answered last.
const LAST_HOP: usize = 0;

pub(super) struct Access;

/// For the longest prefix of the Interest's name under which Data has come.
fn last_answer(pending: &Pending<'_>) -> Option<Measurement> {
    let name = pending.name().as_bytes();
    let prefixes = std::iter::once(0).chain(name::prefix_lens(name).take(MAX_DEPTH)).map(|len| &name[..len]);
    let known = prefixes.map(|prefix| pending.measurement(Name::from_checked(prefix), None));
    known.filter(|measurement| measurement.rtt.is_some()).last()
}

fn flood(hops: &[Hop], except: Option<FaceId>, pending: &mut Pending<'_>) {
    for hop in hops.iter().filter(|hop| Some(hop.face) != except) {
        pending.send(hop.face, Options::default());
    }
}

impl Strategy for Access {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let hops = pending.next_hops();
        if hops.is_empty() {
            // A laptop may be about to register, so NDN's consumers are left to ask again.
            if protocol::must_be_acted_on(pending.interest) || pending.is_forwarded() {
                return pending.no_route();
            }
            pending.count(Counter::NoRoute);
            return pending.abandon();
        }
        if pending.is_forwarded() {
            if SUPPRESSION.may_retransmit(pending) {
                pending.set_timer(None);
                flood(&hops, None, pending);
            }
            return;
        }
        let is_last = |hop: &&Hop, last: &Measurement| u64::from(hop.face) == last.values[LAST_HOP];
        let known =
            last_answer(pending).and_then(|last| Some((hops.iter().find(|hop| is_last(hop, &last))?, last)));
        let Some((hop, last)) = known else { return flood(&hops, None, pending) };
        pending.send(hop.face, Options::default());
        pending.set_note(hop.face.into());
        pending.set_timer(Some(last.bounded_timeout()));
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        flood(&pending.next_hops(), Some(FaceId(pending.note() as u32)), pending);
    }

    fn on_whole_data(&self, pending: &mut Pending<'_>, data: &Buf, from: FaceId, rtt: Option<Duration>) {
        let (Some(rtt), Some(parent)) = (rtt, Name::from_checked(data.name()).parent()) else { return };
        let len = name::prefix_lens(parent.as_bytes()).take(MAX_DEPTH).last().unwrap_or(0);
        pending.measure(Name::from_checked(&data.name()[..len]), None, |last| {
            if last.values[LAST_HOP] != from.into() {
                *last = Measurement::default();
                last.values[LAST_HOP] = from.into();
            }
            last.add_rtt(rtt);
        });
    }

    /// One laptop's Nack says nothing of the others, which the timer asks.
    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        if protocol::must_be_acted_on(pending.interest) {
            pending.pass_on(nack);
        }
    }

    fn wants_new_next_hops(&self) -> bool {
        false
    }

    fn measurement_lifetime_ms(&self) -> u64 {
        8000
    }
}
