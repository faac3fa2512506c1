//! Who is at the other end of a face, and how that is written.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use h2c_core::faces::origin::Origin;
use h2c_wire::uri::hex_byte;
use nix::net::if_::{if_indextoname, if_nametoindex};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::memif::ServerAddress;

pub const DEFAULT_PORT: u16 = 6363;
pub const ETHER_TYPE: [u8; 2] = 0x8624u16.to_be_bytes();
pub const CCNX_ETHER_TYPE: [u8; 2] = 0x0801u16.to_be_bytes();

/// For a frame that starts with these bytes.
#[inline]
pub fn ether_type_of(frame: &[u8]) -> [u8; 2] {
    if h2c_wire::ccnx::is_ccnx(frame) { CCNX_ETHER_TYPE } else { ETHER_TYPE }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The group address of NDN over Ethernet.
    pub const NDN_GROUP: Self = Self([0x01, 0x00, 0x5e, 0x00, 0x17, 0xaa]);

    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

impl FromStr for Mac {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let octet = |digits: &str| hex_byte(digits.as_bytes()).filter(|_| digits.len() == 2);
        let octets: Option<Vec<u8>> = text.split(':').map(octet).collect();
        let octets = octets.and_then(|octets| octets.try_into().ok());
        octets.map(Self).with_context(|| format!("{text:?} is not a MAC address such as 02:00:00:00:00:01"))
    }
}

/// A peer on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Udp {
        remote: SocketAddr,
        /// The address that it sent to, if the port has several. Replies must come from there.
        local: Option<SocketAddr>,
    },
    Ether(Mac),
}

impl Peer {
    pub fn udp(remote: SocketAddr) -> Self {
        Self::Udp { remote, local: None }
    }

    #[inline]
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Udp { remote: ours, .. }, Self::Udp { remote: theirs, .. }) => ours == theirs,
            (Self::Ether(ours), Self::Ether(theirs)) => ours == theirs,
            _ => false,
        }
    }

    pub fn hash(&self, seed: u64) -> u64 {
        let (bytes, port) = match self {
            Self::Udp { remote: SocketAddr::V4(remote), .. } => (&remote.ip().octets()[..], remote.port()),
            Self::Udp { remote: SocketAddr::V6(remote), .. } => (&remote.ip().octets()[..], remote.port()),
            Self::Ether(mac) => (&mac.0[..], 0),
        };
        xxh3_64_with_seed(bytes, seed ^ u64::from(port).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// What tells one stranger's face from another's: the peer, and the IP address of ours that it asked. Our UDP port
    /// is left out, since direct mode has one for each worker, and a peer may use them all.
    fn ends(mut self) -> Self {
        if let Self::Udp { local: Some(local), .. } = &mut self {
            local.set_port(0);
        }
        self
    }

    #[inline]
    pub fn has_same_ends(&self, other: &Self) -> bool {
        self == other || self.ends() == other.ends()
    }

    /// Unlike [`Self::hash`], it differs with the IP address of ours that was asked.
    pub fn hash_of_both_ends(&self, seed: u64) -> u64 {
        match self.ends() {
            Self::Udp { local: Some(local), .. } => self.hash(Self::udp(local).hash(seed)),
            _ => self.hash(seed),
        }
    }

    /// For one UDP peer, the hash of its subnet and port.
    pub fn subnet(&self) -> Option<u32> {
        self.remote().origin().subnet_and_port().filter(|_| !self.is_group())
    }

    pub fn is_group(&self) -> bool {
        self.remote().is_group()
    }

    pub fn remote(&self) -> Remote {
        match *self {
            Self::Udp { remote, .. } => Remote::Udp(remote),
            Self::Ether(mac) => Remote::Ether(mac),
        }
    }
}

/// Reads a numeric address with a port. The zone of `[fe80::1%eth0]:6363` is an interface's name or number.
pub fn parse_socket_address(text: &str) -> Result<SocketAddr> {
    const EXPECTED: &str = "the host must be numeric, with a port";
    let Some((ip, (zone, port))) =
        text.split_once('%').and_then(|(ip, rest)| Some((ip, rest.rsplit_once(']')?)))
    else {
        return text.parse().context(EXPECTED);
    };
    let mut address: std::net::SocketAddrV6 = format!("{ip}]{port}").parse().context(EXPECTED)?;
    // A strict URI writes the percent sign as %25.
    let index = (zone.parse().ok())
        .or_else(|| if_nametoindex(zone).ok())
        .or_else(|| if_nametoindex(zone.strip_prefix("25")?).ok())
        .with_context(|| format!("there is no interface {zone:?}"))?;
    // The kernel gives a sender a zone only if it is link-local, and the two must compare equal.
    if address.ip().is_unicast_link_local() {
        address.set_scope_id(index);
    }
    Ok(address.into())
}

/// Whether Linux would allow it, and it is not an index.
pub fn is_interface_name(zone: &str) -> bool {
    zone.strip_prefix("25").unwrap_or(zone).len() < libc::IFNAMSIZ
        && !zone.bytes().all(|byte| byte.is_ascii_digit())
        && !zone.contains(|letter: char| letter.is_whitespace() || "/:".contains(letter))
}

fn with_zone_name(address: SocketAddr) -> String {
    if let SocketAddr::V6(v6) = address
        && v6.scope_id() != 0
        && let Ok(name) = if_indextoname(v6.scope_id())
        && let Ok(name) = name.to_str()
        && !name.is_empty()
    {
        return format!("[{}%{name}]:{}", v6.ip(), v6.port());
    }
    address.to_string()
}

/// What a URI's scheme says of the address after it.
#[derive(Clone, Copy)]
enum Scheme {
    /// A 4 or a 6 at the end of the scheme's name limits it to that family.
    Ip(fn(SocketAddr) -> Remote),
    Ether,
    Memif,
}

impl Scheme {
    /// Every scheme that an outgoing face can have.
    fn named(name: &str) -> Option<Self> {
        match name {
            "udp" | "udp4" | "udp6" => Some(Self::Ip(Remote::Udp)),
            "tcp" | "tcp4" | "tcp6" => Some(Self::Ip(Remote::Tcp)),
            "ether" => Some(Self::Ether),
            "memif" => Some(Self::Memif),
            _ => None,
        }
    }
}

/// Where an outgoing face leads. It prints in NFD's canonical form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Remote {
    Udp(SocketAddr),
    Tcp(SocketAddr),
    Ether(Mac),
    Memif(&'static ServerAddress),
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = |address: &SocketAddr| if address.is_ipv4() { 4 } else { 6 };
        match self {
            Self::Udp(address) => write!(f, "udp{}://{}", family(address), with_zone_name(*address)),
            Self::Tcp(address) => write!(f, "tcp{}://{}", family(address), with_zone_name(*address)),
            Self::Ether(mac) => write!(f, "ether://[{mac}]"),
            Self::Memif(server) => server.fmt(f),
        }
    }
}

