//! Adding and removing routes, for local faces, for neighbours and by announcements.

use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, Flags};
use h2c_core::rib::Route;
use h2c_io::clock::unix_ms;
use h2c_mem::time::Time;
use h2c_wire::mgmt::*;
use h2c_wire::name::{IMPLICIT_DIGEST, LOCALHOST, MANAGEMENT, REMOTE_MANAGEMENT};
use h2c_wire::tlv::Reader;

use super::announcement::Announcement;
use super::{Host, Management};

/// As in NFD.
const ANNOUNCED_COST: u64 = 2048;
const MAX_PREFIXES_OF_NEIGHBOUR: usize = 1024;

/// Refuses a prefix whose route would never be followed.
pub(super) fn check_prefix(prefix: &[u8]) -> Result<(), Response> {
    if prefix.starts_with(MANAGEMENT) {
        return Err(Response::error(403, "Only the router answers under /localhost/nfd"));
    }
    match Reader::new(prefix).last() {
        Some(last) if last.kind == IMPLICIT_DIGEST && !last.value().is_empty() => {
            Err(Response::error(400, "A prefix cannot end in an implicit digest"))
        }
        _ => Ok(()),
    }
}

/// The body of a reply that says what was registered.
pub(super) fn describe(prefix: &[u8], route: &Route, period_ms: Option<u64>) -> Parameters {
    let parameters =
        Parameters::named(prefix).with(FACE_ID, u64::from(route.face)).with(ORIGIN, route.origin);
    parameters.with(COST, route.cost).with(FLAGS, route.flags).with(EXPIRATION_PERIOD, period_ms)
}

impl Management {
    /// `is_neighbours` is for a route that no local face has asked for.
    pub(super) fn register(
        &mut self,
        prefix: &[u8],
        route: Route,
        is_neighbours: bool,
    ) -> Result<(), Response> {
        check_prefix(prefix)?;
        if is_neighbours && (prefix.starts_with(LOCALHOST) || prefix.starts_with(REMOTE_MANAGEMENT)) {
            return Err(Response::error(403, "A neighbour cannot register that prefix"));
        }
        if is_neighbours && self.rib.route(prefix, route.face, route.origin).is_none() {
            if self.rib.prefixes_of(route.face) >= MAX_PREFIXES_OF_NEIGHBOUR {
                return Err(Response::error(
                    503,
                    format!("A neighbour cannot register more than {MAX_PREFIXES_OF_NEIGHBOUR} prefixes"),
                ));
            }
            if !self.rib.is_under_half_full(prefix) {
                return Err(Response::error(
                    503,
                    "Neighbours cannot add routes once half of the room for them is used (limits.routes)",
                ));
            }
        }
        self.rib.register(prefix, route)
    }

    /// The announcement has been checked. Its route lasts at most `most_ms`.
    pub(super) fn add_announced(
        &mut self,
        announcement: &Announcement,
        face: FaceId,
        most_ms: u64,
        host: &impl Host,
        now: Time,
    ) -> Result<Parameters, Response> {
        let flags = host.table().get(face).ok_or_else(|| Response::error(410, "Face not found"))?.flags;
        let (prefix, period_ms) = (announcement.prefix(), announcement.lifetime_ms(unix_ms()).min(most_ms));
        let expiry = Some(now.after_ms(period_ms));
        let route = Route {
            face,
            origin: ORIGIN_ANNOUNCEMENT,
            cost: ANNOUNCED_COST,
            flags: ROUTE_CHILD_INHERIT,
            expiry,
        };
        if period_ms == 0 {
            self.rib.unregister(prefix, face, route.origin);
        } else {
            self.register(prefix, route, !flags.has(Flags::LOCAL))?;
            self.learning.keep(announcement, &self.rib);
            host.count(Counter::RoutesLearnt);
        }
        Ok(describe(prefix, &route, Some(period_ms)))
    }
}
