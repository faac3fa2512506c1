//! Squid's own format: time, duration, client, result/status, bytes, method, URL and more.

use anyhow::Result;

use crate::trace::collector::Collector;
use crate::trace::record::{Cause, Layout, Record, Role};
use crate::trace::values;

pub fn layout() -> Layout {
    Layout {
        size: Some("field 5".into()),
        time: Some("field 1".into()),
        method: Some("field 6".into()),
        status: Some("field 4".into()),
        ..Layout::new("squid", "Squid's access log", "field 7, the URL")
    }
}

#[inline]
fn parse(line: &[u8]) -> Option<Record<'_>> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut record = Record::default();
    record[Role::Time] = words
        .next()
        .filter(|time| matches!(values::leading_number(time), Some((_, [] | [b'.' | b',', ..]))))?;
    record[Role::Status] = words
        .nth(2)
        .filter(|result| matches!(result, [first, .., b'/', _, _, _] if first.is_ascii_alphabetic()))?;
    for role in [Role::Size, Role::Method, Role::Key] {
        record[role] = words.next()?;
    }
    Some(record)
}

pub fn is_line(line: &[u8]) -> bool {
    parse(line).is_some_and(|record| values::status(record[Role::Status]).is_some())
}

#[inline]
pub fn read(line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
    match parse(line) {
        Some(record) => collector.log_record(&record),
        None => collector.leave_out(Cause::Unreadable("lines that are not Squid's")),
    }
}
