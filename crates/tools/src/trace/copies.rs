//! Knows an Interest that a forwarder passed on, in a log or a capture that shows both sides of the forwarder.

use xxhash_rust::xxh3::xxh3_64;

use super::counts::mix;

const SLOTS: usize = 1 << 16;
/// A forwarder passes an Interest on within this time.
const FORWARDING_SECONDS: f64 = 0.1;

#[derive(Clone, Copy, Default)]
struct Seen {
    /// The hash of the nonce, or for CCNx of the name.
    id: u64,
    name: u64,
    link: u64,
    /// The nonce came with another name too, so it was not chosen at random.
    is_shared: bool,
    hop_limit: u8,
    seconds: f64,
}

/// In each method, `link` is any hash of where the Interest came from and went.
pub struct Copies(Vec<Seen>);

impl Copies {
    pub fn new() -> Self {
        Self(vec![Seen::default(); SLOTS])
    }

    /// A copy has the name and nonce of a recent Interest on another link.
    pub fn is_ndn_copy(&mut self, name: &[u8], nonce: &[u8], link: u64) -> bool {
        let (id, name) = (xxh3_64(nonce), xxh3_64(name));
        let seen = &mut self.0[mix(id) as usize % SLOTS];
        if seen.id != id {
            *seen = Seen { id, name, link, ..Seen::default() };
        }
        seen.is_shared |= seen.name != name;
        !seen.is_shared && seen.link != link
    }

    /// CCNx has no nonce. A copy follows at once on another link, with one hop less.
    pub fn is_ccnx_copy(&mut self, name: &[u8], hop_limit: u8, seconds: f64, link: u64) -> bool {
        let id = xxh3_64(name);
        let seen = &mut self.0[id as usize % SLOTS];
        let is_copy = seen.id == id
            && seen.link != link
            && seen.hop_limit.checked_sub(1) == Some(hop_limit)
            && (seconds - seen.seconds).abs() < FORWARDING_SECONDS;
        if !is_copy {
            *seen = Seen { id, link, hop_limit, seconds, ..Seen::default() };
        }
        is_copy
    }
}
