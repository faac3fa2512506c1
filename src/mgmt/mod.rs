//! NFD's management protocol, served under `/localhost/nfd`. It runs on the control thread and does no I/O: it
//! takes Interests, acts through [`Host`], and queues the Data to send.

pub mod client;
mod commands;
mod datasets;
pub mod face_info;
pub mod metrics;
mod publisher;
pub mod records;
pub mod status;

use std::collections::BTreeMap;

use h2c_core::faces::{FaceId, FaceTable};
use h2c_core::rib::Rib;
use h2c_core::strategy::Choice;
use h2c_io::face::address::Remote;
use h2c_mem::time::Time;
use h2c_wire::ccnx;
use h2c_wire::mgmt::{self as codec, Parameters, Response};
use h2c_wire::name::{LOCALHOST, MANAGEMENT};
use h2c_wire::tlv::Reader;

use self::face_info::{FaceEvent, FaceInfo, Persistency};
use self::publisher::Publisher;
pub use self::publisher::snapshot_bytes;
use self::status::Status;

/// A command that is waiting for its answer.
#[derive(Clone, Debug)]
pub struct Request {
    /// The Interest's whole name, which the reply must carry.
    name: Vec<u8>,
    from: FaceId,
    parameters: Parameters,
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
    started_unix_ms: u64,
    idle_timeout_ms: u64,
}

/// The choices of NFD's stock configuration.
const STOCK_STRATEGIES: [(&[u8], &str); 4] = [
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
            started_unix_ms: h2c_io::clock::unix_ms(),
            idle_timeout_ms,
        }
    }

    /// Data packets to send, each with the only face that may have it. Publish the RIB first, so that a route works
    /// by the time its reply arrives.
    pub fn take_replies(&mut self) -> Vec<(FaceId, Vec<u8>)> {
        std::mem::take(&mut self.publisher.outbox)
    }

    pub fn tick(&mut self, now: Time) {
        self.rib.expire(now);
        self.publisher.expire(now);
    }

    pub fn on_interest(
        &mut self,
        name: &[u8],
        lifetime_ms: u64,
        from: FaceId,
        host: &mut impl Host,
        now: Time,
    ) {
        let Some(rest) = name.strip_prefix(MANAGEMENT) else { return };
        if !host.faces().get(&from).is_some_and(|face| face.may_manage) {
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
        if topic == ("faces", "events") {
            return self.publisher.on_event_interest(from, name, now.after_ms(lifetime_ms), now);
        }
        if let Some(command) = commands::find(topic) {
            let parameters =
                argument.and_then(Parameters::decode).filter(|parameters| command.accepts(parameters));
            let response = match parameters {
                Some(parameters) => match ccnx::uri::check_chunks(parameters.name(), self.chunk_type) {
                    Ok(()) => self.run(command, Request { name: name.to_vec(), from, parameters }, host, now),
                    Err(error) => Some(Response::error(400, error.to_string())),
                },
                None => Some(Response::error(400, "Malformed command")),
            };
            if let Some(response) = response {
                self.publisher.respond(from, name, &response);
            }
            return;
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
