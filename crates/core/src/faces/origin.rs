//! Which remote host a face leads to, so that a limit is shared among hosts however many faces each opens.
//!
//! A host is charged to an account that a secret hash of its address picks, so no table of hosts is needed and any
//! thread can do it. Two hosts share an account with a chance of one in 65,535.

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::FaceId;

/// The length of an array that [`Origin::accounts`] indexes.
pub const ACCOUNTS: usize = 1 << 16;

static SECRET: LazyLock<u64> = LazyLock::new(h2c_mem::secret);

/// The default is no host: that of a local face. In each field, zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin {
    host: u16,
    /// An IPv6 host can use any address of its /64, so that has an account too.
    network: u16,
    /// A hash of a UDP peer's port and of its /24 or /64.
    subnet_and_port: u32,
}

fn account_of(bytes: &[u8]) -> u16 {
    (xxh3_64_with_seed(bytes, *SECRET) as u16).max(1)
}

impl Origin {
    pub fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self { host: account_of(&address.octets()), ..Self::default() },
            IpAddr::V6(address) => {
                let octets = address.octets();
                Self { host: account_of(&octets), network: account_of(&octets[..8]), subnet_and_port: 0 }
            }
        }
    }

    pub fn of_udp(peer: SocketAddr) -> Self {
        let zone = if let SocketAddr::V6(peer) = peer { peer.scope_id() } else { 0 };
        let seed = *SECRET ^ (u64::from(zone) << 16 | u64::from(peer.port()));
        let hash = match peer.ip().to_canonical() {
            IpAddr::V4(address) => xxh3_64_with_seed(&address.octets()[..3], seed),
            IpAddr::V6(address) => xxh3_64_with_seed(&address.octets()[..8], seed),
        };
        Self { subnet_and_port: ((hash >> 32) as u32).max(1), ..Self::of(peer.ip()) }
    }

    pub fn of_ethernet(mac: [u8; 6]) -> Self {
        Self { host: account_of(&mac), ..Self::default() }
    }

    /// For a limit that local faces share too: each is then a host of its own.
    #[inline]
    pub fn or_face(self, face: FaceId) -> Self {
        if self.host == 0 { Self { host: (face.0 % 0xffff) as u16 + 1, ..self } } else { self }
    }

    /// Equal for UDP peers that have the same port and subnet, and so may be one host with two addresses.
    #[inline]
    pub fn subnet_and_port(self) -> Option<u32> {
        (self.subnet_and_port != 0).then_some(self.subnet_and_port)
    }

    pub fn is_same_host(self, other: Self) -> bool {
        self.host != 0 && self.host == other.host
    }

    /// The accounts that it is charged to, each with how many times what is left of a limit it may hold. A /64 gets
    /// more than one host, which leaves room for a flooder's neighbours.
    #[inline]
    pub fn accounts(self, host_factor: usize) -> impl Iterator<Item = (usize, usize)> {
        let accounts = [(self.host.into(), host_factor), (self.network.into(), 2 * host_factor + 1)];
        accounts.into_iter().filter(|&(account, _)| account != 0)
    }

    pub(super) fn to_word(self) -> u64 {
        u64::from(self.host) | u64::from(self.network) << 16 | u64::from(self.subnet_and_port) << 32
    }

    #[inline]
    pub(super) fn from_word(word: u64) -> Self {
        Self { host: word as u16, network: (word >> 16) as u16, subnet_and_port: (word >> 32) as u32 }
    }
}

/// What each host holds of one limit that several threads draw on.
pub struct Shares {
    held: Box<[AtomicU32]>,
    /// A host may hold this many times what is left.
    factor: usize,
}

impl Shares {
    pub fn new(factor: usize) -> Self {
        // So that the data path is never the first to need it.
        LazyLock::force(&SECRET);
        Self { held: (0..ACCOUNTS).map(|_| 0.into()).collect(), factor }
    }

    /// Whether the host may take one more while so many are `left`.
    pub fn allows(&self, origin: Origin, left: usize) -> bool {
        let is_within = |(account, factor): (usize, usize)| {
            (self.held[account].load(Relaxed) as usize) < left.saturating_mul(factor)
        };
        left > 0 && origin.accounts(self.factor).all(is_within)
    }

    pub fn charge(&self, origin: Origin, amount: u32) {
        for (account, _) in origin.accounts(self.factor) {
            self.held[account].fetch_add(amount, Relaxed);
        }
    }

    pub fn refund(&self, origin: Origin, amount: u32) {
        for (account, _) in origin.accounts(self.factor) {
            self.held[account].fetch_sub(amount, Relaxed);
        }
    }
}
