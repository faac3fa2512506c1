//! Datasets as the command line reads them. These structures are also its JSON, so fields are never renamed.

use h2c_wire::mgmt::*;
use h2c_wire::tlv::{Element, NAME, Reader};
use h2c_wire::uri::Uri;
use serde::Serialize;

use super::face_info::Persistency;

fn number(record: &Element<'_>, field: u32) -> Option<u64> {
    record.children().get(field)?.number().ok()
}

fn records(content: &[u8]) -> impl Iterator<Item = Element<'_>> {
    Reader::new(content).filter(|record| record.kind == RECORD)
}

#[derive(Clone, Debug, Serialize)]
pub struct Traffic {
    pub interests: u64,
    pub data: u64,
    pub nacks: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Face {
    pub id: u64,
    pub remote: String,
    pub local: String,
    pub is_local: bool,
    pub persistency: Option<Persistency>,
    pub mtu: Option<u64>,
    pub reliability: bool,
    pub received: Traffic,
    pub sent: Traffic,
}

pub fn faces(content: &[u8]) -> Vec<Face> {
    let read = |record: Element<'_>| {
        let text = |field| {
            record.children().get(field).map(|text| String::from_utf8_lossy(text.value()).into_owned())
        };
        let traffic = |[interests, data, nacks]: [u32; 3], bytes: u32| {
            let [interests, data, nacks, bytes] =
                [interests, data, nacks, bytes].map(|field| number(&record, field).unwrap_or(0));
            Traffic { interests, data, nacks, bytes }
        };
        Some(Face {
            id: number(&record, FACE_ID)?,
            remote: text(URI)?,
            local: text(LOCAL_URI)?,
            is_local: number(&record, FACE_SCOPE)? == 1,
            persistency: Persistency::from_number(number(&record, FACE_PERSISTENCY)?),
            mtu: number(&record, MTU),
            reliability: number(&record, FLAGS).is_some_and(|flags| flags & FACE_RELIABILITY != 0),
            received: traffic(N_IN, N_IN_BYTES),
            sent: traffic(N_OUT, N_OUT_BYTES),
        })
    };
    records(content).filter_map(read).collect()
}

#[derive(Clone, Debug, Serialize)]
pub struct Route {
    pub prefix: String,
    pub face: u64,
    pub origin: u64,
    pub cost: u64,
    pub child_inherit: bool,
    pub capture: bool,
    pub expires_in_ms: Option<u64>,
}

impl Route {
    pub fn new(prefix: &[u8], number: impl Fn(u32) -> Option<u64>) -> Self {
        let [face, origin, cost, flags] =
            [FACE_ID, ORIGIN, COST, FLAGS].map(|field| number(field).unwrap_or(0));
        let (child_inherit, capture) = (flags & ROUTE_CHILD_INHERIT != 0, flags & ROUTE_CAPTURE != 0);
        Self {
            prefix: Uri(prefix).to_string(),
            face,
            origin,
            cost,
            child_inherit,
            capture,
            expires_in_ms: number(EXPIRATION_PERIOD),
        }
    }
}

pub fn routes(content: &[u8]) -> Vec<Route> {
    let mut routes = Vec::new();
    for record in records(content) {
        let prefix = record.children().get(NAME).map(|name| name.value()).unwrap_or_default();
        let own = record.children().filter(|route| route.kind == SUB_RECORD);
        routes.extend(own.map(|route| Route::new(prefix, |field| number(&route, field))));
    }
    routes
}

#[derive(Clone, Debug, Serialize)]
pub struct StrategyChoice {
    pub prefix: String,
    /// As the config file has it, such as `asf/max-timeouts~5`.
    pub strategy: String,
    /// Its whole NDN name.
    pub name: String,
}

impl StrategyChoice {
    pub fn new(prefix: &[u8], name: &[u8]) -> Self {
        let strategy = h2c_core::strategy::Strategies::text_of(name);
        Self { prefix: Uri(prefix).to_string(), strategy, name: Uri(name).to_string() }
    }
}

pub fn strategy_choices(content: &[u8]) -> Vec<StrategyChoice> {
    let read = |record: Element<'_>| {
        let name = record.children().get(STRATEGY)?.children().get(NAME)?;
        Some(StrategyChoice::new(record.children().get(NAME)?.value(), name.value()))
    };
    records(content).filter_map(read).collect()
}

#[derive(Clone, Debug, Serialize)]
pub struct Cache {
    pub capacity_packets: u64,
    pub admit: bool,
    pub serve: bool,
    pub dram_packets: u64,
    pub hits: u64,
    pub misses: u64,
}

pub fn cache(content: &[u8]) -> Option<Cache> {
    let record = records(content).next()?;
    let flags = number(&record, FLAGS)?;
    Some(Cache {
        capacity_packets: number(&record, CAPACITY)?,
        admit: flags & CS_ADMIT != 0,
        serve: flags & CS_SERVE != 0,
        dram_packets: number(&record, N_CS_ENTRIES)?,
        hits: number(&record, N_HITS)?,
        misses: number(&record, N_MISSES)?,
    })
}
