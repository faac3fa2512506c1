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

    /// Control characters are escaped, so that no cell can move the cursor.
    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        let escape = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
        self.0.push(cells.iter().map(|cell| cell.to_string().chars().map(escape).collect()).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.0.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
        };
        let widths: Vec<usize> = (0..).map_while(width).collect();
        let line = |row: &Vec<String>| {
            let cells: String =
                row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect();
            cells.trim_end().to_owned()
        };
        f.write_str(&self.0.iter().filter(|row| !row.is_empty()).map(line).collect::<Vec<_>>().join("\n"))
    }
}
