//! One thread's queues on a DPDK device.
//!
//! A large frame goes out as a fresh header chained to the cache's own buffer, where the device can reach that
//! memory. Received frames are copied into buffers of the right size, since a jumbo mbuf would waste the cache.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use h2c_core::counters::{Counter, Counters};
use h2c_core::forward::MAX_BURST;
use h2c_mem::pool::Buf;
use h2c_mem::time::Time;
use h2c_wire::tlv::Writer;

use super::mbuf::Mbuf;
use super::{Device, sys};
use crate::clock;
use crate::face::address::Peer;
use crate::face::net::{Envelope, Stack};
use crate::face::{Flow, Frame, Inbox, MIN_ATTACHED_BYTES, Port, Wakeup};

const MIN_FRAME_BYTES: usize = 60;
const SEND_QUEUE_FRAMES: usize = 1024;
/// Frames that wait for a neighbour's address, and for how long.
const UNRESOLVED_FRAMES: usize = 1024;
const RESOLVE_MS: u64 = 3000;
/// A device that takes nothing for this long is as good as down.
const STUCK_MS: u64 = 1000;
/// Vector receive paths return nothing when asked for fewer than a few frames, so they are always asked for this.
const RECEIVE_BURST: usize = 32;

pub struct Queue {
    received: VecDeque<Mbuf>,
    unsent: VecDeque<Mbuf>,
    unresolved: VecDeque<(IpAddr, Time, Mbuf)>,
    stuck_since: Option<Time>,
    resolved_at: Time,
    /// Read once for each burst.
    now: Option<Time>,
    stack: Stack,
    rx: VecDeque<u16>,
    tx: u16,
    was_up: bool,
    is_registered: bool,
    device: Arc<Device>,
}

impl Queue {
    pub(super) fn new(device: Arc<Device>, stack: Stack, rx: VecDeque<u16>, tx: u16) -> Self {
        Self {
            received: VecDeque::with_capacity(RECEIVE_BURST + MAX_BURST),
            unsent: VecDeque::with_capacity(SEND_QUEUE_FRAMES),
            unresolved: VecDeque::with_capacity(UNRESOLVED_FRAMES),
            stuck_since: None,
            resolved_at: Time(0),
            now: None,
            stack,
            rx,
            tx,
            was_up: false,
            is_registered: false,
            device,
        }
    }

    #[inline]
    fn now(&mut self) -> Time {
        *self.now.get_or_insert_with(|| {
            if !std::mem::replace(&mut self.is_registered, true) {
                // SAFETY: DPDK has started.
                unsafe { sys::h2c_dpdk_register_thread() };
            }
            clock::now()
        })
    }

    /// Reads each receive queue in turn, until there are `wanted` frames.
    #[inline]
    fn poll(&mut self, wanted: usize) {
        let mut idle = 0;
        while self.received.len() < wanted && idle < self.rx.len() {
            let mut mbufs = [const { MaybeUninit::<Mbuf>::uninit() }; RECEIVE_BURST];
            // SAFETY: the queue is this thread's, and the array has room for the number asked for.
            let count = unsafe {
                sys::h2c_port_receive(
                    &self.device.raw,
                    self.rx[0],
                    mbufs.as_mut_ptr().cast(),
                    RECEIVE_BURST as u16,
                )
            };
            // SAFETY: the driver has filled these in, and they are now ours.
            self.received.extend(mbufs[..count.into()].iter().map(|mbuf| unsafe { mbuf.assume_init_read() }));
            idle += usize::from(usize::from(count) < RECEIVE_BURST);
            self.rx.rotate_left(1);
        }
    }

    fn copy_of(&self, parts: &[&[u8]], least: usize) -> Option<Mbuf> {
        let mut mbuf =
            Mbuf::new(&self.device.raw, parts.iter().map(|part| part.len()).sum::<usize>().max(least))?;
        let mut out = mbuf.head_mut();
        for part in parts {
            out.put(part);
        }
        out.fill(0);
        Some(mbuf)
    }

    #[inline]
    fn build(&self, envelope: &Envelope, frame: Frame<'_>) -> Option<Mbuf> {
        let payload = frame.payload();
        let is_shared = payload.len() >= MIN_ATTACHED_BYTES
            && self.device.shared().iter().any(|range| range.contains(&payload.as_ptr().addr()));
        let mut mbuf = match is_shared {
            true => self.copy_of(&[&envelope.bytes, frame.header], 0)?.attach(
                &self.device.raw,
                frame.packet,
                frame.range,
            )?,
            false => self.copy_of(&[&envelope.bytes, frame.header, payload], MIN_FRAME_BYTES)?,
        };
        if let Some((ether_bytes, is_ipv6)) = envelope.offload {
            mbuf.offload_checksum(ether_bytes, is_ipv6);
        }
        Some(mbuf)
    }

    #[inline]
    fn enqueue(&mut self, mbuf: Option<Mbuf>, counters: &Counters) {
        match mbuf {
            _ if self.unsent.len() == SEND_QUEUE_FRAMES => counters.bump(Counter::SendQueueFull),
            Some(mbuf) => self.unsent.push_back(mbuf),
            None => counters.bump(Counter::NoBuffer),
        }
    }

    /// Queues the stack's own frame, if it has made one.
    #[inline]
    fn take_reply(&mut self, counters: &Counters) {
        if !self.stack.reply.is_empty() {
            let mbuf = self.copy_of(&[&self.stack.reply], MIN_FRAME_BYTES);
            self.stack.reply.clear();
            self.enqueue(mbuf, counters);
        }
    }