impl Remote {
    pub fn origin(self) -> Origin {
        match self {
            Self::Udp(address) => Origin::of_udp(address),
            Self::Tcp(address) => Origin::of(address.ip()),
            Self::Ether(mac) => Origin::of_ethernet(mac.0),
            Self::Memif(_) => Origin::default(),
        }
    }

    /// Whether its face shares a port with others, rather than having a connection of its own.
    pub fn is_datagram(self) -> bool {
        !matches!(self, Self::Tcp(_) | Self::Memif(_))
    }

    pub fn is_group(self) -> bool {
        match self {
            Self::Udp(address) | Self::Tcp(address) => address.ip().is_multicast(),
            Self::Ether(mac) => mac.is_group(),
            Self::Memif(_) => false,
        }
    }

    /// The index of the interface that a link-local address is on.
    pub fn zone(self) -> Option<u32> {
        let (Self::Udp(SocketAddr::V6(address)) | Self::Tcp(SocketAddr::V6(address))) = self else {
            return None;
        };
        Some(address.scope_id()).filter(|&index| index != 0)
    }

    pub fn knows_scheme(name: &str) -> bool {
        Scheme::named(name).is_some()
    }

    /// Reads `udp://HOST:PORT`, `tcp6://[::1]`, `ether://[MAC]` and the like. May look a host name up.
    pub fn resolve(text: &str) -> Result<Self> {
        Self::read(text, |host| {
            let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.contains(']'));
            let with_port = if has_port { host.to_owned() } else { format!("{host}:{DEFAULT_PORT}") };
            if host.starts_with('[') && host.contains('%') {
                return Ok(vec![parse_socket_address(&with_port)?]);
            }
            Ok(with_port.to_socket_addrs().with_context(|| format!("cannot resolve {host:?}"))?.collect())
        })
    }

    /// Reads an address with a numeric host and a port. Never blocks.
    pub fn parse(text: &str) -> Result<Self> {
        Self::read(text, |host| Ok(vec![parse_socket_address(host)?]))
    }

    /// Whether `text` is well formed and names a host or an interface, so that a later lookup could succeed.
    pub fn has_name(text: &str) -> bool {
        let Some((scheme, host)) = text.split_once("://") else { return false };
        if !matches!(Scheme::named(scheme), Some(Scheme::Ip(_))) {
            return false;
        }
        if let Some((start, rest)) = text.split_once('%') {
            let Some((zone, end)) = rest.rsplit_once(']').filter(|_| host.starts_with('[')) else {
                return false;
            };
            // Any index will do to check the rest.
            return is_interface_name(zone)
                && Self::resolve(&format!("{start}%1]{end}")).is_ok_and(|remote| remote.zone().is_some());
        }
        let host = host.trim_end_matches('/');
        let (name, port) = host
            .split_once(':')
            .map_or((host, DEFAULT_PORT), |(name, port)| (name, port.parse().unwrap_or(0)));
        port != 0
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
            && !name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
    }

    fn read(text: &str, addresses_of: impl FnOnce(&str) -> Result<Vec<SocketAddr>>) -> Result<Self> {
        let (scheme, host) = text.split_once("://").unwrap_or(("", text));
        let host = host.trim_end_matches('/');
        let make = match Scheme::named(scheme) {
            Some(Scheme::Ip(make)) => make,
            Some(Scheme::Ether) => return Ok(Self::Ether(host.trim_matches(['[', ']']).parse()?)),
            Some(Scheme::Memif) => return ServerAddress::parse(host).map(Self::Memif),
            None => bail!(
                "{text:?} must look like udp://HOST:PORT, tcp://HOST:PORT, ether://[MAC] or memif://PATH"
            ),
        };
        let fits = |address: &SocketAddr| !scheme.ends_with(if address.is_ipv4() { '6' } else { '4' });
        let address = addresses_of(host)?.into_iter().filter(fits).min_by_key(SocketAddr::is_ipv6);
        let address = address.with_context(|| format!("{host:?} has no address for {scheme}"))?;
        let is_unicast =
            address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast();
        ensure!(is_unicast, "{text:?} must name one host and a port other than 0");
        Ok(make(address))
    }
}
