//! Which chunk to ask for next. Several objects are downloaded at once, in turn, each from its first chunk to
//! its last.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeFrom;

use super::catalogue::ChunkId;
use super::zipf::Zipf;

/// So many that two runs which start at random never meet.
const ONE_TIMER_STARTS: u64 = 1 << 62;

/// A sequence of object numbers.
pub type Objects = Box<dyn Iterator<Item = u64> + Send>;

pub fn zipf(objects: u64, exponent: f64, seed: u64) -> Objects {
    let (zipf, mut rng) = (Zipf::new(objects, exponent), fastrand::Rng::with_seed(seed));
    Box::new(std::iter::repeat_with(move || zipf.sample(&mut rng)))
}

pub fn uniform(objects: u64, seed: u64) -> Objects {
    let mut rng = fastrand::Rng::with_seed(seed);
    Box::new(std::iter::repeat_with(move || rng.u64(..objects)))
}

/// Makes a share of the requests ones for new objects, numbered above any catalogue. A seed repeats them.
pub fn with_one_timers(objects: Objects, share: f64, seed: u64) -> Objects {
    let mut rng = fastrand::Rng::with_seed(!seed);
    mix(objects, one_timers_from(rng.u64(..ONE_TIMER_STARTS)), share, rng)
}

/// As [`with_one_timers`], but the seed decides only where they come. No other run asks for the same objects.
pub fn with_unseen_one_timers(objects: Objects, share: f64, seed: u64) -> Objects {
    let mut rng = fastrand::Rng::with_seed(!seed);
    // The seeded start is drawn all the same, so that they come where the planner has them.
    rng.u64(..ONE_TIMER_STARTS);
    mix(objects, unseen(), share, rng)
}

/// Objects that nobody has asked for before.
pub fn unseen() -> RangeFrom<u64> {
    one_timers_from(RandomState::new().hash_one(()) % ONE_TIMER_STARTS)
}

fn one_timers_from(start: u64) -> RangeFrom<u64> {
    (1 << 63 | start)..
}

fn mix(mut objects: Objects, mut others: RangeFrom<u64>, share: f64, mut rng: fastrand::Rng) -> Objects {
    Box::new(std::iter::from_fn(move || if rng.f64() < share { others.next() } else { objects.next() }))
}

pub struct Downloads {
    objects: std::iter::Fuse<Objects>,
    chunks_per_object: u32,
    /// The next chunk of each download.
    active: Vec<ChunkId>,
    interleave: usize,
    turn: usize,
}

impl Downloads {
    pub fn new(objects: Objects, chunks_per_object: u32, interleave: usize) -> Self {
        Self {
            objects: objects.fuse(),
            chunks_per_object,
            active: Vec::with_capacity(interleave),
            interleave,
            turn: 0,
        }
    }
}

impl Iterator for Downloads {
    type Item = ChunkId;

    #[inline]
    fn next(&mut self) -> Option<ChunkId> {
        loop {
            if self.turn >= self.active.len() {
                match (self.active.len() < self.interleave).then(|| self.objects.next()).flatten() {
                    Some(object) => self.active.push(ChunkId { object, chunk: 0 }),
                    None => self.turn = 0,
                }
            }
            let download = self.active.get_mut(self.turn)?;
            if download.chunk == self.chunks_per_object {
                let Some(object) = self.objects.next() else {
                    self.active.swap_remove(self.turn);
                    continue;
                };
                *download = ChunkId { object, chunk: 0 };
            }
            self.turn += 1;
            download.chunk += 1;
            return Some(ChunkId { chunk: download.chunk - 1, ..*download });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_go_in_order_and_objects_interleave() {
        let order: Vec<_> = Downloads::new(Box::new(0..3), 2, 2).map(|id| (id.object, id.chunk)).collect();
        assert_eq!(order, [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1)]);
    }

    #[test]
    fn one_timers_take_their_share_and_never_repeat() {
        let requests: Vec<u64> = with_one_timers(uniform(10, 1), 0.3, 1).take(100_000).collect();
        let distinct =
            requests.iter().filter(|&&object| object >= 10).collect::<std::collections::HashSet<_>>().len();
        assert_eq!(distinct, requests.iter().filter(|&&object| object >= 10).count());
        assert!((29_400..30_600).contains(&distinct));
    }

    #[test]
    fn a_seed_repeats_a_run() {
        let run = |seed| zipf(1000, 0.8, seed).take(100).collect::<Vec<_>>();
        assert_eq!(run(1), run(1));
        assert_ne!(run(1), run(2));
    }
}
