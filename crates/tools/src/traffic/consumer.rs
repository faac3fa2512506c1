//! Sends Interests, with a fixed window or at a fixed rate, and accounts for every one.
//!
//! A forwarder answers only once for a name that one face asks for twice. So a request for a name that is still
//! pending waits for that answer before it is sent.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::Result;
use h2c_core::forward::MAX_BURST;
use h2c_core::packet::Kind;
use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;
use h2c_wire::MAX_FRAME_BYTES;
use hdrhistogram::Histogram;

use super::catalogue::{Catalogue, ChunkId, Head};
use super::connection::{Connection, Received};
use super::trend::Trend;
use super::workload::Downloads;

/// The most requests outstanding. At a fixed rate, later ones wait, and that counts in their latency.
pub const MAX_WINDOW: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    Window(usize),
    /// Interests a second.
    Rate(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub pace: Pace,
    pub lifetime_ms: u16,
    /// Compare every byte of content.
    pub verify: bool,
    /// Keep polling for a moment when idle, rather than sleeping at once.
    pub spins: bool,
}

#[derive(Clone, Debug)]
pub struct Tally {
    pub interests: u64,
    pub data: u64,
    /// Of whole Data packets.
    pub data_bytes: u64,
    pub timeouts: u64,
    pub nacks: u64,
    pub wrong: u64,
    /// Answers that were no longer pending: duplicates, and those that came after a timeout.
    pub late: u64,
    /// Requests that had to wait for an earlier one of the same name.
    pub waited: u64,
    /// Those of them that were still waiting when the run ended. They are not among `interests`.
    pub unsent: u64,
    /// Steps that received anything.
    pub bursts: u64,
    pub latency_ns: Histogram<u64>,
    /// Empty, unless the caller sets one before the run.
    pub trend: Trend,
}

pub(super) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 1 << 40, 2).expect("these bounds are valid")
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            interests: 0,
            data: 0,
            data_bytes: 0,
            timeouts: 0,
            nacks: 0,
            wrong: 0,
            late: 0,
            waited: 0,
            unsent: 0,
            bursts: 0,
            latency_ns: latency_histogram(),
            trend: Trend::default(),
        }
    }
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.interests += other.interests;
        self.data += other.data;
        self.data_bytes += other.data_bytes;
        self.timeouts += other.timeouts;
        self.nacks += other.nacks;
        self.wrong += other.wrong;
        self.late += other.late;
        self.waited += other.waited;
        self.unsent += other.unsent;
        self.bursts += other.bursts;
        self.latency_ns += &other.latency_ns;
        self.trend.add(&other.trend);
    }

    pub fn failures(&self) -> u64 {
        self.timeouts + self.nacks + self.wrong
    }

    pub fn latency_us(&self, quantile: f64) -> f64 {
        self.latency_ns.value_at_quantile(quantile) as f64 / 1000.0
    }
}

#[derive(Default)]
struct Request {
    links: Links,
    id: ChunkId,
    /// When it should have been sent, at a fixed rate; otherwise when it was.
    start_ns: u64,
    sent_ns: u64,
    /// The first and last of the later requests for the same name.
    next_same: u32,
    last_same: u32,
    is_sent: bool,
}

impl Linked for Request {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

/// The requests outstanding. The table has the first for each name.
struct Pending {
    requests: Slab<Request>,
    table: Table,
    /// In order of sending, newest at the head.
    sent: List,
    unsent: VecDeque<u32>,
}

impl Pending {
    #[inline]
    fn find(&self, id: ChunkId) -> Option<u32> {
        self.table.find(id.hash(), |at| self.requests[at].id == id)
    }

    /// True if it must wait for another of its name.
    #[inline]
    fn add(&mut self, id: ChunkId, start_ns: u64) -> bool {
        let request = Request { id, start_ns, next_same: NIL, last_same: NIL, ..Request::default() };
        let at = self.requests.insert(request).expect("the caller keeps within the window");
        let Some(first) = self.find(id) else {
            self.activate(at);
            return false;
        };
        let last = std::mem::replace(&mut self.requests[first].last_same, at);
        self.requests[if last == NIL { first } else { last }].next_same = at;
        true
    }

