//! A page that needs no other file and no script. Every piece of text is escaped as it is added.

use html_escape::encode_text;

use super::plot::Svg;
use super::table::Table;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:64rem;margin:2rem auto;padding:0 1rem}\
    h2{margin:2.2rem 0 .3rem;border-bottom:1px solid #d5dbe3}table{border-collapse:collapse;margin:1rem 0}\
    th,td{padding:.2rem .7rem;text-align:right;font-variant-numeric:tabular-nums}th:first-child,td:first-child{text-align:left}\
    th{font-size:.8rem;border-bottom:2px solid #8894a3}tr:nth-child(odd) td{background:#f2f5f8}\
    pre{background:#f2f5f8;padding:1rem;overflow:auto}svg{max-width:100%;height:auto}summary{cursor:pointer}";

pub struct Page(String);

impl Page {
    pub fn new(title: &str) -> Self {
        let title = encode_text(title);
        Self(format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
        ))
    }

    fn element(&mut self, tag: &str, text: &str) {
        self.0 += &format!("<{tag}>{}</{tag}>\n", encode_text(text));
    }

    pub fn heading(&mut self, text: &str) {
        self.element("h2", text);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.element("p", text);
    }

    pub fn code(&mut self, text: &str) {
        self.element("pre", text);
    }

    pub fn table(&mut self, table: &Table) {
        self.0 += "<table>\n";
        for (index, row) in table.0.iter().enumerate() {
            self.0 += "<tr>";
            for cell in row {
                self.element(if index == 0 { "th" } else { "td" }, cell);
            }
        }
        self.0 += "</table>\n";
    }

    pub fn folded_table(&mut self, summary: &str, table: &Table) {
        self.0 += "<details>";
        self.element("summary", summary);
        self.table(table);
        self.0 += "</details>\n";
    }

    pub fn plot(&mut self, svg: &Svg) {
        self.0 += &svg.0;
    }

    pub fn save(&self, path: &std::path::Path) -> anyhow::Result<()> {
        anyhow::Context::with_context(std::fs::write(path, &self.0), || format!("cannot write {path:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::super::plot::{Axis, Series, bars, lines};
    use super::*;

    #[test]
    fn text_stays_text() {
        let hostile = "<script>&";
        let (mut page, mut table) = (Page::new(hostile), Table::new(&[hostile]));
        table.row(&[&hostile]);
        page.heading(hostile);
        page.paragraph(hostile);
        page.code(hostile);
        page.table(&table);
        let series = Series { label: hostile.into(), points: vec![(1.0, 1.0), (2.0, 0.0)] };
        page.plot(&lines(hostile, Axis::doubling(hostile), Axis::linear(hostile), &[series]).unwrap());
        page.plot(&bars(hostile, &[(hostile.into(), [1.0, 2.0, 3.0])]).unwrap());
        assert!(
            !page.0.contains("<script") && page.0.matches("&lt;script&gt;&amp;").count() == 13,
            "{}",
            page.0
        );
    }
}
