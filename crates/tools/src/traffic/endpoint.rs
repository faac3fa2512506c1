//! Where a client connects to.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use h2c_io::face::address::{Mac, Peer, Remote};
use h2c_io::face::card::DpdkPort;
use socket2::{Domain, SockAddr, Socket, Type};

#[derive(Clone, Debug)]
pub enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Memif(PathBuf),
    /// Ports of our own, one for each thread, and the address to send to.
    Dpdk(Vec<DpdkPort>, Peer),
}

impl FromStr for Endpoint {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split_once("://") {
            Some(("unix", path)) => Self::Unix(path.into()),
            Some(("memif", path)) => Self::Memif(path.into()),
            Some(("dpdk", device)) => Self::dpdk(device)?,
            Some(_) => match Remote::resolve(text) {
                Ok(Remote::Udp(address)) => Self::Udp(address),
                Ok(Remote::Tcp(address)) => Self::Tcp(address),
                Err(error) if text.starts_with("udp") || text.starts_with("tcp") => return Err(error),
                _ => bail!("{text:?} must start with unix://, tcp://, udp://, memif:// or dpdk://"),
            },
            None => Self::Unix(text.into()),
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::Memif(path) => write!(f, "memif://{}", path.display()),
            Self::Tcp(address) => Remote::Tcp(*address).fmt(f),
            Self::Udp(address) => Remote::Udp(*address).fmt(f),
            Self::Dpdk(ports, _) => write!(
                f,
                "dpdk://{}",
                ports.iter().map(|port| &port.device[..]).collect::<Vec<_>>().join("+")
            ),
        }
    }
}

impl Endpoint {
    /// Reads `DEVICE[+DEVICE...][?mtu=N&peer=MAC]`, and the options for UDP.
    fn dpdk(text: &str) -> Result<Self> {
        let (devices, options) = text.split_once('?').unwrap_or((text, ""));
        let (mut model, mut peer) = (DpdkPort::new(String::new()), Peer::Ether(Mac::NDN_GROUP));
        for option in options.split('&').filter(|option| !option.is_empty()) {
            let number =
                |text: &str| text.parse::<u16>().with_context(|| format!("{option:?} needs a whole number"));
            match option.split_once('=') {
                Some(("mtu", mtu)) => model.mtu = number(mtu)?,
                Some(("vlan", vlan)) => model.vlan = Some(number(vlan)?),
                Some(("address", address)) => model.addresses.push(address.parse().ok().with_context(|| format!("{address:?} is not an address with a prefix length, such as 192.0.2.1/24 or 2001:db8::1/64"))?),
                Some(("gateway", gateway)) => model.gateways.push(gateway.parse().context("in gateway")?),
                Some(("peer", text)) => {
                    peer = match text.contains("://").then(|| Remote::resolve(text)).transpose()? {
                        Some(Remote::Udp(address)) => Peer::udp(address),
                        _ => Peer::Ether(text.parse()?),
                    }
                }
                _ => bail!(
                    "{option:?} is not an option of dpdk://, which takes mtu, peer, vlan, address and gateway"
                ),
            }
        }
        model.check()?;
        if let Peer::Udp { remote, .. } = peer {
            ensure!(
                model.address_like(remote.ip()).is_some(),
                "a UDP peer needs address=IP/LENGTH of the same family"
            );
        }
        Ok(Self::Dpdk(
            devices.split('+').map(|device| DpdkPort { device: device.into(), ..model.clone() }).collect(),
            peer,
        ))
    }

    /// A blocking connection, for Unix and TCP.
    pub fn connect_stream(&self) -> Result<Socket> {
        let connect = |domain: Domain, address: std::io::Result<SockAddr>| {
            let socket = Socket::new(domain, Type::STREAM, None)?;
            socket.connect(&address?).map(|()| socket)
        };
        match self {
            Self::Unix(path) => connect(Domain::UNIX, SockAddr::unix(path)),
            Self::Tcp(address) => connect(Domain::for_address(*address), Ok((*address).into())),
            _ => bail!("management needs a unix:// or tcp:// address, not {self}"),
        }
        .with_context(|| format!("cannot connect to {self}; is the router running?"))
    }
}
