//! Any log with a quoted HTTP request in each line. Where the status, the size and the host are depends on who wrote it.

use anyhow::Result;

use super::columns::{self, Columns};
use super::sample::{Sample, are_hosts_alike};
use super::split::{Words, closing_quote};
use super::titles;
use crate::trace::collector::Collector;
use crate::trace::record::{ByRole, Cause, Layout, Record, Role};
use crate::trace::{sizes, times, values};

/// A line: its quoted request, and what is around that.
struct Parts<'a> {
    before: &'a [u8],
    method: &'a [u8],
    url: &'a [u8],
    after: &'a [u8],
}

#[inline]
fn parts(line: &[u8]) -> Option<Parts<'_>> {
    let mut at = 0;
    loop {
        at += memchr::memchr(b'"', &line[at..])? + 1;
        let request = &line[at..at + closing_quote(&line[at..])?];
        let (before, after) = (&line[..at - 1], &line[at + request.len() + 1..]);
        if let Some((method, url)) = values::request_line(request) {
            return Some(Parts { before, method, url, after });
        }
        at += request.len() + 1;
    }
}

const ERROR_LINES: Cause = Cause::Other("lines of nginx's error log");

/// Such as `2026/10/10 13:00:01 [error] 12#12: ...`. Many of them quote the request that failed.
pub fn is_error_line(line: &[u8]) -> bool {
    let words: Vec<_> = line.splitn(5, |&byte| byte == b' ').collect();
    matches!(
        words[..],
        [[_, _, _, _, b'/', _, _, b'/', _, _], _, [b'[', .., b']'], [process @ .., b':'], _] if process.contains(&b'#')
    )
}

impl Parts<'_> {
    /// In a container's output, these come between the lines of the access log.
    #[inline]
    fn is_in_error_line(&self) -> bool {
        self.before.ends_with(b", request: ")
    }
}

/// A request in a cell between commas is a table's.
pub fn is_line(line: &[u8]) -> bool {
    parts(line)
        .is_some_and(|parts| !matches!(parts.before.last().or(parts.after.first()), Some(b',' | b';' | b'|')))
}

/// Where a field is, in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    FromStart(usize),
    /// The number of words before the request may vary, as when a user's name has a space.
    AfterRequest(usize),
    /// Such as `status=200`. It holds the number of the label.
    Labelled(usize),
    /// The first word in square brackets.
    Bracketed,
    /// As in Apache's `vhost_combined`, in each line that has one.
    VirtualHost,
}

/// The word that is the site in `site client ident user [time]`, or in `client site user [time]`. It may be anything.
#[inline]
fn word_for_site(before: &[u8]) -> &[u8] {
    let start = &before[..memchr::memrchr(b'[', before).unwrap_or(0)];
    let mut words = start.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    match (words.nth(1), words.next(), words.next()) {
        (Some(b"-"), Some(client), Some(site)) if client != b"-" => site,
        (Some(site), Some(_), None) if site.len() > 3 => site,
        _ => &[],
    }
}

#[inline]
fn virtual_host(before: &[u8]) -> &[u8] {
    Some(word_for_site(before)).filter(|word| values::is_site(word)).unwrap_or_default()
}

/// Whether a word that is not clearly a site could be one, as `intranet` could and a cache's `HIT` could not.
fn may_be_site(word: &[u8]) -> bool {
    word.first().is_some_and(u8::is_ascii_lowercase)
        && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
        && !titles::is_among(
            "hit miss pass pipe synth expired stale updating revalidated bypass",
            &String::from_utf8_lossy(word),
        )
}

fn label_and_value(word: &[u8]) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(b'=', word)?;
    Some((&word[..at], super::unquoted(&word[at + 1..])))
}

pub struct Web {
    places: Vec<(Role, Place)>,
    labels: Vec<String>,
}

