//! The miss ratio of LRU at every size, from one pass over the requests.
//!
//! A request hits in every cache that is at least as large as its *distance*: the room taken by its own segment and by
//! the others that were requested since it last was (Mattson and others, 1970). When there are too many segments to
//! follow, a share of them is chosen by hash and stands for the rest (Waldspurger and others, FAST 2015).

use anyhow::Result;
use h2c_core::store::BYTES_PER_SEGMENT;

use super::memory::{self, KeyMap};
use super::segments::Request;

/// The most memory that following a segment takes, which is while the tables grow.
const BYTES_PER_FOLLOWED: u64 = 192;
const MOST_FOLLOWED: u64 = 1 << 25;
const FEWEST_PLACES: usize = 1 << 12;
/// The curve is worked out at so many sizes in each doubling.
const STEPS: u64 = 128;

/// This is also JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Point {
    /// In segments or in bytes.
    pub size: u64,
    pub miss_ratio: f64,
    pub byte_miss_ratio: f64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

pub struct Curves {
    pub requests: u64,
    /// The share of segments that were followed to the end. With 1, every figure is exact.
    pub sample_rate: f64,
    /// The distinct segments, and the DRAM that would hold them all.
    pub segments: u64,
    pub bytes: u64,
    /// By rising size, to the first that holds everything or the last that was asked for.
    pub in_items: Vec<Point>,
    pub in_bytes: Vec<Point>,
}

/// Requests and their bytes, by the least of `sizes` in which they hit. The last count is of those that never do.
struct Histogram {
    sizes: Vec<u64>,
    counts: Vec<[u64; 2]>,
    last_wanted: u64,
}

impl Histogram {
    fn new(wanted: &[u64]) -> Self {
        let steps = (0..52).flat_map(|shift| (STEPS..2 * STEPS).map(move |step| step << shift));
        let mut sizes: Vec<u64> = (1..STEPS).chain(steps).chain(wanted.iter().copied()).collect();
        sizes.sort_unstable();
        sizes.dedup();
        let last_wanted = wanted.iter().copied().max().unwrap_or(0);
        Self { counts: vec![[0; 2]; sizes.len() + 1], sizes, last_wanted }
    }

    fn add(&mut self, distance: u64, [requests, bytes]: [u64; 2]) {
        let counts = &mut self.counts[self.sizes.partition_point(|&size| size < distance)];
        *counts = [counts[0] + requests, counts[1] + bytes];
    }

    /// Misses are divided by the true totals. A sample's own totals are far off if it has, or lacks, one of the few most
    /// popular segments, and those hardly ever miss.
    fn points(&self, totals: [u64; 2], everything: u64) -> Vec<Point> {
        let mut misses = [0, 1].map(|at| self.counts.iter().map(|counts| counts[at]).sum::<u64>());
        let mut points = Vec::new();
        for (&size, hits) in self.sizes.iter().zip(&self.counts) {
            misses = [misses[0] - hits[0], misses[1] - hits[1]];
            let share = |at: usize, count: u64| count as f64 / totals[at] as f64;
            let [miss_ratio, byte_miss_ratio] = [0, 1].map(|at| share(at, misses[at].min(totals[at])));
            let [hit_ratio, byte_hit_ratio] =
                [0, 1].map(|at| share(at, totals[at].saturating_sub(misses[at])));
            points.push(Point { size, miss_ratio, byte_miss_ratio, hit_ratio, byte_hit_ratio });
            if size >= everything.max(self.last_wanted) {
                break;
            }
        }
        points
    }
}

/// A Fenwick tree: the segments and their bytes before any place, in logarithmic time.
#[derive(Default)]
struct Sums(Vec<[i64; 2]>);

impl Sums {
    fn add(&mut self, mut place: usize, [segments, bytes]: [i64; 2]) {
        while let Some(sum) = self.0.get_mut(place) {
            *sum = [sum[0] + segments, sum[1] + bytes];
            place |= place + 1;
        }
    }

    fn before(&self, mut place: usize) -> [i64; 2] {
        let mut total = [0; 2];
        while place > 0 {
            total = [total[0] + self.0[place - 1][0], total[1] + self.0[place - 1][1]];
            place &= place - 1;
        }
        total
    }
}

pub struct Distances {
    /// Each segment's place in the order of requests, and its bytes of DRAM.
    latest: KeyMap<(u32, u32)>,
    sums: Sums,
    next_place: usize,
    held_bytes: u64,
    max_followed: usize,
    /// One segment in two to this power is followed.
    halvings: u32,
    in_items: Histogram,
    in_bytes: Histogram,
    totals: [u64; 2],
}

