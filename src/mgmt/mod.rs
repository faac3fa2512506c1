//! NFD's management protocol, served under `/localhost/nfd` and for neighbours `/localhop/nfd`. It runs on the control
//! thread and uses no socket: it takes packets, acts through [`Host`], and queues the packets to send.

mod access;
pub mod announcement;
mod arrivals;
pub mod client;
mod commands;
mod datasets;
pub mod face_info;
mod gate;
mod learning;
pub mod metrics;
pub mod overview;
mod publisher;
mod readvertise;
pub mod records;
mod routes;
pub mod status;

use std::collections::BTreeMap;

use h2c_core::counters::Counter;
use h2c_core::faces::{FaceId, FaceTable};
use h2c_core::rib::Rib;
use h2c_core::strategy::Choice;
use h2c_io::face::address::Remote;
use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::interest::Interest;
use h2c_wire::lp::LinkFields;
use h2c_wire::mgmt::{self as codec, Parameters, Response};
use h2c_wire::name::{LOCALHOST, MANAGEMENT, REMOTE_MANAGEMENT};
use h2c_wire::tlv::Reader;

use self::face_info::{FaceEvent, FaceInfo, Persistency};
use self::gate::{Gate, Validators};
use self::learning::Learning;
use self::publisher::Publisher;
pub use self::publisher::snapshot_bytes;
use self::readvertise::Readvertiser;
use self::status::Status;
use crate::config::Config;

/// A command that is waiting for its answer.
#[derive(Clone, Debug)]
pub struct Request {
    /// The Interest's whole name, which the reply must carry.
    name: Vec<u8>,
    from: FaceId,
    /// It is under `/localhop/nfd`.
    is_remote: bool,
    parameters: Parameters,
}

/// A packet that management sends, other than a reply.
pub enum Message {
    /// To one face, or by the routes.
    Interest { packet: Vec<u8>, via: Option<FaceId> },
    /// Straight to a face that has been waiting for it.
    Data { packet: Vec<u8>, to: FaceId, fields: LinkFields },
}

/// The certificates and keys that the settings name, read and ready.
pub struct Security {
    validators: Validators,
    readvertisers: Vec<Readvertiser>,
    pub warnings: Vec<String>,
}

