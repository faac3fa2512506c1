//! A sweep's results, what limits their worth, and their TOML and CSV forms.

use h2c_io::ssd::wear::Wear;
use h2c_io::units::Size;

use super::Scratch;
use super::sweep::{Point, Sweep, Trial};
use crate::cells::write_rows;
use crate::report::number;

/// A span of this share of a device leaves the drive little more room than a full store would.
const WHOLE_DEVICE: f64 = 0.9;
/// Repeats that differ by more than this share cannot tell settings apart.
const WIDE_SPREAD: f64 = 0.2;

/// This is also the JSON, so fields are never renamed.
#[derive(serde::Serialize)]
pub struct Report {
    pub drive: String,
    pub span_bytes: u64,
    pub chunk_bytes: usize,
    pub workers: usize,
    pub precondition_passes: u32,
    pub direct_io: bool,
    pub io_uring: bool,
    /// Reasons to doubt the figures.
    pub warnings: Vec<String>,
    pub wear: WearChange,
    pub recommended: Point,
    pub trials: Vec<Trial>,
    pub points: Vec<Point>,
}

/// The drive's counters around the whole sweep.
#[derive(serde::Serialize)]
pub struct WearChange {
    pub before: Option<Wear>,
    pub after: Option<Wear>,
    pub summary: String,
}

impl WearChange {
    pub fn new(before: anyhow::Result<Wear>, after: anyhow::Result<Wear>) -> Self {
        let summary = match (&before, &after) {
            (Ok(before), Ok(after)) => describe_wear(before, after),
            (Err(error), _) | (_, Err(error)) => format!("wear: no counters, since {error:#}"),
        };
        Self { before: before.ok(), after: after.ok(), summary }
    }
}

fn describe_wear(before: &Wear, after: &Wear) -> String {
    let flash = match (after.amplification_since(before), after.flash_written_bytes) {
        (Some(ratio), _) => format!("wrote {} bytes of flash for each", number(ratio)),
        (None, Some(_)) => "its counters moved too little to give a write amplification".into(),
        (None, None) => "has no OCP log to say how much flash it wrote".into(),
    };
    format!(
        "wear: the drive took {:#} and {flash}; its life used went from {}% to {}%",
        Size(after.host_written_bytes.saturating_sub(before.host_written_bytes)),
        before.percent_used,
        after.percent_used
    )
}

