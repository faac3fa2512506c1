//! Popularity that changes: each object is ON and OFF in turn, for exponential periods, and is asked for only
//! while ON.
//!
//! That is the same as redrawing its state at Poisson times, and those come from a hash of the object and the
//! time. So no state is kept, whatever the size of the catalogue.

use super::workload::Objects;

#[derive(Clone, Copy, Debug)]
pub struct OnOff {
    /// The mean periods, in downloads.
    pub on: f64,
    pub off: f64,
    pub seed: u64,
}

impl OnOff {
    fn share_on(&self) -> f64 {
        self.on / (self.on + self.off)
    }

    fn is_on(&self, object: u64, time: f64) -> bool {
        // In these units there is one redraw for each unit of time, on average.
        let now = time * (1.0 / self.on + 1.0 / self.off);
        let mut unit = now.floor();
        loop {
            let key = [object.to_le_bytes(), (unit as i64).to_le_bytes()];
            let mut rng =
                fastrand::Rng::with_seed(xxhash_rust::xxh3::xxh3_64_with_seed(key.as_flattened(), self.seed));
            let (mut at, mut state) = (unit, None);
            loop {
                at -= (1.0 - rng.f64()).ln();
                if at > now.min(unit + 1.0) {
                    break;
                }
                state = Some(rng.f64() < self.share_on());
            }
            match state {
                Some(is_on) => return is_on,
                None => unit -= 1.0,
            }
        }
    }

    /// Keeps the requests for objects that are ON. `step` is how many downloads each one that is kept stands for.
    pub fn thin(self, candidates: Objects, step: f64) -> Objects {
        let (mut time, mut refused) = (0.0, 0.0);
        Box::new(candidates.filter(move |&object| {
            let is_on = self.is_on(object, time);
            refused = if is_on { 0.0 } else { refused + self.share_on() };
            // After a hundred times the usual search nothing is ON, so time hurries on until something is.
            time += if refused < 100.0 { self.share_on() * step } else { self.on / 8.0 };
            is_on
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_when_nothing_is_on_is_skipped() {
        for seed in 0..10 {
            let model = OnOff { on: 1e8, off: 9e8, seed };
            assert_eq!(model.thin(Box::new(std::iter::repeat_n(7, 10_000)), 1.0).next(), Some(7));
        }
    }

    #[test]
    fn periods_have_their_means_and_are_exponential() {
        let model = OnOff { on: 50.0, off: 200.0, seed: 1 };
        let states: Vec<bool> = (0..1_000_000).map(|time| model.is_on(7, time.into())).collect();
        for (is_on, mean) in [(true, 50.0), (false, 200.0)] {
            let periods: Vec<f64> = states
                .chunk_by(|a, b| a == b)
                .filter(|run| run[0] == is_on)
                .map(|run| run.len() as f64)
                .collect();
            let longer =
                periods.iter().filter(|&&period| period > mean).count() as f64 / periods.len() as f64;
            assert!((periods.iter().sum::<f64>() / periods.len() as f64 / mean - 1.0).abs() < 0.06);
            assert!((longer - (-1.0f64).exp()).abs() < 0.03, "{longer}");
        }
    }
}
