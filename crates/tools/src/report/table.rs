//! Aligned columns of text.

use std::fmt;

/// The first row has the titles.
pub struct Table(pub(super) Vec<Vec<String>>);

impl Table {
    pub fn new(titles: &[&str]) -> Self {
        Self(vec![titles.iter().map(|&title| title.to_owned()).collect()])
    }

    pub fn has_rows(&self) -> bool {
        self.0.len() > 1
    }

    /// The titles, and then the other rows.
    pub fn rows(&self) -> &[Vec<String>] {
        &self.0
    }

    pub fn widths(&self) -> Vec<usize> {
        let width = |column: usize| {
            self.0.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
        };
        (0..).map_while(width).collect()
    }

    /// The same in so many columns, if it can be done. The widest cells go on in further lines, so nothing is lost.
    pub fn within(&self, columns: usize) -> Self {
        const NARROWEST: usize = 12;
        let mut widths = self.widths();
        while widths.iter().map(|width| width + 2).sum::<usize>() > columns + 2 {
            let Some(widest) = widths.iter_mut().max().filter(|width| **width > NARROWEST) else { break };
            *widest -= 1;
        }
        let lines_of = |row: &Vec<String>| {
            let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, &width)| wrap(cell, width)).collect();
            let line =
                |at: usize| cells.iter().map(|lines| lines.get(at).cloned().unwrap_or_default()).collect();
            (0..cells.iter().map(Vec::len).max().unwrap_or(1)).map(line).collect::<Vec<_>>()
        };
        Self(self.0.iter().flat_map(lines_of).collect())
    }

    /// Control characters are escaped, so that no cell can move the cursor.
    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        let escape = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
        self.0.push(cells.iter().map(|cell| cell.to_string().chars().map(escape).collect()).collect());
    }
}

/// Breaks at a space, or else before a slash, or else anywhere.
fn wrap(mut text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    while let Some((end, next)) = text.char_indices().nth(width) {
        let window = &text[..end + next.len_utf8()];
        let at = [' ', '/']
            .into_iter()
            .find_map(|gap| window.rfind(gap).filter(|&at| at > end / 3))
            .unwrap_or(end);
        lines.push(text[..at].to_owned());
        text = text[at..].strip_prefix(' ').unwrap_or(&text[at..]);
    }
    lines.push(text.to_owned());
    lines
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = self.widths();
        let line = |row: &Vec<String>| {
            let cells: String =
                row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
            cells.trim_end().to_owned()
        };
        f.write_str(&self.0.iter().filter(|row| !row.is_empty()).map(line).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_table_wraps_and_loses_nothing() {
        let mut table = Table::new(&["NAME", "N", "MEANING"]);
        table.row(&[&"/aaaaaaaa/bbbbbbbb/éééééééééééééééééé", &7, &"one two three four five"]);
        let lines = [
            "NAME             N  MEANING",
            "/aaaaaaaa        7  one two three",
            "/bbbbbbbb           four five",
            "/éééééééééééééé",
            "éééé",
        ];
        assert_eq!(table.within(34).to_string(), lines.join("\n"));
        assert_eq!(table.within(80).to_string(), table.to_string());
    }
}