impl Security {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let mut warnings = Vec::new();
        let validators = Validators::load(config, &mut warnings)?;
        Ok(Self { validators, readvertisers: Readvertiser::load(config)?, warnings })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSettings {
    /// The most packets in DRAM, if that is limited as well as the bytes.
    pub max_chunks: Option<u64>,
    pub admits: bool,
    pub serves: bool,
}

/// What the router tells management.
pub enum Notice {
    Face(FaceEvent, FaceInfo),
    Created(Request, Result<FaceId, Response>),
    Erased(Request, Result<usize, Response>),
}

/// The router, as management sees it.
pub trait Host {
    fn table(&self) -> &FaceTable;
    fn faces(&self) -> &BTreeMap<FaceId, FaceInfo>;
    fn channels(&self) -> Vec<String>;
    fn find_face(&self, remote: Remote, local: Option<&str>) -> Option<FaceId>;
    /// Ends in a [`Notice::Created`].
    fn create_face(&mut self, remote: Remote, persistency: Persistency, request: Request);
    fn set_persistency(&mut self, face: FaceId, persistency: Persistency);
    fn destroy_face(&mut self, face: FaceId);
    /// Why the face cannot have link reliability, if it cannot.
    fn check_reliability(&self, face: FaceId) -> Result<(), &'static str>;
    /// Whether a new face to there would have local scope.
    fn would_be_local(&self, remote: Remote) -> bool;
    fn count(&self, counter: Counter);
    fn configure_cache(&mut self, settings: CacheSettings);
    /// Ends in a [`Notice::Erased`].
    fn erase(&mut self, prefix: &[u8], limit: usize, request: Request);
    fn status(&mut self) -> Status;
    /// The SSD operations since the last call, as text. The first call starts the recording.
    fn ssd_operations(&mut self) -> String;
    /// What has crossed `faces` since `reader` last asked.
    fn capture(&mut self, reader: FaceId, faces: Vec<FaceId>) -> Result<Vec<u8>, Response>;
}

impl Request {
    /// The local endpoint that a `faces/create` asks for.
    pub fn local_uri(&self) -> Option<&str> {
        self.parameters.text(codec::LOCAL_URI)
    }
}

pub struct Management {
    pub rib: Rib,
    pub chunk_type: u16,
    cache: CacheSettings,
    publisher: Publisher,
    gate: Gate<access::Subject>,
    learning: Learning,
    readvertisers: Vec<Readvertiser>,
    messages: Vec<Message>,
    started_unix_ms: u64,
    idle_timeout_ms: u64,
}

/// `/localhop/nfd/rib`.
const REMOTE_RIB: &[u8] = b"\x08\x08localhop\x08\x03nfd\x08\x03rib";

/// The choices of NFD's stock configuration.
pub const STOCK_STRATEGIES: [(&[u8], &str); 4] = [
    (&[], "best-route"),
    (LOCALHOST, "multicast"),
    (MANAGEMENT, "best-route"),
    (b"\x08\x03ndn\x08\x09broadcast", "multicast"),
];

pub fn stock_strategy(prefix: &[u8]) -> Option<Choice> {
    STOCK_STRATEGIES.iter().find(|choice| choice.0 == prefix).map(|choice| Choice::built_in(choice.1))
}

impl Management {
    pub fn new(mut rib: Rib, idle_timeout_ms: u64) -> Self {
        let fits = "an empty RIB has room";
        rib.edit_fib(MANAGEMENT, FaceId::MANAGEMENT, Some(0)).expect(fits);
        for (prefix, label) in STOCK_STRATEGIES {
            rib.set_strategy(prefix, Choice::built_in(label)).expect(fits);
        }
        let cache = CacheSettings { max_chunks: None, admits: true, serves: true };
        Self {
            publisher: Publisher::new(snapshot_bytes(rib.limit())),
            rib,
            chunk_type: ccnx::DEFAULT_CHUNK_TYPE,
            cache,
            gate: Gate::default(),
            learning: Learning::default(),
            readvertisers: Vec::new(),
            messages: Vec::new(),
            started_unix_ms: h2c_io::clock::unix_ms(),
            idle_timeout_ms,
        }
    }

    /// Data packets to send, each with the only face that may have it. Publish the RIB first, so that a route works
    /// by the time its reply arrives.
    pub fn take_replies(&mut self) -> Vec<(FaceId, Vec<u8>)> {
        std::mem::take(&mut self.publisher.outbox)
    }

    pub fn take_messages(&mut self) -> Vec<Message> {
        self.messages.append(&mut self.gate.messages);
        std::mem::take(&mut self.messages)
    }

    pub fn secure(&mut self, Security { validators, mut readvertisers, .. }: Security, now: Time) {
        self.gate.configure(validators);
        if self
            .rib
            .edit_fib(REMOTE_RIB, FaceId::MANAGEMENT, self.gate.is_open_to_neighbours().then_some(0))
            .is_err()
        {
            tracing::warn!(
                "neighbours cannot register, since there is no room for another route (limits.routes)"
            );
        }
        // A gateway asks the sender of a command for the certificate that signed it.
        for (owners, cost) in [(&self.readvertisers, None), (&readvertisers, Some(0))] {
            for name in owners.iter().flat_map(Readvertiser::signers).map(|signer| signer.certificate.name())
            {
                if self.rib.edit_fib(name, FaceId::MANAGEMENT, cost).is_err() {
                    tracing::warn!("there is no room for the route that serves {}", h2c_wire::uri::Uri(name));
                }
            }
        }
        for readvertiser in &mut readvertisers {
            readvertiser.succeed(&mut self.readvertisers, now);
        }
        self.rib.note_changes(!readvertisers.is_empty());
        self.readvertisers = readvertisers;
    }

