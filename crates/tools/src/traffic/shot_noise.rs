//! The shot-noise model of Traverso and others: new objects keep appearing, and each is asked for at its own steady
//! rate for a while, and then never again.
//!
//! Time is in downloads. An object's expected number of requests, its volume, follows Pareto's law.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::workload::Objects;

#[derive(Clone, Copy, Debug)]
pub struct ShotNoise {
    /// How long each object is asked for.
    pub lifetime: f64,
    /// The mean volume. So `lifetime / volume` objects are alive at once.
    pub volume: f64,
    /// Above one. The lower it is, the more the volumes differ.
    pub shape: f64,
}

/// An object that is alive. Its fields are the bits of numbers that are not negative, so it sorts by its next request.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Shot {
    next: u64,
    end: u64,
    mean_gap: u64,
    object: u64,
}

fn exponential(rng: &mut fastrand::Rng, mean: f64) -> f64 {
    -(1.0 - rng.f64()).ln() * mean
}

impl ShotNoise {
    /// Objects appear from time zero, and requests are given from one lifetime later, when the mix is steady.
    pub fn objects(self, seed: u64) -> Objects {
        let (mut rng, mut alive) = (fastrand::Rng::with_seed(seed), BinaryHeap::<Reverse<Shot>>::new());
        let (mut birth, mut born) = (0.0, 0);
        let least_volume = self.volume * (self.shape - 1.0) / self.shape;
        Box::new(std::iter::from_fn(move || {
            loop {
                let is_request = alive.peek().is_some_and(|first| f64::from_bits(first.0.next) < birth);
                let mut shot = if is_request {
                    alive.pop()?.0
                } else {
                    let volume = least_volume * (1.0 - rng.f64()).powf(-1.0 / self.shape);
                    let [next, end, mean_gap] =
                        [self.lifetime.max(birth), birth + self.lifetime, self.lifetime / volume]
                            .map(f64::to_bits);
                    (birth, born) = (birth + exponential(&mut rng, self.volume), born + 1);
                    Shot { next, end, mean_gap, object: born - 1 }
                };
                let object = shot.object;
                shot.next = (f64::from_bits(shot.next)
                    + exponential(&mut rng, f64::from_bits(shot.mean_gap)))
                .to_bits();
                if shot.next < shot.end {
                    alive.push(Reverse(shot));
                }
                if is_request {
                    return Some(object);
                }
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn objects_have_their_lifetime_and_their_volumes() {
        let model = ShotNoise { lifetime: 5000.0, volume: 30.0, shape: 3.0 };
        let mut times = vec![Vec::new(); 40_000];
        model
            .objects(1)
            .zip(0..900_000)
            .for_each(|(object, time)| times[object as usize].push(f64::from(time)));
        let whole = &times[500..25_500];
        let mean = |of: fn(&[f64]) -> f64| whole.iter().map(|times| of(times)).sum::<f64>() / 25_000.0;
        assert!((mean(|times| times.len() as f64) - 30.0).abs() < 0.5);
        // The least volume is 20, so one in 125 is above 100.
        assert!((mean(|times| f64::from(times.len() > 100)) - 0.0085).abs() < 0.002);
        // n requests at random in a lifetime span (n - 1) / (n + 1) of it.
        let lifetime = mean(|times| {
            (times[times.len() - 1] - times[0]) * (times.len() + 1) as f64 / (times.len() - 1) as f64
        });
        assert!((lifetime - 5000.0).abs() < 100.0, "{lifetime}");
        // The first requests are already spread over all the objects that are alive.
        assert!(
            times.iter().filter(|times| times.first().is_some_and(|&first| first < 1000.0)).count() > 150
        );
    }
}
