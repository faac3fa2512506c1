//! Reads the notes of a worker's regions, oldest first, for recovery and for the sweep after an erase.
//!
//! A region's summary takes one read. Without an intact one, the walk goes from each batch to the next.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use h2c_mem::region::Commit;

use super::notes::{self, BatchHead, Chain, HEAD_BYTES, MAX_PIECE_BYTES, Piece, Stripes};
use super::regions::{Region, Regions};
use crate::store::flash::jobs::Jobs;
use crate::store::job::{Block, Head, Job, Kind, Outcome};
use crate::store::layout::Layout;

const READERS: usize = 8;
/// How often a read of notes is tried, since giving up can void much of the drive.
pub const TRIES: u8 = 3;

pub enum Event<'a> {
    /// `is_in_summary` unless it was read from its batch.
    Piece {
        piece: Piece<'a>,
        is_in_summary: bool,
    },
    End(Ending),
}

#[derive(Clone, Copy, Default)]
pub struct Ending {
    pub region: Region,
    pub chain: Chain,
    pub has_footer: bool,
    pub has_summary: bool,
    /// The drive failed a read, so another day it may show more.
    pub is_doubtful: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Wanted,
    InFlight(u32),
    Read,
    Failed,
}

struct Reader {
    /// While a read is in flight, that job's own block.
    block: Option<Block>,
    ending: Ending,
    is_at_summary: bool,
    len: u32,
    tries: u8,
    progress: Progress,
}

pub struct Walk {
    drive: usize,
    layout: Layout,
    regions: Arc<Regions>,
    stripes: Stripes,
    unread: Range<u64>,
    readers: VecDeque<Reader>,
    blocks: Vec<Block>,
    /// A little more than the last summary, so that most take one read.
    guess_bytes: u32,
}

impl Walk {
    /// The most that one takes, on the largest regions.
    pub const MEMORY_BYTES: usize = READERS << 20;

    pub fn new(drive: usize, layout: Layout, regions: Arc<Regions>, stripes: Stripes) -> io::Result<Self> {
        let block =
            |_| Block::new(notes::max_summary_bytes(&layout).max(MAX_PIECE_BYTES), Commit::OnUse, false);
        let blocks = (0..READERS).map(block).collect::<io::Result<_>>()?;
        let readers = VecDeque::with_capacity(READERS);
        Ok(Self { drive, layout, regions, stripes, unread: 0..0, readers, blocks, guess_bytes: 4096 })
    }

    pub fn start(&mut self) {
        self.unread = self.regions.floor()..self.regions.next_seq();
    }

    pub fn is_done(&self) -> bool {
        self.unread.is_empty() && self.readers.is_empty()
    }

