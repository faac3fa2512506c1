//! Rebuilds UDP datagrams from IP fragments, which is how NFD and plain sockets send what exceeds the MTU.
//!
//! The oldest partial datagram makes way for a new one, so none can last until a busy sender reuses its id.

use std::net::IpAddr;

use h2c_core::counters::{Counter, Counters};
use h2c_mem::time::Time;
use h2c_wire::MAX_FRAME_BYTES;

use super::ip::Piece;

const PARTIALS: usize = 64;
const TIMEOUT_MS: u64 = 500;
const BLOCKS: usize = (MAX_FRAME_BYTES + super::UDP_HEADER_BYTES).div_ceil(8);

#[derive(Clone)]
struct Partial {
    key: Option<(IpAddr, u32)>,
    deadline: Time,
    /// Which blocks of eight bytes have arrived.
    has: [bool; BLOCKS],
    received: usize,
    end: usize,
    /// The last fragment has arrived, so `end` is final.
    has_end: bool,
}

impl Partial {
    const NONE: Self =
        Self { key: None, deadline: Time(0), has: [false; BLOCKS], received: 0, end: 0, has_end: false };
}

pub struct Fragments {
    partials: Vec<Partial>,
    bytes: Vec<u8>,
    next: usize,
}

impl Fragments {
    pub fn new() -> Self {
        Self { partials: vec![Partial::NONE; PARTIALS], bytes: vec![0; PARTIALS * BLOCKS * 8], next: 0 }
    }

    /// Takes one fragment of `len` bytes, and returns the datagram if that was the last.
    pub fn add(
        &mut self,
        from: IpAddr,
        piece: Piece,
        len: usize,
        copy: impl FnOnce(&mut [u8]),
        now: Time,
        counters: &Counters,
    ) -> Result<Option<&[u8]>, Counter> {
        let (key, end) = (Some((from, piece.id)), piece.offset + len);
        if end > BLOCKS * 8 {
            return Err(Counter::TooLarge);
        }
        let found = self.partials.iter().position(|partial| partial.key == key && now < partial.deadline);
        let at = found.unwrap_or_else(|| {
            self.next = (self.next + 1) % PARTIALS;
            let old = std::mem::replace(
                &mut self.partials[self.next],
                Partial { key, deadline: now.after_ms(TIMEOUT_MS), ..Partial::NONE },
            );
            if old.key.is_some() {
                counters.bump(if now < old.deadline {
                    Counter::ReassemblyFull
                } else {
                    Counter::ReassemblyTimeout
                });
            }
            self.next
        });
        let partial = &mut self.partials[at];
        let blocks = &mut partial.has[piece.offset / 8..end.div_ceil(8)];
        let fits = if piece.is_last {
            !partial.has_end && end >= partial.end
        } else {
            len.is_multiple_of(8) && !(partial.has_end && end > partial.end)
        };
        if !fits || len == 0 || blocks.contains(&true) {
            // Fragments that overlap may be of two datagrams, so nothing of either can be trusted.
            partial.key = None;
            return Err(Counter::BadFragment);
        }
        blocks.fill(true);
        let bytes = &mut self.bytes[at * BLOCKS * 8..][..BLOCKS * 8];
        copy(&mut bytes[piece.offset..end]);
        (partial.received, partial.end) = (partial.received + len, partial.end.max(end));
        partial.has_end |= piece.is_last;
        let is_whole = partial.has_end && partial.received == partial.end;
        partial.key = partial.key.filter(|_| !is_whole);
        Ok(is_whole.then_some(&bytes[..partial.end]))
    }
}
