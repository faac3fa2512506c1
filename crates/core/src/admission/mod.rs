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

mod history;
mod k_lru;
mod names;
mod policy;
mod second_hit;

#[doc(hidden)]
pub use self::policy::{MAX_NAMES, MAX_STAGES, MakeAdmission, OwnPolicy, Policy, Probation};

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
}

/// A segment that is leaving DRAM.
pub struct Candidate<'a> {
    pub(crate) segment: u64,
    pub(crate) requests: u8,
    pub(crate) is_on_ssd: &'a dyn Fn() -> bool,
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
        (self.is_on_ssd)()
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
