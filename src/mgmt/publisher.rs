//! Turns responses, datasets and face events into Data.
//!
//! None of it enters the cache, so a dataset is always current. Its later segments and recent events are served
//! from here, within fixed limits.

use std::collections::VecDeque;

use super::codec::Response;
use crate::time::{Time, unix_ms};
use crate::wire::MAX_PACKET_BYTES;
use crate::wire::data::DataBuilder;
use crate::wire::name::{self, MANAGEMENT};
use crate::wire::segment::{Chunk, Numbering};
use crate::wire::tlv::Writer;

const FRESHNESS_MS: u64 = 1000;
const CONTENT_TYPE_NACK: u64 = 3;
const SEGMENT_BYTES: usize = 8000;
/// Everything in a Data but its name and content, and a link header.
const OVERHEAD_BYTES: usize = 200;
const SNAPSHOT_IDLE_MS: u64 = 10_000;
const MAX_SNAPSHOTS: usize = 1024;
const MAX_SNAPSHOT_BYTES: usize = 256 << 20;
const MAX_EVENTS: usize = 1024;

struct Snapshot {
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
    pub outbox: Vec<Vec<u8>>,
    snapshots: VecDeque<Snapshot>,
    last_version: u64,
    /// The latest events, each with its time.
    events: VecDeque<(Time, Vec<u8>)>,
    next_event: u64,
    /// Until when some Interest is waiting for an event that has not happened.
    awaited_until: Time,
}

fn events_name() -> Vec<u8> {
    [MANAGEMENT, b"\x08\x05faces\x08\x06events"].concat()
}

impl Publisher {
    pub fn respond(&mut self, name: &[u8], response: &Response) {
        self.reply(name, response, None);
    }

    /// The content type keeps a client from reading the refusal as the dataset.
    pub fn refuse_dataset(&mut self, name: &[u8], response: &Response) {
        self.reply(name, response, Some(CONTENT_TYPE_NACK));
    }

    fn reply(&mut self, name: &[u8], response: &Response, content_type: Option<u64>) {
        // The reply repeats the command's name, which holds the parameters, so a huge one leaves no room for a body.
        let contents = [response.encode(), Response::error(response.code, "").encode()];
        if let Some(content) =
            contents.iter().find(|content| name.len() + content.len() + OVERHEAD_BYTES <= MAX_PACKET_BYTES)
        {
            self.outbox.push(
                DataBuilder {
                    name,
                    content_type,
                    freshness_ms: Some(FRESHNESS_MS),
                    content,
                    ..DataBuilder::default()
                }
                .build(),
            );
        }
    }

    /// Sends the first segment of a new version, and keeps the rest for a while.
    pub fn publish(&mut self, name: &[u8], content: Vec<u8>, now: Time) {
        self.last_version = unix_ms().max(self.last_version + 1);
        let mut snapshot = Snapshot { name: name.to_vec(), content, used_at: now };
        snapshot.name.put_number(name::VERSION, self.last_version);
        self.outbox.extend(snapshot.segment(0));
        self.snapshots.push_back(snapshot);
        let bytes = |snapshots: &VecDeque<Snapshot>| {
            snapshots.iter().map(|snapshot| snapshot.content.len()).sum::<usize>()
        };
        while self.snapshots.len() > MAX_SNAPSHOTS
            || (self.snapshots.len() > 1 && bytes(&self.snapshots) > MAX_SNAPSHOT_BYTES)
        {
            self.snapshots.pop_front();
        }
    }

    /// False unless `name` asks for a segment. One that does not exist gets no answer, as in NFD.
    pub fn on_segment_interest(&mut self, name: &[u8], now: Time) -> bool {
        let chunk = Chunk::of(name);
        let stem = &name[..chunk.stem_len.into()];
        let found = self.snapshots.iter().rposition(|snapshot| snapshot.name == stem);
        if let Some(snapshot) = found.and_then(|at| self.snapshots.remove(at)) {
            self.outbox.extend(snapshot.segment(chunk.number));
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
    pub fn on_event_interest(&mut self, name: &[u8], expiry: Time, now: Time) {
        let chunk = Chunk::of(name);
        let first = self.next_event - self.events.len() as u64;
        let event = match chunk.numbering {
            Numbering::Sequence if chunk.number < first => return,
            Numbering::Sequence => self.events.get((chunk.number - first) as usize),
            _ => self.events.iter().find(|event| now.ms_since(event.0) < FRESHNESS_MS),
        };
        match event {
            Some(event) => self.outbox.push(event.1.clone()),
            None => self.awaited_until = self.awaited_until.max(expiry),
        }
    }

    pub fn notify(&mut self, content: &[u8], now: Time) {
        let mut name = events_name();
        name.put_number(name::SEQUENCE, self.next_event);
        let data =
            DataBuilder { name: &name, freshness_ms: Some(FRESHNESS_MS), content, ..DataBuilder::default() }
                .build();
        if now <= self.awaited_until {
            self.outbox.push(data.clone());
        }
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back((now, data));
        self.next_event += 1;
    }
}
