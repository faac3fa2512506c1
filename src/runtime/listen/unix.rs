//! The Unix socket, which every router has.

use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use h2c_core::faces::Flags;
use h2c_io::face::backlog::Budget;
use h2c_io::face::stream::StreamLink;
use nix::unistd::{Gid, Uid};
use socket2::{Socket, Type};

use super::socket_file::SocketFile;
use super::transport::{Listener, NewFace, Step, Transport};
use crate::config::{Limits, Mode};

const NFD_SOCKET: &str = "/run/nfd/nfd.sock";

struct Unix {
    _file: SocketFile,
}

impl Transport for Unix {
    fn describe(&self, socket: &Socket, _: Option<SocketAddr>, uri: &str) -> Result<NewFace> {
        Ok(NewFace::of_process(socket, uri, Flags::CONGESTION_MARKING))
    }

    fn start(&self, socket: Socket, _: &Limits, budget: &Budget) -> Result<Step> {
        Ok(Step::Connected(Box::new(StreamLink::new(socket, budget)?), None))
    }
}

pub fn open(path: Option<&Path>, mode: Mode, group: Option<Gid>) -> Result<Listener> {
    let open_at = |path: &Path| {
        let (socket, file) = SocketFile::listen(path, Type::STREAM, mode, group)?;
        let uri = format!("unix://{}", file.path().display());
        Ok(Listener { socket, uri, group, transport: Box::new(Unix { _file: file }) })
    };
    match path {
        Some(path) => {
            open_at(path).with_context(|| format!("listen.unix (--unix): cannot listen on {path:?}"))
        }
        None => open_default(open_at).context("cannot make a Unix socket; name one with --unix"),
    }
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
