//! W3C extended logs, as IIS and CloudFront write them. A `#Fields` line gives the titles of the lines after it.

use anyhow::{Context, Result};

use super::sample::Sample;
use super::split::{Splitter, Words};
use super::{Line, columns, is_filler};
use crate::trace::collector::Collector;
use crate::trace::record::{Cause, Layout, Record, Role};

/// The titles, if this is a `#Fields` line. Zeek writes it without the colon.
pub fn fields(line: &[u8]) -> Option<Vec<String>> {
    let (directive, rest) = line.trim_ascii().split_at_checked(8)?;
    let is_fields = directive[..7].eq_ignore_ascii_case(b"#fields") && b":\t".contains(&directive[7]);
    is_fields.then(|| Words::new(rest).map(|title| String::from_utf8_lossy(title).into()).collect())
}

pub struct W3c {
    splitter: Splitter,
    titles: Vec<String>,
    columns: Vec<(Role, usize)>,
}

impl W3c {
    pub fn new(lines: &[Line], collector: &mut Collector<'_>) -> Result<Self> {
        let mut from_fields = lines.iter().skip_while(|line| fields(&line.text).is_none());
        let titles =
            from_fields.next().and_then(|line| fields(&line.text)).context("it has no #Fields line")?;
        let section = from_fields.take_while(|line| fields(&line.text).is_none_or(|other| other == titles));
        let rows: Vec<_> =
            section.filter(|line| !line.text.starts_with(b"#") && !is_filler(&line.text)).collect();
        let has_tabs = rows.iter().all(|row| row.text.trim_ascii().contains(&b'\t')) && !rows.is_empty();
        let mut splitter = Splitter::new(if has_tabs { b'\t' } else { b' ' });
        let rows = rows.iter().map(|row| splitter.owned(&row.text)).collect();
        let mut reader = Self { splitter, titles: Vec::new(), columns: Vec::new() };
        let layout = reader.choose(Sample { titles, rows }, collector)?;
        collector.begin(layout)?;
        Ok(reader)
    }

    fn choose(&mut self, sample: Sample, collector: &mut Collector<'_>) -> Result<Layout> {
        let columns = columns::by_titles(&sample, None, collector)?;
        let layout = columns::layout(&columns, &sample, "w3c", "a W3C extended log");
        (self.titles, self.columns) = (sample.titles, columns::used(&columns));
        Ok(layout)
    }

    pub fn read(&mut self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        if line.trim_ascii().starts_with(b"#") || is_filler(line) {
            let Some(titles) = fields(line).filter(|titles| *titles != self.titles) else { return Ok(()) };
            let layout = self.choose(Sample { titles, rows: Vec::new() }, collector)?;
            return collector.change_layout(layout);
        }
        let (row, mut record) = (self.splitter.split(line), Record::default());
        for &(role, column) in &self.columns {
            record[role] = row.get(column);
        }
        if row.count() != self.titles.len() {
            return collector.leave_out(Cause::Unreadable("lines that do not fit #Fields"));
        }
        collector.log_record(&record)
    }
}
