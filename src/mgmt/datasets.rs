//! The status datasets, and H2C's own under `h2c`. NFD's leave out CCNx prefixes, which its clients cannot read.

use h2c_core::counters::Counter;
use h2c_core::faces::FaceId;
use h2c_core::fib::NextHops;
use h2c_core::rib::Route;
use h2c_io::clock::unix_ms;
use h2c_io::face::address::parse_socket_address;
use h2c_mem::pool::Pool;
use h2c_mem::time::Time;
use h2c_wire::ccnx::key::is_key;
use h2c_wire::mgmt::*;
use h2c_wire::name::{MANAGEMENT, REMOTE_MANAGEMENT};
use h2c_wire::tlv;
use h2c_wire::tlv::{NAME, Reader, Writer, nested};

use super::face_info::FaceInfo;
use super::status::Status;
use super::{Host, Management, REMOTE_RIB};

/// NFD counts capacity in packets. Unless an operator has set that, it is given for packets of this size.
const TYPICAL_PACKET_BYTES: usize = 4200;

impl Management {
    pub(super) fn dataset(
        &mut self,
        topic: (&str, &str),
        argument: Option<&[u8]>,
        from: FaceId,
        host: &mut impl Host,
        now: Time,
    ) -> Result<Vec<u8>, Response> {
        Ok(match topic {
            ("status", "general") => self.general(&host.status()),
            ("faces", "list") => self.faces(host, now, |_| true),
            ("faces", "query") => {
                let filter = argument.and_then(|bytes| Reader::new(bytes).get(FACE_QUERY_FILTER));
                let filter = filter.ok_or_else(|| Response::error(400, "Malformed filter"))?;
                self.faces(host, now, |face| filter.children().all(|test| passes(face, &test)))
            }
            ("faces", "channels") => {
                let channel =
                    |uri: &String| nested(CHANNEL_STATUS, |out| out.put_element(LOCAL_URI, uri.as_bytes()));
                host.channels().iter().flat_map(channel).collect()
            }
            ("fib", "list") => self.fib(),
            ("rib", "list") => self.routes(now, false),
            ("h2c", "ccnx-routes") => self.routes(now, true),
            ("cs", "info") => self.cache_info(&host.status()),
            ("strategy-choice", "list") | ("h2c", "ccnx-strategies") => {
                let choice = |(prefix, strategy): (_, &h2c_core::strategy::Choice)| {
                    named_record(prefix, |out| {
                        out.put(&nested(STRATEGY, |out| out.put_element(NAME, strategy.name())))
                    })
                };
                self.rib
                    .strategies()
                    .filter(|choice| is_key(choice.0) == (topic.0 == "h2c"))
                    .flat_map(choice)
                    .collect()
            }
            ("h2c", "ssd-operations") => host.ssd_operations().into_bytes(),
            ("h2c", "capture") => {
                let ids = argument.and_then(|ids| {
                    str::from_utf8(ids).ok()?.split(',').map(|id| id.parse().ok().map(FaceId)).collect()
                });
                host.capture(from, ids.ok_or_else(|| Response::error(400, "Malformed face ids"))?)?
            }
            ("h2c", "status") => serde_json::to_vec(&self.status(host)).expect("it has only string keys"),
            _ => return Err(Response::error(501, "Unsupported command")),
        })
    }

    pub fn status(&self, host: &mut impl Host) -> Status {
        let own = 1 + usize::from(self.gate.is_open_to_neighbours());
        let status = host.status();
        let requests: u64 = status.totals.served().iter().sum();
        let hit_ratio = (requests > 0).then(|| status.hits() as f64 / requests as f64);
        Status { routes: self.rib.route_count().saturating_sub(own) as u64, hit_ratio, ..status }
    }

    pub(super) fn cache_capacity(&self, status: &Status) -> u64 {
        self.cache
            .max_chunks
            .unwrap_or(status.dram_capacity_bytes / Pool::footprint_of(TYPICAL_PACKET_BYTES) as u64)
    }

    pub(super) fn cache_flags(&self) -> u64 {
        u64::from(self.cache.admits) * CS_ADMIT + u64::from(self.cache.serves) * CS_SERVE
    }

    fn general(&self, status: &Status) -> Vec<u8> {
        use Counter::*;
        let (fib, pit) = (self.rib.prefixes() as u64, status.get(PitEntries));
        // Start and current time, then the name tree, FIB, PIT, measurements and content store, in that order.
        let tables =
            (129..).zip([self.started_unix_ms, unix_ms(), fib + pit, fib, pit, 0, status.get(DramChunks)]);
        let kinds = N_IN.into_iter().chain(N_OUT).chain([153, 154]);
        let mut counts =
            [InterestsIn, DataIn, NacksIn, InterestsOut, DataOut, NacksOut, Satisfied, Unsatisfied]
                .map(|counter| status.get(counter));
        // NFD makes a PIT entry even for a hit, and counts it as satisfied.
        counts[6] += status.hits();
        let mut out = Vec::new();
        out.put_element(128, format!("h2c-{}", status.version).as_bytes());
        tables.chain(kinds.zip(counts)).for_each(|(field, value)| out.put_number(field, value));
        out
    }

