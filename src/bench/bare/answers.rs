//! A working set in one array, and what a bare responder reads from an Interest at fixed offsets.

use anyhow::Result;
use h2c_mem::region::{Commit, Region};
use h2c_mem::{prefetch, prefetch_bulk};
use h2c_tools::traffic::catalogue::{Catalogue, ChunkId, Head};

use crate::bench::rig::OBJECT_CHUNKS;

/// The lines of an answer that are prefetched as its Interest is read.
const FIRST_LINES: usize = 3;
/// Where a PIT token is in the generator's Interests.
const TOKEN_AT: usize = 4;
const TOKEN_BYTES: usize = 8;

/// A link header, with a PIT token or empty.
#[derive(Clone, Copy)]
pub struct Echo {
    bytes: [u8; 18],
    len: u8,
}

impl Echo {
    #[inline(always)]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    /// Empty if there is none.
    #[inline(always)]
    pub fn token(&self) -> &[u8] {
        self.token_at().map_or(&[], |at| &self.bytes[at..][..TOKEN_BYTES])
    }

    #[inline(always)]
    fn token_at(&self) -> Option<usize> {
        (self.len > 0).then_some(if self.bytes[1] == 253 { 6 } else { 4 })
    }
}

/// Finds an Interest's place in the working set, and the header of its answer.
#[derive(Clone, Copy)]
pub struct Indexer {
    pub interest_bytes: usize,
    object_at: usize,
    chunk_at: usize,
    echo: Echo,
}

impl Indexer {
    pub fn new(catalogue: &Catalogue) -> Self {
        let frame = |object, chunk| catalogue.interest_frame(ChunkId { object, chunk }, 0, 0);
        let last_change = |other: Vec<u8>| {
            frame(0, 0)
                .iter()
                .zip(&other)
                .rposition(|(ours, theirs)| ours != theirs)
                .expect("the names differ")
        };
        let header = catalogue.link_fields(ChunkId::default()).header(None, catalogue.data_bytes());
        let mut echo = Echo { bytes: [0; _], len: header.len() as u8 };
        echo.bytes[..header.len()].copy_from_slice(&header);
        Self {
            interest_bytes: frame(0, 0).len(),
            object_at: last_change(frame(1, 0)) - 7,
            chunk_at: last_change(frame(0, 1)),
            echo,
        }
    }

    #[inline(always)]
    pub fn index(&self, interest: &[u8]) -> usize {
        let object = interest[self.object_at..].first_chunk().expect("it is from the generator");
        index_of(ChunkId { object: u64::from_be_bytes(*object), chunk: interest[self.chunk_at].into() })
    }

    #[inline(always)]
    pub fn echo(&self, interest: &[u8]) -> Echo {
        let mut echo = self.echo;
        if let Some(at) = echo.token_at() {
            echo.bytes[at..][..TOKEN_BYTES].copy_from_slice(&interest[TOKEN_AT..][..TOKEN_BYTES]);
        }
        echo
    }
}

#[inline(always)]
pub fn index_of(id: ChunkId) -> usize {
    id.object as usize * OBJECT_CHUNKS as usize + id.chunk as usize
}

/// Every Data of a working set, in order of index. They are all of one length.
pub fn working_set(catalogue: &Catalogue, objects: u64) -> impl Iterator<Item = Vec<u8>> {
    let ids = (0..objects).flat_map(|object| (0..OBJECT_CHUNKS).map(move |chunk| ChunkId { object, chunk }));
    ids.map(|id| catalogue.data(&mut Head::new(), id).concat())
}

/// The working set at equal steps in one array on huge pages.
pub struct Answers {
    bytes: Region,
    pub len: usize,
    stride: usize,
    count: usize,
    pub indexer: Indexer,
}

impl Answers {
    pub fn new(catalogue: &Catalogue, objects: u64) -> Result<Self> {
        let (len, count) = (catalogue.data_bytes(), objects as usize * OBJECT_CHUNKS as usize);
        let stride = len.next_multiple_of(64);
        let mut bytes = Region::new(count * stride, Commit::Now, true)?;
        for (place, data) in bytes.chunks_exact_mut(stride).zip(working_set(catalogue, objects)) {
            place[..len].copy_from_slice(&data);
        }
        Ok(Self { bytes, len, stride, count, indexer: Indexer::new(catalogue) })
    }

    /// Starts loading its first lines.
    #[inline(always)]
    pub fn get(&self, index: usize) -> &[u8] {
        let answer = &self.bytes[index * self.stride..][..self.len];
        answer.chunks(64).take(FIRST_LINES).for_each(|line| prefetch(line.as_ptr()));
        answer
    }

    /// The places in turn, round and round, to write over.
    #[inline(always)]
    pub fn place(&mut self, turn: usize) -> &mut [u8] {
        &mut self.bytes[turn % self.count * self.stride..][..self.len]
    }

    #[inline(always)]
    pub fn answer(&self, interest: &[u8]) -> (Echo, &[u8]) {
        (self.indexer.echo(interest), self.get(self.indexer.index(interest)))
    }
}

/// All that [`Answers::get`] has left.
#[inline(always)]
pub fn prefetch_rest(answer: &[u8]) {
    prefetch_bulk(
        answer.as_ptr().wrapping_add(64 * FIRST_LINES),
        answer.len().saturating_sub(64 * FIRST_LINES),
    );
}
