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
    /// Store `head` and `chunks` in a slot, which is wiped if there are none. On a log, store `records`.
    Write,
    /// Fetch the head of each slot in a run, into `heads`. On a log, only fill `block`.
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

/// One of the records of a log's write. It takes its chunks from the job's, in order.
#[derive(Clone, Copy, Debug)]
pub struct Placed {
    /// Within the block. The record is padded up to the next one, or to the end of the write.
    pub at: u32,
    pub chunks: u8,
    pub public_hash: u64,
}

pub struct Job {
    pub kind: Kind,
    pub is_on_log: bool,
    pub worker: u16,
    pub drive: u16,
    pub ticket: u32,
    pub offset: u64,
    pub len: u32,
    /// Where the record starts in the block of a read, since a log's records are not aligned to sectors.
    pub skew: u32,
    pub head: Head,
    pub outcome: Outcome,
    /// How often its operation ended early and was started again.
    pub resubmissions: usize,
    pub chunks: Vec<Buf>,
    /// The block's bytes before the first of these are already filled in.
    pub records: Vec<Placed>,
    /// How many of the records, and of their chunks, are in the block so far.
    pub packed: (usize, usize),
    /// Aligned memory. A write to a slot borrows the I/O role's, and every other job brings its own.
    pub block: Option<Block>,
    pub found: Vec<Found>,
    pub heads: Vec<Option<Head>>,
}

/// Page-aligned memory for one operation.
pub type Block = Region;

impl Job {
    pub fn new(segment_chunks: u32, block: Option<Block>) -> Box<Self> {
        let chunks = segment_chunks as usize;
        let reads = block.is_some();
        Box::new(Self {
            kind: if reads { Kind::Read } else { Kind::Write },
            is_on_log: false,
            worker: 0,
            drive: 0,
            ticket: 0,
            offset: 0,
            len: 0,
            skew: 0,
            head: Head::default(),
            outcome: Outcome::Done,
            resubmissions: 0,
            chunks: Vec::with_capacity(if reads { 0 } else { chunks }),
            records: Vec::new(),
            packed: (0, 0),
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
