//! One worker's content store: a DRAM tier, an SSD tier, and the policy between them. It does no I/O.
//!
//! Data enters DRAM. When a segment leaves DRAM it goes to SSD if its admission policy says so. An SSD
//! hit copies the whole segment back and leaves the SSD copy in place.
//!
//! DRAM is never older than SSD. So before a segment's newer chunks can be forgotten, they have either been
//! compared with its SSD copy or that copy has been discarded.

pub(crate) mod dram;
pub mod drive;
mod eviction;
mod flash;
mod hints;
pub mod job;
pub mod layout;
pub mod log;
mod maintenance;
mod merge;
pub mod offline;
pub mod prefix_index;
mod saver;
pub(crate) mod slots;
mod stop;
pub(crate) mod tiers;

use std::io;
use std::sync::Arc;

use h2c_mem::pool::{Buf, CLASS_SLACK_BYTES, Pool};
use h2c_mem::region::Commit;
use h2c_mem::time::Time;
use h2c_wire::name::LOCALHOST;
use h2c_wire::segment::{Chunk, Segment};
use h2c_wire::{ccnx, data};

use self::dram::Dram;
pub use self::dram::MapId;
use self::flash::{Flash, Source, WRITE_BACKLOG_BYTES};
pub use self::flash::{FlashConfig, OnObject, TicketId};
pub(crate) use self::hints::Hinted;
use self::job::Job;
use self::log::notes::STRIPES;
use self::maintenance::Erase;
use self::prefix_index::{PrefixIndex, RecentRecords};
use self::saver::Saver;
use self::stop::Stop;
use self::tiers::{Limits, Rules};
use crate::admission::counts::Saved;
use crate::admission::{Policy, PolicyConfig};
use crate::counters::{Counter, Counters};

/// Pool memory kept free for arriving packets: a burst of the largest, or a page for each of a burst of sizes.
const HEADROOM_BYTES: usize = 4 << 20;
/// The store holds at most one segment for each so many bytes of capacity, which bounds the size of its maps.
pub const BYTES_PER_SEGMENT: usize = 512;

#[derive(Clone)]
pub struct StoreConfig {
    pub capacity_bytes: usize,
    /// The part of the capacity that other members' segments may keep when DRAM is full.
    pub front_bytes: usize,
    pub max_segments: usize,
    pub segment_chunks: u32,
    pub r_min: u8,
    pub policy: Policy,
    /// The length of each of the policy's lists.
    pub policy_names: Vec<usize>,
    pub policy_most_names: usize,
    /// What the policy had learnt at the last clean stop.
    pub saved_counts: Option<Arc<Saved>>,
    pub huge_pages: bool,
    pub commit: Commit,
    pub secret: u64,
    pub flash: Option<FlashConfig>,
    /// The same for all workers.
    pub prefix_index: Option<Arc<PrefixIndex>>,
}

impl StoreConfig {
    /// DRAM only, committed as it is used.
    pub fn new(capacity_bytes: usize, segment_chunks: u32, secret: u64) -> Self {
        Self {
            capacity_bytes,
            front_bytes: 0,
            max_segments: (capacity_bytes / BYTES_PER_SEGMENT).clamp(1, 1 << 31),
            segment_chunks,
            r_min: 2,
            policy: Policy::Probation,
            policy_names: Vec::new(),
            policy_most_names: 0,
            saved_counts: None,
            huge_pages: false,
            commit: Commit::OnUse,
            secret,
            flash: None,
            prefix_index: None,
        }
    }

    /// The worker's buffer pool: the cache, and room for what passes through it.
    pub fn pool_bytes(capacity_bytes: usize, has_ssd: bool) -> usize {
        capacity_bytes + CLASS_SLACK_BYTES + HEADROOM_BYTES + if has_ssd { WRITE_BACKLOG_BYTES } else { 0 }
    }
}

/// Management's own replies pass by in every run, and were never cached.
fn is_management(name: &[u8]) -> bool {
    name.strip_prefix(LOCALHOST).is_some_and(|rest| rest.starts_with(b"\x08\x03nfd"))
}

