//! Opens the listeners and ports that the settings ask for. Each kind has a module here.

#[allow(unsafe_code)]
pub mod caller;
pub mod descriptors;
mod memif;
mod socket_file;
pub mod tcp;
#[cfg(test)]
mod tests;
pub mod transport;
pub mod udp;
mod unix;
pub mod websocket;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use h2c_io::face::address::DEFAULT_PORT;
use nix::unistd::{Gid, Group};

use self::transport::{Listener, OpenPort};
pub use self::unix::default_unix_paths;
use crate::config::{Address, Listen, Metrics, Text};

const BACKLOG: i32 = 4096;

pub struct Sockets {
    /// The Unix socket is first.
    pub listeners: Vec<Listener>,
    pub ports: Vec<OpenPort>,
}

pub fn open(config: &Listen) -> Result<Sockets> {
    let group = config.unix_group.as_deref().map(find_group).transpose()?;
    let mut listeners = vec![unix::open(config.unix.as_deref(), config.unix_mode.0, group)?];
    if let Some(path) = &config.memif {
        let listener = memif::open(path, config.memif_mode.0, group);
        listeners
            .push(listener.with_context(|| format!("listen.memif (--memif): cannot listen on {path:?}"))?);
    }
    let uses_defaults =
        config.unix.is_none() && config.memif.is_none() && config.udp.is_none() && config.tcp.is_none();
    listeners.extend(open_each("tcp", config.tcp.as_deref(), uses_defaults, |address| {
        tcp::open(address, &config.local_subnets)
    })?);
    let websockets: Vec<_> = config.websocket.iter().map(|address| Text(Address(address.0.0))).collect();
    listeners.extend(open_each("websocket", Some(&websockets), false, |address| {
        websocket::open(address, config)
    })?);
    let ports = open_each("udp", config.udp.as_deref(), uses_defaults, udp::open)?;
    Ok(Sockets { listeners, ports })
}

pub fn open_metrics(config: &Metrics) -> Result<Option<std::net::TcpListener>> {
    let open = |address: SocketAddr| {
        let socket = tcp::listen(address)
            .with_context(|| format!("metrics.listen (--metrics): cannot listen on {address}"));
        socket.map(Into::into)
    };
    config.listen.as_ref().map(|address| open(address.0.0)).transpose()
}

/// A default address that is taken or does not exist is only worth a warning.
fn open_each<T>(
    protocol: &str,
    given: Option<&[Text<Address>]>,
    uses_defaults: bool,
    open: impl Fn(SocketAddr) -> std::io::Result<T>,
) -> Result<Vec<T>> {
    if uses_defaults {
        let defaults: [SocketAddr; 2] =
            [(Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(), (Ipv6Addr::LOCALHOST, DEFAULT_PORT).into()];
        let try_open = |address| {
            open(address)
                .inspect_err(|error| tracing::warn!("not listening on {protocol} {address}: {error}"))
                .ok()
        };
        return Ok(defaults.into_iter().filter_map(try_open).collect());
    }
    let must_open = |address: SocketAddr| {
        open(address).with_context(|| format!("listen.{protocol} (--{protocol}): cannot listen on {address}; choose a free port on an address of this machine"))
    };
    given.unwrap_or_default().iter().map(|address| must_open(address.0.0)).collect()
}

fn find_group(name: &str) -> Result<Gid> {
    let group = Group::from_name(name)?.map(|group| group.gid).or(name.parse().ok().map(Gid::from_raw));
    group.with_context(|| format!("listen.unix_group is {name:?}, but there is no such group"))
}
