//! Management, on a host that opens no socket.

use std::collections::BTreeMap;

use h2c_core::faces::{FaceId, FaceTable, Flags};
use h2c_core::fib::NextHops;
use h2c_core::rib::Rib;
use h2c_core::routes::Routes;
use h2c_io::face::address::Remote;
use h2c_mem::time::Time;
use h2c_tools::traffic::commands::command_interest;
use h2c_wire::data::Data;
use h2c_wire::interest::{Interest, InterestBuilder};
use h2c_wire::mgmt::*;
use h2c_wire::name::GENERIC;
use h2c_wire::tlv::Writer;
use h2c_wire::uri;

use super::Choices;
use crate::mgmt::face_info::{FaceEvent, FaceInfo, Persistency};
use crate::mgmt::status::Status;
use crate::mgmt::{CacheSettings, Host, Management, Notice, Request};

const TOPICS: [&str; 21] = [
    "rib/register",
    "rib/unregister",
    "fib/add-nexthop",
    "fib/remove-nexthop",
    "cs/erase",
    "strategy-choice/set",
    "strategy-choice/unset",
    "faces/create",
    "faces/update",
    "faces/destroy",
    "cs/config",
    "status/general",
    "faces/list",
    "faces/query",
    "faces/channels",
    "faces/events",
    "fib/list",
    "rib/list",
    "cs/info",
    "h2c/capture",
    "strategy-choice/list",
];

struct Paper {
    table: FaceTable,
    faces: BTreeMap<FaceId, FaceInfo>,
    notices: Vec<Notice>,
}

impl Paper {
    fn open(&mut self, remote: Option<Remote>, persistency: Persistency) -> Option<FaceId> {
        let first_flags = Flags::default().with(Flags::LOCAL, remote.is_none());
        let id = self.table.open(first_flags, 0, Default::default())?;
        let (remote_uri, local_uri) =
            (remote.map(|remote| remote.to_string()).unwrap_or_default(), "dev://paper".into());
        let info = FaceInfo {
            id,
            remote_uri,
            local_uri,
            remote,
            persistency,
            may_manage: remote.is_none(),
            first_flags,
        };
        self.notices.push(Notice::Face(FaceEvent::Created, info.clone()));
        self.faces.insert(id, info);
        Some(id)
    }
}

impl Host for Paper {
    fn table(&self) -> &FaceTable {
        &self.table
    }

    fn faces(&self) -> &BTreeMap<FaceId, FaceInfo> {
        &self.faces
    }

    fn channels(&self) -> Vec<String> {
        vec!["dev://paper".into()]
    }

    fn find_face(&self, remote: Remote, _: Option<&str>) -> Option<FaceId> {
        self.faces.values().find(|face| face.remote == Some(remote)).map(|face| face.id)
    }

    fn create_face(&mut self, remote: Remote, persistency: Persistency, request: Request) {
        let created = self.open(Some(remote), persistency).ok_or(Response::error(503, ""));
        self.notices.push(Notice::Created(request, created));
    }

    fn set_persistency(&mut self, face: FaceId, persistency: Persistency) {
        self.faces.entry(face).and_modify(|face| face.persistency = persistency);
    }

    fn destroy_face(&mut self, face: FaceId) {
        if let Some(info) = self.faces.remove(&face) {
            self.table.close(face);
            self.notices.push(Notice::Face(FaceEvent::Destroyed, info));
        }
    }

    fn check_reliability(&self, _: FaceId) -> Result<(), &'static str> {
        Ok(())
    }

    fn would_be_local(&self, _: Remote) -> bool {
        false
    }

    fn count(&self, _: h2c_core::counters::Counter) {}

    fn configure_cache(&mut self, _: CacheSettings) {}

    fn erase(&mut self, _: &[u8], limit: usize, request: Request) {
        self.notices.push(Notice::Erased(request, Ok(limit)));
    }

    fn ssd_operations(&mut self) -> String {
        String::new()
    }

    fn capture(&mut self, _: FaceId, faces: Vec<FaceId>) -> Result<Vec<u8>, Response> {
        Ok(vec![0; faces.len()])
    }

    fn status(&mut self) -> Status {
        Status::default()
    }
}

fn request(choices: &mut Choices<'_>) -> Vec<u8> {
    let topic = choices.below(TOPICS.len()).min(choices.below(TOPICS.len() + 8));
    let mut name = uri::parse(&format!("/localhost/nfd/{}", TOPICS[topic])).unwrap();
    if topic > 10 || choices.below(8) == 0 {
        (0..choices.below(3))
            .for_each(|_| name.put_element([GENERIC, 50, 54, 58][choices.below(4)], choices.bytes()));
        return InterestBuilder { name: &name, ..InterestBuilder::default() }.build();
    }
    let mut parameters = match topic {
        5 => Parameters::named(&choices.name()).with_strategy(
            &[&uri::parse("/localhost/nfd/strategy/random").unwrap(), choices.bytes()].concat(),
        ),
        0..7 => Parameters::named(&choices.name()),
        7 => Parameters::default().with_bytes(URI, format!("udp4://127.0.0.1:{}", choices.below(8))),
        _ => Parameters::default(),
    };
    for _ in 0..choices.below(4) {
        let fields = [
            FACE_ID,
            FACE_ID,
            COST,
            FLAGS,
            MASK,
            ORIGIN,
            EXPIRATION_PERIOD,
            COUNT,
            CAPACITY,
            FACE_PERSISTENCY,
            MTU,
            CONGESTION_INTERVAL,
        ];
        let value = [0, 256, 1 << 32, u64::MAX - 7][choices.below(4)] + choices.below(8) as u64;
        parameters = parameters.with(fields[choices.below(fields.len())], value);
    }
    command_interest(TOPICS[topic], &parameters)
}

pub fn management(input: &[u8]) {
    let (mut choices, mut now) = (Choices(input), Time(1));
    let mut host = Paper { table: FaceTable::new(8, 1), faces: BTreeMap::new(), notices: Vec::new() };
    let mut management = Management::new(Rib::new(Routes::shared(16, 1), 16), 1000);
    let senders = [(); 3].map(|()| host.open(None, Persistency::OnDemand).unwrap());
    while !choices.0.is_empty() {
        let packet = request(&mut choices);
        if let Ok(interest) = Interest::parse(&packet) {
            management.on_interest(&interest.borrowed(), senders[choices.below(3)], &mut host, now);
        }
        for notice in std::mem::take(&mut host.notices) {
            management.on_notice(notice, &mut host, now);
        }
        now = now.after_ms(choices.below(4) as u64);
        management.tick(&mut host, now);
        management.rib.publish();
        assert!(
            management
                .take_replies()
                .iter()
                .all(|(to, reply)| senders.contains(to) && Data::parse(reply).is_ok())
        );
        let mut hops = NextHops::new();
        management.rib.read(|routes| routes.fib.next_hops(&choices.name(), &mut hops));
        assert!(
            hops.is_sorted_by_key(|hop| hop.cost)
                && hops.iter().all(|hop| host.faces.contains_key(&hop.face))
        );
    }
    host.faces.keys().for_each(|&face| management.rib.remove_face(face));
    assert_eq!(
        (management.rib.route_count(), management.rib.next_expiry()),
        (1, None),
        "only management's own route is left"
    );
}
