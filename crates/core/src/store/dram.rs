//! The DRAM tier: segment maps in an LRU queue, found through the cache-line table.
//!
//! A map always holds at least one chunk. It is identified by its 64-bit secret hash, and the name in a chunk
//! is compared before every reply, so a collision can cost a miss but never gives wrong Data.

use h2c_mem::list::{Linked, Links, List, NIL};
use h2c_mem::pool::{Buf, Pool};
use h2c_mem::prefetch;
use h2c_mem::region::reserved;
use h2c_mem::slab::Slab;
use h2c_mem::table::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapId(pub u32);

#[derive(Default)]
#[repr(align(32))]
pub struct Map {
    hash: u64,
    /// A bit for each chunk that came from SSD and has not been sent yet.
    pub from_ssd: u64,
    links: Links,
    /// R: the most requests for any one chunk, so a download of the whole segment counts once.
    pub requests: u8,
    /// Whatever SSD holds of this segment is here too.
    pub merged: bool,
    /// Some chunk here is not on SSD.
    pub dirty: bool,
    /// Another member of the cluster owns it.
    pub is_front: bool,
    is_reviewed: bool,
}

impl Linked for Map {
    #[inline(always)]
    fn links(&mut self) -> &mut Links {
        &mut self.links
    }
}

/// What a map holds: a packet in the router, and only its size in the planner.
pub trait Held {
    type Pool;
    fn footprint(&self) -> usize;
    fn release(self, pool: &mut Self::Pool);
    /// It is about to be evicted.
    fn prefetch(&self) {}
}

impl Held for Buf {
    type Pool = Pool;

    #[inline(always)]
    fn footprint(&self) -> usize {
        Buf::footprint(self)
    }

    #[inline(always)]
    fn release(self, pool: &mut Pool) {
        pool.release(self);
    }

    /// An old chunk is not in the processor's cache. Its header is about to be read, and new Data will soon be copied
    /// over the rest.
    #[inline(always)]
    fn prefetch(&self) {
        self.prefetch_name();
        self.prefetch_rest();
    }
}

pub struct Dram<C = Buf> {
    table: Table,
    maps: Slab<Map>,
    /// N places for each map, as is `requests`.
    chunks: Vec<Option<C>>,
    requests: Vec<u8>,
    /// Our own segments, and then the front cache.
    lru: [List; 2],
    front_bytes: usize,
    segment_chunks: usize,
    chunk_count: usize,
    bytes: usize,
    /// How many chunks of the next segment to be evicted have been prefetched.
    victim_chunks: usize,
}

impl Dram {
    /// Reads the map, and starts loading its neighbours in the queue and the chunk. False if it lacks the chunk.
    #[inline(always)]
    pub fn prefetch_name(&self, id: MapId, index: u8) -> bool {
        let maps = self.maps.places();
        let links = maps[id.0 as usize].links;
        prefetch(maps.as_ptr().wrapping_add(links.prev as usize));
        prefetch(maps.as_ptr().wrapping_add(links.next as usize));
        self.chunk(id, index).inspect(|chunk| chunk.prefetch_name()).is_some()
    }

    /// Call for each chunk of `len` bytes that enters. New Data will soon be copied over the oldest segment's buffers,
    /// and loading them one at a time lets that overlap with other work.
    #[inline(always)]
    pub fn prefetch_victim(&mut self, len: usize) {
        if let Some(id) = self.lru[0].tail().filter(|_| self.victim_chunks < self.segment_chunks) {
            self.chunk(MapId(id), self.victim_chunks as u8).inspect(|chunk| chunk.prefetch_whole(len));
            self.victim_chunks += 1;
        }
    }
}

impl<C: Held> Dram<C> {
    pub fn new(max_segments: usize, segment_chunks: u32, huge: bool) -> Self {
        let segment_chunks = segment_chunks as usize;
        Self {
            table: Table::new(max_segments, huge),
            maps: Slab::new(max_segments, huge),
            chunks: reserved(max_segments * segment_chunks, huge),
            requests: reserved(max_segments * segment_chunks, huge),
            lru: Default::default(),
            front_bytes: 0,
            segment_chunks,
            chunk_count: 0,
            bytes: 0,
            victim_chunks: 0,
        }
    }

    pub fn segments(&self) -> usize {
        self.maps.len()
    }

