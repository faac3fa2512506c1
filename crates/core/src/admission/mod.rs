//! An *admission policy* decides which segments enter DRAM, and which go on to SSD when they leave it.
//!
//! A *segment* is eight consecutive Data packets of one object, and is what the cache keeps or evicts. DRAM always
//! evicts the one that was used longest ago. Implement [`Admission`], and try it on a [`Cache`](crate::sim::Cache).
//!
//! ```
//! use h2c_core::admission::{Admission, Candidate};
//! use h2c_core::sim::{Cache, Served};
//!
//! /// Writes to SSD what was requested three times during one stay in DRAM.
//! struct Thrice;
//!
//! impl Admission for Thrice {
//!     fn admits(&self, candidate: &Candidate<'_>) -> bool {
//!         candidate.requests() >= 3
//!     }
//! }
//!
//! let mut cache = Cache::new(1, 100, Thrice);
//! let served = [7, 7, 7, 8, 7, 8].map(|segment| cache.request(segment));
//! assert_eq!((served[4], served[5], cache.ssd_writes()), (Served::Ssd, Served::Missed, 1));
//! ```

#[doc(hidden)]
pub mod counts;
mod frequency;
mod history;
mod k_lru;
mod names;
mod policy;
mod second_hit;

#[doc(hidden)]
pub use self::policy::{MAX_NAMES, MAX_STAGES, MakeAdmission, OwnPolicy, Policy, PolicyConfig, Probation};

/// Each worker has a value of its own, and sees every request for its share of the segments. The methods run on the
/// data path: they must not block, and should not allocate.
///
/// A segment is known by a 64-bit hash whose bits are all evenly spread. It changes when the router restarts.
pub trait Admission: Send + 'static {
    /// Whether a segment that is leaving DRAM deserves a place on SSD. One that has a place keeps it either way.
    fn admits(&self, candidate: &Candidate<'_>) -> bool;

    /// A segment has left DRAM, and [`Self::admits`] turned it away.
    fn on_rejected(&mut self, candidate: &Candidate<'_>) {
        let _ = candidate;
    }

    /// A segment has left DRAM, and [`Self::admits`] let it go to SSD.
    fn on_admitted(&mut self, candidate: &Candidate<'_>) {
        let _ = candidate;
    }

    /// A log is about to reclaim the segment with this [`Candidate::lasting_key`]. True has it read and written again.
    fn keeps(&mut self, lasting_key: u64) -> bool {
        let _ = lasting_key;
        false
    }

    /// A segment is entering DRAM, from upstream or from SSD. Returns the count of requests that it starts with,
    /// before the request that brought it.
    fn on_entering(&mut self, segment: u64) -> u8 {
        let _ = segment;
        0
    }

    /// Packet number `chunk` of a segment was served or fetched. If the segment is not in DRAM, false keeps it out.
    /// This is called only if [`Self::filters_dram`], since it costs every hit some time.
    fn on_request(&mut self, segment: u64, chunk: u8) -> bool {
        let _ = (segment, chunk);
        true
    }

    /// Whether [`Self::on_request`] is to be called. It is asked once.
    fn filters_dram(&self) -> bool {
        false
    }

    /// The highest count of requests that matters. Hits beyond it are cheaper. It is asked once.
    fn counts_up_to(&self) -> u8 {
        u8::MAX
    }

    /// The memory that it takes, which the router reports as `admission_bytes`.
    fn memory_bytes(&self) -> usize {
        0
    }

    /// The segment with this [`Candidate::lasting_key`] will probably leave DRAM soon.
    #[doc(hidden)]
    fn prefetch(&self, _lasting_key: u64) {}

    /// The router has stopped, and keeps these for its next start.
    #[doc(hidden)]
    fn take_counts(&mut self) -> Option<counts::Counts> {
        None
    }
}

/// The SSD tier as one segment finds it. Each answer is worked out only if the policy asks.
pub(crate) trait SsdView {
    fn public_hash(&self) -> u64;
    fn has_copy(&self) -> bool;
    fn has_room(&self) -> bool;
    fn segments(&self) -> usize;
}

/// A segment that is leaving DRAM, or is being saved.
pub struct Candidate<'a> {
    pub(crate) segment: u64,
    pub(crate) requests: u8,
    pub(crate) is_being_saved: bool,
    pub(crate) ssd: &'a dyn SsdView,
}

impl Candidate<'_> {
    /// Its hash.
    pub fn segment(&self) -> u64 {
        self.segment
    }

    /// Its count: the most requests for any one of its packets, so that one download counts once.
    pub fn requests(&self) -> u8 {
        self.requests
    }

    /// Whether SSD holds a copy already. This looks it up.
    pub fn is_on_ssd(&self) -> bool {
        self.ssd.has_copy()
    }

    /// Whether it could be written with nothing evicted, and with plenty of the write budget left.
    pub fn ssd_has_room(&self) -> bool {
        self.ssd.has_room()
    }

    /// How many segments this worker has on SSD.
    pub fn ssd_segments(&self) -> usize {
        self.ssd.segments()
    }

    /// A 40-bit hash of its name that outlasts a restart. Peers can choose it, so mix in a secret to place it in a table.
    pub fn lasting_key(&self) -> u64 {
        crate::store::log::notes::Key::of(self.ssd.public_hash()).0
    }

    /// Whether no other segment is pushing it out: the router is stopping, DRAM has been evicting nothing, or hits have
    /// kept it there while the rest was replaced twice.
    pub fn is_being_saved(&self) -> bool {
        self.is_being_saved
    }
}

/// What a policy is made for: one worker's share of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sizes {
    /// About how many segments its DRAM holds.
    pub dram_segments: usize,
    /// About how many segments its SSD holds.
    pub ssd_segments: usize,
}

#[doc(hidden)]
impl Sizes {
    pub fn new(dram_segments: usize, ssd_segments: usize) -> Self {
        Self { dram_segments, ssd_segments }
    }
}
