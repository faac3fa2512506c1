//! The file of a Unix socket: its place, its permissions, and its removal.

use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Gid;
use socket2::{Domain, SockAddr, Socket, Type};

use super::BACKLOG;
use crate::config::Mode;

/// Dropping it removes the file.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub fn check_length(path: &Path) -> Result<()> {
    ensure!((1..108).contains(&path.as_os_str().len()), "a socket's path must have from 1 to 107 bytes");
    Ok(())
}

impl SocketFile {
    pub fn listen(path: &Path, socket_type: Type, mode: Mode, group: Option<Gid>) -> Result<(Socket, Self)> {
        check_length(path)?;
        if let Some(directory) = path.parent() {
            let created = std::fs::DirBuilder::new().recursive(true).mode(0o755).create(directory);
            created.with_context(|| format!("cannot create {directory:?}"))?;
        }
        remove_stale(path, socket_type)?;
        let socket = Socket::new(Domain::UNIX, socket_type.nonblocking(), None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = Self(std::path::absolute(path)?);
        // Nobody can connect before `listen`, so there is no moment with looser permissions.
        nix::unistd::chown(&file.0, None, group).context("cannot give it to listen.unix_group")?;
        std::fs::set_permissions(&file.0, Permissions::from_mode(mode.0))?;
        socket.listen(BACKLOG)?;
        Ok((socket, file))
    }

    /// It is absolute.
    pub fn path(&self) -> &Path {
        &self.0
    }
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
