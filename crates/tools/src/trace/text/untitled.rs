//! Tables with no title for the key: the layouts of public traces, and those in which only one column can be the key.

use anyhow::{Result, bail};

use super::columns::{self, Columns};
use super::sample::Sample;
use super::split::{self, SEPARATORS, Splitter};
use super::table::{Table, titles_in};
use super::{Line, titles};
use crate::trace::collector::Collector;
use crate::trace::record::Role;
use crate::trace::{Format, values};

/// Captions and titles.
const MAX_HEADINGS: usize = 3;
const MEDIA_TYPES: [&[u8]; 6] = [b"text/", b"image/", b"video/", b"audio/", b"application/", b"font/"];

struct Known {
    description: &'static str,
    width: usize,
    /// A column, and what it holds, that no other layout of this width has.
    mark: (usize, fn(&[u8]) -> bool),
    columns: &'static [(Role, usize)],
}

const TWITTER: &str = "Twitter's key-value trace";
const KNOWN: [Known; 4] = [
    Known {
        description: TWITTER,
        width: 7,
        mark: (5, values::is_method),
        columns: &[(Role::Time, 0), (Role::Key, 1), (Role::Size, 3), (Role::Method, 5)],
    },
    Known {
        description: "Tencent's photo trace",
        width: 8,
        mark: (3, |value| matches!(value, [letter] if letter.is_ascii_alphabetic())),
        columns: &[
            (Role::Time, 0),
            (Role::Key, 1),
            (Role::Variant, 2),
            (Role::SecondVariant, 3),
            (Role::Size, 4),
        ],
    },
    Known {
        description: "Wikimedia's upload trace",
        width: 5,
        mark: (2, |value| {
            [&b"jpeg"[..], b"png", b"gif", b"svg+xml", b"webp"]
                .iter()
                .any(|kind| value.eq_ignore_ascii_case(kind))
        }),
        columns: &[(Role::Time, 0), (Role::Key, 1), (Role::Size, 3)],
    },
    Known {
        description: "an MSR Cambridge block trace",
        width: 7,
        mark: (3, |value| value.eq_ignore_ascii_case(b"read") || value.eq_ignore_ascii_case(b"write")),
        columns: &[
            (Role::Time, 0),
            (Role::Host, 1),
            (Role::Variant, 2),
            (Role::Method, 3),
            (Role::Key, 4),
            (Role::Size, 5),
        ],
    },
];

fn is_number(value: &[u8]) -> bool {
    values::decimal(value).is_some()
}

fn known(sample: &Sample, width: usize) -> Option<(&'static str, Columns)> {
    let fits = |known: &&Known| {
        let size = known.columns.iter().find(|(role, _)| *role == Role::Size).map_or(0, |size| size.1);
        known.width <= width
            && (known.width..width).all(|column| sample.is_empty(column))
            && sample.is_mostly(known.mark.0, known.mark.1)
            && [0, size].iter().all(|&column| sample.is_mostly(column, is_number))
            && !(2..width).any(|column| sample.is_mostly(column, values::is_name))
    };
    let (known, mut columns) = (KNOWN.iter().find(fits)?, Columns::default());
    for &(role, column) in known.columns {
        columns[role] = Some(column);
    }
    Some((known.description, columns))
}

/// The titles that pandas gives to columns that have none: `0,1,2`, or `,0,1` with its index.
fn is_numbering(row: &[Vec<u8>]) -> bool {
    let numbers = &row[usize::from(row.first().is_some_and(Vec::is_empty))..];
    !numbers.is_empty() && numbers.iter().enumerate().all(|(at, cell)| *cell == at.to_string().as_bytes())
}

