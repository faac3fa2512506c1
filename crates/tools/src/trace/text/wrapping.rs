//! Lines that another program has wrapped: a spreadsheet in quotes, or a log collector in JSON.

use super::{Line, is_filler, json, ndn, squid, web};
use crate::trace::collector::Collector;
use crate::trace::{Format, values};

/// Where Docker, Google Cloud and log shippers keep the line.
const MESSAGE_FIELDS: [&str; 5] = ["log", "message", "textPayload", "MESSAGE", "msg"];

pub enum Wrapping {
    None,
    Quotes(Vec<u8>),
    Json(&'static str, Vec<u8>),
}

/// What is in a line that is one quoted cell.
fn inside_quotes(line: &[u8], out: &mut Vec<u8>) -> bool {
    let [b'"', inside @ .., b'"'] = line.trim_ascii() else { return false };
    out.clear();
    let mut bytes = inside.iter();
    while let Some(&byte) = bytes.next() {
        if byte == b'"' && bytes.next() != Some(&b'"') {
            return false;
        }
        out.push(byte);
    }
    true
}

fn inside_json(line: &[u8], field: &str, out: &mut Vec<u8>) -> bool {
    out.clear();
    json::walk(line, &mut json::Position::default(), &mut |path, value| {
        if path == field {
            out.extend_from_slice(value);
        }
    }) && !out.is_empty()
}

impl Wrapping {
    /// Also unwraps the sample.
    pub fn detect(sample: &mut [Line], collector: &mut Collector<'_>) -> Self {
        let body: Vec<&[u8]> =
            sample.iter().map(|line| line.text.trim_ascii()).filter(|line| !is_filler(line)).collect();
        let (format, mut inside) = (collector.options.format, Vec::new());
        let quoted = body.iter().filter(|line| inside_quotes(line, &mut inside)).count();
        let holds_log = |field: &&str| {
            let is_log =
                |line: &[u8]| web::is_line(line) || squid::is_line(line) || ndn::Kind::Nfd.wrote(line);
            let logs = body.iter().filter(|line| {
                json::is_object(line) && inside_json(line, field, &mut inside) && is_log(&inside)
            });
            logs.count() * 2 > body.len()
        };
        let may_unwrap_json = format != Some(Format::Json) && collector.options.columns.key.is_none();
        let mut wrapping = match MESSAGE_FIELDS.into_iter().filter(|_| may_unwrap_json).find(holds_log) {
            _ if format == Some(Format::Lines) => Self::None,
            Some(field) => {
                collector.note(format!(
                    "each line is taken from the JSON field {}",
                    values::quoted(field.as_bytes())
                ));
                Self::Json(field, Vec::new())
            }
            None if quoted * 2 > body.len() => Self::Quotes(Vec::new()),
            None => Self::None,
        };
        for line in sample {
            line.text = wrapping.unwrap(&line.text).to_vec();
        }
        wrapping
    }

    pub fn is_quotes(&self) -> bool {
        matches!(self, Self::Quotes(_))
    }

    #[inline]
    pub fn unwrap<'a>(&'a mut self, line: &'a [u8]) -> &'a [u8] {
        let (is_wrapped, inside) = match self {
            Self::None => return line,
            Self::Quotes(inside) => (inside_quotes(line, inside), inside),
            Self::Json(field, inside) => (inside_json(line, field, inside), inside),
        };
        if is_wrapped { inside } else { line }
    }
}
