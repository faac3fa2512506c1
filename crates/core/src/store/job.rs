//! What a worker asks of the I/O role, and what comes back. Jobs are made at start and circulate for ever.

use h2c_mem::pool::{Buf, Label};
use h2c_mem::region::Region;
use h2c_wire::Span;

/// The most slots that one scan covers.
pub const MAX_SCAN_SLOTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Fetch one record into `block` and list its chunks in `found`.
    Read,
    /// Store `head` and `chunks`. With no chunks it wipes the slot.
    Write,
    /// Fetch the head of each slot in a run, into `heads`.
    Scan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The drive answered, but not with an intact record.
    Corrupt,
    /// The error number from the drive.
    Failed(i32),
}

/// How a record describes itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub slot_bytes: u32,
    /// Changes whenever the zone is cut into new slots, which voids its older records.
    pub generation: u32,
    /// Counts the slot's writes, so that a lost one is noticed.
    pub version: u8,
    pub chunks: u8,
    pub public_hash: u64,
    /// The erase epoch at the time of writing.
    pub epoch: u64,
}

/// A chunk within a job's block.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub at: u32,
    pub len: u16,
    pub label: Label,
}

pub struct Job {
    pub kind: Kind,
    pub worker: u16,
    pub drive: u16,
    pub ticket: u32,
    pub offset: u64,
    pub len: u32,
    pub head: Head,
    pub outcome: Outcome,
    /// How often its operation ended early and was started again.
    pub resubmissions: usize,
    pub chunks: Vec<Buf>,
    /// Reads and scans bring their own aligned memory. Writes borrow the I/O role's.
    pub block: Option<Block>,
    pub found: Vec<Found>,
    pub heads: Vec<Option<Head>>,
}

/// Page-aligned memory for one record.
pub type Block = Region;

impl Job {
    pub fn new(segment_chunks: u32, block: Option<Block>) -> Box<Self> {
        let chunks = segment_chunks as usize;
        let reads = block.is_some();
        Box::new(Self {
            kind: if reads { Kind::Read } else { Kind::Write },
            worker: 0,
            drive: 0,
            ticket: 0,
            offset: 0,
            len: 0,
            head: Head::default(),
            outcome: Outcome::Done,
            resubmissions: 0,
            chunks: Vec::with_capacity(if reads { 0 } else { chunks }),
            block,
            found: Vec::with_capacity(if reads { chunks } else { 0 }),
            heads: Vec::with_capacity(if reads { MAX_SCAN_SLOTS } else { 0 }),
        })
    }

    /// Each chunk that a read found, with its label.
    pub fn packets(&self) -> impl Iterator<Item = (&[u8], Label)> + Clone {
        let block = self.block.as_deref().unwrap_or_default();
        self.found
            .iter()
            .map(|found| (Span { at: 0, len: found.len }.of(&block[found.at as usize..]), found.label))
    }
}