/// A name's place in the store.
#[derive(Clone, Copy, Debug, Default)]
pub struct Key {
    /// The secret hash of the segment.
    pub hash: u64,
    pub index: u8,
}

/// What an Interest asks of the store.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub name: &'a [u8],
    pub key: Key,
    pub must_be_fresh: bool,
    pub digest: Option<&'a [u8]>,
    /// False once the Interest has waited for a read, so that it cannot wait for ever.
    pub may_wait: bool,
}

pub enum Lookup<'a> {
    Hit(&'a Buf),
    /// Ask again when [`Store::complete`] returns this ticket.
    Reading(TicketId),
    Miss,
}

pub struct Store {
    dram: Dram,
    flash: Option<Flash>,
    rules: Rules,
    config: StoreConfig,
    max_chunks: usize,
    erase: Option<Erase>,
    /// The map whose hints are next to be renewed.
    next_review: u32,
    recent_records: RecentRecords,
    /// Present with a log.
    saver: Option<Saver>,
    stopping: bool,
    has_had_data: bool,
    /// Present once a clean stop has begun to write.
    stop: Option<Stop>,
    counters: Arc<Counters>,
    /// Last, so that it is dropped after the buffers in the other fields.
    pool: Pool,
}

impl Store {
    pub fn new(mut config: StoreConfig, counters: Arc<Counters>) -> io::Result<Self> {
        let pool_bytes = StoreConfig::pool_bytes(config.capacity_bytes, config.flash.is_some());
        let has_log =
            config.flash.iter().flat_map(|flash| &flash.drives).any(|drive| drive.0.layout.log.is_some());
        let owned = |flash: &FlashConfig| flash.sharding.stripes_of(flash.worker, STRIPES);
        let admission = config.policy.make(PolicyConfig {
            r_min: config.r_min,
            names: &config.policy_names,
            most_names: config.policy_most_names,
            stripes: config.flash.as_ref().map_or(0..STRIPES, owned),
            // The seed is saved on the drives, so it must not give the secret away.
            secret: xxhash_rust::xxh3::xxh3_64_with_seed(b"the seed of the policy's counts", config.secret),
            saved: config.saved_counts.take().as_deref(),
        });
        Ok(Self {
            saver: has_log.then(|| Saver::new(config.max_segments)),
            dram: Dram::new(config.max_segments, config.segment_chunks, config.huge_pages),
            flash: config
                .flash
                .take()
                .map(|flash| Flash::new(flash, config.secret, counters.clone()))
                .transpose()?,
            rules: Rules::new(
                admission,
                Limits {
                    segments: config.max_segments,
                    bytes: config.capacity_bytes,
                    front_bytes: config.front_bytes,
                },
            ),
            pool: Pool::new(pool_bytes, config.commit, config.huge_pages)?,
            config,
            max_chunks: usize::MAX,
            erase: None,
            next_review: 0,
            recent_records: RecentRecords::default(),
            stopping: false,
            has_had_data: false,
            stop: None,
            counters,
        })
    }

    /// Data received into this pool is cached without a copy.
    #[inline(always)]
    pub fn pool(&mut self) -> &mut Pool {
        &mut self.pool
    }

    /// One more than the highest [`TicketId`].
    pub fn ticket_count(&self) -> usize {
        self.flash.as_ref().map_or(0, Flash::ticket_count)
    }

    #[inline(always)]
    pub fn key(&self, segment: &Segment<'_>) -> Key {
        let hash = segment.secret_hash(self.config.secret);
        #[cfg(any(test, feature = "testing"))]
        let hash = crate::testing::weakened(hash);
        Key { hash, index: segment.index }
    }

    pub fn key_of(&self, name: &[u8]) -> Key {
        self.key(&Segment::of(name, self.config.segment_chunks))
    }

    fn public_hash(&self, name: &[u8]) -> u64 {
        Segment::of(name, self.config.segment_chunks).public_hash()
    }

    fn public_hash_of(&self, id: MapId) -> u64 {
        self.public_hash(self.dram.chunks(id).next().expect("a map holds a chunk").name())
    }