    /// Tells neighbours and switches where our addresses are, whenever the link comes up.
    #[inline]
    fn announce(&mut self, counters: &Counters) {
        let is_up = self.device.is_up.load(Relaxed);
        if self.tx == 0 && !std::mem::replace(&mut self.was_up, is_up) && is_up {
            for address in 0..self.stack.identity.addresses.len() {
                self.stack.announce(address);
                self.take_reply(counters);
            }
        }
    }

    #[cold]
    fn retry_unresolved(&mut self, now: Time, counters: &Counters) {
        for _ in 0..self.unresolved.len() {
            let Some((next_hop, since, mut mbuf)) = self.unresolved.pop_front() else { break };
            let found = self.stack.resolve(next_hop, now);
            self.take_reply(counters);
            match found {
                Some(mac) => {
                    mbuf.head_mut().put(&mac.0);
                    self.enqueue(Some(mbuf), counters);
                }
                None if now.ms_since(since) >= RESOLVE_MS => counters.bump(Counter::NoNeighbour),
                None => self.unresolved.push_back((next_hop, since, mbuf)),
            }
        }
    }

    fn transmit(&mut self, counters: &Counters) {
        while !self.unsent.is_empty() {
            let front = self.unsent.as_mut_slices().0;
            // SAFETY: `Mbuf` is a pointer to a valid mbuf. Those that the driver takes are forgotten just below.
            let taken = unsafe {
                sys::h2c_port_send(&self.device.raw, self.tx, front.as_mut_ptr().cast(), front.len() as u16)
            };
            if taken == 0 {
                // Kept, they would reach the peer stale, and in a burst that crowds out fresh ones.
                let now = self.now();
                if !self.device.is_up.load(Relaxed)
                    || now.ms_since(*self.stuck_since.get_or_insert(now)) >= STUCK_MS
                {
                    counters.add(Counter::LinkDown, self.unsent.drain(..).count());
                    self.stuck_since = None;
                }
                return;
            }
            self.unsent.drain(..usize::from(taken)).for_each(std::mem::forget);
            self.stuck_since = None;
        }
    }

    /// The benchmark's bare responder: answers each Ethernet frame where it lies, with no check and no copy of our own.
    #[inline]
    pub fn answer_bare<'a>(&mut self, answer: impl Fn(&[u8]) -> &'a Buf, counters: &Counters) -> bool {
        const HEADER_BYTES: usize = 14;
        self.now();
        self.poll(MAX_BURST);
        let found = self.received.iter_mut().map(|mbuf| answer(&mbuf.head_mut()[HEADER_BYTES..]));
        let answers: ArrayVec<&Buf, { RECEIVE_BURST + MAX_BURST }> =
            found.inspect(|&packet| h2c_mem::prefetch(packet)).collect();
        for packet in &answers {
            packet.prefetch_name();
        }
        for (mut mbuf, packet) in self.received.drain(..).zip(&answers) {
            packet.prefetch_rest();
            let header = Mbuf::new(&self.device.raw, HEADER_BYTES).map(|mut header| {
                header.head_mut().copy_from_slice(&mbuf.head_mut()[..HEADER_BYTES]);
                header
            });
            self.unsent
                .extend(header.and_then(|header| header.attach(&self.device.raw, packet, 0..packet.len())));
        }
        self.transmit(counters);
        !answers.is_empty()
    }
}

impl Port for Queue {
    fn wakeup(&self) -> Wakeup<'_> {
        if self.rx.is_empty() { Wakeup::Never } else { Wakeup::None }
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        self.announce(inbox.counters);
        self.poll(inbox.room());
        for _ in 0..inbox.room() {
            let Some(mbuf) = self.received.pop_front() else { break };
            let now = self.now();
            if let Err(reason) = self.stack.receive(&mbuf.arrival(), inbox, now) {
                inbox.counters.bump(reason);
            }
            self.take_reply(inbox.counters);
        }
        self.flush(inbox.counters);
        if self.received.is_empty() { Flow::Done } else { Flow::More }
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        if !self.unsent.is_empty() && self.unsent.len().is_multiple_of(MAX_BURST) {
            self.transmit(counters);
        }
        let now = self.now();
        let Some(envelope) = self.stack.envelope(to, [frame.header, frame.payload()], now) else {
            return counters.bump(Counter::SendError);
        };
        self.take_reply(counters);
        match (envelope.unresolved, self.build(&envelope, frame)) {
            (Some(_), _) if self.unresolved.len() == UNRESOLVED_FRAMES => counters.bump(Counter::NoNeighbour),
            (Some(next_hop), Some(mbuf)) => self.unresolved.push_back((next_hop, now, mbuf)),
            (_, mbuf) => self.enqueue(mbuf, counters),
        }
    }

    #[inline]
    fn flush(&mut self, counters: &Counters) -> Flow {
        if !self.unresolved.is_empty() {
            let now = self.now();
            if std::mem::replace(&mut self.resolved_at, now) != now {
                self.retry_unresolved(now, counters);
            }
        }
        self.transmit(counters);
        self.now = None;
        if self.unsent.is_empty() && self.unresolved.is_empty() { Flow::Done } else { Flow::More }
    }

    fn mtu(&self, peer: &Peer) -> usize {
        self.stack.identity.room_for(peer)
    }

    fn queued_bytes(&self) -> usize {
        // A burst that only waits for the next flush is no sign of congestion.
        self.unsent.iter().skip(MAX_BURST).map(Mbuf::len).sum()
    }

    fn copies(&self, to: &Peer) -> bool {
        let sums = matches!(to, Peer::Udp { .. }) && !self.device.offloads_checksums;
        sums || self.device.is_software || self.device.shared().is_empty()
    }
}
