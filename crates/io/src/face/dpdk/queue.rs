//! A DPDK port as one thread has it: a network stack on that thread's queues.
//!
//! A large frame goes out as a fresh header chained to the cache's own buffer, where the device can reach that
//! memory. Received frames are copied into buffers of the right size, since a jumbo mbuf would waste the cache.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use h2c_core::counters::{Counter, Counters};
use h2c_core::forward::MAX_BURST;
use h2c_mem::time::Time;
use h2c_wire::tlv::Writer;

use super::mbuf::Mbuf;
use super::raw::RawQueue;
use crate::face::address::Peer;
use crate::face::net::{Arrival, Envelope, Stack};
use crate::face::{Flow, Frame, Inbox, MIN_ATTACHED_BYTES, Port, Wakeup};

const MIN_FRAME_BYTES: usize = 60;
/// Frames that wait for a neighbour's address, and for how long.
const UNRESOLVED_FRAMES: usize = 1024;
const RESOLVE_MS: u64 = 3000;

pub struct Queue {
    unresolved: VecDeque<(IpAddr, Time, Mbuf)>,
    resolved_at: Time,
    stack: Stack,
    was_up: bool,
    overheard_at: Time,
    /// Last, so that the device outlives the frames in the other fields.
    raw: RawQueue,
}

impl Queue {
    pub(super) fn new(raw: RawQueue, stack: Stack) -> Self {
        let unresolved = VecDeque::with_capacity(UNRESOLVED_FRAMES);
        Self { unresolved, resolved_at: Time(0), stack, was_up: false, overheard_at: Time(0), raw }
    }

    pub fn into_raw(self) -> RawQueue {
        self.raw
    }

    fn copy_of(&self, parts: &[&[u8]], least: usize) -> Option<Mbuf> {
        let mut mbuf = self.raw.alloc(parts.iter().map(|part| part.len()).sum::<usize>().max(least))?;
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
        let address =
            if payload.len() >= MIN_ATTACHED_BYTES { self.raw.device_address(payload) } else { None };
        let mut mbuf = match address {
            Some(address) => {
                // The tap driver sums each buffer by itself, which is wrong after one of odd length.
                let odd = frame.header.len() % 2;
                let head = self.copy_of(&[&envelope.bytes, frame.header, &payload[..odd]], 0)?;
                self.raw.attach(
                    head,
                    frame.packet,
                    frame.range.start + odd..frame.range.end,
                    address + odd as u64,
                )?
            }
            None => self.copy_of(&[&envelope.bytes, frame.header, payload], MIN_FRAME_BYTES)?,
        };
        if let Some((ether_bytes, is_ipv6)) = envelope.offload {
            mbuf.offload_checksum(ether_bytes, is_ipv6);
        }
        Some(mbuf)
    }

    /// Queues the stack's own frame, if it has made one.
    #[inline]
    fn take_reply(&mut self, counters: &Counters) {
        if !self.stack.reply.is_empty() {
            let mbuf = self.copy_of(&[&self.stack.reply], MIN_FRAME_BYTES);
            self.stack.reply.clear();
            self.raw.enqueue(mbuf, counters);
        }
    }

    /// Tells neighbours and switches where our addresses are, whenever the link comes up.
    #[inline]
    fn announce(&mut self, counters: &Counters) {
        let is_up = self.raw.device.is_up.load(Relaxed);
        if self.raw.tx == 0 && !std::mem::replace(&mut self.was_up, is_up) && is_up {
            for address in 0..self.stack.identity.addresses.len() {
                self.stack.announce(address);
                self.take_reply(counters);
            }
        }
    }

    /// Reads, once a millisecond, the ARP and ICMP frames that an XDP filter has left to the kernel.
    #[inline(never)]
    fn overhear(&mut self, inbox: &mut Inbox<'_>) {
        let now = self.raw.now();
        if std::mem::replace(&mut self.overheard_at, now) == now {
            return;
        }
        let mut bytes = [0; 4096];
        for _ in 0..inbox.room() {
            let next = self
                .raw
                .lane()
                .gate
                .try_enter()
                .and_then(|pass| pass.as_ref()?.overheard.as_ref()?.next(&mut bytes));
            let Some((len, is_ours)) = next else { return };
            let stripped_vlan = self.stack.identity.vlan.unwrap_or(0);
            // Whatever the stack refuses is still the kernel's, so it is no drop.
            let _ =
                self.stack.receive(&Arrival { stripped_vlan, ..Arrival::whole(&bytes[..len]) }, inbox, now);
            if !is_ours {
                self.stack.reply.clear();
            }
            self.take_reply(inbox.counters);
        }
    }

