//! Counts of finished operations, and the figures that follow from them.

use hdrhistogram::Histogram;

/// What a run of operations came to. This is also a row of the CSV and JSON, so fields are never renamed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Performance {
    /// Segments, of which one write to a log has many.
    pub operations_per_second: f64,
    pub read_gbps: f64,
    pub write_gbps: f64,
    /// Of reads and writes together.
    pub p50_us: f64,
    pub p99_us: f64,
    pub read_p50_us: Option<f64>,
    pub read_p99_us: Option<f64>,
    pub read_p999_us: Option<f64>,
    pub write_p50_us: Option<f64>,
    pub write_p99_us: Option<f64>,
    pub write_p999_us: Option<f64>,
}

impl Performance {
    pub fn gbps(&self) -> f64 {
        self.read_gbps + self.write_gbps
    }
}

/// Each pair is of reads, then writes.
pub(super) struct Tally {
    pub elapsed_ns: u64,
    segments: u64,
    bytes: [u64; 2],
    latency_ns: [Histogram<u64>; 2],
}

impl Default for Tally {
    fn default() -> Self {
        let histogram = |_| Histogram::new_with_bounds(1, 1 << 40, 2).expect("the bounds are valid");
        Self { elapsed_ns: 0, segments: 0, bytes: [0; 2], latency_ns: std::array::from_fn(histogram) }
    }
}

impl Tally {
    pub fn count(&mut self, is_write: bool, segments: u32, bytes: u32, latency_ns: u64) {
        self.segments += u64::from(segments);
        self.bytes[usize::from(is_write)] += u64::from(bytes);
        self.latency_ns[usize::from(is_write)].saturating_record(latency_ns);
    }

    pub fn add(&mut self, other: &Self) {
        self.elapsed_ns += other.elapsed_ns;
        self.segments += other.segments;
        for side in 0..2 {
            self.bytes[side] += other.bytes[side];
            self.latency_ns[side] += &other.latency_ns[side];
        }
    }

    pub fn performance(&self) -> Performance {
        let elapsed_ns = self.elapsed_ns.max(1) as f64;
        let [read_gbps, write_gbps] = self.bytes.map(|bytes| bytes as f64 * 8.0 / elapsed_ns);
        let quantiles_us = |latency_ns: &Histogram<u64>| {
            [0.5, 0.99, 0.999].map(|quantile| {
                (!latency_ns.is_empty()).then(|| latency_ns.value_at_quantile(quantile) as f64 / 1000.0)
            })
        };
        let [reads, writes] = &self.latency_ns;
        let [read_p50_us, read_p99_us, read_p999_us] = quantiles_us(reads);
        let [write_p50_us, write_p99_us, write_p999_us] = quantiles_us(writes);
        let [p50_us, p99_us, _] = quantiles_us(&(reads.clone() + writes)).map(Option::unwrap_or_default);
        Performance {
            operations_per_second: self.segments as f64 * 1e9 / elapsed_ns,
            read_gbps,
            write_gbps,
            p50_us,
            p99_us,
            read_p50_us,
            read_p99_us,
            read_p999_us,
            write_p50_us,
            write_p99_us,
            write_p999_us,
        }
    }
}

/// How the throughput of one point varied between its repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Spread {
    pub repeats: usize,
    pub min_gbps: f64,
    pub max_gbps: f64,
    /// The sample standard deviation, which one repeat does not have.
    pub stdev_gbps: Option<f64>,
}

impl Spread {
    pub(super) fn of(gbps: &[f64]) -> Self {
        let count = gbps.len() as f64;
        let mean = gbps.iter().sum::<f64>() / count;
        let squares: f64 = gbps.iter().map(|value| (value - mean).powi(2)).sum();
        Self {
            repeats: gbps.len(),
            min_gbps: gbps.iter().copied().fold(f64::MAX, f64::min),
            max_gbps: gbps.iter().copied().fold(0.0, f64::max),
            stdev_gbps: (gbps.len() > 1).then(|| (squares / (count - 1.0)).sqrt()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_add_up_with_reads_and_writes_apart() {
        let [mut reads, mut writes] = [(); 2].map(|()| Tally { elapsed_ns: 500_000, ..Tally::default() });
        for _ in 0..30 {
            reads.count(false, 1, 12_500, 100);
        }
        writes.count(true, 10, 125_000, 200);
        assert_eq!(reads.performance().write_p50_us, None);
        reads.add(&writes);
        let both = reads.performance();
        assert_eq!((both.operations_per_second, both.read_gbps, both.write_gbps), (40_000.0, 3.0, 1.0));
        assert_eq!((both.read_p999_us, both.write_p50_us), (Some(0.1), Some(0.2)));
        assert_eq!((both.p50_us, both.p99_us), (0.1, 0.2));
    }

    #[test]
    fn a_spread_has_its_ends_and_the_sample_deviation() {
        let expected = Spread { repeats: 3, min_gbps: 2.0, max_gbps: 6.0, stdev_gbps: Some(2.0) };
        assert_eq!(Spread::of(&[4.0, 6.0, 2.0]), expected);
        assert_eq!(Spread::of(&[4.0]).stdev_gbps, None);
    }
}
