//! Decides which column has which role, from the user's flags and from titles. The sample settles doubts.

use anyhow::{Context, Result, bail, ensure};

use super::sample::{Sample, are_hosts_alike};
use super::titles;
use crate::trace::collector::Collector;
use crate::trace::record::{ByRole, Layout, Role};
use crate::trace::{Chosen, Sizes, sizes, values};

pub type Columns = ByRole<Option<usize>>;

fn flags(chosen: &Chosen) -> [(Role, &'static str, Option<&str>); 4] {
    [
        (Role::Key, "--column", chosen.key.as_deref()),
        (Role::Size, "--size-column", chosen.size.as_deref()),
        (Role::Time, "--time-column", chosen.time.as_deref()),
        (Role::Host, "--host-column", chosen.host.as_deref()),
    ]
}

/// The column that a flag names: by its title, by the end of a nested title, or by its number.
pub fn named(sample: &Sample, flag: &str, choice: &str) -> Result<usize> {
    let wanted = titles::plain(choice.as_bytes());
    let matching = |is_match: &dyn Fn(&str) -> bool| -> Vec<usize> {
        (0..sample.titles.len()).filter(|&column| is_match(&sample.titles[column])).collect()
    };
    let is_same = |title: &str| !wanted.is_empty() && titles::plain(title.as_bytes()) == wanted;
    let tests: [&dyn Fn(&str) -> bool; 3] =
        [&|title| title == choice, &is_same, &|title| title.rsplit('.').next().is_some_and(is_same)];
    for test in tests {
        match matching(test)[..] {
            [] => {}
            [column] => return Ok(column),
            _ => bail!(
                "{flag} {choice:?} fits several of {}; give its full title or its number",
                sample.listing()
            ),
        }
    }
    let number = choice.trim().parse::<usize>().ok().filter(|number| (1..=sample.width()).contains(number));
    let column = number.map(|number| number - 1);
    column.with_context(|| {
        format!("{flag} {choice:?} is none of its columns, which count from 1: {}", sample.listing())
    })
}

/// Puts the user's choices in place of those that were found.
pub fn apply_flags(columns: &mut Columns, sample: &Sample, chosen: &Chosen) -> Result<()> {
    for (role, flag, choice) in flags(chosen) {
        match choice {
            None => continue,
            Some("none") if role != Role::Key => columns[role] = None,
            Some(choice) => columns[role] = Some(named(sample, flag, choice)?),
        }
        if role == Role::Time {
            columns[Role::Date] = None;
        }
    }
    if let Some(title) = columns[Role::Size].and_then(|column| sample.titles.get(column)) {
        let plain = titles::plain(title.as_bytes());
        let has_unit =
            ["kb", "kib", "mb", "mib", "gb", "gib", "sectors"].iter().any(|unit| plain.ends_with(unit));
        ensure!(!has_unit, "--size-column must be in bytes, but its title is {title:?}");
    }
    Ok(())
}

/// The columns with a known title for a role, most likely first, and that title.
fn candidates(sample: &Sample, role: Role) -> Vec<(usize, &'static str)> {
    let known = |(column, title): (usize, &String)| Some((titles::known(role, title)?, column));
    let mut found: Vec<_> = sample.titles.iter().enumerate().filter_map(known).collect();
    found.sort_unstable();
    found.into_iter().map(|((_, title), column)| (column, title)).collect()
}

pub fn has_key_title(sample: &Sample) -> bool {
    !candidates(sample, Role::Key).is_empty()
}

fn key_by_title(sample: &Sample) -> Result<usize> {
    let mut found = candidates(sample, Role::Key);
    let is_url = |title: &str| titles::is_among(titles::URLS, title);
    let holds_names = |&(column, title): &(usize, &str)| {
        sample.share(column, |value| values::is_name(value) || (is_url(title) && value.contains(&b'/'))) > 0.5
    };
    let mut keep_if_any = |is_kept: &dyn Fn(&(usize, &str)) -> bool| {
        if found.iter().any(is_kept) {
            found.retain(is_kept);
        }
    };
    keep_if_any(&|&(column, _)| !sample.is_empty(column));
    keep_if_any(&|&(_, title)| title == titles::CACHE_KEY);
    // Neither what never changes nor a row's own number is a key.
    keep_if_any(&|found @ &(column, title)| {
        holds_names(found) || (!sample.is_constant(column) && (title != "id" || sample.has_repeats(column)))
    });
    if found.iter().any(holds_names) {
        found.retain(|found| holds_names(found) || titles::is_among(titles::KEYS, found.1));
    }
    let url = found.iter().copied().find(|&(_, title)| is_url(title));
    found.retain(|&other| !is_url(other.1) || Some(other) == url);
    let Some(&(first, title)) = found.first() else {
        bail!("no title says which of {} is the key; name it with --column", sample.listing());
    };
    if let Some(&(other, _)) =
        found.iter().find(|&&(other, _)| sample.pattern(other) != sample.pattern(first))
    {
        bail!(
            "either {} or {} may be the key; name one with --column",
            sample.name(first),
            sample.name(other)
        );
    }
    let is_doubtful = titles::is_among(titles::DOUBTFUL_KEYS, title) && !holds_names(&(first, title));
    if is_doubtful { key_beside_doubtful(sample, first) } else { Ok(first) }
}

/// A column titled `name` or `id` may be a user's, while the key has a title that is not known.
fn key_beside_doubtful(sample: &Sample, doubtful: usize) -> Result<usize> {
    let may_be_key = |&column: &usize| {
        let title = titles::plain(sample.titles[column].as_bytes());
        !titles::is_known(&sample.titles[column])
            && !["refer", "agent"].iter().any(|word| title.contains(word))
            && !sample.is_constant(column)
            && sample.pattern(column) != sample.pattern(doubtful)
    };
    let others: Vec<_> = (0..sample.width()).filter(may_be_key).collect();
    let names: Vec<_> =
        others.iter().copied().filter(|&column| sample.is_mostly(column, values::is_name)).collect();
    let size = candidates(sample, Role::Size).first().map(|size| size.0);
    let gives_sizes = |key: usize| size.is_some_and(|size| sample.is_size_of(size, key) == Some(true));
    let rival = match names[..] {
        _ if gives_sizes(doubtful) && size.is_some_and(|size| !sample.is_constant(size)) => None,
        [only] => return Ok(only),
        [first, ..] => Some(first),
        [] => others.into_iter().find(|&other| {
            gives_sizes(other) && size.is_some_and(|size| sample.is_size_of(size, doubtful) == Some(false))
        }),
    };
    match rival {
        Some(rival) => bail!(
            "either {} or {} may be the key; name one with --column",
            sample.name(doubtful),
            sample.name(rival)
        ),
        None => Ok(doubtful),
    }
}

/// Some logs give the title `host` to the client, and the IBM Docker traces to the server that answered.
fn is_other_host(sample: &Sample, column: usize, title: &str) -> bool {
    let is_telling = |title: &String| {
        titles::is_among(
            "logname ident identity rfc931 httpresponsewritten",
            &titles::plain(title.as_bytes()),
        )
    };
    title == "host"
        && (sample.share(column, values::is_address) > 0.2 || sample.titles.iter().any(is_telling))
}

/// Whether a host and a query belong with this key. A forwarder's log may name its own host beside an NDN name.
pub fn is_url(sample: &Sample, key: usize) -> bool {
    let title = titles::known(Role::Key, &sample.titles[key]).map_or("", |known| known.1);
    titles::is_among(titles::URLS, title)
        || (sample.share(key, values::is_name) > 0.5
            && !title.ends_with("name")
            && title != titles::CACHE_KEY)
}

/// The columns that have no role.
fn unused(columns: &Columns, sample: &Sample) -> Vec<usize> {
    (0..sample.width())
        .filter(|&column| Role::ALL.iter().all(|&role| columns[role] != Some(column)))
        .collect()
}

/// Finds the method, the status and the range by what they hold, where no title names them.
fn add_by_content(columns: &mut Columns, sample: &Sample, is_url: bool, collector: &mut Collector<'_>) {
    for (role, name) in [(Role::Method, "method"), (Role::Status, "status"), (Role::RangeStart, "range")] {
        if columns[role].is_some() {
            continue;
        }
        let is_named = |column: usize| titles::plain(sample.titles[column].as_bytes()).contains(name);
        let mut found = unused(columns, sample);
        found.retain(|&column| match role {
            // A lone `r` or `NONE` may be anything.
            Role::Method => {
                sample.is_mostly(column, values::is_method)
                    && sample.values(column).any(|value| value.len() > 1 && values::is_read(value))
            }
            Role::Status => (is_url || is_named(column)) && sample.is_status(column),
            _ => sample.is_mostly(column, sizes::is_range_header),
        });
        found.sort_by_key(|&column| !is_named(column));
        let Some(&first) = found.first() else { continue };
        columns[role] = Some(first);
        let rival = found.iter().find(|&&other| sample.pattern(other) != sample.pattern(first));
        if let Some(&rival) = rival.filter(|_| !collector.options.keeps_every_request) {
            collector.warn(format!(
                "{} is taken as the {name}, but {} may be it; if so, give that column the title {name:?}",
                sample.name(first),
                sample.name(rival)
            ));
        }
    }
}

/// A column titled `content_length` may be the request's, while the reply's has a title that is not known.
fn check_doubtful_size(columns: &Columns, sample: &Sample, key: usize) -> Result<()> {
    let is_doubtful = |&size: &usize| {
        titles::known(Role::Size, &sample.titles[size])
            .is_some_and(|(_, title)| titles::is_among(titles::DOUBTFUL_SIZES, title))
    };
    let Some(size) = columns[Role::Size].filter(is_doubtful) else { return Ok(()) };
    let is_rival = |&other: &usize| {
        let title = titles::plain(sample.titles[other].as_bytes());
        let has_any = |words: &[&str]| words.iter().any(|word| title.contains(word));
        has_any(&["byte", "size", "length", "octet"])
            && !has_any(&["request", "received", "header", "key"])
            && sample.is_mostly(other, |value| values::size(value).is_ok())
            && !sample.values(other).eq(sample.values(size))
            && (sample.is_size_of(size, key), sample.is_size_of(other, key)) != (Some(true), Some(false))
    };
    if let Some(rival) = unused(columns, sample).into_iter().find(is_rival) {
        bail!(
            "either {} or {} may be the size; name one with --size-column",
            sample.name(size),
            sample.name(rival)
        );
    }
    Ok(())
}

/// `key` is the key's column, if it is known already.
pub fn by_titles(sample: &Sample, key: Option<usize>, collector: &mut Collector<'_>) -> Result<Columns> {
    let (mut columns, chosen) = (Columns::default(), &collector.options.columns);
    let key = match (key, &chosen.key) {
        (Some(key), _) => key,
        (None, Some(choice)) => named(sample, "--column", choice)?,
        (None, None) => key_by_title(sample)?,
    };
    columns[Role::Key] = Some(key);
    let is_url = is_url(sample, key);
    let is_absolute = sample.is_mostly(key, values::is_absolute_url);
    for role in Role::ALL.into_iter().filter(|&role| role != Role::Key) {
        let fits = |column: usize, test: fn(&[u8]) -> bool| {
            sample.rows.is_empty() || sample.share(column, test) > 0.5
        };
        let mut found = candidates(sample, role);
        found.retain(|&(column, title)| match role {
            _ if column == key => false,
            Role::Size => {
                sample.rows.is_empty()
                    || sample.share(column, |size| !matches!(values::size(size), Ok(0))) > 0.0
            }
            Role::Method => fits(column, values::is_method),
            Role::Status => fits(column, |value| values::status(value).is_some_and(|status| status >= 100)),
            Role::Host if !is_url || is_absolute => false,
            Role::Host if is_other_host(sample, column, title) => {
                if chosen.host.is_none() {
                    let name = sample.name(column);
                    collector.note(format!(
                        "{name} is not taken as a part of the key; --host-column makes it one"
                    ));
                }
                false
            }
            Role::Query => is_url || title == "uriquery",
            _ => true,
        });
        let varied = found.iter().find(|found| role == Role::Host && !sample.is_constant(found.0));
        columns[role] = varied.or(found.first()).map(|found| found.0);
    }
    if columns[Role::Date] == columns[Role::Time] {
        columns[Role::Date] = None;
    }
    apply_flags(&mut columns, sample, chosen)?;
    add_by_content(&mut columns, sample, is_url, collector);
    if chosen.size.is_none() && collector.options.sizes != Sizes::Ignored {
        check_doubtful_size(&columns, sample, key)?;
    }
    Ok(columns)
}

pub fn layout(columns: &Columns, sample: &Sample, format: &'static str, description: &str) -> Layout {
    let names = |roles: &[Role]| {
        let names: Vec<_> =
            roles.iter().filter_map(|&role| columns[role]).map(|column| sample.name(column)).collect();
        (!names.is_empty()).then(|| names.join(" + "))
    };
    let size_title =
        columns[Role::Size].and_then(|column| titles::known(Role::Size, sample.titles.get(column)?));
    let key = names(&[Role::Host, Role::Key, Role::Query, Role::Variant, Role::SecondVariant]);
    let keys_are =
        |test: fn(&[u8]) -> bool| columns[Role::Key].is_some_and(|key| sample.is_mostly(key, test));
    let rows = sample.rows.iter().map(|row| {
        [Role::Host, Role::Key, Role::Size]
            .map(|role| columns[role].and_then(|column| row.get(column)).map_or(&[][..], Vec::as_slice))
    });
    // A request line holds its own method.
    let method_role =
        if keys_are(|key| values::request_line(key).is_some()) { Role::Key } else { Role::Method };
    Layout {
        method: names(&[method_role]),
        status: names(&[Role::Status]),
        has_host: columns[Role::Host].is_some(),
        has_alike_hosts: keys_are(|key| key.contains(&b'/')) && are_hosts_alike(rows),
        size: names(&[Role::Size]),
        time: names(&[Role::Date, Role::Time]),
        has_whole_sizes: size_title.is_some_and(|(_, title)| titles::is_among(titles::WHOLE_SIZES, title)),
        has_ranges: columns[Role::RangeStart].is_some(),
        ..Layout::new(format, description, &key.unwrap_or_default())
    }
}

/// Only the roles that have a column, so that a row costs no more than those.
pub fn used(columns: &Columns) -> Vec<(Role, usize)> {
    Role::ALL.into_iter().filter_map(|role| Some((role, columns[role]?))).collect()
}
