//! The host's own copy of the drives' history. It takes part in every run, even one with no drive.
//!
//! ```text
//! magic "H2C-RUN\n" | checksum u64 of the rest | id u64 | history
//! ```

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::history::{History, MAX_HISTORY_BYTES};

const MAGIC: &[u8; 8] = b"H2C-RUN\n";

pub struct HistoryFile {
    pub path: PathBuf,
    pub id: u64,
    pub history: History,
}

impl HistoryFile {
    /// Only reads. A missing file is an empty history.
    pub fn open(path: &Path) -> Result<Self> {
        ensure!(directory_of(path).is_dir(), "its directory does not exist");
        let (id, history) = match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (h2c_mem::secret(), History::default()),
            metadata => {
                ensure!(metadata?.is_file(), "it is not a file");
                let mut bytes = Vec::new();
                File::open(path)?.take(24 + MAX_HISTORY_BYTES as u64).read_to_end(&mut bytes)?;
                decode(&bytes).context("it is damaged, or not H2C's; remove it, or name another file")?
            }
        };
        Ok(Self { path: path.into(), id, history })
    }

    /// Replaces the file durably, in one step.
    pub fn save(&mut self, history: &History) -> io::Result<()> {
        let mut body = self.id.to_le_bytes().to_vec();
        history.encode(&mut body);
        let draft = self.path.with_extension(format!("{:016x}", h2c_mem::secret()));
        let mut file = File::create_new(&draft)?;
        file.write_all(&[&MAGIC[..], &xxh3_64(&body).to_le_bytes(), &body].concat())
            .and_then(|()| file.sync_all())
            .and_then(|()| std::fs::rename(&draft, &self.path))
            .inspect_err(|_| _ = std::fs::remove_file(&draft))?;
        self.history = history.clone();
        File::open(directory_of(&self.path))?.sync_all()
    }
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn decode(bytes: &[u8]) -> Option<(u64, History)> {
    let (checksum, body) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let (id, rest) = body.split_first_chunk().filter(|_| xxh3_64(body) == u64::from_le_bytes(*checksum))?;
    Some((u64::from_le_bytes(*id), History::decode(rest)?.0))
}