    #[inline]
    fn activate(&mut self, at: u32) {
        self.table.insert(self.requests[at].id.hash(), at, |at| self.requests[at].id.hash());
        self.unsent.push_back(at);
    }

    /// Drops the requests that wait for this one, and returns how many there were.
    #[cold]
    fn drop_waiting(&mut self, at: u32) -> u64 {
        let (mut next, mut count) = (std::mem::replace(&mut self.requests[at].next_same, NIL), 0);
        while next != NIL {
            next = self.requests.remove(next).next_same;
            count += 1;
        }
        count
    }

    /// Ends a request that has been sent, and returns when it started.
    #[inline]
    fn finish(&mut self, at: u32) -> u64 {
        self.sent.remove(self.requests.places_mut(), at);
        let request = self.requests.remove(at);
        self.table.remove(request.id.hash(), at);
        if request.next_same != NIL {
            self.requests[request.next_same].last_same =
                if request.last_same == request.next_same { NIL } else { request.last_same };
            self.activate(request.next_same);
        }
        request.start_ns
    }
}

pub struct Consumer {
    pub connection: Connection,
    catalogue: Catalogue,
    pub(super) downloads: Downloads,
    pub(super) options: Options,
    pending: Pending,
    /// How many more requests to start.
    pub remaining: u64,
    /// At a fixed rate: when the run began, and how many requests it has started.
    schedule: Option<(u64, u64)>,
    /// Set by [`Self::stop`]: when requests that wait for another of their name are given up.
    give_up_ns: Option<u64>,
    /// Objects whose late answers are not counted.
    pub(super) probes: Range<u64>,
    nonce: u32,
    pub tally: Tally,
}

impl Consumer {
    pub fn new(connection: Connection, catalogue: Catalogue, downloads: Downloads, options: Options) -> Self {
        let pending = Pending {
            requests: Slab::new(MAX_WINDOW, false),
            table: Table::new(MAX_WINDOW, false),
            sent: List::default(),
            unsent: VecDeque::new(),
        };
        // Nonces are not from the seed, or a repeated run would look like a loop.
        let nonce = fastrand::u32(..);
        Self {
            connection,
            catalogue,
            downloads,
            options,
            pending,
            remaining: u64::MAX,
            schedule: None,
            give_up_ns: None,
            probes: 0..0,
            nonce,
            tally: Tally::default(),
        }
    }

    /// Starts another run over the same connection.
    pub fn restart(&mut self, downloads: Option<Downloads>, options: Options) {
        if let Some(downloads) = downloads {
            self.downloads = downloads;
        }
        (self.options, self.remaining, self.schedule, self.give_up_ns, self.tally) =
            (options, u64::MAX, None, None, Tally::default());
    }

    /// Cuts the run short at `end_ns`. Requests for one name go one at a time, and could outlast the run many times
    /// over. So from now on they are given up when one of them times out, or when a lifetime has passed.
    pub fn stop(&mut self, end_ns: u64) {
        if matches!(self.options.pace, Pace::Rate(_)) && self.schedule.is_some() {
            // The caller may have slept past the last ones that were due.
            self.start_requests(end_ns.saturating_sub(1));
        }
        self.remaining = 0;
        self.give_up_ns = Some(end_ns + u64::from(self.options.lifetime_ms) * 1_000_000);
    }

    pub fn is_done(&self) -> bool {
        self.remaining == 0 && self.pending.requests.len() == 0
    }