    fn cache_info(&self, status: &Status) -> Vec<u8> {
        let fields = [
            (CAPACITY, self.cache_capacity(status)),
            (FLAGS, self.cache_flags()),
            (N_CS_ENTRIES, status.get(Counter::DramChunks)),
            (N_HITS, status.hits()),
            (N_MISSES, status.get(Counter::Misses)),
        ];
        numbers(RECORD, fields)
    }

    fn faces(&self, host: &impl Host, now: Time, wanted: impl Fn(&FaceInfo) -> bool) -> Vec<u8> {
        let status = |face: &FaceInfo| {
            let deadline = face.idle_deadline(host.table(), self.idle_timeout_ms);
            face.encode_status(host.table(), deadline.map(|deadline| deadline.ms_since(now)))
        };
        host.faces().values().filter(|face| wanted(face)).flat_map(status).collect()
    }

    fn fib(&self) -> Vec<u8> {
        let mut content = Vec::new();
        for (prefix, _) in self.rib.iter().filter(|(prefix, _)| !is_key(prefix)) {
            let mut hops = NextHops::new();
            self.rib.read(|routes| {
                routes.fib.get(prefix).is_some() && routes.fib.hops_of_longest(prefix, &mut hops)
            });
            let records = hops
                .iter()
                .flat_map(|hop| numbers(SUB_RECORD, [(FACE_ID, hop.face.0.into()), (COST, hop.cost)]));
            if !hops.is_empty() {
                content.extend(named_record(prefix, |out| out.extend(records)));
            }
        }
        content
    }

    fn routes(&self, now: Time, of_ccnx: bool) -> Vec<u8> {
        let mut content = Vec::new();
        // NFD lists its own two prefixes as routes. Here they are only in the FIB.
        let own = Route {
            face: FaceId::MANAGEMENT,
            origin: ORIGIN_APP,
            cost: 0,
            flags: ROUTE_CHILD_INHERIT,
            expiry: None,
        };
        for (prefix, routes) in self.rib.iter().filter(|(prefix, _)| is_key(prefix) == of_ccnx) {
            let (prefix, routes) = match prefix {
                MANAGEMENT => (prefix, &[own][..]),
                REMOTE_RIB if self.gate.is_open_to_neighbours() => (REMOTE_MANAGEMENT, &[own][..]),
                _ if routes.is_empty() => continue,
                _ => (prefix, routes),
            };
            let records = routes.iter().flat_map(|route| {
                let fields = [
                    (FACE_ID, route.face.0.into()),
                    (ORIGIN, route.origin),
                    (COST, route.cost),
                    (FLAGS, route.flags),
                ];
                numbers(
                    SUB_RECORD,
                    fields.into_iter().chain(route.expiry.map(|at| (EXPIRATION_PERIOD, at.ms_since(now)))),
                )
            });
            content.extend(named_record(prefix, |out| out.extend(records)));
        }
        content
    }
}

fn numbers(kind: u32, fields: impl IntoIterator<Item = (u32, u64)>) -> Vec<u8> {
    nested(kind, |out| fields.into_iter().for_each(|(field, value)| out.put_number(field, value)))
}

fn named_record(prefix: &[u8], rest: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    nested(RECORD, |out| {
        out.put_element(NAME, prefix);
        rest(out);
    })
}

/// A zone may be asked for by number, and the address of a UDP channel such as `udp4://0.0.0.0:6363` stands for
/// all of its faces.
fn is_same_uri(listed: &str, asked: &[u8], may_be_channel: bool) -> bool {
    let parts = || {
        let (listed, asked) = (listed.split_once("://")?, str::from_utf8(asked).ok()?.split_once("://")?);
        let addresses = (parse_socket_address(listed.1).ok()?, parse_socket_address(asked.1).ok()?);
        (listed.0 == asked.0).then_some(addresses)
    };
    listed.as_bytes() == asked
        || parts().is_some_and(|(ours, theirs)| {
            ours == theirs || (may_be_channel && theirs.ip().is_unspecified() && ours.port() == theirs.port())
        })
}

/// Whether a face passes one field of a FaceQueryFilter.
fn passes(face: &FaceInfo, test: &tlv::Element<'_>) -> bool {
    let has_scheme =
        |uri: &str| uri.split_once("://").is_some_and(|(scheme, _)| scheme.as_bytes() == test.value());
    match test.kind {
        FACE_ID => test.number() == Ok(face.id.0.into()),
        URI_SCHEME => has_scheme(&face.remote_uri) || has_scheme(&face.local_uri),
        URI => is_same_uri(&face.remote_uri, test.value(), false),
        LOCAL_URI => is_same_uri(&face.local_uri, test.value(), face.is_datagram()),
        kind => face.traits().iter().all(|&(field, value)| field != kind || test.number() == Ok(value)),
    }
}