    /// Passes on what the oldest region's read brought, and issues more. True if it did anything.
    pub fn step(&mut self, jobs: &mut Jobs, mut visit: impl FnMut(&Jobs, Event<'_>)) -> bool {
        let mut progressed = self.advance(&mut |event| visit(jobs, event));
        for _ in 0..1024 {
            let Some(seq) = (!self.blocks.is_empty()).then(|| self.unread.next()).flatten() else { break };
            progressed = true;
            if let Some(region) =
                self.regions.find(seq).filter(|region| region.stripes.overlaps(self.stripes))
            {
                self.readers.push_back(Reader {
                    block: self.blocks.pop(),
                    ending: Ending { region, chain: Chain::new(seq), ..Ending::default() },
                    is_at_summary: true,
                    len: self.guess_bytes,
                    tries: 0,
                    progress: Progress::Wanted,
                });
            }
        }
        for reader in self.readers.iter_mut().filter(|reader| reader.progress == Progress::Wanted) {
            let Some(ticket) = jobs.lanes[self.drive].idle_reads.pop() else { break };
            let at = if reader.is_at_summary {
                self.layout.zone_bytes - reader.len
            } else {
                reader.ending.chain.end
            };
            let offset = self.layout.zone_at(reader.ending.region.position.into()) + u64::from(at);
            let job = jobs.issue(ticket, Kind::Scan, offset, reader.len, Head::default());
            std::mem::swap(&mut job.block, &mut reader.block);
            (reader.progress, progressed) = (Progress::InFlight(ticket), true);
        }
        progressed
    }

    pub fn finish(&mut self, job: &mut Job) {
        let mut readers = self.readers.iter_mut();
        let reader = readers
            .find(|reader| reader.progress == Progress::InFlight(job.ticket))
            .expect("it issued the job");
        std::mem::swap(&mut job.block, &mut reader.block);
        (reader.progress, reader.tries) = match job.outcome {
            Outcome::Done => (Progress::Read, 0),
            _ if reader.tries + 1 < TRIES => (Progress::Wanted, reader.tries + 1),
            _ => (Progress::Failed, 0),
        };
    }

    fn advance(&mut self, visit: &mut impl FnMut(Event<'_>)) -> bool {
        let is_ready = |reader: &&mut Reader| matches!(reader.progress, Progress::Read | Progress::Failed);
        let Some(reader) = self.readers.front_mut().filter(is_ready) else { return false };
        let has_failed = std::mem::replace(&mut reader.progress, Progress::Wanted) == Progress::Failed;
        reader.ending.is_doubtful |= has_failed;
        let is_void = reader.ending.region.seq < self.regions.floor();
        let bytes =
            &reader.block.as_ref().expect("it is back")[..if has_failed { 0 } else { reader.len as usize }];
        let (ending, id) = (&mut reader.ending, self.regions.id);
        let next_len = if is_void {
            None
        } else if !reader.is_at_summary {
            read_batch(bytes, ending, id, &self.layout, visit)
        } else {
            let footer =
                BatchHead::decode(&bytes[bytes.len().saturating_sub(HEAD_BYTES)..], id).filter(|footer| {
                    footer.is_footer
                        && (footer.seq, footer.generation) == (ending.region.seq, ending.region.generation)
                        && footer.piece_bytes() <= notes::max_summary_bytes(&self.layout)
                });
            ending.has_footer |= footer.is_some();
            let summary_bytes = footer.map_or(0, |footer| footer.piece_bytes());
            if footer.is_some() {
                let most = notes::max_summary_bytes(&self.layout);
                self.guess_bytes =
                    (summary_bytes + summary_bytes / 8).next_multiple_of(4096).min(most) as u32;
            }
            if summary_bytes > bytes.len() {
                Some(summary_bytes)
            } else {
                read_summary(&bytes[bytes.len() - summary_bytes..], ending, id, visit);
                reader.is_at_summary = false;
                (!ending.has_summary).then_some(4096)
            }
        };
        match next_len {
            Some(len) => reader.len = len.next_multiple_of(4096) as u32,
            None => {
                if !is_void {
                    visit(Event::End(reader.ending));
                }
                self.blocks.extend(self.readers.pop_front().and_then(|reader| reader.block));
            }
        }
        true
    }
}

/// Passes on all of a summary, or none of it.
fn read_summary(summary: &[u8], ending: &mut Ending, id: u64, visit: &mut impl FnMut(Event<'_>)) {
    let mut trial = ending.chain;
    trial.follow_all(summary, id, drop);
    if trial.is_complete {
        ending.chain.follow_all(summary, id, |piece| visit(Event::Piece { piece, is_in_summary: true }));
        ending.has_summary = true;
    }
}

/// Passes on the piece at the start of `bytes`. Returns how much to read next, unless the region ends.
fn read_batch(
    bytes: &[u8],
    ending: &mut Ending,
    id: u64,
    layout: &Layout,
    visit: &mut impl FnMut(Event<'_>),
) -> Option<usize> {
    let head = ending.chain.next_head(bytes, id).filter(|head| head.at + head.bytes < layout.zone_bytes)?;
    if head.piece_bytes() > bytes.len() {
        return Some(head.piece_bytes());
    }
    visit(Event::Piece { piece: ending.chain.follow(bytes, id)?, is_in_summary: false });
    (!head.is_last).then_some(4096)
}