    /// Limits the number of packets in DRAM.
    pub fn limit_cache(&mut self, max_chunks: Option<u64>, host: &mut impl Host) {
        self.cache.max_chunks = max_chunks;
        host.configure_cache(self.cache);
    }

    pub fn tick(&mut self, host: &mut impl Host, now: Time) {
        self.rib.expire(now);
        self.publisher.expire(now);
        self.gate.tick(now);
        self.obey_verdicts(host, now);
    }

    /// Call once the RIB is published.
    pub fn readvertise(&mut self, table: &FaceTable, now: Time) {
        let changed = self.rib.take_changes();
        for readvertiser in &mut self.readvertisers {
            if !changed.is_empty() {
                readvertiser.on_changes(&changed, &self.rib, now);
            }
            readvertiser.tick(&self.rib, table, &mut self.messages, now);
        }
    }

    pub fn on_interest(&mut self, interest: &Interest<&[u8]>, from: FaceId, host: &mut impl Host, now: Time) {
        let (name, lifetime_ms) = (interest.name().as_bytes(), interest.lifetime_ms());
        let remote = name.strip_prefix(REMOTE_MANAGEMENT).filter(|_| self.gate.is_open_to_neighbours());
        let Some(rest) = remote.or(name.strip_prefix(MANAGEMENT)) else {
            let mut signers = self.readvertisers.iter().flat_map(Readvertiser::signers);
            let asked = signers.find(|signer| signer.certificate.name() == name);
            return self.publisher.outbox.extend(asked.map(|signer| (from, signer.packet.clone())));
        };
        if remote.is_none() && !host.faces().get(&from).is_some_and(|face| face.may_manage) {
            return self.publisher.respond(
                from,
                name,
                &Response::error(403, "Management is not allowed on this face"),
            );
        }
        let parts: Vec<_> = Reader::new(rest).take(3).collect();
        let word = |at: usize| {
            parts.get(at).and_then(|part| std::str::from_utf8(part.value()).ok()).unwrap_or_default()
        };
        let (topic, argument) = ((word(0), word(1)), parts.get(2).map(|part| part.value()));
        if remote.is_some() && !matches!(topic, ("rib", "register" | "unregister" | "announce")) {
            return self.publisher.refuse_dataset(from, name, &Response::error(501, "Unsupported command"));
        }
        if topic == ("faces", "events") {
            return self.publisher.on_event_interest(from, name, now.after_ms(lifetime_ms), now);
        }
        let command = commands::find(topic);
        if command.is_some() || topic == ("rib", "announce") {
            return self.on_command(command, argument, interest, from, host, now);
        }
        if !self.publisher.on_segment_interest(from, name, now) {
            match self.dataset(topic, argument, from, host, now) {
                Ok(content) => self.publisher.publish(from, name, content, topic == ("h2c", "capture"), now),
                Err(response) => self.publisher.refuse_dataset(from, name, &response),
            }
        }
    }

    pub fn on_notice(&mut self, notice: Notice, host: &mut impl Host, now: Time) {
        match notice {
            Notice::Face(event, info) => {
                if event == FaceEvent::Destroyed {
                    self.rib.remove_face(info.id);
                    self.publisher.remove_face(info.id);
                }
                self.publisher.notify(&info.encode_event(event, host.table()), now);
            }
            Notice::Created(request, result) => {
                let response = result.and_then(|face| commands::finish_create(face, &request, host));
                self.respond(&request, &response.unwrap_or_else(|refusal| refusal));
            }
            Notice::Erased(request, result) => {
                let body = |count: usize| {
                    Parameters::named(request.parameters.name()).with(codec::COUNT, count as u64)
                };
                self.respond(
                    &request,
                    &result.map_or_else(|refusal| refusal, |count| Response::ok(body(count))),
                );
            }
        }
    }

    fn respond(&mut self, request: &Request, response: &Response) {
        self.publisher.respond(request.from, &request.name, response);
    }
}
