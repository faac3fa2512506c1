//! Opens the listening sockets, and finds the default Unix socket.

#[allow(unsafe_code)]
pub mod caller;
pub mod descriptors;

use std::collections::HashMap;
use std::fs::Permissions;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, bail, ensure};
use h2c_core::faces::FaceId;
use h2c_io::face::address::{DEFAULT_PORT, Remote};
use h2c_io::face::memif;
use h2c_io::face::udp::UdpPort;
use nix::unistd::{Gid, Group, Uid};
use socket2::{Domain, SockAddr, Socket, Type};

use self::caller::Caller;
use crate::config::{Address, Listen, Metrics, Text};

const NFD_SOCKET: &str = "/run/nfd/nfd.sock";
const BACKLOG: i32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Unix,
    Tcp,
    Memif,
}

pub struct Listener {
    pub kind: Kind,
    pub socket: Socket,
    pub uri: String,
    /// The socket's file, removed with the listener.
    file: Option<PathBuf>,
    /// `listen.unix_group`.
    pub group: Option<Gid>,
    /// Who opened each of its stream faces. Some of those may have closed since.
    pub callers: HashMap<FaceId, Caller>,
    /// The size of its memif clients' regions.
    pub mapped_bytes: Arc<AtomicU64>,
}

impl Listener {
    fn new(kind: Kind, socket: Socket, uri: String, file: Option<PathBuf>, group: Option<Gid>) -> Self {
        Self { kind, socket, uri, file, group, callers: HashMap::new(), mapped_bytes: Arc::default() }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            let _ = std::fs::remove_file(file);
        }
    }
}

pub struct Sockets {
    /// The Unix socket is first.
    pub listeners: Vec<Listener>,
    pub udp: Vec<UdpPort>,
}

/// Where a router with no `--unix` listens, in order of preference.
pub fn default_unix_paths() -> [PathBuf; 2] {
    let directory =
        std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|directory| directory.is_dir());
    let directory = directory.map_or_else(
        || std::env::temp_dir().join(format!("h2c-{}", Uid::effective())),
        |dir| dir.join("h2c"),
    );
    [NFD_SOCKET.into(), directory.join("h2c.sock")]
}

pub fn open(config: &Listen) -> Result<Sockets> {
    let group = config.unix_group.as_deref().map(find_group).transpose()?;
    let unix = |path: &Path| open_local(Kind::Unix, path, config.unix_mode.0.0, group);
    let mut listeners = vec![match &config.unix {
        Some(path) => {
            unix(path).with_context(|| format!("listen.unix (--unix): cannot listen on {path:?}"))?
        }
        None => open_default(unix).context("cannot make a Unix socket; name one with --unix")?,
    }];
    if let Some(path) = &config.memif {
        let listener = open_local(Kind::Memif, path, config.memif_mode.0.0, group);
        listeners
            .push(listener.with_context(|| format!("listen.memif (--memif): cannot listen on {path:?}"))?);
    }
    let uses_defaults =
        config.unix.is_none() && config.memif.is_none() && config.udp.is_none() && config.tcp.is_none();
    listeners.extend(open_each("tcp", config.tcp.as_deref(), uses_defaults, open_tcp)?);
    Ok(Sockets { listeners, udp: open_each("udp", config.udp.as_deref(), uses_defaults, UdpPort::bind)? })
}

pub fn open_metrics(config: &Metrics) -> Result<Option<std::net::TcpListener>> {
    let open = |address: SocketAddr| {
        let socket = listen_tcp(address)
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
    open: fn(SocketAddr) -> std::io::Result<T>,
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

fn open_default(open: impl Fn(&Path) -> Result<Listener>) -> Result<Listener> {
    let [nfd, own] = default_unix_paths();
    open(&nfd).or_else(|_| {
        let directory = own.parent().unwrap_or(&own);
        let _ = std::fs::DirBuilder::new().mode(0o700).create(directory);
        // In a shared temporary directory, someone else may have made it first.
        let metadata =
            directory.symlink_metadata().with_context(|| format!("cannot create {directory:?}"))?;
        ensure!(
            metadata.is_dir() && metadata.uid() == Uid::effective().as_raw(),
            "{directory:?} belongs to another user"
        );
        open(&own).or_else(|_| open(&directory.join(format!("h2c-{}.sock", std::process::id()))))
    })
}

fn open_local(kind: Kind, path: &Path, mode: u32, group: Option<Gid>) -> Result<Listener> {
    let is_abstract = kind == Kind::Memif && path.as_os_str().as_encoded_bytes().starts_with(b"@");
    ensure!((1..108).contains(&path.as_os_str().len()), "a socket's path must have from 1 to 107 bytes");
    let socket_type = if kind == Kind::Memif { Type::SEQPACKET } else { Type::STREAM };
    if !is_abstract {
        if let Some(directory) = path.parent() {
            let created = std::fs::DirBuilder::new().recursive(true).mode(0o755).create(directory);
            created.with_context(|| format!("cannot create {directory:?}"))?;
        }
        remove_stale(path, socket_type)?;
    }
    let socket = if kind == Kind::Memif {
        memif::listen(path)?
    } else {
        let socket = Socket::new(Domain::UNIX, socket_type, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        socket
    };
    let file = (!is_abstract).then(|| std::path::absolute(path)).transpose()?;
    let uri = format!(
        "{}://{}",
        if kind == Kind::Memif { "memif" } else { "unix" },
        file.as_deref().unwrap_or(path).display()
    );
    let listener = Listener::new(kind, socket, uri, file, group);
    // Nobody can connect before `listen`, so there is no moment with looser permissions.
    if let Some(file) = &listener.file {
        nix::unistd::chown(file, None, group).context("cannot give it to listen.unix_group")?;
        std::fs::set_permissions(file, Permissions::from_mode(mode))?;
    }
    listener.socket.listen(BACKLOG)?;
    listener.socket.set_nonblocking(true)?;
    Ok(listener)
}

/// Removes a socket that its process left behind, and nothing else.
fn remove_stale(path: &Path, socket_type: Type) -> Result<()> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    ensure!(metadata.file_type().is_socket(), "something that is not a socket is there; choose another path");
    let probe = Socket::new(Domain::UNIX, socket_type.nonblocking(), None)?;
    match probe.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(std::fs::remove_file(path)?),
        _ => bail!("another program is listening there; stop it or choose another path"),
    }
}

fn listen_tcp(address: SocketAddr) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG).map(|()| socket)
}

fn open_tcp(address: SocketAddr) -> std::io::Result<Listener> {
    let socket = listen_tcp(address)?;
    let uri = Remote::Tcp(socket.local_addr()?.as_socket().unwrap_or(address)).to_string();
    Ok(Listener::new(Kind::Tcp, socket, uri, None, None))
}
