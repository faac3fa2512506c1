//! What a drive can do, from the results of `h2c ssd tune`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::input;
use crate::input::Lines;

const COLUMNS: [&str; 5] = ["segment_chunks", "queue_depth", "read_percent", "read_gbps", "write_gbps"];
const MAX_FILE_BYTES: usize = 16 << 20;

/// By the percentage of reads: the best Gbps, and the queue depth that gave it.
#[derive(Clone)]
pub struct Bandwidth(BTreeMap<u8, (f64, usize)>);

fn row(cell: impl Fn(&str) -> Option<f64>) -> Result<Vec<f64>> {
    let number = |title| {
        cell(title)
            .filter(|value| (0.0..1e9).contains(value))
            .with_context(|| format!("it has no number for {title}"))
    };
    COLUMNS.into_iter().map(number).collect()
}

fn json_rows(text: &str) -> Result<Vec<Vec<f64>>> {
    let report: serde_json::Value = serde_json::from_str(text)?;
    let points = report["points"].as_array().context("it has no points")?;
    points.iter().map(|point| row(|title| point[title].as_f64())).collect()
}

/// A spreadsheet may have saved it with semicolons, and then with decimal commas.
fn csv_rows(lines: &[(u64, String)]) -> Result<Vec<Vec<f64>>> {
    let titles_at = lines
        .iter()
        .position(|line| line.1.contains(COLUMNS[0]))
        .context("it has no column titled segment_chunks")?;
    let separator =
        [';', '\t'].into_iter().find(|&separator| lines[titles_at].1.contains(separator)).unwrap_or(',');
    let cells = |line: &str| {
        line.split(separator).map(|cell| cell.trim().trim_matches('"').replace(',', ".")).collect::<Vec<_>>()
    };
    let titles = cells(&lines[titles_at].1);
    let read = |(number, line): &(u64, String)| {
        let cells = cells(line);
        ensure!(
            cells.len() == titles.len(),
            "line {number} has {} cells under {} titles",
            cells.len(),
            titles.len()
        );
        row(|title| cells[titles.iter().position(|other| other == title)?].parse().ok())
            .context(format!("line {number}"))
    };
    lines[titles_at + 1..]
        .iter()
        .filter(|line| line.1.contains(|c: char| c.is_alphanumeric()))
        .map(read)
        .collect()
}

impl Bandwidth {
    pub fn load(path: &Path, segment_chunks: u32) -> Result<Self> {
        let (mut reader, mut lines, mut bytes) = (Lines::new(input::open(path)?), Vec::new(), 0);
        while let Some(line) = reader.next_line()?.map(|line| String::from_utf8_lossy(line).to_lowercase()) {
            bytes += line.len();
            ensure!(bytes <= MAX_FILE_BYTES, "it is too long to be from `h2c ssd tune`");
            lines.push((reader.number, line));
        }
        let rows = match lines.first().is_some_and(|line| line.1.starts_with('{')) {
            true => json_rows(&lines.iter().map(|line| &line.1[..]).collect::<Vec<_>>().join("\n"))?,
            false => csv_rows(&lines)?,
        };
        let mut mixes = BTreeMap::new();
        for row in rows.iter().filter(|row| row[0] == f64::from(segment_chunks) && row[3] + row[4] > 0.0) {
            let best = mixes.entry(row[2].min(100.0) as u8).or_insert((0.0, 0));
            *best = if row[3] + row[4] > best.0 { (row[3] + row[4], row[1] as usize) } else { *best };
        }
        ensure!(
            !mixes.is_empty(),
            "it has no results for segments of {segment_chunks} chunks; choose others with --segment-chunks"
        );
        let has_both = mixes.keys().any(|&percent| percent > 0) && mixes.keys().any(|&percent| percent < 100);
        ensure!(
            has_both,
            "it must have results with reads and results with writes; run `h2c ssd tune` with the default --read-percent"
        );
        Ok(Self(mixes))
    }

    /// The share of one drive's time that this traffic takes, and a queue depth for it. The time for each bit is
    /// interpolated between the nearest mixes that were measured. Beyond them, no more reads or writes are counted on
    /// than the nearest had.
    pub fn load_of(&self, read_gbps: f64, write_gbps: f64) -> (f64, usize) {
        let percent = 100.0 * read_gbps / (read_gbps + write_gbps).max(f64::MIN_POSITIVE);
        let (below, above) =
            (self.0.range(..=percent as u8).next_back(), self.0.range(percent.ceil() as u8..).next());
        let [(&from, low), (&to, high)] =
            [below.or(above), above.or(below)].map(|mix| mix.expect("there is one"));
        let along = if to > from { (percent - f64::from(from)) / f64::from(to - from) } else { 0.0 };
        let total = match f64::from(from) / 100.0 {
            reads if below.is_none() => write_gbps / (1.0 - reads),
            reads if above.is_none() => read_gbps / reads,
            _ => read_gbps + write_gbps,
        };
        (total * ((1.0 - along) / low.0 + along / high.0), low.1.max(high.1))
    }
}
