//! Turns responses, datasets and face events into Data.
//!
//! None of it enters the cache, so a dataset is always current. Its later segments and recent events are served
//! from here, within limits. Each packet is addressed to the face that asked for it.

use std::collections::{HashMap, VecDeque};

use h2c_core::faces::FaceId;
use h2c_io::clock::unix_ms;
use h2c_mem::time::Time;
use h2c_wire::data::DataBuilder;
use h2c_wire::mgmt::Response;
use h2c_wire::name::MANAGEMENT;
use h2c_wire::segment::{Chunk, Numbering};
use h2c_wire::tlv::Writer;
use h2c_wire::{MAX_PACKET_BYTES, name};

const FRESHNESS_MS: u64 = 1000;
const CONTENT_TYPE_NACK: u64 = 3;
const SEGMENT_BYTES: usize = 8000;
/// Everything in a Data but its name and content, and a link header.
const OVERHEAD_BYTES: usize = 200;
const SNAPSHOT_IDLE_MS: u64 = 10_000;
const MAX_SNAPSHOTS: usize = 1024;
const MAX_EVENTS: usize = 1024;

/// The room for datasets that are being read, in a router with that limit on routes. The newest is kept whatever
/// its size.
pub fn snapshot_bytes(routes: usize) -> usize {
    ((24 << 20) + 256 * routes).min(256 << 20)
}

/// The events that one face's Interests are waiting for.
struct Subscriber {
    last_event: u64,
    until: Time,
}

struct Snapshot {
    asker: FaceId,
    /// No other face may read it.
    is_private: bool,
    /// With its version.
    name: Vec<u8>,
    content: Vec<u8>,
    used_at: Time,
}

impl Snapshot {
    fn segment(&self, number: u64) -> Option<Vec<u8>> {
        let size = SEGMENT_BYTES.min(MAX_PACKET_BYTES.checked_sub(self.name.len() + OVERHEAD_BYTES)?).max(1);
        let last = (self.content.len().saturating_sub(1) / size) as u64;
        let content =
            (number <= last).then(|| self.content.chunks(size).nth(number as usize).unwrap_or_default())?;
        let mut name = self.name.clone();
        name.put_number(name::SEGMENT, number);
        let final_block = (number == last).then(|| &name[self.name.len()..]);
        Some(
            DataBuilder {
                name: &name,
                freshness_ms: Some(FRESHNESS_MS),
                final_block,
                content,
                ..DataBuilder::default()
            }
            .build(),
        )
    }
}

#[derive(Default)]
pub struct Publisher {
    pub outbox: Vec<(FaceId, Vec<u8>)>,
    snapshots: VecDeque<Snapshot>,
    max_snapshot_bytes: usize,
    last_version: u64,
    /// The latest events, each with its time.
    events: VecDeque<(Time, Vec<u8>)>,
    next_event: u64,
    subscribers: HashMap<FaceId, Subscriber>,
}

fn events_name() -> Vec<u8> {
    [MANAGEMENT, b"\x08\x05faces\x08\x06events"].concat()
}

impl Publisher {
    pub fn new(max_snapshot_bytes: usize) -> Self {
        Self { max_snapshot_bytes, ..Self::default() }
    }

    pub fn remove_face(&mut self, face: FaceId) {
        self.subscribers.remove(&face);
        self.drop_private(face);
    }

    fn drop_private(&mut self, face: FaceId) {
        self.snapshots.retain(|snapshot| !(snapshot.is_private && snapshot.asker == face));
    }

    pub fn respond(&mut self, to: FaceId, name: &[u8], response: &Response) {
        self.reply(to, name, response, None);
    }

    /// The content type keeps a client from reading the refusal as the dataset.
    pub fn refuse_dataset(&mut self, to: FaceId, name: &[u8], response: &Response) {
        self.reply(to, name, response, Some(CONTENT_TYPE_NACK));
    }

    fn reply(&mut self, to: FaceId, name: &[u8], response: &Response, content_type: Option<u64>) {
        // The reply repeats the command's name, which holds the parameters, so a huge one leaves no room for a body.
        let contents = [response.encode(), Response::error(response.code, "").encode()];
        if let Some(content) =
            contents.iter().find(|content| name.len() + content.len() + OVERHEAD_BYTES <= MAX_PACKET_BYTES)
        {
            self.outbox.push((
                to,
                DataBuilder {
                    name,
                    content_type,
                    freshness_ms: Some(FRESHNESS_MS),
                    content,
                    ..DataBuilder::default()
                }
                .build(),
            ));
        }
    }