/// Gives roles to the columns by what they hold. The key is left out if more than one column could be it.
fn by_content(sample: &Sample, chosen_key: Option<usize>) -> Columns {
    let mut columns = Columns::default();
    let others = || (0..sample.width()).filter(|&column| Some(column) != chosen_key);
    let names: Vec<_> = others().filter(|&column| sample.is_mostly(column, values::is_name)).collect();
    let has_names = chosen_key.map_or(!names.is_empty(), |key| sample.is_mostly(key, values::is_name));
    columns[Role::Method] = others().find(|&column| sample.is_mostly(column, values::is_method));
    columns[Role::Status] = others().find(|&column| has_names && sample.is_status(column));
    let is_time = |&column: &usize| sample.is_time(column) && (column == 0 || !sample.is_constant(column));
    columns[Role::Time] = others().filter(|&column| Some(column) != columns[Role::Status]).find(is_time);
    let has_role =
        |column| [Role::Method, Role::Status, Role::Time].iter().any(|&role| columns[role] == Some(column));
    // Sizes may happen to rise in a few rows.
    let is_other_time =
        |column: usize| is_time(&column) && (sample.rows.len() >= 20 || !sample.is_mostly(column, is_number));
    let rest: Vec<_> = others()
        .filter(|&column| !has_role(column) && !sample.is_constant(column) && !is_other_time(column))
        .collect();
    let is_numeric = |column: usize| sample.is_mostly(column, is_number);
    let starts_with_time = columns[Role::Time] == Some(0);
    let key = match (chosen_key, &names[..], &rest[..]) {
        (Some(key), ..) | (None, &[key], _) | (None, [], &[key]) => key,
        // Time, key and size, perhaps with more numbers, as LRB and webcachesim have them.
        (None, [], &[1, 2, ..])
            if starts_with_time
                && sample.is_size_of(2, 1).unwrap_or(rest[2..].iter().all(|&column| is_numeric(column))) =>
        {
            (columns[Role::Key], columns[Role::Size]) = (Some(1), Some(2));
            return columns;
        }
        (None, [], &[key, size]) if !is_numeric(key) && sample.is_size_of(size, key) == Some(true) => key,
        _ => return columns,
    };
    columns[Role::Key] = Some(key);
    let sizes: Vec<_> = rest
        .iter()
        .filter(|&&column| column != key && sample.is_size_of(column, key) == Some(true))
        .collect();
    let is_third = |&column: &usize| {
        (starts_with_time, key, sample.width()) == (true, 1, 3)
            && sample.is_constant(column)
            && is_numeric(column)
            && !has_names
    };
    columns[Role::Size] = if let [&size] = sizes[..] { Some(size) } else { Some(2).filter(is_third) };
    let is_host = |&column: &usize| {
        sample.is_mostly(column, values::is_domain) && !sample.is_mostly(key, values::is_absolute_url)
    };
    columns[Role::Host] = key.checked_sub(1).filter(|_| has_names).filter(is_host);
    columns
}

/// Whether what follows a separator in each name looks like more of the name, as in `/w_300,h_200/1.jpg`.
fn continues_names(sample: &Sample) -> bool {
    let continues = |row: &&Vec<Vec<u8>>| {
        let last = row.last().map_or(&[][..], Vec::as_slice);
        let is_path = last.contains(&b'/')
            && !values::has_root(last)
            && !MEDIA_TYPES.iter().any(|kind| last.starts_with(kind));
        let ending = last.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
        let is_file = ending.len() < last.len() && ending.first().is_some_and(u8::is_ascii_alphabetic);
        let is_query = row[0].contains(&b'?') && (row[0].ends_with(b"=") || last.contains(&b'='));
        // Such as curl/8.5 and www.example.com.
        let is_version = last.contains(&b'.')
            && last
                .rsplit(|&byte| byte == b'/')
                .next()
                .is_some_and(|end| end.iter().all(|byte| b"0123456789.".contains(byte)));
        let is_site = values::is_domain(last) && [&b"com"[..], b"net", b"org"].contains(&ending);
        (is_path || is_file || is_query) && !is_version && !is_site
    };
    let has_fields = (1..sample.width())
        .any(|column| sample.is_mostly(column, values::is_method) || sample.is_status(column));
    !has_fields && sample.rows.iter().filter(continues).count() * 10 >= sample.rows.len() * 9
}

/// The separator that nearly every line has, and their usual number of cells.
fn separator_of(lines: &[&Line]) -> Option<(u8, usize)> {
    SEPARATORS.into_iter().find_map(|separator| {
        let mut splitter = Splitter::new(separator);
        let mut widths: Vec<_> =
            lines.iter().map(|line| splitter.split(line.text.trim_ascii()).count()).collect();
        widths.sort_unstable();
        (widths[widths.len() / 20] >= 2).then(|| (separator, widths[widths.len() / 2]))
    })
}

