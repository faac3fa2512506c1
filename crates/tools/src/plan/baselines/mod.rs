//! One-tier caches to compare with. Plain LRU needs nothing here: it is the router's DRAM with no SSD.
//!
//! Sizes and capacities are in any one unit: each segment is 1 when they are in items. A segment keeps the size that it
//! was stored with.

mod arc;
mod belady;
mod fifo;
mod queues;
mod s3_fifo;
mod sieve;

pub use self::arc::AdaptiveReplacement;
pub use self::belady::belady;
pub use self::fifo::Fifo;
pub use self::s3_fifo::S3Fifo;
pub use self::sieve::Sieve;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Hit,
    Stored,
    /// A miss that the cache did not keep.
    PassedBy,
}

/// A cache that decides as requests come.
pub trait Baseline {
    /// Makes room in memory for so many more requests.
    fn reserve(&mut self, requests: usize) -> anyhow::Result<()>;

    fn request(&mut self, hash: u64, size: u32) -> Fate;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Skewed requests whose popular keys move on, each with a size from 1 to 16.
    fn requests() -> impl Iterator<Item = (u64, u32)> {
        let mut state = 1u64;
        (0..40_000).map(move |at| {
            state = state * 48_271 % 2_147_483_647;
            let key = state % 3000 * (state / 3000 % 3000) / 3000 * (state % 7 + 1) / 7 + at / 10_000 * 150;
            (key, (key * 7 % 16 + 1) as u32)
        })
    }

    fn hits(capacity: u64, has_sizes: bool) -> [usize; 4] {
        let caches: [Box<dyn Baseline>; 4] = [
            Box::new(Fifo::new(capacity)),
            Box::new(S3Fifo::new(capacity)),
            Box::new(AdaptiveReplacement::new(capacity)),
            Box::new(Sieve::new(capacity)),
        ];
        caches.map(|mut cache| {
            let fates = requests().map(|(key, size)| cache.request(key, if has_sizes { size } else { 1 }));
            fates.filter(|&fate| fate == Fate::Hit).count()
        })
    }

    /// The values are libCacheSim 0.3.5's.
    #[test]
    fn hits_are_those_of_another_simulator() {
        assert_eq!(hits(50, false), [2681, 5085, 4580, 4172]);
        assert_eq!(hits(700, false), [23_676, 27_648, 27_411, 26_512]);
        // Its ARC takes no account of a segment's size when it moves the border, so that one differs a little.
        for (capacity, expected) in
            [(400, [2522, 4794, 4627, 4158]), (6000, [23_803, 27_838, 27_652, 26_908])]
        {
            let found = hits(capacity, true);
            assert_eq!([0, 1, 3].map(|at| found[at]), [0, 1, 3].map(|at| expected[at]));
            assert!(found[2].abs_diff(expected[2]) < 400, "{found:?}");
        }
    }

    #[test]
    fn arc_gives_the_same_for_equal_segments_in_any_unit() {
        let mut cache = AdaptiveReplacement::new(700 * 4096);
        assert_eq!(requests().filter(|request| cache.request(request.0, 4096) == Fate::Hit).count(), 27_411);
    }

    #[test]
    fn the_smallest_caches_work_and_the_largest_miss_only_what_is_new() {
        let keys: Vec<_> = requests().map(|request| request.0).collect();
        let repeats = keys.windows(2).filter(|pair| pair[0] == pair[1]).count();
        assert_eq!(hits(1, false), [repeats; 4]);
        assert!((2..20).all(|capacity| hits(capacity, true).iter().all(|&hits| hits > 0)));
        let distinct = keys.iter().collect::<std::collections::HashSet<_>>().len();
        assert_eq!(hits(1 << 40, true), [keys.len() - distinct; 4]);
    }
}
