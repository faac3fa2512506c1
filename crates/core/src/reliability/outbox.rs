//! The frames that wait to leave, or to be acknowledged. They are copies, so a slow peer holds none of the cache.

use std::io;

use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::pool::{Buf, BufMut, CLASS_SLACK_BYTES, Pool};
use h2c_mem::region::Commit;
use h2c_mem::slab::Slab;
use h2c_mem::time::Time;
use h2c_wire::lp::{Header, Outline};
use h2c_wire::tlv::Writer;

use super::pace::Pace;
use super::window::{Stamp, Window, weight};
use crate::counters::{Counter, Counters};

/// As in NFD: a frame is lost once the third after it is acknowledged, and is sent again up to three times.
const REORDERING: u64 = 3;
const MAX_RETRANSMISSIONS: u8 = 3;
/// How many frames that were taken for lost an acknowledgement is compared with.
const MAX_LATE_STEPS: usize = 64;
/// A queue takes no more while its first frame has waited this long.
const MAX_WAIT_MS: u64 = 1000;
/// A peer that acknowledges nothing for this long is gone, or has reliability off.
const SILENCE_MS: u64 = 1000;

#[derive(Default)]
struct Record {
    links: Links,
    frame: Option<Buf>,
    /// Where its TxSequence ends, if it is reliable.
    tx_end: Option<u8>,
    tx_sequence: u64,
    sends: u8,
    /// When it was last sent, or else queued.
    since: Time,
    stamp: Stamp,
}

impl Linked for Record {
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

impl Record {
    fn len(&self) -> usize {
        self.frame.as_ref().map_or(0, |frame| frame.len())
    }
}

/// One face's part of an [`Outbox`]. Each list has its oldest frame at its tail.
#[derive(Default)]
pub struct Queue {
    waiting: List,
    in_flight: List,
    lost: List,
    waiting_bytes: usize,
    held_bytes: u64,
    next_tx_sequence: u64,
    window: Window,
    pace: Pace,
    /// Since when the peer has owed us an acknowledgement and given none.
    unheard_since: Option<Time>,
    /// Frames are then sent once, and not kept, so that the link works as a plain one.
    is_peer_silent: bool,
}

impl Queue {
    /// The numbers should start at random, so that acknowledgements from before a restart match none.
    pub fn new(first_tx_sequence: u32) -> Self {
        Self { next_tx_sequence: first_tx_sequence.into(), ..Self::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }

    /// What has not been sent yet.
    #[inline]
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }
}

/// A frame whose first bytes are replaced by `header`.
pub struct Departing {
    pub header: Header,
    pub frame: Buf,
}

pub struct Outbox {
    records: Slab<Record>,
    free_bytes: u64,
    // It outlives the records' buffers.
    pool: Pool,
}

impl Outbox {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Ok(Self {
            records: Slab::new(bytes / weight(0) as usize + 1, false),
            free_bytes: bytes as u64,
            pool: Pool::new(bytes + CLASS_SLACK_BYTES, Commit::OnUse, false)?,
        })
    }

    /// A buffer for a frame that need not wait.
    pub fn alloc(&mut self, len: usize) -> Option<BufMut> {
        self.pool.reclaim();
        self.pool.alloc(len)
    }

    /// Whether a packet of `len` bytes may join in so many frames. No face may hold more than it leaves.
    pub fn has_room(&self, queue: &Queue, len: usize, frames: usize, now: Time) -> bool {
        let is_stuck =
            queue.waiting.tail().is_some_and(|id| now.ms_since(self.records[id].since) > MAX_WAIT_MS);
        !is_stuck && queue.held_bytes + 2 * (len as u64 + frames as u64 * weight(0)) <= self.free_bytes
    }

    pub fn push(&mut self, queue: &mut Queue, outline: &Outline<'_>, now: Time) -> Result<(), Counter> {
        let len = outline.len();
        let free_bytes = self.free_bytes.checked_sub(weight(len)).ok_or(Counter::SendQueueFull)?;
        let mut frame = self.alloc(len).ok_or(Counter::NoBuffer)?;
        let tx_end = outline.write(&mut frame).map(|end| end as u8);
        let record = Record { frame: Some(frame.freeze()), tx_end, since: now, ..Record::default() };
        let id = self.records.insert(record).expect("each takes some of the free bytes");
        queue.waiting.push_head(self.records.places_mut(), id);
        queue.waiting_bytes += len;
        queue.held_bytes += weight(len);
        self.free_bytes = free_bytes;
        Ok(())
    }