    /// The first of three steps that load what a lookup will need.
    #[inline(always)]
    pub fn prefetch_bucket(&self, key: Key) {
        self.dram.prefetch_bucket(key.hash);
    }

    #[inline(always)]
    pub fn prefetch_map(&self, key: Key) -> Option<MapId> {
        self.dram.prefetch_map(key.hash, key.index)
    }

    /// False if the lookup will probably miss.
    #[inline(always)]
    pub fn prefetch_name(&self, map: MapId, key: Key) -> bool {
        self.dram.prefetch_name(map, key.index)
    }

    /// The chunk that a lookup will probably find, to prefetch.
    #[inline(always)]
    pub fn peek(&self, map: MapId, key: Key) -> Option<&Buf> {
        self.dram.chunk(map, key.index)
    }

    /// How much longer the chunk in DRAM with this key stays fresh. `guess` is as for [`Self::lookup_near`].
    #[inline(always)]
    pub fn fresh_ms(&self, guess: Option<MapId>, key: Key, now: Time) -> Option<u64> {
        let chunk = self.dram.chunk(guess.or_else(|| self.dram.find(key.hash))?, key.index)?;
        Some(chunk.label().fresh_until.ms_since(now))
    }

    /// `guess` saves a probe of the table if it is the segment's map.
    #[inline(always)]
    pub fn lookup_near(&mut self, guess: Option<MapId>, query: &Query<'_>, now: Time) -> Lookup<'_> {
        let Key { hash, index } = query.key;
        let id = match guess.filter(|&id| self.dram.hash(id) == hash && self.dram.chunk(id, index).is_some())
        {
            Some(id) => id,
            None => match self.find(query.name, query.key, query.may_wait) {
                Ok(id) => id,
                Err(Some(ticket)) => return Lookup::Reading(ticket),
                Err(None) => return Lookup::Miss,
            },
        };
        let answers = |chunk: &Buf| {
            chunk.name() == query.name
                && (!query.must_be_fresh || now < chunk.label().fresh_until)
                && query.digest.is_none_or(|digest| data::may_serve(chunk, digest))
        };
        if !self.dram.chunk(id, index).is_some_and(answers) {
            return Lookup::Miss;
        }
        self.rules.count(&mut self.dram, id, index);
        self.rules.note_request(query.key);
        let map = self.dram.map(id);
        let (hits, bytes) = if map.from_ssd & 1 << index == 0 {
            (Counter::DramHits, Counter::DramHitBytes)
        } else {
            map.from_ssd &= !(1 << index);
            (Counter::SsdHits, Counter::SsdHitBytes)
        };
        let chunk = self.dram.chunk(id, index).expect("checked above");
        self.counters.bump(hits);
        self.counters.add(bytes, ccnx::wire_len(chunk));
        Lookup::Hit(chunk)
    }

    /// The segment's map if it could be had at once, or else the read to wait for, if any.
    #[inline(never)]
    fn find(&mut self, name: &[u8], key: Key, may_wait: bool) -> Result<MapId, Option<TicketId>> {
        let partial = self.dram.find(key.hash);
        if let Some(id) = partial.filter(|&id| self.dram.chunk(id, key.index).is_some()) {
            return Ok(id);
        }
        if self.flash.is_none() || !may_wait || partial.is_some_and(|id| self.dram.map(id).merged) {
            return Err(None);
        }
        match self.fetch(self.public_hash(name), key.hash) {
            Source::Queued(_) => self.dram.find(key.hash).ok_or(None),
            Source::Reading(ticket) => Err(Some(ticket)),
            Source::Unreachable => {
                self.counters.bump(Counter::SsdReadBusy);
                Err(None)
            }
            Source::Absent | Source::Out => Err(None),
        }
    }

    pub fn is_on_ssd(&self, public_hash: u64) -> bool {
        self.flash.as_ref().is_some_and(|flash| flash.contains(public_hash))
    }

    /// Whether either tier has any chunk of the segment of `name`, fresh or not.
    pub fn holds_segment(&self, key: Key, name: &[u8]) -> bool {
        self.dram.find(key.hash).is_some() || (self.flash.is_some() && self.is_on_ssd(self.public_hash(name)))
    }

    /// Whether a drive may have segments that [`Self::holds_segment`] does not know of yet.
    pub fn is_recovering(&self) -> bool {
        self.flash.iter().flat_map(|flash| &flash.jobs().lanes).any(|lane| lane.drive.is_recovering())
    }

    /// Whether the admission policy may keep a new segment out of DRAM.
    pub fn filters_dram(&self) -> bool {
        self.rules.filters_dram()
    }

    /// False if its size is zero, in bytes or in chunks.
    #[inline]
    pub fn has_capacity(&self) -> bool {
        self.config.capacity_bytes > 0 && self.max_chunks > 0
    }

    pub fn has_front_cache(&self) -> bool {
        self.config.front_bytes > 0
    }

    /// Caches a labelled Data packet, in place of any other of that name. What `is_front` never goes to SSD.
    pub fn insert(&mut self, key: Key, data: &Buf, is_front: bool) {
        self.insert_split(key, Chunk::of(data.name()), data, is_front);
    }

    /// The same, given how its name splits.
    #[inline]
    pub fn insert_split(&mut self, key: Key, split: Chunk, data: &Buf, is_front: bool) {
        self.has_had_data = true;
        let found = self.dram.find(key.hash);
        let is_kept_out = !self.rules.note_request(key) && found.is_none();
        if is_kept_out || !self.has_capacity() {
            self.counters.add(Counter::KeptOut, is_kept_out.into());
            return self.supersede(key, data);
        }
        let owned = if self.pool.owns(data) {
            Some(data.clone())
        } else {
            self.pool.copy_labelled(data, data.label())
        };
        let Some(chunk) = owned else {
            self.counters.bump(Counter::NoBuffer);
            return self.supersede(key, data);
        };
        let id = found.unwrap_or_else(|| self.create_map(key.hash));
        if self.dram.map(id).is_front != is_front && (found.is_none() || !is_front) {
            self.dram.set_front(id, is_front);
        }
        let old = self.dram.chunk(id, key.index);
        let is_same = old.map(|old| old[..] == chunk[..]);
        let is_fresher = old.is_some_and(|old| old.label().fresh_until < chunk.label().fresh_until);
        self.dram.set_chunk(id, key.index, Some(chunk), &mut self.pool);
        self.rules.count(&mut self.dram, id, key.index);
        self.index_chunk(id, key, data, split, found.is_none());
        let map = self.dram.map(id);
        map.from_ssd &= !(1 << key.index);
        map.dirty |= is_same != Some(true) || is_fresher;
        if self.flash.is_some() && (!map.merged || is_same == Some(false)) {
            self.reconcile(id, key.hash, self.public_hash(data.name()), is_same == Some(false));
        }
        self.dram.prefetch_victim(data.len());
        self.make_room();
    }

    /// Forgets any other Data with the name of `data`, which is newer but is not being cached.
    pub fn supersede(&mut self, key: Key, data: &Buf) {
        let map = self.dram.find(key.hash);
        if map.and_then(|id| self.dram.chunk(id, key.index)).is_some_and(|cached| cached[..] == data[..]) {
            return;
        }
        self.has_had_data |= !is_management(data.name());
        let public_hash = self.public_hash(data.name());
        if let Some(flash) = &self.flash {
            flash.supersede_unscanned(public_hash);
        }
        self.discard_ssd_copy(public_hash);
        if let Some(id) = map {
            self.remove_chunk(id, key.index);
        }
    }

    fn remove_chunk(&mut self, id: MapId, index: u8) {
        self.dram.set_chunk(id, index, None, &mut self.pool);
        if self.dram.chunks(id).next().is_none() {
            self.dram.remove(id, &mut self.pool);
        }
    }

    fn discard_ssd_copy(&mut self, public_hash: u64) {
        if let Some(flash) = &mut self.flash {
            flash.discard(public_hash);
        }
    }

    /// The next job for the I/O role.
    #[inline]
    pub fn next_job(&mut self) -> Option<Box<Job>> {
        self.flash.as_mut()?.next_job()
    }
}
