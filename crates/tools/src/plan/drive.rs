//! What a drive can do, from the results of `h2c ssd tune`.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::cells::{Cells, without_row_quotes};
use crate::input;
use crate::input::Lines;

const COLUMNS: [&str; 5] = ["segment_chunks", "queue_depth", "read_percent", "read_gbps", "write_gbps"];
const MAX_FILE_BYTES: usize = 16 << 20;

/// By the percentage of reads: the best Gbps, and the queue depth that gave it.
#[derive(Clone)]
pub struct Bandwidth(BTreeMap<u8, (f64, usize)>);

/// `cell` is given an index into [`COLUMNS`].
fn row(cell: impl Fn(usize) -> Option<f64>) -> Result<Vec<f64>> {
    let number = |(at, title): (usize, &str)| {
        let value = cell(at)
            .filter(|value| (0.0..1e9).contains(value))
            .with_context(|| format!("it has no number for {title}"))?;
        // A depth of 1024 with its digits grouped would otherwise be taken as 1.
        ensure!(title.ends_with("gbps") || value.fract() == 0.0, "{title} is {value}, but must be whole");
        Ok(value)
    };
    COLUMNS.into_iter().enumerate().map(number).collect()
}

fn json_rows(text: &str) -> Result<Vec<Vec<f64>>> {
    let report: serde_json::Value = serde_json::from_str(text)?;
    let points = report["points"].as_array().context("it has no points")?;
    points.iter().map(|point| row(|at| point[COLUMNS[at]].as_f64())).collect()
}

/// A spreadsheet may have saved it with semicolons, and then with decimal commas.
fn csv_rows(lines: &[(u64, String)]) -> Result<Vec<Vec<f64>>> {
    let mut lines = lines.iter();
    let (mut cells, columns) = lines
        .find_map(|(_, line)| Cells::titled(without_row_quotes(line.as_bytes()), COLUMNS))
        .with_context(|| format!("no line has the titles {}", COLUMNS.join(",")))?;
    let (titles, mut rows) = (cells.count(), Vec::new());
    let decimal_mark = if cells.separator() == b',' { '.' } else { ',' };
    for (number, line) in lines.filter(|(_, line)| line.contains(char::is_alphanumeric)) {
        cells.split(without_row_quotes(line.as_bytes()));
        ensure!(cells.count() == titles, "line {number} has {} cells under {titles} titles", cells.count());
        let cell = |at: usize| cells.text(columns[at]).replace(decimal_mark, ".").parse().ok();
        rows.push(row(cell).with_context(|| format!("line {number}"))?);
    }
    Ok(rows)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn read(separator: &str, row: &str) -> Result<Vec<Vec<f64>>, String> {
        let lines = [(1, "by segment_chunks".into()), (2, COLUMNS.join(separator)), (4, row.into())];
        csv_rows(&lines).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_comma_is_a_decimal_mark_only_where_it_can_be_nothing_else() {
        for (separator, row) in [
            (",", "8, \"32\",70,1.5,2"),
            (",", "\"8,32,70,1.5,2\""),
            (";", "8;32;70;1,5;2"),
            ("\t", "8\t32\t70\t1,5\t2"),
        ] {
            assert_eq!(read(separator, row), Ok(vec![vec![8.0, 32.0, 70.0, 1.5, 2.0]]));
        }
        for (separator, row, words) in [
            (",", "8,32,70,1,5,2", "line 4 has 6 cells"),
            (",", "8,32,70,\"1,500\",2", "line 4: it has no number for read_gbps"),
            (";", "8;1.024;70;1,5;2", "line 4: queue_depth is 1.024"),
        ] {
            assert!(read(separator, row).unwrap_err().contains(words), "{row}");
        }
    }
}