/// The table, and the number of its first row. `None` if each line is one key.
pub fn detect(
    lines: &[&Line],
    was_quoted: bool,
    collector: &mut Collector<'_>,
) -> Result<Option<(Table, u64)>> {
    let (chosen, is_table) = (&collector.options.columns, collector.options.format == Some(Format::Csv));
    let sure = &lines[MAX_HEADINGS.min(lines.len() / 2)..];
    let Some((separator, width)) = separator_of(sure) else { return Ok(None) };
    let mut splitter = Splitter::new(separator);
    let mut sample =
        Sample { titles: Vec::new(), rows: sure.iter().map(|line| splitter.owned(&line.text)).collect() };

    // A heading has text where the rows have numbers or names.
    let kinds: [fn(&[u8]) -> bool; 2] = [is_number, values::is_name];
    let typed: Vec<_> = (0..width)
        .flat_map(|column| kinds.map(|kind| (column, kind)))
        .filter(|&(column, kind)| sample.is_mostly(column, kind))
        .collect();
    let is_heading = |line: &&&Line| {
        let row = splitter.owned(&line.text);
        let matches =
            typed.iter().filter(|&&(column, kind)| row.get(column).is_some_and(|cell| kind(cell))).count();
        let is_unlike = matches * 2 < typed.len() || (row.len() < width && matches == 0);
        let is_numbers = is_numbering(&row) && (row[0].is_empty() || matches < typed.len());
        (is_unlike || is_numbers) && !splitter.split(&line.text).has_open_quote()
    };
    let (headings, rows) =
        lines.split_at(lines[..lines.len() - sure.len()].iter().take_while(is_heading).count());
    sample.rows = rows.iter().map(|line| splitter.owned(&line.text)).collect();
    let is_titles = |line: &&&Line| {
        let titles = titles_in(&mut splitter, &line.text);
        // A caption may happen to have a word for each column.
        titles.len() == width
            && !is_numbering(&splitter.owned(&line.text))
            && (separator != b' '
                || chosen.key.is_some()
                || titles.iter().any(|title| titles::is_known(title)))
    };
    let title_line = headings.last().filter(is_titles);
    sample.titles = title_line.map(|line| titles_in(&mut splitter, &line.text)).unwrap_or_default();

    let starts_with_names = sample.is_mostly(0, values::has_root);
    if chosen.key.is_none() && !is_table {
        let has_digits = sample.rows.iter().filter(|row| row.concat().iter().any(u8::is_ascii_digit)).count();
        let has_methods = (0..width).any(|column| {
            sample.is_mostly(column, values::is_method) || sample.is_mostly(column, values::is_name)
        });
        let varied = (0..sample.width()).filter(|&column| !sample.is_constant(column)).count();
        // Such as "Main Page" and "item 12".
        let is_phrases = separator == b' '
            && !has_methods
            && (has_digits * 2 < rows.len() || (varied <= 1 && !sample.is_time(0)));
        let is_one_name = starts_with_names
            && separator != b'\t'
            && ((was_quoted && sample.titles.is_empty()) || continues_names(&sample));
        if is_phrases || is_one_name {
            return Ok(None);
        }
    }

    let chosen_key =
        chosen.key.as_deref().map(|choice| columns::named(&sample, "--column", choice)).transpose()?;
    let known = known(&sample, width).filter(|_| sample.titles.is_empty());
    let mut columns = known.map_or_else(|| by_content(&sample, chosen_key), |known| known.1);
    let key = chosen_key.or(columns[Role::Key]).filter(|&key| {
        // What follows a name after a comma or a space may be more of it, unless it is seen to be something else.
        let has_more =
            [Role::Size, Role::Time, Role::Method, Role::Status].iter().any(|&role| columns[role].is_some());
        let is_padded = (1..sample.width()).all(|column| sample.is_constant(column));
        let is_clear = key > 0 || !starts_with_names || has_more || is_padded || !b", ".contains(&separator);
        chosen_key.is_some()
            || (is_clear && (sample.titles.is_empty() || sample.is_mostly(key, values::is_name)))
    });
    let Some(key) = key else {
        bail!(
            "it has columns, and nothing says which is the key: {}; choose one with --column, or use --trace-format \
             lines if each line is one key",
            sample.listing()
        );
    };
    if sample.titles.is_empty() {
        columns::apply_flags(&mut columns, &sample, chosen)?;
    } else {
        columns = columns::by_titles(&sample, Some(key), collector)?;
    }
    let kind = if sample.titles.is_empty() { "a table without titles" } else { "a table with titles" };
    let description =
        format!("{}, separated by {}", known.map_or(kind, |known| known.0), split::name_of(separator));
    collector.begin(columns::layout(&columns, &sample, "csv", &description))?;
    for line in headings {
        collector.note(format!("line {} is taken as a title", line.number));
    }
    if headings.is_empty() && is_numbering(&sample.rows[0]) {
        let number = rows[0].number;
        collector.note(format!(
            "line {number} is taken as a request; if it only numbers the columns, take it out"
        ));
    }
    let mut table = Table::new(separator, &columns, &sample);
    // The text at the end of a log's line may have any number of words.
    let is_ragged =
        separator == b' ' && sample.rows.iter().filter(|row| row.len() != width).count() * 20 > rows.len();
    table.width = (!is_ragged).then_some(width);
    table.title_line = title_line.map(|line| line.text.trim_ascii().into()).unwrap_or_default();
    table.wide_key = known.filter(|known| known.0 == TWITTER).map(|_| 1);
    Ok(Some((table, rows[0].number)))
}
