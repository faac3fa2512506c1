//! NDN and CCNx packets: bytes in, checked views out. This is the parser of the H2C router.
//!
//! A packet is checked once, by `parse`. The view that you get holds its bytes, and none of its accessors can fail.
//!
//! ```
//! use h2c_wire::{Data, DataBuilder, Interest, InterestBuilder, NameBuf};
//!
//! let name: NameBuf = "/video/v=1/seg=0".parse()?;
//! let request = InterestBuilder::new(&name).must_be_fresh(true).build();
//!
//! let interest = Interest::parse(&request)?;
//! let data = Data::parse(DataBuilder::new(interest.name(), b"hello").build())?;
//! assert_eq!((data.name().to_string().as_str(), data.content()), ("/video/v=1/seg=0", &b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A frame from a link may have a header around its packet, so read it with [`LinkPacket`] first. One whose first
//! byte is 1 is a [`CcnxPacket`].
//!
//! What these pages show keeps working in later releases. Items that they hide are the router's own, and do not.

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod builders;
#[doc(hidden)]
pub mod ccnx;
#[doc(hidden)]
pub mod data;
#[doc(hidden)]
pub mod interest;
#[doc(hidden)]
pub mod lp;
#[doc(hidden)]
pub mod mgmt;
#[doc(hidden)]
pub mod name;
mod names;
#[doc(hidden)]
pub mod segment;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod testing;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod tlv;
#[doc(hidden)]
pub mod uri;

pub use self::builders::{DataBuilder, InterestBuilder};
#[doc(inline)]
pub use self::ccnx::{Kind as CcnxKind, Packet as CcnxPacket};
#[doc(inline)]
pub use self::data::Data;
#[doc(inline)]
pub use self::interest::Interest;
#[doc(inline)]
pub use self::lp::{LinkPacket, NackReason};
pub use self::names::{Component, Name, NameBuf, NameError};

/// The largest Interest or Data.
pub const MAX_PACKET_BYTES: usize = 8800;
/// The largest packet together with its link header.
pub const MAX_FRAME_BYTES: usize = MAX_PACKET_BYTES + 256;

/// Why a packet was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Malformed {
    /// An element runs past its container, or has type zero.
    Truncated,
    /// The packet is longer than [`MAX_PACKET_BYTES`].
    TooLarge,
    /// It is not the kind of packet that was asked for.
    UnknownPacket,
    /// A name is missing or badly encoded.
    Name,
    /// A known field is missing, out of order or of the wrong size.
    Field,
    /// An unknown field is marked critical.
    UnknownCriticalField,
    /// An Interest's parameters do not match their digest in its name.
    ParametersDigest,
    /// A link header is unknown or repeated.
    LinkHeader,
    /// Fragment numbers make no sense.
    Fragment,
}

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Truncated => "an element runs past its container",
            Self::TooLarge => "the packet is over 8,800 bytes",
            Self::UnknownPacket => "the packet is of another kind",
            Self::Name => "a name is missing or badly encoded",
            Self::Field => "a field is missing, out of order or of the wrong size",
            Self::UnknownCriticalField => "an unknown field is marked critical",
            Self::ParametersDigest => "the parameters do not match their digest",
            Self::LinkHeader => "a link header is unknown or repeated",
            Self::Fragment => "the fragment numbers make no sense",
        })
    }
}

impl std::error::Error for Malformed {}

/// Memory that a packet can be written into.
#[doc(hidden)]
pub trait Buffer: AsRef<[u8]> + AsMut<[u8]> {
    /// Makes it `len` bytes long, if there is room. Any new bytes are arbitrary.
    #[must_use]
    fn try_resize(&mut self, len: usize) -> bool;
}

impl Buffer for Vec<u8> {
    fn try_resize(&mut self, len: usize) -> bool {
        self.resize(len, 0);
        true
    }
}

impl<const N: usize> Buffer for arrayvec::ArrayVec<u8, N> {
    fn try_resize(&mut self, len: usize) -> bool {
        if len <= N {
            self.truncate(len);
            self.extend(std::iter::repeat_n(0, len - self.len()));
        }
        len <= N
    }
}

/// A range of bytes within one packet.
#[doc(hidden)]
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

    /// Where `part` is in `whole`, of which it is a slice.
    #[inline(always)]
    pub(crate) fn of_part(whole: &[u8], part: &[u8]) -> Self {
        Self { at: (part.as_ptr().addr() - whole.as_ptr().addr()) as u16, len: part.len() as u16 }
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
