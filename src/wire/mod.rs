//! Packet formats: bytes in, checked views out. A packet is checked once, and no accessor can fail after that.

pub mod ccnx;
pub mod data;
pub mod interest;
pub mod lp;
pub mod name;
pub mod segment;
pub mod tlv;
pub mod uri;

#[cfg(test)]
pub mod tests;

/// The largest Interest or Data.
pub const MAX_PACKET_BYTES: usize = 8800;
/// The largest packet together with its link header.
pub const MAX_FRAME_BYTES: usize = MAX_PACKET_BYTES + 256;

/// Why a packet was refused. Each reason has its own counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// An element runs past its container, or has type zero.
    Truncated,
    TooLarge,
    /// Not an Interest, a Data or a link packet.
    UnknownPacket,
    Name,
    /// A known field is missing, out of order or of the wrong size.
    Field,
    UnknownCriticalField,
    ParametersDigest,
    LinkHeader,
    Fragment,
}

/// A range of bytes within one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub at: u16,
    pub len: u16,
}

impl Span {
    /// Offsets fit because every packet is checked against [`MAX_FRAME_BYTES`] first.
    pub fn new(start: usize, end: usize) -> Self {
        Self { at: start as u16, len: (end - start) as u16 }
    }

    #[inline]
    pub fn of(self, packet: &[u8]) -> &[u8] {
        &packet[self.range()]
    }

    #[inline]
    pub fn range(self) -> std::ops::Range<usize> {
        usize::from(self.at)..self.end()
    }

    #[inline]
    pub fn end(self) -> usize {
        usize::from(self.at) + usize::from(self.len)
    }

    pub fn is_empty(self) -> bool {
        self.len == 0
    }
}
