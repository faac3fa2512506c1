//! The test for a steady state in SNIA's Solid State Storage Performance Test Specification.

/// The rounds that are judged together.
pub const WINDOW_ROUNDS: usize = 5;
/// The most that the highest and lowest may differ by, as a share of the mean.
const MAX_RANGE: f64 = 0.2;
/// The most that the line of best fit may rise or fall across the window, likewise.
const MAX_TREND: f64 = 0.1;

/// Whether the last rounds are steady.
pub fn is_steady(rounds: &[f64]) -> bool {
    let Some(window) = rounds.last_chunk::<WINDOW_ROUNDS>() else { return false };
    let mean = window.iter().sum::<f64>() / WINDOW_ROUNDS as f64;
    let range = window.iter().copied().fold(0.0, f64::max) - window.iter().copied().fold(f64::MAX, f64::min);
    let width = (WINDOW_ROUNDS - 1) as f64;
    let (mut covariance, mut variance) = (0.0, 0.0);
    for (round, value) in window.iter().enumerate() {
        let from_middle = round as f64 - width / 2.0;
        covariance += from_middle * (value - mean);
        variance += from_middle * from_middle;
    }
    range <= MAX_RANGE * mean && (covariance / variance * width).abs() <= MAX_TREND * mean
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_rounds_need_a_small_range_and_a_small_trend() {
        let cases: [(&[f64], bool); 8] = [
            (&[100.0; 4], false),
            (&[900.0, 100.0, 100.0, 100.0, 100.0, 100.0], true),
            (&[95.0, 95.0, 114.0, 95.0, 95.0], true),
            (&[95.0, 95.0, 116.0, 95.0, 95.0], false),
            (&[104.8, 102.4, 100.0, 97.6, 95.2], true),
            (&[105.2, 102.6, 100.0, 97.4, 94.8], false),
            (&[94.8, 97.4, 100.0, 102.6, 105.2], false),
            (&[100.0, 100.0, 100.0, 100.0, 100.0, 50.0], false),
        ];
        for (rounds, expected) in cases {
            assert_eq!(is_steady(rounds), expected, "{rounds:?}");
        }
    }
}