    /// True if it did any work.
    pub fn step(&mut self, now_ns: u64) -> Result<bool> {
        let began_ns = self.schedule.map_or(now_ns, |(began_ns, _)| began_ns);
        let Self { catalogue, pending, tally, options, give_up_ns, probes, .. } = self;
        let gives_up = give_up_ns.is_some_and(|give_up_ns| now_ns >= give_up_ns);
        let wanted = if options.verify { MAX_FRAME_BYTES } else { catalogue.name_bytes() };
        let on_packet = |packet: Received<'_>| {
            let is_nack = match Kind::of(packet.bytes, packet.fields) {
                Kind::Interest => return,
                kind => kind == Kind::Nack,
            };
            let Some(id) = catalogue.identify(packet.bytes) else { return tally.wrong += 1 };
            let Some(at) = pending.find(id).filter(|&at| pending.requests[at].is_sent) else {
                return tally.late += u64::from(!probes.contains(&id.object));
            };
            if gives_up {
                tally.unsent += pending.drop_waiting(at);
            }
            let start_ns = pending.finish(at);
            // Some forwarders repeat no token.
            let has_own_token = || {
                packet.fields.token.as_bytes().is_empty()
                    || packet.fields.token == catalogue.link_fields(id).token
            };
            if is_nack {
                tally.nacks += 1;
            } else if options.verify && !(catalogue.is_right(packet.bytes, id) && has_own_token()) {
                tally.wrong += 1;
            } else {
                tally.data += 1;
                tally.data_bytes += packet.len as u64;
                let latency_ns = now_ns.saturating_sub(start_ns);
                tally.latency_ns.saturating_record(latency_ns);
                tally.trend.record(start_ns.saturating_sub(began_ns), latency_ns);
            }
        };
        let received = self.connection.receive(MAX_BURST, wanted, on_packet)?;
        tally.bursts += u64::from(received > 0);
        let deadline_ns = now_ns.saturating_sub(u64::from(options.lifetime_ms) * 1_000_000);
        while let Some(oldest) = pending
            .sent
            .tail()
            .filter(|&at| received == 0 || pending.requests[at].sent_ns + 1_000_000_000 < deadline_ns)
        {
            if pending.requests[oldest].sent_ns > deadline_ns {
                break;
            }
            if give_up_ns.is_some() {
                tally.unsent += pending.drop_waiting(oldest);
            }
            pending.finish(oldest);
            tally.timeouts += 1;
        }
        self.start_requests(now_ns);
        Ok(self.send(now_ns) || received > 0)
    }

    #[inline]
    fn start_requests(&mut self, now_ns: u64) {
        for _ in 0..MAX_BURST.min(self.remaining.try_into().unwrap_or(usize::MAX)) {
            let start_ns = match self.options.pace {
                Pace::Window(window) if self.pending.requests.len() < window => now_ns,
                Pace::Rate(_) if !self.pending.requests.is_full() && self.next_due_ns(now_ns) <= now_ns => {
                    self.next_due_ns(now_ns)
                }
                _ => return,
            };
            let Some(id) = self.downloads.next() else { return self.remaining = 0 };
            self.tally.waited += u64::from(self.pending.add(id, start_ns));
            self.schedule.get_or_insert((now_ns, 0)).1 += 1;
            self.remaining -= 1;
        }
    }

    /// When the next request is due. With a fixed window, that is never known.
    pub fn next_due_ns(&self, now_ns: u64) -> u64 {
        match (self.options.pace, self.schedule) {
            (Pace::Rate(rate), Some((began_ns, started))) if self.remaining > 0 => {
                began_ns + (started as f64 * 1e9 / rate) as u64
            }
            (Pace::Rate(_), None) => now_ns,
            _ => u64::MAX,
        }
    }

    #[inline]
    fn send(&mut self, now_ns: u64) -> bool {
        let (before, mut interest) = (self.tally.interests, Head::new());
        while let Some(&at) = self.pending.unsent.front() {
            let request = &mut self.pending.requests[at];
            self.nonce = self.nonce.wrapping_add(1);
            self.catalogue.write_interest(&mut interest, request.id, self.nonce, self.options.lifetime_ms);
            let is_sent =
                self.connection.send(&self.catalogue.link_fields(request.id), [&interest, &[], &[]]);
            // A request that the link cannot take within its lifetime is left to time out.
            if !is_sent
                && now_ns.saturating_sub(request.start_ns) < u64::from(self.options.lifetime_ms) * 1_000_000
            {
                break;
            }
            (request.sent_ns, request.is_sent) = (if is_sent { now_ns } else { request.start_ns }, true);
            if is_sent && matches!(self.options.pace, Pace::Window(_)) {
                request.start_ns = now_ns;
            }
            self.pending.unsent.pop_front();
            self.pending.sent.push_head(self.pending.requests.places_mut(), at);
            self.tally.interests += 1;
        }
        self.connection.flush();
        self.tally.interests > before
    }
}
