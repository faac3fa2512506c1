//! NFD's ASF, adaptive smoothed-RTT-based forwarding: the working next hop with the shortest round trip. Now and then
//! a copy of an Interest, a *probe*, goes to another hop to measure it.

mod path;

use std::time::Duration;

use arrayvec::ArrayVec;
use h2c_wire::Name;

use self::path::Standing;
use super::measurements::LIFETIME_MS;
use super::suppression::Suppression;
use super::{FaceId, LateData, Nack, ParameterError, Parameters, Pending, Sent, Strategy};
use crate::counters::Counter;
use crate::fib::{Hop, MAX_NEXT_HOPS};
use crate::protocol;

/// A prefix's first probe comes at random within this time.
const FIRST_PROBE_MS: usize = 5000;
/// Where a prefix's own measurement has the time of its next probe.
const NEXT_PROBE_MS: usize = 0;

pub(super) struct Asf {
    suppression: Suppression,
    probing_interval_ms: u64,
    max_timeouts: u64,
    lifetime_ms: u64,
}

fn rank(hop: &Hop, prefix: Name<'_>, pending: &Pending<'_>) -> (Standing, u64, FaceId) {
    (path::standing(&pending.measurement(prefix, Some(hop.face))), hop.cost, hop.face)
}

fn sent_at_us(sent: &Sent, pending: &Pending<'_>) -> u64 {
    pending.now_us - sent.age.as_micros() as u64
}

impl Asf {
    /// The parameters have NFD's names.
    pub fn new(parameters: &mut Parameters) -> Result<Self, ParameterError> {
        let most = u64::from(u32::MAX);
        let probing_interval_ms = parameters.take_within("probing-interval", 1000..=most)?.unwrap_or(60_000);
        let lifetime_ms = parameters.take_within("measurements-lifetime", 0..=most)?.unwrap_or(LIFETIME_MS);
        if lifetime_ms <= probing_interval_ms {
            return Err(ParameterError::new(format!(
                "measurements-lifetime ({lifetime_ms}) must be more than probing-interval ({probing_interval_ms})"
            )));
        }
        let max_timeouts = parameters.take("max-timeouts")?.unwrap_or(3);
        Ok(Self {
            suppression: Suppression::new(parameters)?,
            probing_interval_ms,
            max_timeouts,
            lifetime_ms,
        })
    }

    fn probe_if_due(&self, hops: &[Hop], used: FaceId, prefix: Name<'_>, pending: &mut Pending<'_>) {
        let (due_ms, now) = (pending.measurement(prefix, None).values[NEXT_PROBE_MS], pending.now);
        if now.0 < due_ms {
            return;
        }
        let is_first = due_ms == 0;
        let wait_ms =
            if is_first { 1 + pending.random_below(FIRST_PROBE_MS) as u64 } else { self.probing_interval_ms };
        pending.measure(prefix, None, |all| all.values[NEXT_PROBE_MS] = now.after_ms(wait_ms).0);
        if is_first {
            return;
        }
        let others = hops.iter().filter(|hop| hop.face != used);
        let mut ranked: ArrayVec<_, MAX_NEXT_HOPS> = others.map(|hop| rank(hop, prefix, pending)).collect();
        ranked.sort_unstable();
        // Any that is unmeasured comes first. Otherwise the best of n has n chances, the next n - 1, and so on.
        let count = ranked.len();
        let mut ticket = pending.random_below(count * (count + 1) / 2);
        let drawn =
            (0..count).find(|place| ticket.checked_sub(count - place).map(|rest| ticket = rest).is_none());
        if let Some(at) = ranked.iter().position(|hop| hop.0 == Standing::Unmeasured).or(drawn) {
            pending.count(Counter::Probes);
            pending.send_copy(ranked[at].2);
        }
    }

    /// Counts a timeout for each hop that is overdue, and sets the timer for the first that will be.
    fn watch_hops(&self, pending: &mut Pending<'_>, has_expired: bool) {
        let Some(prefix) = pending.route_prefix() else { return };
        let mut next: Option<Duration> = None;
        for sent in pending.sent().filter(|sent| sent.nack.is_none()) {
            let left =
                pending.measurement(prefix, Some(sent.face)).bounded_timeout().saturating_sub(sent.age);
            if left.is_zero() || has_expired {
                let (sent_at_us, now_us) = (sent_at_us(&sent, pending), pending.now_us);
                pending.measure(prefix, Some(sent.face), |path| {
                    path::note_timeout(path, sent_at_us, now_us, self.max_timeouts)
                });
            } else {
                next = Some(next.map_or(left, |next| next.min(left)));
            }
        }
        pending.set_timer(next);
    }
}

impl Strategy for Asf {
    fn on_interest(&self, pending: &mut Pending<'_>) {
        let hops = pending.next_hops();
        let Some(prefix) = pending.route_prefix().filter(|_| !hops.is_empty()) else {
            return pending.no_route();
        };
        let is_subscription = protocol::is_subscription(pending.interest);
        let is_new = !pending.is_forwarded() || is_subscription;
        // A retransmission goes to the best hop that has not had it, or else to the one that had it longest ago.
        let tried_at = |hop: &Hop| {
            let upstream = pending.pit.upstream(pending.id, hop.face).filter(|_| !is_new);
            upstream.filter(|upstream| upstream.expiry > pending.now).map(|upstream| upstream.sent_at_us)
        };
        let Some(best) = hops.iter().min_by_key(|hop| (tried_at(hop), rank(hop, prefix, pending))) else {
            return;
        };
        if is_new {
            pending.send(best.face, Default::default());
        } else if !self.suppression.send_unless_recent(best.face, pending) {
            return pending.count(Counter::Aggregated);
        }
        if is_subscription {
            return;
        }
        if is_new && hops.len() > 1 {
            self.probe_if_due(&hops, best.face, prefix, pending);
        }
        self.watch_hops(pending, false);
    }

    fn on_data(&self, pending: &mut Pending<'_>, from: FaceId, rtt: Option<Duration>) {
        let Some(prefix) = pending.route_prefix() else { return };
        if let Some(rtt) = rtt {
            pending.measure(prefix, Some(from), |path| path::note_answer(path, rtt));
        }
        for sent in pending.sent().filter(|sent| sent.face != from && sent.may_answer) {
            let sent_at_us = sent_at_us(&sent, pending);
            pending.measure(prefix, Some(sent.face), |path| {
                path::await_late(path, pending.name(), sent_at_us, pending.now_us, self.max_timeouts)
            });
        }
    }

    fn on_late_data(&self, data: &LateData<'_>) -> bool {
        let is_awaited = data.measurement().is_some_and(|path| path::is_awaited(&path, data.name));
        if is_awaited {
            data.measure(|path| path::note_late_answer(path, data.now_us));
        }
        is_awaited
    }

    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        if let Some(prefix) = pending.route_prefix() {
            pending.measure(prefix, Some(nack.face()), path::note_failure);
        }
        pending.pass_on(nack);
    }

    fn on_timer(&self, pending: &mut Pending<'_>) {
        self.watch_hops(pending, false);
    }

    fn on_expiry(&self, pending: &mut Pending<'_>) {
        if !protocol::is_subscription(pending.interest) {
            self.watch_hops(pending, true);
        }
    }

    fn wants_new_next_hops(&self) -> bool {
        false
    }

    fn measurement_lifetime_ms(&self) -> u64 {
        self.lifetime_ms
    }
}
