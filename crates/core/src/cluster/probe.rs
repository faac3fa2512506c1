//! How members hear that each other is alive. Both directions are Interests that get no Data, so they need no PIT
//! entry, and a full PIT does not make a member look dead.

use h2c_wire::interest::InterestBuilder;
use h2c_wire::name::GENERIC;
use h2c_wire::tlv::{Reader, Writer};

/// `/localhop/h2c/member`.
pub const PREFIX: &[u8] = b"\x08\x08localhop\x08\x03h2c\x08\x06member";

/// Longer Interests are not taken for probes, since one that waits for the control thread holds a receive buffer.
const MAX_BYTES: usize = 256;

#[inline]
pub fn is_probe(name: &[u8], packet_len: usize) -> bool {
    name.starts_with(PREFIX) && packet_len <= MAX_BYTES
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub is_reply: bool,
    /// The asker's secret, which the reply repeats.
    pub token: u64,
    /// Of the settings by which the sender chooses owners.
    pub digest: u64,
}

impl Probe {
    pub fn encode(self) -> Vec<u8> {
        let mut name = PREFIX.to_vec();
        name.put_element(GENERIC, if self.is_reply { b"pong" } else { b"ping" });
        for word in &[self.token, self.digest] {
            name.put_element(GENERIC, &word.to_be_bytes());
        }
        InterestBuilder { name: &name, nonce: Some(fastrand::u32(..)), ..Default::default() }.build()
    }

    /// Components after those that it knows are ignored.
    pub fn decode(name: &[u8]) -> Option<Self> {
        let mut parts = Reader::new(name.strip_prefix(PREFIX)?).map(|part| part.value());
        let is_reply = parts.next().filter(|&kind| kind == b"ping" || kind == b"pong")? == b"pong";
        let mut word = || Some(u64::from_be_bytes(parts.next()?.try_into().ok()?));
        Some(Self { is_reply, token: word()?, digest: word()? })
    }
}
