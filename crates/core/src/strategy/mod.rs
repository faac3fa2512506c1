//! A *strategy* decides where an Interest goes when the cache cannot answer it.
//!
//! Implement [`Strategy`], and try it in the [simulator](crate::sim). Each hook is given a [`Pending`], which stands
//! for one Interest that is waiting for Data, and through which the strategy acts.
//!
//! ```
//! use h2c_core::strategy::{Pending, Strategy};
//!
//! /// Sends each Interest to its most costly next hop.
//! struct Scenic;
//!
//! impl Strategy for Scenic {
//!     fn on_interest(&self, pending: &mut Pending<'_>) {
//!         match pending.next_hops().last() {
//!             Some(hop) => pending.forward(hop.face),
//!             None => pending.no_route(),
//!         }
//!     }
//! }
//! ```

mod access;
mod asf;
mod best_route;
mod choice;
mod environment;
mod hash_routing;
mod late;
mod measurements;
mod multicast;
mod nack;
mod parameters;
mod pending;
mod random;
mod self_learning;
mod suppression;

use std::time::Duration;

use h2c_mem::pool::Buf;

#[doc(hidden)]
pub use self::choice::{Choice, ChoiceError, Strategies};
pub(crate) use self::environment::Environment;
#[doc(hidden)]
pub use self::late::LateData;
pub use self::measurements::Measurement;
#[doc(hidden)]
pub use self::measurements::Measurements;
pub use self::nack::Nack;
pub use self::parameters::{ParameterError, Parameters};
pub use self::pending::{Pending, Sent};
pub use crate::faces::FaceId;
pub use crate::fib::Hop as NextHop;
use crate::pit::Entry;

/// One value serves every worker thread, and its hooks run on the data path: they must not block, and should not
/// allocate. So keep what concerns one Interest in [`Pending::note`], and what you learn in a [`Measurement`].
pub trait Strategy: Send + Sync + 'static {
    /// An Interest has missed the cache. It may be the first for its name, a retransmission, or another consumer's;
    /// [`Pending::is_forwarded`] tells. If the strategy does nothing, the Interest waits until it expires.
    fn on_interest(&self, pending: &mut Pending<'_>);

    /// Data has come `from` a face, and goes to everyone who waits once this returns. `rtt` is the time since the
    /// Interest was last sent to that face, to the microsecond, or `None` if it never was. Only the first Data is
    /// reported, so a next hop that answers later goes unmeasured.
    fn on_data(&self, pending: &mut Pending<'_>, from: FaceId, rtt: Option<Duration>) {
        let _ = (pending, from, rtt);
    }

    /// A next hop has refused the Interest. By default its senders are told once no other next hop can answer.
    fn on_nack(&self, pending: &mut Pending<'_>, nack: &Nack<'_>) {
        pending.pass_on(nack);
    }

    /// Nobody answered within the Interest's lifetime, and it is forgotten once this returns.
    fn on_expiry(&self, pending: &mut Pending<'_>) {
        let _ = pending;
    }

    /// The time given to [`Pending::set_timer`] has passed.
    fn on_timer(&self, pending: &mut Pending<'_>) {
        let _ = pending;
    }

    /// A route has been added or a face has come up, and `face` is a next hop to which the waiting Interest has not
    /// been sent. Each such hop is offered, so it may be one that the strategy passed over before.
    fn on_new_next_hop(&self, pending: &mut Pending<'_>, face: FaceId) {
        let _ = (pending, face);
    }

    /// Return false if [`Self::on_data`] and [`Self::on_expiry`] need not be called, which saves a lookup for each Data.
    fn wants_outcomes(&self) -> bool {
        true
    }

    /// Return false if [`Self::on_new_next_hop`] need not be called, which makes a change of routes cheaper.
    fn wants_new_next_hops(&self) -> bool {
        true
    }

    /// Return false if an NDN Interest that has looped, or has no route, should be dropped with no Nack.
    fn sends_nacks(&self) -> bool {
        true
    }

    /// [`Self::on_data`], for a strategy that needs the Data itself.
    #[doc(hidden)]
    fn on_whole_data(&self, pending: &mut Pending<'_>, _data: &Buf, from: FaceId, rtt: Option<Duration>) {
        self.on_data(pending, from, rtt);
    }

    /// Data has come that no Interest waits for. True if the strategy had asked for it.
    #[doc(hidden)]
    fn on_late_data(&self, _data: &LateData<'_>) -> bool {
        false
    }

    /// Whether the control thread should hear of prefix announcements that come with Data.
    #[doc(hidden)]
    fn learns_routes(&self) -> bool {
        false
    }

    /// How long a [`Measurement`] lasts after its last change.
    #[doc(hidden)]
    fn measurement_lifetime_ms(&self) -> u64 {
        measurements::LIFETIME_MS
    }

    /// Judges an Interest that meets a pending one. `is_loop` is what its nonce says.
    #[doc(hidden)]
    fn judge(&self, _pending: &Pending<'_>, is_loop: bool) -> Verdict {
        if is_loop { Verdict::Loop } else { Verdict::New }
    }

    /// Where the Data is cached. It is asked after [`Self::on_data`].
    #[doc(hidden)]
    fn keep(&self, pending: &Pending<'_>) -> Keep {
        Keep::of(pending.pit.entry(pending.id))
    }

    /// Routes, faces or a cluster's members have changed.
    #[doc(hidden)]
    fn review(&self, pending: &mut Pending<'_>) {
        // Scope, hints and hop limits differ between senders, and none is sent its own Interest.
        pending.for_each_sender(|pending| {
            for hop in pending.next_hops().iter() {
                if pending.sent_to(hop.face).is_none() && pending.is_sender_waiting() {
                    self.on_new_next_hop(pending, hop.face);
                }
            }
        });
    }
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    New,
    Loop,
    /// The strategy sent it on a detour, and it has come back to be forwarded.
    Returned,
}

/// Where Data that has answered an Interest is cached.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keep {
    No,
    /// In the share of DRAM that never goes on to SSD.
    InDramOnly,
    Yes,
}

impl Keep {
    #[inline(always)]
    pub(crate) fn of(entry: &Entry) -> Self {
        if entry.is_cached { Self::Yes } else { Self::No }
    }
}
