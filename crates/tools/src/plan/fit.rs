//! Fits Zipf's law to how often each object was requested.

use super::popularity::zipf_weights;

/// A class of the chi-squared test is widened until it expects this many requests.
const LEAST_EXPECTED: f64 = 5.0;

/// This is also JSON, so fields are never renamed.
#[derive(Debug, serde::Serialize)]
pub struct Fit {
    pub requests: f64,
    /// Those that were requested. The true catalogue may be larger.
    pub objects: usize,
    pub alpha: f64,
    pub chi_squared: f64,
    pub degrees_of_freedom: u64,
    pub p_value: f64,
    /// The widest gap between the trace's share of requests and the law's, over the top objects down to any rank.
    pub largest_error: f64,
    /// Objects that were requested once: as a share of objects, and of requests.
    pub one_timer_share: f64,
    pub one_timer_request_share: f64,
    /// The sum of rank^-alpha.
    #[serde(skip)]
    norm: f64,
}

impl Fit {
    /// By maximum likelihood. `counts` are in falling order, and there is at least one.
    pub fn new(counts: &[f64]) -> Self {
        let ranked = || (1..).map(|rank: u64| rank as f64).zip(counts.iter().copied());
        let requests: f64 = counts.iter().sum();
        let mean_log_rank = ranked().map(|(rank, count)| count * rank.ln()).sum::<f64>() / requests;
        let norm =
            |alpha: f64| zipf_weights(counts.len() as u64, alpha).map(|(_, weight)| weight).sum::<f64>();
        let alpha = super::lowest(0.0, 10.0, |alpha| alpha * mean_log_rank + norm(alpha).ln());
        let once = counts.iter().filter(|&&count| count == 1.0).count() as f64;
        let mut fit = Self {
            requests,
            objects: counts.len(),
            alpha,
            chi_squared: 0.0,
            degrees_of_freedom: 0,
            p_value: 1.0,
            largest_error: 0.0,
            one_timer_share: once / counts.len() as f64,
            one_timer_request_share: once / requests,
            norm: norm(alpha),
        };
        let (mut gap, mut class, mut classes) = (0.0, (0.0, 0.0), 0u64);
        for (rank, count) in ranked() {
            let expected = fit.expected(rank);
            (gap, class) = (gap + count - expected, (class.0 + count, class.1 + expected));
            fit.largest_error = fit.largest_error.max(f64::abs(gap) / requests);
            if class.1 >= LEAST_EXPECTED {
                fit.chi_squared += f64::powi(class.0 - class.1, 2) / class.1;
                (class, classes) = ((0.0, 0.0), classes + 1);
            }
        }
        fit.degrees_of_freedom = classes.saturating_sub(2).max(1);
        // Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
        let variance = 2.0 / 9.0 / fit.degrees_of_freedom as f64;
        let deviations =
            ((fit.chi_squared / fit.degrees_of_freedom as f64).cbrt() - 1.0 + variance) / variance.sqrt();
        Self { p_value: libm::erfc(deviations / std::f64::consts::SQRT_2) / 2.0, ..fit }
    }

    /// The requests that the law gives the object of a rank.
    pub fn expected(&self, rank: f64) -> f64 {
        self.requests * rank.powf(-self.alpha) / self.norm
    }
}
