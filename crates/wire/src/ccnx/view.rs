//! A CCNx packet together with its bytes.

use std::time::Duration;

use super::{DEFAULT_CHUNK_TYPE, HOP_LIMIT_AT, INTEREST, Message, OBJECT, key, object_hash};
use crate::lp::NackReason;
use crate::{Malformed, NameBuf};

/// What a CCNx packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A request.
    Interest,
    /// An answer, as Data is in NDN.
    ContentObject,
    /// An Interest that comes back refused.
    InterestReturn(NackReason),
}

/// A checked CCNx 1.0 packet (RFC 8609). It holds its bytes, as a slice, a vector or anything else that gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<B> {
    bytes: B,
    message: Message,
}

impl<B: AsRef<[u8]>> Packet<B> {
    /// Checks the packet that starts `bytes`. Anything after it, such as Ethernet padding, is ignored.
    pub fn parse(bytes: B) -> Result<Self, Malformed> {
        Ok(Self { message: Message::parse(bytes.as_ref())?, bytes })
    }

    /// The whole packet.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes.as_ref()[..self.message.len.into()]
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        match self.message.kind {
            INTEREST => Kind::Interest,
            OBJECT => Kind::ContentObject,
            _ => Kind::InterestReturn(self.message.reason.unwrap_or(NackReason::Unspecified)),
        }
    }

    /// Its name, with segments of type 5 read as chunk numbers. `None` for a nameless object.
    pub fn name(&self) -> Option<NameBuf> {
        let mut name = Vec::new();
        key::put_name(&mut name, self.as_bytes(), self.message.name, DEFAULT_CHUNK_TYPE);
        (!self.message.name.is_empty()).then(|| crate::Name::from_checked(&name).to_buf())
    }

    /// The segments of its name, as they are on the wire.
    pub fn encoded_name(&self) -> &[u8] {
        self.message.name.of(self.as_bytes())
    }

    /// What it carries.
    pub fn payload(&self) -> &[u8] {
        self.message.payload.of(self.as_bytes())
    }

    /// How many more hops an Interest may travel.
    pub fn hop_limit(&self) -> u8 {
        self.as_bytes()[HOP_LIMIT_AT]
    }

    /// How long an Interest's sender waits, if it says.
    pub fn lifetime(&self) -> Option<Duration> {
        self.message.lifetime_ms.map(Duration::from_millis)
    }

    /// An Interest's KeyId restriction, or the KeyId of an object's signature: a hash with its TLV header.
    pub fn key_id(&self) -> Option<&[u8]> {
        self.message.key_id.map(|key_id| key_id.of(self.as_bytes()))
    }

    /// An Interest's restriction of the object's hash, with its TLV header.
    pub fn hash_restriction(&self) -> Option<&[u8]> {
        self.message.hash.map(|hash| hash.of(self.as_bytes()))
    }

    /// The SHA-256 by which an Interest can ask for this object.
    pub fn object_hash(&self) -> [u8; 32] {
        object_hash(self.as_bytes())
    }

    /// The earlier of an object's ExpiryTime and Recommended Cache Time, in milliseconds since 1970.
    pub fn keep_until_unix_ms(&self) -> Option<u64> {
        self.message.keep_until_unix_ms
    }
}