    /// Sends the first segment of a new version, and keeps the rest for a while.
    pub fn publish(&mut self, to: FaceId, name: &[u8], content: Vec<u8>, is_private: bool, now: Time) {
        if is_private {
            // A capture's reader asks for more only when it has read the last.
            self.drop_private(to);
        }
        self.last_version = unix_ms().max(self.last_version + 1);
        let mut snapshot = Snapshot { asker: to, is_private, name: name.to_vec(), content, used_at: now };
        snapshot.name.put_number(name::VERSION, self.last_version);
        self.outbox.extend(snapshot.segment(0).map(|data| (to, data)));
        self.snapshots.push_back(snapshot);
        let bytes = |snapshots: &VecDeque<Snapshot>| {
            snapshots.iter().map(|snapshot| snapshot.name.len() + snapshot.content.len()).sum::<usize>()
        };
        while self.snapshots.len() > MAX_SNAPSHOTS
            || (self.snapshots.len() > 1 && bytes(&self.snapshots) > self.max_snapshot_bytes)
        {
            // A face that asks for many loses its own before others lose theirs.
            let mut earlier = self.snapshots.range(..self.snapshots.len() - 1);
            let own = earlier.position(|snapshot| snapshot.asker == to);
            self.snapshots.remove(own.unwrap_or(0));
        }
    }

    /// False unless `name` asks for a segment. One that does not exist gets no answer, as in NFD.
    pub fn on_segment_interest(&mut self, from: FaceId, name: &[u8], now: Time) -> bool {
        let chunk = Chunk::of(name);
        let stem = &name[..chunk.stem_len.into()];
        let found = self
            .snapshots
            .iter()
            .rposition(|snapshot| snapshot.name == stem && (!snapshot.is_private || snapshot.asker == from));
        if let Some(snapshot) = found.and_then(|at| self.snapshots.remove(at)) {
            self.outbox.extend(snapshot.segment(chunk.number).map(|data| (from, data)));
            self.snapshots.push_back(Snapshot { used_at: now, ..snapshot });
        }
        found.is_some() || chunk.numbering == Numbering::Segment
    }

    pub fn expire(&mut self, now: Time) {
        while self.snapshots.front().is_some_and(|oldest| now.ms_since(oldest.used_at) > SNAPSHOT_IDLE_MS) {
            self.snapshots.pop_front();
        }
    }

    /// A subscriber first asks for any fresh event, and then for each following one by number.
    pub fn on_event_interest(&mut self, from: FaceId, name: &[u8], expiry: Time, now: Time) {
        let chunk = Chunk::of(name);
        let first = self.next_event - self.events.len() as u64;
        let event = match chunk.numbering {
            Numbering::Sequence if chunk.number < first => return,
            Numbering::Sequence => self.events.get((chunk.number - first) as usize),
            _ => self.events.iter().find(|event| now.ms_since(event.0) < FRESHNESS_MS),
        };
        if let Some(event) = event {
            return self.outbox.push((from, event.1.clone()));
        }
        let awaited = if chunk.numbering == Numbering::Sequence { chunk.number } else { self.next_event };
        let subscriber = self.subscribers.entry(from).or_insert(Subscriber { last_event: 0, until: expiry });
        subscriber.last_event = subscriber.last_event.max(awaited);
        subscriber.until = subscriber.until.max(expiry);
    }

    pub fn notify(&mut self, content: &[u8], now: Time) {
        let mut name = events_name();
        name.put_number(name::SEQUENCE, self.next_event);
        let data =
            DataBuilder { name: &name, freshness_ms: Some(FRESHNESS_MS), content, ..DataBuilder::default() }
                .build();
        self.subscribers
            .retain(|_, subscriber| now <= subscriber.until && self.next_event <= subscriber.last_event);
        self.outbox.extend(self.subscribers.keys().map(|&face| (face, data.clone())));
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back((now, data));
        self.next_event += 1;
    }
}