    /// The next frame that may leave. `rate` is in bytes a second, or zero.
    pub fn next(
        &mut self,
        queue: &mut Queue,
        rate: u64,
        now: Time,
        counters: &Counters,
    ) -> Option<Departing> {
        let id = queue.lost.tail().or(queue.waiting.tail())?;
        let (len, tx_end, sends) = (self.records[id].len(), self.records[id].tx_end, self.records[id].sends);
        let is_kept = tx_end.is_some() && !queue.is_peer_silent;
        if (is_kept && !queue.window.is_open()) || !queue.pace.take(len, rate, now) {
            return None;
        }
        if sends > 0 {
            queue.lost.remove(self.records.places_mut(), id);
            counters.bump(Counter::Retransmitted);
        } else {
            queue.waiting.remove(self.records.places_mut(), id);
            queue.waiting_bytes -= len;
        }
        let record = &mut self.records[id];
        let (mut header, frame) = (Header::new(), record.frame.clone()?);
        if let Some(end) = tx_end {
            (record.tx_sequence, record.since, record.sends) = (queue.next_tx_sequence, now, sends + 1);
            queue.next_tx_sequence += 1;
            header.put(&frame[..usize::from(end) - size_of::<u64>()]);
            header.put(&record.tx_sequence.to_be_bytes());
        }
        if is_kept {
            record.stamp = queue.window.on_sent(len);
            queue.unheard_since.get_or_insert(now);
            queue.in_flight.push_head(self.records.places_mut(), id);
        } else {
            self.forget(queue, id);
        }
        Some(Departing { header, frame })
    }

    pub fn acknowledge(&mut self, queue: &mut Queue, tx_sequence: u64, now: Time, counters: &Counters) {
        if tx_sequence >= queue.next_tx_sequence {
            return;
        }
        (queue.unheard_since, queue.is_peer_silent) = (None, false);
        self.lose_while(queue, |record| record.tx_sequence + REORDERING <= tx_sequence, counters);
        let id = if let Some(id) = self.find(queue.in_flight, tx_sequence) {
            let record = &self.records[id];
            queue.window.on_acknowledged(record.len(), record.stamp, now.ms_since(record.since));
            queue.in_flight.remove(self.records.places_mut(), id);
            id
        } else if let Some(id) = self.find(queue.lost, tx_sequence) {
            queue.lost.remove(self.records.places_mut(), id);
            id
        } else {
            return;
        };
        self.forget(queue, id);
        counters.bump(Counter::Acknowledged);
    }

    /// Call every millisecond while the queue is not empty.
    pub fn expire(&mut self, queue: &mut Queue, now: Time, counters: &Counters) {
        let timeout_ms = queue.window.timeout_ms();
        let is_overdue = |record: &Record| now.ms_since(record.since) > timeout_ms;
        if queue.in_flight.tail().is_some_and(|id| is_overdue(&self.records[id])) {
            queue.window.on_timeout();
            queue.is_peer_silent = now.ms_since(*queue.unheard_since.get_or_insert(now)) > SILENCE_MS;
            self.lose_while(queue, is_overdue, counters);
        }
    }

    /// Forgets the frames of a face that has closed.
    pub fn clear(&mut self, queue: &mut Queue) {
        for mut list in [queue.waiting, queue.in_flight, queue.lost] {
            while let Some(id) = list.pop_tail(self.records.places_mut()) {
                self.forget(queue, id);
            }
        }
        *queue = Queue::default();
    }

    fn find(&self, list: List, tx_sequence: u64) -> Option<u32> {
        let newer = |&id: &u32| Some(self.records[id].links.prev).filter(|&id| id != NIL);
        let mut oldest_first = std::iter::successors(list.tail(), newer).take(MAX_LATE_STEPS);
        oldest_first
            .find(|&id| self.records[id].tx_sequence >= tx_sequence)
            .filter(|&id| self.records[id].tx_sequence == tx_sequence)
    }

    fn lose_while(&mut self, queue: &mut Queue, is_lost: impl Fn(&Record) -> bool, counters: &Counters) {
        while let Some(id) = queue.in_flight.tail().filter(|&id| is_lost(&self.records[id])) {
            queue.in_flight.remove(self.records.places_mut(), id);
            queue.window.on_lost(self.records[id].len());
            if self.records[id].sends > MAX_RETRANSMISSIONS || queue.is_peer_silent {
                counters.bump(Counter::LinkGaveUp);
                self.forget(queue, id);
            } else {
                queue.lost.push_head(self.records.places_mut(), id);
            }
        }
    }

    /// It is in no list.
    fn forget(&mut self, queue: &mut Queue, id: u32) {
        let bytes = weight(self.records.remove(id).len());
        queue.held_bytes -= bytes;
        self.free_bytes += bytes;
    }
}
