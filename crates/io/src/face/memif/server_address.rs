//! Where the router joins a memif server as a client.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

const MAX_PATH_BYTES: usize = 107;
const MAX_ADDRESSES: usize = 4096;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerAddress {
    /// `@name` is in the abstract namespace.
    pub path: String,
    /// One of the server's interfaces.
    pub id: u32,
}

impl ServerAddress {
    /// Reads what follows `memif://`, such as `/run/app.sock?id=2`. Each address is kept for good, so that a face's
    /// address can be copied.
    pub fn parse(text: &str) -> Result<&'static Self> {
        static KNOWN: Mutex<BTreeSet<&ServerAddress>> = Mutex::new(BTreeSet::new());
        let (path, query) = text.split_once('?').unwrap_or((text, "id=0"));
        let id = query.strip_prefix("id=").and_then(|id| id.parse().ok());
        let address =
            Self { path: path.into(), id: id.context("a memif address may end only with ?id=NUMBER")? };
        ensure!(
            path.starts_with(['/', '@']) && path.len() <= MAX_PATH_BYTES && !path.contains(char::is_control),
            "a memif address needs a whole path of at most {MAX_PATH_BYTES} bytes, as in memif:///run/app.sock, or @NAME"
        );
        let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&same) = known.get(&address) {
            return Ok(same);
        }
        ensure!(
            known.len() < MAX_ADDRESSES,
            "there have been {MAX_ADDRESSES} different memif addresses already"
        );
        let address = &*Box::leak(Box::new(address));
        known.insert(address);
        Ok(address)
    }
}

impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "memif://{}?id={}", self.path, self.id)
    }
}