/// Who wrote a line, and where they put each field.
fn dialect(parts: &Parts<'_>) -> (&'static str, Vec<(Role, Place)>) {
    use Place::*;
    let (before, after): (Vec<_>, Vec<_>) =
        (Words::new(parts.before).collect(), Words::new(parts.after).collect());
    let is_number = |word: &&[u8]| values::whole(word).is_some();
    let has_status = after.first().is_some_and(|word| values::status(word).is_some());
    let is_timers = |word: &&[u8]| {
        word.split(|&byte| byte == b'/').filter(|time| values::decimal(time).is_some()).count() == 5
    };
    let is_iso_time = |word: &&[u8]| word.get(4) == Some(&b'-') && times::order_of_date(word).is_some();
    if before.len() == 8 && (before[6].starts_with(b"REST.") || before[6].starts_with(b"WEBSITE.")) {
        let places = [
            (Role::Host, FromStart(1)),
            (Role::Time, Bracketed),
            (Role::Status, AfterRequest(0)),
            (Role::Size, AfterRequest(2)),
        ];
        return ("an Amazon S3 access log", places.into());
    }
    if let Some(at) = before.iter().position(is_timers).filter(|&at| at + 2 < before.len()) {
        let mut places =
            vec![(Role::Time, Bracketed), (Role::Status, FromStart(at + 1)), (Role::Size, FromStart(at + 2))];
        places.extend(
            (at + 3..before.len())
                .find(|&at| values::is_domain(first_header(before[at])))
                .map(|at| (Role::Host, FromStart(at))),
        );
        return ("HAProxy's HTTP log", places);
    }
    if let Some(at) = before.len().checked_sub(11).filter(|&at| !has_status && is_iso_time(&before[at])) {
        let places = [
            (Role::Time, FromStart(at)),
            (Role::Status, FromStart(at + 7)),
            (Role::Size, FromStart(at + 10)),
        ];
        return ("an AWS load balancer's log", places.into());
    }
    let mut places = vec![(Role::Time, Bracketed)];
    if !has_status {
        return ("a log of HTTP requests", places);
    }
    places.push((Role::Status, AfterRequest(0)));
    // After its flags come the bytes received, the bytes sent and the duration.
    let counts = (2..after.len().min(8))
        .find(|&at| after.get(at..at + 3).is_some_and(|three| three.iter().all(is_number)));
    if let Some(at) = counts.filter(|_| !is_number(&after[1]) && before.first().is_some_and(is_iso_time)) {
        places.extend([(Role::Size, AfterRequest(at + 1)), (Role::Host, AfterRequest(at + 7))]);
        return ("Envoy's access log", places);
    }
    if after.get(1).is_some_and(|word| values::size(word).is_ok()) {
        places.push((Role::Size, AfterRequest(1)));
    }
    ("a web server's log", places)
}

/// HAProxy writes the headers that it captures with bars between them.
fn first_header(word: &[u8]) -> &[u8] {
    word.split(|&byte| byte == b'|').next().unwrap_or_default()
}

