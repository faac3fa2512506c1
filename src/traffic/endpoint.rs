//! Where a client connects to.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::DpdkPort;
use crate::face::address::{Mac, Remote};

#[derive(Clone, Debug)]
pub enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Memif(PathBuf),
    /// Ports of our own, one for each thread, and the address to send to.
    Dpdk(Vec<DpdkPort>, Mac),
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
    /// Reads `DEVICE[+DEVICE...][?mtu=N&peer=MAC]`.
    fn dpdk(text: &str) -> Result<Self> {
        let (device, options) = text.split_once('?').unwrap_or((text, ""));
        let (mut port, mut peer) =
            (DpdkPort { device: device.into(), mtu: DpdkPort::default_mtu() }, Mac::NDN_GROUP);
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("mtu", mtu)) => {
                    port.mtu = mtu
                        .parse()
                        .ok()
                        .filter(|mtu| (256..=9600).contains(mtu))
                        .context("mtu must be from 256 to 9600")?
                }
                Some(("peer", mac)) => peer = mac.parse()?,
                _ => bail!("{option:?} is not an option of dpdk://, which takes mtu=N and peer=MAC"),
            }
        }
        Ok(Self::Dpdk(
            device.split('+').map(|device| DpdkPort { device: device.into(), ..port }).collect(),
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
