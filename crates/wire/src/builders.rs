//! Encodes NDN packets. It allocates, so it is not for the data path.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::Name;
use super::data::{
    CONTENT, CONTENT_TYPE, DIGEST_SHA256, FINAL_BLOCK_ID, FRESHNESS_PERIOD, META_INFO, SIGNATURE_INFO,
    SIGNATURE_TYPE, SIGNATURE_VALUE,
};
use super::interest::{CAN_BE_PREFIX, FORWARDING_HINT, HOP_LIMIT, LIFETIME, MUST_BE_FRESH, NONCE};
use super::tlv::{self, Writer};

fn whole_ms(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Encodes an NDN Interest.
#[derive(Clone, Debug, Default)]
pub struct InterestBuilder<'a> {
    #[doc(hidden)]
    pub name: &'a [u8],
    #[doc(hidden)]
    pub can_be_prefix: bool,
    #[doc(hidden)]
    pub must_be_fresh: bool,
    #[doc(hidden)]
    pub hints: &'a [&'a [u8]],
    #[doc(hidden)]
    pub nonce: Option<u32>,
    #[doc(hidden)]
    pub lifetime_ms: Option<u64>,
    #[doc(hidden)]
    pub hop_limit: Option<u8>,
    /// Encoded elements from ApplicationParameters on. The name must already hold their digest.
    #[doc(hidden)]
    pub tail: &'a [u8],
}

impl<'a> InterestBuilder<'a> {
    /// An Interest for exactly this NDN name, with no other field. The first router adds a nonce.
    pub fn new(name: impl Into<Name<'a>>) -> Self {
        Self { name: name.into().as_bytes(), ..Self::default() }
    }

    /// Lets Data with a longer name answer.
    #[must_use]
    pub fn can_be_prefix(self, can_be_prefix: bool) -> Self {
        Self { can_be_prefix, ..self }
    }

    /// Keeps caches from answering with stale Data.
    #[must_use]
    pub fn must_be_fresh(self, must_be_fresh: bool) -> Self {
        Self { must_be_fresh, ..self }
    }

    /// Sets the number by which routers notice a loop. A retransmission needs a new one.
    #[must_use]
    pub fn nonce(self, nonce: u32) -> Self {
        Self { nonce: Some(nonce), ..self }
    }

    /// Sets how long its sender waits, in whole milliseconds.
    #[must_use]
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime_ms: Some(whole_ms(lifetime)), ..self }
    }

    /// Limits how far it travels.
    #[must_use]
    pub fn hop_limit(self, hops: u8) -> Self {
        Self { hop_limit: Some(hops), ..self }
    }

    /// The packet.
    pub fn build(&self) -> Vec<u8> {
        tlv::nested(tlv::INTEREST, |out| {
            out.put_element(tlv::NAME, self.name);
            if self.can_be_prefix {
                out.put_header(CAN_BE_PREFIX, 0);
            }
            if self.must_be_fresh {
                out.put_header(MUST_BE_FRESH, 0);
            }
            if !self.hints.is_empty() {
                out.put(&tlv::nested(FORWARDING_HINT, |out| {
                    for hint in self.hints {
                        out.put_element(tlv::NAME, hint);
                    }
                }));
            }
            if let Some(nonce) = self.nonce {
                out.put_element(NONCE, &nonce.to_be_bytes());
            }
            if let Some(ms) = self.lifetime_ms {
                out.put_number(LIFETIME, ms);
            }
            if let Some(hops) = self.hop_limit {
                out.put_element(HOP_LIMIT, &[hops]);
            }
            out.put(self.tail);
        })
    }
}

/// Encodes an NDN Data packet, signed with a SHA-256 digest.
#[derive(Clone, Debug, Default)]
pub struct DataBuilder<'a> {
    #[doc(hidden)]
    pub name: &'a [u8],
    #[doc(hidden)]
    pub content_type: Option<u64>,
    #[doc(hidden)]
    pub freshness_ms: Option<u64>,
    /// An encoded name component.
    #[doc(hidden)]
    pub final_block: Option<&'a [u8]>,
    #[doc(hidden)]
    pub content: &'a [u8],
}

impl<'a> DataBuilder<'a> {
    /// Data with this NDN name and content, which is stale at once.
    pub fn new(name: impl Into<Name<'a>>, content: &'a [u8]) -> Self {
        Self { name: name.into().as_bytes(), content, ..Self::default() }
    }

    /// Sets how long it stays fresh in a cache, in whole milliseconds.
    #[must_use]
    pub fn freshness_period(self, period: Duration) -> Self {
        Self { freshness_ms: Some(whole_ms(period)), ..self }
    }

    /// The packet. A router takes at most [`MAX_PACKET_BYTES`](super::MAX_PACKET_BYTES).
    pub fn build(&self) -> Vec<u8> {
        tlv::nested(tlv::DATA, |out| {
            out.put_element(tlv::NAME, self.name);
            out.put(&tlv::nested(META_INFO, |out| {
                if let Some(kind) = self.content_type {
                    out.put_number(CONTENT_TYPE, kind);
                }
                if let Some(ms) = self.freshness_ms {
                    out.put_number(FRESHNESS_PERIOD, ms);
                }
                if let Some(component) = self.final_block {
                    out.put_element(FINAL_BLOCK_ID, component);
                }
            }));
            out.put_element(CONTENT, self.content);
            out.put(&tlv::nested(SIGNATURE_INFO, |out| out.put_number(SIGNATURE_TYPE, DIGEST_SHA256)));
            let digest = Sha256::digest(&out);
            out.put_element(SIGNATURE_VALUE, &digest);
        })
    }
}
