//! Splits lines into cells for every table that the tools read, and writes rows.
//!
//! A row is one line, so that a stray quote spoils one row, and an error can name its line.

pub const SEPARATORS: [u8; 3] = *b"\t;,";

/// The cells of the line that was split last.
pub struct Cells {
    reader: Box<csv_core::Reader>,
    separator: u8,
    /// The cells, end to end.
    text: Vec<u8>,
    /// Where each cell starts in `text`, and then where the last one ends.
    bounds: Vec<usize>,
    count: usize,
    has_open_quote: bool,
}

/// Titles match in any case, and with spaces for underscores.
fn plain_title(title: &[u8]) -> String {
    let title = String::from_utf8_lossy(title);
    title.trim().trim_start_matches('#').to_ascii_lowercase().replace(' ', "_")
}

/// A spreadsheet that expected another separator takes a whole row as one cell, and saves it in quotes.
pub fn without_row_quotes(line: &[u8]) -> &[u8] {
    match line {
        [b'"', row @ .., b'"'] if !row.contains(&b'"') => row,
        _ => line,
    }
}

fn has_odd_quotes(text: &[u8]) -> bool {
    text.iter().fold(false, |is_odd, &byte| is_odd ^ (byte == b'"'))
}

impl Cells {
    pub fn new(separator: u8) -> Self {
        let reader = Box::new(csv_core::ReaderBuilder::new().delimiter(separator).build());
        Self { reader, separator, text: Vec::new(), bounds: Vec::new(), count: 0, has_open_quote: false }
    }

    /// If `line` has all these titles: its cells, by the separator that gives the most, and each title's column.
    pub fn titled<const N: usize>(line: &[u8], titles: [&str; N]) -> Option<(Self, [usize; N])> {
        // Making a reader costs far more than this test.
        let plain = plain_title(line);
        if !titles.iter().all(|title| plain.contains(title)) {
            return None;
        }
        let with = |separator| {
            let (mut cells, mut columns) = (Self::new(separator), [0; N]);
            cells.split(line);
            for (column, title) in columns.iter_mut().zip(titles) {
                *column = cells.column_of(title)?;
            }
            Some((cells, columns))
        };
        SEPARATORS.into_iter().filter_map(with).max_by_key(|(cells, _)| (cells.count, cells.separator))
    }

    pub fn split(&mut self, line: &[u8]) {
        if self.text.len() <= line.len() {
            self.text.resize(line.len() + 1, 0);
            self.bounds.resize(line.len() + 2, 0);
        }
        (self.count, self.has_open_quote) = (0, false);
        if line.contains(&b'"') {
            return self.split_with_quotes(line);
        }
        self.reader.reset();
        let (_, _, written, ended) = self.reader.read_record(line, &mut self.text, &mut self.bounds[1..]);
        self.count = ended + 1;
        self.bounds[self.count] = written;
    }

    /// Goes a cell at a time, to allow what people write and RFC 4180 does not: a space before a quoted cell, and
    /// quotes within a cell, as in `/find?q="a,b"`. Those quotes are part of the text.
    fn split_with_quotes(&mut self, mut rest: &[u8]) {
        loop {
            while rest.first().is_some_and(|&byte| byte.is_ascii_whitespace() && byte != self.separator) {
                rest = &rest[1..];
            }
            let start = self.bounds[self.count];
            let (mut used, mut written) = self.read_cell(rest, start);
            let mut is_open = has_odd_quotes(&rest[..used]);
            let is_quoted = !is_open && matches!(rest[..used].trim_ascii_end(), [b'"', .., b'"']);
            while is_open && rest[used..].contains(&b'"') {
                let end = used + 1 + self.read_cell(&rest[used + 1..], start).0;
                is_open ^= has_odd_quotes(&rest[used..end]);
                used = end;
            }
            if !is_quoted && written != used {
                self.text[start..start + used].copy_from_slice(&rest[..used]);
                written = used;
            }
            self.has_open_quote |= is_open;
            self.count += 1;
            self.bounds[self.count] = start + written;
            let Some(after) = rest.get(used + 1..) else { return };
            rest = after;
        }
    }

