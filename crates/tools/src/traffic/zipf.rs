//! Zipf's law in constant memory, by Hörmann and Derflinger's rejection-inversion.

pub struct Zipf {
    items: f64,
    exponent: f64,
    low: f64,
    high: f64,
    /// A draw that falls no further than this below its rank is accepted without the costly test.
    sure: f64,
}

impl Zipf {
    pub fn new(items: u64, exponent: f64) -> Self {
        let mut zipf = Self { items: items as f64, exponent, low: 0.0, high: 0.0, sure: 0.0 };
        (zipf.low, zipf.high) = (zipf.integral(1.5) - 1.0, zipf.integral(zipf.items + 0.5));
        zipf.sure = (2.0 - zipf.inverse(zipf.integral(2.5) - 2f64.powf(-exponent))).max(0.0);
        zipf
    }

    /// The integral of x^-a from 1, in a form that stays accurate as a nears 1.
    fn integral(&self, x: f64) -> f64 {
        match 1.0 - self.exponent {
            0.0 => x.ln(),
            power => (power * x.ln()).exp_m1() / power,
        }
    }

    fn inverse(&self, area: f64) -> f64 {
        match 1.0 - self.exponent {
            0.0 => area.exp(),
            power if power.abs() > 0.005 => (1.0 + power * area).powf(1.0 / power),
            power => ((power * area).ln_1p() / power).exp(),
        }
    }

    /// A rank, counted from zero.
    pub fn sample(&self, rng: &mut fastrand::Rng) -> u64 {
        loop {
            let area = self.low + rng.f64() * (self.high - self.low);
            let x = self.inverse(area);
            let rank = x.round().clamp(1.0, self.items);
            if rank - x <= self.sure || area >= self.integral(rank + 0.5) - rank.powf(-self.exponent) {
                return rank as u64 - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequencies_follow_the_law() {
        for exponent in [0.0, 0.6, 0.99, 1.0, 1.2, 3.0] {
            let (zipf, mut rng, draws) = (Zipf::new(50, exponent), fastrand::Rng::with_seed(3), 200_000);
            let mut counts = [0.0; 50];
            (0..draws).for_each(|_| counts[zipf.sample(&mut rng) as usize] += 1.0);
            let weight = |rank: usize| (rank as f64 + 1.0).powf(-exponent);
            let scale = f64::from(draws) / (0..50).map(weight).sum::<f64>();
            let chi_squared: f64 = (0..50)
                .map(|rank| (counts[rank] - scale * weight(rank)).powi(2) / (scale * weight(rank)))
                .sum();
            // The 99.9th percentile for 49 degrees of freedom.
            assert!(chi_squared < 85.4, "exponent {exponent}: {chi_squared}");
        }
    }

    #[test]
    fn a_billion_items_have_the_right_head() {
        let (zipf, mut rng) = (Zipf::new(1_000_000_000, 1.0), fastrand::Rng::with_seed(4));
        let firsts = (0..200_000).filter(|_| zipf.sample(&mut rng) == 0).count() as f64;
        // The harmonic number of 10^9 is 21.3005.
        assert!((firsts / 200_000.0 - 1.0 / 21.3005).abs() < 0.002);
    }
}
