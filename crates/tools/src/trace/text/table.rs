//! Tables: finds a row of titles, and reads rows. A program wrote every row alike, so one that is not is an error.

use anyhow::{Result, ensure};

use super::columns::{self, Columns};
use super::sample::Sample;
use super::split::{self, SEPARATORS, Splitter};
use super::{Line, is_comment, is_filler, titles};
use crate::trace::collector::Collector;
use crate::trace::record::{Cause, Record, Role};
use crate::trace::values;

/// Captions and comments may come before the titles.
const LINES_TO_TITLES: usize = 10;

pub struct Table {
    splitter: Splitter,
    columns: Vec<(Role, usize)>,
    /// Of every row, unless the rows differ in the sample.
    pub width: Option<usize>,
    /// Files that were joined repeat it.
    pub title_line: Vec<u8>,
    /// The key's column, if keys may hold the separator without quotes.
    pub wide_key: Option<usize>,
    /// Then `Total` may be a key like any other.
    has_words_as_keys: bool,
}

/// What a spreadsheet calls a row that sums up the others.
fn is_total(cell: &[u8]) -> bool {
    let word = cell.strip_suffix(b":").unwrap_or(cell);
    ["total", "totals", "grand total", "subtotal", "sum"]
        .iter()
        .any(|total| word.eq_ignore_ascii_case(total.as_bytes()))
}

/// A line that may be the titles.
struct Heading<'a> {
    line: &'a Line,
    separator: u8,
    sample: Sample,
    /// The best has the highest.
    score: (bool, usize, bool, usize),
}

pub fn titles_in(splitter: &mut Splitter, line: &[u8]) -> Vec<String> {
    let line = line.strip_prefix(b"# ").unwrap_or(line);
    let mut titles: Vec<String> =
        splitter.owned(line).iter().map(|cell| String::from_utf8_lossy(cell).trim().into()).collect();
    while titles.last().is_some_and(String::is_empty) {
        titles.pop();
    }
    titles
}

fn heading<'a>(
    line: &'a Line,
    below: &[&Line],
    is_first: bool,
    separator: u8,
    key: Option<&str>,
) -> Option<Heading<'a>> {
    let mut splitter = Splitter::new(separator);
    let sample = Sample { titles: titles_in(&mut splitter, &line.text), rows: Vec::new() };
    let (titles, width) = (&sample.titles, sample.titles.len());
    let is_value =
        |title: &String| values::decimal(title.as_bytes()).is_some() || values::is_name(title.as_bytes());
    if width < 2 || titles.iter().any(|title| values::is_name(title.as_bytes())) {
        return None;
    }
    let is_chosen =
        key.is_some_and(|key| key.parse::<usize>().is_err() && columns::named(&sample, "", key).is_ok());
    let known = titles.iter().filter(|title| titles::is_known(title)).count();
    let next = below.first().map(|line| splitter.owned(&line.text));
    let fits =
        next.as_ref().is_none_or(|next| next.len() >= width && next[width..].iter().all(Vec::is_empty));
    // A caption or a comment may have the word "name" in it, and a row of data the word "item".
    let is_prose = separator == b' ' || is_comment(line.text.trim_ascii());
    let is_repeated = |column: usize| {
        next.as_ref().and_then(|next| next.get(column)).is_some_and(|cell| cell == titles[column].as_bytes())
    };
    let is_data = titles.iter().any(is_value) && (!is_first || is_prose || (0..width).any(is_repeated));
    let has_key = is_chosen || columns::has_key_title(&sample) || (key.is_some() && known >= 2);
    let is_heading = has_key && !is_data && (!is_prose || (fits && (is_chosen || known >= 2)));
    is_heading.then_some(Heading { line, separator, score: (is_chosen, known, fits, width), sample })
}

impl Table {
    pub fn new(separator: u8, columns: &Columns, sample: &Sample) -> Self {
        let is_word = |key: &[u8]| key.iter().all(u8::is_ascii_alphabetic) && !is_total(key);
        Self {
            splitter: Splitter::new(separator),
            columns: columns::used(columns),
            width: None,
            title_line: Vec::new(),
            wide_key: None,
            has_words_as_keys: columns[Role::Key].is_some_and(|key| sample.share(key, is_word) > 0.1),
        }
    }

    /// If a line near the start has the key's title: the table, and the number of the line after that one.
    pub fn titled(lines: &[Line], collector: &mut Collector<'_>) -> Result<Option<(Self, u64)>> {
        let body: Vec<&Line> = lines.iter().filter(|line| !is_filler(line.text.trim_ascii())).collect();
        let after = |line: &Line| &body[body.partition_point(|other| other.number <= line.number)..];
        let last_comment = lines.iter().take_while(|line| line.number < body[0].number).last();
        let key = collector.options.columns.key.as_deref();
        let mut best: Option<Heading<'_>> = None;
        for line in body.iter().copied().take(LINES_TO_TITLES).chain(last_comment) {
            for separator in SEPARATORS {
                let found = heading(line, after(line), line.number == body[0].number, separator, key);
                if let Some(found) =
                    found.filter(|found| best.as_ref().is_none_or(|best| found.score > best.score))
                {
                    best = Some(found);
                }
            }
        }
        let Some(Heading { line, separator, mut sample, .. }) = best else { return Ok(None) };
        let mut splitter = Splitter::new(separator);
        let rows = after(line).iter().filter(|row| row.text.trim_ascii() != line.text.trim_ascii());
        sample.rows = rows.map(|row| splitter.owned(&row.text)).collect();
        let columns = columns::by_titles(&sample, None, collector)?;
        let description = format!("a table with titles, separated by {}", split::name_of(separator));
        collector.begin(columns::layout(&columns, &sample, "csv", &description))?;
        for caption in body.iter().take_while(|caption| caption.number < line.number) {
            collector.note(format!("line {} is taken as a caption", caption.number));
        }
        let (width, title_line) = (Some(sample.titles.len()), line.text.trim_ascii().into());
        Ok(Some((Self { width, title_line, ..Self::new(separator, &columns, &sample) }, line.number + 1)))
    }

    #[inline]
    pub fn read(&mut self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        if line.trim_ascii() == self.title_line {
            return Ok(());
        }
        let (row, mut record) = (self.splitter.split(line), Record::default());
        ensure!(!row.has_open_quote(), "a quote is not closed");
        let mut extra = self.width.map_or(0, |width| row.count().saturating_sub(width));
        while extra > 0 && row.get(self.width.unwrap_or(0) + extra - 1).is_empty() {
            extra -= 1;
        }
        for &(role, column) in &self.columns {
            record[role] =
                row.get(if self.wide_key.is_some_and(|key| column > key) { column + extra } else { column });
        }
        // One test of the first byte lets nearly every row by.
        if let key @ ([] | [b'T' | b't' | b'G' | b'g' | b'S' | b's', ..]) = record[Role::Key] {
            let label = if key.is_empty() { row.get(0) } else { key };
            if !self.has_words_as_keys && is_total(label) {
                return collector.leave_out(Cause::Other("rows of totals"));
            }
            ensure!(!key.is_empty(), "the key's column is empty");
        }
        let above = if self.title_line.is_empty() { "the first rows" } else { "there are titles" };
        ensure!(row.count() >= self.width.unwrap_or(0), "it has fewer cells than {above}");
        if extra > 0 {
            record[Role::Key] =
                self.wide_key.and_then(|key| row.joined(key, key + extra)).unwrap_or_default();
            ensure!(
                !record[Role::Key].is_empty(),
                "it has more cells than {above}; a cell that holds the separator needs quotes"
            );
        }
        collector.record(&record)
    }
}
