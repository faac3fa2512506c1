//! Data that answers no pending Interest.

use h2c_mem::pool::Buf;
use h2c_wire::Name;

use super::data::Arrival;
use super::{Context, Forwarder, Relay};
use crate::counters::Counter;
use crate::strategy::LateData;

/// Whose unsolicited Data is cached. The names are NFD's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnsolicitedData {
    #[default]
    DropAll,
    AdmitLocal,
    AdmitNetwork,
    AdmitAll,
}

impl UnsolicitedData {
    fn admits(self, is_local: bool) -> bool {
        self == Self::AdmitAll || self == if is_local { Self::AdmitLocal } else { Self::AdmitNetwork }
    }
}

impl Forwarder {
    #[cold]
    pub(super) fn on_unsolicited(&mut self, data: &Buf, arrival: Arrival, cx: &mut Context<'_>) {
        let (name, choice) = (Name::from_checked(data.name()), cx.routes.strategy(data.name()));
        let late = LateData {
            name,
            from: arrival.from,
            choice,
            env: &self.env,
            fib: &cx.routes.fib,
            now_us: cx.now_us,
        };
        if choice.strategy().on_late_data(&late) {
            return self.counters.bump(Counter::LateData);
        }
        let is_cacheable = self.admits && !arrival.marks.no_cache && !arrival.marks.is_from_cache();
        if !is_cacheable || !self.unsolicited_data.admits(self.faces.was_local(arrival.from)) {
            return self.counters.bump(Counter::Unsolicited);
        }
        if self.relay(self.worker_of(data.name()), Relay::Push(data.clone()), cx) {
            self.counters.bump(Counter::UnsolicitedCached);
        }
    }
}
