//! Traces that are text. The first lines choose a reader, which then takes every line.

mod columns;
mod json;
mod ndn;
mod sample;
mod split;
mod squid;
mod table;
mod titles;
mod untitled;
mod w3c;
mod web;
mod wrapping;

use anyhow::{Context, Result, bail};

use self::wrapping::Wrapping;
use super::Format;
use super::collector::Collector;
use super::record::{Cause, Layout};
use crate::cells::SEPARATORS;
use crate::input::{self, Holes, Lines, Stream};

const SAMPLE_LINES: usize = 1000;
const SAMPLE_BYTES: usize = 4 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// One of the first lines, untrimmed.
struct Line {
    number: u64,
    text: Vec<u8>,
}

enum Reader {
    /// Each line is a key, unless it is this title again.
    List {
        title: Vec<u8>,
    },
    Table(table::Table),
    W3c(w3c::W3c),
    Json(Box<json::Json>),
    Web(web::Web),
    Squid,
    Ndn(ndn::Log),
}

impl Reader {
    #[inline]
    fn read(&mut self, untrimmed: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        let line = untrimmed.trim_ascii();
        match self {
            Self::W3c(w3c) => w3c.read(untrimmed, collector),
            _ if is_filler(line) => Ok(()),
            Self::List { title } if line == *title => Ok(()),
            Self::List { .. } => collector.key(unquoted(line)),
            Self::Table(table) => table.read(untrimmed, collector),
            Self::Json(json) => json.read(line, collector),
            Self::Web(web) => web.read(line, collector),
            Self::Squid => squid::read(line, collector),
            Self::Ndn(log) => log.read(line, collector),
        }
    }
}

/// A line that is all one key, without the quotes that a spreadsheet may have put around it.
#[inline]
fn unquoted(line: &[u8]) -> &[u8] {
    match line {
        [b'"', inside @ .., b'"'] => inside.trim_ascii(),
        plain => plain,
    }
}

/// A row may start with `#` too, as `#N/A` does.
#[inline]
fn is_comment(line: &[u8]) -> bool {
    line.starts_with(b"#") && (line.starts_with(b"# ") || !line.iter().any(|byte| SEPARATORS.contains(byte)))
}

/// Spreadsheets write rows of empty cells, and say which separator they used.
#[inline]
fn is_filler(line: &[u8]) -> bool {
    line.iter().all(|byte| matches!(byte, b'\t' | b';' | b',' | b'"' | b' '))
        || is_comment(line)
        || line.starts_with(b"sep=")
}

/// Files that were joined may each have begun with one.
#[inline]
fn without_mark(line: &[u8]) -> &[u8] {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)
}

fn read_sample(lines: &mut Lines<'_>) -> Result<Vec<Line>> {
    let (mut sample, mut bytes) = (Vec::new(), 0);
    while sample.len() < SAMPLE_LINES && bytes < SAMPLE_BYTES {
        let Some((number, text)) = lines.next_untrimmed()? else { break };
        // Comments among the first lines may hold titles.
        if sample.len() < SAMPLE_LINES / 10 || !is_filler(text.trim_ascii()) || w3c::fields(text).is_some() {
            bytes += text.len();
            sample.push(Line { number, text: without_mark(text).into() });
        }
    }
    Ok(sample)
}

pub fn read(stream: Stream<'_>, collector: &mut Collector<'_>) -> Result<()> {
    let (start, stream) = input::peek(input::buffered(input::as_utf8(stream)), 256)?;
    let is_json =
        collector.options.format.is_none_or(|format| format == Format::Json) && json::is_document(&start);
    let mut lines =
        Lines::of_utf8(if is_json { input::buffered(json::ObjectLines::new(stream)) } else { stream });
    lines.holes = Some(Holes::default());
    let result = read_lines(&mut lines, collector);
    let holes = lines.holes.unwrap_or_default();
    collector.tally.line = holes.first_line;
    for _ in 0..holes.lines {
        collector.tally.leave_out(Cause::ZERO_BYTES);
    }
    result
}