    /// One datagram of a burst is sample enough.
    #[inline]
    fn note_direct_sender(&self, last: Option<&Peer>) {
        let flag = &self.raw.device.has_direct_traffic;
        if let Some(Peer::Udp { local: Some(local), .. }) = last
            && local.port() != *self.stack.identity.udp_ports.start()
            && !flag.load(Relaxed)
        {
            flag.store(true, Relaxed);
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
                    self.raw.enqueue(Some(mbuf), counters);
                }
                None if now.ms_since(since) >= RESOLVE_MS => counters.bump(Counter::NoNeighbour),
                None => self.unresolved.push_back((next_hop, since, mbuf)),
            }
        }
    }
}

impl Port for Queue {
    fn wakeup(&self) -> Wakeup<'_> {
        if self.raw.rx.is_empty() {
            Wakeup::Never
        } else {
            Wakeup::Interrupt(self.raw.lane().epoll.0.as_fd())
        }
    }

    fn set_interrupts(&mut self, on: bool) {
        let RawQueue { sleeper, device, tx, .. } = &mut self.raw;
        sleeper.set_interrupts(on, &device.lanes[usize::from(*tx)], &device.interrupt_turn);
    }

    fn will_signal(&self) -> bool {
        self.raw.sleeper.will_be_woken()
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        if self.raw.tx == 0 && self.raw.device.filter.is_some() {
            self.overhear(inbox);
        }
        self.raw.poll(inbox.room());
        self.stack.identity.mac = self.raw.mac;
        self.announce(inbox.counters);
        for _ in 0..inbox.room() {
            let Some(mbuf) = self.raw.received.pop_front() else { break };
            let now = self.raw.now();
            if let Err(reason) = self.stack.receive(&mbuf.arrival(), inbox, now) {
                inbox.counters.bump(reason);
            }
            self.take_reply(inbox.counters);
        }
        self.note_direct_sender(inbox.peers.last());
        self.flush(inbox.counters);
        if self.raw.received.is_empty() { Flow::Done } else { Flow::More }
    }

    fn send(&mut self, to: &Peer, frame: Frame<'_>, counters: &Counters) {
        if !self.raw.unsent.is_empty() && self.raw.unsent.len().is_multiple_of(MAX_BURST) {
            self.raw.transmit(counters);
        }
        let now = self.raw.now();
        let Some(envelope) = self.stack.envelope(to, [frame.header, frame.payload()], now) else {
            return counters.bump(Counter::SendError);
        };
        self.take_reply(counters);
        match (envelope.unresolved, self.build(&envelope, frame)) {
            (Some(_), _) if self.unresolved.len() == UNRESOLVED_FRAMES => counters.bump(Counter::NoNeighbour),
            (Some(next_hop), Some(mbuf)) => self.unresolved.push_back((next_hop, now, mbuf)),
            (_, mbuf) => self.raw.enqueue(mbuf, counters),
        }
    }

    #[inline]
    fn flush(&mut self, counters: &Counters) -> Flow {
        if !self.unresolved.is_empty() {
            let now = self.raw.now();
            if std::mem::replace(&mut self.resolved_at, now) != now {
                self.retry_unresolved(now, counters);
            }
        }
        self.raw.transmit(counters);
        (self.raw.now, self.stack.identity.mac) = (None, self.raw.mac);
        if self.raw.unsent.is_empty() && self.unresolved.is_empty() { Flow::Done } else { Flow::More }
    }

    fn mtu(&self, peer: &Peer) -> usize {
        self.stack.identity.room_for(peer)
    }

    fn queued_bytes(&self) -> usize {
        // A burst that only waits for the next flush is no sign of congestion.
        self.raw.unsent.iter().skip(MAX_BURST).map(Mbuf::len).sum()
    }

    fn copies(&self, to: &Peer) -> bool {
        let sums = matches!(to, Peer::Udp { .. }) && !self.stack.identity.offloads_checksums;
        sums || self.stack.identity.follows_kernel || self.raw.device.shared().is_empty()
    }
}
