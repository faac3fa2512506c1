//! The first and last times of a trace, and whether its files are in order. Requests are replayed in the order that
//! they are read, so only the times at the ends of each file are parsed.

use super::values;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Default)]
pub struct Times {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    first_of_file: Vec<u8>,
    /// Logs overlap a little where they were rotated, so a file is out of order only if it starts before this.
    middle_of_previous: Option<f64>,
}

/// A number that grows with a date such as `2026-10-10T13:55:36Z` or `10/Oct/2026:13:55:36`.
pub fn order_of_date(text: &[u8]) -> Option<f64> {
    let text = String::from_utf8_lossy(text).to_ascii_lowercase();
    let numbers =
        text.split(|letter: char| !letter.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
    let mut parts: Vec<f64> = numbers.take(6).collect();
    if let Some(month) = MONTHS.iter().position(|month| text.contains(month)).filter(|_| parts.len() >= 2) {
        parts.swap(0, 1);
        parts.insert(1, month as f64 + 1.0);
    }
    let is_date =
        parts.len() >= 3 && (1970.0..2200.0).contains(&parts[0]) && parts[1] <= 12.0 && parts[2] <= 31.0;
    parts.resize(6, 0.0);
    let units = [1.0, 12.0, 31.0, 24.0, 60.0, 60.0];
    is_date.then(|| parts.iter().zip(units).fold(0.0, |sum, (part, unit)| sum * unit + part))
}

fn order(text: &[u8]) -> Option<f64> {
    values::decimal(text).or_else(|| order_of_date(text))
}

impl Times {
    /// `date` is empty unless it has a column of its own.
    #[inline]
    pub fn note(&mut self, date: &[u8], time: &[u8]) {
        self.last.clear();
        if !date.is_empty() {
            self.last.extend_from_slice(date);
            self.last.push(b' ');
        }
        self.last.extend_from_slice(time);
        if self.first_of_file.is_empty() {
            self.first_of_file = self.last.clone();
            if self.first.is_empty() {
                self.first = self.last.clone();
            }
        }
    }

    /// Returns a warning if the file is out of order.
    pub fn end_file(&mut self) -> Option<&'static str> {
        let (first, last) = (order(&std::mem::take(&mut self.first_of_file))?, order(&self.last)?);
        let previous = self.middle_of_previous.replace((first + last) / 2.0);
        if last < first {
            return Some(
                "a file ends at an earlier time than it starts, but requests are replayed in the order read",
            );
        }
        previous.is_some_and(|middle| first < middle).then_some(
            "a file starts earlier than the one before it ends, but files are replayed one after another; name the \
             oldest first, and merge the logs of servers that share a cache",
        )
    }
}
