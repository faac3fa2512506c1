//! Splits a line into cells, at a separator or at spaces.

use std::ops::Range;

use crate::cells::Cells;

/// A space stands for any run of spaces and tabs.
pub const SEPARATORS: [u8; 5] = *b"\t;,| ";

pub fn name_of(separator: u8) -> &'static str {
    match separator {
        b'\t' => "tabs",
        b';' => "semicolons",
        b',' => "commas",
        b'|' => "bars",
        _ => "spaces",
    }
}

/// Where the quote is that ends a text. Logs put a backslash before any other.
#[inline]
pub fn closing_quote(text: &[u8]) -> Option<usize> {
    let is_escaped = |at: usize| text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
    memchr::memchr_iter(b'"', text).find(|&at| !is_escaped(at))
}

/// The words of a log's line. What is in quotes or brackets is one word, without them.
pub struct Words<'a> {
    line: &'a [u8],
    at: usize,
}

impl<'a> Words<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self { line, at: 0 }
    }

    #[inline]
    fn next_range(&mut self) -> Option<Range<usize>> {
        let start = self.at + self.line[self.at..].iter().position(|byte| !byte.is_ascii_whitespace())?;
        let rest = &self.line[start + 1..];
        let ends_word = |len: &usize| rest.get(len + 1).is_none_or(u8::is_ascii_whitespace);
        let inside = match self.line[start] {
            b'"' => closing_quote(rest).filter(ends_word),
            b'[' => memchr::memchr(b']', rest).filter(ends_word),
            b'{' => memchr::memchr(b'}', rest).filter(ends_word),
            _ => None,
        };
        if let Some(len) = inside {
            self.at = start + len + 2;
            return Some(start + 1..self.at - 1);
        }
        self.at = start + 1 + rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
        Some(start..self.at)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.next_range().map(|range| &self.line[range])
    }
}

pub struct Splitter {
    pub separator: u8,
    /// For a line with quotes, which is slower to split.
    cells: Cells,
    ranges: Vec<Range<usize>>,
}

/// The cells of one line.
pub enum Row<'a> {
    Plain(&'a [u8], &'a [Range<usize>]),
    Quoted(&'a Cells),
}

impl Splitter {
    pub fn new(separator: u8) -> Self {
        Self { separator, cells: Cells::new(separator), ranges: Vec::new() }
    }

    #[inline]
    pub fn split<'a>(&'a mut self, line: &'a [u8]) -> Row<'a> {
        self.ranges.clear();
        if self.separator == b' ' {
            let mut words = Words::new(line);
            self.ranges.extend(std::iter::from_fn(|| words.next_range()));
            return Row::Plain(line, &self.ranges);
        }
        let mut start = 0;
        for (at, &byte) in line.iter().enumerate() {
            if byte == self.separator {
                self.ranges.push(start..at);
                start = at + 1;
            } else if byte == b'"' {
                self.cells.split(line);
                return Row::Quoted(&self.cells);
            }
        }
        self.ranges.push(start..line.len());
        Row::Plain(line, &self.ranges)
    }

    pub fn owned(&mut self, line: &[u8]) -> Vec<Vec<u8>> {
        let row = self.split(line);
        (0..row.count()).map(|column| row.get(column).into()).collect()
    }
}

impl<'a> Row<'a> {
    #[inline]
    pub fn count(&self) -> usize {
        match self {
            Self::Plain(_, ranges) => ranges.len(),
            Self::Quoted(cells) => cells.count(),
        }
    }

    /// Trimmed, and without its quotes. Past the last cell, it is empty.
    #[inline]
    pub fn get(&self, column: usize) -> &'a [u8] {
        match *self {
            Self::Plain(line, ranges) => {
                ranges.get(column).map_or(&[], |range| line[range.clone()].trim_ascii())
            }
            Self::Quoted(cells) => cells.get(column),
        }
    }

    /// Several cells as one, with the separators between them.
    pub fn joined(&self, first: usize, last: usize) -> Option<&'a [u8]> {
        let Self::Plain(line, ranges) = *self else { return None };
        Some(&line[ranges.get(first)?.start..ranges.get(last)?.end])
    }

    pub fn has_open_quote(&self) -> bool {
        matches!(self, Self::Quoted(cells) if cells.has_open_quote())
    }
}
