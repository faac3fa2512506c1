//! memif: packet rings in shared memory, wire-compatible with DPDK's `net_memif`. Each frame is one bare packet or
//! LpPacket, with no Ethernet header.

#[allow(unsafe_code)]
mod channel;
mod charge;
pub mod handshake;
mod region;
#[allow(unsafe_code)]
mod ring;
mod server_address;
#[allow(unsafe_code)]
mod socket;

use h2c_core::counters::{Counter, Counters};

pub use self::channel::{Channel, Refusal};
pub use self::charge::Charge;
pub use self::server_address::ServerAddress;
pub use self::socket::{connect, listen, send};
use super::backlog::{Backlog, Budget};
use super::{Flow, Frame, Inbox, Link, Wakeup};

pub struct MemifLink {
    channel: Channel,
    /// Frames that found the ring full, each after its length in two bytes.
    backlog: Backlog,
}

impl From<Refusal> for Counter {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Full => Self::SendQueueFull,
            Refusal::TooLarge => Self::MtuTooSmall,
            Refusal::BadDescriptor => Self::BadDescriptor,
        }
    }
}

impl MemifLink {
    pub fn new(channel: Channel, budget: &Budget) -> std::io::Result<Self> {
        Ok(Self { channel, backlog: Backlog::new(budget)? })
    }

    #[cold]
    fn drain_backlog(&mut self, counters: &Counters) {
        while let Some((&len, rest)) = self.backlog.bytes().split_first_chunk() {
            let len = usize::from(u16::from_le_bytes(len));
            match self.channel.send([&rest[..len]]) {
                Ok(()) => {}
                Err(Refusal::Full) => return,
                Err(refusal) => counters.bump(refusal.into()),
            }
            self.backlog.consume(2 + len);
        }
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
            Some(frame) => {
                if let Some(buf) = inbox.add(frame.len()) {
                    frame.copy_to(buf);
                }
            }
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
        let (header, payload) = (frame.header, frame.payload());
        match if self.backlog.is_empty() { self.channel.send([header, payload]) } else { Err(Refusal::Full) }
        {
            Err(Refusal::Full)
                if self.backlog.push(&[&(frame.len() as u16).to_le_bytes(), header, payload]) =>
            {
                Ok(())
            }
            sent => sent.map_err(Counter::from),
        }
    }

    fn flush(&mut self, counters: &Counters) -> Flow {
        if !self.backlog.is_empty() {
            self.drain_backlog(counters);
        }
        self.channel.flush();
        if self.backlog.is_empty() { Flow::Done } else { Flow::More }
    }

    fn queued_bytes(&self) -> usize {
        self.backlog.bytes().len()
    }
}
