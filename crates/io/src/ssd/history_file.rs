//! The host's own record of a router's runs. It takes part in every run, even one with no drive.
//!
//! ```text
//! magic "H2C-RUN\n" | checksum u64 of the rest | id u64 | history | latest run u64 | latest run with an erase u64 |
//! the router's socket, and then each drive that has held a store { path, zero u8 }
//! ```

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

use super::device::Fault;
use super::history::History;
use super::record::Fields;

const MAGIC: &[u8; 8] = b"H2C-RUN\n";
const MAX_DRIVES: usize = 256;
const MAX_BYTES: u64 = 2 << 20;

/// What a store remembers of a history file that it has run with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub place: u64,
    pub id: u64,
    /// The file's latest run that the store's content accounts for.
    pub run: u64,
}

#[derive(Clone)]
pub struct HistoryFile {
    pub path: PathBuf,
    /// Stands for this name, in this very directory of this machine. It outlasts the file, and the id does not.
    pub place: u64,
    pub id: u64,
    pub history: History,
    /// Zero until the file has been written.
    pub run: u64,
    pub erased_run: u64,
    pub socket: PathBuf,
    /// Where the router has had stores, the latest last.
    pub drives: Vec<PathBuf>,
}

impl HistoryFile {
    /// One that knows nothing, and is not yet written.
    pub fn new(path: &Path) -> Result<Self> {
        let directory = directory_of(path).metadata().ok().filter(|directory| directory.is_dir());
        let directory = directory.context("its directory does not exist")?;
        let born = directory.created().ok().and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        let place = [
            &std::fs::read("/etc/machine-id").unwrap_or_default(),
            &directory.ino().to_le_bytes()[..],
            &born.unwrap_or_default().as_nanos().to_le_bytes(),
            path.file_name().unwrap_or_default().as_bytes(),
        ];
        Ok(Self {
            path: path.into(),
            place: xxh3_64(&place.concat()),
            id: h2c_mem::secret(),
            history: History::default(),
            run: 0,
            erased_run: 0,
            socket: PathBuf::new(),
            drives: Vec::new(),
        })
    }

    /// Only reads. A missing file is an empty history, and a damaged one is a [`Fault`].
    pub fn open(path: &Path) -> Result<Self> {
        let empty = Self::new(path)?;
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(empty),
            metadata => {
                ensure!(metadata?.is_file(), "it is not a file");
                let mut bytes = Vec::new();
                File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
                empty.decode(&bytes).context(Fault(
                    "it is damaged, or not H2C's; name another file, or remove it, after which the drives that it \
                     knew start empty",
                ))
            }
        }
    }

    pub fn add_drive(&mut self, path: PathBuf) {
        self.drives.retain(|known| *known != path);
        self.drives.push(path);
        self.drives.drain(..self.drives.len().saturating_sub(MAX_DRIVES));
    }

    /// Replaces the file durably, in one step.
    pub fn save(&self) -> io::Result<()> {
        let mut body = self.id.to_le_bytes().to_vec();
        self.history.encode(&mut body);
        body.extend([self.run, self.erased_run].map(u64::to_le_bytes).as_flattened());
        for path in std::iter::once(&self.socket).chain(&self.drives) {
            body.extend(path.as_os_str().as_bytes());
            body.push(0);
        }
        let draft = self.path.with_extension(format!("{:016x}", h2c_mem::secret()));
        let mut file = File::create_new(&draft)?;
        file.write_all(&[&MAGIC[..], &xxh3_64(&body).to_le_bytes(), &body].concat())
            .and_then(|()| file.sync_all())
            .and_then(|()| std::fs::rename(&draft, &self.path))
            .inspect_err(|_| _ = std::fs::remove_file(&draft))?;
        File::open(directory_of(&self.path))?.sync_all()
    }

    fn decode(mut self, bytes: &[u8]) -> Option<Self> {
        let (checksum, body) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (id, rest) =
            body.split_first_chunk().filter(|_| xxh3_64(body) == u64::from_le_bytes(*checksum))?;
        let (history, rest) = History::decode(rest)?;
        (self.id, self.history) = (u64::from_le_bytes(*id), history);
        if let Some((runs, paths)) = rest.split_at_checked(16) {
            let mut runs = Fields(runs);
            (self.run, self.erased_run) = (runs.u64(), runs.u64());
            let paths = paths.strip_suffix(&[0])?.split(|&byte| byte == 0);
            let mut paths = paths.map(|path| PathBuf::from(OsStr::from_bytes(path)));
            self.socket = paths.next()?;
            self.drives = paths.collect();
        }
        Some(self)
    }
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The name, in a directory that routers share, of the file of the one that listens on `socket`.
pub fn name_for(socket: &Path) -> String {
    format!("{:016x}", xxh3_64(socket.as_os_str().as_bytes()))
}
