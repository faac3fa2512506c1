//! The scaled-down catalogue: Zipf's law over meta-items.
//!
//! A bin is a run of consecutive ranks. It has one meta-item for each origin, which stands for `scale` objects and is
//! asked for at their mean rate. Time is in ticks, and a tick has one request on average: `scale` at full scale.

use h2c_tools::plan::popularity::{Group, Law, Popularity, integral};

use crate::demand::pick;

/// Beyond this rank, an integral gives the sum of Zipf's weights to six digits.
const EXACT_RANKS: u64 = 1000;

pub(super) struct Catalogue {
    objects: u64,
    alpha: f64,
    origins: u64,
    /// The ranks in a bin.
    width: u64,
    /// The sum of all the ranks' weights.
    total: f64,
}

impl Catalogue {
    pub fn new(objects: u64, alpha: f64, scale: u64, origins: usize) -> Self {
        let origins = origins as u64;
        let mut catalogue = Self { objects, alpha, origins, width: scale * origins, total: 1.0 };
        catalogue.total = catalogue.share(0, objects);
        catalogue
    }

    /// Meta-items are numbered from zero, by falling rate.
    pub fn items(&self) -> u64 {
        self.objects.div_ceil(self.width) * self.origins
    }

    /// A place among the origins.
    #[inline]
    pub fn origin_of(&self, item: u64) -> usize {
        if self.origins == 1 { 0 } else { (item % self.origins) as usize }
    }

    /// Of all requests, those for the ranks after `before` and up to `last`.
    fn share(&self, before: u64, last: u64) -> f64 {
        let last = last.min(self.objects);
        let exact: f64 =
            (before + 1..=last.min(EXACT_RANKS)).map(|rank| (rank as f64).powf(-self.alpha)).sum();
        let before = before.max(EXACT_RANKS);
        let rest =
            if last > before { integral(before as f64 + 0.5, last as f64 + 0.5, self.alpha) } else { 0.0 };
        (exact + rest) / self.total
    }

    fn bin_rate(&self, bin: u64) -> f64 {
        self.share(bin * self.width, (bin + 1) * self.width)
    }

    /// An LRU cache's hit ratio by Che's approximation: with the objects as they are, and merged.
    pub fn lru_hit_ratios(&self, size: f64) -> [f64; 2] {
        let (mut groups, mut before) = (vec![], 0);
        while before < self.objects {
            // Later bins are so alike that many can go in one group.
            let items = (before / 100 / self.width).max(1) * self.width;
            groups
                .push(Group { items: items as f64, rate: self.share(before, before + items) / items as f64 });
            before += items;
        }
        let law = Law { objects: self.objects, alpha: self.alpha, one_timers: 0.0 };
        [Popularity::new(law).lru(size), Popularity(groups).lru(size)]
    }

    /// The requests to simulate, if no meta-item needs more than `most_rate` of them in a tick.
    pub fn thinned(&self, most_rate: f64) -> Requests<'_> {
        let (most, mut head, mut sum, mut skipped_rate) = (most_rate * self.origins as f64, vec![], 0.0, 0.0);
        for bin in 0..self.objects.div_ceil(self.width) {
            let rate = self.bin_rate(bin);
            if rate <= most && bin * self.width >= EXACT_RANKS {
                break;
            }
            sum += rate.min(most);
            skipped_rate += (rate - most).max(0.0);
            head.push(sum);
        }
        let before = head.len() as u64 * self.width;
        let tail_start = before as f64 + 0.5;
        Requests {
            catalogue: self,
            most_rate,
            rate: sum + self.share(before, self.objects),
            skipped_rate,
            head,
            head_rate: sum,
            tail_start,
            tail_stretch: self.total * tail_start.powf(self.alpha - 1.0),
        }
    }
}

/// The catalogue's requests, less those by which the hottest meta-items exceed a rate.
pub(super) struct Requests<'a> {
    pub catalogue: &'a Catalogue,
    most_rate: f64,
    /// In a tick. It and `skipped_rate` add up to one.
    pub rate: f64,
    pub skipped_rate: f64,
    /// The running sums of the first bins' rates: those that are thinned, or too early for the integral.
    head: Vec<f64>,
    head_rate: f64,
    tail_start: f64,
    /// Turns a share of requests into an area under x^-alpha, where x is the rank over `tail_start`.
    tail_stretch: f64,
}

impl Requests<'_> {
    pub fn rate_of(&self, item: u64) -> f64 {
        let origins = self.catalogue.origins;
        (self.catalogue.bin_rate(item / origins) / origins as f64).min(self.most_rate)
    }

    /// Draws a rank from the whole law, by inverting its integral, and gives the meta-item that it falls in.
    #[inline]
    pub fn draw(&self, rng: &mut fastrand::Rng) -> u64 {
        let Catalogue { objects, alpha, origins, width, .. } = *self.catalogue;
        let share = rng.f64() * self.rate;
        let bin = if share < self.head_rate {
            self.head.partition_point(|&sum| sum <= share) as u64
        } else {
            let area = (share - self.head_rate) * self.tail_stretch;
            let log = match 1.0 - alpha {
                0.0 => area,
                power => (power * area).max(-1.0).ln_1p() / power,
            };
            ((self.tail_start * log.exp() - 0.5) as u64).min(objects - 1) / width
        };
        if origins == 1 { bin } else { bin * origins + pick(rng.u64(..), origins as usize) as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn meta_items_are_drawn_at_the_mean_rates_of_their_members() {
        for alpha in [0.0, 0.7, 1.0, 1.5] {
            // Bins of 600 ranks for two origins, the last of them short, and the first thinned unless all are alike.
            let catalogue = Catalogue::new(14_700, alpha, 300, 2);
            let weights: Vec<_> = (1..=14_700).map(|rank| f64::from(rank).powf(-alpha)).collect();
            let total: f64 = weights.iter().sum();
            let rate = |bin: &[f64]| [(bin.iter().sum::<f64>() / total / 2.0).min(0.03); 2];
            let rates: Vec<_> = weights.chunks(600).flat_map(rate).collect();
            let requests = catalogue.thinned(0.03);
            assert_eq!(catalogue.items(), 50);
            assert!((0..).zip(&rates).all(|(item, rate)| (requests.rate_of(item) / rate - 1.0).abs() < 1e-6));
            assert!((requests.rate + requests.skipped_rate - 1.0).abs() < 1e-9);

            let (mut rng, mut counts) = (fastrand::Rng::with_seed(1), [0.0; 50]);
            (0..200_000).for_each(|_| counts[requests.draw(&mut rng) as usize] += 1.0);
            let expected = rates.iter().map(|rate| 200_000.0 * rate / requests.rate);
            let chi_squared: f64 =
                expected.zip(counts).map(|(mean, count)| (count - mean).powi(2) / mean).sum();
            // The 99.9th percentile for 49 degrees of freedom.
            assert!(chi_squared < 85.4, "alpha {alpha}: {chi_squared}");
        }
    }
}
