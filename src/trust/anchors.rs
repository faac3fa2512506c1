//! Reads the certificates that are trusted without further proof.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::certificate::{Certificate, from_base64};
use crate::config::security::Anchor;

const MAX_FILES: usize = 4096;

/// What is wrong with a file in a directory is only a warning, as in NFD.
pub fn load<'a>(
    anchors: impl Iterator<Item = &'a Anchor>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Certificate>> {
    let mut found = Vec::new();
    for anchor in anchors {
        match anchor {
            Anchor::Any => {}
            Anchor::Base64(text) => found.push(
                from_base64(text)
                    .and_then(|bytes| Certificate::parse(&bytes))
                    .context("in a base64: certificate")?,
            ),
            Anchor::File(path) if !path.is_dir() => found.push(Certificate::load(path)?),
            Anchor::File(path) | Anchor::Directory(path) => {
                let files = files_in(path).with_context(|| format!("cannot read the directory {path:?}"))?;
                warnings.extend(files.is_empty().then(|| format!("there are no certificates in {path:?}")));
                for file in files {
                    match Certificate::load(&file) {
                        Ok(certificate) => found.push(certificate),
                        Err(error) => warnings.push(format!("{error:#}")),
                    }
                }
            }
        }
    }
    Ok(found)
}

pub fn files_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let entries = match std::fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = entries.take(MAX_FILES + 1).map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    anyhow::ensure!(files.len() <= MAX_FILES, "it has more than {MAX_FILES} files");
    files.retain(|file| file.is_file());
    files.sort();
    Ok(files)
}
