//! What the status page shows. Only the page reads this, so it may change in any release.

use std::cmp::Reverse;

use h2c_core::counters::{Counter, Group};
use h2c_core::faces::FaceId;
use h2c_io::clock;
use h2c_wire::uri::Uri;
use serde::Serialize;

use super::status::Status;
use super::{Host, Management, records};

/// Of faces and of routes, so that a large router does little work for the page.
const MOST_ROWS: usize = 200;

#[derive(Serialize)]
pub struct Overview {
    status: Status,
    /// Those that have been active most recently.
    faces: Vec<records::Face>,
    routes: Vec<Route>,
    /// Each drop that has happened, with its meaning.
    drops: Vec<(&'static str, &'static str)>,
    shows_names: bool,
}

#[derive(Serialize)]
struct Route {
    prefix: String,
    face: u32,
    address: String,
    cost: u64,
}

impl Management {
    pub fn overview(&self, host: &mut impl Host) -> Overview {
        let (status, table, now) = (self.status(host), host.table(), clock::now());
        let mut faces: Vec<_> = host.faces().range(FaceId::FIRST..).map(|(_, face)| face).collect();
        faces
            .sort_by_cached_key(|face| (now.ms_since(table.last_received(face.id)) / 2000, Reverse(face.id)));
        let encoded: Vec<u8> =
            faces.iter().take(MOST_ROWS).flat_map(|face| face.encode_status(table, None)).collect();
        let routes =
            self.rib.iter().flat_map(|(prefix, routes)| routes.iter().map(move |route| (prefix, route)));
        let routes = routes.filter(|(_, route)| route.face != FaceId::MANAGEMENT).take(MOST_ROWS).map(
            |(prefix, route)| Route {
                prefix: Uri(prefix).to_string(),
                face: route.face.0,
                address: host
                    .faces()
                    .get(&route.face)
                    .map(|face| face.remote_uri.clone())
                    .unwrap_or_default(),
                cost: route.cost,
            },
        );
        let drops = Counter::ALL
            .iter()
            .filter(|&&counter| counter.group() == Group::Drops && status.get(counter) > 0);
        Overview {
            faces: records::faces(&encoded),
            routes: routes.collect(),
            drops: drops.map(|counter| (counter.name(), counter.help())).collect(),
            status,
            shows_names: true,
        }
    }
}

impl Overview {
    /// Leaves of an address only its kind, and of a name nothing.
    pub fn hide_names(&mut self) {
        let addresses = self.faces.iter_mut().flat_map(|face| [&mut face.remote, &mut face.local]);
        for address in addresses.chain(self.routes.iter_mut().map(|route| &mut route.address)) {
            address.truncate(address.find(':').unwrap_or(0));
        }
        self.routes.iter_mut().for_each(|route| route.prefix.clear());
        self.status
            .members
            .iter_mut()
            .for_each(|member| (member.address, member.group) = (String::new(), None));
        self.shows_names = false;
    }
}