fn is_followed(hash: u64, halvings: u32) -> bool {
    (hash >> 32).trailing_zeros() >= halvings
}

/// DRAM has a limit on segments too, which small ones reach first.
fn dram_bytes(segments: u64, bytes: u64) -> u64 {
    bytes.max(segments * BYTES_PER_SEGMENT as u64)
}

impl Distances {
    /// The curves will have points at `items` and `bytes`, among others. At most `max_followed` segments are followed, and
    /// no more than memory allows.
    pub fn new(items: &[u64], bytes: &[u64], max_followed: Option<u64>) -> Self {
        let fitting = (memory::free_bytes() / 2 / BYTES_PER_FOLLOWED).max(FEWEST_PLACES as u64);
        Self {
            latest: KeyMap::default(),
            sums: Sums::default(),
            next_place: 0,
            held_bytes: 0,
            max_followed: max_followed.unwrap_or(MOST_FOLLOWED).min(fitting).min(1 << 30) as usize,
            halvings: 0,
            in_items: Histogram::new(items),
            in_bytes: Histogram::new(bytes),
            totals: [0; 2],
        }
    }

    /// What comes before the first request that `is_counted` only fills the cache.
    pub fn request(&mut self, request: &Request, is_counted: bool) -> Result<()> {
        if is_counted {
            self.totals = [self.totals[0] + 1, self.totals[1] + u64::from(request.bytes)];
        }
        if !is_followed(request.hash, self.halvings) {
            return Ok(());
        }
        if self.next_place == self.sums.0.len() {
            self.renumber()?;
        }
        memory::reserve_keys(&mut self.latest, 1)?;
        let (own_bytes, scale) = (request.weight.dram_bytes, 1u64 << self.halvings);
        let mut distances = [u64::MAX; 2];
        if let Some((place, bytes)) = self.latest.insert(request.hash, (self.next_place as u32, own_bytes)) {
            self.sums.add(place as usize, [-1, -i64::from(bytes)]);
            self.held_bytes -= u64::from(bytes);
            let older = self.sums.before(place as usize);
            let segments = (self.latest.len() as u64 - 1 - older[0] as u64) * scale + 1;
            let bytes = (self.held_bytes - older[1] as u64) * scale + u64::from(bytes);
            distances = [segments, dram_bytes(segments, bytes)];
        }
        self.sums.add(self.next_place, [1, own_bytes.into()]);
        self.held_bytes += u64::from(own_bytes);
        self.next_place += 1;
        if is_counted {
            let counts = [scale, scale * u64::from(request.bytes)];
            self.in_items.add(distances[0], counts);
            self.in_bytes.add(distances[1], counts);
        }
        if self.latest.len() > self.max_followed {
            self.halvings += 1;
            self.latest.retain(|&hash, _| is_followed(hash, self.halvings));
            self.renumber()?;
        }
        Ok(())
    }

    /// Closes the gaps between places, and leaves as many free as are taken.
    fn renumber(&mut self) -> Result<()> {
        self.sums = Sums::default();
        let mut renumbered = memory::filled(self.next_place, 0u32)?;
        for &(place, _) in self.latest.values() {
            renumbered[place as usize] = 1;
        }
        let mut taken = 0;
        for place in &mut renumbered {
            taken += std::mem::replace(place, taken);
        }
        let mut sums = memory::filled((2 * self.latest.len()).max(FEWEST_PLACES), [0i64; 2])?;
        self.held_bytes = 0;
        for (place, bytes) in self.latest.values_mut() {
            *place = renumbered[*place as usize];
            sums[*place as usize] = [1, i64::from(*bytes)];
            self.held_bytes += u64::from(*bytes);
        }
        for place in 0..sums.len() {
            let own = sums[place];
            if let Some(parent) = sums.get_mut(place | (place + 1)) {
                *parent = [parent[0] + own[0], parent[1] + own[1]];
            }
        }
        (self.sums, self.next_place) = (Sums(sums), self.latest.len());
        Ok(())
    }

    pub fn finish(self) -> Curves {
        let segments = (self.latest.len() as u64) << self.halvings;
        let bytes = dram_bytes(segments, self.held_bytes << self.halvings);
        Curves {
            requests: self.totals[0],
            sample_rate: 0.5f64.powi(self.halvings as i32),
            segments,
            bytes,
            in_items: self.in_items.points(self.totals, segments),
            in_bytes: self.in_bytes.points(self.totals, bytes),
        }
    }
}