type Column = (&'static str, fn(&Point) -> String);

fn cell(value: Option<f64>, decimals: usize) -> String {
    value.map(|value| format!("{value:.decimals$}")).unwrap_or_default()
}

/// Programs may read these by position, so new ones go at the end.
const COLUMNS: [Column; 24] = [
    ("segment_chunks", |point| point.setup.segment_chunks.to_string()),
    ("queue_depth", |point| point.queue_depth.to_string()),
    ("read_percent", |point| point.read_percent.to_string()),
    ("segment_bytes", |point| point.segment_bytes.to_string()),
    ("operations_per_second", |point| format!("{:.0}", point.performance.operations_per_second)),
    ("read_gbps", |point| format!("{:.4}", point.performance.read_gbps)),
    ("write_gbps", |point| format!("{:.4}", point.performance.write_gbps)),
    ("p50_us", |point| format!("{:.1}", point.performance.p50_us)),
    ("p99_us", |point| format!("{:.1}", point.performance.p99_us)),
    ("layout", |point| point.setup.layout.name().into()),
    ("write_bytes", |point| cell(point.setup.write_bytes.map(f64::from), 0)),
    ("spare_percent", |point| point.setup.spare_percent.to_string()),
    ("content_gbps", |point| format!("{:.4}", point.content_gbps)),
    ("read_p50_us", |point| cell(point.performance.read_p50_us, 1)),
    ("read_p99_us", |point| cell(point.performance.read_p99_us, 1)),
    ("read_p999_us", |point| cell(point.performance.read_p999_us, 1)),
    ("write_p50_us", |point| cell(point.performance.write_p50_us, 1)),
    ("write_p99_us", |point| cell(point.performance.write_p99_us, 1)),
    ("write_p999_us", |point| cell(point.performance.write_p999_us, 1)),
    ("repeats", |point| point.spread.repeats.to_string()),
    ("min_gbps", |point| format!("{:.4}", point.spread.min_gbps)),
    ("max_gbps", |point| format!("{:.4}", point.spread.max_gbps)),
    ("stdev_gbps", |point| cell(point.spread.stdev_gbps, 4)),
    ("steady", |point| point.steady.map(|steady| steady.to_string()).unwrap_or_default()),
];

/// What to tell of an engine that could not use io_uring.
pub fn refusal_warning(refusal: &str) -> String {
    format!(
        "{refusal}, so this measures plain reads and writes in place of io_uring; \
         the queue depth holds only for a router that has the same limit"
    )
}

impl Report {
    /// Adds the warnings that follow from the results.
    pub fn add_warnings(&mut self, scratch: &Scratch, sweep: &Sweep) {
        let device = &scratch.device;
        let has_spare = sweep.spare_percents != [0];
        if device.is_block_device && (self.span_bytes as f64) < WHOLE_DEVICE * device.len as f64 {
            self.warnings.push(format!(
                "only {:#} of {:#} was used, so the drive had far more spare space than a full store leaves it; \
                 give --size {} to measure that",
                Size(self.span_bytes),
                Size(device.len),
                Size(device.len),
            ));
        }
        if has_spare && !self.trials.iter().all(|trial| trial.discarded) {
            self.warnings.push(
                "spare space could not be discarded here, so the drive may gain nothing from it".into(),
            );
        }
        let unsteady = self.trials.iter().filter(|trial| trial.steady == Some(false)).count();
        if unsteady > 0 {
            let own = if self.recommended.steady == Some(false) { "including" } else { "but not" };
            self.warnings.push(format!(
                "{unsteady} of {} trials reached no steady state in {} rounds, {own} the recommended one; \
                 try a longer --round-time",
                self.trials.len(),
                sweep.max_rounds
            ));
        }
        let Point { spread, performance, .. } = self.recommended;
        if spread.max_gbps - spread.min_gbps > WIDE_SPREAD * performance.gbps() {
            self.warnings.push(format!(
                "the repeats of the recommended point differ by over {}%; try a longer --time",
                WIDE_SPREAD * 100.0
            ));
        }
    }

    pub(super) fn is_recommended(&self, point: &Point) -> bool {
        let key = |point: &Point| (point.setup, point.queue_depth, point.read_percent);
        key(point) == key(&self.recommended)
    }

    pub fn toml(&self) -> String {
        let Point { setup, queue_depth, read_percent, performance, spread, .. } = self.recommended;
        let [gbps, p50, p99, min, max] =
            [performance.gbps(), performance.p50_us, performance.p99_us, spread.min_gbps, spread.max_gbps]
                .map(number);
        let mut text =
            format!("# {gbps} Gbps with {read_percent}% reads, at p50 {p50} us and p99 {p99} us\n");
        if spread.repeats > 1 {
            text += &format!("# {} repeats gave from {min} to {max} Gbps\n", spread.repeats);
        }
        for warning in &self.warnings {
            text += &format!("# Warning: {warning}\n");
        }
        text += &format!("[cache]\nsegment_chunks = {}\n\n", setup.segment_chunks);
        text += &format!("[ssd]\nlayout = \"{}\"\n", setup.layout.name());
        if let Some(bytes) = setup.write_bytes {
            text += &format!("write_size = \"{}\"\n", Size(bytes.into()));
        }
        text + &format!("spare_percent = {}\nqueue_depth = {queue_depth}", setup.spare_percent)
    }

    pub fn csv(&self) -> String {
        let row = |cell: &dyn Fn(&Column) -> String, last: [String; 2]| -> [String; COLUMNS.len() + 2] {
            std::array::from_fn(|at| COLUMNS.get(at).map_or_else(|| last[at - COLUMNS.len()].clone(), cell))
        };
        let titles = row(&|column| column.0.into(), ["io_uring", "recommended"].map(String::from));
        let rows = self.points.iter().map(|point| {
            row(
                &|column| column.1(point),
                [self.io_uring, self.is_recommended(point)].map(|is| is.to_string()),
            )
        });
        write_rows(std::iter::once(titles).chain(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wear_is_told_as_far_as_the_counters_go() {
        let at = |host_gib: u64, flash_gib: Option<u64>, percent_used| Wear {
            host_written_bytes: host_gib << 30,
            flash_written_bytes: flash_gib.map(|gib| gib << 30),
            percent_used,
            available_spare_percent: 100,
            media_errors: 0,
            temperature_celsius: None,
        };
        let told = |before, after| WearChange::new(Ok(before), Ok(after)).summary;
        assert_eq!(
            told(at(10, Some(50), 3), at(14, Some(56), 4)),
            "wear: the drive took 4GiB and wrote 1.50 bytes of flash for each; its life used went from 3% to 4%"
        );
        assert!(told(at(10, None, 3), at(14, None, 3)).contains("no OCP log"));
        assert!(told(at(10, Some(50), 3), at(14, Some(50), 3)).contains("too little"));
    }
}