    /// Writes the first cell of `rest` at `start`. Returns its length as it was read, and as it was written.
    fn read_cell(&mut self, rest: &[u8], start: usize) -> (usize, usize) {
        self.reader.reset();
        let (_, used, written, ended) = self.reader.read_record(rest, &mut self.text[start..], &mut [0]);
        (used - ended, written)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn separator(&self) -> u8 {
        self.separator
    }

    pub fn has_open_quote(&self) -> bool {
        self.has_open_quote
    }

    /// Trimmed, and without its quotes. Past the last cell, it is empty.
    #[inline]
    pub fn get(&self, column: usize) -> &[u8] {
        if column < self.count {
            self.text[self.bounds[column]..self.bounds[column + 1]].trim_ascii()
        } else {
            &[]
        }
    }

    /// The same as text, trimmed also of the other spaces that spreadsheets write.
    pub fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(self.get(column)).trim().to_owned()
    }

    pub fn column_of(&self, title: &str) -> Option<usize> {
        (0..self.count).find(|&column| plain_title(self.get(column)) == title)
    }
}

/// CSV with commas, and with quotes where a cell needs them.
pub fn write_rows<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row).expect("the rows are equally long, and go to memory");
    }
    String::from_utf8(writer.into_inner().expect("they go to memory")).expect("the cells are text")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(cells: &mut Cells, line: &str) -> Vec<String> {
        cells.split(line.as_bytes());
        (0..cells.count()).map(|column| cells.text(column)).collect()
    }

    #[test]
    fn quotes_are_read_as_people_and_programs_write_them() {
        let lines: [(&str, &[&str]); 9] = [
            ("a, b ,,c,", &["a", "b", "", "c", ""]),
            (",,,", &["", "", "", ""]),
            (r#""a,b","say ""hi""","",,"#, &["a,b", r#"say "hi""#, "", "", ""]),
            (r#"1, "a,b" , " c ""#, &["1", "a,b", "c"]),
            (r#"/find?q="a,b",2"#, &[r#"/find?q="a,b""#, "2"]),
            (r#""a" b,2"#, &[r#""a" b"#, "2"]),
            (r#""a "b", c",2"#, &[r#""a "b", c""#, "2"]),
            (r#"5" drive,2"#, &[r#"5" drive"#, "2"]),
            (r#"1,"a,2"#, &["1", r#""a,2"#]),
        ];
        let mut cells = Cells::new(b',');
        for (line, expected) in lines {
            assert_eq!(split(&mut cells, line), expected);
            assert_eq!(cells.has_open_quote(), line.matches('"').count() % 2 == 1, "{line}");
        }
        assert_eq!(split(&mut Cells::new(b'\t'), "a\t\t \"b\tc\""), ["a", "", "b\tc"]);
    }

    #[test]
    fn what_is_written_is_read_back_and_any_line_can_be_split() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut cells = Cells::new(b',');
        for _ in 0..1000 {
            let row = [(); 3].map(|()| {
                let text: String =
                    (0..rng.u8(..6)).map(|_| ['a', ',', '"', ' ', 'é'][rng.usize(..5)]).collect();
                text.trim().to_owned()
            });
            assert_eq!(split(&mut cells, write_rows([row.clone()]).trim_end()), row);
            let line = row.concat();
            let letters = split(&mut Cells::new(b','), &line).concat().matches('a').count();
            assert_eq!(letters, line.matches('a').count(), "{line}");
        }
    }

    #[test]
    fn titles_choose_the_separator() {
        let (cells, columns) = Cells::titled(b"#Time US;size, in bytes;\"Key\"", ["key", "time_us"]).unwrap();
        assert_eq!((cells.separator(), columns), (b';', [2, 0]));
        assert!(Cells::titled(b"the key and time_us", ["key", "time_us"]).is_none());
    }
}
