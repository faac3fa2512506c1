//! The first rows of a table, and what they show about its columns.

use std::collections::{HashMap, HashSet};

use crate::trace::{times, values};

/// Whether a path that comes under another host nearly always has the same size there. Rows are host, path and size.
pub fn are_hosts_alike<'a>(rows: impl Iterator<Item = [&'a [u8]; 3]>) -> bool {
    // Real sites share a few files, such as a logo.
    const LEAST_PATHS: usize = 3;
    let (mut last, mut shared, mut moves, mut same) = (HashMap::new(), HashSet::new(), 0, 0);
    for [host, path, size] in rows {
        let Ok(size @ 1..) = values::size(size) else { continue };
        if let Some((other, earlier)) = last.insert(path, (host, size))
            && !other.eq_ignore_ascii_case(host)
        {
            moves += 1;
            if size.abs_diff(earlier) <= size / 50 {
                same += 1;
                shared.insert(path);
            }
        }
    }
    shared.len() >= LEAST_PATHS && same * 3 >= moves * 2
}

#[derive(Default)]
pub struct Sample {
    /// Empty if the table has none.
    pub titles: Vec<String>,
    pub rows: Vec<Vec<Vec<u8>>>,
}

impl Sample {
    pub fn width(&self) -> usize {
        if self.titles.is_empty() {
            self.rows.iter().map(Vec::len).max().unwrap_or(0)
        } else {
            self.titles.len()
        }
    }

    /// Those that are not blank.
    pub fn values(&self, column: usize) -> impl Iterator<Item = &[u8]> {
        self.rows
            .iter()
            .filter_map(move |row| row.get(column))
            .map(Vec::as_slice)
            .filter(|cell| !values::is_blank(cell))
    }

    /// Zero if there are no values.
    pub fn share(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> f64 {
        self.values(column).filter(|value| test(value)).count() as f64
            / self.values(column).count().max(1) as f64
    }

    pub fn is_mostly(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> bool {
        self.share(column, test) >= 0.9
    }

    pub fn is_empty(&self, column: usize) -> bool {
        self.values(column).next().is_none()
    }

    pub fn is_constant(&self, column: usize) -> bool {
        let first = self.values(column).next();
        self.values(column).all(|value| Some(value) == first)
    }

    /// For each row, the first row with the same value. Two columns that agree in this make the same trace.
    pub fn pattern(&self, column: usize) -> Vec<usize> {
        let mut firsts = HashMap::new();
        self.rows.iter().enumerate().map(|(at, row)| *firsts.entry(row.get(column)).or_insert(at)).collect()
    }

    pub fn has_repeats(&self, column: usize) -> bool {
        self.pattern(column).into_iter().enumerate().any(|(at, first)| first != at)
    }

    /// Dates, numbers that never fall, or Unix times that are a little out of order.
    pub fn is_time(&self, column: usize) -> bool {
        let is_clock = |value: &[u8]| {
            matches!(
                value,
                [b'0'..=b'9', b'0'..=b'9', b':', _, _, b':', _, _]
                    | [b'0'..=b'9', b'0'..=b'9', b':', _, _, b':', _, _, b'.', ..]
            )
        };
        if self.is_mostly(column, |value| {
            value[0].is_ascii_digit() && (is_clock(value) || times::order_of_date(value).is_some())
        }) {
            return true;
        }
        let Some(numbers) = self.values(column).map(values::decimal).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let falls = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
        let is_near = |number: &f64| *number > 5e8 && (number / numbers[0] - 1.0).abs() < 1e-4;
        !numbers.is_empty() && (falls == 0 || (falls * 4 < numbers.len() && numbers.iter().all(is_near)))
    }

    /// Nearly all are usual HTTP statuses, and some are 200 or 206.
    pub fn is_status(&self, column: usize) -> bool {
        let is_usual = |value: &[u8]| {
            matches!(values::status(value), Some(200..=206 | 301..=308 | 400..=431 | 499..=504))
        };
        self.share(column, is_usual) > 0.98
            && self.share(column, |value| matches!(values::status(value), Some(200 | 206))) > 0.0
    }

    /// Whether a column has about one number for each key. `None` if no key comes twice.
    pub fn is_size_of(&self, column: usize, key: usize) -> Option<bool> {
        if !self.is_mostly(column, |value| values::size(value).is_ok()) {
            return Some(false);
        }
        let size = |row: &Vec<Vec<u8>>| values::size(row.get(column)?).ok().filter(|&size| size > 0);
        let (mut last, mut repeats, mut same) = (HashMap::new(), 0, 0);
        for (row, size) in self.rows.iter().filter_map(|row| Some((row, size(row)?))) {
            if let Some(earlier) = last.insert(row.get(key), size) {
                repeats += 1;
                same += usize::from(size.abs_diff(earlier) <= size.min(earlier) / 10);
            }
        }
        (repeats > 0).then_some(same * 10 >= repeats * 8)
    }

    /// A column's name for people.
    pub fn name(&self, column: usize) -> String {
        match self.titles.get(column) {
            Some(title) => values::quoted(title.as_bytes()),
            None => format!("column {}", column + 1),
        }
    }

    /// The columns to choose from, for a message.
    pub fn listing(&self) -> String {
        let describe = |column: usize| match self.titles.is_empty() {
            true => {
                format!("{} ({})", column + 1, values::quoted(self.values(column).next().unwrap_or_default()))
            }
            false => self.name(column),
        };
        let more = if self.width() > 20 { ", and more" } else { "" };
        (0..self.width().min(20)).map(describe).collect::<Vec<_>>().join(", ") + more
    }
}
