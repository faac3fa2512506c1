//! Where a download goes. A file gets its name only once it is whole and on the disk.

use std::fs::{File, FileType, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

pub struct Output {
    file: File,
    /// `None` for standard output.
    path: Option<PathBuf>,
    /// The name that it has meanwhile, which is removed when this is dropped.
    partial: Option<TempPath>,
    /// It is a terminal that nobody named.
    takes_only_text: bool,
}

impl Output {
    /// No path, or `-`, is standard output.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
            let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
            return Ok(Self {
                takes_only_text: path.is_none() && file.is_terminal(),
                file,
                path: None,
                partial: None,
            });
        };
        let (existing, cannot_write) = (path.metadata().ok(), || format!("cannot write {path:?}"));
        // Such as /dev/stdout, which may stand for a file that must not be replaced.
        let is_descriptor =
            ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|place| path.starts_with(place));
        let is_stream =
            |kind: FileType| kind.is_fifo() || kind.is_char_device() || (is_descriptor && kind.is_file());
        if existing.as_ref().is_some_and(|found| is_stream(found.file_type())) {
            let file = File::options().append(true).open(path).with_context(cannot_write)?;
            return Ok(Self { file, path: Some(path.into()), partial: None, takes_only_text: false });
        }
        crate::cli::check_output(path)?;
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        // The new file may have another owner, so it must not be set-user-id.
        let kept = existing.map(|found| Permissions::from_mode(found.permissions().mode() & 0o777));
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(".h2c-get-")
            .suffix(".partial")
            .permissions(kept.clone().unwrap_or(Permissions::from_mode(0o666)));
        let (file, partial) =
            builder.tempfile_in(path.parent().unwrap_or(&path)).with_context(cannot_write)?.into_parts();
        kept.map(|permissions| file.set_permissions(permissions)).transpose()?;
        Ok(Self { file, path: Some(path), partial: Some(partial), takes_only_text: false })
    }

    /// Whether there is anything to clean up after an interrupt.
    pub fn is_partial_file(&self) -> bool {
        self.partial.is_some()
    }

    pub fn finish(self) -> Result<()> {
        let Some((partial, path)) = self.partial.zip(self.path) else { return Ok(()) };
        let named = self.file.sync_data().and_then(|()| Ok(partial.persist(&path)?));
        named.with_context(|| format!("cannot write {path:?}"))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        let is_control = |byte: &u8| byte.is_ascii_control() && !b"\t\r\n".contains(byte);
        if self.takes_only_text && parts.iter().any(|part| part.iter().any(is_control)) {
            return Err(io::Error::other(
                "this is not text, so it is not shown; give -o FILE, or -o - to print it anyway",
            ));
        }
        self.file.write_vectored(parts).map_err(|error| match &self.path {
            Some(path) => io::Error::other(format!("cannot write {path:?}: {error}")),
            None => error,
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