fn read_lines(lines: &mut Lines<'_>, collector: &mut Collector<'_>) -> Result<()> {
    let mut sample = read_sample(lines)?;
    let mut wrapping = Wrapping::detect(&mut sample, collector);
    let Some((mut reader, first)) = detect(&sample, wrapping.is_quotes(), collector)? else { return Ok(()) };
    let mut read = |number: u64, line: &[u8]| {
        collector.tally.line = number;
        reader.read(line, collector).with_context(|| format!("line {number}"))
    };
    for line in sample.iter().filter(|line| line.number >= first) {
        read(line.number, &line.text)?;
    }
    while let Some((number, line)) = lines.next_untrimmed()? {
        read(number, wrapping.unwrap(without_mark(line)))?;
    }
    Ok(())
}

/// The reader, and the number of the first line for it. `None` if there is nothing to read.
fn detect(sample: &[Line], was_quoted: bool, collector: &mut Collector<'_>) -> Result<Option<(Reader, u64)>> {
    let (format, has_key) = (collector.options.format, collector.options.columns.key.is_some());
    let is =
        |wanted: Format, looks_so: &dyn Fn() -> bool| format.map_or_else(looks_so, |format| format == wanted);
    let body: Vec<&Line> = sample.iter().filter(|line| !is_filler(line.text.trim_ascii())).collect();
    if body.is_empty() {
        return Ok(None);
    }
    let texts: Vec<&[u8]> = body.iter().map(|line| line.text.trim_ascii()).collect();
    // One odd line does not make a list of keys a log.
    let some = |test: fn(&[u8]) -> bool| texts.iter().filter(|line| test(line)).count() * 10 >= texts.len();

    let errors = texts.iter().filter(|line| web::is_error_line(line)).count();
    let has_requests = || texts.iter().any(|line| web::is_line(line) && !web::is_error_line(line));
    if is(Format::Web, &|| !has_key) && errors * 2 > texts.len() && !has_requests() {
        bail!("it is nginx's error log, and no record of requests; leave it out, and name the access logs");
    }
    if is(Format::W3c, &|| sample.iter().any(|line| w3c::fields(&line.text).is_some())) {
        return Ok(Some((Reader::W3c(w3c::W3c::new(sample, collector)?), 0)));
    }
    if is(Format::Json, &|| some(json::is_object)) {
        return Ok(Some((Reader::Json(Box::new(json::Json::new(&texts, collector)?)), 0)));
    }
    if is(Format::Csv, &|| true)
        && let Some((table, first)) = table::Table::titled(sample, collector)?
    {
        return Ok(Some((Reader::Table(table), first)));
    }
    for (wanted, log) in [(Format::Nfd, ndn::Kind::Nfd), (Format::Ndndump, ndn::Kind::Ndndump)] {
        if is(wanted, &|| texts.iter().any(|line| log.wrote(line))) {
            return Ok(Some((Reader::Ndn(ndn::Log::new(log, collector)?), 0)));
        }
    }
    if is(Format::Squid, &|| !has_key && some(squid::is_line)) {
        collector.begin_fixed(squid::layout())?;
        return Ok(Some((Reader::Squid, 0)));
    }
    if is(Format::Web, &|| some(web::is_line)) {
        return Ok(Some((Reader::Web(web::Web::new(&texts, collector)?), 0)));
    }
    if format != Some(Format::Lines)
        && let Some((table, first)) = untitled::detect(&body, was_quoted, collector)?
    {
        return Ok(Some((Reader::Table(table), first)));
    }
    let titles = &body[..titles::of_list(&texts)];
    let title = titles.last().map_or(&[][..], |line| line.text.trim_ascii());
    if let Some(key) = collector.options.columns.key.as_deref() {
        if key != "1" && titles::plain(key.as_bytes()) != titles::plain(title) {
            bail!("it has one key on each line, and no column {key:?}; leave out --column");
        }
        collector.begin(list_layout())?;
    } else {
        collector.begin_fixed(list_layout())?;
    }
    for line in titles {
        collector.note(format!("line {} is taken as a title", line.number));
    }
    Ok(Some((Reader::List { title: title.into() }, titles.last().map_or(0, |line| line.number + 1))))
}

fn list_layout() -> Layout {
    Layout::new("lines", "one key on each line", "the whole line")
}
