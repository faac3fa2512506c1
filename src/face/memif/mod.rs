//! memif: packet rings in shared memory, wire-compatible with DPDK's `net_memif`. Each frame is one bare packet or
//! LpPacket, with no Ethernet header.

#[allow(unsafe_code)]
mod channel;
pub mod handshake;
#[allow(unsafe_code)]
mod socket;

use std::collections::VecDeque;

pub use self::channel::{Channel, Refusal};
pub use self::socket::{connect, listen};
use super::{Flow, Frame, Inbox, Link, Wakeup};
use crate::counters::Counter;

pub struct MemifLink {
    channel: Channel,
    /// Frames that found the ring full, each after its length in two bytes.
    backlog: VecDeque<u8>,
    limit_bytes: usize,
}

impl MemifLink {
    pub fn new(channel: Channel, limit_bytes: usize) -> Self {
        Self { channel, backlog: VecDeque::with_capacity(limit_bytes), limit_bytes }
    }

    #[cold]
    fn drain_backlog(&mut self) {
        while self.backlog.len() > 2 {
            let end = 2 + usize::from(u16::from_le_bytes([self.backlog[0], self.backlog[1]]));
            let (front, back) = self.backlog.as_slices();
            let split = front.len();
            let parts = [
                &front[split.min(2)..split.min(end)],
                &back[2usize.saturating_sub(split)..end.saturating_sub(split)],
            ];
            if self.channel.send(parts) == Err(Refusal::Full) {
                return;
            }
            self.backlog.drain(..end);
        }
        // This rewinds the queue, so a short backlog keeps to the same few pages.
        self.backlog.clear();
    }
}

impl Link for MemifLink {
    fn wakeup(&self) -> Wakeup<'_> {
        Wakeup::Interrupt(self.channel.interrupt())
    }

    fn set_interrupts(&mut self, on: bool) {
        self.channel.set_interrupts(on);
    }

    fn receive(&mut self, inbox: &mut Inbox<'_>) -> Flow {
        let (counters, room) = (inbox.counters, inbox.room());
        // The peer can change its memory at any time, so only our own copy is ever parsed.
        let received = self.channel.receive(room, |frame| match frame {
            Some(frame) => inbox.add(frame.len()).into_iter().for_each(|buf| frame.copy_to(buf)),
            None => counters.bump(Counter::BadDescriptor),
        });
        match received {
            Some(count) if count == room => Flow::More,
            Some(_) => Flow::Done,
            None => {
                counters.bump(Counter::BadDescriptor);
                Flow::Closed
            }
        }
    }

    #[inline]
    fn send(&mut self, frame: Frame<'_>) -> Result<(), Counter> {
        let sent = if self.backlog.is_empty() {
            self.channel.send([frame.header, frame.payload()])
        } else {
            Err(Refusal::Full)
        };
        match sent {
            Ok(()) => Ok(()),
            Err(Refusal::BadDescriptor) => Err(Counter::BadDescriptor),
            Err(Refusal::TooLarge) => Err(Counter::MtuTooSmall),
            Err(Refusal::Full) if self.backlog.len() + 2 + frame.len() > self.limit_bytes => {
                Err(Counter::SendQueueFull)
            }
            Err(Refusal::Full) => {
                self.backlog.extend((frame.len() as u16).to_le_bytes());
                self.backlog.extend(frame.header);
                self.backlog.extend(frame.payload());
                Ok(())
            }
        }
    }

    fn flush(&mut self) -> Flow {
        if !self.backlog.is_empty() {
            self.drain_backlog();
        }
        self.channel.flush();
        if self.backlog.is_empty() { Flow::Done } else { Flow::More }
    }

    fn queued_bytes(&self) -> usize {
        self.backlog.len()
    }
}