    pub fn chunk_count(&self) -> usize {
        self.chunk_count
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// One more than the highest map id so far.
    pub fn id_limit(&self) -> u32 {
        self.maps.places().len() as u32
    }

    #[inline(always)]
    fn place(&self, id: MapId, index: u8) -> usize {
        id.0 as usize * self.segment_chunks + usize::from(index)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.table.prefetch(hash as u32);
    }

    /// Reads the bucket and starts loading the likely map.
    #[inline(always)]
    pub fn prefetch_map(&self, hash: u64, index: u8) -> Option<MapId> {
        let id = MapId(self.table.find(hash as u32, |_| true)?);
        prefetch(self.maps.places().as_ptr().wrapping_add(id.0 as usize));
        prefetch(self.chunks.as_ptr().wrapping_add(self.place(id, index)));
        Some(id)
    }

    #[inline(always)]
    pub fn find(&self, hash: u64) -> Option<MapId> {
        self.table.find(hash as u32, |id| self.maps[id].hash == hash).map(MapId)
    }

    #[inline(always)]
    pub fn hash(&self, id: MapId) -> u64 {
        self.maps[id.0].hash
    }

    #[inline(always)]
    pub fn requests(&self, id: MapId) -> u8 {
        self.maps[id.0].requests
    }

    pub fn is_dirty(&self, id: MapId) -> bool {
        self.maps[id.0].dirty
    }

    #[inline(always)]
    pub fn map(&mut self, id: MapId) -> &mut Map {
        &mut self.maps[id.0]
    }

    #[inline(always)]
    pub fn chunk(&self, id: MapId, index: u8) -> Option<&C> {
        self.chunks[self.place(id, index)].as_ref()
    }

    /// Nothing, for an id that is not in use.
    pub fn chunks(&self, id: MapId) -> impl Iterator<Item = &C> + Clone {
        self.chunks[self.place(id, 0)..][..self.segment_chunks].iter().flatten()
    }

    /// Counts a request for one chunk, up to `enough`, and moves the segment to the head.
    #[inline(always)]
    pub fn request(&mut self, id: MapId, index: u8, enough: u8) {
        let place = self.place(id, index);
        let map = &mut self.maps[id.0];
        if map.requests < enough {
            self.requests[place] += 1;
            map.requests = map.requests.max(self.requests[place]);
        }
        self.touch(id);
    }

    #[inline(always)]
    pub fn touch(&mut self, id: MapId) {
        self.lru[usize::from(self.maps[id.0].is_front)].move_to_head(self.maps.places_mut(), id.0);
    }

    /// Marks a map, which need not be in use. True if it was marked before, or has had a hit.
    #[inline(always)]
    pub fn review(&mut self, id: MapId) -> bool {
        let map = &mut self.maps.places_mut()[id.0 as usize];
        std::mem::replace(&mut map.is_reviewed, true) || map.requests > 1
    }

    /// Moves a segment into the front cache, or out of it.
    #[cold]
    pub fn set_front(&mut self, id: MapId, is_front: bool) {
        let bytes: usize = self.chunks(id).map(C::footprint).sum();
        let was_front = std::mem::replace(&mut self.maps[id.0].is_front, is_front);
        self.lru[usize::from(was_front)].remove(self.maps.places_mut(), id.0);
        self.lru[usize::from(is_front)].push_head(self.maps.places_mut(), id.0);
        self.front_bytes = self.front_bytes + bytes * usize::from(is_front) - bytes * usize::from(was_front);
    }

    pub fn front_bytes(&self) -> usize {
        self.front_bytes
    }

    /// An empty map at the head, with `requests` counted already. The caller has made room, and puts a chunk in it.
    pub fn create(&mut self, hash: u64, requests: u8) -> MapId {
        let id =
            MapId(self.maps.insert(Map { hash, requests, ..Map::default() }).expect("the caller made room"));
        let places = self.place(id, 0)..self.place(id, 0) + self.segment_chunks;
        if self.chunks.len() < places.end {
            self.chunks.resize_with(places.end, || None);
            self.requests.resize(places.end, 0);
        }
        self.requests[places].fill(requests);
        self.table.insert(hash as u32, id.0, |other| self.maps[other].hash as u32);
        self.lru[0].push_head(self.maps.places_mut(), id.0);
        id
    }

    /// Replaces one chunk. If that empties the map, the caller removes it.
    #[inline(always)]
    pub fn set_chunk(&mut self, id: MapId, index: u8, chunk: Option<C>, pool: &mut C::Pool) {
        let in_front = usize::from(self.maps[id.0].is_front);
        if let Some(new) = &chunk {
            self.front_bytes += in_front * new.footprint();
            self.bytes += new.footprint();
            self.chunk_count += 1;
        }
        let place = self.place(id, index);
        if let Some(old) = std::mem::replace(&mut self.chunks[place], chunk) {
            self.bytes -= old.footprint();
            self.front_bytes -= in_front * old.footprint();
            self.chunk_count -= 1;
            old.release(pool);
        }
    }

    pub fn remove(&mut self, id: MapId, pool: &mut C::Pool) {
        let prefetched = std::mem::take(&mut self.victim_chunks);
        self.chunks(id).skip(prefetched).for_each(C::prefetch);
        let (places, mut bytes) = (self.place(id, 0)..self.place(id, 0) + self.segment_chunks, 0);
        for chunk in self.chunks[places].iter_mut().filter_map(Option::take) {
            (bytes, self.chunk_count) = (bytes + chunk.footprint(), self.chunk_count - 1);
            chunk.release(pool);
        }
        self.bytes -= bytes;
        self.front_bytes -= bytes * usize::from(self.maps[id.0].is_front);
        self.lru[usize::from(self.maps[id.0].is_front)].remove(self.maps.places_mut(), id.0);
        let map = self.maps.remove(id.0);
        self.table.remove(map.hash as u32, id.0);
        if let Some(next) = self.oldest(usize::MAX) {
            prefetch(self.chunks.as_ptr().wrapping_add(self.place(next, 0)));
            self.table.prefetch(self.maps[next.0].hash as u32);
        }
    }

    /// The next to evict. The front cache gives way while it is over its limit.
    #[inline]
    pub fn oldest(&self, front_limit_bytes: usize) -> Option<MapId> {
        let own = self.lru[0].tail().filter(|_| self.front_bytes <= front_limit_bytes);
        own.or(self.lru[1].tail()).map(MapId)
    }

    /// Its own segments, from the next to be evicted.
    #[inline]
    pub fn oldest_first(&self) -> impl Iterator<Item = MapId> {
        let newer = |&id: &u32| Some(self.maps[id].links.prev).filter(|&id| id != NIL);
        std::iter::successors(self.lru[0].tail(), newer).map(MapId)
    }

    pub fn newest(&self) -> Option<MapId> {
        self.lru[0].head().or(self.lru[1].head()).map(MapId)
    }
}