impl Web {
    pub fn new(lines: &[&[u8]], collector: &mut Collector<'_>) -> Result<Self> {
        let mut parsed: Vec<_> = lines.iter().filter_map(|line| Some((*line, parts(line)?))).collect();
        parsed.retain(|(_, parts)| !parts.is_in_error_line());
        let dialects: Vec<_> = parsed.iter().take(50).map(|(_, parts)| dialect(parts)).collect();
        let votes = |dialect: &&(&str, Vec<_>)| dialects.iter().filter(|other| other == dialect).count();
        let (description, found) =
            dialects.iter().max_by_key(votes).cloned().unwrap_or(("a web server's log", Vec::new()));
        let (mut places, mut labels) = (ByRole::<Option<Place>>::default(), Vec::<String>::new());
        for (role, place) in found {
            places[role] = Some(place);
        }
        let words = |line| Words::new(line).map(<[u8]>::to_vec).collect();
        for word in parsed
            .first()
            .into_iter()
            .flat_map(|(_, parts)| Words::new(parts.before).chain(Words::new(parts.after)))
            .filter(|word| !sizes::is_range_header(word))
        {
            let label = String::from_utf8_lossy(label_and_value(word).map_or(&[][..], |(label, _)| label));
            let is_for = |role: &Role| places[*role].is_none() && titles::known(*role, &label).is_some();
            if let Some(role) =
                [Role::Size, Role::Status, Role::Host, Role::RangeStart].into_iter().find(is_for)
            {
                places[role] = Some(Place::Labelled(labels.len()));
                labels.push(label.into());
            }
        }
        let after =
            Sample { titles: Vec::new(), rows: parsed.iter().map(|(_, parts)| words(parts.after)).collect() };
        let range = (0..after.width()).find(|&at| after.is_mostly(at, sizes::is_range_header));
        places[Role::RangeStart] = places[Role::RangeStart].or(range.map(Place::AfterRequest));
        if places[Role::Host].is_none() && places[Role::Status] == Some(Place::AfterRequest(0)) {
            // The referrer and the user agent come first.
            let is_host = |&at: &usize| {
                after.is_mostly(at, values::is_domain) && after.values(at).count() * 2 > parsed.len()
            };
            let has_virtual = parsed.iter().any(|(_, parts)| !virtual_host(parts.before).is_empty());
            let trailing = (2..after.width()).find(is_host).map(Place::AfterRequest);
            places[Role::Host] = if has_virtual { Some(Place::VirtualHost) } else { trailing };
        }

        let (chosen, mut columns) = (&collector.options.columns, Columns::default());
        let sample =
            Sample { titles: Vec::new(), rows: parsed.iter().map(|(line, _)| words(line)).collect() };
        columns::apply_flags(&mut columns, &sample, chosen)?;
        for (role, choice) in [
            (Role::Key, &chosen.key),
            (Role::Size, &chosen.size),
            (Role::Time, &chosen.time),
            (Role::Host, &chosen.host),
        ] {
            if choice.is_some() {
                places[role] = columns[role].map(Place::FromStart);
            }
        }
        let name = |role: Role| {
            Some(match places[role]? {
                Place::FromStart(at) => format!("field {}", at + 1),
                Place::AfterRequest(at) => format!("field {} after the request", at + 1),
                Place::Labelled(label) => values::quoted(labels[label].as_bytes()),
                Place::Bracketed => "the field in brackets".into(),
                Place::VirtualHost => "the field before the client's".into(),
            })
        };
        let host = name(Role::Host).map(|host| format!(", and the host in {host}")).unwrap_or_default();
        let key = name(Role::Key).unwrap_or("the URL in the quoted request".into()) + &host;
        let web = Self {
            places: Role::ALL.into_iter().filter_map(|role| Some((role, places[role]?))).collect(),
            labels: labels.clone(),
        };
        let rows = parsed.iter().map(|(line, parts)| {
            let field = |role: Role| places[role].and_then(|place| web.field(line, parts, place));
            let host = first_header(field(Role::Host).unwrap_or_default());
            [host, field(Role::Key).unwrap_or(parts.url), field(Role::Size).unwrap_or_default()]
        });
        let mut unsure = parsed.iter().map(|(_, parts)| word_for_site(parts.before));
        if let Some(word) = unsure.find(|word| may_be_site(word))
            && places[Role::Host].is_none()
            && chosen.host.is_none()
        {
            collector.note(format!(
                "the field with {} is not taken as a part of the key; --host-column makes it one",
                values::quoted(word)
            ));
        }
        collector.begin(Layout {
            method: Some("in the quoted request".into()),
            status: name(Role::Status),
            has_host: places[Role::Host].is_some(),
            has_alike_hosts: are_hosts_alike(rows),
            has_ranges: places[Role::RangeStart].is_some(),
            size: name(Role::Size),
            time: name(Role::Time),
            ..Layout::new("web", description, &key)
        })?;
        Ok(web)
    }

    #[inline]
    fn field<'a>(&self, line: &'a [u8], parts: &Parts<'a>, place: Place) -> Option<&'a [u8]> {
        match place {
            Place::FromStart(at) => Words::new(line).nth(at),
            Place::AfterRequest(at) => Words::new(parts.after).nth(at),
            Place::Labelled(label) => {
                let mut labelled =
                    Words::new(parts.before).chain(Words::new(parts.after)).filter_map(label_and_value);
                labelled.find(|found| found.0 == self.labels[label].as_bytes()).map(|found| found.1)
            }
            Place::Bracketed => {
                let before = parts.before;
                let start = memchr::memchr_iter(b'[', before)
                    .find(|&at| at == 0 || before[at - 1].is_ascii_whitespace())?
                    + 1;
                Some(&before[start..start + memchr::memchr(b']', &before[start..])?])
            }
            Place::VirtualHost => Some(virtual_host(parts.before)),
        }
    }

    #[inline]
    pub fn read(&self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        let Some(parts) = parts(line) else {
            // Servers also log connections that sent no request, or nonsense.
            let is_connection = memchr::memmem::find(line, b"] \"")
                .is_some_and(|at| closing_quote(&line[at + 3..]).is_some());
            let cause = if is_connection {
                Cause::Other("connections with no request")
            } else if is_error_line(line) {
                ERROR_LINES
            } else {
                Cause::Unreadable("lines with no quoted request")
            };
            return collector.leave_out(cause);
        };
        if parts.is_in_error_line() {
            return collector.leave_out(ERROR_LINES);
        }
        let mut record = Record::default();
        (record[Role::Method], record[Role::Key]) = (parts.method, parts.url);
        for &(role, place) in &self.places {
            record[role] = match (role, self.field(line, &parts, place)) {
                (Role::Host, host) => first_header(host.unwrap_or_default()),
                (Role::Time | Role::RangeStart, field) => field.unwrap_or_default(),
                (_, Some(field)) => field,
                (_, None) => return collector.leave_out(Cause::Unreadable("lines with a field missing")),
            };
        }
        collector.log_record(&record)
    }
}
